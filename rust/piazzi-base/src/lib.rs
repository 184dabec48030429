//! What every layer of Piazzi needs: errors and handles, vector instructions, threads and large buffers.
//!
//! This crate is internal, and may change in any release. Depend on `piazzi`.

pub mod choice;
pub mod disjoint_sets;
pub mod dispatch;
pub mod error;
pub mod id;
pub mod indexing;
pub mod interrupt;
pub mod lists;
pub mod memory;
pub mod simd;
pub mod slab;
pub mod sorting;
pub mod suspend;
pub mod threads;
pub mod vectors;
