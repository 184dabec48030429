"""Building, editing, querying and evaluating a problem."""

import gc
import pickle
import weakref

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from problems import bundle_adjustment
from support import TIGHT, single

import piazzi as pz

offset = pz.autodiff(lambda x, target: x - target)
between = pz.autodiff(lambda a, b, gap: b - a - gap)


def counts(problem):
    return (
        problem.num_parameter_blocks,
        problem.num_parameters,
        problem.num_residual_blocks,
        problem.num_residuals,
    )


def read_only():
    array = np.zeros(2)
    array.flags.writeable = False
    return array


@pytest.mark.parametrize(
    "block",
    [[0.0, 0.0], np.zeros(2, int), np.zeros(2, np.float32), read_only(), np.zeros(2, ">f8")],
    ids=["list", "int64", "float32", "read-only", "big-endian"],
)
def test_what_cannot_be_updated_in_place_is_refused_with_the_remedy(block):
    problem = pz.Problem()
    with pytest.raises((TypeError, ValueError), match=r"parameters\[0\].*(np\.|copy)"):
        problem.add_residual_block(offset, None, [block], [[1, 2]])
    assert counts(problem) == (0, 0, 0, 0)


@pytest.mark.parametrize("view", [np.s_[:, 0], np.s_[1], np.s_[::-1, 2]])
def test_only_the_memory_of_a_strided_view_changes(view):
    matrix, expected, problem = np.zeros((3, 3)), np.zeros((3, 3)), pz.Problem()
    problem.add_residual_block(offset, None, [matrix[view]], [[1, 2, 3]])
    pz.solve(problem, **TIGHT)
    expected[view] = 1, 2, 3
    assert_allclose(matrix, expected)


@pytest.mark.parametrize("order", "CF")
def test_column_slices_of_one_array_are_separate_tables(order, random):
    whole, target = np.zeros((5, 7), order=order), random.normal(0, 1, (5, 7))
    problem = pz.Problem()
    for columns in (np.s_[:3], np.s_[3:]):
        problem.add_residual_blocks(offset, None, [whole[:, columns]], [target[:, columns]])
    pz.solve(problem, **TIGHT)
    assert_allclose(whole, target)


@pytest.mark.parametrize("row_first", [True, False])
def test_a_row_is_the_same_block_whichever_is_added_first(row_first):
    table, problem = np.zeros((4, 1)), pz.Problem()
    steps = [
        lambda: problem.add_residual_block(offset, None, [table[3]], [3.0]),
        lambda: problem.add_residual_blocks(offset, None, [table], [np.ones(4)]),
    ]
    for step in steps if row_first else steps[::-1]:
        step()
    assert problem.num_parameter_blocks == 4
    pz.solve(problem, **TIGHT)
    assert_allclose(table.ravel(), [1, 1, 1, 2])


@pytest.mark.parametrize(
    ("first", "second"),
    [
        (np.s_[:], np.s_[:3]),
        (np.s_[0:3], np.s_[2:5]),
        (np.s_[::2], np.s_[1:3]),
        (np.s_[:], np.s_[::-1]),
    ],
)
def test_partly_overlapping_blocks_are_refused(first, second):
    x, problem = np.zeros(6), pz.Problem()
    problem.add_parameter_block(x[first])
    before = counts(problem)
    with pytest.raises(ValueError, match="overlaps"):
        problem.add_residual_block(between, None, [np.zeros(1), x[second]], [1.0])
    assert counts(problem) == before


def test_one_block_twice_in_a_residual_block_is_refused():
    table, problem = np.zeros((3, 1)), pz.Problem()
    with pytest.raises(ValueError, match="same block"):
        problem.add_residual_block(between, None, [table[0], table[0]], [1.0])
    with pytest.raises(ValueError, match="position 1"):
        problem.add_residual_blocks(between, None, [(table, [0, 1]), (table, [1, 1])], [[1, 1]])
    assert counts(problem) == (0, 0, 0, 0)


