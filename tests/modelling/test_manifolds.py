import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.spatial.transform import Rotation
from support import TIGHT, differences, single

import piazzi as pz


def turn(x, delta):
    c, s = np.cos(delta[0]), np.sin(delta[0])
    return np.array([c * x[0] - s * x[1], s * x[0] + c * x[1]])


def angle(y, x):
    return np.array([np.arctan2(x[0] * y[1] - x[1] * y[0], x @ y)])


class Circle(pz.Manifold):
    ambient_size, tangent_size = 2, 1
    plus, minus = staticmethod(turn), staticmethod(angle)

    def plus_jacobian(self, x):
        return np.array([[-x[1]], [x[0]]])

    def minus_jacobian(self, x):
        return np.array([[-x[1], x[0]]]) / (x @ x)


def unit(random, size):
    x = random.normal(0, 1, size)
    return x / np.linalg.norm(x)


MANIFOLDS = {
    "euclidean": (pz.EuclideanManifold(3), lambda r: r.normal(0, 1, 3)),
    "subset": (pz.SubsetManifold(4, [2, 0]), lambda r: r.normal(0, 1, 4)),
    "quaternion": (pz.QuaternionManifold(), lambda r: unit(r, 4)),
    "eigen": (pz.EigenQuaternionManifold(), lambda r: unit(r, 4)),
    "circle": (pz.SphereManifold(2), lambda r: unit(r, 2)),
    "sphere": (pz.SphereManifold(5), lambda r: 3 * unit(r, 5)),
    "north pole": (pz.SphereManifold(3), lambda r: np.array([0, 0, 1.0])),
    "south pole": (pz.SphereManifold(3), lambda r: np.array([0, 0, -1.0])),
    "line": (pz.LineManifold(3), lambda r: np.r_[r.normal(0, 1, 3), unit(r, 3)]),
    "autodiff": (pz.AutoDiffManifold(turn, angle, 2, 1), lambda r: unit(r, 2)),
    "own": (Circle(), lambda r: unit(r, 2)),
    "product": (
        pz.ProductManifold(pz.QuaternionManifold(), pz.SubsetManifold(2, [1]), Circle()),
        lambda r: np.r_[unit(r, 4), r.normal(0, 1, 2), unit(r, 2)],
    ),
}


@pytest.mark.parametrize("name", MANIFOLDS)
def test_the_axioms(name, random):
    manifold, sample = MANIFOLDS[name]
    zero = np.zeros(manifold.tangent_size)
    for size in [1e-12, 1e-6, *[0.4] * 10]:
        x, delta = sample(random), random.normal(0, size, len(zero))
        y = manifold.plus(x, delta)
        assert_allclose(manifold.plus(x, zero), x, atol=1e-15)
        assert_allclose(manifold.minus(x, x), zero, atol=1e-15)
        assert_allclose(manifold.minus(y, x), delta, atol=1e-14)
        assert_allclose(manifold.plus(x, manifold.minus(y, x)), y, atol=1e-14)
        up, down = manifold.plus_jacobian(x), manifold.minus_jacobian(x)
        assert_allclose(up, differences(lambda d, x=x: manifold.plus(x, d), zero), atol=1e-9)
        assert_allclose(down, differences(lambda y, x=x: manifold.minus(y, x), x), atol=1e-9)
        assert_allclose(down @ up, np.eye(len(zero)), atol=1e-14)
        assert_allclose(manifold.right_multiply_by_plus_jacobian(x, down), down @ up)


@pytest.mark.parametrize("kind", [pz.autodiff, pz.numeric_diff])
@pytest.mark.parametrize("name", MANIFOLDS)
def test_a_solve_moves_along_the_manifold(name, kind, random):
    manifold, sample = MANIFOLDS[name]
    start = sample(random)
    target = manifold.plus(start, random.normal(0, 0.3, manifold.tangent_size))
    # A line has no preferred point, so only the offset across it counts.
    across = np.eye(len(start))
    if name == "line":
        across[:3, :3] -= np.outer(target[3:], target[3:])
    problem, x = single(kind(lambda x: across @ (x - target)), start)
    problem.set_manifold(x, manifold)
    jacobian = problem.evaluate().jacobian.toarray()
    assert_allclose(jacobian, across @ manifold.plus_jacobian(start), atol=1e-8)
    summary = pz.solve(problem, **TIGHT)
    assert summary.num_effective_parameters == manifold.tangent_size
    assert_allclose(across @ x, across @ target, atol=1e-9)


def test_a_quaternion_step_is_half_a_rotation_vector_on_the_left(random):
    q, delta = unit(random, 4), random.normal(0, 0.3, 3)
    expected = (Rotation.from_rotvec(2 * delta) * Rotation.from_quat(q)).as_quat()
    assert_allclose(pz.EigenQuaternionManifold().plus(q, delta), expected)
    assert_allclose(pz.QuaternionManifold().plus(np.roll(q, 1), delta), np.roll(expected, 1))


def test_rows_of_a_table_may_have_different_manifolds():
    table, problem = np.zeros((3, 2)), pz.Problem()
    problem.add_residual_blocks(pz.autodiff(lambda x: x - 1), None, [table])
    problem.set_manifold(table[0], pz.SubsetManifold(2, [0]))
    problem.set_manifold(table[2], pz.SubsetManifold(2, [0, 1]))
    assert problem.is_parameter_block_constant(table).tolist() == [False, False, True]
    pz.solve(problem, **TIGHT)
    assert_allclose(table, [[0, 1], [1, 1], [0, 0]])


@pytest.mark.parametrize(
    "build",
    [
        lambda: pz.SubsetManifold(2, [2]),
        lambda: pz.SubsetManifold(2, [1, 1]),
        lambda: pz.SphereManifold(1),
        lambda: pz.LineManifold(1),
        lambda: pz.EuclideanManifold(-1),
        lambda: pz.AutoDiffManifold(lambda x, d: d, angle, 2, 1),
        lambda: pz.QuaternionManifold().plus(np.ones(3), np.ones(3)),
        lambda: pz.Problem().add_parameter_block(np.ones(3), pz.QuaternionManifold()),
    ],
)
def test_wrong_sizes_are_refused(build):
    with pytest.raises(ValueError):
        build()
