//! Checks what a fit is given, and readies one curve at a time.

use super::curve::{CurveKernel, CurveModel, Curves};
use super::options::{FitOptions, NanPolicy, Statistic};
use crate::modelling::{Schedule, check_bounds};
use crate::program::Bounds;
use piazzi_base::error::{Result, invalid, require};
use piazzi_base::memory::{reserve, zeroed_vec};
use piazzi_base::vectors::all_finite;
use piazzi_linear::{check_dense_size, dense_cholesky, solve_lower};

/// The parameters whose bounds are equal, and so fix them. Each side has the bounds of one curve, or none.
pub fn pinned_parameters(lower: &[f64], upper: &[f64]) -> Vec<usize> {
    let is_pinned = |&index: &usize| lower[index] == upper[index] && lower[index].is_finite();
    (0..lower.len().min(upper.len())).filter(is_pinned).collect()
}

/// What all curves of a batch share.
pub(super) struct Setup<'a> {
    pub model: &'a CurveModel,
    pub options: &'a FitOptions,
    /// The parameters that vary, the shared ones last.
    pub free: Vec<usize>,
    pub num_curves: usize,
    /// For a pointwise model: the code for its derivatives by the free parameters, and with errors in `x`,
    /// for those by the predictors.
    pub kernel: Option<CurveKernel>,
    pub slope_kernel: Option<CurveKernel>,
}

impl<'a> Setup<'a> {
    pub fn new(model: &'a CurveModel, curves: &Curves, options: &'a FitOptions) -> Result<Self> {
        let num_curves = curves.count(model)?;
        let mut free = options.free_parameters(model.num_parameters())?;
        // The parts of a global fit must agree on its unknowns, whichever curves each has.
        if options.shared.is_empty()
            && curves.lower.len().max(curves.upper.len()) == model.num_parameters()
        {
            let pinned = pinned_parameters(curves.lower, curves.upper);
            free.retain(|index| !pinned.contains(index));
        }
        check_dense_size(free.len(), "a fit", "a Problem with a sparse linear solver")?;
        let others = [
            ("sigma", !curves.sigma.is_empty()),
            ("sigma_x", !curves.sigma_x.is_empty()),
            ("a loss", options.loss.is_some()),
        ];
        let other = others.into_iter().find_map(|(name, is_given)| is_given.then_some(name));
        if !curves.covariance.is_empty() {
            check_dense_size(curves.num_samples, "covariance", "sigma")?;
            other.map_or(Ok(()), |name| {
                Err(invalid!("covariance cannot be combined with {name}"))
            })?;
        }
        if options.statistic == Statistic::Poisson {
            let other = other.or((!curves.covariance.is_empty()).then_some("covariance"));
            other.map_or(Ok(()), |name| {
                Err(invalid!(
                    "a Poisson fit takes its errors from the model, so it cannot take {name}"
                ))
            })?;
        }
        let first_predictor = model.num_parameters();
        let slope_kernel = match curves.sigma_x.is_empty() {
            true => None,
            false => model.compile(
                &Vec::from_iter(first_predictor..first_predictor + model.cost.shape().data_size),
                curves.num_samples,
            )?,
        };
        Ok(Self {
            kernel: model.compile(&free, curves.num_samples)?,
            slope_kernel,
            model,
            options,
            free,
            num_curves,
        })
    }

    pub fn is_parallel(&self) -> bool {
        self.model.cost.schedule() == Schedule::Parallel
            && self.options.loss.as_ref().is_none_or(|loss| loss.is_parallel())
    }

    /// How many of the free parameters are not shared.
    pub fn num_own(&self) -> usize {
        self.free.partition_point(|index| !self.options.shared.contains(index))
    }
}

/// All parameters of one curve, also the fixed ones, and their bounds.
#[derive(Default)]
pub(super) struct Start {
    pub parameters: Vec<f64>,
    pub bounds: Bounds,
}

