"""A plain function as a cost: traced if it can be, and else differentiated numerically."""

from __future__ import annotations

import weakref
from typing import Any

from ..._common.typing import AnyArray, Function
from ..._errors import TraceError, warn
from ..._tracing.recording import CheckedCopy, Trace
from .base import Binding, Cost, Layout
from .callbacks import numeric_diff
from .traced import AutoDiffCost, as_points


def warn_of_fallback(error: TraceError, binding: Binding) -> None:
    if binding.stand_in is None:
        reads = "It reads your globals and attributes during the solve: leave them"
    else:
        reads = (
            "It keeps a copy of your globals and attributes, but cannot keep large arrays or "
            "library objects as they are now: leave those"
        )
    warn(
        f"{error}\nIt is differentiated numerically instead, at the speed of Python. {reads} "
        "unchanged until it is solved. Pass pz.numeric_diff(f) to do without this warning."
    )


class PlainCost(AutoDiffCost):
    def __init__(self, function: Function) -> None:
        super().__init__(function)
        self._untraceable: set[Layout] = set()

    def _bind(
        self, layout: Layout, samples: list[AnyArray], num_residuals: int | None = None
    ) -> Binding:
        failure = None
        if layout not in self._untraceable:
            try:
                binding = super()._bind(layout, samples, num_residuals)
            except TraceError as error:
                failure = None if self._untraceable else error
                self._untraceable.add(layout)
            else:
                binding.fall_back = self._fall_back
                return binding
        copy = CheckedCopy.of(self._function, layout.signature, as_points(samples)[0])
        numeric = numeric_diff(copy.function if copy else self._function)
        inner = numeric._bind(layout, samples, num_residuals)
        binding = Binding(None, layout, inner.native)
        self._call_back(binding, numeric, inner, copy)
        if failure is not None:
            warn_of_fallback(failure, binding)
        return binding

    def _call_back(
        self, binding: Binding, numeric: Cost, inner: Binding, copy: CheckedCopy | None
    ) -> None:
        binding.cost = binding.portable = numeric
        binding.native = inner.native
        # Problems know this cost by its address, so the binding keeps it alive.
        binding.kept = (binding.kept, inner, self)
        binding.stand_in = copy
        binding.fall_back = self._fall_back
        binding.is_current = copy.original.state_is_unchanged if copy else None

    def _fall_back(self, binding: Binding) -> None:
        """Replaces a trace by a copy if there is a sound one, and a copy by the function itself."""
        layout = binding.layout
        self._untraceable.add(layout)
        self._traces.pop(layout, None)
        copy = None
        if isinstance(binding.stand_in, Trace):
            original = binding.stand_in.original
            function = original.passed_copy()
            copy = None if function is None else CheckedCopy(function, original)
        numeric = numeric_diff(copy.function if copy else self._function)
        inner = numeric._bind(layout, [], binding.native.num_residuals)
        self._call_back(binding, numeric, inner, copy)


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
