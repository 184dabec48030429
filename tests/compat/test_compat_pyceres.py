"""The same scripts on pyceres and on the stand-in."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from piazzi.compat import pyceres as ours

theirs = pytest.importorskip("pyceres")


def solved(pyceres, problem, **more):
    options = pyceres.SolverOptions(
        {"function_tolerance": 1e-14, "parameter_tolerance": 1e-14} | more
    )
    options.linear_solver_type = pyceres.LinearSolverType.DENSE_QR
    options.max_num_iterations = 200
    summary = pyceres.SolverSummary()
    assert options.IsValid("")
    pyceres.solve(options, problem, summary)
    assert summary.IsSolutionUsable()
    assert summary.BriefReport()
    assert summary.FullReport()
    return summary


def exponential(pyceres, t, y):
    class Exponential(pyceres.CostFunction):
        def __init__(self):
            pyceres.CostFunction.__init__(self)
            self.set_num_residuals(1)
            self.set_parameter_block_sizes([1, 1])

        def Evaluate(self, parameters, residuals, jacobians):
            value = np.exp(parameters[0][0] * t + parameters[1][0])
            residuals[0] = value - y
            if jacobians is not None:
                jacobians[0][0], jacobians[1][0] = t * value, value
            return True

    return Exponential()


def curve(pyceres, loss=None):
    m, c, problem = np.array([0.2]), np.array([0.0]), pyceres.Problem()
    t = np.linspace(0, 4, 20)
    costs = [exponential(pyceres, *pair) for pair in zip(t, np.exp(0.3 * t) + np.sin(9 * t) / 4)]
    blocks = [problem.add_residual_block(cost, loss, [m, c]) for cost in costs]
    return problem, m, c, blocks, costs


def robust_fit(pyceres):
    results = []
    for loss in (
        None,
        pyceres.HuberLoss(0.1),
        pyceres.CauchyLoss(0.3),
        pyceres.SoftLOneLoss(0.1),
        pyceres.TrivialLoss(),
        pyceres.LossFunction({"name": "cauchy", "params": [0.3], "magnitude": 2.0}),
    ):
        problem, m, c, *_kept = curve(pyceres, loss)
        summary = solved(pyceres, problem)
        assert summary.termination_type == pyceres.TerminationType.CONVERGENCE
        results += [m, c, summary.initial_cost, summary.final_cost, summary.num_residuals]
    return results


def constants_bounds_and_removal(pyceres):
    problem, m, c, blocks, _kept = curve(pyceres)
    problem.set_parameter_block_constant(c)
    problem.set_parameter_upper_bound(m, 0, 0.25)
    problem.remove_residual_block(blocks[3])
    solved(pyceres, problem)
    counts = problem.num_residual_blocks(), problem.num_parameters(), problem.num_residuals()
    queries = problem.is_parameter_block_constant(c), problem.get_parameter_upper_bound(m, 0)
    return [m, c, *counts, *queries, problem.has_parameter_block(np.zeros(1))]


def covariance_and_jacobian(pyceres):
    problem, m, c, *_kept = curve(pyceres)
    solved(pyceres, problem)
    covariance = pyceres.Covariance(pyceres.CovarianceOptions())
    assert covariance.compute([(m, m), (m, c)], problem)
    options = pyceres.EvaluateOptions()
    options.set_parameter_blocks([c, m])
    jacobian = problem.evaluate_jacobian(options)
    blocks = covariance.get_covariance_block(m, m), covariance.get_covariance_block(m, c)
    return [*blocks, jacobian.num_rows, *jacobian.to_tuple(), problem.evaluate_residuals()]


def priors_on_manifolds(pyceres):
    q, other, problem = np.array([1.0, 0, 0, 0]), np.zeros((2, 2)), pyceres.Problem()
    costs = [
        pyceres.factors.NormalPrior(np.array([1.0, 2, 3, 4]), np.diag([1.0, 2, 3, 4])),
        pyceres.factors.NormalError(np.eye(4) + 0.5),
    ]
    problem.add_residual_block(costs[0], None, [q])
    problem.add_residual_block(costs[1], None, [q, other])
    manifolds = pyceres.QuaternionManifold(), pyceres.SubsetManifold(4, [1])
    problem.set_manifold(q, manifolds[0])
    problem.set_manifold(other, manifolds[1])
    cost = solved(pyceres, problem).final_cost
    return [q, other, cost, problem.parameter_block_tangent_size(q), manifolds[1].ambient_size()]


def callbacks(pyceres):
    seen = []

    class Stop(pyceres.IterationCallback):
        def __call__(self, summary):
            seen.append(summary.cost)
            if summary.iteration == 1:
                return pyceres.CallbackReturnType.SOLVER_TERMINATE_SUCCESSFULLY
            return pyceres.CallbackReturnType.SOLVER_CONTINUE

    problem, *_kept = curve(pyceres)
    options, summary, stop = pyceres.SolverOptions(), pyceres.SolverSummary(), Stop()
    options.callbacks = [stop]
    pyceres.solve(options, problem, summary)
    return [*seen, int(summary.termination_type)]


@pytest.mark.parametrize(
    "script",
    [
        robust_fit,
        constants_bounds_and_removal,
        covariance_and_jacobian,
        priors_on_manifolds,
        callbacks,
    ],
)
def test_a_script_gives_the_same_results(script):
    for found, expected in zip(script(ours), script(theirs), strict=True):
        assert_allclose(found, expected, rtol=1e-5, atol=1e-6)


def public(value):
    return {name for name in dir(value) if not name.startswith("_")}


def test_the_public_names_of_pyceres_exist():
    assert public(theirs) - public(ours) <= {"textwrap"}
    for name in ("Problem", "SolverOptions", "SolverSummary", "CovarianceOptions", "CRSMatrix"):
        assert not public(getattr(theirs, name)()) - public(getattr(ours, name)()), name
    for name in public(theirs):
        for member, value in getattr(getattr(theirs, name), "__members__", {}).items():
            assert int(getattr(getattr(ours, name), member)) == int(value)


def test_a_compiled_loss_gets_a_clear_error():
    cost = ours.factors.NormalError(np.eye(1))
    with pytest.raises(TypeError, match="compiled package"):
        ours.Problem().add_residual_block(cost, theirs.HuberLoss(1), [np.ones(1), np.ones(1)])


def test_a_compiled_cost_of_pycolmap_on_a_product_manifold():
    pycolmap = pytest.importorskip("pycolmap")
    costs = pytest.importorskip("pycolmap.cost_functions")
    random = np.random.default_rng(0)
    truth = pycolmap.Rigid3d(pycolmap.Rotation3d([0.1, -0.2, 0.3]), [0.5, 0, 6])
    camera, points = np.array([500.0, 320, 240]), random.normal(size=(12, 3))
    pose, problem = np.array([0.0, 0, 0, 1, 0, 0, 5]), ours.Problem()
    for point in points:
        local = truth * point
        seen = camera[0] * local[:2] / local[2] + camera[1:]
        cost = costs.ReprojErrorCost(pycolmap.CameraModelId.SIMPLE_PINHOLE, seen)
        problem.add_residual_block(cost, None, [point, pose, camera])
        problem.set_parameter_block_constant(point)
    problem.set_parameter_block_constant(camera)
    rigid = ours.ProductManifold(ours.EigenQuaternionManifold(), ours.EuclideanManifold(3))
    problem.set_manifold(pose, rigid)
    solved(ours, problem)
    assert_allclose(pose, np.r_[truth.rotation.quat, truth.translation], atol=1e-8)
