import numpy as np
import pytest
from numpy.testing import assert_allclose
from problems import bundle_adjustment, pose_graph, project
from scipy.linalg import block_diag
from support import single

import piazzi as pz

each_algorithm = pytest.mark.parametrize("algorithm", list(pz.CovarianceAlgorithmType))


def line(unit=1.0):
    p, problem, t = np.zeros(2), pz.Problem(), np.arange(4) * unit
    cost = pz.autodiff(lambda p, t, y: p[0] + p[1] * t - y)
    problem.add_residual_blocks(cost, None, [p], [t, [1, 2, 2, 4]])
    return problem, p


@each_algorithm
@pytest.mark.parametrize("unit", [1, 1e-12, 1e12])
def test_a_line_in_any_units_after_any_damping(unit, algorithm):
    problem, p = line(unit)
    unused, constant = np.ones(2), np.ones(3)
    problem.add_parameter_block(unused)
    problem.add_residual_block(pz.autodiff(np.sin), None, [constant])
    problem.set_parameter_block_constant(constant)
    pz.solve(problem, initial_trust_region_radius=1e-3, max_num_iterations=2)
    covariance = pz.Covariance(problem, algorithm_type=algorithm)
    assert_allclose(covariance.block(p, p), [[0.7, -0.3 / unit], [-0.3 / unit, 0.2 / unit**2]])
    assert covariance.block(constant, p).tolist() == [[0, 0]] * 3
    with pytest.raises(pz.RankDeficientError):
        covariance.block(unused)


@each_algorithm
def test_a_sum_of_two_unknowns_is_diagnosed(algorithm):
    a, b, problem = np.zeros(1), np.zeros(1), pz.Problem()
    problem.add_parameter_block(a, name="a")
    problem.add_parameter_block(b, name="b")
    problem.add_residual_blocks(pz.autodiff(lambda a, b, y: a + b - y), None, [a, b], [[1, 2, 3]])
    with pytest.raises(
        pz.RankDeficientError, match=r"a \(.*b \(.*gauge.*manifold.*pseudo"
    ) as caught:
        pz.Covariance(problem, algorithm_type=algorithm)
    assert caught.value.null_space_size == 1
    assert [block.name for block in caught.value.blocks] == ["a", "b"]
    for rank in (-1, 1):
        assert_allclose(pz.Covariance(problem, null_space_rank=rank).matrix([a, b]), 1 / 12)


def random_problem(seed):
    random = np.random.default_rng(seed)
    kinds = [None, pz.QuaternionManifold(), pz.SubsetManifold(3, [1]), pz.SphereManifold(3)]
    problem, blocks, lifts = pz.Problem(), [], []
    for k in range(14):
        manifold = kinds[random.integers(4)]
        x = random.normal(0, 1, manifold.ambient_size if manifold else random.integers(1, 8))
        blocks.append(x / np.linalg.norm(x))
        problem.add_parameter_block(blocks[k], manifold)
        lifts.append(manifold.plus_jacobian(blocks[k]) if manifold else np.eye(len(x)))
    for k in range(35):
        own = [blocks[(k + j) % 14] for j in {0, *random.integers(1, 14, k % 3)}]
        matrix = random.normal(0, 1, (5, sum(map(len, own))))
        cost = pz.autodiff(lambda *x, matrix=matrix: np.sin(matrix @ np.concatenate(x) / 3))
        problem.add_residual_block(cost, [None, pz.CauchyLoss(0.5)][k % 2], own)
    problem.set_parameter_block_constant(blocks[3])
    return problem, blocks, block_diag(*lifts)


def dense_covariance(problem, **options):
    jacobian = problem.evaluate(**options).jacobian.toarray()
    free = jacobian.any(axis=0)
    expected = np.zeros((len(free), len(free)))
    expected[np.ix_(free, free)] = np.linalg.inv(jacobian[:, free].T @ jacobian[:, free])
    return expected


