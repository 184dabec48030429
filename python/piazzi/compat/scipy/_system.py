"""One residual vector as a problem with a residual block for each component."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse

import piazzi as pz

from ._arguments import Vector


class PatternGrew(Exception):
    """A sparse Jacobian has an entry where the earlier ones had none."""


class OutOfEvaluations(Exception):
    """Ends a solve in mid-iteration, since one iteration may evaluate several times."""


class System(pz.EvaluationCallback):
    """Evaluates the whole vector once for each point. The residual blocks then pick their rows.

    The problem's parameters are `x / scale`.
    """

    def __init__(
        self,
        fun: Callable[[Vector], Vector],
        jac: Callable[[Vector], Any],
        x0: Vector,
        f0: Vector,
        bounds: tuple[Vector, Vector],
        scale: Vector,
        rho: Callable[[Vector], Any] | None,
    ) -> None:
        self._fun = fun
        self._jac = jac
        self._bounds = bounds
        self._scale = scale
        self._rho = rho
        self._scaled = x0 / scale
        self._point = self._scaled.copy()
        self.values = f0
        self.jacobian = jac(x0)
        self._pattern = abs(self.jacobian) if sparse.issparse(self.jacobian) else None
        self.nfev = self.njev = 1
        self.max_nfev = np.inf
        self._seen: dict[bytes, tuple[Vector, Any]] = {}
        self._iterate = self._point.tobytes()

    @property
    def x(self) -> Vector:
        return np.clip(self._scaled * self._scale, *self._bounds)

    def update(self, with_jacobian: bool) -> None:
        if not np.array_equal(self._point, self._scaled):
            self._seen[self._point.tobytes()] = self.values, self.jacobian
            self._point = self._scaled.copy()
            known = self._seen.pop(self._point.tobytes(), None)
            self.values, self.jacobian = known or (self._fun(self.x), None)
            self.nfev += known is None
            self._forget()
        if with_jacobian and self.jacobian is None:
            self.jacobian = self._jac(self.x)
            self.njev += 1

    def note_iterate(self, _: pz.IterationSummary) -> None:
        """Called after each iteration, when the parameters hold the best point."""
        self._iterate = self._scaled.tobytes()

    def _forget(self) -> None:
        """Keeps the iterate, to which the solver comes back, and the last other point."""
        others = [key for key in self._seen if key != self._iterate]
        for key in others[:-1]:
            del self._seen[key]

    def prepare_for_evaluation(self, evaluate_jacobians: bool, new_evaluation_point: bool) -> None:
        is_known = np.array_equal(self._point, self._scaled) or self._scaled.tobytes() in self._seen
        if self.nfev >= self.max_nfev and not is_known:
            raise OutOfEvaluations
        self.update(evaluate_jacobians)
        self._residuals, self._weights = self.values, np.ones(len(self.values))
        if self._rho is not None:
            # Residuals whose squares are the losses, since a callable loss sees all at once.
            rho = self._rho(self.values)
            self._residuals = np.copysign(np.sqrt(rho[0]), self.values)
            self._weights = np.divide(
                rho[1] * self.values, self._residuals, out=np.sqrt(rho[1]), where=rho[0] > 0
            )
        if evaluate_jacobians and self._pattern is not None:
            self.jacobian = sparse.csr_array(self.jacobian)
            union = (self._pattern != 0) + (self.jacobian != 0)
            if union.nnz > (self._pattern != 0).nnz:
                self._pattern = union.astype(float)
                raise PatternGrew

    def assume_pattern(self, pattern: Any) -> None:
        self._pattern = sparse.csr_array(pattern != 0, dtype=float)

    def to_problem(self, loss: pz.LossFunction | None) -> pz.Problem:
        problem = pz.Problem(evaluation_callback=self)
        size = len(self.values)
        lower, upper = (side / self._scale for side in self._bounds)
        if self._pattern is None:
            problem.add_residual_blocks(
                self._cost(slice(None), None), loss, [self._scaled], [np.arange(size)]
            )
            problem.set_bounds(self._scaled, lower, upper)
            return problem
        table = self._scaled[:, None]
        pattern = sparse.csr_array(self._pattern != 0)
        problem.add_parameter_block(table)
        problem.set_bounds(table, lower[:, None], upper[:, None])
        counts = np.diff(pattern.indptr)
        for count in np.unique(counts):
            rows = np.flatnonzero(counts == count)
            # A row without entries still counts toward the cost, so it takes any one column.
            columns = (
                pattern.indices[pattern.indptr[rows] + np.arange(count)[:, None]]
                if count
                else np.zeros((1, len(rows)), int)
            )
            problem.add_residual_blocks(
                self._cost(rows, columns), loss, [(table, index) for index in columns]
            )
        return problem

    def _cost(self, rows: Any, columns: Any) -> pz.Cost:
        def derivatives(*_: Any) -> list[Any]:
            if columns is None:
                matrix = (
                    self.jacobian.toarray() if sparse.issparse(self.jacobian) else self.jacobian
                )
                return [self._weights[:, None] * matrix * self._scale]
            return [
                self._weights[rows] * self.jacobian[rows, index] * self._scale[index]
                for index in columns
            ]

        return pz.analytic(
            lambda *_: self._residuals[rows], derivatives, vectorized=True, num_residuals=1
        )
