"""COLMAP models, Lie groups and outliers, beside pycolmap and GTSAM."""

import sys
import tempfile
from pathlib import Path
from time import perf_counter

import models
import numpy as np
from registry import Result, case

import piazzi as pz

sys.path.append(str(Path(__file__).parent.parent / "tests"))


@case
def colmap(path: str, library: str) -> Result:
    """Both sides stop at the same relative change in cost."""
    model, random = pz.formats.read_colmap(path), np.random.default_rng(0)
    model.points += random.normal(0, 0.05, model.points.shape)
    model.poses[:] = (
        pz.SE3.exp(random.normal(0, 0.003, (len(model.poses), 6))) @ pz.SE3(model.poses)
    ).array
    model.cameras[0].parameters[0] *= 1.02
    if library == "piazzi":
        start = perf_counter()
        summary = pz.solve(model.to_problem(), num_threads=2)
        return {"seconds": perf_counter() - start, "cost": summary.final_cost}

    import pyceres  # noqa: F401 - pycolmap's options are its classes.
    import pycolmap

    with tempfile.TemporaryDirectory() as directory:
        model.write(directory)
        theirs = pycolmap.Reconstruction(directory)
        options = pycolmap.BundleAdjustmentOptions(print_summary=False)
        options.ceres.solver_options.function_tolerance = 1e-6
        options.ceres.solver_options.num_threads = 2
        config = pycolmap.BundleAdjustmentConfig()
        for image in theirs.reg_image_ids():
            config.add_image(image)
        config.fix_gauge(pycolmap.BundleAdjustmentGauge.TWO_CAMS_FROM_WORLD)
        start = perf_counter()
        pycolmap.create_default_bundle_adjuster(options, config, theirs).solve()
        seconds = perf_counter() - start
        theirs.write(directory)
        cost = pz.formats.read_colmap(directory).to_problem().evaluate(derivatives=False).cost
    return {"seconds": seconds, "cost": cost}


@case
def false_closures(path: str, library: str) -> Result:
    from problems import add_false_closures

    graph = pz.formats.read_g2o(path)
    clean = pz.formats.read_g2o(path)
    add_false_closures(graph, seed=0)
    odometry = np.flatnonzero(graph.is_odometry).tolist()
    if library == "piazzi":
        start, problem = perf_counter(), graph.to_problem()
        blocks = problem.get_residual_blocks()
        pz.solve_robust(problem, trusted=[blocks[k] for k in odometry], num_threads=2)
        seconds, clean.poses = perf_counter() - start, graph.poses
    else:
        import gtsam

        with tempfile.NamedTemporaryFile() as file:
            graph.write(file.name)
            factors, values = gtsam.readG2o(file.name, False)
        anchor = gtsam.noiseModel.Isotropic.Sigma(3, 1e-4)
        factors.add(gtsam.PriorFactorPose2(0, values.atPose2(0), anchor))
        options = gtsam.GncLMParams()
        options.setKnownInliers([*odometry, factors.size() - 1])
        start = perf_counter()
        values = gtsam.GncLMOptimizer(factors, values, options).optimize()
        seconds, clean.poses = perf_counter() - start, gtsam.utilities.extractPose2(values).copy()
    return {"seconds": seconds, "cost": clean.to_problem().evaluate(derivatives=False).cost}


@case
def group_graph(path: str) -> Result:
    graph = pz.formats.read_g2o(path)
    poses, edges = graph.poses, graph.edges
    roots = np.linalg.cholesky(edges.information).transpose(0, 2, 1).copy()
    start, problem = perf_counter(), pz.Problem()
    blocks = [(poses, edges.first), (poses, edges.second)]
    problem.add_residual_blocks(models.group_edge, None, blocks, [edges.measurements, roots])
    problem.set_manifold(poses, pz.SE3.manifold())
    problem.set_parameter_block_constant(poses[0])
    summary = pz.solve(problem, initial_trust_region_radius=1e12, num_threads=2)
    return {
        "seconds": perf_counter() - start,
        "cost": summary.final_cost,
        "iterations": len(summary.iterations),
    }
