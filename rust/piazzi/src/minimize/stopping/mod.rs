//! Whether a solve is over, and why.

pub(crate) mod escape;
pub(crate) mod newton;
pub(crate) mod stationarity;
pub(crate) mod stop;
