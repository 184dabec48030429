"""Solving each independent part of one problem on its own."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from .. import _core
from .._common.display import html_table
from .._common.records import ExportedProblem
from .._common.typing import AnyArray, Array, Block, Unpack
from .._minimizer.enums import StopReason, TerminationType
from .._minimizer.keywords import BatchKeywords
from .._minimizer.observer import progress_bar
from .._minimizer.options import SolverOptions, native_options
from .._modelling.confirmation import confirmed
from .._modelling.problem import Problem, check_problem
from .executor import count_workers, run_all
from .problems import RESIDUALS_PER_TASK, batch_options

if TYPE_CHECKING:
    from concurrent.futures import Executor

Fields = dict[str, Any]


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class Parts:
    """The result of `solve_parts`.

    Each field is an array with one entry for each part. Parts are numbered in the order of their
    first parameter block.
    """

    success: AnyArray
    """Whether the part is at a minimum, and no parameter has lost its effect."""
    termination_type: AnyArray
    """How it ended, as members of `TerminationType`."""
    stop_reason: AnyArray
    """Why it ended, as members of `StopReason`."""
    is_flat: AnyArray
    """Whether a parameter has lost its effect on the cost, as in `Summary.flat_blocks`."""
    initial_cost: Array
    """The cost at the start, or NaN if it could not be evaluated."""
    final_cost: Array
    """The cost at the values now in the arrays, or NaN if the part's own code raised."""
    num_iterations: AnyArray
    """The accepted and rejected steps."""
    _source: tuple[Problem, _core.Partition] | None = field(default=None)

    def of(self, block: Block) -> Any:
        """The part of a block or of each row of a table, or -1 if it was constant or unused."""
        if self._source is None:
            raise ValueError("parts that were pickled or copied no longer know their problem")
        problem, partition = self._source
        return problem._native.parts_of(partition, block)

    def __len__(self) -> int:
        return len(self.success)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_source": None}

    def _counts(self) -> list[tuple[str, int]]:
        counts = [
            (kind.name, int(np.count_nonzero(self.termination_type == kind)))
            for kind in TerminationType
        ]
        counts.append(("flat", int(np.count_nonzero(self.is_flat))))
        return [(name, count) for name, count in counts if count]

    def __repr__(self) -> str:
        counts = ", ".join(f"{count} {name}" for name, count in self._counts())
        return f"<Parts: {counts or 'none'}>"

    def _repr_html_(self) -> str:
        return html_table(f"{len(self)} parts", self._counts())


def solve_parts(
    problem: Problem,
    options: SolverOptions | None = None,
    executor: Executor | None = None,
    progress: bool = False,
    **overrides: Unpack[BatchKeywords],
) -> Parts:
    """Solves each independent part of a problem as if alone, and updates the arrays in place.

    A part is a connected component of the variable blocks; constant blocks connect nothing. Each
    part has its own trust region, stop test and status, and one that fails spoils no other. The
    results do not depend on the number of threads.

    If a part's cost, loss or manifold raises, the others are still solved. The first exception is
    then raised, with the result in its attribute `parts`. An exception from a vectorized cost, or
    Ctrl-C, stops all parts at their best iterates.

    Args:
        problem: The problem.
        options: The options for all parts. Keywords override them. `max_solver_time_in_seconds`
            limits the whole call, or each task on an executor.
        executor: Any `concurrent.futures` executor, such as a Dask client's `get_executor()`. Each
            task gets one thread unless `num_threads` says otherwise. The default is this machine's
            threads.
        progress: Whether to show a progress bar.
    """
    given, progress = batch_options(options, overrides, progress)
    return confirmed(
        [check_problem(problem)], lambda: _solve(problem, given, executor, progress), is_solve=True
    )


def _solve(
    problem: Problem, given: dict[str, Any], executor: Executor | None, progress: bool
) -> Parts:
    native = problem._native
    with progress_bar(progress, len(native.partition()) if progress else 0, "part") as bar:
        if executor is None:
            report = None if bar is None else lambda finished: bar.update(finished - bar.n)
            fields = _with_members(native.solve_parts(native_options(given), report))
        else:
            given = {"num_threads": 1} | native_options(given)
            fields = _solve_elsewhere(problem, given, executor, bar)
        if bar is not None:
            bar.update(bar.total - bar.n)
    first_error = fields.pop("first_error")
    parts = Parts(_source=(problem, fields.pop("partition")), **fields)
    if first_error is not None:
        first_error.parts = parts
        raise first_error
    return parts


def _with_members(fields: Fields) -> Fields:
    """Replaces the native form of each enumeration, names and places, by an array of members."""
    for name, kind in ("termination_type", TerminationType), ("stop_reason", StopReason):
        names, places = fields[name]
        members = np.empty(len(names), object)
        members[:] = [kind(each) for each in names]
        fields[name] = members[places]
    return fields


def _solve_exported(exported: ExportedProblem, options: dict[str, Any]) -> tuple[Fields, Array]:
    native = _core.Problem.restore(exported)
    fields = _with_members(native.solve_parts(options, None))
    del fields["partition"]
    return fields, native.values()


def _solve_elsewhere(
    problem: Problem, options: dict[str, Any], executor: Executor, bar: Any
) -> Fields:
    native = problem._native
    num_workers = count_workers(executor)
    partition = native.partition()
    if not len(partition) or problem._evaluation_callback is not None:
        # There is nothing to send, or this raises.
        return _with_members(native.solve_parts(options, None))
    _core.validate_options(options, [])
    count = max(4 * num_workers, problem.num_residuals // RESIDUALS_PER_TASK)
    pieces = native.export_pieces(partition, count)
    values = native.values()
    results: dict[int, Fields] = {}
    tasks = (((task, places), (piece, options)) for task, (places, piece) in enumerate(pieces))
    try:
        for (task, places), (fields, solved) in run_all(executor, _solve_exported, tasks):
            results[task] = fields
            values[places] = solved
            if bar is not None:
                bar.update(len(fields["success"]))
    finally:
        native.assign(values)
    ordered = [results[task] for task in range(len(pieces))]
    errors = [fields.pop("first_error") for fields in ordered]
    joined = {name: np.concatenate([fields[name] for fields in ordered]) for name in ordered[0]}
    first_error = next((error for error in errors if error is not None), None)
    return joined | {"partition": partition, "first_error": first_error}
