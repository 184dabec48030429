//! Finds the rigid motions of the world that some residual blocks cannot see.
//!
//! Nothing says which values are positions, velocities or biases. So blocks that stand in the same argument of
//! a cost are taken to be alike, and every assignment of roles to their parts is tried: first which parts a
//! shift moves, and then which others a turn does. The assignment with the largest null space of `J` wins, if
//! the residuals themselves prove unchanged by a finite motion, from a point in general position.

use super::edit::Problem;
use super::sample::SampleRequest;
use crate::modelling::{MotionRole, Origin, RigidMotion, Symmetry, Twist, ValueKind};
use nalgebra::DMatrix;
use piazzi_base::disjoint_sets::DisjointSets;
use piazzi_base::error::{Error, Result};
use piazzi_base::id::ResidualBlockId;
use piazzi_base::interrupt::poll;
use piazzi_base::vectors::{add_scaled, norm};
use piazzi_linear::{BlockRows, Triangle, singular_pairs};
use rustc_hash::FxHashMap;
use std::array::from_fn;

/// All subsets of the kinds of parts are tried, so there may be only so many kinds.
const MAX_KINDS: usize = 12;
/// The angle of the finite motion: far beyond first order, and short of any half turn.
const TRIAL_ANGLE: f64 = 0.3;
/// It may change the residuals by this fraction of what its parts alone would.
const UNCHANGED: f64 = 1e-6;
/// The blocks are first moved apart, so that each changes the residuals by 1, or by this fraction of that. A
/// symmetry that holds only because points coincide then fails by a wide margin.
const SCATTER: f64 = 1e-4;
/// A lever arm between two far points is known to about this fraction of their distance from the origin.
const LEVER_ROUNDING: f64 = 100.0 * f64::EPSILON;

/// The linear model of some residual blocks.
pub(super) struct LinearRows<'a> {
    pub users: &'a [ResidualBlockId],
    pub rows: &'a [BlockRows],
    /// The variable blocks, as the rows number them.
    pub slots: &'a [u32],
    pub origins: &'a [Origin],
    /// The relative error of the derivatives.
    pub resolution: f64,
}

/// The same values in all blocks of a class, with the role that they have if they move.
struct PartKind {
    class: usize,
    start: usize,
    role: MotionRole,
}

/// The motions of the plane or of space, on one linear model.
struct MotionSearch<'a> {
    model: &'a LinearRows<'a>,
    classes: &'a [usize],
    dimension: usize,
    kinds: Vec<PartKind>,
    centre: [f64; 3],
}

/// How the residuals change if one kind of part alone follows one twist, for a list of such pairs.
struct Responses {
    /// The triangle of the matrix with a column for each pair.
    triangle: Triangle,
    /// The squared norm that each column would have if nothing in it cancelled.
    squares: Vec<f64>,
}

/// Motions that leave the linear model unchanged.
#[derive(Default)]
struct NullMotions {
    /// The kinds that take part, as bits.
    kinds: u32,
    /// Each changes the residuals by about 1 if nothing cancels.
    generators: Vec<Twist>,
    /// The change for a turn by one radian if nothing cancels, or zero if they are only shifts.
    turn_size: f64,
}

fn unit_twist(axis: usize) -> Twist {
    from_fn(|k| f64::from(k == axis))
}

fn members(set: u32) -> impl Iterator<Item = usize> + Clone {
    (0..MAX_KINDS).filter(move |kind| set >> kind & 1 == 1)
}

impl LinearRows<'_> {
    /// The values of all blocks, after a step in each coordinate that changes the residuals by about `size`.
    fn scattered(&self, size: f64) -> Result<Vec<f64>> {
        let mut squares: Vec<Vec<f64>> =
            self.origins.iter().map(|origin| vec![0.0; origin.tangent_size()]).collect();
        for BlockRows { blocks, matrix } in self.rows {
            let mut columns = matrix.column_iter();
            for &block in blocks {
                squares[block]
                    .iter_mut()
                    .zip(&mut columns)
                    .for_each(|(square, column)| *square += column.norm_squared());
            }
        }
        let mut random = fastrand::Rng::with_seed(0);
        let mut values = Vec::new();
        for (origin, squares) in self.origins.iter().zip(squares) {
            let step = |&square: &f64| {
                if square > 0.0 { (random.f64() - 0.5) * size / square.sqrt() } else { 0.0 }
            };
            let step: Vec<f64> = squares.iter().map(step).collect();
            let mut moved = origin.point.clone();
            match &origin.manifold {
                Some(manifold) => manifold.plus(&origin.point, &step, &mut moved)?,
                None => add_scaled(&mut moved, 1.0, &step),
            }
            values.extend(moved);
        }
        Ok(values)
    }
}

