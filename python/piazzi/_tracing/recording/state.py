"""What a function reads besides its arguments: its globals, its closure and their attributes."""

from __future__ import annotations

import array
import collections
import enum
import functools
import itertools
import operator
import types
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from ..symbolic.bytecode import names_in
from ..symbolic.origins import is_foundation, is_own
from ..symbolic.values import TracedArray, is_traced

MAX_ENTRIES = 1000
"""The most references that a snapshot follows. Comparing more would take longer than a call."""

MAX_ARRAY_SIZE = 4096
"""The most values in an array that a snapshot or a private copy holds a copy of."""

_MAX_NESTING = 4
"""How deep in a new object a traced value is looked for."""

IMMUTABLE = (
    *(int, float, complex, str, bytes, range, slice, frozenset, type(None), type(...), enum.Enum),
    *(np.generic, np.dtype, np.ufunc, type(np.dot)),
    *(types.MemberDescriptorType, types.GetSetDescriptorType, types.WrapperDescriptorType),
)
_BY_NAME = frozenset({"getattr", "vars", "globals", "__dict__", "attrgetter", "asdict", "astuple"})
"""With these, code reads attributes that it does not name."""

_OUTSIDE = frozenset({"globals", "environ", "getenv", "open", "load", "loadtxt"})
"""With these, code reads what no snapshot holds."""

CONSTRUCTORS = frozenset({"__new__", "__init__", "__post_init__"})

COLLECTIONS = (set, collections.deque, collections.OrderedDict, collections.defaultdict)
BYTES = (bytearray, array.array)

MISSING = object()


def read(owner: Any, name: str) -> Any:
    """An attribute as it is stored, with no property or `__getattr__` run."""
    if type(owner) is dict:
        return owner.get(name, MISSING)
    if type(owner) is not types.ModuleType and _is_slot(owner, name):
        try:
            return getattr(owner, name)
        except (AttributeError, ValueError):
            return MISSING
    return getattr(owner, "__dict__", {}).get(name, MISSING)


def _is_slot(owner: Any, name: str) -> bool:
    kind = type(owner)
    return kind is types.CellType or type(getattr(kind, name, None)) is types.MemberDescriptorType


def write(owner: Any, name: str, value: Any) -> None:
    """The inverse of `read`."""
    if type(owner) is dict:
        owner[name] = value
    elif isinstance(owner, type):
        type.__setattr__(owner, name, value)
    elif _is_slot(owner, name):
        object.__setattr__(owner, name, value)
    else:
        vars(owner)[name] = value


def _items(collection: Any) -> list[Any]:
    return [*collection, *collection.values()] if isinstance(collection, dict) else [*collection]


def _bytes_of(buffer: Any) -> bytes:
    return buffer.tobytes() if type(buffer) is np.ndarray else bytes(buffer)


def _definition(function: Any) -> tuple[Any, ...]:
    """What a reload in place replaces."""
    return function.__code__, function.__defaults__, function.__kwdefaults__


def _holds_traced(value: Any, depth: int = _MAX_NESTING) -> bool:
    if type(value) is TracedArray or is_traced(value):
        return True
    if isinstance(value, dict | list | tuple | collections.deque):
        inner = _items(value)
    elif isinstance(value, type | types.ModuleType | types.FunctionType):
        return False
    else:
        inner = list(getattr(value, "__dict__", {}).values())
    return depth > 0 and any(_holds_traced(entry, depth - 1) for entry in inner)


