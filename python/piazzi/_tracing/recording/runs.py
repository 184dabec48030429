"""Calls a function once: on numbers, or on traced values along one path."""

from __future__ import annotations

import enum
import math
import sys
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._common.conversion import real_array
from ..._common.typing import AnyArray, Array, Function, Shape
from ..._errors import TraceError
from ..symbolic.bytecode import is_raise
from ..symbolic.origins import is_foundation
from ..symbolic.session import Session, raise_deliberately, run_traced
from ..symbolic.values import is_complex, is_traced, objects, wrap
from .copying import private_copy
from .effects import effects_of
from .hook import standing_in, watching
from .stand_ins import adapted
from .state import Snapshot

_ACCIDENTS = (TypeError, ValueError, IndexError, AttributeError)
"""What code that cannot take traced values raises."""

_TYPES = {"f": float, "b": bool}


@dataclass(frozen=True)
class Signature:
    """The arguments of a function. A *point* is all their values in one row."""

    shapes: Sequence[Shape]
    kinds: str
    """The dtype kind of each."""
    num_varying: int
    """How many of them, from the first, derivatives are taken by."""

    @property
    def num_variables(self) -> int:
        return sum(map(math.prod, self.shapes[: self.num_varying]))

    @property
    def size(self) -> int:
        return sum(map(math.prod, self.shapes))

    def _split(self, point: AnyArray) -> list[AnyArray]:
        pieces = []
        start = 0
        for shape in self.shapes:
            end = start + math.prod(shape)
            pieces.append(point[start:end].reshape(shape))
            start = end
        return pieces

    def numbers(self, point: Array) -> list[Any]:
        """New arguments for a direct call."""
        pieces = zip(self._split(point), self.kinds)
        return [piece.astype(_TYPES.get(kind, int))[()] for piece, kind in pieces]

    def traced(self, inputs: Sequence[Any]) -> list[Any]:
        """New arguments for a traced call."""
        arguments = []
        for piece, kind in zip(self._split(np.fromiter(inputs, object, len(inputs))), self.kinds):
            if kind != "f":
                piece.flat[:] = [
                    entry != 0 if kind == "b" else entry.as_integer() for entry in piece.flat
                ]
            arguments.append(wrap(piece))
        return arguments


def flatten(result: Any, name: str) -> AnyArray:
    """A function's result as one row. A list may mix numbers and arrays."""
    if isinstance(result, (list, tuple)) and any(
        isinstance(piece, (list, tuple, np.ndarray)) for piece in result
    ):
        return np.concatenate([flatten(piece, name) for piece in result])
    return (objects(result) if is_traced(result) else real_array(result, name)).ravel()


class Ending(enum.Enum):
    """How a traced call ends that returns no values."""

    UNDEFINED = enum.auto()
    """It returned `None` or raised on purpose: the function cannot be evaluated there."""
    UNKNOWN = enum.auto()
    """It failed by accident, on a path that perhaps no point can take."""


def _is_deliberate(error: BaseException, outer: BaseException | None) -> bool:
    """Whether a `raise` or an `assert` of the traced code is the first cause of `error`.

    `outer` is the exception that was being handled when the run began.
    """
    last = error.__traceback__
    while last is not None and last.tb_next is not None:
        last = last.tb_next
    if last is None:
        return False
    code = last.tb_frame.f_code
    module = last.tb_frame.f_globals.get("__name__")
    is_raised = is_raise(code, last.tb_lasti) and not is_foundation(module)
    cause = error.__context__
    return (is_raised or code is raise_deliberately.__code__) and (
        cause is None or cause is outer or _is_deliberate(cause, outer)
    )


class Runner:
    """Runs one function on traced values, each time from the same state."""

    def __init__(self, function: Function, signature: Signature, state: Snapshot) -> None:
        self.function = function
        self.signature = signature
        self.state = state
        self.effects = effects_of(state)
        self.is_watchful = True
        """Whether a run without stand-ins ends at code that needs them."""

    def frozen(self) -> Runner:
        """A runner that keeps the function's state as it is now."""
        function = private_copy(self.function, self.state)
        runner = Runner(function, self.signature, Snapshot(function))
        runner.is_watchful = self.is_watchful
        return runner

    def run(self, session: Session, forced: Sequence[float]) -> list[Any] | Ending:
        """The outputs of the path that starts with the outcomes `forced`."""
        session.begin_run(forced)
        arguments = self.signature.traced(session.recording.inputs)
        function = self.function
        if session.is_adapted:
            function = private_copy(function, self.state, adapted)
        elif self.effects.may_fill_foreign_table:
            function = private_copy(function, self.state)
        if self.effects.may_write:
            self.state.note_long_collections()
        outputs: list[Any] | Ending
        outer = sys.exc_info()[1]
        try:
            with standing_in() if session.is_adapted else watching(self.is_watchful):
                result = run_traced(function, arguments)
            outputs = Ending.UNDEFINED if result is None else flatten(result, "the result").tolist()
        except Exception as error:
            if isinstance(error, TraceError) and session.refusal is None:
                raise
            session.error = error
            outputs = Ending.UNDEFINED if _is_deliberate(error, outer) else Ending.UNKNOWN
        finally:
            self.state.remove_traced_values()
        if session.refusal is not None:
            raise session.refusal
        session.has_caught_accident = any(
            isinstance(error, _ACCIDENTS) and not _is_deliberate(error, outer)
            for error in session.errors_seen
        )
        if isinstance(outputs, list) and is_complex(outputs):
            raise TraceError("the result is complex; split it into real and imaginary parts")
        if len(session.path) < len(forced):
            raise TraceError("the function takes other branches each time that it is called")
        return outputs
