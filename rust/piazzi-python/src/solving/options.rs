//! Options, from dictionaries of those that the user set.

use crate::bridge::errors::OrRaise;
use crate::modelling::ids::Ids;
use piazzi::__private::{Choice, Mode, OptionField};
use piazzi::{CovarianceOptions, NumericDiffOptions, SolverOptions};
use pyo3::exceptions::{PyOverflowError, PyTypeError, PyValueError};
use pyo3::prelude::*;
use pyo3::types::PyDict;

/// Sets an option of a plain type from Python.
fn set<T: for<'a, 'py> FromPyObject<'a, 'py, Error: Into<PyErr>>>(
    target: &mut T,
    name: &str,
    value: &Bound<PyAny>,
) -> PyResult<()> {
    let py = value.py();
    let explain = |error: PyErr| match error.is_instance_of::<PyOverflowError>(py) {
        true => PyValueError::new_err(format!(
            "{name} must be at least 0 and of ordinary size, not {value}"
        )),
        false => PyTypeError::new_err(format!("{name} cannot be {value:?}: {}", error.value(py))),
    };
    *target = value.extract::<T>().map_err(|error| explain(error.into()))?;
    Ok(())
}

/// Sets an enumeration from the name of its member.
fn choose(target: &mut dyn Choice, name: &str, value: &Bound<PyAny>) -> PyResult<()> {
    let mut member = String::new();
    set(&mut member, name, value)?;
    target.choose(&member).map_err(|error| PyValueError::new_err(format!("{name}: {error}")))
}

fn unknown(name: &str) -> PyErr {
    PyTypeError::new_err(format!("unknown option {name}"))
}

/// Sets the fields of `$target` from `$given`: the first list by value, and the last field by name.
macro_rules! assign {
    ($target:ident from $given:ident; $($plain:ident),*; $named:ident) => {
        for (key, value) in $given.iter() {
            match key.extract::<&str>()? {
                $(name @ stringify!($plain) => set(&mut $target.$plain, name, &value)?,)*
                name @ stringify!($named) => choose(&mut $target.$named, name, &value)?,
                name => return Err(unknown(name)),
            }
        }
    };
}

/// `options` with all but those that name blocks, which only a problem can resolve.
pub fn solver_options(
    mut options: SolverOptions,
    given: &Bound<PyDict>,
) -> PyResult<SolverOptions> {
    for (key, value) in given.iter() {
        let name: &str = key.extract()?;
        match options.field(name) {
            Some(OptionField::Flag(target)) => set(target, name, &value),
            Some(OptionField::Count(target)) => set(target, name, &value),
            Some(OptionField::Number(target)) => set(target, name, &value),
            Some(OptionField::Counts(target)) => set(target, name, &value),
            Some(OptionField::Path(target)) => set(target, name, &value),
            Some(OptionField::Choice(target)) => choose(target, name, &value),
            Some(OptionField::Blocks) | None => Err(unknown(name)),
        }?;
    }
    Ok(options)
}

/// The crate's default of each option, or `None` if that is no plain value.
#[pyfunction]
pub fn default_options(py: Python) -> PyResult<Bound<PyDict>> {
    let defaults = PyDict::new(py);
    for &name in SolverOptions::NAMES {
        match SolverOptions::default().field(name) {
            Some(OptionField::Flag(value)) => defaults.set_item(name, *value),
            Some(OptionField::Count(value)) => defaults.set_item(name, *value),
            Some(OptionField::Number(value)) => defaults.set_item(name, *value),
            Some(OptionField::Choice(value)) => defaults.set_item(name, value.to_string()),
            _ => defaults.set_item(name, py.None()),
        }?;
    }
    Ok(defaults)
}

/// Checks what can be checked without a problem.
#[pyfunction]
pub fn validate_options(given: &Bound<PyDict>, subset: Vec<PyRef<Ids>>) -> PyResult<()> {
    let mut options = solver_options(SolverOptions::default(), given)?;
    options.residual_blocks_for_subset_preconditioner =
        subset.iter().flat_map(|ids| ids.0.iter()).collect();
    options.validate().or_raise()
}

pub fn numeric_diff_options(given: &Bound<PyDict>) -> PyResult<NumericDiffOptions> {
    let mut options = NumericDiffOptions::default();
    assign!(options from given;
        relative_step_size, ridders_relative_initial_step_size, max_num_ridders_extrapolations,
        ridders_epsilon, ridders_step_shrink_factor;
        method);
    Ok(options)
}

pub fn covariance_options(given: &Bound<PyDict>) -> PyResult<CovarianceOptions> {
    let mut options = CovarianceOptions::default();
    assign!(options from given;
        min_reciprocal_condition_number, null_space_rank, apply_loss_function, num_threads;
        algorithm_type);
    Ok(options)
}

/// The options of the crate that a way of solving accepts.
#[pyfunction]
pub fn accepted_options(mode: &str) -> PyResult<Vec<&'static str>> {
    let mode: Mode = mode.parse().or_raise()?;
    Ok(SolverOptions::NAMES.iter().copied().filter(|name| mode.accepts(name)).collect())
}
