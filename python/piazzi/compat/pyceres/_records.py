"""Options and summaries, which pyceres builds from keywords or a dict."""

from __future__ import annotations

import copy
import dataclasses
import enum
from typing import Any, ClassVar

import piazzi as pz

from . import _enums


def to_theirs(value: Any) -> Any:
    return (
        getattr(_enums, type(value).__name__)[value.name] if isinstance(value, enum.Enum) else value
    )


def _to_ours(value: Any) -> Any:
    return value.name if isinstance(value, enum.Enum) else value


_LIBRARIES = {
    "dense_linear_algebra_library_type": _enums.DenseLinearAlgebraLibraryType.EIGEN,
    "sparse_linear_algebra_library_type": _enums.SparseLinearAlgebraLibraryType.SUITE_SPARSE,
}
"""These pick among C++ libraries and change no result. Only the GPU is refused."""


class _Record:
    _defaults: ClassVar[dict[str, Any]]

    def __init__(self, values: Any = None, /, **more: Any) -> None:
        vars(self).update({name: copy.copy(value) for name, value in self._defaults.items()})
        self.mergedict(
            {**(values.todict() if isinstance(values, _Record) else values or {}), **more}
        )

    def __setattr__(self, name: str, value: Any) -> None:
        if name not in self._defaults:
            raise AttributeError(f"{type(self).__name__} has no attribute {name!r}")
        kind = type(self._defaults[name])
        vars(self)[name] = kind(value) if issubclass(kind, (enum.Enum, list)) else value

    def __getattr__(self, name: str) -> Any:
        raise AttributeError(f"{type(self).__name__} has no attribute {name!r}")

    def mergedict(self, values: dict[str, Any]) -> None:
        for name, value in values.items():
            setattr(self, name, value)

    def todict(self, recursive: bool = True) -> dict[str, Any]:
        return dict(vars(self))

    def summary(self, write_type: bool = False) -> str:
        lines = (
            f"    {name}{f': {type(value).__name__}' * write_type} = {value}"
            for name, value in vars(self).items()
        )
        return "\n".join([f"{type(self).__name__}:", *lines])

    def __repr__(self) -> str:
        return self.summary()

    def _for_piazzi(self) -> dict[str, Any]:
        if (
            vars(self).get("dense_linear_algebra_library_type")
            is _enums.DenseLinearAlgebraLibraryType.CUDA
        ):
            raise ValueError(
                "dense_linear_algebra_library_type cannot be CUDA: piazzi runs on the CPU"
            )
        return {
            name: _to_ours(value) for name, value in vars(self).items() if name not in _LIBRARIES
        }


ListIterationCallback = list
IterationSummary = pz.IterationSummary


class IterationCallback:
    """Subclass it, and override `__call__(summary)` to return a `CallbackReturnType`."""


_NOT_IN_PYCERES = {"linear_solver_type", "linear_solver_ordering_type", "progress", "callbacks"}


class SolverOptions(_Record):
    _defaults: ClassVar[dict[str, Any]] = {
        **{
            field.name: to_theirs(field.default)
            for field in dataclasses.fields(pz.SolverOptions)
            if field.name not in {*_NOT_IN_PYCERES, *_LIBRARIES}
        },
        **_LIBRARIES,
        "linear_solver_type": _enums.LinearSolverType.SPARSE_NORMAL_CHOLESKY,
        "num_threads": 1,
        "callbacks": [],
    }

    def _options(self) -> pz.SolverOptions:
        options = self._for_piazzi()
        options["callbacks"] = [
            lambda summary, call=call: _to_ours(call(summary)) for call in self.callbacks
        ]
        # pyceres reads a negative count as all cores.
        return pz.SolverOptions(
            **options | {"num_threads": None if self.num_threads < 0 else self.num_threads}
        )

    def IsValid(self, error: str = "") -> bool:
        try:
            self._options().validate()
        except (TypeError, ValueError):
            return False
        return True


_LINE_SEARCH_TIMES = [
    f"line_search_{phase}_time_in_seconds"
    for phase in ("cost_evaluation", "gradient_evaluation", "polynomial_minimization", "total")
]


class SolverSummary(_Record):
    __slots__ = ("_solved",)
    _defaults: ClassVar[dict[str, Any]] = {
        **{
            field.name: -1
            for field in dataclasses.fields(pz.Summary)
            if not field.name.startswith("_")
            and field.name
            not in ("linear_solver_ordering_type", "stop_reason", "flat_blocks", "num_parts")
        },
        **_LIBRARIES,
        **dict.fromkeys(_LINE_SEARCH_TIMES, -1),
        "termination_type": _enums.TerminationType.FAILURE,
        "message": "solve was not called.",
    }

    def _fill(self, solved: pz.Summary, options: SolverOptions) -> None:
        object.__setattr__(self, "_solved", solved)
        fields = {
            name: to_theirs(value) for name, value in vars(solved).items() if name in self._defaults
        }
        fields["preconditioner_type_used"] = (
            fields["preconditioner_type_used"] or _enums.PreconditionerType.IDENTITY
        )
        if solved.minimizer_type == "LINE_SEARCH":
            times = (
                solved.residual_evaluation_time_in_seconds,
                solved.jacobian_evaluation_time_in_seconds,
            )
            total = solved.minimizer_time_in_seconds
            fields |= zip(_LINE_SEARCH_TIMES, (*times, total - sum(times), total))
        else:
            fields |= dict.fromkeys(_LINE_SEARCH_TIMES, 0.0)
        vars(self).update(fields | {name: getattr(options, name) for name in _LIBRARIES})

    def BriefReport(self) -> str:
        return str(self._solved.brief_report() if hasattr(self, "_solved") else self.message)

    def FullReport(self) -> str:
        return str(self._solved.full_report() if hasattr(self, "_solved") else self.message)

    def IsSolutionUsable(self) -> bool:
        return self.termination_type.name not in ("FAILURE", "USER_FAILURE")


class CovarianceOptions(_Record):
    _defaults: ClassVar[dict[str, Any]] = {
        "algorithm_type": _enums.CovarianceAlgorithmType.SPARSE_QR,
        "apply_loss_function": True,
        "min_reciprocal_condition_number": 1e-14,
        "null_space_rank": 0,
        "num_threads": 1,
        "sparse_linear_algebra_library_type": _enums.SparseLinearAlgebraLibraryType.SUITE_SPARSE,
    }


class ProblemOptions(_Record):
    """None of these changes anything: Python owns the objects, removal is fast and checks are
    on."""

    _defaults: ClassVar[dict[str, Any]] = {
        "cost_function_ownership": _enums.Ownership.TAKE_OWNERSHIP,
        "loss_function_ownership": _enums.Ownership.DO_NOT_TAKE_OWNERSHIP,
        "manifold_ownership": _enums.Ownership.DO_NOT_TAKE_OWNERSHIP,
        "disable_all_safety_checks": False,
        "enable_fast_removal": False,
    }
