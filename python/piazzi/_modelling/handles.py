"""Handles to residual blocks."""

from __future__ import annotations

import operator
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from .. import _core
from .._common.conversion import real_array


class _Handle:
    __slots__ = ("_ids", "_problem")
    _is_bulk: bool

    def __init__(self, problem: _core.Problem, ids: _core.Ids) -> None:
        self._problem = problem
        self._ids = ids

    def remove(self) -> None:
        """Removes the blocks from their problem, after which the handle is stale."""
        self._problem.remove_residuals([self._ids])

    def set_data(self, data: Sequence[Any]) -> None:
        """Replaces the data, given as when adding. The next solve reuses all structural work."""
        if not len(self._ids):
            return
        shapes, kinds, num_blocks = self._problem.term(self._ids)["binding"].layout
        if isinstance(data, np.ndarray) and len(shapes) == num_blocks + 1:
            data = [data]
        if len(data) != len(shapes) - num_blocks:
            raise ValueError(
                f"data has {len(data)} entries, but the blocks were added with "
                f"{len(shapes) - num_blocks}"
            )
        for k, (entry, shape, kind) in enumerate(
            zip(data, shapes[num_blocks:], kinds[num_blocks:])
        ):
            array = real_array(entry, f"data[{k}]")
            wanted = (len(self._ids),) * self._is_bulk + shape
            if array.shape != wanted:
                raise ValueError(f"data[{k}] has shape {array.shape}, but was added with {wanted}")
            # A callback gets the entry back in the type that it was added with.
            if (kind == "b" or (kind != "f" and self._calls_back())) and not np.array_equal(
                array, array.astype(bool if kind == "b" else int)
            ):
                raise ValueError(
                    f"data[{k}] was added as integers or booleans, and now holds other numbers; "
                    "add it as floats"
                )
        self._problem.set_data(self._ids, data, self._is_bulk)

    def _calls_back(self) -> bool:
        return self._problem.term(self._ids)["binding"].native.function is None

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Handle) and self._ids == other._ids

    def __hash__(self) -> int:
        return hash(self._ids)


class ResidualBlock(_Handle):
    """One residual block of a problem."""

    __slots__ = ()
    _is_bulk = False

    def __repr__(self) -> str:
        return f"<residual block {self._ids.number}>"


class ResidualBlocks(_Handle):
    """The residual blocks that one call added: a sequence of `ResidualBlock`."""

    __slots__ = ()
    _is_bulk = True

    def __len__(self) -> int:
        return len(self._ids)

    def __getitem__(self, index: int | slice) -> Any:
        if isinstance(index, slice):
            return [self[position] for position in range(len(self))[index]]
        return ResidualBlock(self._problem, self._ids.at(range(len(self))[operator.index(index)]))

    def __iter__(self) -> Iterator[ResidualBlock]:
        return (self[position] for position in range(len(self)))

    def __repr__(self) -> str:
        return f"<{len(self)} residual blocks from {self._ids.number}>"


def ids_of(handles: Any, name: str) -> list[_core.Ids]:
    """The ids behind a handle, or behind several."""
    found = (
        [handles]
        if isinstance(handles, _Handle) or not hasattr(handles, "__iter__")
        else list(handles)
    )
    for handle in found:
        if not isinstance(handle, _Handle):
            raise TypeError(
                f"{name} must be what add_residual_block or add_residual_blocks returned, not "
                f"{handle!r}"
            )
    return [handle._ids for handle in found]


def single_id(handle: Any, name: str) -> _core.Ids:
    ids = ids_of(handle, name)
    if len(ids) != 1 or len(ids[0]) != 1:
        raise ValueError(f"{name} must be one residual block; index the handle to pick one")
    return ids[0]
