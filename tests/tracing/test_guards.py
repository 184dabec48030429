"""Derivatives on small-angle and zero guards are those of the smooth function that was meant."""

import math

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.spatial.transform import Rotation
from support import TIGHT, linearize, single

import piazzi as pz

POINT = np.array([1.0, 2, 3])
# The derivative of R(w) p by w at zero is -[p]×.
SLOPE = -np.cross(np.eye(3), POINT)


def turn(p, axis, angle):
    return (
        p * np.cos(angle)
        + np.cross(axis, p) * np.sin(angle)
        + axis * (axis @ p) * (1 - np.cos(angle))
    )


def in_polar_form(p, w, angle):
    azimuth, height = np.arctan2(w[1], w[0]), np.arctan2(w[2], np.hypot(w[0], w[1]))
    flat = np.cos(height)
    return turn(
        p, np.array([flat * np.cos(azimuth), flat * np.sin(azimuth), np.sin(height)]), angle
    )


SPELLINGS = {
    "below 1e-12": lambda p, w, t: p if t < 1e-12 else turn(p, w / t, t),
    "below 1e-6": lambda p, w, t: p if t < 1e-6 else turn(p, w / t, t),
    "below 1e-3": lambda p, w, t: p if t < 1e-3 else turn(p, w / t, t),
    "in degrees": lambda p, w, t: p if np.degrees(t) < 1e-4 else turn(p, w / t, t),
    "shifted": lambda p, w, t: p if t - 1e-8 < 0 else turn(p, w / t, t),
    "above": lambda p, w, t: turn(p, w / t, t) if t > np.finfo(float).eps else p,
    "positive": lambda p, w, t: turn(p, w / t, t) if t > 0 else p,
    "squared": lambda p, w, t: p if w @ w < 1e-20 else turn(p, w / t, t),
    "equal": lambda p, w, t: p if t == 0 else turn(p, w / t, t),
    "truth": lambda p, w, t: turn(p, w / t, t) if t else p,
    "any": lambda p, w, t: turn(p, w / t, t) if w.any() else p,
    "allclose": lambda p, w, t: p if np.allclose(w, 0) else turn(p, w / t, t),
    "allclose reversed": lambda p, w, t: p if np.allclose(0, w) else turn(p, w / t, t),
    "math.isclose": lambda p, w, t: p if math.isclose(t, 0, abs_tol=1e-9) else turn(p, w / t, t),
    "where": lambda p, w, t: turn(p, w / np.where(t < 1e-8, 1, t), t),
    "nan_to_num": lambda p, w, t: turn(p, np.nan_to_num(w / t), t),
    "plus 1e-12": lambda p, w, t: turn(p, w / (t + 1e-12), t),
    "plus 1e-8": lambda p, w, t: turn(p, w / (t + 1e-8), t),
    "plus a comparison": lambda p, w, t: turn(p, w / (t + (t == 0)), t),
    "max": lambda p, w, t: turn(p, w / max(t, 1e-12), t),
    "maximum": lambda p, w, t: turn(p, w / np.maximum(t, 1e-300), t),
    "clip": lambda p, w, t: turn(p, w / np.clip(t, 1e-8, None), t),
    "or": lambda p, w, t: turn(p, w / (t or 1.0), t),
    "polar": in_polar_form,
}


def rotated(name):
    def function(w, p=POINT):
        with np.errstate(invalid="ignore"):
            return SPELLINGS[name](p, w, np.linalg.norm(w))

    return function


@pytest.mark.parametrize("size", [0, 1e-17, 1e-13, 1e-9])
@pytest.mark.parametrize("name", SPELLINGS)
def test_a_guarded_rotation_has_its_slope_wherever_it_was_traced(name, size):
    for start in np.zeros(3), np.full(3, 0.3):
        problem, w = single(rotated(name), start)
        w[:] = size * np.array([0.3, -0.5, 0.2])
        assert_allclose(
            problem.evaluate().jacobian.toarray(), SLOPE, atol=2e-4 if "1e-" in name else 2e-6
        )


