"""Curve fitting: one curve, or a batch."""
