"""The enumerations. An option takes a member, or its name in any letter case."""

from __future__ import annotations

import enum


class Choice(str, enum.Enum):
    """A member equals its name, and is found by it in any letter case."""

    @classmethod
    def _missing_(cls, value: object) -> Choice | None:
        return cls.__members__.get(value.upper()) if isinstance(value, str) else None

    def __str__(self) -> str:
        return self.name

    def __repr__(self) -> str:
        return f"{type(self).__name__}.{self.name}"


class MinimizerType(Choice):
    """The family of method."""

    TRUST_REGION = "TRUST_REGION"
    """Chooses how far to go, and then the best step within that distance."""
    LINE_SEARCH = "LINE_SEARCH"
    """Chooses a direction, and then how far to go. It takes no bounds."""


class TrustRegionStrategyType(Choice):
    """How a step within the trust region is found."""

    LEVENBERG_MARQUARDT = "LEVENBERG_MARQUARDT"
    """Damps the Gauss-Newton step."""
    DOGLEG = "DOGLEG"
    """Combines the gradient with the Gauss-Newton step, so a rejected step needs no new
    factorization."""


class DoglegType(Choice):
    """The variant of the dogleg method."""

    TRADITIONAL_DOGLEG = "TRADITIONAL_DOGLEG"
    """Powell's path of two segments."""
    SUBSPACE_DOGLEG = "SUBSPACE_DOGLEG"
    """The best step in the plane of the gradient and the Gauss-Newton step (Byrd, Schnabel and
    Shultz, 1988)."""


class LineSearchDirectionType(Choice):
    """The direction of a line search."""

    LBFGS = "LBFGS"
    """Quasi-Newton from the last few steps."""
    BFGS = "BFGS"
    """Quasi-Newton with a dense inverse Hessian."""
    NONLINEAR_CONJUGATE_GRADIENT = "NONLINEAR_CONJUGATE_GRADIENT"
    """Nonlinear conjugate gradients."""
    STEEPEST_DESCENT = "STEEPEST_DESCENT"
    """The negative gradient."""


class LineSearchType(Choice):
    """The conditions on a line search's step."""

    WOLFE = "WOLFE"
    """Sufficient decrease and a flattened slope: the strong Wolfe conditions."""
    ARMIJO = "ARMIJO"
    """Sufficient decrease alone, by backtracking."""


class NonlinearConjugateGradientType(Choice):
    """The formula of nonlinear conjugate gradients, with `y = g - g₀` and the last direction
    `d`."""

    FLETCHER_REEVES = "FLETCHER_REEVES"
    """`β = gᵀg / g₀ᵀg₀`"""
    POLAK_RIBIERE = "POLAK_RIBIERE"
    """`β = gᵀy / g₀ᵀg₀`"""
    HESTENES_STIEFEL = "HESTENES_STIEFEL"
    """`β = gᵀy / dᵀy`"""


class LineSearchInterpolationType(Choice):
    """How a line search picks its next trial."""

    CUBIC = "CUBIC"
    """The minimum of the cubic through two values and two slopes."""
    QUADRATIC = "QUADRATIC"
    """The minimum of the parabola through two values and one slope."""
    BISECTION = "BISECTION"
    """The middle of the interval."""


class LoggingType(Choice):
    """Whether iterations are logged."""

    PER_MINIMIZER_ITERATION = "PER_MINIMIZER_ITERATION"
    """A line for each iteration, at the debug level or on standard output."""
    SILENT = "SILENT"
    """Nothing is logged."""


class DumpFormatType(Choice):
    """Where linear problems are dumped."""

    TEXTFILE = "TEXTFILE"
    """Text files that NumPy and Octave load."""
    CONSOLE = "CONSOLE"
    """Text on standard error."""


class LinearSolverType(Choice):
    """How each trust-region step's linear least-squares problem is solved."""

    AUTO = "AUTO"
    """One of the direct solvers, chosen from the problem's structure."""
    DENSE_QR = "DENSE_QR"
    """QR of the dense Jacobian: the most accurate, for up to a few hundred parameters."""
    DENSE_NORMAL_CHOLESKY = "DENSE_NORMAL_CHOLESKY"
    """Cholesky of the dense normal equations."""
    SPARSE_NORMAL_CHOLESKY = "SPARSE_NORMAL_CHOLESKY"
    """Supernodal Cholesky of the sparse normal equations."""
    SPARSE_QR = "SPARSE_QR"
    """QR of the sparse Jacobian, for large ill-conditioned problems."""
    DENSE_SCHUR = "DENSE_SCHUR"
    """Eliminates the points of a bundle adjustment, and factorizes the rest as a dense matrix."""
    SPARSE_SCHUR = "SPARSE_SCHUR"
    """Eliminates the points, and factorizes the rest as a sparse matrix."""
    ITERATIVE_SCHUR = "ITERATIVE_SCHUR"
    """Eliminates the points, and solves the rest by conjugate gradients."""
    CGNR = "CGNR"
    """Conjugate gradients on the normal equations."""


