//! Curve fits, of one curve or of many at once.

mod curve;
mod fit;
mod fitter;
mod options;
mod reduction;

pub use curve::{CurveModel, Curves};
pub use fit::{Fit, FitStatus, Fits, fit, fit_batch, fit_batch_with_callback, fit_with_callback};
pub use options::{FitOptions, NanPolicy};
