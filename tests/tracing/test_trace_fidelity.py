"""What runs is the function: to the bit where that matters, and as it was when it was added."""

import functools
import pickle
import threading
import types

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special
from support import linearize, linux_only, run_python, single

import piazzi as pz
from piazzi.compat.scipy import curve_fit


def residuals(function, x, data):
    problem = pz.Problem()
    problem.add_residual_blocks(function, None, [np.array(x, float, ndmin=1)], [data])
    return problem.evaluate(derivatives=False).residuals


def test_logarithms_of_whole_powers_are_whole():
    exponents = np.arange(-20.0, 21)
    for log, base in (np.log10, 10.0), (np.log2, 2.0):
        powers = base**exponents
        assert (
            residuals(lambda x, f, log=log: x * log(f), 1, powers).tolist() == log(powers).tolist()
        )


@pytest.mark.parametrize(
    "side",
    [
        lambda y: 0 - y,
        lambda y: -y + 0,
        lambda y: -y - y,
        lambda y: -1 * y * 0,
        lambda y: np.sin(-y),
        lambda y: -y % 2,
    ],
)
def test_the_sign_of_zero_picks_numpys_side_of_a_branch_cut(side):
    problem, y = single(lambda y: np.arctan2(side(y), -1), 0.5)
    y[:] = 0
    assert problem.evaluate(derivatives=False).residuals == np.arctan2(side(y), -1)


def test_a_difference_of_equal_products_is_zero(random):
    vectors = random.normal(size=(100, 2))
    found = residuals(lambda x, v: x * np.sign(v[0] * v[1] - (v[1] + 0) * v[0]), 1, vectors)
    assert not found.any()
    assert not residuals(lambda x, r: np.sqrt(1.1**2 - (x * r) ** 2), 1, [1.1, -1.1]).any()


@pytest.mark.parametrize(
    "function",
    [
        lambda x: 0 * np.log(x),
        lambda x: np.array([1.0, 0]) @ np.r_[x, np.sqrt(x)],
        lambda x: np.interp(np.log(x), [0, 1], [5, 6]),
        lambda x: np.maximum(np.array([np.log(x[0])]), 0),
        lambda x: special.xlogy(0, np.log(x)),
        lambda x: np.median(np.r_[1, 2, np.log(x)]),
    ],
)
def test_no_nan_is_lost(function):
    problem, x = single(function, 2)
    x[:] = -1
    with pytest.raises(pz.EvaluationError):
        problem.evaluate(derivatives=False)


def test_slopes_where_a_formula_takes_a_shortcut():
    assert_allclose(linearize(lambda x: special.xlogy(x, 2.0), 0)[1], np.log(2))
    _, cofactors = linearize(lambda x: np.linalg.det(x.reshape(5, 5)), np.eye(5, k=1).ravel())
    assert_allclose(cofactors.reshape(5, 5), np.eye(5, k=-4), atol=1e-8)


GAINS, NAMED = np.array([1.0, 1, 5]), {"2": 5.0}


def catches_an_index_error(x, k):
    try:
        return GAINS[k] * x
    except IndexError:
        return x


def catches_everything(x, k):
    try:
        return special.zetac(2 + k * (k == 2)) * x
    except Exception:
        return special.zetac(2) * x


@pytest.mark.parametrize("is_bulk", [True, False])
@pytest.mark.parametrize(
    ("function", "data"),
    [
        (catches_an_index_error, [0, 2, 1, 2, 3, 2, 0]),
        (catches_everything, [0, 2, 1, 2, 3, 2, 0]),
        (lambda x, k: NAMED.get(f"{k}", 1.0) * x, [0, 2, 1, 2, 3, 2, 0]),
        (lambda x, k: 0 * x if pd.isna(k) else x, [0, np.nan, 1, 2, 3, 2, 0]),
        (
            lambda x, k: (min(k, 1) if isinstance(k, np.floating) else k) * x,
            [0, 2, 1, 2, 0.3, 2, 0],
        ),
        (lambda x, k: {0: 2.0, 3: 7.0}.get(k, 1.0) * x, [0, 2, 1, 2, 3, 2, 0]),
    ],
)
@pytest.mark.filterwarnings("ignore::piazzi.PiazziWarning")
def test_what_a_trace_cannot_see_is_never_silently_wrong(function, data, is_bulk):
    x, problem, data = np.ones(1), pz.Problem(), np.array(data)
    if is_bulk:
        problem.add_residual_blocks(function, None, [x], [data])
    else:
        for k in data:
            problem.add_residual_block(function, None, [x], [k])
    assert_allclose(problem.evaluate().residuals, np.concatenate([function(x, k) for k in data]))


