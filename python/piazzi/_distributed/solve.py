"""Solving one problem whose parts are on the workers of a Dask cluster."""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from .. import _core
from .._common.typing import Array, Unpack
from .._errors import warn
from .._minimizer.keywords import SolveKeywords
from .._minimizer.observer import observing
from .._minimizer.options import SolverOptions, merge, native_options, refuse
from .._minimizer.summary import ROUTINE_FRACTION, Summary, filled, make_summary
from .._modelling.problem import Problem
from .cluster import Cluster, check_client
from .covariance import SharedCovariance
from .shared import Settings, apply_agreed, read_settings
from .worker import Exchange, Program

_CHOICES = {
    "linear_solver_type": ("AUTO", "DENSE_SCHUR", "SPARSE_SCHUR", "ITERATIVE_SCHUR"),
    "preconditioner_type": ("JACOBI", "SCHUR_JACOBI"),
}


@dataclass(frozen=True, kw_only=True, repr=False)
class DistributedSummary(Summary):
    """How a distributed solve went. Its `flat_blocks` are the shared ones."""

    covariance: SharedCovariance | None
    """The covariance of the shared blocks, if it was asked for and exists."""
    num_flat_private_blocks: int
    """How many private blocks have lost their effect on the cost."""
    num_rebuilt_parts: int
    """How often a part was built again, because its worker was lost."""
    bytes_received: int
    """The numbers that the parts sent to the client, in bytes."""
    bytes_sent: int
    """The size of its replies."""

    def as_dict(self) -> dict[str, Any]:
        """All fields as plain values, apart from the covariance."""
        return {name: value for name, value in super().as_dict().items() if name != "covariance"}


class _Report(NamedTuple):
    """A part's last message."""

    obstacle: str | None
    """Why it could not be evaluated at the start."""
    num_flat_blocks: int


def _prepare(
    build: Callable[..., Any],
    shared: list[Array],
    options: dict[str, Any],
    covariance: bool,
    source: Any,
) -> Program:
    copies = [array.copy() for array in shared]
    built = build(source, *copies)
    problem, *kept = built if isinstance(built, tuple) and built else [built]
    if not isinstance(problem, Problem):
        raise TypeError(f"build must return a Problem and its private arrays, not {built!r}")
    for k, (copy, array) in enumerate(zip(copies, shared)):
        if not np.array_equal(copy, array, equal_nan=True):
            raise ValueError(f"build has changed the values of shared[{k}]; set them on the client")
        problem.add_parameter_block(copy, name=f"shared[{k}]")

    def program(exchange: Exchange) -> tuple[_Report, Any]:
        exchange([read_settings(problem, copy) for copy in copies])
        selections = [problem._select(copy) for copy in copies]
        found = _core.solve_as_part(problem._native, selections, options, covariance, exchange)
        flat = found["summary"].flat_blocks() or []
        num_private = sum("shared[" not in block["name"] for block in flat)
        return _Report(found["obstacle"], num_private), kept[0] if len(kept) == 1 else tuple(
            kept
        ) or None

    return program


def _warn_of_loose_parts(settings: Sequence[Sequence[Settings]]) -> None:
    """A part that uses no shared block has probably made a copy of its own by mistake."""
    for index, own in enumerate(settings):
        if any(each.has_residuals for each in own) and not any(each.is_used.any() for each in own):
            warn(
                f"part {index} uses no shared block, so it has no effect on them; build must use "
                "the copies that it gets as arguments"
            )
            return


def _check_options(given: dict[str, Any]) -> None:
    refuse(given, "solve_distributed", "does not apply to solve_distributed")
    for name, choices in _CHOICES.items():
        if given.get(name, choices[0]) not in choices:
            raise ValueError(
                f"{name} must be one of {', '.join(choices)} in solve_distributed, not "
                f"{given[name]}"
            )
    _core.validate_options(native_options(given), [])


