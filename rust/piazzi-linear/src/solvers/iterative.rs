//! CGNR and ITERATIVE_SCHUR, with their preconditioners.

use super::clustering::Clusters;
use super::conjugate_gradients::conjugate_gradients;
use super::solver::{LinearSolver, Solved, System};
use crate::cholesky::{Factor, Symbolic};
use crate::matrix::structure::Structure;
use crate::matrix::symmetric::BlockDiagonal;
use crate::options::{
    LinearOptions, LinearSolverOrderingType, LinearSolverType, PreconditionerType,
};
use crate::schur::assembler::{Assembler, Keep};
use crate::schur::elimination::Sweep;
use piazzi_base::error::Result;
use piazzi_base::threads::Team;
use piazzi_base::vectors::{add_scaled, dot};

/// How the assembled matrix is inverted.
enum Inverse {
    /// It is not: the preconditioner is the identity in the system's natural units.
    Scaling,
    Blocks(BlockDiagonal),
    Sparse(Box<Factor<f64>>, Option<Clusters>),
}

pub struct Iterative {
    options: LinearOptions,
    /// Eliminates, and forms what the preconditioner or the explicit product needs.
    assembler: Assembler,
    inverse: Inverse,
    /// `FᵀF`'s diagonal blocks for the power-series start, if the preconditioner is another matrix.
    series: Option<(Assembler, BlockDiagonal)>,
}

impl Iterative {
    pub fn new(team: &Team, structure: &Structure, options: &LinearOptions) -> Result<Self> {
        use PreconditionerType::*;
        let eliminate = options.solver == LinearSolverType::IterativeSchur;
        let first = if eliminate { structure.num_leading() } else { 0 };
        let clusters =
            matches!(options.preconditioner, ClusterJacobi | ClusterTridiagonal).then(|| {
                Clusters::new(
                    structure,
                    options.clustering,
                    options.preconditioner == ClusterTridiagonal,
                )
            });
        let coupled =
            |a: u32, b: u32| clusters.as_ref().is_some_and(|clusters| clusters.couples(a, b));
        let keep = match options.preconditioner {
            _ if options.explicit_schur_complement => Keep::All,
            Identity | Jacobi | SchurPowerSeriesExpansion => Keep::DiagonalBeforeElimination,
            SchurJacobi => Keep::Diagonal,
            ClusterJacobi | ClusterTridiagonal => Keep::Blocks(&coupled),
            Subset => Keep::Rows(&options.subset),
        };
        let assembler = Assembler::new(team, structure, eliminate, keep)?;
        let inverse = match options.preconditioner {
            Identity => Inverse::Scaling,
            Jacobi | SchurJacobi | SchurPowerSeriesExpansion => {
                Inverse::Blocks(BlockDiagonal::new(structure.widths(first))?)
            }
            ClusterJacobi | ClusterTridiagonal | Subset => {
                let pattern = &assembler.matrix.pattern;
                let symbolic = Symbolic::sparse(
                    pattern,
                    options.groups.get(first..).unwrap_or_default(),
                    options.ordering,
                )?;
                Inverse::Sparse(Box::new(Factor::new(symbolic, pattern, team)?), clusters)
            }
        };
        let series = match options.spse_initialization
            && !matches!(options.preconditioner, Jacobi | SchurPowerSeriesExpansion)
        {
            true => Some((
                Assembler::new(team, structure, true, Keep::DiagonalBeforeElimination)?,
                BlockDiagonal::new(structure.widths(first))?,
            )),
            false => None,
        };
        Ok(Self { options: options.clone(), assembler, inverse, series })
    }

    /// Returns whether the preconditioner is positive definite.
    fn invert(&mut self, team: &Team, damping: &[f64]) -> bool {
        let matrix = &mut self.assembler.matrix;
        match &mut self.inverse {
            Inverse::Scaling => true,
            Inverse::Blocks(blocks) => {
                blocks.load(matrix);
                blocks.invert(damping)
            }
            Inverse::Sparse(factor, None) => factor.factorize(team, matrix, damping),
            // Cutting blocks out of a positive definite matrix may leave an indefinite one. For
            // chains, halving the links restores it (Kushal and Agarwal, 2012, lemma 1).
            Inverse::Sparse(factor, Some(clusters)) => {
                factor.factorize(team, matrix, damping) || {
                    for link in matrix
                        .pattern
                        .blocks
                        .iter()
                        .filter(|block| !clusters.together(block.row, block.column))
                    {
                        matrix.values[matrix.pattern.storage(link)]
                            .iter_mut()
                            .for_each(|value| *value *= 0.5);
                    }
                    factor.factorize(team, matrix, damping)
                }
            }
        }
    }