impl Problem {
    /// The symmetry of the model's blocks from `first_kept` on, if a linear prior would not have it anyway.
    pub(super) fn free_motions(
        &self,
        model: &LinearRows,
        first_kept: usize,
    ) -> Result<Option<Symmetry>> {
        if self.evaluation_callback.is_some() {
            // The costs might answer from a cache of the present values.
            return Ok(None);
        }
        let classes = self.classes_of(model)?;
        let mut best: Option<Symmetry> = None;
        for dimension in [3, 2] {
            let Some(mut search) = MotionSearch::new(model, &classes, dimension) else { continue };
            let shifts = search.shifts()?;
            search.settle_points(shifts.kinds);
            for found in [search.turns(shifts.kinds)?, shifts] {
                let num_known = best.as_ref().map_or(0, |best| best.generators.len());
                let is_linear = found.turn_size == 0.0
                    && model.origins[first_kept..].iter().all(|origin| origin.manifold.is_none());
                if found.generators.len() > num_known
                    && !is_linear
                    && self.is_unchanged(model, &search.symmetry(&found, 0), found.turn_size)?
                {
                    best = Some(search.symmetry(&found, first_kept));
                }
            }
        }
        Ok(best)
    }

    /// For each block, one that stands for all that are alike.
    fn classes_of(&self, model: &LinearRows) -> Result<Vec<usize>> {
        let mut classes = DisjointSets::new(model.slots.len());
        let mut firsts = FxHashMap::default();
        for (block, &slot) in model.slots.iter().enumerate() {
            let mut uses = Vec::new();
            for user in self.residuals.users_of(slot) {
                let (group, member) = self.residuals.get(user)?;
                let argument = group.blocks_of(member).iter().position(|&other| other == slot);
                let is_prior = group.run_of(member).cost.prior().is_some();
                uses.extend((!is_prior).then_some((user.group, argument)));
            }
            // Blocks that only priors use are told apart by their form alone.
            uses.extend(uses.is_empty().then_some((0, None)));
            uses.dedup();
            let form = model.origins[block].layout();
            for own in uses {
                classes
                    .join(block as u32, *firsts.entry((own, form.clone())).or_insert(block as u32));
            }
        }
        Ok((0..model.slots.len()).map(|block| classes.find(block as u32) as usize).collect())
    }

    /// Whether a finite motion of all the model's blocks leaves its residuals as they are.
    fn is_unchanged(
        &self,
        model: &LinearRows,
        symmetry: &Symmetry,
        turn_size: f64,
    ) -> Result<bool> {
        let size = if turn_size > 0.0 { TRIAL_ANGLE * turn_size } else { 1.0 };
        let weights: Vec<f64> = (0..6).map(|k| size / f64::from(k + 2).sqrt()).collect();
        let values = model.scattered((SCATTER * size).max(1.0))?;
        let moved = symmetry.moved(RigidMotion::along(symmetry.twist(&weights)), &values);
        let mut ranges = FxHashMap::default();
        let mut end = 0;
        for (&slot, origin) in model.slots.iter().zip(model.origins) {
            ranges.insert(slot, end..end + origin.point.len());
            end += origin.point.len();
        }
        let residuals_at = |values: &[f64]| {
            let mut residuals = Vec::new();
            let at = |slot: u32| &values[ranges[&slot].clone()];
            let request =
                SampleRequest { blocks: model.users, apply_loss: false, linearize_at: Some(&at) };
            self.sample(request, |sample| {
                residuals.extend_from_slice(sample.residuals);
                Ok(())
            })?;
            Ok::<_, Error>(residuals)
        };
        let both = residuals_at(&moved).and_then(|after| Ok((after, residuals_at(&values)?)));
        let (mut changes, before) = match both {
            Err(Error::Evaluation(_) | Error::Callback(_)) => return Ok(false),
            both => both?,
        };
        add_scaled(&mut changes, -1.0, &before);
        Ok(norm(&changes) <= UNCHANGED * size)
    }
}

