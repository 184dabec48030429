//! Residual blocks of one group whose Jacobians have the same form.

use crate::modelling::Manifold;
use piazzi_expr::Chart;

pub(super) fn chart_of(manifold: &dyn Manifold) -> Chart {
    let tangent_size = manifold.tangent_size();
    let entry = |entry: usize| {
        manifold
            .constant_plus_jacobian_entry(entry / tangent_size, entry % tangent_size)
            .map(f64::to_bits)
    };
    Chart {
        tangent_size,
        entries: (0..manifold.ambient_size() * tangent_size).map(entry).collect(),
    }
}

/// Consecutive members of a segment, whose residuals and Jacobians go one after another.
#[derive(Clone, Copy)]
pub(super) struct Placement {
    pub position: usize,
    pub len: usize,
    pub first_residual: usize,
    pub first_value: usize,
}

/// How one argument of the cost takes part.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(super) enum Role {
    Constant,
    Flat,
    /// On a manifold with the chart of this number.
    Curved(u32),
}

pub(super) struct Segment {
    pub group: u32,
    pub roles: Vec<Role>,
    /// The number of residuals of a member, and of values in its Jacobian.
    pub height: usize,
    pub row_len: usize,
    /// The variable arguments in the order of their cells.
    pub cell_order: Vec<usize>,
    /// Members of the group, by ascending row.
    pub members: Vec<u32>,
    pub rows: Vec<u32>,
    /// For each member and argument: its column block, or for a constant its place among the
    /// problem's values.
    pub arguments: Vec<u32>,
    /// For each member its run, or one run for all.
    pub runs: Vec<u32>,
}

impl Segment {
    /// For each argument, whether its derivative is needed.
    pub fn wanted(&self) -> Vec<bool> {
        self.roles.iter().map(|&role| role != Role::Constant).collect()
    }

    /// What is left of `members` after the first `count`.
    #[inline(always)]
    pub fn skip(&self, members: Placement, count: usize) -> Placement {
        Placement {
            position: members.position + count,
            len: members.len - count,
            first_residual: members.first_residual + count * self.height,
            first_value: members.first_value + count * self.row_len,
        }
    }

    /// Each member by itself.
    pub fn each(&self, members: &[Placement]) -> impl Iterator<Item = Placement> {
        members.iter().flat_map(move |&run| {
            (0..run.len).map(move |k| Placement { len: 1, ..self.skip(run, k) })
        })
    }

    #[inline]
    pub fn run(&self, position: usize) -> usize {
        self.runs[position.min(self.runs.len() - 1)] as usize
    }

    #[inline]
    pub fn argument(&self, position: usize, argument: usize) -> usize {
        self.arguments[position * self.roles.len() + argument] as usize
    }
}
