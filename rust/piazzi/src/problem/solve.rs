//! Solving a problem: plan, minimize, write back.

use super::edit::Problem;
use super::evaluator::{Callback, ProblemEvaluator, ProblemLinearization, ProblemObjective};
use super::plan::{Plan, PlanKey};
use crate::minimize::{
    CallbackReturnType, Composite, Evaluator, IterationSummary, Linearizations, MinimizerType,
    Outcome, Progress, SolverOptions, SparseSystem, Stationarity, Stop, Summary, TrustRegion,
    line_search::descent,
};
use crate::modelling::Parameters;
use crate::program::Linearization;
use piazzi_base::error::{Result, require};
use piazzi_base::id::ParameterBlockId;
use piazzi_base::suspend::complete;
use piazzi_base::threads::{Team, lock};

/// Minimizes a problem from its current values, and leaves the result in it.
///
/// A solve that fails numerically still returns a [`Summary`], which says so. An error means wrong
/// options, too little memory or an error from the user's code; the problem then holds the start or
/// an accepted iterate, and can be solved again. The same problem and options give the same bits.
pub fn solve(problem: &mut Problem, options: &SolverOptions) -> Result<Summary> {
    solve_with_callback(problem, options, |_, _| Ok(CallbackReturnType::SolverContinue))
}

/// As [`solve`], calling `callback` on this thread at the start and after each iteration. With
/// `update_state_every_iteration` its second argument holds the best iterate.
///
/// ```
/// use piazzi::{CallbackReturnType, Cost, Problem, SolverOptions, TerminationType};
///
/// let mut problem = Problem::new();
/// let x = problem.add_parameter_block(&[5.0])?;
/// let cost = Cost::autodiff(&[1], 0, |x, _| Ok(vec![x[0][0] * x[0][0] - 2.0]))?;
/// problem.add_residual_block(&cost, None, &[x], &[])?;
/// let summary = piazzi::solve_with_callback(&mut problem, &SolverOptions::default(), |iteration, _| {
///     Ok(match iteration.cost < 1e-3 {
///         true => CallbackReturnType::SolverTerminateSuccessfully,
///         false => CallbackReturnType::SolverContinue,
///     })
/// })?;
/// assert_eq!(summary.termination_type, TerminationType::UserSuccess);
/// # Ok::<(), piazzi::Error>(())
/// ```
pub fn solve_with_callback(
    problem: &mut Problem,
    options: &SolverOptions,
    mut callback: impl FnMut(&IterationSummary, &Parameters) -> Result<CallbackReturnType>,
) -> Result<Summary> {
    plan_and_solve(problem, options, &mut callback)
}

pub(super) fn plan_and_solve(
    problem: &mut Problem,
    options: &SolverOptions,
    callback: &mut Callback,
) -> Result<Summary> {
    let mut progress = Progress::new(options);
    options.validate()?;
    require!(
        !(options.use_inner_iterations && problem.evaluation_callback.is_some()),
        "use_inner_iterations cannot be combined with an evaluation callback"
    );
    problem.journal.is_any_written = true;
    let team = problem.team(options.num_threads);
    let key = PlanKey::new(options, &team);
    let kept = lock(&problem.plan).take().filter(|plan| plan.key == key);

    progress.summary.plan_was_reused = kept.is_some();
    let mut plan = match kept {
        Some(plan) => plan,
        None => Box::new(Plan::new(problem.contents(), key, &team)?),
    };
    let result = run(problem, &mut plan, &team, options, progress, callback, minimize);
    *lock(&problem.plan) = Some(plan);
    result
}

/// Whether to keep the Jacobian. A direct solver reads it twice an iteration, and for a large traced
/// problem computing it again costs little more than fetching it, in a fraction of the memory.
fn stores_jacobian(problem: &Problem, plan: &Plan, team: &Team) -> bool {
    const LARGE: usize = (96 << 20) / size_of::<f64>();
    let program = &plan.program;
    let is_iterative = plan.key.linear.solver.is_iterative();
    plan.key.minimizer == MinimizerType::TrustRegion
        && (is_iterative
            || program.structure.num_values() < LARGE
            || !program.is_exact
            || !problem.evaluator(program, team).is_parallel())
}

