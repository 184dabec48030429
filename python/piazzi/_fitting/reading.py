"""Reads the arguments of a fit, of one curve or of many, into one description.

A single fit is a batch with no leading axes. `chunks` says how the arrays are laid out.
"""

from __future__ import annotations

import contextlib
import math
import operator
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from .._common.conversion import real_array
from .._common.typing import Function, Shape
from .._errors import TraceError
from .._modelling.losses import LossFunction
from . import data
from .arguments import positions, read_parameters
from .chunks import Arrays, Job
from .model import Model, check_unit_of_x
from .settings import NOTHING, Search, Settings, read_nan_policy, read_statistic


class Arguments(NamedTuple):
    """What `fit` and `fit_batch` have in common, as the user gave it."""

    model: Function
    x: Any
    y: Any
    p0: Any
    sigma: Any
    absolute_sigma: bool
    bounds: Any
    loss: LossFunction | None
    fixed: Any
    nan_policy: str | None
    statistic: str
    covariance: Any
    sigma_x: Any
    starts: Any
    seed: int
    options: dict[str, Any]
    shared: Any = None
    sample_ndim: int | None = None
    is_single: bool = False

    def by_dimension(self) -> Arguments:
        """These, with each xarray arranged to broadcast against the xarray of the observations."""
        ndim = self.y.ndim if self.is_single else self.sample_ndim or 1
        y = self.y if self.is_single else data.with_samples_last(self.y, self.x, ndim)
        dims = dict.fromkeys(["x", "sigma", "sigma_x"], y.dims)
        dims |= dict.fromkeys(["p0", "bounds", "fixed"], y.dims[: y.ndim - ndim])
        arranged = {
            name: data.by_dimension(getattr(self, name), y, dims[name], name) for name in dims
        }
        for name in "sigma", "sigma_x":
            arranged[name] = data.transposed_like(arranged[name], self.y, y.dims, name)
        return self._replace(y=y, **arranged)


class Description(NamedTuple):
    """A fit that is ready to run."""

    names: tuple[str, ...]
    job: Job
    inputs: Arrays
    x_unit: Any
    """The unit of `x`, or of its first predictor."""


def describe(given: Arguments) -> Description:
    given = given.by_dimension() if hasattr(given.y, "dims") else given
    function, names, start, lower, upper, held = read_parameters(
        given.model, given.p0, given.bounds, given.fixed
    )
    if given.is_single and start.ndim != 1:
        raise ValueError(
            f"p0 has shape {start.shape}, but must be a vector; for many curves use fit_batch"
        )
    has_masks = any(map(data.has_mask, (given.x, given.y, given.sigma, given.sigma_x)))
    settings = Settings(
        statistic=read_statistic(given.statistic),
        loss=given.loss,
        absolute_sigma=bool(given.absolute_sigma),
        fixed=held,
        shared=sorted(set(positions(given.shared, names, "shared")) - set(held)),
        nan_policy=read_nan_policy(given.nan_policy, has_masks),
        options=given.options,
    )
    model, inputs = _read_samples(given._replace(model=function), start)
    if model.is_complex and (given.sigma_x is not None or settings.statistic == "poisson"):
        raise ValueError("complex observations cannot be combined with sigma_x or with counts")
    shape = inputs["y"].shape[:-1]
    for key, name, value in (
        ("start", "p0", start),
        ("lower", "bounds", lower),
        ("upper", "bounds", upper),
    ):
        if value is not None:
            inputs[key] = _with_batch_axes(value, shape, (len(names),), name)
    if given.is_single:
        # The result keeps them, and the user's code cannot change them.
        inputs = {
            name: (each.compute() if data.is_lazy(each) else each).copy()
            for name, each in inputs.items()
        }
    job = Job(model, settings, NOTHING, _read_search(given, settings))
    if given.covariance is not None:
        size = inputs["y"].shape[-1]
        matrix = data.read_covariance(given.covariance, size, model.is_complex, model.unit)
        job = job._replace(covariance=matrix)
    x_unit = data.unit_of(given.x)
    if x_unit is not None and model.x_shape is not None and math.prod(shape):
        one, point = next(job.first_curves(inputs))
        check_unit_of_x(model, given.x, one.x[0], point)
    try:
        job = job._replace(traced=job.trace(inputs))
    except TraceError as error:
        job = job.called_back(error)
    return Description(names, job, inputs, x_unit)


def _read_search(given: Arguments, settings: Settings) -> Search | None:
    starts = given.starts
    is_auto = isinstance(starts, str) and starts.lower() == "auto"
    if not is_auto and (isinstance(starts, (str, bool)) or operator.index(starts) < 1):
        raise ValueError(f'starts must be "auto" or a number from 1 up, not {starts!r}')
    if not 0 <= operator.index(given.seed) < 2**64:
        raise ValueError(f"seed must be a whole number from 0 up, not {given.seed}")
    if starts == 1:
        return None
    if settings.shared:
        raise ValueError(
            "starts cannot be combined with shared; fit each curve with starts, and pass the "
            "results as p0"
        )
    return Search(None if is_auto else int(starts), int(given.seed), given.p0 is not None)


