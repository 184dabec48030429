"""Complex traced values, as pairs of real ones. Branch cuts lie where NumPy has them."""

from __future__ import annotations

import math
from typing import Any

from ..._common.typing import Function
from ..._core import select as _select_real
from .scalar import BINARY, UNARY, as_expr

_abs, _sqrt, _exp, _log = (UNARY[name] for name in ("absolute", "sqrt", "exp", "log"))
_sin, _cos, _sinh, _cosh = (UNARY[name] for name in ("sin", "cos", "sinh", "cosh"))
_less, _equal, _copysign = (BINARY[name] for name in ("less", "equal", "copysign"))
_asinh = UNARY["arcsinh"]
_atan2 = BINARY["arctan2"]

_MAX_MULTIPLIED_POWER = 100
"""Up to this whole exponent a power is a product, as in NumPy, and so has a slope at zero."""


class Complex:
    """A complex number with traced parts. `protocols` gives it its operators."""

    __slots__ = ("imag", "real")

    def __init__(self, real: Any, imag: Any) -> None:
        self.real = as_expr(real)
        self.imag = as_expr(imag)

    @staticmethod
    def of(value: Any) -> Complex:
        if type(value) is Complex:
            return value
        return Complex(value.real, value.imag) if is_complex_number(value) else Complex(value, 0.0)


def is_complex_number(value: Any) -> bool:
    return type(value) is Complex or isinstance(value, complex)


def _multiply(a: Complex, b: Complex) -> Complex:
    return Complex(a.real * b.real - a.imag * b.imag, a.real * b.imag + a.imag * b.real)


def _divide(a: Complex, b: Complex) -> Complex:
    """Smith's method: dividing through by the larger part of `b` avoids overflow."""
    is_steep = _less(_abs(b.real), _abs(b.imag))
    large = _select_real(is_steep, b.imag, b.real)
    small = _select_real(is_steep, b.real, b.imag)
    ratio = small / large
    scale = 1.0 / (large + small * ratio)
    real = _select_real(is_steep, a.real * ratio + a.imag, a.real + a.imag * ratio)
    imag = _select_real(is_steep, a.imag * ratio - a.real, a.imag - a.real * ratio)
    return Complex(real * scale, imag * scale)


def _modulus(z: Complex) -> Any:
    return BINARY["hypot"](z.real, z.imag)


def _exponential(z: Complex) -> Complex:
    size = _exp(z.real)
    return Complex(size * _cos(z.imag), size * _sin(z.imag))


def _logarithm(z: Complex) -> Complex:
    return Complex(_log(_modulus(z)), BINARY["arctan2"](z.imag, z.real))


def _root(z: Complex) -> Complex:
    # The larger part of the root is √((|z| + |Re z|) / 2), and the product of both is Im z / 2.
    large = _sqrt((_modulus(z) + _abs(z.real)) * 0.5)
    small = _select_real(_equal(large, 0.0), z.imag, z.imag / (2.0 * large))
    is_left = _less(z.real, 0.0)
    real = _select_real(is_left, _abs(small), large)
    return Complex(real, _select_real(is_left, _copysign(large, z.imag), small))


def _power(a: Complex, b: Complex) -> Any:
    exponent = b.real.literal if b.imag.literal == 0 else None
    if exponent is not None and exponent.is_integer() and abs(exponent) <= _MAX_MULTIPLIED_POWER:
        product = a if exponent else _ONE
        for _ in range(int(abs(exponent)) - 1):
            product = _multiply(product, a)
        return product if exponent >= 0 else _divide(_ONE, product)
    vanishes = _equal(_modulus(a), 0.0) * _less(0.0, b.real)
    return select(vanishes, 0.0, _exponential(_multiply(b, _logarithm(a))))


def _hyperbolic_sine(z: Complex) -> Complex:
    return Complex(_sinh(z.real) * _cos(z.imag), _cosh(z.real) * _sin(z.imag))


def _hyperbolic_cosine(z: Complex) -> Complex:
    return Complex(_cosh(z.real) * _cos(z.imag), _sinh(z.real) * _sin(z.imag))


def _hyperbolic_tangent(z: Complex) -> Complex:
    # tanh(x + iy) = (t + i u) / (1 + i t u) with t = tanh x and u = tan y, which cannot overflow.
    t = UNARY["tanh"](z.real)
    u = UNARY["tan"](z.imag)
    return _divide(Complex(t, u), Complex(1.0, t * u))


def _times_i(z: Complex) -> Complex:
    return Complex(-z.imag, z.real)


def _over_i(z: Complex) -> Complex:
    return Complex(z.imag, -z.real)


