"""`scipy.optimize.least_squares`."""

from __future__ import annotations

import contextlib
import inspect
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse
from scipy.optimize import OptimizeResult

import piazzi as pz

from ._jacobian import Vector, given_jacobian, numeric_jacobian
from ._system import OutOfEvaluations, PatternGrew, System

_EPSILON = np.finfo(float).eps

_LOSSES: dict[str, Callable[[float], pz.LossFunction | None]] = {
    "linear": lambda _: None,
    "huber": pz.HuberLoss,
    "soft_l1": pz.SoftLOneLoss,
    "cauchy": pz.CauchyLoss,
    "arctan": lambda scale: pz.ArctanLoss(scale**2),
}


def _require(holds: Any, message: str) -> None:
    if not holds:
        raise ValueError(message)


def read_bounds(bounds: Any, size: int) -> tuple[Vector, Vector]:
    sides = (bounds.lb, bounds.ub) if hasattr(bounds, "lb") else bounds
    _require(len(sides) == 2, "`bounds` must be a pair (lower, upper).")
    _require(
        all(np.shape(side) in ((), (1,), (size,)) for side in sides),
        "Each side of `bounds` must be a number, or as long as `x0`.",
    )
    lower, upper = (np.full(size, side, dtype=float) for side in sides)
    _require((lower < upper).all(), "A lower bound is not below its upper bound.")
    return lower, upper


