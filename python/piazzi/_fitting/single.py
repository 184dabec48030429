"""Fitting one curve."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any, Literal

import numpy as np

from .. import _core
from .._common.conversion import filled, float_array
from .._common.typing import Array, Function, Shape, Unpack
from .._errors import TraceError
from .._minimizer.keywords import FitKeywords
from .._minimizer.observer import observing
from .._minimizer.options import native_options
from .._modelling.losses import LossFunction
from . import data
from .arguments import read_parameters
from .model import Model, check_for_sigma_x, check_point, check_unit_of_x
from .pointwise import check_solution, trace_pointwise
from .results import Fit, FitStatus, Source
from .settings import NOTHING, Inputs, Settings, read_nan_policy, read_statistic, solver_options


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
    statistic: Literal["gaussian", "poisson"] = "gaussian",
    covariance: Any = None,
    sigma_x: Any = None,
    jacobian: Function | None = None,
    **options: Unpack[FitKeywords],
) -> Fit:
    """Fits `model(x, a, b, ...)` to `y`.

    A model whose value at a sample depends on that sample alone is traced, and runs natively with
    exact derivatives. Any other is called back and differentiated numerically. `Fit.method` tells
    which, and `Fit.fallback_reason` why.

    Args:
        model: Takes all of `x`, and then each parameter as a number.
        x: The samples of one predictor, or of several as `(k, n)` or `(n, k)`. A dict or a
            DataFrame goes to the model as it is.
        y: The observations. Each complex one counts as two.
        p0: The start, as a sequence, or by name as a dict, a pandas Series or an
            `lmfit.Parameters`, whose bounds and fixed parameters apply too. The default is ones.
        sigma: The standard deviation of each observation. For complex ones it is that of each
            part, or it is complex and holds both.
        absolute_sigma: Whether `sigma` is true to scale. If not, the covariance is scaled by the
            reduced chi-square, as in SciPy.
        bounds: `(lower, upper)`, each a number or one for each parameter, or a dict of pairs by
            name.
        loss: A robust loss on each sample's residual, in units of its sigma. The covariance is
            then that of an M-estimator.
        fixed: The names or positions of parameters that keep their start, or a dict of their
            values.
        nan_policy: `"raise"`, or `"omit"` to leave out samples with NaN. The default is to raise,
            unless an input has a mask.
        statistic: `"poisson"` fits counts by maximum likelihood, with an unscaled covariance.
        covariance: In place of `sigma`, the covariance matrix of the observations. For complex
            ones it is that of each part, or of all real and then all imaginary parts.
        sigma_x: The standard deviation of each value of `x`, or one for each predictor. The fit is
            then an orthogonal distance regression.
        jacobian: `jacobian(x, a, b, ...)` with a row for each sample. It replaces numeric
            derivatives if the model cannot be traced.
        **options: Those of `SolverOptions` for the trust region, tolerances, limits and reporting.
            The defaults are tighter than for a problem: `function_tolerance` 1e-12,
            `gradient_tolerance` 1e-12, `parameter_tolerance` 1e-10, `max_num_iterations` 5000.
    """
    given = solver_options(options, "fit") if options else {}
    names, start, lower, upper, held = read_parameters(model, p0, bounds, fixed)
    if start.ndim != 1:
        raise ValueError(
            f"p0 has shape {start.shape}, but must be a vector; for many curves use fit_batch"
        )
    has_masks = any(map(data.has_mask, (x, y, sigma, sigma_x)))
    settings = Settings(
        statistic=read_statistic(statistic),
        loss=loss,
        absolute_sigma=bool(absolute_sigma),
        fixed=held,
        shared=[],
        nan_policy=read_nan_policy(nan_policy, has_masks),
        options=native_options(given),
    )
    form, inputs = _read_samples(model, x, y, sigma, sigma_x, covariance)
    inputs = inputs._replace(
        start=float_array(start, "p0").copy(),
        lower=NOTHING if lower is None else filled(lower, start.shape, "bounds"),
        upper=NOTHING if upper is None else filled(upper, start.shape, "bounds"),
    )
    if form.is_complex and (sigma_x is not None or settings.statistic == "poisson"):
        raise ValueError("complex observations cannot be combined with sigma_x or with counts")
    point = check_point(inputs.start, inputs.lower, inputs.upper, held)
    predictors = inputs.x[0]
    if form.x_shape is not None and data.unit_of(x) is not None:
        check_unit_of_x(form, x, predictors, point)

    def run(source: Source) -> dict[str, Any]:
        with observing(given, 5000) as observer, np.errstate(all="ignore"):
            return _core.fit(source.native, source.inputs, settings, observer)

    reason = None
    try:
        traced = trace_pointwise(form, predictors, point)
        own = inputs._replace(x=form.for_trace(inputs.x))
        source = Source(form, inputs, settings, traced.function, own, None, traced.on_demand)
        found = run(source)
        if np.isfinite(found["cost"]):
            check_solution(traced.function, form, predictors, inputs.witness(found["parameters"]))
    except TraceError as error:
        reason = str(error)
    if reason is not None:
        source = _called_back(form, inputs, settings, jacobian, point)
        found = run(source)
    found["covariance"] = found["covariance"].reshape(len(names), -1)
    found["residuals"] = source.shaped(found["residuals"])
    found["status"] = FitStatus(found["status"])
    method: Any = "traced" if reason is None else "callback"
    source = source._replace(x_unit=data.unit_of(x))
    return Fit(names=names, method=method, fallback_reason=reason, _source=source, **found)


def _read_samples(
    function: Function, x: Any, y: Any, sigma: Any, sigma_x: Any, covariance: Any
) -> tuple[Model, Inputs]:
    """The arrays are copies, which the user's code cannot change."""
    if hasattr(y, "dims"):
        x = data.by_dimension(x, y, y.dims, "x")
        sigma = data.by_dimension(sigma, y, y.dims, "sigma")
        sigma_x = data.by_dimension(sigma_x, y, y.dims, "sigma_x")
    unit = data.unit_of(y)
    y = data.unwrap(y, "y", unit)
    is_complex = bool(np.iscomplexobj(y))

    def components(value: Any, name: str) -> tuple[Array, ...]:
        if is_complex:
            return data.real_and_imaginary(value, name, unit)
        return (data.samples(value, name, unit),)

    observed = components(y, "y")
    shape = observed[0].shape
    if not shape or not math.prod(shape):
        raise ValueError(f"y has shape {shape}, but must hold samples")
    form, predictors = _read_x(Model(function, None, None, shape, is_complex, unit), x)
    inputs = Inputs(predictors[None], np.concatenate(observed, axis=None), NOTHING)
    if sigma is not None:
        if len(shape) == 1 and np.shape(sigma) == shape * 2 and shape != (1,):
            raise ValueError("sigma is a matrix; pass a covariance matrix as covariance=")
        errors = [filled(component, shape, "sigma") for component in components(sigma, "sigma")]
        inputs = inputs._replace(sigma=np.concatenate(errors, axis=None))
    if covariance is not None:
        matrix = data.read_covariance(covariance, math.prod(shape), is_complex, unit)
        inputs = inputs._replace(covariance=matrix)
    if sigma_x is not None:
        inputs = inputs._replace(sigma_x=_read_sigma_x(form, len(predictors), sigma_x, x))
    return form, inputs


