//! The trust-region loop on a small dense problem, which can be scripted to misbehave.

use super::objective::{ObjectiveFunction, Properties, Subproblem};
use super::{IterationSummary, SolverOptions, Stop, StopReason, TerminationType, TrustRegion};
use crate::program::Bounds;
use nalgebra::{DMatrix, DVector};
use piazzi_base::error::Result;
use piazzi_base::suspend::complete;
use piazzi_linear::Solved;
use std::task::Poll;

/// The residuals, and their Jacobian by rows.
type Function = fn(&[f64]) -> (Vec<f64>, Vec<f64>);

struct Scripted {
    function: Function,
    size: usize,
    jacobian: DMatrix<f64>,
    /// How many of the next linear solves fail.
    failures: usize,
    iterations: Vec<IterationSummary>,
}

impl ObjectiveFunction for Scripted {
    fn properties(&self) -> Properties {
        Properties {
            tangent_size: self.size,
            has_exact_derivatives: true,
            squares_the_jacobian: true,
            ..Properties::default()
        }
    }

    fn cost(&mut self, x: &[f64]) -> Result<Poll<f64>> {
        Ok(Poll::Ready(DVector::from_vec((self.function)(x).0).norm_squared() / 2.0))
    }

    fn linearize(
        &mut self,
        x: &[f64],
        gradient: &mut [f64],
        squares: &mut [f64],
    ) -> Result<Poll<f64>> {
        let (residuals, entries) = (self.function)(x);
        self.jacobian = DMatrix::from_row_slice(residuals.len(), self.size, &entries);
        let residuals = DVector::from_vec(residuals);
        gradient.copy_from_slice(self.jacobian.tr_mul(&residuals).as_slice());
        squares.copy_from_slice(self.jacobian.tr_mul(&self.jacobian).diagonal().as_slice());
        let cost = residuals.norm_squared() / 2.0;
        Ok(Poll::Ready(if (cost + self.jacobian.norm_squared()).is_finite() {
            cost
        } else {
            f64::NAN
        }))
    }

    fn plus(&mut self, x: &[f64], step: &[f64], moved: &mut [f64]) -> Result<()> {
        (0..x.len()).for_each(|i| moved[i] = x[i] + step[i]);
        Ok(())
    }

    fn observe(&mut self, iteration: &IterationSummary, _: &[f64]) -> Result<Option<Stop>> {
        self.iterations.push(*iteration);
        Ok(None)
    }

    fn solve(&mut self, subproblem: &Subproblem, x: &mut [f64]) -> Result<Option<Solved>> {
        if self.failures > 0 {
            self.failures -= 1;
            return Ok(None);
        }
        let damping = DMatrix::from_diagonal(&DVector::from_row_slice(subproblem.damping));
        let factor = (self.jacobian.tr_mul(&self.jacobian) + damping).cholesky();
        Ok(factor.map(|factor| {
            x.copy_from_slice(
                factor.solve(&DVector::from_row_slice(subproblem.gradient)).as_slice(),
            );
            Solved::EXACTLY
        }))
    }

    fn normal_product(&mut self, x: &[f64], product: &mut [f64]) -> Result<f64> {
        let image = &self.jacobian * DVector::from_row_slice(x);
        product.copy_from_slice(self.jacobian.tr_mul(&image).as_slice());
        Ok(image.norm_squared())
    }

    fn magnitudes(&self, vector: &[f64], magnitudes: &mut [f64]) {
        (0..vector.len()).for_each(|i| magnitudes[i] = vector[i].abs());
    }

    fn step_limits(&self, _: &[f64], _: &mut Bounds) -> bool {
        false
    }
}

fn run(function: Function, x: &mut [f64], failures: usize) -> (Stop, Vec<IterationSummary>) {
    let mut scripted = Scripted {
        function,
        size: x.len(),
        jacobian: DMatrix::zeros(0, 0),
        failures,
        iterations: Vec::new(),
    };
    let outcome =
        complete(TrustRegion::default().minimize(&SolverOptions::default(), &mut scripted, x))
            .unwrap();
    (outcome.stop, scripted.iterations)
}

