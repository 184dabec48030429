"""Fitting one curve."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, Literal

import numpy as np

from .. import _core
from .._conversion import broadcast, float_array
from .._errors import TraceError
from .._losses import LossFunction
from .._observer import observing
from .._options import native_options
from .._typing import Array, Function, Shape
from . import arguments
from .model import Samples, check_point, check_solution, through_callbacks, trace_pointwise
from .results import Fit, FitStatus

_NONE = np.empty(0)


def fit(
    model: Function,
    x: Any,
    y: Any,
    p0: Any = None,
    sigma: Any = None,
    absolute_sigma: bool = False,
    bounds: Any = None,
    loss: LossFunction | None = None,
    *,
    fixed: Any = None,
    nan_policy: Literal["raise", "omit"] | None = None,
    **options: Any,
) -> Fit:
    """Fits `model(x, a, b, ...)` to `y`.

    A model whose value at a sample depends on that sample alone is traced, and runs natively with
    exact derivatives. Any other is called back and differentiated numerically. `Fit.method` tells
    which, and `Fit.fallback_reason` why.

    Args:
        model: Takes all of `x`, and then each parameter as a number.
        x: The samples of one predictor, or of several as `(k, n)` or `(n, k)`. A dict or a
            DataFrame goes to the model as it is.
        y: The observations.
        p0: The start, as a sequence or a dict by name. The default is ones.
        sigma: The standard deviation of each observation.
        absolute_sigma: Whether `sigma` is true to scale. If not, the covariance is scaled by the
            reduced chi-square, as in SciPy.
        bounds: `(lower, upper)`, each a number or one for each parameter, or a dict of pairs by
            name.
        loss: A robust loss on each sample's residual, in units of its sigma.
        fixed: The names or positions of parameters that keep their start, or a dict of their
            values.
        nan_policy: `"raise"`, or `"omit"` to leave out samples with NaN. The default is to raise,
            unless `y` is a masked array.
        **options: Those of `SolverOptions` for the trust region, tolerances, limits and reporting.
            The defaults are tighter than for a problem: `function_tolerance` 1e-12,
            `gradient_tolerance` 1e-12, `parameter_tolerance` 1e-10, `max_num_iterations` 5000.
    """
    given = (
        arguments.solver_options(
            options, "callbacks", "progress", "logging_type", "minimizer_progress_to_stdout"
        )
        if options
        else {}
    )
    start, names = arguments.start_and_names(model, p0)
    held, start = arguments.fixed_positions(fixed, names, start)
    if start.ndim != 1:
        raise ValueError(
            f"p0 has shape {start.shape}, but must be a vector; for many curves use fit_batch"
        )
    nan_policy_, observed = (
        arguments.policy(nan_policy, y),
        float_array(arguments.samples(y, "y"), "y"),
    )
    if not observed.ndim or not observed.size:
        raise ValueError(f"y has shape {observed.shape}, but must hold samples")
    start, shape = float_array(start, "p0"), observed.shape
    sigma = (
        _NONE
        if sigma is None
        else float_array(broadcast(arguments.samples(sigma, "sigma"), shape, "sigma"), "sigma")
    )
    lower, upper = (
        _NONE if side is None else float_array(broadcast(side, start.shape, "bounds"), "bounds")
        for side in arguments.bound_sides(bounds, names)
    )

    x, predictors, axis = _read_x(x, shape)
    settings = arguments.Settings(
        loss, bool(absolute_sigma), held, nan_policy_, native_options(given)
    )

    def run(
        native: _core.Function | _core.Cost, inputs: Array, targets: Array, weights: Array
    ) -> Any:
        with observing(given, 5000) as observer:
            arrays = [inputs, targets.ravel(), start, weights, lower, upper]
            if isinstance(native, _core.Cost) or loss is not None or observer is not None:
                # The user's code may run meanwhile, and change or free what is being read.
                arrays = [array.copy() for array in arrays]
            return _core.fit(native, arrays, settings, observer)

    reason: str | None = "x is no array with one entry for each sample"
    if predictors is not None:
        samples = Samples(x, predictors, axis, shape)
        try:
            traced = trace_pointwise(model, samples, check_point(start, lower, upper, held))
            found, reason = run(traced, predictors, observed, sigma), None
            if np.isfinite(found[2]):
                check_solution(traced, model, samples, found[0])
        except TraceError as error:
            reason = str(error)
    if reason is not None:
        visible, targets, weights = _without_gaps(x, predictors, axis, observed, sigma, nan_policy_)
        binding = through_callbacks(model, lambda _: visible, targets.shape, len(start))
        found = run(binding.native, np.zeros(1), targets, weights)
    parameters, covariance, cost, status, iterations, freedom, message = found
    return Fit(
        names=names,
        parameters=parameters,
        covariance=covariance.reshape(len(start), -1),
        cost=cost,
        status=FitStatus(status),
        message=message,
        num_iterations=iterations,
        degrees_of_freedom=freedom,
        method="traced" if reason is None else "callback",
        fallback_reason=reason,
        _inputs=(model, x, observed, sigma),
    )


def _read_x(x: Any, shape: Shape) -> tuple[Any, Array | None, int | None]:
    """What the model takes; the same as (predictors, samples) if it is that; their axis in `x`."""
    if isinstance(x, Mapping) or hasattr(x, "columns") or not hasattr(x, "__len__"):
        return x, None, None
    x = float_array(arguments.samples(x, "x"), "x")
    if x.shape == shape:
        return x, x.reshape(1, -1), None
    if x.shape[1:] == shape:
        return x, x.reshape(len(x), -1), 0
    if x.shape[:-1] == shape:
        return x, np.ascontiguousarray(x.reshape(-1, x.shape[-1]).T), -1
    return x, None, None


def _without_gaps(
    x: Any, predictors: Array | None, axis: int | None, y: Array, sigma: Array, nan_policy: str
) -> tuple[Any, Array, Array]:
    """Drops the samples whose `x` is missing, which a model of the whole curve must not see."""
    if predictors is None or np.isfinite(predictors).all():
        return x, y, sigma
    kept = ~np.isnan(predictors).any(axis=0)
    if nan_policy != "omit" or np.isinf(predictors).any():
        sample = np.flatnonzero(~np.isfinite(predictors).all(axis=0))[0]
        raise ValueError(
            f'x is not finite at sample {sample}; set nan_policy to "omit" if it is missing'
        )
    rows = predictors[:, kept]
    return (
        rows[0] if axis is None else rows if axis == 0 else rows.T,
        y.ravel()[kept],
        sigma.ravel()[kept] if sigma.size else sigma,
    )