def _tolerances(method: str, **given: float | None) -> dict[str, float]:
    for name, value in given.items():
        if value is not None and value < _EPSILON:
            warnings.warn(f"`{name}` is below machine epsilon, so its test is off.", stacklevel=3)
    usable = [(value or 0) >= _EPSILON for value in given.values()]
    _require(
        all(usable) or method != "lm",
        "method='lm' needs `ftol`, `xtol` and `gtol` above machine epsilon.",
    )
    _require(any(usable), "`ftol`, `xtol` and `gtol` are all off; one must be on.")
    names = ("function_tolerance", "parameter_tolerance", "gradient_tolerance")
    return {name: max(value or 0.0, 0.0) for name, value in zip(names, given.values())}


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
    for bounds. `tr_solver="lsmr"` runs CGNR. `tr_options`, `workers`, a `LinearOperator` and a
    `diff_step` for each parameter cannot be honoured, and raise.
    """
    _require(method in ("trf", "dogbox", "lm"), "Unknown `method`; take 'trf', 'dogbox' or 'lm'.")
    _require(
        callable(jac) or jac in ("2-point", "3-point", "cs"),
        "Unknown `jac`; take a function, '2-point', '3-point' or 'cs'.",
    )
    _require(tr_solver in (None, "exact", "lsmr"), "Unknown `tr_solver`; take 'exact' or 'lsmr'.")
    _require(
        callable(loss) or loss in _LOSSES,
        f"Unknown `loss`; take a function or one of {list(_LOSSES)}.",
    )
    _require(method != "lm" or loss == "linear", "method='lm' takes no robust `loss`.")
    _require(verbose in (0, 1, 2), "`verbose` is 0, 1 or 2.")
    _require(max_nfev is None or max_nfev > 0, "`max_nfev` must be at least 1.")
    _require(not tr_options and workers is None, "piazzi cannot honour `tr_options` or `workers`.")
    _require(not np.iscomplexobj(x0), "`x0` is complex; split it into its parts.")
    start = np.array(x0, dtype=float, ndmin=1)
    _require(start.ndim == 1, "`x0` must be a number or a vector.")
    lower, upper = read_bounds(bounds, len(start))
    _require(
        method != "lm" or not np.isfinite([lower, upper]).any(),
        "method='lm' takes no `bounds`.",
    )
    _require(method != "lm" or jac_sparsity is None, "method='lm' takes no `jac_sparsity`.")
    _require(
        ((lower <= start) & (start <= upper)).all(), "`x0` is infeasible: it lies outside `bounds`."
    )

    options: dict[str, Any] = _tolerances(method, ftol=ftol, xtol=xtol, gtol=gtol)
    options |= {"minimizer_progress_to_stdout": verbose == 2, "update_state_every_iteration": True}
    options |= {"linear_solver_type": "CGNR", "eta": 1e-4} if tr_solver == "lsmr" else {}
    options |= {"trust_region_strategy_type": "DOGLEG"} if method == "dogbox" else {}
    scale = np.ones(len(start))
    if x_scale is not None and not (isinstance(x_scale, str) and x_scale == "jac"):
        _require(
            np.shape(x_scale) in ((), start.shape),
            "`x_scale` must be a number, or as long as `x0`.",
        )
        scale = scale * (np.nan if isinstance(x_scale, str) else np.asarray(x_scale, dtype=float))
        _require(
            (np.isfinite(scale) & (scale > 0)).all(),
            "`x_scale` must be positive and finite, or 'jac'.",
        )
        options |= {
            "jacobi_scaling": False,
            "min_lm_diagonal": 1.0,
            "max_lm_diagonal": 1.0,
            "max_trust_region_radius": 1e100,
        }

    def residuals(x: Vector) -> Vector:
        return np.array(fun(x, *args, **(kwargs or {})), ndmin=1)

    first = residuals(start.copy())
    _require(first.ndim == 1, f"`fun` returns shape {first.shape}, not a vector.")
    _require(np.isfinite(first).all(), "The residuals are not finite at `x0`.")
    _require(
        not np.iscomplexobj(first), "`fun` must return real values; split real and imaginary parts."
    )
    shape = len(first), len(start)
    _require(
        method != "lm" or shape[0] >= shape[1],
        "method='lm' needs at least as many residuals as parameters.",
    )
    pattern = (
        None if jac_sparsity is None else sparse.csr_array(sparse.csr_array(jac_sparsity) != 0)
    )
    _require(pattern is None or pattern.shape == shape, f"`jac_sparsity` must have shape {shape}.")
    if callable(jac):
        jacobian = given_jacobian(lambda x: jac(x, *args, **(kwargs or {})), shape)
    else:
        jacobian = numeric_jacobian(residuals, shape[0], jac, (lower, upper), diff_step, pattern)

    named = None if callable(loss) else _LOSSES[loss](f_scale)

    def rho(values: Vector) -> Any:
        """Each component's loss and its two derivatives."""
        if not callable(loss):
            return (
                np.transpose([named.evaluate(value**2) for value in values])
                if named
                else [values**2, 1.0, 0.0]
            )
        found = np.asarray(loss((values / f_scale) ** 2), dtype=float)
        _require(
            found.shape == (3, shape[0]),
            "`loss` must return three rows, each as long as the residuals.",
        )
        return found * [[f_scale**2], [1], [f_scale**-2]]

    system = System(
        residuals,
        jacobian,
        start,
        first.astype(float),
        (lower, upper),
        scale,
        rho if callable(loss) else None,
    )
    is_sparse = sparse.issparse(system.jacobian)
    _require(not (is_sparse and method == "lm"), "method='lm' takes no sparse Jacobian.")
    _require(
        not (is_sparse and tr_solver == "exact"),
        "tr_solver='exact' takes no sparse Jacobian.",
    )
    if pattern is not None and is_sparse:
        system.assume_pattern(pattern)
    options["callbacks"] = [_reporter(callback, system)] if callback else []
    system.max_nfev = limit = int(max_nfev or 100 * shape[1])
    summary = None
    try:
        while summary is None:
            with contextlib.suppress(PatternGrew):
                summary = pz.solve(system.to_problem(named), max_num_iterations=limit, **options)
    except OutOfEvaluations:
        message = "The maximum number of function evaluations is exceeded."
        if verbose:
            print(message)
        return _result(system, 0, message, rho, (lower, upper))
    _require(summary.iterations, f"The Jacobian is not finite at `x0`. {summary.message}")
    if verbose:
        print(summary.message, summary.brief_report(), sep="\n")
    return _result(system, _status(summary), summary.message, rho, (lower, upper))


def _reporter(callback: Callable[..., Any], system: System) -> Callable[[pz.IterationSummary], Any]:
    takes_result = list(inspect.signature(callback).parameters) == ["intermediate_result"]

    def report(iteration: pz.IterationSummary) -> Any:
        try:
            if iteration.step_is_successful and takes_result:
                fields = {"cost": iteration.cost, "nit": iteration.iteration, "nfev": system.nfev}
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
    counts, x = {"nfev": system.nfev, "njev": system.njev}, system.x
    system.update(True)
    values, (losses, slope, curvature) = system.values, rho(system.values)
    gradient = system.jacobian.T @ (slope * values)
    weights = np.sqrt(np.maximum(slope + 2 * curvature * values**2, _EPSILON))[:, None]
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
        **counts,
    )
