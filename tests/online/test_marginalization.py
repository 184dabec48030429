"""Marginalization, against dense Schur complements and full smoothing."""

import gc
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import COST_KINDS, TIGHT, differences

import piazzi as pz


def between(a, b, measured):
    return (pz.SE2(measured).inverse() @ pz.SE2(a).inverse() @ pz.SE2(b)).log() / 0.02


BETWEEN = pz.autodiff(between)
STEP = pz.SE2([1, 0, 0.2])


def normal_equations(problem, blocks):
    found = problem.evaluate(parameter_blocks=blocks)
    return (found.jacobian.T @ found.jacobian).toarray(), found.gradient


def noisy_graph(random, cost=BETWEEN, loss=None):
    poses, problem = pz.SE2.exp(random.normal(size=(6, 3))).array, pz.Problem()
    first, second = np.triu_indices(6, 1)
    noise = pz.SE2.exp(random.normal(0, 0.05, (15, 3)))
    measured = pz.SE2(poses[first]).inverse() @ pz.SE2(poses[second]) @ noise
    problem.add_residual_blocks(cost, loss, [(poses, first), (poses, second)], [measured.array])
    problem.set_manifold(poses, pz.SE2.manifold())
    return problem, poses


@pytest.mark.parametrize("kind", ["autodiff", "central"])
@pytest.mark.parametrize("loss", [None, pz.HuberLoss(1), pz.TolerantLoss(1, 2)], ids=repr)
@pytest.mark.parametrize("constant", [[], [0], [5]], ids=str)
def test_what_is_left_is_the_schur_complement(kind, loss, constant, random):
    problem, poses = noisy_graph(random, COST_KINDS[kind](between), loss)
    problem.set_parameter_block_constant((poses, constant))
    hessian, gradient = normal_equations(problem, [poses])
    gain = hessian[6:, :6] @ np.linalg.pinv(hessian[:6, :6])
    prior = problem.marginalize(poses[:2])
    found = normal_equations(problem, [poses[2:]])
    assert_allclose(found[0], hessian[6:, 6:] - gain @ hessian[:6, 6:], atol=1e-3)
    assert_allclose(found[1], gradient[6:] - gain @ gradient[:6], atol=1e-5)
    assert not problem.has_parameter_block(poses[0])
    assert len(problem.evaluate_residual_block(prior).residuals) == (12 if constant == [0] else 9)


def test_the_prior_has_right_derivatives_away_from_its_origin(random):
    problem, poses = noisy_graph(random)
    prior = problem.marginalize(poses[0])
    start = pz.SE2(poses[1:]) @ pz.SE2.exp(random.normal(0, 0.3, (5, 3)))

    def evaluate(step):
        poses[1:] = (start @ pz.SE2.exp(step.reshape(5, 3))).array
        return problem.evaluate(parameter_blocks=[poses[1:]], residual_blocks=[prior])

    expected = differences(lambda step: evaluate(step).residuals, np.zeros(15))
    assert_allclose(evaluate(np.zeros(15)).jacobian.toarray(), expected, atol=1e-6)


def test_a_linear_window_in_a_ring_buffer_equals_full_smoothing(random):
    matrices, values = random.normal(size=(40, 3, 6)), random.normal(size=(40, 3))
    cost = pz.autodiff(lambda a, b, c, matrix, value: matrix @ np.r_[a, b, c] - value)
    ring, problem, dense = np.zeros((5, 2)), pz.Problem(), np.zeros((40, 3, 84))
    for k in range(40):
        if k >= 3:
            problem.marginalize(ring[(k - 3) % 5])
        blocks = [(ring, (k + j) % 5) for j in range(3)]
        problem.add_residual_block(cost, None, blocks, [matrices[k], values[k]])
        dense[k, :, 2 * k : 2 * k + 6] = matrices[k]
    pz.solve(problem, **TIGHT)
    expected = np.linalg.lstsq(dense.reshape(120, 84), values.ravel(), rcond=None)[0]
    assert_allclose(ring[np.arange(37, 42) % 5].ravel(), expected[-10:], rtol=1e-9)
    assert problem.num_residual_blocks == 4


def slide(random, frames, is_anchored, **options):
    """A window of five poses, each tied to three before it. Returns the last pose and its truth."""
    ring, problem, truth = np.zeros((5, 3)), pz.Problem(), [pz.SE2.identity()]
    problem.add_parameter_block(ring, pz.SE2.manifold())
    if is_anchored:
        problem.set_parameter_block_constant(ring[0])
    for k in range(1, frames):
        if k >= 5:
            problem.marginalize(ring[k % 5], **options)
        truth.append(truth[-1] @ STEP)
        ring[k % 5] = (pz.SE2(ring[(k - 1) % 5]) @ STEP).array
        seers = np.arange(max(k - 3, 0), k)
        exact = pz.SE2([truth[j].array for j in seers]).inverse() @ truth[k]
        measured = exact @ pz.SE2.exp(random.normal(0, 0.02, (len(seers), 3)))
        problem.add_residual_blocks(
            BETWEEN, None, [(ring, seers % 5), (ring, k % 5)], [measured.array]
        )
        pz.solve(problem)
    return problem, ring[k % 5], truth[k]


