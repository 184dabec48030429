"""A private copy that is called in place of a function which cannot be traced."""

from __future__ import annotations

import contextlib
from collections.abc import Sequence
from dataclasses import dataclass

from ..._common.typing import Array, Function
from .comparison import Mismatch, Witness, call_or_fail, general_point
from .copying import private_copy
from .errors import name_of
from .original import Original
from .runs import Signature
from .state import Snapshot

_DIFFERENCE_STEP = 1e-7
"""A copy is tried this near to the start, where numeric derivatives will go anyway."""


@dataclass(frozen=True)
class CheckedCopy:
    """It keeps the function's globals and attributes as they were when it was added."""

    function: Function
    original: Original
    failure = None

    @classmethod
    def of(cls, function: Function, signature: Signature, point: Array) -> CheckedCopy | None:
        """The copy, unless the function needs none or the copy is not the function."""
        original = Original(function, signature, Snapshot(function))
        if original.state.is_empty:
            return None
        copy = cls(private_copy(function, original.state), original)
        near = general_point(point, signature.num_variables, _DIFFERENCE_STEP)
        # The point may lie beyond a bound that is yet to be set.
        with contextlib.suppress(Mismatch, SystemExit):
            copy._compare_at([near, point])
            original.refresh()
            return copy
        return None

    def _compare_at(self, points: list[Array]) -> None:
        original = self.original
        # The copy goes first. A link that it still has to the original then shows, being stale.
        found = [call_or_fail(self.function, original.signature, point) for point in points]
        expected = [call_or_fail(original.function, original.signature, point) for point in points]
        if not all(a.is_same(b) for a, b in zip(found, expected)):
            raise Mismatch(
                f"a copy of {name_of(original.function)} with its globals and attributes gives "
                "other results than it does."
            )
        original.calls = original.calls or expected

    def compare(self, witnesses: Sequence[Witness]) -> None:
        """Raises `TraceError` unless it has the function's values there and beside the first."""
        first = witnesses[0]
        with self.original.as_added() as function:
            if function is not None:
                self._compare_at(
                    [first.neighbour(first.direction()), *(w.point for w in witnesses)]
                )
