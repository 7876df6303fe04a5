"""Cuts readings into batches. It does no I/O and reads no clock.

Other packages call `Assembler`, and get back values that cannot be changed.
"""
