"""Turns a model `model(x, a, b, ...)` into what the native module fits."""

from __future__ import annotations

import contextlib
import functools
import math
import weakref
from typing import Any, NamedTuple

import numpy as np

from .. import _core
from .._common.typing import AnyArray, Array, Function, Shape
from .._errors import TraceError
from .._modelling.costs.callbacks import analytic
from .._tracing.recording import Signature, Snapshot
from .._tracing.recording.attempts import (
    Call,
    Mismatch,
    check_slopes,
    check_values,
    first_that_holds,
    general_point,
)
from .._tracing.recording.errors import located
from .._tracing.recording.paths import Recorded
from .._tracing.recording.runs import Runner
from . import data

_RESULT = "the result of the model"
_NOT_POINTWISE = "its value at a sample depends on other samples, or on the sample's position"
_FLOAT = np.dtype(float)


def _arrange(predictors: AnyArray, axis: int | None, shape: Shape) -> Any:
    rows = predictors.reshape(-1, *shape)
    return rows[0] if axis is None else rows if axis == 0 else np.moveaxis(rows, 0, -1)


class Model(NamedTuple):
    """A model with the form of its arguments and results.

    The native module has `x` as *predictors*, a row of all samples for each. It has complex
    observations as all real parts and then all imaginary parts.
    """

    function: Function
    x_shape: Shape | None
    """The shape of the samples in `x`, or `None` if the model takes `opaque_x` as it is."""
    axis: int | None
    """The axis of `x` that counts the predictors, if any."""
    y_shape: Shape
    is_complex: bool = False
    unit: Any = None
    """That of the observations."""
    opaque_x: Any = None

    def x_of(self, predictors: Array) -> Any:
        """What the model takes."""
        if self.x_shape is None:
            return self.opaque_x.copy() if isinstance(self.opaque_x, np.ndarray) else self.opaque_x
        return _arrange(predictors, self.axis, self.x_shape)

    def predict(self, parameters: Array, predictors: Array) -> Array:
        """The predictions of all samples. The model may change both arguments."""
        result = self.function(self.x_of(predictors), *parameters)
        return self._flatten(result)

    def _flatten(self, result: Any) -> Array:
        if self.is_complex:
            result = np.asarray(data.unwrap(result, _RESULT, self.unit), complex)
            return np.concatenate([self._fit_shape(result.real), self._fit_shape(result.imag)])
        return self._fit_shape(data.samples(result, _RESULT, self.unit))

    def _fit_shape(self, result: Array) -> Array:
        if not result.ndim:
            return np.full(math.prod(self.y_shape), result)
        # One of the two may be flat. Otherwise a transposed result would have the right size.
        own, wanted = ([n for n in shape if n != 1] for shape in (result.shape, self.y_shape))
        if result.size != math.prod(wanted) or (own != wanted and min(len(own), len(wanted)) > 1):
            raise ValueError(
                f"the model returns shape {result.shape} for samples of shape {self.y_shape}"
            )
        return result.ravel()

    def direct(self, parameters: Array, predictors: Array) -> Array:
        """`predict`, without warnings and with copies of the arguments."""
        with np.errstate(all="ignore"):
            return self.predict(parameters.copy(), predictors.copy())

    def callback(self) -> Function:
        """`predict`, with as little as possible around the user's function in the usual case."""
        function = self.function
        shape = self.y_shape
        flatten = self._flatten
        if self.axis is not None or self.x_shape != shape or len(shape) > 1 or self.is_complex:
            return self.predict

        def predict(parameters: Array, x: Array) -> Array:
            result = function(x, *parameters)
            if type(result) is np.ndarray and result.shape == shape and result.dtype is _FLOAT:
                return np.ascontiguousarray(result)
            return flatten(result)

        return predict

    def with_jacobian(self, jacobian: Function, size: int, predictors: Array) -> Any:
        """A binding of the model as a cost whose derivatives `jacobian(x, a, b, ...)` gives."""

        def slopes(parameters: Array, predictors: Array) -> list[Any]:
            matrix = np.asarray(jacobian(self.x_of(predictors), *parameters))
            if matrix.ndim > 2:
                matrix = matrix.reshape(-1, matrix.shape[-1])
            return [np.concatenate([matrix.real, matrix.imag]) if self.is_complex else matrix]

        count = math.prod(self.y_shape) * (1 + self.is_complex)
        cost = analytic(self.predict, slopes, num_residuals=count)
        return cost._bind_to([np.zeros(size)], [predictors.ravel()])[0]

    def for_trace(self, predictors: Array) -> Array:
        """The predictors of the traced function. A last one marks the imaginary parts."""
        if not self.is_complex:
            return predictors
        twice = np.concatenate([predictors, predictors], axis=-1)
        marks = np.arange(twice.shape[-1]) >= predictors.shape[-1]
        return np.concatenate([twice, np.broadcast_to(marks, twice[..., :1, :].shape)], axis=-2)


def _on_two_samples(
    function: Function,
    axis: int | None,
    shape: Shape,
    is_complex: bool,
    parameters: AnyArray,
    pair: AnyArray,
) -> Any:
    result = function(_arrange(pair.T[:-1] if is_complex else pair.T, axis, shape), *parameters)
    if is_complex:
        return (1 - pair[:, -1]) * np.real(result) + pair[:, -1] * np.imag(result)
    return result if np.ndim(result) else [result, result]


