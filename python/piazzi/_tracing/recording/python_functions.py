"""`math`, `cmath`, `max` and `min` on traced values."""

from __future__ import annotations

import cmath
import functools
import math
from typing import Any

import numpy as np

from ..._common.typing import Function
from ..._core import Expr, select
from ..symbolic import elementwise
from ..symbolic.complex import Complex
from ..symbolic.session import active_session, refuse
from ..symbolic.values import is_traced, plain, traced_array

_UFUNC_NAMES = {
    "asin": "arcsin", "acos": "arccos", "atan": "arctan", "atan2": "arctan2",
    "asinh": "arcsinh", "acosh": "arccosh", "atanh": "arctanh",
    "pow": "power", "lgamma": "gammaln",
}  # fmt: skip

_RAISING = frozenset(
    "sqrt log log2 log10 log1p asin acos acosh atanh pow gamma lgamma exp expm1 sinh cosh".split()  # noqa: SIM905
)
"""These raise an error where NumPy returns NaN or infinity."""


def _is_close(a: Any, b: Any, *, rel_tol: float = 1e-9, abs_tol: float = 0.0) -> Any:
    gap = abs(a - b)
    is_near = (gap <= abs_tol) | (gap <= rel_tol * np.maximum(abs(a), abs(b)))
    return (a == b) | (is_near & np.isfinite(gap))


def _hypot(*coordinates: Any) -> Any:
    return functools.reduce(np.hypot, coordinates[1:], abs(coordinates[0]))


_COMPOSITES: dict[str, Function] = {
    "log": lambda x, *base: np.log(x) / np.log(base[0]) if base else np.log(x),
    "hypot": _hypot,
    "dist": lambda p, q: _hypot(*(traced_array(p) - traced_array(q))),
    "fsum": sum,
    "sumprod": lambda p, q: traced_array(p) @ traced_array(q),
    "isclose": _is_close,
    "remainder": lambda x, y: x - y * np.rint(x / y),
    "modf": lambda x: (np.copysign(x - np.trunc(x), x), np.trunc(x)),
    "phase": np.angle,
    "polar": lambda z: (abs(z), np.angle(z)),
    "rect": lambda r, angle: Complex(r * np.cos(angle), r * np.sin(angle)),
}
_ON_SEQUENCES = ("dist", "fsum", "sumprod")
_BY_PROTOCOL = ("floor", "ceil", "trunc", "prod", "factorial", "comb", "perm", "gcd")
"""These work on traced values as they are, through their operators or `__index__`."""


def call_math(function: Any, /, *args: Any, **kwargs: Any) -> Any:
    """A function of `math` or `cmath`."""
    name = function.__name__
    if name in _ON_SEQUENCES:
        args = tuple(map(list, args))
    if not is_traced(args) or name in _BY_PROTOCOL:
        return function(*plain(args), **kwargs)
    if name not in _ON_SEQUENCES:
        args = tuple(value.item() if isinstance(value, np.ndarray) else value for value in args)
    if function.__self__ is cmath and name != "rect":
        args = (Complex.of(args[0]), *args[1:])
    if name in _COMPOSITES:
        result = _COMPOSITES[name](*args, **kwargs)
    elif _UFUNC_NAMES.get(name, name) in elementwise.NAMES:
        result = elementwise.apply(_UFUNC_NAMES.get(name, name), *args)
    else:
        raise refuse(f"{function.__self__.__name__}.{name} cannot be traced")
    if name in _RAISING and function.__self__ is math:
        is_passed_on = functools.reduce(np.logical_or, (~np.isfinite(value) for value in args))
        overflows = name in ("exp", "expm1", "sinh", "cosh")
        error = OverflowError("math range error") if overflows else ValueError("math domain error")
        active_session().require(np.isfinite(result) | is_passed_on, error)
    return result


def extreme(function: Function, /, *args: Any, **kwargs: Any) -> Any:
    """`max` or `min`, with no branch. As in Python, a later value wins only if it compares so."""
    candidates = list(args[0]) if len(args) == 1 else list(args)
    is_real = all(isinstance(value, Expr | int | float | np.number) for value in candidates)
    if kwargs.get("key") or not is_real or not is_traced(candidates):
        return function(candidates, **kwargs)
    best = candidates[0]
    for value in candidates[1:]:
        best = select(value > best if function is max else value < best, value, best)
    return best
