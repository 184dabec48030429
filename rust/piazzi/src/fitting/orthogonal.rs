//! Errors in `x`: orthogonal distance regression, by eliminating each sample's true `x`.
//!
//! With `u = (true x - x) / σₓ` and `ρ = (f(true x) - y) / σ`, a sample costs the least value of
//! `φ(u) = ρ² + ‖u‖²`. That `u` is the *foot* of the sample on the curve. With the slopes `g = dρ/du` and
//! `e = ρ - g·u`, the linearized `φ` is least at `u = -g e / (1 + ‖g‖²)`, where it is `e² / (1 + ‖g‖²)`.
//!
//! At the foot, the sample therefore has the cost and the gradient of an ordinary one at the true `x`, with
//! the observation `y + σ g·u` and the error `σ √(1 + ‖g‖²)`. Their Jacobian is also what is left of the
//! joint one once the true `x` are eliminated, so the covariance is ODRPACK's.

use super::curve::Curves;
use piazzi_base::error::Result;
use piazzi_base::memory::refill;

/// The search converges faster than linearly, so only a sample at a corner or at the edge of the model's
/// domain takes this many rounds.
const MAX_ROUNDS: usize = 40;
/// A foot is found when the next step would gain this fraction of the sample's cost, which is its rounding.
const TOLERANCE: f64 = 1e-16;
/// The relative error of a prediction, or of its numeric slope. No foot is sought more closely.
const PREDICTION_NOISE: f64 = 1e-12;

/// The search for one sample's foot.
#[derive(Clone, Copy)]
struct FootSearch {
    /// `φ` at the best `u` so far.
    cost: f64,
    /// The multiple of the Gauss-Newton step to try next.
    length: f64,
    is_pending: bool,
}

#[derive(Default)]
pub(super) struct Feet {
    /// The ordinary samples.
    x: Vec<f64>,
    y: Vec<f64>,
    sigma: Vec<f64>,
    searches: Vec<FootSearch>,
    /// Laid out like `x`: the best `u`, the Gauss-Newton step from there, and the `x` to try.
    offsets: Vec<f64>,
    steps: Vec<f64>,
    trial: Vec<f64>,
    /// The slopes by each predictor at `trial`, and then the predictions.
    columns: Vec<f64>,
}

impl Feet {
    /// The ordinary samples that stand for those of `curve`. `evaluate(x, columns)` gives the slopes by each
    /// predictor, and then the predictions. Each search starts at the measured `x`, so the result is a
    /// function of the parameters alone.
    pub fn find<'a>(
        &'a mut self,
        curve: Curves<'a>,
        mut evaluate: impl FnMut(&[f64], &mut [f64]) -> Result<()>,
    ) -> Result<Curves<'a>> {
        let m = curve.num_samples;
        const PURPOSE: &str = "a fit with errors in x";
        for vector in [&mut self.x, &mut self.trial, &mut self.offsets, &mut self.steps] {
            refill(vector, curve.x.len(), 0.0, PURPOSE)?;
        }
        self.x.copy_from_slice(curve.x);
        self.trial.copy_from_slice(curve.x);
        refill(&mut self.y, m, f64::NAN, PURPOSE)?;
        refill(&mut self.sigma, m, 1.0, PURPOSE)?;
        refill(&mut self.columns, curve.x.len() + m, 0.0, PURPOSE)?;
        let search = FootSearch { cost: f64::INFINITY, length: 1.0, is_pending: true };
        refill(&mut self.searches, m, search, PURPOSE)?;
        for _ in 0..MAX_ROUNDS {
            evaluate(&self.trial, &mut self.columns)?;
            for sample in 0..m {
                if self.searches[sample].is_pending {
                    self.advance(&curve, sample);
                }
            }
            if self.searches.iter().all(|search| !search.is_pending) {
                break;
            }
        }
        Ok(Curves { x: &self.x, y: &self.y, sigma: &self.sigma, ..curve })
    }

    /// Takes in a sample's trial, and sets the next.
    fn advance(&mut self, curve: &Curves, sample: usize) {
        let own = || (sample..curve.x.len()).step_by(curve.num_samples);
        let search = &mut self.searches[sample];
        let sigma = curve.sigma.get(sample).copied().unwrap_or(1.0);
        let slope = |i: usize| {
            if curve.sigma_x[i] == 0.0 { 0.0 } else { self.columns[i] * curve.sigma_x[i] / sigma }
        };
        let offset = |i: usize| self.offsets[i] + search.length * self.steps[i];
        let misfit = (self.columns[curve.x.len() + sample] - curve.y[sample]) / sigma;
        let cost = misfit * misfit + own().map(|i| offset(i).powi(2)).sum::<f64>();
        let widening = 1.0 + own().map(|i| slope(i).powi(2)).sum::<f64>();
        let noise = PREDICTION_NOISE * curve.y[sample].abs() / sigma;

        if widening.is_finite() && cost.is_finite() && cost <= search.cost + noise * misfit.abs() {
            let along: f64 = own().map(|i| slope(i) * offset(i)).sum();
            let mut overlap = 0.0;
            let mut last_square = 0.0;
            let mut square = 0.0;
            let mut rise = 0.0;
            for i in own() {
                let offset = self.offsets[i] + search.length * self.steps[i];
                let step = -slope(i) * (misfit - along) / widening - offset;
                overlap += step * self.steps[i];
                last_square += self.steps[i].powi(2);
                square += step * step;
                rise += slope(i) * step;
                self.offsets[i] = offset;
                self.steps[i] = step;
                self.x[i] = self.trial[i];
            }
            self.y[sample] = curve.y[sample] + sigma * along;
            self.sigma[sample] = sigma * widening.sqrt();
            search.cost = cost;
            search.is_pending = square + rise * rise > TOLERANCE * cost + noise * noise;
            // The secant rule: the length at which the last step would have left no step along it.
            let secant = search.length * last_square / (last_square - overlap);
            search.length = if secant > 0.0 { secant.min(4.0 * search.length) } else { 1.0 };
        } else {
            search.length /= 2.0;
            search.is_pending = search.cost.is_finite();
        }
        for i in own() {
            let step = if search.is_pending { search.length * self.steps[i] } else { 0.0 };
            self.trial[i] = curve.x[i] + curve.sigma_x[i] * (self.offsets[i] + step);
        }
    }
}
