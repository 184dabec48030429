//! Block-sparse matrices, and the kernels on their small blocks.

pub mod builder;
pub mod jacobian;
pub mod kernels;
pub mod stripes;
pub mod structure;
pub mod symmetric;
