//! What every layer needs from the machine: vector instructions, threads and large buffers.

pub(crate) mod disjoint_sets;
pub(crate) mod dispatch;
pub(crate) mod indexing;
pub(crate) mod lists;
pub(crate) mod memory;
pub(crate) mod simd;
pub(crate) mod slab;
pub(crate) mod suspend;
pub(crate) mod threads;
pub(crate) mod vectors;
