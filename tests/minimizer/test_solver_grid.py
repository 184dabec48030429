"""Every valid combination of methods on the shared problems."""

import functools

import numpy as np
import problems
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import least_squares
from scipy.spatial.transform import Rotation
from support import STRATEGIES, TIGHT

import piazzi as pz


def configurations():
    cholesky = ["DENSE_NORMAL_CHOLESKY", "SPARSE_NORMAL_CHOLESKY", "DENSE_SCHUR", "SPARSE_SCHUR"]
    direct = [{"linear_solver_type": kind} for kind in ["AUTO", "DENSE_QR", "SPARSE_QR", *cholesky]]
    mixed = {"use_mixed_precision_solves": True, "max_num_refinement_iterations": 3}
    direct += [{"linear_solver_type": kind} | mixed for kind in cholesky]
    direct += [{"linear_solver_type": cholesky[1], "dynamic_sparsity": True}]
    direct += [
        {"linear_solver_type": kind, "linear_solver_ordering_type": ordering}
        for kind in (cholesky[1], cholesky[3], "SPARSE_QR")
        for ordering in ("AMD", "NESDIS")
    ]
    direct += [{"use_inner_iterations": True}, {"use_nonmonotonic_steps": True}]
    direct += [{"jacobi_scaling": False}]
    yield from (strategy | solver for strategy in STRATEGIES.values() for solver in direct)
    for kind in ("IDENTITY", "JACOBI", "SUBSET"):
        yield {"linear_solver_type": "CGNR", "preconditioner_type": kind}
    schur = {"linear_solver_type": "ITERATIVE_SCHUR"}
    for kind in ("IDENTITY", "JACOBI", "SCHUR_JACOBI", "SCHUR_POWER_SERIES_EXPANSION"):
        yield schur | {"preconditioner_type": kind}
    yield schur | {"use_spse_initialization": True}
    yield schur | {"preconditioner_type": "SCHUR_JACOBI", "use_explicit_schur_complement": True}
    for kind in ("CLUSTER_JACOBI", "CLUSTER_TRIDIAGONAL"):
        for clustering in ("CANONICAL_VIEWS", "SINGLE_LINKAGE"):
            yield schur | {"preconditioner_type": kind, "visibility_clustering_type": clustering}


def label(options):
    return "-".join(value if isinstance(value, str) else name for name, value in options.items())


@functools.cache
def reference_cost(build):
    """The minimum by SciPy, on residuals that are written a second time here."""
    settings = {"ftol": 1e-14, "xtol": 1e-14, "gtol": 1e-14, "jac": "3-point"}
    if build is problems.robust_curve:
        t, y = problems.curve_samples()
        settings |= {"loss": "cauchy", "f_scale": 0.5}
        return least_squares(lambda p: np.exp(p[0] * t + p[1]) - y, [0, 0], **settings).cost
    if build is problems.pose_graph:
        poses, first, second, measured = problems.loop()

        def edges(free):
            every = np.r_[poses[0], free].reshape(-1, 3)
            return np.ravel(problems.relative_pose(every[first].T, every[second].T, measured.T))

        return least_squares(edges, poses[1:].ravel(), **settings).cost
    if build is problems.bundle_adjustment:
        cameras, points, camera_index, point_index, observed = problems.scene()
        turns = Rotation.from_quat(np.roll(cameras[:, :4], -1, axis=1)).as_rotvec()
        start = np.r_[np.c_[turns, cameras[:, 4:]].ravel(), points.ravel()]

        def errors(free):
            poses, cloud = np.split(np.r_[start[:12], free], [36])
            poses, cloud = poses.reshape(-1, 6)[camera_index], cloud.reshape(-1, 3)[point_index]
            seen = Rotation.from_rotvec(poses[:, :3]).apply(cloud) + poses[:, 3:]
            return np.ravel(seen[:, :2] / seen[:, 2:] - observed)

        return least_squares(errors, start[12:], **settings).cost
    return 0.0


@pytest.mark.slow
@pytest.mark.parametrize("options", list(configurations()), ids=label)
@pytest.mark.parametrize("build", problems.PROBLEMS, ids=lambda build: build.__name__)
def test_trust_region(build, options):
    problem, _ = build()
    if options.get("preconditioner_type") == "SUBSET":
        subset = problem.get_residual_blocks()[::2]
        options = options | {"residual_blocks_for_subset_preconditioner": subset}
    summary = pz.solve(problem, function_tolerance=1e-10, max_num_iterations=500, **options)
    # Powell's Jacobian is singular at the minimum, which single precision cannot follow to the end.
    if not (build is problems.powell and options.get("use_mixed_precision_solves")):
        assert summary.termination_type == "CONVERGENCE", summary.message
    assert_allclose(summary.final_cost, reference_cost(build), rtol=1e-7, atol=1e-13)
    assert_allclose(problem.evaluate().cost, summary.final_cost, rtol=1e-12)
    if options.get("linear_solver_type", "AUTO") != "AUTO":
        assert summary.linear_solver_type_used == options["linear_solver_type"]
    assert summary.preconditioner_type_used == options.get(
        "preconditioner_type", summary.preconditioner_type_used
    )


DIRECTIONS = [
    {"line_search_direction_type": kind, "use_approximate_eigenvalue_bfgs_scaling": scaled}
    for kind in ("BFGS", "LBFGS")
    for scaled in (False, True)
] + [
    {"line_search_type": search} | direction
    for search in ("WOLFE", "ARMIJO")
    for direction in [
        {"line_search_direction_type": "STEEPEST_DESCENT"},
        *(
            {
                "line_search_direction_type": "NONLINEAR_CONJUGATE_GRADIENT",
                "nonlinear_conjugate_gradient_type": kind.name,
            }
            for kind in pz.NonlinearConjugateGradientType
        ),
    ]
]


@pytest.mark.slow
@pytest.mark.parametrize("interpolation", list(pz.LineSearchInterpolationType))
@pytest.mark.parametrize("options", DIRECTIONS, ids=label)
@pytest.mark.parametrize("build", [problems.rosenbrock, problems.robust_curve, problems.pose_graph])
def test_line_search(build, options, interpolation):
    problem, _ = build()
    summary = pz.solve(
        problem,
        minimizer_type="line_search",
        line_search_interpolation_type=interpolation,
        **TIGHT | options | {"max_num_iterations": 100_000, "function_tolerance": 1e-12},
    )
    assert_allclose(summary.final_cost, reference_cost(build), rtol=1e-5, atol=1e-9)


@pytest.mark.parametrize("solver", ["DENSE_NORMAL_CHOLESKY", "SPARSE_NORMAL_CHOLESKY"])
@pytest.mark.parametrize("slope", [1.0, 1e-20])
def test_mixed_precision_factorizes_beside_an_unknown_without_effect(solver, slope):
    x = np.zeros(2)
    problem = pz.Problem()
    line = pz.autodiff(lambda x, a, y: a @ x - y)
    problem.add_residual_blocks(line, None, [x], [[[slope, 0], [slope, 0]], [1.0, 3.0]])
    summary = pz.solve(problem, linear_solver_type=solver, use_mixed_precision_solves=True)
    assert all(iteration.step_is_valid for iteration in summary.iterations[1:])
    np.testing.assert_allclose(x * slope, [2, 0], rtol=1e-6)
