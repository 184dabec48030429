//! Products with the Schur complement that never form it.

use crate::matrix::jacobian::Jacobian;
use crate::matrix::stripes::Subvector;
use crate::matrix::structure::Chunk;
use crate::matrix::symmetric::BlockDiagonal;
use piazzi_base::error::{Error, Result};
use piazzi_base::memory::split_lengths;
use piazzi_base::threads::Team;
use piazzi_base::vectors::add_scaled;

/// Passes over `J = [E F]`, given the inverse of `C = EᵀE + D`. Each computes
/// `t = C⁻¹ (b_E - EᵀF x)` for every leading block, and then perhaps `Fᵀ (F x + E t)`.
#[derive(Clone, Copy)]
pub struct Sweep<'a> {
    pub team: &'a Team,
    pub jacobian: Jacobian<'a>,
    pub inverses: &'a BlockDiagonal,
}

/// What a pass adds up over the `F` columns.
#[derive(Clone, Copy, PartialEq)]
enum Product {
    None,
    /// `FᵀE t`
    Coupling,
    /// `Fᵀ (F x + E t)`
    Whole,
}

impl Sweep<'_> {
    fn first_column(&self) -> usize {
        self.jacobian.structure.column_start(self.inverses.num_blocks())
    }

    /// Solves the whole system for `right_side`, given the solution `reduced` of the reduced one.
    pub fn back_substitute(
        &self,
        right_side: &[f64],
        reduced: &[f64],
        solution: &mut [f64],
    ) -> Result<()> {
        let (leading, rest) = solution.split_at_mut(self.first_column());
        rest.copy_from_slice(reduced);
        if !leading.is_empty() {
            self.run(reduced, Some(right_side), Some(leading), Product::None)?;
        }
        Ok(())
    }

    /// The reduced right side `b_F - FᵀE C⁻¹ b_E`.
    pub fn reduce(&self, right_side: &[f64]) -> Result<Vec<f64>> {
        let mut reduced = right_side[self.first_column()..].to_vec();
        if self.first_column() > 0 {
            let coupling =
                self.run(&vec![0.0; reduced.len()], Some(right_side), None, Product::Coupling)?;
            add_scaled(&mut reduced, -1.0, &coupling);
        }
        Ok(reduced)
    }

    /// `S x`, without damping.
    pub fn multiply(&self, x: &[f64]) -> Result<Vec<f64>> {
        self.run(x, None, None, Product::Whole)
    }

    /// `-FᵀE C⁻¹ EᵀF x`: what elimination adds to `FᵀF x`.
    pub fn multiply_coupling(&self, x: &[f64]) -> Result<Vec<f64>> {
        self.run(x, None, None, Product::Coupling)
    }

    fn run(
        &self,
        x: &[f64],
        right_side: Option<&[f64]>,
        leading: Option<&mut [f64]>,
        product: Product,
    ) -> Result<Vec<f64>> {
        let structure = self.jacobian.structure;
        let mut pieces = leading
            .map(|leading| split_lengths(leading, structure.leading_lengths(&structure.portions)));
        let portions = structure
            .portions
            .iter()
            .map(|portion| (portion.clone(), pieces.as_mut().and_then(Iterator::next)));
        let mut sums = self.team.try_map(portions, |(chunks, mut leading)| {
            let mut sum = vec![0.0; if product == Product::None { 0 } else { x.len() }];
            let mut y = Vec::new();
            let mut t = Vec::new();
            self.jacobian.for_chunks(chunks, |chunk, values| {
                if chunk.leading.is_empty() && product != Product::Whole {
                    return;
                }
                let columns = structure.column_start(chunk.leading.start)
                    ..structure.column_start(chunk.leading.end);
                t.clear();
                match right_side {
                    Some(right_side) => t.extend(right_side[columns].iter().map(|b| -b)),
                    None => t.resize(columns.len(), 0.0),
                }
                self.eliminate(chunk, values, x, &mut y, &mut t);
                if let Some(target) =
                    leading.as_mut().and_then(|leading| leading.split_off_mut(..t.len()))
                {
                    target.copy_from_slice(&t);
                }
                if product == Product::Coupling {
                    y.fill(0.0);
                }
                if product != Product::None {
                    self.expand(chunk, values, &t, &mut y, &mut sum);
                }
            })?;
            Ok::<_, Error>(sum)
        })?;
        let mut total = sums.remove(0);
        sums.iter().for_each(|sum| add_scaled(&mut total, 1.0, sum));
        Ok(total)
    }

    /// Sets `y = F x` and `t ← -C⁻¹ (t + Eᵀy)` for one chunk.
    fn eliminate(&self, chunk: &Chunk, values: &[f64], x: &[f64], y: &mut Vec<f64>, t: &mut [f64]) {
        let structure = self.jacobian.structure;
        let first_column = self.first_column();
        let first_residual = structure.residual_start(chunk.rows.start);
        let first_leading = structure.column_start(chunk.leading.start);
        y.clear();
        y.resize(structure.residual_start(chunk.rows.end) - first_residual, 0.0);
        let has_leading = !chunk.leading.is_empty();
        for run in structure.runs(chunk.rows.clone()) {
            let y = &mut y[run.residuals(first_residual)];
            let mut stripes = run.stripes(values);
            let leading = if has_leading { stripes.next() } else { None };
            stripes.for_each(|stripe| stripe.multiply(Subvector { first_column, values: x }, y));
            if let Some(stripe) = leading {
                stripe.multiply_transposed(y, Subvector { first_column: first_leading, values: t });
            }
        }
        t.iter_mut().for_each(|entry| *entry = -*entry);
        if has_leading {
            self.inverses.solve_blocks(chunk.leading.clone(), t);
        }
    }

    /// Adds `Fᵀ (y + E t)` of one chunk to `sum`.
    fn expand(&self, chunk: &Chunk, values: &[f64], t: &[f64], y: &mut [f64], sum: &mut [f64]) {
        let structure = self.jacobian.structure;
        let first_column = self.first_column();
        let first_leading = structure.column_start(chunk.leading.start);
        let first_residual = structure.residual_start(chunk.rows.start);
        for run in structure.runs(chunk.rows.clone()) {
            let y = &mut y[run.residuals(first_residual)];
            for stripe in run.stripes(values) {
                match stripe.position == 0 && !chunk.leading.is_empty() {
                    true => {
                        stripe.multiply(Subvector { first_column: first_leading, values: t }, y)
                    }
                    false => stripe.multiply_transposed(y, Subvector { first_column, values: sum }),
                }
            }
        }
    }
}
