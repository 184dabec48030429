//! One fit of many curves that share some parameters.
//!
//! Each curve is reduced to the triangle `[R  Qᵀr]` of its QR factorization, which has its `JᵀJ` and its
//! gradient in as many rows as it has parameters. With the curve's own parameters first,
//!
//! ```text
//! R = [ A  B ]    own
//!     [ 0  C ]    shared
//! ```
//!
//! These are the row blocks of a Jacobian whose leading columns the Schur solver eliminates. The unknowns
//! are the own parameters of one curve after another, and then the shared ones.

use super::curve::Curves;
use super::evaluation::{CurveEvaluator, CurvePoint, Derivatives};
use super::fit::FitStatus;
use super::fitter::Observer;
use super::loading::{Loader, Setup, Start};
use super::reduction::Reduced;
use super::results::{FirstError, Slot};
use super::threads::{batch_observer, team_for};
use super::totals::{SampleSums, Totals};
use super::uncertainty::{InverseFactor, Scale};
use crate::minimize::{IterationSummary, Model, Objective, Outcome, Stop, Subproblem, TrustRegion};
use crate::program::{Bounds, advance_within};
use piazzi_base::dispatch::Dispatcher;
use piazzi_base::error::{Error, Result, require};
use piazzi_base::memory::{split_lengths, zeroed_vec};
use piazzi_base::suspend::complete;
use piazzi_base::threads::{Team, even_ranges};
use piazzi_base::vectors::all_finite;
use piazzi_linear::{
    Jacobian, LinearOptions, LinearSolver, LinearSolverType, Solved, Structure, StructureBuilder,
    System, Triangle, create_solver,
};
use std::ops::Range;

/// One thread's memory.
struct Member {
    evaluator: CurveEvaluator,
    loader: Loader,
    start: Start,
    reduced: Reduced,
}

impl Member {
    fn new(setup: &Setup, num_samples: usize) -> Result<Self> {
        let mut reduced = Reduced::new(setup.free.len())?;
        reduced.has_triangle = true;
        let evaluator = CurveEvaluator::new(setup, num_samples, Team::SOLO)?;
        Ok(Self { evaluator, loader: Loader::default(), start: Start::default(), reduced })
    }

    /// Reduces `curve` with its last free parameters at `values`. Returns the number of its samples.
    fn reduce<'a>(
        &mut self,
        setup: &Setup,
        curve: Curves,
        values: impl DoubleEndedIterator<Item = &'a f64>,
        is_information: bool,
    ) -> Result<usize> {
        self.start.load(setup, &curve)?;
        setup
            .free
            .iter()
            .rev()
            .zip(values.rev())
            .for_each(|(&index, &value)| self.start.parameters[index] = value);
        let samples = &self.loader.load(setup, curve)?;
        self.reduced.is_information = is_information;
        self.evaluator.reduce(
            CurvePoint { setup, samples, start: &self.start },
            Derivatives::Accurate,
            &mut self.reduced,
        )?;
        Ok(samples.curve.num_samples)
    }
}

/// All curves at one point.
struct GlobalLinearization {
    x: Vec<f64>,
    /// For each curve: the own and then the shared columns of its `R`, each as a row-major cell.
    values: Vec<f64>,
    residuals: Vec<f64>,
    sums: Vec<SampleSums>,
}

impl GlobalLinearization {
    fn new(count: usize, n: usize) -> Result<Self> {
        const PURPOSE: &str = "a fit with shared parameters";
        Ok(Self {
            x: Vec::new(),
            values: zeroed_vec(count * n * n, PURPOSE)?,
            residuals: zeroed_vec(count * n, PURPOSE)?,
            sums: vec![SampleSums::default(); count],
        })
    }

    fn cost(&self) -> f64 {
        self.sums.iter().map(|sums| sums.cost).sum()
    }
}

