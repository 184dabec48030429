//! Reads the `parameters` and `data` arguments of a problem's methods.

use crate::bridge::arrays::{Array, flat};
use crate::bridge::errors::OrRaise;
use crate::modelling::registry::{Geometry, Registry};
use numpy::{PyArrayDyn, PyArrayMethods, PyUntypedArrayMethods};
use piazzi::__private::DataField;
use piazzi::{Blocks, ParameterBlockId, Problem};
use pyo3::exceptions::{PyTypeError, PyValueError};
use pyo3::prelude::*;
use pyo3::types::{PyFloat, PyList, PyTuple};

pyo3::import_exception!(piazzi._errors, BlockIndexError);

/// Calls one of the slow paths in `piazzi._modelling.arguments`.
pub fn helper<'py>(
    py: Python<'py>,
    name: &str,
    arguments: impl IntoPyObject<'py, Output = Bound<'py, PyTuple>>,
) -> PyResult<Bound<'py, PyAny>> {
    static MODULE: pyo3::sync::PyOnceLock<Py<PyModule>> = pyo3::sync::PyOnceLock::new();
    let module = MODULE
        .get_or_try_init(py, || py.import("piazzi._modelling.arguments").map(Bound::unbind))?;
    crate::bridge::interpreter::call_method(module.bind(py), name, arguments)
}

/// The entries of a list or tuple.
pub fn entries<'py>(object: &Bound<'py, PyAny>, name: &str) -> PyResult<Vec<Bound<'py, PyAny>>> {
    match (object.cast::<PyList>(), object.cast::<PyTuple>()) {
        (Ok(list), _) => Ok(list.iter().collect()),
        (_, Ok(tuple)) => Ok(tuple.iter().collect()),
        _ => Err(PyTypeError::new_err(format!(
            "{name} must be a list with an entry for each argument of the cost, not a {}; write {name}=[...]",
            object.get_type().name()?
        ))),
    }
}

/// A block, a table or `(table, index)`, checked but not yet looked up.
pub struct Reference<'py> {
    array: Bound<'py, PyAny>,
    pub geometry: Geometry,
    index: Option<Array<'py, isize>>,
}

/// Its blocks: one, each in turn, or a whole table to be indexed.
pub struct Resolved<'a> {
    ids: Vec<ParameterBlockId>,
    index: Option<&'a [usize]>,
    is_single: bool,
}

impl<'py> Reference<'py> {
    pub fn new(object: &Bound<'py, PyAny>, name: &dyn Fn() -> String) -> PyResult<Self> {
        let pair = object.cast::<PyTuple>().ok().filter(|pair| {
            pair.len() == 2
                && pair.get_item(0).is_ok_and(|first| !first.is_instance_of::<PyFloat>())
        });
        let Some(pair) = pair else {
            return Ok(Self {
                array: object.clone(),
                geometry: Geometry::of(object, name)?,
                index: None,
            });
        };
        let array = pair.get_item(0)?;
        let rows = Geometry::of(&array, name)?.rows;
        let given = pair.get_item(1)?;
        let ready = given
            .cast_exact::<PyArrayDyn<isize>>()
            .ok()
            .filter(|index| index.ndim() <= 1 && index.is_c_contiguous() && index.is_aligned());
        let index: Array<isize> = match ready {
            Some(index) => index.try_readonly()?,
            None => helper(object.py(), "as_index", (given, rows, name()))?.extract()?,
        };
        // The conversion ran Python code, so look at the array only now.
        let geometry = Geometry::of(&array, name)?;
        if !geometry.is_table {
            return Err(PyValueError::new_err(format!(
                "{}: the table of (table, index) needs two axes; for blocks of one value use values[:, None]",
                name()
            )));
        }
        let rows = flat(&index)?;
        if let Some(position) = rows.iter().position(|&row| row as usize >= geometry.rows) {
            let name = name();
            let row = rows[position];
            return Err(BlockIndexError::new_err(format!(
                "{name}: the index {row} at position {position} is out of range for a table of {} rows",
                geometry.rows
            )));
        }
        Ok(Self { array, geometry, index: Some(index) })
    }

    /// The number of blocks, or `None` for a single one.
    pub fn len(&self) -> Option<usize> {
        match &self.index {
            Some(index) => (index.ndim() > 0).then(|| index.len()),
            None => self.geometry.is_table.then_some(self.geometry.rows),
        }
    }

    fn rows(&self) -> PyResult<Option<&[usize]>> {
        self.index.as_ref().map(|index| flat(index).map(bytemuck::cast_slice)).transpose()
    }

