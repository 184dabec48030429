"""A window with no anchor: its prior sees no rigid motion, however large."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import TIGHT, differences

import piazzi as pz

UTM = np.array([5e5, 5e6, 100.0])
POSITION_AND_QUATERNION = pz.ProductManifold(pz.EuclideanManifold(3), pz.EigenQuaternionManifold())
FORMS = {
    "SE2": (pz.SE2, pz.SE2.manifold()),
    "plain": (pz.SE2, None),
    "SE3": (pz.SE3, pz.SE3.manifold()),
    "product": (pz.SE3, POSITION_AND_QUATERNION),
}


def costs_of(group):
    return (
        pz.autodiff(
            lambda a, b, z: (group(z).inverse() @ group(a).inverse() @ group(b)).log() / 0.03
        ),
        pz.autodiff(lambda pose, mark, z: (group(pose).inverse() @ mark - z) / 0.1),
    )


COSTS = {group: costs_of(group) for group in (pz.SE2, pz.SE3)}


def slide(random, form, count, origin=0 * UTM, window=3):
    """Returns the problem, the poses, the marks, the true poses and the last prior."""
    group, manifold = FORMS[form]
    odometry, sighting = COSTS[group]
    twist = np.array([1, 0, 0.1] if group is pz.SE2 else [1, 0, 0, 0.02, 0.03, 0.1])
    dimension = 2 if group is pz.SE2 else 3
    truth = group.exp(np.outer(np.arange(count), twist))
    true_marks = truth @ random.uniform(-4, 4, (count, dimension))
    poses, marks, problem, prior = truth.array.copy(), 0 * true_marks, pz.Problem(), None
    poses[0, :dimension] = origin[:dimension]
    problem.add_parameter_block(poses, manifold)
    for k in range(count):
        if k:
            step = group.exp(twist) @ group.exp(random.normal(0, 0.03, len(twist)))
            poses[k] = (group(poses[k - 1]) @ step).array
            problem.add_residual_block(odometry, None, [poses[k - 1], poses[k]], [step.array])
        rows = np.arange(max(0, k - 2), k + 1)
        seen = random.normal(truth[k].inverse() @ true_marks[rows], 0.1)
        marks[k] = group(poses[k]) @ seen[-1]
        problem.add_residual_blocks(sighting, None, [poses[k], (marks, rows)], [seen])
        pz.solve(problem, **TIGHT | {"max_num_iterations": 12})
        if k >= window:
            prior = problem.marginalize([poses[k - window], marks[k - window]])
    return problem, poses, marks, truth, prior


@pytest.mark.parametrize("origin", [0 * UTM, UTM], ids=["near", "far"])
@pytest.mark.parametrize("form", FORMS)
def test_a_window_follows_the_whole_problem_and_its_prior_sees_no_motion(form, origin):
    group = FORMS[form][0]
    problem, poses, marks, _, prior = slide(np.random.default_rng(1), form, 10, origin)
    whole = slide(np.random.default_rng(1), form, 10, origin, window=10)[1]
    relative = [(group(each[-3]).inverse() @ group(each[-1])).log() for each in (poses, whole)]
    assert_allclose(*relative, atol=2e-3)
    assert np.abs(poses[-1, :2] - whole[-1, :2]).max() < 0.5

    before = problem.evaluate_residual_block(prior).residuals
    motion = group.exp([300, -40, 1.5] if group is pz.SE2 else [300, -40, 7, 0.5, -1, 2])
    shift = origin[: marks.shape[1]]
    poses[:, : len(shift)] -= shift
    poses[:] = (motion @ group(poses)).array
    marks[:] = motion @ (marks - shift)
    poses[:, 3:] *= -1
    assert_allclose(problem.evaluate_residual_block(prior).residuals, before, atol=1e-5)


@pytest.mark.parametrize("form", FORMS)
def test_the_prior_has_its_derivatives_away_from_its_origins_and_after_pickling(form, random):
    group, manifold = FORMS[form]
    problem, poses, marks, _, prior = slide(random, form, 5)
    motion = group.exp([3, -4, 1.5] if group is pz.SE2 else [3, -4, 7, 0.5, -1, 2])
    poses[:] = (motion @ group(poses)).array
    poses[:, 3:] *= -1
    marks[:] = motion @ marks + random.normal(0, 0.2, marks.shape)
    blocks = problem.get_parameter_blocks_for_residual_block(prior)
    cost = pickle.loads(pickle.dumps(problem.get_cost_function_for_residual_block(prior)))
    for k, jacobian in enumerate(problem.evaluate_residual_block(prior).jacobians):

        def residuals(step, k=k):
            is_curved = manifold is not None and np.shares_memory(blocks[k], poses)
            moved = manifold.plus(blocks[k], step) if is_curved else blocks[k] + step
            return cost(*blocks[:k], moved, *blocks[k + 1 :])

        assert_allclose(jacobian, differences(residuals, np.zeros(jacobian.shape[1])), atol=1e-4)


def test_relative_poses_are_consistent_under_a_free_gauge(random):
    squares = []
    for _ in range(60):
        problem, poses, _, truth, _ = slide(random, "SE2", 9)
        problem.set_parameter_block_constant(poses[-3])
        expected = pz.SE2(poses[-3]) @ truth[-3].inverse() @ truth[-1]
        error = (pz.SE2(poses[-1]).inverse() @ expected).log()
        covariance = pz.Covariance(problem).block(poses[-1], tangent=True)
        squares.append(error @ np.linalg.solve(covariance, error))
    assert abs(np.mean(squares) - 3) < 3 * np.sqrt(6 / 60)


def test_velocities_turn_biases_stay_and_gravity_leaves_only_the_heading_free(random):
    def inertial(pose, motion, next_pose, next_motion, measured):
        to_body = pz.SO3(pose[3:]).inverse()
        turn = (to_body @ pz.SO3(next_pose[3:])).log()
        acceleration = to_body @ (next_motion[:3] - motion[:3] + [0, 0, 9.81]) + motion[3:]
        travel = to_body @ (next_pose[:3] - pose[:3])
        found = [
            turn,
            acceleration,
            travel,
            to_body @ motion[:3],
            next_motion[3:] - motion[3:],
            motion[3:],
        ]
        return np.concatenate(found) - measured

    poses, motions = pz.SE3.exp(random.normal(size=(4, 6))).array, random.normal(size=(4, 6))
    problem = pz.Problem()
    problem.add_parameter_block(poses, pz.SE3.manifold())
    blocks = [poses[:-1], motions[:-1], poses[1:], motions[1:]]
    problem.add_residual_blocks(inertial, None, blocks, [random.normal(size=(3, 18))])
    prior = problem.marginalize([poses[:2], motions[:2]])

    def change_by(twist):
        before = problem.evaluate_residual_block(prior).residuals
        poses[:] = (pz.SE3.exp(twist) @ pz.SE3(poses)).array
        motions[:, :3] = pz.SO3.exp(twist[3:]) @ motions[:, :3]
        return np.abs(problem.evaluate_residual_block(prior).residuals - before).max()

    assert change_by([50, 60, -70, 0, 0, 2]) < 1e-8
    assert change_by([0, 0, 0, 0.1, 0, 0]) > 1e-2


def test_a_linear_problem_that_seems_to_allow_a_turn_keeps_a_linear_prior(random):
    points, problem = random.normal(size=(3, 3)), pz.Problem()
    problem.add_residual_blocks(
        lambda a, b: (a - b) @ [1, 2, 3] - 1, None, [points[:-1], points[1:]]
    )
    prior = problem.marginalize(points[1])
    points += random.normal(0, 5, (3, 3))
    expected = ((points[0] - points[2]) @ [1, 2, 3] - 2) ** 2 / 4
    assert_allclose(problem.evaluate_residual_block(prior).cost, expected)


def test_a_linear_window_at_rest_stays_exact(random):
    """Its points coincide but for rounding, and so seem to allow any turn."""
    points, problem = random.normal(size=(12, 3)), pz.Problem()
    tie = pz.autodiff(lambda a, b: (b - a) / 0.1)
    for k in range(1, 12):
        problem.add_residual_blocks(tie, None, [(points, np.arange(max(k - 2, 0), k)), points[k]])
        pz.solve(problem)
        if k >= 4:
            prior = problem.marginalize(points[k - 4])
    cost = problem.get_cost_function_for_residual_block(prior)
    a, b = random.normal(size=(2, 2, 3))
    assert_allclose(cost(*(a + b)) + cost(*(0 * a)), cost(*a) + cost(*b), atol=1e-9)


@pytest.mark.parametrize(
    "manifold", [pz.QuaternionManifold(), pz.EigenQuaternionManifold()], ids=repr
)
def test_a_prior_takes_both_signs_of_a_quaternion_for_one_rotation(manifold, random):
    quaternions, problem = pz.SO3.exp(random.normal(size=(2, 3))).array, pz.Problem()
    problem.add_parameter_block(quaternions, manifold)
    problem.add_residual_block(lambda q: pz.SO3(q).log(), None, [quaternions[0]])
    problem.add_residual_block(
        lambda a, b: (pz.SO3(a).inverse() @ pz.SO3(b)).log(), None, list(quaternions)
    )
    problem.marginalize(quaternions[0])
    quaternions[1] = manifold.plus(quaternions[1], [0.1, 0.2, 0])
    before = problem.evaluate()
    quaternions *= -1
    assert_allclose(problem.evaluate().residuals, before.residuals)
    assert_allclose(problem.evaluate().gradient, before.gradient)
