//! A problem as a part of a [distributed](crate::distributed) solve, or as its coordinator.

use super::edit::Problem;
use super::evaluator::Callback;
use super::plan::{Plan, PlanKey};
use super::solve::run;
use crate::distributed::ready;
use crate::distributed::{
    Census, Coordinator, CoordinatorLink, Description, Part, PartLink, Roster, SharedBlock,
};
use crate::minimize::{
    CallbackReturnType, LoggingType, ObjectiveFunction, Outcome, Progress, SolverOptions, Stop,
    Summary, TrustRegion,
};
use crate::program::Layout;
use piazzi_base::error::Result;
use piazzi_base::id::ParameterBlockId;
use piazzi_base::suspend::complete;
use piazzi_base::threads::Team;
use piazzi_linear::{PreconditionerType, SharedCovariance};

fn census_of(summary: &mut Summary) -> [&mut usize; 10] {
    [
        &mut summary.num_parameter_blocks,
        &mut summary.num_parameters,
        &mut summary.num_effective_parameters,
        &mut summary.num_parameter_blocks_reduced,
        &mut summary.num_parameters_reduced,
        &mut summary.num_effective_parameters_reduced,
        &mut summary.num_residual_blocks,
        &mut summary.num_residuals,
        &mut summary.num_residual_blocks_reduced,
        &mut summary.num_residuals_reduced,
    ]
}

const BAD_START: Outcome = Outcome { stop: Stop::BadStart, cost: f64::NAN, iterations: 0 };

impl Problem {
    /// For the Python bindings: whether a residual block uses each of these blocks.
    #[doc(hidden)]
    pub fn are_used(&self, blocks: &[ParameterBlockId]) -> Vec<bool> {
        let mut is_used = vec![false; self.parameters.blocks.len()];
        let (varying, fixed) = Layout::reduced(&self.parameters, &self.residuals);
        for layout in [varying, fixed] {
            layout.slots(&self.residuals).flatten().for_each(|&slot| is_used[slot as usize] = true);
        }
        blocks.iter().map(|block| is_used[block.index()]).collect()
    }

    /// The number of some blocks, of their values and of their tangent coordinates.
    fn count(&self, slots: impl Iterator<Item = usize>) -> [usize; 3] {
        let blocks = slots.map(|slot| &self.parameters.blocks[slot]);
        blocks.fold([0; 3], |[count, values, coordinates], block| {
            [count + 1, values + block.size as usize, coordinates + block.tangent_size()]
        })
    }
}

/// Solves a problem as one part of a larger one. `shared` lists the shared blocks, as all parts and the
/// coordinator do. Returns a summary of its own blocks, and why it cannot start if so.
pub fn solve_as_part(
    problem: &mut Problem,
    shared: &[ParameterBlockId],
    options: &SolverOptions,
    with_covariance: bool,
    link: &mut dyn PartLink,
) -> Result<(Summary, Option<String>)> {
    let options = &SolverOptions { logging_type: LoggingType::Silent, ..options.clone() };
    let (mut layout, fixed) = Layout::reduced(&problem.parameters, &problem.residuals);
    let mut is_private = layout.variables(&problem.parameters);
    let is_column = |&number: &usize| std::mem::take(&mut is_private[shared[number].index()]);
    let used: Vec<usize> = (0..shared.len()).filter(is_column).collect();
    layout.columns.retain(|&slot| is_private[slot as usize]);
    layout.lead_with(&layout.independent_set(&problem.residuals, &is_private));
    layout.columns.extend(used.iter().map(|&number| shared[number].index));

    let all_shared = problem.count(shared.iter().map(|block| block.index()));
    let used_shared = problem.count(used.iter().map(|&number| shared[number].index()));
    let team = problem.team(options.num_threads);
    let mut plan = Plan::without_solver(
        problem.contents(),
        PlanKey::new(options, &team),
        [layout, fixed],
        &team,
    )?;
    let callback = &mut |_: &_, _: &_| Ok(CallbackReturnType::SolverContinue);
    let mut obstacle = None;
    let summary =
        run(problem, &mut plan, &team, options, Progress::new(options), callback, |local, x| {
            obstacle = local.evaluator.measure_fixed_cost(x)?;
            let mut census: Census =
                census_of(&mut local.evaluator.progress.summary).map(|count| *count);
            census
                .iter_mut()
                .zip([all_shared, used_shared].concat())
                .for_each(|(count, shared)| *count -= shared);
            let description = Description {
                is_bounded: local.evaluator.bounds.is_some(),
                fixed_cost: local.evaluator.progress.summary.fixed_cost,
                census,
                shared: used,
                ..Description::default()
            };
            let mut part =
                Part::join(local, &team, link, description, x, x.len() - used_shared[1])?;
            let (outcome, flat) =
                if part.can_start() { part.minimize(options, x)? } else { (BAD_START, Vec::new()) };
            if with_covariance && outcome.stop.is_usable() {
                part.send_information(x)?;
            }
            part.finish(Vec::new())?;
            if outcome.stop != Stop::BadStart {
                return Ok((outcome, local.evaluator.explain(outcome.stop, x, &flat)?));
            }
            let mut gradient = vec![0.0; local.properties().tangent_size];
            if obstacle.is_none()
                && ready(local.linearize(x, &mut gradient.clone(), &mut gradient))?.is_nan()
            {
                obstacle = Some(local.evaluator.explain(outcome.stop, x, &flat)?);
            }
            Ok((outcome, String::new()))
        })?;
    Ok((summary, obstacle))
}

