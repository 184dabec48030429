"""The kinds of cost, alone and together."""

import traceback

import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import NUMERIC_METHODS, TIGHT, differences, linearize, single

import piazzi as pz


def residuals(a, b, t):
    """Works with and without a leading axis."""
    first = a[..., 0] * np.exp(b[..., 0] * t)
    return np.stack([first - 1, a[..., 1] * b[..., 0] + t, a[..., 0] - a[..., 1]], axis=-1)


def jacobians(a, b, t):
    e, zero = np.exp(b[..., 0] * t), 0 * t
    by_a = np.array([[e, zero], [zero, b[..., 0]], [zero + 1, zero - 1]])
    by_b = np.array([[a[..., 0] * t * e], [a[..., 1]], [zero]])
    return [np.moveaxis(matrix, (0, 1), (-2, -1)) for matrix in (by_a, by_b)]


class Subclass(pz.CostFunction):
    def __init__(self):
        super().__init__(3, [2, 1])

    def evaluate(self, parameters, out, derivatives, t):
        out[:] = residuals(*parameters, t)
        for target, matrix in zip(derivatives or (), jacobians(*parameters, t)):
            if target is not None:
                target[:] = matrix
        return True


def both(*arguments):
    return residuals(*arguments), jacobians(*arguments)


KINDS = {
    "autodiff": (pz.autodiff(residuals), 1e-14),
    "analytic": (pz.analytic(residuals, jacobians), 1e-14),
    "together": (pz.analytic(both, True), 1e-14),
    "vectorized": (pz.analytic(residuals, jacobians, vectorized=True), 1e-14),
    "vectorized together": (pz.analytic(both, True, vectorized=True), 1e-14),
    "subclass": (Subclass(), 1e-14),
    **{
        f"{method} {vectorized}": (pz.numeric_diff(residuals, method, vectorized=vectorized), error)
        for method, error in zip(NUMERIC_METHODS, (1e-5, 1e-8, 1e-11))
        for vectorized in (False, True)
    },
}


@pytest.mark.parametrize("kind", KINDS)
def test_every_kind_gives_the_derived_jacobian(kind, random):
    cost, error = KINDS[kind]
    a, b, t = random.uniform(0.5, 1, (70, 2)), np.array([0.4]), random.uniform(0, 1, 70)
    problem = pz.Problem()
    problem.add_residual_blocks(cost, None, [a, b], [t])
    problem.set_parameter_block_constant(a[3])
    found = problem.evaluate()
    by_a, by_b = jacobians(a, np.tile(b, (70, 1)), t)
    by_a[3] = 0
    dense = found.jacobian.toarray()
    assert_allclose(found.residuals, residuals(a, b, t).ravel(), atol=1e-15)
    assert_allclose(np.einsum("ijik->ijk", dense[:, :-1].reshape(70, 3, 70, 2)), by_a, atol=error)
    assert_allclose(dense[:, -1], by_b.ravel(), atol=error)


@pytest.mark.parametrize("kind", KINDS)
def test_every_kind_is_called_inside_a_trace_with_the_chain_rule(kind):
    inner, error = KINDS[kind]

    def outer(x, call=inner):
        return np.sin(call(x[:2] * x[2], x[2:] ** 2, np.float64(0.7)))

    x = np.array([0.3, 0.8, 1.1])
    expected = differences(lambda x: outer(x, residuals), x)
    assert_allclose(linearize(outer, x)[1], expected, atol=max(10 * error, 1e-10))


def test_a_callback_inside_a_branch_runs_only_where_the_branch_is_taken():
    def root(x):
        assert x[0] > 0
        return np.sqrt(x)

    inner, table, problem = pz.numeric_diff(root), np.array([[4.0], [-3.0]]), pz.Problem()
    problem.add_residual_blocks(pz.autodiff(lambda x: inner(x) if x[0] > 0 else x), None, [table])
    assert problem.evaluate().residuals.tolist() == [2, -3]


def test_all_kinds_mix_in_one_problem():
    def solved(costs):
        a, b, problem = np.array([1.0, 1.0]), np.array([0.2]), pz.Problem()
        for k, cost in enumerate(costs):
            problem.add_residual_block(cost, None, [a, b], [k / 10])
        pz.solve(problem, **TIGHT)
        return np.r_[a, b]

    mixed = [cost for cost, _ in KINDS.values()]
    assert_allclose(solved(mixed), solved([mixed[0]] * len(mixed)), rtol=1e-5)


