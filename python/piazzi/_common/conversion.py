"""Turns what users pass into plain arrays, or says why it cannot."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import numpy as np

from .typing import AnyArray, Array


def real_array(value: Any, name: str) -> AnyArray:
    """`value` as an array of any real dtype, without a copy where possible."""
    if isinstance(value, np.ndarray) and type(value) is not np.ndarray and np.ma.is_masked(value):
        raise ValueError(f"{name} has masked values; leave them out, or fill them")
    try:
        array = np.asarray(value)
    except ValueError as error:
        raise ValueError(f"{name} is not a rectangular array of numbers: {error}") from None
    if array.dtype.kind in "fiub":
        return array
    if array.dtype.kind == "c":
        raise TypeError(
            f"{name} is complex; split it into real and imaginary parts, "
            "for example with np.concatenate([z.real, z.imag])"
        )
    if array.dtype.kind == "O" and not any(entry is None for entry in array.flat):
        try:
            return array.astype(np.float64)
        except (TypeError, ValueError):
            pass
    raise TypeError(
        f"{name} must hold real numbers, but is a {type(value).__name__} of {array.dtype}"
    )


def aligned(array: AnyArray) -> AnyArray:
    """`array`, or a copy if its entries are at addresses that the native module cannot read."""
    return array if array.flags.aligned else array.copy("A")


def float_array(value: Any, name: str) -> Array:
    """`value` as aligned float64 in C order, without a copy where possible."""
    return aligned(np.asarray(real_array(value, name), dtype=np.float64, order="C"))


def broadcast(value: Any, shape: tuple[int, ...], name: str) -> AnyArray:
    """A read-only view of `value` with the given shape."""
    array = real_array(value, name)
    try:
        return np.broadcast_to(array, shape)
    except ValueError:
        raise ValueError(f"{name} has shape {array.shape}, which does not fit {shape}") from None


def check_exact(array: AnyArray, name: str) -> AnyArray:
    """`array`, unless it has integers that float64 would round."""
    is_wide = array.dtype.kind in "iu" and array.itemsize > 4 and array.size
    if is_wide and max(-int(array.min()), int(array.max())) > 2**53:
        raise ValueError(
            f"{name} has integers beyond 2**53, which float64 would round; subtract an origin from "
            "time stamps and the like, or convert them to floats yourself"
        )
    return array


def filled(value: Any, shape: tuple[int, ...], name: str) -> Array:
    """A new array of floats with the given shape, into which `value` is broadcast."""
    array = real_array(value, name)
    target = np.empty(shape)
    if array.ndim > len(shape) or any(
        n not in (1, m) for n, m in zip(array.shape[::-1], shape[::-1])
    ):
        raise ValueError(f"{name} has shape {array.shape}, which does not fit {shape}")
    target[...] = array
    return target


def unknown(kind: str, name: str, known: Iterable[str]) -> str:
    """A message about a misspelt name, with the nearest real one."""
    import difflib

    nearest = difflib.get_close_matches(name.lower(), list(known), n=1, cutoff=0)
    if difflib.SequenceMatcher(None, name.lower(), nearest[0]).ratio() < 0.55:
        return f"unknown {kind} {name!r}; the nearest name, {nearest[0]!r}, is not close"
    return f"unknown {kind} {name!r}; did you mean {nearest[0]!r}?"


def check_names(given: Iterable[str], known: Iterable[str]) -> None:
    """Raises for the first option that does not exist."""
    for name in given:
        if name not in known:
            raise TypeError(unknown("option", name, known))
