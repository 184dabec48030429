//! One curve as a model for the trust-region minimizer.
//!
//! Steps come from the normal equations while those are well conditioned, and from QR after that.

use super::curve::{CurveModel, Curves, Kernel};
use super::options::FitOptions;
use super::reduction::{Predictions, Reduced, Reducer};
use crate::covariance::rank_threshold;
use crate::error::Result;
use crate::linear::kernels::invert_lower;
use crate::linear::{LinearSolverType, SAFE_INFLATION, Solved, Triangle};
use crate::minimize::{IterationSummary, Model, Objective, Stop, Subproblem};
use crate::model::{Batch, CostValue};
use crate::program::{Bounds, advance_within};
use crate::runtime::simd::{Isa, all_finite};
use crate::runtime::threads::{Team, even_ranges};

/// What all curves of a batch share.
pub(super) struct Setup<'a> {
    pub model: &'a CurveModel,
    pub options: &'a FitOptions,
    pub free: Vec<usize>,
    pub kernel: Option<Kernel>,
}

/// One thread's memory, which serves one fit after another.
pub(super) struct Workspace {
    team: Team,
    /// With more than one part, each has a reduction of its own.
    reducers: Vec<(Reducer, Reduced)>,
    /// All parameters, also the fixed ones, at the point last evaluated.
    pub parameters: Vec<f64>,
    /// Those of all parameters.
    pub bounds: Bounds,
    current: (Vec<f64>, Reduced),
    /// A traced model is linearized at each candidate right away, since most are accepted.
    candidate: (Vec<f64>, Reduced),
    uses_qr: bool,
    damped: Triangle,
    factor: Vec<f64>,
    scratch: Vec<f64>,
}

impl Workspace {
    pub fn new(setup: &Setup, num_samples: usize, team: Team) -> Result<Self> {
        let n = setup.free.len();
        let reducer =
            |_| Ok((Reducer::new(n, setup.kernel.as_ref(), num_samples)?, Reduced::new(n)?));
        Ok(Self {
            reducers: (0..team.parts()).map(reducer).collect::<Result<_>>()?,
            team,
            parameters: Vec::new(),
            bounds: Bounds::default(),
            current: (Vec::new(), Reduced::new(n)?),
            candidate: (Vec::new(), Reduced::new(n)?),
            uses_qr: false,
            damped: Triangle::new(n)?,
            factor: vec![0.0; n * n],
            scratch: Vec::new(),
        })
    }
}

pub(super) type Observer<'a> = dyn FnMut(&IterationSummary) -> Result<Option<Stop>> + 'a;

pub(super) struct Fitter<'a> {
    setup: &'a Setup<'a>,
    workspace: &'a mut Workspace,
    curve: Curves<'a>,
    /// The samples of a whole-curve model that are not missing, if any are.
    kept: Option<&'a [usize]>,
    observer: &'a mut Observer<'a>,
    is_bounded: bool,
}

impl<'a> Fitter<'a> {
    /// The workspace must hold the curve's start and bounds.
    pub fn new(
        setup: &'a Setup,
        workspace: &'a mut Workspace,
        curve: Curves<'a>,
        kept: Option<&'a [usize]>,
        observer: &'a mut Observer<'a>,
    ) -> Self {
        workspace.uses_qr = match setup.options.solver.linear_solver_type {
            LinearSolverType::Auto => setup.kernel.is_none(),
            solver => solver == LinearSolverType::DenseQr,
        };
        workspace.current.0.clear();
        workspace.candidate.0.clear();
        let is_bounded = workspace.bounds.iter().flatten().any(|bound| bound.is_finite());
        Self { setup, workspace, curve, kept, observer, is_bounded }
    }

