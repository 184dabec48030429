"""Code that was not written for tracing, against direct calls and differences."""

import cmath
import copy
import dataclasses
import importlib
import math
import sys
import textwrap
import warnings
from concurrent.futures import ProcessPoolExecutor
from math import cos, sin

import numpy as np
import pytest
import scipy
import scipy.linalg
from numpy import zeros
from numpy.linalg import inv
from numpy.testing import assert_allclose
from scipy import integrate, interpolate, special, stats
from scipy.spatial import distance
from scipy.spatial.transform import Rotation
from support import differences, holds_on_rows, linearize, single

import piazzi as pz

HOME = np.array([[2.0, 0.3, -0.1], [0.5, 1.5, 0.2], [-0.4, 0.1, 1.8]])
KNOTS = np.array([-4.0, -1.5, -0.2, 0.4, 1.1, 4])
HEIGHTS = np.array([0.0, 1, -1, 2, 0.5, 1])
IMAGE = np.add.outer(np.sin(np.arange(100.0)), np.cos(np.arange(90.0)))
FIXED = Rotation.from_rotvec([0.1, 0.7, -0.2])
OMEGA = np.array([0.2, 0.9, 1.7])
PROGRAMS = {}


def program(function):
    PROGRAMS[function.__name__] = function
    return function


def matrix(x):
    return pz.rotation.angle_axis_to_rotation_matrix(x[:3])


@program
def imports_locally(x):
    import math as m
    from math import atan2

    return [m.exp(x[0]), atan2(x[1], x[2])]


@program
def takes_math_as_a_default(x, f=math.cosh):
    return f(x[0])


@program
def assigns_into_new_arrays(x):
    pose, empty, vector, full = np.eye(4), np.empty(2), zeros(3, dtype=float), np.full(2, 3.0)
    pose[:3, :3], pose[:3, 3] = matrix(x), x[3:]
    empty[0], empty[1] = x[0], x[1]
    vector += x[:3]
    full[0] *= x[2]
    return np.r_[pose.ravel(), empty, vector, full]


@program
def assigns_into_copies(x):
    copies = [
        HOME.copy(),
        np.copy(HOME),
        np.array(HOME),
        copy.deepcopy(HOME),
        2 * HOME,
        HOME @ HOME,
    ]
    for k, value in enumerate(copies):
        value[0, 1] = x[k]
    return np.sum(copies, axis=0)


@program
def writes_through_views_and_helpers(x):
    def fill(target):
        target[:] = x[:2]

    out = np.zeros((2, 3))
    row = out[1]
    row[0] = x[5]
    fill(np.asarray(out).T[2])
    np.fill_diagonal(out, x[3])
    np.add(out, x[4], out=out)
    np.add.at(row, [0, 0], x[:2])
    return out


@program
def mixes_constants_in(x):
    values, vectors = np.linalg.eigh(np.eye(3) + HOME @ HOME.T)
    order = np.argsort(np.ones(3) * OMEGA)[::-1]
    return (vectors * values) @ x[order] + scipy.linalg.sqrtm(np.eye(3) * 4) @ x[3:]


@program
def checks_types(x):
    assert isinstance(x, np.ndarray)
    assert type(x) is np.ndarray
    assert x.dtype == np.float64
    assert np.issubdtype(x[0].dtype, np.floating)
    assert isinstance(x[0], float)
    assert type(x.shape[0] / 2) is float
    return np.zeros(6, dtype=x.dtype) + x * (1 + np.finfo(x.dtype).eps)


@program
def saturates_in_a_loop(x):
    state = 0.0
    for k in range(30):
        state = max(-1.0, min(1.0, 0.9 * state + 0.3 * x[k % 6]))
    return state


@program
def wraps_with_while(x):
    angle = 20 * x[0]
    while angle > np.pi:
        angle -= 2 * np.pi
    while angle < -np.pi:
        angle += 2 * np.pi
    return angle


@program
def solves_keplers_equation(x):
    anomaly, step = x[0], 1.0
    while abs(step) > 1e-14:
        step = (anomaly - 0.3 * sin(anomaly) - x[0]) / (1 - 0.3 * cos(anomaly))
        anomaly -= step
    return anomaly


