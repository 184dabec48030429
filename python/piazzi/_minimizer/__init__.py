"""Solving one problem: the options, what happens between iterations, and the summary."""
