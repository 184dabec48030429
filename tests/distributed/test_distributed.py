"""One problem on a Dask cluster, against the same problem solved whole."""

import os
import signal
import sys
import threading
import time

import cloudpickle
import dask.array as da
import numpy as np
import pytest
from distributed import Client, LocalCluster
from numpy.testing import assert_allclose, assert_array_equal

import piazzi as pz

cloudpickle.register_pickle_by_value(sys.modules[__name__])
LOOPBACK = {"dashboard_address": None, "host": "tcp://127.0.0.1", "threads_per_worker": 1}
PARTS, SENSORS = range(3), 6


@pytest.fixture(scope="module")
def client():
    with LocalCluster(n_workers=2, processes=False, **LOOPBACK) as cluster, Client(cluster) as own:
        yield own


def sighting(sensor, scale, point, seen):
    return scale * (pz.SE2(sensor).inverse() @ point) - seen


def start():
    truth = np.random.default_rng(0).normal(0, [3, 3, 0.5], (SENSORS, 3))
    noise = np.random.default_rng(1).normal(0, 0.2, truth.shape)
    return truth, truth + noise * (np.arange(SENSORS) > 1)[:, None], np.array([1.2])


def add_part(problem, part, sensors, scale, features=()):
    """Sensors see points. Part 2 has no use for the last sensor."""
    random, truth = np.random.default_rng(10 + part), start()[0]
    points, index = random.normal(0, 4, (20, 2)), np.repeat(np.arange(20), 3)
    seers = (7 * index + np.arange(60)) % (SENSORS - (part == 2))
    seen = pz.SE2(truth[seers]).inverse() @ points[index] + random.normal(0, 0.05, (60, 2))
    points += random.normal(0, 0.5, points.shape)
    loss = pz.CauchyLoss(0.2) if "loss" in features else None
    cost = pz.numeric_diff(sighting, vectorized=True) if "numeric" in features else sighting
    problem.add_residual_blocks(cost, loss, [(sensors, seers), scale, (points, index)], [seen])
    if "gauge" not in features:
        problem.set_parameter_block_constant(sensors[:2])
    if "manifold" in features:
        problem.set_manifold(sensors, pz.SE2.manifold())
        problem.set_manifold(points[0], pz.SphereManifold(2))
        problem.set_parameter_block_constant(points[1])
    if "bounds" in features:
        problem.set_bounds(scale, 1.01, 2)
        if part == 1:
            problem.set_bounds(points, -3, 3)
    if "chain" in features:
        steps = np.diff(points, axis=0)
        problem.add_residual_blocks(
            lambda a, b, z: b - a - z, None, [points[:-1], points[1:]], [steps]
        )
    return points


def builder(*features):
    def build(part, sensors, scale):
        problem = pz.Problem()
        return problem, add_part(problem, part, sensors, scale, features)

    return build


def solve_whole(*features, **options):
    problem, (_, sensors, scale) = pz.Problem(), start()
    points = [add_part(problem, part, sensors, scale, features) for part in PARTS]
    summary = pz.solve(problem, **{"linear_solver_type": "sparse_schur"} | options)
    return problem, summary, sensors, scale, points


def solve_spread(client, build, **options):
    _, sensors, scale = start()
    summary, futures = pz.solve_distributed(
        build, PARTS, shared=[sensors, scale], client=client, **options
    )
    return summary, sensors, scale, client.gather(futures)


CG = {"linear_solver_type": "iterative_schur", "preconditioner_type": "schur_jacobi"}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("features", "options"),
    [
        (["loss", "manifold"], {}),
        (["bounds"], {}),
        (["chain", "loss"], {"trust_region_strategy_type": "dogleg"}),
        (["numeric"], {"use_nonmonotonic_steps": True}),
        ([], CG),
    ],
)
def test_it_takes_the_steps_of_the_whole_problem(client, features, options):
    options = options | {"max_num_iterations": 8}
    _, expected, *whole = solve_whole(*features, **options)
    summary, *found = solve_spread(client, builder(*features), **options)
    for field in "cost", "step_norm", "trust_region_radius", "gradient_max_norm":
        ours, theirs = (
            [getattr(each, field) for each in s.iterations] for s in (summary, expected)
        )
        assert_allclose(ours, theirs, rtol=1e-4 if field != "cost" else 1e-8, atol=1e-7)
    for ours, theirs in zip(found, whole):
        assert_allclose(ours, theirs, atol=1e-7)
    for field, value in expected.as_dict().items():
        if field.startswith(("num_param", "num_eff", "num_residual_b", "num_residuals", "stop")):
            assert getattr(summary, field) == value, field


FAR_ORIGIN = np.array([4.6e6, -5.3e6, 5.1e6])


