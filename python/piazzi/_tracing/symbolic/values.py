"""Arrays of traced values.

A traced array is a NumPy array of objects, each an `Expr`, a `Complex` or a plain number. NumPy
then does all the indexing, broadcasting and reshaping, and only the arithmetic is ours.
"""

from __future__ import annotations

import operator
import sys
from collections.abc import Callable
from typing import Any, NoReturn

import numpy as np

from ... import _core
from ..._common.typing import AnyArray, Function
from ..._core import Expr
from ..._errors import TraceError
from . import elementwise, lookup
from .complex import Complex, is_complex_number, select
from .scalar import NATIVE, UNARY, is_boolean, truth
from .session import active_session, current_session, is_adapting, refuse, sees_numbers, suspended

FUNCTIONS: dict[Any, Function] = {}
"""The NumPy functions that do not work on objects as they are, and what to do instead."""

WRITE_REMEDY = (
    "a traced value cannot be stored in an array of floats that outlives the call or that compiled "
    "code made. Copy that array first, or build the result with np.array([...])"
)

_SCALARS = frozenset({Expr, Complex})
_OBJECT = np.dtype(object)
_PRODUCTS: dict[str, Function] = {
    "matmul": np.matmul,
    "vecdot": lambda a, b, axis=-1: np.sum(np.conj(wrap(a)) * b, axis=axis),
    "matvec": lambda a, b: np.matmul(a, b[..., None])[..., 0],
    "vecmat": lambda a, b: np.matmul(a[..., None, :], b)[..., 0, :],
}
_true_dtype: Callable[[AnyArray], np.dtype[Any]] = vars(np.ndarray)["dtype"].__get__


def replaces(*functions: Any) -> Callable[[Function], Function]:
    """Registers what to do instead of NumPy's `functions`."""

    def register(replacement: Function) -> Function:
        FUNCTIONS.update(dict.fromkeys(functions, replacement))
        return replacement

    return register


def holds_objects(value: Any) -> bool:
    return isinstance(value, np.ndarray) and _true_dtype(value) == _OBJECT


def objects(value: Any) -> AnyArray:
    """`value` as a plain array of objects."""
    array = np.asarray(value)
    if array.dtype != _OBJECT:
        return array.astype(object)
    if type(value) in (list, tuple) and TracedArray in map(type, array.flat):
        # NumPy takes an array without axes for an entry of its own.
        array.flat[:] = [
            entry.item() if type(entry) is TracedArray else entry for entry in array.flat
        ]
    return array


def traced_array(value: Any) -> Any:
    """`value` as a traced array, even if it is a scalar or constant."""
    return objects(value).view(TracedArray)


def wrap(value: Any) -> Any:
    """Makes the arrays of objects in a result traced arrays again."""
    if holds_objects(value):
        return value.view(TracedArray) if value.ndim else _as_numpy(value.item())
    if type(value) in (tuple, list):
        return type(value)(wrap(entry) for entry in value)
    return value


def _as_numpy(entry: Any) -> Any:
    return np.float64(entry) if type(entry) is float else entry


def is_traced(value: Any) -> bool:
    if type(value) in _SCALARS:
        return True
    if isinstance(value, np.ndarray):
        return holds_objects(value) and not _SCALARS.isdisjoint(map(type, value.flat))
    return isinstance(value, (tuple, list)) and any(map(is_traced, value))


def is_complex(value: Any) -> bool:
    return any(map(is_complex_number, objects(value).flat))


def plain(value: Any) -> Any:
    """Turns the traced arrays in `value` that hold only constants into arrays of numbers."""
    if type(value) is TracedArray and not is_traced(value):
        return np.array(value.tolist()).reshape(value.shape)
    if type(value) in (tuple, list):
        return type(value)(plain(entry) for entry in value)
    return value


def is_promotable(value: Any) -> bool:
    """Whether a traced array can take the place of `value`, so as to accept traced entries."""
    return type(value) in (np.ndarray, Table) and value.ndim and value.dtype.char in "dD"


def promoted(value: Any) -> Any:
    """A new array of numbers, made ready for traced entries if the function may store some."""
    return traced_array(value) if is_promotable(value) and is_adapting() else value


def each(operation: Function, *operands: Any) -> Any:
    """Applies an operation on scalars to arrays, which are broadcast."""
    return wrap(np.frompyfunc(operation, len(operands), 1)(*map(objects, operands)))


def where(condition: Any, yes: Any, no: Any) -> Any:
    return each(select, condition, yes, no)


