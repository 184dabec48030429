"""Puts stand-ins into the code that the tracing thread runs, and takes them out again.

A trace function, which Python keeps for each thread, sees every frame that is entered, also through
methods and operators. The names that the frame's code uses are then rebound in its module. Other
threads may come across those stand-ins, but for them each acts as its original does. The modules of
NumPy, SciPy and Python itself are never changed.
"""

from __future__ import annotations

import builtins
import contextlib
import functools
import inspect
import sys
import threading
from collections.abc import Iterator
from dataclasses import dataclass
from types import CodeType, FrameType
from typing import Any

import numpy as np

from ..symbolic.origins import is_foundation, is_own
from ..symbolic.session import current_session, is_adapting
from ..symbolic.values import (
    Table,
    TracedArray,
    holds_objects,
    is_promotable,
    is_traced,
    traced_array,
)
from .stand_ins import NUMBER_TYPES, StandIn, private_stand_in, stand_in
from .state import MISSING


@dataclass
class _Rebinding:
    namespace: dict[str, Any]
    name: str
    original: Any
    stand_in: StandIn
    num_users: int = 0


_lock = threading.RLock()
_rebindings: dict[tuple[int, str], _Rebinding] = {}


def _rebind(namespace: dict[str, Any], name: str) -> _Rebinding | None:
    with _lock:
        rebinding = _rebindings.get((id(namespace), name))
        if rebinding is None:
            original = namespace.get(name, MISSING)
            replacement = stand_in(vars(builtins).get(name) if original is MISSING else original)
            if type(replacement) is not StandIn or replacement is original:
                return None
            rebinding = _Rebinding(namespace, name, original, replacement)
            _rebindings[id(namespace), name] = rebinding
            namespace[name] = replacement
        rebinding.num_users += 1
        return rebinding


def _restore(rebinding: _Rebinding) -> None:
    namespace = rebinding.namespace
    name = rebinding.name
    with _lock:
        rebinding.num_users -= 1
        if rebinding.num_users:
            return
        del _rebindings[id(namespace), name]
        if namespace.get(name) is not rebinding.stand_in:
            return
        if rebinding.original is MISSING:
            del namespace[name]
        else:
            namespace[name] = rebinding.original


def _count_references(variables: Any, name: str) -> int:
    return sys.getrefcount(variables[name])


@functools.cache
def _count_of_only_reference() -> int:
    """What `_count_references` gives for an object that one local variable alone refers to.

    It is -1 if this Python's counts do not tell that from an object with other holders.
    """
    counts: dict[str, int] = {}

    def sample(passed: Any) -> None:
        alone = np.zeros(1)
        first = second = np.zeros(1)
        del alone, first, second, passed

    def count(frame: FrameType, event: str, _: Any) -> Any:
        variables = frame.f_locals
        if frame.f_code is sample.__code__ and "second" in variables and not counts:
            for name in list(variables):
                counts[name] = _count_references(variables, name)
        return count

    held = np.zeros(1)
    with _hooked(count):
        sample(held)
    is_telling = counts and counts["alone"] < min(counts["first"], counts["passed"])
    return counts["alone"] if is_telling else -1


@functools.lru_cache(1024)
def _has_readable_locals(code: CodeType) -> bool:
    """Python 3.13.0 crashes on reading `f_locals` in a comprehension whose variable is also a
    cell."""
    own = code.co_varnames[code.co_argcount + code.co_kwonlyargcount :]
    return sys.version_info < (3, 13) or set(code.co_cellvars).isdisjoint(own)


@contextlib.contextmanager
def _hooked(hook: Any) -> Iterator[None]:
    previous = sys.gettrace()
    sys.settrace(hook)
    try:
        yield
    finally:
        sys.settrace(previous)


class NeedsStandIns(BaseException):
    """Ends a run. It is no `Exception`, so that the function's own handlers let it through."""


_RAW_MEMORY = frozenset({"frombuffer", "memoryview", "ctypes", "__array_interface__"})


def _watch(frame: FrameType, event: str, _: Any) -> None:
    code = frame.f_code
    module = frame.f_globals.get("__name__")
    if is_foundation(module):
        return
    names = code.co_names
    if (
        not _RAW_MEMORY.isdisjoint(names)
        or "print" in names
        or ("ndarray" in names and is_own(module))
    ):
        raise NeedsStandIns
    if code.co_name == "__new__" and code.co_argcount:
        kind = frame.f_locals[code.co_varnames[0]]
        if isinstance(kind, type) and issubclass(kind, np.ndarray):
            raise NeedsStandIns


def watching(is_watchful: bool) -> contextlib.AbstractContextManager[None]:
    """For a run without stand-ins: ends it before code that prints, or may take an array's memory.

    In such a run `np.array` makes plain arrays of objects, which hand out their pointers.
    """
    return _hooked(_watch) if is_watchful else contextlib.nullcontext()


def _adapt_locals(frame: FrameType, event: str, argument: Any) -> Any:
    """Before each line, gives stand-ins to the local variables, such as a local import.

    An array of floats to which nothing else refers becomes a traced array. No one can tell the
    difference, and traced values can then be stored in it. Any other array gives way to a view of
    itself that takes traced indices and masks.
    """
    if event == "exception" and (session := current_session()):
        session.errors_seen.append(argument[1].with_traceback(argument[2]))
    if event != "line" or not _has_readable_locals(frame.f_code):
        return _adapt_locals
    variables = frame.f_locals
    for name in list(variables):
        if name in frame.f_code.co_freevars:
            continue
        kind = type(variables[name])
        if kind is TracedArray:
            continue
        if issubclass(kind, np.ndarray):
            is_own_data = is_promotable(variables[name]) and variables[name].flags.owndata
            is_alone = _count_references(variables, name) == _count_of_only_reference()
            if (is_own_data and is_alone) or is_traced(variables[name]):
                variables[name] = traced_array(variables[name])
            elif kind is np.ndarray and not holds_objects(variables[name]):
                variables[name] = variables[name].view(Table)
        elif (replacement := private_stand_in(variables[name])) is not variables[name]:
            variables[name] = replacement
    return _adapt_locals


@contextlib.contextmanager
def standing_in() -> Iterator[None]:
    """While this is entered, the code that this thread runs sees stand-ins."""
    rebindings: list[_Rebinding | None] = []
    seen: dict[tuple[int, int], tuple[CodeType, Any]] = {}

    def enter(frame: FrameType, event: str, _: Any) -> Any:
        if not is_adapting():
            return None
        code = frame.f_code
        namespace = frame.f_globals
        key = id(code), id(namespace)
        if key not in seen:
            # Only functions: the body of a module that is being imported would keep what it saw.
            is_function = code.co_flags & inspect.CO_OPTIMIZED
            is_adapted = is_function and not is_foundation(namespace.get("__name__"))
            seen[key] = code, _adapt_locals if is_adapted else None
            names = set(code.co_names if is_adapted else ())
            # `type(x) is float` holds only if all of these are rebound, or none.
            names |= NUMBER_TYPES if names & NUMBER_TYPES else set()
            rebindings.extend(_rebind(namespace, name) for name in names)
        return seen[key][1]

    # No hook runs inside another, so this is found out beforehand.
    _count_of_only_reference()
    try:
        with _hooked(enter):
            yield
    finally:
        for rebinding in filter(None, rebindings):
            _restore(rebinding)
