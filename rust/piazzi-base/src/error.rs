//! The one error type of Piazzi.

use crate::id::ParameterBlockId;
use std::fmt;

/// The result of anything in this crate that can fail.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// What went wrong. The message says what, where, and what to do about it.
#[derive(Debug)]
#[non_exhaustive]
pub enum Error {
    /// An argument or option is wrong. Whatever it was passed to is unchanged.
    InvalidArgument(String),
    /// A function could not be turned into an expression graph.
    Trace(String),
    /// A residual or a derivative is not finite where it has to be.
    Evaluation(String),
    /// The work needs more memory than there is, or passes a documented limit.
    TooLarge(String),
    /// A covariance does not exist because the residuals leave some direction unconstrained.
    RankDeficient(Box<RankDeficiency>),
    /// A file is malformed. The message names the line.
    Format(String),
    /// Reading or writing failed.
    Io(std::io::Error),
    /// A user's cost, loss, manifold or callback failed with an error of its own.
    Callback(Box<dyn std::error::Error + Send + Sync>),
    /// A user's code asked for all work to stop, for example on Ctrl-C. Unlike
    /// [`Error::Callback`], this also ends the other members of a batch.
    Interrupted(Box<dyn std::error::Error + Send + Sync>),
}

/// The directions that a problem's residuals leave unconstrained.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct RankDeficiency {
    /// The number of unconstrained directions.
    pub null_space_size: usize,
    /// Whether counting stopped early, so that there may be more.
    pub size_is_lower_bound: bool,
    /// Each block that moves along one of them, with the tangent coordinates that do.
    pub blocks: Vec<(ParameterBlockId, Vec<usize>)>,
}

impl RankDeficiency {
    #[doc(hidden)]
    pub fn new(
        null_space_size: usize,
        size_is_lower_bound: bool,
        blocks: Vec<(ParameterBlockId, Vec<usize>)>,
    ) -> Self {
        Self { null_space_size, size_is_lower_bound, blocks }
    }

    /// The diagnosis and its remedies, calling each block what `name` calls it.
    pub fn describe(&self, name: impl Fn(ParameterBlockId) -> String) -> String {
        const LISTED: usize = 8;
        let mut involved: Vec<String> = (self.blocks.iter().take(LISTED))
            .map(|(block, coordinates)| format!("{} (coordinates {coordinates:?})", name(*block)))
            .collect();
        if self.blocks.len() > LISTED {
            involved.push(format!("and {} more blocks", self.blocks.len() - LISTED));
        }
        format!(
            "the Jacobian is rank deficient: its null space has size {}{} and involves {}. \
             For a free network, give the covariance a datum, such as datum=points. Or fix the gauge by \
             holding blocks constant or adding a prior, give overparameterized blocks a manifold, or ask \
             for the pseudo-inverse with null_space_rank=-1",
            self.null_space_size,
            if self.size_is_lower_bound { " or more" } else { "" },
            involved.join(", "),
        )
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::InvalidArgument(message)
            | Self::Trace(message)
            | Self::Evaluation(message)
            | Self::TooLarge(message)
            | Self::Format(message) => f.write_str(message),
            Self::RankDeficient(found) => f.write_str(&found.describe(|id| id.to_string())),
            Self::Io(error) => error.fmt(f),
            Self::Callback(error) | Self::Interrupted(error) => error.fmt(f),
        }
    }
}

impl std::error::Error for Error {
    fn source(&self) -> Option<&(dyn std::error::Error + 'static)> {
        match self {
            Self::Io(error) => Some(error),
            Self::Callback(error) | Self::Interrupted(error) => Some(error.as_ref()),
            _ => None,
        }
    }
}

impl From<std::io::Error> for Error {
    fn from(error: std::io::Error) -> Self {
        Self::Io(error)
    }
}

/// An [`Error::InvalidArgument`] with a formatted message.
#[doc(hidden)]
#[macro_export]
macro_rules! __invalid {
    ($($message:tt)*) => { $crate::error::Error::InvalidArgument(format!($($message)*)) };
}

/// Returns an [`Error::InvalidArgument`] unless the condition holds. NaN fails every comparison,
/// so conditions state what is wanted.
#[doc(hidden)]
#[macro_export]
macro_rules! __require {
    ($condition:expr, $($message:tt)*) => {
        let holds: bool = $condition;
        if !holds {
            return Err($crate::error::invalid!($($message)*));
        }
    };
}

pub use {__invalid as invalid, __require as require};
