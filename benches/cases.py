"""One measurement in a fresh process: `python cases.py NAME ARGUMENT...` prints a line of JSON.

The clock covers building the problem, tracing and solving, and never reading a file.
"""

import json
import sys
import timeit
from time import perf_counter
from typing import Any

import batch_cases  # noqa: F401 - it adds its cases.
import distributed_cases  # noqa: F401 - it adds its cases.
import factor_cases  # noqa: F401 - it adds its cases.
import geometry_cases  # noqa: F401 - it adds its cases.
import inputs
import models
import numpy as np
import online_cases  # noqa: F401 - it adds its cases.
from registry import CASES, Result, case

import piazzi as pz


@case
def write_ring_road(path: str, millions: int) -> Result:
    inputs.ring_road(1000 * millions, 200_000 * millions).write(path)
    return {}


@case
def write_peaks(path: str) -> Result:
    _, y, starts = inputs.peaks(50_000)
    np.c_[starts, y].tofile(path)
    return {}


def report(summary: pz.Summary, start: float, added: float) -> Result:
    steps = len(summary.iterations) - 1
    linear = sum(iteration.linear_solver_iterations for iteration in summary.iterations)
    return {
        "seconds": perf_counter() - start,
        "add_seconds": added - start,
        "iterations": steps + 1,
        "cost": summary.final_cost,
        "plan_seconds": summary.preprocessor_time_in_seconds,
        "evaluation_seconds": summary.residual_evaluation_time_in_seconds
        + summary.jacobian_evaluation_time_in_seconds,
        "linear_seconds": summary.linear_solver_time_in_seconds,
        "seconds_per_iteration": summary.minimizer_time_in_seconds / max(steps, 1),
        "seconds_per_cg_iteration": summary.linear_solver_time_in_seconds / max(linear, 1),
    }


def scene_problem(scene: pz.formats.BundleAdjustment, shape: str = "bal") -> pz.Problem:
    problem, cameras, index = pz.Problem(), scene.cameras, scene.camera_index
    blocks: list[Any] = [(cameras, index)]
    cost, loss = pz.autodiff(models.reprojection), None
    if shape == "split":
        cost = pz.autodiff(models.split_reprojection)
        blocks = [(cameras[:, :6].copy(), index), cameras[:, 6:].mean(axis=0)]
    elif shape == "quaternion":
        cameras = np.c_[pz.rotation.angle_axis_to_quaternion(cameras[:, :3]), cameras[:, 3:]]
        manifold = pz.ProductManifold(pz.QuaternionManifold(), pz.EuclideanManifold(6))
        problem.add_parameter_block(cameras, manifold)
        cost, blocks = pz.autodiff(models.quaternion_reprojection), [(cameras, index)]
    elif shape == "robust":
        loss = pz.CauchyLoss(1.0)
    elif shape in ("callback", "vectorized"):
        cost = pz.analytic(models.residuals, models.jacobians, vectorized=shape == "vectorized")
    blocks.append((scene.points, scene.point_index))
    problem.add_residual_blocks(cost, loss, blocks, [scene.observations])
    return problem


@case
def bal(path: str, shape: str = "bal", options: dict[str, Any] | None = None) -> Result:
    scene = pz.formats.read_bal(path)
    start = perf_counter()
    problem = scene_problem(scene, shape)
    added = perf_counter()
    settings = {"num_threads": 2, "max_num_iterations": 100} | (options or {})
    return report(pz.solve(problem, **settings), start, added)


@case
def bal_marginals(path: str) -> Result:
    scene = pz.formats.read_bal(path)
    problem = scene_problem(scene)
    pz.solve(problem, num_threads=2)
    problem.set_parameter_block_constant(scene.cameras[:2])
    start = perf_counter()
    covariance = pz.Covariance(problem, num_threads=2)
    covariance.marginals(scene.cameras), covariance.marginals(scene.points, unconstrained="inf")
    return {"seconds": perf_counter() - start}


def solved_graph(path: str) -> tuple[pz.Problem, pz.formats.PoseGraph, Result]:
    graph = pz.formats.read_g2o(path)
    poses, edges, is_spatial = graph.poses, graph.edges, graph.poses.shape[1] == 7
    roots = np.linalg.cholesky(edges.information).transpose(0, 2, 1).copy()
    start = perf_counter()
    problem, cost = (
        pz.Problem(),
        pz.autodiff(models.spatial_edge if is_spatial else models.planar_edge),
    )
    blocks = [(poses, edges.first), (poses, edges.second)]
    problem.add_residual_blocks(cost, None, blocks, [edges.measurements, roots])
    if is_spatial:
        rigid = pz.ProductManifold(pz.EuclideanManifold(3), pz.EigenQuaternionManifold())
        problem.set_manifold(poses, rigid)
    problem.set_parameter_block_constant(poses[0])
    added = perf_counter()
    summary = pz.solve(problem, initial_trust_region_radius=1e12, num_threads=2)
    return problem, graph, report(summary, start, added)


@case
def g2o(path: str) -> Result:
    return solved_graph(path)[2]


@case
def g2o_again(path: str) -> Result:
    return report(pz.solve(solved_graph(path)[0], num_threads=2), perf_counter(), 0)


@case
def g2o_marginals(path: str) -> Result:
    problem, graph, solved = solved_graph(path)
    start = perf_counter()
    pz.Covariance(problem, num_threads=2).marginals(graph.poses)
    return {"seconds": perf_counter() - start, "cost": solved["cost"]}