    /// Evaluates at `x` into the candidate.
    fn evaluate(&mut self, x: &[f64], with_jacobian: bool) -> Result<()> {
        let (Setup { model, options, free, kernel }, curve) = (self.setup, &self.curve);
        let Workspace {
            team,
            reducers,
            parameters,
            bounds,
            candidate: (point, total),
            scratch,
            uses_qr,
            ..
        } = &mut *self.workspace;
        free.iter().zip(x).for_each(|(&index, &value)| parameters[index] = value);
        let value: CostValue;
        let predictions = match kernel {
            Some(kernel) => Predictions::Traced { kernel, parameters },
            None => {
                let batch = Batch {
                    len: 1,
                    parameters: &[parameters],
                    data: curve.x,
                    bounds: &[[&bounds[0], &bounds[1]]],
                };
                value = model.cost.evaluate_to_vectors(&batch, with_jacobian)?;
                Predictions::Given { value: &value, free, kept: self.kept }
            }
        };
        let loss = options.loss.as_deref();
        total.has_triangle = *uses_qr && with_jacobian;
        let mut ranges = even_ranges(curve.num_samples, reducers.len());
        if let [(reducer, _)] = &mut reducers[..] {
            reducer.reduce(predictions, curve, loss, 0..curve.num_samples, total)?;
        } else {
            team.try_map(reducers.iter_mut().zip(&mut ranges), |((reducer, part), samples)| {
                part.has_triangle = total.has_triangle;
                reducer.reduce(predictions, curve, loss, samples, part)
            })?;
            std::mem::swap(total, &mut reducers[0].1);
            reducers[1..].iter().for_each(|(_, part)| total.absorb(part, scratch));
        }
        point.clear();
        if with_jacobian {
            point.extend_from_slice(x);
        }
        Ok(())
    }

    /// Makes `x` the current point, unless it is already.
    fn move_to(&mut self, x: &[f64]) -> Result<()> {
        let is_at = |(point, reduced): &(Vec<f64>, Reduced)| {
            point == x && !x.is_empty() && reduced.has_triangle == self.workspace.uses_qr
        };
        if !is_at(&self.workspace.current) {
            if !is_at(&self.workspace.candidate) {
                self.evaluate(x, true)?;
            }
            std::mem::swap(&mut self.workspace.current, &mut self.workspace.candidate);
        }
        Ok(())
    }

    fn switch_to_qr(&mut self) -> Result<()> {
        self.workspace.uses_qr = true;
        let x = std::mem::take(&mut self.workspace.current.0);
        self.move_to(&x)?;
        self.workspace.candidate.0 = x;
        self.workspace.candidate.0.clear();
        Ok(())
    }

    fn max_inflation(&self) -> f64 {
        match self.setup.options.solver.linear_solver_type {
            LinearSolverType::Auto => SAFE_INFLATION,
            _ => f64::INFINITY,
        }
    }

    /// Sets the rows and columns of the free parameters in `covariance` to `scale (JᵀJ)⁻¹` at `x`,
    /// with infinity for those that are not determined. Returns whether all are.
    pub fn covariance(&mut self, x: &[f64], scale: f64, covariance: &mut [f64]) -> Result<bool> {
        /// The ridge that keeps the factor finite, over the threshold. It changes no variance by 0.1%.
        const RIDGE: f64 = 1e-3;
        let (free, n) = (&self.setup.free, x.len());
        let threshold = rank_threshold(self.has_exact_derivatives());
        self.move_to(x)?;
        let max_inflation = self.max_inflation();
        let Workspace { uses_qr, current: (_, reduced), factor, .. } = &mut *self.workspace;
        if *uses_qr || !reduced.gram.invert(max_inflation, factor) {
            if !self.workspace.uses_qr {
                self.switch_to_qr()?;
            }
            let Workspace { damped, current: (_, reduced), factor, scratch, .. } =
                &mut *self.workspace;
            let square = |i: usize| {
                Some(reduced.gram.square(i)).filter(|&square| square > 0.0).unwrap_or(1.0)
            };
            let ridge = RIDGE * threshold;
            damped.set_damped(&reduced.triangle, |i| ridge * square(i), None, scratch);
            (0..n).for_each(|i| {
                (0..=i).for_each(|j| {
                    factor[i * n + j] =
                        if i == j { 1.0 / damped.row(i)[i] } else { damped.row(j)[i] }
                })
            });
            invert_lower(Isa::Baseline, n, factor);
        }
        let (factor, gram, size) = (
            &self.workspace.factor,
            &self.workspace.current.1.gram,
            self.workspace.parameters.len(),
        );
        let entry = |i: usize, j: usize| {
            (i.max(j)..n).fold(0.0, |sum, k| sum + factor[k * n + i] * factor[k * n + j])
        };
        // An eigenvalue λ of the scaled JᵀJ inflates the variances of its parameters by about 1 / λ.
        let is_determined =
            |i: usize| gram.square(i) > 0.0 && entry(i, i) * gram.square(i) * threshold < 1.0;
        let all_determined = (0..n).all(is_determined);
        for i in 0..n {
            for j in 0..=i {
                let is_known =
                    scale.is_finite() && (all_determined || (is_determined(i) && is_determined(j)));
                let value = if is_known { scale * entry(i, j) } else { f64::INFINITY };
                (covariance[free[i] * size + free[j]], covariance[free[j] * size + free[i]]) =
                    (value, value);
            }
        }
        Ok(all_determined)
    }
}