/// Calls `minimize` on the objective and its feasible start, and leaves the result in the problem.
pub(super) fn run<'a>(
    problem: &'a mut Problem,
    plan: &'a mut Plan,
    team: &'a Team,
    options: &'a SolverOptions,
    mut progress: Progress<'a>,
    callback: &'a mut Callback<'a>,
    minimize: impl FnOnce(&mut ProblemObjective<'a, '_>, &mut [f64]) -> Result<(Outcome, String)>,
) -> Result<Summary> {
    let summary = &mut progress.summary;
    summary.num_threads_used = team.concurrency();
    summary.num_parameter_blocks = problem.num_parameter_blocks();
    summary.num_parameters = problem.num_parameters();
    summary.num_residual_blocks = problem.num_residual_blocks();
    summary.num_residuals = problem.num_residuals();
    summary.num_effective_parameters = problem.parameters.num_tangent_dimensions();
    plan.solver.iter_mut().for_each(|solver| solver.restart());
    let mut start = plan.program.read_state(&problem.parameters);
    let bounds = plan.program.read_bounds(&problem.parameters);
    require!(
        bounds.is_none() || options.minimizer_type == MinimizerType::TrustRegion,
        "minimizer_type LINE_SEARCH cannot handle bounds; use TRUST_REGION"
    );
    let mut x = start.clone();
    plan.program.make_feasible(&mut x, bounds.as_ref());
    progress.summary.is_constrained = bounds.is_some();
    plan.describe(&mut progress.summary);
    // A Schur solver works from the gradient alone.
    let needs_residuals = !plan.solver.as_ref().is_some_and(|solver| solver.kind().is_schur())
        || !options.trust_region_minimizer_iterations_to_dump.is_empty();
    let rows = match stores_jacobian(problem, plan, team) {
        false if !needs_residuals => Linearization::bare(&plan.program),
        is_stored => Linearization::new(&plan.program, is_stored)?,
    };
    progress.start_minimizing();

    let zeros = || vec![0.0; plan.program.structure.num_columns()];
    let mut linearizations = Linearizations::new(
        ProblemLinearization { rows, gradient: zeros(), squares: zeros() },
        None,
    );
    let system = SparseSystem::new(plan.solver.take());
    let evaluator = ProblemEvaluator {
        options,
        problem,
        plan,
        team,
        callback,
        progress,
        bounds,
        refines: true,
        least_stiffness: 1.0,
        announced: None,
        mismatch: None,
    };
    let mut objective = Composite::new(evaluator, system, &mut linearizations);
    let result = minimize(&mut objective, &mut x);
    let ProblemEvaluator { problem, plan, mut progress, bounds, .. } = objective.evaluator;
    plan.solver = objective.system.solver;
    progress.stop_minimizing();
    let goes_back =
        result.as_ref().is_ok_and(|(outcome, _)| progress.discards_progress(outcome.stop));
    // After an abort the start is the feasible one, whose cost the summary has.
    let is_untouched = progress.summary.iterations.is_empty();
    if goes_back && !is_untouched {
        plan.program.make_feasible(&mut start, bounds.as_ref());
    }
    plan.program
        .write_state(if goes_back || is_untouched { &start } else { &x }, &mut problem.parameters);
    let (outcome, detail) = result?;
    // The solver may have changed to QR, and with dynamic sparsity its ordering is known only now.
    if let Some(solver) = &plan.solver {
        progress.summary.linear_solver_type_used = Some(solver.kind());
        progress.summary.linear_solver_ordering_type = solver.ordering();
    }
    Ok(progress.finish(outcome, &detail))
}

