//! Lets Ctrl-C and the user's callbacks through to a solve that runs without the GIL.

use crate::bridge::errors::attached;
use crate::bridge::interpreter::call;
use crate::modelling::state::lock;
use crate::solving::summary::iteration_fields;
use piazzi::{CallbackReturnType, IterationSummary, MinimizerType};
use pyo3::prelude::*;
use std::sync::Mutex;
use std::time::{Duration, Instant};

/// Stands between a running solve and Python.
pub struct Watch {
    observer: Option<Py<PyAny>>,
    last: Mutex<Instant>,
}

impl Watch {
    pub fn new(observer: Option<Py<PyAny>>) -> Self {
        Self { observer, last: Mutex::new(Instant::now()) }
    }

    /// Taking the GIL can mean waiting for another thread, so without need it is done only so often.
    fn is_due(&self) -> bool {
        let mut last = lock(&self.last);
        let is_due = last.elapsed() > Duration::from_millis(25);
        if is_due {
            *last = Instant::now();
        }
        is_due
    }

    /// Calls `observer(fields, progress line, prepare())` after an iteration.
    pub fn iteration(
        &self,
        iteration: &IterationSummary,
        minimizer: MinimizerType,
        prepare: impl FnOnce(Python) -> PyResult<Py<PyAny>>,
    ) -> piazzi::Result<CallbackReturnType> {
        let answer = match &self.observer {
            Some(observer) => attached(|py| {
                let fields = iteration_fields(py, iteration)?;
                let line = iteration.progress_line(minimizer);
                call(observer.bind(py), (fields, line, prepare(py)?))?.extract::<String>()
            })?,
            None if self.is_due() => {
                return attached(|py| {
                    py.check_signals().map(|()| CallbackReturnType::SolverContinue)
                });
            }
            None => return Ok(CallbackReturnType::SolverContinue),
        };
        answer.parse()
    }

    /// Calls `observer(finished)` now and then during a batch.
    pub fn batch(&self, finished: usize) -> piazzi::Result<()> {
        if !self.is_due() {
            return Ok(());
        }
        attached(|py| {
            py.check_signals().and_then(|()| {
                self.observer
                    .iter()
                    .try_for_each(|observer| call(observer.bind(py), (finished,)).map(drop))
            })
        })
    }
}