def _unconverted(value: Any, name: str, unit: Any = None) -> Any:
    """An array of any dtype, which may be masked or lazy."""
    if type(value) is np.ndarray and value.dtype.kind == "f":
        return value
    value = data.unwrap(value, name, unit)
    if data.is_lazy(value) and np.isnan(value.shape).any():
        raise ValueError(f"{name} has chunks of unknown size; call its compute_chunk_sizes()")
    if data.is_lazy(value) or data.has_mask(value):
        return value
    return np.asarray(value) if np.iscomplexobj(value) else real_array(value, name)


class _Predictors(NamedTuple):
    arrays: list[Any]
    units: list[Any]
    shape: Shape | None
    """That of one predictor of one curve."""
    axis: int | None = None


def _read_samples(given: Arguments, start: Any) -> tuple[Model, Arrays]:
    """The model with the form of one curve, and the aligned inputs that have samples."""
    name = "y" if given.is_single else "ys"
    unit = data.unit_of(given.y)
    y = _unconverted(given.y, name, unit)
    ndim = y.ndim if given.is_single else 1 if given.sample_ndim is None else given.sample_ndim
    if not 1 <= ndim <= y.ndim or not math.prod(y.shape[-ndim:]):
        where = (
            "" if given.is_single else "its last axis " if ndim == 1 else f"its last {ndim} axes "
        )
        raise ValueError(f"{name} has shape {y.shape}, but {where}must hold samples")
    batch, own = y.shape[:-ndim], y.shape[-ndim:]
    inputs = {"y": _with_batch_axes(y, batch, own, name)}
    if given.sigma is not None:
        if given.is_single and ndim == 1 and np.shape(given.sigma) == own * 2 and own != (1,):
            raise ValueError("sigma is a matrix; pass a covariance matrix as covariance=")
        inputs["sigma"] = _with_batch_axes(
            _unconverted(given.sigma, "sigma", unit), batch, own, "sigma"
        )

    is_untouched = type(given.x) is data.Untouched
    x = _values_of(given.x.value) if is_untouched else given.x
    predictors = _read_x(x, batch, own, given.model, start)
    if batch and given.sample_ndim is None and _is_stack_of_grids(predictors.arrays, y.shape):
        grid = predictors.arrays[0].shape
        raise ValueError(
            f"x is a grid of shape {grid}, and ys a stack of such grids; pass "
            f"sample_ndim={len(grid)} to fit each image, or sample_ndim=1 to fit each row"
        )
    shape = predictors.shape
    is_by_sample = shape is not None and _has_samples(shape, own)
    opaque_x = given.x.value if is_untouched else x if shape is None else None
    model = Model(
        given.model, shape, predictors.axis, own, y.dtype.kind == "c", unit, is_by_sample, opaque_x
    )
    for k, predictor in enumerate(predictors.arrays):
        inputs[f"x{k}"] = _with_batch_axes(predictor, batch, shape or (), "x")
    if given.sigma_x is not None:
        if shape is None or not is_by_sample:
            raise ValueError("sigma_x needs an x that is an array with one entry for each sample")
        for k, error in enumerate(_errors_of_x(given.sigma_x, predictors)):
            inputs[f"sigma_x{k}"] = _with_batch_axes(error, batch, shape, "sigma_x")
    return model, inputs


def _values_of(x: Any) -> Any:
    """The numbers in a vector such as a pandas Series, or `None` if it is no such thing."""
    is_vector = getattr(x, "ndim", 0) == 1 and getattr(getattr(x, "dtype", None), "kind", "") == "f"
    values = np.asarray(x) if is_vector and data.unit_of(x) is None else None
    return values if values is not None and np.isfinite(values).all() else None


def _has_samples(shape: Shape, own: Shape) -> bool:
    """Whether it is the shape of the observations, or that of a grid whose values they list."""
    return shape == own or (len(own) == 1 and math.prod(shape) == own[0] and 1 not in shape)


def _broadcasts(shape: Shape, full: Shape) -> bool:
    return len(shape) <= len(full) and all(n in (1, m) for n, m in zip(shape[::-1], full[::-1]))


