"""What is compared with what, and the ratio that each should reach."""

import os
from collections.abc import Iterator
from pathlib import Path

from harness import Row, ceres, generated, python

DATA = Path(os.environ.get("PIAZZI_DATA", "")).resolve()
SCENES = {
    name: str(DATA / f"bal/problem-{size}-pre.txt")
    for name, size in [
        ("Dubrovnik-16", "16-22106"),
        ("Trafalgar-21", "21-11315"),
        ("Ladybug-49", "49-7776"),
    ]
}
GRAPHS = {
    name: str(DATA / f"g2o/{name}.g2o")
    for name in ("M3500", "city10000", "parking-garage", "sphere2500")
}
DUBROVNIK, LADYBUG, GARAGE = SCENES["Dubrovnik-16"], SCENES["Ladybug-49"], GRAPHS["parking-garage"]


def solves() -> Iterator[Row]:
    """Whole solves against C++ Ceres."""
    for name, path in SCENES.items():
        yield Row(name, python("bal", path), ceres("bal", path, "DENSE_SCHUR", 2, 100), 4)
    tracks = str(DATA / "tracks/herzjesu-25-35820-pre.txt")
    yield Row("Herz-Jesu", python("bal", tracks), ceres("bal", tracks, "DENSE_SCHUR", 2, 100), 4)
    ring = generated("write_ring_road", 1)
    yield Row("ring road, 1M", python("bal", ring), ceres("bal", ring, "SPARSE_SCHUR", 2, 100), 4)
    for name, path in GRAPHS.items():
        yield Row(name, python("g2o", path), ceres("g2o", path, 2, 100), 3)
    peaks = ceres("peaks", generated("write_peaks"), 2)
    yield Row("50,000 peak fits (TinySolver)", python("fit_batch", 50_000), peaks, 2)
    resections = ceres("resection", generated("write_resections"), 2)
    yield Row("20,000 resections (TinySolver)", python("resections"), resections, 1.5)
    arms = ceres("arm", generated("write_arms"), 2)
    yield Row("10,000 arms with limits", python("arms", "solve_parts"), arms, 10)


def covariances() -> Iterator[Row]:
    """All marginal covariances."""
    theirs = ceres("g2o", GARAGE, 2, 100, "covariance")
    yield Row("parking-garage, against Ceres", python("g2o_marginals", GARAGE), theirs, 50)
    for name in ("parking-garage", "sphere2500"):
        sides = (python(case, GRAPHS[name]) for case in ("g2o_marginals", "gtsam_marginals"))
        yield Row(f"{name}, against GTSAM", next(sides), next(sides), 4)
    yield Row(
        "Dubrovnik-16, against five of our iterations",
        python("bal_marginals", DUBROVNIK),
        python("bal", DUBROVNIK),
        1,
        their_field="seconds_per_iteration",
        factor=5,
    )


def modelling() -> Iterator[Row]:
    """Building problems, and residuals that stay in Python."""
    ring, few = generated("write_ring_road", 1), {"max_num_iterations": 2}
    yield Row(
        "adding 1M observations, against Ceres",
        python("bal", ring, "bal", {"max_num_iterations": 0}),
        ceres("bal", ring, "CGNR", 2, 0),
        10,
        "add_seconds",
    )
    ours, theirs = (python("add_loop", LADYBUG, library) for library in ("piazzi", "pyceres"))
    yield Row("adding Ladybug-49 in a loop, against pyceres", ours, theirs, 1)
    for shape, target in (("callback", 1), ("vectorized", 10)):
        ours, theirs = python("bal", LADYBUG, shape, few), python("pyceres_bal", LADYBUG, 2)
        yield Row(f"two iterations of Ladybug-49, {shape}, against pyceres", ours, theirs, target)
    ours = python("bal", LADYBUG, "vectorized", {"function_tolerance": 1e-4})
    yield Row("Ladybug-49, vectorized, against SciPy", ours, python("scipy_bal", LADYBUG, 1e-4), 10)


def fits() -> Iterator[Row]:
    """The time of one fit."""
    field, batch = "seconds_per_fit", python("fit_batch", 100_000)
    loop = python("fit_loop", "scipy", 2000, 64)
    yield Row("in a batch, against a `curve_fit` loop", batch, loop, 100, field)
    for count, samples, target in ((1000, 50, 1), (1, 1_000_000, 5)):
        ours, theirs = (python("fit_loop", side, count, samples) for side in ("piazzi", "scipy"))
        yield Row(f"alone, {samples:,} samples, against `curve_fit`", ours, theirs, target, field)
    ours, theirs = (
        python("fit_loop", side, 500, 64, "blurred_peak") for side in ("piazzi", "scipy")
    )
    yield Row("called back, against `curve_fit`", ours, theirs, 1, field)
    poisson, gaussian = (python("fit_counts", name) for name in ("poisson", "gaussian"))
    yield Row("50,000 Poisson fits, against Gaussian ones", poisson, gaussian, 1 / 1.5)
    together, apart = (python("fit_one_width", shared) for shared in (["width"], []))
    yield Row("a global fit of 10,000 curves, against separate fits", together, apart, 0.25)
    yield Row("among 1,000,000, against 100,000", python("fit_batch", 10**6), batch, 0.9, field)


