"""Reads the arguments that single fits and batches share."""

from __future__ import annotations

import operator
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from .._conversion import real_array, unknown
from .._losses import LossFunction
from .._options import merge, refuse
from .._typing import AnyArray, Function

SOLVER_OPTIONS = frozenset(
    {
        "max_num_iterations",
        "max_solver_time_in_seconds",
        "num_threads",
        "function_tolerance",
        "gradient_tolerance",
        "parameter_tolerance",
        "jacobi_scaling",
        "trust_region_strategy_type",
        "dogleg_type",
        "use_nonmonotonic_steps",
        "max_consecutive_nonmonotonic_steps",
        "initial_trust_region_radius",
        "max_trust_region_radius",
        "min_trust_region_radius",
        "min_relative_decrease",
        "min_lm_diagonal",
        "max_lm_diagonal",
        "max_num_consecutive_invalid_steps",
        "linear_solver_type",
    }
)


class Settings(NamedTuple):
    """What the native module needs besides the model and the arrays."""

    loss: LossFunction | None
    absolute_sigma: bool
    fixed: list[int]
    nan_policy: str
    options: dict[str, Any]


def solver_options(options: dict[str, Any], *also: str) -> dict[str, Any]:
    given = merge(None, options)
    refuse(
        given,
        lambda name: name in SOLVER_OPTIONS or name in also,
        "does not apply to this fit; build a pz.Problem for it",
    )
    return given


def with_masks(value: Any) -> Any:
    """Stacks a list that has masked arrays, where NumPy would drop their masks."""
    is_rows = isinstance(value, (list, tuple)) and value and isinstance(value[0], np.ndarray)
    return np.ma.stack(value) if is_rows and any(map(is_masked, value)) else value


def is_masked(value: Any) -> bool:
    """Whether it is a masked array, or a Dask array of those. It does not import `np.ma`."""
    return type(getattr(value, "_meta", value)).__name__ == "MaskedArray"


def samples(value: Any, name: str) -> AnyArray:
    """An array of samples, with NaN for masked values and for pandas's missing ones."""
    if type(value) is np.ndarray:
        return real_array(value, name)
    value = with_masks(value)
    if is_masked(value):
        return np.where(np.ma.getmaskarray(value), np.nan, real_array(value.data, name))
    if hasattr(value, "to_numpy") and hasattr(value, "isna") and np.any(value.isna()):
        value = value.to_numpy(dtype=float, na_value=np.nan)
    return real_array(value, name)


def policy(nan_policy: str | None, y: Any) -> str:
    if nan_policy not in (None, "raise", "omit"):
        raise ValueError(f'nan_policy must be "raise" or "omit", not {nan_policy!r}')
    return nan_policy or ("omit" if is_masked(with_masks(y)) else "raise")


def signature_names(model: Function) -> list[str]:
    """The names of a model's positional arguments after the first."""
    code = getattr(model, "__code__", None)
    if code is not None and not hasattr(model, "__self__") and not hasattr(model, "__wrapped__"):
        return list(code.co_varnames[1 : code.co_argcount])
    import inspect

    try:
        found = inspect.signature(model).parameters.values()
    except ValueError:
        return []
    return [entry.name for entry in found if entry.kind <= entry.POSITIONAL_OR_KEYWORD][1:]


def start_and_names(model: Function, p0: Any) -> tuple[Any, tuple[str, ...]]:
    """The start with the parameters as its last axis, and their names."""
    if not callable(model):
        raise TypeError(f"model must be a function model(x, a, b, ...), not {model!r}")
    names = signature_names(model)
    if p0 is None:
        if not names:
            raise ValueError(
                "p0 is needed, since the model's signature does not list its parameters"
            )
        p0 = np.ones(len(names))
    elif isinstance(p0, Mapping):
        positions = sorted(position(name, names, "p0") for name in p0)
        for expected, found in enumerate(positions):
            if found != expected:
                raise ValueError(f"p0 lacks the parameter {names[expected]!r}")
        p0 = np.stack(np.broadcast_arrays(*(p0[name] for name in names[: len(p0)])), axis=-1)
    start = p0 if is_lazy(p0) else np.atleast_1d(real_array(p0, "p0"))
    if not start.shape[-1]:
        raise ValueError("p0 is empty")
    return start, (
        *names[: start.shape[-1]],
        *(f"p{k}" for k in range(len(names), start.shape[-1])),
    )


def position(key: str | int, names: Sequence[str], argument: str) -> int:
    if isinstance(key, str):
        if key not in names:
            cause = unknown("parameter", key, names) if names else "the model names no parameters"
            raise ValueError(f"{argument}: {cause}")
        return names.index(key)
    if not -len(names) <= operator.index(key) < len(names):
        raise ValueError(f"{argument}: {key} is out of range for {len(names)} parameters")
    return int(key) % len(names)


def fixed_positions(fixed: Any, names: Sequence[str], start: Any) -> tuple[list[int], Any]:
    """The positions of the fixed parameters, and the start with any values that `fixed` gives."""
    if fixed is None:
        return [], start
    keys: list[Any] = [fixed] if isinstance(fixed, (str, int)) else list(fixed)
    if keys and all(isinstance(key, (bool, np.bool_)) for key in keys):
        if len(keys) != len(names):
            raise ValueError(f"fixed: a mask of {len(keys)} does not fit {len(names)} parameters")
        keys = np.flatnonzero(keys).tolist()
    positions = [position(key, names, "fixed") for key in keys]
    if isinstance(fixed, Mapping):
        values = dict(zip(positions, fixed.values()))
        start = np.stack(
            np.broadcast_arrays(*(values.get(k, start[..., k]) for k in range(len(names)))), axis=-1
        )
    return positions, start


def bound_sides(bounds: Any, names: Sequence[str]) -> list[Any]:
    """The lower and the upper bounds, each `None` or with the parameters as its last axis."""
    if bounds is None:
        return [None, None]
    if isinstance(bounds, Mapping):
        pairs = {position(key, names, "bounds"): pair for key, pair in bounds.items()}
        bounds = [[pairs.get(k, (None, None))[side] for k in range(len(names))] for side in (0, 1)]
    elif hasattr(bounds, "lb"):
        bounds = bounds.lb, bounds.ub
    if not hasattr(bounds, "__len__") or len(bounds) != 2:
        raise ValueError(
            f"bounds must be (lower, upper) or a dict of such pairs by name, not {bounds!r}"
        )

    def side(given: Any, none: float) -> Any:
        if isinstance(given, (list, tuple)) and (
            any(entry is None for entry in given) or len(set(map(np.shape, given))) > 1
        ):
            return np.stack(
                np.broadcast_arrays(*(none if entry is None else entry for entry in given)), axis=-1
            )
        return given if given is None or is_lazy(given) else real_array(given, "bounds")

    return [side(bounds[0], -np.inf), side(bounds[1], np.inf)]


def is_lazy(value: Any) -> bool:
    """Whether it is a Dask array."""
    return hasattr(value, "map_blocks") and hasattr(value, "chunks")
