"""Moré, Garbow and Hillstrom, "Testing unconstrained optimization software", ACM TOMS 7, 1981.

These are the problems that formulas alone define. SciPy and Ceres solve each from the same start.
"""

import numpy as np
import pytest
from scipy.optimize import least_squares
from support import STRATEGIES, TIGHT, single

import piazzi as pz


def one_to(n):
    return np.arange(1.0, n + 1)


def padded(x):
    return np.concatenate([[0.0], x, [0.0]])


def helical_valley(x):
    theta = np.arctan(x[1] / x[0]) / (2 * np.pi) + (0.5 if x[0].real < 0 else 0)
    return [10 * (x[2] - 10 * theta), 10 * (np.sqrt(x[0] ** 2 + x[1] ** 2) - 1), x[2]]


def gulf(x, t=one_to(10) / 100):  # noqa: B008
    y = 25 + (-50 * np.log(t)) ** (2 / 3)
    return np.exp(-(((y - x[1]) ** 2) ** (x[2] / 2)) / x[0]) - t


def box(x):
    t = one_to(10) / 10
    return np.exp(-t * x[0]) - np.exp(-t * x[1]) - x[2] * (np.exp(-t) - np.exp(-10 * t))


def powell_singular(x):
    a, b, c, d = x.reshape(-1, 4).T
    return np.concatenate([a + 10 * b, 5**0.5 * (c - d), (b - 2 * c) ** 2, 10**0.5 * (a - d) ** 2])


def wood(x):
    a, b, c, d = x
    pairs = [10 * (b - a * a), 1 - a, 90**0.5 * (d - c * c), 1 - c]
    return [*pairs, 10**0.5 * (b + d - 2), (b - d) / 10**0.5]


def brown_dennis(x):
    t = one_to(20) / 5
    return (x[0] + t * x[1] - np.exp(t)) ** 2 + (x[2] + x[3] * np.sin(t) - np.cos(t)) ** 2


def biggs(x):
    t = one_to(13) / 10
    y = np.exp(-t) - 5 * np.exp(-10 * t) + 3 * np.exp(-4 * t)
    return x[2] * np.exp(-t * x[0]) - x[3] * np.exp(-t * x[1]) + x[5] * np.exp(-t * x[4]) - y


def watson(x):
    powers = (one_to(29) / 29)[:, None] ** np.arange(len(x))
    main = powers[:, :-1] @ (one_to(len(x) - 1) * x[1:]) - (powers @ x) ** 2 - 1
    return [*main, x[0], x[1] - x[0] ** 2 - 1]


def penalty_two(x):
    n, e = len(x), np.exp(x / 10)
    y = np.exp(one_to(n)[1:] / 10) + np.exp(one_to(n - 1) / 10)
    middle = np.concatenate([e[1:] + e[:-1] - y, e[1:] - np.exp(-0.1)]) * 1e-5**0.5
    return [x[0] - 0.2, *middle, one_to(n)[::-1] @ x**2 - 1]


def variably_dimensioned(x):
    total = one_to(len(x)) @ (x - 1)
    return [*(x - 1), total, total**2]


def boundary_value(x):
    h = 1 / (len(x) + 1)
    return 2 * x - padded(x)[:-2] - padded(x)[2:] + h * h * (x + h * one_to(len(x)) + 1) ** 3 / 2


def integral_equation(x):
    t = one_to(len(x)) / (len(x) + 1)
    kernel = np.minimum.outer(t, t) * (1 - np.maximum.outer(t, t))
    return x + t[0] / 2 * kernel @ (x + t + 1) ** 3


def broyden_banded(x):
    band = np.tri(len(x), k=1) - np.tri(len(x), k=-6) - np.eye(len(x))
    return x * (2 + 5 * x**2) + 1 - band @ (x * (1 + x))


def chebyquad(x):
    before, now, residuals = 1, 2 * x - 1, []
    for i in range(1, len(x) + 1):
        residuals.append(now.mean() + (0 if i % 2 else 1 / (i * i - 1)))
        before, now = now, 2 * (2 * x - 1) * now - before
    return residuals