def _read_x(x: Any, batch: Shape, own: Shape, function: Function, start: Any) -> _Predictors:
    if type(x) is np.ndarray and x.shape == own:
        return _Predictors([_unconverted(x, "x")], [None], own)
    if isinstance(x, Mapping) or hasattr(x, "columns") or not (hasattr(x, "__len__") or np.ndim(x)):
        return _Predictors([], [], None)
    full = batch + own
    if isinstance(x, (list, tuple)) and x and np.ndim(x[0]):
        units = list(map(data.unit_of, x))
        rows = [_unconverted(row, "x", unit) for row, unit in zip(x, units)]
        are_predictors = not batch or isinstance(x, tuple) or len(own) > 1
        # Alone, a curve gets an open grid as it is, and `n` rows of one value are its samples.
        is_whole = batch or rows[0].shape == own
        if are_predictors and is_whole and all(_broadcasts(row.shape, full) for row in rows):
            return _Predictors(rows, units, own, 0)
        x = np.array([data.samples(row, "x") for row in rows])
    else:
        units = [data.unit_of(x)]
        x = _unconverted(x, "x", units[0])

    leading = x.shape[: max(x.ndim - len(own), 0)]
    if batch and not leading and _broadcasts(x.shape, own):
        return _Predictors([x], units, own)
    if (
        batch
        and leading
        and _broadcasts(leading, batch)
        and _takes_one_row(x, own, function, start)
    ):
        shape = x.shape[len(leading) :]
        return _Predictors([x], units, own if _broadcasts(shape, own) else shape)
    for fits in operator.eq, _has_samples:
        if fits(x.shape, own):
            return _Predictors([x], units, x.shape)
        if fits(x.shape[1:], own):
            return _Predictors(list(x), (units * len(x))[: len(x)], x.shape[1:], 0)
        if fits(x.shape[:-1], own):
            columns = [x[..., k] for k in range(x.shape[-1])]
            return _Predictors(columns, units[:1] * len(columns), x.shape[:-1], -1)
    if batch and len(leading) > 1:
        raise ValueError(f"x has shape {x.shape}, which does not fit {full}")
    return _Predictors([x], units, x.shape)


def _takes_one_row(x: Any, own: Shape, function: Function, start: Any) -> bool:
    """Whether the rows of `x` are those of curves, and not predictors. Only the model can tell."""
    if x.ndim > len(own) + 1:
        return True
    parameters = np.nan_to_num(
        data.samples(np.asarray(start[(0,) * (start.ndim - 1)]), "p0"), nan=1.0
    )

    def gives_curve(argument: Any) -> bool:
        with np.errstate(all="ignore"), contextlib.suppress(Exception):
            return bool(np.size(function(np.array(argument, float), *parameters)) == math.prod(own))
        return False

    return gives_curve(x[0]) or not gives_curve(x)


def _errors_of_x(sigma_x: Any, predictors: _Predictors) -> list[Any]:
    count = len(predictors.arrays)
    if predictors.axis == -1:
        errors = _unconverted(sigma_x, "sigma_x", predictors.units[0])
        if errors.shape[-1:] not in ((), (1,), (count,)):
            raise ValueError(f"sigma_x has shape {errors.shape}, which does not fit x")
        return [errors[..., k % errors.shape[-1]] if errors.ndim else errors for k in range(count)]
    is_listed = (
        predictors.axis == 0 and hasattr(sigma_x, "__iter__") and getattr(sigma_x, "ndim", 1) > 0
    )
    listed = list(sigma_x) if is_listed else [sigma_x] * count
    if len(listed) != count:
        raise ValueError(
            f"sigma_x must be a number, or have an entry for each of {count} predictors"
        )
    return [_unconverted(error, "sigma_x", unit) for error, unit in zip(listed, predictors.units)]


def _is_stack_of_grids(predictors: list[Any], shape: Shape) -> bool:
    """Whether the predictors are those of `np.meshgrid`, and the data have further axes."""
    grid = predictors[0].shape if predictors else ()
    if not 2 <= len(grid) < len(shape) or shape[-len(grid) :] != grid or 1 in grid:
        return False
    if any(data.is_lazy(each) or each.shape != grid for each in predictors):
        return False
    # With one value in each row, a predictor cannot be told from a constant of that row's fit.
    return any((each == each[..., :1]).all() for each in predictors)


def _with_batch_axes(array: Any, shape: Shape, own: Shape, name: str) -> Any:
    """`array` with all the batch's axes, each full or 1, and then one for all of `own`."""
    full = (*shape, *own)
    if array.shape == full and len(own) == 1:
        return array
    if not _broadcasts(array.shape, full):
        raise ValueError(f"{name} has shape {array.shape}, which does not fit {full}")
    array = array[(None,) * (len(full) - array.ndim) + (...,)]
    leading = array.shape[: len(shape)]
    if array.shape != (*leading, *own):
        if data.has_mask(array) and not data.is_lazy(array):
            array = data.with_nan(array)
        array = np.broadcast_to(array, (*leading, *own))
    return array if len(own) == 1 else array.reshape(*leading, math.prod(own))
