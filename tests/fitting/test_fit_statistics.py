"""Likelihoods, error models and intervals, against iminuit, lmfit, ODRPACK and closed forms."""

import dask.array as da
import lmfit
import numpy as np
import odrpack
import pytest
from iminuit import Minuit
from numpy.testing import assert_allclose, assert_array_equal
from scipy import linalg, special, stats
from scipy.optimize import least_squares
from support import differences

import piazzi as pz

T = np.linspace(0, 4, 40)
TRUTH = np.array([2.5, 1.3, 0.5])
TIGHT = dict.fromkeys(["ftol", "xtol", "gtol"], 1e-15)


def decay(t, a, k, c):
    return a * np.exp(-k * t) + c


def untraceable(t, a, k, c):
    return decay(t, a, k, c) + 0 * np.sort(t)


both_methods = pytest.mark.parametrize("model", [decay, untraceable])


def by_scipy(residuals, start):
    """The solution, and its covariance scaled by the reduced chi-square."""
    found = least_squares(residuals, start, "3-point", **TIGHT)
    scale = 2 * found.cost / (len(found.fun) - len(start))
    return found.x, scale * np.linalg.inv(found.jac.T @ found.jac)


@pytest.mark.parametrize("absolute_sigma", [False, True])
@pytest.mark.parametrize("outliers", [0, 0.1])
@pytest.mark.parametrize(
    "loss", [pz.HuberLoss(1.4), pz.CauchyLoss(1.0), pz.TukeyLoss(4.7)], ids=repr
)
def test_robust_errors_cover_the_truth_as_often_as_they_claim(
    loss, outliers, absolute_sigma, random
):
    noise = random.normal(size=(1500, 40)) * np.where(random.random((1500, 40)) < outliers, 20, 1)
    ys = decay(T, *TRUTH) + 0.05 * noise
    fits = pz.fit_batch(decay, T, ys, TRUTH, 0.05, absolute_sigma, loss=loss)
    covered = np.abs(fits.parameters - TRUTH) < 2 * fits.standard_errors
    assert_allclose(covered.mean(axis=0), 0.945, atol=0.04)


@both_methods
@pytest.mark.parametrize("height", [3, 40, 1e7])
def test_a_poisson_fit_is_minuits_with_the_fisher_covariance(model, height, random):
    truth = np.array([height, 1.3, height / 10])
    counts = random.poisson(decay(T, *truth))
    fit = pz.fit(model, T, counts, 1.3 * truth, bounds=(0, np.inf), statistic="poisson")

    def cost(p):
        return special.kl_div(counts, decay(T, *p)).sum()

    minuit = Minuit(cost, truth)
    minuit.errordef, minuit.tol = 0.5, 1e-5
    minuit.limits = [(0, None)] * 3
    minuit.migrad().minos()
    assert fit.success and fit.cost <= minuit.fval + 1e-6
    assert_allclose((fit.parameters - minuit.values) / fit.standard_errors, 0, atol=0.01)
    slopes = differences(lambda p: decay(T, *p), fit.parameters)
    information = slopes.T @ (slopes / decay(T, *fit.parameters)[:, None])
    assert_allclose(fit.covariance, np.linalg.inv(information), rtol=1e-4)
    assert_allclose(np.sum(fit.residuals**2) / 2, cost(fit.parameters))
    reach = fit.confidence_intervals(special.erf(0.5**0.5))[1] - fit["k"]
    assert_allclose(reach, [minuit.merrors[1].lower, minuit.merrors[1].upper], rtol=0.02)


def test_poisson_fits_of_sparse_counts_keep_the_total_from_any_start(random):
    def peak(x, a, m, s, c):
        return a * np.exp(-0.5 * ((x - m) / s) ** 2) + c

    counts = random.poisson(peak(T, 20, 2, 0.2, 0.1), (300, 40))
    for start in [20, 2, 0.2, 0.1], [5, 2.1, 0.15, 0], [300, 1.9, 0.4, 20]:
        fits = pz.fit_batch(peak, T, counts, start, bounds=(0, np.inf), statistic="poisson")
        assert fits.success.all()
        # At the maximum of the likelihood, a model with a free scale has the total of the counts.
        totals = peak(T, *fits.parameters.T[..., None]).sum(axis=1)
        assert_allclose(totals, counts.sum(axis=1), rtol=1e-5)


