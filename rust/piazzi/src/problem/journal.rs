//! The edits to a problem since its smoother last looked.

use piazzi_base::id::{ParameterBlockId, ResidualBlockId};

/// Entries beyond the size of the problem and this many more are not worth keeping.
const SLACK: usize = 4096;

#[derive(Default)]
pub(crate) struct Journal {
    /// The stamp of the smoother that reads it, or 0 if there is none, or if it has lost track.
    pub reader: u32,
    pub added: Vec<ResidualBlockId>,
    pub removed: Vec<ResidualBlockId>,
    /// The blocks whose manifold, bounds or constancy changed.
    pub redefined: Vec<ParameterBlockId>,
    /// The blocks whose values may have changed, unless that `is_any_written`.
    pub written: Vec<ParameterBlockId>,
    pub is_any_written: bool,
}

impl Journal {
    /// Makes an entry. `size` is the number of blocks in the problem.
    #[inline]
    pub fn note(&mut self, size: usize, entry: impl FnOnce(&mut Self)) {
        if self.reader == 0 {
            return;
        }
        entry(self);
        if self.written.len() > size + SLACK {
            self.written.clear();
            self.is_any_written = true;
        }
        // The smoother may be long gone.
        if self.added.len() + self.removed.len() + self.redefined.len() > size + SLACK {
            *self = Self::default();
        }
    }
}
