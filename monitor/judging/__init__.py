"""From references and batches to events, for files and the daemon alike."""
