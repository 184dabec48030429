"""Runs the native module on a batch of curves, a chunk at a time, here or elsewhere.

A batch's inputs are *aligned*: each has all the batch's axes, full or of length 1, and then one of
samples or parameters. Their keys are `y`, `start`, `sigma`, `lower`, `upper` and `quantile`, and
for each predictor `x0`, `sigma_x0` and so on.
"""

from __future__ import annotations

import math
import sys
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from .. import _core
from .._batches.executor import count_workers, run_all
from .._common.typing import AnyArray, Array, Function, Shape
from .._errors import TraceError, warn
from .._minimizer.observer import progress_bar
from . import data
from .model import Model, check_for_sigma_x, check_point
from .pointwise import Pointwise, check_solution, trace_pointwise
from .settings import NOTHING, Inputs, Search, Settings
from .status import FitStatus

if TYPE_CHECKING:
    from concurrent.futures import Executor

Arrays = dict[str, Any]
Forms = dict[str, tuple[Shape, Any]]
Report = Callable[[int], None] | None

_SAMPLES_PER_CHUNK = 1 << 20
"""Converting the inputs a chunk at a time keeps memory flat."""
_CURVES_TO_TRACE_ON = 8
"""The first curves may be empty or broken, as at the edge of an image."""


class _Prepared(NamedTuple):
    native: Any
    """The model, as the native module takes it."""
    inputs: Inputs
    x: Array
    """The plain predictors."""
    kept: object
    """What the native model calls back."""


