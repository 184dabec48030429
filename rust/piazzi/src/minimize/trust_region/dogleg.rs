//! Dogleg steps, built from the gradient and the Gauss-Newton step.
//!
//! Lengths and angles are those of the metric `M`, in which the steepest descent is `-M⁻¹ g`.

use super::strategy::{Proposal, Slope, StepKind, Strategy};
use super::verdict::{GOOD_QUALITY, POOR_QUALITY, Verdict};
use crate::minimize::objective::Objective;
use crate::minimize::options::{DoglegType, SolverOptions};
use piazzi_base::error::Result;
use piazzi_base::vectors::{add_scaled, dot};

/// The damping that the Gauss-Newton step starts with, as in Ceres. It shrinks while steps go well.
const FIRST_REGULARIZATION: f64 = 1e-8;
/// It shrinks no further than the rounding of the normal equations, unless it holds a step back.
const ROUNDING_REGULARIZATION: f64 = 1e-14;

/// The plane of the two directions, with the model in its orthonormal basis.
#[derive(Clone, Copy, Default)]
struct Plane {
    /// The model's gradient is `(-slope, 0)`.
    slope: f64,
    /// `[H₁₁, H₁₂, H₂₂]`
    hessian: [f64; 3],
    newton: [f64; 2],
    /// The fraction of the Gauss-Newton step's shortness that its slight damping causes.
    damping_fraction: f64,
    /// Whether that step meets its equations along itself, which an iterative solver's need not.
    is_balanced: bool,
}

#[derive(Default)]
pub(crate) struct Dogleg {
    variant: DoglegType,
    radius: f64,
    max_radius: f64,
    /// Just enough damping for a singular Jacobian to factorize.
    regularization: f64,
    min_regularization: f64,
    last_was_newton: bool,
    plane: Option<Plane>,
    basis: [Vec<f64>; 2],
    scratch: Vec<f64>,
}