def _read_x(form: Model, given: Any) -> tuple[Model, Array]:
    """The model with the form of its `x`, and the predictors, or none if it has no samples."""
    count = math.prod(form.y_shape)
    is_table = isinstance(given, Mapping) or hasattr(given, "columns")
    if is_table or not (hasattr(given, "__len__") or np.ndim(given)):
        return form._replace(opaque_x=given), np.empty((0, count))
    if isinstance(given, (list, tuple)) and given and np.ndim(given[0]):
        x = np.array([data.samples(row, "x", data.unit_of(row)) for row in given])
    else:
        x = data.samples(given, "x", data.unit_of(given))

    def fits(shape: Shape, exactly: bool) -> bool:
        is_flattened = len(form.y_shape) == 1 and math.prod(shape) == count
        return shape == form.y_shape if exactly else is_flattened and 1 not in shape

    for exactly in True, False:
        if fits(x.shape, exactly):
            return form._replace(x_shape=x.shape), x.reshape(1, -1).copy()
        if fits(x.shape[1:], exactly):
            return form._replace(x_shape=x.shape[1:], axis=0), x.reshape(len(x), -1).copy()
        if fits(x.shape[:-1], exactly):
            return form._replace(x_shape=x.shape[:-1], axis=-1), x.reshape(count, -1).T.copy()
    return form._replace(opaque_x=x.copy()), np.empty((0, count))


def _read_sigma_x(form: Model, count: int, sigma_x: Any, x: Any) -> Array:
    """The errors of `count` predictors."""
    if form.x_shape is None:
        raise ValueError("sigma_x needs an x that is an array with one entry for each sample")
    if form.axis == 0 and hasattr(sigma_x, "__iter__") and getattr(sigma_x, "ndim", 1) > 0:
        if len(sigma_x) != count:
            raise ValueError(
                f"sigma_x must be a number, or have an entry for each of {count} predictors"
            )
        units = [data.unit_of(row) for row in x]
        rows = [data.samples(row, "sigma_x", unit) for row, unit in zip(sigma_x, units)]
        return np.array([filled(row, form.x_shape, "sigma_x").ravel() for row in rows])
    errors = data.samples(sigma_x, "sigma_x", data.unit_of(x))
    if form.axis == -1:
        return filled(errors, (*form.x_shape, count), "sigma_x").reshape(-1, count).T.copy()
    return filled(errors, (count, *form.x_shape), "sigma_x").reshape(count, -1)


def _called_back(
    form: Model, inputs: Inputs, settings: Settings, jacobian: Function | None, point: Array
) -> Source:
    """The fit as one of the whole curve, whose model must not see a missing `x`."""
    visible = form
    own = inputs
    kept = None
    if not np.isfinite(inputs.x).all():
        predictors = inputs.x[0]
        if settings.nan_policy != "omit" or np.isinf(predictors).any():
            sample = np.flatnonzero(~np.isfinite(predictors).all(axis=0))[0]
            raise ValueError(
                f'x is not finite at sample {sample}; set nan_policy to "omit" if it is missing'
            )
        has_x = ~np.isnan(predictors).any(axis=0)
        kept = np.tile(has_x, 1 + form.is_complex)
        shape = (int(has_x.sum()),)
        visible = form._replace(x_shape=shape, y_shape=shape)
        own = inputs._replace(
            x=predictors.compress(has_x, axis=1)[None],
            y=inputs.y[kept],
            sigma=inputs.sigma[kept] if inputs.sigma.size else NOTHING,
            sigma_x=inputs.sigma_x.compress(has_x, axis=1) if inputs.sigma_x.size else NOTHING,
            covariance=inputs.covariance[np.ix_(kept, kept)] if inputs.covariance.size else NOTHING,
        )
    if own.sigma_x.size:
        check_for_sigma_x(visible, own.x[0], own.sigma_x, point)
    if jacobian is None:
        return Source(form, inputs, settings, visible.callback(), own, kept)
    binding = visible.with_jacobian(jacobian, len(point), own.x)
    return Source(form, inputs, settings, binding.native, own, kept, binding)