def test_what_a_poisson_fit_cannot_take_is_refused():
    for extra in {"sigma": 1}, {"loss": pz.HuberLoss(1)}, {"sigma_x": 1}:
        with pytest.raises(ValueError, match="Poisson"):
            pz.fit(decay, T, T, statistic="poisson", **extra)
    with pytest.raises(ValueError, match="negative"):
        pz.fit(decay, T, T - 1, statistic="poisson")
    assert "positive" in pz.fit(decay, T, T, [1, 1, -5], statistic="poisson").message


@both_methods
def test_correlated_errors_give_generalized_least_squares_also_with_gaps(model, random):
    covariance = 0.05**2 * np.exp(-np.abs(T[:, None] - T) / 0.5)
    ys = random.multivariate_normal(decay(T, *TRUTH), covariance, 3)
    ys[1, [3, 20]] = np.nan
    fits = pz.fit_batch(model, T, ys, TRUTH, covariance=covariance, nan_policy="omit")
    for k, y in enumerate(ys):
        kept = ~np.isnan(y)
        whiten = np.linalg.inv(linalg.cholesky(covariance[np.ix_(kept, kept)], lower=True))
        x, expected = by_scipy(lambda p, w=whiten, y=y, k=kept: w @ (y - decay(T, *p))[k], TRUTH)
        fit = pz.fit(model, T, y, TRUTH, covariance=covariance, nan_policy="omit")
        assert_allclose([fit.parameters, fits.parameters[k]], [x, x], rtol=1e-6)
        assert_allclose([fit.covariance, fits.covariance[k]], [expected] * 2, rtol=1e-4)
        assert_allclose(fit.residuals[kept], whiten @ (y - decay(T, *x))[kept], atol=1e-5)
    assert_array_equal(np.isnan(fits.residuals), np.isnan(ys))
    for bad, cause in (np.ones((40, 40)), "positive definite"), (np.tril(covariance), "symmetric"):
        with pytest.raises(ValueError, match=cause):
            pz.fit(model, T, ys[0], covariance=bad)


@both_methods
def test_errors_in_x_give_odrpacks_answer(model, random):
    sigma_x, sigma = random.uniform(0.02, 0.15, 40), random.uniform(0.02, 0.05, 40)
    x, y = random.normal(T, sigma_x), random.normal(decay(T, *TRUTH), sigma)
    weights = {"weight_x": sigma_x**-2, "weight_y": sigma**-2, "diff_scheme": "central"}
    expected = odrpack.odr_fit(lambda x, p: decay(x, *p), x, y, TRUTH, sstol=1e-14, **weights)
    fit = pz.fit(model, x, y, [1, 1, 0], sigma, sigma_x=sigma_x)
    assert fit.success
    assert_allclose(fit.parameters, expected.beta, rtol=1e-5)
    assert_allclose(fit.standard_errors, expected.sd_beta, rtol=1e-3)
    assert_allclose(np.sum(fit.residuals**2), expected.sum_square, rtol=1e-8)
    x, y = np.append(x, np.nan), np.append(y, 1)
    errors = {"sigma": np.append(sigma, 1), "sigma_x": np.append(sigma_x, 1), "nan_policy": "omit"}
    assert_allclose(pz.fit(model, x, y, **errors).parameters, expected.beta, rtol=1e-5)
    assert_allclose(pz.fit_batch(decay, x, [y, y], **errors)["k"], expected.beta[1], rtol=1e-5)


def test_errors_in_two_predictors_give_total_least_squares(random):
    points = random.normal(size=(3, 50))
    points[2] += 4 * points[0] - 3 * points[1]
    fit = pz.fit(lambda x, a, b: a * x[0] + b * x[1], points[:2], points[2], sigma_x=[1, 1])
    normal = np.linalg.svd(points)[0][:, -1]
    assert_allclose(fit.parameters, -normal[:2] / normal[2], rtol=1e-6)
    with pytest.raises(ValueError, match="its x alone"):
        pz.fit(lambda x, a: a * np.cumsum(x), T, T, sigma_x=0.1)


