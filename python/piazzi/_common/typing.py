"""Names for the types that recur."""

from __future__ import annotations

import sys
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

if sys.version_info >= (3, 11):
    from typing import Unpack as Unpack
else:
    from typing_extensions import Unpack as Unpack

Array: TypeAlias = NDArray[np.float64]
AnyArray: TypeAlias = NDArray[Any]
Shape: TypeAlias = tuple[int, ...]
Function: TypeAlias = Callable[..., Any]

Block: TypeAlias = Array | tuple[Array, Any]
"""A parameter block, a table with one block per row, or `(table, index)`."""