@pytest.mark.parametrize("name", ["below 1e-12", "nan_to_num", "plus 1e-12", "max"])
def test_many_guarded_rotations_leave_zero(name, random):
    truth, points = random.normal(0, 0.3, (40, 3)), random.normal(size=(200, 3))
    index, angles, problem = np.arange(200) % 40, np.zeros((40, 3)), pz.Problem()
    seen = Rotation.from_rotvec(truth[index]).apply(points)
    cost = pz.autodiff(lambda w, p, seen: rotated(name)(w, p) - seen)
    problem.add_residual_blocks(cost, None, [(angles, index)], [points, seen])
    pz.solve(problem, **TIGHT)
    assert_allclose(angles, truth, atol=1e-9)


def test_a_guard_in_a_rust_style_select_on_a_shared_block_is_found_in_every_lane(random):
    points, w, problem = random.normal(size=(100, 3)), np.zeros(3), pz.Problem()
    problem.add_residual_blocks(pz.autodiff(rotated("where")), None, [w], [points])
    expected = np.vstack([-np.cross(np.eye(3), p) for p in points])
    assert_allclose(problem.evaluate().jacobian.toarray(), expected, atol=1e-6)


def test_a_threshold_may_be_data():
    cost = pz.autodiff(lambda k, tiny: 1.0 if abs(k[0]) < tiny else np.expm1(k[0]) / k[0])
    assert_allclose(linearize(cost, 0, data=[1e-9])[1], 0.5, rtol=1e-6)


@pytest.mark.parametrize("t", [1e-3, 1, 1e6])
def test_a_scalar_guard_at_any_scale(t):
    _, slope = linearize(lambda k: t if k[0] == 0 else (1 - np.exp(-k[0] * t)) / k[0], 0)
    assert_allclose(slope, -t * t / 2, rtol=1e-5)


def test_a_guard_on_a_difference_leaves_other_columns_exact():
    def bateman(p):
        amplitude, a, b = p
        return amplitude * (np.exp(-a) if a == b else (np.exp(-a) - np.exp(-b)) / (b - a))

    _, slopes = linearize(bateman, [1e-9, 0.7, 0.7])
    assert_allclose(slopes[0], np.exp(-0.7) * np.array([1, -0.5e-9, -0.5e-9]), rtol=1e-6)
    assert_allclose(slopes[0, 0], np.exp(-0.7), rtol=1e-15)


def test_rounding_beside_a_guard_is_never_taken_for_a_kink(random):
    rates = random.uniform(0.05, 5, 500)
    problem = pz.Problem()
    cost = pz.autodiff(
        lambda p: np.exp(-p[0]) if p[0] == p[1] else (np.exp(-p[0]) - np.exp(-p[1])) / (p[1] - p[0])
    )
    pairs = np.column_stack([rates, rates])
    problem.add_residual_blocks(cost, None, [pairs])
    assert_allclose(problem.evaluate().jacobian.data, -np.exp(-rates).repeat(2) / 2, rtol=1e-5)


def test_nested_guards_of_different_widths_are_all_left():
    _, slopes = linearize(
        lambda x: rotated("below 1e-12")(x[:3], rotated("below 1e-3")(x[3:])), np.zeros(6)
    )
    assert_allclose(slopes, np.hstack([SLOPE, SLOPE]), atol=1e-4)


def test_a_guard_that_a_zero_datum_holds_shut_does_not_hide_another():
    cost = pz.autodiff(lambda w, dt: rotated("equal")(w, rotated("equal")(w * dt)))
    assert_allclose(linearize(cost, np.zeros(3), data=[0.0])[1], SLOPE, atol=1e-6)


def test_guards_on_paths_that_are_traced_on_demand():
    def chain(x):
        p = POINT
        for w in x.reshape(7, 3):
            p = rotated("below 1e-6")(w, p)
        return p

    problem, x = single(chain, np.full(21, 0.1))
    x[:] = 0
    assert_allclose(problem.evaluate().jacobian.toarray(), np.tile(SLOPE, 7), atol=1e-5)