def far_sighting(rotation, position, point, seen):
    return pz.SO3(rotation).inverse() @ (point - position) - seen


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(2))
def test_the_answer_is_the_local_one_at_any_origin_sign_and_gauge(client, seed):
    """Seed 0 holds a sensor, and any other leaves the gauge free."""
    random = np.random.default_rng(seed)
    attitudes = pz.SO3.exp(random.normal(0, 1, (4, 3)))
    places = random.normal(0, 5, (4, 3))
    points = random.normal(0, 10, (len(PARTS), 8, 3))
    point, sensor = np.indices((8, 4)).reshape(2, -1)
    seen = [attitudes[sensor].inverse() @ (own[point] - places[sensor]) for own in points]
    seen = random.normal(seen, 0.01)
    points = random.normal(points + FAR_ORIGIN, 0.1)
    positions = random.normal(places + FAR_ORIGIN, 0.1)
    rotations = np.array((attitudes @ pz.SO3.exp(random.normal(0, 0.02, (4, 3)))).array)
    signs = random.permutation([[1], [-1], [1], [-1]])

    def add(problem, part, rotations, positions):
        own = points[part].copy()
        blocks = [(rotations, sensor), (positions, sensor), (own, point)]
        problem.add_residual_blocks(far_sighting, None, blocks, [seen[part]])
        problem.set_manifold(rotations, pz.SO3.manifold())
        if seed == 0:
            problem.set_parameter_block_constant(rotations[0])
            problem.set_parameter_block_constant(positions[0])
        return own

    def build(part, *shared):
        problem = pz.Problem()
        return problem, add(problem, part, *shared)

    shared = [signs * rotations, positions.copy()]
    summary, futures = pz.solve_distributed(build, PARTS, shared=shared, client=client)
    whole = pz.Problem()
    expected_points = [add(whole, part, rotations, positions) for part in PARTS]
    expected = pz.solve(whole, linear_solver_type="sparse_schur")

    assert summary.termination_type == expected.termination_type == "CONVERGENCE"
    # At the minimum the cost is half a chi-square of 198 degrees of freedom, times the variance.
    assert_allclose(summary.final_cost, 198 * 0.01**2 / 2, rtol=0.4)
    assert_allclose(summary.final_cost, expected.final_cost, rtol=1e-6)
    assert_allclose(signs * shared[0], rotations, rtol=0, atol=1e-7)
    assert_allclose(shared[1], positions, rtol=0, atol=1e-6)
    assert_allclose(client.gather(futures), expected_points, rtol=0, atol=1e-6)


def misaligned(array):
    moved = np.ndarray(array.shape, array.dtype, bytearray(array.nbytes + 1), offset=1)
    moved[...] = array
    return moved


@pytest.mark.slow
def test_messages_and_chunks_may_arrive_at_any_byte(client, monkeypatch):
    async def gather(futures, original=client.gather, **options):
        answers = await original(futures, **options)
        for answer in answers:
            for index, message in answer.messages.items():
                if isinstance(message, np.ndarray):
                    answer.messages[index] = misaligned(message)
        return answers

    def either(futures, original=client.gather, **options):
        is_of_a_solve = options.get("asynchronous")
        return (gather if is_of_a_solve else original)(futures, **options)

    monkeypatch.setattr(client, "gather", either)
    t = np.arange(5.0)
    ys = da.from_array(2 * t + t[:4, None], chunks=(2, 5)).map_blocks(misaligned)
    for shared in [], ["a"]:
        fits = pz.fit_batch(lambda t, a, b: a * t + b, t, ys, shared=shared).compute()
        assert_allclose(fits.parameters, np.c_[[2] * 4, t[:4]], atol=1e-8)


def test_the_covariance_is_that_of_the_whole_problem(client):
    problem, _, sensors, scale, _ = solve_whole("manifold", "chain")
    summary, *shared, _ = solve_spread(client, builder("manifold", "chain"), covariance=True)
    expected = pz.Covariance(problem)
    assert_allclose(summary.covariance.matrix(), expected.matrix([sensors, scale]), 1e-6, 1e-12)
    for tangent in False, True:
        found = summary.covariance.marginals(shared[0], tangent)
        assert_allclose(found, expected.marginals(sensors, tangent=tangent), 1e-6, 1e-12)


def test_a_free_gauge_has_no_covariance(client):
    with pytest.warns(pz.PiazziWarning, match="gauge"):
        summary, *_ = solve_spread(client, builder("gauge"), covariance=True, max_num_iterations=1)
    assert summary.covariance is None


