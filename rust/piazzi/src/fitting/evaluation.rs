//! Evaluates one curve at given parameters, for any kind of model and of errors.

use super::curve::{Curves, Predictors};
use super::loading::{Samples, Setup, Start};
use super::options::Statistic;
use super::orthogonal::Feet;
use super::reduction::{Predictions, Reduced, Reducer};
use super::weights::{Influence, LEAST_MEAN, half_deviance, weigh_gaussian, weigh_poisson};
use crate::modelling::{Batch, Cost, CostValue};
use piazzi_base::error::Result;
use piazzi_base::memory::{refill, zeroed_vec};
use piazzi_base::simd::Isa;
use piazzi_base::threads::{Team, even_ranges};
use piazzi_base::vectors::{add_scaled, dot};
use piazzi_expr::LANES;

/// Which derivatives a model of the whole curve is asked for.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Derivatives {
    None,
    Rough,
    Accurate,
}

/// One curve at one point.
#[derive(Clone, Copy)]
pub(super) struct CurvePoint<'a> {
    pub setup: &'a Setup<'a>,
    pub samples: &'a Samples<'a>,
    pub start: &'a Start,
}

impl CurvePoint<'_> {
    /// Calls a model of the whole curve. `x` is that of the samples that count.
    fn call(self, cost: &Cost, x: &[f64], with_jacobian: bool) -> Result<CostValue> {
        let mut all_x = Vec::new();
        if let Some(kept) = self.samples.kept.filter(|_| x.len() < self.samples.all_x.len()) {
            all_x = self.samples.all_x.to_vec();
            for (target, row) in
                all_x.chunks_mut(cost.shape().num_residuals).zip(x.chunks(kept.len()))
            {
                kept.iter().zip(row).for_each(|(&sample, &value)| target[sample] = value);
            }
        }
        let Start { parameters, bounds: [lower, upper] } = self.start;
        let data = if all_x.is_empty() { x } else { &all_x };
        cost.evaluate_to_vectors(
            &Batch { len: 1, parameters: &[parameters], data, bounds: &[[lower, upper]] },
            with_jacobian,
        )
    }

    /// Sets `columns` to the slopes of a model of the whole curve by each predictor, and then its predictions.
    fn difference_predictors(self, x: &[f64], columns: &mut [f64]) -> Result<()> {
        /// The step as a fraction of the error of `x`, over which the model is all but straight.
        const STEP: f64 = 1e-3;
        let Curves { num_samples: m, sigma_x, .. } = self.samples.curve;
        let predict = |x: &[f64]| -> Result<Vec<f64>> {
            let all = self.call(&self.setup.model.cost, x, false)?.residuals;
            Ok(self.samples.kept.map_or_else(
                || all.clone(),
                |kept| kept.iter().map(|&sample| all[sample]).collect(),
            ))
        };
        columns[x.len()..].copy_from_slice(&predict(x)?);
        for first in (0..x.len()).step_by(m) {
            let [above, below] = [STEP, -STEP].map(|step| {
                let mut moved = x.to_vec();
                add_scaled(&mut moved[first..][..m], step, &sigma_x[first..]);
                moved
            });
            let high = predict(&above)?;
            let low = predict(&below)?;
            for (sample, i) in (first..first + m).enumerate() {
                let span = above[i] - below[i];
                columns[i] = if span == 0.0 { 0.0 } else { (high[sample] - low[sample]) / span };
            }
        }
        Ok(())
    }
}

/// One thread's memory.
pub(super) struct CurveEvaluator {
    team: Team,
    /// With more than one portion, each has a reduction of its own.
    reducers: Vec<(Reducer, Reduced)>,
    orthogonal: Orthogonal,
    /// `[J r]` of all samples, if their errors are correlated.
    columns: Vec<f64>,
    scratch: Vec<f64>,
}

struct Orthogonal {
    feet: Feet,
    reducer: Option<Reducer>,
}

impl Orthogonal {
    /// The samples, or with errors in `x` the ordinary ones that stand for them at this point.
    #[inline]
    fn samples<'a>(&'a mut self, point: CurvePoint<'a>) -> Result<Curves<'a>> {
        let curve = point.samples.curve;
        if curve.sigma_x.is_empty() {
            return Ok(curve);
        }
        self.feet.find(curve, |x, columns| match (&point.setup.slope_kernel, &mut self.reducer) {
            (Some(kernel), Some(reducer)) => {
                let predictions =
                    Predictions::Traced { kernel, parameters: &point.start.parameters };
                reducer.collect(
                    predictions,
                    Predictors { values: x, ..curve.predictors() },
                    columns,
                )
            }
            _ => point.difference_predictors(x, columns),
        })
    }
}

impl CurveEvaluator {
    pub fn new(setup: &Setup, num_samples: usize, team: Team) -> Result<Self> {
        let n = setup.free.len();
        let reducer =
            |_| Ok((Reducer::new(n, setup.kernel.as_ref(), num_samples)?, Reduced::new(n)?));
        let slope_reducer = setup
            .slope_kernel
            .as_ref()
            .map(|kernel| Reducer::new(kernel.columns.len() - 1, Some(kernel), num_samples));
        Ok(Self {
            reducers: (0..team.portions()).map(reducer).collect::<Result<_>>()?,
            team,
            orthogonal: Orthogonal { feet: Feet::default(), reducer: slope_reducer.transpose()? },
            columns: Vec::new(),
            scratch: Vec::new(),
        })
    }

