//! Ways out of two kinds of point that the Gauss-Newton model takes for minima.
//!
//! Both lie in the null space of the Jacobian, of which that model knows nothing.
//!
//! - *A saddle.* From a start at which two parameters play the same role, every step keeps them alike. Their
//!   difference then has no effect to first order, while to second order the cost may fall along it. A parameter
//!   that starts where its column is zero is the same case.
//! - *Cancellation.* A far start can leave huge terms that nearly cancel, as in a polynomial in Unix time. The
//!   residuals are then the error of that cancellation, and smaller parameters do far better.

use crate::minimize::objective::{Objective, Point};
use crate::minimize::trust_region::strategy::Slope;
use piazzi_base::error::Result;
use piazzi_base::vectors::{add_scaled, sum_over};

/// The bits of a mantissa that rounding may change between two columns that are alike.
const ROUNDED_BITS: u32 = 12;
/// The damping that parts the null space from the rest. It is far above rounding, and far below most curvatures.
const NULL_DAMPING: f64 = 1e-8;
/// The directions to try. The null space may also hold some in which the cost rises.
const NUM_DIRECTIONS: usize = 3;
/// The lengths of the probes along each. At 1 the moved columns change the residuals by as much as those are large.
const PROBE_LENGTHS: [f64; 2] = [0.3, 0.03];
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

#[derive(Default)]
pub(crate) struct Escape {
    /// The point that has been found.
    pub target: Point,
    /// Whether two coordinates played the same role at the start.
    has_twins: bool,
    fingerprints: Vec<u64>,
    magnitudes: Vec<f64>,
    weights: Vec<f64>,
    direction: Vec<f64>,
    product: Vec<f64>,
    damping: Vec<f64>,
    step: Vec<f64>,
}

impl Escape {
    /// Looks for twins at the `start`, where `objective` is linearized. Whatever their units, their columns make the
    /// same angle with any vector: with the residuals, which is free to test, and with `J z` for a random `z`.
    #[inline]
    pub fn reset(&mut self, objective: &mut Objective, start: &Point) -> Result<()> {
        self.has_twins = objective.any(has_equal_angles(
            &start.gradient,
            &start.squares,
            &mut self.fingerprints,
        ));
        if self.has_twins {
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
        at: &mut Point,
        least_gain: f64,
    ) -> Result<bool> {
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
            && self.leave_saddle(objective, at, least_gain).await?)
    }

    /// Whether the parameters' terms cancel, and the cost is much lower without them.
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
        Ok(cost > 0.0 && cost < at.cost / 2.0)
    }

    async fn leave_saddle(
        &mut self,
        objective: &mut Objective<'_>,
        at: &mut Point,
        least_gain: f64,
    ) -> Result<bool> {
        objective.linearize(at).await?;
        let residual_square = 2.0 * at.cost;
        // A move by a parameter's whole size counts as much as the residuals, even if its column is zero.
        let weight =
            |(square, size): (&f64, &f64)| square.max(residual_square / size.max(1.0).powi(2));
        self.weights.clear();
        self.weights.extend(at.squares.iter().zip(&self.magnitudes).map(weight));
        let mut random = fastrand::Rng::with_seed(0);
        for _ in 0..NUM_DIRECTIONS {
            let Some(squared_length) = self.draw_null_direction(objective, at, &mut random)? else {
                return Ok(false);
            };
            for length in PROBE_LENGTHS {
                let scale = length * (residual_square / squared_length).sqrt();
                self.step.clear();
                self.step.extend(self.direction.iter().map(|entry| scale * entry));
                if self.probe(objective, at).await? < at.cost - least_gain {
                    return Ok(true);
                }
            }
        }
        Ok(false)
    }

    /// Sets the direction to a random one in the null space, if there is one. Returns its squared length.
    ///
    /// For a vector z, the damped problem `min ‖J (z + s)‖² + λ ‖s‖²` has `z + s = λ (JᵀJ + λ)⁻¹ z`. That keeps the
    /// components of z with a curvature below λ, and all but removes the others.
    fn draw_null_direction(
        &mut self,
        objective: &mut Objective,
        at: &Point,
        random: &mut fastrand::Rng,
    ) -> Result<Option<f64>> {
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
            return Ok(None);
        }
        add_scaled(&mut self.direction, 1.0, &self.step);
        let squared_length = objective
            .sum(sum_over([&self.weights, &self.direction], |[weight, entry]| {
                weight * entry * entry
            }));
        // Each dimension of the null space keeps about unit² / 12.
        Ok((squared_length > NULL_DAMPING * unit * unit).then_some(squared_length))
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
