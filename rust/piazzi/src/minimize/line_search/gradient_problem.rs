//! Minimizing a general smooth function: Ceres's `GradientProblem`.

use super::descent;
use crate::minimize::objective::{Composite, Evaluator, Linearizations, NoSystem, Properties};
use crate::minimize::options::{MinimizerType, SolverOptions};
use crate::minimize::reporting::progress::{CallbackReturnType, Progress};
use crate::minimize::reporting::summary::{IterationSummary, Summary};
use crate::minimize::stopping::stop::Stop;
use crate::modelling::{Cost, CostShape, GradientChecker, Manifold};
use piazzi_base::error::{Result, require};
use piazzi_base::vectors::max_norm;
use std::sync::Arc;
use std::task::Poll;

/// Minimizes a scalar function of `x` by line search, and leaves the result in `x`.
///
/// `function` is a [`Cost`] of any kind with one parameter block, no data and one output, which is
/// the value itself and is not squared. The options for trust regions and linear solvers play no part.
///
/// ```
/// use piazzi::{Cost, Real, SolverOptions};
///
/// let rosenbrock = Cost::autodiff(&[2], 0, |blocks, _| {
///     let (x, y) = (blocks[0][0], blocks[0][1]);
///     Ok(vec![(1.0 - x).powi(2) + 100.0 * (y - x * x).powi(2)])
/// })?;
/// let mut x = [-1.2, 1.0];
/// piazzi::minimize(&rosenbrock, &mut x, None, &SolverOptions::default())?;
/// assert!((x[0] - 1.0).abs() < 1e-6);
/// # Ok::<(), piazzi::Error>(())
/// ```
pub fn minimize(
    function: &Cost,
    x: &mut [f64],
    manifold: Option<Arc<dyn Manifold>>,
    options: &SolverOptions,
) -> Result<Summary> {
    minimize_with_callback(function, x, manifold, options, |_, _| {
        Ok(CallbackReturnType::SolverContinue)
    })
}

/// As [`minimize`], calling `callback` at the start and after each iteration with the current point.
pub fn minimize_with_callback(
    function: &Cost,
    x: &mut [f64],
    manifold: Option<Arc<dyn Manifold>>,
    options: &SolverOptions,
    mut callback: impl FnMut(&IterationSummary, &[f64]) -> Result<CallbackReturnType>,
) -> Result<Summary> {
    let options = &SolverOptions { minimizer_type: MinimizerType::LineSearch, ..options.clone() };
    options.validate()?;
    let shape = function.shape();
    let n = x.len();
    require!(
        *shape == CostShape::new(1, &[n]),
        "the function must take one block of {n} values and return one value, but its shape is {shape:?}"
    );
    let (ambient, tangent) = manifold
        .as_ref()
        .map_or((n, n), |manifold| (manifold.ambient_size(), manifold.tangent_size()));
    require!(ambient == n, "manifold: its ambient size is {ambient}, but x has {n} values");

    let mut progress = Progress::new(options);
    let summary = &mut progress.summary;
    summary.num_parameter_blocks = 1;
    summary.num_parameters = n;
    summary.num_effective_parameters = tangent;
    summary.num_parameter_blocks_reduced = 1;
    summary.num_parameters_reduced = n;
    summary.num_effective_parameters_reduced = tangent;
    progress.start_minimizing();
    let general = General {
        function,
        manifold,
        options,
        progress,
        callback: &mut callback,
        detail: String::new(),
    };
    general.manifold.iter().for_each(|manifold| manifold.project_start(x));
    let start = x.to_vec();
    let mut gradient = Linearizations::new(vec![0.0; tangent], None);
    let mut objective = Composite::new(general, NoSystem, &mut gradient);
    let outcome = descent::minimize(options, &mut objective, false, &mut Default::default(), x)?;
    let General { mut progress, detail, .. } = objective.evaluator;
    progress.stop_minimizing();
    if progress.discards_progress(outcome.stop) {
        x.copy_from_slice(&start);
    }
    Ok(progress.finish(outcome, &detail))
}

type StateCallback<'a> = dyn FnMut(&IterationSummary, &[f64]) -> Result<CallbackReturnType> + 'a;

struct General<'a> {
    function: &'a Cost,
    manifold: Option<Arc<dyn Manifold>>,
    options: &'a SolverOptions,
    progress: Progress<'a>,
    callback: &'a mut StateCallback<'a>,
    detail: String,
}

impl Evaluator for General<'_> {
    /// The gradient.
    type Linearization = Vec<f64>;

    fn properties(&self) -> Properties {
        Properties {
            tangent_size: self.progress.summary.num_effective_parameters,
            has_exact_derivatives: self.function.function().is_some(),
            ..Properties::default()
        }
    }

    fn cost(&mut self, x: &[f64], _: Option<&mut Vec<f64>>) -> Result<Poll<f64>> {
        let began = self.progress.elapsed();
        let value = self.function.residuals(&[x], &[])?;
        self.progress.count_evaluation(began, false);
        Ok(Poll::Ready(value.map_or(f64::NAN, |value| value[0])))
    }

    fn linearize(&mut self, x: &[f64], gradient: &mut Vec<f64>) -> Result<Poll<f64>> {
        let began = self.progress.elapsed();
        let value = self.function.evaluate(&[x], &[])?;
        self.progress.count_evaluation(began, true);
        let Some(value) = value else { return Ok(Poll::Ready(f64::NAN)) };
        match &self.manifold {
            Some(manifold) => {
                manifold.right_multiply_by_plus_jacobian(x, &value.jacobians[0], gradient)?
            }
            None => gradient.copy_from_slice(&value.jacobians[0]),
        }
        Ok(Poll::Ready(value.residuals[0]))
    }

    fn read_gradient(
        &mut self,
        at: &mut Vec<f64>,
        gradient: &mut [f64],
        _: &mut [f64],
    ) -> Result<()> {
        gradient.copy_from_slice(at);
        Ok(())
    }

    fn plus(&mut self, x: &[f64], step: &[f64], moved: &mut [f64]) -> Result<()> {
        let flat = crate::modelling::EuclideanManifold::new(x.len());
        self.manifold.as_deref().unwrap_or(&flat).plus(x, step, moved)
    }

    fn magnitudes(&self, _: &Vec<f64>, vector: &[f64], magnitudes: &mut [f64]) {
        match self.manifold {
            Some(_) => magnitudes.fill(max_norm(vector)),
            None => magnitudes.iter_mut().zip(vector).for_each(|(size, value)| *size = value.abs()),
        }
    }

    fn observe(&mut self, iteration: &IterationSummary, best: &[f64]) -> Result<Option<Stop>> {
        let iteration = self.progress.record(*iteration);
        if self.options.check_gradients {
            let checker =
                GradientChecker::new(self.function, &self.options.gradient_check_options())?;
            self.detail = checker
                .probe(
                    &[best],
                    &[],
                    std::slice::from_ref(&self.manifold),
                    self.options.gradient_check_relative_precision,
                )?
                .error_log;
            if !self.detail.is_empty() {
                return Ok(Some(Stop::WrongDerivatives));
            }
        }
        let answer = (self.callback)(&iteration, best)?;
        Ok(self.progress.verdict(answer))
    }
}
