"""What a solve reports."""

from __future__ import annotations

import re
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

from .. import _core
from .._common.display import html_table
from .._errors import UnconstrainedBlock, unconstrained_blocks, warn
from . import enums


@dataclass(frozen=True, kw_only=True)
class IterationSummary:
    """The state after one iteration. Iteration 0 is the start."""

    iteration: int
    """The number of the iteration."""
    step_is_valid: bool
    """Whether the step was finite and lowered the linearized cost."""
    step_is_nonmonotonic: bool
    """Whether the step was accepted only because non-monotonic steps are allowed."""
    step_is_successful: bool
    """Whether the step was accepted."""
    cost: float
    """The cost at the current iterate, which a rejected step leaves as it was."""
    cost_change: float
    """By how much the step lowered the cost, or would have."""
    gradient_max_norm: float
    """The largest entry of the gradient, projected onto the bounds."""
    gradient_norm: float
    """The Euclidean norm of the gradient, projected onto the bounds."""
    step_norm: float
    """The Euclidean norm of the change in the parameters."""
    relative_decrease: float
    """The actual decrease of the cost, divided by the decrease that the linearization predicted."""
    trust_region_radius: float
    """The radius for the next step."""
    eta: float
    """The accuracy asked of an iterative linear solver, or 0 for a direct one."""
    step_size: float
    """The multiple of its direction that a line search took."""
    line_search_function_evaluations: int
    """The evaluations of the cost in the line search."""
    line_search_gradient_evaluations: int
    """The evaluations of the gradient in the line search."""
    line_search_iterations: int
    """The trial steps in the line search."""
    linear_solver_iterations: int
    """The iterations of the linear solver. A factorization counts as one."""
    iteration_time_in_seconds: float
    """The time of this iteration."""
    step_solver_time_in_seconds: float
    """The time that this iteration spent in the linear solver."""
    cumulative_time_in_seconds: float
    """The time since the solve was called."""


