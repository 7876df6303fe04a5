"""Sources of readings: a simulated plant and the replay of files."""
