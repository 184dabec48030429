"""Numeric derivatives of functions that are rounded, noisy or far from the origin."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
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
