//! Traced values, recordings and the functions that they make.

pub mod buffer;
pub mod function;
pub mod recording;
pub mod trace;