    /// Each block, or `None` where it is not in the problem.
    pub fn find(&self, registry: &Registry) -> PyResult<Vec<Option<ParameterBlockId>>> {
        let find = |row| registry.find(&self.geometry, row);
        Ok(self.rows()?.map_or_else(
            || (0..self.geometry.rows).map(find).collect(),
            |rows| rows.iter().copied().map(find).collect(),
        ))
    }

    /// The blocks, which are added if need be. The first use of a table adds all its rows.
    pub fn add(
        &self,
        registry: &mut Registry,
        problem: &mut Problem,
        fresh: &mut Vec<ParameterBlockId>,
        name: &dyn Fn() -> String,
    ) -> PyResult<Resolved<'_>> {
        let array = (&self.array, self.geometry);
        let is_single = self.len().is_none();
        let all = 0..self.geometry.rows;
        let ids = match self.rows()? {
            Some(rows) if registry.knows_table(&self.geometry) => {
                registry.add(problem, array, rows.iter().copied(), fresh, name)?
            }
            index => {
                return Ok(Resolved {
                    ids: registry.add(problem, array, all, fresh, name)?,
                    index,
                    is_single,
                });
            }
        };
        Ok(Resolved { ids, index: None, is_single })
    }
}

impl Resolved<'_> {
    pub fn blocks(&self) -> Blocks<'_> {
        match self.index {
            _ if self.is_single => Blocks::Shared(self.ids[self.index.map_or(0, |index| index[0])]),
            Some(index) => Blocks::Indexed(&self.ids, index),
            None => Blocks::Each(&self.ids),
        }
    }

    pub fn into_ids(self) -> Vec<ParameterBlockId> {
        self.index.map(|index| index.iter().map(|&row| self.ids[row]).collect()).unwrap_or(self.ids)
    }
}

/// One entry of `data`, as float64 in C order.
struct Entry<'py> {
    /// Its slice for each residual block, or just one if they are all the same memory.
    array: Array<'py>,
    /// The number of values in a slice.
    width: usize,
}

/// The entries of `data`.
pub struct Data<'py> {
    entries: Vec<Entry<'py>>,
    pub len: Option<usize>,
    /// For each entry: its dtype's kind, the number of axes of one block's slice, and their lengths.
    pub layout: Vec<usize>,
}

impl<'py> Data<'py> {
    /// With `is_bulk`, each entry has a leading axis, whose length must be `len` if that is known.
    pub fn new(object: &Bound<'py, PyAny>, is_bulk: bool, len: Option<usize>) -> PyResult<Self> {
        let mut data = Self { entries: Vec::new(), len, layout: Vec::new() };
        for (position, entry) in entries(object, "data")?.into_iter().enumerate() {
            let ready = entry
                .cast_exact::<PyArrayDyn<f64>>()
                .ok()
                .filter(|array| array.is_c_contiguous() && array.is_aligned());
            let (array, kind, rows): (Array, char, Option<usize>) = match ready {
                Some(array) => (array.try_readonly()?, 'f', array.shape().first().copied()),
                None => helper(object.py(), "as_data", (&entry, position, is_bulk))?.extract()?,
            };
            let shape = match (is_bulk, rows) {
                (false, _) => array.shape(),
                (true, Some(rows)) if *data.len.get_or_insert(rows) == rows => &array.shape()[1..],
                (true, _) => {
                    let wanted = data
                        .len
                        .map_or("an entry".into(), |len| format!("length {len}, one entry"));
                    let shape = PyTuple::new(
                        object.py(),
                        rows.iter().chain(array.shape().iter().skip(1)).collect::<Vec<_>>(),
                    )?;
                    return Err(PyValueError::new_err(format!(
                        "data[{position}] has shape {shape}, but its first axis must have {wanted} for each residual block"
                    )));
                }
            };
            data.layout.extend([kind as usize, shape.len()].iter().chain(shape));
            let width = shape.iter().product();
            data.entries.push(Entry { array, width });
        }
        Ok(data)
    }

    pub fn fields(&self) -> PyResult<Vec<DataField<'_>>> {
        self.entries
            .iter()
            .map(|entry| Ok(DataField { width: entry.width, values: flat(&entry.array)? }))
            .collect()
    }

    /// One residual block's values after another's.
    pub fn joined(&self) -> PyResult<Vec<f64>> {
        DataField::join(&self.fields()?, self.len.unwrap_or(1)).or_raise()
    }
}
