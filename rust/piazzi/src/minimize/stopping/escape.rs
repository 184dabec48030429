//! Ways out of two kinds of point that the Gauss-Newton model takes for minima.
//!
//! Both lie in the null space of the Jacobian, of which that model knows nothing.
//!
//! - *A saddle.* From a start at which two parameters play the same role, every step keeps them alike. Their
//!   difference then has no effect to first order, while to second order the cost may fall along it. A parameter
//!   that starts where its column is zero is the same case.
//! - *Cancellation.* A far start can leave huge terms that nearly cancel, as in a polynomial in Unix time. The
//!   residuals are then the error of that cancellation, and smaller parameters do far better.

use super::newton::least_damping;
use crate::minimize::objective::{Objective, Point};
use crate::minimize::trust_region::iterate::Iterate;
use crate::minimize::trust_region::strategy::Slope;
use nalgebra::DMatrix;
use piazzi_base::error::Result;
use piazzi_base::vectors::{add_scaled, all_finite, sum_over};

/// The bits of a mantissa that rounding may change between two columns that are alike.
const ROUNDED_BITS: u32 = 12;
/// The damping that parts the null space from the rest. It is far above rounding, and far below most curvatures.
const NULL_DAMPING: f64 = 1e-8;
/// The random directions to try. The null space may also hold some in which the cost rises.
const NUM_DIRECTIONS: usize = 3;
/// The length of the first probe along each. At 1 the moved columns change the residuals by as much as those are large.
const PROBE_LENGTH: f64 = 0.3;
/// The ratio of one probe's length to the next. A fall of second order shows over a wider range of lengths.
const PROBE_RATIO: f64 = 10.0;
/// The most probes along a direction. They reach as many decades from the first.
const MAX_PROBES: usize = 10;
/// The length at which the curvature between the directions is measured. Terms of higher order are small there.
const CURVATURE_LENGTH: f64 = 0.03;
/// A random vector is this long when it is projected, so that the Newton step beside it is negligible.
const MAGNIFICATION: f64 = 1e6;
/// Terms cancel if their sum is below this fraction of them, which is the resolution of the normal equations.
const CANCELLATION: f64 = 1e-6;
/// Residuals below this fraction of their terms may be nothing but rounding, and then any probe gains by chance.
const ROUNDING: f64 = 1e-12;

/// Whether two columns make the same angle with a vector, other than a right one. `products` are theirs with it.
#[inline]
fn has_equal_angles(products: &[f64], squares: &[f64], fingerprints: &mut Vec<u64>) -> bool {
    let columns = products.iter().zip(squares).filter(|(product, _)| **product != 0.0);
    fingerprints.clear();
    fingerprints.extend(
        columns.map(|(product, square)| (product * product / square).to_bits() >> ROUNDED_BITS),
    );
    fingerprints.sort_unstable();
    fingerprints.windows(2).any(|pair| pair[0] == pair[1])
}

/// What the cost does along a direction.
#[derive(Clone, Copy, PartialEq)]
enum CostTrend {
    /// The target is a lower point.
    Falls,
    Rises,
    Flat,
}

#[derive(Default)]
pub(crate) struct Escape {
    /// The point that has been found.
    pub target: Point,
    /// Whether two coordinates have played the same role at a start. They can merge again after they have parted.
    has_twins: bool,
    start_cost: f64,
    fingerprints: Vec<u64>,
    magnitudes: Vec<f64>,
    weights: Vec<f64>,
    direction: Vec<f64>,
    /// The random directions that have been tried.
    basis: [Vec<f64>; NUM_DIRECTIONS],
    product: Vec<f64>,
    damping: Vec<f64>,
    step: Vec<f64>,
}

impl Escape {
    /// Forgets the last solve.
    #[inline]
    pub fn clear(&mut self) {
        self.has_twins = false;
    }

    /// Looks for twins at the `start`, where `objective` is linearized. Whatever their units, their columns make the
    /// same angle with any vector: with the residuals, which is free to test, and with `J z` for a random `z`.
    #[inline]
    pub fn reset(&mut self, objective: &mut Objective, start: &Point) -> Result<()> {
        self.start_cost = start.cost;
        if !self.has_twins
            && objective.any(has_equal_angles(
                &start.gradient,
                &start.squares,
                &mut self.fingerprints,
            ))
        {
            let mut random = fastrand::Rng::with_seed(0);
            let entry =
                |&square: &f64| if square > 0.0 { random.f64() / square.sqrt() } else { 0.0 };
            self.direction.clear();
            self.direction.extend(start.squares.iter().map(entry));
            self.product.resize(start.squares.len(), 0.0);
            objective.function.normal_product(&self.direction, &mut self.product)?;
            self.has_twins =
                has_equal_angles(&self.product, &start.squares, &mut self.fingerprints);
        }
        // Most solves never use these, and memory that is only reserved costs nothing.
        if self.step.capacity() < start.x.len() {
            let Self { magnitudes, weights, direction, product, damping, step, target, .. } = self;
            let Point { x, gradient, squares, .. } = target;
            for vector in
                [magnitudes, weights, direction, product, damping, step, x, gradient, squares]
            {
                vector.reserve(start.x.len());
            }
        }
        Ok(())
    }

