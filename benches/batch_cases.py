"""Many small problems."""

from time import perf_counter

import inputs
import models
import numpy as np
from registry import Result, case

import piazzi as pz


@case
def triangulate(count: int) -> Result:
    points, cameras, point_index, camera_index, seen = inputs.views(count)
    start, problem = perf_counter(), pz.Problem()
    blocks = [(points, point_index), (cameras, camera_index)]
    problem.add_residual_blocks(models.triangulation, pz.HuberLoss(3e-3), blocks, [seen])
    problem.set_parameter_block_constant(cameras)
    parts = pz.solve_parts(problem, num_threads=2)
    return {"seconds": perf_counter() - start, "cost": parts.final_cost.sum()}


@case
def arms(function: str) -> Result:
    joints, goals = inputs.arm_targets(10_000)
    start = perf_counter()
    miss = pz.autodiff(lambda joints, goal: models.hand(joints) - goal)
    if function == "solve_parts":
        problem = pz.Problem()
        problem.add_residual_blocks(miss, None, [joints], [goals])
        problem.set_bounds(joints, *inputs.JOINT_LIMITS)
        costs = pz.solve_parts(problem, num_threads=2).final_cost
    else:
        problems = [pz.Problem() for _ in joints]
        for problem, own, goal in zip(problems, joints, goals):
            problem.add_residual_block(miss, None, [own], [goal])
            problem.set_bounds(own, *inputs.JOINT_LIMITS)
        costs = np.array([each.final_cost for each in pz.solve_batch(problems, num_threads=2)])
    return {
        "seconds": perf_counter() - start,
        "cost": costs.sum(),
        "solved": np.mean(costs < 1e-10),
    }


@case
def write_arms(path: str) -> Result:
    np.hstack(inputs.arm_targets(10_000)).tofile(path)
    return {}


@case
def write_resections(path: str) -> Result:
    starts, points, pixels = inputs.resections(20_000)
    np.c_[starts, np.c_[points, pixels].reshape(len(starts), -1)].tofile(path)
    return {}


@case
def resections() -> Result:
    poses, points, pixels = inputs.resections(20_000)
    index = np.repeat(np.arange(len(poses)), 30)
    start = perf_counter()
    error = pz.autodiff(lambda pose, point, seen: models.pinhole(pose, point) - seen)
    problem = pz.Problem()
    problem.add_residual_blocks(error, None, [(poses, index)], [points, pixels])
    costs = pz.solve_parts(problem, num_threads=2).final_cost
    return {"seconds": perf_counter() - start, "cost": costs.sum()}
