"""Decides what each column of a table is for, by what it holds. `detection` has the order."""