/// Where a curve's `R` has entry `(i, j)` among its values.
fn place(n: usize, num_own: usize, i: usize, j: usize) -> usize {
    if j < num_own { i * num_own + j } else { n * num_own + i * (n - num_own) + j - num_own }
}

/// Copies some rows of a curve's `R`.
fn copy_rows(setup: &Setup, rows: Range<usize>, values: &[f64], target: &mut Triangle) {
    let n = setup.free.len();
    let num_own = setup.num_own();
    for i in rows {
        (i..n).for_each(|j| target.row_mut(i)[j] = values[place(n, num_own, i, j)]);
    }
}

/// Stores a curve's `R` among its values.
fn store_rows(setup: &Setup, triangle: &Triangle, values: &mut [f64]) {
    let n = setup.free.len();
    let num_own = setup.num_own();
    for i in 0..n {
        (i..n).for_each(|j| values[place(n, num_own, i, j)] = triangle.row(i)[j]);
    }
}

/// The squared norm of a column of a curve's `R`.
fn column_square(setup: &Setup, values: &[f64], j: usize) -> f64 {
    let n = setup.free.len();
    let num_own = setup.num_own();
    (0..=j).map(|i| values[place(n, num_own, i, j)].powi(2)).sum()
}

pub(super) struct GlobalFit<'a, 'b> {
    pub setup: &'a Setup<'a>,
    /// The curves that take part.
    curves: &'a [Curves<'a>],
    team: Team,
    members: Vec<Member>,
    pub bounds: Bounds,
    pub structure: Structure,
    solver: Box<dyn LinearSolver>,
    current: GlobalLinearization,
    candidate: GlobalLinearization,
    observer: &'a mut Observer<'b>,
}

/// What the minimization of a global fit finds besides the parameters.
pub(super) struct Solution {
    pub outcome: Outcome,
    /// The unknowns on which the cost does not depend.
    pub flat: Vec<usize>,
    pub totals: Totals,
}

/// Minimizes a global fit from the unknowns that it is given: here alone, or together with other processes.
pub(super) type Minimize<'a> = dyn FnMut(&mut GlobalFit, &mut [f64]) -> Result<Solution> + 'a;

pub(super) fn minimize_alone(fit: &mut GlobalFit, x: &mut [f64]) -> Result<Solution> {
    let mut minimizer = TrustRegion::default();
    let outcome = match fit.curves {
        [] => Outcome { stop: Stop::NothingToOptimize, cost: 0.0, iterations: 0 },
        _ => complete(minimizer.minimize(&fit.setup.options.solver, fit, x))?,
    };
    Ok(Solution { outcome, flat: minimizer.flat_coordinates().to_vec(), totals: fit.totals_at(x)? })
}

