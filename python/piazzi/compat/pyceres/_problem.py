"""pyceres's problem, solve and covariance."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

import piazzi as pz

from ._modelling import CostFunction, LossFunction, Manifold, as_cost, ours
from ._records import CovarianceOptions, ProblemOptions, SolverOptions, SolverSummary

ResidualBlock = pz.ResidualBlock


class EvaluationCallback:
    """pyceres has this name but no way to use it. `piazzi.EvaluationCallback` works."""


def _flat(values: Any) -> Any:
    """A view with one axis of a parameter block of any shape."""
    if not isinstance(values, np.ndarray) or values.ndim == 1:
        return values
    view = np.asarray(values).reshape(-1, order="A")
    if not np.may_share_memory(view, values):
        raise ValueError("a parameter block with several axes must be contiguous")
    return view


@dataclass
class CRSMatrix:
    num_rows: int = 0
    num_cols: int = 0
    rows: list[int] = field(default_factory=list)
    cols: list[int] = field(default_factory=list)
    values: list[float] = field(default_factory=list)

    def to_tuple(self) -> tuple[Any, Any, Any]:
        """The row, the column and the value of each entry."""
        rows = np.repeat(np.arange(self.num_rows, dtype=np.int32), np.diff(self.rows))
        return rows, np.array(self.cols, np.int32), np.array(self.values)


class EvaluateOptions:
    def __init__(self) -> None:
        self.apply_loss_function = True
        self.num_threads = 1
        self._selection: dict[str, Any] = {}

    def set_parameter_blocks(self, parameter_blocks: Sequence[Any]) -> None:
        self._selection["parameter_blocks"] = list(map(_flat, parameter_blocks)) or None

    def set_residual_blocks(self, residual_blocks: Sequence[ResidualBlock]) -> None:
        self._selection["residual_blocks"] = list(residual_blocks) or None


def _forwarded(name: str) -> Any:
    def method(self: Problem, values: Any, *args: Any, **kwargs: Any) -> Any:
        return getattr(self._problem, name)(_flat(values), *args, **kwargs)

    return method


def _count(name: str) -> Any:
    return lambda self: getattr(self._problem, name)


class Problem:
    def __init__(self, options: ProblemOptions | None = None) -> None:
        self._problem = pz.Problem()
        self._manifolds: dict[pz.Manifold | None, Manifold] = {}

    num_parameter_blocks = _count("num_parameter_blocks")
    num_parameters = _count("num_parameters")
    num_residual_blocks = _count("num_residual_blocks")
    num_residuals = _count("num_residuals")
    get_parameter_lower_bound = _forwarded("get_parameter_lower_bound")
    get_parameter_upper_bound = _forwarded("get_parameter_upper_bound")
    has_manifold = _forwarded("has_manifold")
    has_parameter_block = _forwarded("has_parameter_block")
    is_parameter_block_constant = _forwarded("is_parameter_block_constant")
    parameter_block_size = _forwarded("parameter_block_size")
    parameter_block_tangent_size = _forwarded("parameter_block_tangent_size")
    remove_parameter_block = _forwarded("remove_parameter_block")
    set_parameter_block_constant = _forwarded("set_parameter_block_constant")
    set_parameter_block_variable = _forwarded("set_parameter_block_variable")
    set_parameter_lower_bound = _forwarded("set_parameter_lower_bound")
    set_parameter_upper_bound = _forwarded("set_parameter_upper_bound")

    def _adopt(self, manifold: Manifold | None) -> pz.Manifold | None:
        if manifold is None:
            return None
        self._manifolds[ours(manifold, Manifold, "manifold")._manifold] = manifold
        return manifold._manifold

    def add_parameter_block(self, values: Any, size: int, manifold: Manifold | None = None) -> None:
        if np.size(values) != size:
            raise ValueError(f"size is {size}, but the block has {np.size(values)} values")
        self._problem.add_parameter_block(_flat(values), self._adopt(manifold))

    def set_manifold(self, values: Any, manifold: Manifold | None) -> None:
        self._problem.set_manifold(_flat(values), self._adopt(manifold))

    def get_manifold(self, values: Any) -> Manifold | None:
        return self._manifolds.get(self._problem.get_manifold(_flat(values)))

    def add_residual_block(
        self, cost: CostFunction, loss: Any, paramv: Sequence[Any]
    ) -> ResidualBlock:
        if loss is not None:
            loss = (
                LossFunction(loss) if isinstance(loss, dict) else ours(loss, LossFunction, "loss")
            )._loss
        native = cost if isinstance(cost, pz.Cost) else as_cost(cost)
        return self._problem.add_residual_block(native, loss, [_flat(block) for block in paramv])

    def remove_residual_block(self, residual_block: ResidualBlock) -> None:
        self._problem.remove_residual_block(residual_block)

    def _evaluate(self, options: EvaluateOptions | None, derivatives: bool) -> pz.Evaluation:
        options = options or EvaluateOptions()
        return self._problem.evaluate(
            apply_loss_function=options.apply_loss_function,
            num_threads=None if options.num_threads < 0 else options.num_threads,
            derivatives=derivatives,
            **options._selection,
        )

    def evaluate_residuals(
        self, options: Any = None, *, residual_block_ids: Any = None
    ) -> list[float]:
        blocks = options if isinstance(options, (list, tuple)) else residual_block_ids
        if blocks is not None:
            options = EvaluateOptions()
            options.set_residual_blocks(blocks)
        return list(self._evaluate(options, False).residuals.tolist())

    def evaluate_jacobian(self, options: EvaluateOptions | None = None) -> CRSMatrix:
        matrix: Any = self._evaluate(options, True).jacobian
        return CRSMatrix(
            matrix.shape[0],
            matrix.shape[1],
            matrix.indptr.tolist(),
            matrix.indices.tolist(),
            matrix.data.tolist(),
        )


def solve(
    options: SolverOptions | dict[str, Any], problem: Problem, summary: SolverSummary
) -> None:
    """Solves `problem`, and fills `summary`."""
    given = (
        SolverOptions(options)
        if isinstance(options, dict)
        else ours(options, SolverOptions, "options")
    )
    ours(summary, SolverSummary, "summary")._fill(
        pz.solve(ours(problem, Problem, "problem")._problem, given._options()), given
    )


class Covariance:
    def __init__(self, options: CovarianceOptions | dict[str, Any]) -> None:
        self._options = CovarianceOptions(options)._for_piazzi()
        if self._options["algorithm_type"] != "DENSE_SVD":
            self._options["null_space_rank"] = 0
        if self._options["num_threads"] < 0:
            self._options["num_threads"] = None
        self._covariance: pz.Covariance | None = None

    def compute(self, blocks: Sequence[tuple[Any, Any]], problem: Problem) -> bool:
        """Returns whether the covariances of `blocks` exist."""
        self._covariance = None
        try:
            covariance = pz.Covariance(problem._problem, **self._options)
            for block in (block for pair in blocks for block in pair):
                covariance.block(_flat(block))
        except (pz.RankDeficientError, pz.EvaluationError):
            return False
        self._covariance = covariance
        return True

    def get_covariance_block(self, block1: Any, block2: Any) -> Any:
        return self._covariance and self._covariance.block(_flat(block1), _flat(block2))

    def get_covariance_block_tangent_space(self, block1: Any, block2: Any, problem: Problem) -> Any:
        return self._covariance and self._covariance.block(
            _flat(block1), _flat(block2), tangent=True
        )
