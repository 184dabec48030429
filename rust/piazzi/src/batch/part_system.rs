//! The linear algebra of one part: dense for a small one, and any sparse solver for a large one.

use super::context::Context;
use crate::minimize::Subproblem;
use crate::program::{PartRows, Program, StateSpace};
use piazzi_base::error::Result;
use piazzi_base::threads::Team;
use piazzi_linear::{
    DenseRows, Gram, Jacobian, LinearOptions, LinearSolver, LinearSolverType, Row, Solved,
    Structure, StructureBuilder, System, Triangle, create_solver,
};

/// Up to this many unknowns a dense factorization costs less than planning a sparse one.
pub(super) const MAX_DENSE_UNKNOWNS: usize = 32;
/// A step needs only three digits, since the next one corrects it. So the normal equations serve until
/// they have lost this factor, and QR, which takes several times as long, only beyond.
const MAX_INFLATION: f64 = 1e13;

/// Where a part's Jacobian has its cells.
#[derive(Clone, Copy)]
pub(super) struct PartJacobian<'a> {
    program: &'a Program,
    rows: &'a PartRows,
    part: usize,
    space: &'a StateSpace<'a>,
}

impl<'a> PartJacobian<'a> {
    #[inline]
    pub fn new(context: &'a Context, part: usize, space: &'a StateSpace) -> Self {
        Self { program: context.evaluator.program, rows: &context.rows, part, space }
    }

    fn with(
        self,
        values: &'a [f64],
        residuals: &'a [f64],
    ) -> DenseRows<'a, impl Iterator<Item = Row<'a>>> {
        DenseRows {
            rows: self.rows.rows(self.program, self.part),
            values,
            residuals,
            first_column: self.space.tangent.start,
            is_one_block: self.space.columns.len() == 1,
        }
    }

    fn structure(self) -> Result<Structure> {
        let rows = || self.rows.rows(self.program, self.part);
        let widths = self
            .space
            .columns
            .clone()
            .map(|column| self.program.structure.column_range(column).len());
        let num_cells = rows().map(|row| row.blocks.len()).sum();
        let mut builder = StructureBuilder::new(widths, 0, rows().count(), num_cells, 1)?;
        for row in rows() {
            let blocks: Vec<u32> =
                row.blocks.iter().map(|block| block - self.space.columns.start as u32).collect();
            builder.push(row.height, &blocks)?;
        }
        Ok(builder.finish())
    }
}

/// A part's residuals and Jacobian, and the dense forms of them that have been needed so far.
#[derive(Default)]
pub(super) struct Linearized {
    pub residuals: Vec<f64>,
    pub values: Vec<f64>,
    gram: Gram,
    has_gram: bool,
    triangle: Triangle,
    has_triangle: bool,
}

impl Linearized {
    pub fn set(&mut self, residuals: &[f64], values: &[f64]) {
        residuals.clone_into(&mut self.residuals);
        values.clone_into(&mut self.values);
        self.has_gram = false;
        self.has_triangle = false;
    }
}

struct Sparse {
    structure: Structure,
    solver: Box<dyn LinearSolver>,
    /// Whether the solver has yet to see the Jacobian.
    is_new: bool,
}

#[derive(Default)]
pub(super) struct PartSolver {
    sparse: Option<Box<Sparse>>,
    /// Without a sparse solver: `AUTO` for the normal equations with QR to fall back on, or one of the two.
    kind: LinearSolverType,
    factor: Vec<f64>,
    damped: Triangle,
    scratch: Vec<f64>,
}

impl PartSolver {
    pub fn plan(&mut self, jacobian: PartJacobian, options: &LinearOptions) -> Result<()> {
        let n = jacobian.space.tangent.len();
        if n <= MAX_DENSE_UNKNOWNS && options.is_plain_dense() {
            self.sparse = None;
            self.kind = options.solver;
            self.factor.resize(n * n, 0.0);
            return Ok(());
        }
        let structure = jacobian.structure()?;
        let solver = create_solver(&Team::SOLO, &structure, options)?;
        self.sparse = Some(Box::new(Sparse { structure, solver, is_new: true }));
        Ok(())
    }

    /// Turns to the Jacobian in `at`, and sets its gradient and its columns' squared norms.
    #[inline]
    pub fn linearize(
        &mut self,
        jacobian: PartJacobian,
        at: &mut Linearized,
        gradient: &mut [f64],
        squares: &mut [f64],
    ) -> Result<()> {
        if let Some(sparse) = &mut self.sparse {
            sparse.is_new = true;
            return Jacobian::stored(&sparse.structure, &at.values).gradient_and_squares(
                &at.residuals,
                gradient,
                squares,
            );
        }
        if !std::mem::replace(&mut at.has_gram, true) {
            at.gram.reset(gradient.len())?;
            at.gram.add_rows(jacobian.with(&at.values, &at.residuals), &mut self.scratch);
        }
        at.gram.read_gradient(gradient, squares);
        Ok(())
    }

    #[inline]
    pub fn solve(
        &mut self,
        jacobian: PartJacobian,
        at: &mut Linearized,
        subproblem: Subproblem,
        x: &mut [f64],
    ) -> Result<Option<Solved>> {
        let Subproblem { gradient, shift, damping, scale } = subproblem;
        if let Some(sparse) = &mut self.sparse {
            let jacobian = Jacobian::stored(&sparse.structure, &at.values);
            let is_new = std::mem::take(&mut sparse.is_new);
            let system = System {
                jacobian,
                residuals: &at.residuals,
                shift,
                gradient,
                damping,
                scale,
                is_new,
            };
            return sparse.solver.solve(&Team::SOLO, &system, x);
        }
        let is_solved = match self.kind {
            LinearSolverType::DenseNormalCholesky => {
                at.gram.solve(damping, gradient, f64::INFINITY, &mut self.factor, x)
            }
            LinearSolverType::Auto
                if at.gram.solve(damping, gradient, MAX_INFLATION, &mut self.factor, x) =>
            {
                true
            }
            _ => self.solve_by_qr(jacobian, at, subproblem, x),
        };
        Ok(is_solved.then_some(Solved::EXACTLY))
    }

    fn solve_by_qr(
        &mut self,
        jacobian: PartJacobian,
        at: &mut Linearized,
        subproblem: Subproblem,
        x: &mut [f64],
    ) -> bool {
        if !std::mem::replace(&mut at.has_triangle, true) {
            at.triangle.reset(x.len());
            jacobian.with(&at.values, &at.residuals).for_blocks(
                x.len(),
                &mut self.scratch,
                |block| at.triangle.fold(block),
            );
        }
        self.damped.reset(x.len());
        self.damped.solve_damped(
            &at.triangle,
            subproblem.damping,
            subproblem.shift,
            x,
            &mut self.scratch,
        )
    }

    #[inline]
    pub fn normal_product(&self, at: &Linearized, x: &[f64], product: &mut [f64]) -> Result<f64> {
        match &self.sparse {
            Some(sparse) => Jacobian::stored(&sparse.structure, &at.values).normal_product(
                &Team::SOLO,
                x,
                product,
            ),
            None if at.has_triangle => Ok(at.triangle.normal_product(x, product)),
            None => Ok(at.gram.normal_product(x, product)),
        }
    }

    pub fn squares_the_jacobian(&self) -> bool {
        match &self.sparse {
            Some(sparse) => !sparse.solver.kind().is_qr(),
            None => self.kind == LinearSolverType::DenseNormalCholesky,
        }
    }
}
