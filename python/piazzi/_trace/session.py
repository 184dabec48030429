"""Traces a function: along every path through its `if`s, and checked against a direct call."""

from __future__ import annotations

import contextlib
import math
import threading
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from .. import _core
from .._conversion import real_array
from .._core import Expr
from .._errors import TraceError
from .._typing import AnyArray, Function, Shape
from .values import is_traced, objects, wrap

MAX_PATHS = 256
"""The most paths through a function's branches on traced values."""

_local = threading.local()


class Session:
    """One attempt at tracing one function."""

    def __init__(self, num_variables: int, sample: list[float]) -> None:
        self.recording = _core.Recording(num_variables, len(sample))
        self.sample = sample
        self.kept: list[object] = []
        """The Python objects that the trace calls back."""
        self._path: list[tuple[Expr, bool]] = []
        self._forced: list[bool] = []
        self._num_paths = 1

    def decide(self, condition: Expr) -> bool:
        """Picks a branch: the one that this path is meant to explore, or else the first."""
        depth = len(self._path)
        if depth >= len(self._forced):
            self._num_paths += 1
            if self._num_paths > MAX_PATHS:
                raise TraceError(
                    f"branches on traced values give more than {MAX_PATHS} paths. A `while` on a "
                    "traced value never ends, so loop a fixed number of times; and replace `if`, "
                    "max and min in loops by np.where, np.maximum and np.minimum"
                )
        self._path.append((condition, self._forced[depth] if depth < len(self._forced) else True))
        return self._path[-1][1]

    def guard(self) -> Any:
        """A value that is not zero exactly where the current path is taken."""
        guard: Any = 1.0
        for condition, taken in self._path:
            guard = (
                _core.select(condition, guard, 0.0)
                if taken
                else _core.select(condition, 0.0, guard)
            )
        return guard

    def at_sample(self, values: AnyArray) -> AnyArray:
        """What traced values are at the sample point."""
        probes = self.recording.function(list(values.flat)).probe(self.sample)
        return np.reshape([value for value, _ in probes], values.shape)

    def explore(self, run: Callable[[], list[Any] | None], forced: list[bool]) -> list[Any] | None:
        """The outputs of all paths that start with the decisions `forced`, selected into one."""
        self._path, self._forced = [], forced
        outputs = run()
        path = self._path
        if len(path) < len(forced):
            raise TraceError("the function takes other branches each time that it is called")
        for depth in reversed(range(len(forced), len(path))):
            other = self.explore(run, [*(taken for _, taken in path[:depth]), False])
            outputs = _merge(path[depth][0], outputs, other)
        return outputs


def _merge(condition: Expr, yes: list[Any] | None, no: list[Any] | None) -> list[Any] | None:
    if yes is None and no is None:
        return None
    if yes is not None and no is not None and len(yes) != len(no):
        raise TraceError(f"one branch returns {len(yes)} values and another {len(no)}")
    undefined = [math.nan] * len(yes or no or [])
    return [_core.select(condition, a, b) for a, b in zip(yes or undefined, no or undefined)]


def active_session() -> Session:
    session: Session | None = getattr(_local, "session", None)
    if session is None:
        raise TraceError("a traced value is used after its trace has ended, or on another thread")
    return session


def decide(condition: Expr) -> bool:
    return active_session().decide(condition)


def flatten(result: Any, name: str) -> AnyArray:
    """A function's result as one row. A list may mix numbers and arrays."""
    if isinstance(result, (list, tuple)) and any(
        isinstance(part, (list, tuple, np.ndarray)) for part in result
    ):
        return np.concatenate([flatten(part, name) for part in result])
    return (objects(result) if is_traced(result) else real_array(result, name)).ravel()


class _ArrayPatch:
    """Makes `np.array` and `np.asarray` return traced arrays for traced values.

    NumPy gives a plain array of objects there, on which most code works but `linalg` and SciPy do
    not. So this is only a second attempt. Other threads, and other values, see no difference.
    """

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._users = 0
        self._originals: dict[str, Function] = {}

    @staticmethod
    def _patched(original: Function) -> Function:
        def array(object: Any = None, *args: Any, **kwargs: Any) -> Any:
            value = kwargs.pop("a", object)
            if getattr(_local, "is_patched", False) and is_traced(value):
                caller = _caller_module()
                if not caller.startswith(("numpy", "piazzi.")):
                    if (*args, kwargs.pop("dtype", None))[0] in (
                        None,
                        float,
                        np.float64,
                        "float64",
                    ):
                        return wrap(original(value, np.object_, *args[1:], **kwargs))
                    raise TraceError("traced values can only be put in an array of float64")
            return original(value, *args, **kwargs)

        return array

    @contextlib.contextmanager
    def applied(self) -> Iterator[None]:
        with self._lock:
            if not self._users:
                self._originals = {name: getattr(np, name) for name in ("array", "asarray")}
                vars(np).update({name: self._patched(f) for name, f in self._originals.items()})
            self._users += 1
        before, _local.is_patched = getattr(_local, "is_patched", False), True
        try:
            yield
        finally:
            _local.is_patched = before
            with self._lock:
                self._users -= 1
                if not self._users:
                    vars(np).update(self._originals)


