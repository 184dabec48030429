"""Neither the route of a fit nor the spelling of its inputs changes its answer."""

import pickle

import dask.array as da
import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy import optimize, special
from support import linux_only, run_python

import piazzi as pz

T = np.linspace(0.1, 4, 30)
GAPS = [3, 17]
NAMES = ("amplitude", "rate", "offset")


def decay(t, amplitude, rate, offset):
    return amplitude * np.exp(-rate * t) + offset


def relaxation(t, amplitude, rate, offset):
    return amplitude / (1 + 1j * rate * t) + offset


def called_back(model):
    return lambda t, a, b, c: model(t, *np.frombuffer(np.array([a, b, c], float).tobytes()))


def make_data(statistic, random):
    """The model, the observations and their errors."""
    if statistic == "poisson":
        return decay, random.poisson(decay(T, 60, 1.3, 10)).astype(float), None
    sigma = random.uniform(0.5, 1, len(T))
    noise = random.normal(0, sigma, (2, len(T)))
    if statistic == "complex":
        return relaxation, relaxation(T, 60, 1.3, 10) + noise[0] + 1j * noise[1], sigma
    return decay, decay(T, 60, 1.3, 10) + noise[0], sigma


def reference(statistic, model, t, y, sigma):
    """SciPy's minimum, and its standard errors."""

    def residuals(p):
        mean = model(t, *p)
        if statistic == "poisson":
            return np.sign(y - mean) * np.sqrt(2 * special.kl_div(y, mean))
        weighted = (y - mean) / sigma
        return np.r_[weighted.real, weighted.imag]

    found = optimize.least_squares(residuals, [50, 1, 8], "3-point", ftol=1e-14, xtol=1e-14)
    slopes = found.jac
    if statistic == "poisson":
        a, k, _ = found.x
        slopes = np.c_[np.exp(-k * t), -a * t * np.exp(-k * t), 1 + 0 * t]
        slopes /= np.sqrt(model(t, *found.x))[:, None]
    return found.x, np.sqrt(np.diag(np.linalg.inv(slopes.T @ slopes)))


def with_gaps(values, kind):
    if kind == "mask":
        spoilt = values.copy()
        spoilt[GAPS] = 1e30
        return np.ma.masked_array(spoilt, np.isin(np.arange(len(values)), GAPS))
    spoilt = values.copy()
    spoilt[GAPS] = np.inf if kind == "inf" else np.nan
    return spoilt


def by_route(route, model, t, y, **options):
    """The parameters, the standard errors and the degrees of freedom of the first curve."""
    if route == "single":
        fit = pz.fit(model, t, y, [50, 1, 8], **options)
        return fit.parameters, fit.standard_errors, fit.method
    ys = y[None]
    ys = da.from_array(ys, asarray=False) if route == "dask" else ys
    shared = ["rate"] if route == "global" else None
    fits = pz.fit_batch(
        model, t, ys, {"amplitude": 50, "rate": 1, "offset": 8}, shared=shared, **options
    )
    fits = fits.compute(scheduler="synchronous")
    return fits.parameters[0], fits.standard_errors[0], fits.method


@pytest.mark.parametrize("gap", ["y nan", "y mask", "x nan", "x mask", "sigma nan", "sigma inf"])
@pytest.mark.parametrize("statistic", ["gaussian", "complex", "poisson"])
@pytest.mark.parametrize("method", ["traced", "callback"])
@pytest.mark.parametrize("route", ["single", "batch", "global", "dask"])
def test_a_missing_sample_is_a_deleted_row(route, method, statistic, gap, random):
    model, y, sigma = make_data(statistic, random)
    name, kind = gap.split()
    name = "y" if sigma is None and name == "sigma" else name
    given = {"x": T, "y": y, "sigma": sigma}
    kept = [None if each is None else np.delete(each, GAPS) for each in given.values()]
    expected, errors = reference(statistic, model, *kept)
    given[name] = with_gaps(given[name], "nan" if sigma is None and kind == "inf" else kind)
    used = model if method == "traced" else called_back(model)
    found = by_route(
        route,
        lambda t, amplitude, rate, offset: used(t, amplitude, rate, offset),
        given["x"],
        given["y"],
        sigma=given["sigma"],
        absolute_sigma=True,
        nan_policy="omit",
        statistic="poisson" if statistic == "poisson" else "gaussian",
    )
    assert_allclose(found[0], expected, rtol=1e-5)
    assert_allclose(found[1], errors, rtol=1e-4)
    assert found[2] == method


