"""What a traced function sees in place of `math`, `float`, `max`, NumPy and SciPy."""

from __future__ import annotations

import cmath
import functools
import math
import operator
import types
import warnings
from typing import Any

import numpy as np

from ..._common.typing import Function
from ..._core import Expr
from ..symbolic import values
from ..symbolic.complex import Complex
from ..symbolic.session import is_adapting, raise_deliberately
from ..symbolic.values import Table, TracedArray, is_traced, objects, plain, promoted, wrap
from . import python_functions, scipy_functions
from .state import MAX_ARRAY_SIZE

NUMBER_TYPES = frozenset({"float", "int", "complex", "type"})
_LIBRARIES = ("numpy", "scipy")
_MODULES = (*_LIBRARIES, "math", "cmath", "warnings")


class StandIn:
    """Is `original` in every way that Python lets it be, except to a thread that is tracing."""

    __slots__ = ("_call", "_original")

    def __init__(self, original: Any, call: Function) -> None:
        object.__setattr__(self, "_original", original)
        object.__setattr__(self, "_call", call)

    def __call__(self, /, *args: Any, **kwargs: Any) -> Any:
        args = tuple(map(original, args))
        if self._original is type and len(args) == 1:
            kind = _type_of(args[0])
            return stand_in(kind) if is_adapting() or kind.__module__ == "builtins" else kind
        kwargs = {name: original(value) for name, value in kwargs.items()}
        return (self._call if is_adapting() else self._original)(*args, **kwargs)

    def __getattr__(self, name: str) -> Any:
        if name == "dtype" and self._original in _CONVERTERS:
            return np.dtype(self._original)
        value = getattr(self._original, name)
        if not is_adapting() or name[:2] == "__":
            return value
        if isinstance(self._original, types.ModuleType):
            return private_stand_in(value)
        if isinstance(self._original, np.ufunc) and callable(value):
            return functools.partial(_call_numpy, value)
        return getattr(self._call, name, value)

    @property  # type: ignore[misc]
    def __class__(self) -> Any:
        return self._original.__class__

    def __setattr__(self, name: str, value: Any) -> None:
        setattr(self._original, name, value)

    def __eq__(self, other: object) -> Any:
        return self._original == original(other)

    def __hash__(self) -> int:
        return hash(self._original)

    def __repr__(self) -> str:
        return repr(self._original)

    def __instancecheck__(self, instance: Any) -> bool:
        return isinstance(original(instance), self._original)

    def __subclasscheck__(self, subclass: Any) -> bool:
        return issubclass(original(subclass), self._original)

    def __or__(self, other: Any) -> Any:
        return self._original | original(other)

    def __ror__(self, other: Any) -> Any:
        return original(other) | self._original

    def __mro_entries__(self, bases: Any) -> tuple[Any]:
        return (self._original,)

    def __reduce__(self) -> Any:
        return operator.getitem, ([self._original], 0)


def original(value: Any) -> Any:
    return value._original if type(value) is StandIn else value


def _type_of(value: Any) -> Any:
    kind = type(value)
    return np.ndarray if kind in (TracedArray, Table) else value.__class__ if kind is Expr else kind


def _as_arrays(argument: Any) -> Any:
    """Lists and plain arrays of traced values as traced arrays, to which NumPy dispatches."""
    if not is_traced(argument) or type(argument) is TracedArray:
        return argument
    try:
        return wrap(objects(argument))
    except ValueError:
        # A ragged list, as `np.concatenate` and `np.block` take.
        return type(argument)(map(_as_arrays, argument))


def _call_numpy(function: Function, /, *args: Any, **kwargs: Any) -> Any:
    if function is np.fromiter:
        args = (list(args[0]), *args[1:])
    is_constant = not is_traced(args) and not is_traced(list(kwargs.values()))
    if not is_constant and function in values.FUNCTIONS:
        return values.call_replacement(function, tuple(map(_as_arrays, args)), kwargs)
    if not is_constant:
        keeps_lists = function in (np.block, np.concatenate)
        return wrap(function(*(wrap(args) if keeps_lists else map(_as_arrays, args)), **kwargs))
    if function not in values.CREATORS:
        return function(*args, **kwargs)
    given = args[0] if args else None
    result = function(*plain(args), **{name: plain(value) for name, value in kwargs.items()})
    # Where NumPy would hand back its argument, writes to the result must reach that.
    if function in (np.asarray, np.asanyarray) and isinstance(given, np.ndarray):
        is_same = type(given) is TracedArray and result.dtype == plain(given).dtype
        return given if is_same or np.may_share_memory(result, given) else promoted(result)
    return promoted(result)


