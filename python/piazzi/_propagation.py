"""Functions of the parameters, with their uncertainty."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ._common.display import with_digits
from ._common.typing import Array, Shape
from ._errors import without_warnings
from ._modelling.confirmation import confirmed
from ._modelling.problem import Problem


@dataclass(frozen=True, eq=False, kw_only=True)
class Propagated:
    """What `propagate` returns: a function's value, and its uncertainty to first order.

    For many rows or many fits, each field has their axes in front.
    """

    value: Any
    """What the function returns. It is NaN where that cannot be evaluated."""
    standard_error: Any
    """In the shape of `value`. It is infinite for a quantity that the data do not determine."""
    covariance: Array
    """The square matrix for all values of one call, in their flat order."""

    def __repr__(self) -> str:
        if np.ndim(self.value):
            return f"Propagated(value={self.value!r}, standard_error={self.standard_error!r})"
        return f"{with_digits(self.value, self.standard_error)} ± {self.standard_error:.3g}"


class Linearized(NamedTuple):
    """A function at some rows of arguments."""

    values: Array
    """With the axes (rows, outputs)."""
    slopes: Array
    """With the axes (rows, outputs, the values of all blocks)."""
    shape: Shape
    """That of one row's result."""

    def with_covariances(self, covariances: Array, leading: Shape) -> Propagated:
        size = self.values.shape[1]
        matrices = covariances.reshape(len(self.values), size, size)
        is_lost = ~np.isfinite(self.values)
        matrices[is_lost[:, :, None] | is_lost[:, None, :]] = np.nan
        errors = np.sqrt(np.diagonal(matrices, axis1=1, axis2=2))
        return Propagated(
            value=self.values.reshape(leading + self.shape)[()],
            standard_error=errors.reshape(leading + self.shape)[()],
            covariance=matrices.reshape(*leading, size, size),
        )


def linearize(function: Any, tables: Sequence[Array], data: Sequence[Any] = ()) -> Linearized:
    """A function of a row of each of `tables` and `data`. It runs as the residuals of a problem do.

    The tables must be in C order, share no memory, and have at least one row.
    """
    problem = Problem()
    # Finite differences are slower, which does not matter for one evaluation.
    with without_warnings():
        problem.add_residual_blocks(function, None, tables, data)
        found = confirmed(
            [problem], lambda: problem._native.evaluate(None, None, False, True, None, True)
        )
    assert found["jacobian"] is not None
    values = found["residuals"].reshape(len(tables[0]), -1)
    shape: Shape = values.shape[1:]
    # Residuals are flat, so only the function itself knows the shape of its result.
    with contextlib.suppress(Exception), np.errstate(all="ignore"):
        own = np.shape(function(*(np.array(each[0])[()] for each in (*tables, *data))))
        shape = own if math.prod(own) == values.shape[1] else shape
    return Linearized(values, found["jacobian"]["data"].reshape(*values.shape, -1), shape)
