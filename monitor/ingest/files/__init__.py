"""Files, as people and historians save them, to batches."""
