"""Containers of other packages, and shapes that could be misread."""

import lmfit
import numpy as np
import pandas as pd
import pint
import pytest
import xarray as xr
from astropy import units as u
from astropy.nddata import CCDData, StdDevUncertainty
from astropy.table import MaskedColumn
from astropy.utils.masked import Masked
from lmfit import lineshapes
from matplotlib import pyplot
from numpy.testing import assert_allclose
from scipy import stats

import piazzi as pz
import piazzi.plot

T = np.linspace(0.1, 4, 40)
GRID = np.meshgrid(np.arange(7.0), np.arange(5.0))


def decay(t, a, k, c):
    return a * np.exp(-k * t) + c


def slope(x, a):
    return a * x


@pytest.mark.parametrize(
    "wrap",
    [
        lambda y, mask: MaskedColumn(y, mask=mask, unit="V"),
        lambda y, mask: CCDData(y, mask=mask, unit="adu"),
        lambda y, mask: Masked(y * u.V, mask),
        lambda y, mask: pint.Quantity(np.ma.array(y, mask=mask), "V"),
    ],
)
def test_masked_samples_are_left_out(wrap):
    y = np.where(T[5] == T, 1000, 2 * T)
    assert_allclose(pz.fit(slope, T, wrap(y, y > 100))["a"], 2)
    assert_allclose(pz.fit_batch(slope, T, wrap(np.array([y, y]), np.array([y, y]) > 100))["a"], 2)
    assert_allclose(pz.fit_batch(slope, T, [wrap(y, y > 100)] * 2)["a"], 2)
    assert_allclose(pz.fit(slope, wrap(y, y > 100), 4 * T)["a"], 2)


@pytest.mark.parametrize("quantity", [u.Quantity, pint.Quantity])
def test_units_are_converted_or_refused(quantity):
    x, y = quantity(T, "s"), quantity(2 * T, "V")
    expected = pz.fit(slope, T, 2 * T, None, 0.1, True, sigma_x=0.02).covariance
    errors = {"sigma": quantity(100, "mV"), "absolute_sigma": True, "sigma_x": quantity(20, "ms")}
    assert_allclose(pz.fit(slope, x, y, **errors).covariance, expected)
    assert_allclose(pz.fit_batch(slope, x, y[None], **errors).covariance[0], expected)
    assert_allclose(pz.fit(lambda x, a: quantity(a * x, "mV"), T, y)["a"], 2000)
    for call in (
        lambda: pz.fit(slope, T, y, sigma=quantity(1, "s")),
        lambda: pz.fit(slope, T, 2 * T, sigma=quantity(1, "V")),
        lambda: pz.fit(slope, T, y, [quantity(1, "V/s")]),
        lambda: pz.fit(slope, T, y, bounds=(0, quantity(1, "V/s"))),
        lambda: pz.fit(lambda x, a: a * np.sin(x), quantity(T, "deg"), y),
        lambda: pz.fit_batch(lambda x, a: a * np.sin(x), quantity(T, "deg"), [2 * T]),
    ):
        with pytest.raises(ValueError, match="has the unit"):
            call()


def test_what_would_be_rounded_dropped_or_transposed_is_refused():
    steps = 50 * np.arange(40)
    for function, y in (pz.fit, T), (pz.fit_batch, [T]):
        with pytest.raises(ValueError, match=r"2\*\*53"):
            function(slope, 2**60 + steps, y)
    with pytest.raises(ValueError, match="uncertainty"):
        pz.fit(slope, T, CCDData(T, StdDevUncertainty(T), unit="adu"))
    with pytest.raises(ValueError, match=r"shape \(2, 40\)"):
        pz.fit(lambda t, a: np.array([a * t, t / a]), T, np.ones((40, 2)))
    with pytest.raises(ValueError, match="covariance="):
        pz.fit(slope, T, T, sigma=np.eye(40))


def test_named_starts_keep_their_names_bounds_and_fixed_values():
    y = decay(T, 2.5, 1.3, 0.5)
    start = lmfit.create_params(c={"value": 0.1, "max": 0.2}, k={"value": 1, "vary": False}, a=2)
    expected = lmfit.Model(decay).fit(y, start, t=T).best_values
    assert pz.fit(decay, T, y, start).as_dict() == pytest.approx(expected, rel=1e-4)
    assert_allclose(pz.fit_batch(decay, T, [y], start)["a"], expected["a"], rtol=1e-4)
    start["a"].expr = "2 * k"
    with pytest.raises(ValueError, match="expression"):
        pz.fit(decay, T, y, start)
    labelled = pd.Series({"c": 0.25, "k": 1.0, "a": 2.0})
    assert pz.fit(decay, T, y, labelled, fixed=["c"])["c"] == 0.25
    assert pz.fit(decay, T, y, labelled, bounds=(0, 1.1 * labelled))["c"] <= 0.275
    rows = pd.DataFrame([labelled, 2 * labelled])
    assert pz.fit_batch(decay, T, [y, y], rows, fixed="c")["c"].tolist() == [0.25, 0.5]


