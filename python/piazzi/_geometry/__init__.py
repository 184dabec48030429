"""Lie groups and interpolators, on numbers and traced values alike."""
