//! A residual function together with its way of getting derivatives.

use super::cost_function::{
    Batch, BatchCostFunction, BlockByBlock, CostFunction, CostShape, Schedule,
};
use super::prior::{Prior, PriorCost};
use piazzi_base::error::{Result, require};
use piazzi_base::memory::split_lengths;
use piazzi_base::vectors::all_finite;
use piazzi_expr::{Expr, External, Function};
use rustc_hash::FxBuildHasher;
use std::hash::BuildHasher;
use std::sync::Arc;

/// A residual function `f(parameter blocks, data)` with derivatives.
///
/// A `Cost` is cheap to clone, can be used from any thread, and may serve any number of residual
/// blocks in any number of problems.
///
/// ```
/// use piazzi::{Cost, Real};
///
/// // One block of two parameters, and two values of data for each residual block.
/// let decay = Cost::autodiff(&[2], 2, |blocks, data| {
///     let (amplitude, rate) = (blocks[0][0], blocks[0][1]);
///     Ok(vec![amplitude * (-rate * data[0]).exp() - data[1]])
/// })?;
/// let value = decay.evaluate(&[&[3.0, 0.0]], &[2.0, 1.0])?.unwrap();
/// assert_eq!(value.residuals, [2.0]);
/// assert_eq!(value.jacobians, [[1.0, -6.0]]);
/// # Ok::<(), piazzi::Error>(())
/// ```
#[derive(Clone)]
pub struct Cost(Arc<Inner>);

struct Inner {
    shape: CostShape,
    kind: CostKind,
    schedule: Schedule,
    derivatives: DerivativeSource,
    /// Equal for costs that [`Cost::groups_with`] each other.
    group_hash: u64,
    /// What it evaluates, if it is the result of a marginalization.
    prior: Option<Arc<PriorCost>>,
}

/// Where the derivatives of a cost come from.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(super) enum DerivativeSource {
    /// Its trace, or the user's code.
    Own,
    /// The crate's own code, which is known to be right to rounding.
    BuiltIn,
    Differences,
}

pub(crate) enum CostKind {
    /// Its inputs are the parameter blocks and then the data.
    Traced(Arc<Function>),
    Opaque(Box<dyn BatchCostFunction>),
}

/// A cost's result at one point.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct CostValue {
    /// The residuals.
    pub residuals: Vec<f64>,
    /// For each parameter block, the residuals × block size derivative in row-major order.
    pub jacobians: Vec<Vec<f64>>,
}

impl Cost {
    /// A cost with exact derivatives. `residuals` is called once, now, with traced parameter blocks
    /// of the given sizes and `data_size` traced data values. What it records is differentiated and
    /// later run over many residual blocks at once. NaN marks a point that cannot be evaluated.
    pub fn autodiff(
        parameter_block_sizes: &[usize],
        data_size: usize,
        residuals: impl FnOnce(&[&[Expr]], &[Expr]) -> Result<Vec<Expr>>,
    ) -> Result<Self> {
        let shape = CostShape::new(1, parameter_block_sizes).with_data(data_size);
        shape.validate()?;
        let num_parameters = shape.num_parameters();
        let function =
            Function::trace(num_parameters, num_parameters + data_size, |mut inputs| {
                let blocks: Vec<_> = parameter_block_sizes
                    .iter()
                    .filter_map(|&size| inputs.split_off(..size))
                    .collect();
                residuals(&blocks, inputs)
            })?;
        Self::from_function(Arc::new(function), parameter_block_sizes)
    }

    /// A cost that computes its own derivatives.
    pub fn analytic(function: impl CostFunction) -> Result<Self> {
        Self::vectorized(BlockByBlock(function))
    }

    /// A cost that computes its own derivatives, for many residual blocks in one call.
    pub fn vectorized(function: impl BatchCostFunction) -> Result<Self> {
        Self::new(
            function.shape(),
            function.schedule(),
            CostKind::Opaque(Box::new(function)),
            DerivativeSource::Own,
        )
    }

    pub(crate) fn built_in(function: impl CostFunction) -> Result<Self> {
        Self::new(
            function.shape(),
            Schedule::Parallel,
            CostKind::Opaque(Box::new(BlockByBlock(function))),
            DerivativeSource::BuiltIn,
        )
    }

