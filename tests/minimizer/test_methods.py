"""Each method is tested for what makes it that method."""

from itertools import pairwise

import numpy as np
import problems
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize_scalar, rosen, rosen_der
from support import STRATEGIES, TIGHT, single

import piazzi as pz

RANDOM = np.random.default_rng(0)
A, B = RANDOM.normal(0, 1, (12, 5)) * [1, 2, 3, 0.5, 6], RANDOM.normal(0, 9, 12)
NORMS = np.linalg.norm(A, axis=0)


def first_step(**options):
    problem, x = single(lambda x: A @ x - B, np.zeros(5))
    pz.solve(problem, max_num_iterations=1, **options)
    return x


@pytest.mark.parametrize("solver", ["dense_qr", "sparse_qr", "dense_normal_cholesky"])
def test_levenberg_marquardt_damps_by_the_column_norms_over_the_radius(solver):
    expected = np.linalg.solve(A.T @ A + np.diag(NORMS**2) / 2, A.T @ B)
    assert_allclose(first_step(initial_trust_region_radius=2, linear_solver_type=solver), expected)


def test_the_lm_diagonal_is_clamped():
    options = {"jacobi_scaling": False, "min_lm_diagonal": 20, "max_lm_diagonal": 50}
    expected = np.linalg.solve(A.T @ A + np.diag(np.clip(NORMS**2, 20, 50)), A.T @ B)
    assert_allclose(first_step(initial_trust_region_radius=1, **options), expected)


@pytest.mark.slow
def test_dogleg_steps_lie_on_powells_path_or_are_best_in_its_plane():
    scaled = A / NORMS
    descent, newton = scaled.T @ B, np.linalg.lstsq(scaled, B, rcond=None)[0]
    cauchy = descent * (descent @ descent) / np.sum((scaled @ descent) ** 2)
    plane = np.linalg.qr(np.c_[descent, newton])[0]
    regimes = set()
    for radius in np.geomspace(1e-2, 1e5, 200):
        powell, subspace = (
            first_step(initial_trust_region_radius=radius, **STRATEGIES[name]) * NORMS
            for name in ("dogleg", "subspace")
        )
        length = np.linalg.norm(powell)
        if length < np.linalg.norm(cauchy):
            regimes.add("gradient")
            assert_allclose(powell, cauchy * length / np.linalg.norm(cauchy))
        else:
            share = (powell - cauchy) @ (newton - cauchy) / np.sum((newton - cauchy) ** 2)
            regimes.add("newton" if share > 1 - 1e-5 else "between")
            assert_allclose(powell, cauchy + share * (newton - cauchy), rtol=1e-5)

        def cost(angle, length=length):
            return np.sum((scaled @ plane @ [np.cos(angle), np.sin(angle)] * length - B) ** 2)

        best = min(minimize_scalar(cost, bounds=(k, k + 1.1)).fun for k in range(7))
        assert_allclose(np.sum((scaled @ subspace - B) ** 2), best, rtol=1e-7)
    assert regimes == {"gradient", "between", "newton"}


def test_a_rejected_dogleg_step_needs_no_new_factorization():
    summary = pz.solve(problems.rosenbrock()[0], **STRATEGIES["dogleg"])
    assert summary.num_unsuccessful_steps > 0
    assert summary.num_linear_solves <= summary.num_successful_steps + 1


def test_nonmonotonic_steps_go_uphill_and_the_best_iterate_is_returned():
    options = {"use_nonmonotonic_steps": True, "initial_trust_region_radius": 100}
    iterations = pz.solve(problems.rosenbrock()[0], **options).iterations
    uphill = next(i for i in iterations if i.step_is_successful and i.cost_change < 0)
    assert uphill.step_is_nonmonotonic
    problem, _ = problems.rosenbrock()
    summary = pz.solve(problem, max_num_iterations=uphill.iteration, **options)
    assert summary.final_cost == min(i.cost for i in summary.iterations) < uphill.cost
    assert_allclose(problem.evaluate().cost, summary.final_cost)


