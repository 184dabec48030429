"""Derived quantities, bands and diagnostics of fits, against linear regression and lmfit."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import piazzi as pz

X = np.linspace(0, 4, 25)


def line(x, a, b):
    return a + b * x


def opaque_line(x, a, b):
    return line(x, *np.frombuffer(np.array([a, b], float).tobytes()))


def peak(x, height, centre, width):
    return height * np.exp(-0.5 * ((x - centre) / width) ** 2)


def area(height, width):
    return np.sqrt(2 * np.pi) * height * width


@pytest.mark.parametrize(("model", "origin"), [(line, 0), (opaque_line, 0), (line, 1.7e8)])
def test_a_line_has_the_closed_forms_of_regression(model, origin, random):
    y = random.normal(1 + X, 0.3)
    fit = pz.fit(model, np.r_[X, 9] + origin, np.r_[y, np.nan], nan_policy="omit")
    residuals = y - np.polyval(np.polyfit(X, y, 1), X)
    deviation = np.sqrt(residuals @ residuals / 23)
    leverage = 1 / 25 + (X - X.mean()) ** 2 / (25 * X.var())
    assert_allclose(fit.leverage, np.r_[leverage, np.nan], rtol=1e-5)
    assert_allclose(
        fit.studentized_residuals[:-1], residuals / deviation / np.sqrt(1 - leverage), atol=1e-4
    )
    for prediction in False, True:
        low, high = fit.band(X + origin, 0.9, prediction=prediction)
        reach = stats.t.ppf(0.95, 23) * deviation * np.sqrt(leverage + prediction)
        assert_allclose((high - low) / 2, reach, rtol=1e-5)
    found = fit.propagate(lambda b, a: a + b * (origin + 2))
    assert_allclose(found.standard_error, deviation / 5, rtol=1e-5)


def test_lmfit_has_the_same_errors_band_and_criteria(random):
    lmfit = pytest.importorskip("lmfit")
    y = random.normal(peak(X, 5, 2, 0.5), 0.2)
    model = lmfit.Model(peak)
    start = model.make_params(height=4, centre=2, width=1)
    start.add("area", expr="sqrt(2 * pi) * height * width")
    theirs = model.fit(y, start, x=X)
    fit = pz.fit(peak, X, y, [4, 2, 1])
    assert_allclose(fit.propagate(area).standard_error, theirs.params["area"].stderr, rtol=1e-4)
    assert_allclose([fit.aic, fit.bic], [theirs.aic, theirs.bic])
    low, high = fit.band(X)
    assert_allclose((high - low) / 2, theirs.eval_uncertainty(sigma=0.95), rtol=1e-3)


@pytest.mark.parametrize("statistic", ["gaussian", "poisson"])
def test_a_batch_is_its_single_fits_and_its_errors_cover(statistic, random):
    mean = np.tile(peak(X, 300, 2, 0.9), (600, 1))
    ys = random.poisson(mean) * 1.0 if statistic == "poisson" else random.normal(mean, 5)
    ys[0] = np.nan
    fits = pz.fit_batch(peak, X, ys.reshape(20, 30, -1), [200, 2, 1], statistic=statistic)
    found = fits.propagate(area)
    reach = stats.norm.ppf(0.975) if statistic == "poisson" else stats.t.ppf(0.975, 22)
    assert (
        0.92 < np.mean(np.abs(found.value - area(300, 0.9)) < reach * found.standard_error) < 0.98
    )
    assert np.isnan([found.value[0, 0], found.standard_error[0, 0]]).all()
    one = pz.fit(peak, X, ys[1], [200, 2, 1], statistic=statistic)
    assert_allclose(found.covariance[0, 1], one.propagate(area).covariance)
    for name in "aic", "bic", "leverage", "studentized_residuals":
        assert_allclose(getattr(fits, name)[0, 1], getattr(one, name))


@pytest.mark.parametrize(
    "options",
    [
        {"sigma": 1 + X},
        {"covariance": np.eye(25) + 0.5},
        {"loss": pz.HuberLoss(0.2)},
        {"sigma": 0.3, "sigma_x": 0.1},
        {"fixed": ["a"]},
    ],
    ids=lambda options: next(iter(options)) + str(len(options)),
)
def test_the_singular_values_give_the_fits_own_covariance(options, random):
    fit = pz.fit(line, X, random.normal(1 + X, 0.3), **options)
    again = fit._source.covariances(fit.parameters, np.eye(2)[None, None])
    assert_allclose(again.reshape(2, 2), fit.covariance, rtol=1e-6)
    assert_allclose(fit.leverage.sum(), 25 - fit.degrees_of_freedom)


def test_a_product_is_determined_where_its_factors_are_not(random):
    y = random.normal(1 + 2 * X, 0.1)
    fit = pz.fit(lambda x, a, b, c: a + b * c * x, X, y, sigma=0.1, absolute_sigma=True)
    plain = pz.fit(line, X, y, sigma=0.1, absolute_sigma=True)
    found = fit.propagate(lambda a, b, c: [a, b * c, b, b / c])
    assert_allclose(found.standard_error, [*plain.standard_errors, np.inf, np.inf], rtol=1e-6)
    assert_allclose(fit.band(X, prediction=True), plain.band(X, prediction=True), rtol=1e-6)


def test_the_report_names_a_sample_that_bends_the_fit_also_after_pickling(random):
    x, y = np.r_[X, 9], random.normal(np.r_[X, 9], 0.1)
    assert "influential" not in str(pz.fit(line, x, y))
    y[-1] += 2
    fit = pz.fit(line, x, y)
    copy = pickle.loads(pickle.dumps(fit))
    assert "Sample 25 is influential" in str(copy)
    assert str(copy) == str(fit)
    assert_allclose(copy.band(X), fit.band(X))


def test_what_cannot_be_known_is_refused_by_name(random):
    ys = random.normal(X, 0.1, (2, 25))
    fit = pz.fit(line, X, ys[0], sigma=1 + X)
    with pytest.raises(ValueError, match="sigma="):
        fit.band(X, prediction=True)
    with pytest.raises(ValueError, match="slope"):
        fit.propagate(lambda slope: slope)
    together = pz.fit_batch(line, X, ys, shared=["b"])
    assert_allclose(
        together.propagate(lambda b: 2 * b).standard_error, 2 * together.standard_errors[:, 1]
    )
    for name in "aic", "leverage":
        with pytest.raises(ValueError, match="shared"):
            getattr(together, name)


def test_under_a_loss_one_outlier_widens_no_band_and_hides_no_other(random):
    x = np.linspace(0, 1, 200)
    y = random.normal(x, 0.05)
    y[[50, 90]] += 2000, 0.5
    fit = pz.fit(line, x, y, loss=pz.HuberLoss(0.1))
    low, high = fit.band(x, prediction=True)
    assert_allclose((high - low) / 2, 1.97 * 0.05, rtol=0.25)
    assert fit.studentized_residuals[90] > 6
    fits = pz.fit_batch(line, x, [y, np.nan * y], loss=pz.HuberLoss(0.1))
    assert_allclose(fits.studentized_residuals[0], fit.studentized_residuals)
