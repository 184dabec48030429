"""Residual functions, and the ways to differentiate them."""
