"""`least_squares` and `curve_fit` side by side with SciPy's."""

import inspect

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize, sparse
from scipy.sparse.linalg import aslinearoperator

from piazzi.compat import scipy as ours

T = np.linspace(0, 4, 30)
Y = 2 * np.exp(-1.2 * T) + 0.4 + np.sin(40 * T) / 20 + (np.arange(30) == 11)
PRECISE = {"ftol": 1e-13, "xtol": 1e-13, "gtol": 1e-13}


def model(t, a, k, c):
    return a * np.exp(-k * t) + c


def model_jacobian(t, a, k, c):
    return np.c_[np.exp(-k * t), -a * t * np.exp(-k * t), np.ones_like(t)]


def residuals(p, t=T, y=Y):
    return model(t, *p) - y


def cube_root_loss(z):
    return np.array([3 * (np.cbrt(1 + z) - 1), (1 + z) ** (-2 / 3), -2 / 3 * (1 + z) ** (-5 / 3)])


@pytest.mark.parametrize("name", ["least_squares", "curve_fit"])
def test_the_signatures_are_scipys(name):
    expected, found = (inspect.signature(getattr(m, name)).parameters for m in (optimize, ours))
    assert [name for name in found if name in expected] == list(expected)


@pytest.mark.parametrize(
    "options",
    [
        {},
        *({"method": method} for method in ("lm", "dogbox")),
        *({"jac": jac} for jac in ("3-point", "cs", lambda p: model_jacobian(T, *p))),
        {"jac": lambda p: sparse.csr_matrix(model_jacobian(T, *p))},
        *(
            {"loss": loss, "f_scale": 0.1}
            for loss in ("huber", "soft_l1", "cauchy", "arctan", cube_root_loss)
        ),
        {"bounds": (0, [1.5, 9, 9])},
        {"bounds": optimize.Bounds([0, 1, 0.45], 9), "method": "dogbox"},
        {"x_scale": "jac"},
        {"x_scale": [10, 1, 0.1], "bounds": (0, [1.5, 9, 9])},
        {"diff_step": 1e-7},
        {"tr_solver": "lsmr"},
        {"args": (T[:20],), "kwargs": {"y": Y[:20]}},
    ],
    ids=lambda options: "-".join(options),
)
def test_least_squares_gives_scipys_result(options):
    found, expected = (
        module.least_squares(residuals, [1, 1, 0.5], **PRECISE, **options)
        for module in (ours, optimize)
    )
    assert found.keys() == expected.keys()
    assert found.success
    assert_allclose(found.cost, expected.cost, rtol=1e-9)
    assert_array_equal(found.active_mask, expected.active_mask)
    assert sparse.issparse(found.jac) == sparse.issparse(expected.jac)
    assert abs(found.jac - expected.jac).max() < 1e-3
    for field in ("x", "fun", "grad", "optimality"):
        assert_allclose(found[field], expected[field], atol=2e-5, err_msg=field)


@pytest.mark.parametrize("bounds", [(-np.inf, np.inf), (-1, -0.6)])
def test_jac_sparsity_needs_few_calls(bounds):
    calls = []

    def broyden(x):
        calls.append(1)
        return (3 - x) * x + 1 - np.r_[0, x[:-1]] - 2 * np.r_[x[1:], 0]

    pattern = sum(sparse.csr_array(np.eye(2000, k=offset)) for offset in (-1, 0, 1))
    options = {"jac_sparsity": pattern, "bounds": bounds, **PRECISE}
    found = ours.least_squares(broyden, np.full(2000, -0.9), **options)
    assert len(calls) < 300
    expected = optimize.least_squares(broyden, np.full(2000, -0.9), max_nfev=100, **options)
    assert found.cost <= expected.cost + 1e-20
    assert_allclose(found.x, expected.x, atol=1e-3)
    assert sparse.issparse(found.jac)


