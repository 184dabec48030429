//! Rotations and interpolation, written once for plain and traced numbers.

mod euler;
mod interpolation;
pub mod rotation;

pub use interpolation::{BiCubicInterpolator, CubicInterpolator};
