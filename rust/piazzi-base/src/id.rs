//! Handles to the parts of a problem.

use std::fmt;
use std::sync::atomic::{AtomicU32, Ordering};

/// A process-wide counter, so that a handle from one problem means nothing to another.
pub fn fresh_stamp() -> u32 {
    static NEXT: AtomicU32 = AtomicU32::new(1);
    NEXT.fetch_add(1, Ordering::Relaxed).max(1)
}

/// A parameter block of a `Problem`. It goes stale when the block is removed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct ParameterBlockId {
    #[doc(hidden)]
    pub index: u32,
    #[doc(hidden)]
    pub stamp: u32,
}

impl ParameterBlockId {
    /// A small number that no other live block of the problem has. It is reused after a removal.
    #[inline]
    pub fn index(self) -> usize {
        self.index as usize
    }
}

impl fmt::Display for ParameterBlockId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "parameter block {}", self.index)
    }
}

/// A residual block of a `Problem`. It goes stale when the block is removed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct ResidualBlockId {
    #[doc(hidden)]
    pub serial: u64,
    #[doc(hidden)]
    pub group: u32,
    #[doc(hidden)]
    pub problem: u32,
}

impl ResidualBlockId {
    /// How many residual blocks were added to the problem before this one. Messages use it.
    #[inline]
    pub fn number(self) -> u64 {
        self.serial
    }
}

impl fmt::Display for ResidualBlockId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "residual block {}", self.serial)
    }
}

/// The residual blocks that one call added, in order.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct ResidualBlocks {
    #[doc(hidden)]
    pub first: ResidualBlockId,
    #[doc(hidden)]
    pub len: usize,
}

impl ResidualBlocks {
    /// The number of blocks.
    #[inline]
    pub fn len(&self) -> usize {
        self.len
    }

    /// Whether there are none.
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.len == 0
    }

    /// The block at `position`.
    #[inline]
    pub fn get(&self, position: usize) -> Option<ResidualBlockId> {
        (position < self.len).then(|| self.at(position))
    }

    /// Each block in turn.
    #[inline]
    pub fn iter(&self) -> impl ExactSizeIterator<Item = ResidualBlockId> + use<> {
        let blocks = *self;
        (0..self.len).map(move |position| blocks.at(position))
    }

    fn at(&self, position: usize) -> ResidualBlockId {
        ResidualBlockId { serial: self.first.serial + position as u64, ..self.first }
    }
}

impl From<ResidualBlockId> for ResidualBlocks {
    fn from(first: ResidualBlockId) -> Self {
        Self { first, len: 1 }
    }
}
