"""Iterations are spent only where they gain, and every route ends at the same minimum."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import least_squares

import piazzi as pz


def solve_scene(data, name, loss=None):
    problem = pz.formats.read(data / f"bal/problem-{name}-pre.txt").to_problem(loss)
    return pz.solve(problem, max_num_iterations=100)


# Reweighting takes 45 and 89 linear solves to these costs, which are those of Ceres to 1e-4.
@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "cost", "solves"), [("16-22106", 12337, 24), ("49-7776", 7649, 45)]
)
def test_a_robust_bundle_adjustment_takes_half_the_solves_of_reweighting(data, name, cost, solves):
    summary = solve_scene(data, name, pz.HuberLoss(1.0))
    assert summary.termination_type == "CONVERGENCE"
    assert summary.final_cost < cost
    assert summary.num_linear_solves <= solves


@pytest.mark.slow
def test_far_points_and_duplicate_ones_cost_no_linear_solve(data):
    summary = solve_scene(data, "16-22106")
    assert summary.num_linear_solves <= len(summary.iterations)


@pytest.mark.slow
def test_mismatched_points_that_drift_away_hold_no_solve_up(data):
    path = data / "tracks/herzjesu-25-35820-pre.txt"
    summary = pz.solve(pz.formats.read(path).to_problem())
    assert summary.final_cost < 90570
    assert summary.num_linear_solves <= 10


@pytest.mark.parametrize(
    ("name", "loss"),
    [("huber", pz.HuberLoss), ("soft_l1", pz.SoftLOneLoss), ("cauchy", pz.CauchyLoss)],
)
def test_a_robust_fit_has_the_minimum_of_scipy_and_the_same_errors_by_every_route(
    name, loss, random
):
    def decay(t, a, rate, offset):
        return a * np.exp(-rate * t) + offset

    t, start = np.linspace(0, 5, 60), np.array([4.0, 1, 1])
    y = decay(t, 5, 1.3, 0.5) + 0.1 * random.standard_t(2, 60)
    tight = {"xtol": 1e-15, "ftol": 1e-15, "gtol": 1e-15}
    expected = least_squares(lambda p: decay(t, *p) - y, start, loss=name, f_scale=0.1, **tight).x

    fit = pz.fit(decay, t, y, start, loss=loss(0.1))
    assert_allclose(fit.parameters, expected, rtol=1e-5)
    # A fit that starts at the minimum has never softened its model.
    again = pz.fit(decay, t, y, fit.parameters, loss=loss(0.1))
    assert_allclose(fit.covariance, again.covariance, rtol=1e-4)
    joint = pz.fit_batch(decay, t, y[None], start, loss=loss(0.1), shared=["rate"])
    assert_allclose(joint.parameters[0], expected, rtol=1e-5)
    assert_allclose(joint.covariance[0], fit.covariance, rtol=1e-3)
    for solve in pz.solve, pz.solve_parts:
        x, problem = start.copy(), pz.Problem()
        problem.add_residual_blocks(lambda p, t, y: decay(t, *p) - y, loss(0.1), [x], [t, y])
        solve(problem, function_tolerance=1e-12)
        assert_allclose(x, expected, rtol=1e-5)


def test_a_step_that_could_gain_nothing_is_not_evaluated():
    x, problem = np.zeros(1), pz.Problem()
    problem.add_residual_blocks(lambda x, y: x - y, None, [x], [[3e8, 5e8]])
    summary = pz.solve(problem)
    assert summary.termination_type == "CONVERGENCE"
    assert all(each.cost_change > 1e-12 * each.cost for each in summary.iterations[1:])
    assert_allclose(x, 4e8, rtol=1e-9)


def test_a_narrow_valley_gets_corrections_though_each_step_gains_little():
    # Problem 23 of Moré, Garbow and Hillstrom, whose least sum of squares is 7.08765e-5.
    x, problem = np.arange(1.0, 11), pz.Problem()
    problem.add_residual_block(lambda x: np.append(1e-5**0.5 * (x - 1), x @ x - 0.25), None, [x])
    summary = pz.solve(problem, max_num_iterations=80)
    assert summary.termination_type == "CONVERGENCE"
    assert 2 * summary.final_cost == pytest.approx(7.08765e-5, rel=1e-4)