@pytest.mark.parametrize(
    ("edit", "error", "message"),
    [
        (lambda p, s: p.set_parameter_block_constant(s[3]), ValueError, "0 and 2 .* hold row 3"),
        (lambda p, s: p.set_bounds(s[5], 0, 1), ValueError, "0 and 2 .* bounds of row 5"),
        (lambda p, s: p.set_manifold(s, pz.SE2.manifold()), ValueError, "0 and 2 .* manifold"),
        (lambda p, s: s.fill(0), ValueError, "changed the values"),
        (lambda p, s: {}["missing"], KeyError, "missing"),
    ],
)
def test_a_fault_of_one_part_comes_back_by_name(client, edit, error, message):
    def build(part, sensors, scale):
        problem, points = builder()(part, sensors, scale)
        if part == 2:
            edit(problem, sensors)
        return problem, points

    with pytest.raises(error, match=message):
        solve_spread(client, build)


def test_an_array_that_no_part_uses_is_refused(client):
    scale = np.ones(1)
    with pytest.raises(ValueError, match=r"no part uses shared\[1\]"):
        solve_spread(client, lambda part, sensors, _: builder()(part, sensors, scale.copy()))


def test_a_part_that_uses_no_shared_block_is_warned_of(client):
    def build(part, sensors, scale):
        return builder()(part, *(each.copy() if part == 1 else each for each in (sensors, scale)))

    with pytest.warns(pz.PiazziWarning, match="part 1 uses no shared block"):
        solve_spread(client, build, max_num_iterations=0)


def test_a_failed_build_leaves_no_task_on_the_cluster(client):
    def build(part, sensors, scale):
        return builder()([0, 1][part], sensors, scale)

    before = set(client.cluster.scheduler.tasks)
    with pytest.raises(IndexError) as kept_with_its_frames:
        solve_spread(client, build)
    while set(client.cluster.scheduler.tasks) - before:  # The timeout of the test ends a leak.
        time.sleep(0.05)
    assert "out of range" in str(kept_with_its_frames.value)


def test_a_part_that_cannot_start_is_named(client):
    def build(part, sensors, scale):
        problem, points = builder()(part, sensors, scale)
        points[4] += np.nan if part == 1 else 0
        return problem, points

    summary, sensors, *_ = solve_spread(client, build)
    assert summary.termination_type == "FAILURE" and "In part 1" in summary.message
    assert_array_equal(sensors, start()[1])


def test_an_interrupt_leaves_an_accepted_iterate_and_a_clean_cluster(client):
    def interrupt(iteration):
        if iteration.iteration == 2:
            raise KeyboardInterrupt

    _, sensors, scale = start()
    with pytest.raises(KeyboardInterrupt):
        pz.solve_distributed(
            builder(), PARTS, shared=[sensors, scale], callbacks=[interrupt], progress=True
        )
    assert_allclose(sensors, solve_whole(max_num_iterations=2)[2], atol=1e-9)
    for thread in threading.enumerate():
        if thread.name == "piazzi-part":
            thread.join(30)
            assert not thread.is_alive()


@pytest.mark.slow
@pytest.mark.parametrize("loss", [None, pz.SoftLOneLoss(0.1)])
def test_a_global_fit_of_a_dask_array_is_that_of_its_values(client, random, loss):
    def decay(t, amplitude, rate, offset):
        return amplitude * np.exp(-rate * t) + offset

    t = np.linspace(0, 4, 30)
    ys = random.normal(decay(t, random.uniform(1, 3, (5, 4, 1)), 1.3, 0.2), 0.05)
    ys[:2, :3] = np.nan
    options = {"p0": [1, 1, 0], "shared": ["rate"], "bounds": ([0, 0, 0.19], 9), "loss": loss}
    expected = pz.fit_batch(decay, t, ys, **options)
    chunked = da.from_array(ys, chunks=((2, 0, 3), 3, 10))
    found = pz.fit_batch(decay, t, chunked, **options).compute()
    for field in "parameters", "covariance", "cost", "status", "at_bound", "degrees_of_freedom":
        assert_allclose(getattr(found, field), getattr(expected, field), 1e-6, 1e-12, err_msg=field)


@pytest.mark.slow
def test_a_worker_that_dies_and_one_that_joins_change_nothing():
    with LocalCluster(n_workers=2, **LOOPBACK) as cluster, Client(cluster) as client:

        def upset(iteration):
            if iteration.iteration == 2:
                address, process = min(client.run(os.getpid).items())
                os.kill(process, signal.SIGTERM)
                while address in client.nthreads():
                    time.sleep(0.05)

        # The worker's nanny starts another in its place.
        _, expected, *whole = solve_whole("loss", max_num_iterations=5)
        summary, *found = solve_spread(
            client, builder("loss"), callbacks=[upset], max_num_iterations=5
        )
    assert summary.num_rebuilt_parts > 0
    assert_allclose(*([each.cost for each in s.iterations] for s in (summary, expected)), rtol=1e-9)
    for ours, theirs in zip(found, whole):
        assert_allclose(ours, theirs, atol=1e-8)
