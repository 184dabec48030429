"""Solving one problem, with or without outliers, and minimizing a general function."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from .. import _core
from .._common.conversion import float_array
from .._common.typing import AnyArray, Array, Function, Unpack
from .._errors import TraceError
from .._modelling.confirmation import blame, compare, confirmed, fall_back
from .._modelling.costs.callbacks import analytic
from .._modelling.costs.plain import as_cost
from .._modelling.handles import ids_of
from .._modelling.manifolds import Manifold, check_manifold
from .._modelling.problem import Problem, check_problem
from .._tracing.recording import Witness
from .keywords import MinimizeKeywords, SolveKeywords
from .observer import observing
from .options import BLOCK_OPTIONS, SolverOptions, merge, native_options, refuse
from .summary import Summary, make_summary


def solve(
    problem: Problem, options: SolverOptions | None = None, **overrides: Unpack[SolveKeywords]
) -> Summary:
    """Minimizes a problem from its arrays' current values, and updates them in place.

    Any option of `SolverOptions` can be given as a keyword. The GIL is released meanwhile, and the
    same problem and options give the same bits.

    A solve that fails numerically returns a summary that says so. After an exception from a
    callback or Ctrl-C the arrays hold the start or an accepted iterate, and the problem can be
    solved again.
    """
    native = check_problem(problem)._native
    given = merge(options, overrides)

    def run() -> _core.Summary:
        with observing(given) as observer:
            return native.solve(*_native_arguments(given), observer)

    return make_summary(confirmed([problem], run, is_solve=True))


def _native_arguments(given: dict[str, Any]) -> tuple[dict[str, Any], list[Any], list[_core.Ids]]:
    """The plain options, the two orderings, and the preconditioner's residual blocks."""
    linear, inner, subset = map(given.get, BLOCK_OPTIONS)
    orderings = [ordering and list(ordering._groups.items()) for ordering in (linear, inner)]
    ids = [] if subset is None else ids_of(subset, BLOCK_OPTIONS[2])
    return native_options(given), orderings, ids


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class RobustSummary:
    """What `solve_robust` found."""

    weights: Array
    """The final weight of each residual block, in the order of adding: 1 for an inlier and 0 for an
    outlier."""
    summary: Summary
    """The summary of the last solve, whose costs are those of the inliers."""
    truncated_cost: float
    """The cost with each block's term capped at that of the threshold. Of two results, the better
    has less."""
    _numbers: AnyArray
    _problem: _core.Problem

    def weights_of(self, residual_blocks: Any) -> Array:
        """The weights of some residual blocks, given by one handle or by several."""
        numbers = [np.empty(0, np.uint64)]
        for ids in ids_of(residual_blocks, "residual_blocks"):
            if not self._problem.has_residuals(ids) or (
                len(ids) and ids.number not in self._numbers
            ):
                raise ValueError("residual_blocks: a block was removed, or was not in that solve")
            numbers.append(np.arange(len(ids), dtype=np.uint64) + np.uint64(ids.number or 0))
        return self.weights[np.searchsorted(self._numbers, np.concatenate(numbers))]

    def __repr__(self) -> str:
        outliers = np.count_nonzero(self.weights == 0)
        return (
            f"<RobustSummary: {outliers} outliers in {len(self.weights)} residual blocks, "
            f"{self.summary.termination_type}>"
        )


def solve_robust(
    problem: Problem,
    options: SolverOptions | None = None,
    *,
    threshold: float | None = None,
    trusted: Any = (),
    **overrides: Unpack[SolveKeywords],
) -> RobustSummary:
    """Finds the outliers among the residual blocks, and minimizes the cost of the others.

    It uses graduated non-convexity, which is a sequence of solves. The problem keeps all its
    blocks, and its arrays are updated in place.

    Args:
        problem: Any problem. Where a block has a loss, that is applied before the threshold.
        options: As for `solve`. They apply to each solve, but the limit on time is for all.
        threshold: The largest norm that the residuals of an inlier have. The default is what
            residuals with a variance of 1 exceed about once in a thousand blocks, and less if the
            inliers show far less noise.
        trusted: Handles of the residual blocks that are known to be inliers, such as odometry.
        **overrides: Single options.
    """
    native = check_problem(problem)._native
    given = merge(options, overrides)
    inliers = ids_of(trusted, "trusted")

    def run() -> dict[str, Any]:
        with observing(given) as observer:
            return native.solve_robust(*_native_arguments(given), observer, threshold, inliers)

    found = confirmed([problem], run, is_solve=True)
    return RobustSummary(**found | {"summary": make_summary(found["summary"])}, _problem=native)


@dataclass(frozen=True, eq=False, kw_only=True)
class MinimizeResult:
    """What `minimize` found."""

    x: Array
    """The best point."""
    cost: float
    """The function's value there."""
    success: bool
    """Whether it converged."""
    summary: Summary
    """The iterations, the times and the reason for stopping."""


def minimize(
    f: Function,
    x0: Any,
    gradient: Function | Literal[True] | None = None,
    manifold: Manifold | None = None,
    **options: Unpack[MinimizeKeywords],
) -> MinimizeResult:
    """Minimizes a smooth scalar function by line search: Ceres's `GradientProblem`.

    Args:
        f: Takes a vector and returns a number, or `None` where it cannot be evaluated. Without
            `gradient` it is traced, or if it cannot be, differentiated numerically with a warning.
        x0: The start. It is left unchanged, unless `update_state_every_iteration` is set.
        gradient: The gradient in ambient space, or `True` if `f` returns `(value, gradient)`.
        manifold: What the vector moves on.
        **options: Those of `SolverOptions` for line searches, tolerances, limits and reporting.
    """
    given = merge(None, options)
    if given.pop("minimizer_type", "LINE_SEARCH") != "LINE_SEARCH":
        raise ValueError(
            "minimizer_type must be LINE_SEARCH for a function that is no sum of squares"
        )
    refuse(given, "minimize", "does not apply to pz.minimize")
    start = np.atleast_1d(float_array(x0, "x0"))
    if start.ndim != 1:
        raise ValueError(f"x0 has shape {start.shape}, but must be a vector")
    state = x0 if given.get("update_state_every_iteration") else None
    if state is not None and not (isinstance(state, np.ndarray) and state.dtype == np.float64):
        raise TypeError(
            "update_state_every_iteration writes into x0, which must be a float64 array"
        )

    cost = as_cost(f, "f") if gradient is None else analytic(f, gradient, num_residuals=1)
    binding, _, _ = cost._bind_to([start], [])
    if binding.native.num_residuals != 1:
        raise ValueError(f"f must return one number, not {binding.native.num_residuals}")
    space = check_manifold(manifold)
    start = start.copy()
    while True:
        try:
            with observing(given, state=state) as observer:
                found = _core.minimize(
                    binding.native,
                    start,
                    space._native if space else None,
                    native_options(given),
                    observer,
                )
            failures = compare([(binding, Witness.unbounded(found["x"], len(start)))])
        except TraceError as error:
            failures = blame(error, [binding])
        if not failures:
            break
        fall_back(failures, [])
    summary = make_summary(found["summary"])
    success = summary.termination_type in ("CONVERGENCE", "USER_SUCCESS")
    return MinimizeResult(x=found["x"], cost=summary.final_cost, success=success, summary=summary)
