"""Compares a trace with direct calls of its function."""

from __future__ import annotations

import contextlib
import math
import threading
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from ... import _core
from ..._common.typing import Array, Function
from ..._errors import TraceError
from ..symbolic.session import suspended
from .errors import name_of
from .runs import Signature, flatten

_NEIGHBOUR_STEP = 1e-5
"""The relative distance of a neighbour. Values are compared to 1e-9, so slopes are to 1e-4."""


class Mismatch(TraceError):
    """What runs in place of a function is not that function."""


class Call(NamedTuple):
    """A direct call, on numbers."""

    point: Array
    result: Array | None

    def is_same(self, other: Call) -> bool:
        if self.result is None or other.result is None:
            return self.result is other.result
        return self.result.tobytes() == other.result.tobytes()


class Witness(NamedTuple):
    """A point that a solve has reached, with the bounds of its variables."""

    point: Array
    lower: Array
    upper: Array

    @classmethod
    def unbounded(cls, point: Array, num_variables: int) -> Witness:
        upper = np.full(num_variables, np.inf)
        return cls(point, -upper, upper)

    def direction(self) -> Array:
        """One in general position and in proportion to the variables, that stays within the
        bounds."""
        moves = []
        bounds = zip(self.lower.tolist(), self.upper.tolist())
        for k, (x, (lower, upper)) in enumerate(zip(self.point.tolist(), bounds)):
            move = x * _spread(k)
            if not lower < x + _NEIGHBOUR_STEP * move < upper:
                move = -move if lower < x - _NEIGHBOUR_STEP * move < upper else 0.0
            moves.append(move)
        return np.array(moves)

    def neighbour(self, direction: Array) -> Array:
        moved = self.point.copy()
        moved[: len(direction)] += _NEIGHBOUR_STEP * direction
        return moved


def _spread(index: int) -> float:
    """A factor that is in no simple ratio to those of its neighbours."""
    return math.sqrt(index % 100 + 2)


def general_point(point: Array, num_variables: int, step: float = 0.003) -> Array:
    """A point nearby, at which no zero, one or equal pair among the variables hides a term."""
    moved = point.copy()
    moved[:num_variables] = [
        (value or 3 * step) * (1 + step * _spread(k))
        for k, value in enumerate(point[:num_variables].tolist())
    ]
    return moved


def call(function: Function, signature: Signature, point: Array) -> Call:
    with np.errstate(all="ignore"), suspended():
        result = function(*signature.numbers(point))
    name = f"the result of {name_of(function)}"
    return Call(point, None if result is None else flatten(result, name).astype(float))


def call_or_fail(function: Function, signature: Signature, point: Array) -> Call:
    """A call in which an error counts as no result."""
    try:
        return call(function, signature, point)
    except Exception:
        return Call(point, None)


def calls_at(function: Function, signature: Signature, points: Iterable[Array]) -> list[Call]:
    """Direct calls at those of `points` at which the function does not raise."""
    calls = []
    for point in points:
        with contextlib.suppress(Exception):
            calls.append(call(function, signature, point))
    return calls


def check_values(function: _core.Function, calls: list[Call]) -> None:
    """Raises `Mismatch` unless the compiled trace gives what the direct calls did."""
    if not calls:
        return
    mismatch = function.first_mismatch([c.point for c in calls], [c.result for c in calls])
    if mismatch is not None:
        place, values = mismatch
        raise Mismatch(
            f"its trace gives {np.array(values)} where calling it gives {calls[place].result}. It "
            "must be a pure function of its arguments, with no random numbers, no state that "
            "changes and no reliance on memory layout or object identity"
        )


def check_slopes(
    function: _core.Function, num_variables: int, points: Array, direction: Array | None = None
) -> None:
    """Raises `Mismatch` if the compiled derivatives contradict the compiled values."""
    along = [] if direction is None else direction.tolist()
    output = function.output_with_wrong_slope(num_variables, points, along)
    if output is not None:
        raise Mismatch(
            f"the derivative of its result {output} contradicts the differences of its values, as "
            "happens where a value is rounded or found by bisection"
        )


class _Untraced(Exception):
    """A check has come to a path that no residual block has taken."""


class _Checks(threading.local):
    stays_on_known_paths = False


_checks = _Checks()


class OnKnownPaths:
    """For checks at points of our own choice, which are dropped if they would need a new path."""

    def __enter__(self) -> None:
        self._outer = _checks.stays_on_known_paths
        _checks.stays_on_known_paths = True

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> bool:
        _checks.stays_on_known_paths = self._outer
        return kind is _Untraced


def enter_new_path() -> None:
    if _checks.stays_on_known_paths:
        raise _Untraced


def is_known(function: _core.Function, point: Array) -> bool:
    """Whether the trace has a result at `point`, on a path that it knows."""
    with OnKnownPaths():
        return bool(np.isfinite(function.evaluate(point[None], False)[0]).all())
    return False


def check_slopes_with_care(
    function: _core.Function, start: Witness, points: Array, direction: Array | None = None
) -> None:
    """`check_slopes`, on no path that a solve need not take. `start` is the first of `points`."""
    along = start.direction() if direction is None else direction
    if any(is_known(function, start.neighbour(side)) for side in (along, -along)):
        with OnKnownPaths():
            check_slopes(function, len(along), points, direction)
    elif is_known(function, start.point):
        # Any step leaves the path, as it does in a bisection.
        check_slopes(function, len(along), points[:1], along)