def test_inner_iterations_minimize_over_each_group_in_turn(random):
    left, right = random.normal(0, 1, (6, 2)), random.normal(0, 1, (7, 2))
    target, (i, j) = random.normal(0, 1, (6, 7)), np.indices((6, 7)).reshape(2, -1)
    problem, ordering = pz.Problem(), pz.ParameterBlockOrdering()
    cost = pz.autodiff(lambda u, v, y: u @ v - y)
    problem.add_residual_blocks(cost, None, [(left, i), (right, j)], [target.ravel()])
    ordering.add_element_to_group(left, 0)
    ordering.add_element_to_group(right, 5)
    summary = pz.solve(
        problem, use_inner_iterations=True, inner_iteration_ordering=ordering, max_num_iterations=1
    )
    assert summary.inner_iteration_ordering_used == [6, 7]
    assert summary.num_inner_iteration_steps == 1
    assert_allclose(right.T, np.linalg.lstsq(left, target, rcond=None)[0], atol=1e-3)
    ordering.add_element_to_group(right[0], 0)
    with pytest.raises(ValueError, match="inner_iteration_ordering"):
        pz.solve(problem, use_inner_iterations=True, inner_iteration_ordering=ordering)


def test_a_given_elimination_order_is_honoured_and_validated():
    problem, (cameras, points) = problems.bundle_adjustment()
    options = {"linear_solver_type": "sparse_schur", "max_num_iterations": 0}
    assert pz.solve(problem, **options).linear_solver_ordering_used == [40, 4]
    ordering = options["linear_solver_ordering"] = pz.ParameterBlockOrdering()
    ordering.add_element_to_group(points, 0)
    with pytest.raises(ValueError, match="linear_solver_ordering"):
        pz.solve(problem, **options)
    ordering.add_element_to_group(cameras, 0)
    ordering.add_element_to_group(points[0], 1)
    with pytest.raises(ValueError, match="linear_solver_ordering"):
        pz.solve(problem, **options)
    ordering.add_element_to_group(points, 1)
    summary = pz.solve(problem, **options | {"max_num_iterations": 20})
    assert summary.linear_solver_ordering_given == [6, 40]
    assert summary.linear_solver_ordering_used == [4, 40]
    assert summary.schur_structure_used == "2,6,3"
    assert_allclose(summary.final_cost, pz.solve(problems.bundle_adjustment()[0]).final_cost)


def test_an_ordering_keeps_its_groups():
    table, ordering = np.zeros((4, 1)), pz.ParameterBlockOrdering()
    ordering.add_element_to_group(table, 7)
    ordering.add_element_to_group(table[1], 2)
    assert (ordering.num_elements, ordering.num_groups, ordering.group_size(7)) == (4, 2, 3)
    ordering.reverse()
    assert ordering.group_id(table[1]) > ordering.group_id(table[0])
    assert ordering.remove(table[1])
    assert not ordering.is_member(table[1])
    ordering.clear()
    assert ordering.group_id(table[0]) == -1


def clustered_cameras():
    """A chain of 8 clusters of 6 cameras. Nearly all points are seen by one whole cluster."""
    random = np.random.default_rng(0)
    views = [6 * c + np.arange(6) for c in range(8) for _ in range(60)]
    views += [6 * c + random.choice(12, 6, replace=False) for c in range(7) for _ in range(3)]
    cameras, points = np.zeros((48, 6)), np.zeros((len(views), 3))
    camera_index, point_index = np.ravel(views), np.repeat(np.arange(len(views)), 6)
    cameras[:, 3:] = random.normal([0, 0, 8], 1, (48, 3))
    points[:] = random.normal(0, 1, points.shape)

    @pz.autodiff
    def reprojection(camera, point, observed):
        p = pz.rotation.angle_axis_rotate_point(camera[:3], point) + camera[3:]
        return p[:2] / p[2] - observed

    seen = points[point_index] + cameras[camera_index, 3:]
    observed = seen[:, :2] / seen[:, 2:] + random.normal(0, 0.01, (len(seen), 2))
    problem = pz.Problem()
    blocks = [(cameras, camera_index), (points, point_index)]
    problem.add_residual_blocks(reprojection, None, blocks, [observed])
    return problem


def cg_iterations(solver="iterative_schur", subset=None, **options):
    problem = clustered_cameras()
    if subset:
        options["residual_blocks_for_subset_preconditioner"] = problem.get_residual_blocks()[subset]
    options = {"eta": 1e-8, "max_linear_solver_iterations": 5000, "max_num_iterations": 1} | options
    summary = pz.solve(problem, linear_solver_type=solver, **options)
    return summary.iterations[1].linear_solver_iterations


@pytest.mark.parametrize("clustering", ["canonical_views", "single_linkage"])
def test_stronger_schur_preconditioners_cut_the_cg_iterations(clustering):
    kinds = ["identity", "jacobi", "schur_power_series_expansion", "schur_jacobi"]
    identity, jacobi, series, schur_jacobi, cluster, tridiagonal = (
        cg_iterations(preconditioner_type=kind, visibility_clustering_type=clustering)
        for kind in [*kinds, "cluster_jacobi", "cluster_tridiagonal"]
    )
    assert identity > jacobi > series
    assert identity > schur_jacobi > cluster > tridiagonal


