//! What is fitted to what.

use crate::modelling::{
    Batch, BatchCostFunction, Cost, CostShape, NumericDiffMethod, NumericDiffOptions, Schedule,
};
use piazzi_base::error::{Result, require};
use piazzi_expr::{
    Expr, Function, JacobianTape, LANES, Machine, NativeCode, Transfers, Variable, Variant,
};
use std::ops::Range;
use std::sync::Arc;

/// A model `y = f(x, parameters)`.
#[derive(Clone, Debug)]
pub struct CurveModel {
    /// One parameter block. Its outputs are predictions, and its data are predictors.
    pub(super) cost: Cost,
    pub(super) is_pointwise: bool,
    /// The same with cheaper and rougher derivatives, which serve while the fit is well conditioned.
    pub(super) rough: Option<Cost>,
    /// What both take their differences of, if they do.
    values: Option<Cost>,
}

/// A model of the whole curve that predicts zero for the samples that are left out.
struct OnKeptSamples {
    values: Cost,
    kept: Vec<usize>,
}

impl BatchCostFunction for OnKeptSamples {
    fn shape(&self) -> CostShape {
        self.values.shape().clone()
    }

    fn schedule(&self) -> Schedule {
        self.values.schedule()
    }

    fn evaluate(
        &self,
        batch: &Batch,
        predictions: &mut [f64],
        jacobians: &mut [Option<&mut [f64]>],
    ) -> Result<()> {
        self.values.evaluate_batch(batch, predictions, jacobians)?;
        let mut kept = self.kept.iter().peekable();
        for (sample, prediction) in predictions.iter_mut().enumerate() {
            if kept.next_if_eq(&&sample).is_none() {
                *prediction = 0.0;
            }
        }
        Ok(())
    }
}

impl CurveModel {
    /// A model whose value at a sample depends on that sample's predictors alone. `model(x,
    /// parameters)` is traced once, and runs over many samples at a time.
    pub fn pointwise(
        num_predictors: usize,
        num_parameters: usize,
        model: impl FnOnce(&[Expr], &[Expr]) -> Result<Expr>,
    ) -> Result<Self> {
        let cost = Cost::autodiff(&[num_parameters], num_predictors, |blocks, x| {
            Ok(vec![model(x, blocks[0])?])
        })?;
        let model = Self { cost, is_pointwise: true, rough: None, values: None };
        // The cost keeps this code, so the first fit takes no longer than the next. A fit that needs
        // the code and cannot have it reports why.
        model.compile(&Vec::from_iter(0..num_parameters), 0).ok();
        Ok(model)
    }

    /// Any model: a cost of any kind with one parameter block, whose outputs are the predictions of
    /// all samples and whose data are a curve's `x`.
    pub fn whole_curve(cost: Cost) -> Result<Self> {
        require!(
            cost.shape().parameter_block_sizes.len() == 1,
            "the cost of a curve model must take one parameter block"
        );
        Ok(Self { cost, is_pointwise: false, rough: None, values: None })
    }

    /// As [`CurveModel::whole_curve`], for a cost that gives its values only. It is differentiated by
    /// forward differences, and by central ones if the fit turns out to be ill conditioned.
    pub fn numeric(cost: &Cost) -> Result<Self> {
        // Near the root of the rounding unit, where a forward difference is most accurate.
        let forward = NumericDiffOptions {
            method: NumericDiffMethod::Forward,
            relative_step_size: 1e-7,
            ..Default::default()
        };
        let central =
            Self::whole_curve(cost.with_numeric_derivatives(&NumericDiffOptions::default())?)?;
        let rough = Some(cost.with_numeric_derivatives(&forward)?);
        Ok(Self { rough, values: Some(cost.clone()), ..central })
    }

