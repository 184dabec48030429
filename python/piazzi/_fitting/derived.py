"""The uncertainty of functions of a fit's parameters."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from .._common.conversion import unknown
from .._common.typing import Array, Function
from .._errors import warn
from .._propagation import Linearized, linearize
from .source import Source

_LEAST_REMAINDER = 1e-8
"""A variance that cancels to less than this fraction of its terms has lost half its digits."""


def _by_names(function: Function, names: Sequence[str]) -> Function:
    """`function` as one of the vector of all parameters."""
    positional: list[int] = []
    named: dict[str, int] = {}
    for name, own in inspect.signature(function).parameters.items():
        if own.kind is own.VAR_POSITIONAL:
            positional = [*positional, *named.values()]
            positional += [k for k in range(len(names)) if k not in positional]
            named = {}
        elif own.kind is own.VAR_KEYWORD:
            named |= {each: k for k, each in enumerate(names) if k not in positional}
        elif name in names and own.kind is own.POSITIONAL_ONLY:
            positional.append(names.index(name))
        elif name in names:
            named[name] = names.index(name)
        elif own.default is own.empty:
            raise ValueError(f"function: {unknown('parameter', name, names)}")

    def of_vector(values: Array) -> Any:
        keywords = {name: values[k] for name, k in named.items()}
        return function(*(values[k] for k in positional), **keywords)

    return of_vector


def linearize_by_names(function: Function, names: Sequence[str], parameters: Array) -> Linearized:
    """`function` at each row of `parameters`. It is NaN for a curve without a fit."""
    rows = parameters.reshape(-1, len(names))
    is_fitted = np.isfinite(rows).all(axis=1)
    table = np.array(rows[is_fitted] if is_fitted.any() else np.ones((1, len(names))), order="C")
    found = linearize(_by_names(function, names), [table])
    values = np.full((len(rows), *found.values.shape[1:]), np.nan)
    slopes = np.full((len(rows), *found.slopes.shape[1:]), np.nan)
    values[is_fitted] = found.values
    slopes[is_fitted] = found.slopes
    return Linearized(values, slopes, found.shape)


def covariances_of(
    slopes: Array, parameters: Array, covariance: Array, source: Callable[[], Source]
) -> Array:
    """`G Σ Gᵀ` for Jacobians `G` with the axes (curves, functions, outputs, parameters).

    The fit's covariance serves unless it is infinite or cancels. Then the curve is linearized
    again,
    and its singular values serve.
    """
    size = parameters.shape[-1]
    matrices = covariance.reshape(-1, 1, size, size)
    is_open = np.isinf(np.diagonal(matrices, axis1=2, axis2=3))[:, :, None]
    finite = np.where(np.isinf(matrices), 0.0, matrices)
    with np.errstate(all="ignore"):
        found: Array = slopes @ finite @ slopes.swapaxes(2, 3)
        terms = np.sum(np.abs(slopes) @ np.abs(finite) * np.abs(slopes), axis=-1)
    num_open = np.count_nonzero(is_open & (slopes != 0), axis=-1)
    cancels = np.diagonal(found, axis1=2, axis2=3) < _LEAST_REMAINDER * terms
    # It takes two undetermined parameters for their freedom to cancel.
    is_unsure = ((num_open > 1) | (cancels & (num_open == 0))).any(axis=(1, 2))
    if is_unsure.any():
        if (num_open > 1).any() and source().job.fallback_reason is not None:
            warn(
                "Finite differences cannot tell an undetermined direction from a weak one, so "
                "these errors may be too small. If x is far from zero, subtract an origin from it."
            )
        exact = source().covariances(parameters, slopes).reshape(found.shape)
        found[is_unsure] = exact[is_unsure]
    is_infinite = num_open == 1
    found[is_infinite[..., :, None] | is_infinite[..., None, :]] = np.inf
    return found