    /// For the Python bindings: a traced cost whose inputs past the parameter blocks are data.
    #[doc(hidden)]
    pub fn from_function(function: Arc<Function>, parameter_block_sizes: &[usize]) -> Result<Self> {
        let shape = CostShape::new(function.num_outputs(), parameter_block_sizes);
        require!(
            shape.num_parameters() <= function.num_inputs(),
            "the function has too few inputs for its blocks"
        );
        let data_size = function.num_inputs() - shape.num_parameters();
        let schedule =
            if function.traced.trace.is_parallel() { Schedule::Parallel } else { Schedule::Serial };
        Self::new(
            shape.with_data(data_size),
            schedule,
            CostKind::Traced(function),
            DerivativeSource::Own,
        )
    }

    /// For the Python bindings: the function of a traced cost.
    #[doc(hidden)]
    pub fn function(&self) -> Option<&Arc<Function>> {
        match self.kind() {
            CostKind::Traced(function) => Some(function),
            CostKind::Opaque(_) => None,
        }
    }

    pub(super) fn new(
        shape: CostShape,
        schedule: Schedule,
        kind: CostKind,
        derivatives: DerivativeSource,
    ) -> Result<Self> {
        Inner::new(shape, schedule, kind, derivatives).map(|inner| Self(Arc::new(inner)))
    }

    /// For the Python bindings: the cost of a prior.
    #[doc(hidden)]
    pub fn from_prior(prior: Prior) -> Result<Self> {
        let is_parallel = prior
            .origins
            .iter()
            .flat_map(|origin| &origin.manifold)
            .all(|manifold| manifold.is_parallel());
        let schedule = if is_parallel { Schedule::Parallel } else { Schedule::Serial };
        let prior = Arc::new(PriorCost::new(prior)?);
        let kind = CostKind::Opaque(Box::new(BlockByBlock(prior.clone())));
        let derivatives =
            if is_parallel { DerivativeSource::BuiltIn } else { DerivativeSource::Own };
        let inner = Inner::new(prior.shape(), schedule, kind, derivatives)?;
        Ok(Self(Arc::new(Inner { prior: Some(prior), ..inner })))
    }

    /// For the Python bindings: the prior that it evaluates, if any.
    #[doc(hidden)]
    pub fn prior(&self) -> Option<&Prior> {
        self.0.prior.as_ref().map(|cost| &cost.prior)
    }

    /// Whether it is a prior whose null space holds only at its origins.
    pub(crate) fn needs_first_estimates(&self) -> bool {
        self.0.prior.as_ref().is_some_and(|cost| cost.has_local_null_space())
    }

    /// The sizes of its arguments and result.
    pub fn shape(&self) -> &CostShape {
        &self.0.shape
    }

