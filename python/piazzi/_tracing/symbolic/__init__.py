"""Traced values: numbers and arrays on which NumPy code records its operations."""

from . import functions as _functions  # noqa: F401
from . import linalg as _linalg  # noqa: F401
from . import protocols as _protocols
from .compiled import apply_function
from .session import active_session
from .values import is_traced, objects, wrap

_protocols.install()

__all__ = ["active_session", "apply_function", "is_traced", "objects", "wrap"]
