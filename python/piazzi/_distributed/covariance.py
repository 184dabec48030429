"""The covariance of the shared blocks of a distributed solve."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from .._common.typing import Array
from .._errors import PiazziError
from .._modelling.problem import Problem


class SharedCovariance:
    """The covariance of the shared blocks, with all private blocks marginalized.

    As with `Covariance`, the residuals are taken to have a variance of 1. It is zero for a block
    that is constant, and NaN for one that no part uses.
    """

    def __init__(self, problem: Problem, shared: Sequence[Array], found: dict[str, Any]) -> None:
        self._shared = list(shared)
        self._tangent_matrix = found["matrix"]
        self._plus_jacobians: list[Array] = []
        self._marginals: list[Array] = []
        self._variables = found["variables"]
        variables = set(self._variables)
        start = 0
        for array in shared:
            described = problem._native.describe(problem._select(array))
            for k, row in enumerate(np.atleast_2d(array)):
                is_constant = described["is_constant"][k]
                size = described["tangent_size"][k]
                manifold = described["manifold"][k]
                marginal = np.full((size, size), 0.0 if is_constant else np.nan)
                if len(self._marginals) in variables:
                    marginal = found["marginals"][start : start + size**2].reshape(size, size)
                    start += size**2
                self._marginals.append(marginal)
                lift = np.eye(size) if manifold is None else manifold.plus_jacobian(row.copy())
                self._plus_jacobians.append(np.reshape(lift, (len(row), size)))

    def marginals(self, array: Array, tangent: bool = False) -> Array:
        """Each row's own covariance, shaped as by `Covariance.marginals`.

        Args:
            array: One of the arrays that were passed as `shared`.
            tangent: Whether to give it in the tangent space of each row's manifold.
        """
        first = 0
        for known in self._shared:
            count = len(np.atleast_2d(known))
            if known is array:
                own = zip(self._plus_jacobians[first : first + count], self._marginals[first:])
                blocks = [each if tangent else lift @ each @ lift.T for lift, each in own]
                if len({block.shape for block in blocks}) > 1:
                    raise ValueError("the rows have several tangent sizes; leave out tangent")
                return np.array(blocks)
            first += count
        raise ValueError("array must be one of those that were passed as shared")

    def matrix(self) -> Array:
        """The covariance of all values of the shared arrays, one array after another.

        It is there for up to 2,000 unknowns.
        """
        if self._tangent_matrix is None:
            raise PiazziError("there are over 2,000 shared unknowns; use marginals")
        starts = np.cumsum([0, *map(len, self._plus_jacobians)])
        size = sum(self._plus_jacobians[block].shape[1] for block in self._variables)
        lift = np.zeros((starts[-1], size))
        column = 0
        for block in self._variables:
            own = self._plus_jacobians[block]
            lift[starts[block] : starts[block + 1], column : column + own.shape[1]] = own
            column += own.shape[1]
        matrix: Array = lift @ self._tangent_matrix.reshape(size, size) @ lift.T
        for block, marginal in enumerate(self._marginals):
            if np.isnan(marginal).any():
                unused = slice(starts[block], starts[block + 1])
                matrix[unused] = matrix[:, unused] = np.nan
        return matrix
