"""Compares a cost's derivatives with finite differences."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._common.conversion import check_names
from ..._common.typing import Array
from ..manifolds import Manifold, check_manifold
from .base import Cost
from .callbacks import NUMERIC_DIFF_OPTIONS
from .plain import as_cost


@dataclass(frozen=True, eq=False, kw_only=True)
class GradientCheckResults:
    """What `GradientChecker.probe` found. It is true if the check passed."""

    is_valid: bool
    """Whether the cost could be evaluated and every entry passed."""
    residuals: Array
    """The residuals at the point."""
    jacobians: list[Array]
    """The cost's own derivatives in ambient space, one for each parameter block."""
    local_jacobians: list[Array]
    """The cost's own Jacobians, in tangent space."""
    numeric_jacobians: list[Array]
    """The finite differences in ambient space."""
    local_numeric_jacobians: list[Array]
    """The numeric Jacobians, in tangent space."""
    maximum_relative_error: float
    """The largest relative difference of an entry."""
    error_log: str
    """A line for each of the first entries that failed."""

    def __bool__(self) -> bool:
        return self.is_valid


class GradientChecker:
    """Checks a cost's derivatives against Ridders's method, in the blocks' tangent spaces.

    Args:
        cost: A cost of any kind.
        manifolds: A manifold or `None` for each parameter block.
        **options: Those of `numeric_diff`.
    """

    def __init__(
        self, cost: Cost, manifolds: Sequence[Manifold | None] | None = None, **options: Any
    ) -> None:
        check_names(options, NUMERIC_DIFF_OPTIONS)
        self._cost = as_cost(cost)
        self._options = options
        self._manifolds = [check_manifold(manifold) for manifold in manifolds or ()]

    def probe(
        self,
        parameters: Sequence[Any],
        relative_precision: float = 1e-8,
        *,
        data: Sequence[Any] = (),
    ) -> GradientCheckResults:
        """Checks one point. An entry fails if it is off by more than `relative_precision`, beyond
        the uncertainty of the differences themselves."""
        binding, blocks, values = self._cost._bind_to(parameters, data)
        manifolds = [manifold._native if manifold else None for manifold in self._manifolds]
        found = binding.native.check_gradient(
            blocks, values, manifolds, self._options, relative_precision
        )
        found["residuals"] = np.array(found["residuals"])
        for name in (
            "jacobians",
            "local_jacobians",
            "numeric_jacobians",
            "local_numeric_jacobians",
        ):
            found[name] = [
                np.reshape(matrix, (len(found["residuals"]), -1)) for matrix in found[name]
            ]
        return GradientCheckResults(**found)
