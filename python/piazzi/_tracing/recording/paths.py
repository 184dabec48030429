"""Traces the paths through a function's branches, and joins them into one trace.

If there are few, and running the function is known to be harmless, all are traced in advance, and
each residual block selects its own. Otherwise only the path of the sample point is, and the solver
asks for each further path when a block takes it.
"""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ... import _core
from ..._common.typing import Array
from ..._core import select
from ..._errors import TraceError
from ..symbolic.session import MAX_DECISIONS, Decision, Session, TooManyDecisions
from .comparison import Call, Mismatch, call_or_fail, check_values, enter_new_path
from .errors import located
from .original import Original
from .runs import Ending, Runner

MAX_PATHS = 32
"""The most paths with a result that are traced in advance. Every block pays for all of them."""

MAX_WORK = 150_000
"""What all runs in advance may take, in recorded operations: about a fifth of a second."""

_MIN_RUNS = 4
"""So many runs are worthwhile however long the function is."""

_WORK_OF_QUESTION = 50
"""An `if` on a traced value takes about as long as recording this many operations."""

_LONGER_PATH = 32
"""A path in advance with this many more decisions than twice the point's is a loop that runs
wild."""


@dataclass(frozen=True)
class Recorded:
    """A trace, and what was noticed while it was recorded."""

    function: _core.Function
    """If it `is_open`, a last output says whether a point takes a path that was not traced."""
    is_open: bool
    is_adapted: bool
    kept: list[object]
    """The Python objects that it calls back, which must live as long as it does."""
    has_formatted: bool
    has_clipped_slice: bool

    @property
    def num_values(self) -> int:
        return self.function.num_outputs - self.is_open


class TooLong(TraceError):
    """The function is past a limit, so that tracing it in another way would not help."""


class _OverBudget(Exception):
    pass


class _Tree(NamedTuple):
    """Some paths, joined. Each field but `outputs` is a condition on the point."""

    outputs: list[Any] | None
    is_valid: Any
    is_open: Any
    """Whether the point takes a path that has not been traced."""


_UNDEFINED = _Tree(None, 0.0, 0.0)
_OPEN = _Tree(None, 1.0, 1.0)


def _either(condition: Any, yes: Any, no: Any) -> Any:
    is_same = yes is no or (type(yes) is type(no) is float and yes == no)
    return yes if is_same else select(condition, yes, no)


def _join(decision: Decision, same: _Tree, other: _Tree) -> _Tree:
    if decision.is_branch:
        condition = decision.value
        yes, no = (same, other) if decision.outcome else (other, same)
    else:
        condition = decision.holds()
        yes = same
        no = other
    if yes.outputs is None or no.outputs is None:
        outputs = no.outputs if yes.outputs is None else yes.outputs
    elif len(yes.outputs) == len(no.outputs):
        outputs = [select(condition, a, b) for a, b in zip(yes.outputs, no.outputs)]
    else:
        raise TraceError(
            f"one branch returns {len(yes.outputs)} values and another {len(no.outputs)}"
        )
    is_valid = _either(condition, yes.is_valid, no.is_valid)
    return _Tree(outputs, is_valid, _either(condition, yes.is_open, no.is_open))


def _where_valid(outputs: Sequence[Any], is_valid: Any) -> list[Any]:
    return [
        value if type(is_valid) is float and is_valid else select(is_valid, value, math.nan)
        for value in outputs
    ]


class _Explorer:
    def __init__(self, runner: Runner, session: Session, is_exhaustive: bool) -> None:
        self._runner = runner
        self._session = session
        self._is_exhaustive = is_exhaustive
        self._max_work = 0
        self._num_paths = 0
        self.has_formatted = False
        self.has_clipped_slice = False

    def explore(self, forced: list[float]) -> _Tree:
        """All paths that start with the outcomes `forced`."""
        tree = self._leaf(forced)
        path = self._session.path
        if not forced:
            self._set_budget(path)
        for depth in reversed(range(len(forced), len(path))):
            decision = path[depth]
            other = _OPEN
            if decision.is_branch and self._is_exhaustive:
                outcomes = [earlier.outcome for earlier in path[:depth]]
                other = self.explore([*outcomes, 1.0 - decision.outcome])
            tree = _join(decision, tree, other)
        return tree

    def _work(self) -> int:
        return self._session.recording.size + _WORK_OF_QUESTION * self._session.num_questions

    def _set_budget(self, path: list[Decision]) -> None:
        """After the first run. Each of its branches needs at least one more like it."""
        self._max_work = max(MAX_WORK, _MIN_RUNS * self._work())
        num_branches = sum(decision.is_branch for decision in path)
        self._is_exhaustive &= (1 + num_branches) * self._work() <= self._max_work
        self._session.max_decisions = min(MAX_DECISIONS, 2 * len(path) + _LONGER_PATH)

    def _leaf(self, forced: list[float]) -> _Tree:
        session = self._session
        # Half of the limit is left for this run, which may well be as long as all before it.
        is_large = session.recording.size > session.recording.MAX_SIZE // 2
        if forced and (is_large or self._num_paths > MAX_PATHS or self._work() > self._max_work):
            raise _OverBudget
        try:
            outputs = self._runner.run(session, forced)
        except TooManyDecisions:
            if forced:
                raise _OverBudget from None
            raise
        except TraceError as error:
            if session.recording.size < session.recording.MAX_SIZE:
                raise
            raise (_OverBudget() if forced else TooLong(*error.args)) from error
        if forced and session.has_caught_accident:
            # No direct call has confirmed this path, as one will if a block takes it.
            return _OPEN
        if isinstance(outputs, list):
            self._num_paths += 1
            self.has_formatted |= session.has_formatted
            self.has_clipped_slice |= session.has_clipped_slice
            return _Tree(outputs, session.is_valid, 0.0)
        # The function has been called on the sample point, so on its path no error is its own.
        if not forced and session.error is not None:
            raise session.error
        return _UNDEFINED if outputs is Ending.UNDEFINED else _OPEN


