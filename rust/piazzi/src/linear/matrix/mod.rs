//! Block-sparse matrices, and the kernels on their small blocks.

pub(crate) mod builder;
pub(crate) mod jacobian;
pub(crate) mod kernels;
pub(crate) mod stripes;
pub(crate) mod structure;
pub(crate) mod symmetric;
