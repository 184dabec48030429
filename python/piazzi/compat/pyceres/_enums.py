"""The enumerations of pyceres, with its numbers."""

from __future__ import annotations

import enum


class Enumeration(enum.Enum):
    """As in pybind11: a member converts to its number, and is found by that or by its name."""

    @classmethod
    def _missing_(cls, value: object) -> Enumeration | None:
        return cls.__members__.get(value) if isinstance(value, str) else None

    def __int__(self) -> int:
        return int(self.value)


class CallbackReturnType(Enumeration):
    SOLVER_CONTINUE = 0
    SOLVER_ABORT = 1
    SOLVER_TERMINATE_SUCCESSFULLY = 2


class CovarianceAlgorithmType(Enumeration):
    DENSE_SVD = 0
    SPARSE_QR = 1


class DenseLinearAlgebraLibraryType(Enumeration):
    EIGEN = 0
    LAPACK = 1
    CUDA = 2


class DoglegType(Enumeration):
    TRADITIONAL_DOGLEG = 0
    SUBSPACE_DOGLEG = 1


class DumpFormatType(Enumeration):
    CONSOLE = 0
    TEXTFILE = 1


class LineSearchDirectionType(Enumeration):
    STEEPEST_DESCENT = 0
    NONLINEAR_CONJUGATE_GRADIENT = 1
    LBFGS = 2
    BFGS = 3


class LineSearchInterpolationType(Enumeration):
    BISECTION = 0
    QUADRATIC = 1
    CUBIC = 2


class LineSearchType(Enumeration):
    ARMIJO = 0
    WOLFE = 1


class LinearSolverType(Enumeration):
    DENSE_NORMAL_CHOLESKY = 0
    DENSE_QR = 1
    SPARSE_NORMAL_CHOLESKY = 2
    DENSE_SCHUR = 3
    SPARSE_SCHUR = 4
    ITERATIVE_SCHUR = 5
    CGNR = 6


class LoggingType(Enumeration):
    SILENT = 0
    PER_MINIMIZER_ITERATION = 1


class MinimizerType(Enumeration):
    LINE_SEARCH = 0
    TRUST_REGION = 1


class NonlinearConjugateGradientType(Enumeration):
    FLETCHER_REEVES = 0
    POLAK_RIBIERE = 1
    HESTENES_STIEFEL = 2


class Ownership(Enumeration):
    DO_NOT_TAKE_OWNERSHIP = 0
    TAKE_OWNERSHIP = 1


class PreconditionerType(Enumeration):
    IDENTITY = 0
    JACOBI = 1
    SCHUR_JACOBI = 2
    CLUSTER_JACOBI = 4
    CLUSTER_TRIDIAGONAL = 5


class SparseLinearAlgebraLibraryType(Enumeration):
    SUITE_SPARSE = 0
    EIGEN_SPARSE = 1
    ACCELERATE_SPARSE = 2
    NO_SPARSE = 4


class TerminationType(Enumeration):
    CONVERGENCE = 0
    NO_CONVERGENCE = 1
    FAILURE = 2
    USER_SUCCESS = 3
    USER_FAILURE = 4


class TrustRegionStrategyType(Enumeration):
    LEVENBERG_MARQUARDT = 0
    DOGLEG = 1


class VisibilityClusteringType(Enumeration):
    CANONICAL_VIEWS = 0
    SINGLE_LINKAGE = 1