def test_a_handler_on_a_path_that_no_block_has_taken_hides_nothing():
    def guarded(compute):
        def function(x):
            try:
                return x if x[0] > 0 else compute(x)
            except Exception:
                return 0.0

        return function

    with pytest.raises(pz.TraceError, match="eigvalsh"):
        single(guarded(lambda x: np.linalg.eigvalsh(np.diag([x[0]]))), 1)
    problem, x = single(guarded(lambda x: float.fromhex(x[0].hex())), 1)
    x[:] = -2
    with pytest.raises(pz.TraceError, match="hex"):
        problem.evaluate()


class Remembers:
    last = None

    def __call__(self, x):
        if self.last is None or not np.array_equal(x, self.last):
            self.last, self.value = x.copy(), np.array([10 * (x[1] - x[0] ** 2), 1 - x[0]])
        return self.value


def test_a_residual_that_remembers_its_last_point_is_right_and_stays_usable():
    function = Remembers()
    problem, x = single(function, [-1.2, 1])
    pz.solve(problem)
    assert_allclose(x, 1)
    assert function.last.dtype == function.value.dtype == float
    assert function(np.zeros(2)).tolist() == [0, 1]


def test_a_history_of_calls_holds_no_traced_value():
    history, holder = [], types.SimpleNamespace(best=None)

    def function(x):
        history.append(x * 2)
        holder.best = {"x": x[0]}
        return x - 1

    single(function, 3)
    assert all(entry.dtype == float for entry in history)
    assert type(holder.best["x"]) is np.float64


def test_a_cache_keyed_by_value_is_refused():
    cached = functools.lru_cache(lambda value: value * value)
    with pytest.raises(pz.TraceError, match="key of a dict, a set or a cache"):
        single(lambda x: cached(x[0]), 3)


def test_a_model_that_remembers_its_basis_can_be_called_after_a_fit():
    class Model:
        k = None

        def __call__(self, x, a, k):
            if k != self.k:
                self.k, self.basis = k, np.exp(-k * x)
            return a * self.basis

    x, model = np.linspace(0, 10, 50), Model()
    best, _ = curve_fit(model, x, 2 * np.exp(-0.5 * x), [1, 1])
    assert_allclose(model(x, *best), 2 * np.exp(-0.5 * x))


SCALE = 1.0


class Holder:
    shared = 1.0

    def __init__(self):
        self.own = 1.0

    @property
    def indirect(self):
        return self.own

    def residual(self, x):
        return self.own * x


def changes(monkeypatch):
    """Pairs of a function that is `scale * x`, and a way to change its scale from 1 to 5."""
    config, small, large, holder = {"a": [1.0]}, np.ones(3), np.ones(10**5), Holder()
    series, cell = pd.Series([1.0]), 1.0

    def set_cell():
        nonlocal cell
        cell = 5.0

    def set_own():
        holder.own = 5.0

    inner = pz.autodiff(lambda x: holder.own * x)
    return {
        "global": (lambda x: SCALE * x, lambda: monkeypatch.setitem(globals(), "SCALE", 5.0)),
        "cell": (lambda x: cell * x, set_cell),
        "nested": (lambda x: config["a"][0] * x, lambda: config["a"].insert(0, 5.0)),
        "small array": (lambda x: small[1] * x, lambda: small.fill(5)),
        "large array": (lambda x: large[777] * x, lambda: large.fill(5)),
        "attribute": (holder.residual, set_own),
        "property": (lambda x: holder.indirect * x, set_own),
        "by name": (lambda x: getattr(holder, "ow" + "n"[: len(x)]) * x, set_own),
        "class": (lambda x: holder.shared * x, lambda: monkeypatch.setattr(Holder, "shared", 5.0)),
        "hidden": (lambda x: holder.shared * x, lambda: setattr(holder, "shared", 5.0)),
        "partial": (functools.partial(np.multiply, small[:1]), lambda: small.fill(5)),
        "library": (lambda x: series.iloc[0] * x, lambda: series.update(pd.Series([5.0]))),
        "inner cost": (lambda x: inner(x), set_own),
    }


@pytest.mark.parametrize("name", changes(None))
def test_each_block_keeps_the_state_that_it_was_added_with(name, monkeypatch):
    function, change = changes(monkeypatch)[name]
    cost, x, problem = pz.autodiff(function), np.zeros(1), pz.Problem()
    problem.add_residual_block(cost, None, [x])
    change()
    problem.add_residual_block(cost, None, [x])
    problem.remove_residual_block(problem.add_residual_block(cost, None, [x]))
    assert problem.evaluate().jacobian.toarray().ravel().tolist() == [1, 5]


