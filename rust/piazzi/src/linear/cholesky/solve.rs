//! Forward and back substitution with a supernodal factor.

use super::numeric::Factor;
use super::panel::Scalar;
use super::symbolic::Panel;
use crate::runtime::memory::prefetch;
use crate::runtime::simd::{Isa, Strip, add_scaled, opaque, simd, strip_sum};
use crate::runtime::threads::Team;

/// How many values ahead of the current panel the factor is fetched.
const LOOKAHEAD: usize = 1024;

impl<T: Scalar> Factor<T> {
    /// Replaces `b` by the solution of the factorized system.
    ///
    /// Each thread runs its subtrees on its own copy of the vector. Going forward, the copies hold
    /// disjoint unknowns and partial sums for the panels above, so adding them joins the results.
    pub fn solve(&self, team: &Team, b: &mut [f64]) {
        let symbolic = &self.symbolic;
        let schedule = &self.schedule;
        let scale = |unknown: usize| if T::IS_DOUBLE { 1.0 } else { self.scale[unknown] };
        let columns = |panels: &std::ops::Range<usize>| match &symbolic.panels[panels.clone()] {
            [] => 0..0,
            panels => {
                panels[0].first..panels[panels.len() - 1].first + panels[panels.len() - 1].width
            }
        };
        let mut x = vec![0.0; b.len()];
        (0..b.len())
            .for_each(|unknown| x[symbolic.position(unknown)] = b[unknown] * scale(unknown));

        let mut copies = team.map(&schedule.subtrees, |subtrees| {
            let mut own = vec![0.0; x.len()];
            subtrees
                .iter()
                .for_each(|panels| own[columns(panels)].copy_from_slice(&x[columns(panels)]));
            self.substitute(subtrees.iter().cloned().flatten(), &mut own, true);
            own
        });
        let top = || schedule.top.iter().map(|(index, _)| *index);
        let top_columns = || top().map(|index| columns(&(index..index + 1)));
        for own in &copies {
            top_columns()
                .for_each(|columns| add_scaled(&mut x[columns.clone()], 1.0, &own[columns]));
        }
        self.substitute(top(), &mut x, true);
        self.substitute(top().rev(), &mut x, false);
        team.map(schedule.subtrees.iter().zip(&mut copies), |(subtrees, own)| {
            top_columns().for_each(|columns| own[columns.clone()].copy_from_slice(&x[columns]));
            self.substitute(subtrees.iter().cloned().flatten().rev(), own, false);
        });
        for (subtrees, own) in schedule.subtrees.iter().zip(&copies) {
            subtrees
                .iter()
                .for_each(|panels| x[columns(panels)].copy_from_slice(&own[columns(panels)]));
        }
        (0..b.len())
            .for_each(|unknown| b[unknown] = x[symbolic.position(unknown)] * scale(unknown));
    }

    fn substitute(&self, panels: impl Iterator<Item = usize>, x: &mut [f64], forward: bool) {
        let mut local = Vec::new();
        simd!(|isa| for index in panels {
            let panel = &self.symbolic.panels[index];
            let rows = self.symbolic.rows_of(panel);
            // Small panels are over before the processor has found out where the next are.
            let storage = panel.storage();
            let ahead = if forward {
                storage.start + LOOKAHEAD
            } else {
                storage.start.wrapping_sub(LOOKAHEAD)
            };
            prefetch(self.values.as_ptr().wrapping_add(ahead), storage.len().min(LOOKAHEAD));
            local.clear();
            local.extend(rows.iter().map(|&row| x[row as usize]));
            local.extend([0.0; 8]);
            if forward {
                self.forward(isa, panel, &mut local);
                rows.iter().zip(&local).for_each(|(&row, &value)| x[row as usize] = value);
            } else {
                self.backward(isa, panel, &mut local);
                x[panel.first..][..panel.width].copy_from_slice(&local[..panel.width]);
            }
        });
    }

    #[inline(always)]
    fn forward(&self, isa: Isa, panel: &Panel, x: &mut [f64]) {
        let height = panel.height();
        let values = &self.values[panel.storage()];
        // Eight unknowns at a time: first their own triangle, and then their effect on all below. `x` has
        // eight spare places for what follows a column.
        for first in (0..panel.width).step_by(8) {
            let end = panel.width.min(first + 8);
            let (own, later) = x.split_at_mut(end);
            for j in first..end {
                let mut sum = own[j];
                for k in first..j {
                    sum = isa.fma(-values[k * panel.stride + j].to_f64(), own[opaque(k)], sum);
                }
                own[j] = sum * self.inverse_diagonal[panel.first + j].to_f64();
            }
            for (row, strip) in (end..height).step_by(8).zip(later.as_chunks_mut::<8>().0) {
                let mut sums = *strip;
                for j in first..end {
                    let column = widened(&values[opaque(j) * panel.stride + row..][..8]);
                    sums = isa.fma_strip(column, [-own[j]; 8], sums);
                }
                *strip = sums;
            }
        }
    }

    /// `x` has eight zeros past the panel's rows, which cancel whatever follows a column.
    #[inline(always)]
    fn backward(&self, isa: Isa, panel: &Panel, x: &mut [f64]) {
        let height = panel.height();
        let values = &self.values[panel.storage()];
        // Eight unknowns at a time: first all that is known below them, and then their own triangle.
        let mut end = panel.width;
        while end > 0 {
            let first = end.saturating_sub(8);
            let len = (height - end).next_multiple_of(8);
            let (own, known) = x.split_at_mut(end);
            let known = known[..len].as_chunks::<8>().0;
            for j in first..end {
                let column = values[j * panel.stride + end..][..len].as_chunks::<8>().0;
                let mut sums = [0.0; 8];
                for (column, known) in column.iter().zip(known) {
                    sums = isa.fma_strip(widened(column), opaque(*known), sums);
                }
                own[j] -= strip_sum(sums);
            }
            for j in (first..end).rev() {
                let column = &values[j * panel.stride..][..end];
                let mut sum = own[j];
                for i in (j + 1..end).rev() {
                    sum = isa.fma(-column[i].to_f64(), own[i], sum);
                }
                own[j] = sum * self.inverse_diagonal[panel.first + j].to_f64();
            }
            end = first;
        }
    }
}

#[inline(always)]
fn widened<T: Scalar>(values: &[T]) -> Strip {
    let mut strip = [0.0; 8];
    for lane in 0..8 {
        strip[lane] = values[lane].to_f64();
    }
    strip
}
