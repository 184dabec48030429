"""Applies the crate's compiled functions, such as rotations, to numbers or traced values."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from ... import _core
from ..._common.conversion import float_array
from ..._common.typing import Shape
from .session import refuse
from .values import is_traced, objects, wrap


def apply_function(
    function: _core.Function,
    arguments: dict[str, tuple[Any, Shape]],
    result: Shape,
    derivatives: bool = False,
) -> Any:
    """Applies a compiled function to numbers or traced values, broadcasting over leading axes.

    `arguments` has each one's value and the shape of its trailing axes. With `derivatives`, returns
    the Jacobian by all inputs too, with those as its last axis.
    """
    rows = []
    traced = False
    for name, (value, shape) in arguments.items():
        array = np.asarray(value)
        traced = traced or array.dtype == object
        array = objects(array) if array.dtype == object else float_array(array, name)
        stack = array.ndim - len(shape)
        if stack < 0 or array.shape[stack:] != shape:
            raise ValueError(f"{name} must end in the shape {shape}, but has shape {array.shape}")
        rows.append(
            array if len(shape) == 1 else array.reshape(*array.shape[:stack], math.prod(shape))
        )
    leading = rows[0].shape[:-1]
    if any(row.shape[:-1] != leading for row in rows):
        leading = np.broadcast_shapes(*(row.shape[:-1] for row in rows))
        rows = [np.broadcast_to(row, (*leading, row.shape[-1])) for row in rows]
    inputs = np.concatenate(rows, axis=-1)
    if traced and is_traced(inputs):
        if derivatives:
            raise refuse("derivatives cannot be asked for in a trace, which finds them itself")
        outputs = [function.inline(row) for row in inputs.reshape(-1, inputs.shape[-1]).tolist()]
        return wrap(objects(outputs).reshape(leading + result))
    numbers, jacobians = function.evaluate(np.ascontiguousarray(inputs, dtype=float), derivatives)
    values = numbers.reshape(leading + result)[()]
    return (
        (values, jacobians.reshape(*leading, *result, inputs.shape[-1])) if derivatives else values
    )
