"""Columns of text, made compact a chunk at a time: as codes, as numbers or as moments."""