def batches() -> Iterator[Row]:
    """Many small problems."""
    large, small = (python("triangulate", count) for count in (10**6, 10**5))
    yield Row("1,000,000 triangulations, against ten times 100,000", large, small, 0.9, factor=10)
    parts, batch = (python("arms", function) for function in ("solve_parts", "solve_batch"))
    yield Row("10,000 arms, `solve_parts` against `solve_batch`", parts, batch, 5)


def geometry() -> Iterator[Row]:
    """COLMAP models, outliers and Lie groups."""
    door = str(DATA / "colmap/lund_door")
    ours, theirs = (python("colmap", door, side) for side in ("piazzi", "pycolmap"))
    yield Row("the door model, perturbed, against pycolmap", ours, theirs, 5)
    for name in "intel", "CSAIL", "M3500":
        path = str(DATA / f"g2o/{name}.g2o")
        ours, theirs = (python("false_closures", path, side) for side in ("piazzi", "gtsam"))
        yield Row(f"{name} with false closures, against GTSAM's GNC", ours, theirs, 10)
    for name in "parking-garage", "sphere2500":
        groups, by_hand = (python(case, GRAPHS[name]) for case in ("group_graph", "g2o"))
        yield Row(f"{name} with `SE3`, against the residual by hand", groups, by_hand, 0.9)


def online() -> Iterator[Row]:
    """A frame of a sliding window of 50 poses."""
    ours, theirs = (python("window", side, 4000) for side in ("piazzi", "gtsam"))
    yield Row("against GTSAM's `IncrementalFixedLagSmoother`", ours, theirs, 1)
    yield Row("after 100,000 frames, against 4,000", python("window", "piazzi", 10**5), ours, 0.9)


def cluster() -> Iterator[Row]:
    """Ten million observations on four worker processes, against one process."""
    path = generated("write_parts", 10)
    yield Row(
        "`solve_distributed` against `solve`",
        python("spread", path),
        python("whole", path),
        1 / 1.5,
    )


def libraries() -> Iterator[Row]:
    """The time in the linear solver with our sparse Cholesky and with faer's, on one thread."""
    cases = {name: ("g2o_factor", path) for name, path in GRAPHS.items()}
    cases |= {
        "a grid of 24³ blocks of 3": ("grid", 24),
        "1,000 well connected cameras": ("crowd", 1000),
    }
    for name, arguments in cases.items():
        ours, theirs = (python(*arguments, library) for library in ("piazzi", "faer"))
        yield Row(name, ours, theirs, 1)


def scaling() -> Iterator[Row]:
    """Threads, size, iterative solvers and other block shapes."""
    ring, field = generated("write_ring_road", 1), "seconds_per_iteration"
    for name, path in (SCENES | {"ring road": ring}).items():
        two, one = (python("bal", path, "bal", {"num_threads": n}) for n in (2, 1))
        yield Row(f"{name}, two threads against one", two, one, 1.7)
    two, one = (python("fit_batch", 100_000, n) for n in (2, 1))
    yield Row("independent fits, likewise: what the machine allows", two, one, 1)
    few = {"max_num_iterations": 3}
    large, small = (python("bal", generated("write_ring_road", n), "bal", few) for n in (10, 1))
    yield Row(
        "an iteration on 10M observations, against ten on 1M", large, small, 0.9, field, None, 10
    )
    for solver, preconditioner in (("ITERATIVE_SCHUR", "SCHUR_JACOBI"), ("CGNR", "JACOBI")):
        options = few | {"linear_solver_type": solver, "preconditioner_type": preconditioner}
        options |= {"min_linear_solver_iterations": 50, "max_linear_solver_iterations": 50}
        ours, theirs = (
            python("bal", DUBROVNIK, "bal", options),
            ceres("bal", DUBROVNIK, solver, 2, 3),
        )
        name = f"a CG iteration of {solver}, against Ceres"
        yield Row(name, ours, theirs, 2, "seconds_per_cg_iteration")
    steady = {"max_num_iterations": 5, "function_tolerance": 0}
    for name, shape in [
        ("6 + 3 blocks with shared intrinsics", "split"),
        ("quaternion cameras", "quaternion"),
        ("a Cauchy loss", "robust"),
    ]:
        ours, usual = (python("bal", DUBROVNIK, each, steady) for each in (shape, "bal"))
        yield Row(f"an iteration with {name}, against BAL's shape", ours, usual, 1 / 1.5, field)
    again, first = (python(case, GRAPHS["city10000"]) for case in ("g2o_again", "g2o"))
    yield Row("planning city10000 again, against the first time", again, first, 10, "plan_seconds")


SECTIONS = {
    section.__name__: section
    for section in (
        solves,
        covariances,
        modelling,
        fits,
        batches,
        geometry,
        online,
        cluster,
        libraries,
        scaling,
    )
}
