//! Rigid motions of the world that leave a prior unchanged, however far they go.
//!
//! A linear prior is blind to a gauge only at its origins: a turn moves each block along an arc, which leaves
//! the null space at second order. So the prior first undoes the motion. With `F` the velocities of the blocks
//! under the generators, taken at the origins `x₀`, and `C` a left inverse of `F`, it finds the motion `g` with
//!
//! ```text
//! C (g x - x₀) = 0
//! ```
//!
//! and measures `y = g x`, which is the same for all `x` that differ by a motion. Let `L` be the derivative of
//! `g x` by `x`, and `M` the velocities at `y`. Then `dy = L dx + M da` must keep `C dy = 0`, so
//!
//! ```text
//! dy = (I - M (C M)⁻¹ C) L dx
//! ```

use crate::geometry::lie::{SE3, SO3};
use nalgebra::{DMatrix, DVector};
use piazzi_base::error::{Result, invalid, require};
use piazzi_base::vectors::{all_finite, dot, norm};
use std::array::from_fn;
use std::f64::consts::TAU;

/// The misalignment, in standard deviations, that ends the search for `g`. It acts only at second order.
const ALIGNED: f64 = 1e-9;
/// Each step of that search gains about as many digits as the blocks' deformation is smaller than their extent.
const MAX_STEPS: usize = 50;
/// When even this fraction of a step gains nothing, only rounding is left.
const LEAST_GAIN: f64 = 1.0 / 8.0;
/// A generator is passed over if this fraction of its velocities is all that earlier ones do not explain, as
/// for a turn about the line through two points.
const INDEPENDENT: f64 = 1e-6;
/// Blocks that a radian moves by fewer standard deviations have no orientation to align.
const LEAST_TURN: f64 = 1e-3;

/// How some consecutive values follow a motion of the world.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum MotionRole {
    /// A position.
    Point,
    /// A vector that only turns, such as a velocity.
    Direction,
    /// A heading on a manifold, for which a whole turn makes no difference.
    Angle,
    /// A heading that is a plain number.
    PlainAngle,
    /// A rotation into the world, with its real part first.
    Quaternion,
    /// The same with its real part last.
    EigenQuaternion,
}

impl MotionRole {
    /// Pickles hold a role's position here.
    const ALL: [Self; 6] = [
        Self::Point,
        Self::Direction,
        Self::Angle,
        Self::PlainAngle,
        Self::Quaternion,
        Self::EigenQuaternion,
    ];

    pub(crate) fn is_quaternion(self) -> bool {
        matches!(self, Self::Quaternion | Self::EigenQuaternion)
    }

    pub(crate) fn len(self, dimension: usize) -> usize {
        match self {
            Self::Point | Self::Direction => dimension,
            Self::Angle | Self::PlainAngle => 1,
            Self::Quaternion | Self::EigenQuaternion => 4,
        }
    }

    /// Multiplies a quaternion by `factor` from the left.
    fn multiply(self, factor: SO3, values: &mut [f64]) {
        let shift = usize::from(self == Self::Quaternion);
        values.rotate_left(shift);
        let product = factor * SO3::from_array(from_fn(|k| values[k]));
        values.copy_from_slice(&product.to_array());
        values.rotate_right(shift);
    }

    /// Applies the linear part of a motion.
    fn rotate(self, rotation: SO3, values: &mut [f64]) {
        match self {
            Self::Point | Self::Direction => {
                let turned =
                    rotation * from_fn::<_, 3, _>(|k| values.get(k).copied().unwrap_or(0.0));
                values.copy_from_slice(&turned[..values.len()]);
            }
            Self::Angle | Self::PlainAngle => {}
            Self::Quaternion | Self::EigenQuaternion => self.multiply(rotation, values),
        }
    }

    /// Replaces `values` by their velocity under a `twist` about `centre`.
    pub(crate) fn to_velocity(self, twist: &Twist, centre: &[f64; 3], values: &mut [f64]) {
        let [linear @ .., wx, wy, wz] = *twist;
        match self {
            Self::Point | Self::Direction => {
                let weight = f64::from(self == Self::Point);
                let [x, y, z] = from_fn(|k| values.get(k).map_or(0.0, |x| x - weight * centre[k]));
                let turn = [wy * z - wz * y, wz * x - wx * z, wx * y - wy * x];
                values
                    .iter_mut()
                    .enumerate()
                    .for_each(|(k, value)| *value = turn[k] + weight * linear[k]);
            }
            Self::Angle | Self::PlainAngle => values[0] = wz,
            Self::Quaternion | Self::EigenQuaternion => {
                self.multiply(SO3::from_array([wx / 2.0, wy / 2.0, wz / 2.0, 0.0]), values)
            }
        }
    }
}

