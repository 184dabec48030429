"""Traced functions against NumPy for values, and against finite differences for derivatives."""

import itertools
import math
import queue
import threading

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special
from support import differences, holds_on_rows, linearize, single

import piazzi as pz

MATRIX = np.array([[2.0, 0.3, -0.1], [0.5, 1.5, 0.2], [-0.4, 0.1, 1.8]])


def agrees(function, x, tolerance=2e-7):
    residuals, jacobian = linearize(function, x)
    assert_allclose(residuals, np.ravel(function(x.copy())), rtol=1e-12, atol=1e-13)
    assert_allclose(jacobian, differences(function, x), rtol=tolerance, atol=tolerance)


@pytest.mark.parametrize(
    "name",
    """negative positive absolute fabs sqrt cbrt square reciprocal exp exp2 expm1 log log2 log10
    log1p sin cos tan arcsin arccos arctan sinh cosh tanh arcsinh arctanh floor ceil rint trunc sign
    deg2rad rad2deg sinc""".split(),  # noqa: SIM905
)
def test_elementwise_functions_match_numpy(name):
    agrees(getattr(np, name), np.array([0.13, 0.47, 0.81]))


@pytest.mark.parametrize("name", ["erf", "erfc", "expit", "logit", "ndtr"])
def test_special_functions_match_scipy(name):
    agrees(getattr(special, name), np.array([0.13, 0.47, 0.81]))


@pytest.mark.parametrize(
    "function",
    [
        *(np.add, np.subtract, np.multiply, np.divide, np.arctan2, np.hypot, np.fmod, np.mod),
        *(np.copysign, np.minimum, np.maximum, np.fmin, np.fmax, np.logaddexp, np.floor_divide),
    ],
    ids=lambda function: function.__name__,
)
def test_functions_of_two_values_match_numpy(function):
    agrees(lambda x: function(x[:4], x[4:]), np.array([1.3, -2.2, 0.6, -0.9, 0.4, 0.7, -1.7, -0.5]))


@pytest.mark.parametrize("name", ["exp", "log", "sin", "cos"])
def test_vector_math_is_accurate_over_its_whole_range(name, random):
    reach = {"exp": (-745, 709), "log": (0, 1)}.get(name, (-10, 10))
    wide = np.exp(random.uniform(-740, 700, 4000))
    x = np.r_[random.uniform(*reach, 4000), [] if name == "exp" else wide][:, None].copy()
    problem = pz.Problem()
    problem.add_residual_blocks(pz.autodiff(lambda x: getattr(np, name)(x) * 2.0**-600), None, [x])
    expected = getattr(np, name)(x[:, 0]) * 2.0**-600
    assert_allclose(problem.evaluate(derivatives=False).residuals, expected, 1e-15, 1e-322)


def assigns(x):
    out = np.zeros_like(x)
    out[0], out[1:3] = x[1] * x[2], x[3:5] ** 2
    out[3:] += x[:3]
    out *= 2
    return out


def assigns_under_a_mask(x):
    y = x.copy()
    y[y < 0] = 0.25
    return y * x


def computes_under_a_mask(x):
    y = np.zeros(3, like=x)
    y[x[:3] > 0] = np.sqrt(x[:3][x[:3] > 0])
    y[y > 1] *= 2
    return y


def edits_its_argument(x):
    x[0] += x[1]
    return x * x


def unpacks(x):
    a, b, *rest = x
    return a * b, sum(rest), math.prod(rest)


def fills_a_pose(x):
    pose = np.eye(4, like=x)
    pose[:3, :3], pose[:3, 3] = pz.rotation.angle_axis_to_rotation_matrix(x[:3]), x[3:]
    return np.linalg.inv(pose) @ [1, 2, 3, 1]


def branches(x):
    if x[0] > 0 and not x[1] > 0:
        return x[:2] ** 2
    if x[2] > x[3] or x[4] == 0:
        return np.sin(x[2:4])
    return [x[4] if x[5] < 0 else -x[4], max(x[0], x[1], x[2])]


