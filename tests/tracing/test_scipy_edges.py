"""Each stand-in for a part of SciPy against SciPy, at the edges of its domain."""

import numpy as np
import pytest
import scipy.linalg
from numpy.testing import assert_allclose
from scipy import interpolate, special, stats
from scipy.spatial import distance

import piazzi as pz
from piazzi._tracing.recording import Signature, trace

KNOTS, HEIGHTS = np.array([0.0, 1, 2, 3, 5]), np.array([1.0, 2, 4, 8, 3])
AROUND_KNOTS = [-1, -1e-9, *KNOTS, 0.5, 5 + 1e-9, 7]
AROUND_ZERO = [-np.inf, -2, -1, -0.5, -1e-300, 0, 1e-300, 0.5, 1, 2, 30, np.inf]


def agrees(function, points, start=0.3):
    """The trace itself is evaluated, so that no later comparison can stand in for it."""

    def on_block(x):
        return function(x[0])

    traced = trace(on_block, Signature([(1,)], "f", 1), np.array([[start]]))
    for point in np.array(points, float):
        found = traced.function.evaluate(np.array([[point]]), False)[0]
        try:
            with np.errstate(all="ignore"):
                expected = np.ravel(function(point))
        except ValueError:
            expected = np.nan
        assert_allclose(found, expected, 1e-10, 1e-14, err_msg=f"at {point}")


SPLINES = {
    **{
        f"interp1d {kind} {fill}": interpolate.interp1d(
            KNOTS,
            HEIGHTS,
            kind,
            bounds_error=fill is None,
            fill_value=np.nan if fill is None else fill,
        )
        for kind in ("zero", "linear", "slinear", "quadratic", "cubic")
        for fill in (None, "extrapolate", (7, 9))
    },
    **{f"BSpline {k}": interpolate.make_interp_spline(KNOTS, HEIGHTS, k) for k in range(4)},
    **{f"ext {k}": interpolate.UnivariateSpline(KNOTS, HEIGHTS, s=0, ext=k) for k in range(4)},
    **{
        f"cubic {e}": interpolate.CubicSpline(KNOTS, HEIGHTS, extrapolate=e)
        for e in (True, False, "periodic")
    },
    "Akima": interpolate.Akima1DInterpolator(KNOTS, HEIGHTS),
    "Pchip": interpolate.PchipInterpolator(KNOTS, HEIGHTS),
}


@pytest.mark.parametrize("name", SPLINES)
def test_splines_at_their_knots_and_beyond(name):
    agrees(SPLINES[name], AROUND_KNOTS)


@pytest.mark.parametrize("fill", [None, 7.0])
def test_a_grid_at_its_knots_and_beyond(fill):
    grid = interpolate.RegularGridInterpolator(
        (KNOTS,), HEIGHTS, bounds_error=False, fill_value=fill
    )
    agrees(lambda x: grid([x]), AROUND_KNOTS)


DISTRIBUTIONS = {
    "norm": (), "expon": (), "cauchy": (), "laplace": (), "logistic": (),
    "rayleigh": (), "uniform": (),
    "halfnorm": (), "maxwell": (), "levy": (), "gumbel_r": (),
    "invgauss": (0.5,), "lognorm": (0.5,),
    "gamma": (2,), "chi2": (3,), "weibull_min": (1.5,), "invgamma": (2,),
    "pareto": (2,), "fisk": (2,),
}  # fmt: skip


@pytest.mark.slow
@pytest.mark.parametrize("method", ["pdf", "logpdf", "cdf", "sf"])
@pytest.mark.parametrize("name", DISTRIBUTIONS)
def test_distributions_at_the_ends_of_their_support(name, method):
    distribution, shapes = getattr(stats, name), DISTRIBUTIONS[name]
    start = 1.3 if name == "pareto" else 0.3
    try:
        agrees(
            lambda x: getattr(distribution, method)(x, *shapes), [-2, -1e-9, 0, 0.5, 1, 2, 9], start
        )
    except pz.TraceError:
        # A refusal is no wrong value, but the commonest must trace.
        assert name not in ("norm", "expon", "cauchy")


FUNCTIONS = {
    "logsumexp": lambda x: special.logsumexp([x, -np.inf, 1.0]),
    "softmax": lambda x: special.softmax(np.array([x, 1.0])),
    "spherical_jn": lambda x: special.spherical_jn(np.arange(3), x),
    "factorial": lambda x: special.factorial(x),
    "xlogy": lambda x: [special.xlogy(x, x), special.xlogy(0, x), special.xlog1py(x, x)],
    "boxcox": lambda x: [special.boxcox(x, 0.5), special.boxcox(x, 0), special.boxcox(2, x)],
    "huber": lambda x: [special.huber(1, x), special.huber(x, 1)],
    "logit": lambda x: [special.logit(x), special.expit(x), special.log_expit(x), special.ndtr(x)],
    "distance": lambda x: distance.cdist([[x, 0]], [[0, 0], [1, 0]]),
    "expm": lambda x: scipy.linalg.expm(np.array([[0, x], [-x, 0]])),
    "cholesky": lambda x: scipy.linalg.cholesky(np.array([[1, 0], [0, x + 0.1]]))[1, 1],
}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_functions_around_zero(name):
    agrees(FUNCTIONS[name], [x for x in AROUND_ZERO if np.isfinite(x) and abs(x) != 1e-300])


@pytest.mark.parametrize("name", ["arcsin", "arccos", "arctan", "arcsinh", "arccosh", "arctanh"])
@pytest.mark.parametrize("imag", [0.0, 1e-3, -0.7, 3.0])
def test_complex_inverse_functions_on_and_off_their_cuts(name, imag):
    def function(x):
        z = getattr(np, name)(x + complex(0, imag))
        return [z.real, z.imag]

    agrees(function, [-3, -0.5, 0.2, 0.9, 2, 1e6])