@pytest.mark.parametrize("method", ["analytic", "forward", "central"])
def test_vectorized_calls_do_not_depend_on_the_number_of_blocks(method):
    def count(n):
        calls = []

        def counted(*arguments):
            calls.append(len(arguments[0]))
            return residuals(*arguments)

        if method == "analytic":
            cost = pz.analytic(counted, jacobians, vectorized=True)
        else:
            cost = pz.numeric_diff(counted, method, vectorized=True)
        problem, table = pz.Problem(), np.ones((n, 2))
        problem.add_residual_blocks(cost, None, [table, np.ones(1)], [np.ones(n)])
        calls.clear()
        problem.evaluate()
        assert set(calls) == {n}
        return len(calls)

    assert count(3) == count(30_000)


def test_blocks_and_sizes_are_chosen_at_run_time():
    cost = pz.autodiff(lambda *blocks: sum(block.sum() for block in blocks) - 1)
    problem = pz.Problem()
    for count in range(1, 40):
        problem.add_residual_block(cost, None, [np.ones(k + 1) for k in range(count)])
    assert problem.evaluate().residuals.tolist() == [n * (n + 1) / 2 - 1 for n in range(1, 40)]
    assert pz.solve(problem).final_cost < 1e-10


@pytest.mark.parametrize("method", NUMERIC_METHODS)
@pytest.mark.parametrize("x", [0, 1e-300, 1e-12, 1e-3, 1e9])
def test_numeric_steps_suit_any_size_of_parameter(method, x):
    assert_allclose(linearize(pz.numeric_diff(lambda x: x - 3, method), x)[1], 1, rtol=1e-4)


@pytest.mark.parametrize("method", NUMERIC_METHODS)
def test_numeric_steps_stay_small_for_a_parameter_that_is_meant_to_be_tiny(method):
    cost = pz.numeric_diff(lambda x: np.exp(x * 1e12), method)
    assert_allclose(linearize(cost, 1e-12)[1], np.e * 1e12, rtol=1e-5)


def test_the_numeric_options_set_the_steps():
    seen = []

    def steps(method, **options):
        problem, _ = single(
            pz.numeric_diff(lambda x: seen.append(x[0]) or x**5, method, **options), 2
        )
        seen.clear()
        problem.evaluate()
        return sorted({round(abs(x - 2), 12) for x in seen} - {0}, reverse=True)

    assert steps("central", relative_step_size=1e-3) == [2e-3]
    ridders = {"ridders_relative_initial_step_size": 0.1, "ridders_step_shrink_factor": 4}
    found = steps("ridders", max_num_ridders_extrapolations=2, **ridders)
    assert_allclose([step for step in found if step > 1e-4], [0.2, 0.05])
    assert len(steps("ridders", ridders_epsilon=1e-1)) < len(steps("ridders"))


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"method": "backward"}, ValueError, "method"),
        ({"relative_step_size": 0}, ValueError, "relative_step_size"),
        ({"relative_stepsize": 1}, TypeError, "relative_step_size"),
        ({"ridders_step_shrink_factor": 1}, ValueError, "ridders_step_shrink_factor"),
    ],
)
def test_wrong_numeric_options_are_named(options, error, message):
    with pytest.raises(error, match=message):
        pz.numeric_diff(np.sin, **options)


@pytest.mark.parametrize("order", [np.ascontiguousarray, np.asfortranarray, None])
def test_the_memory_order_of_jacobians_and_data_is_irrelevant(order, random):
    order = order or (lambda array: array[::-1, ::-1].copy()[::-1, ::-1])
    matrix = random.normal(0, 1, (3, 2))
    cost = pz.analytic(lambda x, m: m @ x, lambda x, m: [order(m)])
    found, jacobian = linearize(cost, [1, 2], data=[order(matrix)])
    assert_allclose(found, matrix @ [1, 2])
    assert_allclose(jacobian, matrix)
    table, problem = np.ones((3, 2)), pz.Problem()
    problem.add_residual_blocks(pz.autodiff(np.multiply), None, [table], [order(matrix)])
    assert_allclose(problem.evaluate().residuals, matrix.ravel())


def test_a_transposed_jacobian_is_refused():
    cost = pz.analytic(lambda x: np.ones((3, 2)) @ x, lambda x: [np.ones((2, 3))])
    with pytest.raises(ValueError, match=r"\(2, 3\), but must have \(3, 2\)"):
        linearize(cost, [1, 2])


def test_a_changing_number_of_residuals_is_refused():
    problem, _ = single(pz.numeric_diff(lambda x: np.ones(1 + (x[0] != 1))), 1)
    with pytest.raises(ValueError, match="returned 2 residuals, but has 1"):
        pz.solve(problem)