def _caller_module() -> str:
    import sys

    return str(sys._getframe(2).f_globals.get("__name__", ""))


_patch = _ArrayPatch()


def record(
    function: Function, shapes: Sequence[Shape], num_variables: int, sample: list[float]
) -> tuple[_core.Function, list[object]]:
    """Traces `function` on arguments of these shapes, whose first `num_variables` values vary."""

    def attempt() -> tuple[_core.Function, list[object]]:
        session, outer = Session(num_variables, sample), getattr(_local, "session", None)
        inputs = np.fromiter(session.recording.inputs, object, len(sample))

        def run() -> list[Any] | None:
            arguments, start = [], 0
            for shape in shapes:
                end = start + math.prod(shape)
                arguments.append(
                    wrap(inputs[start:end].reshape(shape).copy()) if shape else inputs[start]
                )
                start = end
            result = function(*arguments)
            return None if result is None else list(flatten(result, "the result").tolist())

        _local.session = session
        try:
            outputs = session.explore(run, [])
            if outputs is None:
                raise TraceError("the function returns None on every path; is a return missing?")
            return session.recording.function(outputs), session.kept
        finally:
            _local.session = outer
            # A traceback may carry the session to another thread, where this must not follow.
            session.recording.close()
            del session.recording

    with np.errstate(all="ignore"):
        with contextlib.suppress(Exception):
            return attempt()
        with _patch.applied():
            return attempt()


def trace(
    function: Function, samples: Sequence[AnyArray], num_varying: int
) -> tuple[_core.Function, list[object]]:
    """Traces `function` and checks it at `samples`. The first `num_varying` arguments vary.

    Returns the compiled function, and the objects that must live as long as it does. An error that
    the function also raises on plain numbers comes back as itself.
    """
    with np.errstate(all="ignore"):
        expected = function(
            *(
                np.array(sample, dtype=float if sample.dtype.kind == "f" else None)[()]
                for sample in samples
            )
        )
    if expected is not None:
        expected = flatten(expected, f"the result of {name_of(function)}")
    point = np.concatenate([sample.ravel() for sample in samples], dtype=float).tolist()
    num_variables = sum(sample.size for sample in samples[:num_varying])
    try:
        traced, kept = record(function, [sample.shape for sample in samples], num_variables, point)
        check(traced, point, expected)
    except Exception as error:
        raise _located(error, function).with_traceback(error.__traceback__) from None
    return traced, kept


def check(traced: _core.Function, point: list[float], expected: AnyArray | None) -> None:
    """Raises unless the trace gives at `point` what the direct call did."""
    found = traced.probe(point)
    if expected is None:
        agrees = not all(math.isfinite(value) for value, _ in found)
    else:
        agrees = len(found) == len(expected) and all(
            abs(value - wanted) <= slack
            or (
                not (math.isfinite(wanted) and math.isfinite(slack))
                and not (math.isfinite(value) and math.isfinite(slack))
            )
            for (value, slack), wanted in zip(found, expected.tolist())
        )
    if not agrees:
        raise TraceError(
            f"its trace gives {np.array([value for value, _ in found])} where calling it gives "
            f"{expected}. It must be a pure function of its arguments, with no random numbers, no "
            "state that changes and no tests of their types"
        )


def name_of(function: Any) -> str:
    return str(getattr(function, "__name__", type(function).__name__))


def _located(error: Exception, function: Any) -> TraceError:
    """A `TraceError` that names the user's line and a remedy."""
    import linecache
    import traceback

    code = getattr(function, "__code__", None) or getattr(type(function).__call__, "__code__", None)
    file, line = (code.co_filename, code.co_firstlineno) if code else ("", 0)
    for frame, number in traceback.walk_tb(error.__traceback__):
        if frame.f_globals.get("__name__", "").partition(".")[0] not in (
            "piazzi",
            "numpy",
            "scipy",
        ):
            file, line = frame.f_code.co_filename, number
    cause: BaseException | None = error
    while cause is not None and not isinstance(cause, TraceError):
        cause = cause.__cause__
    reason = (
        str(cause)
        if cause
        else (
            f"it raises {error!r} on traced values. If that is deliberate, return None there "
            "instead; if not, the operation is not supported"
        )
    )
    place = (
        f' at "{file}", line {line}\n    {linecache.getline(file, line).strip()}\n'
        if file
        else ": "
    )
    return TraceError(
        f"cannot trace {name_of(function)}{place}{reason}. "
        "pz.numeric_diff takes any function, at the speed of Python."
    )
