//! The left-looking numeric factorization, and its division among threads.
//!
//! Each panel is loaded from the matrix, updated by the earlier panels that have rows in its columns,
//! and factorized. Whole subtrees go to single threads. The panels above them are done in order, each
//! with its rows split among all threads.

use super::load::{Load, plan_loads};
use super::panel::{Scalar, View};
use super::symbolic::{Panel, Symbolic};
use crate::error::Result;
use crate::linear::matrix::symmetric::{Pattern, SymmetricMatrix};
use crate::runtime::lists::Lists;
use crate::runtime::memory::{Buffer, SharedSlice};
use crate::runtime::simd::simd;
use crate::runtime::threads::{Team, balanced_ranges};
use std::ops::Range;

/// The rows `rows` of the panel `source` are columns of the panel being updated.
#[derive(Clone, Copy, Default)]
struct Update {
    source: u32,
    rows: [u32; 2],
}

/// Which thread does which panels.
pub(super) struct PanelSchedule {
    /// For each thread, ranges of panels that are whole subtrees.
    pub subtrees: Vec<Vec<Range<usize>>>,
    /// The other panels in order, each with its rows cut into shares of equal work.
    pub top: Vec<(usize, Vec<Range<usize>>)>,
}

/// `L` with `L Lᵀ = P (A + D) Pᵀ`, in the precision `T`.
pub(crate) struct Factor<T> {
    pub(super) symbolic: Symbolic,
    pub(super) schedule: PanelSchedule,
    updates: Lists<Update>,
    /// The blocks of the matrix that have columns in each panel.
    loads: Lists<Load>,
    pub(super) values: Buffer<T>,
    pub(super) inverse_diagonal: Vec<T>,
    /// In single precision, the matrix is scaled to a unit diagonal by these to keep it in range.
    pub(super) scale: Vec<f64>,
}

/// One thread's maps from rows to places in the current panel.
struct Places {
    by_row: Vec<u32>,
    by_source_row: Vec<u32>,
}

impl<T: Scalar> Factor<T> {
    pub fn new(symbolic: Symbolic, pattern: &Pattern, team: &Team) -> Result<Self> {
        let values = Buffer::zeroed(
            symbolic.num_entries(),
            match symbolic.ordering {
                Some(_) => "the Cholesky factor; ITERATIVE_SCHUR and CGNR need none",
                None => {
                    "a dense Cholesky factor; SPARSE_NORMAL_CHOLESKY and SPARSE_SCHUR need less"
                }
            },
        )?;
        let mut updates = Vec::new();
        for (source, panel) in (0u32..).zip(&symbolic.panels) {
            updates.extend(symbolic.ancestors(panel).map(|(target, rows)| {
                (target, Update { source, rows: [rows.start as u32, rows.end as u32] })
            }));
        }
        let updates = Lists::new(symbolic.panels.len(), updates.iter().copied());
        let loads = plan_loads(&symbolic, pattern);
        let schedule = schedule(&symbolic, &updates, team.parts());
        Ok(Self {
            inverse_diagonal: vec![T::ZERO; symbolic.dimension()],
            symbolic,
            schedule,
            updates,
            loads,
            values,
            scale: Vec::new(),
        })
    }

    pub fn symbolic(&self) -> &Symbolic {
        &self.symbolic
    }

    /// Sets a column of `L` from `(row, value)` pairs that start with the diagonal. Values outside the
    /// structure are zeros of another analysis, and are dropped.
    pub fn set_column(&mut self, column: usize, entries: impl Iterator<Item = (usize, f64)>) {
        for (row, value) in entries {
            if row == column {
                self.inverse_diagonal[column] = T::from_f64(1.0 / value);
            }
            if let Some(place) = self.symbolic.locate(row, column) {
                self.values[place] = T::from_f64(value);
            }
        }
    }

    /// Factorizes `matrix + diag(damping)`, which must have the pattern that this was planned for.
    /// Returns whether it is positive definite.
    pub fn factorize(&mut self, team: &Team, matrix: &SymmetricMatrix, damping: &[f64]) -> bool {
        if !T::IS_DOUBLE {
            self.scale = matrix
                .diagonal()
                .iter()
                .zip(damping)
                .map(|(entry, damping)| (entry + damping).sqrt().recip())
                .collect();
        }
        let work = Work {
            symbolic: &self.symbolic,
            updates: &self.updates,
            loads: &self.loads,
            matrix,
            damping,
            scale: &self.scale,
            values: SharedSlice::new(&mut self.values),
            inverse_diagonal: SharedSlice::new(&mut self.inverse_diagonal),
        };
        let outcomes = team.map(&self.schedule.subtrees, |subtrees| {
            let mut places = Places { by_row: vec![0; damping.len()], by_source_row: Vec::new() };
            (
                subtrees
                    .iter()
                    .cloned()
                    .flatten()
                    .all(|index| work.whole_panel(index, &mut places)),
                places,
            )
        });
        let (definite, mut places): (Vec<bool>, Vec<Places>) = outcomes.into_iter().unzip();
        !definite.contains(&false)
            && self
                .schedule
                .top
                .iter()
                .all(|(index, shares)| work.shared_panel(team, *index, shares, &mut places))
    }
}