impl Dogleg {
    /// Returns the plane and the iterations of the linear solver.
    fn span(
        &mut self,
        objective: &mut Objective,
        slope: Slope,
        newton: &mut [f64],
    ) -> Result<Option<(Plane, usize)>> {
        let mut attempts = 1;
        let solved = loop {
            if let Some(solved) =
                slope.solve(objective, self.regularization, &mut self.scratch, newton)?
            {
                break solved;
            }
            self.regularization *= 10.0;
            attempts += 1;
            self.min_regularization = self.regularization;
            if self.regularization > 1.0 {
                self.regularization = 1.0;
                self.min_regularization = FIRST_REGULARIZATION;
                return Ok(None);
            }
        };
        let normalize = |vector: &mut [f64]| {
            let length = slope.inner(objective, vector, vector).sqrt();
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
            let overlap = slope.inner(objective, across, down);
            add_scaled(across, -overlap, down);
            along += overlap;
        }
        if slope.inner(objective, across, across) <= 1e-28 * along * along {
            across.fill(0.0);
        }
        let aside = normalize(across);
        let first = objective.function.normal_product(down, &mut self.scratch)?;
        let hessian = [
            first,
            objective.dot(&self.scratch, across),
            objective.function.normal_product(across, &mut self.scratch)?,
        ];
        let damping_fraction =
            self.regularization * (along * along + aside * aside) / (steepness * along);
        Ok(Some((
            Plane {
                slope: steepness,
                hessian,
                newton: [along, aside],
                damping_fraction,
                is_balanced: solved.is_balanced,
            },
            attempts - 1 + solved.iterations,
        )))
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
        let overlap = cauchy * leg[0];
        let room = radius * radius - cauchy * cauchy;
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
    fn reset(&mut self, options: &SolverOptions) {
        self.variant = options.dogleg_type;
        self.plane = None;
        self.radius = options.initial_trust_region_radius;
        self.max_radius = options.max_trust_region_radius;
        self.regularization = FIRST_REGULARIZATION;
        self.min_regularization = 0.0;
    }

    fn propose(
        &mut self,
        objective: &mut Objective,
        slope: Slope,
        step: &mut [f64],
    ) -> Result<Option<Proposal>> {
        let known = self.plane.take().map(|plane| (plane, 0));
        let Some((plane, linear_iterations)) =
            (if known.is_some() { known } else { self.span(objective, slope, step)? })
        else {
            return Ok(None);
        };
        // The coordinates that are held on their bounds have used up a part of the radius.
        let used = slope
            .shift
            .map_or(0.0, |shift| slope.inner(objective, shift, shift).sqrt() / self.radius);
        let radius = self.radius * (1.0 - used * used).max(f64::EPSILON).sqrt();
        self.last_was_newton = plane.newton[0].hypot(plane.newton[1]) <= radius;
        let [a, b] = match self.variant {
            _ if self.last_was_newton => plane.newton,
            DoglegType::TraditionalDogleg => plane.traditional(radius),
            DoglegType::SubspaceDogleg => plane.best(radius),
        };
        step.iter_mut()
            .enumerate()
            .for_each(|(i, step)| *step = a * self.basis[0][i] + b * self.basis[1][i]);
        self.plane = Some(plane);
        // The damped normal equations give the Gauss-Newton step's decrease without cancellation.
        let decrease = match self.last_was_newton && plane.is_balanced {
            true => plane.slope * a * (1.0 + plane.damping_fraction) / 2.0,
            false => plane.decrease([a, b]),
        };
        Ok(Some(Proposal { decrease, linear_iterations, size: None }))
    }

    fn limit_length(&mut self, length: f64) {
        self.radius = self.radius.min(length);
    }

    fn forget_slope(&mut self) {
        self.plane = None;
    }

    fn update(&mut self, verdict: Verdict) {
        let mut regularization = self.regularization;
        let radius = match verdict {
            Verdict::Accepted { quality, step } if quality >= POOR_QUALITY => {
                if self.last_was_newton && quality > GOOD_QUALITY {
                    let is_restrained = step.is_restrained_by(regularization);
                    let floor = if is_restrained {
                        0.0
                    } else {
                        regularization.min(ROUNDING_REGULARIZATION)
                    };
                    regularization = (regularization / 100.0).max(floor);
                }
                // The model's relative error grows in proportion to the step.
                let growth =
                    ((1.0 - GOOD_QUALITY) / (1.0 - quality).abs()).clamp(3.0, Verdict::LOOSENING);
                if quality > GOOD_QUALITY {
                    self.radius.max(growth * step.squared_length.sqrt())
                } else {
                    self.radius
                }
            }
            Verdict::Accepted { step, .. }
            | Verdict::Rejected { step }
            | Verdict::OutsideModel { step } => {
                self.radius.min(step.squared_length.sqrt())
                    / if self.last_was_newton { 2.0 } else { 4.0 }
            }

            Verdict::HeldBack => {
                regularization /= Verdict::LOOSENING;
                self.radius * Verdict::LOOSENING
            }
            Verdict::Failed => {
                regularization = (regularization * 100.0).min(1.0);
                self.radius
            }
        };
        self.radius = radius.min(self.max_radius);
        let regularization = regularization.max(self.min_regularization).max(f64::EPSILON.powi(2));
        let is_rejected = matches!(verdict, Verdict::Rejected { .. });
        self.plane = self.plane.filter(|_| is_rejected && regularization == self.regularization);
        self.regularization = regularization;
    }

    fn radius(&self) -> f64 {
        self.radius
    }

    fn next_step(&self) -> (StepKind, f64) {
        (StepKind::Dogleg, self.regularization)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// H = [[2, 1], [1, 1]] and g = (-1, 0): the Cauchy point is (1/2, 0), and Gauss-Newton (1, -1).
    const PLANE: Plane = Plane {
        slope: 1.0,
        hessian: [2.0, 1.0, 1.0],
        newton: [1.0, -1.0],
        damping_fraction: 0.0,
        is_balanced: true,
    };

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
