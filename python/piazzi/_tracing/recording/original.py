"""The user's function as it was when it was added, which all that runs in its place must match."""

from __future__ import annotations

import contextlib
import threading
from collections.abc import Iterator

from ..._common.typing import Function
from .comparison import Call, call_or_fail
from .copying import private_copy
from .runs import Signature
from .state import Snapshot


class Original:
    """It is the function itself while that is unchanged, and after that a copy, if one has
    passed."""

    def __init__(self, function: Function, signature: Signature, state: Snapshot) -> None:
        self.function = function
        self.signature = signature
        self.state = state
        self.calls: list[Call] = []
        """What it gave when it was added. The last is in general position, if any is."""
        self._copy: Function | None = None
        self._copy_state: Snapshot | None = None
        self._has_copy_passed = False
        self._lock = threading.RLock()

    def keep_copy(self) -> None:
        self.refresh()
        self._copy = private_copy(self.function, self.state)
        # What it shares with the function can still change under it.
        self._copy_state = None if self.state.is_complete else Snapshot(self._copy)

    def refresh(self) -> None:
        """Accepts the changes that the function has made to its own state, in our calls."""
        if not self.state.is_unchanged():
            self.state = Snapshot(self.function)

    def state_is_unchanged(self) -> bool:
        return self.state.is_unchanged()

    def _repeats(self, function: Function, calls: list[Call]) -> bool:
        return all(call_or_fail(function, self.signature, c.point).is_same(c) for c in calls)

    def is_current(self) -> bool:
        """Whether the function is still the one that was added."""
        if not self.state.is_unchanged():
            return False
        if self.state.is_complete:
            return True
        is_same = self._repeats(self.function, self.calls[-1:])
        if is_same:
            self.refresh()
        return is_same

    def passed_copy(self) -> Function | None:
        if self._copy is not None and not self._has_copy_passed:
            is_intact = self._copy_state is None or self._copy_state.is_unchanged()
            self._has_copy_passed = is_intact and self._repeats(self._copy, self.calls)
            self._copy = self._copy if self._has_copy_passed else None
        return self._copy

    @contextlib.contextmanager
    def as_added(self) -> Iterator[Function | None]:
        """The function to call directly, or `None` if it has changed and no copy serves."""
        with self._lock:
            if not self.is_current():
                yield self.passed_copy()
                return
            try:
                yield self.function
            finally:
                self.refresh()
