"""Turns a model `model(x, a, b, ...)` into what the native module fits."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from .._common.typing import AnyArray, Array, Function, Shape
from .._modelling.costs.callbacks import analytic
from .._tracing.recording.comparison import general_point
from . import data

_RESULT = "the result of the model"


def arrange(predictors: AnyArray, axis: int | None, shape: Shape) -> Any:
    rows = predictors.reshape(-1, *shape)
    return rows[0] if axis is None else rows if axis == 0 else np.moveaxis(rows, 0, -1)


class Model(NamedTuple):
    """A model with the form of its arguments and results.

    The native module has `x` as *predictors*, a row of all samples for each. It has complex
    observations as all real parts and then all imaginary parts.
    """

    function: Function
    x_shape: Shape | None
    """The shape of one predictor, or `None` if `x` is no array."""
    axis: int | None
    """The axis of `x` that counts the predictors, if any."""
    y_shape: Shape
    is_complex: bool = False
    unit: Any = None
    """That of the observations."""
    is_by_sample: bool = True
    """Whether each predictor has one value for each sample, as the edges of bins do not."""
    opaque_x: Any = None
    """What the model is called with in place of the predictors, if anything."""
    has_gaps: bool = False
    """Whether some `x` may be missing. The model is then called without those samples."""

    def x_of(self, predictors: Array) -> Any:
        """What the model takes."""
        if self.x_shape is None or self.opaque_x is not None:
            return self.opaque_x
        return arrange(predictors, self.axis, self.x_shape)

    def predict(self, parameters: Array, predictors: Array) -> Array:
        """The predictions of all samples. The model may change both arguments."""
        if self.has_gaps:
            return self._around_gaps(Model._predict, parameters, predictors)
        return self._predict(parameters, predictors)

    def _predict(self, parameters: Array, predictors: Array) -> Array:
        return self._flatten(self.function(self.x_of(predictors), *parameters))

    def _around_gaps(self, compute: Function, parameters: Array, predictors: Array) -> Array:
        """A row for each sample by `compute`, which sees only those whose `x` is there."""
        rows = predictors.reshape(-1, math.prod(self.y_shape)) if self.has_gaps else None
        if rows is None or (has_x := ~np.isnan(rows).any(axis=0)).all():
            found: Array = compute(self, parameters, predictors)
            return found
        shape = (int(has_x.sum()),)
        found = compute(self._replace(x_shape=shape, y_shape=shape), parameters, rows[:, has_x])
        kept = np.tile(has_x, 1 + self.is_complex)
        spread = np.full((len(kept), *found.shape[1:]), np.nan)
        spread[kept] = found
        return spread

    def _flatten(self, result: Any) -> Array:
        if self.is_complex:
            result = np.asarray(data.unwrap(result, _RESULT, self.unit), complex)
            return np.concatenate([self._fit_shape(result.real), self._fit_shape(result.imag)])
        return self._fit_shape(data.samples(result, _RESULT, self.unit))

    def _fit_shape(self, result: Array) -> Array:
        if result.shape == self.y_shape:
            return result.ravel()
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
        is_usual = self.axis is None and self.x_shape == shape and self.opaque_x is None
        if not is_usual or len(shape) > 1 or self.is_complex or self.has_gaps:
            return self.predict

        def predict(parameters: Array, x: Array) -> Array:
            result = function(x, *parameters)
            if type(result) is np.ndarray and result.shape == shape and result.dtype is data.FLOAT:
                return np.ascontiguousarray(result)
            return flatten(result)

        return predict

    def with_jacobian(self, jacobian: Function, size: int, predictors: Array) -> Any:
        """A binding of the model as a cost whose derivatives `jacobian(x, a, b, ...)` gives."""

        def matrix_of(model: Model, parameters: Array, predictors: Array) -> Any:
            matrix = np.asarray(jacobian(model.x_of(predictors), *parameters))
            if matrix.ndim > 2:
                matrix = matrix.reshape(-1, matrix.shape[-1])
            return np.concatenate([matrix.real, matrix.imag]) if self.is_complex else matrix

        def slopes(parameters: Array, predictors: Array) -> list[Any]:
            return [self._around_gaps(matrix_of, parameters, predictors)]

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


def check_point(start: Array, lower: Array, upper: Array, fixed: list[int]) -> Array:
    """A point near the start and within the bounds, where no zero or one hides a term of the
    model."""
    point = general_point(start, len(start))
    for index in fixed:
        point[index] = start[index]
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
