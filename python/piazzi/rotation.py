"""Conversions between rotation representations.

An angle-axis vector points along the axis and is as long as the angle in radians. A quaternion is
`[w, x, y, z]` with Hamilton's product. A matrix has shape `(3, 3)`. Every function takes plain
arrays, stacks of them with leading axes that broadcast, and traced values. Values and derivatives
are accurate at and near the angles 0 and π.
"""

from __future__ import annotations

import functools
import math
from typing import Any

from . import _core
from ._common.typing import Shape
from ._tracing.symbolic import apply_function

__all__ = [
    "angle_axis_rotate_point",
    "angle_axis_to_quaternion",
    "angle_axis_to_rotation_matrix",
    "cross_product",
    "dot_product",
    "euler_angles_to_rotation",
    "euler_angles_to_rotation_matrix",
    "quaternion_conjugate",
    "quaternion_product",
    "quaternion_rotate_point",
    "quaternion_to_angle_axis",
    "quaternion_to_rotation",
    "quaternion_to_scaled_rotation",
    "rotation_matrix_to_angle_axis",
    "rotation_matrix_to_quaternion",
    "rotation_to_euler_angles",
    "unit_quaternion_rotate_point",
]

_VECTOR = (3,)
_QUATERNION = (4,)
_MATRIX = (3, 3)


@functools.cache
def _compiled(name: str, num_inputs: int, system: str) -> _core.Function:
    return _core.rotation(name, num_inputs, system)


def _apply(name: str, result: Shape, system: str = "", **arguments: tuple[Any, Shape]) -> Any:
    num_inputs = sum([math.prod(shape) for _, shape in arguments.values()])
    return apply_function(_compiled(name, num_inputs, system), arguments, result)


def angle_axis_rotate_point(angle_axis: Any, point: Any) -> Any:
    """Rotates a point by an angle-axis vector."""
    return _apply(
        "angle_axis_rotate_point", _VECTOR, angle_axis=(angle_axis, _VECTOR), point=(point, _VECTOR)
    )


def angle_axis_to_quaternion(angle_axis: Any) -> Any:
    """The unit quaternion of an angle-axis vector."""
    return _apply("angle_axis_to_quaternion", _QUATERNION, angle_axis=(angle_axis, _VECTOR))


def angle_axis_to_rotation_matrix(angle_axis: Any) -> Any:
    """The rotation matrix of an angle-axis vector."""
    return _apply("angle_axis_to_rotation_matrix", _MATRIX, angle_axis=(angle_axis, _VECTOR))


def cross_product(a: Any, b: Any) -> Any:
    """The cross product `a × b`."""
    return _apply("cross_product", _VECTOR, a=(a, _VECTOR), b=(b, _VECTOR))


def dot_product(a: Any, b: Any) -> Any:
    """The dot product of two vectors of three values."""
    return _apply("dot_product", (), a=(a, _VECTOR), b=(b, _VECTOR))


def euler_angles_to_rotation(system: str, angles: Any) -> Any:
    """The rotation matrix of three angles in radians, in any of the 24 conventions.

    `system` names the axes as SciPy does: `"xyz"` for fixed axes, `"ZYX"` for moving ones.
    """
    return _apply("euler_angles_to_rotation", _MATRIX, system, angles=(angles, _VECTOR))


def euler_angles_to_rotation_matrix(degrees: Any) -> Any:
    """The matrix `Rz Ry Rx` of angles about x, y and z in **degrees**, as in Ceres."""
    return _apply("euler_angles_to_rotation_matrix", _MATRIX, degrees=(degrees, _VECTOR))


def quaternion_conjugate(quaternion: Any) -> Any:
    """The conjugate, which for a unit quaternion is the inverse rotation."""
    return _apply("quaternion_conjugate", _QUATERNION, quaternion=(quaternion, _QUATERNION))


def quaternion_product(a: Any, b: Any) -> Any:
    """The product `a ⊗ b`: the rotation `b` followed by `a`."""
    return _apply("quaternion_product", _QUATERNION, a=(a, _QUATERNION), b=(b, _QUATERNION))


def quaternion_rotate_point(quaternion: Any, point: Any) -> Any:
    """Rotates a point by a quaternion of any length but zero."""
    return _apply(
        "quaternion_rotate_point",
        _VECTOR,
        quaternion=(quaternion, _QUATERNION),
        point=(point, _VECTOR),
    )


def quaternion_to_angle_axis(quaternion: Any) -> Any:
    """The angle-axis vector, with an angle of at most π: `q` and `-q` give the same one."""
    return _apply("quaternion_to_angle_axis", _VECTOR, quaternion=(quaternion, _QUATERNION))


def quaternion_to_rotation(quaternion: Any) -> Any:
    """The rotation matrix of a quaternion of any length but zero."""
    return _apply("quaternion_to_rotation", _MATRIX, quaternion=(quaternion, _QUATERNION))


def quaternion_to_scaled_rotation(quaternion: Any) -> Any:
    """`‖q‖²` times the rotation matrix of `q`."""
    return _apply("quaternion_to_scaled_rotation", _MATRIX, quaternion=(quaternion, _QUATERNION))


def rotation_matrix_to_angle_axis(matrix: Any) -> Any:
    """The angle-axis vector of a rotation matrix, with an angle of at most π."""
    return _apply("rotation_matrix_to_angle_axis", _VECTOR, matrix=(matrix, _MATRIX))


def rotation_matrix_to_quaternion(matrix: Any) -> Any:
    """A unit quaternion of a rotation matrix."""
    return _apply("rotation_matrix_to_quaternion", _QUATERNION, matrix=(matrix, _MATRIX))


def rotation_to_euler_angles(system: str, matrix: Any) -> Any:
    """The inverse of `euler_angles_to_rotation`. In gimbal lock it gives one of the valid
    answers."""
    return _apply("rotation_to_euler_angles", _VECTOR, system, matrix=(matrix, _MATRIX))


def unit_quaternion_rotate_point(quaternion: Any, point: Any) -> Any:
    """Rotates a point by a quaternion that is known to have unit length."""
    return _apply(
        "unit_quaternion_rotate_point",
        _VECTOR,
        quaternion=(quaternion, _QUATERNION),
        point=(point, _VECTOR),
    )