impl Start {
    /// Checks the start and the bounds, and moves the one into the other.
    pub fn load(&mut self, setup: &Setup, curve: &Curves) -> Result<()> {
        let Self { parameters, bounds: [lower, upper] } = self;
        [&mut *parameters, lower, upper].into_iter().for_each(Vec::clear);
        for (index, &start) in curve.start.iter().enumerate() {
            require!(start.is_finite(), "the start of parameter {index} is {start}");
            let mut low = curve.lower.get(index).copied().unwrap_or(f64::NEG_INFINITY);
            let mut high = curve.upper.get(index).copied().unwrap_or(f64::INFINITY);
            check_bounds(low, high, || format!("bounds, index {index}"))?;
            if setup.options.fixed.contains(&index) {
                // Numeric derivatives must not move a fixed parameter either.
                (low, high) = if setup.kernel.is_none() {
                    (start, start)
                } else {
                    (f64::NEG_INFINITY, f64::INFINITY)
                };
            }
            parameters.push(start.clamp(low, high));
            lower.push(low);
            upper.push(high);
        }
        Ok(())
    }

    /// Sets the entries of the free parameters to -1 for one on its lower bound, and to 1 on its upper.
    pub fn mark_bounds(&self, free: &[usize], parameters: &[f64], at_bound: &mut [i8]) {
        let [lower, upper] = &self.bounds;
        for &index in free {
            let value = parameters[index];
            at_bound[index] =
                if value == lower[index] { -1 } else { i8::from(value == upper[index]) };
        }
    }
}

/// The samples of one curve that count.
#[derive(Clone, Copy)]
pub(super) struct Samples<'a> {
    /// Without those that are missing. Its `x` is left whole for a model of the whole curve with exact `x`.
    pub curve: Curves<'a>,
    /// The `x` of all samples, and the places of those that count, unless all do.
    pub all_x: &'a [f64],
    pub kept: Option<&'a [usize]>,
    /// The column-major Cholesky factor `L` of their covariance, or nothing.
    root: &'a [f64],
}

impl Samples<'_> {
    pub fn is_correlated(&self) -> bool {
        !self.root.is_empty()
    }

    /// Multiplies each of the `columns` by `L⁻¹`, which makes errors independent and of variance 1.
    pub fn whiten(&self, columns: &mut [f64]) {
        solve_lower(self.curve.num_samples, self.root, columns);
    }
}

/// The memory behind [`Samples`].
#[derive(Default)]
pub(super) struct Loader {
    kept: Vec<usize>,
    /// `x`, `y`, `sigma` and `sigma_x` of those samples.
    compacted: [Vec<f64>; 4],
    root: Vec<f64>,
    /// The address of the covariance that `root` is of, if it is of all samples.
    root_source: Option<usize>,
}

impl Loader {
    pub fn load<'a>(&'a mut self, setup: &Setup, mut curve: Curves<'a>) -> Result<Samples<'a>> {
        let all_x = curve.x;
        let is_x_by_sample = setup.kernel.is_some() || !curve.sigma_x.is_empty();
        let has_gaps =
            self.find_gaps(setup.options, &curve, if is_x_by_sample { curve.x } else { &[] })?;
        if !curve.covariance.is_empty() {
            self.factorize(&curve, has_gaps)?;
        }
        if has_gaps {
            let [x, y, sigma, sigma_x] = &self.compacted;
            let x = if is_x_by_sample { x } else { all_x };
            curve = Curves { num_samples: self.kept.len(), x, y, sigma, sigma_x, ..curve };
        }
        Ok(Samples { curve, all_x, kept: has_gaps.then_some(&self.kept), root: &self.root })
    }

