"""`scipy.optimize.least_squares`."""

from __future__ import annotations

import contextlib
import inspect
import itertools
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse
from scipy.optimize import OptimizeResult

import piazzi as pz
from piazzi._errors import without_warnings

from ._arguments import (
    EPSILON,
    LOSSES,
    Vector,
    iterative_options,
    open_bounds,
    read_bounds,
    read_scale,
    read_tolerances,
    require,
    worker_map,
)
from ._jacobian import given_jacobian, numeric_jacobian
from ._system import OutOfEvaluations, PatternGrew, System


def _status(summary: pz.Summary) -> int:
    if summary.termination_type == "CONVERGENCE":
        return {"FUNCTION_TOLERANCE": 2, "PARAMETER_TOLERANCE": 3}.get(summary.stop_reason, 1)
    return {"NO_CONVERGENCE": 0, "USER_SUCCESS": -2}.get(summary.termination_type, -1)


def least_squares(
    fun: Callable[..., Any],
    x0: Any,
    jac: Any = "2-point",
    bounds: Any = (-np.inf, np.inf),
    method: str = "trf",
    ftol: float | None = 1e-8,
    xtol: float | None = 1e-8,
    gtol: float | None = 1e-8,
    x_scale: Any = None,
    loss: Any = "linear",
    f_scale: float = 1.0,
    diff_step: Any = None,
    tr_solver: str | None = None,
    tr_options: dict[str, Any] | None = None,
    jac_sparsity: Any = None,
    max_nfev: int | None = None,
    verbose: int = 0,
    args: Any = (),
    kwargs: dict[str, Any] | None = None,
    callback: Callable[..., Any] | None = None,
    workers: Any = None,
) -> Any:
    """SciPy's `least_squares`, on piazzi's algorithms.

    `"trf"` and `"lm"` run Levenberg-Marquardt and `"dogbox"` runs dogleg, each with an active set
    for bounds. `tr_solver="lsmr"`, or `tr_options`, runs CGNR. A `LinearOperator` is turned into a
    sparse matrix, one column at a time.
    """
    require(method in ("trf", "dogbox", "lm"), "`method` must be 'trf', 'dogbox' or 'lm'.")
    require(
        callable(jac) or jac in ("2-point", "3-point", "cs"),
        "`jac` must be '2-point', '3-point', 'cs' or callable.",
    )
    require(tr_solver in (None, "exact", "lsmr"), "`tr_solver` must be None, 'exact' or 'lsmr'.")
    require(
        callable(loss) or loss in LOSSES,
        f"`loss` must be one of {list(LOSSES)} or a callable.",
    )
    require(method != "lm" or loss == "linear", "method='lm' supports only 'linear' loss function.")
    require(verbose in (0, 1, 2), "`verbose` must be in [0, 1, 2].")
    require(max_nfev is None or max_nfev > 0, "`max_nfev` must be None or positive integer.")
    require(not np.iscomplexobj(x0), "`x0` must be real.")
    start = np.array(x0, dtype=float, ndmin=1)
    require(start.ndim == 1, "`x0` must have at most 1 dimension.")
    lower, upper = read_bounds(bounds, len(start))
    require(
        method != "lm" or not np.isfinite([lower, upper]).any(),
        "Method 'lm' doesn't support bounds.",
    )
    require(method != "lm" or jac_sparsity is None, "method='lm' does not support `jac_sparsity`.")
    require(
        ((lower <= start) & (start <= upper)).all(),
        "Initial guess is outside of provided bounds: `x0` is infeasible.",
    )

    if method == "trf":
        start, lower, upper = open_bounds(start, lower, upper)

    options: dict[str, Any] = read_tolerances(method, ftol=ftol, xtol=xtol, gtol=gtol)
    options |= {"minimizer_progress_to_stdout": verbose == 2, "update_state_every_iteration": True}
    if tr_solver == "lsmr" or (tr_solver is None and tr_options):
        options |= iterative_options(tr_options)
    options |= {"trust_region_strategy_type": "DOGLEG"} if method == "dogbox" else {}
    scale = read_scale(x_scale, len(start))
    if scale is not None:
        options |= {
            "jacobi_scaling": False,
            "min_lm_diagonal": 1.0,
            "max_lm_diagonal": 1.0,
            "max_trust_region_radius": 1e100,
        }

    residuals = _Bound(fun, args, kwargs or {})
    first = residuals(start.copy())
    require(first.ndim == 1, f"`fun` must return at most 1-d array_like, not shape {first.shape}.")
    require(np.isfinite(first).all(), "Residuals are not finite in the initial point.")
    require(
        not np.iscomplexobj(first), "`fun` must return real values; split real and imaginary parts."
    )
    shape = len(first), len(start)
    require(
        method != "lm" or shape[0] >= shape[1],
        "Method 'lm' doesn't work when the number of residuals is less than the number of "
        "variables.",
    )
    pattern = (
        None if jac_sparsity is None else sparse.csr_array(sparse.csr_array(jac_sparsity) != 0)
    )
    require(
        pattern is None or pattern.shape == shape,
        f"`jac_sparsity` has wrong shape: it must be {shape}.",
    )
    named = None if callable(loss) else LOSSES[loss](f_scale)

    def rho(values: Vector) -> Any:
        """Each component's loss and its two derivatives."""
        if not callable(loss):
            return (
                np.transpose([named.evaluate(value**2) for value in values])
                if named
                else [values**2, 1.0, 0.0]
            )
        found = np.asarray(loss((values / f_scale) ** 2), dtype=float)
        require(
            found.shape == (3, shape[0]),
            "The return value of `loss` callable has wrong shape: it must be three rows.",
        )
        return found * [[f_scale**2], [1], [f_scale**-2]]

    with worker_map(workers) as map_points:
        jacobian: Callable[[Vector], Any]
        if callable(jac):
            jacobian = given_jacobian(lambda x: jac(x, *args, **(kwargs or {})), shape)
        else:
            jacobian = numeric_jacobian(
                residuals, shape[0], jac, (lower, upper), diff_step, pattern, map_points
            )
        system = System(
            residuals,
            jacobian,
            start,
            first.astype(float),
            (lower, upper),
            np.ones(len(start)) if scale is None else scale,
            rho if callable(loss) else None,
        )
        is_sparse = sparse.issparse(system.jacobian)
        require(
            not (is_sparse and method == "lm"),
            "method='lm' works only with dense Jacobian matrices.",
        )
        require(
            not (is_sparse and tr_solver == "exact"),
            "tr_solver='exact' works only with dense Jacobian matrices.",
        )
        if pattern is not None and is_sparse:
            system.assume_pattern(pattern)
        options["callbacks"] = [
            system.note_iterate,
            *([_reporter(callback, system)] if callback else []),
        ]
        system.max_nfev = int(max_nfev or 100 * shape[1])
        status, message = _solve(system, named, options)
        result = _result(system, status, message, rho, (lower, upper))
    if verbose:
        print(f"{message}\nFunction evaluations {result.nfev}, final cost {result.cost:.4e}.")
    if method == "lm" and not callable(jac):
        result.njev = None
    return result


