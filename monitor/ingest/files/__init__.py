"""Files, as people and historians save them, to batches.

`text` and `sources` give a file's cells as text, and `header` finds their names. `table` reads the
body into typed columns by way of `cells`, and knows nothing of what they mean. `roles` and
`time_columns` decide that from what they hold, and `framing` makes a `Frame` of it. `arrangement`
says which frames are one batch, and `reader` runs it all.
"""
