//! A planned problem as the minimizers see it.

use super::dump::dump;
use super::edit::Problem;
use super::plan::Plan;
use crate::minimize::{
    CallbackReturnType, IterationSummary, Model, Objective, Progress, SolverOptions, Stop,
    Subproblem,
};
use crate::modelling::Parameters;
use crate::program::{Bounds, Linearization};
use piazzi_base::error::Result;
use piazzi_base::threads::Team;
use piazzi_linear::{Solved, System};

pub type Callback<'a> =
    dyn FnMut(&IterationSummary, &Parameters) -> Result<CallbackReturnType> + 'a;

pub(super) struct ProblemObjective<'a> {
    pub options: &'a SolverOptions,
    pub problem: &'a mut Problem,
    pub plan: &'a mut Plan,
    pub team: &'a Team,
    pub callback: &'a mut Callback<'a>,
    pub progress: Progress<'a>,
    pub linearization: Linearization,
    pub bounds: Option<Bounds>,
    /// Whether the linear solver has yet to see the linearization.
    pub is_new: bool,
    /// Whether inner iterations still pay.
    pub refines: bool,
    /// The last point that the evaluation callback heard of.
    pub announced: Option<Vec<f64>>,
    /// What a failed gradient check found.
    pub mismatch: Option<String>,
}

impl ProblemObjective<'_> {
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

impl Objective for ProblemObjective<'_> {
    fn tangent_size(&self) -> usize {
        self.plan.program.structure.num_columns()
    }

    async fn cost(&mut self, x: &[f64]) -> Result<f64> {
        let began = self.progress.elapsed();
        self.announce(x, false)?;
        let cost = self.problem.evaluator(&self.plan.program, self.team).cost(x, None)?;
        self.progress.count_evaluation(began, false);
        Ok(cost)
    }

    async fn linearize(
        &mut self,
        x: &[f64],
        gradient: &mut [f64],
        squares: &mut [f64],
    ) -> Result<f64> {
        let began = self.progress.elapsed();
        self.announce(x, true)?;
        let evaluator = self.problem.evaluator(&self.plan.program, self.team);
        let cost = evaluator.linearize(x, &mut self.linearization, gradient, squares)?;
        self.is_new = true;
        if self.options.check_gradients && self.mismatch.is_none() && !cost.is_nan() {
            let found = evaluator.check_gradients(
                x,
                &self.options.gradient_check_options(),
                self.options.gradient_check_relative_precision,
            )?;
            self.mismatch = found.map(|(block, log)| format!("In {block}:\n{log}"));
        }
        self.progress.count_evaluation(began, true);
        Ok(cost)
    }

    fn plus(&mut self, x: &[f64], step: &[f64], moved: &mut [f64]) -> Result<()> {
        self.plan.program.space().plus(self.team, x, step, self.bounds.as_ref(), moved)
    }

    fn magnitudes(&self, value: impl Fn(usize) -> f64, magnitudes: &mut [f64]) {
        self.plan.program.space().tangent_magnitudes(
            &self.linearization.plus_jacobians,
            value,
            magnitudes,
        );
    }

    fn has_exact_derivatives(&self) -> bool {
        self.plan.program.is_exact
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
}

impl Model for ProblemObjective<'_> {
    fn solve(&mut self, subproblem: Subproblem, x: &mut [f64]) -> Result<Option<Solved>> {
        let began = self.progress.elapsed();
        let Subproblem { gradient, shift, damping, scale } = subproblem;
        let iteration = self.progress.summary.iterations.len();
        let is_new = std::mem::take(&mut self.is_new);
        let Some(solver) = &mut self.plan.solver else { return Ok(None) };
        let solved = self.linearization.with_jacobian(
            self.problem.evaluator(&self.plan.program, self.team),
            |jacobian| {
                let system = System {
                    jacobian,
                    residuals: &self.linearization.residuals,
                    shift,
                    gradient,
                    damping,
                    scale,
                    is_new,
                };
                let solved = solver.solve(self.team, &system, x)?;
                if self.options.trust_region_minimizer_iterations_to_dump.contains(&iteration) {
                    dump(self.options, iteration, &system, x)?;
                }
                Ok::<_, piazzi_base::error::Error>(solved)
            },
        )?;
        self.progress.summary.linear_solver_time_in_seconds += self.progress.elapsed() - began;
        self.progress.summary.num_linear_solves += 1;
        Ok(solved)
    }

    fn normal_product(&mut self, x: &[f64], product: &mut [f64]) -> Result<f64> {
        self.linearization
            .with_jacobian(self.problem.evaluator(&self.plan.program, self.team), |jacobian| {
                jacobian.normal_product(self.team, x, product)
            })
    }

    fn squares_the_jacobian(&self) -> bool {
        !self.plan.solver.as_ref().is_some_and(|solver| solver.kind().is_qr())
    }

    fn step_limits(&self, x: &[f64], limits: &mut Bounds) -> bool {
        let limit = |bounds| {
            self.plan.program.space().step_limits(
                x,
                &self.linearization.plus_jacobians,
                bounds,
                limits,
            )
        };
        self.bounds.as_ref().map(limit).is_some()
    }

    fn looks_ahead(&self) -> bool {
        self.plan.program.is_exact
            && self.plan.inner.is_none()
            && self.problem.evaluation_callback.is_none()
            && !self.options.check_gradients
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
