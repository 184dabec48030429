//! The normal equations and their Schur complement: forming it, multiplying by it, and inverting it.

pub(crate) mod assembler;
pub(crate) mod elimination;
pub(crate) mod marginals;
pub(crate) mod shares;