class Job(NamedTuple):
    """What all chunks of a batch share."""

    model: Model
    settings: Settings
    covariance: Array
    search: Search | None
    traced: Pointwise | None = None
    """The model's trace. One that calls Python is lost on the way to another process."""
    fallback_reason: str | None = None
    """Why the model is called back, or `None` if it is traced."""
    jacobian: Function | None = None

    def called_back(self, error: TraceError) -> Job:
        return self._replace(traced=None, fallback_reason=str(error))

    def convert(self, rows: Arrays) -> Inputs:
        """A chunk, or one curve, as floats."""

        def observed(name: str) -> Array:
            if name not in rows:
                return NOTHING
            if self.model.is_complex:
                return np.concatenate(data.real_and_imaginary(rows[name], name), axis=-1)
            return data.samples(rows[name], name)

        def stacked(prefix: str) -> Array:
            own = [data.samples(rows[name], prefix) for name in rows if name.startswith(prefix)]
            if len(own) > 1:
                return np.stack(np.broadcast_arrays(*own), axis=1)
            return own[0][:, None] if own else NOTHING

        start, lower, upper = (
            data.samples(rows[name], name) if name in rows else NOTHING
            for name in ("start", "lower", "upper")
        )
        return Inputs(
            x=stacked("x") if "x0" in rows else np.empty((1, 0, 0)),
            y=observed("y"),
            start=start,
            sigma=observed("sigma"),
            sigma_x=stacked("sigma_x"),
            covariance=self.covariance,
            lower=lower,
            upper=upper,
        )

    def first_curves(self, inputs: Arrays) -> Iterator[tuple[Inputs, Array]]:
        """Some curves without their observations, each with a point to check the model at."""
        shape = inputs["y"].shape[:-1]
        own = {name: array for name, array in inputs.items() if name not in ("y", "sigma")}
        for curve in range(min(math.prod(shape), _CURVES_TO_TRACE_ON)):
            one = self.convert(rows_of(own, shape, curve, curve + 1))
            start = np.where(np.isfinite(one.start[0]), one.start[0], 1.0)
            yield one, check_point(start, one.lower.ravel(), one.upper.ravel(), self.settings.fixed)

    def trace(self, inputs: Arrays) -> Pointwise:
        """The model's trace, checked on the first curve whose start and `x` it accepts."""
        failure: Exception = TraceError("there are no curves to trace the model on")
        for one, point in self.first_curves(inputs):
            try:
                return trace_pointwise(self.model, one.x[0], point)
            except TraceError:
                raise
            except Exception as error:
                failure = error
        if self.search is not None and not isinstance(failure, TraceError):
            raise TraceError(f"it raises {failure!r} at the start")
        raise failure

    def _prepare(self, rows: Arrays, is_watched: bool) -> _Prepared:
        inputs = self.convert(rows)
        traced = None if self.fallback_reason else self.traced or self.trace(rows)
        runs_python = (
            traced is None or traced.function.calls_python or self.settings.loss is not None
        )
        if runs_python or is_watched:
            # The user's code may run meanwhile, and change or free what is being read.
            inputs = Inputs(*(array.copy() for array in inputs))
        if traced is not None:
            own = inputs._replace(x=self.model.for_trace(inputs.x))
            return _Prepared(traced.function, own, inputs.x, traced)
        model = self.model
        if model.is_by_sample and not np.isfinite(inputs.x).all():
            inputs = _without_unusable_x(model, inputs)
            model = model._replace(has_gaps=True)
        if inputs.sigma_x.size:
            one, point = next(self.first_curves(rows))
            check_for_sigma_x(model, one.x[0], one.sigma_x[0], point)
        if self.jacobian is None:
            return _Prepared(model.callback(), inputs, inputs.x, None)
        binding = model.with_jacobian(self.jacobian, inputs.start.shape[-1], inputs.x)
        return _Prepared(binding.native, inputs, inputs.x, binding)

    def _from_best_starts(
        self, ready: _Prepared, most: int, report: Report
    ) -> tuple[Inputs, list[Any]]:
        """The inputs with the start that a search finds for each curve, and its `most` lowest
        minima."""
        inputs = ready.inputs
        if self.search is None:
            return inputs, []
        minima = _core.search_minima(ready.native, inputs, self.settings, self.search, most, report)
        given = np.broadcast_to(inputs.start, (len(minima), inputs.start.shape[-1]))
        starts = [own[0][0] if own else start for own, start in zip(minima, given)]
        return inputs._replace(start=np.array(starts)), minima

    def _check(self, ready: _Prepared, found: Arrays) -> None:
        """Raises `TraceError` unless the trace, if there is one, is the model at the solutions."""
        if self.fallback_reason is not None:
            return
        solutions = found["parameters"].reshape(len(ready.inputs.y), -1)
        for k in _curves_to_check(solutions, np.isfinite(found["cost"])):
            x = ready.x[k % len(ready.x)]
            check_solution(ready.native, self.model, x, ready.inputs.witness(solutions[k], k))

    def fit(self, rows: Arrays, report: Report = None, exchange: Function | None = None) -> Arrays:
        """With `exchange`, the rows are one part of a distributed fit."""
        ready = self._prepare(rows, report is not None)
        with np.errstate(all="ignore"):
            inputs, _ = self._from_best_starts(ready, 1, report)
            report = report if self.search is None else None
            found = _core.fit_batch(ready.native, inputs, self.settings, report, exchange)
        self._check(ready, found)
        return found

    def fit_one(self, rows: Arrays, observer: Function | None) -> Arrays:
        """As `fit` for one curve, with its residuals, message and minima. Unusable data raise."""
        ready = self._prepare(rows, False)
        if self.fallback_reason and self.model.is_by_sample:
            _check_x(ready.x, self.settings.nan_policy)
        with np.errstate(all="ignore"):
            inputs, minima = self._from_best_starts(ready, sys.maxsize, None)
            found = _core.fit(ready.native, inputs, self.settings, observer)
        self._check(ready, found)
        found["minima"] = minima[0] if minima else []
        return found

    def residuals(self, rows: Arrays, report: Report = None) -> Arrays:
        ready = self._prepare(rows, False)
        with np.errstate(all="ignore"):
            return {"residuals": _core.fit_residuals(ready.native, ready.inputs, self.settings)}

    def leverages(self, rows: Arrays, report: Report = None) -> Arrays:
        ready = self._prepare(rows, False)
        with np.errstate(all="ignore"):
            return {"leverages": _core.fit_leverages(ready.native, ready.inputs, self.settings)}

    def covariances(self, rows: Arrays, report: Report = None) -> Arrays:
        ready = self._prepare(rows, False)
        functions = int(rows["count"].item()), np.array(rows["slopes"], order="C")
        with np.errstate(all="ignore"):
            found = _core.fit_covariances(ready.native, ready.inputs, self.settings, *functions)
        return {"covariances": found}

    def intervals(self, rows: Arrays, report: Report = None) -> Arrays:
        ready = self._prepare(rows, False)
        quantiles = rows["quantile"].ravel().tolist()
        with np.errstate(all="ignore"):
            found = _core.profile_intervals(ready.native, ready.inputs, self.settings, quantiles)
        return {"intervals": found}