    /// A numeric model whose differences ignore all but the `kept` samples. What it returns at the others
    /// would steer their steps, and may be infinite.
    pub(super) fn on_kept_samples(&self, kept: &[usize]) -> Result<Option<Self>> {
        let Some(values) = self.values.clone() else { return Ok(None) };
        Self::numeric(&Cost::vectorized(OnKeptSamples { values, kept: kept.to_vec() })?).map(Some)
    }

    /// For the Python bindings: a pointwise model whose inputs are parameters and then predictors.
    #[doc(hidden)]
    pub fn from_function(function: Arc<Function>, num_parameters: usize) -> Result<Self> {
        require!(function.num_outputs() == 1, "a pointwise model returns one value");
        Ok(Self {
            cost: Cost::from_function(function, &[num_parameters])?,
            is_pointwise: true,
            rough: None,
            values: None,
        })
    }

    /// The number of parameters.
    pub fn num_parameters(&self) -> usize {
        self.cost.shape().num_parameters()
    }

    /// The code for a pointwise model's derivatives by the inputs `free`, and its value last. Its
    /// inputs are the parameters and then the predictors. Each curve has `num_samples`.
    pub(super) fn compile(
        &self,
        free: &[usize],
        num_samples: usize,
    ) -> Result<Option<CurveKernel>> {
        let Some(function) = self.cost.function().filter(|_| self.is_pointwise) else {
            return Ok(None);
        };
        let variables = free.iter().map(|&index| Variable::flat(index..index + 1)).collect();
        let variant =
            Variant { variables, ..Variant::default() }.with_uniform(0..self.num_parameters());
        let code = function.compile_jacobian(&variant)?;
        let transfers = || Transfers { kept: code.tape.outputs().to_vec(), ..Transfers::default() };
        // There is no gathering to save, so it takes more lanes to repay the code. The number of curves
        // plays no part, so that a batch sets up the same at any size; short curves gain little.
        let native = match num_samples >= 8 * NativeCode::WORTHWHILE_LANES && !free.is_empty() {
            true => function.compile_native(&variant, &code.tape, transfers())?,
            false => Arc::default(),
        };
        Ok(Some(CurveKernel {
            native,
            inputs: code.tape.input_registers(function.num_inputs()),
            columns: [code.jacobian(), code.values()].concat(),
            free: free.to_vec(),
            code,
        }))
    }
}

/// All samples of the first predictor, then of the second, and so on.
#[derive(Clone, Copy)]
pub(super) struct Predictors<'a> {
    pub values: &'a [f64],
    pub num_samples: usize,
}

pub(super) struct CurveKernel {
    pub code: Arc<JacobianTape>,
    native: Arc<Option<NativeCode>>,
    /// The input of each derivative.
    free: Vec<usize>,
    /// The register of each parameter and then each predictor.
    pub inputs: Vec<Option<u32>>,
    /// The register of each derivative and then the value.
    pub columns: Vec<u32>,
}

impl CurveKernel {
    /// Leaves the values and derivatives at `samples` in the machine's registers.
    #[inline]
    pub fn run(
        &self,
        machine: &mut Machine,
        parameters: &[f64],
        x: Predictors,
        samples: Range<usize>,
    ) -> Result<()> {
        machine.load_columns(&self.inputs, parameters, x.values, x.num_samples, samples.clone());
        match &*self.native {
            Some(code) if machine.lanes() == LANES => {
                code.batch(machine, samples.len()).run(&self.code.tape)?
            }
            _ => machine.run(&self.code.tape, samples.len())?,
        }
        self.code.correct_at_guards(machine, samples.len(), &mut |lane, step, inputs| {
            let predictors = x.values.iter().skip(samples.start + lane).step_by(x.num_samples);
            let point = parameters.iter().chain(predictors);
            inputs.iter_mut().zip(point).for_each(|(input, value)| *input = *value);
            self.free.iter().zip(step).for_each(|(&index, step)| inputs[index] += step);
            Ok(())
        })
    }
}

