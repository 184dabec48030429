//! Solving with outliers: graduated non-convexity (Black and Rangarajan, 1996; Yang et al., 2020).
//!
//! The goal is the least truncated cost `½ Σ min(sᵢ, cᵢ²)`, which has a local minimum for nearly every set
//! of outliers. So it is approached through Geman-McClure losses of the width `μ cᵢ²`:
//!
//! 1. From a narrow loss outward. The blocks that agree with the start pull first, and bring others within
//!    reach. A large error never gets to bend the solution, as it would on the second path.
//! 2. If that leaves no majority of inliers, the start was no guide. Then `μ` falls from where the cost
//!    is convex, and the better of the two ends counts.
//!
//! Each path ends with least squares on its inliers, and a test of each block's influence.

use super::edit::Problem;
use super::evaluator::Callback;
use super::influence::influences;
use super::solve::plan_and_solve;
use crate::minimize::{
    CallbackReturnType, IterationSummary, SolverOptions, Summary, TerminationType,
};
use crate::modelling::Parameters;
use crate::program::{Layout, Program};
use piazzi_base::error::{Result, invalid, require};
use piazzi_base::id::ResidualBlockId;
use piazzi_base::sorting::{rank_of, sort_by_rank};
use piazzi_base::threads::Team;
use rustc_hash::FxHashSet;
use std::time::Instant;

/// The values of `μ` on the way outward. From a wider first loss, a drifted trajectory locks on to false
/// loop closures.
const OUTWARD: [f64; 2] = [0.05, 1.0];
/// What `μ` is divided by at each stage on the way inward.
const NARROWING: f64 = 3.0;
/// A stage only prepares the next, so it need not converge further than this.
const STAGE_TOLERANCE: f64 = 1e-4;
/// Files often overstate their noise tenfold, which lets false blocks pass. So the default threshold shrinks
/// with the variance that the inliers show. Real errors have long tails, so a block is dropped only beyond
/// this multiple of what normal errors reach, and taken back within half of it.
const TAIL: f64 = 6.0;
/// The least variance that is believed, so that exact data keep their rounding errors.
const LEAST_VARIANCE: f64 = 3e-3;
/// The standard normal variable that one sample in a thousand exceeds.
const NORMAL_QUANTILE: f64 = 3.09;

/// What [`solve_robust`] takes for an outlier.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct RobustOptions {
    /// The largest norm that the residuals of an inlier have. The default is what residuals with a
    /// variance of 1 exceed about once in a thousand blocks, and less if the inliers show far less noise.
    pub threshold: Option<f64>,
    /// The blocks that are known to be inliers, such as odometry.
    pub trusted: Vec<ResidualBlockId>,
    /// The options of each solve. The limit on time is for all of them together.
    pub solver: SolverOptions,
}

/// What [`solve_robust`] found.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct RobustSummary {
    /// The final weight of each of [`Problem::residual_blocks`]: 1 for an inlier and 0 for an outlier.
    pub weights: Vec<f64>,
    /// The summary of the last solve, whose costs are those of the inliers.
    pub summary: Summary,
    /// The cost with each block's term capped at that of the threshold. Of two results, the better has less.
    pub truncated_cost: f64,
}

/// Finds the outliers among the residual blocks, and minimizes the cost of the others.
///
/// The problem keeps all its blocks. Where a block has a loss, that is applied before the threshold. A block
/// that cannot be evaluated is an outlier, unless it is trusted.
///
/// ```
/// use piazzi::{Blocks, Cost, Problem, RobustOptions};
///
/// let mut problem = Problem::new();
/// let mean = problem.add_parameter_block(&[0.0])?;
/// let cost = Cost::autodiff(&[1], 1, |mean, sample| Ok(vec![mean[0][0] - sample[0]]))?;
/// problem.add_residual_blocks(&cost, None, &[Blocks::Shared(mean)], &[9.0, 11.0, 80.0, 10.0])?;
/// assert_eq!(piazzi::solve_robust(&mut problem, &RobustOptions::default())?.weights, [1.0, 1.0, 0.0, 1.0]);
/// assert!((problem.values(mean)?[0] - 10.0).abs() < 1e-3);
/// # Ok::<(), piazzi::Error>(())
/// ```
pub fn solve_robust(problem: &mut Problem, options: &RobustOptions) -> Result<RobustSummary> {
    solve_robust_with_callback(problem, options, |_, _| Ok(CallbackReturnType::SolverContinue))
}

