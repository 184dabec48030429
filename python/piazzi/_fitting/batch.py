"""Fitting many curves."""

from __future__ import annotations

import contextlib
import functools
import math
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, Literal, NamedTuple

import numpy as np

from .._common.conversion import real_array
from .._common.typing import Function, Shape, Unpack
from .._distributed.cluster import current_client
from .._errors import PiazziError, TraceError
from .._minimizer.keywords import FitBatchKeywords
from .._minimizer.options import native_options
from .._modelling.losses import LossFunction
from . import data
from .arguments import positions, read_parameters
from .chunks import Arrays, Forms, Job, run_in_chunks
from .model import Model, check_unit_of_x
from .results import Fits, array_forms, as_observed
from .settings import NOTHING, Settings, read_nan_policy, read_statistic, solver_options

if TYPE_CHECKING:
    from concurrent.futures import Executor


def fit_batch(
    model: Function,
    x: Any,
    ys: Any,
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
    shared: Any = None,
    sample_ndim: int | None = None,
    executor: Executor | None = None,
    progress: bool = False,
    **options: Unpack[FitBatchKeywords],
) -> Fits:
    """Fits `model(x, a, b, ...)` to each curve along the last axis of `ys`, on all threads.

    Each curve gets the result that `fit` would give it, and its own status; a bad one affects no
    other. `x`, `p0`, `sigma` and each side of `bounds` are shared, or broadcast against the leading
    axes of `ys`. Several predictors are a tuple of such arrays, or one shared `(k, n)` array.

    If `ys` is a Dask array or a chunked xarray, the results are Dask arrays, and nothing is
    fitted until they are computed. With `shared`, it is fitted at once, on the cluster of the
    current Dask client if there is one.

    Args:
        nan_policy: With `"raise"`, a curve with NaN gets the status `INVALID_DATA`. With `"omit"`
            its other samples are fitted.
        covariance: One matrix for all curves.
        shared: The names or positions of parameters that have one value for all curves, which makes
            the batch one global fit. Curves with unusable data are left out of it.
        sample_ndim: How many trailing axes of `ys` make up one curve: 2 for a stack of images. The
            default is 1, but it must be given if `x` is a grid and `ys` a stack of such grids.
        executor: Any `concurrent.futures` executor, such as a Dask client's `get_executor()`. Each
            task then uses one thread, unless `num_threads` says otherwise.
        progress: Whether to show a progress bar.

    The other arguments are those of `fit`, which alone takes `jacobian`.
    """
    given = native_options(solver_options(options, "fit_batch"))
    if hasattr(ys, "dims"):
        dims, leading = ys.dims, ys.dims[: -(sample_ndim or 1)]
        x = data.by_dimension(x, ys, dims, "x")
        sigma = data.by_dimension(sigma, ys, dims, "sigma")
        sigma_x = data.by_dimension(sigma_x, ys, dims, "sigma_x")
        p0 = data.by_dimension(p0, ys, leading, "p0")
        bounds = data.by_dimension(bounds, ys, leading, "bounds")
        fixed = data.by_dimension(fixed, ys, leading, "fixed")
    names, start, lower, upper, held = read_parameters(model, p0, bounds, fixed)
    common = sorted(set(positions(shared, names, "shared")) - set(held))
    unit = data.unit_of(ys)
    y = _unconverted(ys, "ys", unit)
    is_lazy = data.is_lazy(y)
    if is_lazy and (executor is not None or progress):
        raise ValueError(
            "a Dask array brings its own scheduler and progress; leave out executor and progress"
        )
    if common and executor is not None:
        raise ValueError(
            "shared parameters join all curves in one fit; leave out executor, and for a cluster "
            "pass a Dask array"
        )
    settings = Settings(
        statistic=read_statistic(statistic),
        loss=loss,
        absolute_sigma=bool(absolute_sigma),
        fixed=held,
        shared=common,
        nan_policy=read_nan_policy(nan_policy, any(map(data.has_mask, (x, ys, sigma, sigma_x)))),
        options={"num_threads": 1} | given if executor is not None or is_lazy else given,
    )
    form, inputs = _read_samples(model, len(names), x, y, unit, sigma, sigma_x, sample_ndim)
    if form.is_complex and (sigma_x is not None or settings.statistic == "poisson"):
        raise ValueError("complex observations cannot be combined with sigma_x or with counts")
    shape = inputs["y"].shape[:-1]
    for key, name, value in (
        ("start", "p0", start),
        ("lower", "bounds", lower),
        ("upper", "bounds", upper),
    ):
        if value is not None:
            inputs[key] = _with_batch_axes(_unconverted(value, name), shape, (len(names),), name)
    job = Job(form, settings, NOTHING)
    if covariance is not None:
        size = inputs["y"].shape[-1]
        job = job._replace(covariance=data.read_covariance(covariance, size, form.is_complex, unit))
    if data.unit_of(x) is not None and math.prod(shape):
        one, point = next(job.first_curves(inputs))
        check_unit_of_x(form, x, one.x[0], point)
    try:
        job = job._replace(words=job.trace(inputs).function.encode())
    except TraceError as error:
        job = job._replace(fallback_reason=str(error))

    forms = array_forms(len(names))
    if is_lazy and common:
        results, job = _fit_together(job, inputs, forms)
    elif is_lazy:
        from .lazy import run_lazily

        results = run_lazily(lambda blocks: _fit_checked(job, blocks, forms)[0], inputs, forms)
    else:
        results, job = _fit_checked(job, inputs, forms, executor, progress)
    return Fits(
        names=names,
        method="traced" if job.fallback_reason is None else "callback",
        fallback_reason=job.fallback_reason,
        _source=_Source(job, inputs),
        **results,
    )


