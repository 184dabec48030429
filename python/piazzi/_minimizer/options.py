"""The options of the minimizers."""

from __future__ import annotations

import functools
import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from .. import _core
from .._common.conversion import check_names, unknown
from .._common.typing import Unpack
from .._modelling.handles import ResidualBlock, ResidualBlocks, ids_of
from .._modelling.ordering import ParameterBlockOrdering
from . import enums
from .keywords import SolveKeywords
from .summary import IterationSummary


@dataclass(init=False, repr=False, kw_only=True)
class SolverOptions:
    """How to solve. Set options by keyword or as attributes; `solve` also takes them directly.

    The names and defaults are those of Ceres unless stated. An option of a method that is not
    chosen, such as `dogleg_type` with Levenberg-Marquardt, has no effect. Switching on a feature
    that the chosen method lacks, such as `use_inner_iterations` with a line search, is an error.
    """

    minimizer_type: enums.MinimizerType | str = enums.MinimizerType.TRUST_REGION
    """Whether to use a trust-region method or a line search."""
    max_num_iterations: int = 50
    """The solve stops after this many iterations, rejected steps included."""
    max_solver_time_in_seconds: float = 1e9
    """The solve stops after the first iteration that ends later than this."""
    num_threads: int | None = None
    """The largest number of threads to use. The default is the number of cores; small problems use
    fewer."""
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
    """Whether a trust-region step is found by Levenberg-Marquardt or by dogleg."""
    dogleg_type: enums.DoglegType | str = enums.DoglegType.TRADITIONAL_DOGLEG
    """The variant of dogleg."""
    use_nonmonotonic_steps: bool = False
    """Whether the cost may rise for a while. The best iterate is returned."""
    max_consecutive_nonmonotonic_steps: int = 5
    """With `use_nonmonotonic_steps`, for how many steps in a row the cost may stay above its lowest
    value."""
    initial_trust_region_radius: float = 1e4
    """The first radius of the trust region. For Levenberg-Marquardt it is the reciprocal of the
    damping."""
    max_trust_region_radius: float = 1e32
    """The largest radius of the trust region. Levenberg-Marquardt raises its radius above 1e14
    only if the damping still shortens the step."""
    min_trust_region_radius: float = 1e-32
    """The solve ends when the trust region's radius falls below this."""
    min_relative_decrease: float = 1e-3
    """A step is accepted if it achieves this fraction of the decrease that the linearization
    predicts."""
    min_lm_diagonal: float = 1e-6
    """The lower limit on each entry of the diagonal of the scaled `JᵀJ`, where that serves as
    damping."""
    max_lm_diagonal: float = 1e32
    """The upper limit on each entry of the diagonal of the scaled `JᵀJ`, where that serves as
    damping."""
    max_num_consecutive_invalid_steps: int = 5
    """The solve fails if the linear solver fails more often than this in a row."""
    use_inner_iterations: bool = False
    """Whether each step is improved by minimizing over sets of blocks in turn."""
    inner_iteration_tolerance: float = 1e-3
    """Inner iterations are switched off once they lower the cost by less than this fraction."""
    inner_iteration_ordering: ParameterBlockOrdering | None = None
    """The sets of blocks that inner iterations minimize over in turn. No residual block may use two
    blocks of one set. The default is to choose them automatically."""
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
    """Whether sparse Cholesky finds the nonzero entries of each Jacobian anew, and leaves out the
    rest."""
    use_mixed_precision_solves: bool = False
    """Whether Cholesky solvers factorize in single precision."""
    max_num_refinement_iterations: int = 0
    """The number of steps of iterative refinement after each Cholesky solve."""
    preconditioner_type: enums.PreconditionerType | str = enums.PreconditionerType.JACOBI
    """The preconditioner of an iterative linear solver."""
    visibility_clustering_type: enums.VisibilityClusteringType | str = (
        enums.VisibilityClusteringType.CANONICAL_VIEWS
    )
    """How the preconditioners `CLUSTER_JACOBI` and `CLUSTER_TRIDIAGONAL` group cameras."""
    residual_blocks_for_subset_preconditioner: Sequence[ResidualBlock | ResidualBlocks] = ()
    """The residual blocks whose normal equations are the `SUBSET` preconditioner."""
    use_explicit_schur_complement: bool = False
    """Whether `ITERATIVE_SCHUR` forms the Schur complement as a matrix. This needs the
    preconditioner `SCHUR_JACOBI`."""
    min_linear_solver_iterations: int = 0
    """An iterative linear solver takes at least this many iterations for a step."""
    max_linear_solver_iterations: int = 500
    """An iterative linear solver takes at most this many iterations for a step."""
    eta: float = 0.1
    """An iterative linear solver stops at the iteration `i` that lowers its quadratic model by less
    than `eta / i` of the model's value."""
    max_num_spse_iterations: int = 5
    """The number of terms after the first in the power series for the inverse of the Schur
    complement."""
    use_spse_initialization: bool = False
    """Whether `ITERATIVE_SCHUR` starts from the solution that the power series gives."""
    spse_tolerance: float = 0.1
    """With `use_spse_initialization`, the series ends at a term that is this small relative to the
    first."""
    line_search_direction_type: enums.LineSearchDirectionType | str = (
        enums.LineSearchDirectionType.LBFGS
    )
    """How a line search chooses its direction."""
    line_search_type: enums.LineSearchType | str = enums.LineSearchType.WOLFE
    """The conditions that the step of a line search must meet."""
    nonlinear_conjugate_gradient_type: enums.NonlinearConjugateGradientType | str = (
        enums.NonlinearConjugateGradientType.FLETCHER_REEVES
    )
    """The formula of nonlinear conjugate gradients."""
    max_lbfgs_rank: int = 20
    """The number of past steps that L-BFGS remembers."""
    use_approximate_eigenvalue_bfgs_scaling: bool = False
    """Whether BFGS and L-BFGS scale their first inverse Hessian by `yᵀs / yᵀy`, for a step `s` that
    changed the gradient by `y`."""
    line_search_interpolation_type: enums.LineSearchInterpolationType | str = (
        enums.LineSearchInterpolationType.CUBIC
    )
    """How a line search picks its next trial step."""
    min_line_search_step_size: float = 1e-9
    """A line search gives up on steps shorter than this in the max norm. For parameters below 1 it
    is relative to them."""
    line_search_sufficient_function_decrease: float = 1e-4
    """The constant `c₁` of a line search's Armijo condition, `f(t) ≤ f(0) + c₁ t f'(0)`."""
    line_search_sufficient_curvature_decrease: float = 0.9
    """The constant `c₂` of a line search's curvature condition, `|f'(t)| ≤ c₂ |f'(0)|`."""
    max_line_search_step_contraction: float = 1e-3
    """Backtracking keeps at least this fraction of a step."""
    min_line_search_step_contraction: float = 0.6
    """Backtracking keeps at most this fraction of a step."""
    max_line_search_step_expansion: float = 10.0
    """The largest factor by which a line search lengthens its step while it brackets a minimum."""
    max_num_line_search_step_size_iterations: int = 20
    """One line search tries at most this many steps."""
    max_num_line_search_direction_restarts: int = 5
    """The solve stops if the line search has to fall back on the gradient's direction in more
    iterations than this in a row."""
    logging_type: enums.LoggingType | str = enums.LoggingType.PER_MINIMIZER_ITERATION
    """Whether iterations are logged."""
    minimizer_progress_to_stdout: bool = False
    """Whether the log of iterations is printed, rather than sent to the logger `piazzi`."""
    update_state_every_iteration: bool = False
    """Whether the arrays hold the best iterate whenever the callbacks run."""
    check_gradients: bool = False
    """Whether every Jacobian is compared with finite differences."""
    gradient_check_relative_precision: float = 1e-8
    """With `check_gradients`, the relative error in a Jacobian at which the solve fails."""
    gradient_check_numeric_derivative_relative_step_size: float = 1e-6
    """With `check_gradients`, the relative step of the finite differences."""
    trust_region_minimizer_iterations_to_dump: Sequence[int] = ()
    """The iterations whose linear least-squares problem is written out."""
    trust_region_problem_dump_directory: str | os.PathLike[str] | None = None
    """The directory that linear problems are written to. The default is the system's temporary
    directory."""
    trust_region_problem_dump_format_type: enums.DumpFormatType | str = (
        enums.DumpFormatType.TEXTFILE
    )
    """Whether linear problems are written to files or to the console."""
    callbacks: list[Callable[[IterationSummary], Any]] = field(default_factory=list)
    """Called in order at the start and after each iteration. Each returns a `CallbackReturnType`,
    or `None` to go on."""
    progress: bool = False
    """Whether to show a progress bar."""

    def __init__(self, **options: Unpack[SolveKeywords]) -> None:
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


def merge(options: SolverOptions | None, overrides: Mapping[str, Any]) -> dict[str, Any]:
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


@functools.cache
def accepted(mode: str) -> frozenset[str]:
    """The options that the function of this name takes."""
    names = frozenset(_core.accepted_options(mode))
    # Callbacks and a bar follow one solve, as its printed table does.
    return names | {"callbacks", "progress"} if "minimizer_progress_to_stdout" in names else names


def refuse(given: dict[str, Any], mode: str, reason: str) -> None:
    """Raises for an option that was changed although the function `mode` cannot apply it."""
    allowed = accepted(mode)
    for name, value in given.items():
        if name not in allowed and value not in (getattr(SolverOptions, name, []), []):
            raise ValueError(f"{name} {reason}")
