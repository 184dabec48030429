//! The coordinator as an objective function of the shared unknowns.

use super::part::COVARIANCE_DAMPING;
use super::protocol::{
    Channel, CoordinatorLink, Description, Interruption, SystemReply, Topic, out_of_step, ready,
};
use crate::minimize::{
    Combination, IterationSummary, ObjectiveFunction, Properties, Stop, Subproblem,
};
use crate::program::Bounds;
use piazzi_base::error::{Error, Result};
use piazzi_base::threads::Team;
use piazzi_base::vectors::all_finite;
use piazzi_linear::{
    ContributionShape, LinearOptions, LinearSolverOrderingType, LinearSolverType, ReducedSystem,
    SharedCovariance, Solved,
};
use std::ops::Range;
use std::task::Poll;
use std::time::Instant;

/// `AUTO` gathers contributions of up to this many values in all, which is a gigabyte in each iteration.
const MAX_GATHERED_VALUES: f64 = (1u64 << 27) as f64;

/// The damping of private blocks gives a free gauge a curvature of a few times itself.
const LEAST_CURVATURE: f64 = 100.0 * COVARIANCE_DAMPING;

type Link<'a> = dyn CoordinatorLink + 'a;

/// What the parts have said of themselves.
pub(crate) struct Roster<'a> {
    channel: Channel<'a, Link<'a>>,
    parts: Vec<Description>,
}

impl<'a> Roster<'a> {
    pub fn gather(link: &'a mut Link<'a>) -> Result<Self> {
        let mut roster = Self { channel: Channel::new(link), parts: Vec::new() };
        let messages = roster.messages(Topic::Description)?;
        let parts = messages.iter().map(|message| Description::decode(message));
        roster.parts = parts.collect::<Option<_>>().ok_or_else(out_of_step)?;
        Ok(roster)
    }

    /// The ascending numbers of the shared blocks that vary in some part.
    pub fn shared_blocks(&self) -> Vec<usize> {
        let mut blocks: Vec<usize> =
            self.parts.iter().flat_map(|part| &part.shared).copied().collect();
        blocks.sort_unstable();
        blocks.dedup();
        blocks
    }

    fn messages(&self, topic: Topic) -> Result<Vec<Vec<f64>>> {
        let mut messages = self.channel.with(|link| link.gather())?;
        let is_in_step =
            messages.iter_mut().all(|message| message.pop() == Some(f64::from(topic as u8)));
        if is_in_step { Ok(messages) } else { Err(out_of_step()) }
    }

    fn reply_to_all(&self, reply: Vec<f64>) -> Result<()> {
        self.channel.with(|link| link.reply(vec![reply], true))
    }

    fn reply_with_step(&self, step: SystemReply, mut vectors: Vec<Vec<f64>>) -> Result<()> {
        vectors.iter_mut().for_each(|vector| vector.push(f64::from(step as u8)));
        self.channel.with(|link| link.reply(vectors, !matches!(step, SystemReply::Multiply)))
    }
}

/// A shared block's part of the state, and of a tangent vector.
#[derive(Clone)]
pub(crate) struct SharedBlock {
    pub state: Range<usize>,
    pub tangent: Range<usize>,
}

/// The seconds spent waiting for the parts and solving.
#[derive(Clone, Copy, Default)]
pub(crate) struct Times {
    pub residuals: f64,
    pub jacobians: f64,
    pub linear_solver: f64,
    pub num_linear_solves: usize,
}

pub(crate) struct Coordinator<'a, 'l, M> {
    /// The shared blocks with their manifolds and bounds. It has no residuals.
    pub shared: &'a mut M,
    pub whole: Description,
    pub times: Times,
    team: &'a Team,
    roster: Roster<'l>,
    blocks: Vec<SharedBlock>,
    /// For each part, which of those it uses.
    uses: Vec<Vec<usize>>,
    system: Option<ReducedSystem>,
}

impl<'a, 'l, M: ObjectiveFunction> Coordinator<'a, 'l, M> {
    /// `blocks` are the roster's shared blocks in `shared`.
    pub fn new(
        shared: &'a mut M,
        team: &'a Team,
        roster: Roster<'l>,
        blocks: Vec<SharedBlock>,
        is_bounded: bool,
    ) -> Result<Self> {
        let mut whole =
            Description { is_exact: true, looks_ahead: true, is_bounded, ..Default::default() };
        for part in &roster.parts {
            whole.is_exact &= part.is_exact;
            whole.looks_ahead &= part.looks_ahead;
            whole.is_bounded |= part.is_bounded;
            whole.fixed_cost += part.fixed_cost;
            whole.census.iter_mut().zip(part.census).for_each(|(total, count)| *total += count);
        }
        roster.reply_to_all(whole.encode())?;
        let numbers = roster.shared_blocks();
        let place = |number: &usize| numbers.partition_point(|other| other < number);
        let uses =
            roster.parts.iter().map(|part| part.shared.iter().map(place).collect()).collect();
        Ok(Self {
            shared,
            whole,
            times: Times::default(),
            team,
            roster,
            blocks,
            uses,
            system: None,
        })
    }