def test_the_limit_on_evaluations_and_a_stopping_callback():
    result = ours.least_squares(residuals, [1, 9, 0], max_nfev=3)
    assert (result.status, result.success, result.nfev) == (0, False, 3)

    def stop(intermediate_result):
        assert_allclose(intermediate_result.fun, residuals(intermediate_result.x))
        raise StopIteration

    assert ours.least_squares(residuals, [1, 9, 0], callback=stop).status == -2


@pytest.mark.parametrize(
    "options",
    [
        {"method": "newton"},
        {"loss": "square"},
        {"jac": "4-point"},
        {"method": "lm", "bounds": (0, 9)},
        {"method": "lm", "loss": "huber"},
        {"bounds": (2, 9)},
        {"bounds": (1, 1)},
        {"bounds": ([0, 0], 9)},
        {"x0": [[1, 1, 1]]},
        {"x0": [1, 1, np.nan]},
        {"x_scale": -1},
        {"max_nfev": 0},
        {"jac": lambda p: np.ones((3, 30))},
        {"jac_sparsity": np.ones((2, 2))},
        {"ftol": None, "xtol": None, "gtol": None},
    ],
    ids=lambda options: "-".join(options),
)
@pytest.mark.parametrize("module", [ours, optimize], ids=["piazzi", "scipy"])
def test_what_scipy_refuses_is_refused(module, options):
    with pytest.raises(ValueError):
        module.least_squares(residuals, **{"x0": [1, 1, 1]} | options)


def test_an_option_of_lsmr_that_has_no_counterpart_is_named():
    with pytest.raises(TypeError, match="damp"):
        ours.least_squares(residuals, [1, 1, 1], tr_solver="lsmr", tr_options={"damp": 1})


def test_workers_evaluate_the_differences():
    sizes = []

    def counting_map(function, points):
        points = list(points)
        sizes.append(len(points))
        return map(function, points)

    found = ours.least_squares(residuals, [1, 1, 1], workers=counting_map)
    assert set(sizes) == {3}
    assert_allclose(found.x, optimize.least_squares(residuals, [1, 1, 1]).x, rtol=1e-4)


@pytest.mark.parametrize("method", ["trf", "dogbox"])
def test_a_linear_operator_as_the_jacobian(method):
    options = PRECISE | {"method": method, "tr_options": {"atol": 1e-12, "btol": 1e-12}}
    options["jac"] = lambda p: aslinearoperator(model_jacobian(T, *p))
    found, expected = (m.least_squares(residuals, [1, 1, 1], **options) for m in (ours, optimize))
    assert_allclose(found.x, expected.x, rtol=1e-6)


@pytest.mark.parametrize(
    "harmless", [{"maxfev": 2000}, {"method": "trf"}, {"bounds": (-np.inf, np.inf)}], ids=str
)
def test_a_harmless_keyword_changes_no_digit_of_a_fit(harmless):
    plain = ours.curve_fit(model, T, Y, [1, 9, 0])
    for found, expected in zip(ours.curve_fit(model, T, Y, [1, 9, 0], **harmless), plain):
        assert_array_equal(found, expected)


def test_a_rank_deficient_fit_keeps_its_minimum_and_claims_no_errors():
    with pytest.warns(optimize.OptimizeWarning):
        (a, b, c), covariance = ours.curve_fit(lambda t, a, b, c: a * b * t + c, T, Y, [-1, 2, 1])
    assert_allclose([a * b, c], np.polyfit(T, Y, 1))
    assert np.isinf(covariance[0, 0])


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"p0": [2, 1, 0], "sigma": 0.1 + T},
        {"sigma": 0.1 + T, "absolute_sigma": True},
        {"sigma": np.exp(-np.abs(np.subtract.outer(T, T)) * 9)},
        {"bounds": (0, [1.5, 9, 9])},
        {"jac": model_jacobian, "method": "trf"},
        {"method": "dogbox", "loss": "soft_l1"},
        {"maxfev": 5000, "gtol": 0, "epsfcn": 1e-12, "diag": [1, 2, 3]},
        {"maxfev": 1e4, "bounds": (0, 9)},
        {"jac": lambda *arguments: model_jacobian(*arguments).T, "col_deriv": True},
        {"p0": [[2, 1, 0]]},
        {"ydata": np.where(np.arange(30) == 4, np.nan, Y), "nan_policy": "omit"},
    ],
    ids=lambda options: "-".join(options),
)
def test_curve_fit_gives_scipys_result(options):
    arguments = {"xdata": list(T), "ydata": Y} | options
    found, expected = (module.curve_fit(model, **arguments) for module in (ours, optimize))
    assert_allclose(found[0], expected[0], rtol=1e-3)
    if "loss" not in options:
        assert_allclose(found[1], expected[1], rtol=5e-3, atol=1e-6)