/// A linear and then an angular velocity. A planar one has no `z` in the first, and only `z` in the second.
pub(crate) type Twist = [f64; 6];

/// A rigid motion about a symmetry's centre.
#[derive(Clone, Copy)]
pub(crate) struct RigidMotion {
    pose: SE3,
    /// How far it turns in the plane, with whole turns counted.
    angle: f64,
}

impl RigidMotion {
    pub fn along(twist: Twist) -> Self {
        Self { pose: SE3::exp(twist), angle: twist[5] }
    }

    fn after(self, first: Self) -> Self {
        Self { pose: self.pose * first.pose, angle: self.angle + first.angle }
    }
}

/// A group of rigid motions, and how it acts on the values of some blocks, laid end to end.
#[derive(Clone, Debug)]
pub struct Symmetry {
    /// 2 or 3.
    pub(crate) dimension: usize,
    /// A place among the blocks. Turns about a far origin would be nearly shifts.
    pub(crate) centre: [f64; 3],
    /// The values that move, by the position of the first.
    pub(crate) parts: Vec<(usize, MotionRole)>,
    pub(crate) generators: Vec<Twist>,
}

impl Symmetry {
    /// As plain numbers, for a pickle.
    pub fn encode(&self) -> Vec<f64> {
        let mut words = vec![self.dimension as f64, self.generators.len() as f64];
        words.extend(self.centre);
        words.extend(self.generators.as_flattened());
        for &(start, role) in &self.parts {
            let code = MotionRole::ALL.iter().take_while(|&&other| other != role).count();
            words.extend([start as f64, code as f64]);
        }
        words
    }

    /// The inverse of [`Symmetry::encode`].
    pub fn decode(words: &[f64]) -> Result<Self> {
        let decoded = || {
            let (&[dimension, count, centre @ ..], rest) = words.split_first_chunk::<5>()?;
            let (generators, parts) = rest.split_at_checked((count as usize).checked_mul(6)?)?;
            let part = |&[start, code]: &[f64; 2]| {
                Some((start as usize, *MotionRole::ALL.get(code as usize)?))
            };
            Some(Self {
                dimension: (dimension as usize).clamp(2, 3),
                centre,
                parts: parts.as_chunks().0.iter().map(part).collect::<Option<_>>()?,
                generators: generators.as_chunks().0.to_vec(),
            })
        };
        decoded()
            .filter(|_| all_finite(words))
            .ok_or_else(|| invalid!("the prior's symmetry is damaged"))
    }

    fn ranges(&self) -> impl Iterator<Item = (std::ops::Range<usize>, MotionRole)> {
        self.parts.iter().map(|&(start, role)| (start..start + role.len(self.dimension), role))
    }

    /// The combination of the generators with `weights`.
    pub(crate) fn twist(&self, weights: &[f64]) -> Twist {
        from_fn(|k| {
            self.generators.iter().zip(weights).map(|(twist, weight)| twist[k] * weight).sum()
        })
    }

    pub(crate) fn moved(&self, motion: RigidMotion, values: &[f64]) -> Vec<f64> {
        let mut moved = values.to_vec();
        for (range, role) in self.ranges() {
            let own = &mut moved[range];
            if role == MotionRole::Point {
                own.iter_mut().zip(self.centre).for_each(|(value, centre)| *value -= centre);
            }
            role.rotate(motion.pose.rotation, own);
            match role {
                MotionRole::Point => (0..own.len())
                    .for_each(|k| own[k] = own[k] + motion.pose.translation[k] + self.centre[k]),
                MotionRole::Angle | MotionRole::PlainAngle => own[0] += motion.angle,
                _ => {}
            }
        }
        moved
    }

    /// A column for each generator.
    fn velocities(&self, values: &[f64]) -> DMatrix<f64> {
        let mut velocities = DMatrix::zeros(values.len(), self.generators.len());
        for (column, twist) in
            velocities.as_mut_slice().chunks_mut(values.len()).zip(&self.generators)
        {
            for (range, role) in self.ranges() {
                column[range.clone()].copy_from_slice(&values[range.clone()]);
                role.to_velocity(twist, &self.centre, &mut column[range]);
            }
        }
        velocities
    }
}

/// Undoes the motion of some blocks from their origins.
pub(super) struct Aligner {
    /// Its generators move the origins by one standard deviation, in orthogonal ways.
    symmetry: Symmetry,
    origins: Vec<f64>,
    /// `C`.
    inverse: DMatrix<f64>,
}

