"""What the Jacobian does not see: free gauges get no step, and saddles are no minima."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import STRATEGIES, single

import piazzi as pz

pytestmark = pytest.mark.filterwarnings("ignore::piazzi.PiazziWarning")
EXACT_SOLVERS = ["auto", "dense_qr", "sparse_qr", "dense_normal_cholesky", "sparse_schur"]
T = np.linspace(0, 5, 40)
each_strategy = pytest.mark.parametrize("options", STRATEGIES.values(), ids=STRATEGIES)


@each_strategy
@pytest.mark.parametrize("solver", EXACT_SOLVERS)
@pytest.mark.parametrize("kind", [pz.autodiff, pz.numeric_diff])
def test_a_free_shift_gets_no_step_even_without_damping(kind, solver, options, random):
    # Each height is in two measurements of a ring, so their mean is the gauge.
    heights, index = random.normal(100, 1, (9, 1)), np.arange(9)
    mean, problem = heights.mean(), pz.Problem()
    problem.add_residual_blocks(
        kind(lambda a, b, measured: (0.1 * b - 0.1 * a) / 0.1 - measured),
        None,
        [(heights, index), (heights, (index + 1) % 9)],
        [random.normal(0, 1, 9)],
    )
    radius = {"initial_trust_region_radius": 1e26 if "qr" in solver else 1e4}
    summary = pz.solve(problem, linear_solver_type=solver, **radius, **options)
    assert summary.termination_type == "CONVERGENCE"
    assert abs(heights.mean() - mean) < (0.1 if kind is pz.autodiff else 100)


@pytest.mark.parametrize("solver", ["auto", "sparse_qr"])
@pytest.mark.parametrize("seed", range(2))
def test_an_unanchored_window_stays_where_cholesky_leaves_it(seed, solver):
    def odometry(a, b, measured):
        return (pz.SE2(measured).inverse() @ pz.SE2(a).inverse() @ pz.SE2(b)).log() / 0.03

    def sighting(pose, mark, measured):
        return (pz.SE2(pose).inverse() @ mark - measured) / 0.1

    def track(solver, n=30):
        random = np.random.default_rng(seed)
        truth = pz.SE2.exp(np.outer(np.arange(n), [1, 0, 0.1]))
        true_marks = truth @ random.uniform(-4, 4, (n, 2))
        poses, marks, problem = np.zeros((n, 3)), np.zeros((n, 2)), pz.Problem()
        for k in range(n):
            if k:
                step = pz.SE2.exp(random.normal([1, 0, 0.1], 0.03))
                poses[k] = (pz.SE2(poses[k - 1]) @ step).array
                problem.add_residual_block(odometry, None, [poses[k - 1], poses[k]], [step.array])
            rows = np.arange(max(0, k - 4), k + 1)
            seen = random.normal(truth[k].inverse() @ true_marks[rows], 0.1)
            marks[k] = pz.SE2(poses[k]) @ seen[-1]
            problem.add_residual_blocks(sighting, None, [poses[k], (marks, rows)], [seen])
            pz.solve(problem, linear_solver_type=solver)
            if k >= 5:
                problem.marginalize([poses[k - 5], marks[k - 5]])
        return poses[:, :2]

    assert_allclose(track(solver), track("sparse_normal_cholesky"), atol=1)


def test_the_sum_of_two_parameters_is_split_evenly(random):
    y = random.normal(3 * T, 0.1)
    fit = pz.fit(lambda t, a, b: 0.1 * a * t / 0.1 + b * t, T, y, [1, 1])
    assert_allclose(fit.parameters, T @ y / (T @ T) / 2, rtol=1e-3)


@pytest.mark.parametrize("origin", [2.46e6, 1.7e9])
def test_a_parabola_far_from_the_origin_is_the_one_of_centred_times(origin, random):
    stamps = origin * (1 + 3.5e-8 * np.arange(100))
    u = (stamps - stamps.mean()) / np.ptp(stamps)
    y = 1 + 2 * u + 3 * u * u + random.normal(0, 0.05, 100)
    fit = pz.fit(lambda t, a, b, c: a + b * t + c * t * t, stamps, y)
    assert_allclose(fit.cost, np.sum((np.polyval(np.polyfit(u, y, 2), u) - y) ** 2) / 2, rtol=0.01)


@pytest.mark.parametrize("solver", ["auto", "dense_normal_cholesky"])
def test_a_cubic_in_unix_time_does_not_end_on_the_rounding_of_its_terms(solver, random):
    stamps = 1.7e9 + 60 * np.arange(100.0)
    y = random.normal(np.linspace(0, 2, 100), 0.05)
    fit = pz.fit(lambda t, *p: np.polyval(p, t), stamps, y, np.ones(4), linear_solver_type=solver)
    assert fit.cost < y.var() * len(y) / 2


def test_exact_differences_at_map_coordinates_stay_there(random):
    truth = 5e6 + random.normal(0, 10, (9, 1))
    heights, index, problem = truth + random.normal(0, 1, (9, 1)), np.arange(9), pz.Problem()
    blocks = [(heights, index), (heights, (index + 1) % 9)]
    measured = np.roll(truth, -1) - truth
    problem.add_residual_blocks(lambda a, b, d: 0.3 * (b - a - d), None, blocks, [measured])
    pz.solve(problem)
    assert_allclose(heights, truth, atol=2)


def test_a_homogeneous_problem_keeps_its_scale():
    problem, x = single(lambda x: [0.3 * x[0] - 0.1 * x[1], 0.7 * x[1] - 0.3 * x[2]], [1, 2, 3])
    pz.solve(problem, gradient_tolerance=0)
    assert_allclose(x / x[0], [1, 3, 7])
    assert x[0] > 0.1


POWERS = np.arange(1, 7)[:, None]
SYMMETRIC = {
    "two decays": (lambda k: np.exp(-np.outer(T, k)).sum(axis=1), [0.3, 4], [1, 1]),
    "in other units": (lambda k: np.exp(-T * k[0]) + np.exp(-T * k[1] / 8), [0.3, 32], [1, 8]),
    "moments": (lambda x: (x**POWERS).sum(axis=1), [0.5, 1, 2.5, 3], [2, 2, 2, 2]),
    "a square at zero": (lambda x: x[0] ** 2 * T + x[1], [2, 1], [0, 0]),
    "a product at zero": (lambda x: x[0] * x[1] * T, [2, 3], [0, 0]),
}


@each_strategy
@pytest.mark.parametrize("solver", ["auto", "sparse_normal_cholesky"])
@pytest.mark.parametrize("name", SYMMETRIC)
def test_a_symmetric_start_does_not_end_on_a_saddle(name, solver, options):
    model, truth, start = SYMMETRIC[name]
    y = model(np.array(truth, float))
    problem, _ = single(lambda x: model(x) - y, start)
    summary = pz.solve(problem, max_num_iterations=500, linear_solver_type=solver, **options)
    assert summary.termination_type == "CONVERGENCE"
    assert summary.final_cost < 1e-12


def test_a_large_factorization_leaves_its_symmetric_start(random):
    matrix = random.normal(size=(40, 2)) @ random.normal(size=(2, 30))
    left, right, problem = np.ones((40, 2)), np.ones((30, 2)), pz.Problem()
    rows, columns = np.indices(matrix.shape).reshape(2, -1)
    blocks = [(left, rows), (right, columns)]
    problem.add_residual_blocks(lambda u, v, entry: u @ v - entry, None, blocks, [matrix.ravel()])
    pz.solve(problem, max_num_iterations=300)
    assert_allclose(left @ right.T, matrix, atol=1e-6)


def test_every_fit_of_a_batch_leaves_its_saddle(random):
    rates = np.c_[random.uniform(0.2, 0.5, 20), random.uniform(2, 5, 20)]
    y = np.exp(-rates[:, :, None] * T).sum(axis=1)
    fits = pz.fit_batch(lambda t, a, b: np.exp(-a * t) + np.exp(-b * t), T, y, [1, 1])
    assert_allclose(np.sort(fits.parameters), rates, rtol=1e-6)


@pytest.mark.parametrize(("unit", "height"), [(1, 0), (1, 3000), (1e-6, 0), (1e5, 0)])
def test_a_start_in_the_plane_of_the_beacons_leaves_it_in_any_units(unit, height):
    start = np.array([0, 0, height], float)
    beacons = start + unit * np.array([[5, 0, 0], [0, 6, 0], [-4, 1, 0], [1, -7, 0], [8, 8, 0]])
    ranges = np.linalg.norm(beacons - start - unit * np.array([1, 2, 3]), axis=1)
    problem, x = single(lambda x: np.sqrt(((beacons - x) ** 2).sum(axis=1)) - ranges, start)
    pz.solve(problem)
    assert_allclose(abs(x - start) / unit, [1, 2, 3], rtol=1e-5)


def test_a_saddle_in_the_corner_of_the_bounds_is_left():
    def saturation(t, top, rate):
        return top * (1 - np.exp(-rate * t))

    fit = pz.fit(saturation, T, saturation(T, 3, 1), [0, 0], bounds=(0, np.inf))
    assert_allclose(fit.parameters, [3, 1], rtol=1e-6)


@pytest.mark.parametrize(("origin", "width"), [(1e5, 10), (1.7e9, 86400)])
def test_a_tiny_singular_value_that_is_real_gets_its_step(origin, width, random):
    u = np.linspace(-1, 1, 40)
    y = u**3 - u + random.normal(0, 0.01, 40)
    powers = np.vander(origin + width * u, 4)
    problem, _ = single(lambda x: powers @ x - y, np.zeros(4))
    # The rounding of the raw powers is a few percent of the noise.
    assert pz.solve(problem).final_cost < np.polyfit(u, y, 3, full=True)[1][0]


def test_two_equal_peaks_part_and_mostly_find_their_places(random):
    def peaks(t, a, m, s, b, n, w):
        return a * np.exp(-(((t - m) / s) ** 2) / 2) + b * np.exp(-(((t - n) / w) ** 2) / 2)

    t = np.linspace(-5, 5, 50)
    heights, centres = random.uniform(0.5, 2, (2, 50, 1))
    y = peaks(t, heights, -1, 0.8, 1, centres, 0.7) + random.normal(0, 0.01, (50, 50))
    fits = pz.fit_batch(peaks, t, y, [1, 0, 1] * 2)
    assert ((fits.residuals**2).sum(axis=1) < 0.02).mean() >= 0.8
