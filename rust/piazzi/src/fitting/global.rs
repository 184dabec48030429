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
use super::weights::LEAST_MEAN;
use crate::minimize::{
    BlockEvaluator, BlockJacobian, Composite, Evaluator, IterationSummary, Linearizations, Outcome,
    Properties, SparseSystem, Stop, TrustRegion,
};
use crate::program::{Bounds, advance_within};
use piazzi_base::dispatch::Dispatcher;
use piazzi_base::error::{Error, Result, require};
use piazzi_base::memory::{split_lengths, zeroed_vec};
use piazzi_base::sorting::{rank_of, sort_by_rank};
use piazzi_base::suspend::complete;
use piazzi_base::threads::{Team, even_ranges};
use piazzi_linear::{
    Jacobian, LinearOptions, LinearSolverType, Structure, StructureBuilder, Triangle, create_solver,
};
use std::ops::Range;
use std::task::Poll;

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
        // The floor that `Fitter::covariance` explains.
        let floor = 1.0 / samples.curve.num_samples as f64;
        self.reduced.least_mean = if is_information { floor } else { LEAST_MEAN };
        self.evaluator.reduce(
            CurvePoint { setup, samples, start: &self.start },
            Derivatives::Accurate,
            &mut self.reduced,
        )?;
        Ok(samples.curve.num_samples)
    }
}

/// All curves at one point.
pub(super) struct GlobalLinearization {
    /// For each curve: the own and then the shared columns of its `R`, each as a row-major cell.
    values: Vec<f64>,
    residuals: Vec<f64>,
    sums: Vec<SampleSums>,
}

