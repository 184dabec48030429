"""Turns a model `model(x, a, b, ...)` into what the native module fits."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .. import _core
from .._conversion import float_array, real_array
from .._costs.base import Binding
from .._costs.callbacks import numeric_diff
from .._errors import TraceError
from .._tracer import Signature, Snapshot
from .._tracer.attempts import (
    Call,
    Mismatch,
    check_slopes,
    check_values,
    first_that_holds,
    general_point,
)
from .._tracer.errors import located
from .._tracer.paths import Recorded
from .._tracer.runs import Runner
from .._typing import AnyArray, Array, Function, Shape


def predict(model: Function, x: Any, parameters: Array, shape: Shape) -> AnyArray:
    """The model's values at all samples, flat."""
    result = real_array(model(x, *parameters), "the result of the model")
    if result.size != math.prod(shape):
        if result.ndim:
            raise ValueError(f"the model returns shape {result.shape} for samples of shape {shape}")
        result = np.broadcast_to(result, shape)
    return result.ravel()


class Samples(NamedTuple):
    """The predictors of one curve."""

    x: Any
    """What the model takes."""
    predictors: Array
    """The same with shape (predictors, samples)."""
    axis: int | None
    """The axis of `x` that counts the predictors, if any."""
    shape: Shape
    """That of the observations."""

    def predict(self, model: Function, parameters: Array) -> Array:
        with np.errstate(all="ignore"):
            values = predict(model, self.x.copy(), parameters, self.shape)
        return float_array(values, "the result of the model")


_NOT_POINTWISE = "its value at a sample depends on other samples, or on the sample's position"


def _on_two_samples(model: Function, axis: int | None, parameters: AnyArray, pair: AnyArray) -> Any:
    result = model(pair[:, 0] if axis is None else pair.T if axis == 0 else pair, *parameters)
    return result if np.ndim(result) else [result, result]


def _compare(function: _core.Function, samples: Samples, point: Array, expected: Array) -> None:
    worst = function.worst_columns(point.tolist(), samples.predictors, expected)
    calls = [Call(np.r_[point, samples.predictors[:, k]], expected[k : k + 1]) for k in worst]
    try:
        if calls:
            check_values(function, calls)
    except Mismatch:
        raise Mismatch(f"{_NOT_POINTWISE}, or it is no pure function of its arguments") from None


def trace_pointwise(model: Function, samples: Samples, point: Array) -> _core.Function:
    """The model as a function of one sample.

    It is traced on two samples, which shows whether either result depends on the other's `x`. Then
    it is compared with a direct call on all samples at `point`.

    Raises:
        TraceError: If it is no such function, or cannot be traced.
    """
    size, expected = len(point), samples.predict(model, point)
    pair = samples.predictors[:, [0, -1]].T
    on_pair = functools.partial(_on_two_samples, model, samples.axis)
    runner = Runner(on_pair, Signature([(size,), pair.shape], "ff", 1), Snapshot(on_pair))

    def accept(recorded: Recorded) -> _core.Function:
        if recorded.kept:
            raise TraceError("it calls a cost back, or has too many branches to trace them all")
        is_pair = recorded.function.num_outputs == 2 and not recorded.has_clipped_slice
        function = recorded.function.elementwise(size) if is_pair else None
        if function is None:
            raise TraceError(_NOT_POINTWISE)
        _compare(function, samples, point, expected)
        check_slopes(function, size, np.hstack([[point, point], pair]))
        return function

    try:
        return first_that_holds(runner, np.append(point, pair), accept)
    except Exception as error:
        raise located(error, model) from None


def check_solution(
    function: _core.Function, model: Function, samples: Samples, solution: Array
) -> None:
    """Raises `TraceError` unless the trace is the model at a fit's solution too."""
    try:
        _compare(function, samples, solution, samples.predict(model, solution))
    except Exception as error:
        raise located(error, model) from None


def check_point(start: Array, lower: Array, upper: Array, fixed: list[int]) -> Array:
    """A point near the start and within the bounds, where no zero or one hides a term of the
    model."""
    point = general_point(start, len(start))
    point[fixed] = start[fixed]
    point = np.fmax(point, lower) if lower.size else point
    return np.fmin(point, upper) if upper.size else point


def through_callbacks(
    model: Function, x_of: Callable[[int], Any], shape: Shape, size: int
) -> Binding:
    """The model as a cost with numeric derivatives, whose data is the number of the curve."""

    def whole_curve(parameters: Array, curve: float) -> AnyArray:
        x = x_of(int(curve))
        with np.errstate(all="ignore"):
            return predict(model, x.copy() if isinstance(x, np.ndarray) else x, parameters, shape)

    return numeric_diff(whole_curve, num_residuals=math.prod(shape))._bind_to(
        [np.zeros(size)], [0.0]
    )[0]
