"""`scipy.optimize.curve_fit`."""

from __future__ import annotations

import inspect
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import linalg, sparse
from scipy.optimize import OptimizeWarning

import piazzi as pz
from piazzi._errors import without_warnings
from piazzi._fitting.data import Untouched
from piazzi._fitting.single import ADVICE

from ._arguments import LOSSES, open_bounds, read_bounds, read_scale, require, worker_map
from ._jacobian import numeric_jacobian
from ._least_squares import least_squares

_NOT_FOUND = "Optimal parameters not found: "
_MAX_ITERATIONS = 5000
_FIT_TOLERANCES = {
    "ftol": ("function_tolerance", 1e-12),
    "xtol": ("parameter_tolerance", 1e-10),
    "gtol": ("gradient_tolerance", 1e-12),
}
_OF_ALL_METHODS = {"maxfev", "max_nfev", *_FIT_TOLERANCES}
_OF_LEASTSQ = {"col_deriv", "epsfcn", "factor", "diag"}
_OF_LEAST_SQUARES = set(inspect.signature(least_squares).parameters) - {"fun", "x0", "kwargs"}


def _default_start(f: Callable[..., Any], bounds: Any) -> Any:
    """Ones, moved inside the bounds."""
    size = (
        sum(
            entry.kind <= entry.POSITIONAL_OR_KEYWORD
            for entry in inspect.signature(f).parameters.values()
        )
        - 1
    )
    if size < 1:
        raise ValueError("Unable to determine number of fit parameters; give `p0`.")
    lower, upper = read_bounds(bounds, size)
    has = np.isfinite([lower, upper])
    lower, upper = np.where(has, [lower, upper], 0)
    return np.select(
        [has[0] & has[1], has[0], has[1]], [(lower + upper) / 2, lower + 1, upper - 1], 1.0
    )


class _CallableLoss(pz.LossFunction):
    def __init__(self, loss: Callable[[Any], Any], scale: float) -> None:
        self._loss = loss
        self._square = scale**2

    def evaluate(self, s: float) -> list[float]:
        value, slope, curvature = np.ravel(self._loss(np.array([s / self._square])))
        return [value * self._square, slope, curvature / self._square]


def _fit_options(method: str, given: dict[str, Any], size: int) -> dict[str, Any]:
    """The keywords of `piazzi.fit` for SciPy's."""
    known = _OF_ALL_METHODS | _OF_LEAST_SQUARES | (_OF_LEASTSQ if method == "lm" else set())
    for name in given.keys() - known:
        raise TypeError(f"curve_fit() got an unexpected keyword argument {name!r}")
    options: dict[str, Any] = {
        ours: min(given[name], default)
        for name, (ours, default) in _FIT_TOLERANCES.items()
        if given.get(name) is not None
    }
    limit = given.get("maxfev") or given.get("max_nfev")
    options |= {"max_num_iterations": max(int(limit) - 1, 0)} if limit else {}
    options |= {"trust_region_strategy_type": "DOGLEG"} if method == "dogbox" else {}
    options |= {"minimizer_progress_to_stdout": True} if given.get("verbose") == 2 else {}
    read_scale(given.get("x_scale"), size)
    loss = given.get("loss", "linear")
    scale = given.get("f_scale", 1.0)
    require(
        callable(loss) or loss in LOSSES, f"`loss` must be one of {list(LOSSES)} or a callable."
    )
    require(method != "lm" or loss == "linear", "method='lm' supports only 'linear' loss function.")
    return options | {"loss": _CallableLoss(loss, scale) if callable(loss) else LOSSES[loss](scale)}


def _without_nan(x: Any, y: Any, errors: Any, nan_policy: str) -> tuple[Any, Any, Any]:
    kept = ~(np.isnan(y) | np.isnan(np.asarray(x)).reshape(-1, y.size).any(axis=0))
    require(nan_policy == "omit" or kept.all(), "The input contains nan values.")
    if errors is not None and errors.size > 1:
        errors = errors[np.ix_(*[kept] * errors.ndim)]
    return np.asarray(x)[..., kept], y[kept], errors