/// Returns the outcome, and what the message should add to its reason.
fn minimize(objective: &mut ProblemObjective, x: &mut [f64]) -> Result<(Outcome, String)> {
    if let Some(detail) = objective.evaluator.measure_fixed_cost(x)? {
        return Ok((Outcome { stop: Stop::BadStart, cost: f64::NAN, iterations: 0 }, detail));
    }
    let options = objective.evaluator.options;
    let mut flat = Vec::new();
    let outcome = match options.minimizer_type {
        _ if x.is_empty() => {
            let stop = objective
                .evaluator
                .observe(&IterationSummary::default(), x)?
                .filter(|stop| !matches!(stop, Stop::Time(_)));
            Outcome { stop: stop.unwrap_or(Stop::NothingToOptimize), cost: 0.0, iterations: 0 }
        }
        MinimizerType::TrustRegion => {
            let mut trust_region = TrustRegion::default();
            let outcome = complete(trust_region.minimize(options, objective, x))?;
            flat.extend(trust_region.flat_coordinates());
            outcome
        }
        MinimizerType::LineSearch => {
            let mut stationarity = Stationarity::default();
            let outcome = descent::minimize(options, objective, true, &mut stationarity, x)?;
            flat = stationarity.flat;
            outcome
        }
    };
    Ok((outcome, objective.evaluator.explain(outcome.stop, x, &flat)?))
}

fn describe_flat(blocks: &[(ParameterBlockId, Vec<usize>)]) -> String {
    let others = match blocks.len() - 1 {
        0 => String::new(),
        count => format!(" and {count} more"),
    };
    format!(
        "In {}{others}, a parameter is at a value where it has no effect, so a better start may reach a lower cost.",
        blocks[0].0
    )
}

impl ProblemEvaluator<'_> {
    /// Groups ascending tangent `coordinates` by their parameter block.
    fn blocks_of(&self, mut coordinates: &[usize]) -> Vec<(ParameterBlockId, Vec<usize>)> {
        let program = &self.plan.program;
        let mut blocks = Vec::new();
        for (column, &slot) in program.columns.iter().enumerate() {
            let range = program.structure.column_range(column);
            let own;
            (own, coordinates) =
                coordinates.split_at(coordinates.partition_point(|&i| i < range.end));
            if !own.is_empty() {
                blocks.push((
                    self.problem.parameters.id(slot),
                    own.iter().map(|i| i - range.start).collect(),
                ));
            }
        }
        blocks
    }

    /// Notes the cost that no variable affects. If that is not finite, says why.
    pub(super) fn measure_fixed_cost(&mut self, x: &[f64]) -> Result<Option<String>> {
        if self.plan.fixed.is_some() {
            self.announce(x, false)?;
        }
        let Some(fixed) = &self.plan.fixed else { return Ok(None) };
        let fixed = self.problem.evaluator(fixed, self.team);
        self.progress.summary.fixed_cost = fixed.cost(&[], None)?;
        if self.progress.summary.fixed_cost.is_finite() {
            return Ok(None);
        }
        Ok(Some(format!("In {}.", fixed.explain_failure(&[], false)?)))
    }

    /// Notes the blocks of the `flat` coordinates, and returns what the message should add to its reason.
    pub(super) fn explain(&mut self, stop: Stop, x: &[f64], flat: &[usize]) -> Result<String> {
        self.progress.summary.flat_blocks = self.blocks_of(flat);
        let program = &self.plan.program;
        Ok(match (stop, x.iter().position(|value| !value.is_finite())) {
            (Stop::BadStart, Some(index)) => {
                let column = (0..program.columns.len())
                    .find(|&column| program.state_range(column).contains(&index))
                    .unwrap_or(0);
                let block = self.problem.parameters.id(program.columns[column]);
                let user = self.problem.residuals.users_of(block.index)[0];
                format!(
                    "In {user}, {block} starts with {} at index {}.",
                    x[index],
                    index - program.state_range(column).start
                )
            }
            (Stop::BadStart, None) => format!(
                "In {}.",
                self.problem.evaluator(program, self.team).explain_failure(x, true)?
            ),
            _ if self.mismatch.is_none() && !flat.is_empty() => {
                describe_flat(&self.progress.summary.flat_blocks)
            }
            _ => self.mismatch.take().unwrap_or_default(),
        })
    }
}
