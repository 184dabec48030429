//! The search directions of the line-search minimizer.

use crate::minimize::options::{
    LineSearchDirectionType, NonlinearConjugateGradientType, SolverOptions,
};
use piazzi_base::error::Result;
use piazzi_base::memory::zeroed_vec;
use piazzi_base::vectors::{add_scaled, dot, norm};
use piazzi_linear::check_dense_size;
use std::collections::VecDeque;

/// A step `s`, the change `y` in the gradient that it caused, and `sᵀy`.
struct Secant {
    step: Vec<f64>,
    change: Vec<f64>,
    curvature: f64,
}

impl Secant {
    /// An estimate of an eigenvalue of the inverse Hessian (Oren, 1974).
    fn scaling(&self) -> f64 {
        self.curvature / dot(&self.change, &self.change)
    }
}

/// Remembers what the next direction needs of the earlier ones.
pub(crate) struct Directions<'a> {
    options: &'a SolverOptions,
    /// The last gradient and direction.
    last: Option<(Vec<f64>, Vec<f64>)>,
    secants: VecDeque<Secant>,
    /// BFGS's approximation, row-major, or nothing for the identity.
    inverse_hessian: Vec<f64>,
}

impl<'a> Directions<'a> {
    pub fn new(options: &'a SolverOptions, n: usize) -> Result<Self> {
        if options.line_search_direction_type == LineSearchDirectionType::Bfgs {
            check_dense_size(n, "BFGS", "LBFGS")?;
        }
        Ok(Self { options, last: None, secants: VecDeque::new(), inverse_hessian: Vec::new() })
    }

    /// Makes the next direction the steepest descent.
    pub fn restart(&mut self) {
        self.last = None;
        self.secants.clear();
        self.inverse_hessian.clear();
    }

    /// The direction at a point with this gradient, which `step_size` times the last one led to.
    pub fn next(&mut self, gradient: &[f64], step_size: f64) -> Result<Vec<f64>> {
        let mut direction: Vec<f64> = gradient.iter().map(|g| -g).collect();
        if let Some((last_gradient, last_direction)) = self.last.take() {
            let change: Vec<f64> =
                gradient.iter().zip(&last_gradient).map(|(new, old)| new - old).collect();
            let step: Vec<f64> = last_direction.iter().map(|d| d * step_size).collect();
            let curvature = dot(&step, &change);
            // Without positive curvature an update would not stay positive definite.
            let secant = |step: Vec<f64>, change: Vec<f64>| {
                (curvature > 1e-14 * norm(&step) * norm(&change)).then_some(Secant {
                    step,
                    change,
                    curvature,
                })
            };
            match self.options.line_search_direction_type {
                LineSearchDirectionType::SteepestDescent => {}
                LineSearchDirectionType::NonlinearConjugateGradient => {
                    let beta = match self.options.nonlinear_conjugate_gradient_type {
                        NonlinearConjugateGradientType::FletcherReeves => {
                            dot(gradient, gradient) / dot(&last_gradient, &last_gradient)
                        }
                        NonlinearConjugateGradientType::PolakRibiere => {
                            dot(gradient, &change) / dot(&last_gradient, &last_gradient)
                        }
                        NonlinearConjugateGradientType::HestenesStiefel => {
                            dot(gradient, &change) / dot(&last_direction, &change)
                        }
                    };
                    // A loose line search can leave a combination that leads uphill.
                    if beta * dot(gradient, &last_direction) < 0.99 * dot(gradient, gradient)
                        && beta.is_finite()
                    {
                        add_scaled(&mut direction, beta, &last_direction);
                    }
                }
                LineSearchDirectionType::Bfgs => self.bfgs(secant(step, change), &mut direction)?,
                LineSearchDirectionType::Lbfgs => self.lbfgs(secant(step, change), &mut direction),
            }
        }
        self.last = Some((gradient.to_vec(), direction.clone()));
        Ok(direction)
    }

