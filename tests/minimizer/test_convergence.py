"""Convergence is reported at minima only, whatever the units."""

import numpy as np
import problems
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from support import COST_KINDS, LINEAR_SOLVERS, NUMERIC_METHODS, STRATEGIES, TIGHT, single

import piazzi as pz

MINIMIZERS = STRATEGIES | {"line search": {"minimizer_type": "line_search"}}
each_minimizer = pytest.mark.parametrize("options", MINIMIZERS.values(), ids=MINIMIZERS)
each_kind = pytest.mark.parametrize("kind", COST_KINDS.values(), ids=COST_KINDS)


@each_minimizer
@each_kind
@pytest.mark.parametrize("start", [0, 1e-9, 1e-300, 1e15])
def test_any_start_reaches_three(start, kind, options):
    problem, x = single(kind(lambda x: x - 3), start)
    assert pz.solve(problem, **options).termination_type == "CONVERGENCE"
    assert_allclose(x, 3, rtol=1e-7)


@each_minimizer
@each_kind
@pytest.mark.parametrize("s", [1e-12, 1, 1e12])
def test_a_peak_of_any_height(s, kind, options):
    w = np.linspace(1, 2, 100)

    def peak(p):
        return p[0] * np.exp(-(((w - p[1]) / p[2]) ** 2) / 2)

    problem, p = single(kind(lambda p: peak(p) - peak([s, 1.4, 0.11])), [1.25 * s, 1.5, 0.2])
    pz.solve(problem, **options)
    assert_allclose(np.abs(p), [s, 1.4, 0.11], rtol=1e-6)


@each_minimizer
@each_kind
@pytest.mark.parametrize("start", [5, 25])
def test_a_large_parameter_does_not_hide_a_small_one(start, kind, options):
    problem, x = single(kind(lambda x: [x[0] - 1e12, np.exp(x[1]) - 2]), [1e12, start])
    summary = pz.solve(problem, max_num_iterations=200, **options)
    assert summary.termination_type == "CONVERGENCE"
    assert_allclose(x[1], np.log(2), rtol=1e-6)


@each_minimizer
def test_a_tiny_radius_is_no_convergence(options):
    problem, x = single(lambda x: [x[0] - 3, 1.0], 1)
    pz.solve(problem, initial_trust_region_radius=1e-14, max_num_iterations=200, **options)
    assert_allclose(x, 3, rtol=1e-4)


@each_minimizer
def test_wrong_derivatives_are_no_convergence(options):
    problem, x = single(pz.analytic(lambda x: x - 3, lambda x: [[-1.0]]), 1)
    summary = pz.solve(problem, **options)
    assert summary.termination_type != "CONVERGENCE"
    assert x == 1


@pytest.mark.parametrize("solver", LINEAR_SOLVERS)
def test_a_constant_block_does_not_spoil_the_step_quality(solver):
    problem, x, y = single(lambda x, y: [x + y - 3, x - y - 1], 10, 0)
    problem.set_parameter_block_constant(y)
    summary = pz.solve(problem, linear_solver_type=solver)
    assert_allclose(x, 2)
    assert_allclose(summary.iterations[1].relative_decrease, 1, rtol=1e-9)


@each_minimizer
@pytest.mark.parametrize("kind", [pz.autodiff, pz.numeric_diff])
@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_a_trial_outside_the_domain_is_rejected(kind, options):
    problem, x = single(kind(lambda x: np.log(x) - np.log(1e-3)), 1)
    summary = pz.solve(problem, **options)
    assert_allclose(x, 1e-3, rtol=1e-6)
    assert "minimizer_type" in options or not summary.iterations[1].step_is_successful


@each_minimizer
@pytest.mark.parametrize(
    "cost",
    [
        pz.autodiff(lambda x, bad: [x[0], np.where(bad, np.nan, 1.0)]),
        pz.analytic(lambda x, bad: [x[0], 1], lambda x, bad: [[1, np.nan if bad else 0]]),
    ],
)
def test_nan_at_the_start_names_the_block_and_the_row(cost, options):
    table, problem = np.ones((9, 1)), pz.Problem()
    problem.add_residual_blocks(cost, None, [table], [np.arange(9) == 7])
    summary = pz.solve(problem, **options)
    assert summary.termination_type == "FAILURE"
    assert "residual block 7" in summary.message
    assert "row 1" in summary.message
    assert (table == 1).all()


@each_minimizer
@pytest.mark.parametrize("build", problems.PROBLEMS)
def test_a_second_solve_from_the_same_start_repeats_the_bits(build, options):
    problem, arrays = build()
    starts = [array.copy() for array in arrays]
    runs = []
    for _ in range(2):
        for array, start in zip(arrays, starts):
            array[...] = start
        costs = [iteration.cost for iteration in pz.solve(problem, **options).iterations]
        runs.append(np.concatenate([costs, *map(np.ravel, arrays)]))
    assert_array_equal(*runs)


