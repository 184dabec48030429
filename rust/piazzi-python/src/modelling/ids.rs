//! Handles of residual blocks.

use piazzi::{ResidualBlockId, ResidualBlocks};
use pyo3::exceptions::{PyIndexError, PyValueError};
use pyo3::prelude::*;

/// Consecutive residual blocks.
#[pyclass(frozen, eq, hash, module = "piazzi._core")]
#[derive(PartialEq, Hash)]
pub struct Ids(pub ResidualBlocks);

#[pymethods]
impl Ids {
    fn __len__(&self) -> usize {
        self.0.len()
    }

    fn at(&self, position: usize) -> PyResult<Self> {
        self.0
            .get(position)
            .map(|id| Self(id.into()))
            .ok_or_else(|| PyIndexError::new_err("residual block index out of range"))
    }

    #[getter]
    fn number(&self) -> Option<u64> {
        self.0.get(0).map(ResidualBlockId::number)
    }
}

impl Ids {
    pub fn first(&self) -> PyResult<ResidualBlockId> {
        self.0.get(0).ok_or_else(|| PyValueError::new_err("there is no residual block"))
    }
}
