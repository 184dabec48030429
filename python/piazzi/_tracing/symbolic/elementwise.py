"""For each ufunc that can be traced, one that does the same on arrays of objects."""

from __future__ import annotations

import functools
import math
from typing import Any

import numpy as np

from ..._common.typing import Function
from . import special
from .complex import OPERATIONS, Complex, is_complex_number
from .scalar import BINARY, UNARY, clip
from .session import refuse

_REAL: dict[str, Function] = UNARY | BINARY | {"clip": clip}
_IDENTITIES = {
    "add": 0.0,
    "multiply": 1.0,
    "logical_and": True,
    "logical_or": False,
    "minimum": math.inf,
    "maximum": -math.inf,
    "fmin": math.nan,
    "fmax": math.nan,
    "hypot": 0.0,
    "logaddexp": -math.inf,
}

NAMES = frozenset(_REAL) | special.NAMES


def apply(name: str, *operands: Any) -> Any:
    """The ufunc of this name, on real or complex scalars."""
    if name in _REAL and not any(map(is_complex_number, operands)):
        return _REAL[name](*operands)
    if name in OPERATIONS:
        return OPERATIONS[name](*map(Complex.of, operands))
    if name in special.NAMES:
        return special.apply(name, *operands)
    raise refuse(f"{name} cannot be traced on complex numbers")


@functools.cache
def ufunc(name: str, arity: int, is_real: bool) -> Any:
    """`apply` for arrays. The one for real operands is quicker."""
    operation = _REAL[name] if is_real and name in _REAL else functools.partial(apply, name)
    identity = {"identity": _IDENTITIES[name]} if name in _IDENTITIES else {}
    return np.frompyfunc(operation, arity, 1, **identity)
