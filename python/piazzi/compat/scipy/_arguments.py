"""Reads SciPy's arguments. Errors begin with SciPy's words, by which programs catch them."""

from __future__ import annotations

import contextlib
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

import piazzi as pz

EPSILON = np.finfo(float).eps
Vector = Any

LOSSES: dict[str, Callable[[float], pz.LossFunction | None]] = {
    "linear": lambda _: None,
    "huber": pz.HuberLoss,
    "soft_l1": pz.SoftLOneLoss,
    "cauchy": pz.CauchyLoss,
    "arctan": lambda scale: pz.ArctanLoss(scale**2),
}


def require(holds: Any, message: str) -> None:
    if not holds:
        raise ValueError(message)


def read_bounds(bounds: Any, size: int) -> tuple[Vector, Vector]:
    is_object = hasattr(bounds, "lb")
    sides = (bounds.lb, bounds.ub) if is_object else bounds
    require(len(sides) == 2, "`bounds` must contain 2 elements.")
    # A `Bounds` keeps a number as an array of length 1.
    shapes = ((), (size,), (1,) if is_object else ())
    require(
        all(np.shape(side) in shapes for side in sides),
        "Inconsistent shapes between bounds and `x0`: each side is a number, or as long as `x0`.",
    )
    lower, upper = (np.full(size, side, dtype=float) for side in sides)
    require((lower < upper).all(), "Each lower bound must be strictly less than each upper bound.")
    return lower, upper


def read_scale(x_scale: Any, size: int) -> Vector | None:
    """The size of each parameter, or `None` to go by the Jacobian."""
    if x_scale is None or (isinstance(x_scale, str) and x_scale == "jac"):
        return None
    scale = np.asarray(x_scale)
    require(
        scale.dtype.kind in "fiu" and (np.isfinite(scale) & (scale > 0)).all(),
        "`x_scale` must be 'jac' or array_like with positive numbers.",
    )
    require(scale.shape in ((), (size,)), "Inconsistent shapes between `x_scale` and `x0`.")
    return np.full(size, scale, dtype=float)


def read_tolerances(method: str, **given: float | None) -> dict[str, float]:
    for name, value in given.items():
        if value is not None and value < EPSILON:
            warnings.warn(
                f"Setting `{name}` below the machine epsilon turns its test off.", stacklevel=3
            )
    usable = [(value or 0) >= EPSILON for value in given.values()]
    require(
        all(usable) or method != "lm",
        "All tolerances must be higher than machine epsilon for method 'lm'.",
    )
    require(any(usable), "At least one of the tolerances must be higher than machine epsilon.")
    names = ("function_tolerance", "parameter_tolerance", "gradient_tolerance")
    return {name: max(value or 0.0, 0.0) for name, value in zip(names, given.values())}


def iterative_options(tr_options: dict[str, Any] | None) -> dict[str, Any]:
    """The options of CGNR for those of LSMR."""
    given = dict(tr_options or {})
    # Every step here is regularized, and the regularization vanishes as the solve converges.
    given.pop("regularize", None)
    accuracy = min(given.pop("atol", 1e-6), given.pop("btol", 1e-6))
    options = {"linear_solver_type": "CGNR", "eta": max(accuracy, EPSILON)}
    limit = given.pop("maxiter", None)
    for name in given:
        raise TypeError(f"tr_options takes atol, btol, maxiter and regularize, not {name!r}")
    return options if limit is None else options | {"max_linear_solver_iterations": limit}


@contextlib.contextmanager
def worker_map(workers: Any) -> Iterator[Callable[..., Any] | None]:
    """The `map` that `workers` stands for, or `None` for this process alone."""
    if workers is None or callable(workers):
        yield workers
    elif workers == 1:
        yield None
    else:
        require(workers == -1 or workers > 1, "`workers` must be -1, at least 1, or a map.")
        from multiprocessing import Pool

        with Pool(None if workers == -1 else workers) as pool:
            yield pool.map


def open_bounds(start: Vector, lower: Vector, upper: Vector) -> tuple[Vector, Vector, Vector]:
    """The start and the bounds, moved just inside. SciPy's `trf` never evaluates on a bound."""

    def inward(bound: Vector, sign: float) -> Vector:
        at = np.where(np.isfinite(bound), bound, 0.0)
        # A bound at zero has no scale of its own.
        scale = np.maximum(np.abs(at), np.where(at == 0, np.abs(start), 0.0))
        margin = 4 * EPSILON * np.where(scale > 0, scale, EPSILON)
        return bound + sign * np.minimum(margin, (upper - lower) / 2)

    inner = inward(lower, 1.0), inward(upper, -1.0)
    return np.clip(start, *inner), *inner
