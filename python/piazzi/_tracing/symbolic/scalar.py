"""The elementwise operations on real traced values, under the names of their ufuncs."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from ... import _core
from ..._common.typing import Function
from ..._core import Expr, select
from .session import refuse

_NAMES = {
    "negative": "Neg", "absolute": "Abs", "fabs": "Abs", "sqrt": "Sqrt", "cbrt": "Cbrt",
    "exp": "Exp", "expm1": "Expm1", "log": "Log", "log1p": "Log1p",
    "log2": "Log2", "log10": "Log10",
    "sin": "Sin", "cos": "Cos", "tan": "Tan", "arcsin": "Asin", "arccos": "Acos", "arctan": "Atan",
    "sinh": "Sinh", "cosh": "Cosh", "tanh": "Tanh",
    "arcsinh": "Asinh", "arccosh": "Acosh", "arctanh": "Atanh",
    "erf": "Erf", "erfc": "Erfc", "expit": "Logistic",
    "floor": "Floor", "ceil": "Ceil", "rint": "Round", "trunc": "Trunc",
}  # fmt: skip
_PAIR_NAMES = {
    "add": "Add", "subtract": "Sub", "multiply": "Mul", "divide": "Div",
    "power": "Pow", "float_power": "Pow", "arctan2": "Atan2", "hypot": "Hypot", "fmod": "Fmod",
    "copysign": "CopySign", "minimum": "Min", "maximum": "Max",
    "less": "Less", "less_equal": "LessEqual", "equal": "Equal",
}  # fmt: skip

UNARY: dict[str, Function] = {name: _core.unary(op) for name, op in _NAMES.items()}
BINARY: dict[str, Function] = {name: _core.binary(op) for name, op in _PAIR_NAMES.items()}
NATIVE: dict[str, Any] = UNARY | BINARY
"""Those that are one operation of the crate. Each also has `if_simple`, which takes arrays."""
_abs, _exp, _log, _rint = (UNARY[name] for name in ("absolute", "exp", "log", "rint"))
_less, _equal, _divide = (BINARY[name] for name in ("less", "equal", "divide"))
_minimum, _maximum, _power = (BINARY[name] for name in ("minimum", "maximum", "power"))


def as_expr(a: Any) -> Expr:
    """A real number as a traced one, which divides by zero as NumPy does and not as Python does."""
    return a if type(a) is Expr else select(1.0, a, a)


def _not(a: Any) -> Any:
    return _equal(a, 0.0)


def is_boolean(a: Any) -> bool:
    return a.kind == "b" if type(a) is Expr else isinstance(a, (bool, np.bool_))


def truth(a: Any) -> Any:
    return a if type(a) is Expr and a.kind == "b" else _not(_not(a))


def _is_nan(a: Any) -> Any:
    return _not(_equal(a, a))


def _remainder(a: Any, b: Any) -> Any:
    """With the sign of the divisor, as in Python."""
    rest = BINARY["fmod"](a, b)
    is_opposed = _less(rest * BINARY["copysign"](1.0, b), 0.0)
    result = BINARY["copysign"](select(is_opposed, rest + b, rest), b)
    return result.as_integer() if rest.kind == "i" else result


def _floor_divide(a: Any, b: Any) -> Any:
    rest = _remainder(a, b)
    result = _rint(_divide(a - rest, b))
    return result.as_integer() if rest.kind == "i" else result


def _log_add_exp(a: Any, b: Any) -> Any:
    high = select(_less(a, b), b, a)
    low = select(_less(a, b), a, b)
    # Two equal infinities have no difference.
    gap = select(_equal(_abs(high), math.inf), -math.inf, low - high)
    return high + UNARY["log1p"](_exp(gap))


def _times_logarithm(a: Any, b: Any, logarithm: str) -> Any:
    return select(_equal(a, 0.0), select(_is_nan(b), b, 0.0), a * UNARY[logarithm](b))


def _huber(delta: Any, r: Any) -> Any:
    value = select(_less(delta, _abs(r)), delta * (_abs(r) - delta / 2), r * r * 0.5)
    return select(_less(delta, 0.0), math.inf, value)


def _bitwise(logical: str) -> Function:
    def operation(*operands: Any) -> Any:
        if not all(map(is_boolean, operands)):
            raise refuse("&, |, ^ and ~ can be traced only on comparisons")
        return (UNARY | BINARY)[logical](*operands)

    return operation


UNARY |= {
    "positive": lambda a: a,
    "conjugate": lambda a: a,
    "square": lambda a: a * a,
    "reciprocal": lambda a: _divide(1.0, a),
    "sign": lambda a: select(
        _less(0.0, a), 1.0, select(_less(a, 0.0), -1.0, select(_is_nan(a), a, 0.0))
    ),
    "signbit": lambda a: _less(BINARY["copysign"](1.0, a), 0.0),
    "exp2": lambda a: _power(2.0, a),
    "deg2rad": lambda a: a * (math.pi / 180),
    "radians": lambda a: a * (math.pi / 180),
    "rad2deg": lambda a: a * (180 / math.pi),
    "degrees": lambda a: a * (180 / math.pi),
    "logit": lambda a: _log(_divide(a, 1.0 - a)),
    "ndtr": lambda a: 0.5 * UNARY["erfc"](a * -math.sqrt(0.5)),
    "log_expit": lambda a: -_log_add_exp(0.0, -a),
    "exp10": lambda a: _power(10.0, a),
    "logical_not": _not,
    "invert": _bitwise("logical_not"),
    "isnan": _is_nan,
    "isinf": lambda a: _equal(_abs(a), math.inf),
    "isfinite": lambda a: _less(_abs(a), math.inf),
}
BINARY |= {
    "greater": lambda a, b: _less(b, a),
    "greater_equal": lambda a, b: BINARY["less_equal"](b, a),
    "not_equal": lambda a, b: _not(_equal(a, b)),
    "logical_and": lambda a, b: _minimum(truth(a), truth(b)),
    "logical_or": lambda a, b: _maximum(truth(a), truth(b)),
    "logical_xor": lambda a, b: _not(_equal(truth(a), truth(b))),
    "bitwise_and": _bitwise("logical_and"),
    "bitwise_or": _bitwise("logical_or"),
    "bitwise_xor": _bitwise("logical_xor"),
    "fmin": lambda a, b: select(_is_nan(a), b, select(_less(b, a), b, a)),
    "fmax": lambda a, b: select(_is_nan(a), b, select(_less(a, b), b, a)),
    "remainder": _remainder,
    "floor_divide": _floor_divide,
    "heaviside": lambda a, b: select(_equal(a, 0.0), b, _maximum(UNARY["sign"](a), 0.0)),
    "logaddexp": _log_add_exp,
    "logaddexp2": lambda a, b: _log_add_exp(a * math.log(2), b * math.log(2)) / math.log(2),
    "ldexp": lambda a, b: a * _power(2.0, b),
    "huber": _huber,
    "boxcox": lambda x, power: select(
        _equal(power, 0.0), _log(x), UNARY["expm1"](power * _log(x)) / power
    ),
    "xlogy": lambda a, b: _times_logarithm(a, b, "log"),
    "xlog1py": lambda a, b: _times_logarithm(a, b, "log1p"),
}


def clip(a: Any, low: Any, high: Any) -> Any:
    return _minimum(_maximum(a, low), high)
