"""A sliding window over a planar trajectory, beside GTSAM."""

import resource
from collections.abc import Callable
from time import perf_counter

import models
import numpy as np
from registry import Result, case

import piazzi as pz

WINDOW = 50
# Each pose is measured from the poses this many frames before it.
SPANS = np.array([1, 2, 5])
SIGMA = np.array([0.02, 0.02, 0.005])
STEP = np.array([1.0, 0.0, 0.02])

# Takes a frame's number and its measurements, and returns the seconds that the library took.
Frame = Callable[[int, np.ndarray], float]


def our_window() -> Frame:
    poses, problem = np.zeros((WINDOW + 1, 3)), pz.Problem()
    problem.add_parameter_block(poses)
    problem.set_parameter_block_constant(poses[0])
    smoother, cost = pz.Smoother(problem), pz.autodiff(models.planar_edge)
    roots = np.tile(np.diag(1 / SIGMA), (len(SPANS), 1, 1))

    def frame(k: int, measured: np.ndarray) -> float:
        now, earlier = k % len(poses), (k - SPANS[: len(measured)]) % len(poses)
        poses[now] = (pz.SE2(poses[earlier[0]]) @ pz.SE2(measured[0])).array
        start = perf_counter()
        blocks = [(poses, earlier), (poses, now)]
        problem.add_residual_blocks(cost, None, blocks, [measured, roots[: len(measured)]])
        smoother.update()
        if k >= WINDOW:
            problem.marginalize((poses, (k - WINDOW) % len(poses)))
        return perf_counter() - start

    return frame


def their_window() -> Frame:
    import gtsam

    smoother = gtsam.IncrementalFixedLagSmoother(WINDOW - 0.5)
    noise = gtsam.noiseModel.Diagonal.Sigmas(SIGMA)
    latest = gtsam.Pose2()

    def frame(k: int, measured: np.ndarray) -> float:
        nonlocal latest
        graph, values, stamps = gtsam.NonlinearFactorGraph(), gtsam.Values(), {k: k}
        if k == 1:
            graph.add(gtsam.PriorFactorPose2(0, latest, noise))
            values.insert(0, latest)
            stamps[0] = 0
        values.insert(k, latest.compose(gtsam.Pose2(*measured[0])))
        for span, each in zip(SPANS, measured, strict=False):
            graph.add(gtsam.BetweenFactorPose2(k - span, k, gtsam.Pose2(*each), noise))
        start = perf_counter()
        smoother.update(graph, values, stamps)
        latest = smoother.calculateEstimatePose2(k)
        return perf_counter() - start

    return frame


@case
def window(library: str, count: int) -> Result:
    """The mean time of the last 2,000 frames, and the growth of memory after the first 2,000."""
    frame = our_window() if library == "piazzi" else their_window()
    motions = pz.SE2.exp(np.outer(SPANS, STEP)).array
    random, seconds, early = np.random.default_rng(0), np.ones(2000), 0
    for k in range(1, count + 1):
        measured = random.normal(motions, SIGMA)[k >= SPANS]
        seconds[k % len(seconds)] = frame(k, measured)
        if k == len(seconds):
            early = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    grown = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - early
    return {"seconds": seconds.mean(), "grown_megabytes": grown / 1024}
