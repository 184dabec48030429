"""The incremental smoother, against fresh solves and dense algebra."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from support import TIGHT, single
from test_marginalization import BETWEEN, STEP, between

import piazzi as pz

COSTS = [
    BETWEEN,
    pz.numeric_diff(between),
    pz.numeric_diff(between, vectorized=True),
]


def converge(smoother):
    assert any(smoother.update().is_converged for _ in range(40))


@pytest.mark.parametrize("seed", range(12))
def test_any_edits_and_enough_updates_equal_a_fresh_solve(seed):
    random, size = np.random.default_rng(seed), 40 if seed % 3 else 200
    truth = pz.SE2(np.cumsum(random.normal(0, [1, 1, 0.3], (size, 3)), axis=0))
    poses, problem = truth.array + random.normal(0, 0.05, (size, 3)), pz.Problem()
    problem.add_parameter_block(poses, pz.SE2.manifold() if seed % 2 else None)
    problem.set_parameter_block_constant(poses[0])
    smoother, closures, oldest = pz.Smoother(problem), [], 0

    def measure(a, b):
        return (truth[a].inverse() @ truth[b] @ pz.SE2.exp(random.normal(0, 0.02, 3))).array

    def add(a, b, loss=None):
        cost = COSTS[random.choice(3, p=[0.96, 0.02, 0.02])]
        return problem.add_residual_block(cost, loss, [poses[a], poses[b]], [measure(a, b)])

    for k in range(1, size):
        add(k - 1, k)
        closures = [entry for entry in closures if problem.has_residual_block(entry[0])]
        other, edit, changed = random.integers(oldest, k), random.integers(12), None
        if edit < 5:
            closures.append((add(other, k, pz.HuberLoss(1) if edit == 0 else None), other, k))
        elif edit == 5 and closures:
            closures[random.integers(len(closures))][0].remove()
        elif edit == 6 and closures:
            closures[-1][0].set_data([measure(*closures[-1][1:])])
        elif edit == 7 and oldest < k - 5:
            problem.marginalize(poses[oldest])
            oldest += 1
        elif edit == 8:
            problem.set_parameter_block_constant(poses[other])
        elif edit == 9 and other > 0:
            problem.set_parameter_block_variable(poses[other])
        elif edit == 10:
            poses[other] += 0.01
            changed = poses[other] if seed % 2 else None
        if random.random() < 0.7:
            smoother.update(changed=changed)
    converge(smoother)
    found, covariances = poses.copy(), smoother.marginals(poses[oldest:])
    pz.solve(problem, **TIGHT)
    assert_allclose(found, poses, atol=1e-5)
    assert_allclose(covariances, pz.Covariance(problem).marginals(poses[oldest:]), 1e-3, 1e-8)


def test_each_update_of_a_small_linear_problem_is_exact(random):
    x, problem, rows, values = np.zeros((30, 2)), pz.Problem(), [], []
    cost, smoother = pz.autodiff(lambda a, b, m, v: m @ np.r_[a, b] - v), pz.Smoother(problem)
    for k in range(1, 30):
        other, matrix, value = random.integers(k), random.normal(size=(4, 4)), random.normal(size=4)
        problem.add_residual_block(cost, None, [x[other], x[k]], [matrix, value])
        rows.append(np.zeros((4, 30, 2)))
        rows[-1][:, [other, k]] = matrix.reshape(4, 2, 2)
        values += value.tolist()
        smoother.update()
        jacobian = np.reshape(rows, (-1, 60))[:, : 2 * k + 2]
        assert_allclose(
            x[: k + 1].ravel(), np.linalg.lstsq(jacobian, values, rcond=None)[0], atol=1e-9
        )
        assert_allclose(smoother.marginals(x[k])[0], np.linalg.inv(jacobian.T @ jacobian)[-2:, -2:])


def test_an_update_touches_only_what_the_edit_does(random):
    poses, problem = np.zeros((100_000, 3)), pz.Problem()
    problem.add_parameter_block(poses)
    problem.set_parameter_block_constant(poses[0])
    smoother, work = pz.Smoother(problem), []
    for k in range(1, 1500):
        poses[k] = (pz.SE2(poses[k - 1]) @ STEP).array
        for back, step in [(1, STEP), (2, STEP @ STEP)][:k]:
            measured = step.array + random.normal(0, 0.02, 3)
            problem.add_residual_block(BETWEEN, None, [poses[k - back], poses[k]], [measured])
        update = smoother.update()
        work.append([update.num_changed, update.num_linearized, update.num_eliminated])
    assert (np.mean(work[500:], axis=0) < 30).all()


def test_an_undetermined_block_waits_for_its_measurements():
    distance = pz.autodiff(lambda a, b, d: np.linalg.norm(a - b) - d)
    beacons, point, problem = np.array([[0.0, 0], [6, 0]]), np.array([2.0, 3]), pz.Problem()
    smoother = pz.Smoother(problem)
    problem.add_residual_block(distance, None, [(beacons, 0), point], [5])
    problem.set_parameter_block_constant(beacons)
    converge(smoother)
    assert_allclose(point, np.array([2, 3]) * 5 / np.hypot(2, 3), atol=0.6)
    with pytest.raises(pz.RankDeficientError):
        smoother.marginals(point)
    problem.add_residual_block(distance, None, [(beacons, 1), point], [5])
    converge(smoother)
    assert_allclose(point, [3, 4])


@pytest.mark.parametrize("residual", [lambda x: np.arctan(x - 1), lambda x: np.log(x)])
def test_a_step_that_diverges_gives_way_to_the_trust_region(residual):
    problem, x = single(residual, 5)
    assert pz.Smoother(problem).update().used_full_solve
    assert_allclose(x, 1, atol=1e-6)


def test_the_smoother_is_usable_after_an_exception():
    def fragile(x):
        if is_broken:
            raise KeyError
        return x - 3

    is_broken, (problem, x) = False, single(lambda x: x - 1, 0)
    smoother = pz.Smoother(problem)
    smoother.update()
    problem.add_residual_block(pz.numeric_diff(fragile), None, [x])
    is_broken, before = True, x.copy()
    with pytest.raises(KeyError):
        smoother.update()
    assert_array_equal(x, before)
    is_broken = False
    bad = problem.add_residual_block(lambda x, y: x - y, None, [x], [np.nan])
    with pytest.raises(pz.EvaluationError, match="residual block 2"):
        smoother.update()
    bad.remove()
    problem.set_bounds(x, 0, 9)
    with pytest.raises(ValueError, match="bounds"):
        smoother.update()
    problem.set_bounds(x)
    smoother.update()
    assert_allclose(x, 2)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["parking-garage", "intel"])
def test_a_real_graph_replays_to_its_optimum(data, name):
    graph = pz.formats.read(data / f"g2o/{name}.g2o")
    whole, edges, poses = graph.to_problem(), graph.edges, graph.poses
    group, optimum = (pz.SE3, 0.6193453) if name == "parking-garage" else (pz.SE2, 22.50236)
    cost = whole.get_cost_function_for_residual_block(whole.get_residual_blocks()[0])
    roots = np.linalg.cholesky(edges.information).transpose(0, 2, 1)
    problem, later = pz.Problem(), np.maximum(edges.first, edges.second)
    problem.add_parameter_block(poses, whole.get_manifold(poses[0]))
    problem.set_parameter_block_constant(poses[0])
    smoother = pz.Smoother(problem)
    for k in range(1, len(poses)):
        own = np.flatnonzero(later == k)
        odometry = own[edges.first[own] == k - 1][0]
        poses[k] = (group(poses[k - 1]) @ group(edges.measurements[odometry])).array
        blocks = [(poses, edges.first[own]), (poses, edges.second[own])]
        problem.add_residual_blocks(cost, None, blocks, [edges.measurements[own], roots[own]])
        smoother.update()
    assert whole.evaluate().cost < 1.01 * optimum


def bearing(point, place, seen):
    return ((point - place) / np.linalg.norm(point - place) - seen) / 0.005


@pytest.mark.parametrize("parallax", [0.01, 0.03, 0.05])
@pytest.mark.parametrize("guess", [4, 15])
def test_a_landmark_seen_by_bearings_does_not_run_off(guess, parallax):
    rays = np.array([[np.cos(angle), np.sin(angle)] for angle in (0.1, 0.1 + parallax)])
    point, problem, cost = guess * rays[0], pz.Problem(), pz.autodiff(bearing)
    smoother = pz.Smoother(problem)
    for place, ray in zip([[0, 0], [0.5, 0]], rays, strict=True):
        problem.add_residual_block(cost, None, [point], [place, ray])
        smoother.update()
    distance, _ = np.linalg.solve(rays.T, [0.5, 0])
    assert_allclose(point, distance * rays[0], rtol=1e-3)


@pytest.mark.parametrize("seed", range(6))
def test_a_window_with_a_free_gauge_never_raises_the_cost(seed):
    random, problem = np.random.default_rng(seed), pz.Problem()
    sight = pz.autodiff(lambda pose, point, seen: (pz.SE2(pose).inverse() @ point - seen) / 0.05)
    poses, truth = np.outer(range(9), [0.5, 0, 0]), random.uniform(-8, 8, (3, 2))
    points, smoother = truth.copy(), pz.Smoother(problem)
    problem.add_parameter_block(poses, pz.SE2.manifold())
    for k in range(1, 9):
        poses[k] = (pz.SE2(poses[k - 1]) @ pz.SE2([0.5, 0, 0])).array
        step = random.normal([0.5, 0, 0], 0.02)
        problem.add_residual_block(BETWEEN, None, [poses[k - 1], poses[k]], [step])
        seen = random.normal(truth - [0.5 * k, 0], 0.05)
        problem.add_residual_blocks(sight, None, [poses[k], points], [seen])
        if k > 2:
            problem.marginalize(poses[k - 3])
        before = problem.evaluate().cost
        smoother.update()
        assert problem.evaluate().cost <= 1.03 * before + 1e-9


def test_a_loss_that_is_exchanged_counts_as_an_edit():
    (problem, x), loss = single(lambda x: x, 0), pz.LossFunctionWrapper(None)
    problem.add_residual_block(lambda x: x - 10, loss, [x])
    smoother = pz.Smoother(problem)
    converge(smoother)
    loss.reset(pz.ScaledLoss(None, 99))
    smoother.update()
    assert_allclose([x[0], smoother.marginals(x).item()], [9.9, 0.01])


def test_a_stiff_measurement_does_not_drown_the_others():
    x, problem = np.zeros((2, 1)), pz.Problem()
    problem.add_residual_blocks(lambda a, value: a - value, None, [x], [[[0.0], [6.0]]])
    problem.add_residual_block(lambda a, b: (b - a - 2) * 1e8, None, [x[0], x[1]])
    smoother = pz.Smoother(problem)
    smoother.update()
    assert_allclose(x.ravel(), [2, 4], rtol=1e-5)
    with pytest.raises(pz.EvaluationError, match="steep"):
        smoother.marginals(x)


def test_no_rows_are_nothing_to_marginalize():
    table, problem = np.zeros((2, 1)), pz.Problem()
    problem.add_parameter_block(table)
    assert problem.marginalize((table, [])) is None
    assert problem.num_parameter_blocks == 2


@pytest.mark.parametrize("is_one_block", [False, True])
def test_a_huge_value_with_a_tiny_slope_hides_no_later_measurement(is_one_block):
    rng = np.random.default_rng(0)
    slopes = rng.normal(size=(20, 6, 2))
    slopes[0, :, 0] *= 1e-30
    pairs = np.zeros((20, 2))
    problem = pz.Problem()
    smoother = pz.Smoother(problem)
    line = pz.autodiff(lambda *inputs: inputs[-2] @ np.concatenate(inputs[:-2]) - inputs[-1])
    blocks = [pairs] if is_one_block else [pairs[:, :1], pairs[:, 1:]]
    problem.add_residual_blocks(line, None, blocks, [slopes, rng.normal(size=(20, 6))])
    for _ in range(4):
        smoother.update()
    later = np.zeros((100, 1))
    problem.add_residual_blocks(pz.autodiff(lambda x: x - 5), None, [later])
    smoother.update()
    np.testing.assert_allclose(later, 5)


def test_marginals_of_ranges_are_those_of_a_fresh_covariance(random):
    truth = np.c_[np.arange(60.0), np.sin(np.arange(60) / 9) / 4]
    track, beacon, problem = truth.copy(), np.array([70.0, 3.0]), pz.Problem()
    problem.add_parameter_block(track)
    problem.set_parameter_block_constant(track[0])
    step = pz.autodiff(lambda a, b, z: (b - a - z) / 0.05)
    distance = pz.autodiff(lambda a, b, z: (np.linalg.norm(a - b) - z) / 0.1)
    smoother = pz.Smoother(problem)
    for k in range(1, 60):
        moved = random.normal(truth[k] - truth[k - 1], 0.05)
        problem.add_residual_block(step, None, [track[k - 1], track[k]], [moved])
        measured = random.normal(np.linalg.norm(truth[k] - [70, 8]), 0.1)
        problem.add_residual_block(distance, None, [track[k], beacon], [measured])
        smoother.update()
        if k >= 30:
            before = track.copy()
            assert_allclose(
                smoother.marginals(beacon), pz.Covariance(problem).marginals(beacon), 1e-5
            )
            assert_array_equal(track, before)