    /// Agrees with the parts on how to solve. Returns the solver and its ordering.
    pub fn plan(
        &mut self,
        options: &LinearOptions,
    ) -> Result<(LinearSolverType, Option<LinearSolverOrderingType>)> {
        let mut options = options.clone();
        if !options.solver.is_iterative()
            && !self.decide_to_gather(options.solver == LinearSolverType::Auto)?
        {
            options.solver = LinearSolverType::IterativeSchur;
        }
        let system = self.gather_patterns()?;
        self.system.insert(system).plan(self.team, &options)
    }

    fn decide_to_gather(&self, has_choice: bool) -> Result<bool> {
        let size: f64 = self.roster.messages(Topic::Size)?.iter().flatten().sum();
        if size.is_infinite() && !has_choice {
            return Err(Error::TooLarge("a part's contribution to the reduced system does not fit its memory; use ITERATIVE_SCHUR, and no covariance".into()));
        }
        let is_iterative = has_choice && size > MAX_GATHERED_VALUES;
        self.roster.reply_to_all(vec![f64::from(is_iterative)]).map(|()| !is_iterative)
    }

    fn gather_patterns(&self) -> Result<ReducedSystem> {
        let patterns = self.roster.messages(Topic::Pattern)?;
        self.roster.reply_to_all(Vec::new())?;
        let mut sizes = Vec::new();
        let mut columns: Vec<Vec<u32>> = Vec::new();
        for part in &self.roster.parts {
            columns.push((sizes.len() as u32..).take(part.remaining.len()).collect());
            sizes.extend(&part.remaining);
        }
        for (columns, uses) in columns.iter_mut().zip(&self.uses) {
            columns.extend(uses.iter().map(|block| (sizes.len() + block) as u32));
        }
        sizes.extend(self.blocks.iter().map(|block| block.tangent.len()));
        let shapes = columns
            .iter()
            .zip(&patterns)
            .map(|(columns, blocks)| ContributionShape { columns, blocks });
        ReducedSystem::new(&sizes, &shapes.collect::<Vec<_>>())
    }

    /// Tells the parts the shared values that the solve ends with, and which of their coordinates are flat.
    pub fn announce_solution(&self, x: &[f64], flat: &[usize]) -> Result<()> {
        self.send_vector(x, |block| &block.state)?;
        let mut is_flat = vec![0.0; self.properties().tangent_size];
        flat.iter().for_each(|&coordinate| is_flat[coordinate] = 1.0);
        self.send_vector(&is_flat, |block| &block.tangent)
    }

    /// The covariance at the solution `x`, if it exists.
    pub fn covariance(&mut self, x: &[f64]) -> Result<Option<SharedCovariance>> {
        let mut gradient = vec![0.0; self.properties().tangent_size];
        let mut squares = gradient.clone();
        ready(self.linearize(x, &mut gradient, &mut squares))?;
        self.system = None;
        self.decide_to_gather(false)?;
        let mut system = self.gather_patterns()?;
        let is_assembled = self.assemble(&mut system, &gradient, &vec![0.0; squares.len()])?;
        self.roster.reply_with_step(SystemReply::Failed, vec![Vec::new()])?;
        if is_assembled {
            system.covariance(self.team, &squares, LEAST_CURVATURE)
        } else {
            Ok(None)
        }
    }

    /// Passes each part's last message on to all.
    pub fn finish(self) -> Result<()> {
        self.roster.reply_to_all(self.roster.messages(Topic::Results)?.concat())
    }

    fn send_vector(
        &self,
        vector: &[f64],
        range: impl Fn(&SharedBlock) -> &Range<usize>,
    ) -> Result<()> {
        self.roster.messages(Topic::Vector)?;
        let entries = |uses: &Vec<usize>| {
            uses.iter()
                .flat_map(|&block| &vector[range(&self.blocks[block]).clone()])
                .copied()
                .collect()
        };
        self.roster.channel.with(|link| link.reply(self.uses.iter().map(entries).collect(), true))
    }

    /// Sets `vectors` to the sums of what the parts have for them. Returns the sum of their numbers, or NaN if a
    /// vector is not finite.
    fn collect<const N: usize>(&self, mut vectors: [&mut [f64]; N]) -> Result<f64> {
        vectors.iter_mut().for_each(|vector| vector.fill(0.0));
        let mut total = 0.0;
        for (message, uses) in self.roster.messages(Topic::Evaluation)?.iter().zip(&self.uses) {
            let mut entries = message.iter();
            total += entries.next().ok_or_else(out_of_step)?;
            for vector in &mut vectors {
                let places = uses.iter().flat_map(|&block| self.blocks[block].tangent.clone());
                places.zip(&mut entries).for_each(|(place, entry)| vector[place] += entry);
            }
        }
        let total = if vectors.iter().all(|vector| all_finite(vector)) { total } else { f64::NAN };
        self.roster.reply_to_all(vec![total]).map(|()| total)
    }