def _check_x(x: Array, nan_policy: str) -> None:
    is_unusable = np.isinf(x) if nan_policy == "omit" else ~np.isfinite(x)
    if is_unusable.any():
        sample = np.argwhere(is_unusable)[0, -1]
        raise ValueError(
            f'x is not finite at sample {sample}; set nan_policy to "omit" if it is missing'
        )


def _without_unusable_x(model: Model, inputs: Inputs) -> Inputs:
    """Passes a missing or infinite `x` on to its observation.

    The native module leaves such a sample out, or refuses it. It looks at `x` only if the model is
    traced.
    """
    marks = np.tile(np.abs(inputs.x).max(axis=1), 1 + model.is_complex)
    return inputs._replace(y=np.where(np.isfinite(marks), inputs.y, marks))


def _curves_to_check(solutions: Array, is_fitted: AnyArray) -> set[int]:
    """The curves to check a trace on: those on which each parameter is least and greatest."""
    if len(solutions) == 1:
        return {0} if is_fitted else set()
    fitted = np.flatnonzero(is_fitted)
    if not fitted.size:
        return set()
    columns = solutions[fitted].T if fitted.size < len(solutions) else solutions.T
    return {int(fitted[k]) for column in columns for k in (column.argmin(), column.argmax())}


def rows_of(inputs: Arrays, shape: Shape, start: int, stop: int) -> Arrays:
    return {name: _rows(array, shape, start, stop) for name, array in inputs.items()}


def _rows(array: Any, shape: Shape, start: int, stop: int) -> Any:
    """The rows of an input for some of the curves, or the one row that all share."""
    if math.prod(array.shape[:-1]) == 1:
        return array.reshape(1, array.shape[-1])
    is_lazy = data.is_lazy(array)
    if array.shape[:-1] == shape and not is_lazy and (array.ndim == 2 or array.flags.c_contiguous):
        return array.reshape(-1, array.shape[-1])[start:stop]
    places = [
        index % len_
        for index, len_ in zip(np.unravel_index(np.arange(start, stop), shape), array.shape)
    ]
    return (
        array[tuple(int(index[0]) for index in places)][None] if is_lazy else array[tuple(places)]
    )


def run_in_chunks(
    method: Callable[..., Arrays],
    job: Job,
    inputs: Arrays,
    forms: Forms,
    executor: Executor | None = None,
    progress: bool = False,
) -> Arrays:
    """The results of a method of `job` for all curves. `forms` says what those of one are."""
    inputs = {name: each.compute() if data.is_lazy(each) else each for name, each in inputs.items()}
    shape = inputs["y"].shape[:-1]
    count = math.prod(shape)
    step = max(1, _SAMPLES_PER_CHUNK // inputs["y"].shape[-1])
    if executor is not None:
        step = max(1, min(step // 4, count // (4 * count_workers(executor))))
    if job.settings.shared and method is Job.fit:
        step = max(1, count)
    results = {name: np.empty((count, *own), dtype) for name, (own, dtype) in forms.items()}
    chunks = (
        (start, (job, rows_of(inputs, shape, start, min(start + step, count))))
        for start in range(0, count, step)
    )
    finished = 0
    first_error = None
    with progress_bar(progress, count, "fit") as bar:

        def report(done: int) -> None:
            bar.update(finished + done - bar.n)

        here = ((start, method(*own, None if bar is None else report)) for start, own in chunks)
        for start, found in here if executor is None else run_all(executor, method, chunks):
            for name, target in results.items():
                target[start : start + step] = found[name].reshape(-1, *target.shape[1:])
            first_error = first_error or found.get("first_error")
            finished += min(step, count - start)
            if bar is not None:
                report(0)
    if first_error is not None:
        failures = np.count_nonzero(results["status"] == FitStatus.FAILURE)
        warn(f"{failures} of {count} fits failed; the model or loss raised {first_error!r}")
    return {name: array.reshape(shape + array.shape[1:]) for name, array in results.items()}
