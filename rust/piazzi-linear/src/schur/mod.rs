//! The normal equations and their Schur complement: forming it, multiplying by it, and inverting it.

pub mod assembler;
pub mod contributions;
pub mod elimination;
pub mod marginals;