PROGRAMS = {
    "matmul": lambda x: MATRIX @ x[:3] + x[3:] @ MATRIX + x[:3] @ x[3:],
    "dot": lambda x: np.dot(MATRIX, x[:3]) + x[3:].dot(MATRIX) + np.inner(x, x) + np.vdot(x, x),
    "cross": lambda x: np.cross(x[:3], x[3:]) + np.cross([1, 2, 3], x[:3]),
    "stacked cross": lambda x: np.cross(x.reshape(2, 3), MATRIX[:2]),
    "outer": lambda x: np.outer(x[:2], x[2:]),
    "einsum": lambda x: np.einsum("ij,j,i->", MATRIX, x[:3], x[3:]) + np.einsum("i,j", x, x),
    "stack": lambda x: np.stack([x[:3], x[3:] ** 2, np.ones(3)], axis=1),
    "concatenate": lambda x: np.concatenate([x[::-2], [1.0, x[0]], np.hstack([x[1], x[2:4]])]),
    "r_": lambda x: np.append(np.r_[x[0], 2.0, x[3:]], x[1]),
    "array": lambda x: np.array([[x[0], 1], [np.sin(x[1]), x[2]]]) @ x[4:],
    "ufunc of array": lambda x: np.exp(np.array([x[0], 1.0, x[1]])),
    "float array": lambda x: np.array([x[0], 2], dtype=float) * np.asarray(x, dtype=np.float64)[:2],
    "reductions": lambda x: [x.sum(), x.mean(), x.prod(), x.max(), np.min(x), np.std(x), x.var()],
    "axis": lambda x: np.sum(x.reshape(2, 3) ** 2, axis=0) + x.reshape(3, 2).T.mean(axis=0),
    "cumulative": lambda x: np.cumsum(x)[1:] * np.diff(x) + np.cumprod(x)[:-1],
    "where": lambda x: np.where((x > 0) & (x < 1) | (x < -1), x**2, np.cos(x)),
    "clip": lambda x: np.clip(x, -0.5, 0.6) + x.clip(0, None),
    "builtins": lambda x: [abs(x[0]), min(x[1], 0.2), max(x[2:5]), sum(x), pow(x[5], 3)],
    "norms": lambda x: [np.linalg.norm(x, order) for order in (None, 1, 2, 3, np.inf)],
    "row norms": lambda x: np.linalg.norm(x.reshape(2, 3), axis=1),
    "norm of array": lambda x: np.linalg.norm(np.array([x[0], x[1] - 2])),
    "norm of list": lambda x: np.linalg.norm([x[0], x[1] - 2]),
    "solve": lambda x: np.linalg.solve(MATRIX + np.outer(x[:3], x[3:]) / 9, x[:3]),
    "solve with pivot": lambda x: np.linalg.solve(np.array([[0, 2 + x[0] ** 2], [3, x[1]]]), x[4:]),
    "inv": lambda x: np.linalg.inv(MATRIX + np.diag(x[:3] ** 2)),
    "det": lambda x: [np.linalg.det(np.outer(x, x)[:n, :n] + np.eye(n)) for n in range(1, 7)],
    "cholesky": lambda x: np.linalg.cholesky(np.outer(x[:3], x[:3]) + np.eye(3)),
    "trace": lambda x: np.trace(np.outer(x, x)) + np.diag(np.outer(x, x), 1),
    "polynomial": lambda x: np.polyval(x[:4], x[4:]),
    "powers": lambda x: [2 ** x[0], x[1] ** -2, (1 + x[2] ** 2) ** x[3], abs(x[4]) ** 1.5],
    "fancy": lambda x: x[[4, 0, 0]] * np.roll(x, 2)[:3] + np.tile(x[:1], 3) + np.flip(x)[:3],
    "interp": lambda x: np.interp(x, [-1, 0, 2], [3, 1, 2]),
    "counts": lambda x: x * (x > 0) + np.sum(x > 0) + np.any(x > 1) * 1.0,
    "nan_to_num": lambda x: np.nan_to_num(np.where(x > 0, x, np.nan), nan=2) + np.nanmean(x),
    "linspace": lambda x: np.linspace(x[0], x[1], 4) + np.linspace(x[:2], 3, 4)[:, 1],
    "dot of constant": lambda x: special.erf(MATRIX.dot(x[:3])),
    "lists in linalg": lambda x: np.linalg.solve([[3, x[0] / 9], [x[1], 4]], [x[2], 1]),
    "type tests": lambda x: x * isinstance(x[0], float) + np.isscalar(x[1]),
    "sorted": lambda x: sorted(x[:3]),
    "arccosh": lambda x: np.arccosh(2 + x**2),
    **{
        f.__name__: f
        for f in (
            assigns,
            assigns_under_a_mask,
            computes_under_a_mask,
            edits_its_argument,
            unpacks,
            fills_a_pose,
            branches,
        )
    },
}