@pytest.mark.parametrize("module", [ours, optimize], ids=["piazzi", "scipy"])
def test_curve_fit_warns_and_fails_as_scipy_does(module):
    with pytest.warns(optimize.OptimizeWarning, match="could not be estimated"):
        assert np.isinf(module.curve_fit(lambda t, a, unused: a * t, T, Y)[1][1]).all()
    with pytest.raises(RuntimeError, match="Optimal parameters not found"):
        module.curve_fit(model, T, Y, [1, 9, 0], maxfev=2)
    with pytest.raises(ValueError, match="infs or NaNs"):
        module.curve_fit(model, T, Y * np.nan)
    with pytest.raises(TypeError, match="must not exceed"):
        module.curve_fit(model, T[:2], Y[:2])
    parameters, _, info, _, flag = module.curve_fit(model, T, Y, full_output=True)
    assert_allclose(info["fvec"], residuals(parameters))
    assert flag in (1, 2, 3, 4)


@pytest.mark.parametrize(
    "shifted",
    [lambda x: (x - x.mean()) / x.std(), lambda x: x - x[0], lambda x: x.values, lambda x: x],
)
def test_a_series_reaches_the_model_as_it_is(shifted):
    t = pd.Series([4.0, 1, 0, 3, 2, 5]).sort_values()
    arguments = (lambda x, a, b: a * np.exp(-b * shifted(x))), t, 3 * np.exp(-0.5 * t.to_numpy())
    assert_allclose(ours.curve_fit(*arguments)[0], optimize.curve_fit(*arguments)[0], rtol=1e-6)


@pytest.mark.parametrize("start", [1.0, 0.0])
def test_trf_never_evaluates_on_a_bound(start):
    def floored(t, floor):
        assert floor > 0
        return np.sort(t) + floor

    found = ours.least_squares(lambda p: floored(T, *p) - T + 1, [start], bounds=(0, np.inf))
    assert found.active_mask == -1
    assert_allclose(
        [found.x, ours.curve_fit(floored, T, T - 1, [start], bounds=(0, 9))[0]], 0, atol=1e-12
    )


def test_each_parameter_may_have_its_own_step():
    seen = []
    ours.least_squares(
        lambda p: seen.append(p) or p - [1, 2], [3.0, 3.0], diff_step=[1e-3, 1e-6], max_nfev=1
    )
    steps = np.abs(np.array(seen) - 3)
    assert_allclose([column[column > 0][0] for column in steps.T], [3e-3, 3e-6], rtol=1e-6)


def test_curve_fit_returns_a_point_on_an_asymptote():
    def falls(x, length):
        return 2 - np.exp(-((x / length) ** 2))

    x, y = np.linspace(1, 10, 8), np.linspace(0.3, 0.9, 8)
    with pytest.warns(optimize.OptimizeWarning):
        length = ours.curve_fit(falls, x, y, [6.0], bounds=(0, np.inf))[0]
    assert_allclose(falls(x, length), 1, atol=1e-5)


def test_one_undetermined_parameter_leaves_the_others_their_variance():
    with pytest.warns(optimize.OptimizeWarning):
        covariance = ours.curve_fit(lambda t, a, unused: a * t, T, Y, absolute_sigma=True)[1]
    assert_allclose(np.diag(covariance), [1 / (T @ T), np.inf])


def test_least_squares_warns_of_no_field_that_it_lacks():
    assert (
        ours.least_squares(lambda p: [p[0] - 1, np.exp(-(p[1] ** 2)) + 1], [3.0, 1.0]).cost < 0.51
    )
