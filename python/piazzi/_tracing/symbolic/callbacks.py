"""Operations of a trace that NumPy or SciPy compute during the solve, with exact derivatives."""

from __future__ import annotations

import functools
from collections.abc import Callable, Hashable
from typing import Any

import numpy as np

from ... import _core
from ..._common.typing import Array
from .session import active_session

Evaluate = Callable[[Any, Array, bool], tuple[Array, Array | None]]
"""Given its setup, rows of inputs and whether derivatives are wanted, returns both for each row."""


class _Callback:
    def __init__(self, evaluate: Evaluate, setup: Hashable, sizes: tuple[int, int]) -> None:
        self._evaluate = evaluate
        self._setup = setup
        num_inputs, num_outputs = sizes
        self.native = _core.Cost.callback(self, num_outputs, [num_inputs], 0, True)

    def __call__(
        self, parameters: list[Array], data: None, wanted: list[bool] | None
    ) -> tuple[Array, list[Array]]:
        with np.errstate(all="ignore"):
            values, jacobians = self._evaluate(self._setup, parameters[0], bool(wanted))
        derivatives = [] if jacobians is None else [np.ascontiguousarray(jacobians, float)]
        return np.ascontiguousarray(values, float), derivatives


# Each is made once and never freed. Traces that call the same one can then be equal.
_callback = functools.cache(_Callback)


def call_back(
    evaluate: Evaluate, setup: Hashable, inputs: list[Any], num_outputs: int
) -> list[Any]:
    """Records a call of `evaluate` on traced `inputs`."""
    native = _callback(evaluate, setup, (len(inputs), num_outputs)).native
    return native.call(active_session().guard(), [inputs], [])
