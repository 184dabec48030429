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

from ._least_squares import least_squares, read_bounds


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
        raise ValueError("`p0` is needed, since `f` does not list its parameters.")
    lower, upper = read_bounds(bounds, size)
    has = np.isfinite([lower, upper])
    lower, upper = np.where(has, [lower, upper], 0)
    return np.select(
        [has[0] & has[1], has[0], has[1]], [(lower + upper) / 2, lower + 1, upper - 1], 1.0
    )


def _whitener(sigma: Any, size: int) -> Callable[[Any], Any]:
    """Divides residuals, or a Jacobian's rows, by their errors."""
    if sigma.size == 1 or sigma.shape == (size,):
        return lambda rows: (np.transpose(rows) / sigma.ravel()).T
    if sigma.shape != (size, size):
        raise ValueError(f"`sigma` has shape {sigma.shape}, which does not fit {size} samples.")
    try:
        root = linalg.cholesky(sigma, lower=True)
    except linalg.LinAlgError as error:
        raise ValueError("As a covariance, `sigma` is not positive definite.") from error
    return lambda rows: linalg.solve_triangular(root, rows, lower=True, check_finite=False)


def _from_leastsq(options: dict[str, Any]) -> dict[str, Any]:
    """Takes the options of SciPy's `leastsq` out, and gives those of `least_squares` for them."""
    if options.pop("factor", 100) != 100:
        raise ValueError("piazzi cannot honour `factor`.")
    noise, scales = options.pop("epsfcn", None), options.pop("diag", None)
    found = {
        name: max(options[name], np.finfo(float).eps)
        for name in options.keys() & {"ftol", "xtol", "gtol"}
    }
    found |= {"diff_step": noise**0.5} if noise else {}
    return found if scales is None else found | {"x_scale": 1 / np.asarray(scales)}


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

    A plain call runs `piazzi.fit`. With `jac`, `method`, a covariance matrix as `sigma`,
    `full_output` or further keywords it runs this module's `least_squares`.
    """
    start = _default_start(f, bounds) if p0 is None else np.array(p0, dtype=float).ravel()
    lower, upper = read_bounds(bounds, start.size)
    is_bounded = np.isfinite([lower, upper]).any()
    if method == "lm" and is_bounded:
        raise ValueError("method='lm' takes no `bounds`; 'trf' and 'dogbox' do.")
    if nan_policy not in (None, "raise", "omit"):
        raise ValueError("Unknown `nan_policy`; take 'raise' or 'omit'.")
    is_checked = nan_policy is None if check_finite is None else check_finite
    convert: Any = np.asarray_chkfinite if is_checked else np.asarray
    y, x = (
        convert(ydata, float),
        convert(xdata, float) if isinstance(xdata, (list, tuple, np.ndarray)) else xdata,
    )
    errors = np.asarray(1.0 if sigma is None else sigma, dtype=float)
    if not y.size:
        raise ValueError("`ydata` is empty.")
    if nan_policy is not None:
        kept = ~(np.isnan(y) | np.isnan(np.asarray(x)).reshape(-1, y.size).any(axis=0))
        if nan_policy == "raise" and not kept.all():
            raise ValueError("`xdata` or `ydata` has NaN.")
        x, y = np.asarray(x)[..., kept], y[kept]
        errors = errors[np.ix_(*[kept] * errors.ndim)] if errors.size > 1 else errors
    if y.size == 1:
        y = np.broadcast_to(y, np.broadcast_shapes(y.shape, np.shape(f(x, *start))))
    whiten = _whitener(errors, y.size)
    is_plain = jac is None and method is None and errors.ndim < 2 and not (full_output or kwargs)
    method = method or ("trf" if is_bounded else "lm")
    if method == "lm" and start.size > y.size:
        raise TypeError(f"The parameters ({start.size}) must not exceed the samples ({y.size}).")
    if "args" in kwargs:
        raise ValueError("curve_fit takes no `args`; close over them in `f`.")

    if (
        is_plain
        and y.size > start.size
        and np.isfinite(y).all()
        and ((lower <= start) & (start <= upper)).all()
    ):
        fitted = pz.fit(
            f, x, y, start, None if sigma is None else errors, absolute_sigma, (lower, upper)
        )
        if fitted.success:
            return fitted.parameters, fitted.covariance

    if "maxfev" in kwargs:
        kwargs["max_nfev"] = kwargs.pop("maxfev") or None
    arrange: Any = np.transpose if method == "lm" and kwargs.pop("col_deriv", 0) else np.asarray
    kwargs |= _from_leastsq(kwargs) if method == "lm" else {}
    kwargs["jac"] = (lambda p: whiten(arrange(jac(x, *p)))) if callable(jac) else jac or "2-point"
    result = least_squares(
        lambda p: whiten(f(x, *p) - y), start, bounds=bounds, method=method, **kwargs
    )
    if not result.success:
        raise RuntimeError(f"Optimal parameters not found: {result.message}")
    covariance = _covariance(result.jac, method != "lm")
    if not absolute_sigma:
        covariance = (
            covariance * (2 * result.cost / (y.size - start.size))
            if y.size > start.size and np.isfinite(covariance).all()
            else covariance + np.inf
        )
    if not np.isfinite(covariance).all():
        # Programs filter this warning, and catch the error above, by SciPy's words.
        warnings.warn(
            "Covariance of the parameters could not be estimated", OptimizeWarning, stacklevel=2
        )
    extra = (
        ({"nfev": result.nfev, "fvec": result.fun}, result.message, result.status)
        if full_output
        else ()
    )
    return (result.x, covariance, *extra)


def _covariance(jacobian: Any, allows_pseudo_inverse: bool) -> Any:
    matrix = jacobian.toarray() if sparse.issparse(jacobian) else jacobian
    problem, block = pz.Problem(), np.zeros(matrix.shape[1])
    problem.add_residual_block(pz.analytic(lambda x: matrix @ x, lambda _: [matrix]), None, [block])
    try:
        return pz.Covariance(
            problem, algorithm_type="DENSE_SVD", null_space_rank=-allows_pseudo_inverse
        ).block(block)
    except pz.RankDeficientError:
        return np.full((len(block), len(block)), np.inf)
