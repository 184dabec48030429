"""How a traced scalar behaves in Python: its operators, conversions and attributes."""

from __future__ import annotations

import math
import sys
from typing import Any

import numpy as np

from ..._common.typing import Function
from ..._core import Expr, select
from . import elementwise, values
from .bytecode import is_formatting
from .complex import Complex
from .scalar import UNARY, truth
from .session import active_session, current_session, raise_deliberately, refuse, sees_numbers

_ARITHMETIC = {"add": "add", "sub": "subtract", "mul": "multiply", "truediv": "divide"}
_REFLECTED = {
    "pow": "power", "mod": "remainder", "floordiv": "floor_divide",
    "and": "bitwise_and", "or": "bitwise_or", "xor": "bitwise_xor",
}  # fmt: skip
_COMPARISONS = {
    "lt": "less", "le": "less_equal", "gt": "greater", "ge": "greater_equal",
    "eq": "equal", "ne": "not_equal",
}  # fmt: skip
_NUMBERS = (Expr, Complex, float, int, complex)
_OPERANDS = (*_NUMBERS, np.ndarray, np.generic, list, tuple)

_FLOAT_REMEDY = (
    "a traced value cannot become a Python float, as compiled code needs it to, or an array of "
    "floats that outlives the call"
)


def _operator(name: str, a: Any, b: Any) -> Any:
    """An operator between a traced value and anything else."""
    if isinstance(a, _NUMBERS) and isinstance(b, _NUMBERS):
        return elementwise.apply(name, a, b)
    if isinstance(a, _OPERANDS) and isinstance(b, _OPERANDS):
        operands = [values.objects(a), values.objects(b)]
        return values.wrap(values.apply_ufunc(name, "__call__", operands, {}))
    return NotImplemented


def _note_formatting() -> None:
    session = current_session()
    if session is not None:
        session.has_formatted = True


def _text(self: Expr, specification: str = "") -> str:
    if self.literal is not None:
        return format(self.literal if self.kind == "f" else int(self.literal), specification)
    _note_formatting()
    return "<traced>"


def _float(self: Expr) -> float:
    if self.literal is not None:
        return self.literal
    if not is_formatting(sys._getframe(1)):
        raise refuse(_FLOAT_REMEDY)
    _note_formatting()
    return math.nan


def _integer(self: Expr) -> int:
    """A Python integer for an index or a count. Each of its values is a path of its own."""
    if self.literal is not None:
        return int(self.literal)
    if is_formatting(sys._getframe(1)):
        _note_formatting()
        return 0
    whole = values.as_integer(self)
    # Adding zero makes -0 and +0 one outcome.
    outcome = active_session().settle(select(UNARY["isnan"](whole), math.inf, whole + 0))
    if math.isinf(outcome):
        raise_deliberately(ValueError("cannot convert NaN or infinity to an integer"))
    return int(outcome)


def _index(self: Expr) -> int:
    if self.kind == "f":
        raise TypeError("'numpy.float64' object cannot be interpreted as an integer")
    if is_formatting(sys._getframe(1)):
        _note_formatting()
        return 0
    return _integer(self)


def _hash(self: Expr) -> int:
    if self.literal is not None:
        return hash(self.literal)
    if self.kind == "f":
        raise refuse("a traced float cannot be a key of a dict, a set or a cache")
    return hash(_integer(self))


def _bool(self: Expr) -> bool:
    return active_session().decide(truth(self)) if self.literal is None else bool(self.literal)


def _round(self: Any, digits: int | None = None) -> Any:
    return UNARY["rint"](self).as_integer() if digits is None else np.round(self, digits)


def _array_attribute(self: Any, name: str) -> Any:
    """A NumPy scalar has the methods of an array. Loops over objects look for ufuncs here too."""
    if name.startswith("_"):
        raise AttributeError(name)
    if name in elementwise.NAMES and name != "clip":
        return lambda *others: elementwise.apply(name, self, *others)
    if name == "dtype" and type(self) is Expr and sees_numbers(sys._getframe(1)):
        return np.dtype(self.__class__)
    found = getattr(values.traced_array(self), name)
    if callable(found):
        return lambda *args, **kwargs: values.wrap(found(*args, **kwargs))
    return values.wrap(found)


def _refuse_complex(self: Complex) -> Any:
    raise refuse("a traced complex value cannot become a Python number, as compiled code needs")


def _operators(names: dict[str, str], is_reflected: bool) -> dict[str, Function]:
    methods: dict[str, Function] = {}
    for operator, name in names.items():
        methods[f"__{operator}__"] = lambda a, b, name=name: _operator(name, a, b)
        if is_reflected:
            methods[f"__r{operator}__"] = lambda b, a, name=name: _operator(name, a, b)
    return methods


def install() -> None:
    """Completes the native `Expr`, which has only arithmetic, and `Complex`."""
    common: dict[str, Any] = {
        **_operators(_REFLECTED, True),
        **_operators(_COMPARISONS, False),
        "__array_ufunc__": values.array_ufunc,
        "__array_function__": values.array_function,
        "__getattr__": _array_attribute,
        "__getitem__": lambda self, key: values.wrap(values.traced_array(self)[key]),
        "__iter__": None,
        "__pos__": lambda self: self,
        "__abs__": lambda self: elementwise.apply("absolute", self),
        "__copy__": lambda self: self,
        "__deepcopy__": lambda self, _: self,
    }
    real: dict[str, Any] = {
        "_array_type": values.TracedArray,
        "_operator": staticmethod(_operator),
        "__bool__": _bool,
        "__float__": _float,
        "__int__": _integer,
        "__index__": _index,
        "__hash__": _hash,
        "__invert__": UNARY["invert"],
        "__floor__": lambda self: UNARY["floor"](self).as_integer(),
        "__ceil__": lambda self: UNARY["ceil"](self).as_integer(),
        "__trunc__": values.as_integer,
        "__round__": _round,
        "__divmod__": lambda self, other: (self // other, self % other),
        "__rdivmod__": lambda self, other: (other // self, other % self),
        "__repr__": _text,
        "__format__": _text,
        "is_integer": lambda self: UNARY["floor"](self) == self,
    }
    complex_: dict[str, Any] = {
        **_operators(_ARITHMETIC, True),
        "__neg__": lambda self: elementwise.apply("negative", self),
        "__bool__": lambda self: bool(self != 0),
        "__complex__": _refuse_complex,
        "__float__": _refuse_complex,
        "__repr__": lambda self: f"({self.real} + {self.imag}j)",
    }
    for owner, methods in ((Expr, common | real), (Complex, common | complex_)):
        for name, method in methods.items():
            setattr(owner, name, method)
