"""Metrics, health, charts, the page and reports."""
