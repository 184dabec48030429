"""The cases that the minimizer's principles exist for. Exact data make the right cost zero."""

import io
import json
import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import least_squares
from scipy.special import voigt_profile
from support import STRATEGIES, single

import piazzi as pz

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")
T = np.linspace(0, 100, 50)


def decay(t, a, tau, c):
    return a * np.exp(-t / tau) + c


def two_decays(t, a, u, b, v):
    return a * np.exp(-t / u) + b * np.exp(-t / v)


def logistic(t, a, middle, width):
    return a / (1 + np.exp((middle - t) / width))


@pytest.mark.parametrize("lower", [-np.inf, 0])
@pytest.mark.parametrize(
    ("model", "truth"), [(decay, [5, 20, 1]), (two_decays, [5, 3, 2, 30]), (logistic, [4, 40, 8])]
)
def test_rough_starts_arrive(model, truth, lower):
    starts = truth * np.exp(np.random.default_rng(7).uniform(-1.5, 1.5, (100, len(truth))))
    y = np.tile(model(T, *truth), (100, 1))
    fits = pz.fit_batch(model, T, y, starts, bounds=(lower, np.inf))
    assert np.sum(fits.cost < 1e-12) >= 96


@pytest.mark.parametrize(
    ("model", "truth", "start"),
    [(decay, [5, 20, 1], [2, 40, 3]), (two_decays, [5, 3, 2, 30], [2, 10, 2, 50])],
)
def test_an_inactive_bound_strands_no_parameter(model, truth, start):
    problem, p = single(lambda p: model(T, *p) - model(T, *truth), start)
    problem.set_bounds(p, lower=0)
    pz.solve(problem)
    assert_allclose(p, truth, rtol=1e-6)


def test_a_bound_is_approached_gradually_and_then_met_exactly():
    problem, x = single(lambda x: x + 5, 1)
    problem.set_bounds(x, lower=0)
    path = []
    pz.solve(problem, callbacks=[lambda _: path.append(x[0])], update_state_every_iteration=True)
    assert_allclose(path, [1, 0.1, 0.01, 0])
    assert x == 0


def test_a_tiny_column_does_not_freeze_the_rest():
    problem, x = single(lambda x: [x[0] - 100, np.exp(x[1]) - 1], [0, -60])
    pz.solve(problem)
    assert_allclose(x[0], 100, rtol=1e-6)


def test_a_tiny_column_does_not_fly_off():
    t = np.linspace(0, 10, 41)

    def mixture(p):
        return p[0] * (p[1] * np.exp(-p[2] * t) + (1 - p[1]) * np.exp(-p[3] * t))

    problem, p = single(lambda p: mixture(p) - mixture([10, 0.3, 2, 0.3]), [1, 0.5, 1, 1])
    pz.solve(problem, max_num_iterations=200)
    assert_allclose(sorted(p[2:]), [0.3, 2], rtol=1e-5)


@pytest.mark.parametrize("options", STRATEGIES.values(), ids=STRATEGIES)
def test_the_floor_of_a_valley_is_no_minimum(options):
    problem, _ = single(lambda p: p[0] * np.exp(p[1] * T) - 2 * np.exp(0.03 * T), [1, 1])
    summary = pz.solve(problem, max_num_iterations=5000, **options)
    assert summary.final_cost < 1e-12 or summary.termination_type == "NO_CONVERGENCE"


def test_a_fit_on_a_plateau_is_no_success():
    t = np.linspace(50, 3050, 150)
    fit = pz.fit(decay, t, decay(t, 68, 450, 22))
    assert fit.cost < 1e-12 or not fit.success


def test_the_position_of_a_step_is_found_or_refused(random):
    def step(x, edge, left, right):
        return np.where(np.asarray(x) < float(edge), left, right)

    x = np.arange(1000.0)
    fit = pz.fit(step, x, step(x, 249.5, -9, 1) + random.normal(0, 0.3, 1000), [500, 0, 0])
    assert abs(fit["edge"] - 249.5) <= 1 or not fit.success


