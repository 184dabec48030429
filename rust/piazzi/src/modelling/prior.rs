//! A Gaussian prior on several parameter blocks, as marginalization leaves it.

use super::cost_function::{CostFunction, CostShape};
use super::manifold::{Manifold, ValueKind, to_tangent};
use super::symmetry::{Aligner, Symmetry};
use nalgebra::DMatrix;
use piazzi_base::error::{Result, require};
use piazzi_base::memory::zeroed_vec;
use piazzi_base::vectors::{all_finite, dot};
use std::sync::Arc;

/// The step of the differences that give the slope of `minus`. It is near the cube root of the rounding
/// unit, and a power of two, so that adding it to a position is exact.
const DIFFERENCE_STEP: f64 = 1.0 / 131_072.0;

/// Where a prior measures one of its blocks from.
#[derive(Clone)]
pub struct Origin {
    /// The linearization point.
    pub point: Vec<f64>,
    /// The block's manifold.
    pub manifold: Option<Arc<dyn Manifold>>,
}

impl Origin {
    pub(crate) fn tangent_size(&self) -> usize {
        self.manifold.as_ref().map_or(self.point.len(), |manifold| manifold.tangent_size())
    }

    pub(crate) fn layout(&self) -> Vec<ValueKind> {
        let plain = || vec![ValueKind::Plain(self.point.len())];
        self.manifold.as_ref().map_or_else(plain, |manifold| manifold.layout())
    }

    /// `x ⊟ point`, the short way round: `q` and `-q` are one rotation.
    pub(crate) fn step_to(&self, x: &[f64]) -> Result<Vec<f64>> {
        let Some(manifold) = &self.manifold else {
            return Ok(x.iter().zip(&self.point).map(|(x, point)| x - point).collect());
        };
        let mut step = vec![0.0; manifold.tangent_size()];
        let mut near = x.to_vec();
        let mut start = 0;
        for kind in manifold.layout() {
            let range = start..start + kind.len();
            start = range.end;
            if matches!(kind, ValueKind::Rotation(role) if role.is_quaternion())
                && dot(&near[range.clone()], &self.point[range.clone()]) < 0.0
            {
                near[range].iter_mut().for_each(|value| *value = -*value);
            }
        }
        manifold.minus(&near, &self.point, &mut step)?;
        Ok(step)
    }

    /// The derivative of `x ⊟ point` by `x`, along the manifold.
    ///
    /// A manifold gives that only at `x` itself, as `M = ∂(y ⊟ x)/∂y`. The rest is the chain rule with
    /// `D = ∂((x ⊞ δ) ⊟ point)/∂δ`, which is the identity if `x` is the point.
    fn slope(&self, manifold: &dyn Manifold, x: &[f64]) -> Result<Vec<f64>> {
        let n = manifold.tangent_size();
        let mut local = vec![0.0; n * x.len()];
        manifold.minus_jacobian(x, &mut local)?;
        if x == self.point {
            return Ok(local);
        }
        let mut transport = vec![0.0; n * n];
        let mut delta = vec![0.0; n];
        let mut moved = x.to_vec();
        for column in 0..n {
            for sign in [1.0, -1.0] {
                delta[column] = sign * DIFFERENCE_STEP;
                manifold.plus(x, &delta, &mut moved)?;
                let step = self.step_to(&moved)?;
                (0..n).for_each(|row| {
                    transport[row * n + column] += sign * step[row] / (2.0 * DIFFERENCE_STEP)
                });
            }
            delta[column] = 0.0;
        }
        let mut slope = vec![0.0; local.len()];
        to_tangent(&transport, &local, &mut slope, n);
        Ok(slope)
    }
}

/// The residuals `R δ + offset`, where `δ` is the step from the origins to the blocks.
pub struct Prior {
    /// `R`, row-major.
    pub root: Vec<f64>,
    /// The residuals at the origins.
    pub offset: Vec<f64>,
    /// One for each parameter block.
    pub origins: Vec<Origin>,
    /// The motions that are undone before `δ` is measured.
    pub symmetry: Option<Symmetry>,
}

/// A prior that is ready to be evaluated.
pub(super) struct PriorCost {
    pub prior: Prior,
    aligner: Option<Aligner>,
}

impl Prior {
    fn num_columns(&self) -> usize {
        self.origins.iter().map(Origin::tangent_size).sum()
    }

    fn rows(&self) -> impl Iterator<Item = &[f64]> {
        self.root.chunks_exact(self.num_columns().max(1))
    }

