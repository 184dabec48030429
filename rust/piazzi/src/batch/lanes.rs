//! Runs the trust-region minimizer on many small parts at once, on one thread.
//!
//! A *lane* is a coroutine that solves one part after another. It pauses whenever its minimizer wants an
//! evaluation. Once all lanes have paused, one [round](crate::program::Round) evaluates all their rows, and they are resumed.
//! So each part takes exactly the steps that it would take alone, and the tape still runs full.

use super::context::{Context, Exchange, LaneRequest};
use super::part_evaluator::{PartEvaluator, PartLinearization};
use super::part_system::PartSystem;
use super::results::PartSummary;
use super::shard::{PartsJob, Shard, ends_all};
use crate::minimize::{Composite, Linearizations, Stop, TrustRegion};
use crate::problem::Problem;
use crate::program::{Layout, PartRows, Program, StateSpace};
use piazzi_base::error::Result;
use piazzi_base::suspend::resume;
use piazzi_base::threads::Team;
use piazzi_expr::LANES;
use piazzi_linear::DenseSolver;
use std::cell::{Cell, RefCell};

/// The row blocks to evaluate in a round. The tape's last batch is half empty on average, and this makes
/// that a small part of the work.
const ROWS_PER_ROUND: usize = 8 * LANES;
/// A vectorized cost is called for all parts anyway, so all get a lane, up to about 500 MB of them.
const MAX_LANES: usize = 1 << 16;

#[derive(Default)]
struct Lane {
    minimizer: TrustRegion,
    linearizations: Linearizations<PartLinearization>,
    solver: DenseSolver,
    scratch: Vec<f64>,
    /// The best iterate of the part that is being solved, and where that goes in the state.
    best: Vec<f64>,
    first_value: usize,
}

/// One thread's memory, which serves one shard after another.
#[derive(Default)]
pub(super) struct LaneMemory {
    lanes: Vec<Lane>,
    exchange: Exchange,
}

/// Solves the parts of `shard`, which are the columns of `layout`.
pub(super) fn solve_in_lanes(
    job: PartsJob,
    problem: &Problem,
    layout: Layout,
    shard: &mut Shard,
    memory: &mut LaneMemory,
) -> Result<()> {
    let team = Team::SOLO;
    let program = Program::new(&problem.parameters, &problem.residuals, layout, &team)?;
    let num_parts = shard.num_parts();
    let widths = shard.column_starts.windows(2).map(|pair| pair[1] - pair[0]);
    let part_of: Vec<u32> =
        (0..).zip(widths).flat_map(|(part, width)| std::iter::repeat_n(part, width)).collect();
    let num_lanes = match program.has_whole_stage() {
        true => MAX_LANES,
        false => {
            (ROWS_PER_ROUND * num_parts).div_ceil(program.structure.num_row_blocks()).min(LANES)
        }
    };
    let num_lanes = num_lanes.min(num_parts);
    let LaneMemory { lanes, exchange } = memory;
    lanes.resize_with(num_lanes.max(lanes.len()), Lane::default);

    let bounds = program.read_bounds(&problem.parameters);
    shard.state = program.read_state(&problem.parameters);
    exchange.state.clone_from(&shard.state);
    program.make_feasible(&mut exchange.state, bounds.as_ref());
    exchange.plus_jacobians.resize(program.space().jacobians.len(), 0.0);
    exchange.requests.clear();
    exchange.requests.resize_with(num_lanes, || None);
    let context = Context {
        job,
        linear: job.options.linear_options(),
        evaluator: problem.evaluator(&program, &team),
        rows: PartRows::new(&program, num_parts, &part_of),
        bounds,
        always_linearizes: program.is_exact || program.has_whole_stage(),
        stop: Cell::new(None),
        exchange: RefCell::new(exchange),
        shard: RefCell::new(shard),
        next_part: Cell::new(0),
        num_finished: Cell::new(0),
    };
    let result = context.run(&mut lanes[..num_lanes]);
    // After an interruption, the parts under way keep their best iterates.
    lanes.iter_mut().for_each(|lane| lane.hand_in(&mut context.shard.borrow_mut().state));
    result
}