    /// Whether both are clones of one cost.
    pub fn is(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.0, &other.0)
    }

    /// The residuals and derivatives at one point, or `None` if a residual is not finite there.
    pub fn evaluate(&self, parameters: &[&[f64]], data: &[f64]) -> Result<Option<CostValue>> {
        self.evaluate_one(parameters, data, true)
    }

    /// The residuals alone, or `None` if one is not finite.
    pub fn residuals(&self, parameters: &[&[f64]], data: &[f64]) -> Result<Option<Vec<f64>>> {
        Ok(self.evaluate_one(parameters, data, false)?.map(|value| value.residuals))
    }

    fn evaluate_one(
        &self,
        parameters: &[&[f64]],
        data: &[f64],
        with_jacobians: bool,
    ) -> Result<Option<CostValue>> {
        self.shape().check_arguments(parameters, data)?;
        let value = self.evaluate_to_vectors(
            &Batch { len: 1, parameters, data, bounds: &[] },
            with_jacobians,
        )?;
        Ok(all_finite(&value.residuals).then_some(value))
    }

    /// Applies the cost to traced values inside another cost's closure, with the chain rule. This
    /// works for every kind of cost, and is what Ceres calls `CostFunctionToFunctor`.
    pub fn call(&self, parameters: &[&[Expr]], data: &[Expr]) -> Result<Vec<Expr>> {
        self.call_if(1.0.into(), parameters, data)
    }

    /// As [`Cost::call`], except that code which was not traced runs only where `condition` is not
    /// zero. Elsewhere the results are meaningless, and are to be left out with
    /// [`select`](crate::Real::select).
    pub fn call_if(
        &self,
        condition: Expr,
        parameters: &[&[Expr]],
        data: &[Expr],
    ) -> Result<Vec<Expr>> {
        self.shape().check_arguments(parameters, data)?;
        let inputs = [&parameters.concat(), data].concat();
        match self.kind() {
            CostKind::Traced(function) => function.inline(&inputs, condition),
            CostKind::Opaque(_) => {
                Expr::call(&(self.0.clone() as Arc<dyn External>), condition, &inputs)
            }
        }
    }

    pub(crate) fn kind(&self) -> &CostKind {
        &self.0.kind
    }

    pub(crate) fn schedule(&self) -> Schedule {
        self.0.schedule
    }

    pub(crate) fn is_numeric(&self) -> bool {
        self.0.derivatives == DerivativeSource::Differences
    }

    /// Whether it is traced or built in, so that its derivatives are right to rounding and cheap.
    pub(crate) fn is_exact(&self) -> bool {
        match self.kind() {
            CostKind::Traced(function) => {
                function.traced.trace.calls.iter().all(|call| call.function.is_exact())
            }
            CostKind::Opaque(_) => self.0.derivatives == DerivativeSource::BuiltIn,
        }
    }

    pub(crate) fn group_hash(&self) -> u64 {
        self.0.group_hash
    }

    /// Whether residual blocks with the two costs can be stored and evaluated together.
    pub(crate) fn groups_with(&self, other: &Self) -> bool {
        let alike = || match (self.kind(), other.kind()) {
            (CostKind::Traced(a), CostKind::Traced(b)) => a.traced.trace == b.traced.trace,
            (CostKind::Opaque(_), CostKind::Opaque(_)) => {
                self.0.derivatives == other.0.derivatives
                    && self.schedule() == other.schedule()
                    && self.schedule() != Schedule::Whole
            }
            _ => false,
        };
        self.is(other) || (self.shape() == other.shape() && alike())
    }

    /// The same function, as a cost that groups with `other`, which is not traced.
    pub(crate) fn grouped_like(&self, other: &Self) -> Result<Self> {
        if self.groups_with(other) {
            return Ok(self.clone());
        }
        let kind = CostKind::Opaque(Box::new(Called(self.clone())));
        Self::new(self.shape().clone(), other.schedule(), kind, other.0.derivatives)
    }

    /// As [`BatchCostFunction::evaluate`], for any kind of cost.
    pub(crate) fn evaluate_batch(
        &self,
        batch: &Batch,
        residuals: &mut [f64],
        jacobians: &mut [Option<&mut [f64]>],
    ) -> Result<()> {
        self.0.evaluate_batch(batch, residuals, jacobians)
    }

    /// [`Cost::evaluate_batch`] into new vectors.
    pub(crate) fn evaluate_to_vectors(
        &self,
        batch: &Batch,
        with_jacobians: bool,
    ) -> Result<CostValue> {
        self.0.evaluate_to_vectors(batch, with_jacobians)
    }
}

/// A cost of any kind, behind the interface of one that is not traced.
struct Called(Cost);

impl BatchCostFunction for Called {
    fn shape(&self) -> CostShape {
        self.0.shape().clone()
    }

    fn evaluate(
        &self,
        batch: &Batch,
        residuals: &mut [f64],
        jacobians: &mut [Option<&mut [f64]>],
    ) -> Result<()> {
        self.0.evaluate_batch(batch, residuals, jacobians)
    }
}

impl std::fmt::Debug for Cost {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Cost")
            .field("shape", self.shape())
            .field("traced", &self.function().is_some())
            .finish()
    }
}

/// Copies the columns `start..` of the rows of `table`, which are `width` long, into `rows` rows.
fn copy_columns(table: &[f64], width: usize, start: usize, target: &mut [f64], rows: usize) {
    let len = (target.len() / rows.max(1)).max(1);
    for (target, row) in target.chunks_mut(len).zip(table.chunks(width)) {
        target.copy_from_slice(&row[start..][..len]);
    }
}

/// Puts arrays with `rows` rows side by side.
fn join_columns(parts: &[&[f64]], rows: usize) -> Vec<f64> {
    let mut joined = Vec::with_capacity(parts.iter().map(|part| part.len()).sum());
    for row in 0..rows {
        parts.iter().for_each(|part| {
            joined.extend_from_slice(&part[row * (part.len() / rows)..][..part.len() / rows])
        });
    }
    joined
}

