"""SciPy's linear algebra, splines and distributions on traced values.

They are known by their names, so that nothing of SciPy is imported that the user has not imported.
"""

from __future__ import annotations

import functools
import math
from typing import Any

import numpy as np

from ..._common.typing import Function
from ..symbolic import elementwise, linalg, lookup
from ..symbolic.session import active_session, refuse
from ..symbolic.values import each, is_traced, objects, plain, traced_array, where, wrap
from .scipy_rotation import TracedRotation

_TAYLOR_TERMS = 18
"""Enough for the exponential of a matrix of norm 1, since 1/19! is below rounding."""


def _exponential(a: Any) -> Any:
    """By scaling and squaring. Each number of squarings is a path of its own."""
    a = linalg.square(a)
    size = np.max(np.sum(np.abs(a), axis=-2))
    active_session().require(np.isfinite(size), ValueError("the matrix is not finite"))
    count = where(np.isfinite(size), np.ceil(np.log2(np.maximum(size, 1.0))), 0.0)
    squarings = int(active_session().settle(count + 0.0))
    scaled = a * 0.5**squarings
    identity = np.eye(a.shape[-1])
    result = identity
    for order in range(_TAYLOR_TERMS, 0, -1):
        result = identity + scaled @ result / order
    for _ in range(squarings):
        result = result @ result
    return result


def _solve_triangular(
    a: Any, b: Any, trans: Any = 0, lower: bool = False, unit_diagonal: bool = False, **_: Any
) -> Any:
    a = linalg.square(a)
    x = traced_array(b).copy()
    if trans not in (0, "N"):
        a = a.T if trans in (1, "T") else np.conj(a.T)
        lower = not lower
    order = range(len(a)) if lower else range(len(a))[::-1]
    for step, row in enumerate(order):
        for column in order[:step]:
            x[row] = x[row] - a[row, column] * x[column]
        x[row] = x[row] if unit_diagonal else x[row] / a[row, row]
    return x


def _cholesky(a: Any, lower: bool = False, **_: Any) -> Any:
    return linalg.cholesky(a) if lower else linalg.cholesky(traced_array(a).T).T


def _cholesky_solve(factor: Any, b: Any, **_: Any) -> Any:
    triangle, lower = factor
    halfway = _solve_triangular(triangle, b, "N" if lower else "C", lower)
    return _solve_triangular(triangle, halfway, "C" if lower else "N", lower)


def _solve(a: Any, b: Any, *, assume_a: Any = None, transposed: bool = False, **_: Any) -> Any:
    return linalg.solve(traced_array(a).T if transposed else a, b)


def _block_diagonal(*blocks: Any) -> Any:
    matrices = [np.atleast_2d(traced_array(block)) for block in blocks]
    result = traced_array(np.zeros(np.sum([matrix.shape for matrix in matrices], axis=0)))
    row = column = 0
    for matrix in matrices:
        result[row : row + matrix.shape[0], column : column + matrix.shape[1]] = matrix
        row += matrix.shape[0]
        column += matrix.shape[1]
    return result


def _log_sum_exp(a: Any, axis: Any = None, b: Any = None, keepdims: bool = False) -> Any:
    top = np.max(a, axis, keepdims=True)
    top = where(np.isfinite(top), top, 0.0)
    terms = np.exp(a - top) if b is None else b * np.exp(a - top)
    result = np.log(np.sum(terms, axis, keepdims=True)) + top
    return result if keepdims else np.squeeze(result, axis)


def _principal_lambert(z: Any, k: int = 0) -> Any:
    if k:
        raise refuse("lambertw can be traced only on its principal branch")
    return each(functools.partial(elementwise.apply, "lambertw"), z)


def _spherical_bessel(n: Any, z: Any) -> Any:
    general = np.sqrt(np.pi / 2 / np.abs(z)) * each(
        functools.partial(elementwise.apply, "jv"), n + 0.5, np.abs(z)
    )
    return where(z == 0, 1.0 * (np.asarray(n) == 0), general * np.sign(z) ** n)


def _distances(a: Any, b: Any, metric: str = "euclidean") -> Any:
    if metric not in ("euclidean", "sqeuclidean"):
        raise refuse(f"the metric {metric!r} cannot be traced")
    squares = np.sum((traced_array(a)[:, None] - traced_array(b)) ** 2, axis=-1)
    return np.sqrt(squares) if metric == "euclidean" else squares


