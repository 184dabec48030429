"""Runs ordinary NumPy code on traced values, so that it can be differentiated and compiled."""

from . import scalar as _scalar
from .functions import apply_function
from .session import active_session, trace
from .values import is_traced, objects, wrap

_scalar.install()

__all__ = ["active_session", "apply_function", "is_traced", "objects", "trace", "wrap"]