@case
def gtsam_marginals(path: str) -> Result:
    import gtsam

    factors, values = gtsam.readG2o(path, True)
    anchor = gtsam.noiseModel.Isotropic.Sigma(6, 1e-4)
    factors.add(gtsam.PriorFactorPose3(0, values.atPose3(0), anchor))
    values = gtsam.GaussNewtonOptimizer(factors, values).optimize()
    keys, start = list(values.keys()), perf_counter()
    marginals = gtsam.Marginals(factors, values)
    for key in keys:
        marginals.marginalCovariance(key)
    return {"seconds": perf_counter() - start}


def rows_of(scene: pz.formats.BundleAdjustment) -> list[list[Any]]:
    cameras, points = list(scene.cameras), list(scene.points)
    return [[cameras[i], points[j]] for i, j in zip(scene.camera_index, scene.point_index)]


@case
def add_loop(path: str, library: str) -> Result:
    problem, cost = pz.Problem(), pz.autodiff(lambda c, p: models.reprojection(c, p, 0))
    if library == "pyceres":
        import pyceres

        problem, cost = pyceres.Problem(), pyceres_cost()(np.zeros(2))
    rows = rows_of(pz.formats.read_bal(path))
    start = perf_counter()
    for blocks in rows:
        problem.add_residual_block(cost, None, blocks)
    return {"seconds": perf_counter() - start}


def pyceres_cost() -> Any:
    import pyceres

    class Reprojection(pyceres.CostFunction):
        def __init__(self, observed: Any) -> None:
            super().__init__()
            self.observed = observed
            self.set_num_residuals(2)
            self.set_parameter_block_sizes([9, 3])

        def Evaluate(self, parameters: Any, residuals: Any, jacobians: Any) -> bool:
            residuals[:] = models.residuals(*parameters, self.observed)
            if jacobians is not None:
                found = models.jacobians(*parameters, self.observed)
                jacobians[0][:], jacobians[1][:] = found[0].ravel(), found[1].ravel()
            return True

    return Reprojection


@case
def pyceres_bal(path: str, iterations: int) -> Result:
    import pyceres

    scene = pz.formats.read_bal(path)
    rows, start = rows_of(scene), perf_counter()
    problem, summary = pyceres.Problem(), pyceres.SolverSummary()
    costs = list(map(pyceres_cost(), scene.observations))
    for cost, blocks in zip(costs, rows):
        problem.add_residual_block(cost, None, blocks)
    # More threads only compete for the GIL.
    options = pyceres.SolverOptions({"max_num_iterations": iterations, "num_threads": 1})
    options.linear_solver_type = pyceres.LinearSolverType.DENSE_SCHUR
    pyceres.solve(options, problem, summary)
    return {"seconds": perf_counter() - start, "cost": summary.final_cost}


@case
def scipy_bal(path: str, tolerance: float) -> Result:
    """The settings of SciPy's own bundle-adjustment recipe, but with exact derivatives."""
    from scipy import optimize, sparse

    scene = pz.formats.read_bal(path)
    start, split, count = perf_counter(), scene.cameras.size, 2 * len(scene.observations)
    own = np.c_[
        9 * scene.camera_index[:, None] + np.arange(9),
        split + 3 * scene.point_index[:, None] + np.arange(3),
    ]
    pattern = own.repeat(2, axis=0).ravel(), 12 * np.arange(count + 1)

    def arguments(x: Any) -> tuple[Any, ...]:
        return x[own[:, :9]], x[own[:, 9:]], scene.observations

    result = optimize.least_squares(
        lambda x: models.residuals(*arguments(x)).ravel(),
        np.r_[scene.cameras.ravel(), scene.points.ravel()],
        lambda x: sparse.csr_array((np.dstack(models.jacobians(*arguments(x))).ravel(), *pattern)),
        x_scale="jac",
        ftol=tolerance,
    )
    return {"seconds": perf_counter() - start, "cost": result.cost}


@case
def fit_batch(count: int, threads: int = 2) -> Result:
    x, y, starts = inputs.peaks(count)
    start = perf_counter()
    fits = pz.fit_batch(models.peak, x, y, starts, num_threads=threads)
    seconds = perf_counter() - start
    return {"seconds": seconds, "seconds_per_fit": seconds / count, "cost": fits.cost.sum()}


@case
def fit_counts(statistic: str) -> Result:
    x, y, starts = inputs.peaks(50_000)
    counts = np.random.default_rng(0).poisson(np.maximum(y, 0)).astype(float)
    start = perf_counter()
    pz.fit_batch(models.peak, x, counts, starts, statistic=statistic, num_threads=2)
    return {"seconds": perf_counter() - start}


@case
def fit_one_width(shared: list[str]) -> Result:
    x, y, starts = inputs.peaks(10_000, width=5)
    start = perf_counter()
    fits = pz.fit_batch(models.peak, x, y, starts, shared=shared, num_threads=2)
    return {"seconds": perf_counter() - start, "cost": fits.cost.sum()}


@case
def fit_loop(library: str, count: int, samples: int, model: str = "peak") -> Result:
    from scipy.optimize import curve_fit

    fit = pz.fit if library == "piazzi" else curve_fit
    x, y, starts = inputs.peaks(count, samples)
    function = getattr(models, model)
    seconds = timeit.timeit(lambda: [fit(function, x, *own) for own in zip(y, starts)], number=1)
    return {"seconds_per_fit": seconds / count}


if __name__ == "__main__":
    print(json.dumps(CASES[sys.argv[1]](*map(json.loads, sys.argv[2:]))))
