"""Readings to finished batches. Time is an argument."""
