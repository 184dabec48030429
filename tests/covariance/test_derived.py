"""Free networks, leverage and propagation, against dense NumPy."""

import numpy as np
import problems
import pytest
from numpy.testing import assert_allclose
from scipy import linalg
from support import COST_KINDS, differences

import piazzi as pz

ALGORITHMS = pytest.mark.parametrize(
    "algorithm", ["auto", "sparse_cholesky", "sparse_qr", "dense_svd"]
)


def length(a, b):
    return np.linalg.norm(a - b)


def network(random, count=20, origin=0.0, unit=1.0, kind="autodiff", loss=None):
    points, problem = (random.uniform(0, 100, (count, 2)) + origin) * unit, pz.Problem()
    first, second = np.triu_indices(count, 1)
    kept = second - first <= 4
    cost = COST_KINDS[kind](lambda a, b: (length(a, b) / unit - 50) / 20)
    handles = problem.add_residual_blocks(
        cost, loss, [(points, first[kept]), (points, second[kept])]
    )
    return problem, points, handles


def jacobian_of(problem, blocks):
    return problem.evaluate(parameter_blocks=blocks).jacobian.toarray()


def with_inner_constraints(jacobian, datum, defect):
    """The classical way: the normal equations, bordered by the null vectors on the datum."""
    border = np.linalg.svd(jacobian)[2][-defect:].T * datum[:, None]
    bordered = np.block([[jacobian.T @ jacobian, border], [border.T, np.zeros((defect, defect))]])
    return np.linalg.inv(bordered)[:-defect, :-defect]


def hat_diagonal(jacobian):
    return (linalg.orth(jacobian / np.linalg.norm(jacobian, axis=0), 1e-9) ** 2).sum(axis=1)


