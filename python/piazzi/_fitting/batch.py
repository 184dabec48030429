"""Fitting many curves."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any, Literal, NamedTuple

import numpy as np

from .. import _core
from .._conversion import float_array
from .._errors import TraceError, warn
from .._executor import count_workers, run_all
from .._losses import LossFunction
from .._observer import progress_bar
from .._options import native_options
from .._typing import AnyArray, Array, Function, Shape
from . import arguments
from .arguments import Settings, is_lazy
from .model import Samples, check_point, check_solution, through_callbacks, trace_pointwise
from .results import ARRAYS, Fits, FitStatus, empty_arrays

if TYPE_CHECKING:
    from concurrent.futures import Executor

_SAMPLES_PER_CHUNK = 1 << 20
"""Converting the inputs a chunk at a time keeps memory flat."""


class Job(NamedTuple):
    """What all chunks of a batch share."""

    model: Function
    fallback_reason: str | None
    """Why the model is called back, or `None` if it is traced."""
    words: Array | None
    """Its encoded trace. One that calls SciPy has none, and is traced again for each chunk."""
    has_axis: bool
    """Whether the model's `x` has a leading axis of predictors."""
    settings: Settings

    def run(
        self, inputs: list[Any], report: Callable[[int], None] | None = None
    ) -> tuple[Any, ...]:
        """Fits a chunk. `inputs` are y, start, sigma, the bounds and each predictor, as rows."""
        y, start, sigma, lower, upper, *predictors = (
            np.empty(0)
            if rows is None
            else float_array(arguments.samples(rows, "an input"), "an input")
            for rows in inputs
        )
        x = (
            np.stack(np.broadcast_arrays(*predictors), axis=1)
            if len(predictors) > 1
            else predictors[0][:, None]
        )
        arrays = [x, y, start, sigma, lower, upper]
        if self.words is None or self.settings.loss is not None or report is not None:
            # The user's code may run meanwhile, and change or free what is being read.
            arrays = [array.copy() for array in arrays]
        if self.fallback_reason is None:
            function = (
                _trace(self.model, inputs, (len(y),), self.has_axis, self.settings.fixed)
                if self.words is None
                else _core.Function(self.words)
            )
            found = _core.fit_batch(function, arrays, self.settings, report)
            solutions = found[0].reshape(len(y), -1)
            for k in _telling_curves(solutions, np.isfinite(found[2])):
                samples = _samples(x[k % len(x)], self.has_axis)
                check_solution(function, self.model, samples, solutions[k])
            return found
        binding = through_callbacks(
            self.model,
            lambda k: x[k % len(x)] if self.has_axis else x[k % len(x), 0],
            y.shape[1:],
            start.shape[1],
        )
        return _core.fit_batch(
            binding.native, [np.arange(len(y), dtype=float), *arrays[1:]], self.settings, report
        )


def _samples(predictors: Array, has_axis: bool) -> Samples:
    x, axis = (predictors, 0) if has_axis else (predictors[0], None)
    return Samples(x, predictors, axis, predictors.shape[1:])


