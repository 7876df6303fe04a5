"""Fault detection for batch processes."""
