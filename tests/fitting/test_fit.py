import pickle

import nist
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import curve_fit, least_squares
from scipy.special import struve
from support import STRATEGIES

import piazzi as pz

X = np.linspace(0, 4, 50)
NOISE = np.random.default_rng(0).normal(0, 0.05, 50)
PRECISE = {"ftol": 1e-14, "xtol": 1e-14, "gtol": 1e-14}


def decay(x, amplitude, rate, offset):
    return amplitude * np.exp(-rate * x) + offset


Y = decay(X, 2.5, 1.3, 0.5) + NOISE


def matches_scipy(fit, *arguments, **options):
    parameters, covariance = curve_fit(*arguments, **options, **PRECISE)
    assert fit.success, fit.message
    assert_allclose(fit.parameters, parameters, rtol=1e-6)
    assert_allclose(fit.covariance, covariance, rtol=1e-4, atol=1e-6 * np.diag(covariance).min())
    assert_allclose(fit.standard_errors, np.sqrt(np.diag(covariance)), rtol=1e-4)


@pytest.mark.parametrize("absolute_sigma", [False, True])
@pytest.mark.parametrize("sigma", [None, np.linspace(0.02, 0.2, 50)])
def test_parameters_and_covariance_match_curve_fit(sigma, absolute_sigma):
    arguments = decay, X, Y, [1, 1, 0], sigma, absolute_sigma
    fit = pz.fit(*arguments)
    matches_scipy(fit, *arguments)
    assert fit.method == "traced"
    residuals = (fit.predict(X) - Y) / (1 if sigma is None else sigma)
    assert_allclose(fit.cost, residuals @ residuals / 2)
    assert_allclose(fit.reduced_chi_square, residuals @ residuals / 47)


@pytest.mark.parametrize("strategy", STRATEGIES)
def test_all_of_nist_with_default_tolerances(data, strategy):
    paths, missed = sorted((data / "nist").glob("*.dat")), []
    assert len(paths) == 27
    for path in paths:
        model, x, y, starts, certified, deviations = nist.read(path)
        for start in starts if strategy == "lm" else starts[1:]:
            fit = pz.fit(model, x, y, start, **STRATEGIES[strategy])
            # Lanczos1's residuals are rounding noise, and so are its deviations.
            spread = path.stem == "Lanczos1" or np.allclose(
                fit.standard_errors, deviations, 1e-4, 0
            )
            if not (fit.success and spread and np.allclose(fit.parameters, certified, 1e-4, 0)):
                missed.append(path.stem)
    assert not missed


@pytest.mark.parametrize(
    "model",
    [
        lambda x, a, b: a * (x - x.mean()) + b,
        lambda x, a, b: a * (x - x[0]) ** 2 + b,
        lambda x, a, b: a * x / x.max() + b,
        lambda x, a, b: a * x / len(x) + b,
        lambda x, a, b: a * np.arange(len(x)) + b,
        lambda x, a, b: np.cumsum(a * np.exp(-b * x)),
        lambda x, a, b: np.convolve(a * np.exp(-b * x), [0.25, 0.5, 0.25], "same"),
        lambda x, a, b: a * struve(0, b * x),
        lambda x, a, b: a * x[::-1] + b,
        lambda x, a, b: np.where(np.arange(len(x)) == 7, 5 * a, a) * x + b,
        lambda x, a, b: a * x + b * (np.arange(len(x)) == 30) + b,
    ],
)
def test_a_model_of_the_whole_curve_is_fitted_correctly(model):
    x = X + 1
    arguments = model, x, model(x, 2, 0.7) + NOISE, [1.5, 0.6]
    fit = pz.fit(*arguments)
    matches_scipy(fit, *arguments)
    assert fit.method == "callback"


@pytest.mark.parametrize(
    "model",
    [
        lambda x, a, b: np.where(x < 2, a * x, b),
        lambda x, a, b: np.array([a * v if v < 2 else b for v in x]),
        lambda x, a, b: np.piecewise(x, [x < 2], [lambda v: a * v, b]),
        lambda x, *p: np.polyval(p, x),
    ],
)
def test_piecewise_and_variadic_models(model):
    arguments = model, X, model(X, 2, 0.7) + NOISE, [1.5, 0.6]
    matches_scipy(pz.fit(*arguments), *arguments)


