"""Figures by which to judge a fit and its samples."""

from __future__ import annotations

from typing import Any

import numpy as np

from .._common.typing import AnyArray

_INFLUENTIAL = 0.5
"""Cook's distance at which leaving a sample out moves the fit by about its confidence region."""
_FAR_OFF = 3.0
"""The standard deviations by which a suspect misses the fit of the other samples."""
_MEDIAN_OF_NORMAL = 0.67449
"""The median size of a standard normal variable."""
_LEAST_REDUNDANCY = 1e-9
"""Below this a sample is fitted exactly, and its residual is rounding."""


def robust_variance(residuals: Any, freedom: Any) -> Any:
    """That of normal errors with the median size of `residuals`. `freedom` has the batch's axes."""
    flat = residuals.reshape(*np.shape(freedom), -1)
    sizes = np.abs(np.concatenate([flat.real, flat.imag], -1) if np.iscomplexobj(flat) else flat)
    count = np.isfinite(sizes).sum(axis=-1)
    # A curve without a fit has no median.
    median = np.nanmedian(np.where(np.expand_dims(count, -1) > 0, sizes, 0), axis=-1)
    return (median / _MEDIAN_OF_NORMAL) ** 2 * count / np.where(freedom > 0, freedom, np.nan)


def studentized(residuals: Any, leverage: Any, variance: Any) -> Any:
    """`variance` has the batch's axes, or none."""
    if np.iscomplexobj(residuals):
        real = studentized(residuals.real, leverage.real, variance)
        return real + 1j * studentized(residuals.imag, leverage.imag, variance)
    if np.ndim(variance):
        variance = variance[(..., *[None] * (residuals.ndim - variance.ndim))]
    redundancy = np.where(1 - leverage > _LEAST_REDUNDANCY, 1 - leverage, np.nan)
    with np.errstate(all="ignore"):
        return residuals / np.sqrt(variance * redundancy)


def information_criterion(
    name: str, cost: Any, freedom: Any, num_free: int, are_errors_known: bool
) -> Any:
    """Twice the negative log-likelihood, up to a constant, plus the penalty of `aic` or `bic`."""
    count = freedom + num_free
    with np.errstate(all="ignore"):
        misfit = 2 * cost if are_errors_known else count * np.log(np.divide(2 * cost, count))
        return misfit + num_free * (2 if name == "aic" else np.log(count))


def suspect_sample(
    residuals: AnyArray, leverage: AnyArray, num_free: int, freedom: float
) -> list[str]:
    """A line on the most influential of the samples that are far off, if it is influential.

    `residuals` are studentized with a variance that has this many degrees of `freedom`.
    """
    count = residuals.size
    if np.iscomplexobj(residuals):
        residuals, leverage = (np.array([each.real, each.imag]) for each in (residuals, leverage))
    with np.errstate(all="ignore"):
        # The same residuals with a variance that the sample itself has not inflated.
        misses = np.abs(residuals) * np.sqrt(
            (1 - 1 / freedom) / np.maximum(1 - residuals**2 / freedom, 0)
        )
        distances = residuals**2 * leverage / (num_free * (1 - leverage))
    suspicion = np.where((misses > _FAR_OFF) & (distances > _INFLUENTIAL), distances, 0)
    worst = suspicion.argmax()
    if not suspicion.any():
        return []
    return [
        f"Sample {worst % count} is influential and far off: leverage {leverage.flat[worst]:.2f}, "
        f"studentized residual {residuals.flat[worst]:.2f}"
    ]
