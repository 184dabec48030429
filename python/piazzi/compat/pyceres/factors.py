"""The costs that come with pyceres."""

from __future__ import annotations

from typing import Any

import numpy as np

import piazzi as pz

from ._modelling import CostFunction

__all__ = ["NormalError", "NormalPrior"]


def _root(covariance: Any) -> Any:
    return np.linalg.cholesky(np.linalg.inv(np.asarray(covariance, dtype=float))).T


def _factor(cost: pz.Cost, size: int, arity: int) -> CostFunction:
    factor = CostFunction()
    factor.set_num_residuals(size)
    factor.set_parameter_block_sizes([size] * arity)
    factor._cost = cost
    return factor


def NormalPrior(mean: Any, covariance: Any) -> CostFunction:
    """A Gaussian prior on one block."""
    return _factor(pz.NormalPrior(_root(covariance), np.ravel(mean)), np.size(mean), 1)


def NormalError(covariance: Any) -> CostFunction:
    """A Gaussian prior of mean zero on the difference of two blocks."""
    root = _root(covariance)
    return _factor(pz.autodiff(lambda a, b: root @ (a - b)), len(root), 2)