@ALGORITHMS
@pytest.mark.parametrize("rows", [np.arange(20), np.array([3, 11])], ids=["all", "two"])
def test_a_datum_gives_the_solution_with_inner_constraints(algorithm, rows, random):
    problem, points, handles = network(random, loss=pz.CauchyLoss(2))
    jacobian = jacobian_of(problem, [points])
    expected = with_inner_constraints(jacobian, np.isin(np.arange(40) // 2, rows), 3)
    covariance = pz.Covariance(problem, datum=(points, rows), algorithm_type=algorithm)
    close = {"atol": 1e-8 * expected.max()}
    assert_allclose(covariance.matrix([points]), expected, **close)
    blocks = expected.reshape(20, 2, 20, 2)
    others = random.permutation(20)
    assert_allclose(covariance.marginals(points), blocks[range(20), :, range(20)], **close)
    assert_allclose(
        covariance.block(points, (points, others)), blocks[range(20), :, others], **close
    )
    assert_allclose(covariance.leverage(handles)[:, 0], hat_diagonal(jacobian), atol=1e-8)


@pytest.mark.parametrize("kind", ["autodiff", "central"])
@pytest.mark.parametrize(("origin", "unit"), [(5e6, 1), (0, 1e-9), (0, 1e6)])
def test_neither_units_nor_origin_nor_route_change_a_free_network(origin, unit, kind):
    def results(**options):
        problem, points, handles = network(np.random.default_rng(0), **options)
        covariance = pz.Covariance(problem, datum=points)
        scale = options.get("unit", 1)
        side = covariance.propagate(length, [points[0], points[-1]]).standard_error / scale
        return np.r_[
            covariance.marginals(points).ravel() / scale**2,
            covariance.leverage(handles)[:, 0],
            side,
        ]

    assert_allclose(results(origin=origin, unit=unit, kind=kind), results(), rtol=2e-4, atol=1e-5)


@pytest.mark.parametrize("algorithm", ["auto", "sparse_cholesky"])
def test_a_bundle_has_its_leverages_and_pairs_through_the_schur_complement(algorithm):
    problem, (cameras, points) = problems.bundle_adjustment(4, 120)
    problem.set_parameter_block_variable(cameras)
    jacobian = jacobian_of(problem, [cameras, points])
    datum = np.arange(jacobian.shape[1]) >= jacobian.shape[1] - points.size
    expected = with_inner_constraints(jacobian, datum, 7)
    covariance = pz.Covariance(problem, datum=points, algorithm_type=algorithm)
    found = covariance.leverage(problem.get_residual_blocks())
    assert_allclose(found.ravel(), hat_diagonal(jacobian), atol=1e-6)
    size = (~datum).sum() // 4
    pairs = expected[datum][:, ~datum].reshape(120, 3, 4, size)[range(120), :, np.arange(120) % 4]
    found = covariance.block(points, (cameras, np.arange(120) % 4), tangent=True)
    assert_allclose(found, pairs, atol=1e-5 * np.abs(pairs).max())


def test_a_network_in_one_block_and_one_with_no_gauge_take_a_datum():
    heights, problem = np.zeros(5), pz.Problem()
    problem.add_residual_block(np.diff, None, [heights])
    steps = np.diff(np.eye(5), axis=0)
    assert_allclose(
        pz.Covariance(problem, datum=heights).block(heights),
        np.linalg.pinv(steps.T @ steps),
        atol=1e-12,
    )
    problem.add_residual_block(lambda h: h[0], None, [heights])
    assert_allclose(
        pz.Covariance(problem, datum=heights).block(heights).diagonal(), [1, 2, 3, 4, 5]
    )


def test_a_datum_that_leaves_a_direction_free_is_refused(random):
    problem, points, _ = network(random)
    with pytest.raises(pz.RankDeficientError, match="datum="):
        pz.Covariance(problem)
    with pytest.raises(ValueError, match="1 of the 3 free directions"):
        pz.Covariance(problem, datum=points[0])
    with pytest.raises(ValueError, match="no blocks"):
        pz.Covariance(problem, datum=[])
    with pytest.raises(ValueError, match="null_space_rank"):
        pz.Covariance(problem, datum=points, null_space_rank=-1)


@pytest.mark.parametrize("kind", ["autodiff", "central"])
def test_propagation_takes_tables_manifolds_constants_and_data(kind, random):
    poses, problem = pz.SE3.exp(random.normal(size=(30, 6))).array, pz.Problem()
    problem.add_parameter_block(poses, pz.SE3.manifold())
    problem.add_residual_blocks(
        lambda a, b: (pz.SE3(a).inverse() @ pz.SE3(b)).log(), None, [poses[:-1], poses[1:]]
    )
    problem.set_parameter_block_constant(poses[0])
    covariance = pz.Covariance(problem)

    def seen(a, b, point):
        return pz.SE3(a).inverse() @ pz.SE3(b) @ point

    others, points, before = random.permutation(30), random.normal(size=(30, 3)), poses.copy()
    poses[:] = poses[0]  # The covariance is a snapshot.
    found = covariance.propagate(COST_KINDS[kind](seen), [poses, (poses, others)], [points])
    assert found.value.shape == found.standard_error.shape == (30, 3)
    for k in 0, 7, 29:
        both = np.r_[before[k], before[others[k]]]
        slopes = differences(lambda x, k=k: seen(x[:7], x[7:], points[k]), both)
        joint = covariance.matrix([poses[k], poses[others[k]]])
        assert_allclose(found.value[k], seen(both[:7], both[7:], points[k]))
        assert_allclose(found.covariance[k], slopes @ joint @ slopes.T, rtol=1e-5, atol=1e-6)


def test_what_a_loose_block_determines_is_finite_and_what_cannot_be_evaluated_is_nan():
    firm, loose, unused, problem = (
        np.array([[1.0], [-1], [2]]),
        np.array([2.0, 3]),
        np.ones(1),
        pz.Problem(),
    )
    problem.add_residual_blocks(lambda x: x, None, [firm])
    problem.add_residual_block(lambda p, x: p[0] * p[1] - x, None, [loose, firm[0]])
    problem.add_parameter_block(unused)
    covariance = pz.Covariance(problem)
    found = covariance.propagate(lambda p, u: [p[0] * p[1], p[0], u[0]], [loose, unused])
    assert_allclose(found.standard_error, [np.sqrt(2), np.inf, np.inf])
    assert_allclose(
        covariance.propagate(lambda x: np.log(x[0]), [firm]).standard_error, [1, np.nan, 0.5]
    )


def test_a_line_in_unix_time_keeps_its_digits():
    t, line, problem = np.arange(50.0), np.zeros(2), pz.Problem()
    handles = problem.add_residual_blocks(lambda p, t: p[0] + p[1] * t, None, [line], [1.7e9 + t])
    covariance = pz.Covariance(problem)
    expected = 1 / 50 + (t - t.mean()) ** 2 / (50 * t.var())
    assert_allclose(covariance.leverage(handles)[:, 0], expected, rtol=1e-6)
    found = covariance.propagate(lambda p: p[0] + p[1] * (1.7e9 + t), [line])
    assert_allclose(found.standard_error**2, expected, rtol=1e-6)


def test_a_measurement_of_constants_has_no_leverage_and_a_later_one_is_refused():
    x, problem = np.zeros((2, 2)), pz.Problem()
    handles = problem.add_residual_blocks(lambda x: x, None, [x])
    problem.set_parameter_block_constant(x[0])
    covariance = pz.Covariance(problem)
    assert_allclose(covariance.leverage(handles), [[0, 0], [1, 1]])
    with pytest.raises(ValueError, match="was not in the problem"):
        covariance.leverage(problem.add_residual_block(lambda x: x, None, [x[1]]))


@pytest.mark.parametrize("distance", [1e6, 1e9, 1e10])
def test_a_far_point_counts_as_it_does_by_its_inverse_depth(distance, random):
    def variances(is_inverse):
        def stereo(shift, point, is_far):
            x, y, w = point if is_far and is_inverse else np.r_[point[:2], 1] / point[2]
            return (
                700 * np.array([x - w * shift[0], x - w * (shift[0] + 0.5), y - w * shift[1]])
                + shift[2] * w**0
            )

        shifts, problem = np.array([[0.0, 0, 0], [1, 0.3, 0]]), pz.Problem()
        points = np.random.default_rng(0).uniform([-5, -3, 10], [5, 3, 40], (300, 3))
        points[0] = [0.2, 0.1, 1 / distance] if is_inverse else distance * np.array([0.2, 0.1, 1])
        frame, row = np.divmod(np.arange(600), 300)
        problem.add_residual_blocks(stereo, None, [(shifts, frame), (points, row)], [row == 0])
        problem.set_parameter_block_constant(shifts[0])
        return pz.Covariance(problem).block(shifts[1])

    assert_allclose(variances(False), variances(True), rtol=1e-5)


def test_a_far_point_in_the_datum_costs_an_invariant_no_digits(random):
    problem, points, _ = network(random)
    far = np.array([1e8, 3e7])
    problem.add_residual_blocks(lambda a, b: 1e-3 * length(a, b), None, [points[:4], far])
    near, both = (pz.Covariance(problem, datum=datum) for datum in (points, [points, far]))
    assert near.gauge_size == both.gauge_size == 3
    errors = [
        each.propagate(length, [points[:-1], points[1:]]).standard_error for each in (near, both)
    ]
    assert_allclose(*errors, rtol=1e-5)


def test_a_long_stiff_chain_has_its_leverages_and_errors():
    """Each second difference is measured once, and nothing checks it."""
    x, problem = np.zeros((20_000, 1)), pz.Problem()

    def bend(a, b, c):
        return a - 2 * b + c

    handles = problem.add_residual_blocks(bend, None, [x[:-2], x[1:-1], x[2:]])
    problem.set_parameter_block_constant(x[:2])
    covariance = pz.Covariance(problem)
    assert_allclose(covariance.leverage(handles[-5:]), 1, atol=1e-3)
    assert_allclose(covariance.propagate(bend, list(x[-3:])).standard_error, 1, atol=1e-3)