def _fit_checked(
    job: Job, inputs: Arrays, forms: Forms, executor: Executor | None = None, progress: bool = False
) -> tuple[Arrays, Job]:
    """The results and their job, which calls the model back if its trace proves wrong."""
    try:
        return run_in_chunks(Job.fit, job, inputs, forms, executor, progress), job
    except TraceError as error:
        job = job._replace(fallback_reason=str(error), words=None)
    return run_in_chunks(Job.fit, job, inputs, forms, executor, progress), job


def _fit_together(job: Job, inputs: Arrays, forms: Forms) -> tuple[Arrays, Job]:
    """A global fit of a Dask array: on the current client's cluster, or without one, here."""
    import dask.array as da

    client = current_client()
    if client is None or not inputs["y"].size:
        results, job = _fit_checked(job, inputs, forms)
        return {name: da.asarray(array) for name, array in results.items()}, job
    from .distributed import fit_on_cluster

    try:
        return fit_on_cluster(client, job, inputs, forms), job
    except TraceError as error:
        job = job._replace(fallback_reason=str(error), words=None)
    return fit_on_cluster(client, job, inputs, forms), job


class _Source(NamedTuple):
    job: Job
    inputs: Arrays

    @property
    def settings(self) -> Settings:
        return self.job.settings

    def _run(self, method: Callable[..., Arrays], fits: Fits, more: Arrays, forms: Forms) -> Any:
        inputs = self.inputs | more | {"start": fits.parameters}
        run = functools.partial(run_in_chunks, method, self.job, forms=forms)
        if isinstance(fits.cost, np.ndarray):
            return run(inputs)[method.__name__]
        from .lazy import run_lazily

        return run_lazily(run, inputs, forms)[method.__name__]

    def residuals(self, fits: Fits) -> Any:
        model = self.job.model
        size = math.prod(model.y_shape) * (1 + model.is_complex)
        values = self._run(Job.residuals, fits, {}, {"residuals": ((size,), float)})
        if not isinstance(values, np.ndarray):
            if model.is_complex:
                values = values[..., : size // 2] + 1j * values[..., size // 2 :]
            return values.reshape(values.shape[:-1] + model.y_shape)
        if self.settings.loss is None:
            # Costs at the level of rounding need not agree.
            costs = np.nansum(values**2, axis=-1) / 2
            fitted = np.isfinite(fits.cost)
            if not np.allclose(costs[fitted], fits.cost[fitted], 1e-6, 1e-9):
                raise PiazziError("the data, or what the model returns, changed after the fit")
        return as_observed(values, model)

    def intervals(self, fits: Fits, quantiles: Any) -> Any:
        more = {"quantile": quantiles[..., None]}
        return self._run(Job.intervals, fits, more, {"intervals": ((len(fits.names), 2), float)})


def _unconverted(value: Any, name: str, unit: Any = None) -> Any:
    """An array of any dtype, which may be masked or lazy."""
    value = data.unwrap(value, name, unit)
    if data.is_lazy(value) and np.isnan(value.shape).any():
        raise ValueError(f"{name} has chunks of unknown size; call its compute_chunk_sizes()")
    if data.is_lazy(value) or data.has_mask(value):
        return value
    return np.asarray(value) if np.iscomplexobj(value) else real_array(value, name)


def _read_samples(
    function: Function,
    size: int,
    x: Any,
    y: Any,
    unit: Any,
    sigma: Any,
    sigma_x: Any,
    sample_ndim: int | None,
) -> tuple[Model, Arrays]:
    """The model with the form of one curve, and the aligned inputs that have samples."""
    ndim = 1 if sample_ndim is None else sample_ndim
    if not 1 <= ndim <= y.ndim or not math.prod(y.shape[-ndim:]):
        last = "axis" if ndim == 1 else f"{ndim} axes"
        raise ValueError(f"ys has shape {y.shape}, but its last {last} must hold samples")
    shape, own = y.shape[:-ndim], y.shape[-ndim:]
    predictors, units, has_axis = _read_x(x, shape, own, function, size)
    if sample_ndim is None and _is_stack_of_grids(predictors, y.shape):
        raise ValueError(
            f"x is a grid of shape {predictors[0].shape}, and ys a stack of such grids; pass "
            f"sample_ndim={predictors[0].ndim} to fit each image, or sample_ndim=1 to fit each row"
        )
    inputs = {"y": _with_batch_axes(y, shape, own, "ys")}
    if sigma is not None:
        inputs["sigma"] = _with_batch_axes(_unconverted(sigma, "sigma", unit), shape, own, "sigma")
    for k, predictor in enumerate(predictors):
        inputs[f"x{k}"] = _with_batch_axes(predictor, shape, own, "x")
    if sigma_x is not None:
        is_listed = has_axis and hasattr(sigma_x, "__iter__") and getattr(sigma_x, "ndim", 1) > 0
        errors = list(sigma_x) if is_listed else [sigma_x] * len(predictors)
        if len(errors) != len(predictors):
            raise ValueError(
                f"sigma_x must be a number, or one entry for each of {len(predictors)} predictors"
            )
        for k, error in enumerate(errors):
            error = _unconverted(error, "sigma_x", units[k])
            inputs[f"sigma_x{k}"] = _with_batch_axes(error, shape, own, "sigma_x")
    return Model(function, own, 0 if has_axis else None, own, y.dtype.kind == "c", unit), inputs


def _read_x(
    x: Any, shape: Shape, own: Shape, function: Function, size: int
) -> tuple[list[Any], list[Any], bool]:
    """The predictors, their units, and whether the model takes them along a leading axis."""
    is_grid = isinstance(x, list) and len(own) > 1
    if (isinstance(x, tuple) or is_grid) and x and np.ndim(x[0]):
        units = list(map(data.unit_of, x))
        return [_unconverted(row, "x", unit) for row, unit in zip(x, units)], units, True
    unit = data.unit_of(x)
    x = _unconverted(x, "x", unit)
    has_axis = x.ndim == len(own) + 1
    if has_axis and len(shape) == 1 and len(x) in (1, shape[0]):
        # The rows could be curves or predictors. A model of predictors makes no curve from one row.
        has_axis = False
        with np.errstate(all="ignore"), contextlib.suppress(Exception):
            has_axis = np.size(function(np.array(x[0], float), *np.ones(size))) < math.prod(own)
    predictors = list(x) if has_axis else [x]
    return predictors, [unit] * len(predictors), has_axis


def _is_stack_of_grids(predictors: list[Any], shape: Shape) -> bool:
    """Whether the predictors are those of `np.meshgrid`, and the data have further axes."""
    grid = predictors[0].shape
    if not 2 <= len(grid) < len(shape) or shape[-len(grid) :] != grid or 1 in grid:
        return False
    if any(data.is_lazy(each) or each.shape != grid for each in predictors):
        return False
    # With one value in each row, a predictor cannot be told from a constant of that row's fit.
    return any((each == each[..., :1]).all() for each in predictors)


def _with_batch_axes(array: Any, shape: Shape, own: Shape, name: str) -> Any:
    """`array` with all the batch's axes, each full or 1, and then one for all of `own`."""
    full = (*shape, *own)
    if array.ndim > len(full) or any(
        len_ not in (1, wanted) for len_, wanted in zip(array.shape[::-1], full[::-1])
    ):
        raise ValueError(f"{name} has shape {array.shape}, which does not fit {full}")
    array = array[(None,) * (len(full) - array.ndim) + (...,)]
    leading = array.shape[: len(shape)]
    if array.shape != (*leading, *own):
        if data.has_mask(array) and not data.is_lazy(array):
            array = data.samples(array, name)
        array = np.broadcast_to(array, (*leading, *own))
    return array if len(own) == 1 else array.reshape(*leading, math.prod(own))