@pytest.mark.parametrize("route", ["single", "batch", "global"])
@pytest.mark.parametrize("wrap", [lambda model: model, called_back])
@pytest.mark.parametrize(("origin", "x_unit", "y_unit"), [(1.7e9, 1, 1), (0, 1e-9, 1e12)])
def test_units_and_origin_only_rescale_the_result(origin, x_unit, y_unit, wrap, route, random):
    _, y, sigma = make_data("gaussian", random)
    units = np.array([y_unit, 1 / x_unit, y_unit])
    model = wrap(lambda t, a, b, c: decay(t - origin, a, b, c))
    options = {"sigma": sigma * y_unit, "absolute_sigma": True}
    if route == "single":
        fit = pz.fit(model, origin + T * x_unit, y * y_unit, units * [50, 1, 8], **options)
    else:
        options["shared"] = [1] if route == "global" else None
        fit = pz.fit_batch(model, origin + T * x_unit, [y * y_unit], units * [50, 1, 8], **options)
    expected, errors = reference("gaussian", decay, T, y, sigma)
    assert_allclose(fit.parameters.ravel() / units, expected, rtol=1e-5)
    assert_allclose(fit.standard_errors.ravel() / units, errors, rtol=1e-4)


@pytest.mark.parametrize("order", [("time", "y", "x"), ("y", "time", "x"), ("y", "x", "time")])
def test_a_cube_is_fitted_along_the_dimension_of_x(order, random):
    rates = random.uniform(0.5, 2, (3, 4))
    cube = xr.DataArray(
        np.exp(-rates * T[:, None, None]), dims=["time", "y", "x"], coords={"time": T}
    )
    fits = pz.fit_batch(lambda t, rate: np.exp(-rate * t), cube.time, cube.transpose(*order))
    assert_allclose(fits["rate"], rates)


def test_what_a_called_back_model_returns_at_a_masked_sample_does_not_matter(random):
    def halo(r, amplitude, slope):
        return amplitude * (r / r.max()) ** -slope

    r = np.r_[0, T]
    y = np.r_[0, halo(T, 1, 1.5) + random.normal(0, 0.1, len(T))]
    masked = pz.fit(halo, r, np.ma.masked_where(r == 0, y), [2, 1])
    assert masked.success
    assert_allclose(masked.parameters, optimize.curve_fit(halo, T, y[1:], [2, 1])[0], rtol=1e-5)


@pytest.mark.parametrize("count", [1, 2, 3])
@pytest.mark.parametrize("axis", [0, 1])
def test_shared_predictors_serve_any_number_of_curves(count, axis, random):
    def plane(xy, a, b):
        u, v = np.moveaxis(xy, axis, 0)
        return a * u + b * v

    xy = np.moveaxis(random.random((2, 30)), 0, axis)
    assert_allclose(pz.fit_batch(plane, xy, [plane(xy, 2, 1)] * count).parameters, [[2, 1]] * count)


def test_x_broadcasts_along_an_inner_axis():
    t = T * [[1], [1.1], [1.2]]
    assert_allclose(
        pz.fit_batch(decay, t, [decay(t, 2, 1, 3)] * 4).parameters, [[[2, 1, 3]] * 3] * 4
    )


