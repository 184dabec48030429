"""`solve_parts`, against each part solved alone and against SciPy."""

import os
import pickle
import signal
import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import least_squares
from support import TIGHT, linux_only, run_python

import piazzi as pz


def ranging(position, beacon, distance):
    return np.linalg.norm(position - beacon) - distance


def ranging_rows(position, beacon, distance):
    return (np.linalg.norm(position - beacon, axis=1) - distance)[:, None]


def ranging_slopes(position, beacon, distance):
    offset = position - beacon
    return [(offset / np.linalg.norm(offset, axis=-1, keepdims=True))[..., None, :]]


COSTS = {
    "traced": lambda: pz.autodiff(ranging),
    "numeric": lambda: pz.numeric_diff(ranging),
    "analytic": lambda: pz.analytic(ranging, ranging_slopes),
    "vectorized": lambda: pz.analytic(ranging_rows, ranging_slopes, vectorized=True),
    "vectorized numeric": lambda: pz.numeric_diff(ranging_rows, vectorized=True),
}


def beacons(count, seed=0):
    """Starts, and shuffled ranges to between 4 and 12 beacons for each."""
    random = np.random.default_rng(seed)
    truth = random.normal(size=(count, 2))
    index = random.permutation(np.repeat(np.arange(count), random.integers(4, 13, count)))
    places = random.normal(0, 10, (len(index), 2))
    ranges = np.linalg.norm(truth[index] - places, axis=1) + random.normal(0, 0.1, len(index))
    return truth + random.normal(0, 0.3, truth.shape), index, places, ranges


def locate(count, cost=None, loss=None, seed=0):
    positions, index, places, ranges = beacons(count, seed)
    problem = pz.Problem()
    problem.add_residual_blocks(cost or ranging, loss, [(positions, index)], [places, ranges])
    return problem, positions


@pytest.mark.slow
@pytest.mark.parametrize("kind", COSTS)
def test_ragged_parts_with_a_loss_and_bounds_agree_with_scipy(kind):
    starts, index, places, ranges = beacons(30)
    problem, positions = locate(30, COSTS[kind](), pz.HuberLoss(0.1))
    problem.set_bounds(positions, -0.7, [0.5, np.inf])
    parts = pz.solve_parts(problem, **TIGHT)
    assert parts.success.all() and len(parts) == 30
    for k, start in enumerate(np.clip(starts, -0.7, [0.5, np.inf])):
        expected = least_squares(
            lambda x, own: ranging_rows(x, places[own], ranges[own]).ravel(),
            start,
            bounds=(-0.7, [0.5, np.inf]),
            loss="huber",
            f_scale=0.1,
            args=[index == k],
            **dict.fromkeys(["ftol", "xtol", "gtol"], 1e-15),
        )
        assert_allclose(parts.final_cost[k], expected.cost, rtol=1e-8)
        assert_allclose(positions[k], expected.x, atol=1e-5)


def mixed_part(problem, seed, length):
    """A chain of points, some on a sphere, with a shared constant and costs of several kinds."""
    random = np.random.default_rng(seed)
    points = random.normal(size=(length, 3))
    problem.add_residual_block(pz.NormalPrior(np.eye(3), random.normal(size=3)), None, [points[0]])
    problem.add_residual_blocks(
        lambda a, b, step: np.sin(b - a) + b - a - step,
        pz.CauchyLoss(2.0) if seed % 2 else None,
        [points[:-1], points[1:]],
        [random.normal(size=(length - 1, 3))],
    )
    problem.add_residual_block(lambda a, b: (0.1 + seed / 50) * (a - b), None, [points[-1], ANCHOR])
    problem.set_parameter_block_constant(ANCHOR)
    if seed % 3 == 0:
        problem.set_manifold(points[-1], pz.SphereManifold(3))
    if seed % 4 == 0 and length > 1:
        problem.set_bounds(points[0], -0.2, 0.2)
    return points


ANCHOR = np.ones(3)


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"trust_region_strategy_type": "dogleg"},
        {"linear_solver_type": "dense_qr"},
        {"linear_solver_type": "dense_normal_cholesky"},
        {"linear_solver_type": "sparse_schur"},
        {"use_inner_iterations": True},
        {"use_nonmonotonic_steps": True},
        {"max_num_iterations": 2},
    ],
    ids=str,
)
def test_each_part_takes_the_steps_that_it_takes_alone(options):
    problem, lengths = pz.Problem(), [1, 2, 5, 40, 3, 1, 9, 2, 15, 4, 1, 2]
    tables = [mixed_part(problem, *each) for each in enumerate(lengths)]
    parts = pz.solve_parts(problem, **options)
    for seed, length in enumerate(lengths):
        alone = pz.Problem()
        expected = mixed_part(alone, seed, length)
        summary = pz.solve(alone, **options)
        assert_array_equal(parts.of(tables[seed]), seed)
        assert parts.termination_type[seed] is summary.termination_type
        assert abs(parts.num_iterations[seed] - (len(summary.iterations) - 1)) <= 1
        assert_allclose(parts.initial_cost[seed], summary.initial_cost, rtol=1e-12)
        assert_allclose(parts.final_cost[seed], summary.final_cost, rtol=1e-5)
        # Inner iterations accept or reject on differences as small as rounding.
        assert_allclose(
            tables[seed], expected, atol=1e-3 if summary.inner_iterations_used else 1e-6
        )
    assert parts.of(ANCHOR) == -1


