"""Arrays of traced values.

A traced array is a NumPy array of objects, each an `Expr` or a plain number. NumPy then does all
the indexing, broadcasting and reshaping, and only the arithmetic is ours.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from .. import _core
from .._core import Expr
from .._errors import TraceError
from .._typing import AnyArray, Function

UFUNCS: dict[str, Any] = {}
"""For each ufunc's name, one that does the same on objects."""

FUNCTIONS: dict[Any, Function] = {}
"""The NumPy functions that do not work on objects as they are, and what to do instead."""

WRITE_REMEDY = (
    "a traced value cannot be stored in an array of floats. Build the array with np.array([...]) "
    "or np.stack, or start from np.zeros_like(x), np.zeros(n, like=x) or np.eye(n, like=x)"
)

INDEX_REMEDY = (
    "Traced values, which data are too, cannot be integers or indices. Look the value up "
    "beforehand and pass it as data, or use np.where or an interpolator"
)

_select = np.frompyfunc(_core.select, 3, 1)


def objects(value: Any) -> AnyArray:
    """`value` as a plain array of objects."""
    array = np.asarray(value).view(np.ndarray)
    if array.dtype.kind == "c":
        raise TraceError("complex numbers cannot be traced; split real and imaginary parts")
    return array if array.dtype == object else array.astype(object)


def wrap(value: Any) -> Any:
    """Makes the arrays of objects in a result traced arrays again."""
    if isinstance(value, np.ndarray) and value.dtype == object:
        return value.view(TracedArray) if value.ndim else value.item()
    if type(value) in (tuple, list):
        return type(value)(wrap(entry) for entry in value)
    return value


def is_traced(value: Any) -> bool:
    if isinstance(value, np.ndarray):
        return value.dtype == object and any(type(entry) is Expr for entry in value.flat)
    if isinstance(value, (tuple, list)):
        return any(is_traced(entry) for entry in value)
    return type(value) is Expr


def where(condition: Any, yes: Any, no: Any) -> Any:
    return wrap(_select(objects(condition), objects(yes), objects(no)))


def array_ufunc(_: Any, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
    """`__array_ufunc__` of traced scalars and arrays."""
    name = ufunc.__name__
    operation = UFUNCS.get(name)
    if operation is None or method == "at":
        raise TraceError(f"the NumPy or SciPy function {name} cannot be traced")
    arguments = [objects(value) for value in inputs]
    if not options and method == "__call__":
        return wrap(operation(*arguments))

    (out,), mask = options.pop("out", (None,)), options.pop("where", True)
    if out is not None and out.dtype != object:
        raise TraceError(WRITE_REMEDY)
    if options.pop("dtype", None) not in (None, float, np.float64, object, bool, "f8"):
        raise TraceError(f"np.{name} with a dtype other than float64 cannot be traced")
    options.pop("casting", None)
    if method != "__call__" and name == "add":
        # A sum of comparisons counts them.
        arguments[0] = objects(_as_number(arguments[0]))
    if mask is not True and (method != "__call__" or out is None):
        raise TraceError(f"np.{name} with where= needs out= to be traced; use np.where")
    result = getattr(operation, method)(*arguments, **options)
    if out is None:
        return wrap(result)
    out[...] = result if mask is True else where(mask, result, out)
    return wrap(out)


def _number(value: Any) -> Any:
    return value * 1.0 if type(value) is Expr and value.is_boolean else value


_as_number = np.frompyfunc(_number, 1, 1)


def array_function(_: Any, function: Any, types: Any, args: Any, kwargs: Any) -> Any:
    """`__array_function__` of traced scalars and arrays."""
    replacement = FUNCTIONS.get(function)
    if replacement is not None:
        return wrap(replacement(*args, **kwargs))
    if function.__name__.startswith("nan"):
        # On objects these take for granted that there is no NaN.
        raise TraceError(f"np.{function.__name__} cannot be traced; use np.where with np.isnan")
    args = [objects(value).view(TracedArray) if type(value) is Expr else value for value in args]
    plain = np.empty(0)
    return wrap(plain.__array_function__(function, (np.ndarray,), tuple(args), kwargs))


def _is_mask(key: Any) -> bool:
    if type(key) is not TracedArray and type(key) is not Expr:
        return False
    return all(
        isinstance(entry, bool) or getattr(entry, "is_boolean", False)
        for entry in objects(key).flat
    )


def _delegate(name: str) -> Callable[..., Any]:
    def method(self: Any, *args: Any, **kwargs: Any) -> Any:
        return getattr(np, name)(self, *args, **kwargs)

    return method


class TracedArray(np.ndarray[Any, Any]):
    """An array of objects on which NumPy's functions record operations."""

    # The method `dot` of a plain array then returns a traced one.
    __array_priority__ = 100.0
    __array_ufunc__ = array_ufunc
    __array_function__ = array_function  # type: ignore[assignment]
    clip, dot, round = _delegate("clip"), _delegate("dot"), _delegate("round")
    var, std = _delegate("var"), _delegate("std")

    def __getitem__(self, key: Any) -> Any:
        if type(key) is not int and _is_mask(key):
            # The result's length depends on each comparison, so each is a branch.
            key = objects(key).astype(bool)
        return super().__getitem__(key)

    def __setitem__(self, key: Any, value: Any) -> None:
        if _is_mask(key):
            if np.ndim(value) == 0 and np.shape(key) == self.shape:
                key, value = ..., where(key, value, self)
            else:
                key = objects(key).astype(bool)
        super().__setitem__(key, value)

    def __pow__(self, exponent: Any) -> Any:  # type: ignore[override]
        return np.power(self, exponent)

    def astype(self, dtype: Any, *args: Any, **kwargs: Any) -> Any:
        return convert(self, dtype)


def convert(value: Any, dtype: Any) -> Any:
    """`astype`, for the types that keep a value traceable."""
    target = np.dtype(dtype)
    if target.kind == "b":
        return np.not_equal(value, 0)
    if target not in (np.dtype(np.float64), np.dtype(object)):
        raise TraceError(f"a traced value cannot be converted to {target}; it is a float64")
    return wrap(_as_number(objects(value)))