def _call_scipy(function: Function, /, *args: Any, **kwargs: Any) -> Any:
    replacement = scipy_functions.replacement_of(function)
    if replacement is not None and (is_traced(args) or is_traced(list(kwargs.values()))):
        return wrap(replacement(*map(_as_arrays, args), **kwargs))
    named = {name: scipy_functions.untraced(value) for name, value in kwargs.items()}
    try:
        return private_stand_in(function(*map(scipy_functions.untraced, args), **named))
    except Exception as error:
        if not is_traced(args):
            raise
        raise values.error_or_refusal(error, function, args, kwargs) from None


def _convert(kind: Any, /, *args: Any, **kwargs: Any) -> Any:
    if not is_traced(args):
        return kind(*plain(args), **kwargs)
    if len(args) == 2:
        return Complex(*args)
    if kind in (float, int, complex) and (type(args[0]) in (list, tuple) or np.size(args[0]) != 1):
        raise_deliberately(TypeError("only a single number can be converted to a Python scalar"))
    converted = values.convert(args[0], kind)
    return converted.item() if kind in (float, int, complex) else converted


_CONVERTERS = (float, int, complex, np.float64, np.int64, np.int32, np.complex128)


def _replacement(value: Any) -> Function | None:
    """What a tracing thread calls in place of the callable `value`, if it is not that."""
    if any(value is kind for kind in _CONVERTERS):
        return functools.partial(_convert, value)
    if value is type:
        return type
    if value is warnings.warn or value is print:
        # Direct calls have said what applies. A path that no block takes has nothing to say.
        return lambda *args, **kwargs: None
    if isinstance(value, types.BuiltinFunctionType):
        if value is max or value is min:
            return functools.partial(python_functions.extreme, value)
        if value.__self__ in (math, cmath):
            return functools.partial(python_functions.call_math, value)
    if isinstance(value, np.ufunc):
        return functools.partial(_call_numpy, value)
    is_class = isinstance(value, type)
    if is_class or isinstance(value, (types.FunctionType, types.BuiltinFunctionType, type(np.dot))):
        library = (value.__module__ or "").partition(".")[0]
        if library == "numpy" and not is_class:
            return functools.partial(_call_numpy, value)
        if library == "scipy" and not (is_class and issubclass(value, BaseException)):
            return scipy_functions.class_of(value) or functools.partial(_call_scipy, value)
    return None


_stand_ins: dict[int, StandIn] = {}
"""One for each module, function and class, so that `is` compares them as it does the originals."""


def stand_in(value: Any) -> Any:
    """What to put in place of `value` where other threads can see it. That may be `value`."""
    if type(value) is StandIn:
        return value
    if id(value) in _stand_ins:
        return _stand_ins[id(value)]
    call: Any
    if isinstance(value, types.ModuleType):
        call = value if value.__name__.partition(".")[0] in _MODULES else None
    else:
        call = _replacement(value) if callable(value) else None
    return value if call is None else _stand_ins.setdefault(id(value), StandIn(value, call))


def private_stand_in(value: Any) -> Any:
    """What to put in place of `value` where only the tracing thread can see it."""
    if type(value) in (Expr, float, int, list, tuple):
        return value
    return stand_in(scipy_functions.instance_of(value))


class _Sequence:
    """A list or tuple of numbers, or of equal arrays of them, that also takes a traced index."""

    def __getitem__(self: Any, key: Any) -> Any:
        entries = objects(list(self)) if type(key) is Expr and key.kind != "f" else None
        return super().__getitem__(key) if entries is None else entries.view(TracedArray)[key]  # type: ignore[misc]


class _List(_Sequence, list[Any]):
    pass


class _Tuple(_Sequence, tuple[Any, ...]):
    pass


def adapted(value: Any) -> Any:
    """What to put in place of a value in a private copy of the function's state."""
    if type(value) is np.ndarray and value.ndim and value.dtype.kind in "biufc":
        if value.size <= MAX_ARRAY_SIZE:
            return values.traced_array(value) if values.is_promotable(value) else value.view(Table)
        table = value.view(Table)
        table.flags.writeable = False
        return table
    if type(value) in (list, tuple) and len(value) > 1 and _is_rectangular(value):
        return (_List if type(value) is list else _Tuple)(value)
    return private_stand_in(value)


def _is_rectangular(entries: Any) -> bool:
    numeric = (int, float, np.number, np.ndarray, _List, _Tuple)
    if all(type(entry) in (int, float) for entry in entries):
        return True
    return all(isinstance(entry, numeric) for entry in entries) and (
        len(set(map(np.shape, entries))) == 1
    )