@pytest.mark.parametrize("method", ["traced", "callback"])
def test_complex_data_are_fitted_as_their_two_parts(method, random):
    def impedance(w, r, tau):
        return r / (1 + 1j * (w if method == "traced" else np.sort(w)) * tau)

    z = impedance(T, 2, 0.7) + random.normal(0, 0.01, 40) + 1j * random.normal(0, 0.03, 40)

    def residuals(p):
        return np.r_[(z - impedance(T, *p)).real / 0.01, (z - impedance(T, *p)).imag / 0.03]

    x, covariance = by_scipy(residuals, [1, 1])
    fit = pz.fit(impedance, T, z, sigma=0.01 + 0.03j)
    fits = pz.fit_batch(impedance, T, [z, z], sigma=0.01 + 0.03j)
    assert fit.method == fits.method == method
    assert fit.degrees_of_freedom == 78
    assert_allclose([fit.parameters, fits.parameters[1]], [x, x], rtol=1e-6)
    assert_allclose([fit.covariance, fits.covariance[1]], [covariance] * 2, rtol=1e-4)
    assert_allclose(
        [fit.residuals, fits.residuals[1]], [[1, 1j] @ residuals(x).reshape(2, -1)] * 2, atol=1e-4
    )


@both_methods
@pytest.mark.parametrize("shared", [["k"], ["c", "a"], ["a", "k", "c"]], ids=str)
def test_a_global_fit_is_one_dense_fit_of_all_curves(model, shared, random):
    ys = decay(T, *TRUTH) + random.normal(0, 0.05, (6, 40))
    ys[2] = np.nan
    is_shared = np.isin(["a", "k", "c"], shared)
    _, places = np.unique(
        np.where(is_shared, 0, 3 * np.arange(5)[:, None]) + range(3), return_inverse=True
    )
    places, good = places.reshape(5, 3), [0, 1, 3, 4, 5]
    x, covariance = by_scipy(
        lambda p: (decay(T, *p[places].T[..., None]) - ys[good]).ravel(), np.ones(places.max() + 1)
    )
    fits = pz.fit_batch(model, T, ys, shared=shared)
    assert fits.status.tolist() == [0, 0, pz.FitStatus.INVALID_DATA, 0, 0, 0]
    assert_allclose(fits.parameters[good], x[places], rtol=1e-6)
    assert_allclose(
        fits.covariance[good], covariance[places[..., None], places[:, None]], rtol=1e-4
    )
    assert_allclose(fits.residuals[good], ys[good] - decay(T, *x[places].T[..., None]), atol=1e-6)


def test_a_global_fit_of_counts_keeps_to_bounds_and_fixed_values(random):
    counts = random.poisson(decay(T, random.uniform(5, 50, (3000, 1)), 1.3, 1))
    options = {"shared": "k", "statistic": "poisson", "fixed": {"c": 1}}
    fits = pz.fit_batch(decay, T, counts, bounds=(0, [45, 9, 9]), **options)
    assert fits.success.all() and abs(fits["k"][0] - 1.3) < 0.02
    alone = pz.fit_batch(
        decay, T, counts, bounds=(0, 45), statistic="poisson", fixed={"c": 1, "k": fits["k"][0]}
    )
    assert_allclose(fits["a"], alone["a"], rtol=1e-4)
    assert_array_equal(fits.at_bound, alone.at_bound)
    assert (
        pz.fit_batch(decay, T, counts[:9], bounds=(0, [99, 1, 9]), **options).at_bound[:, 1] == 1
    ).all()
    with pytest.raises(ValueError, match="shared"):
        fits.confidence_intervals()


@both_methods
def test_profile_intervals_are_lmfits(model, random):
    y = decay(T, *TRUTH) + random.normal(0, 0.4, 40)
    result = lmfit.Model(decay).fit(y, t=T, a=2, k=1, c=0.4)
    expected = [[ends[0][1], ends[2][1]] for ends in result.conf_interval(sigmas=[0.95]).values()]
    assert_allclose(pz.fit(model, T, y).confidence_intervals(0.95), expected, rtol=2e-3, atol=1e-3)
    fits = pz.fit_batch(model, T, da.from_array(np.array([y, y * np.nan]), chunks=1_000))
    intervals = fits.confidence_intervals(0.95).compute(scheduler="sync")
    assert_allclose(intervals, [expected, np.full((3, 2), np.nan)], rtol=2e-3, atol=1e-3)


