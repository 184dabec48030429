"""Whatever runs in place of a function is compared with it, by every route."""

import collections
import logging
import math
import types
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import single

import piazzi as pz

T = np.linspace(0, 2, 8)
Y = 3 * np.exp(-1.5 * T)


def misleads(x):
    """Its trace has a root at 3, and it has one at 4. Below 2 they agree."""
    is_traced = x.__class__ is not np.ndarray
    return x - 3 - (not is_traced) * np.minimum(np.maximum(x - 2, 0), 2) * 0.5


def refuses_late(x):
    logging.debug("With an effect, it is traced on demand.")
    return np.linalg.eigvalsh(np.diag(x)) - 4 if x[0] > 2 else x - 4


def plain(function, *start):
    problem, x = pz.Problem(), np.array(start, float)
    handle = problem.add_residual_block(function, None, [x])
    return problem, x, handle


def converge(problem):
    smoother = pz.Smoother(problem)
    while not smoother.update().is_converged:
        pass


ROUTES = {
    "solve": pz.solve,
    "robust": lambda problem: pz.solve_robust(problem, threshold=10),
    "parts": pz.solve_parts,
    "batch": lambda problem: pz.solve_batch([problem]),
    "smoother": converge,
}


@pytest.mark.parametrize("function", [misleads, refuses_late])
@pytest.mark.parametrize("route", ROUTES)
def test_a_plain_function_falls_back_with_one_warning_and_autodiff_raises(route, function):
    problem, x, handle = plain(lambda x: function(x), 1)
    with pytest.warns(pz.PiazziWarning, match="numerically") as caught:
        ROUTES[route](problem)
    assert len(caught) == 1
    assert_allclose(x, 4, rtol=1e-6)
    assert problem.evaluate_residual_block(handle).cost < 1e-10
    with pytest.raises(pz.TraceError):
        ROUTES[route](single(function, 1)[0])


def test_a_solve_that_falls_back_reports_from_its_start():
    problem, _, _ = plain(lambda x: misleads(x), 1)
    with pytest.warns(pz.PiazziWarning):
        assert pz.solve(problem).initial_cost == 2


@pytest.mark.slow
@pytest.mark.parametrize("function", [misleads, refuses_late])
def test_a_solve_in_another_process_is_compared_too(function):
    problem, x, _ = plain(function, 1)
    with ProcessPoolExecutor(1) as executor, pytest.warns(pz.PiazziWarning):
        pz.solve_batch([problem], executor=executor)
    assert_allclose(x, 4, rtol=1e-6)


@pytest.mark.parametrize("function", [misleads, refuses_late])
def test_minimize_falls_back(function):
    with pytest.warns(pz.PiazziWarning):
        assert_allclose(pz.minimize(lambda x: function(x) ** 2, [1.0]).x, 4, rtol=1e-5)


def test_another_problem_follows_a_fallback_and_other_costs_of_the_group_stay():
    def function(x):
        return misleads(x)

    def twin(x):
        return x - 5 - 0 * np.minimum(np.maximum(x - 2, 0), 2) * 0.5

    (first, _, _), (second, x, _), y = plain(function, 1), plain(function, 1), np.ones(1)
    second.add_residual_block(pz.autodiff(twin), None, [y])
    assert second.num_residual_groups == 1
    with pytest.warns(pz.PiazziWarning):
        pz.solve(first)
    pz.solve(second)
    assert_allclose([x, y], [[4], [5]], rtol=1e-6)


def test_one_object_for_each_block_gives_one_warning():
    class Term:
        def __call__(self, x):
            return misleads(x)

    problem, table = pz.Problem(), np.ones((50, 1))
    for row in table:
        problem.add_residual_block(Term(), None, [row])
    with pytest.warns(pz.PiazziWarning) as caught:
        pz.solve(problem)
    assert len(caught) == 1
    assert_allclose(table, 4, rtol=1e-6)


def writes_to_imag(p):
    z = p * (1 + 1j)
    z.imag[z.imag < 0] = 0
    return abs(z).sum()


def writes_to_an_alias(p):
    a = p * 1
    b = a.astype(float, copy=False)
    b *= 2
    return a.sum()


@pytest.mark.filterwarnings("ignore::piazzi.PiazziWarning")
@pytest.mark.parametrize(
    "body", [writes_to_imag, writes_to_an_alias, lambda p: (np.ma.masked_less(p, 0) ** 2).sum()]
)
def test_a_branch_that_one_block_of_many_takes_later_has_the_functions_values(body):
    def function(p):
        return body(p) if p[0] < 0 else 10 * p.sum()

    table, problem = np.tile([1.0, 2], (1000, 1)), pz.Problem()
    problem.add_residual_blocks(function, None, [table])
    table[617, 0] = -1.5
    assert_allclose(problem.evaluate().residuals[617], function(table[617].copy()))