impl<'a> MotionSearch<'a> {
    /// `None` if the blocks cannot be of this dimension, or are of too many kinds.
    fn new(model: &'a LinearRows<'a>, classes: &'a [usize], dimension: usize) -> Option<Self> {
        let mut kinds = Vec::new();
        for class in (0..classes.len()).filter(|&block| classes[block] == block) {
            let mut start = 0;
            for value_kind in model.origins[class].layout() {
                let mut add =
                    |offset, role| kinds.push(PartKind { class, start: start + offset, role });
                match value_kind {
                    ValueKind::Plain(len) => {
                        (0..len / dimension)
                            .for_each(|k| add(k * dimension, MotionRole::Direction));
                        if dimension == 2 && len % 2 == 1 {
                            add(len - 1, MotionRole::PlainAngle);
                        }
                    }
                    ValueKind::Rotation(role) if role.is_quaternion() == (dimension == 3) => {
                        add(0, role)
                    }
                    ValueKind::Rotation(_) => return None,
                    ValueKind::Other(_) => {}
                }
                start += value_kind.len();
            }
        }
        let is_possible = (1..=MAX_KINDS).contains(&kinds.len());
        is_possible.then_some(Self { model, classes, dimension, kinds, centre: [0.0; 3] })
    }

    fn blocks_of(&self, kind: usize) -> impl Iterator<Item = usize> {
        (0..self.classes.len()).filter(move |&block| self.classes[block] == self.kinds[kind].class)
    }

    /// Makes `points` positions, and puts the centre among them.
    fn settle_points(&mut self, points: u32) {
        members(points).for_each(|kind| self.kinds[kind].role = MotionRole::Point);
        let mut sum = [0.0; 3];
        let mut count = 0.0f64;
        for kind in members(points) {
            for block in self.blocks_of(kind) {
                let point = &self.model.origins[block].point[self.kinds[kind].start..];
                (0..self.dimension).for_each(|k| sum[k] += point[k]);
                count += 1.0;
            }
        }
        self.centre = sum.map(|sum| sum / count.max(1.0));
    }

    /// For each kind in turn, those to the twists along `axes`. A vector is shifted as if it were a position.
    fn responses(&self, axes: &[usize]) -> Result<Responses> {
        let width = self.kinds.len() * axes.len();
        let mut fields = Vec::new();
        for (origin, &class) in self.model.origins.iter().zip(self.classes) {
            let mut field = DMatrix::zeros(origin.point.len(), width);
            for (column, values) in field.as_mut_slice().chunks_mut(origin.point.len()).enumerate()
            {
                let PartKind { class: own, start, role } = self.kinds[column / axes.len()];
                let axis = axes[column % axes.len()];
                if own == class {
                    let role = if axis < 3 && role == MotionRole::Direction {
                        MotionRole::Point
                    } else {
                        role
                    };
                    let range = start..start + role.len(self.dimension);
                    values[range.clone()].copy_from_slice(&origin.point[range.clone()]);
                    role.to_velocity(&unit_twist(axis), &self.centre, &mut values[range]);
                }
            }
            let is_moved = self.kinds.iter().any(|kind| kind.class == class);
            fields.push(match origin.manifold.as_ref().filter(|_| is_moved) {
                Some(manifold) => {
                    let mut transposed = DMatrix::zeros(origin.point.len(), origin.tangent_size());
                    manifold.minus_jacobian(&origin.point, transposed.as_mut_slice())?;
                    transposed.tr_mul(&field)
                }
                None => field.resize_vertically(origin.tangent_size(), 0.0),
            });
        }
        let mut found = Responses { triangle: Triangle::new(width)?, squares: vec![0.0; width] };
        for BlockRows { blocks, matrix } in self.model.rows {
            poll()?;
            let mut sum = DMatrix::zeros(matrix.nrows(), width + 1);
            let mut first = 0;
            for field in blocks.iter().map(|&block| &fields[block]) {
                let term = matrix.columns(first, field.nrows()) * field;
                first += field.nrows();
                for (column, term) in term.column_iter().enumerate() {
                    found.squares[column] += term.norm_squared();
                    sum.column_mut(column).axpy(1.0, &term, 1.0);
                }
            }
            found.triangle.fold(sum.as_mut_slice());
        }
        Ok(found)
    }

    /// The best set of kinds to shift. Of equal ones it is the largest.
    fn shifts(&self) -> Result<NullMotions> {
        let axes = Vec::from_iter(0..self.dimension);
        let vectors =
            (0..self.kinds.len()).filter(|&kind| self.kinds[kind].role == MotionRole::Direction);
        let vectors: u32 = vectors.map(|kind| 1 << kind).sum();
        if vectors == 0 {
            return Ok(NullMotions::default());
        }
        let responses = self.responses(&axes)?;
        let mut best = NullMotions::default();
        for kinds in (1..=vectors).rev().filter(|kinds| kinds & !vectors == 0) {
            best =
                self.null_motions(&responses, &axes, kinds, best.generators.len())?.unwrap_or(best);
        }
        Ok(best)
    }

