"""The trace in progress on a thread, and the decisions that its function makes."""

from __future__ import annotations

import contextlib
import functools
import sys
import threading
from collections.abc import Iterator, Sequence
from types import FrameType
from typing import Any, NamedTuple

from ... import _core
from ..._core import Expr
from ..._errors import TraceError
from .bytecode import can_catch
from .origins import is_foundation

MAX_DECISIONS = 10_000
"""The most decisions on one path. A loop that makes more is taken never to end."""

_REMEMBERED = 64
"""How many of the latest decisions a condition is compared with, to be decided the same way."""

_equal = _core.binary("Equal")


class _Local(threading.local):
    session: Session | None = None


_local = _Local()


class Decision(NamedTuple):
    """A place where Python needed to know a traced value."""

    value: Expr
    outcome: float
    is_branch: bool
    """Whether it is a condition whose other outcome is worth tracing in advance."""

    def holds(self) -> Expr:
        return _equal(self.value, self.outcome)


class TooManyDecisions(BaseException):
    """Ends a run. It is no `Exception`, so that the function's own handlers let it through."""


class Session:
    """One recording, in which a function is run once for each path through it."""

    def __init__(
        self, num_variables: int, point: list[float], is_adapted: bool, max_decisions: int
    ) -> None:
        self.recording = _core.Recording(num_variables, point)
        self.is_adapted = is_adapted
        """Whether the function sees stand-ins for `math`, `float`, `np.zeros` and the like."""
        self.max_decisions = max_decisions
        self.kept: list[object] = []
        """The Python objects that the trace calls back."""
        self.num_questions = 0
        """How often Python has asked for a traced value, in all runs."""
        self.begin_run(())

    def begin_run(self, forced: Sequence[float]) -> None:
        """The first decisions will have the outcomes `forced`, and the rest those of the point."""
        self.forced = forced
        self.path: list[Decision] = []
        self.is_valid: Any = 1.0
        """Where the run has not raised an error that nothing would have caught."""
        self.refusal: BaseException | None = None
        """What spoils the run, even if the function catches it."""
        self.error: Exception | None = None
        """The exception that ended the run, if one did."""
        self.errors_seen: list[BaseException] = []
        """The exceptions that have passed through the traced code, caught or not."""
        self.has_caught_accident = False
        """Whether one of them may have come from tracing, and not from the function."""
        self.has_formatted = False
        """Whether a traced value became text, through which it could act unseen."""
        self.has_clipped_slice = False
        """Whether a slice reached past the end of a traced array with an even size, as a pair
        has."""

    @contextlib.contextmanager
    def activated(self) -> Iterator[None]:
        try:
            with _switched_to(self):
                yield
        finally:
            # A traceback may carry the session to another thread, where this must not follow.
            self.recording.close()
            del self.recording

    def at_point(self, value: Any) -> float:
        """What a traced value is at the point of the trace."""
        with suspended():
            return self.recording.value(value)

    def _outcome(self, value: Expr, is_branch: bool) -> float:
        if value.literal is not None:
            return value.literal
        self.num_questions += 1
        for earlier in self.path[-_REMEMBERED:]:
            if value.is_same(earlier.value):
                return earlier.outcome
        depth = len(self.path)
        if depth >= self.max_decisions:
            self.refusal = TooManyDecisions()
            raise self.refusal
        outcome = self.forced[depth] if depth < len(self.forced) else self.at_point(value)
        self.path.append(Decision(value, outcome, is_branch))
        return outcome

    def decide(self, condition: Expr) -> bool:
        """The truth of a comparison on the current path."""
        return bool(self._outcome(condition, True))

    def settle(self, value: Expr) -> float:
        """The value of an index or a count on the current path. It must not be NaN.

        Paths on which it has another value are traced when a residual block takes them.
        """
        return self._outcome(value, False)

    def require(self, condition: Any, error: Exception) -> None:
        """Acts as `if not condition: raise error`, with no further path if nothing can catch it."""
        if not any(map(can_catch, (frame.f_code for frame in _callers()))):
            self.is_valid = _core.select(condition, self.is_valid, 0.0)
        elif not condition:
            raise_deliberately(error)

    def guard(self) -> Any:
        """A value that is not zero exactly where the current path is taken."""
        return functools.reduce(lambda guard, step: guard * step.holds(), self.path, 1.0)


@contextlib.contextmanager
def _switched_to(session: Session | None) -> Iterator[None]:
    outer = _local.session
    _local.session = session
    try:
        yield
    finally:
        _local.session = outer


def suspended() -> contextlib.AbstractContextManager[None]:
    """For running the user's code on plain numbers, in the middle of a trace or not."""
    return _switched_to(None)


def raise_deliberately(error: Exception) -> None:
    """Raises the error that the function would meet on plain numbers too."""
    raise error


def run_traced(function: Any, arguments: Sequence[Any]) -> Any:
    """Calls the function that is being traced. Its frames are those above this one."""
    return function(*arguments)


def _callers() -> Iterator[FrameType]:
    frame: FrameType | None = sys._getframe()
    while frame is not None and frame.f_code is not run_traced.__code__:
        if not is_foundation(frame.f_globals.get("__name__")):
            yield frame
        frame = frame.f_back


def current_session() -> Session | None:
    return _local.session


def active_session() -> Session:
    if _local.session is None:
        raise TraceError("a traced value is used after its trace has ended, or on another thread")
    return _local.session


def is_adapting() -> bool:
    """Whether this thread is tracing a function that sees stand-ins."""
    return _local.session is not None and _local.session.is_adapted


def sees_numbers(frame: FrameType) -> bool:
    """Whether the code of `frame` is told the `dtype` of a direct call, as NumPy must not be."""
    return is_adapting() and not is_foundation(frame.f_globals.get("__name__"))


def refuse(message: str) -> TraceError:
    """An error that fails the trace even if the function catches it."""
    error = TraceError(message)
    if _local.session is not None:
        _local.session.refusal = _local.session.refusal or error
    return error
