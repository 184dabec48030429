//! The problem that a file poses, described once for the crate's `Problem` and for Python's.

use crate::modelling::{
    CameraPoseManifold, Cost, DataField, EigenQuaternionManifold, EuclideanManifold, LossFunction,
    Manifold, ProductManifold, SubsetManifold,
};
use crate::problem::{Blocks, Problem};
use piazzi_base::error::{Result, require};
use piazzi_base::id::ParameterBlockId;
use std::borrow::Cow;
use std::sync::Arc;

/// How a block moves: some plain coordinates, and then perhaps a quaternion.
#[derive(Clone, Debug, PartialEq)]
pub struct Subspace {
    /// The number of plain coordinates.
    pub size: usize,
    /// Those of them that do not move.
    pub held: Vec<usize>,
    /// The rotation that follows.
    pub rotation: Option<Pivot>,
}

/// What stays in place when the quaternion of a pose turns.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Pivot {
    /// The translation.
    Translation,
    /// The centre of a camera, whose pose leads from the world to it. The plain coordinates are the centre's.
    CameraCentre,
}

impl Subspace {
    /// A position and a quaternion.
    pub(super) const RIGID: Self =
        Self { size: 3, held: Vec::new(), rotation: Some(Pivot::Translation) };
    pub(super) const CAMERA: Self =
        Self { size: 3, held: Vec::new(), rotation: Some(Pivot::CameraCentre) };

    /// The manifolds that it is the product of.
    pub fn factors(&self) -> Vec<StockManifold> {
        let plain = match self.held[..] {
            [] => StockManifold::Euclidean(self.size),
            _ => StockManifold::Subset(self.size, self.held.clone()),
        };
        match self.rotation {
            None => vec![plain],
            Some(Pivot::Translation) => vec![plain, StockManifold::EigenQuaternion],
            Some(Pivot::CameraCentre) => vec![StockManifold::CameraPose(self.held.clone())],
        }
    }

    fn manifold(&self) -> Result<Arc<dyn Manifold>> {
        let factors =
            self.factors().iter().map(StockManifold::build).collect::<Result<Vec<_>>>()?;
        Ok(match &factors[..] {
            [only] => only.clone(),
            _ => Arc::new(ProductManifold::new(&factors)),
        })
    }
}

/// A manifold by its name and arguments, from which each language makes its own object.
pub enum StockManifold {
    /// With its size.
    Euclidean(usize),
    /// With its size, and the coordinates that are held.
    Subset(usize, Vec<usize>),
    /// A quaternion with its real part last.
    EigenQuaternion,
    /// With the coordinates of the centre that are held.
    CameraPose(Vec<usize>),
}

impl StockManifold {
    fn build(&self) -> Result<Arc<dyn Manifold>> {
        Ok(match self {
            Self::Euclidean(size) => Arc::new(EuclideanManifold::new(*size)),
            Self::Subset(size, held) => Arc::new(SubsetManifold::new(*size, held)?),
            Self::EigenQuaternion => Arc::new(EigenQuaternionManifold),
            Self::CameraPose(held) => Arc::new(CameraPoseManifold::new(held)?),
        })
    }
}

/// Parameter blocks of one size.
pub struct RecipeTable<'a> {
    /// What messages call it.
    pub name: String,
    /// One block after another.
    pub values: &'a [f64],
    /// The number of values in a block.
    pub size: usize,
    /// The rows that are held constant.
    pub constant: Vec<usize>,
    /// Manifolds, each with its rows. A later one replaces an earlier one.
    pub subspaces: Vec<(Subspace, Vec<usize>)>,
}

impl<'a> RecipeTable<'a> {
    pub(super) fn new(name: impl Into<String>, values: &'a [f64], size: usize) -> Self {
        Self { name: name.into(), values, size, constant: Vec::new(), subspaces: Vec::new() }
    }

    pub(super) fn rows(&self) -> Vec<usize> {
        (0..self.values.len() / self.size).collect()
    }

    /// The same with all rows on one manifold.
    pub(super) fn on(self, subspace: Subspace) -> Self {
        Self { subspaces: vec![(subspace, self.rows())], ..self }
    }
}

/// Residual blocks with one cost. There is at least one.
pub struct Term<'a> {
    /// Their cost.
    pub cost: Cost,
    /// For each of its parameter blocks, a table and the row of each residual block.
    pub blocks: Vec<(usize, Cow<'a, [usize]>)>,
    /// Arrays with a row of data for each residual block.
    pub data: Vec<Cow<'a, [f64]>>,
}

/// For the Python bindings: a problem over some tables of values.
pub struct Recipe<'a> {
    /// The parameter blocks.
    pub tables: Vec<RecipeTable<'a>>,
    /// The residual blocks.
    pub terms: Vec<Term<'a>>,
}

impl Recipe<'_> {
    /// The problem, and the parameter blocks of one table after another.
    pub(super) fn build(
        &self,
        loss: Option<Arc<dyn LossFunction>>,
    ) -> Result<(Problem, Vec<ParameterBlockId>)> {
        let mut problem = Problem::new();
        let mut tables = Vec::new();
        for table in &self.tables {
            let blocks = problem.add_parameter_blocks(table.values, table.size)?;
            for (subspace, rows) in &table.subspaces {
                let manifold = subspace.manifold()?;
                rows.iter().try_for_each(|&row| {
                    problem.set_manifold(blocks[row], Some(manifold.clone()))
                })?;
            }
            table
                .constant
                .iter()
                .try_for_each(|&row| problem.set_parameter_block_constant(blocks[row]))?;
            tables.push(blocks);
        }
        for Term { cost, blocks, data } in &self.terms {
            let len = blocks[0].1.len();
            let blocks: Vec<_> =
                blocks.iter().map(|(table, rows)| Blocks::Indexed(&tables[*table], rows)).collect();
            let fields: Vec<_> =
                data.iter().map(|values| DataField { width: values.len() / len, values }).collect();
            problem.add_residual_blocks_by_field(cost, loss.clone(), &blocks, len, &fields)?;
        }
        Ok((problem, tables.concat()))
    }
}

/// Fills tables in turn with the values of `blocks`.
pub(super) fn read_back<'a>(
    problem: &Problem,
    blocks: &[ParameterBlockId],
    tables: impl IntoIterator<Item = &'a mut Vec<f64>>,
) -> Result<()> {
    let values =
        blocks.iter().map(|&block| problem.values(block)).collect::<Result<Vec<_>>>()?.concat();
    let tables: Vec<_> = tables.into_iter().collect();
    require!(
        values.len() == tables.iter().map(|table| table.len()).sum(),
        "blocks: they are not those that to_problem returned"
    );
    tables.into_iter().flatten().zip(values).for_each(|(target, value)| *target = value);
    Ok(())
}
