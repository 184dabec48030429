//! A base class that lets an array type refuse its buffer.
//!
//! The buffer of an array of objects holds pointers, and code that takes them for floats corrupts the
//! interpreter. Python classes can override the protocol only from version 3.12 on.

use crate::bridge::interpreter::call_method;
use numpy::PyUntypedArray;
use pyo3::exceptions::PyBufferError;
use pyo3::prelude::*;
use pyo3::{PyTypeInfo, ffi};
use std::ffi::{c_int, c_void};

/// `Py_bf_getbuffer`. Python 3.10 accepts the slot, though its stable headers do not name it yet.
const GET_BUFFER: c_int = 1;

/// `PyBUF_FORMAT`: the consumer asks for the type of the entries.
const WITH_FORMAT: c_int = 4;

type GetBuffer = unsafe extern "C" fn(*mut ffi::PyObject, *mut c_void, c_int) -> c_int;

/// Gives NumPy's buffer, unless the object's method `_check_buffer` raises.
unsafe extern "C" fn get_buffer(
    object: *mut ffi::PyObject,
    view: *mut c_void,
    flags: c_int,
) -> c_int {
    // SAFETY: Python calls a slot while attached, with a live object.
    let owner = unsafe { Bound::from_borrowed_ptr(Python::assume_attached(), object) };
    let py = owner.py();
    let inherited =
        call_method(&owner, "_check_buffer", (flags & WITH_FORMAT != 0,)).and_then(|_| {
            owner.cast::<PyUntypedArray>()?;
            // SAFETY: from Python 3.10 on, any type gives its slots. This one is null or has that signature.
            let slot: Option<GetBuffer> = unsafe {
                std::mem::transmute(ffi::PyType_GetSlot(
                    PyUntypedArray::type_object_raw(py),
                    GET_BUFFER,
                ))
            };
            slot.ok_or_else(|| PyBufferError::new_err("the array has no buffer"))
        });
    match inherited {
        // SAFETY: the object is an array, and the other arguments are as Python gave them.
        Ok(get_buffer) => unsafe { get_buffer(object, view, flags) },
        Err(error) => {
            error.restore(py);
            -1
        }
    }
}

#[pyfunction]
pub fn class_with_checked_buffer(py: Python<'_>) -> PyResult<Bound<'_, PyAny>> {
    let mut slots = [
        ffi::PyType_Slot { slot: GET_BUFFER, pfunc: get_buffer as *mut c_void },
        ffi::PyType_Slot::default(),
    ];
    let mut specification = ffi::PyType_Spec {
        name: c"piazzi._core.CheckedBuffer".as_ptr(),
        basicsize: 0,
        itemsize: 0,
        flags: (ffi::Py_TPFLAGS_DEFAULT | ffi::Py_TPFLAGS_BASETYPE) as _,
        slots: slots.as_mut_ptr(),
    };
    // SAFETY: the name is static, the slots end in an empty one, and Python copies the rest.
    unsafe { Bound::from_owned_ptr_or_err(py, ffi::PyType_FromSpec(&raw mut specification)) }
}
