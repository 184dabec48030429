"""`least_squares` and `curve_fit` with SciPy's signatures, results, warnings and errors."""

from ._curve_fit import curve_fit
from ._least_squares import least_squares

__all__ = ["curve_fit", "least_squares"]
