//! The traits for costs that compute their own derivatives.

use piazzi_base::error::{Result, require};

/// The sizes of what a cost takes and returns for one residual block.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub struct CostShape {
    /// The number of residuals.
    pub num_residuals: usize,
    /// The ambient size of each parameter block.
    pub parameter_block_sizes: Vec<usize>,
    /// The number of data values.
    pub data_size: usize,
}

impl CostShape {
    /// A shape with no data.
    pub fn new(num_residuals: usize, parameter_block_sizes: &[usize]) -> Self {
        Self { num_residuals, parameter_block_sizes: parameter_block_sizes.to_vec(), data_size: 0 }
    }

    /// This cost function with `data_size` values of data for each residual block.
    pub fn with_data(self, data_size: usize) -> Self {
        Self { data_size, ..self }
    }

    /// The total size of the parameter blocks.
    pub fn num_parameters(&self) -> usize {
        self.parameter_block_sizes.iter().sum()
    }

    pub(crate) fn validate(&self) -> Result<()> {
        let sizes = &self.parameter_block_sizes;
        require!(self.num_residuals > 0, "a cost must have at least one residual");
        require!(!sizes.is_empty(), "a cost must take at least one parameter block");
        require!(
            !sizes.contains(&0),
            "a cost's parameter blocks cannot be empty, but their sizes are {sizes:?}"
        );
        let largest = sizes.iter().chain([&self.num_residuals, &self.data_size]).max();
        require!(largest < Some(&(1 << 31)), "a cost's sizes must be below 2^31");
        Ok(())
    }

    /// Checks that one residual block's arguments have this shape.
    pub(crate) fn check_arguments<T>(&self, parameters: &[&[T]], data: &[T]) -> Result<()> {
        let sizes: Vec<usize> = parameters.iter().map(|block| block.len()).collect();
        require!(
            sizes == self.parameter_block_sizes,
            "parameters: the cost takes blocks of sizes {:?}, not {sizes:?}",
            self.parameter_block_sizes
        );
        require!(
            data.len() == self.data_size,
            "data: the cost takes {} values, not {}",
            self.data_size,
            data.len()
        );
        Ok(())
    }
}

/// A residual function that computes its own derivatives, one residual block at a time.
///
/// ```
/// use piazzi::{Cost, CostFunction, CostShape, Problem, Result, SolverOptions};
///
/// struct SquareRootOf(f64);
///
/// impl CostFunction for SquareRootOf {
///     fn shape(&self) -> CostShape {
///         CostShape::new(1, &[1])
///     }
///
///     fn evaluate(
///         &self,
///         parameters: &[&[f64]],
///         _data: &[f64],
///         residuals: &mut [f64],
///         jacobians: &mut [Option<&mut [f64]>],
///     ) -> Result<bool> {
///         let x = parameters[0][0];
///         residuals[0] = x * x - self.0;
///         if let Some(jacobian) = &mut jacobians[0] {
///             jacobian[0] = 2.0 * x;
///         }
///         Ok(true)
///     }
/// }
///
/// let mut problem = Problem::new();
/// let x = problem.add_parameter_block(&[1.0])?;
/// problem.add_residual_block(&Cost::analytic(SquareRootOf(9.0))?, None, &[x], &[])?;
/// piazzi::solve(&mut problem, &SolverOptions::default())?;
/// assert!((problem.values(x)?[0] - 3.0).abs() < 1e-8);
/// # Ok::<(), piazzi::Error>(())
/// ```
pub trait CostFunction: Send + Sync + 'static {
    /// The sizes of its arguments and result. It is asked once.
    fn shape(&self) -> CostShape;

    /// Fills `residuals`, and each entry of `jacobians` that is `Some` with the row-major residuals ×
    /// block size derivative; those start as zeros. Returns `Ok(false)` where the function cannot be
    /// evaluated, upon which the solver tries a shorter step. An error ends the solve.
    ///
    /// It may be called from several threads at once.
    fn evaluate(
        &self,
        parameters: &[&[f64]],
        data: &[f64],
        residuals: &mut [f64],
        jacobians: &mut [Option<&mut [f64]>],
    ) -> Result<bool>;
}

