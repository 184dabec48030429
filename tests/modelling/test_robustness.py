"""Threads, processes, signals and memory."""

import os
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import problems
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from support import linux_only, run_python, single

import piazzi as pz


def solved_scene(_=None, **options):
    problem, (cameras, _) = problems.bundle_adjustment(10, 3000)
    summary = pz.solve(problem, num_threads=2, **options)
    assert summary.num_threads_used == min(2, os.cpu_count())
    return cameras


def test_solves_from_several_python_threads_give_the_same_bits():
    with ThreadPoolExecutor(6) as pool:
        for cameras in pool.map(solved_scene, range(12)):
            assert_array_equal(cameras, solved_scene())


def test_the_same_problem_from_two_threads_is_refused_for_one():
    problem, x = single(lambda x: x**2 - 2, 1)
    inside, done = threading.Event(), threading.Event()

    def pause(_):
        inside.set()
        done.wait(60)

    with ThreadPoolExecutor(1) as pool:
        first = pool.submit(pz.solve, problem, callbacks=[pause])
        inside.wait(60)
        with pytest.raises(pz.PiazziError, match="in use"):
            pz.solve(problem)
        done.set()
        assert first.result().termination_type == "CONVERGENCE"
    assert_allclose(x, 2**0.5)


def test_other_python_threads_run_during_a_solve():
    problem, (cameras, _) = problems.bundle_adjustment(10, 20_000)
    refusals = 0
    with ThreadPoolExecutor(1) as pool:
        solving = pool.submit(pz.solve, problem, num_threads=1)
        while not solving.done():
            try:
                problem.has_parameter_block(cameras[0])
            except pz.PiazziError:
                refusals += 1
        solving.result()
    assert refusals > 10


def test_a_callback_may_start_another_solve():
    def root(x):
        inner, y = single(lambda y: y**2 - x[0], 1)
        pz.solve(inner)
        return y - 3

    problem, x = single(pz.numeric_diff(root, relative_step_size=1e-3), 4)
    pz.solve(problem)
    assert_allclose(x, 9, rtol=1e-6)
    nested = solved_scene(callbacks=[lambda _: solved_scene() is None or None])
    assert_array_equal(nested, solved_scene())


@pytest.mark.parametrize("when", ["before", "during"])
@pytest.mark.parametrize("view", [np.asarray, lambda a: a[1:3], np.lib.stride_tricks.as_strided])
def test_an_array_resized_behind_our_back_is_an_error(when, view):
    owner, problem = np.ones(4), pz.Problem()
    problem.add_residual_block(pz.autodiff(np.sin), None, [view(owner)])

    def resize(_=None):
        owner.resize(1_000_000, refcheck=False)

    if when == "before":
        resize()
    with pytest.raises((ValueError, pz.PiazziError), match="resized"):
        pz.solve(problem, callbacks=[resize] * (when == "during"))


@pytest.mark.slow
@linux_only
def test_solves_finish_in_a_fork_pool_after_a_threaded_solve():
    code = """
        import multiprocessing
        from test_robustness import solved_scene
        expected = solved_scene()
        with multiprocessing.get_context("fork").Pool(2) as pool:
            print(all((found == expected).all() for found in pool.map(solved_scene, range(4))))
    """
    assert run_python(code) == "True\n"


@pytest.mark.slow
@linux_only
@pytest.mark.parametrize(
    "call",
    [
        "pz.solve(problem, **endless)",
        "pz.solve_batch([problem, problems.pose_graph(3000)[0]], **endless)",
        "pz.fit_batch(lambda x, a, b: np.sin(a * x) * b, x, np.broadcast_to(x, (10**7, 400)))",
    ],
)
def test_ctrl_c_interrupts_and_a_second_solve_works(call):
    code = f"""
        import os, signal, threading
        import problems
        problem, x = problems.pose_graph(3000)[0], np.arange(400.0)
        endless = dict(
            minimizer_type="line_search", line_search_direction_type="steepest_descent",
            max_num_iterations=10**9, function_tolerance=0, parameter_tolerance=0,
        )
        signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job ignores it
        threading.Timer(0.5, os.kill, (os.getpid(), signal.SIGINT)).start()
        try:
            {call}
        except KeyboardInterrupt:
            print(pz.solve(problem).is_solution_usable)
    """
    assert run_python(code, timeout=30) == "True\n"


