"""Random programs, traced at one point, against direct calls and differences at others."""

import logging
import math

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special
from scipy.spatial.transform import Rotation
from support import differences, single

MATRIX = np.array([[2.0, 0.3, -0.1], [0.5, 1.5, 0.2], [-0.4, 0.1, 1.8]])
TABLE = np.sin(np.arange(40.0))


def fills(a, b):
    out = np.zeros(3)
    out[0], out[1:] = a[1] * b[0], b[1:]
    out += a
    return out


def edits_a_copy(a, b):
    matrix = MATRIX.copy()
    matrix[0] = np.tanh(a)
    return matrix @ b


def wraps(a, b):
    angle = 3 * math.atan(a[0]) + 0.3
    while angle > 1:
        angle -= 2
    return b * angle


def looks_up(a, b):
    place = 20.3 + 15 * math.tanh(a[1])
    i = int(place)
    return b * (TABLE[i] + (place - i) * (TABLE[i + 1] - TABLE[i]))


def validates(a, b):
    if not np.all(np.isfinite(a)):
        raise ValueError(f"{a[0]:.3f} is not finite")
    return a - b


def turns_with_a_guard(a, b):
    angle = np.linalg.norm(a)
    if angle < 1e-10:
        return b
    axis = a / angle
    across = b - axis * (axis @ b)
    return b + np.cross(axis, b) * math.sin(angle) - across * (1 - math.cos(angle))


def grows_with_a_guard(a, b):
    return b if a[2] == 0 else b * math.expm1(math.sin(a[2])) / math.sin(a[2])


def logs_a_late_branch(a, b):
    if a[1] > 0.4:
        logging.debug("large")
        return np.sin(a) + b
    return a * b


STEPS = [
    lambda a, b: np.maximum(0, a) + np.log1p(np.exp(-abs(a))) - b,
    lambda a, b: np.maximum(a, b) + np.minimum(0, np.expm1(a - b)),
    logs_a_late_branch,
    lambda a, b: a + b,
    lambda a, b: a - 0.7 * b,
    lambda a, b: a * b,
    lambda a, b: a / (1 + b * b),
    lambda a, b: np.sin(a) * np.cos(b),
    lambda a, b: np.tanh(a) ** 3 - b,
    lambda a, b: np.exp(-a * a) + np.log10(2 + b**2),
    lambda a, b: np.sqrt(1 + a**2) - np.arctan2(a, 1 + b**2),
    lambda a, b: np.where(a > b + 0.1, a, b * 2),
    lambda a, b: np.maximum(a, 0.3 + b) - np.abs(b + 0.2),
    lambda a, b: np.cross(a, b),
    lambda a, b: MATRIX @ a * np.tanh(a @ b),
    lambda a, b: a[::-1] - b[[1, 2, 0]],
    lambda a, b: a if a[0] + 0.1 < b[1] else -b,
    lambda a, b: a / np.linalg.norm(np.append(b, 1)),
    lambda a, b: np.array([a[0] * 0, 1 * b[1], -(-a[2])]) + (b - b),  # noqa: B002
    lambda a, b: np.array([math.sin(a[0]), math.hypot(a[1], 1), float(a @ b)]),
    lambda a, b: np.array([max(-0.4, min(0.45, value)) for value in a]) * b,
    lambda a, b: (np.exp(1j * a) / (2 + 1j * b)).imag,
    lambda a, b: Rotation.from_rotvec(a).apply(b),
    lambda a, b: special.j0(a) + special.gammaln(2 + np.tanh(b)),
    lambda a, b: np.linalg.pinv(3 * MATRIX + np.outer(np.tanh(a), np.tanh(b))) @ a,
    lambda a, b: np.sin(np.linalg.norm(a)) * a / (np.linalg.norm(a) + 1e-14) + 0.8 * b,
    fills,
    edits_a_copy,
    wraps,
    looks_up,
    validates,
    turns_with_a_guard,
    grows_with_a_guard,
]


def random_program(random):
    steps = [
        (STEPS[random.integers(len(STEPS))], *random.integers(2 + k, size=2)) for k in range(9)
    ]

    def program(x):
        values = [x[:3], x[3:]]
        for step, i, j in steps:
            values.append(step(values[i], values[j]))
        return np.concatenate(values[-3:])

    return program


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(200))
def test_random_programs(seed):
    random = np.random.default_rng(seed)
    program = random_program(random)
    # Powers of two change no rounding. They are about 1e-12, 1 and 1e12.
    units, result_unit = 2.0 ** random.choice([-40, 0, 40], 6), 2.0 ** random.choice([-40, 40])
    units = units if seed % 3 == 0 else np.full(6, units[0])
    # A start of zeros gives the checks no scale.
    start = random.normal(0, 1, 6) * (seed % 2 or (units < 1).any())
    problem, x = single(lambda x: result_unit * program(x / units), start * units)
    points = [random.normal(0, 1, 6), np.r_[0, 0, 0, random.normal(0, 1, 3)], np.zeros(6)]
    # Python code is not run far from a guard, so the guards of large units are out of its reach.
    calls_python = problem._native.bindings()[0].native.function.calls_python
    for point in points[:1] if calls_python and units.max() > 1 else points:
        x[:] = point * units
        found = problem.evaluate()
        assert_allclose(found.residuals / result_unit, program(point), rtol=1e-10, atol=1e-12)
        # Steps that leave every guard. Where two lengths of them disagree, a kink is near.
        coarse, fine = (differences(program, point, step) for step in (1e-3, 3e-4))
        if np.allclose(coarse, fine, rtol=1e-5, atol=1e-6):
            assert_allclose(
                found.jacobian.toarray() * units / result_unit, fine, rtol=2e-5, atol=2e-5
            )
