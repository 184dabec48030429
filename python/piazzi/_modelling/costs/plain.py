"""A plain function as a cost: traced if it can be, and else differentiated numerically."""

from __future__ import annotations

import weakref
from typing import Any

from ..._common.typing import AnyArray, Function
from ..._errors import TraceError, warn
from ..._tracing.recording import Snapshot, private_copy
from .base import Binding, Cost, Layout
from .callbacks import numeric_diff
from .traced import AutoDiffCost


class PlainCost(AutoDiffCost):
    def __init__(self, function: Function) -> None:
        super().__init__(function)
        self._untraceable: set[Layout] = set()

    def _bind(
        self, layout: Layout, samples: list[AnyArray], num_residuals: int | None = None
    ) -> Binding:
        if layout not in self._untraceable:
            try:
                return super()._bind(layout, samples, num_residuals)
            except TraceError as error:
                if not self._untraceable:
                    warn(
                        f"{error}\nIt is differentiated numerically instead, at the speed of "
                        "Python. It keeps a copy of your globals and attributes, but cannot keep "
                        "large arrays or library objects as they are now: leave those unchanged "
                        "until it is solved. Pass pz.numeric_diff(f) to do without this warning."
                    )
            self._untraceable.add(layout)
        state = Snapshot(self._function)
        numeric = numeric_diff(private_copy(self._function, state))
        inner = numeric._bind(layout, samples, num_residuals)
        # Problems know this cost by its address, so the binding keeps it alive.
        binding = Binding(numeric, layout, inner.native, (inner, self))
        binding.is_current = None if state.is_empty else state.is_unchanged
        return binding


_in_use: weakref.WeakValueDictionary[tuple[int, int], Cost] = weakref.WeakValueDictionary()
"""By the identities of the function and, for a method, its object. The cost keeps both alive."""


def as_cost(cost: Any, name: str = "cost") -> Cost:
    """`cost` itself, or the one cost that stands for a plain function."""
    if isinstance(cost, Cost):
        return cost
    if not callable(cost) or isinstance(cost, type):
        raise TypeError(
            f"{name} must be a function, the result of pz.autodiff, pz.numeric_diff or "
            f"pz.analytic, or a pz.CostFunction, not {cost!r}"
        )
    key = id(getattr(cost, "__func__", cost)), id(getattr(cost, "__self__", None))
    return _in_use.get(key) or _in_use.setdefault(key, PlainCost(cost))
