//! A planned problem as the minimizers see it.

use super::dump::dump;
use super::edit::Problem;
use super::plan::Plan;
use crate::minimize::{
    BlockEvaluator, BlockJacobian, CallbackReturnType, Composite, Evaluator, IterationSummary,
    Progress, Properties, SolverOptions, SparseSystem, Stop,
};
use crate::modelling::Parameters;
use crate::program::{Bounds, Linearization};
use piazzi_base::error::Result;
use piazzi_base::threads::Team;
use piazzi_linear::System;
use std::task::Poll;

pub type Callback<'a> =
    dyn FnMut(&IterationSummary, &Parameters) -> Result<CallbackReturnType> + 'a;

pub(super) type ProblemObjective<'a, 'b> = Composite<'b, ProblemEvaluator<'a>, SparseSystem>;

/// A linearization, with the sums that were taken while its rows were in the cache.
pub(super) struct ProblemLinearization {
    pub rows: Linearization,
    pub gradient: Vec<f64>,
    pub squares: Vec<f64>,
}

pub(super) struct ProblemEvaluator<'a> {
    pub options: &'a SolverOptions,
    pub problem: &'a mut Problem,
    pub plan: &'a mut Plan,
    pub team: &'a Team,
    pub callback: &'a mut Callback<'a>,
    pub progress: Progress<'a>,
    pub bounds: Option<Bounds>,
    /// Whether inner iterations still pay.
    pub refines: bool,
    pub least_stiffness: f64,
    /// The last point that the evaluation callback heard of.
    pub announced: Option<Vec<f64>>,
    /// What a failed gradient check found.
    pub mismatch: Option<String>,
}

impl ProblemEvaluator<'_> {
    /// Shows the evaluation callback, if there is one, the point that comes next.
    pub fn announce(&mut self, x: &[f64], with_jacobians: bool) -> Result<()> {
        if self.problem.evaluation_callback.is_none() {
            return Ok(());
        }
        self.plan.program.write_state(x, &mut self.problem.parameters);
        let is_new = self.announced.replace(x.to_vec()).is_none_or(|last| last != x);
        self.problem.announce_evaluation(with_jacobians, is_new)
    }
}

impl Evaluator for ProblemEvaluator<'_> {
    type Linearization = ProblemLinearization;

    fn properties(&self) -> Properties {
        let program = &self.plan.program;
        Properties {
            tangent_size: program.structure.num_columns(),
            has_exact_derivatives: program.is_exact,
            looks_ahead: program.is_exact
                && self.plan.inner.is_none()
                && self.problem.evaluation_callback.is_none()
                && !self.options.check_gradients,
            ..Properties::default()
        }
    }

    fn has_numeric_derivatives(&self) -> bool {
        self.plan.program.is_numeric
    }

    fn cost(&mut self, x: &[f64], _: Option<&mut ProblemLinearization>) -> Result<Poll<f64>> {
        let began = self.progress.elapsed();
        self.announce(x, false)?;
        let cost = self.problem.evaluator(&self.plan.program, self.team).cost(x, None)?;
        self.progress.count_evaluation(began, false);
        Ok(Poll::Ready(cost))
    }

    fn linearize(&mut self, x: &[f64], target: &mut ProblemLinearization) -> Result<Poll<f64>> {
        let began = self.progress.elapsed();
        self.announce(x, true)?;
        let mut evaluator = self.problem.evaluator(&self.plan.program, self.team);
        evaluator.least_stiffness = self.least_stiffness;
        let cost =
            evaluator.linearize(x, &mut target.rows, &mut target.gradient, &mut target.squares)?;
        if self.options.check_gradients && self.mismatch.is_none() && !cost.is_nan() {
            let found = evaluator.check_gradients(
                x,
                &self.options.gradient_check_options(),
                self.options.gradient_check_relative_precision,
            )?;
            self.mismatch = found.map(|(block, log)| format!("In {block}:\n{log}"));
        }
        self.progress.count_evaluation(began, true);
        Ok(Poll::Ready(cost))
    }

    fn read_gradient(
        &mut self,
        at: &mut ProblemLinearization,
        gradient: &mut [f64],
        squares: &mut [f64],
    ) -> Result<()> {
        gradient.copy_from_slice(&at.gradient);
        squares.copy_from_slice(&at.squares);
        Ok(())
    }

    fn plus(&mut self, x: &[f64], step: &[f64], moved: &mut [f64]) -> Result<()> {
        self.plan.program.space().plus(self.team, x, step, self.bounds.as_ref(), moved)
    }

    fn magnitudes(&self, at: &ProblemLinearization, vector: &[f64], magnitudes: &mut [f64]) {
        self.plan.program.space().tangent_magnitudes(&at.rows.plus_jacobians, vector, magnitudes);
    }

    fn step_limits(&self, at: &ProblemLinearization, x: &[f64], limits: &mut Bounds) -> bool {
        let limit = |bounds| {
            self.plan.program.space().step_limits(x, &at.rows.plus_jacobians, bounds, limits)
        };
        self.bounds.as_ref().map(limit).is_some()
    }

    fn set_least_stiffness(&mut self, least: f64) {
        self.least_stiffness = least;
    }

    fn observe(&mut self, iteration: &IterationSummary, best: &[f64]) -> Result<Option<Stop>> {
        let iteration = self.progress.record(*iteration);
        if self.mismatch.is_some() {
            return Ok(Some(Stop::WrongDerivatives));
        }
        if self.options.update_state_every_iteration {
            self.plan.program.write_state(best, &mut self.problem.parameters);
        }
        let answer = (self.callback)(&iteration, &self.problem.parameters)?;
        Ok(self.progress.verdict(answer))
    }

    fn improve(&mut self, candidate: &mut [f64], cost: f64) -> Result<f64> {
        let Some(inner) = self.plan.inner.as_mut().filter(|_| self.refines) else {
            return Ok(cost);
        };
        let began = self.progress.elapsed();
        let improved = inner
            .run(
                self.problem.evaluator(&self.plan.program, self.team),
                self.bounds.as_ref(),
                candidate,
            )?
            .min(cost);
        self.refines = cost - improved > self.options.inner_iteration_tolerance * cost.abs();
        self.progress.summary.inner_iteration_time_in_seconds += self.progress.elapsed() - began;
        self.progress.summary.num_inner_iteration_steps += 1;
        Ok(improved)
    }
}

impl BlockEvaluator for ProblemEvaluator<'_> {
    fn with_jacobian<R>(
        &self,
        at: &ProblemLinearization,
        visit: impl FnOnce(BlockJacobian) -> R,
    ) -> R {
        at.rows.with_jacobian(self.problem.evaluator(&self.plan.program, self.team), |jacobian| {
            visit(BlockJacobian { team: self.team, jacobian, residuals: &at.rows.residuals })
        })
    }

    fn inspect_solve(&self, system: &System, x: &[f64]) -> Result<()> {
        let iteration = self.progress.summary.iterations.len();
        match self.options.trust_region_minimizer_iterations_to_dump.contains(&iteration) {
            true => dump(self.options, iteration, system, x),
            false => Ok(()),
        }
    }

    fn count_solve(&mut self, seconds: f64) {
        self.progress.summary.linear_solver_time_in_seconds += seconds;
        self.progress.summary.num_linear_solves += 1;
    }
}
