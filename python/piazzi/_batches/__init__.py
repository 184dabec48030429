"""Many solves at once: a list of problems, or the parts of one, here or on an executor."""
