"""SciPy's special functions. SciPy computes each during the solve, and its slope by a formula."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from ..._common.typing import Array, Function
from ..._core import Expr
from .callbacks import call_back
from .complex import Complex, is_complex_number
from .session import refuse

_ROOT_PI = math.sqrt(math.pi)


def _voigt_slopes(s: Any, y: Array, x: Array, sigma: Array, gamma: Array) -> list[Array]:
    # y = Re w(z) / (σ √(2π)) with z = (x + iγ) / (σ √2), and w'(z) = 2i/√π - 2 z w(z).
    z = (x + 1j * gamma) / (sigma * math.sqrt(2))
    slope = _faddeeva_slope(z, s.wofz(z)) / (2 * _ROOT_PI * sigma**2)
    by_sigma = -y / sigma - (slope * z).real * math.sqrt(2)
    # At σ = 0 the profile is Lorentz's, γ / (π (x² + γ²)).
    spread = np.pi * (x**2 + gamma**2) ** 2
    limits: list[Any] = [-2 * x * gamma / spread, 0.0, (x**2 - gamma**2) / spread]
    general = [slope.real, by_sigma, -slope.imag]
    return [np.where(sigma == 0, limit, value) for limit, value in zip(limits, general)]


def _faddeeva_slope(z: Any, w: Any) -> Any:
    """`2i/√π - 2 z w`. Far out those terms cancel, and the asymptotic series of `w` is exact."""
    u = 1 / (2 * z * z)
    series = -2j / _ROOT_PI * u * (1 + 3 * u * (1 + 5 * u * (1 + 7 * u * (1 + 9 * u))))
    return np.where((abs(z) > 50) & (z.imag >= 0), series, 2j / _ROOT_PI - 2 * z * w)


def _gamma_density(s: Any, a: Array, x: Array) -> Any:
    return np.exp(s.xlogy(a - 1, x) - x - s.gammaln(a))


# For each function: its partial derivatives, given `scipy.special`, its value and its arguments.
# Most have one only by their last argument, and none by an order or a shape.
_SLOPES: dict[str, Function] = {
    "gamma": lambda s, y, x: [y * s.psi(x)],
    "gammaln": lambda s, y, x: [s.psi(x)],
    "loggamma": lambda s, y, x: [s.psi(x)],
    "rgamma": lambda s, y, x: [-y * s.psi(x)],
    "psi": lambda s, y, x: [s.polygamma(1, x)],
    "beta": lambda s, y, a, b: [y * (s.psi(c) - s.psi(a + b)) for c in (a, b)],
    "betaln": lambda s, y, a, b: [s.psi(c) - s.psi(a + b) for c in (a, b)],
    "erfcx": lambda s, y, x: [-_faddeeva_slope(1j * x, y).imag],
    "erfi": lambda s, y, x: [2 / _ROOT_PI * np.exp(x * x)],
    "erfinv": lambda s, y, x: [_ROOT_PI / 2 * np.exp(y * y)],
    "erfcinv": lambda s, y, x: [-_ROOT_PI / 2 * np.exp(y * y)],
    "ndtri": lambda s, y, x: [math.sqrt(2 * math.pi) * np.exp(y * y / 2)],
    "log_ndtr": lambda s, y, x: [math.sqrt(2 / math.pi) / s.erfcx(-x / math.sqrt(2))],
    "dawsn": lambda s, y, x: [1 - 2 * x * y],
    "voigt_profile": _voigt_slopes,
    "j0": lambda s, y, x: [-s.j1(x)],
    "j1": lambda s, y, x: [s.jvp(1, x)],
    "y0": lambda s, y, x: [-s.y1(x)],
    "y1": lambda s, y, x: [s.yvp(1, x)],
    "i0": lambda s, y, x: [s.i1(x)],
    "i1": lambda s, y, x: [s.ivp(1, x)],
    "k0": lambda s, y, x: [-s.k1(x)],
    "k1": lambda s, y, x: [s.kvp(1, x)],
    "i0e": lambda s, y, x: [s.i1e(x) - np.sign(x) * y],
    "i1e": lambda s, y, x: [(s.i0e(x) + s.ive(2, x)) / 2 - np.sign(x) * y],
    "k0e": lambda s, y, x: [y - s.k1e(x)],
    "k1e": lambda s, y, x: [y - s.k0e(x) - y / x],
    "exp1": lambda s, y, x: [-np.exp(-x) / x],
    "expi": lambda s, y, x: [np.exp(x) / x],
    "exprel": lambda s, y, x: [s.hyp1f1(2, 3, x) / 2],
    "ellipk": lambda s, y, m: [np.pi / 8 * s.hyp2f1(1.5, 1.5, 2, m)],
    "ellipe": lambda s, y, m: [-np.pi / 8 * s.hyp2f1(0.5, 1.5, 2, m)],
    "wrightomega": lambda s, y, x: [y / (1 + y)],
    "jv": lambda s, y, v, x: [(s.jv(v - 1, x) - s.jv(v + 1, x)) / 2],
    "yv": lambda s, y, v, x: [(s.yv(v - 1, x) - s.yv(v + 1, x)) / 2],
    "iv": lambda s, y, v, x: [(s.iv(v - 1, x) + s.iv(v + 1, x)) / 2],
    "kv": lambda s, y, v, x: [-(s.kv(v - 1, x) + s.kv(v + 1, x)) / 2],
    "ive": lambda s, y, v, x: [(s.ive(v - 1, x) + s.ive(v + 1, x)) / 2 - np.sign(x) * y],
    "kve": lambda s, y, v, x: [y - (s.kve(v - 1, x) + s.kve(v + 1, x)) / 2],
    "gammainc": lambda s, y, a, x: [_gamma_density(s, a, x)],
    "gammaincc": lambda s, y, a, x: [-_gamma_density(s, a, x)],
    "betainc": lambda s, y, a, b, x: [x ** (a - 1) * (1 - x) ** (b - 1) / s.beta(a, b)],
    "hyp1f1": lambda s, y, a, b, x: [a / b * s.hyp1f1(a + 1, b + 1, x)],
    "hyp2f1": lambda s, y, a, b, c, x: [a * b / c * s.hyp2f1(a + 1, b + 1, c + 1, x)],
}

_SLOPES_BY_ALL = ("beta", "betaln", "voigt_profile")

# The same for functions that are also traced on one complex argument.
_COMPLEX_SLOPES: dict[str, Function] = {
    "wofz": lambda s, w, z: _faddeeva_slope(z, w),
    "erf": lambda s, w, z: 2 / _ROOT_PI * np.exp(-z * z),
    "erfc": lambda s, w, z: -2 / _ROOT_PI * np.exp(-z * z),
    "erfcx": lambda s, w, z: 1j * _faddeeva_slope(1j * z, w),
    "gamma": lambda s, w, z: w * s.psi(z),
    "loggamma": lambda s, w, z: s.psi(z),
    "lambertw": lambda s, w, z: np.exp(-w) / (1 + w),
}

NAMES = frozenset(_SLOPES | _COMPLEX_SLOPES)


def _real(name: str, rows: Array, with_jacobians: bool) -> tuple[Array, Array | None]:
    from scipy import special

    values = getattr(special, name)(*rows.T)
    if not with_jacobians:
        return values, None
    slopes = _SLOPES[name](special, values, *rows.T)
    jacobians = np.zeros_like(rows)
    jacobians[:, -len(slopes) :] = np.transpose(slopes)
    return values, jacobians


def _complex(name: str, rows: Array, with_jacobians: bool) -> tuple[Array, Array | None]:
    from scipy import special

    z = np.ascontiguousarray(rows).view(complex)[:, 0]
    w = getattr(special, name)(z)
    values = np.stack([w.real, w.imag], axis=1)
    if not with_jacobians:
        return values, None
    # The Cauchy-Riemann equations.
    slope = _COMPLEX_SLOPES[name](special, w, z)
    return values, np.stack([slope.real, -slope.imag, slope.imag, slope.real], axis=1)


def apply(name: str, *arguments: Any) -> Any:
    """The function of this name, of traced scalars."""
    if name not in _SLOPES or any(map(is_complex_number, arguments)):
        if name not in _COMPLEX_SLOPES:
            raise refuse(f"{name} cannot be traced on complex numbers")
        z = Complex.of(arguments[0])
        return Complex(*call_back(_complex, name, [z.real, z.imag], 2))
    orders = () if name in _SLOPES_BY_ALL else arguments[:-1]
    for position, argument in enumerate(orders):
        if type(argument) is Expr and argument.varies:
            raise refuse(f"{name} has no derivative by its argument {position}, which varies")
    return call_back(_real, name, list(arguments), 1)[0]
