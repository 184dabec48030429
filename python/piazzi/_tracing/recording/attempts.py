"""Traces a function in the least intrusive way that works, and checks the result."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import NamedTuple, TypeVar

import numpy as np

from ... import _core
from ..._common.typing import Array, Function
from ..._errors import TraceError
from ..symbolic.session import MAX_DECISIONS, TooManyDecisions, suspended
from .copying import private_copy
from .errors import located, name_of
from .paths import Recorded, TooLong, record
from .runs import Runner, Signature, flatten
from .state import Snapshot

T = TypeVar("T")


class Mismatch(TraceError):
    """A trace is not the function that it was recorded from."""


class Call(NamedTuple):
    """A direct call, on numbers."""

    point: Array
    result: Array | None


def first_that_holds(runner: Runner, point: Array, accept: Callable[[Recorded], T]) -> T:
    """What `accept` makes of the first trace for which it does not raise `Mismatch`.

    Plain NumPy with no branch needs nothing but traced arguments. All else gets stand-ins. Should
    those disturb a function that only branches, it is traced without them.
    """
    failure: BaseException | None = None
    has_branched = False
    for is_adapted, may_branch in ((False, False), (True, True), (False, True)):
        if failure is not None and not has_branched:
            break
        try:
            recorded = record(runner, point.tolist(), is_adapted, may_branch)
        except TooLong:
            raise
        except TooManyDecisions as error:
            if may_branch:
                message = (
                    f"it makes more than {MAX_DECISIONS} decisions on traced values in one call; "
                    "use np.where, or split it into many residual blocks"
                )
                raise TraceError(message).with_traceback(error.__traceback__) from None
            has_branched = True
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


def check_values(function: _core.Function, calls: list[Call]) -> None:
    """Raises `Mismatch` unless the compiled trace gives what the direct calls did."""
    mismatch = function.first_mismatch([c.point for c in calls], [c.result for c in calls])
    if mismatch is not None:
        place, values = mismatch
        raise Mismatch(
            f"its trace gives {np.array(values)} where calling it gives {calls[place].result}. It "
            "must be a pure function of its arguments, with no random numbers, no state that "
            "changes and no reliance on memory layout or object identity"
        )


def check_slopes(function: _core.Function, num_variables: int, points: Array) -> None:
    """Raises `Mismatch` if the compiled derivatives contradict the compiled values."""
    output = function.output_with_wrong_slope(num_variables, points)
    if output is not None:
        raise Mismatch(
            f"the derivative of its result {output} contradicts the differences of its values, as "
            "happens where a value is rounded or found by bisection"
        )


def general_point(point: Array, num_variables: int) -> Array:
    """A point nearby, at which no zero, one or equal pair among the variables hides a term."""
    moved = point.copy()
    moved[:num_variables] = [
        (value or 0.01) * (1 + 0.003 * math.sqrt(k % 100 + 2))
        for k, value in enumerate(point[:num_variables].tolist())
    ]
    return moved


def _call(function: Function, signature: Signature, point: Array) -> Call:
    with np.errstate(all="ignore"), suspended():
        result = function(*signature.numbers(point))
    name = f"the result of {name_of(function)}"
    return Call(point, None if result is None else flatten(result, name).astype(float))


def _calls(function: Function, signature: Signature, points: Iterable[Array]) -> list[Call]:
    """Direct calls at those of `points` at which the function does not raise."""
    calls = []
    for point in points:
        with contextlib.suppress(Exception):
            calls.append(_call(function, signature, point))
    return calls


@dataclass(frozen=True)
class Trace:
    """A checked trace, and the means to tell whether its function has changed since."""

    recorded: Recorded
    _function: Function
    _signature: Signature
    _state: Snapshot
    _witness: Call
    """A call in general position, to be repeated where the state could not all be recorded."""

    @property
    def can_go_stale(self) -> bool:
        return not self._state.is_empty

    def frozen_function(self) -> Function:
        """A copy of the function with its state as it is now."""
        return private_copy(self._function, self._state)

    def is_current(self) -> bool:
        """Whether the function is still the one that was traced."""
        if not self._state.is_unchanged():
            return False
        if self._state.is_complete:
            return True
        point, expected = self._witness
        again = _calls(self._function, self._signature, [point])
        return bool(again) and _as_bytes(again[0].result) == _as_bytes(expected)

    def holds_at(self, points: Array) -> bool:
        """Whether the trace is current, and agrees with direct calls at `points`."""
        if not self.is_current():
            return False
        calls = _calls(self._function, self._signature, points)
        try:
            if calls:
                check_values(self.recorded.function, calls)
        except Mismatch:
            return False
        return True


def _as_bytes(result: Array | None) -> bytes | None:
    return None if result is None else result.tobytes()


def trace(function: Function, signature: Signature, points: Array) -> Trace:
    """Traces `function` at the first of `points`, and checks it there and at the others.

    An error that the function also raises on the first point comes back as itself.
    """
    general = general_point(points[0], signature.num_variables)
    # A function that remembers its last call is left remembering a point that no solve will visit.
    calls = [_call(function, signature, points[0])]
    calls += _calls(function, signature, [*points[1:], general])
    state = Snapshot(function)

    def accept(recorded: Recorded) -> Recorded:
        with suspended():
            check_values(recorded.function, calls)
            # The derivatives of a cost that is called back are the user's, and may be rough.
            if not recorded.calls_costs:
                tried = np.array([points[0], general])
                check_slopes(recorded.function, signature.num_variables, tried)
        return recorded

    try:
        recorded = first_that_holds(Runner(function, signature, state), points[0], accept)
    except Exception as error:
        raise located(error, function) from None
    state = state if state.is_unchanged() else Snapshot(function)
    return Trace(recorded, function, signature, state, calls[-1])
