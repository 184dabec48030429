"""CONVERGENCE means that solving again gains nothing, in any units and from far starts."""

import numpy as np
import pytest

import piazzi as pz

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning", "ignore::piazzi.PiazziWarning")
T = np.linspace(50, 125, 16)
MODELS = {
    "thermistor": (lambda t, a, b, c: a * np.exp(b / (t + c)), [5.6e-3, 6181, 345]),
    "Antoine": (lambda t, a, b, c: a * np.exp(-b / (t + c)), [1e8, 3800, 227]),
    "power": (lambda t, a, n, c: a * t**n + c, [3e-4, 2.5, 7]),
    "growth": (lambda t, a, k, c: a * np.exp(k * t) + c, [2, 0.04, 30]),
    "two decays": (lambda t, a, u, b, v: a * np.exp(-t / u) + b * np.exp(-t / v), [90, 12, 3, 90]),
    "rational": (lambda t, a, b, c: a * t / (1 + b * t + c * t * t), [4, 0.02, 3e-4]),
    "Gompertz": (lambda t, a, b, c: a * np.exp(-b * np.exp(-c * t)), [200, 40, 0.05]),
}
NUM_STARTS = 100


def problem_in_random_units(name, random, spread):
    """Many copies of a fit, each with its own start, and with units for its parameters and data."""
    model, truth = MODELS[name]
    shape = NUM_STARTS, len(truth)
    units = 10.0 ** random.integers(-8, 9, shape)
    weights = 10.0 ** random.integers(-6, 7, NUM_STARTS)
    y = model(T, *truth) * (1 + random.normal(0, 1e-3, (NUM_STARTS, len(T))))
    x = truth * spread ** random.uniform(-1, 1, shape) / units

    @pz.autodiff
    def residuals(x, units, weight, y):
        return weight * (model(T, *(x * units)) - y)

    problem = pz.Problem()
    problem.add_residual_blocks(residuals, None, [x], [units, weights, y])
    return problem


@pytest.mark.parametrize("strategy", ["levenberg_marquardt", "dogleg"])
@pytest.mark.parametrize("spread", [3.0, 30.0])
@pytest.mark.parametrize("name", MODELS)
def test_solving_again_gains_nothing(name, spread, strategy, random):
    problem = problem_in_random_units(name, random, spread)
    options = {"max_num_iterations": 2000, "trust_region_strategy_type": strategy}
    first = pz.solve_parts(problem, **options)
    again = pz.solve_parts(problem, **options)
    has_converged = first.termination_type == "CONVERGENCE"
    is_false = has_converged & (again.final_cost < 0.99 * first.final_cost)
    assert not is_false.any(), np.flatnonzero(is_false)
    assert has_converged.sum() >= NUM_STARTS / 4
