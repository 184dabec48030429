"""Rotations, rigid motions and similarities as Lie groups."""

from __future__ import annotations

import functools
import math
from collections.abc import Iterator
from typing import Any, ClassVar, TypeVar

import numpy as np

from .. import _core
from .._common.conversion import float_array
from .._common.typing import Shape
from .._modelling.manifolds import LieManifold, Manifold
from .._tracing.symbolic import apply_function, is_traced, objects, wrap

G = TypeVar("G", bound="LieGroup")

_MATRIX_TOLERANCE = 1e-2
"""How far a matrix may be from the group. It lets through entries printed with three decimals."""

_compiled = functools.cache(_core.lie_operation)


def _numbers(value: Any, name: str) -> Any:
    return wrap(objects(value)) if is_traced(value) else float_array(value, name)


class LieGroup:
    """An element of a group, or a stack of them along leading axes, which broadcast.

    It holds plain numbers or traced values. `a @ b` is the motion `b` followed by `a`, and
    `a @ points` moves points, whose coordinates are along the last axis. Values and derivatives are
    accurate at and near the angles 0 and π. A quaternion may have any length but zero.
    """

    _name: ClassVar[str]
    _size: ClassVar[int]
    _tangent_size: ClassVar[int]
    _dimension: ClassVar[int]
    _matrix_size: ClassVar[int]
    _is_value = True
    """Tells the tracer that `array` is all of its state."""
    __array_ufunc__ = None

    array: Any
    """The values along the last axis, as a parameter block holds them."""

    def __init__(self, array: Any) -> None:
        self.array = self._checked(array.array if type(array) is type(self) else array, self._size)

    @classmethod
    def _checked(cls, value: Any, size: int, name: str = "array") -> Any:
        array = _numbers([value] if size == 1 and not np.ndim(value) else value, name)
        if array.shape[-1:] != (size,):
            raise ValueError(
                f"the {name} of an {cls._name} must end in an axis of {size}, but has shape "
                f"{array.shape}"
            )
        return array

    @classmethod
    def _apply(cls, operation: str, result: Shape, **arguments: tuple[Any, Shape]) -> Any:
        num_inputs = sum([math.prod(shape) for _, shape in arguments.values()])
        return apply_function(_compiled(cls._name, operation, num_inputs), arguments, result)

    def _map(self, operation: str, result: Shape, **others: tuple[Any, Shape]) -> Any:
        return self._apply(operation, result, array=(self.array, (self._size,)), **others)

    @classmethod
    def identity(cls: type[G]) -> G:
        """The element that moves nothing."""
        return cls.exp(np.zeros(cls._tangent_size))

    @classmethod
    def exp(cls: type[G], tangent: Any) -> G:
        """Where a constant velocity `tangent` leads from the identity in unit time."""
        tangent = cls._checked(tangent, cls._tangent_size, "tangent")
        return cls(cls._apply("exp", (cls._size,), tangent=(tangent, (cls._tangent_size,))))

    @classmethod
    def from_matrix(cls: type[G], matrix: Any) -> G:
        """The inverse of `matrix`. The last row of a homogeneous matrix may be left out.

        Raises:
            ValueError: If plain numbers are no matrix of the group, such as a reflection.
        """
        given = square = _numbers(matrix, "matrix")
        n = cls._matrix_size
        d = cls._dimension
        if n > d and given.shape[-2:] == (d, n):
            last = np.broadcast_to(np.eye(n)[d:], (*given.shape[:-2], 1, n))
            square = np.concatenate([given, last], axis=-2)
        element = cls(cls._apply("from_matrix", (cls._size,), matrix=(square, (n, n))))
        if not is_traced(given):
            found = element.matrix()
            error = np.abs(found - square)
            error[..., :d, :d] /= np.linalg.norm(found[..., :1, :d], axis=-1, keepdims=True)
            if (
                np.isfinite(square).all(axis=(-2, -1))
                & ~(error.max(axis=(-2, -1)) < _MATRIX_TOLERANCE)
            ).any():
                raise ValueError(
                    f"the matrix is not that of an {cls._name}; it may be transposed, scaled, "
                    "sheared or a reflection"
                )
        return element

    @classmethod
    def manifold(cls) -> Manifold:
        """The manifold of parameter blocks that hold this group's arrays.

        It steps on the right, `x @ exp(δ)`, so a covariance in tangent space refers to the body's
        frame.
        """
        return _manifold(cls._name)

    def log(self) -> Any:
        """The inverse of `exp`, with an angle of at most π."""
        return self._map("log", (self._tangent_size,))

    def inverse(self: G) -> G:
        """The element that undoes this one."""
        return type(self)(self._map("inverse", (self._size,)))

    def matrix(self) -> Any:
        """The rotation matrix, or for a group that translates, the homogeneous matrix."""
        return self._map("matrix", (self._matrix_size,) * 2)

    def adjoint(self) -> Any:
        """The matrix `A` with `self @ exp(δ) = exp(A @ δ) @ self`."""
        return self._map("adjoint", (self._tangent_size,) * 2)

    def __matmul__(self, other: Any) -> Any:
        if not isinstance(other, LieGroup):
            return self._map("transform", (self._dimension,), points=(other, (self._dimension,)))
        if other._name != self._name:
            raise TypeError(f"an {self._name} cannot be composed with an {other._name}")
        return type(self)(self._map("compose", (self._size,), other=(other.array, (self._size,))))

    def __getitem__(self: G, index: Any) -> G:
        """Elements of a stack."""
        leading = index if isinstance(index, tuple) else (index,)
        return type(self)(self.array[(*leading, slice(None))])

    def __len__(self) -> int:
        if self.array.ndim == 1:
            raise TypeError(f"a single {self._name} is no stack")
        return len(self.array)

    def __iter__(self: G) -> Iterator[G]:
        return (self[k] for k in range(len(self)))

    def __bool__(self) -> bool:
        return True

    def __array__(self, *_: Any, **__: Any) -> Any:
        raise TypeError(f"an {self._name} is no array; take its .array, .matrix() or .log()")

    def __repr__(self) -> str:
        return f"{self._name}({np.array2string(np.asarray(self.array), separator=', ')})"


_manifold = functools.cache(LieManifold)


class SO2(LieGroup):
    """A rotation of the plane. Its array is `θ`, and so is its tangent."""

    _name = "SO2"
    _size = 1
    _tangent_size = 1
    _dimension = 2
    _matrix_size = 2


class SE2(LieGroup):
    """A rigid motion of the plane. Its array is `x y θ`, and its tangent `vx vy ω`."""

    _name = "SE2"
    _size = 3
    _tangent_size = 3
    _dimension = 2
    _matrix_size = 3


class SO3(LieGroup):
    """A rotation of space. Its array is `qx qy qz qw`, and its tangent an angle-axis vector."""

    _name = "SO3"
    _size = 4
    _tangent_size = 3
    _dimension = 3
    _matrix_size = 3


class SE3(LieGroup):
    """A rigid motion of space. Its array is `x y z qx qy qz qw`, and its tangent `v ω`."""

    _name = "SE3"
    _size = 7
    _tangent_size = 6
    _dimension = 3
    _matrix_size = 4


class Sim3(LieGroup):
    """A similarity. Its array is `x y z qx qy qz qw scale`, and its tangent `v ω log(scale)`."""

    _name = "Sim3"
    _size = 8
    _tangent_size = 7
    _dimension = 3
    _matrix_size = 4
