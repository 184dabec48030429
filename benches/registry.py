"""The measurements, by name."""

from collections.abc import Callable

Result = dict[str, float]
CASES: dict[str, Callable[..., Result]] = {}


def case(function: Callable[..., Result]) -> Callable[..., Result]:
    CASES[function.__name__] = function
    return function
