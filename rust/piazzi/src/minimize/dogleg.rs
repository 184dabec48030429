//! Dogleg steps, built from the gradient and the Gauss-Newton step.
//!
//! Lengths and angles are those of the metric `M`, in which the steepest descent is `-M⁻¹ g`.

use super::model::{Model, Proposal, Slope, Strategy};
use super::options::{DoglegType, SolverOptions};
use crate::error::Result;
use crate::runtime::simd::{add_scaled, dot};

/// The plane of the two directions, with the model in its orthonormal basis.
#[derive(Clone, Copy, Default)]
struct Plane {
    /// The model's gradient is `(-slope, 0)`.
    slope: f64,
    /// `[H₁₁, H₁₂, H₂₂]`
    hessian: [f64; 3],
    newton: [f64; 2],
    /// The share of the Gauss-Newton step's shortness that its slight damping causes.
    restraint: f64,
}

#[derive(Default)]
pub(super) struct Dogleg {
    variant: DoglegType,
    radius: f64,
    max_radius: f64,
    /// The length of a radius of 1, which is 1 unless the residuals are huge.
    unit: f64,
    /// Just enough damping for a singular Jacobian to factorize.
    regularization: f64,
    min_regularization: f64,
    last_length: f64,
    last_was_newton: bool,
    plane: Option<Plane>,
    basis: [Vec<f64>; 2],
    scratch: Vec<f64>,
}

impl Dogleg {
    pub fn reset(&mut self, options: &SolverOptions, cost: f64) {
        (self.variant, self.plane) = (options.dogleg_type, None);
        (self.radius, self.max_radius) =
            (options.initial_trust_region_radius, options.max_trust_region_radius);
        self.unit = (1e-6 * cost.abs().sqrt()).max(1.0);
        (self.regularization, self.min_regularization) = (1e-8, 1e-16);
    }

    /// Returns the plane and the number of factorizations.
    fn span(
        &mut self,
        model: &mut impl Model,
        slope: Slope,
        newton: &mut [f64],
    ) -> Result<Option<(Plane, usize)>> {
        let mut attempts = 1;
        while slope.solve(model, self.regularization, &mut self.scratch, newton)?.is_none() {
            (self.regularization, attempts) = (self.regularization * 10.0, attempts + 1);
            self.min_regularization = self.regularization;
            if self.regularization > 1.0 {
                (self.regularization, self.min_regularization) = (1.0, 1e-8);
                return Ok(None);
            }
        }
        let normalize = |vector: &mut [f64]| {
            let length = slope.inner(vector, vector).sqrt();
            vector
                .iter_mut()
                .for_each(|entry| *entry = if length > 0.0 { *entry / length } else { 0.0 });
            length
        };
        let [down, across] = &mut self.basis;
        down.clear();
        down.extend(
            slope
                .gradient
                .iter()
                .zip(slope.metric)
                .map(|(&g, metric)| if g == 0.0 { 0.0 } else { -g / metric }),
        );
        let steepness = normalize(down);
        newton.clone_into(across);
        let mut along = 0.0;
        // Twice, so that what is left of nearly parallel vectors is still perpendicular.
        for _ in 0..2 {
            let overlap = slope.inner(across, down);
            add_scaled(across, -overlap, down);
            along += overlap;
        }
        if slope.inner(across, across) <= 1e-28 * along * along {
            across.fill(0.0);
        }
        let aside = normalize(across);
        let first = model.normal_product(down, &mut self.scratch)?;
        let hessian =
            [first, dot(&self.scratch, across), model.normal_product(across, &mut self.scratch)?];
        let restraint = self.regularization * (along * along + aside * aside) / (steepness * along);
        Ok(Some((Plane { slope: steepness, hessian, newton: [along, aside], restraint }, attempts)))
    }
}

impl Plane {
    fn decrease(&self, [a, b]: [f64; 2]) -> f64 {
        self.slope * a
            - (self.hessian[0] * a * a + self.hessian[2] * b * b) / 2.0
            - self.hessian[1] * a * b
    }

    /// Where the path through the Cauchy point to the Gauss-Newton step leaves the region.
    fn traditional(&self, radius: f64) -> [f64; 2] {
        let cauchy = self.slope / self.hessian[0];
        if cauchy >= radius || cauchy.is_nan() {
            return [radius, 0.0];
        }
        // The positive root of ‖cauchy + t leg‖ = radius, in a form without cancellation.
        let leg = [self.newton[0] - cauchy, self.newton[1]];
        let (overlap, room) = (cauchy * leg[0], radius * radius - cauchy * cauchy);
        let t = room / (overlap + (overlap * overlap + dot(&leg, &leg) * room).sqrt());
        [cauchy + t * leg[0], t * leg[1]]
    }

