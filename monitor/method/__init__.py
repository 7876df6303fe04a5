"""The statistics. Arrays in, results out: no I/O and no clock."""