@program
def interpolates_an_image(x):
    u, v = 50 + 9 * x[0], 40 + 9 * x[1]
    i, j = math.floor(u), int(v)
    top = IMAGE[i, j] + (v - j) * (IMAGE[i][j + 1] - IMAGE[i, j])
    return [top + (u - i) * IMAGE[i + 1, -j], IMAGE[i, 2:4].sum()]


@program
def indexes_by_arrays(x):
    rows, columns = np.floor(50 + 9 * x[:2]).astype(int), np.rint(9 + x[2:4]).astype(np.int64)
    picked = [
        IMAGE[rows, columns],
        IMAGE[3:5, columns],
        IMAGE[rows[:, None], [1, 2]],
        IMAGE[..., None][rows, 7],
    ]
    return x[4] * np.concatenate([part.ravel() for part in picked])


@program
def counts_with_a_parameter(x):
    names = {0: sin, 1: cos}
    total = sum(x[1] ** k for k in range(int(abs(3 * x[0])) + 1))
    return [total, names[int(x[2] > 0)](x[3]), [2.0, 3.0, 5.0][round(math.tanh(x[4]))] * x[5]]


@program
def catches_a_domain_error(x):
    try:
        return math.sqrt(x[0])
    except ValueError:
        return -x[0]


@program
def takes_a_number_or_an_array(x):
    try:
        return float(x)
    except TypeError:
        return float(x[0]) * x


@program
def masks_a_shared_array(x):
    gains, _ = np.broadcast_arrays(np.arange(3), OMEGA)
    flags = np.zeros(3, bool)
    flags[x[:3] > 0] = True
    return gains[x[:3] > 0].sum() * x + flags.sum()


@program
def masks_arrays_without_axes(x):
    value = np.asarray(x[0] * 2)
    value[value < 0] = 0.5
    result = np.zeros_like(value)
    is_large = value > 1
    result[is_large] = np.log(value[is_large])
    chosen = np.where(x[1] > 0, x[1], x[2])
    chosen[chosen > 1] *= 2
    return np.array([value, result, chosen]) * math.cos(value) + x[3][x[3] > 0].sum()


@program
def stores_with_out(x):
    a, b, total = x * 2, np.empty(3), np.zeros(2)
    np.clip(a, -1, 1, out=a)
    np.dot(HOME, a[:3], out=b)
    np.sum(x.reshape(2, 3), axis=1, out=total)
    np.cumsum(a, out=a)
    np.matmul(HOME, b.copy(), out=b)
    a.clip(-2, 2, out=a)
    return np.r_[a, b, total]


@dataclasses.dataclass
class Pose:
    angle: float
    shift: np.ndarray

    def __post_init__(self):
        self.matrix = np.eye(2)
        self.matrix[:] = [[cos(self.angle), -sin(self.angle)], [sin(self.angle), cos(self.angle)]]

    def __matmul__(self, other):
        return Pose(float(self.angle + other.angle), self.shift + self.matrix @ other.shift)

    @property
    def range(self):
        return math.hypot(*self.shift)


class Reuses:
    """Fills a buffer of its own, and keeps a function and a table."""

    offset = np.ones(2)

    def __init__(self):
        self.buffer, self.shape, self.table = np.zeros(2), math.tanh, HEIGHTS.tolist()

    def helper(self, x):
        return FIXED.apply(x[:3])[0] + self.table[int(2.5 + math.sin(x[3]))]

    def __call__(self, x):
        self.buffer[0], self.buffer[1] = self.shape(x[0]), self.helper(x)
        return self.buffer + self.offset


SPLINES = {
    "CubicSpline": interpolate.CubicSpline(KNOTS, HEIGHTS),
    "vector spline": interpolate.CubicSpline(KNOTS, np.c_[HEIGHTS, KNOTS]),
    "periodic": interpolate.CubicSpline([0, 0.3, 0.5, 1], [0, 1, 2, 0], bc_type="periodic"),
    "Pchip": interpolate.PchipInterpolator(KNOTS, HEIGHTS),
    "BSpline": interpolate.make_interp_spline(KNOTS, HEIGHTS, 3),
    "UnivariateSpline": interpolate.InterpolatedUnivariateSpline(KNOTS, HEIGHTS),
    "interp1d": interpolate.interp1d(KNOTS / 4, HEIGHTS, bounds_error=False, fill_value=(7, 8)),
    "cubic interp1d": interpolate.interp1d(KNOTS, HEIGHTS, "cubic"),
    "grid": interpolate.RegularGridInterpolator((KNOTS, KNOTS), np.outer(HEIGHTS, KNOTS**2)),
    "Polynomial": np.polynomial.Chebyshev([1, 2, 3]),
    "poly1d": np.poly1d([1, 2, 3]),
}


