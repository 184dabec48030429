import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize
from support import TIGHT, differences, single

import piazzi as pz


class GemanMcClure(pz.LossFunction):
    def evaluate(self, s):
        return s / (1 + s), 1 / (1 + s) ** 2, -2 / (1 + s) ** 3


def huber(s, a):
    return np.where(s <= a * a, s, 2 * a * np.sqrt(s) - a * a)


FORMULAS = [
    (pz.TrivialLoss(), lambda s: s),
    (pz.HuberLoss(1.3), lambda s: huber(s, 1.3)),
    (pz.SoftLOneLoss(1.3), lambda s: 2 * 1.69 * (np.sqrt(1 + s / 1.69) - 1)),
    (pz.CauchyLoss(1.3), lambda s: 1.69 * np.log(1 + s / 1.69)),
    (pz.ArctanLoss(1.3), lambda s: 1.3 * np.arctan(s / 1.3)),
    (pz.TukeyLoss(2.1), lambda s: 4.41 / 3 * (1 - np.maximum(1 - s / 4.41, 0) ** 3)),
    (pz.GemanMcClureLoss(2), lambda s: 4 * s / (4 + s)),
    (pz.DcsLoss(1.3), lambda s: np.where(s < 1.69, s, 1.69 * (3 * s - 1.69) / (s + 1.69))),
    (pz.TruncatedLoss(2.1), lambda s: np.minimum(s, 4.41)),
    (pz.TolerantLoss(1, 0.5), lambda s: (np.logaddexp(0, 2 * s - 2) - np.logaddexp(0, -2)) / 2),
    (pz.ComposedLoss(pz.CauchyLoss(1), pz.HuberLoss(1)), lambda s: np.log1p(huber(s, 1))),
    (pz.ScaledLoss(pz.CauchyLoss(1), 3), lambda s: 3 * np.log1p(s)),
    (pz.ScaledLoss(None, 3), lambda s: 3 * s),
    (pz.LossFunctionWrapper(pz.CauchyLoss(1)), np.log1p),
    (GemanMcClure(), lambda s: s / (1 + s)),
    (pz.ScaledLoss(GemanMcClure(), 2), lambda s: 2 * s / (1 + s)),
]
each_loss = pytest.mark.parametrize(
    ("loss", "formula"), FORMULAS, ids=[type(loss).__name__ for loss, _ in FORMULAS]
)


@each_loss
@pytest.mark.parametrize("s", [0.01, 0.7, 3.0, 400.0])
def test_values_and_derivatives_follow_the_formula(loss, formula, s):
    value, slope, curvature = loss.evaluate(s)
    assert_allclose(value, formula(s), rtol=1e-12)
    assert_allclose(slope, differences(formula, [s]), atol=1e-8)
    assert_allclose(curvature, differences(lambda s: loss.evaluate(s[0])[1], [s]), atol=1e-8)


@each_loss
def test_a_solve_finds_the_minimum_of_the_robust_cost(loss, formula, random):
    points = np.r_[random.normal(0, 0.5, (30, 2)), random.normal(6, 1, (3, 2))]
    x, problem = np.array([0.3, 0.2]), pz.Problem()
    problem.add_residual_blocks(pz.autodiff(np.subtract), loss, [x], [points])

    def cost(x):
        return formula(np.sum((x - points) ** 2, axis=1)).sum() / 2

    assert_allclose(problem.evaluate().gradient, differences(cost, x)[0], rtol=1e-7)
    expected = minimize(cost, x, method="Nelder-Mead", options={"xatol": 1e-9, "fatol": 1e-13})
    assert_allclose(pz.solve(problem, **TIGHT).final_cost, expected.fun, rtol=1e-10)
    assert_allclose(x, expected.x, atol=1e-6)


def test_the_triggs_correction_keeps_positive_curvature(random):
    loss, matrix, x = pz.TolerantLoss(3, 1), random.normal(0, 1, (3, 2)), np.ones(2)
    jacobian = single(lambda x: matrix @ x, x, loss=loss)[0].evaluate().jacobian.toarray()
    r = matrix @ x
    _, slope, curvature = loss.evaluate(r @ r)
    expected = matrix.T @ (slope * np.eye(3) + 2 * curvature * np.outer(r, r)) @ matrix
    assert_allclose(jacobian.T @ jacobian, expected)


@pytest.mark.parametrize(
    ("loss", "r", "cost"),
    [
        (pz.TukeyLoss(1), 0.5, 0.0963542),
        (pz.TukeyLoss(1), 2, 1 / 6),
        (pz.CauchyLoss(1), 2, 0.804719),
    ],
)
def test_known_costs(loss, r, cost):
    assert_allclose(single(lambda x: x, r, loss=loss)[0].evaluate().cost, cost, rtol=1e-6)


def test_the_huber_location():
    x, problem = np.zeros(1), pz.Problem()
    problem.add_residual_blocks(pz.autodiff(np.subtract), pz.HuberLoss(1), [x], [[0, 0, 0, 0, 10]])
    assert_allclose(pz.solve(problem).final_cost, 9.375)
    assert_allclose(x, 0.25, rtol=1e-4)


def test_a_wrapper_swaps_the_loss_and_keeps_the_plan():
    x, problem, loss = np.zeros(1), pz.Problem(), pz.LossFunctionWrapper(None)
    problem.add_residual_blocks(pz.autodiff(np.subtract), loss, [x], [[0, 0, 0, 0, 10]])
    pz.solve(problem)
    assert_allclose(x, 2)
    loss.reset(pz.HuberLoss(1))
    assert pz.solve(problem, **TIGHT).plan_was_reused
    assert_allclose(x, 0.25)
    with pytest.raises(ValueError, match="itself"):
        loss.reset(pz.ScaledLoss(loss, 2))


def test_each_block_may_have_its_own_loss():
    x, cost, problem = np.array([3.0]), pz.autodiff(lambda x: x), pz.Problem()
    for a in range(1, 6):
        problem.add_residual_block(cost, pz.HuberLoss(a), [x])
    assert_allclose(problem.evaluate().cost, huber(9, np.arange(1, 6)).sum() / 2)


@pytest.mark.parametrize("scale", [0, -1, np.nan, np.inf])
def test_a_wrong_scale_is_refused(scale):
    with pytest.raises(ValueError, match="positive"):
        pz.HuberLoss(scale)


def test_a_loss_that_raises_or_returns_nonsense_is_reported():
    class Raises(pz.LossFunction):
        def evaluate(self, s):
            raise KeyError("mine")

    class OneValue(pz.LossFunction):
        def evaluate(self, s):
            return s

    with pytest.raises(KeyError, match="mine"):
        pz.solve(single(np.sin, 1, loss=Raises())[0])
    with pytest.raises(TypeError, match=r"OneValue\.evaluate must return"):
        pz.solve(single(np.sin, 1, loss=OneValue())[0])
    with pytest.raises(TypeError, match="loss must be"):
        single(np.sin, 1, loss="huber")
