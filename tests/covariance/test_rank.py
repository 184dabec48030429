"""Ill-conditioned is not rank deficient, and no ridge shrinks a variance."""

import io

import numpy as np
import pytest
from numpy.testing import assert_allclose

import piazzi as pz


@pytest.mark.parametrize(
    ("count", "step", "shift", "turn"),
    [(10_000, 1, 0.01, 0.01), (1000, 10, 0.001, 0.01), (5, 20_000, 2e-6, 1e-3)],
)
def test_an_odometry_chain(count, step, shift, turn):
    information = f"{shift**-2} 0 0 {shift**-2} 0 {turn**-2}"
    text = "".join(f"EDGE_SE2 {i} {i + 1} {step} 0 0 {information}\n" for i in range(count - 1))
    graph = pz.formats.read(io.StringIO(text))
    # Each turn's error moves the last pose sideways, by the length of the chain after it.
    expected = (step * turn) ** 2 * np.sum(np.arange(count - 1.0) ** 2) + (count - 1) * shift**2
    found = pz.Covariance(graph.to_problem()).marginals(graph.poses)[-1, 1, 1]
    assert_allclose(found, expected, rtol=5e-3)


@pytest.mark.parametrize("lines", [1, 400])
@pytest.mark.parametrize("algorithm", ["auto", "sparse_qr", "dense_svd"])
def test_lines_in_unix_time(algorithm, lines):
    t, table, problem = 1.7e9 + np.arange(0, 200.0, 10), np.zeros((lines, 2)), pz.Problem()
    rows = np.repeat(np.arange(lines), 20)
    problem.add_residual_blocks(
        lambda p, t: p[0] + p[1] * t, None, [(table, rows)], [np.tile(t, lines)]
    )
    found = pz.Covariance(problem, algorithm_type=algorithm).marginals(table)[:, 1, 1]
    assert_allclose(found, 1 / np.sum((t - t.mean()) ** 2), rtol=5e-3)


@pytest.mark.parametrize(("gap", "is_determined"), [(1e-9, True), (1e-13, False)])
def test_a_fit_and_a_covariance_decide_alike(gap, is_determined):
    u, p, problem = 1 + gap * np.tile([-1, 1], 10), np.zeros(2), pz.Problem()
    problem.add_residual_blocks(lambda p, u: p[0] + p[1] * u, None, [p], [u])
    fit = pz.fit(lambda u, a, b: a + b * u, u, np.zeros(20), [0, 0], absolute_sigma=True)
    assert fit.success == is_determined
    if is_determined:
        assert_allclose(pz.Covariance(problem).block(p), fit.covariance, rtol=1e-4)
    else:
        with pytest.raises(pz.RankDeficientError):
            pz.Covariance(problem)


def test_sparse_qr_refuses_what_its_ridge_would_shrink():
    count, gap = 100_000, 2.0**-33
    a, b, problem = np.zeros(1), np.zeros(1), pz.Problem()
    u = 1 + gap * np.tile([-1, 1], count // 2)
    problem.add_residual_blocks(lambda a, b, u: a + b * u, None, [a, b], [u])
    assert_allclose(pz.Covariance(problem).block(b), 1 / (count * gap**2), rtol=1e-6)
    with pytest.raises(pz.RankDeficientError):
        pz.Covariance(problem, algorithm_type="sparse_qr", min_reciprocal_condition_number=1e-30)


def test_the_error_of_numeric_derivatives_is_no_information():
    t, p, problem = np.linspace(0, 1, 30), np.array([0.3, 0.4]), pz.Problem()
    problem.add_residual_block(pz.numeric_diff(lambda p: np.exp((p[0] + p[1]) * t)), None, [p])
    with pytest.raises(pz.RankDeficientError):
        pz.Covariance(problem)


@pytest.mark.parametrize("count", [5, 520])
def test_a_nearly_loose_block_adds_no_information_to_the_rest(count):
    chain, x, problem = np.zeros((count, 1)), np.zeros(2), pz.Problem()
    problem.add_residual_block(lambda a: a, None, [chain[0]])
    problem.add_residual_blocks(np.subtract, None, [chain[:-1], chain[1:]])
    # Two residuals with two unknowns of their own say nothing about the chain.
    problem.add_residual_block(
        lambda x, a: [x[0] + x[1], x[0] + (1 + 1e-8) * x[1] + a[0]], None, [x, chain[-1]]
    )
    for algorithm in "auto", "sparse_cholesky":
        covariance = pz.Covariance(problem, algorithm_type=algorithm)
        assert_allclose(covariance.marginals(chain)[-1], count, rtol=5e-3)
