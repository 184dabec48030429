"""The options of the minimizers."""

from __future__ import annotations

import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

from . import _core
from . import _enums as enums
from ._conversion import check_names, unknown
from ._handles import ResidualBlock, ResidualBlocks, ids_of
from ._ordering import ParameterBlockOrdering
from ._summary import IterationSummary


@dataclass(init=False, repr=False, kw_only=True)
class SolverOptions:
    """How to solve. Set options by keyword or as attributes; `solve` also takes them directly.

    The names and defaults are those of Ceres unless stated. An option of a method that is not
    chosen, such as `dogleg_type` with Levenberg-Marquardt, has no effect.
    """

    minimizer_type: enums.MinimizerType | str = enums.MinimizerType.TRUST_REGION
    """Trust region or line search."""
    max_num_iterations: int = 50
    """The most iterations."""
    max_solver_time_in_seconds: float = 1e9
    """The most time, checked after each iteration."""
    num_threads: int | None = None
    """The most threads. The default is the number of cores; small problems use fewer."""
    function_tolerance: float = 1e-6
    """Converged when a step changes the cost by at most this fraction."""
    gradient_tolerance: float = 1e-10
    """Converged when no entry of the projected gradient exceeds this."""
    parameter_tolerance: float = 1e-8
    """Converged when a step is at most this fraction of the parameters."""
    jacobi_scaling: bool = True
    """Whether to measure each parameter in the unit that gives its Jacobian column norm 1. Unlike
    in Ceres, this also applies to a line search on a least-squares problem."""
    trust_region_strategy_type: enums.TrustRegionStrategyType | str = (
        enums.TrustRegionStrategyType.LEVENBERG_MARQUARDT
    )
    """Levenberg-Marquardt or dogleg."""
    dogleg_type: enums.DoglegType | str = enums.DoglegType.TRADITIONAL_DOGLEG
    """The variant of dogleg."""
    use_nonmonotonic_steps: bool = False
    """Whether the cost may rise for a while. The best iterate is returned."""
    max_consecutive_nonmonotonic_steps: int = 5
    """For how many steps."""
    initial_trust_region_radius: float = 1e4
    """The first radius, which for Levenberg-Marquardt is the reciprocal damping."""
    max_trust_region_radius: float = 1e32
    """The largest radius. Growth stops at 1e16, which is Ceres's default, unless that holds a
    well-predicted step back."""
    min_trust_region_radius: float = 1e-32
    """The radius below which the solve ends."""
    min_relative_decrease: float = 1e-3
    """The share of its predicted decrease that a step must achieve."""
    min_lm_diagonal: float = 1e-6
    """The floor on a scaled column's squared norm in the damping."""
    max_lm_diagonal: float = 1e32
    """The cap on a scaled column's squared norm in the damping."""
    max_num_consecutive_invalid_steps: int = 5
    """How often in a row the linear solver may fail before the solve does."""
    use_inner_iterations: bool = False
    """Whether each step is improved by minimizing over sets of blocks in turn."""
    inner_iteration_tolerance: float = 1e-3
    """Inner iterations stop for good once they gain less than this fraction."""
    inner_iteration_ordering: ParameterBlockOrdering | None = None
    """Their sets, none with two blocks of one residual block. The default is automatic."""
    linear_solver_type: enums.LinearSolverType | str = enums.LinearSolverType.AUTO
    """The linear solver. The default is `AUTO`."""
    linear_solver_ordering: ParameterBlockOrdering | None = None
    """The order of elimination, which must list every variable block. A Schur solver eliminates the
    first group. The default is automatic."""
    linear_solver_ordering_type: enums.LinearSolverOrderingType | str = (
        enums.LinearSolverOrderingType.AUTO
    )
    """The fill-reducing ordering. The default is `AUTO`."""
    sparse_linear_algebra_library_type: enums.SparseLinearAlgebraLibraryType | str = (
        enums.SparseLinearAlgebraLibraryType.PIAZZI
    )
    """Whose factorization `SPARSE_NORMAL_CHOLESKY` and `SPARSE_SCHUR` use."""
    dynamic_sparsity: bool = False
    """Whether sparse Cholesky looks at which entries are zero in each Jacobian."""
    use_mixed_precision_solves: bool = False
    """Whether Cholesky solvers factorize in single precision."""
    max_num_refinement_iterations: int = 0
    """The steps of iterative refinement after a Cholesky solve."""
    preconditioner_type: enums.PreconditionerType | str = enums.PreconditionerType.JACOBI
    """The preconditioner of an iterative solver."""
    visibility_clustering_type: enums.VisibilityClusteringType | str = (
        enums.VisibilityClusteringType.CANONICAL_VIEWS
    )
    """The clustering of the cluster preconditioners."""
    residual_blocks_for_subset_preconditioner: Sequence[ResidualBlock | ResidualBlocks] = ()
    """The rows of the subset preconditioner."""
    use_explicit_schur_complement: bool = False
    """Whether `ITERATIVE_SCHUR` forms its matrix, which needs `SCHUR_JACOBI`."""
    min_linear_solver_iterations: int = 0
    """The fewest iterations of an iterative solver."""
    max_linear_solver_iterations: int = 500
    """The most iterations of an iterative solver."""
    eta: float = 0.1
    """The accuracy of an iterative solver."""
    max_num_spse_iterations: int = 5
    """The terms of the power series after the first."""
    use_spse_initialization: bool = False
    """Whether `ITERATIVE_SCHUR` starts from the power series."""
    spse_tolerance: float = 0.1
    """The relative size of a term at which that start is good enough."""
    line_search_direction_type: enums.LineSearchDirectionType | str = (
        enums.LineSearchDirectionType.LBFGS
    )
    """The direction of a line search."""
    line_search_type: enums.LineSearchType | str = enums.LineSearchType.WOLFE
    """The conditions on its step."""
    nonlinear_conjugate_gradient_type: enums.NonlinearConjugateGradientType | str = (
        enums.NonlinearConjugateGradientType.FLETCHER_REEVES
    )
    """The formula of nonlinear conjugate gradients."""
    max_lbfgs_rank: int = 20
    """The steps that L-BFGS remembers."""
    use_approximate_eigenvalue_bfgs_scaling: bool = False
    """Whether the first inverse Hessian is scaled by `yᵀs / yᵀy`."""
    line_search_interpolation_type: enums.LineSearchInterpolationType | str = (
        enums.LineSearchInterpolationType.CUBIC
    )
    """How the next trial step is picked."""
    min_line_search_step_size: float = 1e-9
    """The shortest step in the max norm, relative to the parameters if those are below 1."""
    line_search_sufficient_function_decrease: float = 1e-4
    """The constant of the Armijo condition."""
    line_search_sufficient_curvature_decrease: float = 0.9
    """The constant of the curvature condition."""
    max_line_search_step_contraction: float = 1e-3
    """Backtracking keeps at least this fraction of a step."""
    min_line_search_step_contraction: float = 0.6
    """Backtracking keeps at most this fraction of a step."""
    max_line_search_step_expansion: float = 10.0
    """The most that a step grows while a minimum is bracketed."""
    max_num_line_search_step_size_iterations: int = 20
    """The most trials in one line search."""
    max_num_line_search_direction_restarts: int = 5
    """How often in a row of iterations the direction may be reset to the gradient."""
    logging_type: enums.LoggingType | str = enums.LoggingType.PER_MINIMIZER_ITERATION
    """Whether iterations are logged."""
    minimizer_progress_to_stdout: bool = False
    """Whether they are printed, rather than sent to the logger `piazzi`."""
    update_state_every_iteration: bool = False
    """Whether the arrays hold the best iterate whenever the callbacks run."""
    check_gradients: bool = False
    """Whether every Jacobian is compared with finite differences."""
    gradient_check_relative_precision: float = 1e-8
    """The relative error at which that fails the solve."""
    gradient_check_numeric_derivative_relative_step_size: float = 1e-6
    """The relative step of those differences."""
    trust_region_minimizer_iterations_to_dump: Sequence[int] = ()
    """The iterations whose linear problem is dumped."""
    trust_region_problem_dump_directory: str | os.PathLike[str] | None = None
    """Where to. The default is the system's temporary directory."""
    trust_region_problem_dump_format_type: enums.DumpFormatType | str = (
        enums.DumpFormatType.TEXTFILE
    )
    """In which form."""
    callbacks: list[Callable[[IterationSummary], Any]] = field(default_factory=list)
    """Called in order at the start and after each iteration. Each returns a `CallbackReturnType`,
    or `None` to go on."""
    progress: bool = False
    """Whether to show a progress bar."""

    def __init__(self, **options: Any) -> None:
        check_names(options, NAMES)
        self.callbacks = []
        for name, value in options.items():
            setattr(self, name, value)

    def __setattr__(self, name: str, value: Any) -> None:
        if name not in NAMES:
            raise AttributeError(unknown("option", name, NAMES))
        vars(self)[name] = _checked(name, value)

    def __repr__(self) -> str:
        changed = (
            f"{name}={value!r}"
            for name, value in vars(self).items()
            if value != getattr(SolverOptions, name, [])
        )
        return f"SolverOptions({', '.join(changed)})"

    def validate(self) -> None:
        """Raises `ValueError` or `TypeError` for the first option that is wrong. Solving does
        too."""
        subset = ids_of(
            self.residual_blocks_for_subset_preconditioner,
            "residual_blocks_for_subset_preconditioner",
        )
        _core.validate_options(native_options(vars(self)), subset)


