//! The one place where errors cross between the two languages.

use piazzi::Error;
use pyo3::exceptions::{PyException, PyMemoryError, PyValueError};
use pyo3::import_exception;
use pyo3::prelude::*;
use std::panic::{AssertUnwindSafe, catch_unwind};

import_exception!(piazzi._errors, PiazziError);
import_exception!(piazzi._errors, TraceError);
import_exception!(piazzi._errors, EvaluationError);
import_exception!(piazzi._errors, FormatError);

/// An exception from the user's code, on its way through the solver.
pub fn from_python(py: Python, error: PyErr) -> Error {
    if error.is_instance_of::<PyException>(py) {
        Error::Callback(Box::new(error))
    } else {
        Error::Interrupted(Box::new(error))
    }
}

/// Runs the user's code from whichever thread the solver is on.
pub fn attached<T>(task: impl FnOnce(Python) -> PyResult<T>) -> piazzi::Result<T> {
    let outcome = Python::try_attach(|py| task(py).map_err(|error| from_python(py, error)));
    outcome.unwrap_or_else(|| Err(Error::Interrupted("the interpreter is shutting down".into())))
}

/// The exception for an error, with `reword` applied to its message.
pub fn to_python_with(error: Error, reword: impl FnOnce(String) -> String) -> PyErr {
    let raise: fn(String) -> PyErr = match error {
        Error::Callback(error) | Error::Interrupted(error) => {
            return error
                .downcast::<PyErr>()
                .map_or_else(|other| PiazziError::new_err(other.to_string()), |error| *error);
        }
        Error::Io(error) => return error.into(),
        Error::InvalidArgument(_) => PyValueError::new_err,
        Error::Trace(_) => TraceError::new_err,
        Error::Evaluation(_) => EvaluationError::new_err,
        Error::TooLarge(_) => PyMemoryError::new_err,
        Error::Format(_) => FormatError::new_err,
        _ => PiazziError::new_err,
    };
    raise(reword(error.to_string()))
}

pub fn to_python(error: Error) -> PyErr {
    to_python_with(error, |message| message)
}

/// Turns the solver's results into Python's.
pub trait OrRaise<T> {
    fn or_raise(self) -> PyResult<T>;
}

impl<T> OrRaise<T> for piazzi::Result<T> {
    fn or_raise(self) -> PyResult<T> {
        self.map_err(to_python)
    }
}

/// Runs `task` without the GIL, and lets Ctrl-C stop it. A panic would be our bug, and becomes an ordinary exception.
pub fn detached<T: Send>(
    py: Python,
    task: impl FnOnce() -> piazzi::Result<T> + Send,
) -> piazzi::Result<T> {
    let task = || piazzi::__private::watched(|| attached(|py| py.check_signals()), task);
    py.detach(|| catch_unwind(AssertUnwindSafe(task))).unwrap_or_else(|payload| {
        let text = payload
            .downcast_ref::<String>()
            .map(String::as_str)
            .or(payload.downcast_ref::<&str>().copied());
        Err(Error::Callback(
            format!("internal error in piazzi, please report it: {}", text.unwrap_or("panic"))
                .into(),
        ))
    })
}
