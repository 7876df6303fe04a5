"""Rows of readings that are all there already, and their cutting into batches."""
