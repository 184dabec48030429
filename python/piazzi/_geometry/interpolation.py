"""Catmull-Rom interpolation of sampled functions, with a continuous first derivative."""

from __future__ import annotations

import operator
from typing import Any

from .. import _core
from .._common.conversion import float_array
from .._tracing.symbolic import apply_function


class _Interpolator:
    def __init__(self, values: Any, begin: list[int]) -> None:
        array = float_array(values, "values")
        axes = len(begin)
        if array.ndim < axes or not array.size:
            raise ValueError(
                f"values has shape {array.shape}, but needs {axes} non-empty axes of samples"
            )
        self._shape = array.shape[axes:]
        self._function = _core.interpolator(
            array.reshape(*array.shape[:axes], -1), list(map(operator.index, begin))
        )

    def _apply(self, derivatives: bool, **coordinates: Any) -> Any:
        arguments = {name: (value, ()) for name, value in coordinates.items()}
        found = apply_function(self._function, dict(arguments), self._shape, derivatives)
        return (
            (found[0], *(found[1][..., k][()] for k in range(len(coordinates))))
            if derivatives
            else found
        )

    def __getstate__(self) -> tuple[Any, Any]:
        return self._shape, self._function.encode()

    def __setstate__(self, state: tuple[Any, Any]) -> None:
        self._shape, self._function = state[0], _core.Function(state[1])


class CubicInterpolator(_Interpolator):
    """A function of one variable, given at consecutive integers. Beyond them the ends repeat.

    It works on numbers, arrays and traced values.

    Args:
        values: The samples along the first axis; further axes make each a vector. They are copied.
        begin: The coordinate of the first sample.
    """

    def __init__(self, values: Any, *, begin: int = 0) -> None:
        super().__init__(values, [begin])

    def __call__(self, x: Any) -> Any:
        """The value at `x`."""
        return self._apply(False, x=x)

    def evaluate(self, x: Any) -> tuple[Any, Any]:
        """The value and the derivative at plain numbers."""
        value, slope = self._apply(True, x=x)
        return value, slope


class BiCubicInterpolator(_Interpolator):
    """A function of two variables, such as an image. Beyond its grid the edges repeat.

    It works on numbers, arrays and traced values.

    Args:
        values: The samples by row and column; further axes make each a vector. They are copied.
        begin: The coordinates of the first sample.
    """

    def __init__(self, values: Any, *, begin: tuple[int, int] = (0, 0)) -> None:
        row, column = begin
        super().__init__(values, [row, column])

    def __call__(self, row: Any, column: Any) -> Any:
        """The value at `(row, column)`."""
        return self._apply(False, row=row, column=column)

    def evaluate(self, row: Any, column: Any) -> tuple[Any, Any, Any]:
        """The value and its derivatives by row and by column, at plain numbers."""
        value, down, across = self._apply(True, row=row, column=column)
        return value, down, across
