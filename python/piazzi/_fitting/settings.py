"""What the native module is given for a fit."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from .._common.typing import Array
from .._minimizer.options import merge, refuse
from .._modelling.losses import LossFunction
from .._tracing.recording import Witness

NOTHING = np.empty(0)


class Settings(NamedTuple):
    """What the native module needs besides the model and the arrays."""

    statistic: str
    loss: LossFunction | None
    absolute_sigma: bool
    fixed: list[int]
    shared: list[int]
    nan_policy: str
    options: dict[str, Any]


class Search(NamedTuple):
    """How to search for a start."""

    num_starts: int | None
    seed: int
    start_is_guess: bool


class Inputs(NamedTuple):
    """The arrays, each with one curve's values or with a row for each curve."""

    x: Array
    """With the axes (curves, predictors, samples)."""
    y: Array
    start: Array
    sigma: Array = NOTHING
    sigma_x: Array = NOTHING
    covariance: Array = NOTHING
    lower: Array = NOTHING
    upper: Array = NOTHING

    def witness(self, solution: Array, curve: int = 0) -> Witness:
        """A curve's solution with its bounds."""

        def own(side: Array, none: float) -> Array:
            return side[curve % len(side)] if side.size else np.full(len(solution), none)

        return Witness(solution, own(self.lower, -np.inf), own(self.upper, np.inf))


def solver_options(options: Mapping[str, Any], mode: str) -> dict[str, Any]:
    given = merge(None, options)
    refuse(given, mode, "does not apply to this fit; build a pz.Problem for it")
    return given


def read_statistic(statistic: Any) -> str:
    if not isinstance(statistic, str) or statistic.lower() not in ("gaussian", "poisson"):
        raise ValueError(f'statistic must be "gaussian" or "poisson", not {statistic!r}')
    return statistic.lower()


def read_nan_policy(nan_policy: str | None, has_masks: bool) -> str:
    if nan_policy not in (None, "raise", "omit"):
        raise ValueError(f'nan_policy must be "raise" or "omit", not {nan_policy!r}')
    return nan_policy or ("omit" if has_masks else "raise")
