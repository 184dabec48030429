import numpy as np
import pytest
from numpy.testing import assert_allclose
from problems import bundle_adjustment
from scipy.optimize import least_squares, lsq_linear, nnls
from support import COST_KINDS, LINEAR_SOLVERS, NUMERIC_METHODS, STRATEGIES, TIGHT, single

import piazzi as pz

METHODS = [{"linear_solver_type": kind} for kind in LINEAR_SOLVERS]
METHODS += [STRATEGIES["dogleg"], STRATEGIES["subspace"], {"use_inner_iterations": True}]
each_method = pytest.mark.parametrize("options", METHODS, ids=lambda o: str([*o.values()][-1]))


@each_method
@pytest.mark.parametrize("is_split", [False, True])
def test_a_narrow_valley_that_runs_into_a_bound(options, is_split):
    if is_split:
        problem, x, y = single(lambda x, y: [100 * (x - y), x + y - 4], 1, 2)
    else:
        problem, x = single(lambda p: [100 * (p[0] - p[1]), p[0] + p[1] - 4], [1, 2])
        y = x[1:]
    problem.set_parameter_upper_bound(x, 0, 1)
    summary = pz.solve(problem, **options)
    assert summary.termination_type == "CONVERGENCE"
    assert len(summary.iterations) <= 10
    assert_allclose([x[0], y[0], summary.final_cost], [1, 1.00019998, 1.99980002], rtol=1e-7)


@each_method
@pytest.mark.parametrize("kind", COST_KINDS)
@pytest.mark.parametrize(("target", "start"), [(2, 0), (1e-12, 1.1e-12)])
def test_a_start_on_or_beside_a_bound(target, start, kind, options):
    problem, x = single(COST_KINDS[kind](lambda x: x - target), start)
    problem.set_bounds(x, 0)
    pz.solve(problem, **options)
    assert_allclose(x, target, rtol=1e-6)


@pytest.mark.parametrize("vectorized", [False, True])
@pytest.mark.parametrize("method", NUMERIC_METHODS)
def test_nothing_is_evaluated_outside_the_box(method, vectorized):
    def inside(x):
        assert ((x >= 0) & (x <= 1)).all()
        return x + 1

    problem, x = single(pz.numeric_diff(inside, method, vectorized=vectorized), 0.5)
    problem.set_bounds(x, 0, 1)
    assert pz.solve(problem, check_gradients=method != "forward").termination_type == "CONVERGENCE"
    assert x == 0
    assert_allclose(pz.Covariance(problem).block(x), 1, rtol=1e-6)


@each_method
@pytest.mark.parametrize("kind", COST_KINDS)
def test_equal_bounds_pin_a_coordinate(kind, options):
    problem, x = single(COST_KINDS[kind](lambda x: x - [1, 3]), [0.5, 0])
    problem.set_bounds(x, [0.5, -np.inf], [0.5, np.inf])
    assert_allclose(pz.solve(problem, **options).final_cost, 0.125)
    assert_allclose(x, [0.5, 3], rtol=1e-6)


def test_a_problem_of_constants_is_left_as_it_is():
    problem, x = single(lambda x: x - [1, 3], [0.5, 0])
    problem.set_parameter_block_constant(x)
    summary = pz.solve(problem)
    assert summary.is_solution_usable
    assert (x.tolist(), summary.final_cost, summary.fixed_cost) == ([0.5, 0], 4.625, 4.625)


@pytest.mark.parametrize("lower", [2, np.nan, np.inf])
def test_impossible_bounds_name_the_block_and_the_index(lower):
    table, problem = np.zeros((2, 3)), pz.Problem()
    problem.add_parameter_block(table, name="points")
    with pytest.raises(ValueError, match="row 1 of points, index 2"):
        problem.set_bounds(table, [[0, 0, 0], [0, 0, lower]], 1)
    assert np.isinf(problem.get_bounds(table)).all()


def test_a_start_outside_is_moved_onto_the_box():
    problem, x = single(lambda x: x - 5, 9)
    problem.set_bounds(x, 0, 2)
    assert pz.solve(problem).initial_cost == 4.5
    assert x == 2


