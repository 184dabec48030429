"""What running a function can do besides returning a result, judged without running it."""

from __future__ import annotations

import functools
import types
from typing import Any, NamedTuple

import numpy as np

from ..symbolic.bytecode import writes_of
from ..symbolic.origins import is_foundation, is_own
from .state import BYTES, COLLECTIONS, CONSTRUCTORS, IMMUTABLE, Snapshot

_QUIET_PACKAGES = frozenset(
    """numpy scipy piazzi math cmath builtins operator _operator itertools functools _functools
    collections dataclasses typing enum abc copy numbers types warnings _warnings""".split()  # noqa: SIM905
)
"""Their functions only compute, but for those of `_LOUD_NAMES`. `warn` has a silent stand-in."""

_LOUD_NAMES = frozenset(
    """print open input exit quit SystemExit KeyboardInterrupt exec eval breakpoint __import__
    globals
    vars setattr delattr __dict__ save savez savez_compressed savetxt tofile dump memmap io random
    seterr set_printoptions filterwarnings simplefilter at""".split()  # noqa: SIM905
)

_WRITING_METHODS = frozenset(
    """append appendleft extend insert pop popleft popitem remove clear update setdefault add
    discard
    sort reverse fill put copyto fill_diagonal at resize __setitem__ __setattr__""".split()  # noqa: SIM905
)

_CALLABLES = (types.FunctionType, types.BuiltinFunctionType, type, type(np.dot))
_WRAPPERS = (
    *(types.MethodType, functools.partial, staticmethod, classmethod, property),
    *(functools.cached_property, types.SimpleNamespace, np.ndarray, tuple, list, dict),
    *(*COLLECTIONS, *BYTES),
)
"""A snapshot follows all that is in these."""


class Effects(NamedTuple):
    may_write: bool
    """Whether it may store something in an object."""
    is_harmless: bool
    """Whether running a private copy of it, along any path, is known to leave no mark."""
    may_fill_foreign_table: bool
    """Whether it may store something in a DataFrame or the like, where no snapshot could undo
    it."""


def is_foreign_table(kind: type) -> bool:
    """Whether it is a container of an installed package."""
    module = kind.__module__
    return hasattr(kind, "__setitem__") and not (is_own(module) or is_foundation(module))


def _is_quiet_module(name: object) -> bool:
    parts = str(name).split(".")
    return parts[0] in _QUIET_PACKAGES and _LOUD_NAMES.isdisjoint(parts)


def _is_quiet(value: Any) -> bool:
    """Whether the value acts only through what a snapshot has followed."""
    if isinstance(value, types.ModuleType):
        return is_own(value.__name__) or _is_quiet_module(value.__name__)
    if isinstance(value, _CALLABLES):
        owners = value.__mro__ if isinstance(value, type) else [value]
        # A built-in method has no module, and is judged by its object.
        modules = [getattr(owner, "__module__", None) or "builtins" for owner in owners]
        is_known = all(is_own(module) or _is_quiet_module(module) for module in modules)
        return is_known and (is_own(modules[0]) or value.__name__ not in _LOUD_NAMES)
    kind = type(value)
    if isinstance(value, IMMUTABLE) or kind in _WRAPPERS:
        return True
    if is_own(kind.__module__):
        return _is_quiet(kind)
    is_numerical = kind.__module__.partition(".")[0] in ("numpy", "scipy", "piazzi", "functools")
    return is_numerical and _is_quiet_module(kind.__module__)


def _can_change(value: Any) -> bool:
    if type(value) is tuple:
        return any(map(_can_change, value))
    members = (property, staticmethod, classmethod)
    return not isinstance(value, (*IMMUTABLE, *_CALLABLES, *members, types.ModuleType))


def _writes_past_a_copy(state: Snapshot, may_write: bool) -> bool:
    """Whether the function may write to something that a private copy shares with it.

    Classes are shared, and so their methods see the user's own globals.
    """
    if not state.classes:
        return False
    is_class_named = any(
        value in state.classes for value in state.shared if isinstance(value, type)
    )
    is_class_named |= not state.names.isdisjoint({"type", "__class__"})
    for code in state.codes:
        writes = writes_of(code)
        sets_attribute = writes.attributes and code.co_name not in CONSTRUCTORS
        if writes.variables or (sets_attribute and is_class_named):
            return True
    return may_write and any(map(_can_change, state.shared))


def effects_of(state: Snapshot) -> Effects:
    """The effects of the function that `state` was taken of."""
    if state.effects is None:
        state.effects = _judge(state)
    effects: Effects = state.effects
    return effects


def _judge(state: Snapshot) -> Effects:
    writes = [(code, writes_of(code)) for code in state.codes]
    may_write = not _WRITING_METHODS.isdisjoint(state.names) or any(
        own.entries or own.variables or (own.attributes and code.co_name not in CONSTRUCTORS)
        for code, own in writes
    )
    reached = state.reached.values()
    is_quiet = (
        not state.has_gaps
        and _LOUD_NAMES.isdisjoint(state.names)
        and all(
            own.imports is not None and all(map(_is_quiet_module, own.imports)) for _, own in writes
        )
        and all(map(_is_quiet, reached))
        and all(isinstance(entry, (float, int)) for entry in state.unseen_entries())
    )
    has_table = may_write and any(is_foreign_table(type(value)) for value in reached)
    is_harmless = is_quiet and not _writes_past_a_copy(state, may_write)
    return Effects(may_write or not is_quiet, is_harmless, has_table)