impl GlobalLinearization {
    fn new(count: usize, n: usize) -> Result<Self> {
        const PURPOSE: &str = "a fit with shared parameters";
        Ok(Self {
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
    structure: Structure,
    observer: &'a mut Observer<'b>,
}

pub(super) type GlobalObjective<'a, 'b, 'c> = Composite<'c, GlobalFit<'a, 'b>, SparseSystem>;

/// What the minimization of a global fit finds besides the parameters.
pub(super) struct Solution {
    pub outcome: Outcome,
    /// The unknowns on which the cost does not depend.
    pub flat: Vec<usize>,
    pub totals: Totals,
}

/// Minimizes a global fit from the unknowns that it is given: here alone, or together with other processes.
pub(super) type Minimize<'a> = dyn FnMut(&mut GlobalObjective, &mut [f64]) -> Result<Solution> + 'a;

pub(super) fn minimize_alone(fit: &mut GlobalObjective, x: &mut [f64]) -> Result<Solution> {
    let mut minimizer = TrustRegion::default();
    let outcome = match fit.evaluator.curves {
        [] => Outcome { stop: Stop::NothingToOptimize, cost: 0.0, iterations: 0 },
        _ => complete(minimizer.minimize(&fit.evaluator.setup.options.solver, fit, x))?,
    };
    Ok(Solution {
        outcome,
        flat: minimizer.flat_coordinates().to_vec(),
        totals: totals_at(fit, x)?,
    })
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
    let system = SparseSystem::new(Some(create_solver(&Team::SOLO, &structure, &linear)?));
    let linearization = || GlobalLinearization::new(curves.len(), setup.free.len());
    let mut linearizations = Linearizations::new(linearization()?, Some(linearization()?));
    let evaluator = GlobalFit {
        setup,
        curves: &curves,
        members: (0..team.portions())
            .map(|_| Member::new(setup, all.num_samples))
            .collect::<Result<_>>()?,
        team,
        bounds,
        structure,
        observer: &mut batch_observer(setup, usize::MAX, dispatcher),
    };
    let mut fit = Composite::new(evaluator, system, &mut linearizations);
    let Solution { outcome, flat, totals } = minimize(&mut fit, &mut x)?;
    fit.evaluator.report(
        fit.linearizations.current(),
        &x,
        &flat,
        outcome.stop,
        totals,
        &mut kept_slots,
    )?;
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
        sort_by_rank(values, |&value| rank_of(value));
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
    /// Sets `target`, and returns the cost.
    fn evaluate(
        &mut self,
        x: &[f64],
        is_information: bool,
        target: &mut GlobalLinearization,
    ) -> Result<f64> {
        let setup = self.setup;
        let curves = self.curves;
        let n = setup.free.len();
        let num_own = setup.num_own();
        let GlobalLinearization { values, residuals, sums } = target;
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
        Ok(target.cost())
    }

    /// Fills the slots from the linearization `at` the solution `x`.
    ///
    /// Eliminating a curve's own parameters leaves its `C`. All of them together determine the shared
    /// parameters, so with their joint triangle in place of `C`, a curve's `R` has its marginal covariance.
    fn report(
        &mut self,
        at: &GlobalLinearization,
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
        let GlobalLinearization { values, sums, .. } = at;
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

/// Evaluates at the solution `x`, and adds up what the covariances need of all curves.
///
/// If a curve's own columns are dependent, `A` has a pivot of rounding errors. Its row of `B` then
/// holds information on the shared parameters that belongs in `C`, and a ridge moves it there.
pub(super) fn totals_at(fit: &mut GlobalObjective, x: &[f64]) -> Result<Totals> {
    let setup = fit.evaluator.setup;
    fit.linearizations.forget();
    let at = fit.linearizations.current_mut();
    fit.evaluator.evaluate(x, true, at)?;
    let n = setup.free.len();
    let num_own = setup.num_own();
    let mut totals = Totals::new(setup)?;
    let mut triangle = Triangle::new(n)?;
    let mut shared_rows = Triangle::new(n)?;
    let mut factor = InverseFactor::new(setup)?;
    for (values, &sums) in at.values.chunks_mut(n * n).zip(&at.sums) {
        let squares: Vec<f64> = (0..n).map(|j| column_square(setup, values, j)).collect();
        copy_rows(setup, 0..n, values, &mut triangle);
        factor.add_ridge(&triangle, num_own, |j| squares[j]);
        store_rows(setup, &factor.damped, values);
        copy_rows(setup, num_own..n, values, &mut shared_rows);
        totals.add(&shared_rows, &squares[num_own..], sums, 1);
    }
    Ok(totals)
}

impl Evaluator for GlobalFit<'_, '_> {
    type Linearization = GlobalLinearization;

    fn properties(&self) -> Properties {
        Properties {
            tangent_size: self.structure.num_columns(),
            has_exact_derivatives: self.setup.model.cost.is_exact(),
            ..Properties::default()
        }
    }

    fn has_numeric_derivatives(&self) -> bool {
        self.setup.model.cost.is_numeric()
    }

    fn always_linearizes(&self) -> bool {
        true
    }

    fn cost(&mut self, x: &[f64], _: Option<&mut GlobalLinearization>) -> Result<Poll<f64>> {
        self.linearize(x, &mut GlobalLinearization::new(self.curves.len(), self.setup.free.len())?)
    }

    fn linearize(&mut self, x: &[f64], target: &mut GlobalLinearization) -> Result<Poll<f64>> {
        self.evaluate(x, false, target).map(Poll::Ready)
    }

    fn read_gradient(
        &mut self,
        at: &mut GlobalLinearization,
        gradient: &mut [f64],
        squares: &mut [f64],
    ) -> Result<()> {
        Jacobian::stored(&self.structure, &at.values).gradient_and_squares(
            &at.residuals,
            gradient,
            squares,
        )
    }

    fn plus(&mut self, x: &[f64], step: &[f64], moved: &mut [f64]) -> Result<()> {
        let [lower, upper] = &self.bounds;
        (0..x.len()).for_each(|i| moved[i] = advance_within(x[i], step[i], lower[i], upper[i]));
        Ok(())
    }

    fn step_limits(&self, _: &GlobalLinearization, x: &[f64], limits: &mut Bounds) -> bool {
        for (limits, bounds) in limits.iter_mut().zip(&self.bounds) {
            limits.clear();
            limits.extend(bounds.iter().zip(x).map(|(bound, x)| bound - x));
        }
        limits.iter().flatten().any(|limit| limit.is_finite())
    }

    fn set_least_stiffness(&mut self, least: f64) {
        self.members.iter_mut().for_each(|member| member.reduced.least_stiffness = least);
    }

    fn observe(&mut self, iteration: &IterationSummary, _: &[f64]) -> Result<Option<Stop>> {
        (self.observer)(iteration)
    }
}

impl BlockEvaluator for GlobalFit<'_, '_> {
    fn with_jacobian<R>(
        &self,
        at: &GlobalLinearization,
        visit: impl FnOnce(BlockJacobian) -> R,
    ) -> R {
        let jacobian = Jacobian::stored(&self.structure, &at.values);
        visit(BlockJacobian { team: &Team::SOLO, jacobian, residuals: &at.residuals })
    }
}
