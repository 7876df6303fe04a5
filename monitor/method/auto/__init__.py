"""The default method: every kind of change, on one calibrated false-alarm budget."""