def test_a_stack_of_images_is_fitted_image_by_image_when_asked(random):
    def spot(xy, a, x0, y0):
        return a * np.exp(-((xy[0] - x0) ** 2 + (xy[1] - y0) ** 2) / 2) + 1

    stack = random.poisson(spot(GRID, 200, 3.1, 2.2), (6, 5, 7))
    with pytest.raises(ValueError, match="sample_ndim=2"):
        pz.fit_batch(spot, tuple(GRID), stack, [150, 3, 2])
    expected = [pz.fit(spot, GRID, image, [150, 3, 2]) for image in stack]
    for x in GRID, tuple(GRID), np.array(GRID):
        fits = pz.fit_batch(spot, x, stack, [150, 3, 2], sample_ndim=2)
        assert_allclose(fits.parameters, [fit.parameters for fit in expected])
        assert_allclose(fits.residuals, [fit.residuals for fit in expected])


def test_a_chunked_xarray_stays_lazy():
    ys = xr.DataArray(np.outer([1, 2, 3], T), dims=["pixel", "t"], coords={"t": T}).chunk(pixel=2)
    fits = pz.fit_batch(slope, ys.t, ys)
    assert not isinstance(fits.parameters, np.ndarray)
    assert_allclose(fits.compute(scheduler="sync")["a"], [1, 2, 3])
    assert_allclose(fits.residuals.compute(scheduler="sync"), np.zeros((3, 40)), atol=1e-9)


def summed(x, a, b):
    total = np.zeros(len(x))
    total += a * np.exp(-b * x)
    return total


@pytest.mark.parametrize(
    ("model", "x"),
    [
        (lambda xy, a, b: (a * np.exp(-(xy[0] + xy[1]) / b)).ravel(), GRID),
        (lambda xy, a, b: a * xy[:, :, 0] + b * xy[:, :, 1], np.dstack(GRID)),
        (summed, T),
        (lineshapes.exponential, T),
        (lineshapes.voigt, T),
        (lambda x, a, b: stats.norm.pdf(x, a, b), T),
    ],
)
def test_ordinary_pointwise_models_are_traced(model, x):
    fit = pz.fit(model, x, model(x, 2, 1.3), [1.8, 1.1])
    assert fit.method == "traced"
    assert_allclose(fit.parameters, [2, 1.3])


def test_a_given_jacobian_replaces_the_differences():
    calls = []

    def jacobian(t, a):
        calls.append(a)
        return np.cumsum(t)[:, None]

    fit = pz.fit(lambda t, a: a * np.cumsum(t), T, 3 * np.cumsum(T), jacobian=jacobian)
    assert calls and fit["a"] == pytest.approx(3)


def test_the_plot_follows_narrow_peaks_and_decades_into_given_axes():
    for model, x, truth in [
        (lambda c, top, half: top / (1 + half / c), np.logspace(-9, -4, 12), [100, 3e-8]),
        (lambda x, a, m: a * np.exp(-((x - m) ** 2)), np.linspace(0, 1000, 8000), [10, 500]),
    ]:
        figure, ax = pyplot.subplots()
        assert pz.plot.fit(pz.fit(model, x, model(x, *truth), truth), ax=ax) is figure
        assert_allclose(np.interp(x, *ax.lines[-1].get_data()), model(x, *truth), atol=1e-6)
        assert ax.get_xscale() == ("log" if len(x) == 12 else "linear")
    known = pz.fit(lambda x, a: a + 0 * x, [0, 1], [1, 1.2], sigma=1, absolute_sigma=True)
    band = pz.plot.fit(known).axes[0].collections[-1].get_paths()[0].vertices[:, 1]
    assert np.ptp(band) / 2 == pytest.approx(1.96 / np.sqrt(2), rel=1e-3)
    assert len(pz.plot.fit(pz.fit(lambda x, a: a * x * 1j, T, 2j * T)).axes[1].lines) == 3
    pyplot.close("all")


def test_xarrays_are_matched_by_the_names_of_their_dimensions(random):
    xr = pytest.importorskip("xarray")
    n = len(T)
    gains = xr.DataArray(random.normal(size=(n, n)), dims=["y", "x"])
    cube = gains * xr.DataArray(T, dims="t")
    assert_allclose(pz.fit_batch(slope, T, cube, fixed={"a": gains.T})["a"], gains)
    sigma = xr.DataArray(np.arange(1.0, n + 1), dims="y", coords={"y": np.arange(n)})
    fits = pz.fit_batch(slope, T, cube, sigma=sigma, absolute_sigma=True)
    assert_allclose(fits.standard_errors[:, 0, 0], sigma / np.linalg.norm(T))
    with pytest.raises(ValueError, match="different coordinates"):
        pz.fit_batch(slope, T, cube.assign_coords(y=-sigma.y.data), sigma=sigma)


def test_a_prediction_converts_x_to_the_unit_of_the_fit():
    assert_allclose(pz.fit(slope, T * u.s, 2 * T * u.m).predict([1000.0] * u.ms), [2])
