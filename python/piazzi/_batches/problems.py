"""Solving many problems side by side."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from .. import _core
from .._common.records import ExportedProblem
from .._common.typing import Array, Unpack
from .._minimizer.keywords import BatchKeywords
from .._minimizer.observer import progress_bar
from .._minimizer.options import SolverOptions, merge, native_options, refuse
from .._minimizer.summary import Summary, make_summary, name_flat_blocks
from .._modelling.confirmation import Witnesses, confirmed
from .._modelling.problem import Problem, check_problem
from .executor import count_workers, run_all

if TYPE_CHECKING:
    from concurrent.futures import Executor

Outcome = Summary | Exception

RESIDUALS_PER_TASK = 200_000
_COMPARED_PROBLEMS = 32
"""Comparing a problem's traces with its functions can take as long as solving it."""


def batch_options(
    options: SolverOptions | None, overrides: Mapping[str, Any], progress: bool
) -> tuple[dict[str, Any], bool]:
    """The options for all members of a batch, and whether to show its progress."""
    given = merge(options, overrides)
    progress = given.pop("progress", False) or progress
    reason = "belongs to a single problem, so a batch cannot take it"
    refuse(given, "solve_batch", reason)
    return given, progress


def solve_batch(
    problems: Iterable[Problem],
    options: SolverOptions | None = None,
    executor: Executor | None = None,
    progress: bool = False,
    **overrides: Unpack[BatchKeywords],
) -> list[Summary]:
    """Solves independent problems in parallel, and returns their summaries in order.

    Each is solved as by `solve`, and its arrays are updated in place. They may share constant
    blocks but no variable one. If a problem's callback raises, the others are still solved; the
    first exception is then raised, with all outcomes in its attribute `outcomes`.

    Args:
        problems: The problems.
        options: The options for all. Keywords override them. The threads are divided among the
            problems; on an executor each task gets one unless `num_threads` says otherwise.
        executor: Any `concurrent.futures` executor, such as a Dask client's `get_executor()`. The
            default is this machine's threads.
        progress: Whether to show a progress bar.
    """
    members = [check_problem(problem, f"problems[{k}]") for k, problem in enumerate(problems)]
    given, progress = batch_options(options, overrides, progress)
    if len(set(map(id, members))) < len(members):
        raise ValueError("problems lists one problem twice, so its variable blocks would be shared")
    _core.check_disjoint([problem._native for problem in members])
    return confirmed(
        members,
        lambda: _solve(members, given, executor, progress),
        lambda summaries: _witnesses(members, summaries),
        is_solve=True,
    )


def _witnesses(problems: list[Problem], summaries: list[Summary] | None) -> Witnesses:
    """Those of some problems spread over the batch, and of those that ended worst."""
    places = range(len(problems))
    chosen = set(places[:: 1 + len(problems) // _COMPARED_PROBLEMS])
    if summaries is not None:
        costs = np.nan_to_num([summary.final_cost for summary in summaries], nan=np.inf)
        chosen.update(np.argsort(costs)[-_COMPARED_PROBLEMS:].tolist())
    return [each for place in sorted(chosen) for each in problems[place]._witnesses()]


def _solve(
    members: list[Problem], given: dict[str, Any], executor: Executor | None, progress: bool
) -> list[Summary]:
    natives = [problem._native for problem in members]
    with progress_bar(progress, len(members), "problem") as bar:
        if executor is None:
            report = None if bar is None else lambda finished: bar.update(finished - bar.n)
            outcomes = _outcomes(_core.solve_batch(natives, native_options(given), report))
        else:
            outcomes = _solve_elsewhere(
                members, {"num_threads": 1} | native_options(given), executor, bar
            )
        if bar is not None:
            bar.update(len(members) - bar.n)
    for outcome in outcomes:
        if not isinstance(outcome, Summary):
            vars(outcome)["outcomes"] = outcomes
            raise outcome
    return [outcome for outcome in outcomes if isinstance(outcome, Summary)]


def _outcomes(found: list[Any]) -> list[Outcome]:
    return [make_summary(each, True) if isinstance(each, _core.Summary) else each for each in found]


def _solve_exported(
    exported: list[ExportedProblem], options: dict[str, Any]
) -> list[tuple[Outcome, Array, list[Any]]]:
    """Each problem's outcome, its values and the positions of its flat blocks."""
    natives = [_core.Problem.restore(problem) for problem in exported]
    found = _core.solve_batch(natives, options, None)
    flat = [each.flat_slots() if isinstance(each, _core.Summary) else [] for each in found]
    return list(zip(_outcomes(found), [native.values() for native in natives], flat))


def _solve_elsewhere(
    problems: list[Problem], options: dict[str, Any], executor: Executor, bar: Any
) -> list[Outcome]:
    _core.validate_options(options, [])
    if any(problem._evaluation_callback is not None for problem in problems):
        raise ValueError(
            "a problem with an evaluation callback cannot go to an executor, since that reads the "
            "local arrays"
        )
    task_size = min(
        RESIDUALS_PER_TASK,
        sum(p.num_residuals + 1 for p in problems) / (4 * count_workers(executor)),
    )

    def tasks() -> Iterator[tuple[int, tuple[Any, ...]]]:
        start = size = 0
        for end, problem in enumerate(problems, 1):
            size += problem.num_residuals + 1
            if size >= task_size or end == len(problems):
                yield start, ([member._native.export() for member in problems[start:end]], options)
                start = end
                size = 0

    outcomes: dict[int, Outcome] = {}
    for start, results in run_all(executor, _solve_exported, tasks()):
        for index, (outcome, values, flat) in enumerate(results, start):
            problems[index]._native.assign(values)
            outcomes[index] = outcome
            if flat and isinstance(outcome, Summary):
                name_flat_blocks(outcome, problems[index]._native.blocks_at(flat))
        if bar is not None:
            bar.update(len(results))
    return [outcomes[index] for index in range(len(problems))]