@dataclass(frozen=True, kw_only=True, repr=False)
class Summary:
    """How a solve went.

    "Reduced" counts leave out constant and unused parameter blocks, and residual blocks that have
    only constant ones.
    """

    minimizer_type: enums.MinimizerType
    """Whether a trust-region method or a line search was used."""
    termination_type: enums.TerminationType
    """Whether the solve converged, stopped early or failed."""
    stop_reason: enums.StopReason = enums.StopReason.NOTHING_TO_OPTIMIZE
    """The test, limit or failure that ended the solve."""
    message: str
    """Why the solve ended, in words and with figures. The wording may change between releases."""
    flat_blocks: tuple[UnconstrainedBlock, ...] = field(default=(), compare=False)
    """The blocks in which a direction has lost its effect on the cost: on a plateau, or because a
    parameter runs off to infinity. Their values are not to be trusted."""
    initial_cost: float
    """The cost at the start, or NaN if it could not be evaluated."""
    final_cost: float
    """The cost at the values now in the arrays."""
    fixed_cost: float
    """The cost of the residual blocks that have only constant parameters. The initial and the final
    cost include it."""
    iterations: list[IterationSummary]
    """A record of the start, and one of each iteration."""
    num_successful_steps: int
    """The number of accepted steps."""
    num_unsuccessful_steps: int
    """The number of rejected and invalid steps."""
    num_inner_iteration_steps: int
    """How often inner iterations ran."""
    num_line_search_steps: int
    """The number of trial steps in all line searches."""
    preprocessor_time_in_seconds: float
    """The time spent checking the problem and planning the solve."""
    minimizer_time_in_seconds: float
    """The time spent iterating."""
    postprocessor_time_in_seconds: float
    """The time spent writing the solution back."""
    total_time_in_seconds: float
    """The time of the whole solve."""
    linear_solver_time_in_seconds: float
    """The time in the linear solver."""
    num_linear_solves: int
    """The number of linear systems solved, apart from those of inner iterations."""
    residual_evaluation_time_in_seconds: float
    """The time spent evaluating residuals without Jacobians."""
    num_residual_evaluations: int
    """How often the residuals were evaluated without Jacobians."""
    jacobian_evaluation_time_in_seconds: float
    """The time spent evaluating residuals with their Jacobians."""
    num_jacobian_evaluations: int
    """How often the residuals were evaluated with their Jacobians."""
    inner_iteration_time_in_seconds: float
    """The time in inner iterations."""
    num_parameter_blocks: int
    """The number of parameter blocks."""
    num_parameters: int
    """The number of values in all parameter blocks."""
    num_effective_parameters: int
    """The sum of the tangent sizes of all parameter blocks."""
    num_residual_blocks: int
    """The number of residual blocks."""
    num_residuals: int
    """The number of residuals in all residual blocks."""
    num_parameter_blocks_reduced: int
    """The number of parameter blocks that are variable and used."""
    num_parameters_reduced: int
    """The number of values in the parameter blocks that are variable and used."""
    num_effective_parameters_reduced: int
    """The sum of the tangent sizes of the parameter blocks that are variable and used."""
    num_residual_blocks_reduced: int
    """The number of residual blocks that have a variable parameter block."""
    num_residuals_reduced: int
    """The number of residuals in the residual blocks that have a variable parameter block."""
    num_parts: int = 1
    """The connected components of the reduced problem. If there are many, `solve_parts` gives each
    its own trust region and status."""
    is_constrained: bool
    """Whether a variable has a finite bound."""
    plan_was_reused: bool
    """Whether the plan of an earlier solve was used, with no ordering, analysis or compilation."""
    num_threads_given: int
    """The number of threads that the options allowed."""
    num_threads_used: int
    """The number of threads used, which is lower for a small problem or a small machine."""
    linear_solver_type_given: enums.LinearSolverType
    """The linear solver asked for."""
    linear_solver_type_used: enums.LinearSolverType | None
    """The linear solver used, if any."""
    linear_solver_ordering_type: enums.LinearSolverOrderingType | None
    """The fill-reducing ordering used, if any."""
    linear_solver_ordering_given: list[int]
    """The sizes of the elimination groups given."""
    linear_solver_ordering_used: list[int]
    """The sizes of the elimination groups used."""
    schur_structure_given: str
    """For a Schur solver, the sizes of the residual, eliminated and other blocks, as in `"2,3,9"`,
    with `d` for one that varies."""
    schur_structure_used: str
    """Equal to `schur_structure_given`, since the kernels adapt to any block sizes."""
    inner_iterations_given: bool
    """Whether inner iterations were asked for."""
    inner_iterations_used: bool
    """Whether inner iterations ran. They need at least two variable blocks."""
    inner_iteration_ordering_given: list[int]
    """The sizes of the sets of blocks that were given for inner iterations."""
    inner_iteration_ordering_used: list[int]
    """The sizes of the sets of blocks that inner iterations used."""
    preconditioner_type_given: enums.PreconditionerType
    """The preconditioner asked for."""
    preconditioner_type_used: enums.PreconditionerType | None
    """The preconditioner used, if the linear solver was iterative."""
    visibility_clustering_type: enums.VisibilityClusteringType
    """The value that the option `visibility_clustering_type` had."""
    trust_region_strategy_type: enums.TrustRegionStrategyType
    """The value that the option `trust_region_strategy_type` had."""
    dogleg_type: enums.DoglegType
    """The value that the option `dogleg_type` had."""
    line_search_direction_type: enums.LineSearchDirectionType
    """The value that the option `line_search_direction_type` had."""
    line_search_type: enums.LineSearchType
    """The value that the option `line_search_type` had."""
    line_search_interpolation_type: enums.LineSearchInterpolationType
    """The value that the option `line_search_interpolation_type` had."""
    nonlinear_conjugate_gradient_type: enums.NonlinearConjugateGradientType
    """The value that the option `nonlinear_conjugate_gradient_type` had."""
    max_lbfgs_rank: int
    """The value that the option `max_lbfgs_rank` had."""
    _reports: tuple[str, str] = field(compare=False)

    @property
    def is_solution_usable(self) -> bool:
        """Whether the parameters are numerically sane: the solve converged, ran out of iterations
        or time, or was ended by `SOLVER_TERMINATE_SUCCESSFULLY`."""
        return self.termination_type not in ("FAILURE", "USER_FAILURE")

    def brief_report(self) -> str:
        """One line with the iterations, the costs and the outcome."""
        return self._reports[0]

    def full_report(self) -> str:
        """Sizes, methods, costs and times."""
        return self._reports[1]

    def as_dict(self) -> dict[str, Any]:
        """All fields as plain values."""
        iterations = [dict(vars(iteration)) for iteration in self.iterations]
        fields = {name: value for name, value in vars(self).items() if not name.startswith("_")}
        return fields | {
            "iterations": iterations,
            "flat_blocks": [block.name for block in self.flat_blocks],
            "is_solution_usable": self.is_solution_usable,
        }

    def _complete(self) -> None:
        """Converts the fields that take long, which a batch puts off until they are read."""
        native = vars(self).get("_native")
        if native is not None:
            iterations = list(map(make_iteration, native.iterations()))
            vars(self).update(iterations=iterations, _reports=native.reports())
            vars(self).pop("_native", None)

    if not TYPE_CHECKING:

        def __getattr__(self, name):
            if name not in ("iterations", "_reports") or "_native" not in vars(self):
                raise AttributeError(f"'Summary' object has no attribute {name!r}")
            self._complete()
            return vars(self)[name]

    def __getstate__(self) -> dict[str, Any]:
        self._complete()
        return vars(self)

    def __repr__(self) -> str:
        return f"<{self.brief_report()}>"

    def _repr_html_(self) -> str:
        rows = [
            ("Cost", f"{self.initial_cost:.6g} → {self.final_cost:.6g}"),
            (
                "Steps",
                f"{self.num_successful_steps} accepted, {self.num_unsuccessful_steps} rejected",
            ),
            ("Size", f"{self.num_residuals} residuals, {self.num_parameters} parameters"),
            ("Method", self.linear_solver_type_used or self.minimizer_type),
            ("Time", f"{self.total_time_in_seconds:.3g} s on {self.num_threads_used} threads"),
            ("Reason", self.message),
        ]
        return html_table(f"Summary: {self.termination_type}", rows)