@each_minimizer
@pytest.mark.parametrize("method", NUMERIC_METHODS)
def test_a_model_in_single_precision(method, options):
    t = np.linspace(0, 1, 20, dtype=np.float32)

    def line(p):
        a, b = p.astype(np.float32)
        return a + b * t - (2 + 3 * t)

    problem, p = single(pz.numeric_diff(line, method), [-1, -1])
    pz.solve(problem, **options)
    assert_allclose(p, [2, 3], atol=1e-3)


@pytest.mark.parametrize("solver", LINEAR_SOLVERS)
def test_degenerate_problems_give_a_usable_summary(solver):
    problem, unused = pz.Problem(), np.ones(2)
    assert pz.solve(problem, linear_solver_type=solver).is_solution_usable
    problem.add_parameter_block(unused)
    assert pz.solve(problem, linear_solver_type=solver).is_solution_usable
    x = np.zeros(3)
    problem.add_residual_block(pz.autodiff(lambda x: x[0] + x[1] - 2), None, [x])
    summary = pz.solve(problem, linear_solver_type=solver)
    assert summary.termination_type == "CONVERGENCE"
    assert_allclose([x[0] + x[1], x[2], *unused], [2, 0, 1, 1])


def decay(seed, parameter_units=1.0, residual_unit=1.0, kind=pz.autodiff):
    random = np.random.default_rng(seed)
    t = np.linspace(0, 4, 40)
    y = 3 * np.exp(-1.3 * t) + 0.5 + random.normal(0, 0.05, 40)

    def residuals(scaled):
        a, k, c = scaled / parameter_units
        return (a * np.exp(-k * t) + c - y) * residual_unit

    return single(kind(residuals), np.array([1.0, 0.7, 0.1]) * parameter_units)