@pytest.mark.parametrize("name", PROGRAMS)
def test_numpy_idioms_hold_away_from_the_traced_point(name, random):
    holds_on_rows(PROGRAMS[name], random.normal(0, 1, (8, 6)))


def test_a_wide_function_with_few_results_is_differentiated(random):
    weights = random.normal(0, 1, 3000)
    x = random.normal(0, 0.01, 3000)
    _, jacobian = linearize(lambda x: np.sin(weights @ x), x)
    assert_allclose(jacobian[0], np.cos(weights @ x) * weights, rtol=1e-12)


def with_if(x):
    if x[0] > 0:
        return np.sqrt(x)
    return -x


@pytest.mark.parametrize("function", [with_if, lambda x: np.where(x > 0, np.sqrt(x), -x)])
def test_an_untaken_branch_leaks_no_nan(function):
    residuals, jacobian = linearize(function, -1)
    assert (residuals, jacobian) == (1, -1)


def test_a_power_of_zero_has_no_slope_in_its_exponent():
    _, jacobian = linearize(lambda p, t: p[0] * t ** p[1], [2, 1.5], data=[0.0])
    assert jacobian.tolist() == [[0, 0]]


def test_a_norm_may_start_at_zero():
    anchors, position, problem = np.array([[0, 0], [4, 0], [0, 3]]), np.zeros(2), pz.Problem()
    cost = pz.autodiff(lambda x, anchor, distance: np.linalg.norm(x - anchor) - distance)
    problem.add_residual_blocks(cost, None, [position], [anchors, np.sqrt([2, 10, 5])])
    pz.solve(problem)
    assert_allclose(position, 1, atol=1e-8)


def test_none_on_one_path_rejects_steps_there():
    problem, x = single(lambda x: None if x[0] <= 0 else np.log(x / 1e-3), 1)
    summary = pz.solve(problem)
    assert summary.num_unsuccessful_steps > 0
    assert_allclose(x, 1e-3)


def test_branches_on_data_are_taken_for_each_block():
    x, problem = np.array([3.0]), pz.Problem()
    cost = pz.autodiff(lambda x, kind: x if kind == 0 else x**2 if kind == 1 else -x)
    problem.add_residual_blocks(cost, None, [x], [[1, 0, 2, 1]])
    assert problem.evaluate().residuals.tolist() == [9, 3, -3, 9]


def decomposes(x):
    y = np.outer(x, x)
    return np.linalg.eigvals(y + 1).real


def calls_scipy(x):
    y = x + 1
    return special.zetac(y + 1)


def varies_an_order(x):
    y = x + 1
    return special.jv(y, 2.0)


def needs_single_precision(x):
    y = x + 1
    return y.astype(np.float32)


def uses_a_float_as_a_key(x):
    y = x + 1
    return {2.0: 5.0}.get(y[0], 1.0)


def swallows_the_error(x):
    try:
        return x if x[0] > 0 else special.zetac(-x)
    except Exception:
        return x


@pytest.mark.parametrize(
    ("function", "remedy"),
    [
        (decomposes, "eigvals cannot be traced.*pz.numeric_diff"),
        (calls_scipy, "zetac cannot be traced"),
        (varies_an_order, "no derivative by its argument 0"),
        (needs_single_precision, "float32"),
        (uses_a_float_as_a_key, "key of a dict"),
        (swallows_the_error, "zetac cannot be traced"),
    ],
)
def test_what_cannot_be_traced_is_refused_at_its_line_with_a_remedy(function, remedy):
    problem = pz.Problem()
    with pytest.raises(pz.TraceError, match=remedy) as caught:
        problem.add_residual_block(pz.autodiff(function), None, [np.ones(1)])
    assert f'test_tracing.py", line {function.__code__.co_firstlineno + 2}' in str(caught.value)
    assert problem.num_parameter_blocks == 0


