//! Curve fits, of one curve or of many at once.

mod batch;
mod curve;
mod derived;
#[cfg(feature = "distributed")]
mod distributed;
mod evaluation;
mod fit;
mod fitter;
mod global;
mod loading;
mod options;
mod orthogonal;
mod profile;
mod reduction;
mod results;
mod search;
mod threads;
mod totals;
mod uncertainty;
mod weights;

pub use batch::{fit_batch, fit_batch_with_callback, fit_residuals};
pub use curve::{CurveModel, Curves};
pub use derived::{LinearizedFit, linearize_fits};
#[cfg(feature = "distributed")]
pub use distributed::fit_batch_as_part;
pub use fit::{Fit, FitStatus, fit, fit_with_callback};
pub use loading::pinned_parameters;
pub use options::{FitOptions, NanPolicy, Statistic};
pub use profile::{profile_intervals, profile_intervals_with_callback};
pub use results::Fits;
pub use search::{LocalMinimum, SearchOptions, search_minima, search_minima_with_callback};