def test_parts_are_numbered_by_their_first_block_and_constants_connect_nothing():
    table, problem = np.arange(7.0)[:, None], pz.Problem()
    pairs = [(table, [6, 1, 2, 4]), (table, [0, 2, 3, 1])]
    problem.add_residual_blocks(lambda a, b: a - b, None, pairs)
    problem.set_parameter_block_constant(table[2])
    parts = pz.solve_parts(problem)
    assert parts.of(table).tolist() == [0, 1, -1, 2, 1, -1, 0]
    assert_allclose(table.ravel(), [3, 2, 2, 2, 2, 5, 3], atol=1e-7)
    assert repr(parts) == "<Parts: 3 CONVERGENCE>"
    assert (pickle.loads(pickle.dumps(parts)).termination_type == "CONVERGENCE").all()
    assert len(pz.solve_parts(pz.Problem())) == 0


@pytest.mark.slow
def test_the_number_of_threads_changes_no_bit():
    results = []
    for threads in (1, 2, 7):
        problem, positions = locate(20_000, loss=pz.HuberLoss(0.1))
        results.append((positions, pz.solve_parts(problem, num_threads=threads).num_iterations))
    for other in results[1:]:
        assert_array_equal(other[0], results[0][0])
        assert_array_equal(other[1], results[0][1])


@pytest.mark.parametrize("kind", ["traced", "numeric", "vectorized"])
def test_a_part_with_bad_data_is_left_alone_and_spoils_no_other(kind):
    clean, expected = locate(20, COSTS[kind]())
    pz.solve_parts(clean)
    positions, index, places, ranges = beacons(20)
    ranges[np.flatnonzero(index == 7)[2]] = np.nan
    positions[11], problem = np.inf, pz.Problem()
    expected[[7, 11]] = positions[[7, 11]]
    with np.errstate(all="ignore"):
        problem.add_residual_blocks(COSTS[kind](), None, [(positions, index)], [places, ranges])
        parts = pz.solve_parts(problem)
    assert np.flatnonzero(~parts.success).tolist() == [7, 11]
    assert parts.stop_reason[7] is pz.StopReason.BAD_START
    assert_allclose(positions, expected, atol=1e-9)


@pytest.mark.parametrize("options", [{}, {"linear_solver_type": "sparse_qr"}], ids=str)
def test_an_exception_in_one_part_comes_back_after_the_others_are_solved(options):
    def root(x, square):
        if square == 5 and x[0] > 2:
            raise KeyError("five")
        return x * x - square

    roots, problem = np.ones((9, 1)), pz.Problem()
    problem.add_residual_blocks(pz.numeric_diff(root), None, [roots], [np.arange(1, 10)])
    with pytest.raises(KeyError, match="five") as caught:
        pz.solve_parts(problem, **options)
    good = caught.value.parts.success
    assert np.flatnonzero(~good).tolist() == [4]
    assert_allclose(roots[good, 0] ** 2, np.arange(1, 10)[good])
    assert 1 <= roots[4, 0] <= 2


def test_a_vectorized_cost_is_called_once_a_round_with_all_rows_also_for_a_large_part():
    calls = []
    links = np.r_[np.arange(99), 100 + 2 * np.arange(50)]
    steps = np.random.default_rng(0).uniform(1, 2, (len(links), 1))

    def gap(a, b):
        calls.append(len(a))
        return np.sinh(b - a) - np.sinh(steps)

    def slopes(a, b):
        return [-np.cosh(b - a)[..., None], np.cosh(b - a)[..., None]]

    x, problem = np.arange(200.0)[:, None], pz.Problem()
    cost = pz.analytic(gap, slopes, vectorized=True)
    problem.add_residual_blocks(cost, None, [(x, links), (x, links + 1)])
    problem.set_parameter_block_constant((x, [0, 198, 199]))
    calls.clear()
    parts = pz.solve_parts(problem)
    assert len(parts) == 50 and parts.success.all()
    assert set(calls) == {len(links)} and len(calls) < 3 * parts.num_iterations.max()
    assert_allclose((x[links + 1] - x[links])[:-1], steps[:-1])
    with pytest.raises(ValueError, match="vectorized"):
        pz.solve_parts(problem, minimizer_type="line_search")


