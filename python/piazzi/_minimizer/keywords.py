"""The options that each function takes as keywords, for editors and type checkers.

The crate declares which those are, and `SolverOptions` has their descriptions. Tests hold all three
to the same names and types.
"""

from __future__ import annotations

import os
from collections.abc import Callable, Sequence
from typing import Any, TypedDict

from .._modelling.handles import ResidualBlock, ResidualBlocks
from .._modelling.ordering import ParameterBlockOrdering
from . import enums
from .summary import IterationSummary


class _Stopping(TypedDict, total=False):
    """Limits, tolerances and the log."""

    max_num_iterations: int
    max_solver_time_in_seconds: float
    num_threads: int | None
    function_tolerance: float
    gradient_tolerance: float
    parameter_tolerance: float
    logging_type: enums.LoggingType | str


class _TrustRegion(TypedDict, total=False):
    """The step of a trust-region method."""

    jacobi_scaling: bool
    trust_region_strategy_type: enums.TrustRegionStrategyType | str
    dogleg_type: enums.DoglegType | str
    use_nonmonotonic_steps: bool
    max_consecutive_nonmonotonic_steps: int
    initial_trust_region_radius: float
    max_trust_region_radius: float
    min_trust_region_radius: float
    min_relative_decrease: float
    min_lm_diagonal: float
    max_lm_diagonal: float
    max_num_consecutive_invalid_steps: int
    linear_solver_type: enums.LinearSolverType | str


class _LineSearch(TypedDict, total=False):
    """The step of a line search, and the choice of that method."""

    line_search_direction_type: enums.LineSearchDirectionType | str
    line_search_type: enums.LineSearchType | str
    max_lbfgs_rank: int
    use_approximate_eigenvalue_bfgs_scaling: bool
    line_search_interpolation_type: enums.LineSearchInterpolationType | str
    min_line_search_step_size: float
    line_search_sufficient_function_decrease: float
    line_search_sufficient_curvature_decrease: float
    max_line_search_step_contraction: float
    min_line_search_step_contraction: float
    max_line_search_step_expansion: float
    max_num_line_search_step_size_iterations: int
    max_num_line_search_direction_restarts: int
    nonlinear_conjugate_gradient_type: enums.NonlinearConjugateGradientType | str
    minimizer_type: enums.MinimizerType | str


class _Checking(TypedDict, total=False):
    """Looking at the iterates and their derivatives."""

    check_gradients: bool
    update_state_every_iteration: bool
    gradient_check_relative_precision: float
    gradient_check_numeric_derivative_relative_step_size: float


class _Reporting(TypedDict, total=False):
    """Following a single solve."""

    callbacks: list[Callable[[IterationSummary], Any]]
    progress: bool
    minimizer_progress_to_stdout: bool


class FitBatchKeywords(_Stopping, _TrustRegion, total=False):
    """The options of `fit_batch`."""


class FitKeywords(FitBatchKeywords, _Reporting, total=False):
    """The options of `fit`."""


class MinimizeKeywords(_Stopping, _LineSearch, _Checking, _Reporting, total=False):
    """The options of `minimize`."""


class BatchKeywords(FitBatchKeywords, _LineSearch, _Checking, total=False):
    """The options of `solve_batch` and `solve_parts`."""

    use_inner_iterations: bool
    inner_iteration_tolerance: float
    linear_solver_ordering_type: enums.LinearSolverOrderingType | str
    sparse_linear_algebra_library_type: enums.SparseLinearAlgebraLibraryType | str
    dynamic_sparsity: bool
    use_mixed_precision_solves: bool
    max_num_refinement_iterations: int
    preconditioner_type: enums.PreconditionerType | str
    visibility_clustering_type: enums.VisibilityClusteringType | str
    use_explicit_schur_complement: bool
    min_linear_solver_iterations: int
    max_linear_solver_iterations: int
    eta: float
    max_num_spse_iterations: int
    use_spse_initialization: bool
    spse_tolerance: float
    trust_region_problem_dump_directory: str | os.PathLike[str] | None
    trust_region_problem_dump_format_type: enums.DumpFormatType | str


class SolveKeywords(BatchKeywords, _Reporting, total=False):
    """All options."""

    linear_solver_ordering: ParameterBlockOrdering | None
    inner_iteration_ordering: ParameterBlockOrdering | None
    residual_blocks_for_subset_preconditioner: Sequence[ResidualBlock | ResidualBlocks]
    trust_region_minimizer_iterations_to_dump: Sequence[int]


class CovarianceKeywords(TypedDict, total=False):
    """The options of `Covariance`."""

    algorithm_type: enums.CovarianceAlgorithmType | str
    min_reciprocal_condition_number: float
    null_space_rank: int
    apply_loss_function: bool
    num_threads: int | None