class _Bound:
    """`fun` with its further arguments, which can go to another process."""

    def __init__(self, fun: Callable[..., Any], args: Any, kwargs: dict[str, Any]) -> None:
        self._fun = fun
        self._args = args
        self._kwargs = kwargs

    def __call__(self, x: Vector) -> Vector:
        return np.array(self._fun(x, *self._args, **self._kwargs), ndmin=1)


def _solve(
    system: System, loss: pz.LossFunction | None, options: dict[str, Any]
) -> tuple[int, str]:
    """SciPy's status, and the message."""
    summary = None
    try:
        while summary is None:
            with contextlib.suppress(PatternGrew):
                problem = system.to_problem(loss)
                # SciPy's result has no field for what the solver would warn of.
                with without_warnings():
                    summary = pz.solve(problem, max_num_iterations=int(system.max_nfev), **options)
    except OutOfEvaluations:
        return 0, "The maximum number of function evaluations is exceeded."
    require(summary.iterations, f"The Jacobian is not finite at `x0`. {summary.message}")
    return _status(summary), summary.message


def _reporter(callback: Callable[..., Any], system: System) -> Callable[[pz.IterationSummary], Any]:
    takes_result = list(inspect.signature(callback).parameters) == ["intermediate_result"]

    steps = itertools.count(1)

    def report(iteration: pz.IterationSummary) -> Any:
        try:
            if iteration.step_is_successful and takes_result:
                fields = {"cost": iteration.cost, "nit": next(steps), "nfev": system.nfev}
                callback(
                    intermediate_result=OptimizeResult(
                        x=system.x, fun=system.values.copy(), **fields
                    )
                )
            elif iteration.step_is_successful:
                callback(system.x)
        except StopIteration:
            return pz.CallbackReturnType.SOLVER_TERMINATE_SUCCESSFULLY
        return None

    return report


def _result(
    system: System,
    status: int,
    message: str,
    rho: Callable[[Vector], Any],
    bounds: tuple[Vector, Vector],
) -> Any:
    x = system.x
    system.update(True)
    values, (losses, slope, curvature) = system.values, rho(system.values)
    gradient = system.jacobian.T @ (slope * values)
    weights = np.sqrt(np.maximum(slope + 2 * curvature * values**2, EPSILON))[:, None]
    active = (x >= bounds[1]).astype(int) - (x <= bounds[0])
    return OptimizeResult(
        x=x,
        cost=float(np.sum(losses) / 2),
        fun=values,
        jac=sparse.csr_matrix(system.jacobian.multiply(weights))
        if sparse.issparse(system.jacobian)
        else system.jacobian * weights,
        grad=gradient,
        optimality=np.abs(np.where(active * gradient < 0, 0, gradient)).max(),
        active_mask=active,
        status=status,
        message=message,
        success=status > 0,
        nfev=system.nfev,
        njev=system.njev,
    )