def test_a_series_that_agrees_is_kept_to_the_bit():
    def series(w):
        return POINT + np.cross(w, POINT) if w @ w < 1e-16 else rotated("equal")(w)

    assert linearize(series, np.zeros(3))[1].tolist() == SLOPE.tolist()


@pytest.mark.parametrize(
    ("function", "x", "slopes"),
    [
        (lambda x: np.maximum(x, 0), [0], [1]),
        (lambda x: x if x[0] > 0 else 0 * x, [0], [0]),
        (lambda x: x if x[0] >= 0 else 3 * x, [0], [1]),
        (np.abs, [0], [1]),
        (np.linalg.norm, [0, 0], [0, 0]),
        (np.sign, [0], [0]),
        (lambda x: 1e7 * x if abs(x[0]) < 1e-7 else np.sign(x), [0], [1e7]),
        (lambda x: 0 * x if abs(x[0]) < 1e-3 else x - 1e-3 * np.sign(x), [5e-4], [0]),
        (lambda x: 2 * x if x[0] < 1e-7 else 5 * x - 3e-7, [5e-8], [2]),
        (lambda x: x * x / 2e-7 if abs(x[0]) < 1e-7 else abs(x) - 5e-8, [5e-8], [0.5]),
        (lambda x: 1e-7 * x / (x * x + 1e-14), [0], [1e7]),
    ],
)
def test_real_kinks_and_fine_detail_stay_as_they_are(function, x, slopes):
    assert_allclose(linearize(function, x)[1][0], slopes, rtol=1e-14)


def logarithm(matrix):
    angle = np.arccos(np.clip((np.trace(matrix) - 1) / 2, -1, 1))
    if angle < 1e-6:
        return np.zeros(3)
    skew = matrix - matrix.T
    return angle / (2 * np.sin(angle)) * np.array([skew[2, 1], skew[0, 2], skew[1, 0]])


def exponential(w):
    is_zero = np.linalg.norm(w) < 1e-10
    return np.eye(3) if is_zero else pz.rotation.angle_axis_to_rotation_matrix(w)


def matrices():
    return pz.AutoDiffManifold(
        lambda x, delta: (x.reshape(3, 3) @ exponential(delta)).ravel(),
        lambda y, x: logarithm(x.reshape(3, 3).T @ y.reshape(3, 3)),
        9,
        3,
    )


def test_a_manifold_with_guards_has_both_jacobians():
    manifold, matrix = matrices(), exponential(np.array([0.3, 0.2, 0.1]))
    expected = np.transpose([(matrix @ np.cross(np.eye(3), axis)).ravel() for axis in np.eye(3)])
    assert_allclose(manifold.plus_jacobian(matrix.ravel()), expected, atol=1e-7)
    assert_allclose(manifold.minus_jacobian(matrix.ravel()) @ expected, np.eye(3), atol=1e-7)


def test_the_covariance_of_an_exact_fit_through_a_guarded_logarithm():
    measured = exponential(np.array([0.3, 0.2, 0.1]))
    problem, x = single(lambda x: logarithm(measured.T @ x.reshape(3, 3)) / 1e-3, np.eye(3).ravel())
    problem.set_manifold(x, matrices())
    pz.solve(problem, **TIGHT)
    assert_allclose(x, measured.ravel(), atol=2e-6)
    x[:] = measured.ravel()
    found = pz.Covariance(problem).block(x, tangent=True)
    assert_allclose(found, 1e-6 * np.eye(3), atol=1e-10)


@pytest.mark.parametrize(
    ("manifold", "start"),
    [(pz.QuaternionManifold(), [1, 0, 0, 0]), (pz.SphereManifold(4), [0, 0, 0, 1])],
)
def test_a_guard_is_left_along_the_manifold(manifold, start):
    pole = np.array(start, float)

    def log(q):
        angle = np.arccos(np.minimum(q @ pole, 1))
        across = q[pole == 0]
        return 0 * across if angle < 1e-7 else angle * across / np.linalg.norm(across)

    problem, q = single(log, start)
    problem.set_manifold(q, manifold)
    assert_allclose(problem.evaluate().jacobian.toarray(), np.eye(3), atol=1e-5)


