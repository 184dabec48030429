"""SciPy's `Rotation` on traced values."""

from __future__ import annotations

import functools
from collections.abc import Iterator
from typing import Any

import numpy as np

from ... import rotation
from ..symbolic import linalg
from ..symbolic.session import active_session, refuse
from ..symbolic.values import is_traced, plain, traced_array

_ORTHOGONAL = 1e-8
"""One step of Newton's method takes a matrix that is this near a rotation to it, to rounding."""


def _array(value: Any) -> Any:
    return traced_array(value) if is_traced(value) else np.asarray(plain(value), float)


def _unit(quaternion: Any) -> Any:
    length = np.sqrt(np.sum(quaternion * quaternion, axis=-1, keepdims=True))
    if not is_traced(length) and not np.all(length):
        raise ValueError("Found zero norm quaternions in `quat`.")
    return quaternion / length


def _nearest_rotation(matrix: Any) -> Any:
    """The polar factor, by Newton's method. Each number of steps is a path of its own."""
    session = active_session()
    session.require(np.all(linalg.determinant(matrix) > 0), ValueError("the matrix is no rotation"))
    while True:
        previous = matrix
        matrix = (matrix + np.swapaxes(linalg.inverse(matrix), -1, -2)) / 2
        # Counted in whole units, the change has no slope, so that this is not taken for a guard.
        change = np.floor(np.max(np.abs(matrix - previous)) / _ORTHOGONAL)
        if not session.settle(change > 0):
            return matrix


