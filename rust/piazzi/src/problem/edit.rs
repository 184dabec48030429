//! The editable problem, and its parameter blocks.

use super::journal::Journal;
use super::plan::{Contents, Plan};
use crate::modelling::{Manifold, Parameters, Residuals, check_bounds};
use piazzi_base::error::{Result, invalid, require};
use piazzi_base::id::{ParameterBlockId, ResidualBlockId};
use std::sync::{Arc, Mutex};

/// Hears of each evaluation beforehand, so that work shared by many costs can be done once.
pub trait EvaluationCallback: Send + Sync + 'static {
    /// Called on the solver's calling thread, with the point that is about to be evaluated.
    /// `new_evaluation_point` is false if it is the same as last time.
    fn prepare_for_evaluation(
        &self,
        parameters: &Parameters,
        evaluate_jacobians: bool,
        new_evaluation_point: bool,
    ) -> Result<()>;
}

/// A robustified, bounds-constrained least-squares problem, `½ Σ ρᵢ(‖fᵢ(x)‖²)`.
///
/// It owns the values of its parameter blocks. A method that returns an error leaves it unchanged.
/// It can be sent to another thread and read from several; solving needs it exclusively.
///
/// ```
/// use piazzi::{Blocks, Cost, Problem, SolverOptions};
///
/// let mut problem = Problem::new();
/// let line = problem.add_parameter_block(&[0.0, 0.0])?;
/// let cost = Cost::autodiff(&[2], 2, |blocks, sample| {
///     Ok(vec![blocks[0][0] + blocks[0][1] * sample[0] - sample[1]])
/// })?;
/// let samples = [0.0, 1.0, 1.0, 3.0, 2.0, 5.0];
/// problem.add_residual_blocks(&cost, None, &[Blocks::Shared(line)], &samples)?;
///
/// let summary = piazzi::solve(&mut problem, &SolverOptions::default())?;
/// assert!(summary.is_solution_usable());
/// assert!((problem.values(line)?[1] - 2.0).abs() < 1e-8);
/// # Ok::<(), piazzi::Error>(())
/// ```
#[derive(Default)]
pub struct Problem {
    pub(crate) parameters: Parameters,
    pub(crate) residuals: Residuals,
    pub(crate) evaluation_callback: Option<Arc<dyn EvaluationCallback>>,
    /// The last solve's plan, kept until the structure changes.
    pub(super) plan: Mutex<Option<Box<Plan>>>,
    pub(crate) journal: Journal,
}

impl std::fmt::Debug for Problem {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        (f.debug_struct("Problem").field("num_parameter_blocks", &self.num_parameter_blocks()))
            .field("num_residual_blocks", &self.num_residual_blocks())
            .finish_non_exhaustive()
    }
}

/// Parameter blocks.
impl Problem {
    /// An empty problem.
    pub fn new() -> Self {
        Self::default()
    }

