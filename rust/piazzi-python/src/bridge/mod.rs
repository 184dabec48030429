//! What crosses between the languages: arrays, errors, callbacks and interrupts.

pub mod arrays;
pub mod callbacks;
pub mod errors;
pub mod interpreter;
pub mod watch;