    /// `x ← Σ (B⁻¹ P)ⁱ B⁻¹ x`, which tends to `S⁻¹ x` for `S = B - P` (Weber et al., "Power bundle
    /// adjustment", 2023). It stops early once a term is below `tolerance` times the first.
    fn power_series(
        &self,
        sweep: Sweep,
        blocks: &BlockDiagonal,
        tolerance: f64,
        x: &mut [f64],
    ) -> Result<()> {
        let mut term = x.to_vec();
        blocks.solve(sweep.team, &mut term);
        let first_energy = dot(x, &term);
        x.copy_from_slice(&term);
        for _ in 0..self.options.spse_iterations {
            let pushed: Vec<f64> =
                sweep.multiply_coupling(&term)?.iter().map(|value| -value).collect();
            term.copy_from_slice(&pushed);
            blocks.solve(sweep.team, &mut term);
            add_scaled(x, 1.0, &term);
            if dot(&pushed, &term) < tolerance * tolerance * first_energy {
                break;
            }
        }
        Ok(())
    }

    fn multiply(&self, sweep: Sweep, damping: &[f64], x: &[f64], y: &mut [f64]) -> Result<()> {
        if self.options.explicit_schur_complement {
            self.assembler.matrix.multiply(sweep.team, damping, x, y);
            return Ok(());
        }
        if self.assembler.num_eliminated() > 0 {
            y.copy_from_slice(&sweep.multiply(x)?);
        } else {
            sweep.jacobian.normal_product(sweep.team, x, y)?;
        }
        y.iter_mut().zip(damping.iter().zip(x)).for_each(|(y, (damping, x))| *y += damping * x);
        Ok(())
    }

    fn precondition(&self, sweep: Sweep, scale: &[f64], x: &mut [f64]) -> Result<()> {
        match &self.inverse {
            Inverse::Scaling => x
                .iter_mut()
                .zip(scale)
                .for_each(|(x, &scale)| *x = if scale > 0.0 { *x / scale } else { 0.0 }),
            Inverse::Blocks(blocks)
                if self.options.preconditioner == PreconditionerType::SchurPowerSeriesExpansion =>
            {
                self.power_series(sweep, blocks, 0.0, x)?;
            }
            Inverse::Blocks(blocks) => blocks.solve(sweep.team, x),
            Inverse::Sparse(factor, _) => factor.solve(sweep.team, x),
        }
        Ok(())
    }
}

impl LinearSolver for Iterative {
    fn solve(&mut self, team: &Team, system: &System, x: &mut [f64]) -> Result<Option<Solved>> {
        let assemble = |assembler: &mut Assembler| {
            assembler.assemble(
                team,
                system.jacobian,
                system.problem.damping,
                system.problem.gradient,
            )
        };
        let stays = self.kind() == LinearSolverType::Cgnr
            && (!system.is_new || matches!(self.inverse, Inverse::Scaling));
        let Some(right_side) = (if stays {
            Some(system.problem.gradient.to_vec())
        } else {
            assemble(&mut self.assembler)?
        }) else {
            return Ok(None);
        };
        let first = x.len() - right_side.len();
        let damping = &system.problem.damping[first..];
        let scale = &system.problem.scale[first..];
        let mut definite = self.invert(team, damping);
        if let Some((assembler, blocks)) = &mut self.series {
            assemble(assembler)?;
            blocks.load(&assembler.matrix);
            definite &= blocks.invert(damping);
        }
        if !definite {
            return Ok(None);
        }

        let sweep = Sweep { team, jacobian: system.jacobian, inverses: &self.assembler.inverses };
        let mut reduced = vec![0.0; right_side.len()];
        let mut residual = right_side.clone();
        let mut quadratic = 0.0;
        if let (true, Some((_, blocks)), _) | (true, None, Inverse::Blocks(blocks)) =
            (self.options.spse_initialization, &self.series, &self.inverse)
        {
            reduced.copy_from_slice(&right_side);
            self.power_series(sweep, blocks, self.options.spse_tolerance, &mut reduced)?;
            self.multiply(sweep, damping, &reduced, &mut residual)?;
            quadratic = dot(&reduced, &residual) / 2.0 - dot(&reduced, &right_side);
            residual.iter_mut().zip(&right_side).for_each(|(product, b)| *product = b - *product);
        }
        let multiply = |x: &[f64], y: &mut [f64]| self.multiply(sweep, damping, x, y);
        let precondition = |x: &mut [f64]| self.precondition(sweep, scale, x);
        let Some(iterations) = conjugate_gradients(
            &self.options,
            multiply,
            precondition,
            residual,
            quadratic,
            &mut reduced,
        )?
        else {
            return Ok(None);
        };
        sweep.back_substitute(system.problem.gradient, &reduced, x)?;
        Ok(Some(Solved { iterations, is_balanced: false }))
    }

    fn kind(&self) -> LinearSolverType {
        self.options.solver
    }

    fn ordering(&self) -> Option<LinearSolverOrderingType> {
        if let Inverse::Sparse(factor, _) = &self.inverse {
            factor.symbolic().ordering
        } else {
            None
        }
    }
}
