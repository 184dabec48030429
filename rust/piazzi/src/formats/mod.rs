//! The file formats of bundle adjustment (BAL and COLMAP) and of pose graphs (g2o and TORO).
//!
//! Readers take gzip and bzip2, UTF-8 and UTF-16 with or without a byte-order mark, any line ends,
//! and `#` comments. They allocate in proportion to what a file holds, not to what it claims. Writers
//! give numbers that read back exactly, compress by the path's extension, and replace a file only
//! once the new one is complete.

mod bal;
mod colmap;
mod graph;
mod output;
mod recipe;
mod text;

pub use bal::BundleAdjustment;
pub use colmap::{Camera, Image, Observations, Reconstruction, Refine};
pub use graph::{Edges, PoseGraph, Priors, ReadOptions};
#[doc(hidden)]
pub use recipe::{Pivot, Recipe, StockManifold, Subspace};

use piazzi_base::error::Result;

/// The contents of a file of either kind.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub enum Dataset {
    /// A BAL file.
    BundleAdjustment(BundleAdjustment),
    /// A g2o or TORO file.
    PoseGraph(Box<PoseGraph>),
}

impl Dataset {
    /// Reads either kind, which it tells by whether the first word is a number or a tag.
    pub fn read(source: impl std::io::Read, options: &ReadOptions) -> Result<Self> {
        let text = text::decode(source)?;
        let first_word = text::lines(&text).next().and_then(|mut line| line.words.next());
        Ok(
            match first_word.is_some_and(|word| {
                word.starts_with(|first: char| first.is_ascii_digit() || "+-".contains(first))
            }) {
                true => Self::BundleAdjustment(BundleAdjustment::parse(&text)?),
                false => Self::PoseGraph(Box::new(graph::parse(&text, options)?)),
            },
        )
    }
}
