"""Costs that call Python during a solve."""

from __future__ import annotations

import math
import operator
from collections.abc import Sequence
from typing import Any, Literal

import numpy as np

from ... import _core
from ..._common.conversion import check_names, float_array, real_array
from ..._common.typing import AnyArray, Array, Function
from ..._tracing.recording import flatten, name_of
from .base import Binding, Cost, Layout
from .traced import FunctionCost

Results = tuple[Array, list[Array | None]]

NUMERIC_DIFF_OPTIONS = (
    "relative_step_size",
    "ridders_relative_initial_step_size",
    "max_num_ridders_extrapolations",
    "ridders_epsilon",
    "ridders_step_shrink_factor",
)


class Adapter:
    """What the solver calls with a batch of residual blocks, each argument an array of rows."""

    __slots__ = ("__weakref__", "cost", "is_flat", "layout", "num_residuals")

    def __init__(self, cost: CallbackCost, layout: Layout, num_residuals: int) -> None:
        self.cost = cost
        self.layout = layout
        self.num_residuals = num_residuals
        self.is_flat = len(layout.shapes) == layout.num_blocks and all(
            len(shape) == 1 for shape in layout.shapes
        )

    def __call__(
        self, parameters: list[Array], data: Array | None, wanted: list[bool] | None
    ) -> Results:
        count = len(parameters[0])
        height = self.num_residuals
        residuals = np.empty((count, height))
        jacobians = (
            [
                np.zeros((count, height, block.shape[1])) if want else None
                for block, want in zip(parameters, wanted)
            ]
            if wanted
            else []
        )
        self.cost._fill(
            parameters if self.is_flat else self._arguments(parameters, data), residuals, jacobians
        )
        return residuals, jacobians

    def _arguments(self, parameters: list[Array], data: Array | None) -> list[AnyArray]:
        count = len(parameters[0])
        shapes, kinds, num_blocks = self.layout
        arguments: list[AnyArray] = [
            block.reshape(count, *shape) for block, shape in zip(parameters, shapes)
        ]
        start = 0
        data = np.empty((count, 0)) if data is None else data
        for shape, kind in zip(shapes[num_blocks:], kinds[num_blocks:]):
            entry = data[:, start : start + math.prod(shape)].reshape(count, *shape)
            arguments.append(np.ascontiguousarray(entry, {"f": float, "b": bool}.get(kind, int)))
            start += math.prod(shape)
        return arguments


class CallbackCost(Cost):
    """A cost whose `_fill` the solver calls."""

    def _fill(
        self, arguments: list[AnyArray], residuals: Array, jacobians: list[Array | None]
    ) -> None:
        raise NotImplementedError

    def _callback(self, layout: Layout, num_residuals: int) -> Binding:
        adapter = Adapter(self, layout, num_residuals)
        native = _core.Cost.callback(
            adapter, num_residuals, layout.block_sizes, layout.data_size, self._is_vectorized
        )
        return Binding(self, layout, native, adapter)


def _check_count(count: Any, name: str) -> int:
    if operator.index(count) < 1:
        raise ValueError(f"{name} must be at least 1, not {count}")
    return int(count)


class CallbackFunctionCost(CallbackCost, FunctionCost):
    """A function that returns its results, called for each block or for all at once."""

    def __init__(self, function: Function, vectorized: bool, num_residuals: int | None) -> None:
        super().__init__(function)
        self._is_vectorized = bool(vectorized)
        self._num_residuals = (
            None if num_residuals is None else _check_count(num_residuals, "num_residuals")
        )
        self._bindings: dict[Layout, Binding] = {}

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_bindings": {}}

    def _residuals(self, *arguments: Any) -> Any:
        return self._function(*arguments)

    def _differentiated(self, native: _core.Cost) -> _core.Cost:
        return native

    def _fill_one(
        self, arguments: Sequence[Any], residuals: Array, jacobians: list[Array | None]
    ) -> None:
        self._store(self._residuals(*arguments), residuals)

    def _fill(
        self, arguments: list[AnyArray], residuals: Array, jacobians: list[Array | None]
    ) -> None:
        if self._is_vectorized:
            return self._fill_one(arguments, residuals, jacobians)
        for k, own in enumerate(zip(*arguments)):
            self._fill_one(
                own,
                residuals[k],
                jacobians and [None if all is None else all[k] for all in jacobians],
            )

    def _shaped(self, result: Any, count: int) -> AnyArray:
        """A result as an array with a row for each of `count` blocks, or flat if not vectorized."""
        name = f"the result of {name_of(self._function)}"
        if not self._is_vectorized:
            return flatten(result, name)
        array = real_array(result, name)
        if array.shape[:1] != (count,):
            raise ValueError(
                f"{name} has shape {array.shape}, but with vectorized=True its first axis is the "
                f"{count} residual blocks"
            )
        return array.reshape(count, -1)

    def _store(self, result: Any, residuals: Array) -> None:
        if result is None:
            result = np.nan
        elif (
            type(result) is not np.ndarray
            or result.shape != residuals.shape
            or result.dtype.kind != "f"
        ):
            result = self._shaped(result, len(residuals))
            if result.shape != residuals.shape:
                raise ValueError(
                    f"{name_of(self._function)} returned {result.shape[-1]} residuals, but has "
                    f"{residuals.shape[-1]}"
                )
        residuals[...] = result

    def _bind(
        self, layout: Layout, samples: list[AnyArray], num_residuals: int | None = None
    ) -> Binding:
        if layout not in self._bindings:
            binding = self._callback(
                layout, num_residuals or self._num_residuals or self._count(samples)
            )
            binding.native = self._differentiated(binding.native)
            self._bindings[layout] = binding
        return self._bindings[layout]

    def _count(self, samples: list[AnyArray]) -> int:
        copies = [
            np.array(sample, dtype=float if sample.dtype.kind == "f" else None)
            for sample in samples
        ]
        result = self._residuals(*(copy if self._is_vectorized else copy[0] for copy in copies))
        if result is None:
            raise ValueError(
                f"{name_of(self._function)} returns None at the starting values, so its number of "
                "residuals is unknown; give num_residuals=, or start where it can be evaluated"
            )
        return _check_count(
            self._shaped(result, len(samples[0])).shape[-1], "the number of residuals"
        )


