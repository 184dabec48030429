"""Reads the arguments of a fit that have an entry for each parameter."""

from __future__ import annotations

import functools
import operator
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from .. import _core
from .._common.conversion import real_array, unknown
from .._common.typing import Function
from .._errors import warn
from .data import is_lazy, unit_of, unwrap


class Parameters(NamedTuple):
    """The arrays have the parameters as their last axis. A side without bounds is `None`."""

    function: Function
    """The model, as a function that takes all its parameters by position."""
    names: tuple[str, ...]
    start: Any
    lower: Any
    upper: Any
    fixed: list[int]


def read_parameters(model: Function, p0: Any, bounds: Any, fixed: Any) -> Parameters:
    p0, own_bounds, own_fixed = _from_lmfit(_by_name(p0))
    fixed = _by_name(fixed)
    if not callable(model):
        raise TypeError(f"model must be a function model(x, a, b, ...), not {model!r}")
    function, declared = _positional(model, p0, fixed)
    start, names = start_and_names(declared, p0, fixed)
    held, start = fixed_positions(fixed, names, start)
    sides = bound_sides(_by_name(bounds), names)
    if len(names) == 2 and isinstance(bounds, (list, tuple, np.ndarray)):
        _warn_of_pairs(sides, start, type(bounds) is list and type(bounds[0]) is tuple)
    if own_bounds:
        own_sides = bound_sides(own_bounds, names)
        sides = [
            own if side is None else tighter(own, side)
            for side, own, tighter in zip(sides, own_sides, (np.maximum, np.minimum))
        ]
    held = held + positions(own_fixed, names, "p0")
    pinned = {k: value for k, value in _pinned(sides, len(names)).items() if k not in held}
    if pinned:
        start = _stack([pinned.get(k, start[..., k]) for k in range(len(names))])
    return Parameters(function, names, start, sides[0], sides[1], held + list(pinned))


def _warn_of_pairs(sides: Sequence[Any], start: Any, looks_like_pairs: bool) -> None:
    """With two parameters, a `(low, high)` for each has the shape of `(lower, upper)` too."""
    if any(np.shape(side) != (2,) or is_lazy(side) for side in (*sides, start)):
        return
    lower, upper = sides
    low, high = np.transpose(sides)
    suits_pairs = ((low <= start) & (start <= high) & (low < high)).all()
    is_suspect = (looks_like_pairs or (lower == upper).any()) and (lower <= upper).all()
    if suits_pairs and is_suspect and ((start < lower) | (upper < start)).any():
        warn(
            f"bounds is read as (lower, upper), so the parameters lie between {lower} and {upper}, "
            "which p0 does not. For a pair for each parameter, pass a dict of them by name."
        )


def _pinned(sides: Sequence[Any], count: int) -> dict[int, float]:
    """The value of each parameter whose bounds are equal, if all curves have the same bounds."""
    if any(side is None or np.shape(side) not in ((), (count,)) for side in sides):
        return {}
    lower, upper = (np.broadcast_to(side, count).tolist() for side in sides)
    return {k: lower[k] for k in _core.pinned_parameters(lower, upper)}


def _by_name(value: Any) -> Any:
    """A pandas Series or DataFrame whose labels are names as a dict. Anything else stays."""
    labels = getattr(value, "columns", None)
    if labels is None and hasattr(value, "to_dict"):
        labels = getattr(value, "index", None)
    if labels is None or not any(isinstance(label, str) for label in labels):
        return value
    return {label: value[label] for label in labels}


def _from_lmfit(p0: Any) -> tuple[Any, dict[str, Any], list[str]]:
    """The values in an `lmfit.Parameters`, its bounds and the names that it holds fixed."""
    if isinstance(p0, (list, tuple)) and any(hasattr(entry, "vary") for entry in p0):
        raise TypeError("p0 is a list of lmfit parameters; pass their lmfit.Parameters itself")
    if not isinstance(p0, Mapping):
        return p0, {}, []
    own = {name: entry for name, entry in p0.items() if hasattr(entry, "vary")}
    for name, entry in own.items():
        if entry.expr:
            raise ValueError(
                f"p0: {name!r} is tied to others by the expression {entry.expr!r}; compute it "
                "inside the model, and leave it out of p0"
            )
    values = dict(p0) | {name: entry.value for name, entry in own.items()}
    bounds = {name: (entry.min, entry.max) for name, entry in own.items()}
    return values, bounds, [name for name, entry in own.items() if not entry.vary]