/// As [`solve_robust`], with a callback as in [`solve_with_callback`](crate::solve_with_callback) for each
/// of its solves. One that ends a solve ends them all.
pub fn solve_robust_with_callback(
    problem: &mut Problem,
    options: &RobustOptions,
    mut callback: impl FnMut(&IterationSummary, &Parameters) -> Result<CallbackReturnType>,
) -> Result<RobustSummary> {
    let mut search = OutlierSearch::new(problem, options, &mut callback)?;
    let Candidate { is_inlier, summary, cost, .. } = search.run()?;
    let mut weights: Vec<_> = search.rows.iter().map(|row| row.id).zip(is_inlier).collect();
    weights.sort_unstable();
    let weights = weights.into_iter().map(|(_, is_inlier)| f64::from(is_inlier)).collect();
    Ok(RobustSummary { weights, summary, truncated_cost: cost / 2.0 })
}

/// What a sum of `n` squared standard normal variables exceeds once in a thousand, to 3% (Wilson and
/// Hilferty, 1931).
fn chi_square_quantile(n: usize) -> f64 {
    let variance = 2.0 / (9.0 * n as f64);
    n as f64 * (1.0 - variance + NORMAL_QUANTILE * variance.sqrt()).powi(3)
}

/// A residual block.
struct Measurement {
    id: ResidualBlockId,
    member: usize,
    height: usize,
    /// `c²`, which is infinite if it is trusted.
    limit: f64,
}

/// The end of a path.
struct Candidate {
    is_inlier: Vec<bool>,
    summary: Summary,
    /// Twice the truncated cost.
    cost: f64,
    values: Vec<f64>,
}

struct OutlierSearch<'a> {
    problem: &'a mut Problem,
    options: &'a SolverOptions,
    has_threshold: bool,
    callback: &'a mut Callback<'a>,
    began: Instant,
    team: Team,
    /// All residual blocks, also those that no variable affects.
    program: Program,
    rows: Vec<Measurement>,
    /// Whether a solve has failed, or was ended by the callback or the clock.
    is_over: bool,
}

impl<'a> OutlierSearch<'a> {
    fn new(
        problem: &'a mut Problem,
        options: &'a RobustOptions,
        callback: &'a mut Callback<'a>,
    ) -> Result<Self> {
        options.solver.validate()?;
        if let Some(threshold) = options.threshold {
            let is_usable = threshold > 0.0 && (threshold * threshold).is_normal();
            require!(is_usable, "threshold must be positive and finite, not {threshold}");
        }
        let Problem { parameters, residuals, .. } = &*problem;
        for &id in &options.trusted {
            residuals.get(id).map_err(|error| invalid!("trusted: {error}"))?;
        }
        let trusted: FxHashSet<_> = options.trusted.iter().collect();
        let team = problem.team(options.solver.num_threads);
        let (mut layout, _) = Layout::reduced(parameters, residuals);
        layout.rows = (residuals.groups.iter())
            .map(|(&key, group)| (key, group.members().map(|member| member as u32).collect()))
            .collect();
        let program = Program::new(parameters, residuals, layout, &team)?;
        let row = |id: ResidualBlockId| {
            let (group, member) = residuals.get(id)?;
            let height = group.cost().shape().num_residuals;
            let limit = match options.threshold {
                _ if trusted.contains(&id) => f64::INFINITY,
                Some(threshold) => threshold * threshold,
                None => chi_square_quantile(height),
            };
            Ok(Measurement { id, member, height, limit })
        };
        let rows = program.row_ids(residuals).into_iter().map(row).collect::<Result<_>>()?;
        Ok(Self {
            has_threshold: options.threshold.is_some(),
            problem,
            options: &options.solver,
            callback,
            began: Instant::now(),
            team,
            program,
            rows,
            is_over: false,
        })
    }