def test_a_root_of_a_difference_that_cancels():
    def quaternion_x(w):
        m = pz.rotation.angle_axis_to_rotation_matrix(np.r_[w, 0, 0])
        return np.copysign(np.sqrt(max(0, 1 + m[0, 0] - m[1, 1] - m[2, 2])) / 2, m[2, 1] - m[1, 2])

    assert_allclose(linearize(quaternion_x, 0)[1], 0.5, rtol=1e-5)


def test_minimize_and_fit_leave_a_guard():
    target = Rotation.from_rotvec([0.2, 0, 0]).apply(POINT)
    found = pz.minimize(lambda w: np.sum((rotated("below 1e-12")(w) - target) ** 2), np.zeros(3))
    assert found.cost < 1e-12

    def box_cox(x, power):
        return np.log(x) if power == 0 else (x**power - 1) / power

    x = np.linspace(1, 5, 100)
    fit = pz.fit(box_cox, x, box_cox(x, 0.4), [0.0])
    assert fit.method == "traced"
    assert_allclose(fit.parameters, 0.4)


T = np.arange(0, 100.0, 2)


@pytest.mark.parametrize(
    ("model", "truth", "start"),
    [
        (lambda t, a, tc, b: a * np.maximum(1 - t / tc, 0) ** b, [2, 71, 0.33], [1, 80, 0.5]),
        (lambda t, k, t0: k * np.sqrt(np.maximum(t - t0, 0)), [2, 3.4], [1, 0]),
        (lambda t, d, c: np.sqrt(d * t) + c, [2, 3], [0, 0]),
        (lambda t, k, t0: k * np.maximum(t - t0, 0) ** 1.5, [2, 3.4], [1, 4]),
        (lambda t, m, tc: m * (1 - (t / tc) ** 1.5), [2, 50], [1, 40]),
    ],
)
def test_an_infinite_slope_at_the_start_is_not_fatal(model, truth, start):
    fit = pz.fit(model, T, model(T, *truth), start)
    assert fit.success
    assert fit.method == "traced"
    assert fit.cost < 0.1 * np.sum((model(T, *start) - model(T, *truth)) ** 2)


def test_slopes_at_zero_that_are_finite_are_exact():
    assert linearize(lambda x: x**1.5 + x**2.5, 0)[1] == 0
    assert_allclose(linearize(lambda q: q * abs(q) ** 0.852 + q, 0)[1], 1, rtol=1e-6)


def test_an_infinite_slope_of_a_pinned_coordinate_does_no_harm():
    problem, x = single(lambda x: x[0] - 2 + np.arccos(x[1]), [0, 1])
    problem.set_bounds(x, [-np.inf, 1], [np.inf, 1])
    pz.solve(problem)
    assert_allclose(x, [2, 1])


def test_a_lost_slope_that_no_guard_explains_is_refused():
    with pytest.raises(pz.TraceError, match="contradicts the differences"):
        single(lambda x: np.round(x, 9), 0.3)


def test_a_guard_whose_outside_sits_on_other_guards():
    def twist(w):
        skew = np.cross(np.eye(3), logarithm(exponential(w)))
        return np.zeros(3) if np.array_equal(skew, np.zeros((3, 3))) else skew[[2, 0, 1], [1, 2, 0]]

    assert_allclose(linearize(twist, np.zeros(3))[1], np.eye(3), atol=1e-5)


def test_newtons_method_has_its_slope_where_it_takes_no_round():
    def root(x):
        value = 1.0
        while abs(value * value - x[0]) > 1e-12:
            value = (value + x[0] / value) / 2
        return value

    assert_allclose(linearize(root, 1)[1], 0.5, rtol=1e-4)