def test_a_stiff_chain_is_followed_to_its_end():
    text = "".join(f"VERTEX_SE2 {i} {20001 * i} {i} {0.01 * i}\n" for i in range(5))
    text += "".join(f"EDGE_SE2 {i} {i + 1} 20000 0 0 2.5e11 0 0 2.5e11 0 1e6\n" for i in range(4))
    graph = pz.formats.read(io.StringIO(text))
    assert pz.solve(graph.to_problem()).termination_type == "CONVERGENCE"
    assert_allclose(graph.poses[-1], [80000, 0, 0], atol=1e-3)


@pytest.mark.parametrize(("name", "cost", "iterations"), [("MIT", 386, 50), ("M3500", 68.96, 7)])
def test_pose_graphs_do_not_crawl(data, name, cost, iterations):
    problem = pz.formats.read(data / f"g2o/{name}.g2o").to_problem()
    assert pz.solve(problem, max_num_iterations=iterations).final_cost < cost


def test_exact_linear_solvers_give_the_same_iterates(data):
    def costs(solver):
        problem = pz.formats.read(data / "g2o/intel.g2o").to_problem()
        return [each.cost for each in pz.solve(problem, linear_solver_type=solver).iterations]

    assert_allclose(costs("sparse_schur"), costs("sparse_normal_cholesky"), rtol=1e-7)


def test_dogleg_keeps_to_its_radius():
    problem, x = single(lambda x: x - 1e9, 0)
    radii = {"initial_trust_region_radius": 1, "max_trust_region_radius": 1}
    pz.solve(problem, jacobi_scaling=False, max_num_iterations=1, **radii, **STRATEGIES["dogleg"])
    assert_allclose(x, 1)


def test_dogleg_arrives_from_a_start_on_the_tail_of_a_peak():
    t = np.array([0, 2, 3, 4, 5, 8, 9.0])

    def residuals(p):
        return t * (p[0] * np.exp(-0.5 * ((t - p[1]) / p[2]) ** 2) - t)

    expected = least_squares(residuals, [1, 0, 1], method="dogbox").cost
    summary = pz.solve(single(residuals, [1, 0, 1])[0], **STRATEGIES["dogleg"])
    assert_allclose(summary.final_cost, expected, rtol=1e-5)


def test_a_tiny_column_does_not_fly_off_without_jacobi_scaling():
    problem, x = single(lambda x: [x[0] - 100, np.tanh(x[1] + 5) - 0.5], [0, 0])
    pz.solve(problem, jacobi_scaling=False)
    assert_allclose(x, [100, np.arctanh(0.5) - 5], rtol=1e-6)


def test_dogleg_survives_a_rejection_at_the_bounds():
    problem, x = single(np.arctan, 3)
    problem.set_bounds(x, -5, 5)
    pz.solve(problem, **STRATEGIES["dogleg"])
    assert abs(x) < 1e-6


@pytest.mark.parametrize("rest", [0, 10])
def test_a_runaway_parameter_is_named_beside_a_manifold(rest, recwarn):
    table, q, problem = np.ones((2, 2)), np.array([1.0, 0, 0, 0]), pz.Problem()
    problem.add_residual_block(lambda p: [*(p - 2), rest], None, [table[0]])
    problem.add_residual_block(lambda p: [p[0] - 1, 1 + np.exp(-p[1])], None, [table[1]])
    problem.add_residual_block(lambda q: q[1:], None, [q])
    problem.set_manifold(q, pz.QuaternionManifold())
    summary = pz.solve(problem)
    # The derivatives promise to remove 0.5, which is all of the cost or a hundredth of it.
    assert summary.termination_type == ("CONVERGENCE" if rest else "NO_CONVERGENCE")
    assert [each.category for each in recwarn] == [pz.PiazziWarning] * bool(rest)
    (block,) = summary.flat_blocks
    assert np.shares_memory(block.array, table[1])
    assert block.coordinates == (1,)
    assert json.loads(json.dumps(summary.as_dict()))["flat_blocks"] == [block.name]
    assert pickle.loads(pickle.dumps(summary)).flat_blocks[0].name == block.name


@pytest.mark.parametrize(
    ("residual", "options", "reason"),
    [
        (lambda x: x - 1, {}, "GRADIENT_TOLERANCE"),
        (lambda x: np.exp(x) - 9, {"max_num_iterations": 1}, "ITERATION_LIMIT"),
        (lambda x: np.exp(x) - 9, {"max_solver_time_in_seconds": 0}, "TIME_LIMIT"),
        (lambda x: np.log(-x), {}, "BAD_START"),
        (pz.analytic(lambda x: x - 3, lambda x: [[-1.0]]), {}, "STALLED"),
    ],
)
def test_the_stop_reason(residual, options, reason):
    assert pz.solve(single(residual, 1)[0], **options).stop_reason is pz.StopReason[reason]