SETTINGS = {"rate": 1.0}


class Linked:
    def __init__(self):
        self.theta = np.zeros(2)
        self.height, self.rate = self.theta[:1], self.theta[1:]
        self.curve = np.vectorize(lambda time: math.exp(-self.k * time))

    def views(self, p):
        self.theta[:] = p
        return self.height * np.exp(-self.rate * T) - Y

    def callback(self, p):
        self.k = p[1]
        return p[0] * self.curve(T) - Y

    def settings(self, p):
        SETTINGS["rate"] = float(p[1])
        return Simulation().run(p[0]) - Y

    def late_views(self, p):
        if p[0] < 2:
            return np.sort_complex(p).real[0] * 0 + p[0] * np.exp(-p[1] * T) - Y
        return self.views(p)


class Simulation:
    def run(self, height):
        return height * np.exp(-SETTINGS["rate"] * T)


@pytest.mark.filterwarnings("ignore::piazzi.PiazziWarning")
@pytest.mark.parametrize("name", ["views", "callback", "settings", "late_views"])
def test_a_copy_that_cuts_links_is_not_used(name):
    problem, x, _ = plain(getattr(Linked(), name), 1, 1)
    pz.solve(problem)
    assert_allclose(x, [3, 1.5], rtol=1e-5)


@pytest.mark.filterwarnings("ignore::piazzi.PiazziWarning")
@pytest.mark.parametrize("wrap", [np.positive, lambda x: np.linalg.eigvalsh(np.diag(x))])
def test_a_loop_variable_is_not_taken_for_a_mismatch(wrap):
    problem, table = pz.Problem(), np.ones((3, 1))
    for k in range(3):
        problem.add_residual_block(lambda x: wrap(x) - k, None, [table[k]])  # noqa: B023
    pz.solve(problem)
    assert_allclose(table.ravel(), [0, 1, 2], atol=1e-7)


def reloads():
    def helper(p):
        return 2 * p

    old, new = types.ModuleType("old"), types.ModuleType("new")
    old.GAIN, new.GAIN, config, gain = 1.0, 2.0, old, 1.0
    polynomial, grid = np.polynomial.Polynomial([1.0, 2.0]), np.linspace(-2, 2, 5000)
    table, scaled = grid**2, np.vectorize(lambda value: gain * value)

    def rebind():
        nonlocal config, gain
        config, gain = new, 4.0

    return {
        "code": (
            lambda p: helper(p),
            lambda: setattr(helper, "__code__", (lambda p: 3 * p).__code__),
        ),
        "polynomial": (lambda p: polynomial(p[0]), lambda: polynomial.coef.fill(7)),
        "vectorize": (lambda p: scaled(p), rebind),
        "module": (lambda p: config.GAIN * p, rebind),
        "table": (lambda p: np.interp(p[0], grid, table), lambda: table[:2000].fill(0)),
    }


@pytest.mark.parametrize("name", reloads())
def test_a_new_problem_gets_the_function_as_it_is_now(name):
    function, change = reloads()[name]
    cost = pz.autodiff(function)
    single(cost, 1)
    change()
    problem, x = single(cost, 1)
    x[0] = -1
    assert_allclose(problem.evaluate().residuals, function(x))


@pytest.mark.parametrize("kind", [list, set, collections.deque, bytearray])
@pytest.mark.parametrize("report", [logging.debug, len])
def test_a_late_branch_sees_a_collection_as_it_was(kind, report):
    problem, table, values = pz.Problem(), np.zeros((3, 1)), kind()

    def function(x):
        report("")
        return x - max(values) if x[0] > 0.5 else x - 1

    for k in range(3):
        (values.add if kind is set else values.append)(k + 1)
        problem.add_residual_block(function, None, [table[k]])
    pz.solve(problem)
    assert_allclose(table.ravel(), [1, 2, 3], rtol=1e-6)


def test_a_product_of_integers_that_a_float_would_round_is_not_traced():
    counts, problem = 10**9 + np.arange(300), pz.Problem()
    with pytest.warns(pz.PiazziWarning):
        problem.add_residual_blocks(lambda x, k: x + (k * k) % 7, None, [np.zeros(1)], [counts])
    assert problem.evaluate().residuals.tolist() == (counts**2 % 7).tolist()


def test_a_handler_of_a_failed_factorization_is_a_branch():
    def function(x):
        try:
            return x - 5 + 0 * np.linalg.cholesky(np.diag(2 - x))[0]
        except np.linalg.LinAlgError:
            return x - 5

    problem, x = single(function, 0)
    pz.solve(problem)
    assert_allclose(x, 5)