def test_several_predictors_in_every_form():
    x = np.array([X, np.cos(X)])
    y = 2 * x[0] - 3 * x[1] + NOISE
    expected = np.linalg.lstsq(x.T, y, rcond=None)[0]
    for given, model in [
        (x, lambda x, a, b: a * x[0] + b * x[1]),
        (tuple(x), lambda x, a, b: a * x[0] + b * x[1]),
        (x.T, lambda x, a, b: x @ [a, b]),
        ({"u": x[0], "v": x[1]}, lambda x, a, b: a * x["u"] + b * x["v"]),
        (pd.DataFrame(x.T, columns=["u", "v"]), lambda x, a, b: a * x.u + b * x.v),
    ]:
        assert_allclose(pz.fit(model, given, y).parameters, expected)


def test_an_image_is_fitted_on_its_grid():
    def blob(grid, height, row, column):
        return height * np.exp(-((grid[0] - row) ** 2 + (grid[1] - column) ** 2) / 8)

    grid = np.mgrid[:9, :11]
    fit = pz.fit(blob, grid, blob(grid, 3, 4.2, 5.5), [1, 4, 5])
    assert_allclose(fit.parameters, [3, 4.2, 5.5])
    assert fit.method == "traced"


@pytest.mark.parametrize("convert", [list, np.float32, np.uint8, pd.Series, pd.array])
def test_lists_other_dtypes_and_pandas_columns(convert):
    fit = pz.fit(lambda x, a, b: a - b * x, convert([0, 1, 2, 3]), convert([4, 2, 2, 1]), (1, 1))
    assert_allclose(fit.parameters, [3.6, 0.9])


def test_parameters_by_name():
    fit = pz.fit(decay, X, Y, {"rate": 1, "offset": 0, "amplitude": 2})
    assert fit.names == ("amplitude", "rate", "offset")
    assert fit["rate"] == fit[1] == fit.as_dict()["rate"] == fit.parameters[1]
    with pytest.raises(KeyError, match="did you mean 'rate'"):
        fit["rates"]
    assert f"{fit['rate']:.4f} " in repr(fit).splitlines()[3]
    assert_allclose(pickle.loads(pickle.dumps(fit)).covariance, fit.covariance)


@pytest.mark.parametrize(
    "fixed", [["offset"], "offset", [2], [False, False, True], {"offset": 0.4}]
)
def test_fixed_parameters_keep_their_value_and_have_no_variance(fixed):
    fit = pz.fit(decay, X, Y, [1, 1, 0.4], fixed=fixed)
    parameters, covariance = curve_fit(lambda x, a, b: decay(x, a, b, 0.4), X, Y, **PRECISE)
    assert_allclose(fit.parameters, [*parameters, 0.4], rtol=1e-6)
    assert_allclose(fit.covariance, np.pad(covariance, (0, 1)), rtol=1e-4)


@pytest.mark.parametrize("bounds", [(0, [9, 1.1, 9]), {"rate": (None, 1.1)}])
def test_bounds_match_curve_fit(bounds):
    fit = pz.fit(decay, X, Y, [1, 1, 0.1], bounds=bounds)
    matches_scipy(fit, decay, X, Y, [1, 1, 0.1], bounds=(0, [9, 1.1, 9]))


@pytest.mark.parametrize("is_traced", [True, False])
def test_a_robust_loss_acts_on_each_sample(is_traced):
    y = Y + 3 * (np.arange(50) % 9 == 4)
    model = decay if is_traced else lambda x, *p: decay(x, *p) + 0 * np.sort(x)
    fit = pz.fit(model, X, y, [1, 1, 0], sigma=0.5, loss=pz.CauchyLoss(0.2))
    expected = least_squares(
        lambda p: (decay(X, *p) - y) / 0.5, [1, 1, 0], loss="cauchy", f_scale=0.2, **PRECISE
    )
    assert_allclose(fit.parameters, expected.x, rtol=1e-5)
    assert_allclose(fit.cost, expected.cost)


@pytest.mark.parametrize("where", ["x", "y", "sigma"])
def test_the_nan_policy(where):
    arrays = {"x": X.copy(), "y": Y.copy(), "sigma": np.ones(50)}
    arrays[where][[3, 20]] = np.nan
    with pytest.raises(ValueError, match=f"{where}.*sample 3.*omit"):
        pz.fit(decay, p0=[1, 1, 0], **arrays)
    fit = pz.fit(decay, p0=[1, 1, 0], nan_policy="omit", **arrays)
    matches_scipy(fit, decay, np.delete(X, [3, 20]), np.delete(Y, [3, 20]), [1, 1, 0])


def test_masked_samples_are_left_out():
    fit = pz.fit(decay, X, np.ma.masked_where(X > 3, Y + 9 * (X > 3)), [1, 1, 0])
    matches_scipy(fit, decay, X[X <= 3], Y[X <= 3], [1, 1, 0])


