"""Robust losses."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import Any

from .. import _core
from .arguments import refuse_loss


class LossFunction:
    """A function `ρ(s)` of a residual block's squared norm. The block's cost is `ρ(s) / 2`.

    Subclass it and override `evaluate` for a loss of your own. That is called once for each
    residual block, in Python, so it is much slower than the built-in ones.
    """

    def evaluate(self, s: float) -> Sequence[float]:
        """Returns `ρ(s)`, `ρ'(s)` and `ρ''(s)`. The first derivative must not be negative."""
        raise NotImplementedError(f"{type(self).__name__} must override evaluate")

    @cached_property
    def _native(self) -> _core.Loss:
        if type(self).evaluate is LossFunction.evaluate:
            raise TypeError(f"{type(self).__name__} must override evaluate(s)")
        return _core.Loss.callback(self)

    def _evaluate_checked(self, s: float) -> list[float]:
        result = self.evaluate(s)
        try:
            value, slope, curvature = map(float, result)
        except (TypeError, ValueError):
            name = type(self).__name__
            raise TypeError(
                f"{name}.evaluate must return ρ(s), ρ'(s) and ρ''(s), not {result!r}"
            ) from None
        return [value, slope, curvature]

    def __getstate__(self) -> dict[str, Any]:
        return {
            name: value for name, value in vars(self).items() if name not in ("_native", "_own")
        }


class _BuiltIn(LossFunction):
    _kind: str

    def __init__(
        self, numbers: Sequence[float] = (), losses: Sequence[LossFunction | None] = ()
    ) -> None:
        for loss in losses:
            if loss is not None and not isinstance(loss, LossFunction):
                refuse_loss(loss)
        self._numbers = [float(x) for x in numbers]
        self._losses = [loss or TrivialLoss() for loss in losses]
        _ = self._own

    def __init_subclass__(cls) -> None:
        if cls.__module__ == __name__:
            cls._kind = cls.__name__.replace("Loss", "").replace("Function", "")

    @cached_property
    def _own(self) -> _core.Loss:
        return _core.Loss(self._kind, self._numbers, [loss._native for loss in self._losses])

    @cached_property
    def _native(self) -> _core.Loss:
        is_overridden = type(self).evaluate is not _BuiltIn.evaluate
        return _core.Loss.callback(self) if is_overridden else self._own

    def evaluate(self, s: float) -> Sequence[float]:
        """Returns `ρ(s)`, `ρ'(s)` and `ρ''(s)`."""
        if s < 0:
            raise ValueError(f"s is a squared norm, so it cannot be {s}")
        return self._own.evaluate(s)

    def __repr__(self) -> str:
        return f"{type(self).__name__}({', '.join(map(repr, [*self._losses, *self._numbers]))})"


class TrivialLoss(_BuiltIn):
    """`ρ(s) = s`, the same as no loss."""

    def __init__(self) -> None:
        super().__init__()


class _Scaled(_BuiltIn):
    def __init__(self, a: float) -> None:
        super().__init__([a])


class HuberLoss(_Scaled):
    """Quadratic for residual norms up to `a` and linear beyond: `s`, then `2a√s - a²`."""


class SoftLOneLoss(_Scaled):
    """A smooth form of Huber's loss: `2a² (√(1 + s/a²) - 1)`."""


class CauchyLoss(_Scaled):
    """`a² log(1 + s/a²)`."""


class ArctanLoss(_Scaled):
    """`a arctan(s/a)`, which is bounded. As in Ceres, `a` is in the units of `s`."""


class TukeyLoss(_Scaled):
    """Tukey's biweight, which ignores residual norms beyond `a`: `a²/3 (1 - (1 - s/a²)³)`."""


class GemanMcClureLoss(_Scaled):
    """The loss of Geman and McClure, which levels off at `a²`: `a² s / (a² + s)`."""


class DcsLoss(_Scaled):
    """Dynamic covariance scaling with `Φ = a²`: `s` up to `Φ`, and then `Φ (3s - Φ) / (s + Φ)`."""


class TruncatedLoss(_Scaled):
    """Least squares for residual norms up to `a`, and constant beyond: `min(s, a²)`."""


class TolerantLoss(_BuiltIn):
    """`b log(1 + exp((s - a)/b))`, shifted to start at 0: nearly flat below `a`, slope 1 above."""

    def __init__(self, a: float, b: float) -> None:
        super().__init__([a, b])


class ComposedLoss(_BuiltIn):
    """`f(g(s))`."""

    def __init__(self, f: LossFunction | None, g: LossFunction | None) -> None:
        super().__init__(losses=[f, g])


class ScaledLoss(_BuiltIn):
    """`a ρ(s)`: a weight on `loss`, or on the plain square if that is `None`."""

    def __init__(self, loss: LossFunction | None, a: float) -> None:
        super().__init__([a], [loss])


class LossFunctionWrapper(_BuiltIn):
    """A loss that can be exchanged between solves, without touching the problem."""

    def __init__(self, loss: LossFunction | None) -> None:
        super().__init__(losses=[loss])

    def reset(self, loss: LossFunction | None) -> None:
        """Replaces the wrapped loss."""
        (replacement,) = LossFunctionWrapper(loss)._losses
        self._own.reset(replacement._native)
        self._losses = [replacement]