    pub(super) fn contents(&self) -> Contents<'_> {
        Contents { parameters: &self.parameters, residuals: &self.residuals }
    }

    pub(super) fn structure_changed(&mut self) {
        self.plan = Mutex::default();
    }

    pub(super) fn note(&mut self, entry: impl FnOnce(&mut Journal)) {
        self.journal.note(self.num_parameter_blocks() + self.num_residual_blocks(), entry);
    }

    /// Adds a parameter block that starts at `values`.
    pub fn add_parameter_block(&mut self, values: &[f64]) -> Result<ParameterBlockId> {
        Ok(self.add_parameter_blocks(values, values.len())?[0])
    }

    /// Adds a table of parameter blocks, one for each `size` consecutive values.
    pub fn add_parameter_blocks(
        &mut self,
        values: &[f64],
        size: usize,
    ) -> Result<Vec<ParameterBlockId>> {
        self.structure_changed();
        self.parameters.add(values, size)
    }

    /// Removes a parameter block and the residual blocks that use it, which it returns.
    ///
    /// The first removal or [reverse query](Self::residual_blocks_for_parameter_block) indexes the
    /// problem. After that each takes time in proportion to what it finds.
    pub fn remove_parameter_block(
        &mut self,
        block: ParameterBlockId,
    ) -> Result<Vec<ResidualBlockId>> {
        let users = self.residual_blocks_for_parameter_block(block)?;
        users.iter().for_each(|&user| self.residuals.remove(user));
        self.parameters.remove(block.index);
        self.note(|journal| journal.removed.extend(&users));
        self.structure_changed();
        Ok(users)
    }

    /// Whether the block is in this problem.
    pub fn has_parameter_block(&self, block: ParameterBlockId) -> bool {
        self.parameters.get(block).is_ok()
    }

    /// All parameter blocks, in the order of adding.
    pub fn parameter_blocks(&self) -> Vec<ParameterBlockId> {
        self.parameters.in_order().into_iter().map(|index| self.parameters.id(index)).collect()
    }

    /// The values of all parameter blocks, in the form that callbacks get them.
    pub fn parameters(&self) -> &Parameters {
        &self.parameters
    }

    /// For the Python bindings: the values of all blocks, in the layout of its own storage.
    #[doc(hidden)]
    pub fn storage(&self) -> &[f64] {
        &self.parameters.values
    }

    /// For the Python bindings: puts back what [`Problem::storage`] gave, if no block was added since.
    #[doc(hidden)]
    pub fn restore_storage(&mut self, values: &[f64]) {
        if values.len() == self.parameters.values.len() {
            self.parameters.values.copy_from_slice(values);
            self.note(|journal| journal.is_any_written = true);
        }
    }

    /// The current values of a block.
    pub fn values(&self, block: ParameterBlockId) -> Result<&[f64]> {
        self.parameters.values(block)
    }

    /// The values of a block, to change where the next solve starts.
    pub fn values_mut(&mut self, block: ParameterBlockId) -> Result<&mut [f64]> {
        let range = self.parameters.get(block)?.range();
        self.note(|journal| journal.written.push(block));
        Ok(&mut self.parameters.values[range])
    }

    /// The number of values in a block.
    pub fn parameter_block_size(&self, block: ParameterBlockId) -> Result<usize> {
        Ok(self.parameters.get(block)?.size as usize)
    }

    /// The dimension of a block's tangent space.
    pub fn parameter_block_tangent_size(&self, block: ParameterBlockId) -> Result<usize> {
        Ok(self.parameters.get(block)?.tangent_size())
    }

    /// Holds a block at its current values.
    pub fn set_parameter_block_constant(&mut self, block: ParameterBlockId) -> Result<()> {
        self.hold(block, true)
    }

    /// Lets a block vary again.
    pub fn set_parameter_block_variable(&mut self, block: ParameterBlockId) -> Result<()> {
        self.hold(block, false)
    }

    fn hold(&mut self, block: ParameterBlockId, constant: bool) -> Result<()> {
        if std::mem::replace(&mut self.parameters.get_mut(block)?.held_constant, constant)
            != constant
        {
            self.structure_changed();
            self.note(|journal| journal.redefined.push(block));
        }
        Ok(())
    }

    /// Whether a block is held constant, or has a manifold with no tangent directions.
    pub fn is_parameter_block_constant(&self, block: ParameterBlockId) -> Result<bool> {
        self.parameters.is_constant(block)
    }

    /// Makes a block move on `manifold`, or freely if `None`.
    pub fn set_manifold(
        &mut self,
        block: ParameterBlockId,
        manifold: Option<Arc<dyn Manifold>>,
    ) -> Result<()> {
        let target = self.parameters.get_mut(block)?;
        if let Some(manifold) = &manifold {
            let ambient = manifold.ambient_size();
            let tangent = manifold.tangent_size();
            require!(
                ambient == target.size as usize,
                "manifold: its ambient size is {ambient}, but the block has {} values",
                target.size
            );
            require!(
                tangent <= ambient,
                "manifold: its tangent size {tangent} exceeds its ambient size {ambient}"
            );
        }
        target.manifold = manifold;
        self.note(|journal| journal.redefined.push(block));
        self.structure_changed();
        Ok(())
    }

    /// A block's manifold.
    pub fn manifold(&self, block: ParameterBlockId) -> Result<Option<&Arc<dyn Manifold>>> {
        Ok(self.parameters.get(block)?.manifold.as_ref())
    }

    /// Whether a block has a manifold.
    pub fn has_manifold(&self, block: ParameterBlockId) -> Result<bool> {
        Ok(self.manifold(block)?.is_some())
    }

    /// Sets all bounds of a block. Infinity means none, and equal bounds pin a coordinate. A solve
    /// first moves a start that lies outside onto the box.
    pub fn set_bounds(
        &mut self,
        block: ParameterBlockId,
        lower: &[f64],
        upper: &[f64],
    ) -> Result<()> {
        let range = self.parameters.get(block)?.range();
        require!(
            lower.len() == range.len() && upper.len() == range.len(),
            "{block} has {} values, but got {} lower and {} upper bounds",
            range.len(),
            lower.len(),
            upper.len()
        );
        for index in 0..range.len() {
            check_bounds(lower[index], upper[index], || format!("{block}, index {index}"))?;
        }
        let [all_lower, all_upper] = self.parameters.bounds_mut();
        all_lower[range.clone()].copy_from_slice(lower);
        all_upper[range].copy_from_slice(upper);
        self.note(|journal| journal.redefined.push(block));
        Ok(())
    }

    fn position(&self, block: ParameterBlockId, index: usize) -> Result<usize> {
        let mut range = self.parameters.get(block)?.range();
        let size = range.len();
        range.nth(index).ok_or_else(|| {
            invalid!("index {index} is out of range for {block}, which has {size} values")
        })
    }

    fn set_bound(
        &mut self,
        block: ParameterBlockId,
        index: usize,
        side: usize,
        bound: f64,
    ) -> Result<()> {
        let position = self.position(block, index)?;
        let mut pair: [f64; 2] = self.parameters.bounds_at(position).into();
        pair[side] = bound;
        check_bounds(pair[0], pair[1], || format!("{block}, index {index}"))?;
        self.parameters.bounds_mut()[side][position] = bound;
        self.note(|journal| journal.redefined.push(block));
        Ok(())
    }

    /// Sets the lower bound of one coordinate.
    pub fn set_parameter_lower_bound(
        &mut self,
        block: ParameterBlockId,
        index: usize,
        bound: f64,
    ) -> Result<()> {
        self.set_bound(block, index, 0, bound)
    }

    /// Sets the upper bound of one coordinate.
    pub fn set_parameter_upper_bound(
        &mut self,
        block: ParameterBlockId,
        index: usize,
        bound: f64,
    ) -> Result<()> {
        self.set_bound(block, index, 1, bound)
    }

    /// The lower bound of one coordinate, or negative infinity.
    pub fn parameter_lower_bound(&self, block: ParameterBlockId, index: usize) -> Result<f64> {
        Ok(self.parameters.bounds_at(self.position(block, index)?).0)
    }

    /// The upper bound of one coordinate, or infinity.
    pub fn parameter_upper_bound(&self, block: ParameterBlockId, index: usize) -> Result<f64> {
        Ok(self.parameters.bounds_at(self.position(block, index)?).1)
    }

    /// The number of parameter blocks.
    pub fn num_parameter_blocks(&self) -> usize {
        self.parameters.num_blocks
    }

    /// The number of values in all parameter blocks.
    pub fn num_parameters(&self) -> usize {
        self.parameters.num_values
    }
}
