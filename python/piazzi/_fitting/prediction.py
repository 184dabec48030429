"""A fitted model at a new `x`, also after its result has been pickled."""

from __future__ import annotations

import contextlib
import importlib
import pickle
from typing import Any

import numpy as np

from .. import _core
from .._common.typing import AnyArray, Array, Function, Shape
from .._modelling.costs.callbacks import numeric_diff
from .._propagation import linearize
from . import data
from .chunks import Job
from .pointwise import Pointwise

_ROWS_PER_CALL = 1 << 16
"""A trace is run on so many samples at a time, which keeps memory flat."""


def _pickled(value: Any, modules: tuple[str, ...]) -> bytes | None:
    """By the first of `modules` that is installed and can do it."""
    for module in modules:
        with contextlib.suppress(Exception):
            return bytes(importlib.import_module(module).dumps(value))
    return None


class Predictor:
    """Calls the model. A pickle holds the model if it can, and its trace in case that cannot be
    loaded."""

    def __init__(self, job: Job, x_unit: Any) -> None:
        self._function: Function | bytes | None = job.model.function
        self._traced = job.traced
        self._axis = job.model.axis
        self._is_complex = job.model.is_complex
        self._x_unit = x_unit

    def __getstate__(self) -> dict[str, Any]:
        words = self._traced and self._traced.function.encode()
        function = self._function
        if callable(function):
            function = _pickled(
                function, ("pickle",) if words is not None else ("cloudpickle", "pickle")
            )
        return vars(self) | {"_function": function, "_traced": words}

    def __setstate__(self, state: dict[str, Any]) -> None:
        words = state["_traced"]
        vars(self).update(
            state, _traced=None if words is None else Pointwise(_core.Function(words))
        )

    def __deepcopy__(self, _: Any) -> Predictor:
        return self

    def _model(self) -> Function | None:
        if isinstance(self._function, bytes):
            try:
                self._function = pickle.loads(self._function)
            except Exception:
                return None
        assert not isinstance(self._function, bytes)
        return self._function

    def convert(self, x: Any) -> Any:
        unit = data.unit_of(x)
        if isinstance(x, (list, tuple)) and unit is not None and np.ndim(x[0]):
            raise ValueError("x has several predictors with units; pass plain numbers")
        if isinstance(x, (list, tuple)) or (unit is not None and self._x_unit is not None):
            return data.samples(x, "x", self._x_unit)
        return x

    def __call__(self, parameters: Array, x: Any) -> Any:
        function = self._model()
        if function is not None:
            return function(self.convert(x), *parameters)
        if self._traced is None:
            raise ValueError(
                "the model of this fit could not be pickled or loaded; define it at the top of a "
                "module that can be imported, or install cloudpickle"
            )
        return self._by_trace(self._traced.function, parameters[None], self.convert(x))[0]

    def _columns(self, x: Any) -> tuple[Shape, list[Array]]:
        """The shape of the samples, and for each part of their values a row of the trace's data for
        each."""
        x = data.samples(x, "x")
        predictors = x[..., None] if self._axis is None else np.moveaxis(x, self._axis, -1)
        samples = predictors.reshape(-1, predictors.shape[-1])
        marks: list[list[float]] = [[0.0], [1.0]] if self._is_complex else [[]]
        return predictors.shape[:-1], [
            np.hstack([samples, np.tile(mark, (len(samples), 1))]) for mark in marks
        ]

    def _by_trace(self, function: _core.Function, parameters: Array, x: Any) -> AnyArray:
        """The predictions for each row of `parameters`."""
        shape, tables = self._columns(x)
        parts = []
        for columns in tables:
            values = np.empty((len(parameters), len(columns)))
            step = 1 + _ROWS_PER_CALL // max(len(columns), 1)
            for first in range(0, len(parameters), step):
                own = parameters[first : first + step]
                rows = np.hstack(
                    [own.repeat(len(columns), axis=0), np.tile(columns, (len(own), 1))]
                )
                values[first : first + step] = function.evaluate(rows, False)[0].reshape(
                    len(own), len(columns)
                )
            parts.append(values.reshape(len(parameters), *shape))
        return parts[0] + 1j * parts[1] if self._is_complex else parts[0]

    def with_slopes(self, parameters: Array, x: Any, errors: Array) -> tuple[AnyArray, Array]:
        """The predictions, and a row of derivatives for each, or for each real and then each
        imaginary part.

        `errors` are the standard errors of the parameters.
        """

        def flat(parameters: Array) -> Array:
            values = np.ravel(self(parameters, x.copy() if isinstance(x, np.ndarray) else x))
            return np.concatenate([values.real, values.imag]) if self._is_complex else values

        middle = np.array(self(parameters, x), complex if self._is_complex else float)
        if self._traced is not None:
            with contextlib.suppress(Exception):
                _, parts = self._columns(self.convert(x))
                columns = np.vstack(parts)
                rows = np.hstack([np.tile(parameters, (len(columns), 1)), columns])
                values, slopes = self._traced.function.evaluate(rows, True)
                if values.size == flat(parameters).size and np.allclose(
                    values, flat(parameters), 1e-9, 0, equal_nan=True
                ):
                    return middle, slopes.reshape(rows.shape)[:, : len(parameters)]
        # A fixed parameter may sit at the edge of the model's domain, and its slope does not count.
        is_free = errors != 0
        slopes = np.zeros((len(flat(parameters)), len(parameters)))

        def of_free(free: Array) -> Array:
            moved = parameters.copy()
            moved[is_free] = free
            return flat(moved)

        if is_free.any():
            slopes[:, is_free] = linearize(
                numeric_diff(of_free), [np.array([parameters[is_free]])]
            ).slopes[0]
        return middle, slopes

    def for_each(self, parameters: Any, x: Any) -> Any:
        """The predictions for an array, or a Dask array, with the parameters along its last
        axis."""
        x = self.convert(x)
        if not isinstance(parameters, np.ndarray):
            return self._lazily(parameters, x)
        rows = parameters.reshape(-1, parameters.shape[-1])
        fitted = np.flatnonzero(np.isfinite(rows).all(axis=1))
        first = np.asarray(self(rows[fitted[0]] if fitted.size else np.ones(rows.shape[1]), x))
        values = np.full((len(rows), *first.shape), np.nan, np.result_type(first, float))
        by_trace = None
        if self._traced is not None and fitted.size:
            with contextlib.suppress(Exception):
                by_trace = self._by_trace(self._traced.function, rows[fitted], x)
        # The model has the last word on this x, which the fit has not seen.
        is_same = by_trace is not None and by_trace[0].shape == first.shape
        if (
            by_trace is not None
            and is_same
            and np.allclose(by_trace[0], first, 1e-9, 0, equal_nan=True)
        ):
            values[fitted] = by_trace
        else:
            for k in fitted:
                values[k] = self(rows[k], x.copy() if isinstance(x, np.ndarray) else x)
        return values.reshape(parameters.shape[:-1] + first.shape)

    def _lazily(self, parameters: Any, x: Any) -> Any:
        form = self.for_each(np.full(parameters.shape[-1], np.nan), x)
        packed = parameters.rechunk({parameters.ndim - 1: -1}).map_blocks(
            lambda block: self.for_each(block, x).reshape(*block.shape[:-1], form.size),
            chunks=(*parameters.chunks[:-1], (form.size,)),
            meta=np.empty((0,) * parameters.ndim, form.dtype),
        )
        return packed.reshape(parameters.shape[:-1] + form.shape)
