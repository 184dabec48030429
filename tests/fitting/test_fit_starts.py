"""Fits that search for their start, against fits from the true values."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize

import piazzi as pz

X = np.linspace(0.005, 1, 120)


def bell(x, height, centre, width):
    return height * np.exp(-0.5 * ((x - centre) / width) ** 2)


def peak(x, height, centre, width, offset):
    return bell(x, height, centre, width) + offset


def wave(x, amplitude, frequency, phase):
    return amplitude * np.sin(frequency * x + phase)


# The true values, and the powers of the units of x and of y in each.
MODELS = {
    "peak": (peak, [1, 0.6, 0.03, 0.4], [0, 1, 1, 0], [1, 0, 0, 1]),
    "wave": (wave, [1, 70, 1], [0, -1, 0], [1, 0, 0]),
    "saturation": (lambda x, top, half: top * x / (half + x), [2, 0.1], [0, 1], [1, 0]),
    "stretched": (
        lambda x, a, t, b: a * np.exp(-((x / t) ** b)),
        [1, 0.3, 1.7],
        [0, 1, 0],
        [1, 0, 0],
    ),
    "growth": (
        lambda x, a, b, k: a / (1 + b * np.exp(-k * x)),
        [1, 200, 12],
        [0, 0, -1],
        [1, 0, 0],
    ),
    "line": (lambda x, a, b: a * x + b, [1, 2], [-1, 0], [1, 1]),
}


@pytest.mark.parametrize(("x_unit", "y_unit"), [(1, 1), (3e-7, 2e5), (4e6, 1e-9)])
@pytest.mark.parametrize("name", MODELS)
def test_everyday_curves_are_found_in_any_units(name, x_unit, y_unit, random):
    model, truth, of_x, of_y = MODELS[name]
    y = model(X, *truth) + random.normal(0, 0.02, len(X))
    expected = optimize.curve_fit(model, X, y, truth)[0]
    fit = pz.fit(model, X * x_unit, y * y_unit, starts="auto")
    assert_allclose(
        fit.parameters / np.float_power(x_unit, of_x) / np.float_power(y_unit, of_y), expected, 1e-4
    )
    assert fit.minima[0].cost == fit.cost
    assert fit.minima[0].count >= 3


def test_a_search_is_the_same_alone_in_a_batch_and_again(random):
    ys = peak(X + 1e6, 1, 1e6 + np.array([[0.2], [0.7]]), 0.03, 0.4) + random.normal(
        0, 0.02, (2, len(X))
    )
    alone = [pz.fit(peak, X + 1e6, y, starts="auto", seed=5).parameters.tolist() for y in ys]
    fits = pz.fit_batch(peak, X + 1e6, [*ys, np.nan * X], starts="auto", seed=5)
    assert fits.parameters[:2].tolist() == alone
    assert fits.status[2] == pz.FitStatus.INVALID_DATA
    assert_allclose(fits["centre"][:2] - 1e6, [0.2, 0.7], atol=0.01)


def test_a_model_that_is_called_back_and_raises_is_searched_within_its_bounds():
    seen = []

    def smeared(x, height, centre, width):
        if width <= 0:
            raise ValueError("the width must be positive")
        seen.append(str(height))
        return np.convolve(bell(x, height, centre, width), [0.25, 0.5, 0.25], "same")

    fit = pz.fit(smeared, X, smeared(X, 3, 0.7, 0.02), bounds={"height": (1, 5)}, starts="auto")
    assert fit.method == "callback"
    assert_allclose(fit.parameters, [3, 0.7, 0.02], rtol=1e-6)
    assert all(1 <= float(text) <= 5 for text in seen if text != "<traced>")


@pytest.mark.parametrize(
    "options",
    [
        {"statistic": "poisson"},
        {"loss": pz.CauchyLoss(10)},
        {"sigma": 3.0, "sigma_x": 0.001},
        {"covariance": np.eye(len(X)) + 0.1},
        {"fixed": {"offset": 2.0}},
    ],
    ids=lambda options: next(iter(options)),
)
def test_a_search_works_with_each_kind_of_fit(options, random):
    y = np.ma.masked_where(X > 0.9, random.poisson(peak(X, 50, 0.6, 0.03, 2)))
    expected = pz.fit(peak, X, y, [50, 0.6, 0.03, 2], **options)
    assert_allclose(
        pz.fit(peak, X, y, starts="auto", **options).parameters, expected.parameters, 1e-4
    )


def test_of_equal_minima_the_nearest_to_a_guess_is_returned():
    y = peak(X, 1, 0.6, 0.03, 0.4)
    assert_allclose(pz.fit(peak, X, y, [1, 0.1, -0.02, 0], starts="auto")["width"], -0.03)


def test_a_rival_is_reported_and_a_mirror_image_is_not(random):
    def absorption(t, dose, first, second):
        return dose * (np.exp(-first * t) - np.exp(-second * t)) * second / (second - first)

    noise = random.normal(0, 0.01, len(X))
    assert "as well with" in str(pz.fit(absorption, X, absorption(X, 1, 2, 9) + noise, starts=40))
    assert "as well with" not in str(pz.fit(peak, X, peak(X, 1, 0.6, 0.03, 0) + noise, starts=40))


def test_a_number_of_starts_is_a_limit():
    fit = pz.fit(wave, X, wave(X, 1, 70, 1), starts=5)
    assert 1 <= sum(minimum.count for minimum in fit.minima) <= 5


def test_a_fit_that_fails_from_one_start_suggests_more():
    fit = pz.fit(peak, 1e3 * (X + 1), peak(X, 1, 0.6, 0.03, 0.4))
    assert not fit.success
    assert 'starts="auto"' in fit.message


@pytest.mark.parametrize(
    "options", [{"starts": 0}, {"starts": "many"}, {"seed": -1}, {"starts": 5, "shared": [0]}]
)
def test_bad_searches_are_refused(options):
    with pytest.raises(ValueError, match=r"starts|seed"):
        pz.fit_batch(peak, X, [X], **options)


def test_of_the_aliases_of_a_wave_the_slowest_is_returned(random):
    t = np.arange(100) / 2
    y = wave(t, 1, 4.4, 4.5) + random.normal(0, 0.02, len(t))
    for seed in range(3):
        assert_allclose(pz.fit(wave, t, y, starts="auto", seed=seed)["frequency"], 4.4, rtol=1e-3)


def test_an_energy_in_joules_is_found(random):
    def arrhenius(temperature, factor, energy):
        return factor * np.exp(-energy / (1.380649e-23 * temperature))

    kelvins = np.linspace(290, 340, 12)
    rates = arrhenius(kelvins, 1e13, 1.5e-19) * random.normal(1, 0.01, 12)
    expected = optimize.curve_fit(arrhenius, kelvins, rates, [1e13, 1.5e-19])[0]
    assert_allclose(pz.fit(arrhenius, kelvins, rates, starts="auto")["energy"], expected[1], 1e-4)
