//! Boils a curve's samples down to a small dense problem, a block of samples at a time, so that its
//! Jacobian is never stored.

use super::curve::{CurveKernel, Curves, Predictors};
use super::options::{FitOptions, Statistic};
use super::weights::{Influence, LEAST_MEAN, weigh_gaussian, weigh_poisson};
use crate::modelling::CostValue;
use piazzi_base::error::Result;
use piazzi_base::memory::Buffer;
use piazzi_base::simd::{opaque, simd};
use piazzi_base::vectors::add_scaled;
use piazzi_expr::{LANES, Machine};
use piazzi_linear::{Gram, Triangle};
use std::ops::Range;

/// `[J r]ᵀ [J r]` for `n` free parameters, and if it is wanted the QR factorization of `[J r]`.
pub(super) struct Reduced {
    pub gram: Gram,
    pub triangle: Triangle,
    pub has_triangle: bool,
    pub cost: f64,
    pub influence: Influence,
    /// Whether `JᵀJ` is the information matrix. If it is set beforehand, it is made to be.
    pub is_information: bool,
    /// What to pass to the loss's [correction](crate::modelling::Correction::with_least_stiffness).
    pub least_stiffness: f64,
    /// A smaller mean of a count has the weight of this one.
    pub least_mean: f64,
}

impl Reduced {
    pub fn new(n: usize) -> Result<Self> {
        Ok(Self {
            gram: Gram::new(n)?,
            triangle: Triangle::new(n)?,
            has_triangle: false,
            cost: 0.0,
            influence: Influence::default(),
            is_information: false,
            least_stiffness: 1.0,
            least_mean: LEAST_MEAN,
        })
    }

    pub fn absorb(&mut self, other: &Self, scratch: &mut Vec<f64>) {
        self.gram.add(&other.gram);
        self.cost += other.cost;
        self.influence.add(other.influence);
        self.is_information &= other.is_information;
        if self.has_triangle {
            self.triangle.fold_triangle(&other.triangle, None, scratch);
        }
    }
}

/// Where the predictions and their derivatives come from.
#[derive(Clone, Copy)]
pub(super) enum Predictions<'a> {
    Traced {
        kernel: &'a CurveKernel,
        parameters: &'a [f64],
    },
    /// Those of the whole curve, of which the listed samples count. The derivatives may be absent.
    Given {
        value: &'a CostValue,
        free: &'a [usize],
        kept: Option<&'a [usize]>,
    },
    /// The columns of `[J r]` themselves, one after another.
    Whitened(&'a [f64]),
}

/// One thread's working memory.
pub(super) struct Reducer {
    n: usize,
    machine: Machine,
    lanes: usize,
    /// The columns of `[J r]` for one block of samples.
    block: Buffer,
}

impl Reducer {
    pub fn new(n: usize, kernel: Option<&CurveKernel>, num_samples: usize) -> Result<Self> {
        let mut machine = Machine::default();
        let lanes =
            kernel.map_or(Ok(LANES), |kernel| machine.prepare(&kernel.code.tape, num_samples))?;
        Ok(Self { n, machine, lanes, block: Buffer::zeroed((n + 1) * LANES, "a fit")? })
    }

    /// Sets `total` to the reduction of `samples`.
    pub fn reduce(
        &mut self,
        predictions: Predictions,
        curve: &Curves,
        options: &FitOptions,
        samples: Range<usize>,
        total: &mut Reduced,
    ) -> Result<()> {
        let loss = options.loss.as_deref();
        let is_poisson = options.statistic == Statistic::Poisson;
        let is_weighted = !curve.sigma.is_empty() || loss.is_some();
        let wants_information = total.is_information;
        let least_stiffness = if wants_information { 1.0 } else { total.least_stiffness };
        total.is_information = loss.is_none() || least_stiffness == 1.0;
        total.gram.reset(self.n)?;
        total.cost = 0.0;
        total.influence = Influence::default();
        if total.has_triangle {
            total.triangle.clear();
        }
        let mut first = samples.start;
        while first < samples.end {
            let samples = first..samples.end.min(first + self.lanes);
            first = samples.end;
            let n = self.n;
            let len = samples.len();
            let height = samples.len().next_multiple_of(8);
            let y = &curve.y[samples.clone()];
            if let Predictions::Traced { kernel, parameters } = predictions {
                kernel.run(&mut self.machine, parameters, curve.predictors(), samples.clone())?;
                if !is_weighted && !is_poisson && !total.has_triangle && len == height {
                    self.add_registers(kernel, y, &mut total.gram);
                    continue;
                }
            }
            self.fill_block(predictions, samples.clone());
            let block = &mut self.block[..(n + 1) * height];
            simd!(|isa| {
                let (jacobian, residuals) = block.split_at_mut(n * height);
                if is_poisson {
                    let (cost, is_information) = weigh_poisson(
                        isa,
                        jacobian,
                        residuals,
                        y,
                        wants_information,
                        total.least_mean,
                    );
                    total.cost += cost;
                    total.is_information &= is_information;
                } else if !matches!(predictions, Predictions::Whitened(_)) {
                    add_scaled(&mut residuals[..len], -1.0, y);
                }
                if is_weighted {
                    let sigma = curve.sigma.get(samples).unwrap_or_default();
                    total.cost += weigh_gaussian(
                        jacobian,
                        residuals,
                        sigma,
                        len,
                        loss,
                        least_stiffness,
                        &mut total.influence,
                    )?;
                }
                total.gram.add_columns(
                    isa,
                    #[inline(always)]
                    |j| &block[j * height..][..height],
                );
                Ok::<_, piazzi_base::error::Error>(())
            })?;
            if total.has_triangle {
                total.triangle.fold(block);
            }
        }
        if loss.is_none() && !is_poisson {
            total.cost = total.gram.square(self.n) / 2.0;
        }
        Ok(())
    }