def solve_distributed(
    build: Callable[..., Any],
    parts: Iterable[Any],
    *,
    shared: Sequence[Array],
    client: Any = None,
    covariance: bool = False,
    options: SolverOptions | None = None,
    **overrides: Unpack[SolveKeywords],
) -> tuple[DistributedSummary, list[Any]]:
    """Minimizes the sum of many problems that have some blocks in common, on a Dask cluster.

    It takes the steps that `solve` would take on the whole. Each part stays on its worker, and one
    whose worker is lost is built again. After an exception or Ctrl-C the shared arrays hold the
    start or an accepted iterate.

    Args:
        build: Called on a worker as `build(part, *copies)`, with its own copies of the part and
            of each shared array. It returns a `Problem`, followed by any arrays to keep. It must
            make the same problem each time. The parts must agree on the constants, manifolds and
            bounds of shared blocks.
        parts: What tells `build` which part to make, such as file names. A Dask future or
            collection arrives as its value.
        shared: Blocks or tables of blocks. They are updated in place.
        client: A Dask client. The default is the current one.
        covariance: Whether to compute `summary.covariance`.
        options: As for `solve`. Each part uses one thread, unless `num_threads` says otherwise.
        **overrides: Single options.

    Returns:
        The summary, and for each part a future of the solved arrays that `build` returned.

    Raises:
        MemoryError: If a part's worker stays paused for lack of memory.
        PiazziError: If no workers return, or a lost part cannot be built again.
    """
    given = merge(options, overrides)
    sources = list(parts)
    _check_options(given)
    if not callable(build):
        raise TypeError(f"build must be a function, not {build!r}")
    if not isinstance(shared, (list, tuple)):
        raise TypeError("shared must be a list of arrays, such as shared=[cameras]")
    if not shared or not sources:
        raise ValueError(
            "there must be a part and a shared array; for independent parts use solve_parts"
        )
    arrays = list(shared)
    whole = Problem()
    for k, array in enumerate(arrays):
        whole.add_parameter_block(array, name=f"shared[{k}]")
    if whole.num_parameters != sum(array.size for array in arrays):
        raise ValueError("shared lists the same memory twice")
    plain = native_options(given)
    prepare = functools.partial(
        _prepare, build, arrays, {"num_threads": 1} | plain, bool(covariance)
    )

    with Cluster(check_client(client), prepare, sources) as cluster:
        settings = cluster.gather()
        for k, array in enumerate(arrays):
            apply_agreed(whole, array, f"shared[{k}]", [own[k] for own in settings])
        _warn_of_loose_parts(settings)
        cluster.reply([None])
        with observing(given) as observer:
            found = _core.coordinate(
                whole._native, plain, False, bool(covariance), cluster, observer
            )
        reports = cluster.gather()
        futures = cluster.results()

    summary = make_summary(found["summary"])
    obstacles = [f" In part {k}: {own.obstacle}" for k, own in enumerate(reports) if own.obstacle]
    num_flat = sum(report.num_flat_blocks for report in reports)
    if (
        summary.termination_type == "CONVERGENCE"
        and num_flat > ROUTINE_FRACTION * summary.num_parameter_blocks_reduced
    ):
        warn(
            f"in {num_flat} private blocks a parameter has no effect, so a better start may reach "
            "a lower cost"
        )
    has_covariance = "marginals" in found
    if covariance and not has_covariance and summary.is_solution_usable:
        warn(
            "the residuals do not determine the shared blocks, so summary.covariance is None; fix "
            "the gauge by holding blocks constant or adding a prior"
        )
    fields = {
        "message": summary.message + "".join(obstacles[:1]),
        "covariance": SharedCovariance(whole, arrays, found) if has_covariance else None,
        "num_flat_private_blocks": num_flat,
        "num_rebuilt_parts": cluster.num_rebuilt,
        "bytes_received": cluster.bytes_received,
        "bytes_sent": cluster.bytes_sent,
    }
    return filled(DistributedSummary, vars(summary) | fields), futures
