"""A cluster solve never waits for ever, and never shares what it writes."""

import _thread
import dataclasses
import sys
import threading
import time

import cloudpickle
import dask
import dask.array as da
import numpy as np
import pytest
from distributed import Client, LocalCluster, Worker, get_worker, wait
from distributed.core import Status
from numpy.testing import assert_allclose, assert_array_equal

import piazzi as pz
from piazzi._distributed import runner
from piazzi._distributed.cluster import Cluster

cloudpickle.register_pickle_by_value(sys.modules[__name__])
TIMEOUT = "distributed.scheduler.no-workers-timeout"


class Workers:
    """Starts, stops and pauses the workers of a cluster in this process."""

    def __init__(self, client):
        self.client = client
        self.all = []

    def add(self, port=0):
        async def start():
            # Without a memory limit, only the test pauses and resumes it.
            options = {"nthreads": 1, "memory_limit": 0, "dashboard_address": "127.0.0.1:0"}
            return await Worker(scheduler.address, host="127.0.0.1", port=port, **options)

        scheduler = self.client.cluster.scheduler
        self.all.append(self.client.sync(start))
        until(lambda: len(scheduler.running) >= sum(w.status == Status.running for w in self.all))

    def stop(self):
        while self.all:
            self.client.sync(self.all.pop().close, executor_wait=False)
        until(lambda: not self.client.nthreads())

    def replace(self):
        self.stop()
        later(self.add)

    def restart_in_place(self):
        port = self.all[0].port
        self.stop()
        self.add(port)

    def set_status(self, status):
        self.client.loop.add_callback(setattr, self.all[0], "status", status)
        seen = self.client.cluster.scheduler.workers[self.all[0].address]
        until(lambda: seen.status == status)

    def pause(self):
        self.set_status(Status.paused)

    def pause_briefly(self):
        self.pause()
        later(self.set_status, Status.running)

    def retire(self):
        self.add()
        self.set_status(Status.closing_gracefully)

    def reset_scheduler(self):
        self.stop()
        self.client.restart(wait_for_workers=False)
        self.add()


def until(condition):
    while not condition():  # The timeout of the test ends this.
        time.sleep(0.01)


def later(function, *arguments):
    """Calls it when the solve has had time to start waiting."""
    timer = threading.Timer(0.2, function, arguments)
    timer.name = "later"
    timer.start()


@pytest.fixture
def workers(monkeypatch):
    monkeypatch.setattr(runner, "_POLL_SECONDS", 0.03)
    options = {"dashboard_address": None, "host": "tcp://127.0.0.1", "processes": False}
    with LocalCluster(n_workers=0, **options) as cluster, Client(cluster) as client:
        own = Workers(client)
        own.add()
        yield own
        for thread in threading.enumerate():
            if thread.name == "later":
                thread.join()
        own.stop()


def build(part, shared):
    """The solution has the points at `measured`, and the shared value at 1."""
    points, measured, *_ = part
    problem = pz.Problem()
    problem.add_residual_block(
        lambda s, x, m: np.r_[x - m, s - 1], None, [shared, points], [measured]
    )
    return problem, points


def plain_parts():
    return [(np.zeros(2), np.full(2, k + 1.0)) for k in range(2)]


def check_solve(parts=None, *, upset=None, build=build, client=None, has_step=False):
    """Calls `upset` once the start is evaluated. One step solves, and doubles the round trips."""
    shared = np.zeros(1)
    summary, futures = pz.solve_distributed(
        build,
        parts or plain_parts(),
        shared=[shared],
        client=client,
        callbacks=[lambda each: upset() if upset and each.iteration == 0 else None],
        max_num_iterations=int(has_step),
        initial_trust_region_radius=1e12,
    )
    found = np.concatenate([shared, *(future.result() for future in futures)])
    assert_allclose(summary.initial_cost, (3 + 9) / 2)
    assert_allclose(found, [1, 1, 1, 2, 2] if has_step else 0, atol=1e-5)
    return summary, futures


def before(monkeypatch, method, upset):
    original = getattr(Cluster, method)
    monkeypatch.setattr(Cluster, method, lambda self: upset() or original(self))


def test_parts_get_their_own_copies_of_an_unaligned_read_only_array_beside_a_lock(workers):
    @dataclasses.dataclass
    class Data:
        points: np.ndarray
        handles: list

    def unpack(part, shared):
        data, measured = part
        return build((data.points, measured), shared)

    client = workers.client
    value = client.submit(lambda: Data(np.frombuffer(bytes(17), offset=1), [threading.Lock()]))
    check_solve([(value, measured) for _, measured in plain_parts()], build=unpack, has_step=True)
    assert_array_equal(client.submit(lambda data: data.points, value).result(), 0)