def _trapezoids(y: Any, x: Any, dx: float, axis: int) -> Any:
    rows = np.moveaxis(traced_array(y), axis, -1)
    x = x if np.ndim(x) < 2 else np.moveaxis(x, axis, -1)
    return (dx if x is None else np.diff(x)) * (rows[..., 1:] + rows[..., :-1]) / 2


def _cumulative_trapezoid(
    y: Any, x: Any = None, dx: float = 1.0, axis: int = -1, initial: Any = None
) -> Any:
    sums = np.cumsum(_trapezoids(y, x, dx, axis), axis=-1)
    if initial is not None:
        sums = np.concatenate([np.full((*sums.shape[:-1], 1), float(initial)), sums], axis=-1)
    return np.moveaxis(sums, -1, axis)


def _evaluate_knots(x: Any, tck: Any, der: int = 0) -> Any:
    from scipy.interpolate import BSpline

    if is_traced(tck):
        raise refuse("a spline can be traced only with constant coefficients")
    return _Spline(BSpline(*plain(tuple(tck))))(x, der)


_FUNCTIONS: dict[str, Function] = {
    "linalg.expm": _exponential,
    "linalg.solve": _solve,
    "linalg.solve_triangular": _solve_triangular,
    "linalg.inv": lambda a, **_: linalg.inverse(a),
    "linalg.det": lambda a, **_: linalg.determinant(a),
    "linalg.norm": lambda *args, check_finite=True, **kwargs: linalg.norm(*args, **kwargs),
    "linalg.cholesky": _cholesky,
    "linalg.cho_factor": lambda a, lower=False, **_: (_cholesky(a, lower), lower),
    "linalg.cho_solve": _cholesky_solve,
    "linalg.pinv": lambda a, *, rtol=None, check_finite=True: linalg.pseudo_inverse(
        a, max(np.shape(a)) * np.finfo(float).eps if rtol is None else rtol
    ),
    "linalg.lstsq": lambda a, b, cond=-1, **_: linalg.least_squares(a, b, cond),
    "linalg.block_diag": _block_diagonal,
    "special.logsumexp": _log_sum_exp,
    "special.softmax": lambda x, axis=None: np.exp(x - _log_sum_exp(x, axis, keepdims=True)),
    "special.log_softmax": lambda x, axis=None: x - _log_sum_exp(x, axis, keepdims=True),
    "special.lambertw": _principal_lambert,
    "special.spherical_jn": _spherical_bessel,
    "special.factorial": lambda n: where(
        n < 0, 0.0, each(functools.partial(elementwise.apply, "gamma"), n + 1)
    ),
    "interpolate.splev": _evaluate_knots,
    "spatial.cdist": _distances,
    "spatial.pdist": lambda x, *metric, **named: _distances(x, x, *metric, **named)[
        np.triu_indices(len(x), 1)
    ],
    "spatial.euclidean": lambda u, v: linalg.norm(traced_array(u) - v),
    "integrate.trapezoid": lambda y, x=None, dx=1.0, axis=-1: np.sum(
        _trapezoids(y, x, dx, axis), -1
    ),
    "integrate.cumulative_trapezoid": _cumulative_trapezoid,
}


def _name(value: Any) -> str:
    """The subpackage and the name of one of SciPy's functions or classes, or nothing."""
    library, _, rest = (getattr(value, "__module__", None) or "").partition(".")
    return f"{rest.partition('.')[0]}.{value.__name__}" if library == "scipy" else ""


def replacement_of(function: Any) -> Function | None:
    return _FUNCTIONS.get(_name(function))


def class_of(value: Any) -> Any:
    """The class that takes the place of one of SciPy's, if any does."""
    return TracedRotation if _name(value) == "spatial.Rotation" else None


class _Wrapper:
    """One of SciPy's objects, some of whose methods take traced values."""

    def __init__(self, wrapped: Any) -> None:
        self._wrapped = wrapped

    def __getattr__(self, name: str) -> Any:
        value = getattr(self._wrapped, name)
        if not callable(value):
            return value
        return lambda *args, **kwargs: instance_of(value(*map(untraced, args), **kwargs))


def _piecewise_polynomial(polynomial: Any, x: Any, extrapolate: Any) -> Any:
    knots = polynomial.x
    if knots[0] > knots[-1]:
        raise refuse("a piecewise polynomial can be traced only with knots that increase")
    if extrapolate == "periodic":
        x = knots[0] + (x - knots[0]) % (knots[-1] - knots[0])

    def evaluate(value: Any) -> Any:
        piece = lookup.interval(knots, value)
        offset = value - lookup.entry(knots, piece)
        coefficients = traced_array(lookup.look_up(polynomial.c, (slice(None), piece)))
        result = functools.reduce(lambda total, term: total * offset + term, coefficients)
        is_known = True if extrapolate else (value >= knots[0]) & (value <= knots[-1])
        return objects(where(is_known, result, np.nan))

    points = objects(x)
    results = np.stack([evaluate(value) for value in points.flat])
    results = results.reshape(points.shape + polynomial.c.shape[2:])
    # The axes of x go where the axis of the samples was.
    axes = np.arange(points.ndim)
    return wrap(np.moveaxis(results, axes, axes + polynomial.axis))


