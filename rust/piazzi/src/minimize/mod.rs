//! The minimizers, their options and their summaries.

mod active_set;
mod correction;
mod direction;
mod dogleg;
mod gradient_problem;
mod iterate;
mod levenberg_marquardt;
pub(crate) mod line_search;
mod model;
mod newton;
mod nonmonotonic;
mod options;
mod progress;
mod report;
mod stationarity;
mod step_size;
mod stop;
mod summary;
#[cfg(test)]
mod tests;
mod trust_region;
mod validate;

pub use gradient_problem::{minimize, minimize_with_callback};
pub(crate) use model::{Combination, Model, Objective, Subproblem};
pub use options::{
    DoglegType, DumpFormatType, LineSearchDirectionType, LineSearchInterpolationType,
    LineSearchType, LoggingType, MinimizerType, NonlinearConjugateGradientType, SolverOptions,
    TrustRegionStrategyType,
};
pub use progress::CallbackReturnType;
pub(crate) use progress::Progress;
pub(crate) use stationarity::Stationarity;
pub(crate) use stop::{Outcome, Stop};
pub use stop::{StopReason, TerminationType};
pub use summary::{IterationSummary, Summary};
pub(crate) use trust_region::TrustRegion;
