"""Solving one problem, and minimizing a general function."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from . import _core
from ._conversion import float_array
from ._costs.callbacks import analytic
from ._costs.plain import as_cost
from ._handles import ids_of
from ._manifolds import Manifold, check_manifold
from ._observer import observing
from ._options import BLOCK_OPTIONS, SolverOptions, merge, native_options, refuse
from ._problem import Problem, check_problem
from ._summary import Summary, make_summary
from ._typing import Array, Function


def solve(problem: Problem, options: SolverOptions | None = None, **overrides: Any) -> Summary:
    """Minimizes a problem from its arrays' current values, and updates them in place.

    Any option of `SolverOptions` can be given as a keyword. The GIL is released meanwhile, and the
    same problem and options give the same bits.

    A solve that fails numerically returns a summary that says so. After an exception from a
    callback or Ctrl-C the arrays hold the start or an accepted iterate, and the problem can be
    solved again.
    """
    native, given = check_problem(problem)._native, merge(options, overrides)
    linear, inner, subset = map(given.get, BLOCK_OPTIONS)
    orderings = [ordering and list(ordering._groups.items()) for ordering in (linear, inner)]
    ids = [] if subset is None else ids_of(subset, BLOCK_OPTIONS[2])
    with observing(given) as observer:
        return make_summary(native.solve(native_options(given), orderings, ids, observer))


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


_GENERAL = (
    "max_num_iterations",
    "max_solver_time_in_seconds",
    "function_tolerance",
    "gradient_tolerance",
    "parameter_tolerance",
    "nonlinear_conjugate_gradient_type",
    "logging_type",
    "minimizer_progress_to_stdout",
    "update_state_every_iteration",
    "check_gradients",
    "callbacks",
    "progress",
    "num_threads",
)


def minimize(
    f: Function,
    x0: Any,
    gradient: Function | Literal[True] | None = None,
    manifold: Manifold | None = None,
    **options: Any,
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
    applies = ("line_search", "bfgs", "gradient_check")
    refuse(
        given,
        lambda name: name in _GENERAL or any(part in name for part in applies),
        "does not apply to pz.minimize",
    )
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
    with observing(given, state=state) as observer:
        x, native = _core.minimize(
            binding.native, start, space._native if space else None, native_options(given), observer
        )
    summary = make_summary(native)
    success = summary.termination_type in ("CONVERGENCE", "USER_SUCCESS")
    return MinimizeResult(x=x, cost=summary.final_cost, success=success, summary=summary)