T = one_to(10) / 11
PROBLEMS = {
    "rosenbrock": (lambda x: [*(10 * (x[1::2] - x[::2] ** 2)), *(1 - x[::2])], [-1.2, 1] * 5),
    "freudenstein roth": (
        lambda x: [
            x[0] - 13 + ((5 - x[1]) * x[1] - 2) * x[1],
            x[0] - 29 + ((x[1] + 1) * x[1] - 14) * x[1],
        ],
        [0.5, -2],
    ),
    "powell badly scaled": (lambda x: [1e4 * x[0] * x[1] - 1, np.exp(-x).sum() - 1.0001], [0, 1]),
    "brown badly scaled": (lambda x: [x[0] - 1e6, x[1] - 2e-6, x[0] * x[1] - 2], [1, 1]),
    "beale": (lambda x: [1.5, 2.25, 2.625] - x[0] * (1 - x[1] ** one_to(3)), [1, 1]),
    "jennrich sampson": (
        lambda x: 2 + 2 * one_to(10) - np.exp(np.outer(one_to(10), x)).sum(axis=1),
        [0.3, 0.4],
    ),
    "helical valley": (helical_valley, [-1, 0, 0]),
    "gulf": (gulf, [5, 2.5, 0.15]),
    "box": (box, [0, 10, 20]),
    "powell singular": (powell_singular, [3, -1, 0, 1] * 3),
    "wood": (wood, [-3, -1, -3, -1]),
    "brown dennis": (brown_dennis, [25, 5, -5, -1]),
    "biggs": (biggs, [1, 2, 1, 1, 1, 1]),
    "watson": (watson, [0] * 9),
    "penalty one": (lambda x: [*(1e-5**0.5 * (x - 1)), x @ x - 0.25], one_to(10)),
    "penalty two": (penalty_two, [0.5] * 4),
    "variably dimensioned": (variably_dimensioned, 1 - one_to(10) / 10),
    "trigonometric": (
        lambda x: 10 - np.cos(x).sum() + one_to(10) * (1 - np.cos(x)) - np.sin(x),
        [0.1] * 10,
    ),
    "brown almost linear": (lambda x: [*(x[:-1] + x.sum() - 11), x.prod() - 1], [0.5] * 10),
    "boundary value": (boundary_value, T * (T - 1)),
    "integral equation": (integral_equation, T * (T - 1)),
    "broyden tridiagonal": (
        lambda x: (3 - 2 * x) * x - padded(x)[:-2] - 2 * padded(x)[2:] + 1,
        [-1] * 10,
    ),
    "broyden banded": (broyden_banded, [-1] * 10),
    "linear full rank": (lambda x: np.concatenate([x, np.zeros(5)]) - x.sum() / 5 - 1, [1] * 5),
    "linear rank one": (lambda x: one_to(10) * (one_to(5) @ x) - 1, [1] * 5),
    "linear with zero columns": (
        lambda x: padded(one_to(8)) * (one_to(4)[1:] @ x[1:-1]) - 1,
        [1] * 5,
    ),
    "chebyquad": (chebyquad, one_to(8) / 9),
}


def by_scipy(function, start):
    return least_squares(function, start, "cs", ftol=1e-15, xtol=1e-15, gtol=1e-15).cost


def by_ceres(function, start):
    pyceres = pytest.importorskip("pyceres")

    class Cost(pyceres.CostFunction):
        def Evaluate(self, parameters, residuals, jacobians):
            x = parameters[0]
            residuals[:] = function(x)
            if jacobians is not None:
                columns = [np.imag(function(x + move)) for move in 1e-30j * np.eye(len(x))]
                jacobians[0][:] = 1e30 * np.transpose(columns).ravel()
            return True

    cost, problem, summary, x = Cost(), pyceres.Problem(), pyceres.SolverSummary(), start.copy()
    cost.set_num_residuals(len(function(start)))
    cost.set_parameter_block_sizes([len(start)])
    problem.add_residual_block(cost, None, [x])
    pyceres.solve(pyceres.SolverOptions(TIGHT), problem, summary)
    return summary.final_cost


@pytest.mark.slow
@pytest.mark.parametrize("oracle", [by_scipy, by_ceres])
@pytest.mark.parametrize("name", PROBLEMS)
def test_the_minimum_is_as_low_as_the_oracles(name, oracle):
    function, start = PROBLEMS[name]
    with np.errstate(all="ignore"):
        expected = oracle(function, np.array(start, dtype=float))
    summary = pz.solve(single(function, start)[0], **TIGHT)
    assert summary.termination_type == "CONVERGENCE", summary.message
    assert summary.final_cost <= expected * (1 + 1e-8) + 1e-22


@pytest.mark.slow
@pytest.mark.parametrize("strategy", STRATEGIES)
@pytest.mark.parametrize("factor", [1, 10])
@pytest.mark.parametrize("name", PROBLEMS)
def test_convergence_is_claimed_only_where_scipy_gains_little_nearby(name, factor, strategy):
    function, start = PROBLEMS[name]
    problem, x = single(function, factor * np.array(start))
    summary = pz.solve(problem, max_num_iterations=2000, **STRATEGIES[strategy])
    assert summary.is_solution_usable, summary.message
    if summary.termination_type == "CONVERGENCE":
        with np.errstate(all="ignore"):
            nearby = x - 0.01 * (1e-3 + np.abs(x)), x + 0.01 * (1e-3 + np.abs(x))
            polished = least_squares(function, x, "cs", nearby, x_scale="jac", max_nfev=20).cost
        assert summary.final_cost <= polished * (1 + 1e-3) + 1e-12
