"""A large bundle adjustment in one process, and in four on a Dask cluster."""

import resource
from time import perf_counter
from typing import Any

import inputs
import models
import numpy as np
from registry import Result, case

import piazzi as pz

NUM_PARTS = 4


@case
def write_parts(path: str, millions: int) -> Result:
    """The ring road, cut by its points into stretches."""
    scene = inputs.ring_road(1000 * millions, 200_000 * millions)
    arrays = {"cameras": scene.cameras}
    for name in "points", "camera_index", "observations":
        pieces = np.split(getattr(scene, name), NUM_PARTS)
        arrays |= {f"{name}{part}": piece for part, piece in enumerate(pieces)}
    with open(path, "wb") as file:
        np.savez(file, **arrays)
    return {}


def add_part(problem: pz.Problem, path: str, part: int, cameras: Any) -> Any:
    with np.load(path) as file:
        points, index = file[f"points{part}"], file[f"camera_index{part}"]
        blocks = [(cameras, index), (points, np.repeat(np.arange(len(points)), 5))]
        problem.add_residual_blocks(
            models.reprojection, None, blocks, [file[f"observations{part}"]]
        )
    return points


def peak_megabytes() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024


@case
def whole(path: str) -> Result:
    start, problem, cameras = perf_counter(), pz.Problem(), np.load(path)["cameras"]
    for part in range(NUM_PARTS):
        add_part(problem, path, part, cameras)
    summary = pz.solve(problem, num_threads=2)
    seconds, iterations = perf_counter() - start, len(summary.iterations)
    return {"seconds": seconds, "cost": summary.final_cost, "iterations": iterations}


@case
def spread(path: str) -> Result:
    """The clock starts once the cluster is up. The memory is that of the largest process."""
    from distributed import Client, LocalCluster

    def build(part: int, cameras: Any) -> tuple[pz.Problem, Any]:
        problem = pz.Problem()
        return problem, add_part(problem, path, part, cameras)

    settings = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    cluster = LocalCluster(n_workers=NUM_PARTS, **settings)
    with cluster, Client(cluster, direct_to_workers=True) as client:
        start, cameras = perf_counter(), np.load(path)["cameras"]
        summary, _ = pz.solve_distributed(build, range(NUM_PARTS), shared=[cameras], client=client)
        seconds, workers = perf_counter() - start, client.run(peak_megabytes).values()
    return {
        "seconds": seconds,
        "cost": summary.final_cost,
        "iterations": len(summary.iterations),
        "megabytes": max(peak_megabytes(), *workers),
        "client_megabytes": peak_megabytes(),
        "megabytes_per_solve": (summary.bytes_received + summary.bytes_sent)
        / summary.num_linear_solves
        / 1e6,
    }