def test_intervals_of_a_line_are_students_and_end_at_bounds_or_infinity(random):
    y = 2 * T + random.normal(size=40)
    fit, line = pz.fit(lambda t, a, b: a * t + b, T, y), stats.linregress(T, y)
    reach = stats.t.ppf(0.95, 38) * line.stderr
    assert_allclose(fit.confidence_intervals(0.9)[0], [line.slope - reach, line.slope + reach])
    assert_allclose(fit.correlation[0, 1], -T.mean() / np.sqrt(np.mean(T**2)))
    low = line.slope - reach / 2
    bounded = pz.fit(
        lambda t, a, b: a * t + b, T, y, bounds={"a": (low, None)}, fixed={"b": line.intercept}
    )
    assert bounded.confidence_intervals(0.999).tolist()[0][0] == low
    assert (bounded.confidence_intervals()[1] == line.intercept).all()
    # Any rate beyond some value leaves one sample above the noise.
    sudden = pz.fit(
        lambda t, k: np.exp(-k * t), [0, 1, 2], [1, 0.05, 0], sigma=0.1, absolute_sigma=True
    )
    assert sudden.confidence_intervals()[0, 1] == np.inf


def test_the_report_has_bounds_correlations_and_residuals():
    fit = pz.fit(lambda x, a, b: a * x + b, T, 3 * T + 7, [1, 1], bounds=([0, 5], [1, 10]))
    assert fit.at_bound.tolist() == [1, 1]
    assert_allclose(fit.residuals, 2 * T - 3)
    for text in repr(fit), fit._repr_html_():
        assert "at its upper bound" in text and "a and b -0.86" in text and "5 at sample 39" in text


def test_results_that_read_the_data_again_notice_a_change(random):
    ys, gain = random.normal(size=(3, 40)), [1.0]
    fits = pz.fit_batch(lambda t, a: a * t, T, ys)
    fit = pz.fit(lambda t, a: gain[0] * a * np.sort(t), T, ys[0])
    ys += 1
    gain[0] = 2
    with pytest.raises(pz.PiazziError, match="changed"):
        _ = fits.residuals
    with pytest.raises(pz.PiazziError, match="changed"):
        fit.confidence_intervals()


@pytest.mark.parametrize("loss", [pz.HuberLoss(0.01), pz.CauchyLoss(0.1)], ids=repr)
def test_a_loss_far_narrower_than_the_noise_claims_no_false_precision(loss, random):
    ys = 1 + 2 * T + random.normal(size=(500, len(T)))
    fits = pz.fit_batch(lambda t, a, b: a + b * t, T, ys, [1, 2], loss=loss)
    assert np.mean(np.abs(fits["b"] - 2) < 2 * fits.standard_errors[:, 1]) > 0.8


def test_a_shared_error_is_right_when_each_curve_has_a_free_direction(random):
    ys = decay(T, random.uniform(1, 3, (2000, 1)), 1.3, 0) + random.normal(0, 0.05, (2000, 40))

    def product(t, a, k, b):
        return a * b * np.exp(-k * t)

    options = {"shared": ["k"], "sigma": 0.05, "absolute_sigma": True}
    fits = pz.fit_batch(product, T, ys, p0=[2, 1.2, 0.5], **options)
    # The information on k is its column, less what each curve's amplitude can take of it.
    shape = np.exp(-fits["k"][0] * T)
    columns = (fits["a"] * fits["b"])[:, None] * T * shape
    columns -= np.outer(columns @ shape, shape) / (shape @ shape)
    assert_allclose(fits.standard_errors[:, 1], 0.05 / np.linalg.norm(columns), rtol=1e-3)


def test_equal_bounds_fix_a_parameter(random):
    y = decay(T, *TRUTH) + random.normal(0, 0.05, 40)
    x, covariance = by_scipy(lambda p: decay(T, *p, 0.5) - y, np.ones(2))
    bounds = {"c": (0.5, 0.5)}
    for fit in pz.fit(decay, T, y, bounds=bounds), pz.fit_batch(decay, T, [y], bounds=bounds):
        assert_allclose(fit.parameters.ravel(), [*x, 0.5], rtol=1e-6)
        assert_allclose(fit.covariance.reshape(3, 3), np.pad(covariance, (0, 1)), rtol=1e-4)
        assert fit.degrees_of_freedom == 38