@pytest.mark.parametrize("first_estimate_jacobians", [False, True])
def test_a_nonlinear_window_is_consistent(first_estimate_jacobians, random):
    squares = []
    for _ in range(100):
        problem, pose, truth = slide(
            random, 12, True, first_estimate_jacobians=first_estimate_jacobians
        )
        error = (pz.SE2(pose).inverse() @ truth).log()
        squares.append(
            error @ np.linalg.solve(pz.Covariance(problem).block(pose, tangent=True), error)
        )
    assert abs(np.mean(squares) - 3) < 3 * np.sqrt(6 / 100)


@pytest.mark.parametrize(("first_estimate_jacobians", "is_kept"), [(None, True), (False, False)])
def test_first_estimates_keep_a_free_gauge_free(first_estimate_jacobians, is_kept, random):
    """A change of scale is no rigid motion, so a prior is blind to it only at its origins."""
    points, problem = random.normal(size=(7, 2)), pz.Problem()
    first, second = np.triu_indices(7, 1)
    problem.add_residual_blocks(
        lambda a, b: np.arctan2(*(a - b)), None, [(points, first), (points, second)]
    )
    problem.marginalize(points[:2])
    points += random.normal(0, 0.05, points.shape)
    prior = problem.marginalize(points[2], first_estimate_jacobians=first_estimate_jacobians)
    assert (len(problem.evaluate_residual_block(prior).residuals) == 4 * 2 - 3) == is_kept


@pytest.mark.parametrize("weakness", [1, 1e-3, 1e-7, 0])
def test_many_points_leave_the_schur_complement_down_to_its_weakest_direction(weakness, random):
    cameras, points, problem = np.zeros((6, 3)), np.zeros((150, 2)), pz.Problem()
    camera, point = random.integers(6, size=600), np.arange(150).repeat(4)
    slopes = random.normal(size=(600, 5))
    slopes[:, 2] = slopes[:, 1] + weakness * slopes[:, 2]
    problem.add_residual_blocks(
        lambda c, p, a: a[:3] @ c + a[3:] @ p - 1,
        None,
        [(cameras, camera), (points, point)],
        [slopes],
    )
    whole = problem.evaluate(parameter_blocks=[points, cameras]).jacobian.toarray()
    expected = np.linalg.svd(np.linalg.qr(whole, "r")[300:, 300:])[1][: 18 if weakness else 12]
    problem.marginalize(points)
    assert_allclose(np.linalg.svd(problem.evaluate().jacobian.toarray())[1], expected, rtol=1e-6)


def test_a_row_that_is_used_again_has_its_manifold_and_bounds(random):
    problem, poses = noisy_graph(random)
    problem.set_bounds(poses[0], -9, 9)
    problem.set_parameter_block_constant(poses[0])
    problem.marginalize(poses[0])
    problem.add_residual_block(BETWEEN, None, [poses[0], poses[1]], [STEP.array])
    assert problem.get_manifold(poses[0]) is pz.SE2.manifold()
    assert problem.get_bounds(poses[0])[1].tolist() == [9] * 3
    assert not problem.is_parameter_block_constant(poses[0])


def test_a_block_that_is_barely_seen_leaves_nothing():
    point, pose, problem = np.ones(2), np.zeros(2), pz.Problem()
    problem.add_residual_block(lambda a, b: np.linalg.norm(a - b) - 3, None, [point, pose])
    assert problem.marginalize(point) is None
    assert (problem.num_residual_blocks, problem.num_parameter_blocks) == (0, 1)


class Positive(pz.Manifold):
    ambient_size = tangent_size = 1

    def plus(self, x, delta):
        return x * np.exp(delta)

    def plus_jacobian(self, x):
        return x


class Measurable(Positive):
    def minus(self, y, x):
        return np.log(y / x)

    def minus_jacobian(self, x):
        return 1 / x


def test_a_manifold_in_python_needs_minus_and_travels_with_the_prior():
    a, b, problem = np.ones(1), np.ones(1), pz.Problem()
    problem.add_residual_block(lambda a, b: np.log([a / 2, b / a / 3]), None, [a, b])
    problem.set_manifold(a, Positive())
    problem.set_manifold(b, Positive())
    with pytest.raises(NotImplementedError, match="minus"):
        problem.marginalize(a)
    assert problem.has_parameter_block(a)
    problem.set_manifold(b, Measurable())
    problem.marginalize(a)
    problem.set_manifold(b, None)
    gc.collect()
    with ThreadPoolExecutor(1) as executor:
        pz.solve_batch([problem], executor=executor)
    assert_allclose(b, 6, rtol=1e-6)


def test_a_view_of_a_row_keeps_its_manifold_through_many_uses():
    ring, problem = np.zeros((2, 3)), pz.Problem()
    problem.add_parameter_block(ring, pz.SE2.manifold())
    for _ in range(3):
        problem.marginalize(ring[0])
        problem.add_residual_block(BETWEEN, None, [ring[0], ring[1]], [STEP.array])
        assert problem.has_manifold(ring[0])


def test_a_new_array_at_the_address_of_a_marginalized_one_inherits_nothing():
    problem = pz.Problem()
    for _ in range(20):
        block = np.zeros(3)
        problem.add_parameter_block(block)
        assert not problem.has_manifold(block)
        problem.set_manifold(block, pz.SE2.manifold())
        problem.marginalize(block)
        del block
