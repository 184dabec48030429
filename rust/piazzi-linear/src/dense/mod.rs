//! Dense algebra for problems with few unknowns.

mod compression;
pub mod decompositions;
pub mod dense_rows;
pub mod gram;
pub mod marginalization;
pub mod solver;
pub mod triangle;