    /// The values of each block, from those of all.
    fn split<'a>(&self, mut values: &'a [f64]) -> impl Iterator<Item = (&Origin, &'a [f64])> {
        self.origins
            .iter()
            .map(move |origin| (origin, values.split_off(..origin.point.len()).unwrap_or_default()))
    }

    /// The derivatives of `R δ` by all `values`, with a column for each residual.
    fn slopes(&self, values: &[f64]) -> Result<DMatrix<f64>> {
        let mut slopes = zeroed_vec(values.len() * self.offset.len(), "the Jacobian of a prior")?;
        let mut first_value = 0;
        let mut first_column = 0;
        for (origin, x) in self.split(values) {
            let transport = origin
                .manifold
                .as_ref()
                .map(|manifold| origin.slope(manifold.as_ref(), x))
                .transpose()?;
            let size = origin.tangent_size();
            for (row, target) in self.rows().zip(slopes.chunks_mut(values.len())) {
                let own = &row[first_column..][..size];
                let target = &mut target[first_value..][..x.len()];
                match &transport {
                    Some(transport) => to_tangent(own, transport, target, 1),
                    None => target.copy_from_slice(own),
                }
            }
            first_value += x.len();
            first_column += size;
        }
        Ok(DMatrix::from_vec(values.len(), self.offset.len(), slopes))
    }
}

impl PriorCost {
    pub fn new(prior: Prior) -> Result<Self> {
        let fits = |origin: &Origin| {
            origin.manifold.iter().all(|manifold| manifold.ambient_size() == origin.point.len())
        };
        require!(
            prior.root.len() == prior.offset.len() * prior.num_columns()
                && prior.origins.iter().all(fits),
            "the parts of a prior have different sizes"
        );
        require!(all_finite(&prior.root) && all_finite(&prior.offset), "the prior is not finite");
        let aligner = |symmetry: &Symmetry| {
            let origins: Vec<f64> =
                prior.origins.iter().flat_map(|origin| &origin.point).copied().collect();
            let information: Vec<f64> =
                prior.slopes(&origins)?.row_iter().map(|row| row.norm_squared()).collect();
            Aligner::new(symmetry, origins, &information)
        };
        let aligner = prior.symmetry.as_ref().map(aligner).transpose()?;
        Ok(Self { aligner: aligner.filter(|aligner| aligner.num_directions() > 0), prior })
    }

    /// Whether it leaves a direction open at its origins that it may not leave open elsewhere.
    pub fn has_local_null_space(&self) -> bool {
        let num_lasting = self.aligner.as_ref().map_or(0, Aligner::num_directions);
        self.prior.offset.len() + num_lasting < self.prior.num_columns()
    }
}

impl CostFunction for Arc<PriorCost> {
    fn shape(&self) -> CostShape {
        let sizes: Vec<usize> =
            self.prior.origins.iter().map(|origin| origin.point.len()).collect();
        CostShape::new(self.prior.offset.len(), &sizes)
    }

    fn evaluate(
        &self,
        parameters: &[&[f64]],
        _: &[f64],
        residuals: &mut [f64],
        jacobians: &mut [Option<&mut [f64]>],
    ) -> Result<bool> {
        let prior = &self.prior;
        let given = parameters.concat();
        let alignment = self.aligner.as_ref().map(|aligner| (aligner, aligner.align(&given)));
        let values = alignment.as_ref().map_or(&given, |(_, aligned)| &aligned.values);
        let mut steps = Vec::new();
        for (origin, x) in prior.split(values) {
            steps.extend(origin.step_to(x)?);
        }
        for ((residual, row), offset) in residuals.iter_mut().zip(prior.rows()).zip(&prior.offset) {
            *residual = dot(row, &steps) + offset;
        }
        if jacobians.iter().all(Option::is_none) {
            return Ok(true);
        }

        let mut slopes = prior.slopes(values)?;
        if let Some((aligner, aligned)) = &alignment {
            aligner.pull_back(aligned, &mut slopes);
        }
        let mut first = 0;
        for (jacobian, x) in jacobians.iter_mut().zip(parameters) {
            let targets = jacobian.iter_mut().flat_map(|jacobian| jacobian.chunks_mut(x.len()));
            for (target, row) in targets.zip(slopes.as_slice().chunks(given.len())) {
                target.copy_from_slice(&row[first..][..x.len()]);
            }
            first += x.len();
        }
        Ok(true)
    }
}
