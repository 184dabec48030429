//! The minimizers, their options and their summaries.

mod fields;
pub(crate) mod line_search;
mod modes;
mod objective;
mod options;
pub(crate) mod reporting;
pub(crate) mod stopping;
#[cfg(test)]
mod tests;
pub(crate) mod trust_region;
mod validate;

pub use fields::OptionField;
pub use line_search::gradient_problem::{minimize, minimize_with_callback};
pub use modes::Mode;
pub(crate) use objective::{
    BlockEvaluator, BlockJacobian, Combination, Composite, DenseEvaluator, DenseSystem, Evaluator,
    LinearSystem, Linearizations, Linearized, ObjectiveFunction, Properties, SparseSystem,
    Subproblem,
};
pub use options::{
    DoglegType, DumpFormatType, LineSearchDirectionType, LineSearchInterpolationType,
    LineSearchType, LoggingType, MinimizerType, NonlinearConjugateGradientType, SolverOptions,
    TrustRegionStrategyType,
};
pub use reporting::progress::CallbackReturnType;
pub(crate) use reporting::progress::Progress;
pub use reporting::summary::{IterationSummary, Summary};
pub(crate) use stopping::stationarity::Stationarity;
pub(crate) use stopping::stop::{Outcome, Stop};
pub use stopping::stop::{StopReason, TerminationType};
pub(crate) use trust_region::search::TrustRegion;