def _pieces(spline: Any) -> Any:
    """A B-spline as a piecewise polynomial, by its derivatives at the start of each piece."""
    from scipy.interpolate import PPoly

    knots = np.unique(spline.t[spline.k : len(spline.t) - spline.k])
    if spline.k == 0:
        # The last knot may have a value of its own, which then holds beyond it too.
        knots = np.append(knots, np.nextafter(knots[-1], np.inf))
    terms = [
        np.moveaxis(spline(knots[:-1], order), spline.axis, 0) / math.factorial(order)
        for order in range(spline.k, -1, -1)
    ]
    return PPoly.construct_fast(np.array(terms), knots, spline.extrapolate, spline.axis)


class _Spline(_Wrapper):
    def __call__(self, x: Any, nu: int = 0, extrapolate: Any = None) -> Any:
        if not is_traced(x):
            return self._wrapped(plain(x), nu, extrapolate)
        pieces = _pieces(self._wrapped) if hasattr(self._wrapped, "t") else self._wrapped
        extrapolate = pieces.extrapolate if extrapolate is None else extrapolate
        return _piecewise_polynomial(pieces.derivative(nu) if nu else pieces, x, extrapolate)


class _FittedSpline(_Wrapper):
    def __call__(self, x: Any, nu: int = 0) -> Any:
        from scipy.interpolate import BSpline

        if not is_traced(x):
            return self._wrapped(plain(x), nu)
        first, *_, last = self._wrapped.get_knots()
        mode = self._wrapped.ext
        is_inside = np.logical_and(x >= first, x <= last)
        if mode == 2:
            active_session().require(np.all(is_inside), ValueError("x is outside the knots"))
        spline = _Spline(BSpline(*self._wrapped._eval_args))
        result = spline(np.clip(x, first, last) if mode == 3 else x, nu)
        return where(is_inside, result, 0.0) if mode == 1 else result


class _Interpolant(_Wrapper):
    def __call__(self, x: Any) -> Any:
        from scipy.interpolate import make_interp_spline

        given = self._wrapped
        if not is_traced(x):
            return given(plain(x))
        if (
            given._kind not in ("linear", "spline", "cubic", "quadratic", "slinear")
            or given.y.ndim > 1
        ):
            raise refuse("interp1d can be traced only if it is linear or a spline, of one curve")
        degree = given._spline.k if hasattr(given, "_spline") else 1
        result = _Spline(make_interp_spline(given.x, given.y, degree))(x)
        is_below = np.less(x, given.x[0])
        is_above = np.greater(x, given.x[-1])
        if given.bounds_error:
            error = ValueError("x is outside the interpolation range")
            active_session().require(~np.any(is_below | is_above), error)
        if given._extrapolate:
            return result
        result = where(is_below, given._fill_value_below.item(), result)
        return where(is_above, given._fill_value_above.item(), result)


class _Grid(_Wrapper):
    def __call__(self, xi: Any) -> Any:
        given = self._wrapped
        if not is_traced(xi):
            return given(plain(xi))
        if given.method != "linear" or given.values.ndim != len(given.grid):
            raise refuse("RegularGridInterpolator can be traced only if it is linear and scalar")
        points = np.stack(np.broadcast_arrays(*xi), axis=-1) if type(xi) is tuple else xi
        points = (
            objects(points)
            if np.ndim(points) > 1 or type(xi) is tuple
            else objects(points).reshape(-1, len(given.grid))
        )
        results = [self._at(point) for point in points.reshape(-1, len(given.grid))]
        return wrap(objects(results).reshape(points.shape[:-1]))

    def _at(self, point: Any) -> Any:
        given = self._wrapped
        cells = [lookup.interval(axis, x) for axis, x in zip(given.grid, point)]
        corners = np.ix_(*[np.arange(2)] * len(cells))
        key = tuple(cell + corner for cell, corner in zip(cells, corners))
        result = traced_array(lookup.look_up(given.values, key))
        is_inside = True
        for axis, cell, x in zip(given.grid, cells, point):
            low = lookup.entry(axis, cell)
            high = lookup.entry(axis, cell + 1)
            fraction = (x - low) / (high - low)
            result = result[0] * (1 - fraction) + result[1] * fraction
            is_inside = is_inside & ~np.less(x, axis[0]) & ~np.greater(x, axis[-1])
        if given.bounds_error:
            active_session().require(is_inside, ValueError("a point is outside the grid"))
        return result if given.fill_value is None else where(is_inside, result, given.fill_value)


