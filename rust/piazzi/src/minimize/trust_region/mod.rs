//! The trust-region minimizer. Its loop is in [`search`].

pub(crate) mod active_set;
pub(crate) mod correction;
pub(crate) mod dogleg;
pub(crate) mod iterate;
pub(crate) mod levenberg_marquardt;
pub(crate) mod nonmonotonic;
pub(crate) mod search;
mod stiffness;
pub(crate) mod strategy;
mod trial;
pub(crate) mod verdict;
