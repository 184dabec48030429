//! Rotations, Lie groups, cameras and interpolation, written once for plain and traced numbers.

mod camera;
mod euler;
mod interpolation;
pub mod lie;
pub mod rotation;
mod unproject;

pub use camera::CameraModel;
pub use interpolation::{BiCubicInterpolator, CubicInterpolator};