class PreconditionerType(Choice):
    """The preconditioner of an iterative linear solver."""

    JACOBI = "JACOBI"
    """The block diagonal of the normal equations."""
    IDENTITY = "IDENTITY"
    """No preconditioner."""
    SCHUR_JACOBI = "SCHUR_JACOBI"
    """The block diagonal of the Schur complement."""
    SCHUR_POWER_SERIES_EXPANSION = "SCHUR_POWER_SERIES_EXPANSION"
    """The first terms of a power series for the inverse of the Schur complement."""
    CLUSTER_JACOBI = "CLUSTER_JACOBI"
    """The Schur complement within clusters of cameras that see the same points."""
    CLUSTER_TRIDIAGONAL = "CLUSTER_TRIDIAGONAL"
    """The Schur complement within clusters, and along chains of strongly coupled clusters."""
    SUBSET = "SUBSET"
    """For CGNR: the normal equations of a chosen subset of the residual blocks."""


class VisibilityClusteringType(Choice):
    """How the cluster preconditioners group cameras."""

    CANONICAL_VIEWS = "CANONICAL_VIEWS"
    """Around representative views (Simon, Snavely and Seitz, 2007)."""
    SINGLE_LINKAGE = "SINGLE_LINKAGE"
    """By chains of cameras that see nearly the same points."""


class SparseLinearAlgebraLibraryType(Choice):
    """Whose sparse Cholesky factorization is used."""

    PIAZZI = "PIAZZI"
    """Piazzi's own, which works on blocks and on all threads."""
    FAER = "FAER"
    """The factorization of the crate faer, on one thread."""


class LinearSolverOrderingType(Choice):
    """The fill-reducing ordering of a sparse factorization."""

    AUTO = "AUTO"
    """Whichever of AMD and NESDIS predicts less work. Nested dissection is tried only where the
    factorization is costly enough to repay it."""
    AMD = "AMD"
    """Approximate minimum degree."""
    NESDIS = "NESDIS"
    """Multilevel nested dissection (Karypis and Kumar, 1998)."""


class TerminationType(Choice):
    """How a solve ended."""

    FAILURE = "FAILURE"
    """The solve could not go on. The parameters hold the start or the best iterate."""
    CONVERGENCE = "CONVERGENCE"
    """The parameters are at a minimum: solving again would gain nothing."""
    NO_CONVERGENCE = "NO_CONVERGENCE"
    """The solve ran out of iterations or time, stalled or is on a plateau. The parameters hold the
    best iterate."""
    USER_SUCCESS = "USER_SUCCESS"
    """A callback said that the solution is good enough."""
    USER_FAILURE = "USER_FAILURE"
    """A callback aborted it."""


class StopReason(Choice):
    """Why a solve ended. The first five are convergence."""

    NOTHING_TO_OPTIMIZE = "NOTHING_TO_OPTIMIZE"
    """No residual block has a variable parameter block."""
    GRADIENT_TOLERANCE = "GRADIENT_TOLERANCE"
    """`gradient_tolerance` was met at a minimum."""
    FUNCTION_TOLERANCE = "FUNCTION_TOLERANCE"
    """`function_tolerance` was met at a minimum."""
    PARAMETER_TOLERANCE = "PARAMETER_TOLERANCE"
    """`parameter_tolerance` was met at a minimum."""
    PRECISION = "PRECISION"
    """Rounding hides any further gain."""
    STALLED = "STALLED"
    """No step lowers the cost, although the gradient says that one should."""
    PLATEAU = "PLATEAU"
    """The linearization predicts a large decrease, but the cost is flat in that direction."""
    ITERATION_LIMIT = "ITERATION_LIMIT"
    """`max_num_iterations` was reached."""
    TIME_LIMIT = "TIME_LIMIT"
    """`max_solver_time_in_seconds` was reached."""
    RESTART_LIMIT = "RESTART_LIMIT"
    """`max_num_line_search_direction_restarts` was reached."""
    INVALID_STEPS = "INVALID_STEPS"
    """The linear solver failed more than `max_num_consecutive_invalid_steps` times in a row."""
    BAD_START = "BAD_START"
    """The cost or its derivatives cannot be evaluated at the start."""
    WRONG_DERIVATIVES = "WRONG_DERIVATIVES"
    """`check_gradients` found a mismatch."""
    USER_SUCCESS = "USER_SUCCESS"
    """A callback returned `SOLVER_TERMINATE_SUCCESSFULLY`."""
    USER_ABORT = "USER_ABORT"
    """A callback returned `SOLVER_ABORT`."""


class CallbackReturnType(Choice):
    """What an iteration callback tells the solver."""

    SOLVER_CONTINUE = "SOLVER_CONTINUE"
    """Go on with the next iteration."""
    SOLVER_ABORT = "SOLVER_ABORT"
    """Stop with `USER_FAILURE`. The parameters go back to the start, unless
    `update_state_every_iteration` is set."""
    SOLVER_TERMINATE_SUCCESSFULLY = "SOLVER_TERMINATE_SUCCESSFULLY"
    """Stop with `USER_SUCCESS`, and keep the best iterate."""


class CovarianceAlgorithmType(Choice):
    """How `(JᵀJ)⁻¹` is computed."""

    AUTO = "AUTO"
    """Sparse Cholesky, and sparse QR if that would lose too many digits. Dense SVD for a
    pseudo-inverse, and for a small problem that is nearly singular."""
    DENSE_SVD = "DENSE_SVD"
    """The singular values of `J`: slow, and the only way to a pseudo-inverse."""
    SPARSE_CHOLESKY = "SPARSE_CHOLESKY"
    """The Cholesky factor of `JᵀJ`, through the Schur complement for a bundle adjustment."""
    SPARSE_QR = "SPARSE_QR"
    """The QR factorization of `J`, which keeps twice the digits."""