def _weights(errors: Any, size: int) -> dict[str, Any]:
    """The keywords of `piazzi.fit` for SciPy's `sigma`."""
    if errors is None or errors.size == 1 or errors.shape == (size,):
        # SciPy only ever divides by it.
        return {} if errors is None else {"sigma": np.abs(errors.ravel())}
    require(errors.shape == (size, size), "`sigma` has incorrect shape.")
    return {"covariance": np.tril(errors) + np.tril(errors, -1).T}


def _whiten(rows: Any, sigma: Any = 1.0, covariance: Any = None) -> Any:
    if covariance is None:
        return (np.transpose(rows) / sigma).T
    return linalg.solve_triangular(linalg.cholesky(covariance, lower=True), rows, lower=True)


def _dense(matrix: Any) -> Any:
    return matrix.toarray() if sparse.issparse(matrix) else matrix


def curve_fit(
    f: Callable[..., Any],
    xdata: Any,
    ydata: Any,
    p0: Any = None,
    sigma: Any = None,
    absolute_sigma: bool = False,
    check_finite: bool | None = None,
    bounds: Any = (-np.inf, np.inf),
    method: str | None = None,
    jac: Any = None,
    *,
    full_output: bool = False,
    nan_policy: str | None = None,
    **kwargs: Any,
) -> Any:
    """SciPy's `curve_fit`.

    Every call runs `piazzi.fit`, so the answer does not depend on `method` or on hints for the
    solver. `jac`, `diff_step`, `epsfcn`, `jac_sparsity` and `workers` serve a model that cannot be
    traced.
    """
    start = _default_start(f, bounds) if p0 is None else np.array(p0, dtype=float).ravel()
    lower, upper = read_bounds(bounds, start.size)
    is_bounded = np.isfinite([lower, upper]).any()
    method = method or ("trf" if is_bounded else "lm")
    require(method in ("trf", "dogbox", "lm"), "`method` must be 'trf', 'dogbox' or 'lm'.")
    require(
        method != "lm" or not is_bounded,
        "Method 'lm' only works for unconstrained problems; 'trf' and 'dogbox' take `bounds`.",
    )
    require(
        nan_policy != "propagate", "`nan_policy='propagate'` is not supported by this function."
    )
    require(
        nan_policy in (None, "raise", "omit"), "nan_policy must be one of {None, 'raise', 'omit'}"
    )
    require("args" not in kwargs, "'args' is not a supported keyword argument; close over them.")
    require(
        ((lower <= start) & (start <= upper)).all(), "Initial guess is outside of provided bounds"
    )
    if method == "trf":
        start, lower, upper = open_bounds(start, lower, upper)
    options = _fit_options(method, kwargs, start.size)
    is_checked = nan_policy is None if check_finite is None else check_finite
    convert: Any = np.asarray_chkfinite if is_checked else np.asarray
    y = convert(ydata, float)
    x = convert(xdata, float) if isinstance(xdata, (list, tuple, np.ndarray)) else xdata
    errors = None if sigma is None else np.asarray(sigma, dtype=float)
    require(y.size, "`ydata` must not be empty!")
    if nan_policy is not None:
        x, y, errors = _without_nan(x, y, errors, nan_policy)
    if y.size == 1:
        y = np.broadcast_to(y, np.broadcast_shapes(y.shape, np.shape(f(x, *start)), (1,)))
    weights = _weights(errors, y.size)
    if method == "lm" and start.size > y.size:
        raise TypeError(
            f"The number of func parameters={start.size} must not exceed the number of data "
            f"points={y.size}"
        )

    if kwargs.get("callback") is not None:
        # A fit's callbacks do not see the parameters, so the way there is watched separately.
        own = {name: kwargs[name] for name in kwargs.keys() & _OF_LEAST_SQUARES}
        watched = least_squares(
            lambda p: _whiten(f(x, *p) - y, **weights), start, bounds=bounds, method=method, **own
        )
        if watched.status == -2:
            raise RuntimeError(_NOT_FOUND + watched.message)
    step = kwargs.get("diff_step", kwargs["epsfcn"] ** 0.5 if kwargs.get("epsfcn") else None)
    pattern = kwargs.get("jac_sparsity")
    workers = kwargs.get("workers")
    require(callable(jac) or jac in (None, "2-point", "3-point", "cs"), "Unknown `jac`.")
    with worker_map(workers) as map_points:
        scheme = jac if isinstance(jac, str) else "2-point"
        is_numeric = scheme != "2-point" or not (step is pattern is map_points is None)
        if callable(jac):
            arrange: Any = np.transpose if kwargs.get("col_deriv") else _dense
            options["jacobian"] = lambda x, *p: arrange(jac(x, *p))
        elif is_numeric:
            pattern = None if pattern is None else sparse.csr_array(sparse.csr_array(pattern) != 0)
            differences = numeric_jacobian(
                _AtSamples(f, x), y.size, scheme, (lower, upper), step, pattern, map_points
            )
            options["jacobian"] = lambda _, *p: _dense(differences(np.array(p)))
        limits = (lower, upper) if is_bounded else None
        given = x if isinstance(x, np.ndarray) else Untouched(x)
        try:
            with without_warnings():
                fit = pz.fit(
                    f,
                    given,
                    y,
                    start,
                    absolute_sigma=absolute_sigma,
                    bounds=limits,
                    **weights,
                    **options,
                )
        except ValueError as error:
            require("positive definite" not in str(error), "`sigma` must be positive definite.")
            raise
    if kwargs.get("verbose"):
        print(fit)
    message = fit.message.removesuffix(ADVICE)
    limit = options.get("max_num_iterations", _MAX_ITERATIONS)
    # SciPy takes a point where the cost has stopped falling, such as one far along an asymptote.
    has_settled = fit.status is pz.FitStatus.NO_CONVERGENCE and fit.num_iterations < limit
    if has_settled:
        warnings.warn(message, OptimizeWarning, stacklevel=2)
    elif fit.status not in (pz.FitStatus.CONVERGED, pz.FitStatus.RANK_DEFICIENT):
        require(
            np.isfinite(fit.cost) or method == "lm",
            "Residuals are not finite in the initial point.",
        )
        raise RuntimeError(_NOT_FOUND + message)
    covariance = fit.covariance
    if not np.isfinite(covariance).all():
        warnings.warn(
            "Covariance of the parameters could not be estimated", OptimizeWarning, stacklevel=2
        )
    if not full_output:
        return fit.parameters, covariance
    details = {"nfev": fit.num_iterations + 1, "fvec": -fit.residuals.ravel()}
    if method == "lm":
        slopes = numeric_jacobian(_AtSamples(f, x), y.size, "3-point", (lower, upper))
        details |= _minpack_details(_whiten(slopes(fit.parameters), **weights), details["fvec"])
    return fit.parameters, covariance, details, message, 1


class _AtSamples:
    """The model as a function of its parameters, which can go to another process."""

    def __init__(self, f: Callable[..., Any], x: Any) -> None:
        self._f = f
        self._x = x

    def __call__(self, parameters: Any) -> Any:
        return np.ravel(self._f(self._x, *parameters))


def _minpack_details(jacobian: Any, residuals: Any) -> dict[str, Any]:
    """The pivoted QR factorization of the final Jacobian, laid out as MINPACK's."""
    q, r, order = linalg.qr(jacobian, mode="economic", pivoting=True, check_finite=False)
    factor = np.zeros(jacobian.shape[::-1])
    factor[:, : len(r)] = r.T
    return {"fjac": factor, "ipvt": order, "qtf": q.T @ residuals}