def test_an_exception_comes_back_as_itself_from_any_block():
    class Mine(Exception):
        pass

    def faulty(x, k):
        if k == 500 and x[0] != 0:
            raise Mine("block 500")
        return x - 1

    table, problem = np.zeros((1000, 1)), pz.Problem()
    cost = pz.analytic(faulty, lambda x, k: [[1.0]])
    problem.add_residual_blocks(cost, None, [table], [np.arange(1000)])
    with pytest.raises(Mine, match="block 500") as caught:
        pz.solve(problem, num_threads=8)
    assert traceback.extract_tb(caught.value.__traceback__)[-1].name == "faulty"
    assert not table.any()


def test_a_callback_may_keep_and_edit_its_inputs():
    kept = []

    def vandal(x, target):
        result = x - target
        kept.extend([x, target])
        x[:], target[:] = 99, 99
        return result

    problem, x = single(pz.numeric_diff(vandal), [0, 0], data=[[1.0, 2.0]])
    pz.solve(problem)
    del problem
    assert_allclose(x, [1, 2])
    assert (np.array(kept) == 99).all()


def test_false_or_an_unset_residual_means_cannot_evaluate():
    class Logarithm(pz.CostFunction):
        def evaluate(self, parameters, out, derivatives):
            x = parameters[0][0]
            if x <= 0:
                return False
            out[0] = np.log(x / 1e-3)
            if derivatives:
                derivatives[0][0, 0] = 1 / x

    class Forgetful(pz.CostFunction):
        def evaluate(self, parameters, out, derivatives):
            return True

    problem, x = single(Logarithm(1, [1]), 1)
    pz.solve(problem)
    assert_allclose(x, 1e-3)
    assert pz.solve(single(Forgetful(1, [1]), 1)[0]).termination_type == "FAILURE"


def test_a_normal_prior_is_a_linear_residual(random):
    matrix, mean, x = random.normal(0, 1, (2, 3)), random.normal(0, 1, 3), np.ones(3)
    found, jacobian = linearize(pz.NormalPrior(matrix, mean), x)
    assert_allclose(found, matrix @ (x - mean))
    assert_allclose(jacobian, matrix)
    with pytest.raises(ValueError, match="size 3, not 2"):
        single(pz.NormalPrior(matrix, mean), [1, 2])


@pytest.mark.parametrize("kind", ["autodiff", "vectorized", "subclass"])
def test_conditioners_transform_single_residuals(kind):
    conditioners = [pz.autodiff(np.sin), None, pz.analytic(lambda r: r**2, lambda r: [2 * r])]
    cost, point = pz.ConditionedCostFunction(KINDS[kind][0], conditioners), np.array([0.3, 0.8, 1])

    def composed(x):
        r = residuals(x[:2], x[2:], 0.5)
        return [np.sin(r[0]), r[1], r[2] ** 2]

    found, jacobian = linearize(cost, point[:2], point[2:], data=[0.5])
    assert_allclose(found, composed(point))
    assert_allclose(jacobian, differences(composed, point), atol=1e-10)


def test_the_gradient_checker_finds_the_wrong_entry():
    def wrong(*arguments):
        by_a, by_b = jacobians(*arguments)
        by_a[1, 1] *= 1.001
        return by_a, by_b

    point = [[0.3, 0.8], [1.1]]
    assert pz.GradientChecker(KINDS["analytic"][0]).probe(point, data=[0.5])
    results = pz.GradientChecker(pz.analytic(residuals, wrong)).probe(point, data=[0.5])
    assert not results
    assert_allclose(results.maximum_relative_error, 1e-3, rtol=1e-2)
    assert_allclose(results.numeric_jacobians[0][1, 1], 1.1)
    assert len(results.error_log.strip().splitlines()) == 1


def test_the_gradient_checker_compares_in_tangent_space():
    # Wrong along the radius only, where a point of the sphere cannot move.
    cost = pz.analytic(lambda x: x[:1], lambda x: [[1, 0, 0] + 5 * x])
    point = [np.array([0.6, 0, 0.8])]
    assert not pz.GradientChecker(cost).probe(point)
    results = pz.GradientChecker(cost, [pz.SphereManifold(3)]).probe(point)
    assert results
    assert results.local_jacobians[0].shape == (1, 2)


def test_masked_residuals_are_refused():
    with pytest.raises(ValueError, match="masked"):
        single(pz.numeric_diff(lambda x: x - np.ma.masked_greater([1, 9], 5)), 0)


def test_exact_derivatives_pass_the_checker_at_any_size_of_parameter():
    checker = pz.GradientChecker(pz.autodiff(lambda k: 400 * (1 + 0.5 * k) - 390))
    assert all(checker.probe([[k]]) for k in np.geomspace(1e-14, 1e3, 200))
