"""Reads topics back, outside any group: the input for `fit`, and events for the page."""