@pytest.mark.parametrize("s", [1e-12, 1, 1e12])
def test_a_peak_of_any_height(s):
    def peak(w, height, centre, width):
        return height * np.exp(-(((w - centre) / width) ** 2) / 2)

    w = np.linspace(1, 2, 100)
    fit = pz.fit(peak, w, peak(w, s, 1.4, 0.11), [1.25 * s, 1.5, 0.2])
    assert fit.success
    assert_allclose(np.abs(fit.parameters), [s, 1.4, 0.11], rtol=1e-9)


def test_an_undetermined_parameter_has_an_infinite_error():
    fit = pz.fit(lambda x, a, b, c: a * x + b + c, X, 2 * X + NOISE)
    assert (fit.status, fit.success) == (pz.FitStatus.RANK_DEFICIENT, False)
    assert np.isinf(fit.standard_errors).tolist() == [False, True, True]
    assert np.isinf(pz.fit(decay, X[:3], Y[:3], [2, 1, 0]).standard_errors).all()


def test_many_samples_on_several_threads():
    x = np.linspace(0, 4, 300_000)
    y = decay(x, 2.5, 1.3, 0.5) + np.random.default_rng(0).normal(0, 0.05, x.size)
    matches_scipy(pz.fit(decay, x, y, [1, 1, 0], num_threads=2), decay, x, y, [1, 1, 0])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"y": Y[:-1]}, "shape"),
        ({"y": []}, "y has shape"),
        ({"sigma": np.zeros(50)}, "sigma"),
        ({"sigma": np.ones(3)}, "sigma"),
        ({"p0": [1, np.nan, 1]}, "p0|start"),
        ({"p0": [1, 1]}, "offset"),
        ({"bounds": (1, 0)}, "bound"),
        ({"fixed": ["rat"]}, "did you mean 'rate'"),
        ({"nan_policy": "ignore"}, "nan_policy"),
        ({"use_inner_iterations": True}, "does not apply"),
        ({"y": Y * 1j, "statistic": "poisson"}, "complex"),
    ],
)
def test_wrong_arguments_are_named(arguments, message):
    with pytest.raises((TypeError, ValueError), match=message):
        pz.fit(decay, **{"x": X, "y": Y, "p0": [1, 1, 0]} | arguments)


def test_a_fit_that_cannot_start_or_finish_says_so():
    assert pz.fit(lambda x, a: np.sqrt(a) * x, X, Y, [-1]).status == pz.FitStatus.FAILURE
    fit = pz.fit(decay, X, Y, [1, 9, 0], max_num_iterations=1)
    assert fit.status == pz.FitStatus.NO_CONVERGENCE
    assert "iterations" in repr(fit)


def test_names_are_escaped_in_html():
    import dataclasses

    fit = dataclasses.replace(pz.fit(decay, X, Y), names=("<b>", "&", "c"))
    assert "<td>&lt;b&gt;</td>" in fit._repr_html_()


@pytest.mark.parametrize("scale", [1e-20, 1e-6, 1e4, 1e7])
def test_a_start_of_ones_for_data_of_any_size(scale):
    fit = pz.fit(decay, X, scale * Y)
    assert fit.success
    assert_allclose(fit.parameters / [scale, 1, scale], pz.fit(decay, X, Y).parameters, rtol=1e-5)


def test_a_model_in_single_precision_with_an_offset():
    fit = pz.fit(lambda x, *p: decay(np.float32(x), *np.float32(p)), X, Y + 1000, [2, 1, 1000])
    assert fit.success
    assert_allclose(fit["p1"], pz.fit(decay, X, Y)["rate"], rtol=2e-3)


def test_a_redundant_parameter_does_not_change_the_error_of_another():
    fit = pz.fit(lambda x, a, b, c: a * np.exp(b * x + float(c)), X, Y, [2, -1, 0.2])
    expected = pz.fit(lambda x, a, b: a * np.exp(b * x), X, Y, [2, -1]).standard_errors[1]
    assert_allclose(fit.standard_errors[1], expected * (48 / 47) ** 0.5, rtol=1e-3)


def test_nan_to_num_in_a_model():
    def onset(x, a, b):
        return a * np.nan_to_num(np.sqrt(x - b))

    with np.errstate(invalid="ignore"):
        assert_allclose(pz.fit(onset, X, onset(X, 2, 1.1), [1, -1]).parameters, [2, 1.1])


def test_a_callback_cannot_change_the_data_of_a_running_fit():
    y = Y.copy()
    fit = pz.fit(decay, X, y, callbacks=[lambda _: y.fill(0)])
    assert_allclose(fit.parameters, pz.fit(decay, X, Y).parameters)
