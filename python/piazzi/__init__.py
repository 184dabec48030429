"""Nonlinear least squares, with residuals written in plain NumPy."""

from . import _core, _pickling, cameras, formats, rotation
from ._batches.parts import Parts, solve_parts
from ._batches.problems import solve_batch
from ._covariance import Covariance
from ._distributed.covariance import SharedCovariance
from ._distributed.solve import DistributedSummary, solve_distributed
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
from ._fitting.results import Fit, FitMinimum, Fits
from ._fitting.single import fit
from ._fitting.status import FitStatus
from ._geometry.interpolation import BiCubicInterpolator, CubicInterpolator
from ._geometry.lie import SE2, SE3, SO2, SO3, Sim3
from ._minimizer.enums import (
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
from ._minimizer.observer import IterationCallback
from ._minimizer.options import SolverOptions
from ._minimizer.solve import MinimizeResult, RobustSummary, minimize, solve, solve_robust
from ._minimizer.summary import IterationSummary, Summary
from ._modelling.costs.base import Cost
from ._modelling.costs.callbacks import CostFunction, analytic, numeric_diff
from ._modelling.costs.checker import GradientChecker, GradientCheckResults
from ._modelling.costs.traced import ConditionedCostFunction, NormalPrior, autodiff
from ._modelling.handles import ResidualBlock, ResidualBlocks
from ._modelling.losses import (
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
from ._modelling.manifolds import (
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
from ._modelling.ordering import ParameterBlockOrdering
from ._modelling.problem import Evaluation, EvaluationCallback, Problem, ResidualBlockEvaluation
from ._online import Smoother, SmootherUpdate
from ._propagation import Propagated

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
    "FitMinimum",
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
    "Propagated",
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

_pickling.alias_moved_modules()
_pickling.use_public_paths(__name__)
_pickling.use_public_paths(formats.__name__)
