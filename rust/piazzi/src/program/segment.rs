//! Residual blocks of one group whose Jacobians have the same form.

use super::traced::TracedKernel;
use crate::model::Manifold;

/// What a traced cost needs to know of a manifold: its sizes, and the constant entries of its plus
/// Jacobian as bits. Manifolds that agree in these share code, also if they are different objects.
#[derive(Clone, PartialEq, Eq, Hash)]
pub(super) struct ManifoldClass {
    pub tangent_size: usize,
    pub entries: Vec<Option<u64>>,
}

impl ManifoldClass {
    pub fn of(manifold: &dyn Manifold) -> Self {
        let tangent_size = manifold.tangent_size();
        let entry = |entry: usize| {
            manifold
                .constant_plus_jacobian_entry(entry / tangent_size, entry % tangent_size)
                .map(f64::to_bits)
        };
        Self {
            tangent_size,
            entries: (0..manifold.ambient_size() * tangent_size).map(entry).collect(),
        }
    }
}

/// How one argument of the cost takes part.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(super) enum Role {
    Constant,
    Flat,
    /// On a manifold of this class.
    Curved(u32),
}

pub(super) enum Kernel {
    Traced(Box<TracedKernel>),
    /// The cost is called as the chunks are evaluated.
    Called,
    /// The cost is called beforehand, on the calling thread. Each member has a place in that stage.
    Staged {
        stage: usize,
        places: Vec<u32>,
    },
}

pub(super) struct Segment {
    pub group: u32,
    pub roles: Vec<Role>,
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
    pub kernel: Kernel,
}

impl Segment {
    #[inline]
    pub fn run(&self, position: usize) -> usize {
        self.runs[position.min(self.runs.len() - 1)] as usize
    }

    #[inline]
    pub fn argument(&self, position: usize, argument: usize) -> usize {
        self.arguments[position * self.roles.len() + argument] as usize
    }
}
