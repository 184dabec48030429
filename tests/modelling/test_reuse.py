"""Work and memory that are shared: traces, broadcast data, dense priors and normal equations."""

import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from support import linux_only, run_python, single

import piazzi as pz


def test_a_cost_is_traced_once_for_any_number_of_problems():
    traces = [0]

    @pz.autodiff
    def cost(x, z):
        traces[0] += x.dtype == object
        return x - z

    for k in range(20):
        problem, x = single(cost, [0, 0], data=[[k, 1.0]])
        pz.solve(problem)
        assert_allclose(x, [k, 1], atol=1e-9)
    assert traces == [1]


def test_one_cost_serves_every_choice_of_constant_blocks_and_manifolds():
    cost = pz.autodiff(lambda *blocks: sum(k * block for k, block in enumerate(blocks, 1)))
    for choice in [*range(1, 32)] * 2:
        problem, *blocks = single(cost, *np.ones((5, 2)))
        expected = []
        for k, block in enumerate(blocks):
            if not choice >> k & 1:
                problem.set_parameter_block_constant(block)
            if choice % 3 == 0:
                problem.set_manifold(block, pz.SubsetManifold(2, [0]))
            expected.append((choice >> k & 1) * (k + 1) * np.eye(2)[:, int(choice % 3 == 0) :])
        assert_array_equal(problem.evaluate().jacobian.toarray(), np.hstack(expected))


@pytest.mark.parametrize("wrap", [pz.autodiff, pz.numeric_diff])
def test_broadcast_data_behave_as_their_copies_through_every_edit(wrap, random):
    cost = wrap(lambda x, a, matrix, b, k: matrix @ x * a - b + k)

    def history(spread):
        own, x, problem = np.random.default_rng(1), np.ones((6, 2)), pz.Problem()

        def data():
            matrix, k = spread(own.normal(size=(2, 2)), (6, 2, 2)), spread(own.integers(9), (6,))
            return [own.normal(size=6), matrix, own.normal(size=(6, 2)), k]

        first, second = (problem.add_residual_blocks(cost, None, [x], data()) for _ in range(2))
        yield problem.evaluate().residuals
        yield problem.evaluate_residual_block(second[3]).residuals
        yield pz.solve_parts(problem).initial_cost
        problem.remove_residual_block([*first, second[1]])
        yield problem.evaluate().residuals
        third = problem.add_residual_blocks(cost, None, [x], data())
        yield pz.solve(problem).initial_cost
        third.set_data(data())
        yield pz.solve(problem).initial_cost
        yield problem.evaluate().residuals

    copies = history(lambda value, shape: np.broadcast_to(value, shape).copy())
    for found, expected in zip(history(np.broadcast_to), copies, strict=True):
        assert_allclose(found, expected, rtol=1e-9, atol=1e-9)


@pytest.mark.slow
@linux_only
def test_broadcast_data_are_stored_once():
    code = """
        weights, x = np.ones(1000), np.zeros((200_000, 1))
        problem, data = pz.Problem(), np.broadcast_to(weights, (len(x), 1000))  # 1.6 GB if copied
        problem.add_residual_blocks(lambda x, w: x - w[7] - w[999], None, [x], [data])
        weights[:] = 5
        print(pz.solve_parts(problem, num_threads=1).success.all(), x.mean().round(6))
    """
    assert run_python(code, megabytes=400).split() == ["True", "2.0"]


@pytest.mark.slow
def test_a_wide_normal_prior_is_solved_to_its_mean(random):
    matrix, mean = random.normal(size=(900, 900)) + 100 * np.eye(900), random.normal(size=900)
    problem, x = single(pz.NormalPrior(matrix, mean), np.zeros(900))
    assert pz.solve(problem).termination_type == "CONVERGENCE"
    assert_allclose(x, mean, atol=1e-8)


@pytest.mark.parametrize("size", [2, 9])
def test_a_tall_problem_takes_the_normal_equations_only_while_they_are_safe(size, random):
    x, problem = np.zeros(size), pz.Problem()
    empty = [np.zeros((5000, size)), np.zeros(5000)]
    rows = problem.add_residual_blocks(lambda x, row, y: row @ x - y, None, [x], empty)
    for offset, solver in [(0, "DENSE_NORMAL_CHOLESKY"), (1e7, "DENSE_QR")] * 2:
        matrix, y = offset + random.normal(size=(5000, size)), random.normal(size=5000)
        rows.set_data([matrix, y])
        x[:] = 0
        assert pz.solve(problem).linear_solver_type_used == solver
        assert_allclose(x, np.linalg.lstsq(matrix, y, rcond=None)[0], atol=1e-6)


def test_a_thread_pool_takes_a_model_that_cannot_be_pickled():
    class Line:
        lock = threading.Lock()

        def __call__(self, t, a):
            return a * t

    with ThreadPoolExecutor(1) as executor:
        fits = pz.fit_batch(Line(), np.arange(5.0), [2 * np.arange(5.0)] * 3, executor=executor)
    assert_allclose(fits.parameters, 2)