    fn run(&mut self) -> Result<Candidate> {
        let start = self.problem.parameters.values.clone();
        let squares = self.squares()?;
        if !squares.iter().any(|square| square.is_finite()) {
            // The start is at fault, and a plain solve says why.
            let summary = self.solve(self.options.function_tolerance, |_, _| f64::INFINITY)?;
            return self.candidate(vec![false; self.rows.len()], summary);
        }
        let outward = self.follow(OUTWARD)?;
        let doubtful =
            || self.rows.iter().zip(&outward.is_inlier).filter(|(row, _)| row.limit.is_finite());
        let num_outliers = doubtful().filter(|(_, is_inlier)| !**is_inlier).count();
        if self.is_over || num_outliers == 0 || 2 * num_outliers < doubtful().count() {
            return Ok(outward);
        }

        // The loss is convex in each residual below a third of its width.
        self.problem.parameters.values = start;
        let fractions = squares.into_iter().zip(&self.rows).map(|(square, row)| square / row.limit);
        let convex = (3.0 * fractions.filter(|fraction| fraction.is_finite()).fold(1.0, f64::max))
            .min(f64::MAX);
        let narrower = |&mu: &f64| (mu > 1.0).then(|| (mu / NARROWING).max(1.0));
        let inward = self.follow(std::iter::successors(Some(convex), narrower))?;
        Ok(if inward.cost < outward.cost || self.is_over { inward } else { self.restore(outward) })
    }

    fn restore(&mut self, candidate: Candidate) -> Candidate {
        self.problem.parameters.values.clone_from(&candidate.values);
        candidate
    }

    /// Minimizes for each value of `μ` in turn, and then settles which blocks are outliers.
    fn follow(&mut self, path: impl IntoIterator<Item = f64>) -> Result<Candidate> {
        let tolerance = self.options.function_tolerance.max(STAGE_TOLERANCE);
        for mu in path {
            let summary = self.solve(tolerance, |_, row| mu * row.limit)?;
            if self.is_over {
                return self.candidate(vec![true; self.rows.len()], summary);
            }
        }
        let barred = vec![false; self.rows.len()];
        let is_inlier = self.within_limits(&barred)?;
        let settled = self.settle(is_inlier, &barred)?;
        self.test_influences(settled)
    }

    /// Solves with the `width` of each row's loss.
    fn solve(
        &mut self,
        function_tolerance: f64,
        width: impl Fn(usize, &Measurement) -> f64,
    ) -> Result<Summary> {
        let time_left =
            self.options.max_solver_time_in_seconds - self.began.elapsed().as_secs_f64();
        let options = SolverOptions {
            function_tolerance,
            max_solver_time_in_seconds: time_left.max(0.0),
            ..self.options.clone()
        };
        let summary =
            self.with_widths(width, |this| plan_and_solve(this.problem, &options, this.callback))?;
        let ended = summary.termination_type;
        self.is_over = time_left <= 0.0
            || !matches!(ended, TerminationType::Convergence | TerminationType::NoConvergence);
        Ok(summary)
    }

    /// Runs `task` while each row has a loss of this `width`.
    fn with_widths<T>(
        &mut self,
        width: impl Fn(usize, &Measurement) -> f64,
        task: impl FnOnce(&mut Self) -> T,
    ) -> T {
        for (index, row) in self.rows.iter().enumerate() {
            if let Some(group) = self.problem.residuals.groups.get_mut(&row.id.group) {
                group.widths.resize(group.alive.len(), f64::INFINITY);
                group.widths[row.member] = width(index, row);
            }
        }
        let outcome = task(self);
        self.problem.residuals.groups.values_mut().for_each(|group| group.widths = Vec::new());
        outcome
    }

    /// What each row adds to the least cost, which is infinite if it cannot be evaluated.
    fn influences(&mut self, is_inlier: &[bool]) -> Result<Option<Vec<f64>>> {
        let is_doubtful: Vec<bool> = self.rows.iter().map(|row| row.limit.is_finite()).collect();
        let squares = self.squares()?;
        self.problem.announce_evaluation(true, true)?;
        let width = |index: usize, _: &Measurement| {
            if squares[index].is_finite() { f64::INFINITY } else { 0.0 }
        };
        let found = self.with_widths(width, |this| {
            influences(this.problem.evaluator(&this.program, &this.team), is_inlier, &is_doubtful)
        })?;
        let or_infinite =
            |(excess, square): (f64, &f64)| if square.is_finite() { excess } else { f64::INFINITY };
        Ok(found.map(|found| found.into_iter().zip(&squares).map(or_infinite).collect()))
    }

