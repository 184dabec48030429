"""The named records that the native module returns, each as a `dict`."""

from __future__ import annotations

from typing import Any, TypedDict

from .typing import AnyArray, Array


class Counts(TypedDict):
    parameter_blocks: int
    parameters: int
    residual_blocks: int
    residuals: int
    residual_groups: int


class BlockSettings(TypedDict):
    """Each field has an entry for each of the selected parameter blocks."""

    is_constant: list[bool]
    tangent_size: list[int]
    manifold: list[Any]


class Term(TypedDict):
    """What some residual blocks were added with."""

    first: int
    binding: Any
    loss: Any


class CompressedRows(TypedDict):
    data: Array
    indices: AnyArray
    indptr: AnyArray
    shape: tuple[int, int]


class ProblemValues(TypedDict):
    cost: float
    residuals: Array
    gradient: Array | None
    jacobian: CompressedRows | None


class BlockValues(TypedDict):
    cost: float
    residuals: list[float]
    jacobians: list[list[float] | None]


class MovingBlock(TypedDict):
    """The fields of an `UnconstrainedBlock`."""

    name: str
    array: Array
    row: int | None
    coordinates: list[int]


class Marginals(TypedDict):
    values: Array
    skipped: list[int]
    """The rows that have no covariance, and so no values."""


class ExportedTerm(TypedDict):
    binding: Any
    loss: Any
    positions: AnyArray
    """For one residual block after another, the positions of its parameter blocks."""
    data: Array


class ExportedProblem(TypedDict):
    """A problem as plain values, which can be sent to another process.

    The lists have an entry for each parameter block, and the arrays one for each parameter.
    """

    sizes: list[int]
    is_constant: list[bool]
    manifolds: list[Any]
    values: Array
    lower: Array
    upper: Array
    terms: list[ExportedTerm]