def test_stronger_cgnr_preconditioners_cut_the_cg_iterations():
    identity, jacobi = (
        cg_iterations("cgnr", preconditioner_type=k) for k in ("identity", "jacobi")
    )
    most = cg_iterations("cgnr", np.s_[:-40], preconditioner_type="subset")
    every = cg_iterations("cgnr", np.s_[:], preconditioner_type="subset")
    assert identity > jacobi > most > every
    assert every <= 2


def test_eta_and_the_limits_control_the_inexact_step():
    assert cg_iterations(eta=0.5) < cg_iterations(eta=1e-2) < cg_iterations()
    assert cg_iterations(max_linear_solver_iterations=3) == 3
    assert cg_iterations(eta=0.9, min_linear_solver_iterations=17) == 17


def test_mixed_precision_loses_digits_that_refinement_wins_back():
    options = {"linear_solver_type": "dense_normal_cholesky"}
    exact = first_step(**options)
    options["use_mixed_precision_solves"] = True
    assert 1e-10 < np.abs(first_step(**options) / exact - 1).max() < 1e-4
    assert_allclose(first_step(max_num_refinement_iterations=3, **options), exact, rtol=1e-13)


def test_dynamic_sparsity_follows_the_entries_that_are_not_zero():
    t = np.linspace(0, 29, 200)

    def build():
        def hat(knots, shift, t):
            return np.maximum(1 - np.abs(np.arange(30) - t - shift), 0) @ knots - np.sin(t / 3)

        knots, shift, problem = np.linspace(0, 1, 30), np.array([0.3]), pz.Problem()
        problem.add_residual_blocks(pz.autodiff(hat), None, [knots, shift], [t])
        return problem

    options = {"linear_solver_type": "sparse_normal_cholesky", "max_num_iterations": 5}
    static, dynamic = (pz.solve(build(), dynamic_sparsity=on, **options) for on in (False, True))
    assert_allclose([i.cost for i in dynamic.iterations], [i.cost for i in static.iterations])


@pytest.mark.parametrize("solver", ["dense_normal_cholesky", "sparse_normal_cholesky"])
def test_a_failed_factorization_raises_the_damping_and_goes_on(solver):
    problem, x = single(lambda x: x[0] + x[1] - 2, [0, 0])
    radius = {"initial_trust_region_radius": 1e18, "max_trust_region_radius": 1e20}
    summary = pz.solve(problem, linear_solver_type=solver, **radius)
    assert not summary.iterations[1].step_is_valid
    assert summary.termination_type == "CONVERGENCE"
    assert_allclose(x.sum(), 2)


def path(f, gradient, start, **options):
    x, points = np.array(start, dtype=float), []
    options |= {"callbacks": [lambda _: points.append(x.copy())]}
    pz.minimize(f, x, gradient, update_state_every_iteration=True, **options)
    return np.array(points)


def unit(v):
    return v / np.linalg.norm(v)


START = [-0.5, 0.4, 0.3, 1.0]


def test_steepest_descent_follows_the_gradient():
    x = path(rosen, rosen_der, START, line_search_direction_type="steepest_descent")
    for here, there in pairwise(x[:6]):
        assert_allclose(unit(there - here), -unit(rosen_der(here)))


@pytest.mark.parametrize("kind", list(pz.NonlinearConjugateGradientType))
def test_conjugate_gradients_use_their_own_beta(kind):
    options = {"line_search_direction_type": "nonlinear_conjugate_gradient"}
    x = path(rosen, rosen_der, START, nonlinear_conjugate_gradient_type=kind, **options)
    old, new = rosen_der(x[0]), rosen_der(x[1])
    beta = {
        "FLETCHER_REEVES": new @ new / (old @ old),
        "POLAK_RIBIERE": new @ (new - old) / (old @ old),
        "HESTENES_STIEFEL": new @ (new - old) / (-old @ (new - old)),
    }[kind]
    assert_allclose(unit(x[2] - x[1]), unit(-new - beta * old))