_CHOICES = {
    name: getattr(enums, annotation.split()[0].removeprefix("enums.")).__members__
    for name, annotation in Summary.__annotations__.items()
    if annotation.startswith("enums.")
}


ROUTINE_FRACTION = 0.01
"""So few flat blocks get no warning: most bundle adjustments have some points at infinity."""


def filled(kind: Any, fields: dict[str, Any]) -> Any:
    """An instance of a frozen dataclass, much quicker than by its `__init__`."""
    instance = object.__new__(kind)
    vars(instance).update(fields)
    return instance


def make_iteration(fields: dict[str, Any]) -> IterationSummary:
    iteration: IterationSummary = filled(IterationSummary, fields)
    return iteration


def make_summary(native: _core.Summary, is_lazy: bool = False) -> Summary:
    fields = native.fields()
    fields |= {name: members.get(fields[name]) for name, members in _CHOICES.items()}
    summary: Summary = filled(Summary, fields | {"_native": native})
    if not is_lazy:
        summary._complete()
    name_flat_blocks(summary, native.flat_blocks() or [])
    return summary


def with_initial_cost(summary: Summary, cost: float) -> Summary:
    """The summary as that of a longer way, which began at `cost`."""
    old, new = (f"{value:.6e}" for value in (summary.initial_cost, cost))
    changes = (f"{value - summary.final_cost:.6e}" for value in (summary.initial_cost, cost))
    brief, full = (report.replace(old, new, 1) for report in summary._reports)
    full = re.sub(rf"(Change +){re.escape(next(changes))}", rf"\g<1>{next(changes)}", full)
    longer: Summary = filled(
        Summary, vars(summary) | {"initial_cost": cost, "_reports": (brief, full)}
    )
    return longer


def name_flat_blocks(summary: Summary, blocks: list[Any]) -> None:
    """Completes a summary with blocks from the native module, and warns if it says convergence."""
    vars(summary)["flat_blocks"] = unconstrained_blocks(blocks)
    is_routine = len(blocks) <= ROUTINE_FRACTION * summary.num_parameter_blocks_reduced
    if summary.termination_type == "CONVERGENCE" and not is_routine:
        warn(f"{summary.message} See summary.flat_blocks.")