def test_a_parameter_that_loses_its_effect_is_no_success():
    t, rates, problem = np.arange(1.0, 6), np.array([[1.0, 1.0], [1.0, 3000.0]]), pz.Problem()
    problem.add_residual_blocks(lambda p: p[0] + np.exp(-p[1] * t) - 2 - 2**-t, None, [rates])
    parts = pz.solve_parts(problem)
    assert parts.success.tolist() == [True, False] and parts.is_flat.tolist() == [False, True]


def test_limits_progress_and_refusals(capsys):
    problem, _ = locate(50)
    assert (pz.solve_parts(problem, max_solver_time_in_seconds=0).stop_reason == "TIME_LIMIT").all()
    pz.solve_parts(problem, progress=True)
    assert "50/50" in capsys.readouterr().err
    for option in {"callbacks": [print]}, {"update_state_every_iteration": True}:
        with pytest.raises(ValueError, match=next(iter(option))):
            pz.solve_parts(problem, **option)
    with pytest.raises(ValueError, match="evaluation callback"):
        pz.solve_parts(pz.Problem(evaluation_callback=pz.EvaluationCallback()))


@pytest.mark.slow
@linux_only
def test_ctrl_c_leaves_every_part_at_its_start_or_better():
    calls = []

    def root(x, square):
        calls.append(1)
        if len(calls) == 3000:
            os.kill(os.getpid(), signal.SIGINT)
        return x * x - square

    roots, squares, problem = np.ones((500, 1)), np.arange(2.0, 502), pz.Problem()
    problem.add_residual_blocks(pz.numeric_diff(root), None, [roots], [squares])
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            pz.solve_parts(problem)
    finally:
        signal.signal(signal.SIGINT, previous)
    errors = np.abs(roots[:, 0] ** 2 - squares)
    assert errors[0] < 1e-6 and roots[-1] == 1 and (errors <= squares - 1).all()
    assert pz.solve_parts(problem).success.all()


def test_a_plain_solve_of_many_parts_points_to_solve_parts():
    summary = pz.solve(locate(40)[0])
    assert summary.num_parts == 40
    assert "solve_parts" in summary.brief_report() and "solve_parts" in summary.full_report()
    assert "solve_parts" not in pz.solve(locate(2)[0]).full_report()


def test_a_copy_made_by_indexing_a_table_is_noticed():
    table, index = np.zeros((4, 2)), np.array([0, 2])
    for copy in (lambda: table[index], lambda: table[index][:, :1], lambda: table[:, [0]]):
        with pytest.warns(pz.PiazziWarning, match=r"\(table, index\)"):
            pz.Problem().add_residual_blocks(lambda x: x - 1, None, [copy()])
    with pytest.warns(pz.PiazziWarning, match="nothing else"):
        pz.Problem().add_residual_blocks(lambda x: x - 1, None, ((table[index], [0]),))
    kept, listed = table[index], [table[index]]
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        pz.Problem().add_residual_blocks(lambda x: x - 1, None, [kept])
        pz.Problem().add_residual_blocks(lambda x: x - 1, None, [kept[:, :1]])
        pz.Problem().add_residual_blocks(lambda x: x - 1, None, listed)


@pytest.mark.slow
@linux_only
def test_a_table_too_large_for_memory_raises_and_leaves_the_problem_empty():
    code = """
        for rows in (40_000_000, 10_000_000, 5_000_000, 4_000_000):
            table, problem = np.zeros((rows, 1)), pz.Problem()
            try:
                problem.add_parameter_block(table)
            except MemoryError:
                print(problem.num_parameter_blocks)
            del table, problem
    """
    assert run_python(code, megabytes=400).split()[:3] == ["0"] * 3


def test_a_start_off_its_manifold_spoils_no_other_part_and_absent_rows_are_in_none():
    q, problem = np.array([[0.0, 0, 0, 0], [1, 0, 0, 0], [1, 0, 0, 0]]), pz.Problem()
    problem.add_residual_blocks(lambda q: q[1:] - 0.1, None, [q[:2]])
    problem.set_manifold(q[:2], pz.QuaternionManifold())
    with pytest.raises(ValueError, match="all zeros") as caught:
        pz.solve_parts(problem)
    assert caught.value.parts.success.tolist() == [False, True]
    assert caught.value.parts.of(q).tolist() == [0, 1, -1]
    assert_allclose(q[1, 1:], 0.1)
    with pytest.raises(ValueError, match="not a parameter block"):
        caught.value.parts.of(q.copy())
