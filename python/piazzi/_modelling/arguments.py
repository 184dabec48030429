"""The slow paths of adding residual blocks, which the native module calls by name."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NoReturn

import numpy as np

from .._common.conversion import check_exact, float_array, real_array
from .._common.typing import AnyArray, Array
from .costs.base import Binding, Cost, Layout

_SURVEYED_ROWS = 1024
_MAX_KINDS = 16
"""A column with at most this many values in the surveyed rows is taken to tell kinds apart."""


def as_index(index: Any, rows: int, name: str) -> AnyArray:
    """Row numbers, from integers, whole floats, a slice or a boolean mask."""
    if isinstance(index, slice):
        return np.arange(*index.indices(rows), dtype=np.intp)
    array = real_array(index, f"the index of {name}")
    if array.ndim > 1:
        raise ValueError(f"{name}: the index has shape {array.shape}, but must have one axis")
    if array.dtype.kind == "b":
        if array.shape != (rows,):
            raise ValueError(f"{name}: a mask of shape {array.shape} does not fit {rows} rows")
        return np.flatnonzero(array)
    if array.dtype.kind == "f":
        wrong = np.flatnonzero(~((array == np.floor(array)) & (np.abs(array) < 2.0**53)))
        if wrong.size:
            value = array.flat[wrong[0]]
            position = wrong[0]
            raise ValueError(
                f"{name}: the index {value} at position {position} is not a whole number"
            )
    return np.require(array, np.intp, ["C", "A", "E"])


def _distinct_rows(array: AnyArray) -> AnyArray:
    """The first row alone if all rows are the same memory, as after `np.broadcast_to`."""
    return array[:1] if array.ndim and array.strides[0] == 0 else array


def as_data(entry: Any, position: int, is_bulk: bool) -> tuple[Array, str, int | None]:
    """An entry of `data` as floats, the kind of its own dtype, and the length of its first axis."""
    array = real_array(entry, f"data[{position}]")
    rows = len(array) if array.ndim else None
    if is_bulk:
        array = _distinct_rows(array)
    check_exact(array, f"data[{position}]")
    return float_array(array, f"data[{position}]"), array.dtype.kind, rows


def refuse_loss(loss: Any) -> NoReturn:
    raise TypeError(f"loss must be None or a loss such as pz.HuberLoss(1.0), not {loss!r}")


def _rows_to_check(data: Sequence[AnyArray], count: int) -> list[int]:
    """The residual blocks to try a cost on: a few spread among them, and those with unusual data.

    A function may treat a missing value, or each kind of observation, in a way that no trace shows.
    """
    rows = {k * (count - 1) // 3 for k in range(4)}
    for entry in map(_distinct_rows, data):
        if entry.ndim == 1:
            stride = -(-count // _SURVEYED_ROWS)
            _, firsts = np.unique(entry[::stride], return_index=True)
            rows.update(stride * firsts if len(firsts) <= _MAX_KINDS else ())
            rows.update(map(int, [entry.argmin(), entry.argmax()]))
        elif entry.size:
            rows.add(np.isfinite(entry).argmin() // entry[0].size)
    return sorted(rows)


def bind(cost: Cost, parameters: Sequence[Any], data: Sequence[Any], count: int | None) -> Binding:
    """Readies a cost for checked arguments. `count` is `None` for a single residual block."""
    if not parameters:
        raise ValueError("parameters is empty, but a residual block needs a parameter block")
    arrays = [real_array(entry, "data") for entry in data]
    if cost._is_vectorized or not count:
        rows: Any = np.arange(count or 1)
    else:
        rows = _rows_to_check(arrays, count)

    def leading(array: AnyArray, has_axis: bool) -> AnyArray:
        if has_axis and count == 0:
            return np.ones((1, *array.shape[1:]), array.dtype)
        return array[rows] if has_axis else array[None].repeat(len(rows), axis=0)

    def blocks(entry: Any) -> AnyArray:
        if not isinstance(entry, tuple):
            return leading(np.asarray(entry), entry.ndim == 2)
        table = np.asarray(entry[0])
        index = as_index(entry[1], len(entry[0]), "")
        return table[index[rows]] if index.ndim and count else leading(table[index], index.ndim > 0)

    samples = [blocks(entry) for entry in parameters]
    samples += [leading(array, count is not None) for array in arrays]
    return cost._bind(Layout.of(samples, len(parameters)), samples)