@each_algorithm
@pytest.mark.parametrize("seed", range(6))
def test_random_block_problems_match_dense_numpy(seed, algorithm):
    problem, blocks, lift = random_problem(seed)
    options = {"apply_loss_function": seed % 2 == 0}
    expected = dense_covariance(problem, **options)
    covariance = pz.Covariance(problem, algorithm_type=algorithm, num_threads=2, **options)
    for tangent, matrix in ((True, expected), (False, lift @ expected @ lift.T)):
        assert_allclose(covariance.matrix(blocks, tangent), matrix, atol=1e-10)
        pairs = np.block([[covariance.block(a, b, tangent) for b in blocks] for a in blocks])
        assert_allclose(pairs, matrix, atol=1e-10)


@each_algorithm
@pytest.mark.parametrize("build", [lambda: bundle_adjustment(12, 150), lambda: pose_graph(200)])
def test_marginals_match_dense_numpy(build, algorithm):
    problem, tables = build()
    pz.solve(problem)
    expected = dense_covariance(problem)
    covariance = pz.Covariance(problem, algorithm_type=algorithm)
    marginals = [block for table in tables for block in covariance.marginals(table, tangent=True)]
    mask = block_diag(*map(np.ones_like, marginals))
    assert_allclose(block_diag(*marginals), expected * mask, atol=1e-8 * expected.max())
    assert_allclose(covariance.matrix(tables, tangent=True), expected, atol=1e-8 * expected.max())


def test_a_pose_has_rank_six_in_ambient_space():
    problem, (cameras, _) = bundle_adjustment()
    covariance = pz.Covariance(problem)
    assert covariance.block(cameras[3], cameras[3], tangent=True).shape == (6, 6)
    ambient = covariance.marginals(cameras)
    assert ambient.shape == (6, 7, 7)
    assert np.linalg.matrix_rank(ambient).tolist() == [0, 0, 6, 6, 6, 6]


@pytest.mark.parametrize("algorithm", ["auto", "sparse_cholesky", "sparse_qr"])
def test_points_seen_once_are_named_and_leave_the_cameras_alone(algorithm):
    problem, (cameras, _) = bundle_adjustment()
    expected = pz.Covariance(problem).marginals(cameras)
    stray = np.random.default_rng(0).normal(0, 1, (3, 3))
    problem.add_parameter_block(stray, name="stray")
    blocks = [(cameras, [1, 3, 3]), stray]
    problem.add_residual_blocks(pz.autodiff(project), None, blocks, [np.zeros((3, 2))])
    covariance = pz.Covariance(problem, algorithm_type=algorithm)
    assert_allclose(covariance.marginals(cameras), expected, atol=1e-7 * expected.max())
    assert [(b.array is stray, b.row) for b in covariance.unconstrained] == [(1, 0), (1, 1), (1, 2)]
    with pytest.raises(pz.RankDeficientError, match=r"0 of stray.*1 of stray.*2 of stray"):
        covariance.marginals(stray)
    assert np.isinf(covariance.marginals(stray, unconstrained="inf")).all()


@each_algorithm
@pytest.mark.parametrize(("fixed", "size"), [(0, 7), (1, 1)])
def test_a_free_gauge_is_counted(fixed, size, algorithm):
    with pytest.raises(pz.RankDeficientError, match="row 1 of cameras") as caught:
        pz.Covariance(bundle_adjustment(fixed=fixed)[0], algorithm_type=algorithm)
    assert caught.value.null_space_size == size


def test_the_pseudo_inverse_matches_numpy():
    problem, tables = bundle_adjustment(fixed=0)
    jacobian = problem.evaluate().jacobian.toarray()
    expected = np.linalg.pinv(jacobian.T @ jacobian, 1e-12, hermitian=True)
    found = pz.Covariance(problem, null_space_rank=7).matrix(tables, tangent=True)
    assert_allclose(found, expected, atol=1e-8 * expected.max())
    with pytest.raises(pz.RankDeficientError):
        pz.Covariance(problem, null_space_rank=6)


