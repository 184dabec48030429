"""Tracing, in two halves.

`symbolic` has the traced numbers and arrays, and NumPy's functions on them. `recording` runs a
user's function on those, and checks the trace. Only the second imports the first.
"""