def test_state_that_the_function_does_not_read_causes_no_new_trace():
    class System:
        def __init__(self):
            self.gain, self.frames = 2.0, []

        def residual(self, x):
            return self.gain * x

    system, problem = System(), pz.Problem()
    cost = pz.autodiff(system.residual)
    for _ in range(3):
        system.frames.append(problem.add_residual_block(cost, None, [np.ones(1)]))
    assert len({id(problem._native.term(block._ids)["binding"]) for block in system.frames}) == 1


@pytest.mark.slow
def test_paths_that_are_traced_later_see_the_state_of_the_adding():
    config = {"period": 2.0}

    def wrapped(x):
        value = x[0]
        while value > 1:
            value = value - config["period"]
        return value

    problem, x = single(wrapped, 0.5)
    config["period"], x[0] = 3.0, 100.5
    assert problem.evaluate().residuals == 0.5


def saturates_late(x, a, k):
    y = a * (1 - np.exp(-k * x))
    y[40:] = np.minimum(y[40:], 2.0)
    return y


def saturates_early(x, a, k):
    y = a * (1 - np.exp(-k * x))
    y[:40] = np.minimum(y[:40], 2.0)
    return y


def saturates_if_long(x, a, k):
    y = a * (1 - np.exp(-k * x))
    return np.minimum(y, 2.0) if len(x) > 10 else y


@pytest.mark.parametrize("model", [saturates_late, saturates_early, saturates_if_long])
def test_a_model_that_treats_samples_by_position_is_called_back(model):
    x = np.tile(np.linspace(0, 3, 40), 2)
    fit = pz.fit(model, x, model(x, 4, 1))
    fits = pz.fit_batch(model, x, [model(x, 1.5, 1), model(x, 4, 1)])
    assert_allclose(fit.parameters, [4, 1])
    assert_allclose(fits.parameters, [[1.5, 1], [4, 1]], rtol=1e-6)
    for result in fit, fits:
        assert result.method == "callback"
        assert "position" in result.fallback_reason
        assert result.fallback_reason in repr(result)


def test_a_batch_is_checked_beyond_its_first_curve():
    def model(x, a, b, jump):
        return a * x + b + jump * (len(x) > 2)

    x, jumps = np.linspace(0, 10, 200), np.array([0.0, 5, 10])
    fits = pz.fit_batch(
        model, x, [model(x, 2, 1, j) for j in jumps], [1, 1, 0], fixed={"jump": jumps}
    )
    assert_allclose(fits.parameters[:, :2], [[2, 1]] * 3)


def test_other_threads_see_numpy_and_the_builtins_as_they_are():
    inside, done, seen = threading.Event(), threading.Event(), []
    originals = dict(vars(np)), dict(globals())

    class Waits:
        def __mul__(self, x):
            if x.__class__ is not np.ndarray and type(x) is np.ndarray:
                inside.set()
                done.wait(20)
            return float(np.zeros(1)[0] + x[0])

    thread = threading.Thread(target=single, args=(lambda x: Waits() * x, 1))
    thread.start()
    try:
        assert inside.wait(20)
        assert all(vars(np)[name] is value for name, value in originals[0].items())
        seen += [
            type(np.zeros(2)) is np.ndarray,
            type(len(seen) / 2) is float,
            isinstance(1.5, float),
        ]
        seen += [
            np.ones(1).astype(float).dtype == float,
            pickle.loads(pickle.dumps(float))("2") == 2,
        ]
    finally:
        done.set()
        thread.join()
    assert seen == [True] * 5
    assert globals() == originals[1]


@pytest.mark.slow
@linux_only
def test_a_daemon_thread_may_be_adding_blocks_at_exit():
    script = """
    import math, threading, time
    def work(wrap):
        while True:
            problem = pz.Problem()
            cost = wrap(lambda x, b, d: math.dist(x, b) - d)
            problem.add_residual_blocks(cost, None, [np.ones(2)], [[[0, 0], [6, 0]], [5, 5]])
            pz.solve(problem)
    for wrap in [pz.autodiff, pz.numeric_diff] * 3:
        threading.Thread(target=work, args=(wrap,), daemon=True).start()
    time.sleep(0.1)
    print("done")
    """
    assert [run_python(script) for _ in range(8)] == ["done\n"] * 8