/// A factorization in progress.
///
/// Its `unsafe` blocks rest on the schedule. A panel is written only while it is the current panel
/// of one thread, or of all threads in disjoint rows. It reads only its descendants, which are
/// finished by then: they come earlier on the same thread, or before a join.
struct Work<'a, T> {
    symbolic: &'a Symbolic,
    updates: &'a Lists<Update>,
    loads: &'a Lists<Load>,
    matrix: &'a SymmetricMatrix,
    damping: &'a [f64],
    scale: &'a [f64],
    values: SharedSlice<'a, T>,
    inverse_diagonal: SharedSlice<'a, T>,
}

impl<T: Scalar> Work<'_, T> {
    #[inline(always)]
    fn view(&self, panel: &Panel) -> View<T> {
        // SAFETY: the storage is this panel's, and the kernels get indices from its structure; for
        // the threads, see the type.
        unsafe { View::new(self.values.pointer(panel.storage()), panel.stride, panel.width) }
    }

    fn whole_panel(&self, index: usize, places: &mut Places) -> bool {
        let panel = &self.symbolic.panels[index];
        self.load(index, 0..panel.height());
        self.update(index, 0..panel.height(), places);
        let definite = self.factorize_diagonal(panel);
        self.finish_rows(panel, panel.width..panel.height());
        definite
    }

    fn shared_panel(
        &self,
        team: &Team,
        index: usize,
        shares: &[Range<usize>],
        places: &mut [Places],
    ) -> bool {
        let panel = &self.symbolic.panels[index];
        if shares.len() == 1 {
            return self.whole_panel(index, &mut places[0]);
        }
        team.map(shares.iter().zip(places), |(rows, places)| {
            self.load(index, rows.clone());
            self.update(index, rows.clone(), places);
        });
        let definite = self.factorize_diagonal(panel);
        // Whole tiles each, so that no thread reads another's rows. The last may read on into the
        // top of the next column, which in a panel this wide is the finished diagonal block.
        let share = (panel.height() - panel.width)
            .div_ceil(if panel.width >= 8 { shares.len() } else { 1 })
            .next_multiple_of(24)
            .max(24);
        team.map((panel.width..panel.height()).step_by(share), |row| {
            self.finish_rows(panel, row..panel.height().min(row + share))
        });
        definite
    }

    /// Sets `rows` of a panel to the entries of the damped matrix.
    fn load(&self, index: usize, rows: Range<usize>) {
        let panel = &self.symbolic.panels[index];
        let (spans, len) = match rows.len() == panel.height() {
            true => (1, panel.stride * panel.width),
            false => (panel.width, rows.len()),
        };
        for start in (0..spans).map(|j| panel.offset + j * panel.stride + rows.start) {
            // SAFETY: these rows of the current panel are this thread's.
            unsafe { self.values.write(start..start + len) }.fill(T::ZERO);
        }
        // The matrix has its blocks in another order, so those of the next panels are asked for now.
        for next in self.loads.items_after(index).iter().take(self.loads.of(index).len()) {
            next.prefetch(self.matrix);
        }
        let view = self.view(panel);
        for load in self.loads.of(index) {
            load.apply(self.matrix, self.damping, self.scale, view, panel.width, &rows);
        }
    }

    /// Subtracts the contributions of earlier panels from `rows` of a loaded panel.
    fn update(&self, index: usize, rows: Range<usize>, places: &mut Places) {
        let panel = &self.symbolic.panels[index];
        let is_whole = rows.len() == panel.height();
        if self.updates.of(index).is_empty() {
            return;
        }
        for (place, &row) in (0u32..).zip(self.symbolic.rows_of(panel)) {
            places.by_row[row as usize] = place;
        }
        simd!(|isa| for update in self.updates.of(index) {
            let source = &self.symbolic.panels[update.source as usize];
            let columns = update.rows[0] as usize..update.rows[1] as usize;
            let source_rows = self.symbolic.rows_of(source);
            if places.by_source_row.len() < source_rows.len() {
                places.by_source_row.resize(source_rows.len(), 0);
            }
            let landing = &mut places.by_source_row[..source_rows.len()];
            for (place, &row) in
                landing[columns.start..].iter_mut().zip(&source_rows[columns.start..])
            {
                *place = places.by_row[row as usize];
            }
            let reach = |bound: usize| {
                columns.start
                    + landing[columns.start..].partition_point(|&place| (place as usize) < bound)
            };
            let own = if is_whole {
                columns.start..landing.len()
            } else {
                reach(rows.start)..reach(rows.end)
            };
            self.view(panel).update(isa, self.view(source), own, columns, landing);
        });
    }

    fn factorize_diagonal(&self, panel: &Panel) -> bool {
        // SAFETY: one thread factorizes the current panel's diagonal, and no other reads it till then.
        let inverses =
            unsafe { self.inverse_diagonal.write(panel.first..panel.first + panel.width) };
        simd!(|isa| self.view(panel).factorize_diagonal(isa, inverses))
    }

    fn finish_rows(&self, panel: &Panel, rows: Range<usize>) {
        // SAFETY: the panel's diagonal is finished.
        let inverses =
            unsafe { self.inverse_diagonal.read(panel.first..panel.first + panel.width) };
        simd!(|isa| self.view(panel).finish_rows(isa, rows, inverses));
    }
}