class OnDemand:
    """Traces further paths for the solver, which may ask from any thread."""

    def __init__(
        self, runner: Runner, original: Original, is_adapted: bool, num_outputs: int
    ) -> None:
        self._runner = runner.frozen()
        self._original = original
        self._is_adapted = is_adapted
        self._num_outputs = num_outputs
        self._kept: list[object] = []
        self.paths_left = math.inf
        self.has_endless_path = False
        self.failure: TraceError | None = None
        """Why a path could not be traced, if one could not."""

    def complete(
        self, known: _core.Function, arrange: Callable[[list[Any]], list[Any]] = list
    ) -> _core.Function:
        """The function on all paths, from the trace of an open `Recorded`.

        `arrange` makes the inputs of `known` from those of the runner. The caller keeps `self`
        alive.
        """
        signature = self._runner.signature

        def outputs(inputs: list[Any]) -> list[Any]:
            *values, is_open = known.inline(arrange(inputs))
            count = self._num_outputs
            others = _core.call_paths(self, signature.num_variables, count, is_open, inputs)
            return [select(is_open, other, value) for other, value in zip(others, values)]

        return function_of(outputs, signature.num_variables, signature.size)

    def trace(self, forced: list[float], point: list[float]) -> tuple[_core.Function, list[float]]:
        """The path that starts with the outcomes `forced` and goes on as `point` does."""
        enter_new_path()
        signature = self._runner.signature
        session = Session(signature.num_variables, point, self._is_adapted, MAX_DECISIONS)
        try:
            self.paths_left -= 1
            if self.paths_left < 0:
                raise TraceError("it takes too many paths through its branches to trace them all")
            with np.errstate(all="ignore"), session.activated():
                outputs = self._outputs(session, forced)
                # The first decision that a point makes differently, and how it makes it.
                departure: Any = -1.0
                outcome: Any = 0.0
                for depth, decision in reversed(list(enumerate(session.path))):
                    holds = decision.holds()
                    departure = select(holds, departure, depth)
                    outcome = select(holds, outcome, decision.value)
                function = session.recording.finish([*outputs, departure, outcome])
            # A direct call of a loop that never ends would not come back.
            if isinstance(session.refusal, TooManyDecisions):
                self.has_endless_path = True
            else:
                self._compare(function, session, np.array(point))
        except Exception as error:
            self.failure = located(error, self._original.function)
            raise self.failure from None
        self._kept += session.kept
        return function, [decision.outcome for decision in session.path]

    def _outputs(self, session: Session, forced: list[float]) -> list[Any]:
        try:
            outputs = self._runner.run(session, forced)
        except TooManyDecisions:
            outputs = Ending.UNDEFINED
        if not isinstance(outputs, list):
            return [math.nan] * self._num_outputs
        if len(outputs) != self._num_outputs:
            raise TraceError(
                f"one branch returns {self._num_outputs} values and another {len(outputs)}"
            )
        return _where_valid(outputs, session.is_valid)

    def _compare(self, path: _core.Function, session: Session, point: Array) -> None:
        """Raises unless a direct call ends as the path does."""
        signature = self._runner.signature
        with self._original.as_added() as function:
            if function is None:
                raise TraceError("it takes a new path, but has changed since it was added")
            result = call_or_fail(function, signature, point).result
        # The point takes this path, and so departs from it at no decision.
        expected = None if result is None else np.append(result, [-1.0, 0.0])
        try:
            check_values(path, [Call(point, expected)])
        except Mismatch as mismatch:
            raise session.error or next(iter(session.errors_seen), mismatch) from None


def function_of(
    outputs: Callable[[list[Any]], list[Any]], num_variables: int, num_inputs: int
) -> _core.Function:
    """The trace of our own code, which makes no decisions."""
    session = Session(num_variables, [0.0] * num_inputs, False, 0)
    with session.activated():
        return session.recording.finish(outputs(session.recording.inputs))


def record(runner: Runner, point: list[float], is_adapted: bool, may_branch: bool) -> Recorded:
    """Traces a function that can be called at `point`.

    Raises:
        TooManyDecisions: If it branches although it may not, or never ends.
    """
    # Only a run with stand-ins is one of a private copy.
    if is_adapted and runner.effects.is_harmless:
        with contextlib.suppress(_OverBudget):
            return _record(runner, point, is_adapted, may_branch, is_exhaustive=True)
    return _record(runner, point, is_adapted, may_branch, is_exhaustive=False)


def _record(
    runner: Runner, point: list[float], is_adapted: bool, may_branch: bool, is_exhaustive: bool
) -> Recorded:
    num_variables = runner.signature.num_variables
    session = Session(num_variables, point, is_adapted, MAX_DECISIONS if may_branch else 0)
    explorer = _Explorer(runner, session, is_exhaustive)
    with np.errstate(all="ignore"), session.activated():
        outputs, is_valid, is_open = explorer.explore([])
        if outputs is None:
            raise TraceError(
                "the function returns None on every path that was traced, as if it lacked a return"
            )
        has_gaps = type(is_open) is not float
        function = session.recording.finish(_where_valid(outputs, is_valid) + [is_open] * has_gaps)
    noticed = explorer.has_formatted, explorer.has_clipped_slice
    return Recorded(function, has_gaps, is_adapted, session.kept, *noticed)