class TracedRotation:
    """Holds unit quaternions as `[w, x, y, z]`, which may be traced or plain."""

    def __init__(
        self, quat: Any, normalize: bool = True, copy: bool = True, scalar_first: bool = False
    ) -> None:
        quaternion = _array(quat) if scalar_first else np.roll(_array(quat), 1, axis=-1)
        self._quaternion = _unit(quaternion) if normalize else quaternion

    @property  # type: ignore[misc]
    def __class__(self) -> Any:
        from scipy.spatial.transform import Rotation

        return Rotation

    @staticmethod
    def _of(quaternion: Any) -> TracedRotation:
        return TracedRotation(quaternion, normalize=False, scalar_first=True)

    @staticmethod
    def from_scipy(given: Any) -> TracedRotation:
        return TracedRotation(given.as_quat(), normalize=False)

    def to_scipy(self) -> Any:
        if is_traced(self._quaternion):
            raise refuse("this use of a Rotation cannot be traced")
        return self.__class__(plain(self.as_quat()), normalize=False)

    def __getattr__(self, name: str) -> Any:
        if name[0] == "_":
            raise AttributeError(name)
        return getattr(self.to_scipy(), name)

    @staticmethod
    def identity(num: int | None = None) -> TracedRotation:
        return TracedRotation._of(np.tile([1.0, 0, 0, 0], 1 if num is None else (num, 1)))

    @staticmethod
    def from_quat(quat: Any, *, scalar_first: bool = False) -> TracedRotation:
        return TracedRotation(quat, scalar_first=scalar_first)

    @staticmethod
    def from_rotvec(rotvec: Any, degrees: bool = False) -> TracedRotation:
        vector = np.deg2rad(_array(rotvec)) if degrees else _array(rotvec)
        return TracedRotation._of(rotation.angle_axis_to_quaternion(vector))

    @staticmethod
    def from_matrix(matrix: Any, *, assume_valid: bool = False) -> TracedRotation:
        from scipy.spatial.transform import Rotation

        if not is_traced(matrix):
            return TracedRotation.from_scipy(Rotation.from_matrix(_array(matrix)))
        nearest = _array(matrix) if assume_valid else _nearest_rotation(_array(matrix))
        return TracedRotation._of(_unit(rotation.rotation_matrix_to_quaternion(nearest)))

    @staticmethod
    def from_mrp(mrp: Any) -> TracedRotation:
        vector = _array(mrp)
        square = np.sum(vector * vector, axis=-1, keepdims=True)
        return TracedRotation._of(np.concatenate([1 - square, 2 * vector], axis=-1) / (1 + square))

    @staticmethod
    def from_euler(seq: str, angles: Any, degrees: bool = False) -> TracedRotation:
        angles = np.deg2rad(_array(angles)) if degrees else _array(angles)
        if len(seq) == 1 and np.shape(angles)[-1:] != (1,):
            angles = _array(angles)[..., None]
        turns = []
        for k, axis in enumerate(seq.lower()):
            half = angles[..., k : k + 1] / 2
            components = [np.cos(half), *[np.zeros(half.shape)] * 3]
            components["wxyz".index(axis)] = np.sin(half)
            turns.append(np.concatenate(components, axis=-1))
        # Turns about moving axes multiply on the right, and those about fixed axes on the left.
        ordered = turns if seq.isupper() else turns[::-1]
        return TracedRotation._of(functools.reduce(rotation.quaternion_product, ordered))

    @staticmethod
    def concatenate(rotations: Any) -> TracedRotation:
        quaternions = [np.atleast_2d(_quaternion_of(each)) for each in rotations]
        return TracedRotation._of(np.concatenate(quaternions))

    def _positive(self) -> Any:
        sign = np.copysign(1.0, self._quaternion[..., :1])
        return self._quaternion * sign

    def as_quat(self, canonical: bool = False, *, scalar_first: bool = False) -> Any:
        quaternion = self._positive() if canonical else self._quaternion
        return quaternion.copy() if scalar_first else np.roll(quaternion, -1, axis=-1)

    def as_matrix(self) -> Any:
        return rotation.quaternion_to_scaled_rotation(self._quaternion)

    def as_rotvec(self, degrees: bool = False) -> Any:
        vector = rotation.quaternion_to_angle_axis(self._quaternion)
        return np.rad2deg(vector) if degrees else vector

    def as_mrp(self) -> Any:
        quaternion = self._positive()
        return quaternion[..., 1:] / (1 + quaternion[..., :1])

    def as_euler(self, seq: str, degrees: bool = False, *, suppress_warnings: bool = False) -> Any:
        if not is_traced(self._quaternion):
            return self.to_scipy().as_euler(seq, degrees)
        angles = rotation.rotation_to_euler_angles(seq, self.as_matrix())
        return np.rad2deg(angles) if degrees else angles

    def apply(self, vectors: Any, inverse: bool = False) -> Any:
        quaternion = (self.inv() if inverse else self)._quaternion
        return rotation.unit_quaternion_rotate_point(quaternion, _array(vectors))

    def inv(self) -> TracedRotation:
        return TracedRotation._of(rotation.quaternion_conjugate(self._quaternion))

    def magnitude(self) -> Any:
        sine = np.linalg.norm(self._quaternion[..., 1:], axis=-1)
        return 2 * np.arctan2(sine, np.abs(self._quaternion[..., 0]))

    def __mul__(self, other: Any) -> TracedRotation:
        product = rotation.quaternion_product(self._quaternion, _quaternion_of(other))
        return TracedRotation._of(product)

    def __rmul__(self, other: Any) -> TracedRotation:
        return TracedRotation._of(_quaternion_of(other)) * self

    def __pow__(self, exponent: Any) -> TracedRotation:
        if not is_traced(exponent) and abs(exponent) == 1:
            return self if exponent == 1 else self.inv()
        return TracedRotation.from_rotvec(exponent * self.as_rotvec())

    @property
    def single(self) -> bool:
        return bool(self._quaternion.ndim == 1)

    def __bool__(self) -> bool:
        return True

    def __len__(self) -> int:
        if self.single:
            raise TypeError("Single rotation has no len().")
        return len(self._quaternion)

    def __getitem__(self, key: Any) -> TracedRotation:
        if self.single:
            raise TypeError("Single rotation is not subscriptable.")
        return TracedRotation._of(traced_array(self._quaternion)[key])

    def __iter__(self) -> Iterator[TracedRotation]:
        return (self[k] for k in range(len(self)))


def _quaternion_of(value: Any) -> Any:
    return (
        value if type(value) is TracedRotation else TracedRotation.from_scipy(value)
    )._quaternion
