"""The elementwise operations, and the behaviour of a single traced value."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from .. import _core
from .._core import Expr, select
from .._errors import TraceError
from .._typing import Function
from . import values
from .session import decide, refuse

_NAMES = {
    "negative": "Neg", "absolute": "Abs", "fabs": "Abs", "sqrt": "Sqrt", "cbrt": "Cbrt",
    "exp": "Exp", "expm1": "Expm1", "log": "Log", "log1p": "Log1p",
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
_abs, _exp, _log, _rint = (UNARY[name] for name in ("absolute", "exp", "log", "rint"))
_less, _equal, _divide = (BINARY[name] for name in ("less", "equal", "divide"))
_minimum, _maximum, _power = (BINARY[name] for name in ("minimum", "maximum", "power"))


def _not(a: Any) -> Any:
    return _equal(a, 0.0)


def _truth(a: Any) -> Any:
    return a if getattr(a, "is_boolean", False) else _not(_not(a))


def _is_nan(a: Any) -> Any:
    return _not(_equal(a, a))


def _remainder(a: Any, b: Any) -> Any:
    """With the sign of the divisor, as in Python."""
    rest = BINARY["fmod"](a, b)
    return select(_less(rest * BINARY["copysign"](1.0, b), 0.0), rest + b, rest)


def _log_add_exp(a: Any, b: Any) -> Any:
    high, low = select(_less(a, b), b, a), select(_less(a, b), a, b)
    return high + UNARY["log1p"](_exp(low - high))


def _bitwise(logical: str) -> Function:
    def operation(*operands: Any) -> Any:
        if not all(getattr(x, "is_boolean", isinstance(x, (bool, np.bool_))) for x in operands):
            raise TraceError("&, |, ^ and ~ can be traced only on comparisons")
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
    "log2": lambda a: _log(a) / math.log(2),
    "log10": lambda a: _log(a) / math.log(10),
    "deg2rad": lambda a: a * (math.pi / 180),
    "radians": lambda a: a * (math.pi / 180),
    "rad2deg": lambda a: a * (180 / math.pi),
    "degrees": lambda a: a * (180 / math.pi),
    "logit": lambda a: _log(_divide(a, 1.0 - a)),
    "ndtr": lambda a: 0.5 * UNARY["erfc"](a * -math.sqrt(0.5)),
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
    "logical_and": lambda a, b: _minimum(_truth(a), _truth(b)),
    "logical_or": lambda a, b: _maximum(_truth(a), _truth(b)),
    "logical_xor": lambda a, b: _not(_equal(_truth(a), _truth(b))),
    "bitwise_and": _bitwise("logical_and"),
    "bitwise_or": _bitwise("logical_or"),
    "bitwise_xor": _bitwise("logical_xor"),
    "fmin": lambda a, b: select(_is_nan(a), b, select(_less(b, a), b, a)),
    "fmax": lambda a, b: select(_is_nan(a), b, select(_less(a, b), b, a)),
    "remainder": _remainder,
    "floor_divide": lambda a, b: _rint(_divide(a - _remainder(a, b), b)),
    "heaviside": lambda a, b: select(_equal(a, 0.0), b, _maximum(UNARY["sign"](a), 0.0)),
    "logaddexp": _log_add_exp,
    "xlogy": lambda a, b: select(_equal(a, 0.0), 0.0, a * _log(b)),
}

_OPERATORS = {
    "pow": "power", "mod": "remainder", "floordiv": "floor_divide",
    "and": "bitwise_and", "or": "bitwise_or", "xor": "bitwise_xor",
    "lt": "less", "le": "less_equal", "gt": "greater", "ge": "greater_equal",
    "eq": "equal", "ne": "not_equal",
}  # fmt: skip


def _operator(name: str, a: Any, b: Any) -> Any:
    """An operator between a traced value and anything else."""
    if isinstance(a, (Expr, float, int)) and isinstance(b, (Expr, float, int)):
        return BINARY[name](a, b)
    known = (Expr, float, int, complex, np.ndarray, np.generic, list, tuple)
    if isinstance(a, known) and isinstance(b, known):
        return values.wrap(values.UFUNCS[name](values.objects(a), values.objects(b)))
    return NotImplemented


def _refusal(message: str, error: Function = TraceError) -> Function:
    def convert(self: Expr, *_: Any) -> float:
        if self.literal is None:
            raise error(message)
        return self.literal

    return convert


def _array_attribute(self: Expr, name: str) -> Any:
    """A NumPy scalar has the methods of an array. Loops over objects look for ufuncs here too."""
    if name.startswith("_"):
        raise AttributeError(name)
    if name in UNARY or name in BINARY:
        return lambda *other: (BINARY[name] if other else UNARY[name])(self, *other)
    found = getattr(values.objects(self).view(values.TracedArray), name)
    return (
        (lambda *args, **kwargs: values.wrap(found(*args, **kwargs)))
        if callable(found)
        else values.wrap(found)
    )


def install() -> None:
    """Completes the native `Expr` and the table of ufuncs."""
    for table, arity in ((UNARY, 1), (BINARY, 2)):
        values.UFUNCS |= {name: np.frompyfunc(f, arity, 1) for name, f in table.items()}
    identities = {"add": 0.0, "multiply": 1.0, "logical_and": True, "logical_or": False}
    identities |= {"minimum": math.inf, "maximum": -math.inf, "hypot": 0.0}
    for name, identity in identities.items():
        values.UFUNCS[name] = np.frompyfunc(BINARY[name], 2, 1, identity=identity)
    values.UFUNCS["matmul"] = np.matmul
    values.UFUNCS["vecdot"] = lambda a, b, axis=-1: np.sum(a * b, axis=axis)
    values.UFUNCS["clip"] = np.frompyfunc(
        lambda a, low, high: _minimum(_maximum(a, low), high), 3, 1
    )

    no_integer = _refusal(values.INDEX_REMEDY)
    methods: dict[str, Any] = {
        "_operator": staticmethod(_operator),
        "__array_ufunc__": values.array_ufunc,
        "__array_function__": values.array_function,
        "__getattr__": _array_attribute,
        "__bool__": lambda self: decide(self) if self.literal is None else bool(self.literal),
        "__float__": _refusal(
            "a traced value cannot become a Python float, as float(x), the math module and storing "
            "into an array of floats need. Use NumPy's functions (np.sin for math.sin), and build "
            "arrays with np.array([...]), np.zeros_like(x) or np.zeros(n, like=x)",
            refuse,
        ),
        "__int__": lambda self: int(no_integer(self)),
        "__index__": lambda self: int(no_integer(self)),
        "__hash__": _refusal("a traced value cannot be a key of a dict, a set or a cache"),
        "__pos__": lambda self: self,
        "__abs__": lambda self: _abs(self),
        "__invert__": lambda self: UNARY["invert"](self),
        "__floor__": lambda self: UNARY["floor"](self),
        "__ceil__": lambda self: UNARY["ceil"](self),
        "__trunc__": lambda self: UNARY["trunc"](self),
        "__round__": lambda self, digits=0: np.round(self, digits),
        "__divmod__": lambda self, other: (self // other, self % other),
        "__copy__": lambda self: self,
        "__deepcopy__": lambda self, _: self,
        "__repr__": lambda self: "<traced>" if self.literal is None else repr(self.literal),
        "__format__": lambda self, _: repr(self),
    }
    for operator, name in _OPERATORS.items():
        methods[f"__{operator}__"] = lambda a, b, name=name: _operator(name, a, b)
        if not name.startswith(("less", "greater")) and not name.endswith("equal"):
            methods[f"__r{operator}__"] = lambda b, a, name=name: _operator(name, a, b)
    for name, method in methods.items():
        setattr(Expr, name, method)
