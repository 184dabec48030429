//! What the parts and the coordinator say to each other. Every message and reply is a list of numbers.

use crate::minimize::{Properties, Stop};
use piazzi_base::error::{Error, Result};
use std::cell::RefCell;
use std::task::Poll;

/// A part's way to the coordinator.
pub trait PartLink {
    /// Sends a message, and waits for the reply.
    fn exchange(&mut self, message: Vec<f64>) -> Result<Vec<f64>>;
}

/// The coordinator's way to the parts.
pub trait CoordinatorLink {
    /// The next message of each part.
    fn gather(&mut self) -> Result<Vec<Vec<f64>>>;

    /// Answers those messages, with a reply for each part or one for all. A reply that is not `lasting` leaves
    /// the parts as they were, and need not be repeated to one that is being restored.
    fn reply(&mut self, replies: Vec<Vec<f64>>, is_lasting: bool) -> Result<()>;
}

/// What a message is about. That is its last number, which shows whether both sides are in step.
#[derive(Clone, Copy, Debug)]
pub(super) enum Topic {
    /// A [`Description`], for the properties of the whole problem.
    Description,
    /// The size of its contribution to the matrix, for whether to solve iteratively.
    Size,
    /// The blocks of its contribution.
    Pattern,
    /// Nothing, for the shared entries of a vector.
    Vector,
    /// A number and the shared entries of some vectors, for the sum of the numbers.
    Evaluation,
    /// Its contribution to the reduced system or a product with that, for a [`SystemReply`].
    System,
    Sum,
    Max,
    /// Nothing, for an [`Interruption`].
    Iteration,
    /// Any numbers, for those of all parts.
    Results,
}

/// What the coordinator answers to a fraction of the system. Its code is the last number, after a vector.
#[derive(Clone, Copy)]
pub(super) enum SystemReply {
    Failed,
    Multiply,
    Exact,
    Approximate,
}

/// All that a part needs to know of why the coordinator's observer ends a solve.
pub(super) struct Interruption;

impl Interruption {
    pub fn encode(stop: Option<Stop>) -> Vec<f64> {
        match stop {
            None => Vec::new(),
            Some(Stop::Time(limit)) => vec![0.0, limit],
            Some(stop) => vec![f64::from(stop == Stop::UserAbort)],
        }
    }

    pub fn decode(reply: &[f64]) -> Option<Stop> {
        match *reply {
            [_, limit] => Some(Stop::Time(limit)),
            [is_abort] => Some(if is_abort > 0.0 { Stop::UserAbort } else { Stop::UserSuccess }),
            _ => None,
        }
    }
}

/// The sizes that a summary reports: five of the problem, and five of its reduced form.
pub(crate) type Census = [usize; 10];

/// What a part is like, or with the last two fields empty, the whole problem.
#[derive(Clone, Default)]
pub(crate) struct Description {
    pub is_exact: bool,
    pub looks_ahead: bool,
    pub is_bounded: bool,
    pub fixed_cost: f64,
    /// It leaves out the shared blocks.
    pub census: Census,
    /// The tangent sizes of the private blocks that it does not eliminate.
    pub remaining: Vec<usize>,
    /// The ascending numbers of the shared blocks that are its last columns.
    pub shared: Vec<usize>,
}

impl Description {
    pub(super) fn encode(&self) -> Vec<f64> {
        let flags = [self.is_exact, self.looks_ahead, self.is_bounded].map(f64::from);
        let counts =
            [&self.census[..], &[self.remaining.len()], &self.remaining, &self.shared].concat();
        flags
            .into_iter()
            .chain([self.fixed_cost])
            .chain(counts.into_iter().map(|count| count as f64))
            .collect()
    }

    pub(super) fn decode(message: &[f64]) -> Option<Self> {
        let (&[is_exact, looks_ahead, is_bounded, fixed_cost], counts) =
            message.split_first_chunk()?;
        let counts: Vec<usize> = counts.iter().map(|&count| count as usize).collect();
        let (&census, rest) = counts.split_first_chunk()?;
        let (&num_remaining, rest) = rest.split_first()?;
        let (remaining, shared) = rest.split_at_checked(num_remaining)?;
        Some(Self {
            is_exact: is_exact > 0.0,
            looks_ahead: looks_ahead > 0.0,
            is_bounded: is_bounded > 0.0,
            fixed_cost,
            census,
            remaining: remaining.to_vec(),
            shared: shared.to_vec(),
        })
    }
}

pub(super) fn out_of_step() -> Error {
    Error::Callback(
        "the parts are out of step; every worker needs the same version of piazzi".into(),
    )
}

/// A link that can be used where no error can be returned. It keeps the error for the next use that can.
pub(super) struct Channel<'a, L: ?Sized> {
    link: RefCell<&'a mut L>,
    error: RefCell<Option<Error>>,
}

impl<'a, L: ?Sized> Channel<'a, L> {
    pub fn new(link: &'a mut L) -> Self {
        Self { link: RefCell::new(link), error: RefCell::default() }
    }

    pub fn with<T>(&self, task: impl FnOnce(&mut L) -> Result<T>) -> Result<T> {
        self.error.take().map_or_else(|| task(*self.link.borrow_mut()), Err)
    }

    /// Sets `values` to the outcome, or after an error to NaN.
    pub fn deliver(&self, outcome: Result<Vec<f64>>, values: &mut [f64]) {
        match outcome {
            Ok(found) if found.len() == values.len() => values.copy_from_slice(&found),
            outcome => {
                values.fill(f64::NAN);
                self.error.replace(Some(outcome.err().unwrap_or_else(out_of_step)));
            }
        }
    }
}

/// The result of an evaluation. Those of a distributed solve are never left pending.
pub(crate) fn ready(outcome: Result<Poll<f64>>) -> Result<f64> {
    match outcome? {
        Poll::Ready(cost) => Ok(cost),
        Poll::Pending => Err(out_of_step()),
    }
}

impl Description {
    /// Those of the whole problem, as a process with this many unknowns has them.
    pub(super) fn properties(&self, tangent_size: usize) -> Properties {
        Properties {
            tangent_size,
            has_exact_derivatives: self.is_exact,
            looks_ahead: self.looks_ahead,
            squares_the_jacobian: true,
            is_distributed: true,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_description_survives_its_message_and_a_cut_one_is_refused() {
        let sent = Description {
            is_bounded: true,
            remaining: vec![3, 6],
            shared: vec![4],
            ..Default::default()
        };
        let message = sent.encode();
        let received = Description::decode(&message).unwrap();
        assert!(received.is_bounded && !received.is_exact);
        assert_eq!((received.remaining, received.shared), (sent.remaining, sent.shared));
        assert!(Description::decode(&message[..message.len() - 2]).is_none());
    }

    #[test]
    fn an_error_in_a_reduction_comes_out_at_the_next_exchange() {
        let mut link = ();
        let channel = Channel::new(&mut link);
        let mut values = [1.0];
        channel.deliver(Err(Error::Interrupted("stop".into())), &mut values);
        assert!(values[0].is_nan());
        assert!(matches!(channel.with(|()| Ok(())), Err(Error::Interrupted(_))));
    }
}
