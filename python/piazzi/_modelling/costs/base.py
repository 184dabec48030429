"""What all costs share: getting ready for one shape of arguments, and being called."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from ... import _core
from ..._common.conversion import float_array, real_array
from ..._common.typing import AnyArray, Array, Shape
from ..._errors import PiazziError
from ..._tracing.recording import CheckedCopy, Signature, Trace
from ..._tracing.symbolic import active_session, is_traced, objects, wrap
from ..._tracing.symbolic.session import suspended
from ..._tracing.symbolic.values import plain


class Layout(NamedTuple):
    """One residual block's arguments: the parameter blocks and then the data."""

    shapes: tuple[Shape, ...]
    kinds: str
    """The dtype kind of each. Callbacks get integers and booleans back as such."""
    num_blocks: int

    @classmethod
    def of(cls, samples: Sequence[AnyArray], num_blocks: int) -> Layout:
        """From arguments that have a leading axis."""
        kinds = "f" * num_blocks + "".join(sample.dtype.kind for sample in samples[num_blocks:])
        return cls(tuple(sample.shape[1:] for sample in samples), kinds, num_blocks)

    @property
    def block_sizes(self) -> list[int]:
        return [math.prod(shape) for shape in self.shapes[: self.num_blocks]]

    @property
    def signature(self) -> Signature:
        return Signature(self.shapes, self.kinds, self.num_blocks)

    @property
    def data_size(self) -> int:
        return sum(math.prod(shape) for shape in self.shapes[self.num_blocks :])


class Binding:
    """A cost made ready for one layout. It keeps alive whatever its native cost calls back."""

    __slots__ = (
        "cost",
        "fall_back",
        "is_current",
        "kept",
        "layout",
        "native",
        "portable",
        "stand_in",
    )

    def __init__(
        self, cost: Cost | None, layout: Layout, native: _core.Cost, kept: object = None
    ) -> None:
        self.cost = cost
        self.layout = layout
        self.native = native
        self.kept = kept
        self.is_current: Callable[[], bool] | None = None
        """Says whether further blocks may use it as it is, unless they always may."""
        self.portable = cost
        """The cost to bind again in another process, with the state that it had here."""
        self.stand_in: Trace | CheckedCopy | None = None
        """What its native cost runs in place of the user's function, if anything."""
        self.fall_back: Callable[[Binding], None] | None = None
        """Gives it a cost that does without `stand_in`, unless the user has asked for a trace."""

    def __reduce__(self) -> tuple[Any, ...]:
        # Sending the trace itself keeps what a closure held when it was added.
        function = self.native.function
        words = function.encode() if function else None
        if words is not None:
            return _from_trace, (self.layout, words)
        if self.cost is None:
            raise PiazziError("this cost cannot be sent to another process")
        return _from_cost, (
            self.portable,
            self.layout,
            self.native.num_residuals,
            self.cost._sample(self),
        )


def _from_trace(layout: Layout, words: Array) -> Binding:
    return Binding(None, layout, _core.Cost.traced(_core.Function(words), layout.block_sizes))


def _from_cost(cost: Cost, layout: Layout, num_residuals: int, samples: list[AnyArray]) -> Binding:
    return cost._bind(layout, samples, num_residuals)


class Cost:
    """A residual function with derivatives: the base of what `autodiff`, `numeric_diff` and
    `analytic` return, and of `CostFunction`.

    One cost may serve any number of residual blocks, in any number of problems.
    """

    _is_vectorized = False

    def _bind(
        self, layout: Layout, samples: list[AnyArray], num_residuals: int | None = None
    ) -> Binding:
        """Readies the cost. `samples` are arguments with a leading axis to try it on."""
        raise NotImplementedError

    def _sample(self, binding: Binding) -> list[AnyArray]:
        """What `_bind` needs in order to make `binding` again."""
        return []

    def _num_blocks(self, arguments: Sequence[AnyArray]) -> int:
        """How many of a direct call's arguments to treat as parameter blocks."""
        varies = [
            any(getattr(entry, "varies", False) for entry in value.flat) for value in arguments
        ]
        return max((k + 1 for k in range(len(varies)) if varies[k]), default=1)

    def _bind_to(
        self, parameters: Sequence[Any], data: Sequence[Any]
    ) -> tuple[Binding, list[list[float]], list[float]]:
        """The binding for one residual block's plain arguments, and those as flat lists."""
        samples = [
            float_array(block, f"parameters[{k}]")[None] for k, block in enumerate(parameters)
        ]
        samples += [real_array(entry, f"data[{k}]")[None] for k, entry in enumerate(data)]
        rows = [sample.ravel().tolist() for sample in samples]
        binding = self._bind(Layout.of(samples, len(parameters)), samples)
        return binding, rows[: len(parameters)], [x for row in rows[len(parameters) :] for x in row]

    def __call__(self, *arguments: Any) -> Any:
        """The residuals of one block, given its parameter blocks and then its data.

        Inside an `autodiff` function the chain rule is applied, whatever the kind of this cost.
        That is Ceres's `CostFunctionToFunctor`.
        """
        if not is_traced(arguments):
            count = self._num_blocks([np.asarray(value) for value in arguments])
            with suspended():
                binding, blocks, data = self._bind_to(arguments[:count], arguments[count:])
                found = binding.native.evaluate(blocks, data, False)
            return np.array(found[0]) if found else np.full(binding.native.num_residuals, np.nan)
        session = active_session()
        values = [objects(value) for value in arguments]
        count = self._num_blocks(values)
        at_point = np.vectorize(session.at_point, [float])
        samples = [
            np.asarray(
                at_point(value) if is_traced(value) else real_array(plain(given), "an argument")
            )[None]
            for value, given in zip(values, arguments)
        ]
        with suspended():
            binding = self._bind(Layout.of(samples, count), samples)
        session.kept.append(binding)
        rows = [list(value.flat) for value in values]
        return wrap(
            objects(
                binding.native.call(
                    session.guard(), rows[:count], [x for row in rows[count:] for x in row]
                )
            )
        )
