"""Each part's own copy of what it is built from."""

from __future__ import annotations

import contextlib
import copy
import dataclasses
import types
from collections.abc import Iterable
from typing import Any


def own_copy(source: Any) -> Any:
    """A deep copy, whose arrays are aligned and writable.

    Dask gives all tasks the one value that it holds, at any byte of a buffer that may be read-only.
    What cannot be copied, such as an open file, stays itself, and the containers around it are
    still copied.
    """
    return _copy(source, {})


def _copy(value: Any, handles: dict[int, Any]) -> Any:
    """`handles` collects what cannot be copied, in the form of the memo of `deepcopy`."""
    with contextlib.suppress(_CannotCopyError):
        return _deep_copy(value, handles)
    # It counts as a handle while its members are searched, which ends a cycle.
    handles[id(value)] = value
    for member in _members(value):
        _copy(member, handles)
    del handles[id(value)]
    with contextlib.suppress(_CannotCopyError):
        return _deep_copy(value, handles)
    handles[id(value)] = value
    return value


class _CannotCopyError(Exception):
    """An object refuses to be copied, which each type does with an exception of its choice."""


def _deep_copy(value: Any, handles: dict[int, Any]) -> Any:
    try:
        return copy.deepcopy(value, dict(handles))
    except MemoryError:
        raise
    except Exception as error:
        raise _CannotCopyError from error


def _members(value: Any) -> Iterable[Any]:
    """Those of a plain container. Any other object may own its handle, and close it."""
    if isinstance(value, dict):
        return value.values()
    if isinstance(value, (list, tuple)):
        return value
    if isinstance(value, types.SimpleNamespace):
        return vars(value).values()
    if dataclasses.is_dataclass(value):
        return [getattr(value, field.name, None) for field in dataclasses.fields(value)]
    return ()
