"""Rotations against SciPy, and interpolators against polynomials."""

import itertools

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.interpolate import CubicHermiteSpline
from scipy.spatial.transform import Rotation
from support import differences, linearize, single

import piazzi as pz
from piazzi import rotation

AXES = np.r_[np.eye(3), -np.eye(3), np.random.default_rng(0).normal(0, 1, (6, 3))]
AXES /= np.linalg.norm(AXES, axis=1, keepdims=True)
ANGLES = [0, 1e-200, 1e-9, 1e-4, 0.02, 1, 3, np.pi - 1e-9, np.pi]
POINT = np.array([1.0, 2.0, 3.0])
SYSTEMS = [a + b + c for a, b, c in itertools.product("xyz", repeat=3) if a != b != c]


def scalar_first(turns):
    return np.roll(turns.as_quat(), 1, axis=-1)


@pytest.mark.parametrize("angle", ANGLES)
def test_conversions_match_scipy(angle):
    vectors = angle * AXES
    turns = Rotation.from_rotvec(vectors)
    q, matrices, moved = scalar_first(turns), turns.as_matrix(), turns.apply(POINT)
    for found, expected in [
        (rotation.angle_axis_to_quaternion(vectors), q),
        (rotation.angle_axis_to_rotation_matrix(vectors), matrices),
        (rotation.angle_axis_rotate_point(vectors, POINT), moved),
        (rotation.quaternion_to_rotation(3 * q), matrices),
        (rotation.quaternion_to_scaled_rotation(2 * q), 4 * matrices),
        (rotation.quaternion_rotate_point(3 * q, POINT), moved),
        (rotation.unit_quaternion_rotate_point(q, POINT), moved),
        (np.abs(np.sum(rotation.rotation_matrix_to_quaternion(matrices) * q, axis=1)), 1),
    ]:
        assert_allclose(found, expected, atol=5e-15)
    for found in (
        rotation.quaternion_to_angle_axis(q),
        rotation.quaternion_to_angle_axis(-q),
        rotation.rotation_matrix_to_angle_axis(matrices),
    ):
        # At π the two directions of the axis are the same rotation.
        signs = np.sign(np.sum(found * AXES, axis=1, keepdims=True)) if angle == np.pi else 1
        assert_allclose(found * signs, vectors, atol=5e-15 * angle)


def test_q_and_minus_q_have_one_angle_axis_even_at_pi():
    q = np.c_[np.zeros(len(AXES)), AXES]
    assert_allclose(rotation.quaternion_to_angle_axis(q), rotation.quaternion_to_angle_axis(-q))


def test_products(random):
    a, b = (Rotation.from_rotvec(random.normal(0, 1, (5, 3))) for _ in range(2))
    p, q = scalar_first(a), scalar_first(b)
    assert_allclose(rotation.quaternion_product(p, q), scalar_first(a * b))
    assert_allclose(rotation.quaternion_conjugate(p), p * [1, -1, -1, -1])
    assert_allclose(rotation.cross_product(AXES, POINT), np.cross(AXES, POINT), atol=1e-15)
    assert_allclose(rotation.dot_product(AXES, POINT), AXES @ POINT)


@pytest.mark.parametrize("system", SYSTEMS + [system.upper() for system in SYSTEMS])
def test_euler_angles_match_scipy(system, random):
    angles = random.uniform(-3, 3, (20, 3))
    matrices = Rotation.from_euler(system, angles).as_matrix()
    assert_allclose(rotation.euler_angles_to_rotation(system, angles), matrices, atol=1e-14)
    expected = Rotation.from_matrix(matrices).as_euler(system)
    assert_allclose(rotation.rotation_to_euler_angles(system, matrices), expected, atol=1e-12)
    angles[:, 1] = np.pi / 2 * random.integers(-2, 3, 20)
    locked = Rotation.from_euler(system, angles).as_matrix()
    found = rotation.rotation_to_euler_angles(system, locked)
    assert_allclose(Rotation.from_euler(system, found).as_matrix(), locked, atol=1e-12)


