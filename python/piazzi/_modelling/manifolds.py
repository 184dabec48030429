"""Parameter blocks that live on smooth surfaces."""

from __future__ import annotations

import math
import operator
from collections.abc import Iterable, Sequence
from functools import cached_property, partial, update_wrapper
from typing import Any

import numpy as np

from .. import _core
from .._common.conversion import float_array
from .._common.typing import Array, Function, Shape
from .._tracing.recording import Signature, trace
from .._tracing.symbolic import is_traced, objects, wrap
from .._tracing.symbolic.session import active_session, refuse


class Manifold:
    """A surface with points of `ambient_size` numbers and steps of `tangent_size`.

    The solver takes its steps in the tangent space and applies them with `plus`. For a manifold of
    your own, `AutoDiffManifold` is the shortest and the fastest way. Or subclass this, give the two
    sizes as attributes, and override the four operations; the solver needs only the first two.
    """

    ambient_size: int
    """The number of values in a point."""
    tangent_size: int
    """The number of values in a step."""

    def plus(self, x: Array, delta: Array) -> Array:
        """The point that the step `delta` leads to from `x`. A subclass may return `None` to
        refuse."""
        raise NotImplementedError(f"{type(self).__name__} must override plus")

    def plus_jacobian(self, x: Array) -> Array:
        """The ambient × tangent derivative of `plus(x, delta)` by `delta`, at zero."""
        raise NotImplementedError(f"{type(self).__name__} must override plus_jacobian")

    def minus(self, y: Array, x: Array) -> Array:
        """The step that leads from `x` to `y`."""
        raise NotImplementedError(f"{type(self).__name__} must override minus")

    def minus_jacobian(self, x: Array) -> Array:
        """The tangent × ambient derivative of `minus(y, x)` by `y`, at `x`."""
        raise NotImplementedError(f"{type(self).__name__} must override minus_jacobian")

    def right_multiply_by_plus_jacobian(self, x: Array, ambient_matrix: Array) -> Array:
        """`ambient_matrix @ plus_jacobian(x)`."""
        return float_array(ambient_matrix, "ambient_matrix") @ self.plus_jacobian(x)

    def _shape(self, method: str) -> Shape:
        ambient = self.ambient_size
        tangent = self.tangent_size
        shapes = {"plus": (ambient,), "minus": (tangent,), "plus_jacobian": (ambient, tangent)}
        return shapes.get(method, (tangent, ambient))

    def _call_checked(self, method: str, arguments: tuple[Array, ...]) -> Array:
        result = getattr(self, method)(*arguments)
        shape = self._shape(method)
        name = f"the result of {type(self).__name__}.{method}"
        array = np.full(shape, np.nan) if result is None else float_array(result, name)
        if [n for n in array.shape if n != 1] != [n for n in shape if n != 1]:
            raise ValueError(f"{name} has shape {array.shape}, but must have {shape}")
        return array

    @cached_property
    def _native(self) -> _core.Manifold:
        sizes = [getattr(self, name, None) for name in ("ambient_size", "tangent_size")]
        if any(size is None or callable(size) for size in sizes):
            raise TypeError(
                f"{type(self).__name__} needs the attributes ambient_size and tangent_size"
            )
        return _core.Manifold.callback(self, *_counts(ambient_size=sizes[0], tangent_size=sizes[1]))

    def __getstate__(self) -> dict[str, Any]:
        return {
            name: value
            for name, value in vars(self).items()
            if name not in ("_native", "_own", "_kept")
        }


def check_manifold(manifold: Any) -> Manifold | None:
    if manifold is not None and not isinstance(manifold, Manifold):
        raise TypeError(
            f"manifold must be None or a manifold such as pz.QuaternionManifold(), not {manifold!r}"
        )
    return manifold


def _counts(**values: Any) -> list[int]:
    for name, value in values.items():
        if not 0 <= operator.index(value) < 2**31:
            raise ValueError(f"{name} must be from 0 to 2**31, not {value}")
    return [int(value) for value in values.values()]


class _BuiltIn(Manifold):
    def __init__(
        self, kind: str, numbers: Sequence[int] = (), factors: Sequence[Manifold] = ()
    ) -> None:
        self._kind = kind
        self._numbers = list(numbers)
        # Pickles hold the factors under this name.
        self._parts = list(factors)
        self.ambient_size, self.tangent_size = self._own.sizes

    @cached_property
    def _own(self) -> _core.Manifold:
        return _core.Manifold(self._kind, self._numbers, [factor._native for factor in self._parts])

    @cached_property
    def _native(self) -> _core.Manifold:
        names = ("plus", "plus_jacobian", "minus", "minus_jacobian")
        is_overridden = any(
            getattr(type(self), name) is not getattr(_BuiltIn, name) for name in names
        )
        return _core.Manifold.callback(self, *self._own.sizes) if is_overridden else self._own

    def _called_back(self) -> list[object]:
        """The Python objects that its traced operations call."""
        return [
            kept
            for factor in self._parts
            if isinstance(factor, _BuiltIn)
            for kept in factor._called_back()
        ]

    def _apply(self, method: str, **arguments: Any) -> Array:
        is_in_trace = is_traced(list(arguments.values()))
        values = []
        for name, value in arguments.items():
            array = objects(value) if is_in_trace else float_array(value, name)
            size = self.tangent_size if name == "delta" else self.ambient_size
            if array.shape != (size,):
                raise ValueError(f"{name} has shape {array.shape}, but must have ({size},)")
            values.append(array.tolist())
        shape = self._shape(method)
        if not is_in_trace:
            return np.array(self._own.apply(method, values, math.prod(shape))).reshape(shape)
        if method not in ("plus", "minus"):
            raise refuse(f"a manifold's {method} cannot be traced")
        result: Array = wrap(objects(self._own.apply_traced(method, *values)))
        active_session().kept += self._called_back()
        return result

    def plus(self, x: Array, delta: Array) -> Array:
        return self._apply("plus", x=x, delta=delta)

    def plus_jacobian(self, x: Array) -> Array:
        return self._apply("plus_jacobian", x=x)

    def minus(self, y: Array, x: Array) -> Array:
        return self._apply("minus", y=y, x=x)

    def minus_jacobian(self, x: Array) -> Array:
        return self._apply("minus_jacobian", x=x)

    def __repr__(self) -> str:
        return f"{type(self).__name__}({', '.join(map(repr, [*self._parts, *self._numbers]))})"


