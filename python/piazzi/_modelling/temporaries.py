"""Notices parameter tables that only the problem would hold, by their reference counts."""

from __future__ import annotations

import sys
from collections.abc import Sequence
from typing import Any

import numpy as np

from .._common.typing import Block
from .._errors import warn


def count_references(value: Any) -> int:
    return sys.getrefcount(value)


def _count_as_argument(value: Any) -> int:
    return count_references(value)


def _count_as_entries(values: Sequence[Any]) -> list[int]:
    return [sys.getrefcount(values[k]) for k in range(len(values))]


# What these count for an object that nobody else holds, which depends on the version of Python.
TEMPORARY = _count_as_argument([])
_TEMPORARY_ENTRY = _count_as_entries([[]])[0]


def _can_tell_temporaries() -> bool:
    """A Python that lends references to calls may count the same for a variable as for a
    temporary."""
    held: list[Any] = []
    return _count_as_argument(held) > TEMPORARY and _count_as_entries([held])[0] > _TEMPORARY_ENTRY


_CAN_TELL = _can_tell_temporaries()


def warn_of_temporary_tables(parameters: Sequence[Block]) -> None:
    """`table[index]` is a copy, so what is solved into it never reaches the table."""
    if not (_CAN_TELL and isinstance(parameters, (list, tuple))):
        return
    for k, count in enumerate(_count_as_entries(parameters)):
        entry = parameters[k]
        if count == _TEMPORARY_ENTRY and isinstance(entry, tuple) and entry:
            count = _count_as_entries(entry)[0]
            entry = entry[0]
        is_table = isinstance(entry, np.ndarray) and entry.ndim == 2 and len(entry) > 0
        if count == _TEMPORARY_ENTRY and is_table and _is_private(entry):
            warn(
                f"parameters[{k}] is a table that nothing else refers to, so its solution would be "
                "lost. table[index] makes a copy: pass the tuple (table, index). If the table is "
                "meant to be new, keep it in a variable."
            )


def _is_private(array: Any) -> bool:
    """Whether an array's memory is its own, or that of an array which it alone refers to."""
    if array.base is None:
        return True
    is_owner = isinstance(array.base, np.ndarray) and array.base.base is None
    return is_owner and sys.getrefcount(array.base) == _TEMPORARY_ENTRY
