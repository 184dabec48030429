//! Files of bundle adjustments and pose graphs.

pub mod colmap;
pub mod datasets;