class EuclideanManifold(_BuiltIn):
    """Ordinary space, for use as a factor of a `ProductManifold`."""

    def __init__(self, size: int) -> None:
        super().__init__("Euclidean", _counts(size=size))


class SubsetManifold(_BuiltIn):
    """Ordinary space in which the coordinates `constant_parameters` do not move."""

    def __init__(self, size: int, constant_parameters: Iterable[int]) -> None:
        indices = [_counts(constant_parameters=index)[0] for index in constant_parameters]
        super().__init__("Subset", _counts(size=size) + indices)

    def __repr__(self) -> str:
        return f"SubsetManifold({self._numbers[0]}, {self._numbers[1:]})"


class QuaternionManifold(_BuiltIn):
    """Unit quaternions stored as `[w, x, y, z]`, with `plus(q, δ) = exp(δ) ⊗ q`.

    As in Ceres, `δ` is *half* the angle-axis vector of the rotation that it applies.
    """

    def __init__(self) -> None:
        super().__init__("Quaternion")


class EigenQuaternionManifold(_BuiltIn):
    """`QuaternionManifold` for quaternions stored as `[x, y, z, w]`, as Eigen, SciPy and g2o do."""

    def __init__(self) -> None:
        super().__init__("EigenQuaternion")


class SphereManifold(_BuiltIn):
    """Vectors of `size` values that keep their length. A step `δ` turns one by the angle `‖δ‖`."""

    def __init__(self, size: int) -> None:
        super().__init__("Sphere", _counts(size=size))


class LineManifold(_BuiltIn):
    """Lines in a space of `dimension`, each stored as a point on it and then a direction."""

    def __init__(self, dimension: int) -> None:
        super().__init__("Line", _counts(dimension=dimension))


class ProductManifold(_BuiltIn):
    """Several manifolds side by side in one block, such as a position and a quaternion."""

    def __init__(self, *manifolds: Manifold) -> None:
        if not manifolds or not all(isinstance(manifold, Manifold) for manifold in manifolds):
            raise TypeError(
                f"ProductManifold takes manifolds as separate arguments, not {manifolds!r}"
            )
        super().__init__("Product", factors=manifolds)


class LieManifold(_BuiltIn):
    """What a group's `manifold` returns."""

    def __repr__(self) -> str:
        return f"{self._kind}.manifold()"


class CameraPoseManifold(_BuiltIn):
    """The poses of a COLMAP model. A step moves the camera's centre, and turns it about that."""

    def __init__(self, held: Sequence[int]) -> None:
        super().__init__("CameraPose", held)


class AutoDiffManifold(_BuiltIn):
    """A manifold from `plus(x, delta)` and `minus(y, x)` in plain NumPy, which are traced.

    Their derivatives are taken at `delta = 0` and `y = x`, so a formula that divides by a norm
    needs a guard that gives its value there.
    """

    def __init__(
        self, plus: Function, minus: Function, ambient_size: int, tangent_size: int
    ) -> None:
        self._functions = plus, minus
        super().__init__("AutoDiff", _counts(ambient_size=ambient_size, tangent_size=tangent_size))

    @cached_property
    def _own(self) -> _core.Manifold:
        plus, minus = self._functions
        ambient, tangent = self._numbers
        # Unit vectors lie on most manifolds, and for the others any numbers serve to check a trace.
        x, y = (
            v / np.linalg.norm(v)
            for v in (np.linspace(1, 2, ambient), np.linspace(1.1, 2, ambient))
        )
        delta = np.linspace(0.01, 0.02, tangent)
        step_first = update_wrapper(partial(_with_step_first, plus), plus, updated=())
        moved = trace(step_first, Signature([delta.shape, x.shape], "ff", 1), np.r_[delta, x][None])
        step = trace(minus, Signature([y.shape, x.shape], "ff", 1), np.r_[y, x][None])
        self._kept = [moved, step]
        return _core.Manifold.traced(ambient, tangent, moved.function, step.function)

    def _called_back(self) -> list[object]:
        return [each for each in self._kept if each.on_demand or each.recorded.kept]


def _with_step_first(plus: Function, delta: Array, x: Array) -> Any:
    return plus(x, delta)