def test_histograms_are_fitted_by_their_edges_shared_or_not(random):
    def expected(edges, total, mean, width):
        return total * np.diff(special.ndtr((edges - mean) / width))

    edges = np.linspace(-4, 4, 21)
    counts = random.poisson(expected(edges, 1000, 0, 1), (3, 20))
    options = {"p0": [900, 0.1, 1.1], "statistic": "poisson"}
    alone = [pz.fit(expected, edges, row, **options).parameters for row in counts]
    for x in edges, np.tile(edges, (3, 1)):
        assert_allclose(pz.fit_batch(expected, x, counts, **options).parameters, alone)


def test_bounds_that_look_like_a_pair_for_each_parameter_are_warned_of():
    with pytest.warns(pz.PiazziWarning, match="lower, upper"):
        pz.fit(lambda t, a, k: decay(t, a, k, 0), T, T, [2, 1], bounds=[(0, 10), (0, 20)])


@pytest.mark.parametrize(
    "model",
    [
        decay,
        lambda t, *p: decay(t, *p),
        lambda t, **p: decay(t, **p),
        lambda t, amplitude, *, rate, offset: decay(t, amplitude, rate, offset),
    ],
)
def test_a_dict_names_the_parameters(model):
    fit = pz.fit(model, T, decay(T, 2, 1.3, 0.5), dict.fromkeys(NAMES, 1))
    assert (fit.names, fit.method) == (NAMES, "traced")
    assert_allclose(fit.parameters, [2, 1.3, 0.5])
    assert_allclose(fit.predict(1.0), decay(1, 2, 1.3, 0.5))


@pytest.mark.parametrize("held", NAMES)
def test_a_fixed_value_needs_no_start(held):
    truth = dict(zip(NAMES, [2, 1.3, 0.5]))
    p0 = {name: 1 for name in NAMES if name != held}
    fit = pz.fit(decay, T, decay(T, **truth), p0, fixed={held: truth[held]})
    assert_allclose(fit.parameters, list(truth.values()))


def test_a_rounded_model_is_called_back():
    def counts(t, amplitude, rate, offset):
        return np.round(decay(t, amplitude, rate, offset))

    assert pz.fit(counts, T, counts(T, 200, 1.3, 50), [150, 1, 40]).method == "callback"


def test_a_julian_date_is_printed_to_its_error(random):
    def dip(t, depth, epoch):
        return 1 - depth * np.exp(-0.5 * ((t - epoch) / 0.01) ** 2)

    t = 2459000.5 + np.linspace(0, 0.08, 80)
    fit = pz.fit(dip, t, dip(t, 0.3, 2459000.542) + random.normal(0, 0.003, 80), [0.2, 2459000.54])
    printed = float(str(fit).splitlines()[3].split()[1])
    assert abs(printed - fit["epoch"]) < 0.01 * fit.standard_errors[1]


@pytest.mark.parametrize(
    "wrap", [lambda f: f, lambda f: lambda t, a, b, c: f(t, a, b, c), called_back]
)
@pytest.mark.parametrize("statistic", ["poisson", "complex"])
def test_a_pickled_result_prints_the_same_and_predicts(statistic, wrap, random):
    model, y, _ = make_data(statistic, random)
    options = {"fixed": [2], "statistic": "poisson" if statistic == "poisson" else "gaussian"}
    fit = pz.fit(wrap(model), T, y, [50, 1, 10], **options)
    fits = pz.fit_batch(wrap(model), T, [y, np.nan * y], [50, 1, 10], **options)
    loaded, batch = pickle.loads(pickle.dumps((fit, fits)))
    assert (str(loaded), str(batch)) == (str(fit), str(fits))
    expected = model(2 * T, *fit.parameters)
    assert_allclose(loaded.predict(2 * T), expected)
    assert_allclose(batch.predict(2 * T), [expected, np.nan * expected])
    assert_allclose(batch.reduced_chi_square, [fit.reduced_chi_square, np.nan])


