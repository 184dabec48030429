//! Curve fits, and many independent solves at once.

mod crew;
mod curve;
mod fit;
mod fitter;
mod options;
mod reduction;
mod solve;

pub use curve::{CurveModel, Curves};
pub use fit::{Fit, FitStatus, Fits, fit, fit_batch, fit_batch_with_callback, fit_with_callback};
pub use options::{FitOptions, NanPolicy};
pub use solve::{solve_batch, solve_batch_with_callback};