class NumericDiffCost(CallbackFunctionCost):
    def __init__(
        self,
        function: Function,
        vectorized: bool,
        num_residuals: int | None,
        options: dict[str, Any],
    ) -> None:
        super().__init__(function, vectorized, num_residuals)
        self._options = options
        self._differentiated(_core.Cost.normal_prior([1.0], [0.0]))

    def _differentiated(self, native: _core.Cost) -> _core.Cost:
        return native.with_numeric_derivatives(self._options)


class AnalyticCost(CallbackFunctionCost):
    def __init__(
        self,
        function: Function,
        jacobian: Function | Literal[True],
        vectorized: bool,
        num_residuals: int | None,
    ) -> None:
        if jacobian is not True and not callable(jacobian):
            raise TypeError(
                "jacobian must be a function, or True if the residual function returns both, not "
                f"{jacobian!r}"
            )
        super().__init__(function, vectorized, num_residuals)
        self._jacobian = jacobian

    def _both(self, *arguments: Any) -> tuple[Any, Any]:
        result = self._function(*arguments)
        if result is not None and not (isinstance(result, (tuple, list)) and len(result) == 2):
            raise TypeError(
                f"with jacobian=True, {name_of(self._function)} must return (residuals, jacobians)"
            )
        return (None, None) if result is None else (result[0], result[1])

    def _residuals(self, *arguments: Any) -> Any:
        return self._both(*arguments)[0] if self._jacobian is True else self._function(*arguments)

    def _fill_one(
        self, arguments: Sequence[Any], residuals: Array, jacobians: list[Array | None]
    ) -> None:
        if not jacobians:
            return self._store(self._residuals(*arguments), residuals)
        if self._jacobian is True:
            values, given = self._both(*arguments)
        else:
            # Each function gets its own copies, since it may change them.
            values = self._function(*[argument.copy() for argument in arguments])
            given = None if values is None else self._jacobian(*arguments)
        self._store(None if given is None else values, residuals)
        if given is None:
            return
        only = jacobians[0] if len(jacobians) == 1 else None
        if only is not None and not (
            isinstance(given, (list, tuple)) and given and np.size(given[0]) == only.size
        ):
            given = [given]
        if not hasattr(given, "__len__") or not len(jacobians) <= len(given) <= len(arguments):
            raise ValueError(
                f"the Jacobian of {name_of(self._function)} must be a list of {len(jacobians)} "
                "arrays, one for each parameter block"
            )
        for k, target in enumerate(jacobians):
            if target is not None:
                value = given[k]
                is_ready = (
                    type(value) is np.ndarray
                    and value.shape == target.shape
                    and value.dtype.kind == "f"
                )
                target[...] = value if is_ready else self._as_jacobian(value, k, target)

    def _as_jacobian(self, value: Any, position: int, target: Array) -> Array:
        name = f"Jacobian {position} of {name_of(self._function)}"
        array = float_array(value, name)
        # Axes of length 1 may be left out, but nothing else: a transposed matrix has the same size.
        if [n for n in array.shape if n != 1] != [n for n in target.shape if n != 1]:
            raise ValueError(
                f"{name} has shape {array.shape}, but must have {target.shape}: residuals by "
                "block size"
            )
        return array.reshape(target.shape)