@pytest.mark.parametrize(
    ("index", "gaps", "message"),
    [
        ([1, 3], [1, 1], r"parameters\[1\].*position 1"),
        ([-1, 2], [1, 1], r"parameters\[1\].*position 0"),
        ([1, 1.5], [1, 1], r"parameters\[1\].*position 1"),
        (np.array([1, 2**63], np.uint64), [1, 1], r"parameters\[1\].*position 1"),
        ([1, 2, 2], [1, 1], r"parameters\[1\]"),
        ([1, 2], [1, 1, 1], r"data\[0\]"),
        ([1, 2], ["a", "b"], r"data\[0\]"),
        ([1, 2], [[1], [1, 2]], r"data\[0\]"),
    ],
)
def test_wrong_indices_and_data_are_named_and_nothing_is_added(index, gaps, message):
    table, problem = np.zeros((3, 1)), pz.Problem()
    with pytest.raises((TypeError, ValueError), match=message):
        problem.add_residual_blocks(between, None, [(table, [0, 0]), (table, index)], [gaps])
    assert counts(problem) == (0, 0, 0, 0)


def test_a_list_for_rows_of_a_table_is_pointed_to_the_tuple():
    with pytest.raises(TypeError, match="tuple"):
        pz.Problem().add_residual_blocks(offset, None, [[np.zeros((3, 1)), [0, 1]]], [[1, 1]])


def test_no_blocks_may_be_added():
    table, problem = np.zeros((3, 1)), pz.Problem()
    assert len(problem.add_residual_blocks(offset, None, [(table, [])], [np.empty(0)])) == 0
    assert pz.solve(problem).is_solution_usable


def test_the_problem_keeps_its_arrays_alive():
    problem = pz.Problem()
    for k in range(1000):
        problem.add_residual_block(offset, None, [np.zeros(1)], [k])
    gc.collect()
    pz.solve(problem, **TIGHT)
    assert_allclose(np.ravel(problem.get_parameter_blocks()), np.arange(1000), atol=1e-9)


def test_callbacks_that_refer_to_their_problem_are_collected():
    class Cost(pz.CostFunction):
        def evaluate(self, parameters, residuals, jacobians):
            residuals[:] = 0

    class Loss(pz.LossFunction):
        def evaluate(self, s):
            return s, 1, 0

    class Line(pz.EuclideanManifold):
        def plus(self, x, delta):
            return x + delta

    class Hook(pz.EvaluationCallback):
        def prepare_for_evaluation(self, *flags):
            pass

    def build():
        x, parts = np.ones(1), [Cost(1, [1]), Loss(), Line(1), Hook()]
        problem = pz.Problem(evaluation_callback=parts[3])
        problem.add_residual_block(parts[0], parts[1], [x])
        problem.add_residual_block(pz.numeric_diff(lambda x: problem and x), None, [x])
        problem.set_manifold(x, parts[2])
        for part in parts:
            part.problem = problem
        pz.solve(problem)
        return weakref.ref(problem), weakref.ref(x)

    references = build()
    gc.collect()
    assert [reference() for reference in references] == [None, None]


def test_data_is_copied_and_can_be_replaced_without_planning_again():
    table, targets, problem = np.zeros((3, 2)), np.ones((3, 2)), pz.Problem()
    handle = problem.add_residual_blocks(offset, None, [table], [targets])
    targets[:] = 7
    assert not pz.solve(problem, **TIGHT).plan_was_reused
    assert_allclose(table, 1)
    handle.set_data([targets])
    handle[1].set_data([[2, 3]])
    assert pz.solve(problem, **TIGHT).plan_was_reused
    assert_allclose(table, [[7, 7], [2, 3], [7, 7]])
    with pytest.raises(ValueError, match=r"data\[0\] has shape"):
        handle.set_data([np.ones((2, 3))])


