"""Keeps lists and plain arrays of traced values traceable, for a second attempt at a trace.

NumPy makes a plain array of objects from such a list, on which most code works but `linalg` and
SciPy do not. Other threads, and other values, see no difference while the wrappers are in place.
"""

from __future__ import annotations

import contextlib
import sys
import threading
from collections.abc import Iterator
from typing import Any

import numpy as np

from .._errors import TraceError
from .._typing import Function
from .values import is_traced, objects, wrap

_lock, _local = threading.Lock(), threading.local()
_users: list[None] = []
_originals: list[tuple[Any, str, Function]] = []


def _applies(value: Any) -> bool:
    """Whether the user's code is being traced here, and passes traced values."""
    return (
        getattr(_local, "is_patched", False)
        and is_traced(value)
        and not sys._getframe(2).f_globals.get("__name__", "").startswith(("numpy", "piazzi."))
    )


def _constructor(original: Function) -> Function:
    def array(object: Any = None, *args: Any, **kwargs: Any) -> Any:
        value = kwargs.pop("a", object)
        if not _applies(value):
            return original(value, *args, **kwargs)
        if (*args, kwargs.pop("dtype", None))[0] not in (None, float, np.float64, "float64"):
            raise TraceError("traced values can only be put in an array of float64")
        return wrap(original(value, np.object_, *args[1:], **kwargs))

    return array


def _consumer(original: Function) -> Function:
    def function(*args: Any, **kwargs: Any) -> Any:
        if _applies(args):
            args = tuple(wrap(objects(value)) if is_traced(value) else value for value in args)
        return original(*args, **kwargs)

    return function


_WRAPPERS = [
    *((np, name, _constructor) for name in ("array", "asarray")),
    *((np.linalg, name, _consumer) for name in ("solve", "inv", "det", "cholesky", "norm")),
]


@contextlib.contextmanager
def patched_numpy() -> Iterator[None]:
    with _lock:
        if not _users:
            _originals[:] = [(module, name, getattr(module, name)) for module, name, _ in _WRAPPERS]
            for module, name, wrapper in _WRAPPERS:
                setattr(module, name, wrapper(getattr(module, name)))
        _users.append(None)
    before, _local.is_patched = getattr(_local, "is_patched", False), True
    try:
        yield
    finally:
        _local.is_patched = before
        with _lock:
            _users.pop()
            for module, name, original in () if _users else _originals:
                setattr(module, name, original)
