//! What the lanes of one shard have in common.

use super::shard::{PartsJob, Shard};
use crate::minimize::Stop;
use crate::program::{Bounds, PartRows, ProgramEvaluator, Round, Slice};
use piazzi_base::error::Error;
use piazzi_linear::LinearOptions;
use std::cell::{Cell, RefCell};

/// What a lane asks of the next round, and its answer.
#[derive(Default)]
pub(super) struct LaneRequest {
    pub part: usize,
    pub with_jacobian: bool,
    pub slice: Slice,
    pub error: Option<Error>,
}

/// What the lanes and the rounds pass to each other.
#[derive(Default)]
pub(super) struct Exchange {
    /// The program's. Each part holds its start, the last point that it asked for, or its result.
    pub state: Vec<f64>,
    pub plus_jacobians: Vec<f64>,
    /// By lane: the requests that are waiting or answered.
    pub requests: Vec<Option<LaneRequest>>,
    pub round: Round,
}

/// What all lanes of a shard read.
pub(super) struct Context<'a> {
    pub job: PartsJob<'a>,
    pub linear: LinearOptions,
    pub evaluator: ProgramEvaluator<'a>,
    pub rows: PartRows,
    pub bounds: Option<Bounds>,
    /// Whether every evaluation includes the Jacobian, because that costs less than another round.
    pub always_linearizes: bool,
    /// Set once the time is up.
    pub stop: Cell<Option<Stop>>,
    pub exchange: RefCell<&'a mut Exchange>,
    pub shard: RefCell<&'a mut Shard>,
    pub next_part: Cell<usize>,
    pub num_finished: Cell<usize>,
}
