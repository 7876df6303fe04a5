"""`--regroup`: copies the input to a topic of our own, keyed by unit and in time order."""
