//! What the kernel of a segment reads and writes.

use crate::modelling::{Manifold, Parameters, Residuals};
use std::ops::Range;
use std::sync::Arc;

/// A column block on a manifold.
pub(super) struct Curved {
    pub column: usize,
    pub manifold: Arc<dyn Manifold>,
    /// Its part of the array of all plus Jacobians.
    pub jacobian: Range<usize>,
}

/// The entry of a column block in a list that is sorted by column.
pub(super) fn find_curved(curved: &[Curved], column: usize) -> Option<&Curved> {
    curved.binary_search_by_key(&column, |block| block.column).ok().map(|index| &curved[index])
}

/// A problem's values at one state of a program.
#[derive(Clone, Copy)]
pub(super) struct Inputs<'a> {
    pub parameters: &'a Parameters,
    pub residuals: &'a Residuals,
    pub state: &'a [f64],
    pub plus_jacobians: &'a [f64],
    /// Where each column block starts in those two.
    pub state_starts: &'a [u32],
    pub jacobian_starts: &'a [usize],
    pub curved: &'a [Curved],
}

/// Where the results of some rows go.
pub(super) struct Output<'a> {
    pub residuals: &'a mut [f64],
    pub values: Option<&'a mut [f64]>,
}
