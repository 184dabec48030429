//! Plain arrays of numbers, in and out.

use numpy::{PyArray1, PyArray2, PyArrayMethods, PyReadonlyArrayDyn, PyUntypedArrayMethods};
use pyo3::exceptions::PyValueError;
use pyo3::prelude::*;

pub type Array<'py, T = f64> = PyReadonlyArrayDyn<'py, T>;
pub type Vector<'py, T = f64> = Bound<'py, PyArray1<T>>;

/// The values in row-major order, which is how the Python layer passes arrays. `as_slice` alone
/// would also take Fortran order, and scramble it.
pub fn flat<'a, T: numpy::Element>(array: &'a Array<T>) -> PyResult<&'a [T]> {
    let values = array.is_c_contiguous().then(|| array.as_slice().ok()).flatten();
    values.ok_or_else(|| PyValueError::new_err("the array must be aligned and in C order"))
}

/// A new array of `rows` rows with a copy of `values`. Python owns it, and may keep or change it.
pub fn table<'py>(
    py: Python<'py>,
    values: &[f64],
    rows: usize,
) -> PyResult<Bound<'py, PyArray2<f64>>> {
    let array = PyArray2::zeros(py, [rows, values.len().checked_div(rows).unwrap_or(0)], false);
    // SAFETY: the array is new, so nothing else refers to it.
    unsafe { array.as_slice_mut() }?.copy_from_slice(values);
    Ok(array)
}

/// Copies what a callback returned.
pub fn copy_out(source: &Bound<PyAny>, target: &mut [f64]) -> PyResult<()> {
    let array = source.cast::<numpy::PyArrayDyn<f64>>()?;
    // SAFETY: the slice lives only for the copy, during which no Python code runs.
    match unsafe { array.as_slice() } {
        Ok(values) if values.len() == target.len() && array.is_c_contiguous() => {
            target.copy_from_slice(values)
        }
        _ => {
            return Err(PyValueError::new_err(format!(
                "a callback must return {} values in C order",
                target.len()
            )));
        }
    }
    Ok(())
}

pub fn slices(blocks: &[Vec<f64>]) -> Vec<&[f64]> {
    blocks.iter().map(Vec::as_slice).collect()
}