    /// The model's minimum within the region: `(H + λ I)⁻¹ (slope, 0)` for the `λ` that puts it on
    /// the boundary. Its length falls as `λ` grows, so bisection finds that.
    fn best(&self, radius: f64) -> [f64; 2] {
        let [h11, h12, h22] = self.hessian;
        let step = |shift: f64| {
            let ratio = h12 / (h22 + shift);
            let first = self.slope / (shift + (h11 - h12 * ratio).max(0.0));
            [first, -ratio * first]
        };
        let mut high = self.slope / radius;
        let mut low = high * 1e-30;
        for _ in 0..64 {
            let middle = low.sqrt() * high.sqrt();
            let [a, b] = step(middle);
            *(if a.hypot(b) > radius { &mut low } else { &mut high }) = middle;
        }
        step(high)
    }
}

impl Strategy for Dogleg {
    fn propose(
        &mut self,
        model: &mut impl Model,
        slope: Slope,
        is_new: bool,
        step: &mut [f64],
    ) -> Result<Option<Proposal>> {
        let known = self.plane.take().filter(|_| !is_new).map(|plane| (plane, 0));
        let Some((plane, linear_iterations)) =
            (if known.is_some() { known } else { self.span(model, slope, step)? })
        else {
            return Ok(None);
        };
        let radius = self.radius * self.unit;
        self.last_was_newton = plane.newton[0].hypot(plane.newton[1]) <= radius;
        let [a, b] = match self.variant {
            _ if self.last_was_newton => plane.newton,
            DoglegType::TraditionalDogleg => plane.traditional(radius),
            DoglegType::SubspaceDogleg => plane.best(radius),
        };
        step.iter_mut()
            .enumerate()
            .for_each(|(i, step)| *step = a * self.basis[0][i] + b * self.basis[1][i]);
        (self.plane, self.last_length) = (Some(plane), a.hypot(b) / self.unit);
        // The damped normal equations give the Gauss-Newton step's decrease without cancellation.
        let (decrease, restraint) = match self.last_was_newton {
            true => (plane.slope * a * (1.0 + plane.restraint) / 2.0, plane.restraint),
            false => (plane.decrease([a, b]), 1.0),
        };
        Ok(Some(Proposal { decrease, restraint, linear_iterations, is_partial: false }))
    }

    fn accepted(&mut self, quality: f64) {
        if quality < 0.25 {
            self.rejected();
        } else if quality > 0.75 {
            let growth = if (quality - 1.0).abs() < 1e-3 { 30.0 } else { 3.0 };
            self.radius = self.radius.max(growth * self.last_length).min(self.max_radius);
            if self.last_was_newton {
                self.regularization = (self.regularization / 10.0).max(self.min_regularization);
            }
        }
    }

    fn rejected(&mut self) {
        // Each rejection in a row halves the step at least, whatever the radius was.
        self.radius =
            self.radius.min(self.last_length) / if self.last_was_newton { 2.0 } else { 4.0 };
    }

    fn failed(&mut self) {
        (self.regularization, self.plane) = ((self.regularization * 100.0).min(1.0), None);
    }

    fn loosen(&mut self) {
        self.radius = (self.radius * 1e3).min(self.max_radius);
        if self.last_was_newton {
            (self.regularization, self.plane) =
                ((self.regularization / 1e3).max(self.min_regularization), None);
        }
    }

    fn reopen(&mut self, initial_radius: f64) {
        self.radius = self.radius.max(initial_radius);
    }

    fn can_grow(&self) -> bool {
        if self.last_was_newton {
            self.regularization > self.min_regularization
        } else {
            self.radius < self.max_radius
        }
    }

    fn lift_cap(&mut self) {
        if self.min_regularization <= 1e-16 {
            self.min_regularization = (self.min_regularization / 1e4).max(1e-32);
            self.regularization = self.min_regularization;
        }
    }

    fn radius(&self) -> f64 {
        self.radius
    }

    fn damping_factor(&self) -> f64 {
        self.regularization
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// H = [[2, 1], [1, 1]] and g = (-1, 0): the Cauchy point is (1/2, 0), and Gauss-Newton (1, -1).
    const PLANE: Plane =
        Plane { slope: 1.0, hessian: [2.0, 1.0, 1.0], newton: [1.0, -1.0], restraint: 0.0 };

    #[test]
    fn the_traditional_path_runs_down_the_gradient_and_then_along_the_leg() {
        assert_eq!(PLANE.traditional(0.3), [0.3, 0.0]);
        let [a, b] = PLANE.traditional(0.75f64.hypot(0.5));
        assert!((a - 0.75).abs() < 1e-15 && (b + 0.5).abs() < 1e-15);
    }

    #[test]
    fn the_subspace_step_beats_every_point_of_the_boundary() {
        for radius in [0.01, 0.6, 1.3] {
            let best = PLANE.best(radius);
            assert!((best[0].hypot(best[1]) / radius - 1.0).abs() < 1e-12);
            for angle in (0..6283).map(|k| f64::from(k) / 1000.0) {
                assert!(
                    PLANE.decrease(best)
                        >= PLANE.decrease([radius * angle.cos(), radius * angle.sin()]) - 1e-14
                );
            }
        }
    }
}
