//! Incremental smoothing: keeping the solution of a problem up to date while it is edited.

mod linearization;
mod smoother;
#[cfg(test)]
mod tests;

pub use smoother::{Smoother, SmootherOptions, SmootherUpdate};