def test_queries_in_both_directions():
    table, problem, loss = np.arange(4.0)[:, None].copy(), pz.Problem(), pz.HuberLoss(1)
    chain = problem.add_residual_blocks(between, loss, [table[:-1], table[1:]], [[1, 1, 1]])
    prior = problem.add_residual_block(offset, None, [table[1]], [0])
    assert counts(problem) == (4, 4, 4, 4)
    assert problem.get_residual_blocks() == [*chain, prior]
    assert problem.get_residual_blocks_for_parameter_block(table[1]) == [chain[0], chain[1], prior]
    first, second = problem.get_parameter_blocks_for_residual_block(chain[-1])
    assert np.shares_memory(first, table[2])
    assert np.shares_memory(second, table[3])
    assert problem.get_cost_function_for_residual_block(chain[0]) is between
    assert problem.get_loss_function_for_residual_block(chain[0]) is loss
    assert problem.get_loss_function_for_residual_block(prior) is None
    assert problem.has_parameter_block(table)
    assert not problem.has_parameter_block(np.zeros(1))

    problem.remove_parameter_block(table[1])
    assert problem.get_residual_blocks() == [chain[2]]
    assert not problem.has_parameter_block(table[1])
    assert not problem.has_residual_block(prior)


def test_manifolds_constants_and_bounds_are_queried_by_row():
    table, problem, sphere = np.eye(3), pz.Problem(), pz.SphereManifold(3)
    problem.add_parameter_block(table)
    problem.set_manifold((table, [0, 2]), sphere)
    problem.set_parameter_block_constant(table)
    problem.set_parameter_block_variable((table, [False, True, False]))
    problem.set_bounds(table, [0, -1, -np.inf], 5)
    problem.set_parameter_upper_bound(table[1], 2, 3)
    problem.set_parameter_lower_bound(table[1], 2, -3)
    assert problem.get_manifold(table) == [sphere, None, sphere]
    assert problem.has_manifold(table[0])
    assert problem.parameter_block_size(table) == 3
    assert problem.parameter_block_tangent_size(table).tolist() == [2, 3, 2]
    assert problem.is_parameter_block_constant(table).tolist() == [True, False, True]
    assert problem.get_parameter_upper_bound(table, 2).tolist() == [5, 3, 5]
    assert problem.get_parameter_lower_bound(table[1], 2) == -3
    with pytest.raises(ValueError, match="not a parameter block of this problem"):
        problem.set_parameter_block_constant(np.zeros(3))


