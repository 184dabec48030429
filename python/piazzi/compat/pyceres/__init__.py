"""The API of pyceres 2.6. A script with Python costs runs after changing its import to
`from piazzi.compat import pyceres`."""

from contextlib import nullcontext as _nullcontext

from . import factors, logging
from ._enums import (
    CallbackReturnType,
    CovarianceAlgorithmType,
    DenseLinearAlgebraLibraryType,
    DoglegType,
    DumpFormatType,
    LinearSolverType,
    LineSearchDirectionType,
    LineSearchInterpolationType,
    LineSearchType,
    LoggingType,
    MinimizerType,
    NonlinearConjugateGradientType,
    Ownership,
    PreconditionerType,
    SparseLinearAlgebraLibraryType,
    TerminationType,
    TrustRegionStrategyType,
    VisibilityClusteringType,
)
from ._modelling import (
    CauchyLoss,
    CostFunction,
    EigenQuaternionManifold,
    EuclideanManifold,
    HuberLoss,
    LossFunction,
    Manifold,
    ProductManifold,
    QuaternionManifold,
    SoftLOneLoss,
    SphereManifold,
    SubsetManifold,
    TrivialLoss,
)
from ._problem import (
    Covariance,
    CRSMatrix,
    EvaluateOptions,
    EvaluationCallback,
    Problem,
    ResidualBlock,
    solve,
)
from ._records import (
    CovarianceOptions,
    IterationCallback,
    IterationSummary,
    ListIterationCallback,
    ProblemOptions,
    SolverOptions,
    SolverSummary,
)

DO_NOT_TAKE_OWNERSHIP = Ownership.DO_NOT_TAKE_OWNERSHIP
TAKE_OWNERSHIP = Ownership.TAKE_OWNERSHIP


def ostream_redirect(stdout: bool = True, stderr: bool = True) -> _nullcontext[None]:
    """There is nothing to redirect: progress is printed through `sys.stdout` already."""
    return _nullcontext()


__all__ = [
    "DO_NOT_TAKE_OWNERSHIP",
    "TAKE_OWNERSHIP",
    "CRSMatrix",
    "CallbackReturnType",
    "CauchyLoss",
    "CostFunction",
    "Covariance",
    "CovarianceAlgorithmType",
    "CovarianceOptions",
    "DenseLinearAlgebraLibraryType",
    "DoglegType",
    "DumpFormatType",
    "EigenQuaternionManifold",
    "EuclideanManifold",
    "EvaluateOptions",
    "EvaluationCallback",
    "HuberLoss",
    "IterationCallback",
    "IterationSummary",
    "LineSearchDirectionType",
    "LineSearchInterpolationType",
    "LineSearchType",
    "LinearSolverType",
    "ListIterationCallback",
    "LoggingType",
    "LossFunction",
    "Manifold",
    "MinimizerType",
    "NonlinearConjugateGradientType",
    "Ownership",
    "PreconditionerType",
    "Problem",
    "ProblemOptions",
    "ProductManifold",
    "QuaternionManifold",
    "ResidualBlock",
    "SoftLOneLoss",
    "SolverOptions",
    "SolverSummary",
    "SparseLinearAlgebraLibraryType",
    "SphereManifold",
    "SubsetManifold",
    "TerminationType",
    "TrivialLoss",
    "TrustRegionStrategyType",
    "VisibilityClusteringType",
    "factors",
    "logging",
    "ostream_redirect",
    "solve",
]