def test_ceres_euler_angles_are_in_degrees():
    expected = Rotation.from_euler("xyz", [10, 20, 30], degrees=True).as_matrix()
    assert_allclose(rotation.euler_angles_to_rotation_matrix([10, 20, 30]), expected)


@pytest.mark.parametrize("angle", [0, 1e-200, 1e-9, 1e-4, 0.02, 0.2, 1, 3])
def test_derivatives_match_differences_of_scipy(angle):
    w = angle * AXES[-1]
    found = linearize(lambda w: rotation.angle_axis_rotate_point(w, POINT), w)[1]
    expected = differences(lambda w: Rotation.from_rotvec(w).apply(POINT), w)
    assert_allclose(found, expected, atol=1e-10)
    for there, back in [
        (rotation.angle_axis_to_quaternion, rotation.quaternion_to_angle_axis),
        (rotation.angle_axis_to_rotation_matrix, rotation.rotation_matrix_to_angle_axis),
    ]:
        round_trip = linearize(lambda w, there=there, back=back: back(there(w)), w)[1]
        assert_allclose(round_trip, np.eye(3), atol=1e-11)


def test_a_rotation_prior_started_almost_opposite_converges():
    start = scalar_first(Rotation.from_rotvec((np.pi - 1e-9) * AXES[-1]))
    problem, q = single(rotation.quaternion_to_angle_axis, start)
    problem.set_manifold(q, pz.QuaternionManifold())
    assert pz.solve(problem).final_cost < 1e-16


def test_wrong_shapes_and_systems_are_named():
    with pytest.raises(ValueError, match="point must end in the shape"):
        rotation.angle_axis_rotate_point(POINT, [1, 2])
    with pytest.raises(ValueError, match="xxy"):
        rotation.euler_angles_to_rotation("xxy", POINT)


def test_cubic_interpolation_is_the_catmull_rom_spline(random):
    values = random.normal(0, 1, (9, 2))
    padded = np.pad(values, ((4, 4), (0, 0)), "edge")
    spline = CubicHermiteSpline(np.arange(-7, 10), padded, np.gradient(padded, axis=0))
    x = random.uniform(-6, 8, 50)
    found, slope = pz.CubicInterpolator(values, begin=-3).evaluate(x)
    assert_allclose(found, spline(x), atol=1e-13)
    assert_allclose(slope, spline(x, 1), atol=1e-13)


def test_bicubic_interpolation_reproduces_quadratics(random):
    def surface(r, c):
        return np.stack([r * r * c - 2 * c * c + r, r * c * c], axis=-1)

    image = pz.BiCubicInterpolator(surface(*np.mgrid[2:10, -4:6]), begin=(2, -4))
    r, c = random.uniform([3, -3], [8, 4], (30, 2)).T
    found, down, across = image.evaluate(r, c)
    assert_allclose(found, surface(r, c), atol=1e-12)
    assert_allclose(down, np.c_[2 * r * c + 1, c * c], atol=1e-12)
    assert_allclose(across, np.c_[r * r - 4 * c, 2 * r * c], atol=1e-12)
    point = np.array([4.3, 1.6])
    residuals, jacobian = linearize(lambda p: image(*p), point)
    assert_allclose(residuals, surface(*point))
    assert_allclose(jacobian, differences(lambda p: surface(*p), point))


def test_interpolators_take_any_coordinate():
    curve = pz.CubicInterpolator([1, 5, 2])
    assert_allclose(curve([-1e300, 1e300, np.nan]), [1, 2, np.nan])
    with pytest.raises(ValueError, match="values"):
        pz.BiCubicInterpolator([1, 2])


def test_interpolators_in_a_loop_of_costs_keep_their_own_grids():
    x, problem = np.array([1.0]), pz.Problem()
    for k in range(3):
        problem.add_residual_block(pz.autodiff(pz.CubicInterpolator([0, k, 0])), None, [x])
    assert problem.evaluate().residuals.tolist() == [0, 1, 2]