    /// Looks for a target whose cost is lower than that `at` an apparent minimum by more than `least_gain`.
    #[inline]
    pub async fn search(
        &mut self,
        objective: &mut Objective<'_>,
        iterate: &mut Iterate,
        least_gain: f64,
    ) -> Result<bool> {
        let at = &mut iterate.point;
        self.magnitudes.resize(at.gradient.len(), 0.0);
        objective.function.magnitudes(&at.x, &mut self.magnitudes);
        // The squared length of the residuals' terms, if none were to cancel.
        let terms = objective
            .sum(sum_over([&at.squares, &self.magnitudes], |[square, size]| square * size * size));
        if at.cost < CANCELLATION.powi(2) * terms && self.try_origin(objective, at, terms).await? {
            return Ok(true);
        }
        let may_be_saddle = objective.any(self.has_twins || at.squares.contains(&0.0));
        Ok(may_be_saddle
            && at.cost > ROUNDING.powi(2) * terms
            && self.leave_saddle(objective, iterate, least_gain).await?)
    }

    /// Whether the parameters' terms cancel, and the cost is much lower at the origin, or one step from it.
    async fn try_origin(
        &mut self,
        objective: &mut Objective<'_>,
        at: &mut Point,
        terms: f64,
    ) -> Result<bool> {
        // A curved manifold has no origin.
        if objective.any(at.x.len() != at.gradient.len()) {
            return Ok(false);
        }
        objective.linearize(at).await?;
        self.step.clear();
        self.step.extend(at.x.iter().map(|x| -x));
        self.product.resize(at.x.len(), 0.0);
        if objective.function.normal_product(&self.step, &mut self.product)?
            > CANCELLATION.powi(2) * terms
        {
            return Ok(false);
        }
        // A cost of zero there is that of a homogeneous problem, whose trivial solution nobody wants.
        let cost = self.probe(objective, at).await?;
        // And a start that was better than the origin is the user's choice of gauge, such as a map's coordinates.
        if !(cost > 0.0
            && cost < self.start_cost.max(at.cost) / 2.0
            && objective.linearize(&mut self.target).await?)
        {
            return Ok(false);
        }
        let origin = std::mem::take(&mut self.target);
        self.weights.clear();
        self.weights
            .extend(origin.squares.iter().map(|&square| if square > 0.0 { square } else { 1.0 }));
        let slope = Slope {
            gradient: &origin.gradient,
            shift: None,
            metric: &self.weights,
            scale: &self.weights,
        };
        let solved =
            slope.solve(objective, least_damping(objective), &mut self.damping, &mut self.step)?;
        let is_lower = solved.is_some() && self.probe(objective, &origin).await? < cost;
        if !is_lower {
            self.target = origin;
        }
        Ok(self.target.cost < at.cost / 2.0)
    }

    /// Tries random directions in the null space, and then the one of least curvature that they span.
    async fn leave_saddle(
        &mut self,
        objective: &mut Objective<'_>,
        iterate: &mut Iterate,
        least_gain: f64,
    ) -> Result<bool> {
        objective.linearize(&mut iterate.point).await?;
        let at = &iterate.point;
        let residual_square = 2.0 * at.cost;
        // A move by a parameter's whole size counts as much as the residuals, even if its column is zero.
        let weight =
            |(square, size): (&f64, &f64)| square.max(residual_square / size.max(1.0).powi(2));
        self.weights.clear();
        self.weights.extend(at.squares.iter().zip(&self.magnitudes).map(weight));
        let mut random = fastrand::Rng::with_seed(0);
        let mut is_curved = false;
        for k in 0..NUM_DIRECTIONS {
            if !self.draw_null_direction(objective, at, &mut random)? {
                return Ok(false);
            }
            if let Some([low, high]) = iterate.limits() {
                for (i, entry) in self.direction.iter_mut().enumerate() {
                    let room = if *entry < 0.0 { low[i] } else { high[i] };
                    *entry = if room == 0.0 { -*entry } else { *entry };
                }
            }
            match self.scan(objective, at, least_gain).await? {
                CostTrend::Falls => return Ok(true),
                CostTrend::Rises => is_curved = true,
                CostTrend::Flat => {}
            }
            self.basis[k].clone_from(&self.direction);
        }
        Ok(is_curved
            && self.find_least_curvature(objective, at).await?
            && self.scan(objective, at, least_gain).await? == CostTrend::Falls)
    }

