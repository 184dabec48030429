"""Sparse Cholesky factorizations, from small fronts to large ones."""

import numpy as np
from registry import Result, case

import piazzi as pz


def time_linear_solver(problem: pz.Problem, library: str, solver: str, iterations: int) -> Result:
    summary = pz.solve(
        problem,
        linear_solver_type=solver,
        sparse_linear_algebra_library_type=library,
        max_num_iterations=iterations,
        num_threads=1,
    )
    seconds = summary.linear_solver_time_in_seconds / summary.num_linear_solves
    return {"seconds": seconds, "cost": summary.final_cost}


@case
def g2o_factor(path: str, library: str) -> Result:
    problem = pz.formats.read_g2o(path).to_problem()
    return time_linear_solver(problem, library, "sparse_normal_cholesky", 4)


@case
def grid(side: int, library: str) -> Result:
    """Each block is tied to its six neighbours."""
    random, problem = np.random.default_rng(0), pz.Problem()
    blocks, numbers = np.zeros((side**3, 3)), np.arange(side**3).reshape(side, side, side)
    tie = pz.autodiff(lambda a, b, turn, step: turn @ a - b - step)
    for axis in range(3):
        first, second = (np.delete(numbers, end, axis).ravel() for end in (-1, 0))
        data = [random.normal(size=(len(first), 3, 3)), random.normal(size=(len(first), 3))]
        problem.add_residual_blocks(tie, None, [(blocks, first), (blocks, second)], data)
    return time_linear_solver(problem, library, "sparse_normal_cholesky", 1)


@case
def crowd(num_cameras: int, library: str) -> Result:
    """Each point is seen by cameras from anywhere, so the factor is dense."""
    random, problem = np.random.default_rng(0), pz.Problem()
    cameras, points = np.zeros((num_cameras, 9)), np.zeros((10 * num_cameras, 3))
    index = np.repeat(np.arange(len(points)), 4)
    view = pz.autodiff(lambda camera, point, slope: slope @ np.r_[camera, point, 1])
    blocks = [(cameras, random.integers(num_cameras, size=len(index))), (points, index)]
    problem.add_residual_blocks(view, None, blocks, [random.normal(size=(len(index), 2, 13))])
    return time_linear_solver(problem, library, "sparse_schur", 1)
