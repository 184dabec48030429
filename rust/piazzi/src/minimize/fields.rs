//! Access to the options by name, so that the Python bindings need no list of their own.

use crate::modelling::ParameterBlockOrdering;
use piazzi_base::choice::Choice;
use piazzi_base::id::ResidualBlockId;
use piazzi_linear::{
    LinearSolverOrderingType, LinearSolverType, PreconditionerType, SparseLinearAlgebraLibraryType,
    VisibilityClusteringType,
};
use std::path::PathBuf;

/// One option.
pub enum OptionField<'a> {
    /// A switch.
    Flag(&'a mut bool),
    /// A whole number.
    Count(&'a mut usize),
    /// A real number.
    Number(&'a mut f64),
    /// A list of whole numbers.
    Counts(&'a mut Vec<usize>),
    /// A directory.
    Path(&'a mut Option<PathBuf>),
    /// An enumeration.
    Choice(&'a mut dyn Choice),
    /// It names blocks, which only a problem can resolve.
    Blocks,
}

pub(super) trait AsField {
    fn as_field(&mut self) -> OptionField<'_>;
}

macro_rules! fields {
    ($($type:ty => $field:expr,)+) => {$(
        impl AsField for $type {
            fn as_field(&mut self) -> OptionField<'_> {
                $field(self)
            }
        }
    )+};
}
pub(super) use fields;

fields! {
    bool => OptionField::Flag,
    usize => OptionField::Count,
    f64 => OptionField::Number,
    Vec<usize> => OptionField::Counts,
    Option<PathBuf> => OptionField::Path,
    Option<ParameterBlockOrdering> => |_| OptionField::Blocks,
    Vec<ResidualBlockId> => |_| OptionField::Blocks,
    LinearSolverOrderingType => OptionField::Choice,
    LinearSolverType => OptionField::Choice,
    PreconditionerType => OptionField::Choice,
    SparseLinearAlgebraLibraryType => OptionField::Choice,
    VisibilityClusteringType => OptionField::Choice,
}