/// The time of an update to one of its rows, in multiply-adds. Scattering an entry costs about eight.
fn row_work(symbolic: &Symbolic, update: &Update) -> f64 {
    f64::from(update.rows[1] - update.rows[0])
        * (symbolic.panels[update.source as usize].width as f64 + 8.0)
}

/// Splits the heaviest subtree at its root until the subtrees can be dealt out evenly (Geist and Ng).
fn schedule(symbolic: &Symbolic, updates: &Lists<Update>, parts: usize) -> PanelSchedule {
    /// Less work than this is not worth a hand-over between threads.
    const MIN_SHARE: f64 = 1e5;
    let panels = &symbolic.panels;
    let n = symbolic.panels.len();
    let own_work = |index: usize| {
        let rows = |update: &Update| {
            (panels[update.source as usize].height() - update.rows[0] as usize) as f64
        };
        let panel = &panels[index];
        let updating: f64 = updates
            .of(index)
            .iter()
            .map(|update| rows(update) * row_work(symbolic, update) + 300.0)
            .sum();
        updating + (panel.height() * panel.width * (panel.width + 24)) as f64 + 2000.0
    };
    let own_work: Vec<f64> = (0..n).map(own_work).collect();
    let (mut work, mut firsts): (_, Vec<usize>) = (own_work.clone(), (0..n).collect());
    let mut roots = Vec::new();
    for index in 0..n {
        match symbolic.parent(&panels[index]) {
            Some(parent) => {
                (work[parent], firsts[parent]) =
                    (work[parent] + work[index], firsts[parent].min(firsts[index]))
            }
            None => roots.push(index),
        }
    }
    if parts == 1 || own_work.iter().sum::<f64>() < 10.0 * MIN_SHARE {
        return PanelSchedule { subtrees: vec![std::iter::once(0..n).collect()], top: Vec::new() };
    }

    let mut top = Vec::new();
    let subtrees = loop {
        roots.sort_by(|&a, &b| work[b].total_cmp(&work[a]));
        let mut shares = vec![(0.0, Vec::new()); parts];
        for &root in &roots {
            let lightest =
                (0..parts).min_by(|&a, &b| f64::total_cmp(&shares[a].0, &shares[b].0)).unwrap_or(0);
            shares[lightest].0 += work[root];
            shares[lightest].1.push(firsts[root]..root + 1);
        }
        let (total, heaviest) = shares
            .iter()
            .fold((0.0, 0.0), |(total, heaviest), share| (total + share.0, share.0.max(heaviest)));
        if heaviest <= 1.04 * total / parts as f64 + MIN_SHARE || top.len() > 2000 {
            break shares.into_iter().map(|(_, subtrees)| subtrees).collect();
        }
        let root = roots.remove(0);
        top.push(root);
        let mut end = root;
        while end > firsts[root] {
            roots.push(end - 1);
            end = firsts[end - 1];
        }
    };
    top.sort_unstable();
    let shares = |index: usize| {
        let rows = symbolic.rows_of(&panels[index]);
        let mut weights = vec![panels[index].width as f64 * 8.0; rows.len()];
        for update in updates.of(index) {
            let mut place = 0;
            let full = row_work(symbolic, update);
            let columns = f64::from(update.rows[1] - update.rows[0]);
            for (k, row) in symbolic.rows_of(&panels[update.source as usize])
                [update.rows[0] as usize..]
                .iter()
                .enumerate()
            {
                place += rows[place..].iter().take_while(|other| *other < row).count();
                weights[place] += full * ((k + 6) as f64 / columns).min(1.0);
            }
        }
        // Cutting at cache lines keeps two threads from writing the same one.
        let lines: Vec<f64> = weights.chunks(8).map(|line| line.iter().sum()).collect();
        let cut = balanced_ranges(&lines, ((own_work[index] / MIN_SHARE) as usize).clamp(1, parts));
        (
            index,
            cut.into_iter()
                .map(|lines| rows.len().min(8 * lines.start)..rows.len().min(8 * lines.end))
                .collect(),
        )
    };
    PanelSchedule { subtrees, top: top.into_iter().map(shares).collect() }
}
