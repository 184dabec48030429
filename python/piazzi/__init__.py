"""Nonlinear least squares, with residuals written in plain NumPy."""

from . import _core, cameras, formats, rotation
from ._batch import solve_batch
from ._costs.base import Cost
from ._costs.callbacks import CostFunction, analytic, numeric_diff
from ._costs.checker import GradientChecker, GradientCheckResults
from ._costs.traced import ConditionedCostFunction, NormalPrior, autodiff
from ._covariance import Covariance
from ._distributed.covariance import SharedCovariance
from ._distributed.solve import DistributedSummary, solve_distributed
from ._enums import (
    CallbackReturnType,
    CovarianceAlgorithmType,
    DoglegType,
    DumpFormatType,
    LinearSolverOrderingType,
    LinearSolverType,
    LineSearchDirectionType,
    LineSearchInterpolationType,
    LineSearchType,
    LoggingType,
    MinimizerType,
    NonlinearConjugateGradientType,
    PreconditionerType,
    SparseLinearAlgebraLibraryType,
    StopReason,
    TerminationType,
    TrustRegionStrategyType,
    VisibilityClusteringType,
)
from ._errors import (
    EvaluationError,
    FormatError,
    PiazziError,
    PiazziWarning,
    RankDeficientError,
    TraceError,
    UnconstrainedBlock,
)
from ._fitting.batch import fit_batch
from ._fitting.results import Fit, Fits, FitStatus
from ._fitting.single import fit
from ._handles import ResidualBlock, ResidualBlocks
from ._interpolation import BiCubicInterpolator, CubicInterpolator
from ._lie import SE2, SE3, SO2, SO3, Sim3
from ._losses import (
    ArctanLoss,
    CauchyLoss,
    ComposedLoss,
    DcsLoss,
    GemanMcClureLoss,
    HuberLoss,
    LossFunction,
    LossFunctionWrapper,
    ScaledLoss,
    SoftLOneLoss,
    TolerantLoss,
    TrivialLoss,
    TruncatedLoss,
    TukeyLoss,
)
from ._manifolds import (
    AutoDiffManifold,
    EigenQuaternionManifold,
    EuclideanManifold,
    LineManifold,
    Manifold,
    ProductManifold,
    QuaternionManifold,
    SphereManifold,
    SubsetManifold,
)
from ._observer import IterationCallback
from ._online import Smoother, SmootherUpdate
from ._options import SolverOptions
from ._ordering import ParameterBlockOrdering
from ._parts import Parts, solve_parts
from ._problem import Evaluation, EvaluationCallback, Problem, ResidualBlockEvaluation
from ._solve import MinimizeResult, RobustSummary, minimize, solve, solve_robust
from ._summary import IterationSummary, Summary

__version__: str = _core.VERSION

__all__ = [
    "SE2",
    "SE3",
    "SO2",
    "SO3",
    "ArctanLoss",
    "AutoDiffManifold",
    "BiCubicInterpolator",
    "CallbackReturnType",
    "CauchyLoss",
    "ComposedLoss",
    "ConditionedCostFunction",
    "Cost",
    "CostFunction",
    "Covariance",
    "CovarianceAlgorithmType",
    "CubicInterpolator",
    "DcsLoss",
    "DistributedSummary",
    "DoglegType",
    "DumpFormatType",
    "EigenQuaternionManifold",
    "EuclideanManifold",
    "Evaluation",
    "EvaluationCallback",
    "EvaluationError",
    "Fit",
    "FitStatus",
    "Fits",
    "FormatError",
    "GemanMcClureLoss",
    "GradientCheckResults",
    "GradientChecker",
    "HuberLoss",
    "IterationCallback",
    "IterationSummary",
    "LineManifold",
    "LineSearchDirectionType",
    "LineSearchInterpolationType",
    "LineSearchType",
    "LinearSolverOrderingType",
    "LinearSolverType",
    "LoggingType",
    "LossFunction",
    "LossFunctionWrapper",
    "Manifold",
    "MinimizeResult",
    "MinimizerType",
    "NonlinearConjugateGradientType",
    "NormalPrior",
    "ParameterBlockOrdering",
    "Parts",
    "PiazziError",
    "PiazziWarning",
    "PreconditionerType",
    "Problem",
    "ProductManifold",
    "QuaternionManifold",
    "RankDeficientError",
    "ResidualBlock",
    "ResidualBlockEvaluation",
    "ResidualBlocks",
    "RobustSummary",
    "ScaledLoss",
    "SharedCovariance",
    "Sim3",
    "Smoother",
    "SmootherUpdate",
    "SoftLOneLoss",
    "SolverOptions",
    "SparseLinearAlgebraLibraryType",
    "SphereManifold",
    "StopReason",
    "SubsetManifold",
    "Summary",
    "TerminationType",
    "TolerantLoss",
    "TraceError",
    "TrivialLoss",
    "TruncatedLoss",
    "TrustRegionStrategyType",
    "TukeyLoss",
    "UnconstrainedBlock",
    "VisibilityClusteringType",
    "analytic",
    "autodiff",
    "cameras",
    "fit",
    "fit_batch",
    "formats",
    "minimize",
    "numeric_diff",
    "rotation",
    "solve",
    "solve_batch",
    "solve_distributed",
    "solve_parts",
    "solve_robust",
]
