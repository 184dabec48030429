//! Deals the curves of a batch out to threads.

use super::curve::Curves;
use super::fit::FitWorker;
use super::loading::Setup;
use crate::minimize::{IterationSummary, Stop};
use piazzi_base::dispatch::Dispatcher;
use piazzi_base::error::Result;
use piazzi_base::threads::{Team, lock};
use std::sync::Mutex;
use std::time::Instant;

/// The samples that a thread takes at a time. Fewer are not worth waking it.
const SAMPLES_PER_TURN: usize = 4096;

pub(super) fn team_for(setup: &Setup, curves: &Curves) -> Team {
    Team::new(if setup.is_parallel() {
        setup.options.solver.num_threads.min(curves.y.len() / SAMPLES_PER_TURN)
    } else {
        1
    })
}

/// Calls `task` on all threads with each curve's index and its item of `items`.
pub(super) fn for_each_curve<T: Send>(
    setup: &Setup,
    curves: &Curves,
    dispatcher: &Dispatcher,
    items: impl Iterator<Item = T> + Send,
    task: impl Fn(&mut FitWorker, usize, T) -> Result<()> + Sync,
) {
    let turn_len = (SAMPLES_PER_TURN / curves.num_samples).clamp(1, 64);
    let items = Mutex::new(items.enumerate());
    dispatcher.deal(&team_for(setup, curves), 0..setup.num_curves.div_ceil(turn_len), |turns| {
        let mut worker = FitWorker::new(setup, curves.num_samples, Team::SOLO)?;
        let mut turn = Vec::with_capacity(turn_len);
        for _ in turns {
            turn.extend(lock(&items).by_ref().take(turn_len));
            let len = turn.len();
            turn.drain(..).try_for_each(|(index, item)| task(&mut worker, index, item))?;
            dispatcher.check_in(len);
        }
        Ok(())
    });
}

/// Stops a fit in a batch when the batch is stopped, or its own time is up.
pub(super) fn batch_observer<'a>(
    setup: &Setup,
    num_samples: usize,
    dispatcher: &'a Dispatcher,
) -> impl FnMut(&IterationSummary) -> Result<Option<Stop>> + use<'a> {
    /// Asking takes as long as an iteration of a short curve.
    const ITERATIONS_PER_CHECK: usize = 16;
    let limit = setup.options.solver.max_solver_time_in_seconds;
    let started = (limit < 1e9).then(Instant::now);
    move |iteration| {
        let is_due = (iteration.iteration + 1).is_multiple_of(ITERATIONS_PER_CHECK)
            || num_samples >= SAMPLES_PER_TURN;
        let is_stopped = is_due && !dispatcher.check_in(0);
        let is_late = started.is_some_and(|started| started.elapsed().as_secs_f64() >= limit);
        Ok(is_stopped.then_some(Stop::UserAbort).or(is_late.then_some(Stop::Time(limit))))
    }
}
