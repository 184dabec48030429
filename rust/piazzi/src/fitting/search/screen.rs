//! The cost of a start, once the parameters that enter linearly have their best values.
//!
//! For those, one Gauss-Newton step `s` with `JᵀJ s = -g` is exact, and lowers the cost by `-gᵀs / 2`
//! (variable projection). So heights and offsets need not be guessed, and a start is judged by its shape.

use super::draws::Draws;
use crate::fitting::curve::Curves;
use crate::fitting::evaluation::{CurvePoint, Derivatives};
use crate::fitting::fit::FitWorker;
use crate::fitting::loading::Setup;
use crate::fitting::reduction::Reduced;
use piazzi_base::error::{Error, Result};
use piazzi_base::memory::zeroed_vec;
use piazzi_base::threads::Team;
use piazzi_base::vectors::{all_finite, dot};

/// The random points at which a parameter must prove linear. At most of them the model is degenerate.
const NUM_TESTS: usize = 40;
/// A bend below this fraction of the values is rounding.
const STRAIGHT: f64 = 1e-10;
/// The ridge on the scaled normal equations. It lets two equal columns share their work.
const RIDGE: f64 = 1e-11;

/// A result for which an error of the user's code is no result.
pub(super) fn unless_refused<T>(result: Result<T>) -> Result<Option<T>> {
    match result {
        Err(Error::Callback(_)) => Ok(None),
        result => result.map(Some),
    }
}

/// A set of free parameters in which the model is jointly linear, found by testing it at midpoints.
pub(super) fn linear_parameters(
    setup: &Setup,
    curve: Curves,
    draws: &mut Draws,
) -> Result<Vec<usize>> {
    let m = curve.num_samples;
    let mut worker = FitWorker::new(setup, m, Team::SOLO)?;
    // Against observations of zero, the residuals keep all digits of the model.
    let mut zeros: Vec<f64> = zeroed_vec(m, "the search for starts")?;
    zeros.iter_mut().zip(curve.y).for_each(|(zero, y)| *zero = 0.0 * y);
    let mut values = |start: &[f64]| {
        let mut residuals = zeroed_vec(m, "the search for starts")?;
        let found = worker.residuals(setup, Curves { start, y: &zeros, ..curve }, &mut residuals);
        Ok::<_, Error>(unless_refused(found)?.map(|()| residuals))
    };
    let mut linear = Vec::new();
    for &index in &setup.free {
        let mut has_effect = false;
        let mut is_bent = false;
        for test in 0..NUM_TESTS {
            let mut first = curve.start.to_vec();
            setup.free.iter().for_each(|&other| first[other] = draws.value(other));
            if !has_effect && 2 * test >= NUM_TESTS {
                // At the scales of the data the model vanishes, as `exp(-E / kT)` does in joules.
                let others =
                    setup.free.iter().filter(|&&other| other != index && !linear.contains(&other));
                others.for_each(|&other| first[other] = draws.any_magnitude(other));
            }
            let mut last = first.clone();
            // Alone it shows whether it has an effect, and with the others whether it multiplies one.
            let is_alone = test % 2 == 0;
            for &moved in linear.iter().filter(|_| !is_alone).chain([&index]) {
                last[moved] = draws.value(moved);
            }
            let middle: Vec<f64> = first.iter().zip(&last).map(|(a, b)| (a + b) / 2.0).collect();
            let (Some(a), Some(b), Some(c)) = (values(&first)?, values(&middle)?, values(&last)?)
            else {
                continue;
            };
            for ((a, b), c) in
                a.into_iter().zip(b).zip(c).filter(|((a, b), c)| (a + b + c).is_finite())
            {
                let size = a.abs() + c.abs();
                has_effect |= is_alone && (a - c).abs() > STRAIGHT.sqrt() * size;
                is_bent |= (a + c - 2.0 * b).abs() > STRAIGHT * size + f64::MIN_POSITIVE.sqrt();
            }
            if is_bent {
                break;
            }
        }
        linear.extend((has_effect && !is_bent).then_some(index));
    }
    Ok(linear)
}

pub(super) struct Screen<'a> {
    /// Its free parameters are the linear ones, and its errors plain Gaussian ones.
    setup: &'a Setup<'a>,
    curve: Curves<'a>,
    worker: FitWorker,
    reduced: Reduced,
    /// The gradient, the damping, the step, and room for a product and a factor.
    vectors: [Vec<f64>; 5],
}

impl<'a> Screen<'a> {
    pub fn new(setup: &'a Setup, curve: Curves<'a>) -> Result<Self> {
        let n = setup.free.len();
        Ok(Self {
            setup,
            curve,
            worker: FitWorker::new(setup, curve.num_samples, Team::SOLO)?,
            reduced: Reduced::new(n)?,
            vectors: [n, n, n, n, n * n].map(|len| vec![0.0; len]),
        })
    }

    /// Sets the linear ones among `parameters`, and returns the cost, which is infinite if there is none.
    pub fn complete(&mut self, parameters: &mut [f64], draws: &Draws) -> Result<f64> {
        let setup = self.setup;
        let FitWorker { workspace, loader, .. } = &mut self.worker;
        setup.free.iter().for_each(|&index| parameters[index] = draws.clamped(index, 0.0));
        if !all_finite(parameters) {
            return Ok(f64::INFINITY);
        }
        workspace.start.load(setup, &Curves { start: parameters, ..self.curve })?;
        let samples = &loader.load(setup, self.curve)?;
        let point = CurvePoint { setup, samples, start: &workspace.start };
        let derivatives =
            if setup.free.is_empty() { Derivatives::None } else { Derivatives::Rough };
        let outcome = workspace.evaluator.reduce(point, derivatives, &mut self.reduced);
        let Reduced { gram, cost, .. } = &self.reduced;
        if unless_refused(outcome)?.is_none() || !cost.is_finite() {
            return Ok(f64::INFINITY);
        } else if setup.free.is_empty() {
            return Ok(*cost);
        }
        let [gradient, damping, step, product, factor] = &mut self.vectors;
        gram.read_gradient(gradient, damping);
        // A column that underflows would get a coefficient that overflows.
        damping.iter_mut().for_each(|square| *square = RIDGE * *square + f64::MIN_POSITIVE.sqrt());
        if !gram.solve(damping, gradient, factor, step).is_finite() || !all_finite(step) {
            return Ok(f64::INFINITY);
        }
        for (&index, step) in setup.free.iter().zip(step.iter_mut()) {
            let value = draws.clamped(index, parameters[index] - *step);
            *step = value - parameters[index];
            parameters[index] = value;
        }
        let completed = cost + dot(gradient, step) + gram.normal_product(step, product) / 2.0;
        // If the model is far larger than the data, the difference has no digits left.
        Ok(if completed.is_nan() { f64::INFINITY } else { completed.max(RIDGE * cost) })
    }
}