    /// Checks the samples. If some are missing, copies the others and returns true.
    fn find_gaps(
        &mut self,
        options: &FitOptions,
        curve: &Curves,
        predictors: &[f64],
    ) -> Result<bool> {
        let m = curve.num_samples;
        let least_y = if options.statistic == Statistic::Poisson { 0.0 } else { f64::MIN };
        let fields = [
            ("x", predictors, f64::MIN),
            ("y", curve.y, least_y),
            ("sigma", curve.sigma, f64::MIN_POSITIVE),
            ("sigma_x", curve.sigma_x, 0.0),
        ];
        let is_usable = |value: f64, least: f64| (value >= least) & (value < f64::INFINITY);
        if fields.iter().all(|(_, values, least)| {
            values.iter().fold(true, |all, &value| all & is_usable(value, *least))
        }) {
            return Ok(false);
        }
        self.kept.clear();
        reserve(&mut self.kept, m, "the samples that count")?;
        for sample in 0..m {
            let values = || {
                fields.into_iter().flat_map(|(name, values, least)| {
                    values.iter().skip(sample).step_by(m).map(move |&value| (name, value, least))
                })
            };
            // An infinite sigma is a weight of zero.
            if values().any(|(name, value, _)| {
                (value.is_nan() && options.nan_policy == NanPolicy::Omit)
                    || (name == "sigma" && value == f64::INFINITY)
            }) {
                continue;
            }
            if let Some((name, value, _)) =
                values().find(|&(_, value, least)| !is_usable(value, least))
            {
                let remedy = match name {
                    _ if value.is_nan() => "set nan_policy to \"omit\" if it is missing",
                    "sigma" => "it must be positive",
                    _ if value.is_infinite() => "it must be finite",
                    "y" => {
                        "counts cannot be negative, so model a background in place of subtracting it"
                    }
                    _ => "it must not be negative",
                };
                return Err(invalid!("{name} is {value} at sample {sample}; {remedy}"));
            }
            self.kept.push(sample);
        }
        require!(!self.kept.is_empty(), "every sample is missing");
        for (target, (_, source, _)) in self.compacted.iter_mut().zip(fields) {
            target.clear();
            reserve(target, source.len(), "the samples that count")?;
            source
                .chunks(m)
                .for_each(|row| target.extend(self.kept.iter().map(|&sample| row[sample])));
        }
        Ok(true)
    }

    /// Factorizes the covariance of the samples that count.
    fn factorize(&mut self, curve: &Curves, has_gaps: bool) -> Result<()> {
        /// A larger difference between two mirrored correlations is no rounding, even in single precision.
        const ASYMMETRY: f64 = 1e-5;
        let source = (!has_gaps).then_some(curve.covariance.as_ptr().addr());
        if source.is_some() && source == self.root_source {
            return Ok(());
        }
        self.root_source = None;
        let size = if has_gaps { self.kept.len() } else { curve.num_samples };
        let sample = |i: usize| if has_gaps { self.kept[i] } else { i };
        let entry =
            |i: usize, j: usize| curve.covariance[sample(i) * curve.num_samples + sample(j)];
        let mut root = zeroed_vec(size * size, "the covariance of the observations")?;
        for j in 0..size {
            for i in j..size {
                let unit = entry(i, i).abs().sqrt() * entry(j, j).abs().sqrt();
                require!(
                    (entry(i, j) - entry(j, i)).abs() <= ASYMMETRY * unit,
                    "covariance must be finite and symmetric, but has {} at ({}, {}) and {} at its mirror image",
                    entry(i, j),
                    sample(i),
                    sample(j),
                    entry(j, i)
                );
                root[j * size + i] = entry(i, j);
            }
        }
        let is_definite = dense_cholesky(size, &mut root);
        // A pivot at the level of rounding belongs to a matrix that is singular in exact arithmetic.
        let is_resolved =
            |i: usize| root[i * (size + 1)].powi(2) > size as f64 * f64::EPSILON * entry(i, i);
        require!(
            is_definite && all_finite(&root) && (0..size).all(is_resolved),
            "covariance is not positive definite"
        );
        self.root = root;
        self.root_source = source;
        Ok(())
    }
}
