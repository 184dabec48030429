"""Traces a function in the least intrusive way that works, and checks the result."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TypeVar

import numpy as np

from ... import _core
from ..._common.typing import Array, Function
from ..._errors import TraceError
from ..symbolic.session import MAX_DECISIONS, TooManyDecisions, suspended
from .comparison import (
    Mismatch,
    OnKnownPaths,
    Witness,
    call,
    call_or_fail,
    calls_at,
    check_slopes,
    check_slopes_with_care,
    check_values,
    general_point,
    is_known,
)
from .errors import located
from .hook import NeedsStandIns
from .original import Original
from .paths import OnDemand, Recorded, TooLong, record
from .runs import Runner, Signature
from .state import Snapshot

T = TypeVar("T")


def first_that_holds(runner: Runner, point: Array, accept: Callable[[Recorded], T]) -> T:
    """What `accept` makes of the first trace for which it does not raise `Mismatch`.

    Plain NumPy with no branch needs nothing but traced arguments. All else gets stand-ins. Should
    those disturb a function that did not fail without them, it is traced without them after all.
    """
    if "FloatingPointError" in runner.state.names:
        raise TraceError("it handles FloatingPointError, which a trace never raises")
    failure: BaseException | None = None
    was_cut_short = False
    for is_adapted, may_branch in ((False, False), (True, True), (False, True)):
        if failure is not None and not was_cut_short:
            break
        # The run with stand-ins has shown that the function leaves the memory of arrays alone.
        runner.is_watchful = failure is None
        try:
            recorded = record(runner, point.tolist(), is_adapted, may_branch)
        except TooLong:
            raise
        except (TooManyDecisions, NeedsStandIns) as error:
            if may_branch:
                message = (
                    f"it makes more than {MAX_DECISIONS} decisions on traced values in one call; "
                    "use np.where, or split it into many residual blocks"
                )
                raise TraceError(message).with_traceback(error.__traceback__) from None
            was_cut_short = True
            continue
        except Exception as error:
            # Without stand-ins, the function might catch what was refused, and go on unseen.
            if is_adapted and isinstance(error, TraceError):
                raise
            failure = error if is_adapted else failure
            continue
        try:
            return accept(recorded)
        except Mismatch as error:
            failure = error if is_adapted else failure
    assert failure is not None
    raise failure


@dataclass(frozen=True)
class Trace:
    """A trace, which is only a cache of its original."""

    function: _core.Function
    original: Original
    recorded: Recorded
    on_demand: OnDemand | None

    @property
    def failure(self) -> TraceError | None:
        """Why it could not go on during a solve, if it could not."""
        return self.on_demand.failure if self.on_demand else None

    def holds_at(self, points: Array) -> bool:
        """Whether the function is known to be unchanged, and agrees with the trace at `points`."""
        original = self.original
        if not (original.state.is_complete and original.state.is_unchanged()):
            return False
        try:
            check_values(self.function, calls_at(original.function, original.signature, points))
        except TraceError:
            return False
        finally:
            original.refresh()
        return True

    def compare(self, witnesses: Sequence[Witness]) -> None:
        """Raises `TraceError` unless it has the function's values there, and at the first its
        slope."""
        signature = self.original.signature
        if self.on_demand and self.on_demand.has_endless_path:
            witnesses = [each for each in witnesses if is_known(self.function, each.point)]
        if not witnesses:
            return
        first = witnesses[0]
        direction = first.direction()
        neighbour = first.neighbour(direction)
        with self.original.as_added() as function:
            if function is None:
                return
            calls = [call_or_fail(function, signature, witness.point) for witness in witnesses]
            if is_known(self.function, neighbour):
                calls += calls_at(function, signature, [neighbour])
        try:
            with OnKnownPaths():
                check_values(self.function, calls)
            if not self.recorded.kept and calls[0].result is not None:
                check_slopes_with_care(self.function, first, first.point[None], direction)
        except Mismatch as error:
            raise located(error, self.original.function) from None


def trace(function: Function, signature: Signature, points: Array) -> Trace:
    """Traces `function` at the first of `points`, and checks it there and at the others.

    An error that the function also raises on the first point comes back as itself.
    """
    calls = [call(function, signature, points[0]), *calls_at(function, signature, points[1:])]
    original = Original(function, signature, Snapshot(function))
    runner = Runner(function, signature, original.state)
    effects = runner.effects
    general = general_point(points[0], signature.num_variables)
    if effects.is_harmless:
        # A function that remembers its last call is left remembering a point that no solve visits.
        calls += calls_at(function, signature, [general])
        original.refresh()
        runner = Runner(function, signature, original.state)
    original.calls = calls

    def accept(recorded: Recorded) -> Trace:
        compiled = recorded.function
        on_demand = None
        if recorded.is_open:
            on_demand = OnDemand(runner, original, recorded.is_adapted, recorded.num_values)
            compiled = on_demand.complete(compiled)
        traced = Trace(compiled, original, recorded, on_demand)
        original.refresh()
        with suspended():
            if not effects.is_harmless and is_known(compiled, general):
                original.calls = calls + calls_at(function, signature, [general])
                original.refresh()
            check_values(compiled, original.calls)
            # The derivatives of a cost that is called back are the user's, and may be rough.
            if not recorded.kept:
                tried = np.array([points[0], general])
                if effects.is_harmless:
                    check_slopes(compiled, signature.num_variables, tried)
                else:
                    start = Witness.unbounded(points[0], signature.num_variables)
                    check_slopes_with_care(compiled, start, tried)
        return traced

    try:
        traced = first_that_holds(runner, points[0], accept)
    except Exception as error:
        raise located(error, function) from None
    finally:
        if effects.may_write:
            # This overwrites the traced values in places that no snapshot sees.
            with contextlib.suppress(Exception):
                call(function, signature, original.calls[-1].point)
    original.refresh()
    if not original.state.is_empty and (
        effects.may_write or traced.recorded.is_adapted or traced.on_demand
    ):
        original.keep_copy()
    return traced