def z(x):
    return x[:3] + 1j * x[3:]


def parts(values):
    return np.r_[np.real(values).ravel(), np.imag(values).ravel()]


def positive(x):
    return 1.2 + np.tanh(x)


def definite(x):
    return np.outer(x[:3], x[:3]) + HOME @ HOME.T


def unit(x):
    return x / np.linalg.norm(x)


def rotation_of(x):
    return Rotation.from_rotvec(x[:3])


PROGRAMS |= {
    "math": lambda x: [
        math.sin(x[0]),
        math.log(2 + x[1] ** 2, 3),
        math.fsum(x),
        math.dist(x[:3], OMEGA),
    ],
    "more math": lambda x: [
        math.pow(2, x[0]),
        math.degrees(x[1]),
        math.erf(x[2]),
        math.gamma(3 + sin(x[3])),
        math.fmod(x[4], 0.7),
        math.remainder(x[5], 0.7),
    ],
    "conversions": lambda x: [
        float(x @ x),
        np.float64(x[0]),
        x[1].item(),
        x.tolist()[2],
        float(x[3:4].sum()),
    ],
    "imported names": lambda x: inv(np.array([[3, x[0]], [x[1], 4]], dtype=np.float64)),
    "operators and properties": lambda x: (Pose(x[0], x[1:3]) @ Pose(x[3], x[4:])).range,
    "an object with a buffer": Reuses(),
    "twenty hinges": lambda x: [max(0.0, x[0] - k / 9 + 1) for k in range(20)],
    "twenty ifs": lambda x: [x[k % 6] - k / 9 if x[k % 6] > k / 9 - 1 else 0.0 for k in range(20)],
    "new axis on a scalar": lambda x: x / np.linalg.norm(x, axis=-1)[..., None],
    "order": lambda x: np.r_[
        np.sort(x), np.median(x), x[np.argmax(x)], x[x.argmin()], x[np.argsort(x[:3])]
    ],
    "search": lambda x: HEIGHTS[np.searchsorted(KNOTS, x)] * x + np.digitize(x, KNOTS),
    "interp": lambda x: np.interp(x, KNOTS / 3, HEIGHTS) + np.interp(0.3, KNOTS + x[0] / 9, x),
    "piecewise": lambda x: np.piecewise(x, [x < 0, x > 1], [np.sin, 3.0, lambda v: v * v]),
    "signals": lambda x: np.r_[
        np.unwrap(4 * x), np.gradient(x, 0.5), np.convolve(x, OMEGA, "same")
    ],
    "assembly": lambda x: np.r_[
        np.block([[np.eye(2), x[:2, None]], [x[2], x[3], 1]]).ravel(),
        np.kron(x[:2], OMEGA),
        np.pad(x, 1),
        np.insert(x, 1, 2.0),
        np.column_stack([x, x]).ravel(),
    ],
    "averages": lambda x: [
        np.average(x, weights=KNOTS**2),
        np.ptp(x),
        np.nanmax(x),
        np.tensordot(x, x, 1),
    ],
    "vectorize": lambda x: np.vectorize(lambda v: math.sin(v) if v > 0 else v)(x[:3]),
    "fromiter": lambda x: np.fromiter((v * v for v in x), float),
    "complex arithmetic": lambda x: parts(
        (z(x) * (2 - 1j) + 1) / (3 + 1j * OMEGA * x[0]) - z(x).conj() ** 3
    ),
    "complex functions": lambda x: parts(
        [f(z(x)) for f in (np.exp, np.log, np.sqrt, np.sin, np.cos, np.tanh, np.tan, np.sinh)]
    ),
    "complex inverses": lambda x: parts(
        [f(z(x)) for f in (np.arcsin, np.arccos, np.arctan, np.arcsinh, np.arccosh, np.arctanh)]
    ),
    "complex powers": lambda x: parts((1j * OMEGA) ** x[0] + z(x) ** 0.7 + z(x) ** -2),
    "complex parts": lambda x: np.r_[
        np.abs(z(x)), np.angle(z(x)), np.linalg.norm(z(x)), z(x).sum().real
    ],
    "cmath": lambda x: [
        cmath.exp(complex(x[0], x[1])).imag,
        cmath.phase(x[2] + 1j),
        abs(cmath.sqrt(x[3])),
    ],
    "complex matrices": lambda x: parts(np.linalg.solve(HOME + 1j * np.diag(x[:3]), z(x)) @ HOME),
    "pinv": lambda x: np.linalg.pinv(x.reshape(2, 3)),
    "pinv of rank one": lambda x: np.linalg.pinv(np.outer(x[:3], x[3:5]), 1e-10),
    "lstsq": lambda x: np.r_[
        np.linalg.lstsq(x.reshape(3, 2), OMEGA, rcond=None)[0],
        np.linalg.lstsq(HOME[:, :2], x[:3], rcond=None)[1],
    ],
    "slogdet and powers": lambda x: (
        np.linalg.matrix_power(definite(x), -2) + np.linalg.slogdet(definite(x))[1]
    ),
    "expm": lambda x: scipy.linalg.expm(np.outer(x[:3], x[3:])),
    "triangular": lambda x: (
        scipy.linalg.solve_triangular(definite(x), x[3:], trans=1)
        + scipy.linalg.cho_solve(scipy.linalg.cho_factor(definite(x)), x[3:])
    ),
    "block_diag": lambda x: scipy.linalg.block_diag(x[0], scipy.linalg.inv(definite(x))),
    "polyfit": lambda x: np.r_[np.polyfit(KNOTS, x, 2), np.polyfit(x, HEIGHTS, 1)],
    "splev": lambda x: interpolate.splev(x, interpolate.splrep(KNOTS, HEIGHTS)),
    "huber and boxcox": lambda x: special.huber(0.5, x) + special.boxcox(positive(x), x[0]),
    "logsumexp": lambda x: special.logsumexp(x) + special.softmax(x),
    "wofz": lambda x: parts(special.wofz(x[:3] + 1j * positive(x[3:]))),
    "far wofz": lambda x: 1e3 * parts(special.wofz(80 + x[:3] + 1j * positive(x[3:]))),
    "voigt": lambda x: special.voigt_profile(x[:2], positive(x[2]), positive(x[3])),
    "orders": lambda x: np.array(
        [
            f(1.5, positive(x))
            for f in (
                special.jv,
                special.yv,
                special.iv,
                special.kv,
                special.ive,
                special.kve,
                special.gammainc,
                special.gammaincc,
            )
        ]
    ),
    "two shapes": lambda x: [
        special.beta(*positive(x[:2])),
        special.betaln(*positive(x[:2])),
        special.betainc(2, 3, special.expit(x[2])),
        special.hyp1f1(1, 2.5, x[3]),
        special.hyp2f1(1, 2, 3.5, -positive(x[4])),
    ],
    "lambertw": lambda x: special.lambertw(positive(x)).real + special.spherical_jn(1, x),
    "normal": lambda x: (
        stats.norm.pdf(OMEGA, x[0], positive(x[1])) + stats.norm(loc=x[2]).cdf(x[3])
    ),
    "distributions": lambda x: [
        stats.gamma.logpdf(2.0, positive(x[0]), scale=positive(x[1])),
        stats.expon.sf(x[2]),
        stats.poisson.pmf(3, positive(x[3])),
        stats.cauchy.pdf(x[4]),
        stats.lognorm.pdf(1.5, positive(x[5])),
    ],
    "distances": lambda x: np.r_[
        distance.cdist(x.reshape(2, 3), HOME).ravel(), distance.pdist(x.reshape(3, 2))
    ],
    "trapezoids": lambda x: (
        integrate.cumulative_trapezoid(x, KNOTS, initial=0) + integrate.trapezoid(x)
    ),
    "rotvec": lambda x: np.r_[
        rotation_of(x).apply(HOME).ravel(),
        rotation_of(x).apply(x[3:], inverse=True),
        rotation_of(x).as_quat(),
        rotation_of(x).magnitude(),
    ],
    "quaternion": lambda x: np.r_[
        Rotation.from_quat(x[:4]).as_matrix().ravel(),
        Rotation.from_quat(x[:4]).as_mrp(),
        Rotation.from_mrp(x[:3]).as_rotvec(degrees=True),
    ],
    "Euler": lambda x: np.r_[
        Rotation.from_euler("ZYX", x[:3]).as_quat(),
        Rotation.from_euler("zxz", 50 * x[3:], degrees=True).as_euler("xyz"),
        Rotation.from_euler("y", x[0]).as_quat(),
    ],
    "from_matrix": lambda x: Rotation.from_matrix(matrix(x)).as_quat(),
    "products": lambda x: (
        FIXED.inv() * Rotation.from_rotvec(x.reshape(2, 3)) * Rotation.from_euler("x", 0.3)
    )[1].as_rotvec(),
    "quaternion manifold": lambda x: np.r_[
        pz.QuaternionManifold().minus(unit(x[:4]), unit(x[2:])),
        pz.EigenQuaternionManifold().plus(unit(x[:4]), x[3:]),
    ],
    "sphere and line": lambda x: np.r_[
        pz.SphereManifold(3).plus(x[:3], x[4:]), pz.LineManifold(3).minus(x, x[::-1])
    ],
    "product manifold": lambda x: pz.ProductManifold(
        pz.SubsetManifold(3, [1]), pz.SphereManifold(3)
    ).plus(x, x[:4]),
    **{name: lambda x, spline=spline: spline(x) for name, spline in SPLINES.items()},
    **{
        name: lambda x, name=name: getattr(special, name)(positive(x) / 2.3)
        for name in """gamma gammaln rgamma digamma erfcx erfi erfinv erfcinv ndtri log_ndtr dawsn
        j0 j1 y0 y1 i0 i1 k0 k1
        i0e i1e k0e k1e exp1 expi exprel ellipk ellipe log_expit""".split()  # noqa: SIM905
    },
}