@pytest.mark.parametrize(("kind", "rank"), [("bfgs", 99), ("lbfgs", 20), ("lbfgs", 2)])
def test_quasi_newton_directions_follow_the_bfgs_update(kind, rank):
    x = path(rosen, rosen_der, START, line_search_direction_type=kind, max_lbfgs_rank=rank)[:7]
    gradients = np.array([rosen_der(point) for point in x])
    inverse = np.eye(4)
    for s, y in list(zip(np.diff(x[:-1], axis=0), np.diff(gradients[:-1], axis=0)))[-rank:]:
        left = np.eye(4) - np.outer(s, y) / (s @ y)
        inverse = left @ inverse @ left.T + np.outer(s, s) / (s @ y)
    assert_allclose(unit(x[-1] - x[-2]), -unit(inverse @ gradients[-2]), atol=1e-8)


@pytest.mark.parametrize("interpolation", list(pz.LineSearchInterpolationType))
def test_steps_meet_the_strong_wolfe_conditions(interpolation):
    options = {
        "line_search_sufficient_function_decrease": 0.05,
        "line_search_sufficient_curvature_decrease": 0.2,
        "line_search_interpolation_type": interpolation,
    }
    x = path(rosen, rosen_der, START, **options)
    for here, there in pairwise(x[:11]):
        slope = rosen_der(here) @ (there - here)
        assert rosen(there) <= rosen(here) + 0.05 * slope
        assert abs(rosen_der(there) @ (there - here)) <= 0.2 * abs(slope)


@pytest.mark.parametrize("interpolation", ["bisection", "quadratic", "cubic"])
def test_interpolation_finds_the_minimum_of_a_parabola_and_bisection_halves(interpolation):
    trials = []
    pz.minimize(
        lambda x: trials.append(x[0]) or 50 * (x[0] - 0.03) ** 2 + 1,
        [0.0],
        lambda x: 100 * (x - 0.03),
        line_search_direction_type="steepest_descent",
        line_search_type="armijo",
        line_search_interpolation_type=interpolation,
        max_num_iterations=1,
    )
    first, second = list(dict.fromkeys(trials))[1:3]
    assert_allclose(second, first / 2 if interpolation == "bisection" else 0.03)


@pytest.mark.parametrize(
    ("f", "gradient"),
    [
        (lambda x: np.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2) - 7, None),
        (pz.numeric_diff(lambda x: rosen(x) - 7), None),
        (lambda x: rosen(x) - 7, rosen_der),
        (lambda x: (rosen(x) - 7, rosen_der(x)), True),
    ],
)
def test_minimize_takes_any_kind_of_gradient_and_a_negative_minimum(f, gradient):
    start = np.array([-1.2, 1.0])
    result = pz.minimize(f, start, gradient, **TIGHT)
    assert result.success
    assert_allclose([*result.x, result.cost], [1, 1, -7], atol=1e-6)
    assert start.tolist() == [-1.2, 1]


def test_minimize_on_a_sphere_finds_the_smallest_eigenvalue():
    result = pz.minimize(
        lambda x: x @ A.T @ A @ x, unit(NORMS), None, pz.SphereManifold(5), **TIGHT
    )
    assert_allclose(result.cost, np.linalg.eigvalsh(A.T @ A)[0])
    with pytest.raises(ValueError, match="linear_solver_type does not apply"):
        pz.minimize(np.sum, [1.0], linear_solver_type="cgnr")
    with pytest.raises(ValueError, match="one number"):
        pz.minimize(np.sin, [1.0, 2.0])


def test_minimize_reports_no_convergence_on_a_function_without_minimum():
    assert not pz.minimize(np.sum, [1.0, 2.0]).success


def test_sparse_qr_takes_equal_columns_of_any_height(random):
    rows, x, problem = random.normal(0, 1, (20_000, 6)), np.zeros(6), pz.Problem()
    rows[:, 2] = rows[:, 1]
    cost = pz.autodiff(lambda x, row: row @ (x - 3))
    problem.add_residual_blocks(cost, None, [x], [rows])
    options = {"initial_trust_region_radius": 1e30, "max_num_iterations": 1}
    assert pz.solve(problem, linear_solver_type="sparse_qr", **options).final_cost < 1e-12


def test_nested_dissection_takes_hubs_and_many_separate_parts():
    table, hub, problem = np.zeros((40_000, 1)), np.zeros(1), pz.Problem()
    problem.add_residual_blocks(pz.autodiff(lambda a, hub: [a + hub - 1, hub]), None, [table, hub])
    problem.add_residual_blocks(pz.autodiff(np.subtract), None, [table[:9000:2], table[1:9000:2]])
    options = {
        "linear_solver_type": "sparse_normal_cholesky",
        "linear_solver_ordering_type": "nesdis",
    }
    assert pz.solve(problem, **options).linear_solver_ordering_type == "NESDIS"
    assert_allclose(table, 1)
