//! Selected inversion: the entries of `(L Lᵀ)⁻¹` where `L` has entries, for about the price of two
//! factorizations (Takahashi et al., 1973; by supernodes, Lin et al., 2011).
//!
//! From the last panel to the first, with the diagonal block `L₁`, the rest `L₂` and `U = L₂ L₁⁻¹`:
//!
//! ```text
//! Z₂₁ = -Z₂₂ U,   Z₁₁ = L₁⁻ᵀ L₁⁻¹ - Uᵀ Z₂₁,
//! ```
//!
//! where `Z₂₂`, on the panel's lower rows, lies in its ancestors and is known already.

use super::numeric::Factor;
use super::symbolic::Panel;
use faer::linalg::matmul::matmul;
use faer::linalg::triangular_inverse::invert_lower_triangular;
use faer::reborrow::{Reborrow, ReborrowMut};
use faer::{Accum, Mat, MatMut, MatRef, Par};
use piazzi_base::error::{Error, Result};
use piazzi_base::memory::{Buffer, SharedSlice};
use piazzi_base::threads::Team;

/// Entries of the inverse, in the factor's panels. They are stored by columns, which suits faer's products.
pub struct SelectedInverse(Buffer);

impl SelectedInverse {
    /// The entry for two unknowns, if it was computed. Those of the factorized matrix all are.
    #[inline]
    pub fn get(&self, factor: &Factor<f64>, a: usize, b: usize) -> Option<f64> {
        let a = factor.symbolic.position(a);
        let b = factor.symbolic.position(b);
        let (panel, row, column) = factor.symbolic.locate(a.max(b), a.min(b))?;
        Some(self.0[panel.offset + column * panel.height() + row])
    }
}

impl Factor<f64> {
    pub fn selected_inverse(&self, team: &Team) -> Result<SelectedInverse> {
        let mut inverse = Buffer::zeroed(self.symbolic.num_entries(), "the selected inverse")?;
        let shared = SharedSlice::new(&mut inverse);
        let invert = |panels: &mut dyn Iterator<Item = usize>| {
            let mut scratch = Buffer::default();
            for index in panels {
                self.invert_panel(&self.symbolic.panels[index], &shared, &mut scratch)?;
            }
            Ok::<_, Error>(())
        };
        invert(&mut self.schedule.top.iter().rev().map(|(index, _)| *index))?;
        team.try_map(&self.schedule.subtrees, |subtrees| {
            invert(&mut subtrees.iter().cloned().flatten().rev())
        })?;
        Ok(SelectedInverse(inverse))
    }

    fn invert_panel(
        &self,
        panel: &Panel,
        inverse: &SharedSlice<f64>,
        scratch: &mut Buffer,
    ) -> Result<()> {
        let width = panel.width;
        let height = panel.height();
        let factor = MatRef::from_row_major_slice_with_stride(
            &self.values[panel.storage()],
            height,
            width,
            panel.stride(),
        );
        let (diagonal, below) = factor.split_at_row(width);
        let mut inverse_diagonal = Mat::zeros(width, width);
        invert_lower_triangular(inverse_diagonal.as_mut(), diagonal, Par::Seq);
        let mut u = Mat::zeros(height - width, width);
        matmul(&mut u, Accum::Replace, below, &inverse_diagonal, 1.0, Par::Seq);

        // SAFETY: the schedule gives each panel to one thread, and only its descendants read it, later.
        let own = unsafe { inverse.write(panel.storage()) };
        let own = MatMut::from_column_major_slice_mut(&mut own[..height * width], height, width);
        let (mut top, mut bottom) = own.split_at_row_mut(width);
        let rows = self.symbolic.rows_of(panel);
        // Z₂₂ one ancestor at a time: a strip of columns, from its diagonal down.
        for (ancestor, columns) in self.symbolic.ancestors(panel) {
            let ancestor = &self.symbolic.panels[ancestor];
            // SAFETY: an ancestor is finished before its descendants start.
            let known = unsafe { inverse.read(ancestor.storage()) };
            let their_rows = self.symbolic.rows_of(ancestor);
            let mut place = 0;
            let find = |row: &u32| {
                place += their_rows[place..].iter().take_while(|other| *other < row).count();
                place
            };
            let places: Vec<usize> = rows[columns.start..].iter().map(find).collect();
            scratch.ensure(places.len() * columns.len(), "the selected inverse")?;
            for (target, &column) in scratch.chunks_mut(places.len()).zip(&places[..columns.len()])
            {
                let source = &known[column * ancestor.height()..];
                target.iter_mut().zip(&places).for_each(|(target, &place)| *target = source[place]);
            }
            let strip = MatRef::from_column_major_slice(
                &scratch[..places.len() * columns.len()],
                places.len(),
                columns.len(),
            );
            let first = columns.start - width;
            let count = columns.len();
            let rest = places.len() - columns.len();
            matmul(
                bottom.rb_mut().subrows_mut(first, count + rest),
                Accum::Add,
                strip,
                u.subrows(first, count),
                -1.0,
                Par::Seq,
            );
            let mirrored = strip.subrows(count, rest).transpose();
            matmul(
                bottom.rb_mut().subrows_mut(first, count),
                Accum::Add,
                mirrored,
                u.subrows(first + count, rest),
                -1.0,
                Par::Seq,
            );
        }
        matmul(
            top.rb_mut(),
            Accum::Replace,
            inverse_diagonal.transpose(),
            &inverse_diagonal,
            1.0,
            Par::Seq,
        );
        matmul(top.rb_mut(), Accum::Add, u.transpose(), bottom.rb(), -1.0, Par::Seq);
        Ok(())
    }
}
