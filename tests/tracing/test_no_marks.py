"""Tracing cannot be noticed, and needs no luck in the interpreter."""

import collections
import logging
import math
import sys

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from support import linearize, single

import piazzi as pz
from piazzi._tracing.symbolic import bytecode

T = np.linspace(0, 2, 8)
Y = 3 * np.exp(-1.5 * T)
FLAGS = {}
COUNT = 0


class Registry:
    was_hit = False

    def hit(self):
        FLAGS["hit"] = True


def counts():
    global COUNT
    COUNT += 1


def imports():
    import logging

    logging.error("negative")


EFFECTS = {
    "exit": lambda: sys.exit("negative"),
    "print": lambda: print("negative"),
    "write": lambda: sys.stderr.write("negative"),
    "log": lambda: logging.getLogger("model").error("negative"),
    "import": imports,
    "dict": lambda: FLAGS.update(hit=True),
    "global": counts,
    "class": lambda: setattr(Registry, "was_hit", True),
    "method": lambda: Registry().hit(),
    "seed": lambda: np.random.seed(0),  # noqa: NPY002
}


@pytest.mark.parametrize("start", [0.0, 1.0])
@pytest.mark.parametrize("name", EFFECTS)
def test_a_branch_that_is_never_reached_has_no_effect(name, start, capsys, caplog):
    effect, random_state = EFFECTS[name], np.random.get_state()[1].copy()  # noqa: NPY002

    def model(t, height, rate):
        if rate < 0:
            effect()
        return height * np.exp(-rate * t)

    problem, x = single(lambda p: model(T, *p) - Y, [1, start])
    problem.set_bounds(x, 0, 10)
    pz.solve(problem)
    fit = pz.fit(model, T, Y, [1, start], bounds=(0, 10))
    assert fit.method == "traced"
    assert_allclose([x, fit.parameters], [[3, 1.5]] * 2, rtol=1e-6)
    assert not (FLAGS or COUNT or Registry.was_hit or caplog.records or any(capsys.readouterr()))
    assert (np.random.get_state()[1] == random_state).all()  # noqa: NPY002


def test_a_model_with_effects_is_traced_on_the_paths_that_its_fit_takes():
    def model(t, height, rate):
        if rate > 1.2:
            logging.debug("fast")
            return height * np.exp(-rate * t)
        return height / (1 + rate * t)

    fit, fits = pz.fit(model, T, Y, [1, 1]), pz.fit_batch(model, T, [Y, Y], [1, 1])
    assert fit.method == fits.method == "traced"
    assert_allclose([fit.parameters, *fits.parameters], [[3, 1.5]] * 3)


@pytest.mark.parametrize("kind", [list, collections.deque])
def test_no_traced_value_stays_in_a_long_history(kind):
    history = kind([np.zeros(2)] * 2000)
    single(lambda p: history.append(p.copy()) or p - 1, [3, 4])
    assert all(entry.dtype == float for entry in history)


def test_no_traced_value_stays_in_a_data_frame():
    frame, log = pd.DataFrame({"t": T}), pd.DataFrame({"height": [0.0]})

    def function(p):
        frame["model"] = p[0] * np.exp(-p[1] * frame["t"])
        log.loc[len(log)] = [p[0]]
        return frame["model"].to_numpy() - Y

    single(function, [1, 1])
    assert frame["model"].dtype == log["height"].dtype == float


def test_runs_in_advance_have_a_budget():
    runs = np.zeros(1)

    def secant(p):
        a, b = 1.0, 1.1
        at_a = a**3 + a - p[0]
        for _ in range(160):
            at_b = b**3 + b - p[0]
            if at_b == at_a:
                raise RuntimeError("the secant is flat")
            a, b, at_a = b, b - at_b * (b - a) / (at_b - at_a), at_b
            if abs(b - a) < 1e-10:
                return b - 1.5
        raise RuntimeError("no root")

    def count(frame, event, _):
        runs[0] += event == "c_call" and frame.f_code is secant.__code__

    sys.setprofile(count)
    try:
        problem, x = single(secant, 3)
    finally:
        sys.setprofile(None)
    pz.solve(problem)
    assert_allclose(x, 4.875)
    # One call of abs for each round of each run.
    assert 0 < runs[0] < 2000


class Direction(np.ndarray):
    def __new__(cls, values):
        values = np.array(values)
        return super().__new__(cls, values.shape, float, values)


@pytest.mark.parametrize(
    "view",
    [
        Direction,
        lambda p: Direction([p[0], p[1]]),
        lambda p: np.frombuffer(np.array([p[0], p[1]])),
        lambda p: np.ndarray(2, float, np.array([p[0], p[1]])),
        lambda p: np.asarray(memoryview(p).cast("B").cast("d")),
    ],
)
def test_a_traced_array_is_no_buffer(view):
    def residual(p):
        direction = view(p)
        direction += 0.5
        return np.asarray(direction) - [2, 3]

    x, problem = np.ones(2), pz.Problem()
    with pytest.warns(pz.PiazziWarning, match="no floats in its memory"):
        problem.add_residual_block(residual, None, [x])
    pz.solve(problem)
    assert_allclose(x, [1.5, 2.5])


def test_a_comprehension_may_share_its_variable_with_a_closure():
    def residual(p):
        decay = [math.exp(-p[1] * t) for t in T]
        result = []
        for t in range(len(T)):
            result.append(sum(height * decay[t] for height in p[:1]) - Y[t])
        return result

    assert_allclose(linearize(residual, [3, 1.5])[0], 0, atol=1e-14)


def test_this_pythons_bytecode_is_understood():
    assert all(map(bytecode._works, bytecode._SAMPLES))


def test_unknown_bytecode_costs_speed_alone(monkeypatch):
    monkeypatch.setattr(bytecode, "_works", lambda _: False)
    for cached in "can_catch", "writes_of":
        getattr(bytecode, cached).cache_clear()

    def function(x):
        if x[0] < 0:
            raise ValueError("it is negative")
        return math.log(x[0] / 1e-3)

    try:
        problem, x = single(function, 1)
        pz.solve(problem)
    finally:
        for cached in "can_catch", "writes_of":
            getattr(bytecode, cached).cache_clear()
    assert_allclose(x, 1e-3)