/// The arguments of many residual blocks. Each array holds the blocks' values one after another.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Batch<'a> {
    /// The number of residual blocks.
    pub len: usize,
    /// For each of the cost's parameter blocks, `len` × its size values.
    pub parameters: &'a [&'a [f64]],
    /// `len` × the data size values.
    pub data: &'a [f64],
    /// Lower and upper bounds laid out like `parameters`, or nothing if the problem has none.
    pub(crate) bounds: &'a [[&'a [f64]; 2]],
}

impl Batch<'_> {
    /// Calls `visit` with each residual block as a batch of its own, and its rows of the results.
    pub(crate) fn for_each_block(
        &self,
        residuals: &mut [f64],
        jacobians: &mut [Option<&mut [f64]>],
        mut visit: impl FnMut(&Batch, &mut [f64], &mut [Option<&mut [f64]>]) -> Result<()>,
    ) -> Result<()> {
        if self.len == 1 {
            return visit(self, residuals, jacobians);
        }
        let len = self.len.max(1);
        let mut rows: Vec<_> = (jacobians.iter_mut())
            .map(|all| all.as_mut().map(|all| all.chunks_mut((all.len() / len).max(1))))
            .collect();
        let mut parameters = Vec::new();
        let mut bounds = Vec::new();
        let mut derivatives = Vec::new();
        for (block, residuals) in residuals.chunks_mut((residuals.len() / len).max(1)).enumerate() {
            let own = |all: &[f64]| block * (all.len() / len)..(block + 1) * (all.len() / len);
            parameters.clear();
            parameters.extend(self.parameters.iter().map(|all| &all[own(all)]));
            bounds.clear();
            bounds.extend(self.bounds.iter().map(|sides| sides.map(|all| &all[own(all)])));
            derivatives.clear();
            derivatives.extend(rows.iter_mut().map(|rows| rows.as_mut()?.next()));
            let batch = Batch {
                len: 1,
                parameters: &parameters,
                data: &self.data[own(self.data)],
                bounds: &bounds,
            };
            visit(&batch, residuals, &mut derivatives)?;
        }
        Ok(())
    }
}

/// Where, and on how many residual blocks at a time, the solver calls a [`BatchCostFunction`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Schedule {
    /// On any thread, with any number of blocks.
    Parallel,
    /// On the thread that called the solver, with any number of blocks.
    Serial,
    /// On the thread that called the solver, with all blocks that have this cost in one call.
    Whole,
}

/// A residual function that serves many residual blocks in one call, for example on a GPU.
pub trait BatchCostFunction: Send + Sync + 'static {
    /// The sizes for one residual block. It is asked once.
    fn shape(&self) -> CostShape;

    /// How it wants to be called. It is asked once.
    fn schedule(&self) -> Schedule {
        Schedule::Whole
    }

    /// As [`CostFunction::evaluate`], with one block's results after another's in each array. A
    /// block that cannot be evaluated gets NaN residuals.
    fn evaluate(
        &self,
        batch: &Batch,
        residuals: &mut [f64],
        jacobians: &mut [Option<&mut [f64]>],
    ) -> Result<()>;
}

/// Runs a [`CostFunction`] on each block of a batch.
pub(super) struct BlockByBlock<F>(pub F);

impl<F: CostFunction> BatchCostFunction for BlockByBlock<F> {
    fn shape(&self) -> CostShape {
        self.0.shape()
    }

    fn schedule(&self) -> Schedule {
        Schedule::Parallel
    }

    fn evaluate(
        &self,
        batch: &Batch,
        residuals: &mut [f64],
        jacobians: &mut [Option<&mut [f64]>],
    ) -> Result<()> {
        batch.for_each_block(residuals, jacobians, |block, residuals, jacobians| {
            if !self.0.evaluate(block.parameters, block.data, residuals, jacobians)? {
                residuals.fill(f64::NAN);
            }
            Ok(())
        })
    }
}