    /// Scales the direction to a length of 1, and probes along it: ever closer until the cost no longer rises. Beside
    /// a parameter at zero with a column of zero, nothing tells the scale, so the probes also go further.
    async fn scan(
        &mut self,
        objective: &mut Objective<'_>,
        at: &Point,
        least_gain: f64,
    ) -> Result<CostTrend> {
        let scale = (2.0 * at.cost / self.squared_length(objective)).sqrt();
        self.direction.iter_mut().for_each(|entry| *entry *= scale);
        let lacks_scale = |(&square, &size): (&f64, &f64)| square == 0.0 && size == 0.0;
        let may_grow = objective.any(at.squares.iter().zip(&self.magnitudes).any(lacks_scale));
        let mut length = PROBE_LENGTH;
        let mut trend = CostTrend::Flat;
        for _ in 0..MAX_PROBES {
            self.step.clear();
            self.step.extend(self.direction.iter().map(|entry| length * entry));
            let rise = self.probe(objective, at).await? - at.cost;
            let is_flat = rise.abs() <= least_gain;
            if rise < -least_gain {
                return Ok(CostTrend::Falls);
            } else if !is_flat && length <= PROBE_LENGTH {
                trend = CostTrend::Rises;
                length /= PROBE_RATIO;
            } else if is_flat && trend == CostTrend::Flat && may_grow {
                length *= PROBE_RATIO;
            } else {
                break;
            }
        }
        Ok(trend)
    }

    /// Sets the direction to the combination of the basis along which the cost curves down most, if it does at all.
    /// The cost changes by `q(d) = dᵀ H d / 2` in the null space, so `aᵀ H b = q(a + b) - q(a) - q(b)`.
    async fn find_least_curvature(
        &mut self,
        objective: &mut Objective<'_>,
        at: &Point,
    ) -> Result<bool> {
        let mut rises = DMatrix::zeros(NUM_DIRECTIONS, NUM_DIRECTIONS);
        for a in 0..NUM_DIRECTIONS {
            for b in 0..=a {
                self.step.fill(0.0);
                add_scaled(&mut self.step, CURVATURE_LENGTH, &self.basis[a]);
                if a != b {
                    add_scaled(&mut self.step, CURVATURE_LENGTH, &self.basis[b]);
                }
                rises[(a, b)] = self.probe(objective, at).await? - at.cost;
            }
        }
        if !all_finite(rises.as_slice()) {
            return Ok(false);
        }
        let hessian = DMatrix::from_fn(NUM_DIRECTIONS, NUM_DIRECTIONS, |a, b| match a == b {
            true => 2.0 * rises[(a, a)],
            false => rises[(a.max(b), a.min(b))] - rises[(a, a)] - rises[(b, b)],
        });
        let Some(eigen) = hessian.try_symmetric_eigen(f64::EPSILON, 1000) else {
            return Ok(false);
        };
        let (least, curvature) = eigen.eigenvalues.argmin();
        self.direction.fill(0.0);
        for (k, vector) in self.basis.iter().enumerate() {
            add_scaled(&mut self.direction, eigen.eigenvectors[(k, least)], vector);
        }
        Ok(curvature < 0.0 && self.squared_length(objective) > 0.0)
    }

    fn squared_length(&self, objective: &Objective) -> f64 {
        objective.sum(sum_over([&self.weights, &self.direction], |[weight, entry]| {
            weight * entry * entry
        }))
    }

    /// Sets the direction to a random one in the null space, and returns whether there is one.
    ///
    /// For a vector z, the damped problem `min ‖J (z + s)‖² + λ ‖s‖²` has `z + s = λ (JᵀJ + λ)⁻¹ z`. That keeps the
    /// components of z with a curvature below λ, and all but removes the others.
    fn draw_null_direction(
        &mut self,
        objective: &mut Objective,
        at: &Point,
        random: &mut fastrand::Rng,
    ) -> Result<bool> {
        let n = at.gradient.len();
        let unit = MAGNIFICATION * at.cost.sqrt();
        self.direction.clear();
        self.direction
            .extend(self.weights.iter().map(|weight| unit * (random.f64() - 0.5) / weight.sqrt()));
        self.product.resize(n, 0.0);
        self.step.resize(n, 0.0);
        objective.function.normal_product(&self.direction, &mut self.product)?;
        add_scaled(&mut self.product, 1.0, &at.gradient);
        let slope = Slope {
            gradient: &self.product,
            shift: Some(&self.direction),
            metric: &self.weights,
            scale: &self.weights,
        };
        if slope.solve(objective, NULL_DAMPING, &mut self.damping, &mut self.step)?.is_none() {
            return Ok(false);
        }
        add_scaled(&mut self.direction, 1.0, &self.step);
        // Each dimension of the null space keeps about unit² / 12.
        Ok(self.squared_length(objective) > NULL_DAMPING * unit * unit)
    }

    /// Puts the target at the end of the step, and returns its cost.
    async fn probe(&mut self, objective: &mut Objective<'_>, at: &Point) -> Result<f64> {
        self.target.reset(&at.x, at.gradient.len());
        match objective.place(&at.x, &self.step, &mut self.target)? {
            true => objective.evaluate(&mut self.target).await,
            false => Ok(f64::NAN),
        }
    }
}