impl Lane {
    fn hand_in(&mut self, state: &mut [f64]) {
        for (index, value) in (self.first_value..).zip(self.best.drain(..)) {
            state[index] = value;
        }
    }

    async fn solve_parts(&mut self, number: usize, context: &Context<'_>) -> Result<()> {
        while let Some((part, space)) = context.take_part() {
            self.first_value = space.state.start;
            self.best.extend_from_slice(&context.exchange.borrow().state[space.state.clone()]);
            let mut evaluator =
                PartEvaluator::new(context, number, part, space.clone(), &mut self.scratch);
            let system = PartSystem::plan(&mut evaluator, &context.linear, &mut self.solver)?;
            let mut objective = Composite::new(evaluator, system, &mut self.linearizations);
            let outcome =
                self.minimizer.minimize(context.job.options, &mut objective, &mut self.best).await;
            let initial_cost = objective.evaluator.initial_cost;
            drop(objective);

            context.exchange.borrow_mut().state[space.state].copy_from_slice(&self.best);
            if initial_cost.is_nan() {
                // A part that could not start is left as it was, also outside its bounds.
                self.best.clear();
            }
            let is_flat = !self.minimizer.flat_coordinates().is_empty();
            let mut shard = context.shard.borrow_mut();
            self.hand_in(&mut shard.state);
            shard.conclude(
                part,
                outcome.map(|outcome| PartSummary::new(outcome, initial_cost, is_flat)),
            )?;
            context.num_finished.update(|count| count + 1);
        }
        Ok(())
    }
}

impl<'a> Context<'a> {
    fn take_part(&self) -> Option<(usize, StateSpace<'a>)> {
        let part = self.next_part.replace(self.next_part.get() + 1);
        let starts = &self.shard.borrow().column_starts;
        let end = *starts.get(part + 1)?;
        Some((part, self.evaluator.program.subspace(starts[part]..end)))
    }

    fn run(&self, lanes: &mut [Lane]) -> Result<()> {
        let mut tasks: Vec<_> = lanes
            .iter_mut()
            .enumerate()
            .map(|(number, lane)| Some(Box::pin(lane.solve_parts(number, self))))
            .collect();
        loop {
            if self.job.seconds_left() == 0.0 {
                self.stop.set(Some(Stop::Time(self.job.options.max_solver_time_in_seconds)));
            }
            for slot in &mut tasks {
                if let Some(task) = slot
                    && let std::task::Poll::Ready(result) = resume(task.as_mut())
                {
                    result?;
                    *slot = None;
                }
            }
            let goes_on = self.job.dispatcher.check_in(self.num_finished.take());
            if !goes_on || tasks.iter().all(Option::is_none) {
                return Ok(());
            }
            self.answer_requests()?;
        }
    }

    fn answer_requests(&self) -> Result<()> {
        let Exchange { state, plus_jacobians, requests, round } = &mut **self.exchange.borrow_mut();
        round.clear();
        requests.iter_mut().flatten().for_each(|request| {
            request.slice = round.book(self.evaluator.program, &self.rows, request.part)
        });
        for with_jacobian in [false, true] {
            let plus_jacobians = with_jacobian.then_some(&plus_jacobians[..]);
            let is_alike = |request: &LaneRequest| request.with_jacobian == with_jacobian;
            let alike = requests.iter().flatten().filter(|request| is_alike(request));
            let all = alike.map(|request| (request.part, &request.slice));
            match round.evaluate(self.evaluator, &self.rows, all, state, plus_jacobians) {
                Ok(()) => continue,
                Err(error) if ends_all(&error) || self.evaluator.program.has_whole_stage() => {
                    return Err(error);
                }
                Err(_) => {}
            }
            // The user's code failed for some part. Find out which, by asking for each alone.
            for request in requests.iter_mut().flatten().filter(|request| is_alike(request)) {
                let one = std::iter::once((request.part, &request.slice));
                match round.evaluate(self.evaluator, &self.rows, one, state, plus_jacobians) {
                    Err(error) if ends_all(&error) => return Err(error),
                    result => request.error = result.err(),
                }
            }
        }
        Ok(())
    }
}