@pytest.mark.slow
@pytest.mark.parametrize("name", PROGRAMS)
def test_ordinary_code_holds_away_from_the_traced_point(name):
    if name in ("lambertw", "distributions") and np.lib.NumpyVersion(scipy.__version__) < "1.16.0":
        pytest.skip("an older SciPy's spherical_jn and lognorm are refused")
    holds_on_rows(PROGRAMS[name], np.random.default_rng(5).normal(0, 1, (8, 6)))


@pytest.fixture
def installed(tmp_path, monkeypatch):
    """A package that is no code of the user's, so that it is not copied."""
    folder = tmp_path / "site-packages"
    folder.mkdir()
    source = """
    import math
    import numpy as np
    from numpy import eye

    ORIGIN = np.eye(3)

    class Frame:
        def __init__(self, angle, x):
            if not isinstance(angle, (int, float)):
                raise TypeError("no number")
            self.matrix = eye(3)
            c, s = math.cos(angle), math.sin(angle)
            self.matrix[:2, :2] = [[c, -s], [s, c]]
            shift = ORIGIN.copy()
            shift[0, 2] = max(float(x), -5)
            self.matrix = self.matrix @ shift

        def __mul__(self, other):
            return np.linalg.inv(self.matrix) @ other.matrix
    """
    (folder / "frames.py").write_text(textwrap.dedent(source))
    monkeypatch.syspath_prepend(folder)
    yield importlib.import_module("frames")
    del sys.modules["frames"]


