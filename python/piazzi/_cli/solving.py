"""How the command solves each kind of data set."""

from __future__ import annotations

import argparse
import contextlib
import copy
import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .._errors import EvaluationError
from .._minimizer.options import SolverOptions
from .._minimizer.solve import RobustSummary, solve, solve_robust
from .._minimizer.summary import Summary, with_initial_cost
from .._modelling.losses import LossFunction
from .._modelling.problem import Problem
from ..formats import BundleAdjustment, PoseGraph, Reconstruction

Dataset = BundleAdjustment | PoseGraph | Reconstruction

_CLEAR_GAIN = 1e-3
"""A smaller fraction of the cost is within the tolerance of the solves."""


class Outcome(NamedTuple):
    summary: Summary
    notes: list[str]
    """Lines for the report."""
    fields: dict[str, Any]
    """The same for JSON."""


def solve_dataset(
    dataset: Dataset,
    loss: LossFunction | None,
    options: SolverOptions,
    arguments: argparse.Namespace,
) -> Outcome:
    if arguments.outlier_threshold is not None and not arguments.robust:
        raise ValueError("--outlier-threshold needs --robust")
    problem = _problem(dataset, loss, arguments.hold, arguments.free)
    if arguments.robust:
        return _solve_with_outliers(dataset, problem, options, arguments.outlier_threshold)
    if (
        isinstance(dataset, PoseGraph)
        and not arguments.no_initialize
        and options.max_num_iterations
    ):
        return _solve_from_better_start(dataset, problem, options)
    return Outcome(solve(problem, options), [], {})


def _problem(
    dataset: Dataset, loss: LossFunction | None, held: list[str], freed: list[str]
) -> Problem:
    for name in set(held) & set(freed):
        raise ValueError(f"--hold and --free both name {name}")
    if isinstance(dataset, Reconstruction):
        refined = {f"refine_{name.replace('-', '_')}": name in freed for name in held + freed}
        return dataset.to_problem(loss, **refined)
    if held or freed:
        raise ValueError("--hold and --free apply to a COLMAP model only")
    return dataset.to_problem(loss)


def _cost(problem: Problem) -> float:
    with contextlib.suppress(EvaluationError):
        return problem.evaluate(derivatives=False).cost
    return math.inf


def _solve_from_better_start(graph: PoseGraph, problem: Problem, options: SolverOptions) -> Outcome:
    own_cost = _cost(problem)
    own_poses = graph.poses.copy()
    own_landmarks = graph.landmarks.copy()
    with contextlib.suppress(EvaluationError):
        graph.initialize()
    cost = _cost(problem)
    if cost < own_cost:
        note = f"Started from a chordal initialization, at a cost of {cost:.6e}."
        return Outcome(with_initial_cost(solve(problem, options), own_cost), [note], {})
    graph.poses[...], graph.landmarks[...] = own_poses, own_landmarks
    return Outcome(solve(problem, options), [], {})


def _solve_with_outliers(
    dataset: Dataset, problem: Problem, options: SolverOptions, threshold: float | None
) -> Outcome:
    own_cost = _cost(problem)
    ends = None
    trusted = []
    if isinstance(dataset, PoseGraph):
        ends = _ids_of_ends(dataset)
        blocks = problem.get_residual_blocks()
        first_prior = len(dataset.edges) + len(dataset.landmark_edges)
        trusted = [blocks[k] for k in np.flatnonzero(dataset.is_odometry)]
        trusted += blocks[first_prior : first_prior + len(dataset.pose_priors)]
    solve_once = functools.partial(
        solve_robust, problem, options, threshold=threshold, trusted=trusted
    )
    found = solve_once()
    if isinstance(dataset, PoseGraph) and options.max_num_iterations:
        found = _restart_from_inliers(dataset, found, solve_once)
    rejected = np.flatnonzero(found.weights == 0).tolist()
    kind = "observations" if ends is None else "edges"
    note = f"Rejected {len(rejected)} of {len(found.weights)} {kind}"
    fields: dict[str, Any] = {"rejected": rejected}
    if ends is not None:
        fields["rejected_edges"] = [ends[k] for k in rejected]
        note += ": " * bool(rejected) + " ".join("-".join(map(str, ends[k])) for k in rejected)
    return Outcome(with_initial_cost(found.summary, own_cost), [note], fields)


def _restart_from_inliers(
    graph: PoseGraph, found: RobustSummary, solve_again: Callable[[], RobustSummary]
) -> RobustSummary:
    """Solves again from a chordal start on the inliers, for as long as that does clearly better.

    On its way, a solve can wind the headings of a loop by a full turn, which no small step undoes.
    """
    while found.summary.is_solution_usable and not found.weights.all():
        poses = graph.poses.copy()
        landmarks = graph.landmarks.copy()
        # The copy shares the vertices.
        inliers = copy.copy(graph)
        weights = found.weights
        for name in "edges", "landmark_edges", "pose_priors", "position_priors", "landmark_priors":
            own, weights = np.split(weights, [len(getattr(graph, name))])
            information = getattr(graph, name).information * own[:, None, None]
            setattr(
                inliers, name, dataclasses.replace(getattr(graph, name), information=information)
            )
        inliers.initialize()
        other = solve_again()
        if not other.truncated_cost < (1 - _CLEAR_GAIN) * found.truncated_cost:
            graph.poses[...], graph.landmarks[...] = poses, landmarks
            break
        found = other
    return found


def _ids_of_ends(graph: PoseGraph) -> list[list[int]]:
    """The ids of the vertices of each residual block."""
    poses = graph.pose_ids
    landmarks = graph.landmark_ids
    kinds = (
        [poses[graph.edges.first], poses[graph.edges.second]],
        [poses[graph.landmark_edges.first], landmarks[graph.landmark_edges.second]],
        [poses[graph.pose_priors.rows]],
        [poses[graph.position_priors.rows]],
        [landmarks[graph.landmark_priors.rows]],
    )
    return [ids for columns in kinds for ids in np.transpose(columns).tolist()]
