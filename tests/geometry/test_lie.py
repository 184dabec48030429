"""The Lie groups, against matrix exponentials and GTSAM."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import expm
from support import differences, linearize

import piazzi as pz

GROUPS = {pz.SO2: 1, pz.SE2: 3, pz.SO3: 3, pz.SE3: 6, pz.Sim3: 7}
each_group = pytest.mark.parametrize("group", GROUPS)
each_angle = pytest.mark.parametrize("angle", [0, 1e-12, 1e-7, 1.1e-4, 0.09, 0.11, 1, np.pi - 1e-7])


def generator(group, tangent):
    """The matrix whose exponential is that of the tangent."""
    if group in (pz.SO2, pz.SE2):
        turn, velocity = np.array([[0, -1], [1, 0]]) * tangent[-1], tangent[:-1]
    else:
        velocity = tangent[: 3 * (group is not pz.SO3)]
        turn = np.cross(np.eye(3), tangent[len(velocity) :][:3]) + np.eye(3) * tangent[6:].sum()
    return np.r_[np.c_[turn, velocity], [np.zeros(len(turn) + 1)]] if len(velocity) else turn


def tangent_with(group, angle, random, log_scale=None):
    tangent = random.normal(size=GROUPS[group])
    turn = tangent[-1:] if group in (pz.SO2, pz.SE2) else tangent[3 * (group is not pz.SO3) :][:3]
    turn *= angle / np.linalg.norm(turn)
    tangent[6:] = angle / 2 if log_scale is None else log_scale
    return tangent


@each_group
@each_angle
@pytest.mark.parametrize("log_scale", [None, 0, -1.5])
def test_exp_and_log_have_the_matrix_exponentials_values_and_slopes(
    group, angle, log_scale, random
):
    tangent = tangent_with(group, angle, random, log_scale)
    matrix, slopes = linearize(lambda t: group.exp(t).matrix(), tangent)
    assert_allclose(matrix, expm(generator(group, tangent)).ravel(), atol=1e-13)
    expected = differences(lambda t: expm(generator(group, t)), tangent, 1e-3)
    assert_allclose(slopes, expected, atol=1e-10)
    back, slopes = linearize(lambda t: group.exp(t).log(), tangent)
    assert_allclose(back, tangent, atol=1e-13)
    assert_allclose(slopes, np.eye(len(tangent)), atol=1e-10)


@each_group
def test_stacks_obey_the_group_laws(group, random):
    tangents = random.normal(size=(2, 5, GROUPS[group]))
    a, b = group.exp(tangents[0]), group.exp(tangents[1, :3, None])
    assert_allclose((a @ b).matrix(), a.matrix() @ b.matrix(), atol=1e-13)
    assert_allclose(a.inverse().matrix(), np.linalg.inv(a.matrix()), atol=1e-13)
    assert_allclose(group.from_matrix(a.matrix()).matrix(), a.matrix(), atol=1e-13)
    moved = group.exp(a[2].adjoint() @ tangents[1, 0])
    assert_allclose((moved @ a[2]).matrix(), (a[2] @ b[0, 0]).matrix(), atol=1e-12)
    d = 2 if group in (pz.SO2, pz.SE2) else 3
    points, matrix = random.normal(size=(4, d)), a[0].matrix()
    assert_allclose(a[0] @ points, points @ matrix[:d, :d].T + matrix[:d, d:].sum(axis=1))
    assert not group.identity().log().any()
    assert len(list(a)) == len(a) == 5
    with pytest.raises(TypeError, match="no stack"):
        list(a[0])


@each_group
def test_the_manifold_steps_on_the_right(group, random):
    x, delta = (tangent_with(group, 1, random) for _ in range(2))
    x, manifold = group.exp(x), pickle.loads(pickle.dumps(group.manifold()))
    moved = manifold.plus(x.array, delta)
    assert_allclose(moved, (x @ group.exp(delta)).array)
    assert_allclose(manifold.minus(moved, x.array), delta)
    expected = differences(lambda step: manifold.plus(x.array, step), 0 * delta)
    assert_allclose(manifold.plus_jacobian(x.array), expected, atol=1e-10)
    expected = differences(lambda y: manifold.minus(y, x.array), x.array)
    assert_allclose(manifold.minus_jacobian(x.array), expected, atol=1e-9)

    values, problem = x.array.copy(), pz.Problem()
    problem.add_residual_block(lambda y: (x.inverse() @ group(y)).log(), None, [values])
    problem.set_manifold(values, manifold)
    assert_allclose(problem.evaluate().jacobian.toarray(), np.eye(len(delta)), atol=1e-12)


@each_angle
def test_poses_agree_with_gtsam(angle, random):
    gtsam = pytest.importorskip("gtsam")
    tangent, order = tangent_with(pz.SE3, angle, random), [3, 4, 5, 0, 1, 2]
    ours, theirs = pz.SE3.exp(tangent), gtsam.Pose3.Expmap(tangent[order])
    assert_allclose(ours.matrix(), theirs.matrix(), atol=1e-7)
    assert_allclose(ours.adjoint()[np.ix_(order, order)], theirs.AdjointMap(), atol=1e-7)
    tangent = tangent_with(pz.SE2, angle, random)
    ours, theirs = pz.SE2.exp(tangent), gtsam.Pose2.Expmap(tangent)
    assert_allclose(ours.matrix(), theirs.matrix(), atol=1e-7)
    assert_allclose(ours.adjoint(), theirs.AdjointMap(), atol=1e-7)


def test_the_sign_and_length_of_a_quaternion_do_not_matter(random):
    pose = pz.SE3.exp(random.normal(size=6))
    other = pz.SE3(pose.array * [1, 1, 1, -3, -3, -3, -3])
    assert_allclose(other.log(), pose.log())
    assert_allclose(other.inverse() @ [1, 2, 3], pose.inverse() @ [1, 2, 3])
    assert_allclose(np.abs(pz.SO3([0, 0, 1, 0]).log()), [0, 0, np.pi])


def test_a_matrix_outside_the_group_is_refused(random):
    matrix = pz.SE3.exp(random.normal(size=6)).matrix()
    assert_allclose(pz.SE3.from_matrix(matrix[:3].round(4)).matrix(), matrix, atol=1e-3)
    for wrong in matrix.T, matrix * [-1, 1, 1, 1], 2 * matrix:
        with pytest.raises(ValueError, match="not that of an SE3"):
            pz.SE3.from_matrix(wrong)
    with pytest.raises(ValueError, match="axis of 7"):
        pz.SE3(matrix)
    with pytest.raises(TypeError, match="SO3"):
        pz.SE3.identity() @ pz.SO3.identity()


def test_a_block_keeps_an_element_as_it_was_when_it_was_added():
    target, problem, x = pz.SE2([1, 0, 0]), pz.Problem(), np.zeros(3)
    cost = pz.autodiff(lambda x: (target.inverse() @ pz.SE2(x)).log())
    for position in 1, 3:
        target.array[0] = position
        problem.add_residual_block(cost, None, [x])
    assert_allclose(problem.evaluate().residuals[::3], [-1, -3])
