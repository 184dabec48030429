//! One minimization whose unknowns are spread over several processes.
//!
//! Each *part* has private unknowns and residuals, and the *coordinator* has the shared unknowns. All run the same
//! trust-region minimizer in lock step, each on its own unknowns. Whenever that needs something of the whole
//! problem, the parts send their contributions, and the coordinator adds them in order and replies.
//!
//! A part's state follows from its problem and the replies alone. So one that is lost is restored by building it
//! again and giving it the same replies. How messages travel is left to the two links.

mod coordinator;
mod part;
mod protocol;

pub(crate) use coordinator::{Coordinator, Roster, SharedBlock};
pub(crate) use part::Part;
pub(crate) use protocol::{Census, Description, ready};
pub use protocol::{CoordinatorLink, PartLink};
