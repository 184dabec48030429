"""Traces the paths through a function's branches, and joins them into one trace.

If there are few, all are traced in advance, and each residual block selects its own. Otherwise only
the path of the sample point is, and the solver asks for each further path when a block takes it.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ... import _core
from ..._core import select
from ..._errors import TraceError
from ..symbolic.session import MAX_DECISIONS, Decision, Session, TooManyDecisions, suspended
from .errors import located
from .runs import Ending, Runner, flatten

MAX_PATHS = 32
"""The most paths with a result that are traced in advance. Every block pays for all of them."""

MAX_RUNS = 256
"""The most runs in advance, with those that only end in an error."""


@dataclass(frozen=True)
class Recorded:
    """A trace, and what was noticed while it was recorded."""

    function: _core.Function
    kept: list[object]
    """The Python objects that it calls back, which must live as long as it does."""
    has_formatted: bool
    has_clipped_slice: bool

    @property
    def calls_costs(self) -> bool:
        return any(type(kept) is not _OnDemand for kept in self.kept)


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
        self._num_runs = 0
        self._num_paths = 0
        self.has_formatted = False
        self.has_clipped_slice = False

    def explore(self, forced: list[float]) -> _Tree:
        """All paths that start with the outcomes `forced`."""
        tree = self._leaf(forced)
        path = self._session.path
        for depth in reversed(range(len(forced), len(path))):
            decision = path[depth]
            other = _OPEN
            if decision.is_branch and self._is_exhaustive:
                outcomes = [earlier.outcome for earlier in path[:depth]]
                other = self.explore([*outcomes, 1.0 - decision.outcome])
            tree = _join(decision, tree, other)
        return tree

    def _leaf(self, forced: list[float]) -> _Tree:
        session = self._session
        # Half of the limit is left for this run, which may well be as long as all before it.
        is_large = session.recording.size > session.recording.MAX_SIZE // 2
        if self._num_runs >= MAX_RUNS or self._num_paths > MAX_PATHS or (forced and is_large):
            raise _OverBudget
        self._num_runs += 1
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


class _OnDemand:
    """Traces further paths for the solver, which may ask from any thread."""

    def __init__(self, runner: Runner, is_adapted: bool, num_outputs: int) -> None:
        self._runner = runner.frozen()
        self._is_adapted = is_adapted
        self._num_outputs = num_outputs
        self._kept: list[object] = []

    def trace(self, forced: list[float], point: list[float]) -> tuple[_core.Function, list[float]]:
        """The path that starts with the outcomes `forced` and goes on as `point` does."""
        signature = self._runner.signature
        session = Session(signature.num_variables, point, self._is_adapted, MAX_DECISIONS)
        try:
            with np.errstate(all="ignore"), session.activated():
                outputs = self._outputs(session, forced, point)
                # The first decision that a point makes differently, and how it makes it.
                departure: Any = -1.0
                outcome: Any = 0.0
                for depth, decision in reversed(list(enumerate(session.path))):
                    holds = decision.holds()
                    departure = select(holds, departure, depth)
                    outcome = select(holds, outcome, decision.value)
                function = session.recording.finish([*outputs, departure, outcome])
        except Exception as error:
            raise located(error, self._runner.function) from None
        self._kept += session.kept
        return function, [decision.outcome for decision in session.path]

    def _outputs(self, session: Session, forced: list[float], point: list[float]) -> list[Any]:
        try:
            outputs = self._runner.run(session, forced)
        except TooManyDecisions:
            outputs = Ending.UNDEFINED
        if outputs is Ending.UNKNOWN or session.has_caught_accident:
            self._confirm(session, outputs, point)
        if not isinstance(outputs, list):
            return [math.nan] * self._num_outputs
        if len(outputs) != self._num_outputs:
            raise TraceError(
                f"one branch returns {self._num_outputs} values and another {len(outputs)}"
            )
        return _where_valid(outputs, session.is_valid)

    def _confirm(self, session: Session, outputs: list[Any] | Ending, point: list[float]) -> None:
        """Raises unless a direct call ends as a run did in which an error may be due to tracing."""
        try:
            with suspended():
                result = self._runner.function(*self._runner.signature.numbers(np.array(point)))
        except Exception:
            result = None
        if result is None and not isinstance(outputs, list):
            return
        if result is not None and isinstance(outputs, list):
            found = list(map(session.at_point, outputs))
            expected = flatten(result, "the result")
            if len(found) == len(expected) and np.allclose(found, expected, 1e-9, 0, True):
                return
        raise session.error or session.errors_seen[0]


def record(runner: Runner, point: list[float], is_adapted: bool, may_branch: bool) -> Recorded:
    """Traces a function that can be called at `point`.

    Raises:
        TooManyDecisions: If it branches although it may not, or never ends.
    """
    try:
        return _record(runner, point, is_adapted, may_branch, is_exhaustive=True)
    except _OverBudget:
        pass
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
        if type(is_open) is not float:
            tracer = _OnDemand(runner, is_adapted, len(outputs))
            session.kept.append(tracer)
            inputs = session.recording.inputs
            others = _core.call_paths(tracer, num_variables, len(outputs), is_open, inputs)
            outputs = [select(is_open, other, value) for other, value in zip(others, outputs)]
        function = session.recording.finish(_where_valid(outputs, is_valid))
    return Recorded(function, session.kept, explorer.has_formatted, explorer.has_clipped_slice)