def _telling_curves(solutions: Array, is_fitted: AnyArray) -> set[int]:
    """The curves to check a trace on: those on which each parameter is least and greatest."""
    fitted = np.flatnonzero(is_fitted)
    if not fitted.size:
        return set()
    columns = solutions[fitted].T if fitted.size < len(solutions) else solutions.T
    return {int(fitted[k]) for column in columns for k in (column.argmin(), column.argmax())}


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
    executor: Executor | None = None,
    progress: bool = False,
    **options: Any,
) -> Fits:
    """Fits `model(x, a, b, ...)` to each curve along the last axis of `ys`, on all threads.

    Each curve gets the result that `fit` would give it, and its own status; a bad one affects no
    other. `x`, `p0`, `sigma` and each side of `bounds` are shared, or broadcast against the leading
    axes of `ys`. Several predictors are a tuple of such arrays, or one shared `(k, n)` array.

    If `ys` is a Dask array, so are the results, and nothing is fitted until they are computed.

    Args:
        nan_policy: With `"raise"`, a curve with NaN gets the status `INVALID_DATA`. With `"omit"`
            its other samples are fitted.
        executor: Any `concurrent.futures` executor, such as a Dask client's `get_executor()`. Each
            task then uses one thread, unless `num_threads` says otherwise.
        progress: Whether to show a progress bar.

    The other arguments are those of `fit`.
    """
    given = native_options(arguments.solver_options(options))
    start, names = arguments.start_and_names(model, p0)
    held, start = arguments.fixed_positions(fixed, names, start)
    settings = Settings(loss, bool(absolute_sigma), held, arguments.policy(nan_policy, ys), given)
    y = _unconverted(ys, "ys")
    if not y.ndim or not y.shape[-1]:
        raise ValueError(f"ys has shape {y.shape}, but its last axis must hold samples")
    shape, num_samples, size = y.shape[:-1], y.shape[-1], len(names)

    predictors, has_axis = _read_x(x, y.shape, model, size)
    lower, upper = arguments.bound_sides(bounds, names)
    named = [
        ("ys", y, num_samples),
        ("p0", start, size),
        ("sigma", sigma, num_samples),
        ("bounds", lower, size),
        ("bounds", upper, size),
    ]
    named += [("x", predictor, num_samples) for predictor in predictors]
    inputs = [
        None if value is None else _aligned(_unconverted(value, name), shape, width, name)
        for name, value, width in named
    ]
    words, reason = None, None
    try:
        words = _trace(model, inputs, shape, has_axis, held).encode()
    except TraceError as error:
        reason = str(error)
    if executor is not None or is_lazy(y):
        settings = settings._replace(options={"num_threads": 1} | given)
    job = Job(model, reason, words, has_axis, settings)

    if is_lazy(y):
        if executor is not None or progress:
            raise ValueError(
                "a Dask array brings its own scheduler and progress; leave out executor and "
                "progress"
            )
        from .lazy import fit_lazily

        results = fit_lazily(lambda blocks: _fit_checked(job, blocks, None, False)[0], inputs, size)
    else:
        results, reason = _fit_checked(
            job,
            [np.asarray(value) if is_lazy(value) else value for value in inputs],
            executor,
            progress,
        )
    return Fits(
        names=names,
        method="traced" if reason is None else "callback",
        fallback_reason=reason,
        **dict(zip(ARRAYS, results)),
    )


def _unconverted(value: Any, name: str) -> Any:
    value = arguments.with_masks(value)
    if is_lazy(value) and np.isnan(value.shape).any():
        raise ValueError(f"{name} has chunks of unknown size; call its compute_chunk_sizes()")
    return value if is_lazy(value) or arguments.is_masked(value) else arguments.samples(value, name)


def _read_x(x: Any, shape: Shape, model: Function, size: int) -> tuple[list[Any], bool]:
    """The predictors, and whether the model takes them along a leading axis."""
    if isinstance(x, tuple) and x and np.ndim(x[0]):
        return list(x), True
    x = _unconverted(x, "x")
    has_axis = x.ndim == 2
    if has_axis and len(shape) == 2 and len(x) in (1, shape[0]):
        # The rows could be curves or predictors. A model of predictors makes no curve from one row.
        has_axis = False
        with np.errstate(all="ignore"), contextlib.suppress(Exception):
            has_axis = np.size(model(np.array(x[0], float), *np.ones(size))) < x.shape[1]
    return (list(x), True) if has_axis else ([x], False)


def _aligned(array: Any, shape: Shape, width: int, name: str) -> Any:
    """`array` with all the batch's axes, each full or 1, and then one of `width`."""
    full = (*shape, width)
    if array.ndim > len(full) or any(
        own not in (1, wanted) for own, wanted in zip(array.shape[::-1], full[::-1])
    ):
        raise ValueError(f"{name} has shape {array.shape}, which does not fit {full}")
    array = array[(None,) * (len(full) - array.ndim) + (...,)]
    return array if array.shape[-1] == width else np.broadcast_to(array, (*array.shape[:-1], width))