def test_the_final_cost_after_an_abort_is_that_of_the_arrays():
    problem, x = single(lambda x: x, 10)
    problem.set_bounds(x, 1, 2)
    summary = pz.solve(problem, callbacks=[lambda _: pz.CallbackReturnType.SOLVER_ABORT])
    assert (x, summary.final_cost) == (2, 2)


@pytest.mark.parametrize("extra", [0, 2])
def test_a_quaternion_starts_at_length_one(random, extra):
    points = random.normal(0, 10, (30, 3))
    turned = pz.rotation.angle_axis_rotate_point(np.array([0.3, 0.2, 1.5]), points)
    q, problem = np.array([0.7, 0, 0, 0.7] + [5] * extra), pz.Problem()
    problem.add_residual_blocks(
        lambda q, a, b: pz.rotation.unit_quaternion_rotate_point(q[:4], a) - b,
        None,
        [q],
        [points, turned],
    )
    unit = pz.QuaternionManifold()
    problem.set_manifold(q, pz.ProductManifold(unit, pz.EuclideanManifold(2)) if extra else unit)
    assert pz.solve(problem).final_cost < 1e-12
    assert_allclose(pz.rotation.quaternion_to_angle_axis(q[:4]), [0.3, 0.2, 1.5], rtol=1e-7)


def test_a_parameter_that_enters_squared_does_not_stick_at_zero(random):
    def line(x, centre, area, gamma, sigma):
        return area * voigt_profile(x - centre, abs(sigma), abs(gamma))

    x, start = np.linspace(0.1, 10, 300), [5.5, 3.4, 0.44, 0.23]
    y = line(x, 5, 3.8, 0.4, 0.25) + random.normal(0, 0.02, 300)
    fit = pz.fit(line, x, y, start, max_num_iterations=50)
    assert fit.success
    assert_allclose(fit.cost, least_squares(lambda p: line(x, *p) - y, start).cost, rtol=1e-6)


@pytest.mark.parametrize("offset", [0, 1e3, 1e7])
def test_a_column_that_vanishes_at_the_minimum_freezes_no_other(offset):
    t = np.linspace(0, 4, 25)
    problem, z = single(lambda z: (z[0] - offset) ** 2 * t + (z[1] - offset) + t, [offset + 1] * 2)
    limit = 300 if offset else 50
    assert pz.solve(problem, max_num_iterations=limit).termination_type == "CONVERGENCE"
    assert_allclose(z - offset, [0, -2], atol=1e-2)


def test_a_start_on_a_plateau_is_named_also_through_an_executor():
    problem, _ = single(lambda p: p[0] * np.exp(-p[1] * (T + 1)) + p[2] - 1 / (T + 1), [1, 1e4, 0])
    with ThreadPoolExecutor(1) as pool, pytest.warns(pz.PiazziWarning, match="no effect"):
        (summary,) = pz.solve_batch([problem], executor=pool)
    assert 1 in summary.flat_blocks[0].coordinates


def test_an_unused_coordinate_is_not_called_lost():
    assert not pz.solve(single(lambda p: [p[0] - 1, p[0] + 1], [5, 7])[0]).flat_blocks


def test_a_line_search_converges_at_a_cost_of_zero():
    problem, _ = single(lambda x: [10 * (x[1] - x[0] ** 2), 1 - x[0]], [-1.2, 1])
    assert pz.solve(problem, minimizer_type="line_search").termination_type == "CONVERGENCE"


def test_solving_again_from_an_exact_fit_converges_although_the_data_are_large(random):
    truth, beacons = random.normal(size=(100, 2)), random.normal(0, 20, (2000, 2))
    index, positions, problem = np.arange(2000) % 100, np.zeros((100, 2)), pz.Problem()
    data = [beacons, np.linalg.norm(truth[index] - beacons, axis=1)]
    problem.add_residual_blocks(
        lambda x, beacon, seen: np.linalg.norm(x - beacon) - seen, None, [(positions, index)], data
    )
    for _ in range(3):
        assert pz.solve_parts(problem).success.all()