class Snapshot:
    """The state that a function can reach, as it is now.

    The code of installed packages is taken to read nothing that changes but its own objects.
    """

    def __init__(self, function: Any) -> None:
        self.effects: Any = None
        """What `effects_of` has found."""
        self.is_complete = True
        """Whether nothing that the function reads was too large or too opaque to record."""
        self.reached: dict[int, Any] = {}
        """The objects that were found, by their identity."""
        self.names: set[str] = {"__call__"}
        """The attributes that the code which was found names."""
        self.codes: list[types.CodeType] = []
        """The user's own code among them."""
        self.has_gaps = False
        """Whether some objects were not even found."""
        self.shared: list[Any] = []
        """The values of globals and of the attributes of classes and modules."""
        self._functions: list[tuple[Any, tuple[Any, ...]]] = []
        self._long: list[Any] = []
        self._long_before: list[tuple[Any, list[Any]]] = []
        self._attributes: list[tuple[Any, str, Any]] = []
        self._collections: list[tuple[Any, list[Any]]] = []
        self._arrays: list[tuple[Any, bytes]] = []
        self.classes: set[type] = set()
        self._budget = MAX_ENTRIES
        self._pending = collections.deque([function])
        # Objects with attributes, each with the names that have been followed in it.
        self._owners: list[tuple[Any, set[str]]] = []
        while self._pending:
            while self._pending:
                value = self._pending.popleft()
                if value is not MISSING and id(value) not in self.reached:
                    self.reached[id(value)] = value
                    _visitor(type(value))(self, value)  # type: ignore[arg-type]
            for owner, followed in self._owners:
                if not followed >= self.names:
                    self._follow_attributes(owner, followed)

    def _visit_module(self, module: types.ModuleType) -> None:
        if not is_foundation(module.__name__):
            self._owners.append((module, set()))

    def _visit_named_class(self, kind: type) -> None:
        self._visit_class(kind)
        self._pending += [read(base, name) for base in kind.__mro__ for name in CONSTRUCTORS]

    def _visit_class(self, kind: type) -> None:
        for base in kind.__mro__:
            if base not in self.classes and not is_foundation(base.__module__):
                self.classes.add(base)
                self._owners.append((base, set()))

    def _spend(self, count: int) -> bool:
        is_affordable = count <= self._budget
        self._budget -= count * is_affordable
        self.is_complete &= is_affordable
        return is_affordable

    def _record(self, owner: Any, name: str) -> None:
        value = read(owner, name)
        # Nobody rebinds the name `np`, so a function that names nothing else needs no check.
        if not (isinstance(value, types.ModuleType) and is_foundation(value.__name__)):
            if not self._spend(1):
                self.has_gaps = True
                return
            self._attributes.append((owner, name, value))
            if isinstance(owner, (dict, type, types.ModuleType, types.CellType)):
                self.shared.append(value)
        self._pending.append(value)

    def _visit_array(self, values: Any) -> None:
        if type(values) is np.ndarray and values.size <= MAX_ARRAY_SIZE and values.dtype != object:
            self._arrays.append((values, values.tobytes()))
        else:
            self.is_complete = False

    def _visit_bytes(self, buffer: Any) -> None:
        self._arrays.append((buffer, bytes(buffer)))

    def _visit_function(self, function: Any) -> None:
        module = function.__globals__.get("__name__")
        if is_own(module):
            self.codes.append(function.__code__)
            self._functions.append((function, _definition(function)))
            names = names_in(function.__code__)
            self.names |= names
            self.is_complete &= _OUTSIDE.isdisjoint(names)
            for name in sorted(names & function.__globals__.keys()):
                self._record(function.__globals__, name)
            self._pending += [function.__defaults__, function.__kwdefaults__]
            if function.__dict__:
                self._owners.append((function.__dict__, set()))
        elif "__wrapped__" in function.__dict__:
            self._pending.append(function.__wrapped__)
        if not is_foundation(module):
            for cell in function.__closure__ or ():
                self._record(cell, "cell_contents")

    def _visit_collection(self, collection: Any) -> None:
        if self._spend(len(collection)):
            items = _items(collection)
            if not isinstance(collection, tuple):
                self._collections.append((collection, items))
            self._pending += items
        else:
            self._long.append(collection)
        if is_own(type(collection).__module__):
            self._visit_instance(collection)

    def _visit_instance(self, instance: Any) -> None:
        kind = type(instance)
        if getattr(kind, "_is_value", None) is True:
            self._record(instance, "array")
        wrapped = read(instance, "__wrapped__")
        if wrapped is not MISSING or kind.__module__.partition(".")[0] == "piazzi":
            self._pending.append(wrapped)
            return
        self._owners.append((instance, set()))
        self._visit_class(kind)
        self.is_complete &= is_own(kind.__module__) or kind is types.SimpleNamespace

    def _follow_attributes(self, owner: Any, followed: set[str]) -> None:
        is_class = isinstance(owner, type)
        stored = set(owner if type(owner) is dict else getattr(owner, "__dict__", ()))
        if is_class:
            # Operators are called without being named.
            wanted = {n for n, value in vars(owner).items() if n[:2] == "__" and callable(value)}
            wanted = (wanted - CONSTRUCTORS if is_own(owner.__module__) else set()) | (
                stored & self.names
            )
        elif type(owner) is dict or isinstance(owner, types.ModuleType):
            wanted = stored & self.names
        else:
            # An attribute of the class may come to be hidden by one of the instance.
            wanted = {name for name in self.names if name in stored or hasattr(type(owner), name)}
            if not is_own(type(owner).__module__) or not _BY_NAME.isdisjoint(self.names):
                wanted |= stored
        for name in sorted(wanted - followed - {"__dict__", "__class__"}):
            self._record(owner, name)
        followed |= wanted | self.names

    @property
    def is_empty(self) -> bool:
        """Whether the function reads nothing that can change, its own code apart."""
        return self.is_complete and not (self._attributes or self._collections or self._arrays)

    def unseen_entries(self) -> Iterator[Any]:
        """The entries of the collections that were too long to follow."""
        return itertools.chain.from_iterable(map(_items, self._long))

    def is_unchanged(self) -> bool:
        """Whether all that was recorded is as it was."""
        for owner, name, value in self._attributes:
            if read(owner, name) is not value:
                return False
        for function, definition in self._functions:
            if not all(map(operator.is_, _definition(function), definition)):
                return False
        for collection, items in self._collections:
            now = _items(collection)
            if len(now) != len(items) or not all(map(operator.is_, now, items)):
                return False
        return all(_bytes_of(each) == content for each, content in self._arrays)

    def note_long_collections(self) -> None:
        """Lets `remove_traced_values` mend also the collections that were too long to follow."""
        self._long_before = [(collection, _items(collection)) for collection in self._long]

    def remove_traced_values(self) -> None:
        """Puts each object in which the function has kept a traced value back as it was."""
        long, self._long_before = self._long_before, []
        if not long and self.is_unchanged():
            return
        spoilt = {
            id(owner)
            for owner, name, value in self._attributes
            if read(owner, name) is not value and _holds_traced(read(owner, name))
        }
        for owner, name, value in self._attributes:
            if id(owner) not in spoilt or read(owner, name) is value:
                continue
            if value is MISSING:
                (owner if type(owner) is dict else vars(owner)).pop(name)
            else:
                write(owner, name, value)
        for collection, items in self._collections + long:
            known = set(map(id, items))
            if any(id(item) not in known and _holds_traced(item) for item in _items(collection)):
                _refill(collection, items)