def _plain(value: Any, name: str) -> Any:
    """Parameters reach the model as plain numbers, so a unit on one would be lost."""
    if type(value) is list and all(type(entry) is float for entry in value):
        return np.array(value)
    entries = value if isinstance(value, (list, tuple)) else [value]
    for unit in filter(lambda unit: unit is not None and str(unit), map(unit_of, entries)):
        raise ValueError(
            f"{name} has the unit {unit}, but parameters are plain numbers; convert it to the unit "
            "that the model expects"
        )
    value = unwrap(value, name)
    return value if is_lazy(value) else real_array(value, name)


def positions(keys: Any, names: Sequence[str], argument: str) -> list[int]:
    """The positions of parameters that are given by name, by position or by a mask."""
    keys = [] if keys is None else [keys] if isinstance(keys, (str, int)) else list(keys)
    if keys and all(isinstance(key, (bool, np.bool_)) for key in keys):
        if len(keys) != len(names):
            raise ValueError(
                f"{argument}: a mask of {len(keys)} does not fit {len(names)} parameters"
            )
        keys = np.flatnonzero(keys).tolist()
    return [position(key, names, argument) for key in keys]


def _stack(entries: Sequence[Any]) -> Any:
    return np.stack(np.broadcast_arrays(*entries), axis=-1)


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


def _call_by_name(model: Function, keywords: tuple[str, ...], x: Any, *values: Any) -> Any:
    count = len(values) - len(keywords)
    return model(x, *values[:count], **dict(zip(keywords, values[count:])))


def _positional(model: Function, p0: Any, fixed: Any) -> tuple[Function, list[str]]:
    """The model as a function of positional arguments, and the names of those after the first.

    Further names in a dict `p0` go to keyword-only arguments, to `**p` or else to `*p`.
    """
    names = signature_names(model)
    further = (
        [key for key in p0 if isinstance(key, str) and key not in names]
        if isinstance(p0, Mapping)
        else []
    )
    if isinstance(p0, Mapping) and isinstance(fixed, Mapping):
        held = [key for key in fixed if isinstance(key, str) and key not in (*names, *further)]
    else:
        held = []
    if not further and not held:
        return model, names
    import inspect

    try:
        entries = inspect.signature(model).parameters
    except ValueError:
        return model, names + further
    kinds = {entry.kind for entry in entries.values()}
    keywords = (*further, *held)
    takes_any = (
        inspect.Parameter.VAR_KEYWORD in kinds and inspect.Parameter.VAR_POSITIONAL not in kinds
    )
    if takes_any or all(key in entries for key in keywords):
        # An argument that has a default, and that nothing names, keeps it.
        while (
            names
            and names[-1] not in (*p0, *(fixed or ()))
            and entries[names[-1]].default is not inspect.Parameter.empty
        ):
            names.pop()
        return functools.partial(_call_by_name, model, keywords), [*names, *keywords]
    return model, names + further if inspect.Parameter.VAR_POSITIONAL in kinds else names


def start_and_names(names: list[str], p0: Any, fixed: Any) -> tuple[Any, tuple[str, ...]]:
    """The start with the parameters as its last axis, and their names."""
    if p0 is None:
        if not names:
            raise ValueError(
                "p0 is needed, since the model's signature does not list its parameters"
            )
        p0 = np.ones(len(names))
    elif isinstance(p0, Mapping):
        values = dict(zip(positions(p0, names, "p0"), p0.values()))
        if isinstance(fixed, Mapping):
            values = dict.fromkeys(positions(fixed, names, "fixed"), 0.0) | values
        for expected, found in enumerate(sorted(values)):
            if found != expected:
                raise ValueError(f"p0 lacks the parameter {names[expected]!r}")
        p0 = _stack([_plain(values[k], "p0") for k in range(len(values))]) if values else []
    start = _plain(p0, "p0")
    start = start if start.ndim else start[None]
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
    if isinstance(fixed, Mapping) and any(isinstance(v, (bool, np.bool_)) for v in fixed.values()):
        raise TypeError("fixed as a dict holds values, not True or False; pass a list of names")
    held = positions(fixed, names, "fixed")
    if isinstance(fixed, Mapping):
        values = {k: _plain(value, "fixed") for k, value in zip(held, fixed.values())}
        start = _stack([values.get(k, start[..., k]) for k in range(len(names))])
    return held, start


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
        given = _by_name(given)
        if isinstance(given, Mapping):
            entries = dict(zip(positions(given, names, "bounds"), given.values()))
            given = [entries.get(k) for k in range(len(names))]
        if isinstance(given, (list, tuple)) and (
            any(entry is None for entry in given) or len(set(map(np.shape, given))) > 1
        ):
            return _stack([none if entry is None else _plain(entry, "bounds") for entry in given])
        return None if given is None else _plain(given, "bounds")

    return [side(bounds[0], -np.inf), side(bounds[1], np.inf)]
