//! What [`solve_parts`](crate::solve_parts) reports.

use crate::minimize::{Outcome, StopReason, Summary, TerminationType};
use crate::program::Partition;
use piazzi_base::error::Error;
use piazzi_base::id::ParameterBlockId;

/// How the solve of one part went.
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub struct PartSummary {
    /// Whether the part converged, stopped early or failed.
    pub termination_type: TerminationType,
    /// The test, limit or failure that ended the part's solve.
    pub stop_reason: StopReason,
    /// Whether one of its parameters has lost its effect on the cost, as in [`Summary::flat_blocks`].
    pub is_flat: bool,
    /// The part's cost at the start, or NaN if that could not be evaluated.
    pub initial_cost: f64,
    /// The part's cost at the values that the problem now holds, or NaN if the user's code returned
    /// an error.
    pub final_cost: f64,
    /// The number of the part's accepted and rejected steps.
    pub num_iterations: usize,
}

impl PartSummary {
    /// That of a part for which the user's code returned an error.
    pub(super) const ABORTED: Self = Self {
        termination_type: TerminationType::UserFailure,
        stop_reason: StopReason::UserAbort,
        is_flat: false,
        initial_cost: f64::NAN,
        final_cost: f64::NAN,
        num_iterations: 0,
    };

    pub(super) fn new(outcome: Outcome, initial_cost: f64, is_flat: bool) -> Self {
        Self {
            termination_type: outcome.stop.termination_type(),
            stop_reason: outcome.stop.reason(),
            is_flat,
            initial_cost,
            final_cost: outcome.cost,
            num_iterations: outcome.iterations,
        }
    }

    pub(super) fn of(summary: &Summary) -> Self {
        Self {
            termination_type: summary.termination_type,
            stop_reason: summary.stop_reason,
            is_flat: !summary.flat_blocks.is_empty(),
            initial_cost: summary.initial_cost,
            final_cost: summary.final_cost,
            num_iterations: summary.num_successful_steps + summary.num_unsuccessful_steps,
        }
    }

    /// Whether it is at a minimum, and no parameter has lost its effect.
    pub fn is_success(&self) -> bool {
        self.termination_type == TerminationType::Convergence && !self.is_flat
    }
}

/// The results of the parts of a problem, which are numbered in the order of their first parameter block.
#[derive(Debug)]
#[non_exhaustive]
pub struct Parts {
    /// A summary for each part.
    pub summaries: Vec<PartSummary>,
    /// The first part for which a cost, loss or manifold returned an error, and that error. Such parts end
    /// with `USER_FAILURE` at their best iterate.
    pub first_error: Option<(usize, Error)>,
    #[doc(hidden)]
    pub partition: Partition,
}

impl Parts {
    /// The part of a parameter block, or `None` if it was constant or unused.
    pub fn of(&self, block: ParameterBlockId) -> Option<usize> {
        self.partition.of(block)
    }
}