NAMES = SolverOptions.__dataclass_fields__.keys()

BLOCK_OPTIONS = (
    "linear_solver_ordering",
    "inner_iteration_ordering",
    "residual_blocks_for_subset_preconditioner",
)
"""The options that name blocks, which only a problem can resolve."""

_PYTHON_SIDE = {*BLOCK_OPTIONS, "callbacks", "progress", "minimizer_progress_to_stdout"}


def _checked(name: str, value: Any) -> Any:
    kind = type(getattr(SolverOptions, name, None))
    if issubclass(kind, enums.Choice):
        try:
            return kind(value)
        except ValueError:
            error = ValueError if isinstance(value, str) else TypeError
            raise error(
                f"{name} must be one of {', '.join(kind.__members__)}, not {value!r}"
            ) from None
    if name.endswith("_ordering") and not isinstance(value, ParameterBlockOrdering | None):
        raise TypeError(f"{name} must be a ParameterBlockOrdering or None, not {value!r}")
    if name == "callbacks" and not (isinstance(value, (list, tuple)) and all(map(callable, value))):
        raise TypeError(f"callbacks must be a list of callables, not {value!r}")
    return value


def merge(options: SolverOptions | None, overrides: dict[str, Any]) -> dict[str, Any]:
    """The options that were set, with `overrides` on top."""
    if options is not None and not isinstance(options, SolverOptions):
        raise TypeError(
            f"options must be a SolverOptions or None, not {options!r}; pass a dict with **"
        )
    check_names(overrides, NAMES)
    return (vars(options) if options else {}) | {
        name: _checked(name, value) for name, value in overrides.items()
    }


def native_options(given: dict[str, Any]) -> dict[str, Any]:
    """Those that the native module reads."""
    return {
        name: value
        for name, value in given.items()
        if name not in _PYTHON_SIDE
        and (value is not None or getattr(SolverOptions, name) is not None)
    }


def refuse(given: dict[str, Any], allowed: Callable[[str], bool], reason: str) -> None:
    """Raises for an option that was changed although it cannot apply."""
    for name, value in given.items():
        if not allowed(name) and value not in (getattr(SolverOptions, name, []), []):
            raise ValueError(f"{name} {reason}")
