"""What every package shares: the words, the clocks, the errors and the base of the settings."""