/// What the coordinator of a solve finds.
pub struct Coordinated {
    /// The summary of the whole problem. Its flat blocks are the shared ones.
    pub summary: Summary,
    /// The numbers of the shared blocks that varied.
    pub variables: Vec<usize>,
    /// The covariance of the shared blocks, if it was asked for and exists.
    pub covariance: Option<SharedCovariance>,
}

/// Leads the parts through a solve. `problem` has the shared blocks, and no residual blocks.
pub fn coordinate(
    problem: &mut Problem,
    options: &SolverOptions,
    with_covariance: bool,
    link: &mut dyn CoordinatorLink,
    callback: &mut Callback,
) -> Result<Coordinated> {
    let progress = Progress::new(options);
    options.validate()?;
    let roster = Roster::gather(link)?;
    let variables = roster.shared_blocks();
    let shared = problem.parameter_blocks();
    let layout = Layout {
        columns: variables.iter().map(|&number| shared[number].index).collect(),
        ..Layout::default()
    };
    let team = Team::new(options.num_threads);
    let mut plan = Plan::without_solver(
        problem.contents(),
        PlanKey::new(options, &team),
        [layout, Layout::default()],
        &team,
    )?;
    let mut covariance = None;
    let callback = &mut |iteration: &_, parameters: &_| callback(iteration, parameters);
    let summary = run(problem, &mut plan, &team, options, progress, callback, |local, x| {
        let program = &local.evaluator.plan.program;
        let block = |column| SharedBlock {
            state: program.state_range(column),
            tangent: program.structure.column_range(column),
        };
        let blocks = (0..variables.len()).map(block).collect();
        let is_bounded = local.evaluator.bounds.is_some();
        let mut coordinator = Coordinator::new(local, &team, roster, blocks, is_bounded)?;
        let whole = &coordinator.whole;
        let summary = &mut coordinator.shared.evaluator.progress.summary;
        census_of(summary)
            .into_iter()
            .zip(whole.census)
            .for_each(|(total, private)| *total += private);
        summary.fixed_cost = whole.fixed_cost;
        summary.is_constrained = whole.is_bounded;
        if !whole.fixed_cost.is_finite() {
            return coordinator.finish().map(|()| (BAD_START, String::new()));
        }

        let (solver, ordering) = coordinator.plan(&options.linear_options())?;
        let summary = &mut coordinator.shared.evaluator.progress.summary;
        summary.linear_solver_type_used = Some(solver);
        summary.linear_solver_ordering_type = ordering;
        let is_chosen = solver == options.linear_solver_type;
        let preconditioner =
            if is_chosen { options.preconditioner_type } else { PreconditionerType::SchurJacobi };
        summary.preconditioner_type_used = solver.is_iterative().then_some(preconditioner);

        let mut minimizer = TrustRegion::default();
        let outcome = complete(minimizer.minimize(options, &mut coordinator, x))?;
        let flat = minimizer.flat_coordinates();
        coordinator.announce_solution(x, flat)?;
        if with_covariance && outcome.stop.is_usable() {
            covariance = coordinator.covariance(x)?;
        }
        let times = coordinator.times;
        coordinator.finish()?;
        let summary = &mut local.evaluator.progress.summary;
        summary.residual_evaluation_time_in_seconds += times.residuals;
        summary.jacobian_evaluation_time_in_seconds += times.jacobians;
        summary.linear_solver_time_in_seconds += times.linear_solver;
        summary.num_linear_solves += times.num_linear_solves;
        let has_started = outcome.stop != Stop::BadStart;
        Ok((
            outcome,
            if has_started {
                local.evaluator.explain(outcome.stop, x, flat)?
            } else {
                String::new()
            },
        ))
    })?;
    Ok(Coordinated { summary, variables, covariance })
}