@each_minimizer
@each_kind
@pytest.mark.parametrize("seed", range(8))
@pytest.mark.filterwarnings("ignore:overflow encountered")  # A line search may overshoot.
def test_units_do_not_change_the_solution(seed, kind, options):
    *units, unit = 10.0 ** np.random.default_rng(seed).integers(-15, 16, 4)
    (plain, expected), (scaled, x) = decay(seed), decay(seed, np.array(units), unit, kind)
    pz.solve(plain, **TIGHT)
    assert pz.solve(scaled, **options).termination_type == "CONVERGENCE"
    assert_allclose(x / units, expected, rtol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("solver", [kind for kind in LINEAR_SOLVERS if kind != "DENSE_QR"])
def test_order_threads_and_solver_do_not_change_the_solution(solver, seed):
    size = (8, 500)
    reference, expected = problems.bundle_adjustment(*size, seed=seed)
    pz.solve(reference, num_threads=1, **TIGHT)
    cameras, points, camera_index, point_index, observed = problems.scene(*size, seed=seed)
    random = np.random.default_rng(seed)
    terms, rows = random.permutation(len(observed)), random.permutation(len(points))
    points, problem = points[rows], pz.Problem()
    blocks = [(cameras, camera_index[terms]), (points, np.argsort(rows)[point_index[terms]])]
    problem.add_residual_blocks(pz.autodiff(problems.project), None, blocks, [observed[terms]])
    problem.set_manifold(cameras, reference.get_manifold(expected[0][0]))
    problem.set_parameter_block_constant(cameras[:2])
    pz.solve(problem, num_threads=2 + seed, linear_solver_type=solver, **TIGHT)
    assert_allclose(cameras, expected[0], atol=1e-6)
    assert_allclose(points, expected[1][rows], atol=1e-6)


each_strategy = pytest.mark.parametrize("options", STRATEGIES.values(), ids=STRATEGIES)
T = np.linspace(0, 4, 40)


@each_strategy
@each_kind
@pytest.mark.parametrize(
    ("function", "start", "solution"),
    [
        (lambda x: [0.01 * x[0], x[0] - 4], [1e-12], [4 / 1.0001]),
        (lambda x: [1e8 * (x[0] - x[1]), x[0] + x[1] - 4], [0, 0], [2, 2]),
        (lambda x: x - 1e15, [2], [1e15]),
        (lambda x: [1e-15 * x[0] - 3, x[1] - 2], [5, 0], [3e15, 2]),
        (lambda x: 400 * (1 + 0.37 * x) * 1.1 - 880, [1e-7], [1 / 0.37]),
    ],
    ids=["prior", "stiff", "far", "weak", "hidden rounding"],
)
def test_rounding_and_large_terms_hide_no_gain(function, start, solution, kind, options):
    problem, x = single(kind(function), start)
    assert pz.solve(problem, max_num_iterations=200, **options).termination_type == "CONVERGENCE"
    assert_allclose(x, solution, rtol=1e-3)


@each_strategy
@each_kind
def test_an_irreducible_cost_stops_no_solve_that_moves_by_a_percent(kind, options):
    problem, x = single(kind(lambda x: [10 * (x[1] - x[0] ** 2), 1 - x[0], 1e3]), [-1.2, 1])
    assert pz.solve(problem, max_num_iterations=200, **options).termination_type == "CONVERGENCE"
    assert_allclose(x, 1, rtol=1e-2)


@each_strategy
@pytest.mark.parametrize("scale", [1e-15, 1e-30])
def test_data_far_smaller_than_the_start(scale, options):
    y = scale * (2.5 * np.exp(-1.3 * T) + 0.5)
    problem, x = single(lambda x: x[0] * np.exp(-x[1] * T) + x[2] - y, [1, 1, 1])
    assert pz.solve(problem, **options).termination_type == "CONVERGENCE"
    assert_allclose(x, [2.5 * scale, 1.3, 0.5 * scale], rtol=1e-6)


@each_strategy
@pytest.mark.parametrize("rate", [12, 20])
def test_a_column_that_was_once_huge_is_no_excuse(rate, options):
    problem, x = single(lambda x: x[0] * np.exp(x[1] * T) - 2 * np.exp(0.75 * T), [1, rate])
    summary = pz.solve(problem, max_num_iterations=5000, **options)
    assert summary.termination_type == "NO_CONVERGENCE" or np.allclose(x, [2, 0.75])


@each_strategy
@pytest.mark.parametrize("span", [0.1, 1, 10])
def test_a_line_through_time_stamps(span, options):
    t = 1.7e9 + np.linspace(0, span, 40)
    problem, x = single(lambda x: x[0] + x[1] * t - np.linspace(5, 35, 40), [0, 0])
    assert pz.solve(problem, **options).termination_type == "CONVERGENCE"
    assert_allclose(x[1], 30 / span, rtol=1e-4)


def test_a_line_search_does_not_stop_at_a_stiff_constraint():
    problem, x = single(lambda x: [1e6 * (x[0] - x[1]), x[0] - 1, x[1] - 3], [10, 10])
    pz.solve(problem, minimizer_type="line_search")
    assert_allclose(x, 2, rtol=1e-4)


@pytest.mark.parametrize("outlier", [1e3, 1e9, 1e20])
def test_a_huge_outlier_under_huber_pulls_like_any_other(outlier):
    t, p, problem = np.arange(20.0), np.zeros(2), pz.Problem()
    cost = pz.autodiff(lambda p, t, y: p[0] + p[1] * t - y)
    problem.add_residual_blocks(
        cost, pz.HuberLoss(1), [p], [t, np.where(t == 7, outlier, 2 + 3 * t)]
    )
    assert pz.solve(problem).termination_type == "CONVERGENCE"
    rows = np.c_[np.ones(19), np.delete(t, 7)]
    assert_allclose(p, np.linalg.solve(rows.T @ rows, [1, 7]) + np.array([2, 3]), rtol=1e-3)


@pytest.mark.parametrize("start", [[0, -3], [1e4, 0]])
def test_a_steep_start_does_not_make_a_slope_look_flat(start):
    d = np.linspace(45, 55, 30)
    result = pz.minimize(
        lambda v: np.sum(((d - v[0]) / np.exp(v[1])) ** 2 / 2 + v[1]), start, max_num_iterations=500
    )
    assert result.success
    assert_allclose(result.x, [50, np.log(d.std())], rtol=1e-4)


def test_a_start_at_the_minimum_is_a_success():
    assert pz.minimize(lambda v: np.sin(v[0] + 1.5 * np.pi), [0.0]).success


@each_minimizer
def test_a_solution_at_zero_is_reached(options):
    problem, x = single(lambda x: [x[0] + x[1], np.sin(x[1]), x[0] * x[1]], [1, 0.5])
    assert pz.solve(problem, **options).termination_type == "CONVERGENCE"
    assert_allclose(x, 0, atol=1e-9)


def test_a_parameter_on_a_plateau_is_mentioned():
    y = 1e4 * (2.5 * np.exp(-1.3 * T) + 0.5)
    summary = pz.solve(single(lambda x: x[0] * np.exp(-x[1] * T) + x[2] - y, [1, 1, 1])[0])
    assert summary.final_cost < 1e-6 or "no effect" in summary.message


def test_a_quaternion_of_zeros_is_refused():
    problem, q = single(lambda q: q - [1, 0, 0, 0], np.zeros(4))
    problem.set_manifold(q, pz.QuaternionManifold())
    with pytest.raises(ValueError, match="quaternion is all zeros"):
        pz.solve(problem)