@each_method
@pytest.mark.parametrize("seed", range(6))
def test_linear_problems_match_lsq_linear(seed, options):
    random = np.random.default_rng(seed)
    table, matrix, problem = np.zeros((8, 2)), np.zeros((20, 3, 8, 2)), pz.Problem()
    target, cost = (
        random.normal(0, 3, (20, 3)),
        pz.autodiff(lambda a, b, m, n, y: m @ a + n @ b - y),
    )
    for k in range(20):
        i, j = k % 8, (k + random.integers(1, 8)) % 8
        matrix[k, :, i], matrix[k, :, j] = cells = random.normal(1, 1, (2, 3, 2))
        problem.add_residual_block(cost, None, [table[i], table[j]], [*cells, target[k]])
    lower, upper = random.uniform(-0.5, 0, (8, 2)), random.uniform(0, 0.5, (8, 2))
    problem.set_bounds(table, lower, upper)
    expected = lsq_linear(
        matrix.reshape(60, 16), target.ravel(), (lower.ravel(), upper.ravel()), "bvls"
    )
    assert expected.active_mask.any()
    assert pz.solve(problem, **TIGHT | options).termination_type == "CONVERGENCE"
    assert_allclose(table.ravel(), expected.x, atol=1e-6)


@each_method
@pytest.mark.parametrize("floor", [1.5, 3, -2])
def test_bounded_rosenbrock_matches_least_squares(floor, options):
    def function(x):
        return [10 * (x[1] - x[0] ** 2), 1 - x[0]]

    bounds = ([-np.inf, floor], [0.9 if floor < 0 else np.inf, np.inf])
    start = [0.5, 4]
    expected = least_squares(function, start, bounds=bounds, xtol=1e-15, ftol=1e-15, gtol=1e-15)
    problem, x = single(function, start)
    problem.set_bounds(x, *bounds)
    pz.solve(problem, **TIGHT | options)
    assert_allclose(x, expected.x, rtol=1e-6)


@each_method
def test_a_bundle_adjustment_ends_at_a_kkt_point(options):
    problem, (cameras, points) = bundle_adjustment()
    problem.set_bounds(points, -1.2, 1.2)
    problem.set_parameter_upper_bound((cameras, [2, 3, 4, 5]), 6, 8.0)
    assert pz.solve(problem, **TIGHT | options).termination_type == "CONVERGENCE"
    gradient = problem.evaluate(parameter_blocks=[points]).gradient.reshape(points.shape)
    at_bound = np.abs(points) == 1.2
    assert at_bound.any()
    assert (gradient * points)[at_bound].max() < 1e-8
    assert np.abs(gradient[~at_bound]).max() < 1e-7
    assert cameras[2:, 6].max() <= 8


def test_line_search_refuses_bounds():
    problem, x = single(np.sin, 1)
    problem.set_bounds(x, 0, 2)
    with pytest.raises(ValueError, match="cannot handle bounds"):
        pz.solve(problem, minimizer_type="line_search")


@each_method
def test_correlated_columns_do_not_make_the_active_set_cycle(options):
    for seed in range(25):
        random = np.random.default_rng(seed)
        matrix, target = random.normal(30, 1, (7, 4)), random.normal(0, 5, 7)
        bounds = -random.random(4), random.random(4)
        problem, x = single(lambda x, m, y: m @ x - y, np.zeros(4), data=[matrix, target])
        problem.set_bounds(x, *bounds)
        summary = pz.solve(problem, **options | {"eta": 1e-3})
        assert summary.termination_type == "CONVERGENCE"
        assert_allclose(summary.final_cost, lsq_linear(matrix, target, bounds, "bvls").cost, 1e-5)


@pytest.mark.parametrize("strategy", STRATEGIES)
@pytest.mark.parametrize("size", [20, 80])
def test_nonnegative_deconvolution(size, strategy, random):
    matrix = np.exp(-50 * np.subtract.outer(np.linspace(0, 1, 100), np.linspace(0, 1, size)) ** 2)
    blurred = matrix @ random.random(size) ** 4 + random.normal(0, 0.01, 100)
    problem, x = single(
        pz.analytic(lambda x: matrix @ x - blurred, lambda x: matrix), np.ones(size)
    )
    problem.set_bounds(x, 0)
    summary = pz.solve(problem, **STRATEGIES[strategy])
    assert summary.termination_type == "CONVERGENCE"
    assert_allclose(summary.final_cost, nnls(matrix, blurred)[1] ** 2 / 2, rtol=1e-5)


@pytest.mark.parametrize("strategy", STRATEGIES)
def test_an_infinite_slope_at_a_bound_does_not_hold_up_the_rest(strategy):
    problem, x = single(lambda x: [np.sqrt(x[0]) + 1, x[1] - 2], [1, 0])
    problem.set_parameter_lower_bound(x, 0, 0)
    assert pz.solve(problem, **STRATEGIES[strategy]).termination_type == "CONVERGENCE"
    assert_allclose(x, [0, 2], atol=1e-8)