/// The samples of one curve or of many, and where their fits start.
///
/// `y` holds one curve after another. Each other array holds one curve's values, which all then
/// share, or those of each curve in turn.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Curves<'a> {
    /// The samples in each curve.
    pub num_samples: usize,
    /// For a curve, all samples of the first predictor, then of the second, and so on.
    pub x: &'a [f64],
    /// The observations.
    pub y: &'a [f64],
    /// The starting parameters.
    pub start: &'a [f64],
    /// The standard deviation of each observation, or nothing for ones.
    pub sigma: &'a [f64],
    /// The standard deviation of each value of `x`, or nothing if they are exact. The fit is then an
    /// orthogonal distance regression. Each prediction must depend on its own sample's `x` alone.
    pub sigma_x: &'a [f64],
    /// In place of `sigma`, the row-major covariance matrix of the observations, or nothing.
    pub covariance: &'a [f64],
    /// The lower bound of each parameter, or nothing.
    pub lower: &'a [f64],
    /// The upper bound of each parameter, or nothing. Equal bounds fix a parameter, if they serve all curves and
    /// none is shared.
    pub upper: &'a [f64],
}

impl<'a> Curves<'a> {
    /// Curves with no sigmas and no bounds.
    pub fn new(num_samples: usize, x: &'a [f64], y: &'a [f64], start: &'a [f64]) -> Self {
        Self {
            num_samples,
            x,
            y,
            start,
            sigma: &[],
            sigma_x: &[],
            covariance: &[],
            lower: &[],
            upper: &[],
        }
    }

    /// The values of `x` in one curve.
    fn x_len(&self, model: &CurveModel) -> usize {
        model.cost.shape().data_size * if model.is_pointwise { self.num_samples } else { 1 }
    }

    /// Checks the lengths, and returns the number of curves.
    pub(super) fn count(&self, model: &CurveModel) -> Result<usize> {
        let m = self.num_samples;
        let n = model.num_parameters();
        require!(m > 0, "a curve needs at least one sample");
        require!(
            self.y.len().is_multiple_of(m),
            "y: {} values are not whole curves of {m} samples",
            self.y.len()
        );
        let count = self.y.len() / m;
        let CostShape { num_residuals, .. } = model.cost.shape();
        require!(
            model.is_pointwise || *num_residuals == m,
            "the model predicts {num_residuals} samples, but a curve has {m}"
        );
        for (name, values, len, is_optional) in [
            ("x", self.x, self.x_len(model), false),
            ("start", self.start, n, false),
            ("sigma", self.sigma, m, true),
            ("sigma_x", self.sigma_x, self.x_len(model), true),
            ("covariance", self.covariance, m.saturating_mul(m), true),
            ("lower", self.lower, n, true),
            ("upper", self.upper, n, true),
        ] {
            let given = values.len();
            require!(
                given == len
                    || Some(given) == count.checked_mul(len)
                    || (is_optional && given == 0),
                "{name} must have {len} values, or that many for each of {count} curves, not {given}"
            );
        }
        require!(
            self.sigma_x.is_empty() || self.x_len(model).is_multiple_of(m),
            "sigma_x needs an x with one value of each predictor for each sample"
        );
        Ok(count)
    }

    pub(super) fn predictors(&self) -> Predictors<'a> {
        Predictors { values: self.x, num_samples: self.num_samples }
    }

    /// One curve.
    #[inline]
    pub(super) fn member(&self, model: &CurveModel, index: usize) -> Self {
        let pick = |values: &'a [f64], len: usize| {
            if values.len() > len { &values[index * len..][..len] } else { values }
        };
        let m = self.num_samples;
        let n = model.num_parameters();
        Self {
            num_samples: m,
            x: pick(self.x, self.x_len(model)),
            y: pick(self.y, m),
            start: pick(self.start, n),
            sigma: pick(self.sigma, m),
            sigma_x: pick(self.sigma_x, self.x_len(model)),
            covariance: pick(self.covariance, m.saturating_mul(m)),
            lower: pick(self.lower, n),
            upper: pick(self.upper, n),
        }
    }
}