def test_a_dask_batch_predicts_lazily():
    fits = pz.fit_batch(decay, T, da.from_array(np.array([decay(T, 2, 1, 3)] * 4), (2, -1)))
    assert_allclose(fits.predict([0, 1]).compute(), [decay(np.arange(2), 2, 1, 3)] * 4)


def test_the_trace_in_a_pickle_keeps_its_meaning():
    """Pickles hold these words, so operations may be added to the format but never renumbered."""

    def model(x, a):
        return np.where(x < a, np.trunc(x) * np.exp(a), np.maximum(x, 2.0)) + (x == 1)

    fit = pz.fit(model, T, T, [2.5], fixed=[0])
    words = (
        "2 21 0 0 0 0 0 0 0 0 0 3 12 1 0 3 12 1 0 2 28 1 0 2 28 1 0 2 4 0 0 3 2 4 6 3 2 5 6 1 "
        "2 0 0 3 11 1 9 1 2 0 0 3 11 1 11 4 2 7 10 4 3 8 12 1 1 0 0 3 15 1 15 1 1 0 0 3 15 1 "
        "17 3 0 13 16 3 0 14 18 19 "
    )
    assert fit._predictor.__getstate__()["_traced"].tolist() == [
        float(word) for word in words.split()
    ]


@pytest.mark.parametrize("route", ["single", "batch", "global"])
def test_an_empty_background_has_the_error_that_the_likelihood_allows(route):
    def peak(x, height, background):
        return height * np.exp(-0.5 * ((x - 2) / 0.2) ** 2) + background

    x = np.linspace(0, 4, 50)
    counts, options = np.round(peak(x, 20, 0)), {"bounds": (0, np.inf), "statistic": "poisson"}
    fit = pz.fit(peak, x, counts, [15, 0.2], **options)
    reach = fit.confidence_intervals(0.6827)[1, 1]
    if route != "single":
        fit = pz.fit_batch(
            peak, x, [counts], [15, 0.2], shared=[1] * (route == "global"), **options
        )
    assert reach / 3 < fit.standard_errors.ravel()[1] < 3 * reach


@pytest.mark.slow
@linux_only
def test_errors_in_x_that_do_not_fit_in_memory_raise():
    script = """
    t = np.linspace(0, 4, 2_000_000)
    try:
        pz.fit(lambda t, a: a * t, t, t, sigma=0.1, sigma_x=0.1, num_threads=1)
    except MemoryError:
        print("raised")
    """
    assert run_python(script, megabytes=200) == "raised\n"


def test_masks_hold_in_nested_lists_and_in_a_lazy_x():
    def line(x, slope):
        return slope * x

    row = np.ma.masked_equal(np.where(T[3] == T, -999, 2 * T), -999)
    assert_allclose(pz.fit_batch(line, T, [[row, row], [row, row]]).parameters, 2)
    fits = pz.fit_batch(line, da.from_array(row), da.from_array(np.array([4 * T, 4 * T])))
    assert_allclose(np.asarray(fits.parameters), 2)


def test_a_plain_sigma_follows_the_axes_of_an_xarray(random):
    ys, sigma = random.uniform(1, 2, (2, 6, 6))
    cube = xr.DataArray(ys, {"t": np.arange(6.0)}, ("t", "curve"))
    fits = pz.fit_batch(lambda t, level: level + 0 * t, cube.t, cube, sigma=sigma)
    assert_allclose(fits["level"], np.average(ys, 0, sigma**-2))


def test_images_are_found_by_their_dimensions_wherever_the_stack_runs():
    images = xr.DataArray(np.ones((4, 3, 5)), {"y": range(4), "x": range(5)}, ("y", "k", "x"))
    x, y = xr.broadcast(images.x, images.y)
    ys = images * x + y * xr.DataArray([1, 2, 3], dims="k")
    fits = pz.fit_batch(lambda xy, a: xy[0] + a * xy[1], (x, y), ys, sample_ndim=2)
    assert_allclose(fits["a"], [1, 2, 3])
