"""The loop, its checkpoints and its transports."""
