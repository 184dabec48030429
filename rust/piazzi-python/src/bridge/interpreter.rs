//! Calls into Python that survive the end of the interpreter.
//!
//! Up to Python 3.13, a daemon thread that wants the GIL while the interpreter shuts down is ended with
//! `pthread_exit`. That unwinds its stack, which aborts the process if Rust frames are on it. So the
//! unwinding is met right above the call, and the thread sleeps until the process ends, as Python 3.14
//! has it do.

use pyo3::ffi::{self, PyObject};
use pyo3::prelude::*;
use pyo3::types::{PyString, PyTuple};

type Call = unsafe extern "C" fn(*mut PyObject, *mut PyObject) -> *mut PyObject;
type UnwindingCall = unsafe extern "C-unwind" fn(*mut PyObject, *mut PyObject) -> *mut PyObject;

struct SleepForever;

impl Drop for SleepForever {
    fn drop(&mut self) {
        loop {
            std::thread::park();
        }
    }
}

#[inline(never)]
fn call_with_tuple<'py>(
    function: &Bound<'py, PyAny>,
    arguments: &Bound<'py, PyTuple>,
) -> PyResult<Bound<'py, PyAny>> {
    // SAFETY: the two ABIs differ only in whether unwinding is expected. `black_box` keeps the
    // optimizer from seeing that the function was declared not to unwind.
    let call = std::hint::black_box(unsafe {
        std::mem::transmute::<Call, UnwindingCall>(ffi::PyObject_CallObject)
    });
    let guard = SleepForever;
    // SAFETY: the thread is attached, both objects are alive, and the second is a tuple.
    let result = unsafe { call(function.as_ptr(), arguments.as_ptr()) };
    std::mem::forget(guard);
    // SAFETY: the call returns a new reference, or null with an exception set.
    unsafe { Bound::from_owned_ptr_or_err(function.py(), result) }
}

/// `function(*arguments)`, for a function that may run Python code.
pub fn call<'py>(
    function: &Bound<'py, PyAny>,
    arguments: impl IntoPyObject<'py, Output = Bound<'py, PyTuple>>,
) -> PyResult<Bound<'py, PyAny>> {
    call_with_tuple(function, &arguments.into_pyobject(function.py()).map_err(Into::into)?)
}

/// `object.name(*arguments)`, for a method that may run Python code.
pub fn call_method<'py>(
    object: &Bound<'py, PyAny>,
    name: impl IntoPyObject<'py, Target = PyString>,
    arguments: impl IntoPyObject<'py, Output = Bound<'py, PyTuple>>,
) -> PyResult<Bound<'py, PyAny>> {
    call(&object.getattr(name)?, arguments)
}