    /// Sets `columns` to the last of the derivatives and the predictions at all samples, as many as fit.
    pub fn collect(
        &mut self,
        predictions: Predictions,
        x: Predictors,
        columns: &mut [f64],
    ) -> Result<()> {
        for first in (0..x.num_samples).step_by(self.lanes) {
            let samples = first..x.num_samples.min(first + self.lanes);
            if let Predictions::Traced { kernel, parameters } = predictions {
                kernel.run(&mut self.machine, parameters, x, samples.clone())?;
            }
            self.fill_block(predictions, samples.clone());
            let height = samples.len().next_multiple_of(8);
            let block = self.block[..(self.n + 1) * height].rchunks(height);
            for (column, values) in columns.rchunks_mut(x.num_samples).zip(block) {
                column[samples.clone()].copy_from_slice(&values[..samples.len()]);
            }
        }
        Ok(())
    }

    /// The plain case, in which the derivatives can be used where they lie.
    #[inline]
    fn add_registers(&mut self, kernel: &CurveKernel, y: &[f64], gram: &mut Gram) {
        let n = self.n;
        let residuals = &mut self.block[..y.len()];
        let machine = &self.machine;
        let len = y.len();
        simd!(|isa| {
            for ((residual, prediction), y) in
                residuals.iter_mut().zip(machine.register(kernel.columns[n])).zip(y)
            {
                *residual = prediction - y;
            }
            gram.add_columns(
                isa,
                #[inline(always)]
                |j| if j < n { &machine.register(kernel.columns[j])[..len] } else { residuals },
            );
        });
    }

    /// Fills the block with the derivatives and predictions, padded with zeros to whole strips.
    #[inline]
    fn fill_block(&mut self, predictions: Predictions, samples: Range<usize>) {
        let len = samples.len();
        let height = samples.len().next_multiple_of(8);
        let block = &mut self.block[..(self.n + 1) * height];
        match predictions {
            Predictions::Traced { kernel, .. } => {
                let machine = &self.machine;
                simd!(|_| for (column, &register) in
                    block.chunks_exact_mut(height).zip(&kernel.columns)
                {
                    for (strip, values) in column
                        .as_chunks_mut::<8>()
                        .0
                        .iter_mut()
                        .zip(machine.register(register).as_chunks().0)
                    {
                        *strip = opaque(*values);
                    }
                    if len < height {
                        column[len..].fill(0.0);
                    }
                });
            }
            Predictions::Whitened(columns) => {
                for (target, column) in
                    block.chunks_exact_mut(height).zip(columns.chunks(columns.len() / (self.n + 1)))
                {
                    target[..len].copy_from_slice(&column[samples.clone()]);
                    target[len..].fill(0.0);
                }
            }
            Predictions::Given { value, free, kept } => {
                block.fill(0.0);
                let width = value.jacobians[0].len() / value.residuals.len();
                for (lane, sample) in
                    samples.map(|sample| kept.map_or(sample, |kept| kept[sample])).enumerate()
                {
                    block[free.len() * height + lane] = value.residuals[sample];
                    for (column, &index) in free.iter().enumerate().filter(|_| width > 0) {
                        block[column * height + lane] = value.jacobians[0][sample * width + index];
                    }
                }
            }
        }
    }
}
