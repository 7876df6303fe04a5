"""Files, as people and historians save them, to batches.

`sources` gives a file's cells as text, and `header` finds its names. `table` reads the body into
typed columns by way of `cells`, and knows nothing of what they mean. `roles` decides that from what
they hold, and `framing` makes a `Frame` of it. `arrangement` says which frames are one batch.
"""
