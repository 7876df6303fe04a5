"""The running daemon: poll, assemble, score, checkpoint."""