def _follows(*attributes: str) -> Callable[[Snapshot, Any], None]:
    return lambda snapshot, value: snapshot._pending.extend(getattr(value, a) for a in attributes)


_VISITORS: list[tuple[Any, Callable[[Snapshot, Any], None]]] = [
    (types.BuiltinMethodType, _follows("__self__")),
    (IMMUTABLE, _follows()),
    (np.ndarray, Snapshot._visit_array),
    (types.FunctionType, Snapshot._visit_function),
    (types.MethodType, _follows("__func__", "__self__")),
    (functools.partial, _follows("func", "args", "keywords")),
    ((staticmethod, classmethod), _follows("__func__")),
    (property, _follows("fget")),
    (functools.cached_property, _follows("func")),
    ((dict, list, tuple, set, collections.deque), Snapshot._visit_collection),
    (BYTES, Snapshot._visit_bytes),
    (types.ModuleType, Snapshot._visit_module),
    (type, Snapshot._visit_named_class),
]


@functools.lru_cache(256)
def _visitor(kind: type) -> Callable[[Snapshot, Any], None]:
    found = (visit for kinds, visit in _VISITORS if issubclass(kind, kinds))
    return next(found, Snapshot._visit_instance)


def _refill(collection: Any, items: list[Any]) -> None:
    collection.clear()
    if isinstance(collection, dict):
        collection.update(zip(items, items[len(items) // 2 :]))
    else:
        (collection.update if isinstance(collection, set) else collection.extend)(items)