def test_bisection_is_refused():
    def cube_root(x):
        low, high = 0.0, 4.0
        for _ in range(45):
            middle = (low + high) / 2
            low, high = (low, middle) if middle**3 > x[0] else (middle, high)
        return low + x

    with pytest.raises(pz.TraceError, match="bisection"):
        single(cube_root, 2)


@pytest.mark.parametrize("units", [[1e-12] * 3, [1e12] * 3, [1e-12, 1, 1e12]])
@pytest.mark.parametrize("name", SPELLINGS)
def test_units_rescale_the_slope_at_a_guard_and_nothing_else(name, units):
    _, slopes = linearize(lambda w: 1e-12 * rotated(name)(w / units), np.zeros(3))
    assert_allclose(1e12 * slopes * units, SLOPE, atol=2e-4 if "1e-" in name else 2e-6)


LAWS = {
    "pulse": lambda d, s: np.where(abs(d) < s, 2 * np.cos(np.pi * d / 2 / s) ** 2, 0) + 0.1 * d / s,
    "spring": lambda d, s: np.where(abs(d) < s, 5 * d, d + 4 * s * np.sign(d)) / s,
    "friction": lambda d, s: 2 * d / (abs(d) + s) + 0.1 * d / s,
    "slip": lambda d, s: d / np.maximum(abs(d), s) + 10 * d / s,
    "dead zone": lambda d, s: np.where(abs(d) < s, 0, d / s),
    "near field": lambda d, s: np.where(abs(d) < s, d / s, s / d) + d / s,
}


@pytest.mark.parametrize("scale", [1e-15, 1e-9, 1e-6, 1e-3, 1e6])
@pytest.mark.parametrize("name", LAWS)
def test_a_small_feature_has_its_own_slope(name, scale):
    law, x = LAWS[name], np.array([-3.3, -0.7, 0.01, 0.4, 0.9, 1.5, 40])
    table, problem = scale * x[:, None], pz.Problem()
    problem.add_residual_blocks(pz.autodiff(lambda d: law(d, scale)), None, [table])
    expected = (law(x + 1e-6, 1) - law(x - 1e-6, 1)) / 2e-6
    assert_allclose(problem.evaluate().jacobian.diagonal() * scale, expected, 1e-6, 1e-8)


@pytest.mark.parametrize("unit", [1e-12, 1, 1e12])
@pytest.mark.parametrize(
    ("function", "slope"),
    [
        (lambda z: np.maximum(0, z) + np.log1p(np.exp(-abs(z))), 0.5),
        (lambda z: max(z, 0) + math.log1p(math.exp(-abs(z))), 0.5),
        (lambda z: np.where(z > 0, z, 0) + np.log1p(np.exp(-abs(z))), 0.5),
        (lambda z: np.maximum(0, z) + np.minimum(0, np.expm1(z)), 1),
        (lambda z: np.maximum(z, 0) - np.maximum(-z, 0), 1),
        (lambda z: np.sign(z) * np.log1p(abs(z)), 1),
        (lambda z: np.exp(np.minimum(z, 0)) / (1 + np.exp(-abs(z))), 0.25),
    ],
)
def test_kinks_that_cancel_at_a_tie_leave_the_true_slope(function, slope, unit):
    assert_allclose(linearize(lambda x: function(x[0] / unit), 0)[1] * unit, slope, rtol=1e-6)


def test_a_start_on_either_end_of_a_clip_keeps_its_slope():
    assert linearize(lambda x: np.clip(x, 0, 1), [0, 1])[1].tolist() == np.eye(2).tolist()


@pytest.mark.parametrize("value", [0.5, 1, 2, 20, 2e-12])
def test_the_logarithmic_mean_of_equal_values(value):
    def mean(z):
        return z[0] if z[0] == z[1] else (z[0] - z[1]) / np.log(z[0] / z[1])

    assert_allclose(linearize(mean, [value, value])[1], 0.5, rtol=1e-5)


def test_the_middle_of_a_narrow_dead_zone_is_flat():
    assert linearize(lambda z: 0 * z if abs(z[0]) < 1e-7 else z - 1e-7 * np.sign(z), 0)[1] == 0
