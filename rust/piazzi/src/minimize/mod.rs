//! The minimizers, their options and their summaries.

mod active_set;
mod convergence;
mod direction;
mod dogleg;
mod dump;
mod gradient_problem;
mod inner;
mod iterate;
mod levenberg_marquardt;
mod line_search;
mod model;
mod options;
mod plan;
mod problem_model;
mod progress;
mod report;
mod solve;
mod step_size;
mod stop;
mod summary;
mod trust_region;
mod validate;

pub use gradient_problem::{minimize, minimize_with_callback};
pub(crate) use model::{Model, Objective, Subproblem};
pub use options::{
    DoglegType, DumpFormatType, LineSearchDirectionType, LineSearchInterpolationType,
    LineSearchType, LoggingType, MinimizerType, NonlinearConjugateGradientType, SolverOptions,
    TrustRegionStrategyType,
};
pub use progress::CallbackReturnType;
pub(crate) use progress::Progress;
pub use solve::{solve, solve_with_callback};
pub use stop::TerminationType;
pub(crate) use stop::{Outcome, Stop};
pub use summary::{IterationSummary, Summary};
pub(crate) use trust_region::TrustRegion;