/// Fits all curves together, and fills their `slots`.
pub(super) fn fit_together<'a>(
    setup: &Setup,
    all: &Curves,
    dispatcher: &Dispatcher,
    slots: impl Iterator<Item = Slot<'a>>,
    first_error: &FirstError,
    minimize: &mut Minimize,
) -> Result<()> {
    require!(
        setup.options.solver.linear_solver_type == LinearSolverType::Auto,
        "linear_solver_type must be AUTO with shared parameters, which are fitted by the Schur solver"
    );
    let (own, shared) = setup.free.split_at(setup.num_own());
    let mut member = Member::new(setup, all.num_samples)?;
    let mut x = Vec::new();
    let mut bounds = Bounds::default();
    let (shared_start, shared_bounds) = shared_start(setup, all, &mut member.start)?;
    let mut curves = Vec::new();
    let mut kept_slots = Vec::new();
    for (index, mut slot) in slots.enumerate() {
        let curve = all.member(setup.model, index);
        match member.reduce(setup, curve, shared_start.iter(), false) {
            Err(error) => slot.fail(index, error, first_error)?,
            Ok(_)
                if !(member.reduced.cost.is_finite()
                    && (0..setup.free.len())
                        .all(|i| member.reduced.gram.square(i).is_finite())) =>
            {
                slot.parameters.copy_from_slice(&member.start.parameters);
                slot.covariance.fill(f64::NAN);
            }
            Ok(_) => {
                x.extend(own.iter().map(|&index| member.start.parameters[index]));
                bounds
                    .iter_mut()
                    .zip(&member.start.bounds)
                    .for_each(|(all, side)| all.extend(own.iter().map(|&index| side[index])));
                curves.push(curve);
                kept_slots.push(slot);
            }
        }
        if !dispatcher.check_in(0) {
            return Ok(());
        }
    }
    x.extend(shared_start);
    bounds.iter_mut().zip(shared_bounds).for_each(|(all, side)| all.extend(side));

    let team = team_for(setup, all);
    let structure = arrow_structure(curves.len(), own.len(), shared.len())?;
    let linear = LinearOptions {
        solver: if own.is_empty() {
            LinearSolverType::DenseNormalCholesky
        } else {
            LinearSolverType::DenseSchur
        },
        ..Default::default()
    };
    let mut fit = GlobalFit {
        setup,
        curves: &curves,
        members: (0..team.portions())
            .map(|_| Member::new(setup, all.num_samples))
            .collect::<Result<_>>()?,
        team,
        bounds,
        solver: create_solver(&Team::SOLO, &structure, &linear)?,
        structure,
        current: GlobalLinearization::new(curves.len(), setup.free.len())?,
        candidate: GlobalLinearization::new(curves.len(), setup.free.len())?,
        observer: &mut batch_observer(setup, usize::MAX, dispatcher),
    };
    let Solution { outcome, flat, totals } = minimize(&mut fit, &mut x)?;
    fit.report(&x, &flat, outcome.stop, totals, &mut kept_slots)?;
    kept_slots.iter_mut().for_each(|slot| *slot.num_iterations = outcome.iterations);
    Ok(())
}

/// The start of each shared parameter, and the bounds that all curves allow.
fn shared_start(setup: &Setup, all: &Curves, start: &mut Start) -> Result<(Vec<f64>, Bounds)> {
    let shared = &setup.free[setup.num_own()..];
    let mut values = vec![Vec::new(); shared.len()];
    let mut lower = vec![f64::NEG_INFINITY; shared.len()];
    let mut upper = vec![f64::INFINITY; shared.len()];
    for curve in 0..setup.num_curves {
        if start.load(setup, &all.member(setup.model, curve)).is_ok() {
            for (k, &index) in shared.iter().enumerate() {
                values[k].push(start.parameters[index]);
                lower[k] = lower[k].max(start.bounds[0][index]);
                upper[k] = upper[k].min(start.bounds[1][index]);
            }
        }
    }
    let median = |(k, values): (usize, &mut Vec<f64>)| {
        require!(
            lower[k] <= upper[k],
            "no value of the shared parameter {} is within the bounds of all curves",
            shared[k]
        );
        values.sort_by(f64::total_cmp);
        Ok(values.get(values.len() / 2).map_or(f64::NAN, |value| value.clamp(lower[k], upper[k])))
    };
    Ok((values.iter_mut().enumerate().map(median).collect::<Result<_>>()?, [lower, upper]))
}

fn arrow_structure(count: usize, num_own: usize, num_shared: usize) -> Result<Structure> {
    let num_leading = if num_own > 0 { count } else { 0 };
    let widths = std::iter::repeat_n(num_own, num_leading).chain([num_shared]);
    let mut builder = StructureBuilder::new(widths, num_leading, count, count + num_leading, 1)?;
    for curve in 0..count {
        let blocks = [curve as u32, num_leading as u32];
        builder.push(num_own + num_shared, &blocks[usize::from(num_own == 0)..])?;
    }
    Ok(builder.finish())
}

