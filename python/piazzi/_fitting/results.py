"""What fits return."""

from __future__ import annotations

import enum
from dataclasses import dataclass, field, replace
from typing import Any, Literal

import numpy as np

from .._display import html_table, text_table
from .._typing import AnyArray, Array, Function
from .arguments import position, samples


class FitStatus(enum.IntEnum):
    """How a fit ended."""

    CONVERGED = 0
    """At a minimum that determines every parameter."""
    RANK_DEFICIENT = 1
    """At a minimum, but the data do not determine some parameters. Their errors are infinite."""
    NO_CONVERGENCE = 2
    """It ran out of iterations or time, or stalled. The parameters are the best so far."""
    INVALID_DATA = 3
    """The curve's samples, sigmas, start or bounds are unusable. Its results are NaN."""
    FAILURE = 4
    """The model could not be evaluated, or no step could be computed."""


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class _Fitted:
    names: tuple[str, ...]
    """The parameters' names, from the model's signature."""
    parameters: Array
    """The parameters, along the last axis. `result["a"]` gives one by name."""
    covariance: Array
    """Their covariance: zero for fixed parameters and infinite for undetermined ones."""
    fallback_reason: str | None = None
    """Why the model was called back and not traced, if it was."""

    def _with_reason(self, title: str) -> str:
        return f"{title}\n{self.fallback_reason}" if self.fallback_reason else title

    @property
    def standard_errors(self) -> Array:
        """The square roots of the variances."""
        variances: Array = np.diagonal(self.covariance, axis1=-2, axis2=-1)
        return np.sqrt(variances)

    def __getitem__(self, key: str | int) -> Any:
        try:
            return self.parameters[..., position(key, self.names, "the fit")][()]
        except ValueError as error:
            raise (KeyError if isinstance(key, str) else IndexError)(str(error)) from None

    def as_dict(self) -> dict[str, Any]:
        """The parameters by name."""
        return {name: self[name] for name in self.names}


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class Fit(_Fitted):
    """The result of `fit`. It prints as a table."""

    cost: float
    """`½ Σ ρ(((model - y) / sigma)²)`."""
    status: FitStatus
    """How it ended."""
    message: str
    """Why it ended."""
    num_iterations: int
    """The number of iterations."""
    degrees_of_freedom: int
    """The samples used less the free parameters."""
    method: Literal["traced", "callback"]
    """Whether the model ran natively with exact derivatives, or in Python with numeric ones."""
    _inputs: tuple[Function, Any, Array, Array] | None = field(default=None)

    @property
    def success(self) -> bool:
        """Whether it converged to a minimum that determines every parameter."""
        return self.status is FitStatus.CONVERGED

    @property
    def reduced_chi_square(self) -> float:
        """Twice the cost for each degree of freedom."""
        return 2 * self.cost / self.degrees_of_freedom if self.degrees_of_freedom > 0 else np.nan

    def _require_inputs(self) -> tuple[Function, Any, Array, Array]:
        if self._inputs is None:
            raise ValueError(
                "a fit that was pickled or copied keeps its results, but not its model and data"
            )
        return self._inputs

    def predict(self, x: Any) -> Any:
        """The fitted model at `x`."""
        return self._require_inputs()[0](
            samples(x, "x").astype(float) if isinstance(x, (list, tuple)) else x, *self.parameters
        )

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_inputs": None}

    def _table(self) -> tuple[str, list[list[str]], list[str]]:
        title = (
            f"Fit: {self.status.name} after {self.num_iterations} iterations ({self.method}), "
            f"cost {self.cost:.6g}, reduced chi-square {self.reduced_chi_square:.4g}"
        )
        columns = zip(self.names, self.parameters, self.standard_errors)
        rows = [[name, f"{value:.8g}", f"{error:.3g}"] for name, value, error in columns]
        return (
            self._with_reason(title if self.success else f"{title}\n{self.message}"),
            rows,
            ["parameter", "value", "standard error"],
        )

    def __repr__(self) -> str:
        return text_table(*self._table())

    def _repr_html_(self) -> str:
        return html_table(*self._table())


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class Fits(_Fitted):
    """The results of `fit_batch`: the fields of `Fit`, with the batch's shape in front.

    For a Dask array they are Dask arrays too, until `compute`.
    """

    cost: Array
    """The costs."""
    status: AnyArray
    """Each fit's `FitStatus`, as integers."""
    num_iterations: AnyArray
    """The numbers of iterations."""
    degrees_of_freedom: AnyArray
    """The samples used less the free parameters."""
    method: Literal["traced", "callback"]
    """As for `Fit`."""

    @property
    def success(self) -> AnyArray:
        """Whether each converged to a minimum that determines every parameter."""
        converged: AnyArray = self.status == FitStatus.CONVERGED.value
        return converged

    def compute(self, **options: Any) -> Fits:
        """The same with NumPy arrays, fitting each chunk once. `options` go to `dask.compute`."""
        if isinstance(self.cost, np.ndarray):
            return self
        import dask

        return replace(
            self, **dask.compute({name: getattr(self, name) for name in ARRAYS}, **options)[0]
        )

    def _table(self) -> tuple[str, list[list[str]], list[str]]:
        title = f"Fits of {', '.join(self.names)} with shape {self.cost.shape} ({self.method})"
        title = self._with_reason(title)
        if not isinstance(self.cost, np.ndarray):
            return title, [["not computed yet", str(self.cost.size)]], ["status", "fits"]
        counts = np.bincount(self.status.ravel(), minlength=len(FitStatus))
        return (
            title,
            [[status.name, str(counts[status])] for status in FitStatus if counts[status]],
            ["status", "fits"],
        )

    def __repr__(self) -> str:
        return text_table(*self._table())

    def _repr_html_(self) -> str:
        return html_table(*self._table())


ARRAYS = ("parameters", "covariance", "cost", "status", "num_iterations", "degrees_of_freedom")
"""The arrays of `Fits`, in the order that the native module returns them."""


def empty_arrays(shape: tuple[int, ...], size: int) -> list[AnyArray]:
    """Room for `ARRAYS`."""
    kinds = [
        ((size,), float),
        ((size, size), float),
        ((), float),
        ((), np.int8),
        ((), np.int64),
        ((), np.int64),
    ]
    return [np.empty(shape + own, dtype) for own, dtype in kinds]