    /// `H ← (I - ρ s yᵀ) H (I - ρ y sᵀ) + ρ s sᵀ` with `ρ = 1 / sᵀy`, and then `x ← H x`.
    fn bfgs(&mut self, secant: Option<Secant>, x: &mut [f64]) -> Result<()> {
        let n = x.len();
        if let Some(secant) = secant {
            if self.inverse_hessian.is_empty() {
                self.inverse_hessian = zeroed_vec(n * n, "BFGS; LBFGS needs less")?;
                let scaling = if self.options.use_approximate_eigenvalue_bfgs_scaling {
                    secant.scaling()
                } else {
                    1.0
                };
                self.inverse_hessian.iter_mut().step_by(n + 1).for_each(|entry| *entry = scaling);
            }
            let mapped: Vec<f64> = self
                .inverse_hessian
                .chunks(n)
                .map(|row| dot(row, &secant.change) / secant.curvature)
                .collect();
            let weight = (1.0 + dot(&secant.change, &mapped)) / secant.curvature;
            for (i, row) in self.inverse_hessian.chunks_mut(n).enumerate() {
                add_scaled(row, weight * secant.step[i] - mapped[i], &secant.step);
                add_scaled(row, -secant.step[i], &mapped);
            }
        }
        let given = x.to_vec();
        x.iter_mut().zip(self.inverse_hessian.chunks(n)).for_each(|(x, row)| *x = dot(row, &given));
        Ok(())
    }

    /// `x ← H x` by the two-loop recursion (Nocedal, 1980).
    fn lbfgs(&mut self, secant: Option<Secant>, x: &mut [f64]) {
        self.secants.extend(secant);
        if self.secants.len() > self.options.max_lbfgs_rank {
            self.secants.pop_front();
        }
        let mut weights = Vec::new();
        for secant in self.secants.iter().rev() {
            weights.push(dot(&secant.step, x) / secant.curvature);
            add_scaled(x, -weights[weights.len() - 1], &secant.change);
        }
        if let Some(newest) =
            self.secants.back().filter(|_| self.options.use_approximate_eigenvalue_bfgs_scaling)
        {
            let scaling = newest.scaling();
            x.iter_mut().for_each(|x| *x *= scaling);
        }
        for (secant, weight) in self.secants.iter().zip(weights.iter().rev()) {
            add_scaled(x, weight - dot(&secant.change, x) / secant.curvature, &secant.step);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// With exact line searches, all but steepest descent finish a quadratic in `n` steps.
    #[test]
    fn conjugate_and_quasi_newton_directions_terminate_on_a_quadratic() {
        let curvatures = [1.0, 4.0, 9.0, 50.0];
        for (direction, formula) in [
            ("bfgs", "fletcher_reeves"),
            ("lbfgs", "fletcher_reeves"),
            ("nonlinear_conjugate_gradient", "fletcher_reeves"),
            ("nonlinear_conjugate_gradient", "polak_ribiere"),
            ("nonlinear_conjugate_gradient", "hestenes_stiefel"),
            ("steepest_descent", "fletcher_reeves"),
        ] {
            let options = SolverOptions {
                line_search_direction_type: direction.parse().unwrap(),
                nonlinear_conjugate_gradient_type: formula.parse().unwrap(),
                ..Default::default()
            };
            let mut directions = Directions::new(&options, 4).unwrap();
            let mut x = vec![1.0; 4];
            let mut step_size = 0.0;
            let times_hessian =
                |v: &[f64]| -> Vec<f64> { v.iter().zip(curvatures).map(|(v, c)| v * c).collect() };
            for _ in 0..4 {
                let d = directions.next(&times_hessian(&x), step_size).unwrap();
                step_size = -dot(&times_hessian(&x), &d) / dot(&d, &times_hessian(&d));
                add_scaled(&mut x, step_size, &d);
            }
            assert_eq!(norm(&x) < 1e-9, direction != "steepest_descent", "{direction} {formula}");
        }
    }
}
