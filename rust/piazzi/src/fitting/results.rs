//! The results of many fits.

use super::fit::FitStatus;
use piazzi_base::error::{Error, Result};
use piazzi_base::memory::reserve;
use piazzi_base::threads::lock;
use std::sync::Mutex;

const PURPOSE: &str = "the results of the fits";

/// The results of a batch. Each array holds what [`Fit`](super::Fit) does, for one curve after another.
#[derive(Debug)]
#[non_exhaustive]
pub struct Fits {
    /// The parameters of one curve after another.
    pub parameters: Vec<f64>,
    /// The row-major covariance of one curve after another.
    pub covariance: Vec<f64>,
    /// Which bound each parameter lies on.
    pub at_bound: Vec<i8>,
    /// The final cost of each curve.
    pub cost: Vec<f64>,
    /// How each fit ended.
    pub status: Vec<FitStatus>,
    /// The numbers of iterations.
    pub num_iterations: Vec<usize>,
    /// The samples used less the free parameters that are not shared.
    pub degrees_of_freedom: Vec<i64>,
    /// The first curve whose model or loss returned an error, and that error.
    pub first_error: Option<(usize, Error)>,
}

impl Fits {
    /// Room for `count` fits of `n` parameters, each a failure so far.
    pub(super) fn new(count: usize, n: usize) -> Result<Self> {
        fn filled<T: Clone>(value: T, count: usize) -> Result<Vec<T>> {
            let mut vector = Vec::new();
            reserve(&mut vector, count, PURPOSE)?;
            vector.resize(count, value);
            Ok(vector)
        }
        Ok(Self {
            parameters: filled(0.0, count * n)?,
            covariance: filled(0.0, count * n * n)?,
            at_bound: filled(0, count * n)?,
            cost: filled(f64::NAN, count)?,
            status: filled(FitStatus::Failure, count)?,
            num_iterations: filled(0, count)?,
            degrees_of_freedom: filled(0, count)?,
            first_error: None,
        })
    }

    /// The results of each curve.
    pub(super) fn slots(&mut self, n: usize) -> impl Iterator<Item = Slot<'_>> + Send {
        let mut covariance = self.covariance.chunks_mut(n * n);
        let mut at_bound = self.at_bound.chunks_mut(n);
        let mut cost = self.cost.iter_mut();
        let mut status = self.status.iter_mut();
        let mut num_iterations = self.num_iterations.iter_mut();
        let mut degrees_of_freedom = self.degrees_of_freedom.iter_mut();
        self.parameters.chunks_mut(n).map_while(move |parameters| {
            Some(Slot {
                parameters,
                covariance: covariance.next()?,
                at_bound: at_bound.next()?,
                cost: cost.next()?,
                status: status.next()?,
                num_iterations: num_iterations.next()?,
                degrees_of_freedom: degrees_of_freedom.next()?,
            })
        })
    }
}

/// One curve's part of [`Fits`].
pub(super) struct Slot<'a> {
    pub parameters: &'a mut [f64],
    pub covariance: &'a mut [f64],
    pub at_bound: &'a mut [i8],
    pub cost: &'a mut f64,
    pub status: &'a mut FitStatus,
    pub num_iterations: &'a mut usize,
    pub degrees_of_freedom: &'a mut i64,
}

/// The first curve whose model or loss has returned an error, and that error.
pub(super) type FirstError = Mutex<Option<(usize, Error)>>;

impl Slot<'_> {
    /// Notes that curve `index` has no result. An error that is not that curve's alone is passed on.
    pub fn fail(&mut self, index: usize, error: Error, first_error: &FirstError) -> Result<()> {
        self.parameters.fill(f64::NAN);
        self.covariance.fill(f64::NAN);
        match error {
            Error::InvalidArgument(_) => *self.status = FitStatus::InvalidData,
            Error::Callback(_) => {
                let mut first = lock(first_error);
                *first = first.take().filter(|(known, _)| *known < index).or(Some((index, error)));
            }
            error => return Err(error),
        }
        Ok(())
    }
}
