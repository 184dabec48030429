//! Why a minimizer stopped.

use crate::minimize::options::SolverOptions;
use piazzi_base::choice::choice;
use std::fmt;

choice! {
    /// How a solve ended.
    TerminationType {
        /// The solve could not go on. The parameters hold the start or the best iterate.
        Failure = "FAILURE",
        /// The parameters are at a minimum: solving again would gain nothing.
        Convergence = "CONVERGENCE",
        /// The solve ran out of iterations or time, stalled or is on a plateau. The parameters hold
        /// the best iterate.
        NoConvergence = "NO_CONVERGENCE",
        /// A callback said that the solution is good enough.
        UserSuccess = "USER_SUCCESS",
        /// A callback aborted it.
        UserFailure = "USER_FAILURE",
    }
}

choice! {
    /// Why a solve ended, in more detail than [`TerminationType`]. The first five are convergence.
    StopReason {
        /// No residual block has a variable parameter block.
        NothingToOptimize = "NOTHING_TO_OPTIMIZE",
        /// `gradient_tolerance` was met at a minimum.
        GradientTolerance = "GRADIENT_TOLERANCE",
        /// `function_tolerance` was met at a minimum.
        FunctionTolerance = "FUNCTION_TOLERANCE",
        /// `parameter_tolerance` was met at a minimum.
        ParameterTolerance = "PARAMETER_TOLERANCE",
        /// Rounding hides any further gain.
        Precision = "PRECISION",
        /// No step lowers the cost, although the gradient says that one should.
        Stalled = "STALLED",
        /// The linearization predicts a large decrease, but the cost is flat in that direction.
        Plateau = "PLATEAU",
        /// `max_num_iterations` was reached.
        IterationLimit = "ITERATION_LIMIT",
        /// `max_solver_time_in_seconds` was reached.
        TimeLimit = "TIME_LIMIT",
        /// `max_num_line_search_direction_restarts` was reached.
        RestartLimit = "RESTART_LIMIT",
        /// The linear solver failed more than `max_num_consecutive_invalid_steps` times in a row.
        InvalidSteps = "INVALID_STEPS",
        /// The cost or its derivatives cannot be evaluated at the start.
        BadStart = "BAD_START",
        /// `check_gradients` found a mismatch.
        WrongDerivatives = "WRONG_DERIVATIVES",
        /// A callback returned `SOLVER_TERMINATE_SUCCESSFULLY`.
        UserSuccess = "USER_SUCCESS",
        /// A callback returned `SOLVER_ABORT`.
        UserAbort = "USER_ABORT",
    }
}

/// The reason, with a measured value and its threshold where there is one. It allocates nothing, so
/// that a batch of a million fits need not either.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Stop {
    NothingToOptimize,
    Gradient(f64, f64),
    Function(f64, f64),
    Parameter(f64, f64),
    /// No step lowers the cost, and the gradient is as small as rounding allows.
    Precision,
    /// No step lowers the cost, although the gradient says that one should.
    Stalled,
    /// The cost is flat along a direction in which the model promises much.
    Plateau,
    Iterations(usize),
    Time(f64),
    InvalidSteps(usize),
    Restarts(usize),
    BadStart,
    WrongDerivatives,
    UserSuccess,
    UserAbort,
}

impl Stop {
    /// The reason to stop after `iteration`: a callback's goes before convergence, and that before
    /// the limits on iterations and time.
    #[inline]
    pub fn first(
        options: &SolverOptions,
        iteration: usize,
        interruption: Option<Self>,
        converged: Option<Self>,
    ) -> Option<Self> {
        let exhausted = (iteration >= options.max_num_iterations)
            .then_some(Self::Iterations(options.max_num_iterations));
        interruption
            .filter(|stop| !matches!(stop, Self::Time(_)))
            .or(converged)
            .or(exhausted)
            .or(interruption)
    }

    /// Whether the parameters are sane after it.
    pub fn is_usable(self) -> bool {
        !matches!(self.termination_type(), TerminationType::Failure | TerminationType::UserFailure)
    }