@pytest.mark.parametrize("upset", ["replace", "restart_in_place", "retire", "reset_scheduler"])
def test_lost_parts_are_built_again(workers, upset):
    first, second = plain_parts()
    parts = [first, dask.delayed(second)]
    summary, _ = check_solve(parts, upset=getattr(workers, upset), has_step=upset == "replace")
    assert summary.num_rebuilt_parts == 2


def test_parts_lost_after_the_last_step_are_built_again(workers, monkeypatch):
    before(monkeypatch, "results", workers.restart_in_place)
    summary, _ = check_solve()
    assert summary.num_rebuilt_parts == 2


def test_workers_may_be_replaced_during_the_first_build(workers):
    doomed = workers.all[0].address

    def slow_build(part, shared):
        worker = get_worker()
        until(lambda: worker.address != doomed or worker.status != Status.running)
        return build(part, shared)

    later(workers.replace)
    check_solve(build=slow_build)


def test_a_result_whose_worker_was_replaced_is_an_error(workers):
    _, futures = check_solve()
    workers.stop()
    workers.add()
    until(lambda: futures[0].status == "error")
    with pytest.raises(pz.PiazziError, match="result of part 0 is gone"):
        futures[0].result()


def test_workers_that_never_return_are_an_error(workers):
    with dask.config.set({TIMEOUT: "0.1s"}), pytest.raises(pz.PiazziError, match="no workers"):
        check_solve(upset=workers.stop)


def test_scattered_data_that_are_lost_are_an_error(workers):
    parts = [workers.client.scatter([part])[0] for part in plain_parts()]
    with pytest.raises(pz.PiazziError, match="part 0 cannot be built"):
        check_solve(parts, upset=workers.replace)


def test_data_that_no_worker_may_compute_are_an_error(workers):
    points = workers.client.submit(np.zeros, 2, resources={"missing": 1})
    with dask.config.set({TIMEOUT: "0.1s"}), pytest.raises(pz.PiazziError, match="restricted"):
        check_solve([(points, np.ones(2))])


def test_a_client_that_closes_is_an_error(workers):
    other = Client(workers.client.cluster.scheduler_address)

    def upset():
        workers.pause()
        later(other.close)

    with pytest.raises(pz.PiazziError, match=r"client was closed|scheduler broke"):
        check_solve(upset=upset, client=other)


def test_a_short_pause_is_waited_out(workers):
    summary, _ = check_solve(upset=workers.pause_briefly)
    assert summary.num_rebuilt_parts == 0


def test_a_worker_that_is_paused_from_the_start_gets_no_part(workers):
    workers.add()
    workers.pause()
    check_solve()


def test_a_paused_worker_may_finish_its_task(workers):
    def hungry_build(part, shared):
        worker = get_worker()
        worker.loop.add_callback(setattr, worker, "status", Status.paused)
        worker.loop.add_callback(worker.heartbeat)
        time.sleep(0.5 * (part[1][0] == 1))
        worker.loop.add_callback(setattr, worker, "status", Status.running)
        return build(part, shared)

    with dask.config.set({TIMEOUT: "0.3s"}):
        check_solve(build=hungry_build)


@pytest.mark.parametrize("num_others", [0, 1])
def test_a_lasting_pause_is_a_memory_error(workers, monkeypatch, num_others):
    monkeypatch.setattr(runner, "_PAUSE_SECONDS", 0.1)
    for _ in range(num_others):
        workers.add()
    with pytest.raises(MemoryError, match=f"{workers.all[0].address} has been paused"):
        check_solve(upset=workers.pause)


def test_ctrl_c_stops_a_waiting_solve_and_leaves_no_task(workers):
    def upset():
        workers.stop()
        later(_thread.interrupt_main)

    with pytest.raises(KeyboardInterrupt):
        check_solve(upset=upset)
    until(lambda: not workers.client.cluster.scheduler.tasks)


def fit_lines():
    t = np.arange(5.0)
    ys = da.from_array(2 * t + t[:4, None], chunks=(2, 5)).persist()
    wait(ys)
    return lambda: pz.fit_batch(lambda t, a, b: a * t + b, t, ys, shared=["a"]).compute()


def test_a_global_fit_outlives_its_workers(workers, monkeypatch):
    fit = fit_lines()
    before(monkeypatch, "results", workers.replace)
    assert_allclose(fit().parameters, np.c_[[2] * 4, range(4)], atol=1e-8)


def test_a_global_fit_on_a_paused_worker_is_a_memory_error(workers):
    fit = fit_lines()
    workers.pause()
    with dask.config.set({TIMEOUT: "0.1s"}), pytest.raises(MemoryError, match="paused"):
        fit()