impl GlobalFit<'_, '_> {
    /// The Jacobian at the current point.
    pub fn jacobian(&self) -> Jacobian<'_> {
        Jacobian::stored(&self.structure, &self.current.values)
    }

    /// Evaluates at `x` into the candidate.
    fn evaluate(&mut self, x: &[f64], is_information: bool) -> Result<()> {
        let setup = self.setup;
        let curves = self.curves;
        let n = setup.free.len();
        let num_own = setup.num_own();
        let GlobalLinearization { x: point, values, residuals, sums } = &mut self.candidate;
        point.clear();
        let ranges = even_ranges(curves.len(), self.members.len());
        let lengths =
            |each: usize| ranges.clone().map(move |range: Range<usize>| range.len() * each);
        let results = split_lengths(values, lengths(n * n))
            .zip(split_lengths(residuals, lengths(n)))
            .zip(split_lengths(sums, lengths(1)));
        self.team.try_map(
            self.members.iter_mut().zip(ranges.clone()).zip(results),
            |((member, range), ((values, residuals), sums))| {
                for (k, curve) in range.enumerate() {
                    let parameters =
                        x[curve * num_own..][..num_own].iter().chain(&x[curves.len() * num_own..]);
                    let num_samples =
                        member.reduce(setup, curves[curve], parameters, is_information)?;
                    let Reduced { triangle, cost, influence, .. } = &member.reduced;
                    store_rows(setup, triangle, &mut values[k * n * n..]);
                    (0..n).for_each(|i| residuals[k * n + i] = triangle.row(i)[n]);
                    sums[k] = SampleSums { cost: *cost, influence: *influence, num_samples };
                }
                Ok::<_, Error>(())
            },
        )?;
        point.extend_from_slice(x);
        Ok(())
    }

    /// Evaluates at the solution `x`, and adds up what the covariances need of all curves.
    ///
    /// If a curve's own columns are dependent, `A` has a pivot of rounding errors. Its row of `B` then
    /// holds information on the shared parameters that belongs in `C`, and a ridge moves it there.
    pub fn totals_at(&mut self, x: &[f64]) -> Result<Totals> {
        self.evaluate(x, true)?;
        let n = self.setup.free.len();
        let num_own = self.setup.num_own();
        let mut totals = Totals::new(self.setup)?;
        let mut triangle = Triangle::new(n)?;
        let mut shared_rows = Triangle::new(n)?;
        let mut factor = InverseFactor::new(self.setup)?;
        for (values, &sums) in self.candidate.values.chunks_mut(n * n).zip(&self.candidate.sums) {
            let squares: Vec<f64> = (0..n).map(|j| column_square(self.setup, values, j)).collect();
            copy_rows(self.setup, 0..n, values, &mut triangle);
            factor.add_ridge(&triangle, num_own, |j| squares[j]);
            store_rows(self.setup, &factor.damped, values);
            copy_rows(self.setup, num_own..n, values, &mut shared_rows);
            totals.add(&shared_rows, &squares[num_own..], sums, 1);
        }
        Ok(totals)
    }

    /// Fills the slots from the candidate, which is at the solution `x`.
    ///
    /// Eliminating a curve's own parameters leaves its `C`. All of them together determine the shared
    /// parameters, so with their joint triangle in place of `C`, a curve's `R` has its marginal covariance.
    fn report(
        &mut self,
        x: &[f64],
        flat: &[usize],
        stop: Stop,
        totals: Totals,
        slots: &mut [Slot],
    ) -> Result<()> {
        let setup = self.setup;
        let n = setup.free.len();
        let num_own = setup.num_own();
        let first_shared = slots.len() * num_own;
        let GlobalLinearization { values, sums, .. } = &self.candidate;
        let Totals { mut joint, squares, sums: all, num_curves, .. } = totals;
        let num_unknowns = num_curves * num_own + n - num_own;
        let scale = Scale::new(setup, all.cost, all.influence, all.num_samples, num_unknowns);
        let mut factor = InverseFactor::new(setup)?;

        let start = &mut self.members[0].start;
        for (curve, slot) in slots.iter_mut().enumerate() {
            let unknown = |i: usize| {
                if i < num_own { curve * num_own + i } else { first_shared + i - num_own }
            };
            start.load(setup, &self.curves[curve])?;
            for (i, &index) in setup.free.iter().enumerate() {
                start.parameters[index] = x[unknown(i)];
                start
                    .bounds
                    .iter_mut()
                    .zip(&self.bounds)
                    .for_each(|(side, all)| side[index] = all[unknown(i)]);
            }
            slot.parameters.copy_from_slice(&start.parameters);
            start.mark_bounds(&setup.free, slot.parameters, slot.at_bound);

            let values = &values[curve * n * n..];
            copy_rows(setup, 0..num_own, values, &mut joint);
            let square = |j: usize| {
                j.checked_sub(num_own)
                    .map_or_else(|| column_square(setup, values, j), |k| squares[k])
            };
            factor.set(&joint, n, square);
            let flat: Vec<usize> =
                (0..n).filter(|&i| flat.binary_search(&unknown(i)).is_ok()).collect();
            let is_determined = factor.write_covariance(
                &setup.free,
                square,
                &flat,
                scale.covariance,
                slot.covariance,
            );
            *slot.status = FitStatus::new(stop, is_determined);
            *slot.cost = sums[curve].cost;
            *slot.degrees_of_freedom = sums[curve].num_samples as i64 - num_own as i64;
        }
        Ok(())
    }
}

