"""Learning from the stream, with no thought of Kafka.

Each finished batch is kept in a bounded `history`, which says when a fit is due. `worker` makes
that fit in a process of its own. A fit of what no reference covers is an addition, and is used at
once. Any other is a proposal, and comes with a `comparison` for the person who decides.
"""