def _rows(array: Any, shape: Shape, start: int, stop: int) -> Any:
    """The rows of an aligned input for some of the curves, or the one row that all share."""
    if array is None:
        return None
    if math.prod(array.shape[:-1]) == 1:
        return array.reshape(1, -1)
    if (
        array.shape[:-1] == shape
        and not is_lazy(array)
        and (array.ndim == 2 or array.flags.c_contiguous)
    ):
        return array.reshape(-1, array.shape[-1])[start:stop]
    places = [
        index % len_
        for index, len_ in zip(np.unravel_index(np.arange(start, stop), shape), array.shape)
    ]
    return (
        array[tuple(int(index[0]) for index in places)][None]
        if is_lazy(array)
        else array[tuple(places)]
    )


def _trace(
    model: Function, inputs: list[Any], shape: Shape, has_axis: bool, fixed: list[int]
) -> _core.Function:
    """The model's trace, checked on the first curve whose start and `x` it accepts."""
    count = math.prod(shape)
    for curve in range(min(count, 8)):
        rows = [_rows(array, shape, curve, curve + 1) for array in (inputs[1], *inputs[3:])]
        start, lower, upper, *predictors = (
            np.empty(0) if row is None else float_array(arguments.samples(row, "x"), "x")[0]
            for row in rows
        )
        point = check_point(np.nan_to_num(start, nan=1.0), lower, upper, fixed)
        try:
            return trace_pointwise(model, _samples(np.stack(predictors), has_axis), point)
        except Exception as error:
            if isinstance(error, TraceError) or curve + 1 == min(count, 8):
                raise
    raise TraceError("there are no curves to trace the model on")


def _fit_checked(
    job: Job, inputs: list[Any], executor: Executor | None, progress: bool
) -> tuple[list[AnyArray], str | None]:
    """The results, and why the model was called back, which it is if its trace proves wrong."""
    try:
        return _fit_all(job, inputs, executor, progress), job.fallback_reason
    except TraceError as error:
        job = job._replace(fallback_reason=str(error), words=None)
    return _fit_all(job, inputs, executor, progress), job.fallback_reason


def _fit_all(
    job: Job, inputs: list[Any], executor: Executor | None, progress: bool
) -> list[AnyArray]:
    shape, size = inputs[0].shape[:-1], inputs[1].shape[-1]
    count, step = math.prod(shape), max(1, _SAMPLES_PER_CHUNK // inputs[0].shape[-1])
    if executor is not None:
        step = max(1, min(step // 4, count // (4 * count_workers(executor))))
    results, first_error = empty_arrays((count,), size), None

    def chunks() -> Iterator[tuple[int, tuple[Job, list[Any]]]]:
        for start in range(0, count, step):
            yield (
                start,
                (job, [_rows(array, shape, start, min(start + step, count)) for array in inputs]),
            )

    with progress_bar(progress, count, "fit") as bar:

        def report(done: int) -> None:
            bar.update(finished + done - bar.n)

        def run_here() -> Iterator[tuple[int, tuple[Any, ...]]]:
            for start, (_, rows) in chunks():
                yield start, job.run(rows, None if bar is None else report)

        finished = 0
        for start, (*arrays, error) in (
            run_here() if executor is None else run_all(executor, Job.run, chunks())
        ):
            for target, array in zip(results, arrays):
                target[start : start + step] = array.reshape(-1, *target.shape[1:])
            first_error, finished = first_error or error, finished + len(arrays[2])
            if bar is not None:
                bar.update(finished - bar.n)
    if first_error is not None:
        failures = np.count_nonzero(results[3] == FitStatus.FAILURE)
        warn(f"{failures} of {count} fits failed; the model or loss raised {first_error!r}")
    return [array.reshape(shape + array.shape[1:]) for array in results]