impl Inner {
    pub(super) fn new(
        shape: CostShape,
        schedule: Schedule,
        kind: CostKind,
        derivatives: DerivativeSource,
    ) -> Result<Self> {
        shape.validate()?;
        let group_hash = match &kind {
            CostKind::Traced(function) => FxBuildHasher.hash_one(&function.traced.trace),
            CostKind::Opaque(function) if schedule == Schedule::Whole => {
                FxBuildHasher.hash_one(std::ptr::from_ref(&**function).addr())
            }
            CostKind::Opaque(_) => FxBuildHasher.hash_one(&shape),
        };
        Ok(Self { shape, kind, schedule, derivatives, group_hash, prior: None })
    }

    fn evaluate_batch(
        &self,
        batch: &Batch,
        residuals: &mut [f64],
        jacobians: &mut [Option<&mut [f64]>],
    ) -> Result<()> {
        let function = match &self.kind {
            CostKind::Traced(function) => function,
            CostKind::Opaque(function) => {
                // A residual that the function forgets to set must not pass for a value.
                residuals.fill(f64::NAN);
                jacobians.iter_mut().flatten().for_each(|jacobian| jacobian.fill(0.0));
                return function.evaluate(batch, residuals, jacobians);
            }
        };
        let inputs = join_columns(&[batch.parameters, &[batch.data]].concat(), batch.len);
        if jacobians.iter().all(Option::is_none) {
            return function.evaluate(&inputs, residuals);
        }
        let width = self.shape.num_parameters();
        let mut joined = vec![0.0; residuals.len() * width];
        function.differentiate(width, &inputs, residuals, &mut joined)?;
        let mut start = 0;
        for (jacobian, size) in jacobians.iter_mut().zip(&self.shape.parameter_block_sizes) {
            if let Some(jacobian) = jacobian {
                copy_columns(&joined, width, start, jacobian, residuals.len());
            }
            start += size;
        }
        Ok(())
    }

    fn evaluate_to_vectors(&self, batch: &Batch, with_jacobians: bool) -> Result<CostValue> {
        let rows = batch.len * self.shape.num_residuals;
        let sizes = self.shape.parameter_block_sizes.iter();
        let mut value = CostValue {
            residuals: vec![0.0; rows],
            jacobians: sizes
                .map(|size| vec![0.0; if with_jacobians { rows * size } else { 0 }])
                .collect(),
        };
        let mut jacobians: Vec<_> = value
            .jacobians
            .iter_mut()
            .map(|jacobian| with_jacobians.then_some(&mut jacobian[..]))
            .collect();
        self.evaluate_batch(batch, &mut value.residuals, &mut jacobians)?;
        Ok(value)
    }
}

impl External for Inner {
    fn num_variables(&self) -> usize {
        self.shape.num_parameters()
    }

    fn num_outputs(&self) -> usize {
        self.shape.num_residuals
    }

    fn is_exact(&self) -> bool {
        self.derivatives == DerivativeSource::BuiltIn
    }

    fn is_parallel(&self) -> bool {
        self.schedule == Schedule::Parallel
    }

    fn evaluate(
        &self,
        len: usize,
        inputs: &[f64],
        outputs: &mut [f64],
        jacobians: Option<&mut [f64]>,
    ) -> Result<()> {
        let mut columns = vec![0.0; inputs.len()];
        let sizes = self.shape.parameter_block_sizes.iter().chain([&self.shape.data_size]);
        let mut arguments = Vec::new();
        let mut start = 0;
        for argument in split_lengths(&mut columns, sizes.map(|size| size * len)) {
            copy_columns(inputs, inputs.len() / len, start, argument, len);
            start += argument.len() / len;
            arguments.push(&*argument);
        }
        let data = arguments.pop().unwrap_or_default();
        let value = self.evaluate_to_vectors(
            &Batch { len, parameters: &arguments, data, bounds: &[] },
            jacobians.is_some(),
        )?;
        outputs.copy_from_slice(&value.residuals);
        if let Some(jacobians) = jacobians {
            let blocks: Vec<&[f64]> = value.jacobians.iter().map(Vec::as_slice).collect();
            jacobians.copy_from_slice(&join_columns(&blocks, outputs.len()));
        }
        Ok(())
    }
}
