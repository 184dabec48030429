//! Solving one problem, its parts, a batch or a cluster's.

pub mod batch;
pub mod distributed;
pub mod options;
pub mod parts;
pub mod solve;
pub mod summary;