_OUTSIDE = {
    "pdf": (0.0, 0.0), "logpdf": (-np.inf, -np.inf),
    "pmf": (0.0, 0.0), "logpmf": (-np.inf, -np.inf),
    "cdf": (0.0, 1.0), "logcdf": (-np.inf, 0.0), "sf": (1.0, 0.0), "logsf": (0.0, -np.inf),
}  # fmt: skip
"""What each method of a distribution gives below and above its support."""


def _has_closed_support(distribution: Any) -> bool:
    kind = type(distribution)
    return kind._support_mask is not kind._open_support_mask


class _Distribution(_Wrapper):
    """Runs the formula of the standard form, such as `_pdf`, which is plain NumPy."""

    def __init__(self, wrapped: Any, *args: Any, **kwargs: Any) -> None:
        super().__init__(wrapped)
        self._args = args
        self._kwargs = kwargs

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        return _Distribution(self._wrapped, *args, **kwargs)

    def __getattr__(self, name: str) -> Any:
        method = getattr(self._wrapped, name)
        return functools.partial(self._apply, name) if callable(method) else method

    def _apply(self, name: str, /, *args: Any, **kwargs: Any) -> Any:
        given = self._wrapped
        args = (*args, *self._args)
        kwargs = kwargs | self._kwargs
        if not is_traced([*args, *kwargs.values()]):
            return getattr(given, name)(*plain(args), **kwargs)
        is_discrete = hasattr(given, "pmf")
        if name not in _OUTSIDE or (is_discrete and not name.endswith("pmf")):
            raise refuse(f"the method {name} of this distribution cannot be traced")
        shapes, location, scale = given._parse_args(*args[1:], **kwargs)
        shapes = [np.atleast_1d(traced_array(shape)) for shape in shapes]
        shape = np.broadcast_shapes(*map(np.shape, (*args, *kwargs.values())))
        z = np.atleast_1d((traced_array(args[0]) - location) / scale)
        result = getattr(given, "_" + name)(z, *shapes)
        result = result / scale if name == "pdf" else result
        result = result - np.log(scale) if name == "logpdf" else result
        low, high = given._get_support(*shapes)
        below, above = _OUTSIDE[name]
        is_density = name.endswith(("pdf", "pmf"))
        # Each distribution says whether its density is defined at the ends of its support.
        is_closed = is_density and (is_discrete or _has_closed_support(given))
        is_below = z < low if is_closed else z <= low
        is_above = z > high if is_closed else z >= high
        result = where(is_below, below, where(is_above, above, result))
        result = where(np.floor(z) == z, result, below) if is_discrete else result
        is_valid = np.logical_and(given._argcheck(*shapes), np.greater(scale, 0))
        return wrap(objects(where(is_valid, result, np.nan)).reshape(shape))


_INSTANCES: dict[str, Function] = {
    "spatial.Rotation": TracedRotation.from_scipy,
    "interpolate.PPoly": _Spline,
    "interpolate.BSpline": _Spline,
    "interpolate.UnivariateSpline": _FittedSpline,
    "interpolate.interp1d": _Interpolant,
    "interpolate.RegularGridInterpolator": _Grid,
    "stats.rv_continuous": _Distribution,
    "stats.rv_discrete": _Distribution,
    "stats.rv_frozen": lambda frozen: _Distribution(frozen.dist, *frozen.args, **frozen.kwds),
}


@functools.lru_cache(256)
def _wrapper_of(kind: type) -> Function | None:
    # A subclass of the user's may override anything.
    names = map(_name, kind.__mro__) if _name(kind) else ()
    return next((_INSTANCES[name] for name in names if name in _INSTANCES), None)


def instance_of(value: Any) -> Any:
    """What takes the place of one of SciPy's objects, or `value` itself."""
    wrapper = _wrapper_of(type(value))  # type: ignore[arg-type]
    return value if wrapper is None else wrapper(value)


def untraced(value: Any) -> Any:
    """An argument for SciPy itself."""
    if type(value) is TracedRotation:
        return value.to_scipy()
    return value._wrapped if isinstance(value, _Wrapper) else plain(value)
