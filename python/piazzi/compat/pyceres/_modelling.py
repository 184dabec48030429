"""Costs, losses and manifolds as pyceres has them."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

import piazzi as pz


def ours(value: Any, kind: type, name: str) -> Any:
    """`value`, if it is an instance of this module's `kind`."""
    if isinstance(value, kind):
        return value
    is_compiled = any(type(base).__name__ == "pybind11_type" for base in type(value).__mro__)
    raise TypeError(
        f"{name} comes from a compiled package (pyceres, pycolmap, ...), which only C++ Ceres can "
        f"call. Write it in Python as a subclass of this module's {kind.__name__}, or with "
        "piazzi's own API"
        if is_compiled
        else f"{name} must be a {kind.__name__}, not {value!r}"
    )


class _Bridge(pz.CostFunction):
    def __init__(self, cost: CostFunction) -> None:
        super().__init__(cost.num_residuals(), cost.parameter_block_sizes())
        self._evaluate = cost.Evaluate
        self._lengths = [size * self.num_residuals for size in self.parameter_block_sizes]

    def evaluate(self, parameters: Any, residuals: Any, jacobians: Any) -> bool:
        if jacobians is None:
            return bool(self._evaluate(parameters, residuals, None))
        # Scripts index the list without a test, so a constant block gets an array too.
        flat = [
            np.empty(n) if matrix is None else matrix.ravel()
            for matrix, n in zip(jacobians, self._lengths)
        ]
        return bool(self._evaluate(parameters, residuals, flat))


class CostFunction:
    """Subclass it, set the sizes, and override `Evaluate`."""

    _num_residuals = 0
    _sizes: tuple[int, ...] = ()
    _cost: pz.Cost | None = None

    def set_num_residuals(self, count: int) -> None:
        self._num_residuals = int(count)

    def set_parameter_block_sizes(self, sizes: Sequence[int]) -> None:
        self._sizes = tuple(map(int, sizes))

    def num_residuals(self) -> int:
        return self._num_residuals

    def parameter_block_sizes(self) -> list[int]:
        return list(self._sizes)

    def num_parameter_blocks(self) -> int:
        return len(self._sizes)

    def Evaluate(self, parameters: Any, residuals: Any, jacobians: Any) -> bool:
        """Fills `residuals`, and each flat row-major array of `jacobians` unless that is `None`."""
        raise NotImplementedError(f"{type(self).__name__} must override Evaluate")

    def _as_cost(self) -> pz.Cost:
        self._cost = self._cost or _Bridge(self)
        return self._cost

    def evaluate(self, *parameters: Any) -> tuple[Any, Any]:
        """The residuals as a column and the Jacobians, or two `None`s."""
        problem = pz.Problem()
        blocks = [np.array(block, dtype=float).ravel() for block in parameters]
        try:
            found = problem.evaluate_residual_block(
                problem.add_residual_block(self._as_cost(), None, blocks)
            )
        except pz.EvaluationError:
            return None, None
        return found.residuals[:, None], found.jacobians


class _Compiled(CostFunction):
    """A cost of another package, such as pycolmap, through its Python method `evaluate`."""

    def __init__(self, cost: Any) -> None:
        self._compiled = cost
        self.set_num_residuals(cost.num_residuals())
        self.set_parameter_block_sizes(cost.parameter_block_sizes())

    def Evaluate(self, parameters: Any, residuals: Any, jacobians: Any) -> bool:
        values, slopes = self._compiled.evaluate(*parameters)
        if values is None:
            return False
        residuals[:] = np.ravel(values)
        for target, matrix in zip(jacobians or (), slopes):
            target[:] = np.ravel(matrix)
        return True


def as_cost(cost: Any) -> pz.Cost:
    """The cost behind one of this module's, or behind a compiled one."""
    needed = "evaluate", "num_residuals", "parameter_block_sizes"
    if not isinstance(cost, CostFunction) and all(hasattr(cost, name) for name in needed):
        cost = _Compiled(cost)
    own: CostFunction = ours(cost, CostFunction, "cost")
    return own._as_cost()


_LOSSES = {
    "trivial": pz.TrivialLoss,
    "huber": pz.HuberLoss,
    "soft_l1": pz.SoftLOneLoss,
    "cauchy": pz.CauchyLoss,
    "arctan": pz.ArctanLoss,
    "tolerant": pz.TolerantLoss,
}


class _LossBridge(pz.LossFunction):
    def __init__(self, loss: Any) -> None:
        self._loss = loss

    def evaluate(self, s: float) -> list[float]:
        values = np.full(3, np.nan)
        self._loss.Evaluate(s, values)
        return list(values)


class LossFunction:
    """A loss from a dict of `name`, `params` and `magnitude`, or a subclass with `Evaluate(s,
    out)`."""

    def __init__(self, description: dict[str, Any] | None = None) -> None:
        self._loss: pz.LossFunction = _LossBridge(self)
        if description is not None:
            if description["name"] not in _LOSSES:
                raise IndexError(
                    f"unknown loss {description['name']!r}; the names are {', '.join(_LOSSES)}"
                )
            self._loss = _LOSSES[description["name"]](*description["params"])
            if "magnitude" in description:
                self._loss = pz.ScaledLoss(self._loss, description["magnitude"])

    def evaluate(self, s: float) -> Any:
        return np.array(self._loss.evaluate(s))


class TrivialLoss(LossFunction):
    def __init__(self) -> None:
        self._loss = pz.TrivialLoss()


class HuberLoss(LossFunction):
    def __init__(self, a: float) -> None:
        self._loss = pz.HuberLoss(a)


class SoftLOneLoss(LossFunction):
    def __init__(self, a: float) -> None:
        self._loss = pz.SoftLOneLoss(a)


class CauchyLoss(LossFunction):
    def __init__(self, a: float) -> None:
        self._loss = pz.CauchyLoss(a)


class Manifold:
    _manifold: pz.Manifold

    def ambient_size(self) -> int:
        return self._manifold.ambient_size

    def tangent_size(self) -> int:
        return self._manifold.tangent_size


class EuclideanManifold(Manifold):
    def __init__(self, size: int) -> None:
        self._manifold = pz.EuclideanManifold(size)


class SubsetManifold(Manifold):
    def __init__(self, size: int, constant_parameters: Sequence[int]) -> None:
        self._manifold = pz.SubsetManifold(size, constant_parameters)


class SphereManifold(Manifold):
    def __init__(self, size: int) -> None:
        self._manifold = pz.SphereManifold(size)


class QuaternionManifold(Manifold):
    def __init__(self) -> None:
        self._manifold = pz.QuaternionManifold()


class EigenQuaternionManifold(Manifold):
    def __init__(self) -> None:
        self._manifold = pz.EigenQuaternionManifold()


class ProductManifold(Manifold):
    def __init__(self, *manifolds: Manifold) -> None:
        factors = (ours(manifold, Manifold, "manifold")._manifold for manifold in manifolds)
        self._manifold = pz.ProductManifold(*factors)