def test_an_installed_package_traces_and_is_left_as_it_was(installed, random):
    before = dict(vars(installed))
    holds_on_rows(
        lambda x: installed.Frame(*x[:2]) * installed.Frame(*x[2:]), random.normal(size=(4, 4))
    )
    assert vars(installed).keys() == before.keys()
    assert all(vars(installed)[name] is value for name, value in before.items())
    assert installed.ORIGIN.tolist() == np.eye(3).tolist()


def asserts(x):
    assert x[0] > 0, f"{x[0]:.2f} is behind the camera"
    return np.log(np.abs(x) / 1e-3)


def raises(x):
    if x[0] <= 0:
        message = "%g and %d in %s" % (x[0], x[0], x)  # noqa: UP031
        warnings.warn(message, stacklevel=1)
        raise ValueError(message)
    return np.log(np.abs(x) / 1e-3)


@pytest.mark.parametrize("function", [asserts, raises, lambda x: max(-1e9, math.log(x[0] / 1e-3))])
def test_an_error_means_that_a_point_cannot_be_evaluated(function, recwarn):
    problem, x = single(function, 1)
    assert pz.solve(problem).num_unsuccessful_steps > 0
    assert_allclose(x, 1e-3)
    assert not recwarn
    x[:] = -1
    with pytest.raises(pz.EvaluationError):
        problem.evaluate()


