"""Batches on executors, and on a real Dask cluster bound to loopback."""

import multiprocessing
import os
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import dask.array as da
import numpy as np
import problems
import pytest
from distributed import Client, LocalCluster
from numpy.testing import assert_allclose, assert_array_equal
from support import single
from test_batch import X, curves, decay

import piazzi as pz


@pytest.fixture(scope="module")
def client():
    settings = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1"}
    with LocalCluster(dashboard_address=None, **settings) as cluster, Client(cluster) as client:
        yield client


@pytest.fixture(
    scope="module", params=["threads", "processes", pytest.param("dask", marks=pytest.mark.slow)]
)
def executor(request):
    if request.param == "dask":
        yield request.getfixturevalue("client").get_executor()
    elif request.param == "threads":
        with ThreadPoolExecutor(2) as pool:
            yield pool
    else:
        with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
            yield pool


@pytest.mark.parametrize("wrap", [lambda a: a, float], ids=["traced", "callback"])
def test_fits_of_a_lambda_equal_the_local_ones(executor, wrap):
    arguments = lambda x, a, k: wrap(a) * np.exp(-k * x), X, curves(6, 9), [1, 1]
    options = {"loss": pz.HuberLoss(0.02), "bounds": (0, 1.8)}
    remote = pz.fit_batch(*arguments, executor=executor, **options)
    local = pz.fit_batch(*arguments, **options)
    assert_array_equal(remote.parameters, local.parameters)
    assert_array_equal(remote.covariance, local.covariance)


def varied_problems():
    class Gentle(pz.LossFunction):
        def evaluate(self, s):
            return np.log1p(s), 1 / (1 + s), -1 / (1 + s) ** 2

    inner, grid = pz.numeric_diff(lambda x: x**3 - 2), pz.CubicInterpolator([-3, -1, 2, 4])
    built = [build() for build in problems.PROBLEMS]
    for cost in (inner, lambda x: 2 * inner(x), grid, pz.NormalPrior([[2]], [5])):
        problem, x = single(cost, 1, loss=Gentle())
        problem.set_bounds(x, 0, 4)
        built.append((problem, [x]))
    return built


def test_problems_are_solved_elsewhere_and_written_back(executor):
    remote, local = varied_problems(), varied_problems()
    summaries = pz.solve_batch([problem for problem, _ in remote], executor=executor)
    for summary, (_, found), (problem, expected) in zip(summaries, remote, local, strict=True):
        assert_allclose(summary.final_cost, pz.solve(problem).final_cost, atol=1e-20)
        for pair in zip(found, expected):
            assert_allclose(*pair)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["traced", "numeric", "vectorized"])
def test_parts_are_solved_elsewhere_and_written_back(executor, kind):
    def solved(executor):
        random, problem = np.random.default_rng(0), pz.Problem()
        x, gain, index = np.ones((40, 2)), np.array([2.0]), random.integers(0, 38, 200)
        cost = {"traced": pz.autodiff, "numeric": pz.numeric_diff}.get(
            kind, lambda f: pz.numeric_diff(f, vectorized=True)
        )(lambda x, gain, y: gain * x**2 - y)
        problem.add_residual_blocks(
            cost, None, [(x, index), gain], [random.uniform(1, 9, (200, 2))]
        )
        problem.add_residual_blocks(lambda a, b: a - b, pz.HuberLoss(1), [x[:5], x[30:35]])
        problem.set_parameter_block_constant(gain)
        problem.set_parameter_block_constant(x[9])
        problem.set_bounds(x, 0, 1.6)
        parts = pz.solve_parts(problem, executor=executor)
        return x, parts.of(x), parts.final_cost, parts.termination_type == "CONVERGENCE"

    for found, expected in zip(solved(executor), solved(None)):
        assert_allclose(found, expected, rtol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("is_nested", [False, True])
def test_paths_that_are_traced_later_keep_the_state_of_their_block(executor, is_nested):
    @pz.autodiff
    def winding(x):
        y = x[0]
        while y > 1:
            y = y - 1
        return x - goal + 0 * y

    x, problem = np.full((2, 1), 0.5), pz.Problem()
    cost = pz.autodiff(lambda x: 2 * winding(x)) if is_nested else winding
    for row, value in zip(x, [1.5, 2.5]):
        goal = value
        problem.add_residual_block(cost, None, [row])
    goal = 7.0
    pz.solve_parts(problem, executor=executor)
    assert_allclose(x.ravel(), [1.5, 2.5])


def test_an_exception_elsewhere_comes_back(executor):
    bad, _ = single(pz.numeric_diff(lambda x: 1 / 0, num_residuals=1), 1)
    with pytest.raises(ZeroDivisionError):
        pz.solve_batch([bad], executor=executor)
    with pytest.raises(ZeroDivisionError):
        pz.solve_parts(bad, executor=executor)


def test_a_dask_array_stays_lazy_and_each_chunk_is_read_once():
    ys, reads = curves(6, 8), []

    def read(block):
        reads.append(block.shape)
        return block

    lazy = da.from_array(ys, chunks=(2, 4, 30)).map_blocks(read, meta=np.empty((0, 0, 0)))
    starts = np.random.default_rng(0).uniform(1, 2, (8, 2))
    fits = pz.fit_batch(decay, X, lazy, starts)
    assert isinstance(fits.standard_errors, da.Array)
    assert not reads
    computed = fits.compute(scheduler="threads")
    assert reads == [(2, 4, 30)] * 6
    expected = pz.fit_batch(decay, X, ys, starts)
    assert_array_equal(computed.parameters, expected.parameters)
    assert_array_equal(computed.status, expected.status)


@pytest.mark.slow
def test_a_dask_array_is_fitted_on_the_cluster(client):
    ys = curves(40)
    fits = pz.fit_batch(lambda x, a, k: a * np.exp(-k * x), X, da.from_array(ys, chunks=(7, 11)))
    assert_array_equal(fits["k"].compute(scheduler=client), pz.fit_batch(decay, X, ys)["rate"])


@pytest.mark.slow
def test_a_worker_killed_mid_run_loses_no_result(client, tmp_path):
    parent, marker = os.getpid(), str(tmp_path / "killed")

    def fatal(x, a, k):
        if os.getpid() != parent and float(a) > 1.9 and not os.path.exists(marker):
            open(marker, "w").close()
            os._exit(1)
        return float(a) * np.exp(-k * x)

    fits = pz.fit_batch(fatal, X, curves(200), executor=client.get_executor())
    assert os.path.exists(marker)
    assert_array_equal(fits.parameters, pz.fit_batch(fatal, X, curves(200)).parameters)


@pytest.mark.slow
def test_masked_and_unsized_dask_arrays():
    ys = da.ma.masked_greater(da.from_array(curves(4), chunks=(2, 30)), 1.2)
    assert pz.fit_batch(decay, X, ys).compute(scheduler="threads").success.all()
    with pytest.raises(ValueError, match="compute_chunk_sizes"):
        pz.fit_batch(decay, X, ys[ys[:, -1] > 0])
