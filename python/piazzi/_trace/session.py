"""Traces a function: along every path through its `if`s, and checked against a direct call."""

from __future__ import annotations

import contextlib
import math
import threading
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from .. import _core
from .._conversion import real_array
from .._core import Expr
from .._errors import TraceError
from .._typing import AnyArray, Function, Shape
from .patch import patched_numpy
from .values import INDEX_REMEDY, is_traced, objects, wrap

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
        self.refusal: TraceError | None = None
        """A conversion to a float that was refused, in case the function catches that."""
        self._path: list[tuple[Expr, bool]] = []
        self._forced: list[bool] = []
        self._num_paths = 1

    def decide(self, condition: Expr) -> bool:
        """Picks a branch: the one that this path is meant to explore, or else the first."""
        depth = len(self._path)
        for earlier, taken in self._path:
            if condition.is_same(earlier):
                return taken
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


def refuse(message: str) -> TraceError:
    """An error that fails the trace even if the function catches it."""
    error, session = TraceError(message), getattr(_local, "session", None)
    if session is not None:
        session.refusal = error
    return error


def decide(condition: Expr) -> bool:
    return active_session().decide(condition)


def flatten(result: Any, name: str) -> AnyArray:
    """A function's result as one row. A list may mix numbers and arrays."""
    if isinstance(result, (list, tuple)) and any(
        isinstance(part, (list, tuple, np.ndarray)) for part in result
    ):
        return np.concatenate([flatten(part, name) for part in result])
    return (objects(result) if is_traced(result) else real_array(result, name)).ravel()


def record(
    function: Function,
    shapes: Sequence[Shape],
    num_variables: int,
    sample: list[float],
    kinds: str = "",
) -> tuple[_core.Function, list[object]]:
    """Traces `function` on arguments of these shapes, whose first `num_variables` values vary.

    `kinds` has the dtype kind of each argument, if some are booleans.
    """

    def attempt() -> tuple[_core.Function, list[object]]:
        session, outer = Session(num_variables, sample), getattr(_local, "session", None)
        inputs = np.fromiter(session.recording.inputs, object, len(sample))

        def run() -> list[Any] | None:
            arguments: list[Any] = []
            start = 0
            for shape in shapes:
                end = start + math.prod(shape)
                value = wrap(inputs[start:end].reshape(shape).copy()) if shape else inputs[start]
                arguments.append(value != 0 if kinds.startswith("b", len(arguments)) else value)
                start = end
            result = function(*arguments)
            return None if result is None else list(flatten(result, "the result").tolist())

        _local.session = session
        try:
            outputs = session.explore(run, [])
            if session.refusal is not None:
                raise session.refusal
            if outputs is None:
                raise TraceError(
                    "the function returns None on every path, as if it lacked a return"
                )
            return session.recording.function(outputs), session.kept
        finally:
            _local.session = outer
            # A traceback may carry the session to another thread, where this must not follow.
            session.recording.close()
            del session.recording

    with np.errstate(all="ignore"):
        with contextlib.suppress(Exception):
            return attempt()
        with patched_numpy():
            return attempt()


def trace(
    function: Function,
    samples: Sequence[AnyArray],
    num_varying: int,
    others: Sequence[Sequence[AnyArray]] = (),
) -> tuple[_core.Function, list[object]]:
    """Traces `function` and checks it at `samples`, and at `others` where it can be called. The
    first `num_varying` arguments vary.

    Returns the compiled function, and the objects that must live as long as it does. An error that
    the function also raises on `samples` comes back as itself.
    """

    def call(arguments: Sequence[AnyArray]) -> tuple[list[float], AnyArray | None]:
        types = [{"f": float, "b": bool}.get(value.dtype.kind, int) for value in arguments]
        result = function(*(np.array(*pair)[()] for pair in zip(arguments, types)))
        point = np.concatenate([value.ravel() for value in arguments], dtype=float).tolist()
        name = f"the result of {name_of(function)}"
        return point, None if result is None else flatten(result, name)

    with np.errstate(all="ignore"):
        calls = [call(samples)]
        for arguments in others:
            with contextlib.suppress(Exception):
                calls.append(call(arguments))
    shapes, kinds = [value.shape for value in samples], "".join(v.dtype.kind for v in samples)
    num_variables = sum(sample.size for sample in samples[:num_varying])
    try:
        traced, kept = record(function, shapes, num_variables, calls[0][0], kinds)
        for point, expected in calls:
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
            # A slack that is not finite marks the edge of a domain, where rounding decides.
            (abs(value - wanted) <= slack or not math.isfinite(slack))
            if math.isfinite(value)
            else not math.isfinite(wanted)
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


def _remedy(error: Exception) -> str:
    if isinstance(error, IndexError) and "integer" in str(error):
        return INDEX_REMEDY
    if isinstance(error, TypeError | AttributeError):
        return (
            "If a list or an array of objects went into that operation, build it with "
            "np.array([...]) or np.stack; if not, the operation is not supported"
        )
    return "Every branch is traced, so where that is deliberate, return None instead"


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
    reason = str(cause) if cause else f"it raises {error!r} on traced values. {_remedy(error)}"
    place = (
        f' at "{file}", line {line}\n    {linecache.getline(file, line).strip()}\n'
        if file
        else ": "
    )
    return TraceError(
        f"cannot trace {name_of(function)}{place}{reason}. "
        "pz.numeric_diff takes any function, at the speed of Python."
    )