def test_removing_half_of_many_blocks_keeps_the_order_of_the_rest():
    x, problem, n = np.zeros(1), pz.Problem(), 100_000
    handles = problem.add_residual_blocks(offset, None, [x], [-np.arange(n)])
    gone = np.random.default_rng(0).permutation(n)[: n // 2]
    for k in gone:
        problem.remove_residual_block(handles[k])
    assert_array_equal(problem.evaluate().residuals, np.delete(np.arange(n), gone))
    for stale in (handles[gone[0]], handles):
        with pytest.raises(ValueError, match="removed"):
            stale.remove()
    assert problem.num_residual_blocks == n // 2


def test_a_handle_of_another_problem_is_refused():
    first, second = (single(np.sin, 1)[0] for _ in range(2))
    with pytest.raises(ValueError, match="belongs to another"):
        second.remove_residual_block(first.get_residual_blocks()[0])


def test_evaluate_takes_subsets_in_the_given_order():
    a, b, problem = np.array([1.0, 2.0]), np.array([3.0]), pz.Problem()
    first = problem.add_residual_block(pz.autodiff(np.multiply), pz.ScaledLoss(None, 4), [a, b])
    second = problem.add_residual_block(pz.autodiff(np.square), None, [b])
    whole = problem.evaluate()
    assert whole.cost == (36 + 144 + 81) / 2
    assert whole.jacobian.toarray().tolist() == [[6, 0, 2], [0, 6, 4], [0, 0, 6]]
    assert whole.gradient.tolist() == [36, 72, 114]
    part = problem.evaluate(
        parameter_blocks=[b, a], residual_blocks=[second, first], apply_loss_function=False
    )
    assert part.residuals.tolist() == [9, 3, 6]
    assert part.jacobian.toarray().tolist() == [[6, 0, 0], [1, 3, 0], [2, 0, 3]]
    assert problem.evaluate(parameter_blocks=[b], residual_blocks=[first]).gradient.tolist() == [60]
    assert problem.evaluate(derivatives=False).jacobian is None
    problem.set_parameter_block_constant(a)
    one = problem.evaluate_residual_block(first)
    assert (one.cost, one.jacobians[0], one.jacobians[1].tolist()) == (90, None, [[2], [4]])


def test_evaluate_names_a_block_that_is_not_finite():
    table, problem = np.array([[1.0], [-1.0]]), pz.Problem()
    problem.add_residual_blocks(pz.autodiff(np.log), None, [table])
    with pytest.raises(pz.EvaluationError, match="residual block 1"):
        problem.evaluate()


def test_the_evaluation_callback_sees_each_point_before_the_costs():
    class Shared(pz.EvaluationCallback):
        def prepare_for_evaluation(self, evaluate_jacobians, new_evaluation_point):
            assert new_evaluation_point == (not calls or x[0] != calls[-1][0])
            calls.append((x[0], evaluate_jacobians))
            self.square = x[0] ** 2

    x, calls, shared = np.array([3.0]), [], Shared()
    problem = pz.Problem(evaluation_callback=shared)
    cost = pz.analytic(lambda x: shared.square - 2, lambda x: [2 * x], num_residuals=1)
    handle = problem.add_residual_block(cost, None, [x])
    summary = pz.solve(problem)
    assert_allclose(x, 2**0.5)
    assert sum(flag for _, flag in calls) == summary.num_jacobian_evaluations
    problem.evaluate_residual_block_assuming_parameters_unchanged(handle)


def test_a_problem_cannot_be_edited_during_its_solve():
    problem, x = single(lambda x: x**2 - 2, 1)
    with pytest.raises(pz.PiazziError, match="in use"):
        pz.solve(problem, callbacks=[lambda _: problem.set_parameter_block_constant(x)])
    pz.solve(problem)
    assert_allclose(x, 2**0.5)


@pytest.mark.parametrize("seed", range(20))
def test_any_sequence_of_edits_solves_like_a_fresh_problem(seed):
    random = np.random.default_rng(seed)
    bend = pz.autodiff(lambda a, b, gap: b - a + 0.1 * np.sin(a) - gap)
    costs = [between, bend, pz.numeric_diff(between)]
    table, problem, terms, constant = np.zeros((12, 2)), pz.Problem(), {}, set()

    def anchor(problem, block):
        problem.add_residual_block(offset, None, [block], [1.0])

    for row in table:
        anchor(problem, row)
    for _ in range(60):
        action, (i, j) = random.integers(7), random.choice(12, 2, replace=False)
        if action < 3:
            term = costs[action], i, j, random.normal(0, 1, 2)
            terms[problem.add_residual_block(term[0], None, [table[i], table[j]], term[3:])] = term
        elif action == 3 and terms:
            handle = list(terms)[random.integers(len(terms))]
            handle.remove()
            del terms[handle]
        elif action == 4:
            constant ^= {i}
            toggle = "constant" if i in constant else "variable"
            getattr(problem, f"set_parameter_block_{toggle}")(table[i])
        elif action == 5:
            problem.remove_parameter_block(table[i])
            terms = {handle: term for handle, term in terms.items() if i not in term[1:3]}
            constant -= {i}
            anchor(problem, table[i])
        else:
            pz.solve(problem, max_num_iterations=1)

    copy, fresh = table.copy(), pz.Problem()
    for row in copy:
        anchor(fresh, row)
    for cost, i, j, gap in terms.values():
        fresh.add_residual_block(cost, None, [copy[i], copy[j]], [gap])
    fresh.set_parameter_block_constant((copy, sorted(constant)))
    assert counts(problem) == counts(fresh)
    assert_allclose(pz.solve(problem, **TIGHT).final_cost, pz.solve(fresh, **TIGHT).final_cost)
    assert_allclose(table, copy, atol=1e-6)


def test_reprs_and_pickling():
    problem, _ = bundle_adjustment()
    assert "162 parameters in 46 blocks" in repr(problem)
    assert "<td>320</td>" in problem._repr_html_()
    summary = pz.solve(problem)
    assert "CONVERGENCE" in summary._repr_html_()
    assert pickle.loads(pickle.dumps(summary)) == summary
    with pytest.raises(TypeError, match="solve_batch"):
        pickle.dumps(problem)
