"""The NumPy functions that need help on arrays of objects."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any

import numpy as np

from .. import _core
from .._conversion import float_array
from .._errors import TraceError
from .._typing import AnyArray, Function, Shape
from .values import FUNCTIONS, TracedArray, convert, is_traced, objects, where, wrap


def _replaces(*functions: Any) -> Callable[[Function], Function]:
    def register(replacement: Function) -> Function:
        FUNCTIONS.update(dict.fromkeys(functions, replacement))
        return replacement

    return register


def _traced(value: Any) -> Any:
    return objects(value).view(TracedArray)


def _filled(shape: Any, fill_value: Any, dtype: Any = None, **_: Any) -> AnyArray:
    if dtype is not None and np.dtype(dtype) not in (np.dtype(float), np.dtype(object)):
        raise TraceError(f"an array like a traced one holds float64, not {np.dtype(dtype)}")
    array = np.empty(shape, dtype=object)
    array[...] = fill_value
    return array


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
        np.array: lambda value, dtype=None, **_: objects(value).copy(),
        np.asarray: lambda value, dtype=None, **_: objects(value),
        np.where: where,
        np.dot: lambda a, b: np.dot(objects(a), objects(b)),
        np.real: lambda value: value,
        np.imag: lambda value: _like(value, 0.0),
        np.count_nonzero: lambda a, **options: np.sum(convert(a, bool), **options),
        np.linalg.multi_dot: lambda arrays: reduce(np.dot, arrays),
    }
)


@_replaces(np.einsum)
def _einsum(subscripts: Any, *operands: Any, optimize: Any = False) -> Any:
    if not isinstance(subscripts, str):
        raise TraceError("np.einsum can be traced only with its subscripts as a string")
    return np.einsum(subscripts, *map(objects, operands))


@_replaces(np.clip)
def _clip(a: Any, a_min: Any = None, a_max: Any = None, *, min: Any = None, max: Any = None) -> Any:
    for operation, bound in (
        (np.maximum, a_min),
        (np.maximum, min),
        (np.minimum, a_max),
        (np.minimum, max),
    ):
        a = a if bound is None else operation(_traced(a), bound)
    return a


@_replaces(np.round, np.around)
def _round(a: Any, decimals: int = 0) -> Any:
    return np.rint(a * 10.0**decimals) / 10.0**decimals


@_replaces(np.sinc)
def _sinc(x: Any) -> Any:
    angle = np.pi * x
    return where(np.abs(angle) < 1e-4, 1 - angle * angle / 6, np.sin(angle) / angle)


@_replaces(np.nan_to_num)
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


@_replaces(np.linspace)
def _linspace(start: Any, stop: Any, num: int = 50, endpoint: bool = True) -> Any:
    return start + np.multiply.outer(np.linspace(0, 1, num, endpoint), _traced(stop - start))


@_replaces(np.isclose)
def _isclose(a: Any, b: Any, rtol: float = 1e-5, atol: float = 1e-8) -> Any:
    return np.abs(a - b) <= atol + rtol * np.abs(b)


@_replaces(np.allclose)
def _allclose(a: Any, b: Any, **tolerances: float) -> Any:
    return np.all(_isclose(a, b, **tolerances))


@_replaces(np.var)
def _variance(a: Any, axis: Any = None, ddof: int = 0, keepdims: bool = False) -> Any:
    squares = np.sum((a - np.mean(a, axis, keepdims=True)) ** 2, axis, keepdims=keepdims)
    return squares / (np.size(a) / np.size(squares) - ddof)


FUNCTIONS[np.std] = lambda *args, **kwargs: np.sqrt(_variance(*args, **kwargs))


@_replaces(np.select)
def _first_that_holds(condlist: Sequence[Any], choicelist: Sequence[Any], default: Any = 0) -> Any:
    for condition, choice in zip(reversed(condlist), reversed(choicelist), strict=True):
        default = where(condition, choice, default)
    return default


@_replaces(np.interp)
def _interp(x: Any, xp: Any, fp: Any, left: Any = None, right: Any = None) -> Any:
    result = fp[0] if left is None else left
    for k in range(len(xp) - 1):
        line = fp[k] + (x - xp[k]) * np.divide(fp[k + 1] - fp[k], xp[k + 1] - xp[k])
        result = where(x >= xp[k], line, result)
    return where(x > xp[-1], fp[-1] if right is None else right, result)


@_replaces(np.cross)
def _cross(a: Any, b: Any, *axes: Any, **options: Any) -> Any:
    a, b = objects(a), objects(b)
    if a.shape != (3,) or b.shape != (3,) or axes or options:
        return np.cross(a, b, *axes, **options)
    return objects([a[j] * b[k] - a[k] * b[j] for j, k in ((1, 2), (2, 0), (0, 1))])


@_replaces(np.linalg.norm)
def _norm(x: Any, ord: Any = None, axis: Any = None, keepdims: bool = False) -> Any:
    x = _traced(x)
    is_matrix = np.size(axis) == 2 if axis is not None else x.ndim == 2
    if ord in (None, "fro") or (ord == 2 and not is_matrix):
        return np.sqrt(np.sum(x * x, axis, keepdims=keepdims))
    if is_matrix:
        raise TraceError(f"of the matrix norms only Frobenius's can be traced, not ord={ord}")
    if np.isinf(ord):
        return (np.max if ord > 0 else np.min)(np.abs(x), axis, keepdims=keepdims)
    if ord == 0:
        return np.count_nonzero(x, axis=axis, keepdims=keepdims)
    return np.sum(np.abs(x) ** ord, axis, keepdims=keepdims) ** (1 / ord)


def _square(a: Any) -> Any:
    a = _traced(a)
    if a.ndim < 2 or a.shape[-1] != a.shape[-2]:
        raise np.linalg.LinAlgError("Last 2 dimensions of the array must be square")
    return a


def _eliminate(rows: Any, columns: int) -> tuple[Any, Any]:
    """Gaussian elimination on stacked matrices, and the sign of its permutation.

    Partial pivoting needs no branches: each candidate row is exchanged where it is larger.
    """
    rows, sign = _traced(objects(rows).copy()), 1.0
    for k in range(columns):
        for i in range(k + 1, rows.shape[-2]):
            pivot, other = rows[..., k, k:].copy(), rows[..., i, k:].copy()
            swap = np.abs(other[..., :1]) > np.abs(pivot[..., :1])
            rows[..., k, k:], rows[..., i, k:] = (
                where(swap, other, pivot),
                where(swap, pivot, other),
            )
            sign = where(swap, np.negative(sign), sign)
        pivot = rows[..., k : k + 1, k:]
        factors = where(pivot[..., :1] == 0, 0.0, rows[..., k + 1 :, k : k + 1] / pivot[..., :1])
        rows[..., k + 1 :, k + 1 :] -= factors * pivot[..., 1:]
    return rows, sign


@_replaces(np.linalg.solve)
def _solve(a: Any, b: Any) -> Any:
    a, b = _square(a), _traced(b)
    if b.ndim == 1:
        return _solve(a, b[:, None])[..., 0]
    n, stack = a.shape[-1], np.broadcast_shapes(a.shape[:-2], b.shape[:-2])
    parts = [np.broadcast_to(objects(part), stack + part.shape[-2:]) for part in (a, b)]
    rows, _ = _eliminate(np.concatenate(parts, axis=-1), n - 1)
    x = rows[..., n:]
    for k in reversed(range(n)):
        x[..., k, :] /= rows[..., k, k : k + 1]
        x[..., :k, :] -= rows[..., :k, k : k + 1] * x[..., k : k + 1, :]
    return x


@_replaces(np.linalg.inv)
def _inverse(a: Any) -> Any:
    return _solve(a, np.eye(_square(a).shape[-1]))


@_replaces(np.linalg.det)
def _determinant(a: Any) -> Any:
    a = _square(a)
    n = a.shape[-1]
    if n > 4:
        rows, sign = _eliminate(a, n - 1)
        return np.prod(np.diagonal(rows, axis1=-2, axis2=-1), axis=-1) * sign[..., 0]
    if n == 1:
        return a[..., 0, 0]
    # Cofactors have the right derivatives at a singular matrix too.
    return sum(
        (-1) ** k * a[..., 0, k] * _determinant(np.delete(a[..., 1:, :], k, axis=-1))
        for k in range(n)
    )


@_replaces(np.linalg.cholesky)
def _cholesky(a: Any) -> Any:
    a = _square(a)
    lower = np.zeros_like(a)
    for k in range(a.shape[-1]):
        column = a[..., k:, k] - np.sum(lower[..., k:, :k] * lower[..., k : k + 1, :k], axis=-1)
        lower[..., k:, k] = column / np.sqrt(column[..., :1])
    return lower


def apply_function(
    function: _core.Function,
    arguments: dict[str, tuple[Any, Shape]],
    result: Shape,
    derivatives: bool = False,
) -> Any:
    """Applies a compiled function to numbers or traced values, broadcasting over leading axes.

    `arguments` has each one's value and the shape of its trailing axes. With `derivatives`, returns
    the Jacobian by all inputs too, with those as its last axis.
    """
    rows, traced = [], False
    for name, (value, shape) in arguments.items():
        array = np.asarray(value)
        traced = traced or array.dtype == object
        array = objects(array) if array.dtype == object else float_array(array, name)
        stack = array.ndim - len(shape)
        if stack < 0 or array.shape[stack:] != shape:
            raise ValueError(f"{name} must end in the shape {shape}, but has shape {array.shape}")
        rows.append(
            array if len(shape) == 1 else array.reshape(*array.shape[:stack], math.prod(shape))
        )
    leading = rows[0].shape[:-1]
    if any(row.shape[:-1] != leading for row in rows):
        leading = np.broadcast_shapes(*(row.shape[:-1] for row in rows))
        rows = [np.broadcast_to(row, (*leading, row.shape[-1])) for row in rows]
    inputs = np.concatenate(rows, axis=-1)
    if traced and is_traced(inputs):
        if derivatives:
            raise TraceError("derivatives cannot be asked for in a trace, which finds them itself")
        outputs = [function.inline(row) for row in inputs.reshape(-1, inputs.shape[-1]).tolist()]
        return wrap(objects(outputs).reshape(leading + result))
    numbers, jacobians = function.evaluate(np.ascontiguousarray(inputs, dtype=float), derivatives)
    values = numbers.reshape(leading + result)[()]
    return (
        (values, jacobians.reshape(*leading, *result, inputs.shape[-1])) if derivatives else values
    )
