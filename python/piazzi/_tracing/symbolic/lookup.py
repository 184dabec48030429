"""Indexing by traced integers."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from ... import _core
from ..._common.typing import AnyArray
from ..._core import Expr
from .complex import Complex, select
from .scalar import BINARY, as_expr, clip
from .session import active_session

_less, _at_most, _equal = (BINARY[name] for name in ("less", "less_equal", "equal"))


def _reader(array: AnyArray) -> Any:
    """A function from a traced position in `array`, counted in C order, to the entry there."""
    entries = np.asarray(array).ravel()
    if entries.dtype == object and any(type(value) in (Expr, Complex) for value in entries):

        def choose(position: Any) -> Any:
            chosen = entries[0]
            for k in range(1, len(entries)):
                chosen = select(_equal(position, k), entries[k], chosen)
            return chosen

        return choose
    entries = np.array(entries.tolist()) if entries.dtype == object else entries
    if entries.dtype.kind == "c":
        real = _reader(entries.real)
        imag = _reader(entries.imag)
        return lambda position: Complex(real(position), imag(position))
    table = _core.Table(np.ascontiguousarray(entries, float))
    if entries.dtype.kind == "b":
        return lambda position: _equal(table(position), 1.0)
    return table if entries.dtype.kind == "f" else lambda position: table(position).as_integer()


def entry(vector: AnyArray, index: Any) -> Any:
    """`vector[index]` for an index that is known to be in range."""
    return _reader(vector)(index)


def count_below(vector: AnyArray, value: Any, counts_equal: bool) -> Expr:
    """How many entries of an ascending vector lie below `value`, by bisection."""
    read = _reader(vector)
    size = len(vector)
    count = as_expr(0)
    for power in reversed(range(size.bit_length())):
        trial = BINARY["minimum"](count + 2**power, size)
        # Asking whether the entry is too large puts NaN at the end, as NumPy does.
        is_too_far = (_less if counts_equal else _at_most)(value, read(trial - 1))
        count = select(is_too_far, count, trial)
    return count


def interval(knots: AnyArray, value: Any) -> Any:
    """The last `k` with `knots[k] <= value`, or the nearest that starts an interval."""
    return clip(count_below(knots, value, True) - 1, 0, len(knots) - 2)


def is_traced_index(subscript: Any) -> bool:
    """Whether one subscript of a key holds traced integers."""
    if isinstance(subscript, np.ndarray):
        return (
            any(map(is_traced_index, np.asarray(subscript).flat))
            if subscript.view(np.ndarray).dtype == object
            else False
        )
    if type(subscript) is list:
        return any(map(is_traced_index, subscript))
    return type(subscript) is Expr and subscript.kind != "b"


def _checked(index: Any, size: int) -> Any:
    index = as_expr(index)
    error = IndexError(f"an index is out of bounds for an axis of size {size}")
    active_session().require(_at_most(-size, index) * _less(index, size), error)
    return select(_less(index, 0), index + size, index)


def look_up(array: AnyArray, key: tuple[Any, ...]) -> AnyArray:
    """`array[key]` as an array of objects, where some subscripts in `key` are traced."""
    array = np.asarray(array)
    is_skipping = [subscript is ... for subscript in key]
    num_named = sum(subscript is not None and subscript is not ... for subscript in key)
    axes = (
        np.cumsum(
            [
                array.ndim - num_named if skips else subscript is not None
                for subscript, skips in zip(key, is_skipping)
            ]
        )
        - 1
    )

    def indexed(values: AnyArray, replacement: dict[int, Any]) -> AnyArray:
        return np.asarray(
            values[tuple(replacement.get(k, subscript) for k, subscript in enumerate(key))]
        )

    # NumPy lays out the result. With zeros for the traced indices it gives each entry's position
    # but for their offsets. With their serial numbers it tells which of them each entry has used.
    traced = {
        k: np.asarray(subscript, object)
        for k, subscript in enumerate(key)
        if is_traced_index(subscript)
    }
    zeros = {k: np.zeros(subscript.shape, int) for k, subscript in traced.items()}
    positions = indexed(np.arange(array.size).reshape(array.shape), zeros).astype(object)
    for k, subscript in traced.items():
        axis = axes[k]
        stride = math.prod(array.shape[axis + 1 :])
        offsets = np.empty(subscript.size, object)
        offsets[:] = [_checked(index, array.shape[axis]) * stride for index in subscript.flat]
        along_axis = offsets.reshape(-1, *[1] * (array.ndim - axis - 1))
        spread = np.broadcast_to(
            along_axis, (*array.shape[:axis], subscript.size, *array.shape[axis + 1 :])
        )
        positions = positions + indexed(
            spread, zeros | {k: np.arange(subscript.size).reshape(subscript.shape)}
        )
    return np.asarray(np.frompyfunc(_reader(array), 1, 1)(np.asarray(positions, object)), object)
