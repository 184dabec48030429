"""Numeric derivatives of functions that are rounded, noisy or far from the origin."""

import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose
from scipy.integrate import odeint, quad, solve_ivp
from support import single

import piazzi as pz
from piazzi.compat.scipy import curve_fit

T = np.linspace(0, 5, 100)
POINT = [5, 1.3, 0.5]
SLOPES = np.c_[np.exp(-1.3 * T), -5 * T * np.exp(-1.3 * T), np.ones(100)]
each_method = pytest.mark.parametrize("method", ["forward", "central"])


def decay(p):
    return p[0] * np.exp(-p[1] * T) + p[2]


def printed(values, digits):
    return np.array([float(f"{value:.{digits}g}") for value in values])


def error(function, method, point=POINT, slopes=SLOPES):
    problem, _ = single(pz.numeric_diff(function, method=method), point)
    found = problem.evaluate().jacobian.toarray()
    return np.max(np.linalg.norm(found - slopes, axis=0) / np.linalg.norm(slopes, axis=0))


# At the best step, a central difference errs by about the noise to the power of 2/3.
@each_method
@pytest.mark.parametrize("digits", [5, 6, 7, 8])
def test_rounded_output(method, digits):
    assert error(lambda p: printed(decay(p), digits), method) < 5 * 10 ** (-2 * digits / 3)


@each_method
@pytest.mark.parametrize("noise", [1e-5, 1e-7])
def test_noise_that_depends_on_the_point(method, noise):
    def noisy(p):
        return decay(p) + np.random.default_rng(p.view(np.uint64)).normal(0, noise, 100)

    assert error(noisy, method) < 5 * noise ** (2 / 3)


@each_method
@pytest.mark.parametrize("offset", [2.46e6, 1.7e9])
def test_a_narrow_feature_at_a_large_offset_is_not_taken_for_noise(method, offset):
    slopes = (2 * (T - 2) * np.exp(-((T - 2) ** 2)))[:, None]
    assert error(lambda p: np.exp(-((T + offset - p[0]) ** 2)), method, offset + 2, slopes) < 1e-5


def test_a_fit_of_rounded_output_reaches_the_minimum(random):
    y = decay(POINT) + random.normal(0, 0.05, 100)
    exact = pz.fit(lambda _, *p: decay(p), T, y, [3, 1, 0.495])
    fit = pz.fit(lambda _, *p: printed(decay(p), 8), T, y, [3, 1, 0.495])
    assert fit.success
    assert_allclose(fit.parameters, exact.parameters, rtol=1e-4)


def test_curve_fit_in_julian_days(random):
    def peak(x, height, centre, width):
        return height / (1 + ((x - centre) / width) ** 2)

    day, u = 2.46e6, np.linspace(-0.25, 0.25, 101)
    y = peak(u, 1, 0.01, 0.05) + random.normal(0, 0.01, 101)
    near, expected = curve_fit(peak, u, y, [0.8, 0, 0.065])
    far, covariance = curve_fit(peak, day + u, y, [0.8, day, 0.065], maxfev=5000)
    assert_allclose(far - [0, day, 0], near, atol=1e-5)
    assert_allclose(np.diag(covariance), np.diag(expected), rtol=1e-2)


@each_method
def test_output_that_the_first_step_does_not_change(method):
    assert error(lambda p: printed(decay(p) + 100, 6), method) < 0.01


HOURS = np.array([0.25, 0.5, 0.75, 1, 1.5, 2, 3, 4, 6, 8, 12, 16, 24, 36])


def by_odeint(rates, start, t):
    return odeint(rates, start, np.r_[0, t], tfirst=True)[1:].T


def by_solve_ivp(rates, start, t):
    return solve_ivp(rates, (0, t[-1]), start, t_eval=t).y


def dose(integrate):
    def model(t, absorption, elimination, volume):
        def rates(_, y):
            return [-absorption * y[0], absorption * y[0] - elimination * y[1]]

        return integrate(rates, [320, 0], t)[1] / volume

    return model, HOURS, [1.8, 0.15, 25], 0.2


def epidemic(integrate):
    def model(t, infection, recovery):
        def rates(_, y):
            return [-infection * y[0] * y[1], (infection * y[0] - recovery) * y[1]]

        return integrate(rates, [0.99, 0.01], t)[1]

    return model, HOURS, [0.6, 0.15], 0.005


def enzyme(integrate):
    def model(t, speed, saturation, substrate):
        return integrate(lambda _, y: -speed * y / (saturation + y), [substrate], t)[0]

    return model, HOURS, [1.0, 5, 10], 0.05


def glow(t, height, energy):
    return np.array([height * quad(lambda u: np.exp(-energy / u), 0, end)[0] for end in t])