    pub fn reason(self) -> StopReason {
        match self {
            Self::NothingToOptimize => StopReason::NothingToOptimize,
            Self::Gradient(..) => StopReason::GradientTolerance,
            Self::Function(..) => StopReason::FunctionTolerance,
            Self::Parameter(..) => StopReason::ParameterTolerance,
            Self::Precision => StopReason::Precision,
            Self::Stalled => StopReason::Stalled,
            Self::Plateau => StopReason::Plateau,
            Self::Iterations(_) => StopReason::IterationLimit,
            Self::Time(_) => StopReason::TimeLimit,
            Self::Restarts(_) => StopReason::RestartLimit,
            Self::InvalidSteps(_) => StopReason::InvalidSteps,
            Self::BadStart => StopReason::BadStart,
            Self::WrongDerivatives => StopReason::WrongDerivatives,
            Self::UserSuccess => StopReason::UserSuccess,
            Self::UserAbort => StopReason::UserAbort,
        }
    }

    pub fn termination_type(self) -> TerminationType {
        match self {
            Self::NothingToOptimize
            | Self::Gradient(..)
            | Self::Function(..)
            | Self::Parameter(..)
            | Self::Precision => TerminationType::Convergence,
            Self::Stalled
            | Self::Plateau
            | Self::Iterations(_)
            | Self::Time(_)
            | Self::Restarts(_) => TerminationType::NoConvergence,
            Self::InvalidSteps(_) | Self::BadStart | Self::WrongDerivatives => {
                TerminationType::Failure
            }
            Self::UserSuccess => TerminationType::UserSuccess,
            Self::UserAbort => TerminationType::UserFailure,
        }
    }
}

impl fmt::Display for Stop {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::NothingToOptimize => {
                write!(f, "No residual block has a variable parameter block.")
            }
            Self::Gradient(value, limit) => write!(
                f,
                "Gradient tolerance reached. Gradient max norm: {value:.3e} <= {limit:.3e}."
            ),
            Self::Function(value, limit) => write!(
                f,
                "Function tolerance reached. |cost change| / cost: {value:.3e} <= {limit:.3e}."
            ),
            Self::Parameter(value, limit) => write!(
                f,
                "Parameter tolerance reached. Relative step norm: {value:.3e} <= {limit:.3e}."
            ),
            Self::Precision => write!(
                f,
                "No step lowers the cost any further, and the gradient is at the level of rounding."
            ),
            Self::Stalled => write!(
                f,
                "No step lowers the cost, although the gradient is not small. The derivatives may be \
                 wrong (try check_gradients), or the cost noisy or not smooth here."
            ),
            Self::Plateau => {
                write!(f, "The solve is on a plateau or in a flat valley, and not at a minimum.")
            }
            Self::Iterations(limit) => write!(f, "Maximum number of iterations reached: {limit}."),
            Self::Time(limit) => write!(f, "Maximum solver time reached: {limit:e} s."),
            Self::InvalidSteps(limit) => {
                write!(f, "The linear solver gave more than {limit} invalid steps in a row.")
            }
            Self::Restarts(limit) => write!(
                f,
                "The line search direction had to be restarted more than {limit} times in a row."
            ),
            Self::BadStart => {
                write!(f, "The cost or its derivatives cannot be evaluated at the start.")
            }
            Self::WrongDerivatives => write!(f, "The gradient check failed."),
            Self::UserSuccess => write!(f, "A callback returned SOLVER_TERMINATE_SUCCESSFULLY."),
            Self::UserAbort => write!(f, "A callback returned SOLVER_ABORT."),
        }
    }
}

/// What a minimizer returns besides the parameters.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Outcome {
    pub stop: Stop,
    pub cost: f64,
    pub iterations: usize,
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_user_outranks_convergence_and_that_outranks_the_limits() {
        let options = SolverOptions::default();
        let last = options.max_num_iterations;
        let converged = Some(Stop::Precision);
        let late = Some(Stop::Time(1.0));
        assert_eq!(
            Stop::first(&options, last, Some(Stop::UserAbort), converged),
            Some(Stop::UserAbort)
        );
        assert_eq!(Stop::first(&options, last, late, converged), converged);
        assert_eq!(Stop::first(&options, last, late, None), Some(Stop::Iterations(last)));
        assert_eq!(Stop::first(&options, last - 1, late, None), late);
        assert_eq!(Stop::first(&options, last - 1, None, None), None);
    }
}