impl Objective for GlobalFit<'_, '_> {
    fn tangent_size(&self) -> usize {
        self.structure.num_columns()
    }

    async fn cost(&mut self, x: &[f64]) -> Result<f64> {
        self.evaluate(x, false)?;
        Ok(self.candidate.cost())
    }

    async fn linearize(
        &mut self,
        x: &[f64],
        gradient: &mut [f64],
        squares: &mut [f64],
    ) -> Result<f64> {
        if self.current.x != x {
            if self.candidate.x != x {
                self.evaluate(x, false)?;
            }
            std::mem::swap(&mut self.current, &mut self.candidate);
        }
        self.jacobian().gradient_and_squares(&self.current.residuals, gradient, squares)?;
        let cost = self.current.cost();
        Ok(if cost.is_finite() && all_finite(gradient) && all_finite(squares) {
            cost
        } else {
            f64::NAN
        })
    }

    fn plus(&mut self, x: &[f64], step: &[f64], moved: &mut [f64]) -> Result<()> {
        let [lower, upper] = &self.bounds;
        (0..x.len()).for_each(|i| moved[i] = advance_within(x[i], step[i], lower[i], upper[i]));
        Ok(())
    }

    fn has_exact_derivatives(&self) -> bool {
        self.setup.model.cost.is_exact()
    }

    fn observe(&mut self, iteration: &IterationSummary, _: &[f64]) -> Result<Option<Stop>> {
        (self.observer)(iteration)
    }
}

impl Model for GlobalFit<'_, '_> {
    fn solve(
        &mut self,
        Subproblem { gradient, shift, damping, scale }: Subproblem,
        x: &mut [f64],
    ) -> Result<Option<Solved>> {
        let jacobian = Jacobian::stored(&self.structure, &self.current.values);
        let system = System {
            jacobian,
            residuals: &self.current.residuals,
            shift,
            gradient,
            damping,
            scale,
            is_new: true,
        };
        self.solver.solve(&Team::SOLO, &system, x)
    }

    fn normal_product(&mut self, x: &[f64], product: &mut [f64]) -> Result<f64> {
        self.jacobian().normal_product(&Team::SOLO, x, product)
    }

    fn squares_the_jacobian(&self) -> bool {
        true
    }

    fn step_limits(&self, x: &[f64], limits: &mut Bounds) -> bool {
        for (limits, bounds) in limits.iter_mut().zip(&self.bounds) {
            limits.clear();
            limits.extend(bounds.iter().zip(x).map(|(bound, x)| bound - x));
        }
        limits.iter().flatten().any(|limit| limit.is_finite())
    }
}
