"""The Jacobian of a whole residual vector, from whatever SciPy's `jac` argument is."""

from __future__ import annotations

import itertools
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator

import piazzi as pz

Vector = Any


def given_jacobian(jac: Callable[[Vector], Any], shape: tuple[int, int]) -> Callable[[Vector], Any]:
    def jacobian(x: Vector) -> Any:
        matrix = jac(x)
        if isinstance(matrix, LinearOperator):
            raise ValueError("`jac` returns a LinearOperator, but piazzi needs the entries.")
        matrix = (
            sparse.csr_array(matrix, dtype=float)
            if sparse.issparse(matrix)
            else np.array(matrix, float, ndmin=2)
        )
        if matrix.shape != shape:
            raise ValueError(f"`jac` returns shape {matrix.shape}, not {shape}.")
        return matrix

    return jacobian


def _group_columns(pattern: Any) -> Any:
    """A group for each column, such that no two of a group share a row."""
    columns, groups = pattern.tocsc(), np.empty(pattern.shape[1], dtype=int)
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
    step: Any,
    pattern: Any,
) -> Callable[[Vector], Any]:
    """With a `pattern`, columns that share no row are moved together."""
    if step is not None and np.ptp(step) > 0:
        raise ValueError(
            "`diff_step` must be one number: piazzi adapts it to each parameter itself."
        )
    options: dict[str, Any] = {} if step is None else {"relative_step_size": float(np.max(step))}
    groups = None if pattern is None else _group_columns(pattern)

    def differences(
        function: Callable[[Vector], Vector], point: Vector, limits: tuple[Any, Any]
    ) -> Any:
        if scheme == "cs":
            tiny = options.get("relative_step_size", 1e-20) * np.where(point == 0, 1, np.abs(point))
            return np.array([function(point + move).imag for move in np.diag(1j * tiny)]).T / tiny
        problem, point = pz.Problem(), point.copy()
        cost = pz.numeric_diff(
            function,
            "forward" if scheme == "2-point" else "central",
            num_residuals=size,
            **{"relative_step_size": 1e-7 if scheme == "2-point" else 1e-6} | options,
        )
        block = problem.add_residual_block(cost, None, [point])
        problem.set_bounds(point, *limits)
        try:
            return problem.evaluate_residual_block(block).jacobians[0]
        except pz.EvaluationError:
            return np.full((size, len(point)), np.nan)

    def jacobian(x: Vector) -> Any:
        if groups is None:
            return differences(fun, x, bounds)
        # Each parameter moves toward the side with more room, by a multiple of its own size.
        above, below = bounds[1] - x, x - bounds[0]
        reach = np.minimum(np.maximum(np.abs(x), 1), np.maximum(above, below)) * np.where(
            above >= below, 1, -1
        )
        limits = (0.0, 1.0) if np.isfinite(bounds).any() else (None, None)
        compressed = differences(
            lambda moves: fun(x + reach * moves[groups]), np.zeros(groups.max() + 1), limits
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
