//! The file formats of bundle adjustment (BAL) and of pose graphs (g2o and TORO).
//!
//! Readers take gzip and bzip2, UTF-8 and UTF-16 with or without a byte-order mark, any line ends,
//! and `#` comments. They allocate in proportion to what a file holds, not to what it claims. Writers
//! give numbers that read back exactly, compress by the path's extension, and replace a file only
//! once the new one is complete.

mod bal;
mod g2o;
mod graph;
mod output;
mod pose;
mod text;

pub use bal::BundleAdjustment;
pub use graph::{Edges, PoseGraph, ReadOptions};

use crate::error::{Result, require};
use crate::id::ParameterBlockId;
use crate::problem::Problem;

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
                false => Self::PoseGraph(Box::new(g2o::parse(&text, options)?)),
            },
        )
    }
}

/// Fills two tables in turn with the values of `blocks`.
fn read_back(
    problem: &Problem,
    blocks: &[ParameterBlockId],
    [first, second]: [&mut [f64]; 2],
) -> Result<()> {
    let values =
        blocks.iter().map(|&block| problem.values(block)).collect::<Result<Vec<_>>>()?.concat();
    require!(
        values.len() == first.len() + second.len(),
        "blocks: they are not those that to_problem returned"
    );
    first.iter_mut().chain(second).zip(values).for_each(|(target, value)| *target = value);
    Ok(())
}
