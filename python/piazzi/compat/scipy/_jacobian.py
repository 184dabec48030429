"""The Jacobian of a whole residual vector, from whatever SciPy's `jac` argument is."""

from __future__ import annotations

import itertools
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator

import piazzi as pz

from ._arguments import Vector

_COLUMNS_AT_ONCE = 64
"""A `LinearOperator` gives dense columns, so few are held before their zeros are dropped."""


def _entries(operator: Any) -> Any:
    size = operator.shape[1]
    step = _COLUMNS_AT_ONCE
    units = (np.eye(size, min(step, size - first), -first) for first in range(0, size, step))
    return sparse.hstack([sparse.csc_array(operator @ columns) for columns in units])


def given_jacobian(jac: Callable[[Vector], Any], shape: tuple[int, int]) -> Callable[[Vector], Any]:
    def jacobian(x: Vector) -> Any:
        matrix = jac(x)
        matrix = _entries(matrix) if isinstance(matrix, LinearOperator) else matrix
        matrix = (
            sparse.csr_array(matrix, dtype=float)
            if sparse.issparse(matrix)
            else np.array(matrix, float, ndmin=2)
        )
        if matrix.shape != shape:
            raise ValueError(
                f"The return value of `jac` has wrong shape: {matrix.shape}, not {shape}."
            )
        return matrix

    return jacobian


def _group_columns(pattern: Any) -> Any:
    """A group for each column, such that no two of a group share a row."""
    columns = pattern.tocsc()
    groups = np.empty(pattern.shape[1], dtype=int)
    taken: list[Any] = []
    for j in range(len(groups)):
        rows = columns.indices[columns.indptr[j] : columns.indptr[j + 1]]
        groups[j] = next(
            k for k in itertools.count() if k == len(taken) or not taken[k][rows].any()
        )
        if groups[j] == len(taken):
            taken.append(np.zeros(pattern.shape[0], dtype=bool))
        taken[groups[j]][rows] = True
    return groups


def numeric_jacobian(
    fun: Callable[[Vector], Vector],
    size: int,
    scheme: str,
    bounds: tuple[Vector, Vector],
    step: Any = None,
    pattern: Any = None,
    map_points: Callable[..., Any] | None = None,
) -> Callable[[Vector], Any]:
    """With a `pattern`, columns that share no row are moved together.

    Steps adapt to what the function returns, so `map_points` gets the first point of each column,
    which is known beforehand. Any further ones are evaluated here.
    """
    default = {"2-point": 1e-7, "3-point": 1e-6, "cs": 1e-20}[scheme]
    relative_step = default if step is None else float(np.max(step))
    shares = None if step is None or not np.ptp(step) else np.asarray(step) / relative_step
    groups = None if pattern is None else _group_columns(pattern)

    def differences(place: Callable[[Vector], Vector], point: Vector, limits: Any) -> Any:
        """Those of `fun(place(point))`."""
        steps = relative_step * np.where(point == 0, 1, np.abs(point))
        if scheme == "cs":
            moved = [place(point + move) for move in np.diag(1j * steps)]
            return np.array(list((map_points or map)(fun, moved))).imag.T / steps
        known = {}
        if map_points is not None:
            signs = (1, -1) if scheme == "3-point" else (1,)
            moved = [place(point + sign * move) for move in np.diag(steps) for sign in signs]
            moved = [x for x in moved if ((bounds[0] <= x) & (x <= bounds[1])).all()]
            known = dict(zip([x.tobytes() for x in moved], map_points(fun, moved)))

        def function(point: Vector) -> Vector:
            x = place(point)
            return known[x.tobytes()] if known and x.tobytes() in known else fun(x)

        problem = pz.Problem()
        point = point.copy()
        method = "forward" if scheme == "2-point" else "central"
        cost = pz.numeric_diff(
            function, method, num_residuals=size, relative_step_size=relative_step
        )
        block = problem.add_residual_block(cost, None, [point])
        problem.set_bounds(point, *limits)
        try:
            return problem.evaluate_residual_block(block).jacobians[0]
        except pz.EvaluationError:
            return np.full((size, len(point)), np.nan)

    def jacobian(x: Vector) -> Any:
        if groups is None and shares is None:
            return differences(lambda point: point, x, bounds)
        if groups is None:
            # Each parameter moves by its own share of the largest step.
            stretched = [x + (side - x) / shares for side in bounds]
            return differences(lambda point: x + shares * (point - x), x, stretched) / shares
        # Each parameter moves toward the side with more room, by a multiple of its own size.
        above = bounds[1] - x
        below = x - bounds[0]
        reach = np.minimum(np.maximum(np.abs(x), 1), np.maximum(above, below)) * np.where(
            above >= below, 1, -1
        )
        reach = reach if shares is None else shares * reach
        limits = (0.0, 1.0) if np.isfinite(bounds).any() else (None, None)
        compressed = differences(
            lambda moves: x + reach * moves[groups], np.zeros(groups.max() + 1), limits
        )
        entries = pattern.tocoo()
        return sparse.csr_array(
            (
                compressed[entries.row, groups[entries.col]] / reach[entries.col],
                (entries.row, entries.col),
            ),
            shape=pattern.shape,
        )

    return jacobian