def test_an_impure_function_is_caught():
    counter = itertools.count()
    with pytest.raises(pz.TraceError, match="pure function"):
        single(lambda x: x + next(counter), 1)
    with pytest.raises(pz.TraceError, match="pure function"):
        single(lambda x: x if x.__class__ is np.ndarray else 2 * x, 1)


def test_a_trace_is_checked_on_several_blocks():
    cost = pz.autodiff(lambda x: np.abs(x) if x.__class__ is np.ndarray else x)
    table = np.array([[1.0], [2], [-3]])
    with pytest.raises(pz.TraceError, match="pure function"):
        pz.Problem().add_residual_blocks(cost, None, [table])


def test_boolean_data_stay_booleans_and_huge_integers_are_refused():
    problem, cost = pz.Problem(), pz.autodiff(lambda x, a, b: x * (~a | b))
    problem.add_residual_blocks(
        cost, None, [np.ones(1)], [[True, True, False], [True, False, False]]
    )
    assert problem.evaluate().residuals.tolist() == [1, 0, 1]
    with pytest.raises(ValueError, match="subtract an origin"):
        single(np.multiply, 1, data=[1_700_000_000_000_000_001])


@pytest.mark.slow
def test_the_size_of_a_trace_is_limited():
    def long(x):
        y = x[0]
        for _ in range(1_100_000):
            y = y * y - 1
        return y

    with pytest.raises(pz.TraceError, match="2000000"):
        single(long, 0.5)


def test_an_error_on_plain_numbers_comes_back_as_itself():
    with pytest.raises(IndexError):
        single(lambda x: x[5], 1)


@pytest.mark.parametrize("kind", [pz.autodiff, pz.numeric_diff])
def test_complex_residuals_are_refused(kind):
    with pytest.raises(TypeError, match="real and imaginary"):
        single(kind(lambda x: x * 1j), 1)


def test_a_value_kept_from_an_earlier_trace_is_refused():
    kept = queue.SimpleQueue()
    single(lambda x: kept.put(x[0]) or x, 1)
    last = next(each for each in iter(kept.get, None) if type(each) is not np.float64)
    with pytest.raises(pz.TraceError):
        single(lambda x: x * last, 1)


def test_objects_added_in_a_loop_form_one_group(random):
    class Observation:
        def __init__(self, t, y):
            self.t, self.y = t, y

        def __call__(self, p):
            return p[0] * np.exp(p[1] * self.t) - self.y

    t = np.r_[0, 1, 2, -1, random.uniform(0, 2, 96)]
    y = np.r_[0, 1, 2, 1, random.uniform(0, 2, 96)]
    p, problem = np.array([1.5, 0.3]), pz.Problem()
    for sample in zip(t, y):
        problem.add_residual_block(pz.autodiff(Observation(*sample)), None, [p])
    assert problem.num_residual_groups == 1
    found = problem.evaluate()
    assert_allclose(found.residuals, 1.5 * np.exp(0.3 * t) - y, atol=1e-14)
    assert_allclose(found.jacobian.toarray()[:, 1], 1.5 * t * np.exp(0.3 * t))


def test_a_method_can_be_decorated():
    class Spring:
        def __init__(self, length):
            self.length = length

        @pz.autodiff
        def stretch(self, x):
            return x - self.length

    assert [linearize(Spring(n).stretch, 5)[0] for n in (1, 2)] == [4, 3]


def test_a_solve_calls_the_function_only_to_compare_at_its_end():
    calls = []
    problem, x = single(lambda x: calls.append(1) or x**2 - 2, 1)
    before = len(calls)
    pz.solve(problem)
    assert len(calls) == before + 2
    assert_allclose(x, 2**0.5)


def test_threads_trace_independently_and_leave_numpy_as_it_was():
    original, found = np.array, {}

    def work(k):
        found[k] = [
            linearize(lambda x: np.linalg.det(np.array([[x[0], k], [1, 2]])), 3)[0][0]
            for _ in range(30)
        ]

    threads = [threading.Thread(target=work, args=(k,)) for k in range(4)]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join()
    assert found == {k: [6 - k] * 30 for k in range(4)}
    assert np.array is original