    /// Returns whether every part could eliminate its blocks.
    fn assemble(
        &self,
        system: &mut ReducedSystem,
        gradient: &[f64],
        damping: &[f64],
    ) -> Result<bool> {
        let messages = self.roster.messages(Topic::System)?;
        let contributions: Option<Vec<&[f64]>> =
            messages.iter().map(|message| message.strip_suffix(&[1.0])).collect();
        Ok(contributions
            .map(|contributions| system.assemble(&contributions, gradient, damping))
            .is_some())
    }
}

impl<M: ObjectiveFunction> ObjectiveFunction for Coordinator<'_, '_, M> {
    fn properties(&self) -> Properties {
        self.whole.properties(self.shared.properties().tangent_size)
    }

    fn cost(&mut self, x: &[f64]) -> Result<Poll<f64>> {
        ready(self.shared.cost(x))?;
        self.send_vector(x, |block| &block.state)?;
        let began = Instant::now();
        self.collect([])
            .map(Poll::Ready)
            .inspect(|_| self.times.residuals += began.elapsed().as_secs_f64())
    }

    fn linearize(
        &mut self,
        x: &[f64],
        gradient: &mut [f64],
        squares: &mut [f64],
    ) -> Result<Poll<f64>> {
        ready(self.shared.linearize(x, gradient, squares))?;
        self.send_vector(x, |block| &block.state)?;
        let began = Instant::now();
        self.collect([gradient, squares])
            .map(Poll::Ready)
            .inspect(|_| self.times.jacobians += began.elapsed().as_secs_f64())
    }

    fn plus(&mut self, x: &[f64], step: &[f64], moved: &mut [f64]) -> Result<()> {
        self.shared.plus(x, step, moved)
    }

    fn magnitudes(&self, vector: &[f64], magnitudes: &mut [f64]) {
        self.shared.magnitudes(vector, magnitudes);
    }

    fn observe(&mut self, iteration: &IterationSummary, best: &[f64]) -> Result<Option<Stop>> {
        self.roster.messages(Topic::Iteration)?;
        let stop = self.shared.observe(iteration, best)?;
        self.roster.reply_to_all(Interruption::encode(stop)).map(|()| stop)
    }

    fn combine(&self, how: Combination, values: &mut [f64]) {
        let combined = || {
            let mut totals = values.to_vec();
            let topic = if how == Combination::Sum { Topic::Sum } else { Topic::Max };
            for message in self.roster.messages(topic)? {
                for (total, value) in totals.iter_mut().zip(message) {
                    *total =
                        if how == Combination::Sum { *total + value } else { total.max(value) };
                }
            }
            self.roster.reply_to_all(totals.clone()).map(|()| totals)
        };
        self.roster.channel.deliver(combined(), values);
    }

    fn solve(&mut self, subproblem: &Subproblem, x: &mut [f64]) -> Result<Option<Solved>> {
        let began = Instant::now();
        let mut system = self.system.take().ok_or_else(out_of_step)?;
        let mut reduced = vec![0.0; system.dimension()];
        let multiply = |vectors| {
            self.roster.reply_with_step(SystemReply::Multiply, vectors)?;
            self.roster.messages(Topic::System)
        };
        let solved = match self.assemble(&mut system, subproblem.gradient, subproblem.damping)? {
            true => system.solve(self.team, multiply, &mut reduced)?,
            false => None,
        };
        let step = match solved {
            None => SystemReply::Failed,
            Some(solved) if solved.is_balanced => SystemReply::Exact,
            Some(_) => SystemReply::Approximate,
        };
        self.roster.reply_with_step(step, system.split(&reduced))?;
        x.copy_from_slice(&reduced[reduced.len() - x.len()..]);
        self.system = Some(system);
        self.times.linear_solver += began.elapsed().as_secs_f64();
        self.times.num_linear_solves += 1;
        Ok(solved)
    }

    fn normal_product(&mut self, x: &[f64], product: &mut [f64]) -> Result<f64> {
        self.send_vector(x, |block| &block.tangent)?;
        self.collect([product])
    }

    fn step_limits(&self, x: &[f64], limits: &mut Bounds) -> bool {
        if self.whole.is_bounded && !self.shared.step_limits(x, limits) {
            *limits = [f64::NEG_INFINITY, f64::INFINITY]
                .map(|limit| vec![limit; self.properties().tangent_size]);
        }
        self.whole.is_bounded
    }
}
