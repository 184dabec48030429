"""The NumPy functions that need help on arrays of objects."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from ... import _core
from ..._common.typing import AnyArray, Function
from . import lookup
from .session import refuse
from .values import (
    FUNCTIONS,
    convert,
    each,
    is_complex,
    is_traced,
    objects,
    plain,
    replaces,
    traced_array,
    where,
)

_in_series = _core.binary("InSeries")


def _filled(shape: Any, fill_value: Any, dtype: Any = None, **_: Any) -> AnyArray:
    if dtype is not None and np.dtype(dtype).kind in "biu":
        fill_value = plain(convert(fill_value, dtype))
    elif dtype is not None:
        fill_value = convert(fill_value, dtype)
    array = np.empty(shape, dtype=object)
    array[...] = fill_value
    return array


def _as_array(value: Any, dtype: Any = None, *_: Any, ndmin: int = 0, **__: Any) -> AnyArray:
    array = objects(value)
    if dtype is not None and np.dtype(dtype) != object:
        converted = objects(convert(array, dtype))
        # An array that has the type already stays itself, so that writes to it are shared.
        is_same = all(a is b for a, b in zip(array.flat, converted.flat))
        array = array if is_same else converted
    return array[(None,) * (ndmin - array.ndim) + (...,)]


def _new_array(value: Any, dtype: Any = None, *, copy: Any = True, **options: Any) -> AnyArray:
    array = _as_array(value, dtype, **options)
    return array.copy() if copy else array


def _like(
    prototype: Any, fill_value: Any, dtype: Any = None, shape: Any = None, **_: Any
) -> AnyArray:
    return _filled(objects(prototype).shape if shape is None else shape, fill_value, dtype)


for _new, _similar, _fill in (
    (np.zeros, np.zeros_like, 0.0),
    (np.ones, np.ones_like, 1.0),
    (np.empty, np.empty_like, math.nan),
):
    FUNCTIONS[_new] = lambda shape, dtype=None, fill=_fill, **_: _filled(shape, fill, dtype)
    FUNCTIONS[_similar] = lambda prototype, *args, fill=_fill, **kwargs: _like(
        prototype, fill, *args, **kwargs
    )

FUNCTIONS.update(
    {
        np.full: _filled,
        np.full_like: _like,
        np.eye: lambda *args, **kwargs: objects(np.eye(*args, **kwargs | {"dtype": float})),
        np.identity: lambda n, dtype=None: objects(np.eye(n)),
        np.array: _new_array,
        np.asarray: _as_array,
        np.asanyarray: _as_array,
        np.asarray_chkfinite: _as_array,
        np.ascontiguousarray: _as_array,
        np.fromiter: lambda values, dtype, count=-1: _as_array(list(values), dtype),
        np.where: lambda condition, *sides: (
            where(condition, *sides) if sides else np.nonzero(objects(condition).astype(bool))
        ),
        np.dot: lambda a, b: np.dot(objects(a), objects(b)),
        np.vdot: lambda a, b: np.dot(np.conj(traced_array(a)).ravel(), objects(b).ravel()),
        np.real: lambda value: traced_array(value).real,
        np.imag: lambda value: traced_array(value).imag,
        np.angle: lambda z, deg=False: (
            np.arctan2(np.imag(z), np.real(z)) * (180 / np.pi if deg else 1)
        ),
        np.iscomplexobj: is_complex,
        np.isrealobj: lambda value: not is_complex(value),
        np.iscomplex: lambda value: np.imag(value) != 0,
        np.isreal: lambda value: np.imag(value) == 0,
        np.count_nonzero: lambda a, axis=None, **options: np.sum(convert(a, bool), axis, **options),
        np.array_equal: lambda a, b: np.shape(a) == np.shape(b) and np.all(traced_array(a) == b),
        np.fix: np.trunc,
        np.take: lambda a, indices, axis=None: (
            traced_array(a).ravel()[indices]
            if axis is None
            else traced_array(a)[(slice(None),) * (axis % np.ndim(a)) + (indices,)]
        ),
    }
)


@replaces(np.einsum)
def _einsum(subscripts: Any, *operands: Any, optimize: Any = False) -> Any:
    if not isinstance(subscripts, str):
        raise refuse("np.einsum can be traced only with its subscripts as a string")
    return np.einsum(subscripts, *map(objects, operands))


@replaces(np.clip)
def _clip(a: Any, a_min: Any = None, a_max: Any = None, *, min: Any = None, max: Any = None) -> Any:
    for operation, bound in (
        (np.maximum, a_min),
        (np.maximum, min),
        (np.minimum, a_max),
        (np.minimum, max),
    ):
        a = a if bound is None else operation(traced_array(a), bound)
    return a


@replaces(np.round, np.around)
def _round(a: Any, decimals: int = 0) -> Any:
    return np.rint(a * 10.0**decimals) / 10.0**decimals


@replaces(np.sinc)
def _sinc(x: Any) -> Any:
    angle = np.pi * x
    # Below the switch the series is exact to rounding.
    is_small = each(_in_series, angle * angle, 1e-8)
    return where(is_small, 1 - angle * angle / 6, np.sin(angle) / angle)


@replaces(np.nan_to_num)
def _nan_to_num(
    x: Any, copy: bool = True, nan: float = 0.0, posinf: Any = None, neginf: Any = None
) -> Any:
    largest = np.finfo(float).max
    result = where(x == np.inf, largest if posinf is None else posinf, where(np.isnan(x), nan, x))
    result = where(x == -np.inf, -largest if neginf is None else neginf, result)
    if not copy and isinstance(x, np.ndarray):
        x[...] = result
    return result


def _ignoring_nan(reduction: Function, neutral: float) -> Function:
    return lambda a, *args, **kwargs: reduction(where(np.isnan(a), neutral, a), *args, **kwargs)


FUNCTIONS[np.nansum], FUNCTIONS[np.nanprod] = _ignoring_nan(np.sum, 0), _ignoring_nan(np.prod, 1)
FUNCTIONS[np.nanmean] = lambda a, *args, **kwargs: (
    np.nansum(a, *args, **kwargs) / np.sum(~np.isnan(a), *args, **kwargs)
)


FUNCTIONS[np.nanmax] = lambda a, axis=None, **options: np.fmax.reduce(a, axis, **options)
FUNCTIONS[np.nanmin] = lambda a, axis=None, **options: np.fmin.reduce(a, axis, **options)


@replaces(np.linspace)
def _linspace(start: Any, stop: Any, num: int = 50, endpoint: bool = True) -> Any:
    return start + np.multiply.outer(np.linspace(0, 1, num, endpoint), traced_array(stop - start))


@replaces(np.isclose)
def _isclose(a: Any, b: Any, rtol: float = 1e-5, atol: float = 1e-8) -> Any:
    a = traced_array(a)
    b = plain(b)
    return where(np.isinf(b), a == b, np.abs(a - b) <= atol + rtol * np.abs(b))


@replaces(np.allclose)
def _allclose(a: Any, b: Any, *tolerances: float, **named: float) -> Any:
    return np.all(_isclose(a, b, *tolerances, **named))


@replaces(np.var)
def _variance(a: Any, axis: Any = None, ddof: int = 0, keepdims: bool = False) -> Any:
    squares = np.sum(np.abs(a - np.mean(a, axis, keepdims=True)) ** 2, axis, keepdims=keepdims)
    return squares / (np.size(a) / np.size(squares) - ddof)


FUNCTIONS[np.std] = lambda *args, **kwargs: np.sqrt(_variance(*args, **kwargs))


@replaces(np.select)
def _first_that_holds(condlist: Sequence[Any], choicelist: Sequence[Any], default: Any = 0) -> Any:
    for condition, choice in zip(reversed(condlist), reversed(choicelist), strict=True):
        default = where(condition, choice, default)
    return default


@replaces(np.piecewise)
def _piecewise(x: Any, condlist: Any, funclist: Sequence[Any], *args: Any, **kwargs: Any) -> Any:
    x = traced_array(x)
    conditions = [condlist] if np.ndim(condlist) == x.ndim else list(condlist)
    pieces = [piece(x, *args, **kwargs) if callable(piece) else piece for piece in funclist]
    result = pieces.pop() if len(pieces) > len(conditions) else 0.0
    for condition, piece in zip(conditions, pieces, strict=True):
        result = where(condition, piece, result)
    return result


@replaces(np.searchsorted)
def _search(a: Any, v: Any, side: str = "left") -> Any:
    return each(lambda value: lookup.count_below(plain(a), value, side == "right"), v)


@replaces(np.digitize)
def _digitize(x: Any, bins: Any, right: bool = False) -> Any:
    if is_traced(bins) or np.any(np.diff(bins) < 0):
        raise refuse("np.digitize can be traced only with constant bins that increase")
    return _search(bins, x, "left" if right else "right")


@replaces(np.interp)
def _interp(
    x: Any, xp: Any, fp: Any, left: Any = None, right: Any = None, period: Any = None
) -> Any:
    if period is not None:
        raise refuse("np.interp cannot be traced with a period; wrap x with % first")
    x = traced_array(x)
    xp = np.asarray(plain(xp))
    fp = np.asarray(plain(fp))

    def line(value: Any) -> Any:
        piece = lookup.interval(xp, value)
        x0, x1, y0, y1 = (lookup.entry(of, piece + k) for of in (xp, fp) for k in (0, 1))
        return (y1 - y0) / (x1 - x0) * (value - x0) + y0

    inside = each(line, x) if len(xp) > 1 else fp[0] + 0 * x
    inside = where(x < xp[0], fp[0] if left is None else left, inside)
    return where(x > xp[-1], fp[-1] if right is None else right, inside)


def _place_of_extreme(beats: Function) -> Function:
    def place(a: Any, axis: Any = None) -> Any:
        rows = traced_array(a).ravel() if axis is None else np.moveaxis(traced_array(a), axis, 0)
        best = rows[0]
        index = 0
        for k in range(1, len(rows)):
            # The first NaN wins, as in NumPy.
            wins = ~np.isnan(best) & (beats(rows[k], best) | np.isnan(rows[k]))
            best = where(wins, rows[k], best)
            index = where(wins, k, index)
        return index

    return place


FUNCTIONS[np.argmax] = _place_of_extreme(np.greater)
FUNCTIONS[np.argmin] = _place_of_extreme(np.less)


@replaces(np.sort)
def _sort(a: Any, axis: Any = -1, kind: Any = None) -> Any:
    """By insertion, which needs no branches. NaN goes last."""
    a, axis = (traced_array(a).ravel(), 0) if axis is None else (traced_array(a), axis)
    rows = list(np.moveaxis(a, axis, 0))
    for end in range(1, len(rows)):
        for k in reversed(range(end)):
            low, high = rows[k : k + 2]
            rows[k : k + 2] = np.fmin(low, high), np.maximum(low, high)
    return np.moveaxis(objects(rows), 0, axis)


@replaces(np.median)
def _median(a: Any, axis: Any = None) -> Any:
    rows = np.moveaxis(traced_array(_sort(a, axis)), axis or 0, 0)
    middle = (rows[(len(rows) - 1) // 2] + rows[len(rows) // 2]) / 2
    return where(np.isnan(rows[-1]), np.nan, middle)


@replaces(np.unwrap)
def _unwrap(p: Any, *, axis: int = -1, period: float = 2 * np.pi) -> Any:
    rows = np.moveaxis(traced_array(p), axis, 0).copy()
    rows[1:] -= period * np.cumsum(np.rint(np.diff(rows, axis=0) / period), axis=0)
    return np.moveaxis(rows, 0, axis)


@replaces(np.gradient)
def _gradient(f: Any, *spacings: Any, axis: Any = None, edge_order: Any = 1) -> Any:
    f = traced_array(f)
    if (axis is None and f.ndim != 1) or is_traced(spacings):
        raise refuse("np.gradient can be traced only along one axis, with constant spacing")
    rows = np.moveaxis(f, axis or 0, 0)
    weights = np.gradient(np.eye(len(rows)), *plain(spacings), axis=0, edge_order=edge_order)
    slopes = [sum(row[k] * rows[k] for k in np.flatnonzero(row)) for row in weights]
    return np.moveaxis(objects(slopes), 0, axis or 0)


@replaces(np.cross)
def _cross(a: Any, b: Any, *axes: Any, **options: Any) -> Any:
    a = objects(a)
    b = objects(b)
    if a.shape != (3,) or b.shape != (3,) or axes or options:
        return np.cross(a, b, *axes, **options)
    return objects([a[j] * b[k] - a[k] * b[j] for j, k in ((1, 2), (2, 0), (0, 1))])