def numeric_diff(
    function: Function,
    method: str = "central",
    *,
    vectorized: bool = False,
    num_residuals: int | None = None,
    **options: Any,
) -> Cost:
    """A cost differentiated by finite differences, from any Python function.

    The steps adapt to parameters that are zero, tiny or far from the origin, and never leave their
    bounds.

    Args:
        function: As for `autodiff`.
        method: `"forward"`, `"central"` or `"ridders"`.
        vectorized: Whether one call serves all residual blocks. Every argument and the result then
            gain a leading axis, and NaN marks a block that cannot be evaluated.
        num_residuals: The number for each block. Without it, `function` is called once to find out.
        **options: `relative_step_size` (1e-6), `ridders_relative_initial_step_size` (1e-2),
            `max_num_ridders_extrapolations` (10), `ridders_epsilon` (1e-12) and
            `ridders_step_shrink_factor` (2).
    """
    check_names(options, NUMERIC_DIFF_OPTIONS)
    return NumericDiffCost(function, vectorized, num_residuals, options | {"method": method})


def analytic(
    function: Function,
    jacobian: Function | Literal[True],
    *,
    vectorized: bool = False,
    num_residuals: int | None = None,
) -> Cost:
    """A cost with derivatives that you supply.

    Args:
        function: As for `autodiff`.
        jacobian: Takes the same arguments, and returns a residuals × block size array for each
            parameter block, in ambient space. `True` means that `function` returns
            `(residuals, jacobians)`.
        vectorized: As for `numeric_diff`.
        num_residuals: As for `numeric_diff`.
    """
    return AnalyticCost(function, jacobian, vectorized, num_residuals)


class CostFunction(CallbackCost):
    """The base of a cost written as in Ceres: declare the sizes, and override `evaluate`."""

    _num_residuals = 0
    _sizes: tuple[int, ...] = ()

    def __init__(
        self, num_residuals: int | None = None, parameter_block_sizes: Sequence[int] = ()
    ) -> None:
        if num_residuals is not None:
            self.set_num_residuals(num_residuals)
        self.set_parameter_block_sizes(parameter_block_sizes)

    @property
    def num_residuals(self) -> int:
        """The number of residuals."""
        return self._num_residuals

    @property
    def parameter_block_sizes(self) -> Sequence[int]:
        """The size of each parameter block."""
        return list(self._sizes)

    def set_num_residuals(self, num_residuals: int) -> None:
        """Declares the number of residuals."""
        self._num_residuals = _check_count(num_residuals, "num_residuals")

    def set_parameter_block_sizes(self, sizes: Sequence[int]) -> None:
        """Declares the size of each parameter block."""
        self._sizes = tuple(_check_count(size, "a parameter block's size") for size in sizes)

    def evaluate(
        self, parameters: list[Array], residuals: Array, jacobians: list[Array | None] | None
    ) -> bool | None:
        """Fills `residuals` and `jacobians` in place, and returns `False` if it cannot.

        `jacobians` is `None` if no derivatives are wanted. Otherwise it has a residuals × block
        size array of zeros for each block, or `None` for a constant one. A residual block's data,
        if it has any, follow as further arguments.
        """
        raise NotImplementedError(f"{type(self).__name__} must override evaluate")

    def _num_blocks(self, arguments: Sequence[AnyArray]) -> int:
        return len(self.parameter_block_sizes)

    def _bind(
        self, layout: Layout, samples: list[AnyArray], num_residuals: int | None = None
    ) -> Binding:
        name = type(self).__name__
        sizes = list(self.parameter_block_sizes)
        if not self.num_residuals or not sizes:
            raise ValueError(
                f"{name} must call super().__init__(num_residuals, parameter_block_sizes)"
            )
        if layout.block_sizes != sizes:
            raise ValueError(
                f"parameters: {name} takes blocks of sizes {sizes}, not {layout.block_sizes}"
            )
        if type(self).evaluate is CostFunction.evaluate:
            raise TypeError(f"{name} must override evaluate(parameters, residuals, jacobians)")
        self._arity = len(sizes)
        return self._callback(
            layout._replace(shapes=(*((size,) for size in sizes), *layout.shapes[len(sizes) :])),
            self.num_residuals,
        )

    def _fill(
        self, arguments: list[AnyArray], residuals: Array, jacobians: list[Array | None]
    ) -> None:
        residuals.fill(np.nan)
        for k in range(len(residuals)):
            own = [argument[k] for argument in arguments]
            targets = [None if all is None else all[k] for all in jacobians]
            given = targets.copy() or None
            succeeded = self.evaluate(own[: self._arity], residuals[k], given, *own[self._arity :])
            if not succeeded and succeeded is not None:
                residuals[k] = np.nan
            for target, value in zip(targets, given or ()):
                if value is not target and target is not None:
                    target[...] = float_array(value, "a Jacobian").reshape(target.shape)