/// Blocks with their motion undone.
pub(super) struct Aligned {
    pub values: Vec<f64>,
    motion: RigidMotion,
    /// Where the quaternions start that were negated to lie near their origins.
    negated: Vec<usize>,
    /// `C (y - x₀)`.
    misalignment: DVector<f64>,
}

impl Aligner {
    /// `information` says how well each value is known. The best known ones decide the alignment.
    pub fn new(given: &Symmetry, origins: Vec<f64>, information: &[f64]) -> Result<Self> {
        let fits = |&(start, role): &(usize, MotionRole)| {
            start.saturating_add(role.len(given.dimension)) <= origins.len()
        };
        require!(given.parts.iter().all(fits), "the prior's symmetry does not fit its blocks");
        let mut weights = DVector::zeros(origins.len());
        for (range, _) in given.ranges() {
            let mean = information[range.clone()].iter().sum::<f64>() / range.len() as f64;
            weights.as_mut_slice()[range].fill(mean);
        }
        // Gram-Schmidt with those weights, which makes `C = Fᵀ diag(weights)`.
        let mut kept: Vec<(DVector<f64>, Twist)> = Vec::new();
        for (velocity, twist) in given.velocities(&origins).column_iter().zip(&given.generators) {
            let mut velocity = velocity.into_owned();
            let mut twist = *twist;
            let inner = |a: &DVector<f64>, b: &DVector<f64>| a.component_mul(&weights).dot(b);
            let whole = inner(&velocity, &velocity).sqrt();
            for (other, other_twist) in &kept {
                let overlap = inner(&velocity, other);
                velocity -= other * overlap;
                twist = from_fn(|k| twist[k] - overlap * other_twist[k]);
            }
            let length = inner(&velocity, &velocity).sqrt();
            if length > INDEPENDENT * whole && length > LEAST_TURN * norm(&twist[3..]) {
                kept.push((velocity / length, twist.map(|entry| entry / length)));
            }
        }
        Ok(Self {
            inverse: DMatrix::from_fn(kept.len(), origins.len(), |i, j| kept[i].0[j] * weights[j]),
            symmetry: Symmetry {
                generators: kept.iter().map(|(_, twist)| *twist).collect(),
                ..given.clone()
            },
            origins,
        })
    }

    /// The number of directions that the motions leave open.
    pub fn num_directions(&self) -> usize {
        self.inverse.nrows()
    }

    fn tried(&self, motion: RigidMotion, values: &[f64]) -> Aligned {
        let mut values = self.symmetry.moved(motion, values);
        let mut negated = Vec::new();
        for (range, role) in self.symmetry.ranges() {
            let origin = &self.origins[range.clone()];
            let own = &mut values[range.clone()];
            if role == MotionRole::Angle {
                own[0] -= ((own[0] - origin[0]) / TAU).round() * TAU;
            } else if role.is_quaternion() && dot(own, origin) < 0.0 {
                own.iter_mut().for_each(|value| *value = -*value);
                negated.push(range.start);
            }
        }
        let steps = values.iter().zip(&self.origins).map(|(value, origin)| value - origin);
        let misalignment = &self.inverse * DVector::from_iterator(values.len(), steps);
        Aligned { values, motion, negated, misalignment }
    }

    pub fn align(&self, values: &[f64]) -> Aligned {
        let mut best = self.tried(RigidMotion::along([0.0; 6]), values);
        let mut gain = 1.0;
        for _ in 0..MAX_STEPS {
            if best.misalignment.norm() <= ALIGNED || gain < LEAST_GAIN {
                break;
            }
            let twist = self.symmetry.twist((&best.misalignment * -gain).as_slice());
            let trial = self.tried(RigidMotion::along(twist).after(best.motion), values);
            if trial.misalignment.norm() < best.misalignment.norm() {
                best = trial;
            } else {
                gain /= 2.0;
            }
        }
        best
    }

    /// Turns derivatives by the aligned values into those by the given ones. Each column is a residual's.
    pub fn pull_back(&self, aligned: &Aligned, slopes: &mut DMatrix<f64>) {
        let velocities = self.symmetry.velocities(&aligned.values);
        let coupling = (&self.inverse * &velocities).transpose();
        if let Some(rates) = coupling.lu().solve(&velocities.tr_mul(slopes)) {
            *slopes -= self.inverse.tr_mul(&rates);
        }
        // `L` is orthogonal, so its transpose is the opposite turn.
        let back = aligned.motion.pose.rotation.inverse();
        for row in slopes.as_mut_slice().chunks_mut(self.origins.len()) {
            self.symmetry.ranges().for_each(|(range, role)| role.rotate(back, &mut row[range]));
            for &start in &aligned.negated {
                row[start..start + 4].iter_mut().for_each(|slope| *slope = -*slope);
            }
        }
    }
}