def _scaled(z: Complex, factor: float) -> Complex:
    return Complex(z.real * factor, z.imag * factor)


def _shifted(z: Complex, real: float) -> Complex:
    return Complex(z.real + real, z.imag)


def _negated(z: Complex) -> Complex:
    return Complex(-z.real, -z.imag)


# Kahan's formulas ("Branch cuts for complex elementary functions", 1987) work on p = √(1 + z) and
# m = √(1 - z), whose signed zeros put the cuts on the right side.
def _inverse_sine(z: Complex) -> Complex:
    p = _root(_shifted(z, 1.0))
    m = _root(_shifted(_negated(z), 1.0))
    real = _atan2(z.real, m.real * p.real - m.imag * p.imag)
    return Complex(real, _asinh(m.real * p.imag - m.imag * p.real))


def _inverse_cosine(z: Complex) -> Complex:
    p = _root(_shifted(z, 1.0))
    m = _root(_shifted(_negated(z), 1.0))
    return Complex(2.0 * _atan2(m.real, p.real), _asinh(p.real * m.imag - p.imag * m.real))


def _inverse_hyperbolic_cosine(z: Complex) -> Complex:
    p = _root(_shifted(z, 1.0))
    m = _root(_shifted(z, -1.0))
    return Complex(_asinh(m.real * p.real + m.imag * p.imag), 2.0 * _atan2(m.imag, p.real))


def _inverse_hyperbolic_tangent(z: Complex) -> Complex:
    # It is log((1 + z) / (1 - z)) / 2, and |1 + z|² = |1 - z|² + 4 Re z.
    x = z.real
    y = z.imag
    real = UNARY["log1p"](4.0 * x / ((1.0 - x) * (1.0 - x) + y * y)) / 4.0
    return Complex(real, _atan2(2.0 * y, (1.0 - x) * (1.0 + x) - y * y) / 2.0)


def _equals(a: Complex, b: Complex) -> Any:
    return _equal(a.real, b.real) * _equal(a.imag, b.imag)


def _either_part(name: str, both: str) -> Function:
    return lambda z: BINARY[both](UNARY[name](z.real), UNARY[name](z.imag))


def select(condition: Any, yes: Any, no: Any) -> Any:
    if not (is_complex_number(yes) or is_complex_number(no)):
        return _select_real(condition, yes, no)
    yes = Complex.of(yes)
    no = Complex.of(no)
    return Complex(
        _select_real(condition, yes.real, no.real), _select_real(condition, yes.imag, no.imag)
    )


_ONE = Complex(1.0, 0.0)

OPERATIONS: dict[str, Function] = {
    "add": lambda a, b: Complex(a.real + b.real, a.imag + b.imag),
    "subtract": lambda a, b: Complex(a.real - b.real, a.imag - b.imag),
    "multiply": _multiply,
    "divide": _divide,
    "power": _power,
    "float_power": _power,
    "equal": _equals,
    "not_equal": lambda a, b: UNARY["logical_not"](_equals(a, b)),
    "positive": lambda z: z,
    "negative": _negated,
    "conjugate": lambda z: Complex(z.real, -z.imag),
    "absolute": _modulus,
    "square": lambda z: _multiply(z, z),
    "reciprocal": lambda z: _divide(_ONE, z),
    "sqrt": _root,
    "exp": _exponential,
    "log": _logarithm,
    "log2": lambda z: _scaled(_logarithm(z), 1 / math.log(2)),
    "log10": lambda z: _scaled(_logarithm(z), 1 / math.log(10)),
    "sinh": _hyperbolic_sine,
    "cosh": _hyperbolic_cosine,
    "tanh": _hyperbolic_tangent,
    "sin": lambda z: _over_i(_hyperbolic_sine(_times_i(z))),
    "cos": lambda z: _hyperbolic_cosine(_times_i(z)),
    "tan": lambda z: _over_i(_hyperbolic_tangent(_times_i(z))),
    "arcsin": _inverse_sine,
    "arccos": _inverse_cosine,
    "arctan": lambda z: _over_i(_inverse_hyperbolic_tangent(_times_i(z))),
    "arcsinh": lambda z: _over_i(_inverse_sine(_times_i(z))),
    "arccosh": _inverse_hyperbolic_cosine,
    "arctanh": _inverse_hyperbolic_tangent,
    "isnan": _either_part("isnan", "logical_or"),
    "isinf": _either_part("isinf", "logical_or"),
    "isfinite": _either_part("isfinite", "logical_and"),
}
"""The ufuncs that are traced on complex values. Each takes `Complex` operands only."""