    /// The best set of kinds to turn, which includes the `points`. Of equal ones it is the smallest.
    fn turns(&self, points: u32) -> Result<NullMotions> {
        let shifts = 0..if points == 0 { 0 } else { self.dimension };
        let axes: Vec<usize> =
            shifts.chain(if self.dimension == 3 { 3..6 } else { 5..6 }).collect();
        let responses = self.responses(&axes)?;
        let mut best = NullMotions::default();
        for kinds in (1..1 << self.kinds.len()).filter(|kinds| kinds & points == points) {
            best =
                self.null_motions(&responses, &axes, kinds, best.generators.len())?.unwrap_or(best);
        }
        let turns = |twist: &Twist| norm(&twist[3..]) * best.turn_size > UNCHANGED;
        Ok(if best.generators.iter().any(turns) { best } else { NullMotions::default() })
    }

    /// The motions of `kinds` that change nothing to first order, if there are more than `num_known`.
    fn null_motions(
        &self,
        responses: &Responses,
        axes: &[usize],
        kinds: u32,
        num_known: usize,
    ) -> Result<Option<NullMotions>> {
        let has_points = members(kinds).any(|kind| self.kinds[kind].role == MotionRole::Point);
        let columns = |place: usize| {
            let follows = move |&kind: &usize| {
                axes[place] >= 3 || !has_points || self.kinds[kind].role == MotionRole::Point
            };
            members(kinds).filter(follows).map(move |kind| kind * axes.len() + place)
        };
        // All shifts have one scale and all turns another, so that no axis is singled out.
        let [shift_size, turn_size] = [0, 1].map(|half| {
            let places = (0..axes.len()).filter(|&place| axes[place] / 3 == half);
            places.flat_map(columns).map(|column| responses.squares[column]).sum::<f64>().sqrt()
        });
        let scales: Vec<f64> = axes.iter().map(|axis| [shift_size, turn_size][axis / 3]).collect();
        if scales.contains(&0.0) {
            return Ok(None);
        }
        let height = responses.squares.len();
        let mut matrix = vec![0.0; height * (axes.len() + 1)];
        for (place, target) in matrix.chunks_mut(height).take(axes.len()).enumerate() {
            for (i, target) in target.iter_mut().enumerate() {
                *target = columns(place).map(|j| responses.triangle.row(i)[j]).sum::<f64>()
                    / scales[place];
            }
        }
        let mut triangle = Triangle::new(axes.len())?;
        triangle.fold(&mut matrix);
        let lever = if turn_size > 0.0 { norm(&self.centre) * shift_size / turn_size } else { 0.0 };
        let resolution = self.model.resolution + LEVER_ROUNDING * lever;
        // Each null vector leaves a small pivot, which is cheaper to see.
        let small = (0..axes.len()).filter(|&k| triangle.row(k)[k].abs() < resolution.sqrt());
        if small.count() <= num_known {
            return Ok(None);
        }
        let pairs = singular_pairs(axes.len(), &|i, j| triangle.row(i)[j])?;
        let twist_of = |(_, vector): &(f64, Vec<f64>)| {
            let mut twist = [0.0; 6];
            (0..axes.len()).for_each(|place| twist[axes[place]] = vector[place] / scales[place]);
            twist
        };
        let generators: Vec<Twist> =
            pairs.iter().filter(|(value, _)| *value < resolution).map(twist_of).collect();
        Ok((generators.len() > num_known).then_some(NullMotions { kinds, generators, turn_size }))
    }

    /// The action of `motions` on the blocks from `first` on.
    fn symmetry(&self, motions: &NullMotions, first: usize) -> Symmetry {
        let mut parts = Vec::new();
        let mut offset = 0;
        for (origin, &class) in self.model.origins.iter().zip(self.classes).skip(first) {
            let own = members(motions.kinds)
                .map(|kind| &self.kinds[kind])
                .filter(|kind| kind.class == class);
            parts.extend(own.map(|kind| (offset + kind.start, kind.role)));
            offset += origin.point.len();
        }
        Symmetry {
            dimension: self.dimension,
            centre: self.centre,
            parts,
            generators: motions.generators.clone(),
        }
    }
}