const LINE: Function = |x| (vec![x[0] - 3.0, x[0] - 5.0], vec![1.0, 1.0]);

#[test]
fn a_well_predicted_step_is_followed_by_gauss_newton() {
    let mut x = [0.0];
    let (stop, iterations) = run(LINE, &mut x, 0);
    assert_eq!(stop.termination_type(), TerminationType::Convergence);
    assert_eq!(iterations[1].trust_region_radius, 1e12);
    assert!((x[0] - 4.0).abs() < 1e-14);
}

#[test]
fn a_failing_linear_solver_gets_more_damping_and_then_ends_the_solve() {
    let mut x = [0.0];
    let (stop, iterations) = run(LINE, &mut x, 2);
    assert_eq!(stop.termination_type(), TerminationType::Convergence);
    assert!(iterations[2].trust_region_radius < iterations[0].trust_region_radius / 100.0);
    assert_eq!(run(LINE, &mut [0.0], usize::MAX).0.reason(), StopReason::InvalidSteps);
}

#[test]
fn a_wrong_sign_in_the_jacobian_stalls_at_the_start() {
    let mut x = [1.0];
    assert_eq!(run(|x| (vec![x[0] - 3.0], vec![-1.0]), &mut x, 0).0, Stop::Stalled);
    assert_eq!(x, [1.0]);
}

#[test]
fn a_tiny_gradient_in_large_units_is_no_minimum() {
    let mut x = [0.0];
    run(|x| (vec![1e-15 * x[0] - 1.0], vec![1e-15]), &mut x, 0);
    assert!((x[0] / 1e15 - 1.0).abs() < 1e-7);
}

/// Problems 1, 3, 4 and 5 of Moré, Garbow and Hillstrom (1981), with their published solutions.
#[test]
fn curved_and_badly_scaled_valleys_are_followed_within_the_default_iterations() {
    let cases: [(Function, [f64; 2], [f64; 2]); 4] = [
        (
            |x| {
                (vec![10.0 * (x[1] - x[0] * x[0]), 1.0 - x[0]], vec![-20.0 * x[0], 10.0, -1.0, 0.0])
            },
            [-1.2, 1.0],
            [1.0, 1.0],
        ),
        (
            |x| {
                let [a, b] = [(-x[0]).exp(), (-x[1]).exp()];
                (
                    vec![1e4 * x[0] * x[1] - 1.0, a + b - 1.0001],
                    vec![1e4 * x[1], 1e4 * x[0], -a, -b],
                )
            },
            [0.0, 1.0],
            [1.098e-5, 9.106],
        ),
        (
            |x| {
                (
                    vec![x[0] - 1e6, x[1] - 2e-6, x[0] * x[1] - 2.0],
                    vec![1.0, 0.0, 0.0, 1.0, x[1], x[0]],
                )
            },
            [1.0, 1.0],
            [1e6, 2e-6],
        ),
        (
            |x| {
                let terms = [(1, 1.5), (2, 2.25), (3, 2.625)];
                let slopes = terms
                    .map(|(k, _)| [x[1].powi(k) - 1.0, x[0] * f64::from(k) * x[1].powi(k - 1)]);
                (terms.map(|(k, y)| y - x[0] * (1.0 - x[1].powi(k))).to_vec(), slopes.concat())
            },
            [1.0, 1.0],
            [3.0, 0.5],
        ),
    ];
    for (function, mut x, expected) in cases {
        assert_eq!(
            run(function, &mut x, 0).0.termination_type(),
            TerminationType::Convergence,
            "{expected:?}"
        );
        assert!((0..2).all(|i| (x[i] / expected[i] - 1.0).abs() < 1e-3), "{x:?}");
    }
}