@pytest.mark.slow
@linux_only
@pytest.mark.parametrize(
    "call",
    [
        "pz.solve(problem, linear_solver_type='dense_qr')",
        "pz.solve(problem, linear_solver_type='dense_normal_cholesky')",
        "pz.solve(problem, linear_solver_type='dense_schur')",
        "pz.Covariance(problem, algorithm_type='dense_svd')",
        "pz.solve(problem, minimizer_type='line_search', line_search_direction_type='bfgs')",
    ],
)
@pytest.mark.parametrize("size", [100_000, 25_000])
def test_a_dense_method_on_a_huge_problem_is_a_memory_error(call, size):
    code = f"""
        table, problem = np.ones(({size}, 1)), pz.Problem()
        problem.add_residual_blocks(pz.autodiff(np.subtract), None, [table[1:], table[:-1]])
        problem.add_residual_block(pz.autodiff(np.sin), None, [table[0]])
        try:
            {call}
        except MemoryError as error:
            print(error)
        assert pz.solve(problem).is_solution_usable
    """
    message = run_python(code, megabytes=500)
    assert any(character.isdigit() for character in message)
    assert "SPARSE" in message.upper() or "LBFGS" in message


STAR = """
        station, targets, problem = np.zeros(3), np.ones(({size}, 3)), pz.Problem()
        problem.add_residual_blocks(np.subtract, None, [station, targets])
"""


@linux_only
def test_a_prior_that_does_not_fit_is_a_memory_error_and_loses_nothing():
    code = f"""{STAR.format(size=20_000)}
        try:
            problem.marginalize(station)
        except MemoryError:
            print(problem.num_residual_blocks)
    """
    assert run_python(code, megabytes=500) == "20000\n"


@linux_only
@pytest.mark.parametrize(
    "call",
    [
        "problem.marginalize(station)",
        "pz.cameras.unproject('radial', [1, 0, 0, -1, 0], np.full((3_000_000, 2), 9.0))",
    ],
)
def test_ctrl_c_ends_a_call_that_has_no_iterations(call):
    code = f"""{STAR.format(size=1500)}
        import signal, time
        signal.signal(signal.SIGVTALRM, signal.default_int_handler)
        signal.setitimer(signal.ITIMER_VIRTUAL, 0.2)
        start = time.process_time()
        try:
            {call}
        except KeyboardInterrupt:
            print(time.process_time() - start < 3, problem.num_residual_blocks)
    """
    assert run_python(code) == "True 1500\n"


@linux_only
def test_repeated_solves_keep_memory_and_threads_steady():
    code = """
        import os
        from support import bytes_in_use, single
        t = np.linspace(0, 1, 53)
        problem, p = single(lambda p: p[0] * np.exp(p[1] * t) + p[2] - np.cos(t), [1, 1, 1])
        def measure(count):
            for _ in range(count):
                p[:] = 1
                summary = pz.solve(problem, num_threads=16, max_num_iterations=1)
            assert summary.num_threads_used == 1
            return bytes_in_use(), len(os.listdir("/proc/self/task"))
        (used, threads), (later_used, later_threads) = measure(2000), measure(10_000)
        print(later_used - used < 100_000, later_threads == threads)
    """
    assert run_python(code) == "True True\n"


@pytest.mark.slow
@linux_only
def test_building_and_dropping_problems_leaks_nothing():
    code = """
        import problems
        from support import bytes_in_use
        def measure(count):
            for _ in range(count):
                problem, _ = problems.pose_graph(6)
                pz.solve(problem)
                pz.Covariance(problem)
                pz.fit(lambda x, a: np.cumsum(a * x), [1, 2, 3], [1, 2, 4])
            return bytes_in_use()
        print(-measure(800) + measure(800) < 100_000)
    """
    assert run_python(code) == "True\n"


@pytest.mark.slow
@pytest.mark.parametrize("level", ["baseline", "avx2"])
def test_every_instruction_set_gives_the_same_solutions(level):
    code = """
        import problems
        for problem, _ in (problems.bundle_adjustment(10, 3000), problems.pose_graph(500)):
            print(pz.solve(problem, function_tolerance=1e-12).final_cost)
            print(pz.Covariance(problem).marginals(_[0]).sum())
        t, y = problems.curve_samples()
        print(*pz.fit(lambda t, a, b: np.exp(a * t) + np.log(b + t) * np.sin(t), t, y).parameters)
    """
    best, limited = (
        np.array(run_python(code, **e).split(), float) for e in ({}, {"PIAZZI_SIMD": level})
    )
    assert_allclose(limited, best, rtol=1e-6)


def test_importing_loads_nothing_heavy():
    loaded = run_python("import sys; print(*sys.modules)").split()
    assert not {"scipy", "matplotlib", "dask", "tqdm", "cloudpickle", "pandas"} & set(loaded)
