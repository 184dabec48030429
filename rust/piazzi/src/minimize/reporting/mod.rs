//! What a solve tells its user, as it runs and afterwards.

pub(crate) mod progress;
pub(crate) mod report;
pub(crate) mod summary;