impl Objective for Fitter<'_> {
    fn tangent_size(&self) -> usize {
        self.setup.free.len()
    }

    async fn cost(&mut self, x: &[f64]) -> Result<f64> {
        self.evaluate(x, self.setup.kernel.is_some())?;
        Ok(self.workspace.candidate.1.cost)
    }

    #[inline]
    async fn linearize(
        &mut self,
        x: &[f64],
        gradient: &mut [f64],
        squares: &mut [f64],
    ) -> Result<f64> {
        self.move_to(x)?;
        let reduced = &self.workspace.current.1;
        reduced.gram.read_gradient(gradient, squares);
        Ok(if reduced.cost.is_finite() && all_finite(gradient) && all_finite(squares) {
            reduced.cost
        } else {
            f64::NAN
        })
    }

    #[inline]
    fn plus(&mut self, x: &[f64], step: &[f64], moved: &mut [f64]) -> Result<()> {
        let [lower, upper] = &self.workspace.bounds;
        self.setup.free.iter().enumerate().for_each(|(i, &index)| {
            moved[i] = advance_within(x[i], step[i], lower[index], upper[index])
        });
        Ok(())
    }

    fn has_exact_derivatives(&self) -> bool {
        self.setup.model.cost.is_exact()
    }

    #[inline]
    fn observe(&mut self, iteration: &IterationSummary, _: &[f64]) -> Result<Option<Stop>> {
        (self.observer)(iteration)
    }
}

impl Model for Fitter<'_> {
    fn solve(
        &mut self,
        Subproblem { gradient, shift, damping, .. }: Subproblem,
        x: &mut [f64],
    ) -> Result<Option<Solved>> {
        if !self.workspace.uses_qr {
            let max_inflation = self.max_inflation();
            let Workspace { current: (_, reduced), factor, .. } = &mut *self.workspace;
            let is_sound = reduced.gram.solve(damping, gradient, max_inflation, factor, x);
            if is_sound || self.setup.options.solver.linear_solver_type != LinearSolverType::Auto {
                return Ok(is_sound.then_some(Solved::EXACTLY));
            }
            self.switch_to_qr()?;
        }
        let Workspace { damped, current, scratch, .. } = &mut *self.workspace;
        Ok(damped
            .solve_damped(&current.1.triangle, damping, shift, x, scratch)
            .then_some(Solved::EXACTLY))
    }

    fn normal_product(&mut self, x: &[f64], product: &mut [f64]) -> Result<f64> {
        let reduced = &self.workspace.current.1;
        Ok(match reduced.has_triangle {
            true => reduced.triangle.normal_product(x, product),
            false => reduced.gram.normal_product(x, product),
        })
    }

    /// By default, `solve` goes over to QR where the normal equations would lose too much.
    fn squares_the_jacobian(&self) -> bool {
        self.setup.options.solver.linear_solver_type == LinearSolverType::DenseNormalCholesky
    }

    #[inline]
    fn step_limits(&self, x: &[f64], limits: &mut Bounds) -> bool {
        for (limits, bounds) in
            limits.iter_mut().zip(&self.workspace.bounds).filter(|_| self.is_bounded)
        {
            limits.clear();
            limits.extend(self.setup.free.iter().zip(x).map(|(&index, x)| bounds[index] - x));
        }
        self.is_bounded
    }
}
