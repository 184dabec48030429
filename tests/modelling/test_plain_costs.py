"""A plain function is a cost: traced if it can be, and else differentiated numerically."""

import gc
import weakref
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pytest
from numpy.testing import assert_allclose

import piazzi as pz


def largest_eigenvalue(x, target):
    matrix = np.array([[x[0], 1], [1, 0]])
    return np.linalg.eigvalsh(matrix)[-1] - target


def test_a_function_that_traces_runs_natively_as_one_group():
    class Spring:
        def stretch(self, x, length):
            return x**3 - length

    spring, x, problem = Spring(), np.array([2.0]), pz.Problem()
    for length in range(5):
        problem.add_residual_block(spring.stretch, None, [x], [float(length)])
    assert problem.num_residual_groups == 1
    assert problem.evaluate().jacobian.toarray().ravel().tolist() == [12] * 5


def test_any_other_runs_with_one_warning_that_gives_the_line_and_the_remedy():
    x, problem = np.ones(1), pz.Problem()
    with pytest.warns(pz.PiazziWarning) as caught:
        for _ in range(3):
            problem.add_residual_block(largest_eigenvalue, None, [x], [2.0])
        problem.add_residual_blocks(largest_eigenvalue, None, [x], [[2, 2]])
    (warning,) = caught
    assert warning.filename == __file__
    for part in "np.linalg.eigvalsh(matrix)", "numerically", "pz.numeric_diff":
        assert part in str(warning.message)
    pz.solve(problem)
    assert_allclose(x, 1.5)


def test_minimize_falls_back_too():
    with pytest.warns(pz.PiazziWarning, match="numerically"):
        found = pz.minimize(lambda x: largest_eigenvalue(x, 2) ** 2, [1.0])
    assert_allclose(found.x, 1.5, rtol=1e-5)


@pytest.mark.filterwarnings("ignore::piazzi.PiazziWarning")
@pytest.mark.parametrize("elsewhere", [False, True])
def test_a_numeric_block_keeps_the_state_that_it_was_added_with(elsewhere):
    config, blocks, problem = {}, np.ones((4, 1)), pz.Problem()

    def configured(x):
        return largest_eigenvalue(x, config["target"])

    for k, target in enumerate([2.0, 4.0]):
        config["target"] = target
        problem.add_residual_block(configured, None, [blocks[k]])
        problem.add_residual_block(lambda x: largest_eigenvalue(x, target), None, [blocks[2 + k]])  # noqa: B023
    config["target"] = target = 10.0
    if elsewhere:
        with ProcessPoolExecutor(1) as executor:
            pz.solve_batch([problem], executor=executor)
    else:
        pz.solve(problem)
    assert_allclose(blocks.ravel(), [1.5, 3.75] * 2, rtol=1e-6)


def test_a_function_is_freed_with_its_blocks():
    def function(x):
        return x

    problem, reference = pz.Problem(), weakref.ref(function)
    problem.remove_residual_block(problem.add_residual_block(function, None, [np.ones(1)]))
    del function
    gc.collect()
    assert reference() is None


@pytest.mark.parametrize("cost", [3.0, None, pz.CostFunction])
def test_what_is_no_function_is_refused(cost):
    with pytest.raises(TypeError, match="cost must be a function"):
        pz.Problem().add_residual_block(cost, None, [np.ones(1)])
