"""Checks on a batch while it runs. `checks` joins their three kinds.

A check depends only on the readings before its point. So it comes out the same whether it is made
live, after a restart, or with all the others when the batch has ended.
"""