def test_an_index_out_of_range_cannot_be_evaluated():
    problem, x = single(lambda x: max(0.0, IMAGE[int(x[0]), 0]) * x, 3.5)
    x[:] = 100.5
    with pytest.raises(pz.EvaluationError):
        problem.evaluate()


def test_data_may_index_tables_lists_and_parameters():
    cameras = [Pose(0.1 * k, np.zeros(2)) for k in range(5)]
    function = lambda x, k, j: x[j] * IMAGE[k, j] + HEIGHTS[k % 6] + cameras[k // 20].angle  # noqa: E731
    x, k, j, problem = np.array([2.0, 3]), np.arange(100), np.arange(100) % 2, pz.Problem()
    problem.add_residual_blocks(pz.autodiff(function), None, [x], [k, j])
    assert_allclose(problem.evaluate().residuals, [function(x, *row) for row in zip(k, j)])


def test_objects_that_read_one_table_form_one_group():
    x, problem = np.array([3.5]), pz.Problem()
    for offset in np.linspace(0.1, 0.9, 5):
        problem.add_residual_block(lambda x, c=offset: IMAGE[int(x[0] + c), 2] * x, None, [x])
    assert problem.num_residual_groups == 1


@pytest.mark.slow
def test_a_loop_that_never_ends_is_a_point_that_cannot_be_evaluated():
    problem, x = single(wraps_with_while, [0.1])
    x[:] = 1e300
    with pytest.raises(pz.EvaluationError):
        problem.evaluate()


def wrapped_angles(size):
    angles, problem = np.linspace(-3, 3, size)[:, None].copy(), pz.Problem()
    problem.add_residual_blocks(pz.autodiff(wraps_with_while), None, [angles])
    return problem, angles


def test_paths_are_traced_on_demand_from_any_thread_and_process():
    problem, angles = wrapped_angles(40_000)
    expected = np.rint(20 * angles / (2 * np.pi)) * 2 * np.pi / 20
    pz.solve(problem, num_threads=2)
    assert_allclose(angles, expected, atol=1e-9)
    problem, angles = wrapped_angles(20)
    with ProcessPoolExecutor(1) as executor:
        pz.solve_batch([problem], executor=executor)
    assert_allclose(np.sin(20 * angles), 0, atol=1e-8)


def test_a_fit_traces_special_functions_also_in_other_processes():
    def model(x, area, sigma, gamma):
        return area * special.voigt_profile(x, sigma, gamma)

    x, truth = np.linspace(-5, 5, 100), [3, 0.7, 0.4]
    fit = pz.fit(model, x, model(x, *truth))
    with ProcessPoolExecutor(1) as executor:
        fits = pz.fit_batch(model, x, [model(x, *truth)] * 2, executor=executor)
    assert (fit.method, fits.method) == ("traced", "traced")
    assert_allclose([fit.parameters, *fits.parameters], [truth] * 3)


def pendulum(controls):
    angle, rate, step = 0.0, 0.0, 2.5 / len(controls)
    for control in controls:
        for _ in range(8):
            angle, rate = angle + step / 8 * rate, rate + step / 8 * (control - 9.8 * np.sin(angle))
    return np.array([angle, rate])


@pytest.mark.slow
def test_a_long_rollout_with_an_effort_term_has_its_derivatives(random):
    controls = random.normal(size=1500)
    _, jacobian = linearize(lambda u: np.r_[pendulum(u), 0.01 * u], controls)
    assert (jacobian[2:] == 0.01 * np.eye(1500)).all()
    direction = random.normal(size=1500)
    along = differences(lambda t: pendulum(controls + t * direction), [0.0])
    assert_allclose(jacobian[:2] @ direction, along[:, 0], rtol=1e-7)


def test_derivatives_past_the_limit_are_refused_when_the_cost_is_added():
    def all_states(controls):
        states = [0.0]
        for control in controls:
            state = states[-1]
            for _ in range(8):
                state = np.sin(state) * 0.9 + control
            states.append(state)
        return states

    with pytest.raises(pz.TraceError, match="20000000"):
        single(all_states, np.ones(3000))