def test_auto_moves_to_qr_when_the_conditioning_asks_for_it():
    e = 2.0**-20
    problem, *x = single(lambda a, b: [a + b, a + (1 + e) * b], 0, 0)
    covariance, root = pz.Covariance(problem), np.array([[1 + e, -1], [-1, 1]]) / e
    assert covariance.algorithm_type == "SPARSE_QR"
    assert_allclose(covariance.matrix(x), root @ root.T, rtol=1e-8)
    assert pz.Covariance(line()[0]).algorithm_type == "SPARSE_CHOLESKY"
    with pytest.raises(pz.RankDeficientError):
        pz.Covariance(problem, min_reciprocal_condition_number=1e-10)


def test_it_matches_ceres():
    pyceres = pytest.importorskip("pyceres")
    random = np.random.default_rng(0)
    matrices = random.normal(0, 1, (4, 3, 6))

    class Linear(pyceres.CostFunction):
        def __init__(self, matrix):
            super().__init__()
            self.set_num_residuals(3)
            self.set_parameter_block_sizes([4, 2])
            self.matrix = matrix

        def Evaluate(self, parameters, residuals, jacobians):
            residuals[:] = self.matrix @ np.concatenate(parameters)
            if jacobians is not None:
                jacobians[0][:], jacobians[1][:] = map(np.ravel, np.hsplit(self.matrix, [4]))
            return True

    q, t, theirs, ours = np.full(4, 0.5), np.ones(2), pyceres.Problem(), pz.Problem()
    costs, loss = list(map(Linear, matrices)), pyceres.CauchyLoss(2.0)
    for cost in costs:
        theirs.add_residual_block(cost, loss, [q, t])
    manifold = pyceres.QuaternionManifold()
    theirs.set_manifold(q, manifold)
    expected = pyceres.Covariance(pyceres.CovarianceOptions())
    assert expected.compute([(q, q), (q, t), (t, t)], theirs)
    linear = pz.autodiff(lambda q, t, matrix: matrix @ np.concatenate([q, t]))
    ours.add_residual_blocks(linear, pz.CauchyLoss(2.0), [q, t], [matrices])
    ours.set_manifold(q, pz.QuaternionManifold())
    for pair in ((q, q), (q, t), (t, t)):
        assert_allclose(pz.Covariance(ours).block(*pair), expected.get_covariance_block(*pair))


def test_it_is_a_snapshot_and_checks_its_arguments():
    problem, x = single(np.square, 1)
    covariance, late = pz.Covariance(problem), np.ones(1)
    x[0] = 5
    problem.add_residual_block(pz.autodiff(np.sin), None, [late])
    assert_allclose(covariance.block(x), 0.25)
    with pytest.raises(ValueError):
        covariance.block(late)
    with pytest.raises(TypeError, match="null_space_rank"):
        pz.Covariance(problem, nullspace_rank=1)
    with pytest.raises(ValueError, match="null_space_rank"):
        pz.Covariance(problem, null_space_rank=1, algorithm_type="sparse_qr")


@pytest.mark.slow
@pytest.mark.parametrize("name", ["parking-garage.g2o", "M3500.g2o"])
def test_real_pose_graphs_match_sparse_solves_by_scipy(data, name):
    from scipy.sparse.linalg import splu

    graph = pz.formats.read_g2o(data / "g2o" / name)
    problem = graph.to_problem()
    pz.solve(problem)
    marginals = pz.Covariance(problem).marginals(graph.poses, tangent=True)
    k = marginals.shape[1]
    jacobian = problem.evaluate().jacobian[:, k:]
    factor = splu((jacobian.T @ jacobian).tocsc())
    for row in (1, 700, len(marginals) - 1):
        units = np.eye(jacobian.shape[1], k, -k * (row - 1))
        expected = units.T @ factor.solve(units)
        assert_allclose(marginals[row], expected, atol=1e-4 * expected.max())


@pytest.mark.parametrize("unit", [1, 1e-9, 1e-12])
def test_the_pseudo_inverse_is_not_spoilt_by_the_units_of_another_column(unit):
    problem, x = single(lambda x: x[0] + x[1] + x[2] * np.arange(4) * unit, np.zeros(3))
    variances = np.diag(pz.Covariance(problem, null_space_rank=-1).block(x))
    assert_allclose(variances, [0.175, 0.175, 0.2 / unit**2])
