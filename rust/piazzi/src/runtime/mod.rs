//! What every layer needs from the machine: vector instructions, threads and large buffers.

pub(crate) mod memory;
pub(crate) mod simd;
pub(crate) mod threads;