    /// Sets `total` to the curve's reduction. What that is to include is set in it beforehand.
    #[inline]
    pub fn reduce(
        &mut self,
        point: CurvePoint,
        derivatives: Derivatives,
        total: &mut Reduced,
    ) -> Result<()> {
        let Setup { options, free, .. } = point.setup;
        let curve = &self.orthogonal.samples(point)?;
        let m = curve.num_samples;
        let mut value = None;
        let mut predictions = predict(point, curve, derivatives, &mut value)?;
        if point.samples.is_correlated() {
            refill(&mut self.columns, (free.len() + 1) * m, 0.0, "a fit with correlated errors")?;
            self.reducers[0].0.collect(predictions, curve.predictors(), &mut self.columns)?;
            add_scaled(&mut self.columns[free.len() * m..], -1.0, curve.y);
            point.samples.whiten(&mut self.columns);
            predictions = Predictions::Whitened(&self.columns);
        }
        if let [(reducer, _)] = &mut self.reducers[..] {
            return reducer.reduce(predictions, curve, options, 0..m, total);
        }
        let ranges = even_ranges(m, self.reducers.len());
        self.team.try_map(
            self.reducers.iter_mut().zip(ranges),
            |((reducer, portion), samples)| {
                portion.has_triangle = total.has_triangle;
                portion.is_information = total.is_information;
                portion.least_stiffness = total.least_stiffness;
                portion.least_mean = total.least_mean;
                reducer.reduce(predictions, curve, options, samples, portion)
            },
        )?;
        std::mem::swap(total, &mut self.reducers[0].1);
        self.reducers[1..].iter().for_each(|(_, portion)| total.absorb(portion, &mut self.scratch));
        Ok(())
    }

    /// Sets `columns` to `[J r]` of the samples that count, weighted so that `JᵀJ` is their information.
    /// Returns the sums that give the scale of the errors.
    pub fn weighted_columns(
        &mut self,
        point: CurvePoint,
        columns: &mut [f64],
    ) -> Result<(f64, Influence)> {
        let options = point.setup.options;
        let curve = &self.orthogonal.samples(point)?;
        let m = curve.num_samples;
        let mut value = None;
        let predictions = predict(point, curve, Derivatives::Accurate, &mut value)?;
        self.reducers[0].0.collect(predictions, curve.predictors(), columns)?;
        let last = columns.len() - m;
        if options.statistic == Statistic::Gaussian {
            add_scaled(&mut columns[last..], -1.0, curve.y);
        }
        if point.samples.is_correlated() {
            point.samples.whiten(columns);
        }
        let (jacobian, residuals) = columns.split_at_mut(last);
        let mut robust_cost = 0.0;
        let mut influence = Influence::default();
        for (first, residuals) in (0..).step_by(LANES).zip(residuals.chunks_mut(LANES)) {
            let len = residuals.len();
            let weights = &mut [1.0; LANES][..len];
            if options.statistic == Statistic::Poisson {
                weigh_poisson(
                    Isa::BASELINE,
                    weights,
                    residuals,
                    &curve.y[first..][..len],
                    true,
                    LEAST_MEAN,
                );
            } else {
                let sigma = curve.sigma.get(first..first + len).unwrap_or_default();
                robust_cost += weigh_gaussian(
                    weights,
                    residuals,
                    sigma,
                    len,
                    options.loss.as_deref(),
                    1.0,
                    &mut influence,
                )?;
            }
            for column in jacobian.chunks_mut(m) {
                column[first..]
                    .iter_mut()
                    .zip(&*weights)
                    .for_each(|(entry, weight)| *entry *= weight);
            }
        }
        Ok((
            if options.loss.is_some() { robust_cost } else { dot(residuals, residuals) / 2.0 },
            influence,
        ))
    }

    /// Sets `residuals`, which has a place for every sample, as [`Fit::residuals`](super::Fit) describes them.
    pub fn residuals(&mut self, point: CurvePoint, residuals: &mut [f64]) -> Result<()> {
        let curve = &self.orthogonal.samples(point)?;
        let own = &mut residuals[..curve.num_samples];
        let mut value = None;
        self.reducers[0].0.collect(
            predict(point, curve, Derivatives::None, &mut value)?,
            curve.predictors(),
            own,
        )?;
        for (value, &y) in own.iter_mut().zip(curve.y) {
            *value = match point.setup.options.statistic {
                Statistic::Gaussian => y - *value,
                Statistic::Poisson => (2.0 * half_deviance(Isa::BASELINE, *value, y)[0])
                    .abs()
                    .sqrt()
                    .copysign(y - *value),
            };
        }
        own.iter_mut().zip(curve.sigma).for_each(|(residual, sigma)| *residual /= sigma);
        if point.samples.is_correlated() {
            point.samples.whiten(own);
        }
        if let Some(kept) = point.samples.kept {
            let mut values = zeroed_vec(own.len(), "the residuals")?;
            values.copy_from_slice(own);
            residuals.fill(f64::NAN);
            kept.iter().zip(values).for_each(|(&sample, value)| residuals[sample] = value);
        }
        Ok(())
    }
}

/// The source of the predictions at the `x` of `curve`. Those of a model of the whole curve go in `value`.
#[inline]
fn predict<'a>(
    point: CurvePoint<'a>,
    curve: &Curves,
    derivatives: Derivatives,
    value: &'a mut Option<CostValue>,
) -> Result<Predictions<'a>> {
    let Setup { model, free, kernel, .. } = point.setup;
    if let Some(kernel) = kernel {
        return Ok(Predictions::Traced { kernel, parameters: &point.start.parameters });
    }
    let masked = point.samples.kept.map(|kept| model.on_kept_samples(kept)).transpose()?.flatten();
    let model = masked.as_ref().unwrap_or(model);
    let cost =
        model.rough.as_ref().filter(|_| derivatives == Derivatives::Rough).unwrap_or(&model.cost);
    let value = value.insert(point.call(cost, curve.x, derivatives != Derivatives::None)?);
    Ok(Predictions::Given { value, free, kept: point.samples.kept })
}