    /// Twice the cost of each row at the current values, or infinity if it cannot be evaluated.
    fn squares(&self) -> Result<Vec<f64>> {
        let mut costs = vec![0.0; self.rows.len()];
        let state = self.program.read_state(&self.problem.parameters);
        self.problem.announce_evaluation(false, true)?;
        self.problem.evaluator(&self.program, &self.team).cost(&state, Some(&mut costs))?;
        Ok(costs
            .into_iter()
            .map(|cost| if cost.is_nan() { f64::INFINITY } else { 2.0 * cost })
            .collect())
    }

    fn within_limits(&self, barred: &[bool]) -> Result<Vec<bool>> {
        let squares = self.squares()?;
        Ok((0..squares.len()).map(|i| !barred[i] && squares[i] <= self.rows[i].limit).collect())
    }

    fn candidate(&self, is_inlier: Vec<bool>, summary: Summary) -> Result<Candidate> {
        let squares = self.squares()?;
        let cost = squares.iter().zip(&self.rows).map(|(square, row)| square.min(row.limit)).sum();
        Ok(Candidate { is_inlier, summary, cost, values: self.problem.parameters.values.clone() })
    }

    /// Solves on the inliers and finds them anew, for as long as that lowers the truncated cost.
    fn settle(&mut self, mut is_inlier: Vec<bool>, barred: &[bool]) -> Result<Candidate> {
        let mut last_cost = f64::INFINITY;
        loop {
            let width =
                |index: usize, _: &Measurement| if is_inlier[index] { f64::INFINITY } else { 0.0 };
            let summary = self.solve(self.options.function_tolerance, width)?;
            let found = self.candidate(is_inlier, summary)?;
            is_inlier = self.within_limits(barred)?;
            let has_fallen = found.cost < last_cost;
            if self.is_over || is_inlier == found.is_inlier || !has_fallen {
                return Ok(found);
            }
            last_cost = found.cost;
        }
    }

    /// A block that few others check can bend the solution until its own residuals are small, and a true
    /// one can stay out only because it never got to pull. So each is judged by what it adds to the
    /// least cost. Each is taken back at most once.
    fn test_influences(&mut self, mut current: Candidate) -> Result<Candidate> {
        let mut barred = vec![false; self.rows.len()];
        let mut was_readmitted = barred.clone();
        let mut batch_size = usize::MAX;
        let unknowns = self.program.structure.num_columns();
        while !self.is_over && unknowns > 0 {
            let inliers =
                self.rows.iter().zip(&current.is_inlier).filter(|(_, is_inlier)| **is_inlier);
            let redundancy =
                inliers.map(|(row, _)| row.height).sum::<usize>().saturating_sub(unknowns);
            let variance = match redundancy {
                1.. if !self.has_threshold => 2.0 * current.summary.final_cost / redundancy as f64,
                _ => 1.0,
            };
            let fraction = TAIL * variance.max(LEAST_VARIANCE);
            let Some(found) = self.influences(&current.is_inlier)? else { break };
            let mut dropped = Vec::new();
            let mut readmitted = Vec::new();
            for (i, (row, excess)) in self.rows.iter().zip(found).enumerate() {
                if current.is_inlier[i] {
                    dropped.extend((excess > row.limit * fraction.min(1.0)).then_some(i));
                } else if !was_readmitted[i] && excess < row.limit * (fraction / 2.0).min(1.0) {
                    readmitted.push((excess, i));
                }
            }

            let mut is_inlier = current.is_inlier.clone();
            if !dropped.is_empty() {
                for i in dropped {
                    is_inlier[i] = false;
                    barred[i] = true;
                }
                current = self.settle(is_inlier, &barred)?;
                continue;
            }
            sort_by_rank(&mut readmitted, |row| rank_of(row.0));
            readmitted.truncate(batch_size);
            if readmitted.is_empty() {
                break;
            }
            let mut barred_in_trial = barred.clone();
            for &(_, i) in &readmitted {
                is_inlier[i] = true;
                barred_in_trial[i] = false;
            }
            let trial = self.settle(is_inlier, &barred_in_trial)?;
            let is_better = trial.cost < current.cost || self.is_over;
            if is_better || readmitted.len() == 1 {
                readmitted.iter().for_each(|&(_, i)| was_readmitted[i] = true);
            }
            if is_better {
                current = trial;
                barred = barred_in_trial;
            } else {
                // One false block can spoil a trial for the others, so try the likelier half.
                current = self.restore(current);
                batch_size = readmitted.len() / 2;
            }
        }
        Ok(current)
    }
}
