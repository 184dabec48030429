//! The line-search minimizer. Its loop is in [`descent`].

pub(crate) mod descent;
pub(crate) mod direction;
pub(crate) mod gradient_problem;
pub(crate) mod step_size;
