"""A file's cells as text, whatever its container, encoding or delimiter."""