def single_precision(_, *p):
    a, b, c = np.float32(p)
    return a * np.exp(-b * np.float32(T)) + c


NOISY_MODELS = {
    **{
        f"{system.__name__} {integrate.__name__}": system(integrate)
        for system in (dose, epidemic, enzyme)
        for integrate in (by_odeint, by_solve_ivp)
    },
    "quad": (glow, HOURS, [2.0, 3], 0.1),
    "float32": (single_precision, T, POINT, 0.05),
    "six digits": (lambda _, *p: printed(decay(p), 6), T, POINT, 0.05),
    "nine digits": (lambda _, *p: printed(decay(p), 9), T, POINT, 0.05),
}


@pytest.mark.filterwarnings(
    "ignore::piazzi.PiazziWarning", "ignore::scipy.optimize.OptimizeWarning"
)
@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("name", NOISY_MODELS)
def test_a_noisy_fit_arrives_in_a_few_times_the_calls_of_scipy(name, seed):
    model, t, start, deviation = NOISY_MODELS[name]
    random, calls = np.random.default_rng(seed), []
    y = random.normal(model(t, *start * random.lognormal(0, 0.2, len(start))), deviation)

    def counted(t, *p):
        calls.append(p)
        return model(t, *map(float, p))

    theirs = scipy.optimize.curve_fit(counted, t, y, start)[0]
    their_calls = len(calls)
    fit = pz.fit(counted, t, y, start)
    cost, their_cost = (np.sum((model(t, *p) - y) ** 2) for p in (fit.parameters, theirs))
    assert fit.success
    assert cost <= their_cost * (1 + 1e-6)
    # With coarse output SciPy sees no slope, and stops at once.
    # The noise of one model is a smooth ripple, which is recognised late.
    allowed = 10 if name == "enzyme by_odeint" else 5
    assert len(calls) - their_calls <= allowed * their_calls or cost < their_cost / 2


def sampled(function, method, point, bounds=(None, None), **options):
    """The Jacobian, and the points at which it called the function."""
    points = []
    cost = pz.numeric_diff(lambda p: points.append(p) or function(p), method, **options)
    problem, block = single(cost, point)
    problem.set_bounds(block, *bounds)
    points.clear()
    return problem.evaluate().jacobian.toarray(), np.array(points)


def with_noise(function, deviation):
    def noisy(p):
        values = function(p)
        return np.random.default_rng(p.view(np.uint64)).normal(values, deviation)

    return noisy


@pytest.mark.parametrize(
    ("function", "forward", "central"),
    [
        pytest.param(decay, 5, 7, id="smooth"),
        pytest.param(with_noise(decay, 1e-8), 11, 13, id="very faint noise"),
        pytest.param(with_noise(decay, 1e-6), 17, 13, id="faint noise"),
        pytest.param(lambda p: single_precision(T, *p), 8, 13, id="float32"),
        pytest.param(with_noise(decay, 1e-4), 35, 31, id="loud noise"),
    ],
)
def test_the_calls_for_a_jacobian(function, forward, central):
    assert len(sampled(function, "forward", POINT)[1]) <= forward
    assert len(sampled(function, "central", POINT)[1]) <= central


@pytest.mark.parametrize("name", NOISY_MODELS)
def test_a_forward_jacobian_of_an_integrator_takes_few_calls(name, random):
    model, t, start, _ = NOISY_MODELS[name]
    points = start * random.lognormal(0, 0.2, (5, len(start)))
    calls = [len(sampled(lambda p: model(t, *p), "forward", point)[1]) for point in points]
    assert np.median(calls) <= 4 * len(start) + 2


@each_method
@pytest.mark.parametrize("deviation", [1e-8, 1e-3])
def test_steps_for_noise_stay_in_the_box_and_near_the_point(method, deviation):
    upper = np.array([5, 1.3001, np.inf])
    _, points = sampled(with_noise(decay, deviation), method, POINT, (0, upper))
    assert (points <= upper).all()
    assert (np.abs(points / POINT - 1) <= 0.1001).all()


def bump(centre, width):
    """A peak as a function of its place, and its derivative at `centre`."""
    u = T - 2
    slopes = (2 * u / width * np.exp(-(u**2)))[:, None]
    return lambda p: np.exp(-((u - (p[0] - centre) / width) ** 2)), slopes


@pytest.mark.parametrize("width", [1e-8, 1e-7, 1e-6, 1e-5, 1e-4, 3e-4])
def test_a_narrow_feature_on_a_trend_is_not_taken_for_noise(width):
    peak, slopes = bump(1, width)
    trend = 0.1 / width
    assert error(lambda p: 1e3 + peak(p) + trend * (p[0] - 1), "central", 1, slopes + trend) < 1e-5


