"""Copies a function together with the user's own state that it reads."""

from __future__ import annotations

import contextlib
import copy
import enum
import functools
import types
from typing import Any

import numpy as np

from ..._common.typing import Function
from ..symbolic.bytecode import names_in
from ..symbolic.origins import is_own
from .effects import effects_of, is_foreign_table
from .state import BYTES, COLLECTIONS, MAX_ARRAY_SIZE, MISSING, Snapshot, read, write

_MAX_DEPTH = 50
"""Longer chains of references are shared, which keeps the recursion within Python's limit."""


def private_copy(function: Function, state: Snapshot, convert: Function | None = None) -> Function:
    """A copy of `function` that no later change to `state` affects, and that affects no one else.

    Classes, large arrays and the objects of installed packages are shared, but for tables that the
    function may fill. Links through those and between views are cut, so the copy may be another
    function. `convert` gives what to put in the place of each value that is found.
    """
    copier = _Copier(state, convert or (lambda value: value))
    call = _read_from_class(type(function), "__call__")
    if isinstance(call, types.FunctionType) and is_own(call.__module__):
        return types.MethodType(copier.copy(call), copier.copy(function))
    copied: Function = copier.copy(function)
    return copied


def _read_from_class(kind: type, name: str) -> Any:
    return next((vars(base)[name] for base in kind.__mro__ if name in vars(base)), MISSING)


class _Copier:
    def __init__(self, state: Snapshot, convert: Function) -> None:
        self._state = state
        self._convert = convert
        self._copies: dict[int, Any] = {}
        self._namespaces: dict[int, dict[str, Any]] = {}
        self._depth = 0

    def copy(self, value: Any) -> Any:
        if id(value) in self._copies:
            return self._copies[id(value)]
        if id(value) not in self._state.reached or self._depth > _MAX_DEPTH:
            return value
        self._depth += 1
        copied = self._copies[id(value)] = self._convert(self._duplicate(value))
        self._depth -= 1
        return copied

    def _begin(self, value: Any, copied: Any) -> Any:
        """Notes a copy before its contents are copied, since those may refer back to it."""
        self._copies[id(value)] = copied
        return copied

    def _duplicate(self, value: Any) -> Any:
        kind = type(value)
        if kind is np.ndarray:
            return value.copy() if value.size <= MAX_ARRAY_SIZE else value
        if kind is types.FunctionType:
            return self._function(value) if is_own(value.__globals__.get("__name__")) else value
        if kind is types.MethodType:
            return types.MethodType(self.copy(value.__func__), self.copy(value.__self__))
        if getattr(kind, "_is_inlined", False):
            # A cost whose call only calls its function.
            return kind(self.copy(value.__wrapped__))
        if getattr(kind, "_is_value", None) is True:
            return self._instance(value)
        if kind is functools.partial:
            return kind(self.copy(value.func), *self.copy(value.args), **self.copy(value.keywords))
        if kind is types.ModuleType and is_own(value.__name__):
            module = self._begin(value, types.ModuleType(value.__name__))
            vars(module).update(vars(value))
            for name in self._state.names & vars(value).keys():
                vars(module)[name] = self.copy(vars(value)[name])
            return module
        if kind is tuple or (isinstance(value, tuple) and hasattr(kind, "_make")):
            return tuple.__new__(kind, map(self.copy, value))
        if kind is list:
            entries = self._begin(value, [])
            entries += map(self.copy, value)
            return entries
        if kind is dict:
            mapping = self._begin(value, {})
            mapping.update({self.copy(key): self.copy(entry) for key, entry in value.items()})
            return mapping
        if kind in BYTES:
            return copy.copy(value)
        if kind in COLLECTIONS:
            return self._collection(value)
        if kind is types.BuiltinMethodType and type(value.__self__) in (list, dict, *COLLECTIONS):
            return getattr(self.copy(value.__self__), value.__name__)
        if kind is types.SimpleNamespace or self._is_plain_object(value):
            return self._instance(value)
        if is_foreign_table(kind) and effects_of(self._state).may_fill_foreign_table:
            with contextlib.suppress(Exception):
                return copy.deepcopy(value)
        return value

    def _collection(self, collection: Any) -> Any:
        copied = self._begin(collection, collection.copy())
        copied.clear()
        if isinstance(collection, dict):
            copied.update({self.copy(key): self.copy(entry) for key, entry in collection.items()})
        else:
            (copied.update if isinstance(copied, set) else copied.extend)(
                map(self.copy, collection)
            )
        return copied

    @staticmethod
    def _is_plain_object(value: Any) -> bool:
        """Whether all of its state is in its attributes, and nothing happens when it is freed."""
        kind = type(value)
        return (
            all(
                is_own(base.__module__)
                or base.__module__ in ("abc", "typing", "collections", "collections.abc")
                for base in kind.__mro__[:-1]
            )
            and not isinstance(value, type | enum.Enum)
            and not hasattr(kind, "__del__")
            and len(kind.__mro__) > 1
        )

    def _function(self, function: Any) -> Any:
        originals = function.__globals__
        if id(originals) not in self._namespaces:
            self._namespaces[id(originals)] = dict(originals)
        namespace = self._namespaces[id(originals)]
        cells = function.__closure__ or ()
        fresh = [cell for cell in cells if id(cell) not in self._copies]
        for cell in fresh:
            self._begin(cell, types.CellType())
        closure = tuple(self._copies[id(cell)] for cell in cells)
        clone = types.FunctionType(function.__code__, namespace, function.__name__, None, closure)
        self._begin(function, clone)
        clone.__defaults__ = self.copy(function.__defaults__)
        clone.__kwdefaults__ = self.copy(function.__kwdefaults__)
        vars(clone).update({name: self.copy(value) for name, value in vars(function).items()})
        for cell in fresh:
            contents = read(cell, "cell_contents")
            if contents is not MISSING:
                self._copies[id(cell)].cell_contents = self.copy(contents)
        for name in names_in(function.__code__) & originals.keys():
            namespace[name] = self.copy(originals[name])
        return clone

    def _instance(self, instance: Any) -> Any:
        kind = type(instance)
        copied = self._begin(
            instance, kind() if kind is types.SimpleNamespace else object.__new__(kind)
        )
        slots = [
            name
            for base in kind.__mro__
            for name, member in vars(base).items()
            if isinstance(member, types.MemberDescriptorType) and name[:2] != "__"
        ]
        for name in [*slots, *getattr(instance, "__dict__", ())]:
            if read(instance, name) is not MISSING:
                write(copied, name, self.copy(read(instance, name)))
        if not hasattr(instance, "__dict__"):
            return copied
        # The class is shared, so its methods and constants are copied into the instance.
        for name in self._state.names - vars(instance).keys():
            member = _read_from_class(kind, name)
            if name[:2] == "__" or member is MISSING:
                continue
            if isinstance(member, types.FunctionType):
                vars(copied)[name] = types.MethodType(self.copy(member), copied)
            elif not hasattr(type(member), "__get__"):
                vars(copied)[name] = self.copy(member)
        return copied
