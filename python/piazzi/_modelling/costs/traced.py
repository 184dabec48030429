"""Costs that run natively."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np

from ... import _core
from ..._common.conversion import float_array
from ..._common.typing import AnyArray, Array, Function
from ..._tracing.recording import Trace, name_of, trace
from .base import Binding, Cost, Layout


class FunctionCost(Cost):
    """A cost that wraps a function, and takes its name and documentation."""

    def __init__(self, function: Function) -> None:
        if not callable(function):
            raise TypeError(f"the residual function must be callable, not {function!r}")
        functools.update_wrapper(self, function, updated=())
        self._function = self.__wrapped__ = function

    def __get__(self, instance: Any, owner: Any = None) -> Cost:
        """As a decorator in a class, gives each instance a cost of its own."""
        if instance is None:
            return self
        import copy

        # Copying goes through `__getstate__`, which leaves out what was made ready.
        bound = copy.copy(self)
        bound._function = bound.__wrapped__ = self._function.__get__(instance, owner)
        return bound

    def __repr__(self) -> str:
        return f"<{type(self).__name__} {name_of(self._function)}>"


def as_points(samples: list[AnyArray]) -> Array:
    """Arguments with a leading axis, as one row for each residual block."""
    return np.concatenate([sample.reshape(len(sample), -1) for sample in samples], 1, dtype=float)


def _never() -> bool:
    return False


class AutoDiffCost(FunctionCost):
    _is_inlined = True

    def __init__(self, function: Function) -> None:
        super().__init__(function)
        self._traces: dict[Layout, tuple[Trace, Binding]] = {}

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_traces": {}}

    def _bind(
        self, layout: Layout, samples: list[AnyArray], num_residuals: int | None = None
    ) -> Binding:
        points = as_points(samples)
        if layout in self._traces:
            known, binding = self._traces[layout]
            # One more block with ordinary data needs no new check: the solve will make one.
            is_routine = len(points) == 1 and binding.is_current is not _never
            state = known.original.state
            if (
                state.is_complete and state.is_unchanged()
                if is_routine and np.isfinite(points).all()
                else known.holds_at(points)
            ):
                return binding
        traced = trace(self._function, layout.signature, points)
        if not traced.function.num_outputs:
            raise ValueError(f"{name_of(self._function)} returns no residuals")
        native = _core.Cost.traced(traced.function, layout.block_sizes)
        binding = Binding(self, layout, native, ([np.array(each[:1]) for each in samples], traced))
        binding.stand_in = traced
        original = traced.original
        if traced.recorded.has_formatted:
            # Data may act through their text, as the key of a dict, so all are tried.
            binding.is_current = _never
        elif not original.state.is_empty:
            binding.is_current = original.is_current
        if not original.state.is_empty and traced.function.encode() is None:
            original.keep_copy()
            binding.portable = AutoDiffCost(original.passed_copy() or self._function)
        self._traces[layout] = traced, binding
        return binding

    def _sample(self, binding: Binding) -> list[AnyArray]:
        return list(binding.kept[0]) if isinstance(binding.kept, tuple) else []

    def __call__(self, *arguments: Any) -> Any:
        return self._function(*arguments)


def autodiff(function: Function) -> Cost:
    """A cost with exact derivatives, from a function written in plain NumPy.

    `function` receives one residual block's parameter blocks and then its data. It returns a
    number, a sequence or an array of residuals, or `None` where it cannot be evaluated.

    It is traced when it is added to a problem, and from then on runs natively on all threads. Each
    residual block keeps whatever else the function reads, such as a global variable, as it was when
    that block was added.

    A plain function is accepted as a cost too. Where `autodiff` raises an error, that falls back to
    numeric derivatives with a warning.

    Raises:
        TraceError: When it is added, if it does something that cannot be traced.
    """
    return AutoDiffCost(function)


class NativeCost(Cost):
    """A cost that the crate defines, for one shape of arguments."""

    def __init__(self, native: _core.Cost, sizes: list[int]) -> None:
        self._native_cost = native
        self._sizes = sizes

    def _num_blocks(self, arguments: Sequence[AnyArray]) -> int:
        return len(self._sizes)

    def _bind(
        self, layout: Layout, samples: list[AnyArray], num_residuals: int | None = None
    ) -> Binding:
        return Binding(self, layout, self._native_cost)


class NormalPrior(NativeCost):
    """The residuals `A (x - b)`: a Gaussian prior with mean `b` and information `AᵀA`.

    `A` may have any number of rows.
    """

    def __init__(self, A: Any, b: Any) -> None:
        matrix = float_array(A, "A")
        mean = float_array(b, "b")
        if matrix.ndim != 2 or mean.shape != matrix.shape[1:]:
            raise ValueError(
                f"A has shape {matrix.shape} and b {mean.shape}, but they must be (m, n) and (n,)"
            )
        super().__init__(
            _core.Cost.normal_prior(matrix.ravel().tolist(), mean.tolist()), [mean.size]
        )
        self._arguments = matrix.copy(), mean.copy()

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), self._arguments


class MarginalPrior(NativeCost):
    """The residuals `R δ + offset`, where `δ` leads from `points` to the blocks on `manifolds`."""

    def __init__(
        self,
        root: Array,
        offset: Array,
        points: list[Array],
        manifolds: list[Any],
        symmetry: Array | None = None,
    ) -> None:
        self._arguments = root, offset, points, manifolds, symmetry
        super().__init__(_core.prior_cost(*self._arguments), [len(point) for point in points])

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), self._arguments


class ConditionedCostFunction(Cost):
    """`cost` with residual `i` passed through `conditioners[i]`.

    Each conditioner is a cost from a block of one value to one residual, or `None` for no change.
    """

    def __init__(self, cost: Cost, conditioners: Sequence[Cost | None]) -> None:
        self._cost = cost
        self._conditioners = list(conditioners)
        if not all(isinstance(each, Cost) for each in [cost, *filter(None, self._conditioners)]):
            raise TypeError("cost and conditioners must be costs, such as pz.autodiff(function)")
        self._is_vectorized = cost._is_vectorized

    def _num_blocks(self, arguments: Sequence[AnyArray]) -> int:
        return self._cost._num_blocks(arguments)

    def _bind(
        self, layout: Layout, samples: list[AnyArray], num_residuals: int | None = None
    ) -> Binding:
        inner = self._cost._bind(layout, samples, num_residuals)
        outer = [each._bind_to([[1.0]], [])[0] if each else None for each in self._conditioners]
        native = inner.native.conditioned([each.native if each else None for each in outer])
        bindings = [inner, *(each for each in outer if each is not None)]
        binding = Binding(self, layout, native, bindings)
        tests = [each.is_current for each in bindings if each.is_current]
        binding.is_current = (lambda: all(test() for test in tests)) if tests else None
        return binding

    def _sample(self, binding: Binding) -> list[AnyArray]:
        assert isinstance(binding.kept, list)
        return self._cost._sample(binding.kept[0]) or [
            np.ones((1, *shape)) for shape in binding.layout.shapes
        ]