@each_method
@pytest.mark.parametrize("width", [1e-2, 1e-3, 1e-4])
def test_the_step_for_noise_heeds_a_narrow_feature(method, width):
    peak, slopes = bump(1, width)
    assert error(with_noise(peak, 1e-6), method, 1, slopes) < 2e-3


@each_method
@pytest.mark.parametrize("outside", [lambda: np.full(100, np.nan), lambda: 1 / 0])
def test_a_smooth_function_may_fail_at_a_step_that_tests_for_noise(method, outside):
    peak, slopes = bump(1, 3e-4)
    assert error(lambda p: peak(p) if abs(p[0] - 1) < 1e-4 else outside(), method, 1, slopes) < 1e-8


def test_a_corner_nearby_is_not_taken_for_noise():
    assert error(lambda p: 10 * p + abs(p - 1), "central", 1 + 1e-7, [[11]]) < 1e-5


@each_method
@pytest.mark.parametrize("scale", [1e-9, 1e-15, 1e-22, 1e-30])
def test_a_parameter_of_a_huge_scale_is_found(method, scale):
    assert error(lambda p: np.exp(scale * p), method, 0, [[scale]]) < 1e-3


@pytest.mark.parametrize("scale", [1e-9, 1e-6])
def test_a_parameter_of_a_tiny_scale_at_zero(scale):
    peak, slopes = bump(0, scale)
    assert error(peak, "central", 0, slopes) < 1e-6


@pytest.mark.parametrize("x", np.geomspace(1e-13, 1e-6, 8))
def test_a_tiny_parameter_that_is_rounded_inside_the_function(x):
    assert error(lambda p: np.pi * ((1 + p) - 1), "central", x, [[np.pi]]) < 1e-5


@each_method
@pytest.mark.parametrize("scale", [1e-4, 1e-6])
def test_a_step_that_outgrows_rounding_stops_short_of_curvature(method, scale):
    slopes = (T / scale * np.exp(-T))[:, None]
    assert error(lambda p: 1e6 - np.exp(-T * p / scale), method, scale, slopes) < 2e-3


def test_a_second_opinion_mends_a_step_that_is_only_a_little_too_short():
    assert error(lambda p: np.pi * ((1 + p) - 1), "central", 1e-5, [[np.pi]]) < 1e-8


def test_bisection_ends_before_it_trades_rounding_for_curvature():
    slopes = (100 * T * np.exp(-T))[:, None]
    assert error(lambda p: 1e3 - np.exp(-100 * T * p), "forward", 0.01, slopes) < 2e-6


@each_method
@pytest.mark.parametrize("unit", [1e-4, 1, 1e4])
def test_the_step_for_noise_follows_the_units(method, unit):
    noisy = with_noise(lambda p: decay(p / unit), 1e-4)
    assert error(noisy, method, np.multiply(POINT, unit), SLOPES / unit) < 5 * 1e-4 ** (2 / 3)


def test_an_unused_parameter_is_explored_in_a_few_calls():
    assert len(sampled(lambda p: np.ones(2), "forward", 1.0)[1]) <= 7


def rounded_peak(digits):
    def model(t, height, centre, width, offset):
        values = height * np.exp(-(((t - centre) / width) ** 2) / 2) + offset
        return np.array([round(float(value), digits) for value in values])

    return model


@pytest.mark.parametrize("digits", [5, 6, 8])
def test_a_rounded_peak_of_one_second_is_found_in_unix_time(digits):
    model, t = rounded_peak(digits), 1.7e9 + np.linspace(-5, 5, 50)
    y = model(t, 2, 1.7e9, 1, 0.5)
    x, problem = np.array([1.5, 1.7e9 + 0.6, 1.2, 0.3]), pz.Problem()
    problem.add_residual_block(pz.numeric_diff(lambda x: model(t, *x) - y), None, [x])
    pz.solve(problem)
    assert_allclose(x - [0, 1.7e9, 0, 0], [2, 0, 1, 0.5], atol=1e-3)


@pytest.mark.filterwarnings("ignore::piazzi.PiazziWarning")
def test_a_parameter_near_zero_does_not_hide_the_rounding_of_the_others(random):
    model, t = rounded_peak(8), np.linspace(-5, 5, 50)
    for y in model(t, 2, 0, 1, 0.5) + random.normal(0, 0.02, (20, 50)):
        fit = pz.fit(model, t, y, [1.5, 0.6, 1.2, 0.3])
        assert fit.success
        assert_allclose(fit.parameters, [2, 0, 1, 0.5], atol=0.05)
