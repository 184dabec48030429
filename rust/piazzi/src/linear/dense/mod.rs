//! Dense algebra for problems with few unknowns.

pub(crate) mod dense_rows;
pub(crate) mod gram;
pub(crate) mod marginalization;
pub(crate) mod triangle;