def array_ufunc(_: Any, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
    """`__array_ufunc__` of traced scalars and arrays."""
    name = ufunc.__name__
    if name in NATIVE and method == "__call__" and not options:
        result = NATIVE[name].if_simple(*inputs)
        if result is not None:
            return result
    if name.endswith("(vectorized)"):
        # One of `np.vectorize` or `np.frompyfunc`, which calls Python on each entry anyway.
        return wrap(getattr(ufunc, method)(*map(objects, inputs), **options))
    if not options and method == "__call__" and is_traced(inputs):
        return wrap(apply_ufunc(name, method, [objects(value) for value in inputs], options))
    if method == "at":
        return _apply_at(ufunc, *inputs)

    (out,) = options.pop("out", (None,))
    mask = options.pop("where", True)
    if mask is not True and (method != "__call__" or out is None):
        raise refuse(f"np.{name} with where= needs out= to be traced; use np.where")
    if is_traced(inputs):
        dtype = options.pop("dtype", None)
        options.pop("casting", None)
        arguments = [objects(value) for value in inputs]
        if method != "__call__" and name == "add":
            # A sum of comparisons counts them.
            arguments[0] = objects(each(_as_number, arguments[0]))
        result = apply_ufunc(name, method, arguments, options)
        result = wrap(result) if dtype is None else convert(result, dtype)
    else:
        result = promoted(getattr(ufunc, method)(*plain(inputs), **options))
    if out is None:
        return result
    if mask is not True:
        result = (
            where(mask, result, out)
            if is_traced([mask, result, out])
            else np.where(plain(mask), plain(result), plain(out))
        )
    return _stored(result, out)


def apply_ufunc(name: str, method: str, arguments: list[AnyArray], options: dict[str, Any]) -> Any:
    """A method of the ufunc of this name, on arrays of objects."""
    if name in _PRODUCTS:
        return _PRODUCTS[name](*arguments, **options)
    if name not in elementwise.NAMES:
        raise refuse(f"the NumPy or SciPy function {name} cannot be traced")
    arity = len(arguments) if method == "__call__" else 2
    is_real = not any(
        Complex in types or complex in types or np.complex128 in types
        for types in (set(map(type, argument.flat)) for argument in arguments)
    )
    return getattr(elementwise.ufunc(name, arity, is_real), method)(*arguments, **options)


def _apply_at(ufunc: np.ufunc, target: Any, key: Any, *operands: Any) -> None:
    if not holds_objects(target):
        raise refuse(WRITE_REMEDY)
    operation = elementwise.ufunc(ufunc.__name__, ufunc.nin, False)
    operation.at(objects(target), _concrete(key), *map(objects, operands))


def _as_number(value: Any) -> Any:
    return value.as_integer() if type(value) is Expr and value.kind == "b" else value


def call_replacement(function: Any, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
    """Calls what `FUNCTIONS` has for `function`, and gives the result the form that NumPy would."""
    options = dict(kwargs)
    out = options.pop("out", None)
    result = FUNCTIONS[function](*args, **options)
    if out is not None:
        return _stored(wrap(result), out)
    if function in CREATORS or (function is np.where and len(args) == 3):
        # Also without axes this is an array, which can be assigned to.
        return traced_array(result) if holds_objects(result) or is_traced(result) else result
    return wrap(result)


def _stored(result: Any, out: Any) -> Any:
    if not holds_objects(out) and is_traced(result):
        raise refuse(WRITE_REMEDY)
    out[...] = result
    return out.view(TracedArray) if type(out) is np.ndarray and holds_objects(out) else out


def array_function(_: Any, function: Any, types: Any, args: Any, kwargs: Any) -> Any:
    """`__array_function__` of traced scalars and arrays."""
    is_constant = not is_traced(args) and not is_traced(list(kwargs.values()))
    replacement = FUNCTIONS.get(function)
    if is_constant and function.__module__.startswith(("numpy.linalg", "numpy.fft")):
        return _on_numbers(function, args, kwargs)
    try:
        if replacement is not None and not (is_constant and function not in CREATORS):
            return call_replacement(function, args, kwargs)
        out = kwargs.get("out")
        if isinstance(out, np.ndarray):
            return _stored(function(*args, **{k: kwargs[k] for k in kwargs if k != "out"}), out)
        if replacement is not None:
            return _on_numbers(function, args, kwargs)
        return _on_objects(function, args, kwargs)
    except TraceError:
        raise
    except (TypeError, ValueError) as error:
        if not is_constant:
            raise error_or_refusal(error, function, args, kwargs) from None
    return _on_numbers(function, args, kwargs)


def _at_point(value: Any) -> Any:
    if type(value) in (tuple, list):
        return type(value)(map(_at_point, value))
    if not is_traced(value):
        return plain(value)
    return np.array(
        np.frompyfunc(active_session().at_point, 1, 1)(objects(traced_array(value).real)), float
    )[()]


def error_or_refusal(error: Exception, function: Any, args: Any, kwargs: Any) -> Exception:
    """`error` if `function` raises it on plain numbers too, and else a refusal.

    The traced code may catch the first, but must not get away with catching the second.
    """
    numbers = _at_point(tuple(args))
    named = {key: _at_point(kwargs[key]) for key in kwargs}
    try:
        with suspended():
            function(*numbers, **named)
    except Exception as also:
        if type(also) is type(error):
            return error
    return refuse(f"the NumPy or SciPy function {function.__name__} cannot be traced")


CREATORS = frozenset(
    {
        np.zeros,
        np.ones,
        np.empty,
        np.full,
        np.eye,
        np.identity,
        np.array,
        np.asarray,
        np.asanyarray,
        np.ascontiguousarray,
    }
    | {np.zeros_like, np.ones_like, np.empty_like, np.full_like}
)
"""The functions whose result must accept traced entries, or may be their argument itself."""


def _on_objects(function: Any, args: Any, kwargs: Any) -> Any:
    if function.__name__.startswith("nan"):
        if not is_traced(args):
            return _on_numbers(function, args, kwargs)
        # On objects these take for granted that there is no NaN.
        raise refuse(f"np.{function.__name__} cannot be traced; use np.where with np.isnan")
    args = [traced_array(value) if type(value) in _SCALARS else value for value in args]
    if "dtype" in kwargs and kwargs["dtype"] is not None and np.dtype(kwargs["dtype"]).char in "dD":
        kwargs = kwargs | {"dtype": object}
    return wrap(np.empty(0).__array_function__(function, (np.ndarray,), tuple(args), kwargs))


def _on_numbers(function: Any, args: Any, kwargs: Any) -> Any:
    named = {name: plain(value) for name, value in kwargs.items()}
    return promoted(function(*plain(tuple(args)), **named))


def _is_mask(key: Any) -> bool:
    return (type(key) is Expr or holds_objects(key)) and all(map(is_boolean, objects(key).flat))


def _concrete(key: Any) -> Any:
    """A key that NumPy accepts. Each traced comparison or integer in it is a decision."""
    if type(key) is tuple:
        return tuple(map(_concrete, key))
    if _is_mask(key):
        return objects(key).astype(bool)
    if holds_objects(key) or (type(key) is list and is_traced(key)):
        return np.array(np.frompyfunc(operator.index, 1, 1)(objects(key)), int)
    return key


def _get_item(array: AnyArray, key: Any) -> Any:
    """`array[key]` for a key that may be traced."""
    subscripts = key if type(key) is tuple else (key,)
    if any(map(lookup.is_traced_index, subscripts)):
        rest = [
            subscript if lookup.is_traced_index(subscript) else _concrete(subscript)
            for subscript in subscripts
        ]
        return wrap(lookup.look_up(array, tuple(rest)))
    return np.ndarray.__getitem__(array, _concrete(key))


def _note_clipping(array: AnyArray, key: Any) -> None:
    for subscript in key if type(key) is tuple else (key,):
        for end in (subscript.start, subscript.stop) if type(subscript) is slice else ():
            is_number = end is not None and type(end) is not Expr
            is_past_end = is_number and abs(end) > max(array.shape, default=0)
            if is_past_end and array.size % 2 == 0 and (session := current_session()):
                session.has_clipped_slice = True


def _part(array: AnyArray, take: Function) -> Any:
    """The real or imaginary parts. NumPy gives a view, so a write to this copy would be lost."""
    parts = each(take, array)
    if isinstance(parts, np.ndarray):
        parts.flags.writeable = False
    return parts


def _delegate(name: str) -> Callable[..., Any]:
    def method(self: Any, *args: Any, **kwargs: Any) -> Any:
        return getattr(np, name)(self, *args, **kwargs)

    return method


_CheckedBuffer: Any = _core.class_with_checked_buffer()


class TracedArray(_CheckedBuffer, np.ndarray[Any, Any]):  # type: ignore[misc]
    """An array of objects on which NumPy's functions record operations."""

    # The method `dot` of a plain array then returns a traced one.
    __array_priority__ = 100.0
    __array_ufunc__ = array_ufunc
    __array_function__ = array_function  # type: ignore[assignment]
    clip = _delegate("clip")
    dot = _delegate("dot")
    round = _delegate("round")
    var = _delegate("var")
    std = _delegate("std")
    take = _delegate("take")
    argmin = _delegate("argmin")
    argmax = _delegate("argmax")
    searchsorted = _delegate("searchsorted")
    conj = conjugate = _delegate("conjugate")

    def __getitem__(self, key: Any) -> Any:
        if type(key) is int:
            return _as_numpy(super().__getitem__(key))
        _note_clipping(self, key)
        return super().__getitem__(key) if type(key) is slice else _as_numpy(_get_item(self, key))

    def __setitem__(self, key: Any, value: Any) -> None:
        _note_clipping(self, key)
        if _is_mask(key) and np.ndim(value) == 0 and np.shape(key) == self.shape:
            key, value = ..., where(key, value, self)
        if isinstance(value, np.ndarray) and value.size == 1:
            # An array of objects would take the array itself for an entry.
            value = value.item()
        super().__setitem__(_concrete(key), value)

    def __pow__(self, exponent: Any) -> Any:  # type: ignore[override]
        return np.power(self, exponent)

    def __repr__(self) -> str:
        return str(self.tolist())

    __str__ = __repr__

    @property
    def dtype(self) -> Any:
        """To the traced function, the type that the array has in a direct call."""
        if not sees_numbers(sys._getframe(1)):
            return _true_dtype(self)
        return self._apparent_dtype()

    def _apparent_dtype(self) -> Any:
        if is_complex(self):
            return np.dtype(complex)
        kinds = {getattr(entry, "kind", "f") for entry in self.flat}
        return np.dtype(bool if kinds == {"b"} else int if kinds == {"i"} else float)

    @property  # type: ignore[misc]
    def real(self) -> Any:
        return _part(self, lambda z: z.real) if is_complex(self) else self

    @property  # type: ignore[misc]
    def imag(self) -> Any:
        return _part(self, lambda z: z.imag if is_complex_number(z) else 0.0)

    def _refuse_buffer(self) -> NoReturn:
        raise refuse("a traced array has no floats in its memory for other code to use")

    def _check_buffer(self, asks_for_format: bool) -> None:
        """Compiled code that asks for the format sees that it holds objects. A view can be cast."""
        if not asks_for_format or not {"memoryview", "data"}.isdisjoint(
            sys._getframe(1).f_code.co_names
        ):
            self._refuse_buffer()

    ctypes = property(_refuse_buffer)

    def astype(self, dtype: Any, *args: Any, **kwargs: Any) -> Any:
        if not kwargs.get("copy", True) and np.dtype(dtype) == self._apparent_dtype():
            return self
        if not is_traced(self):
            return promoted(plain(self).astype(dtype))
        return convert(self, dtype)

    def tobytes(self, order: Any = None) -> bytes:
        if is_traced(self):
            raise refuse("a traced array has no bytes, as a key of a cache would need")
        return bytes(plain(self).tobytes(order))


class Table(np.ndarray[Any, Any]):
    """An array of plain numbers that also takes traced indices."""

    def __getitem__(self, key: Any) -> Any:
        return _get_item(self, key)

    def __setitem__(self, key: Any, value: Any) -> None:
        super().__setitem__(_concrete(key), value)

    def __array_wrap__(self, array: Any, *_: Any, **__: Any) -> Any:
        return array.view(Table) if array.ndim else array[()]


def _as_float(value: Any) -> Any:
    if type(value) is Expr:
        return value if value.kind == "f" else value.as_float()
    return value.real if type(value) is Complex else float(value)


def as_integer(value: Any) -> Any:
    """`int(value)`."""
    if type(value) is not Expr:
        return int(value)
    return (UNARY["trunc"](value) if value.kind == "f" else value).as_integer()


_CONVERSIONS: dict[str, Function] = {
    "b": lambda value: truth(value) if type(value) is Expr else bool(value),
    "i": as_integer,
    "f": _as_float,
    "c": lambda value: Complex.of(value) if is_traced(value) else complex(value),
    "O": lambda value: value,
}


def convert(value: Any, dtype: Any) -> Any:
    """`astype`, for the types that keep a value traceable."""
    target = np.dtype(dtype)
    if target.kind not in _CONVERSIONS or target.char in "efgFGbh":
        raise refuse(f"a traced value cannot be converted to {target}; it is a float64")
    return each(_CONVERSIONS[target.kind], value)
