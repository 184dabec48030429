"""Exceptions and warnings."""

from __future__ import annotations

import contextlib
import contextvars
import sys
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from ._common.records import MovingBlock
from ._common.typing import Array


class PiazziError(Exception):
    """The base of the errors for which Python has no type of its own."""


class TraceError(PiazziError):
    """A function given to `autodiff` does something that cannot be traced."""


class EvaluationError(PiazziError):
    """A residual or a derivative is not finite where it has to be."""


class FormatError(PiazziError, ValueError):
    """A file is malformed. The message names the line."""


class BlockIndexError(ValueError, IndexError):
    """An index of `(table, index)` is out of range."""


class PiazziWarning(UserWarning):
    """Something was repaired or left out, and the work went on."""


@dataclass(frozen=True, eq=False)
class UnconstrainedBlock:
    """A parameter block that can move without changing the residuals."""

    name: str
    """What error messages call the block."""
    array: Array
    """The block, or the table that it is a row of."""
    row: int | None
    """The block's row, if `array` is a table."""
    coordinates: tuple[int, ...]
    """The tangent coordinates that move."""


class RankDeficientError(PiazziError):
    """A covariance does not exist, because the residuals leave some direction unconstrained."""

    null_space_size: int
    """The number of such directions. The message says if there may be more."""
    blocks: tuple[UnconstrainedBlock, ...]
    """The blocks that move along them."""

    def __init__(
        self, message: str, null_space_size: int = 0, blocks: Sequence[UnconstrainedBlock] = ()
    ) -> None:
        super().__init__(message)
        self.null_space_size = null_space_size
        self.blocks = tuple(blocks)


def unconstrained_blocks(blocks: Sequence[MovingBlock]) -> tuple[UnconstrainedBlock, ...]:
    return tuple(
        UnconstrainedBlock(block["name"], block["array"], block["row"], tuple(block["coordinates"]))
        for block in blocks
    )


def rank_deficient(message: str, size: int, blocks: Sequence[MovingBlock]) -> RankDeficientError:
    """Builds the error for the native module."""
    return RankDeficientError(message, size, unconstrained_blocks(blocks))


_is_silent = contextvars.ContextVar("is_silent", default=False)


@contextlib.contextmanager
def without_warnings() -> Iterator[None]:
    """Drops the package's own warnings on this thread, as `warnings.catch_warnings` cannot."""
    token = _is_silent.set(True)
    try:
        yield
    finally:
        _is_silent.reset(token)


def warn(message: str) -> None:
    """Gives a `PiazziWarning` at the line that called into the package."""
    if _is_silent.get():
        return
    level = 1
    frame = sys._getframe()
    while frame.f_back and frame.f_globals.get("__name__", "").partition(".")[0] == "piazzi":
        level = level + 1
        frame = frame.f_back
    warnings.warn(message, PiazziWarning, stacklevel=level)
