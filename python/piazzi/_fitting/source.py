"""What a fit was made from, for the results that are computed on demand."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .._common.typing import Array
from .chunks import Arrays, Forms, Job, rows_of, run_in_chunks
from .model import Model


def as_observed(values: Any, model: Model) -> Any:
    """Values along the last axis, with the shape of the observations, and complex if those are."""
    if model.is_complex:
        half = values.shape[-1] // 2
        values = values[..., :half] + 1j * values[..., half:]
    return values.reshape(values.shape[:-1] + model.y_shape)


class Source(NamedTuple):
    job: Job
    inputs: Arrays

    def run(
        self, method: Callable[..., Arrays], parameters: Any, more: Arrays, forms: Forms
    ) -> Any:
        """The one result of a method of the job, for all curves at `parameters`."""
        inputs = self.inputs | more | {"start": parameters}
        run = functools.partial(run_in_chunks, method, self.job, forms=forms)
        if isinstance(parameters, np.ndarray):
            return run(inputs)[method.__name__]
        from .lazy import run_lazily

        return run_lazily(run, inputs, forms)[method.__name__]

    @property
    def num_rows(self) -> int:
        """The real observations of one curve."""
        return math.prod(self.job.model.y_shape) * (1 + self.job.model.is_complex)

    def residuals(self, parameters: Any) -> Any:
        forms: Forms = {"residuals": ((self.num_rows,), float)}
        return as_observed(self.run(Job.residuals, parameters, {}, forms), self.job.model)

    def leverages(self, parameters: Any) -> Any:
        forms: Forms = {"leverages": ((self.num_rows,), float)}
        return as_observed(self.run(Job.leverages, parameters, {}, forms), self.job.model)

    def covariances(self, parameters: Array, slopes: Array) -> Array:
        """Those of functions whose Jacobians have the axes (curves, functions, outputs,
        parameters)."""
        _, count, size, _ = slopes.shape
        batch = parameters.shape[:-1]
        more = {
            "slopes": slopes.reshape(*batch, -1),
            "count": np.full((1,) * parameters.ndim, count),
        }
        found: Array = self.run(
            Job.covariances, parameters, more, {"covariances": ((count * size**2,), float)}
        )
        return found

    def common_sigma(self) -> Array:
        """The sigma that all samples of a single fit have."""
        given = self.job.convert(rows_of(self.inputs, (), 0, 1))
        sigmas = np.unique(given.sigma[np.isfinite(given.sigma)]) if given.sigma.size else [1.0]
        if len(sigmas) != 1 or given.covariance.size or given.sigma_x.size:
            raise ValueError(
                "the fitted samples differ in their errors; give those of the new ones as sigma="
            )
        return np.array(sigmas[0])

    def intervals(self, parameters: Any, quantiles: Any) -> Any:
        forms: Forms = {"intervals": ((parameters.shape[-1], 2), float)}
        return self.run(Job.intervals, parameters, {"quantile": quantiles[..., None]}, forms)
