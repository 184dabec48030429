//! The leverage of a fit's samples, and the uncertainty of functions of its parameters.

use super::curve::{CurveModel, Curves};
use super::evaluation::CurvePoint;
use super::fit::FitWorker;
use super::fitter::Workspace;
use super::loading::Setup;
use super::options::FitOptions;
use super::threads::for_each_curve;
use super::uncertainty::Scale;
use crate::covariance::{Propagated, Spectrum, mark_undetermined, rank_threshold};
use crate::modelling::Cost;
use piazzi_base::dispatch::Dispatcher;
use piazzi_base::error::{Error, Result, require};
use piazzi_base::interrupt::poll;
use piazzi_base::memory::{refill, reserve, zeroed_vec};
use piazzi_base::vectors::{all_finite, dot};
use piazzi_linear::Triangle;

/// A fitted curve to first order. It works from the singular values of the Jacobian, and so keeps its digits
/// where those of the covariance cancel, as for a line in Unix time.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct LinearizedFit {
    /// For each sample, how much of a change in it the fitted curve follows: the diagonal of the hat matrix.
    /// It is NaN for one that is missing.
    pub leverage: Vec<f64>,
    parameters: Vec<f64>,
    free: Vec<usize>,
    /// `None` if the curve cannot be evaluated.
    spectrum: Option<Spectrum>,
    /// The covariance is this times `(JᵀJ)⁻¹`.
    scale: f64,
}

/// Linearizes each curve at the parameters `curves.start`, which should be those of its fit.
///
/// ```
/// use piazzi::{Cost, CurveModel, Curves, FitOptions};
///
/// let line = CurveModel::pointwise(1, 2, |x, p| Ok(p[0] + p[1] * x[0]))?;
/// let (x, y, options) = ([-1.0, 0.0, 1.0], [1.0, 3.0, 2.0], FitOptions::default());
/// let fit = piazzi::fit(&line, &Curves::new(3, &x, &y, &[0.0, 0.0]), &options)?;
/// let linear = &piazzi::linearize_fits(&line, &Curves::new(3, &x, &y, &fit.parameters), &options)?[0];
/// assert!((linear.leverage[1] - 1.0 / 3.0).abs() < 1e-12);
/// let root = Cost::autodiff(&[2], 0, |p, _| Ok(vec![-p[0][0] / p[0][1]]))?;
/// assert!((linear.propagate(&root, &[])?.value[0] + 4.0).abs() < 1e-6);
/// # Ok::<(), piazzi::Error>(())
/// ```
pub fn linearize_fits(
    model: &CurveModel,
    curves: &Curves,
    options: &FitOptions,
) -> Result<Vec<LinearizedFit>> {
    require!(
        options.shared.is_empty(),
        "a fit with shared parameters cannot be linearized curve by curve; build a Problem, and use its Covariance"
    );
    let setup = Setup::new(model, curves, options)?;
    let mut fits = Vec::new();
    refill(&mut fits, setup.num_curves, LinearizedFit::default(), "the linearized fits")?;
    let dispatcher = Dispatcher::new(&|_| poll());
    for_each_curve(&setup, curves, &dispatcher, fits.iter_mut(), |worker, index, fit| {
        let curve = curves.member(model, index);
        fit.parameters = curve.start.to_vec();
        refill(&mut fit.leverage, curve.num_samples, f64::NAN, "the leverages")?;
        match fit.set(&setup, worker, curve) {
            Err(Error::InvalidArgument(_)) => Ok(()),
            outcome => outcome,
        }
    });
    dispatcher.finish().map(|()| fits)
}

impl LinearizedFit {
    fn set(&mut self, setup: &Setup, worker: &mut FitWorker, curve: Curves) -> Result<()> {
        let Workspace { evaluator, start, .. } = &mut worker.workspace;
        start.load(setup, &curve)?;
        let samples = &worker.loader.load(setup, curve)?;
        let (m, n) = (samples.curve.num_samples, setup.free.len());
        let mut columns = zeroed_vec(m * (n + 1), "the Jacobian")?;
        let (cost, influence) =
            evaluator.weighted_columns(CurvePoint { setup, samples, start }, &mut columns)?;
        if !all_finite(&columns) {
            return Ok(());
        }
        let mut folded = Vec::new();
        reserve(&mut folded, columns.len(), "the Jacobian")?;
        folded.extend_from_slice(&columns);
        let mut triangle = Triangle::new(n)?;
        triangle.fold(&mut folded);
        let spectrum = Spectrum::new(&triangle, n, rank_threshold(setup.model.cost.is_exact()))?;
        for sample in 0..m {
            let mut row: Vec<f64> = (0..n).map(|j| columns[j * m + sample]).collect();
            whiten(&spectrum, &mut row);
            self.leverage[samples.kept.map_or(sample, |kept| kept[sample])] =
                dot(&row, &row).min(1.0);
        }
        self.scale = Scale::new(setup, cost, influence, m, n).covariance;
        self.free.clone_from(&setup.free);
        self.spectrum = Some(spectrum);
        Ok(())
    }

    /// A function of one block, which holds all the model's parameters, and of `data`. A quantity that the
    /// samples determine has a finite variance, even if single parameters have none.
    pub fn propagate(&self, function: &Cost, data: &[f64]) -> Result<Propagated> {
        let mut found = Propagated::default();
        let mut slopes = Vec::new();
        found.evaluate(function, &[&self.parameters], data, &mut slopes)?;
        found.covariance = self.of_linear_function(&slopes)?;
        Ok(found)
    }

    /// For the Python bindings: the covariance of [`LinearizedFit::propagate`], given the row-major Jacobian.
    #[doc(hidden)]
    pub fn of_linear_function(&self, slopes: &[f64]) -> Result<Vec<f64>> {
        let gradients = slopes.chunks_exact(self.parameters.len());
        let mut covariance = Vec::new();
        refill(
            &mut covariance,
            gradients.len().pow(2),
            f64::NAN,
            "the covariance of the function's values",
        )?;
        let Some(spectrum) = &self.spectrum else { return Ok(covariance) };
        let mut rows: Vec<Vec<f64>> =
            gradients.map(|all| self.free.iter().map(|&index| all[index]).collect()).collect();
        let is_determined: Vec<bool> = rows.iter_mut().map(|row| whiten(spectrum, row)).collect();
        for (target, left) in covariance.chunks_mut(rows.len().max(1)).zip(&rows) {
            // A constant is exact, even if the scale is infinite.
            let scaled = |product: f64| if product == 0.0 { 0.0 } else { self.scale * product };
            target
                .iter_mut()
                .zip(&rows)
                .for_each(|(entry, right)| *entry = scaled(dot(left, right)));
        }
        if !rows.is_empty() {
            mark_undetermined(&mut covariance, &is_determined);
        }
        Ok(covariance)
    }
}

/// Replaces a gradient `g` by a vector whose square is `g (JᵀJ)⁻¹ gᵀ`, and returns whether that exists.
fn whiten(spectrum: &Spectrum, gradient: &mut [f64]) -> bool {
    let is_determined = spectrum.transform_gradient(gradient);
    gradient
        .iter_mut()
        .zip(&spectrum.values[..spectrum.rank])
        .for_each(|(entry, value)| *entry /= value);
    is_determined
}
