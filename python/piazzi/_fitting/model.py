"""Turns a model `model(x, a, b, ...)` into what the native module fits."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from .. import _core
from .._conversion import float_array, real_array
from .._costs.base import Binding
from .._costs.callbacks import numeric_diff
from .._trace.session import check, record
from .._typing import AnyArray, Array, Function, Shape


def predict(model: Function, x: Any, parameters: Array, shape: Shape) -> AnyArray:
    """The model's values at all samples, flat."""
    result = real_array(model(x, *parameters), "the result of the model")
    if result.size != math.prod(shape):
        if result.ndim:
            raise ValueError(f"the model returns shape {result.shape} for samples of shape {shape}")
        result = np.broadcast_to(result, shape)
    return result.ravel()


def trace_pointwise(
    model: Function, x: Any, predictors: Array, axis: int | None, shape: Shape, point: Array
) -> _core.Function | None:
    """The model as a function of one sample, or `None` if it is not one or cannot be traced.

    It is traced on two samples, which shows whether either result depends on the other's `x`. Then
    it is compared with a direct call on all samples at `point`.

    Args:
        x: What the model takes.
        predictors: The same with shape (predictors, samples).
        axis: The axis of `x` that counts the predictors, if any.
    """
    count, size = len(predictors), len(point)
    with np.errstate(all="ignore"):
        expected = predict(model, x.copy(), point, shape)

    def on_two_samples(parameters: AnyArray, pair: AnyArray) -> Any:
        result = model(pair[:, 0] if axis is None else pair.T if axis == 0 else pair, *parameters)
        return result if np.size(result) == 2 else [result, result]

    parameters = point.tolist()
    sample = parameters + predictors[:, [0, -1]].T.ravel().tolist()
    try:
        both, kept = record(on_two_samples, [(size,), (2, count)], size, sample)
        function = None if kept else both.elementwise(size)
        if function is not None:
            expected = float_array(expected, "the result of the model")
            for k in function.worst_columns(parameters, predictors, expected):
                check(function, parameters + predictors[:, k].tolist(), expected[k : k + 1])
    except Exception:
        return None
    return function


def check_point(start: Array, lower: Array, upper: Array, fixed: list[int]) -> Array:
    """A point near the start and within the bounds, where no zero or one hides a term of the
    model."""
    values = start.tolist()
    point = np.array(
        [
            value if k in fixed else (value or 0.01) * (1 + 0.003 * math.sqrt(k + 2))
            for k, value in enumerate(values)
        ]
    )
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
