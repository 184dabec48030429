//! The parts that one thread solves at a time, and what all of them have in common.

use super::results::PartSummary;
use crate::minimize::SolverOptions;
use crate::program::Layout;
use piazzi_base::dispatch::Dispatcher;
use piazzi_base::error::{Error, Result};
use std::time::Instant;

/// Consecutive parts that one thread solves.
#[derive(Default)]
pub(super) struct Shard {
    /// Its columns are sorted by part.
    pub layout: Layout,
    pub first_part: usize,
    /// The first column of each part, and the end.
    pub column_starts: Vec<usize>,
    pub is_for_lanes: bool,
    /// The values of its columns, once it has been started.
    pub state: Vec<f64>,
    pub summaries: Vec<PartSummary>,
    /// The first of its parts for which the user's code returned an error, and that error.
    pub first_error: Option<(usize, Error)>,
}

impl Shard {
    pub fn num_parts(&self) -> usize {
        self.column_starts.len() - 1
    }

    /// Notes how a part ended. An error that is not the part's alone is passed on.
    pub fn conclude(&mut self, part: usize, result: Result<PartSummary>) -> Result<()> {
        match result {
            Ok(summary) => self.summaries[part] = summary,
            Err(error) if ends_all(&error) => return Err(error),
            Err(error) if self.first_error.as_ref().is_none_or(|(first, _)| part < *first) => {
                self.first_error = Some((part, error));
            }
            Err(_) => {}
        }
        Ok(())
    }
}

/// Whether an error is the call's, and not one part's.
pub(super) fn ends_all(error: &Error) -> bool {
    !matches!(error, Error::Callback(_) | Error::InvalidArgument(_) | Error::Trace(_))
}

/// What all shards have in common.
#[derive(Clone, Copy)]
pub(super) struct PartsJob<'a> {
    pub options: &'a SolverOptions,
    pub dispatcher: &'a Dispatcher<'a>,
    pub started: Instant,
}

impl PartsJob<'_> {
    pub fn seconds_left(&self) -> f64 {
        (self.options.max_solver_time_in_seconds - self.started.elapsed().as_secs_f64()).max(0.0)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_error_of_the_first_part_is_kept_and_an_interruption_is_passed_on() {
        let mut shard = Shard::default();
        for part in [3, 1, 2] {
            shard.conclude(part, Err(Error::InvalidArgument(part.to_string()))).unwrap();
        }
        assert!(shard.conclude(0, Err(Error::Interrupted("stop".into()))).is_err());
        assert_eq!(
            shard.first_error.map(|(part, error)| (part, error.to_string())),
            Some((1, "1".into()))
        );
    }
}