def _compare(function: _core.Function, columns: Array, point: Array, expected: Array) -> None:
    worst = function.worst_columns(point.tolist(), columns, expected)
    calls = [Call(np.r_[point, columns[:, k]], expected[k : k + 1]) for k in worst]
    try:
        if calls:
            check_values(function, calls)
    except Mismatch:
        raise Mismatch(f"{_NOT_POINTWISE}, or it is no pure function of its arguments") from None


_attempts: weakref.WeakKeyDictionary[Any, dict[Any, _core.Function | str]] = (
    weakref.WeakKeyDictionary()
)
"""For each function, or each object with methods, its last trace in some forms or why it has none.

An attempt takes longer than a small fit. Calling a model back is right in any case, and a trace is
used again only if it still agrees with the model on all samples, at the start and at the solution.
"""


def _attempts_on(function: Function) -> dict[Any, _core.Function | str]:
    with contextlib.suppress(TypeError):
        return _attempts.setdefault(getattr(function, "__self__", function), {})
    return {}


def trace_pointwise(model: Model, predictors: Array, point: Array) -> _core.Function:
    """The model as a function of one sample.

    It is traced on two samples, which shows whether either result depends on the other's `x`. Then
    it is compared with a direct call on all samples at `point`.

    Raises:
        TraceError: If it is no such function, or cannot be traced.
    """
    if model.x_shape is None:
        raise TraceError("x is no array with one entry for each sample")
    size = len(point)
    attempts = _attempts_on(model.function)
    key = getattr(model.function, "__code__", None), size, predictors.shape, model[1:5]
    known = attempts.get(key)
    if isinstance(known, str):
        raise TraceError(known)
    expected = model.direct(point, predictors)
    columns = model.for_trace(predictors)
    if known is not None:
        with contextlib.suppress(Mismatch):
            _compare(known, columns, point, expected)
            return known
    pair = columns[:, [0, -1]].T
    shape = (*[1] * (len(model.x_shape) - 1), 2)
    on_pair = functools.partial(
        _on_two_samples, model.function, model.axis, shape, model.is_complex
    )
    runner = Runner(on_pair, Signature([(size,), pair.shape], "ff", 1), Snapshot(on_pair))

    def accept(recorded: Recorded) -> _core.Function:
        if recorded.kept:
            raise TraceError("it calls a cost back, or has too many branches to trace them all")
        is_pair = recorded.function.num_outputs == 2 and not recorded.has_clipped_slice
        function = recorded.function.elementwise(size) if is_pair else None
        if function is None:
            raise TraceError(_NOT_POINTWISE)
        _compare(function, columns, point, expected)
        check_slopes(function, size, np.hstack([[point, point], pair]))
        return function

    try:
        traced = attempts[key] = first_that_holds(runner, np.append(point, pair), accept)
    except Exception as error:
        failure = located(error, model.function)
        attempts[key] = str(failure)
        raise failure from None
    return traced


def check_solution(
    function: _core.Function, model: Model, predictors: Array, solution: Array
) -> None:
    """Raises `TraceError` unless the trace is the model at a fit's solution too."""
    try:
        expected = model.direct(solution, predictors)
        _compare(function, model.for_trace(predictors), solution, expected)
    except Exception as error:
        _attempts_on(model.function).clear()
        raise located(error, model.function) from None


def check_point(start: Array, lower: Array, upper: Array, fixed: list[int]) -> Array:
    """A point near the start and within the bounds, where no zero or one hides a term of the
    model."""
    point = general_point(start, len(start))
    point[fixed] = start[fixed]
    point = np.fmax(point, lower) if lower.size else point
    return np.fmin(point, upper) if upper.size else point


def check_for_sigma_x(model: Model, predictors: Array, sigma_x: Array, point: Array) -> None:
    """Refuses errors in `x` for a model that is called back, unless it is pointwise."""
    expected = model.direct(point, predictors)
    for is_moved in np.arange(len(expected)) % 2 == [[0], [1]]:
        found = model.direct(point, predictors + np.nan_to_num(sigma_x) * is_moved)
        if not np.allclose(found[~is_moved], expected[~is_moved], 1e-13, 0, equal_nan=True):
            raise ValueError("sigma_x needs a model whose value at a sample depends on its x alone")


def check_unit_of_x(model: Model, x: Any, predictors: Array, point: Array) -> None:
    """Refuses an `x` whose unit changes what the model returns, as degrees do under a sine.

    A model that cannot take the unit at all is one for plain numbers in that unit.
    """
    unit = data.unit_of(x)
    expected = model.direct(point, predictors)
    try:
        result = model.function(model.x_of(predictors.copy()) * unit, *point)
        found = model._replace(unit=data.unit_of(result))._flatten(result)
    except Exception:
        return
    if not np.allclose(found, expected, 1e-9, 0, equal_nan=True):
        raise ValueError(
            f"x has the unit {unit}, without which the model gives other values; convert x to "
            "plain numbers in the unit that the model expects"
        )
