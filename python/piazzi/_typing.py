"""Names for the types that recur."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[np.float64]
AnyArray: TypeAlias = NDArray[Any]
Shape: TypeAlias = tuple[int, ...]
Function: TypeAlias = Callable[..., Any]

Block: TypeAlias = Array | tuple[Array, Any]
"""A parameter block, a table with one block per row, or `(table, index)`."""
