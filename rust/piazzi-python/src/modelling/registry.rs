//! Knows which NumPy memory is which parameter block, and copies between the two.
//!
//! The solver works on its own copy of the values, so it never holds a pointer into an array. Each
//! eight-byte cell of user memory maps to the block that has it, which tells identical, disjoint and
//! partly overlapping views apart exactly, whatever their strides.

use crate::bridge::errors::{OrRaise, PiazziError};
use numpy::npyffi::{NPY_ARRAY_ALIGNED, NPY_ARRAY_WRITEABLE};
use numpy::{PyArrayDescrMethods, PyUntypedArray, PyUntypedArrayMethods};
use piazzi::{ParameterBlockId, Parameters, Problem};
use pyo3::exceptions::{PyMemoryError, PyTypeError, PyValueError};
use pyo3::prelude::*;
use rustc_hash::FxHashMap;
use std::collections::TryReserveError;
use std::collections::hash_map::Entry;

const CELLS_PER_PAGE: usize = 64;
const FREE: u32 = u32::MAX;

/// Where an array's values are. A single block has one row.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct Geometry {
    address: usize,
    pub rows: usize,
    row_stride: isize,
    pub size: usize,
    stride: isize,
    pub is_table: bool,
}

/// An array's data address, flags and base.
fn inspect<'py>(array: &Bound<'py, PyUntypedArray>) -> (usize, i32, Option<Bound<'py, PyAny>>) {
    // SAFETY: a live array has these fields, and its base is null or a live object.
    unsafe {
        let fields = &*numpy::npyffi::_PyArray_GET_ITEM_DATA(array.as_array_ptr());
        (
            fields.data as usize,
            fields.flags,
            Bound::from_borrowed_ptr_or_opt(array.py(), fields.base),
        )
    }
}

impl Geometry {
    /// Checks that `object` can be updated in place. `name` says which argument it is.
    pub fn of(object: &Bound<PyAny>, name: &dyn Fn() -> String) -> PyResult<Self> {
        let keep = "and keep that array, since the solver updates it in place";
        let Ok(array) = object.cast::<PyUntypedArray>() else {
            let kind = object.get_type().name()?;
            let first = object.get_item(0).ok();
            if first.is_some_and(|first| {
                first.cast::<PyUntypedArray>().is_ok_and(|table| table.ndim() == 2)
            }) {
                return Err(PyTypeError::new_err(format!(
                    "{} is a {kind}; rows of a table are the tuple (table, index)",
                    name()
                )));
            }
            return Err(PyTypeError::new_err(format!(
                "{} is a {kind}, not a NumPy array; make it one with np.array(values, dtype=float, ndmin=1) {keep}",
                name()
            )));
        };
        if !array.dtype().is_equiv_to(&numpy::dtype::<f64>(object.py())) {
            return Err(PyTypeError::new_err(format!(
                "{} has dtype {}, not native float64; convert it with values.astype(np.float64) {keep}",
                name(),
                array.dtype()
            )));
        }
        let (address, flags, _) = inspect(array);
        let geometry = match (array.shape(), array.strides()) {
            (&[size], &[stride]) => {
                Self { address, rows: 1, row_stride: 0, size, stride, is_table: false }
            }
            (&[rows, size], &[row_stride, stride]) => {
                Self { address, rows, row_stride, size, stride, is_table: true }
            }
            (shape, _) => {
                return Err(PyValueError::new_err(format!(
                    "{} has {} axes; a block has one and a table of blocks two, so pass a reshaped view",
                    name(),
                    shape.len()
                )));
            }
        };
        let fault = match () {
            _ if flags & NPY_ARRAY_WRITEABLE == 0 => {
                format!("is read-only; take values.copy() {keep}")
            }
            _ if flags & NPY_ARRAY_ALIGNED == 0 => {
                format!("is not aligned in memory; take values.copy() {keep}")
            }
            _ if geometry.size == 0 => "has no values".into(),
            _ => {
                return Ok(Self {
                    stride: if geometry.size == 1 { 8 } else { geometry.stride },
                    ..geometry
                });
            }
        };
        Err(PyValueError::new_err(format!("{} {fault}", name())))
    }

    fn cells(&self, row: usize) -> impl Iterator<Item = usize> + use<> {
        let start = self.address.wrapping_add_signed(row as isize * self.row_stride);
        let stride = self.stride;
        (0..self.size as isize).map(move |k| start.wrapping_add_signed(k * stride))
    }
}

/// An array that the user passed, which is kept alive while it has blocks.
struct Owner {
    array: Py<PyUntypedArray>,
    geometry: Geometry,
    /// The address and size of the array that owns the memory, which `resize` can change.
    root: (usize, usize),
    name: Option<String>,
    number: usize,
    num_blocks: usize,
}

/// The array that owns the memory of `array`.
pub fn root_array<'py>(array: &Bound<'py, PyUntypedArray>) -> Bound<'py, PyUntypedArray> {
    let (_, _, base) = inspect(array);
    // `as_strided` and memoryviews put an object between a view and its owner.
    let beyond = |base: Bound<'py, PyAny>| match base.cast_into() {
        Ok(array) => Some(array),
        Err(other) => {
            let other = other.into_inner();
            other.getattr("base").or_else(|_| other.getattr("obj")).ok()?.cast_into().ok()
        }
    };
    base.and_then(beyond).map_or_else(|| array.clone(), |base| root_array(&base))
}

fn root_of(array: &Bound<PyUntypedArray>) -> (usize, usize) {
    let root = root_array(array);
    (inspect(&root).0, root.len())
}

/// The fields of the Python class of this name.
#[derive(IntoPyObject)]
struct UnconstrainedBlock<'py> {
    name: String,
    array: Bound<'py, PyAny>,
    row: Option<u32>,
    coordinates: Vec<usize>,
}

#[derive(Clone, Copy)]
struct Place {
    id: ParameterBlockId,
    owner: u32,
    row: u32,
}

#[derive(Default)]
pub struct Registry {
    /// By the index of the block's id.
    places: Vec<Option<Place>>,
    owners: Vec<Option<Owner>>,
    free_owners: Vec<u32>,
    /// The owner of each table whose rows have all been added.
    tables: FxHashMap<Geometry, u32>,
    pages: FxHashMap<usize, Box<[u32]>>,
    num_arrays: usize,
}

fn out_of_memory(_: TryReserveError) -> PyErr {
    PyMemoryError::new_err(
        "not enough memory for the parameter blocks: each takes about 100 bytes besides its values",
    )
}

fn with_room<T>(len: usize) -> PyResult<Vec<T>> {
    let mut vector = Vec::new();
    vector.try_reserve_exact(len).map_err(out_of_memory)?;
    Ok(vector)
}

fn split(address: usize) -> (usize, usize) {
    (address / 8 / CELLS_PER_PAGE, address / 8 % CELLS_PER_PAGE)
}

impl Registry {
    /// An [`UnconstrainedBlock`] for each block that is still there.
    pub fn unconstrained<'py>(
        &self,
        py: Python<'py>,
        blocks: &[(ParameterBlockId, Vec<usize>)],
    ) -> PyResult<Bound<'py, PyAny>> {
        let block = |(id, coordinates): &(ParameterBlockId, Vec<usize>)| {
            let (array, row) = self.source(py, *id).ok()?;
            Some(UnconstrainedBlock {
                name: self.describe(id.index()),
                array,
                row,
                coordinates: coordinates.clone(),
            })
        };
        blocks.iter().filter_map(block).collect::<Vec<_>>().into_pyobject(py)
    }

    fn owner(&self, place: &Place) -> &Owner {
        self.owners[place.owner as usize].as_ref().expect("an owner outlives its blocks")
    }

    fn place_at(&self, address: usize) -> Option<&Place> {
        let (page, cell) = split(address);
        self.places.get(self.pages.get(&page)?[cell] as usize)?.as_ref()
    }

    /// The block whose first value is at `address`.
    pub fn block_at(&self, address: usize) -> Option<ParameterBlockId> {
        self.place_at(address)
            .filter(|place| {
                self.owner(place).geometry.cells(place.row as usize).next() == Some(address)
            })
            .map(|place| place.id)
    }

    /// The block that is exactly this row.
    pub fn find(&self, geometry: &Geometry, row: usize) -> Option<ParameterBlockId> {
        let start = geometry.cells(row).next()?;
        let place = self.place_at(start)?;
        let known = &self.owner(place).geometry;
        ((known.size, known.stride, known.cells(place.row as usize).next())
            == (geometry.size, geometry.stride, Some(start)))
            .then_some(place.id)
    }

    /// The address of a block's first value and its size, which name it while its array lives.
    pub fn cell_of(&self, id: ParameterBlockId) -> Option<(usize, usize)> {
        let place = self.places.get(id.index())?.as_ref()?;
        let geometry = &self.owner(place).geometry;
        Some((geometry.cells(place.row as usize).next()?, geometry.size))
    }

    pub fn knows_table(&self, geometry: &Geometry) -> bool {
        self.tables.contains_key(geometry)
    }

    /// The blocks of `rows`. New ones are added to `problem` and listed in `fresh`, also on failure.
    pub fn add(
        &mut self,
        problem: &mut Problem,
        (array, geometry): (&Bound<PyAny>, Geometry),
        rows: impl ExactSizeIterator<Item = usize> + Clone,
        fresh: &mut Vec<ParameterBlockId>,
        name: &dyn Fn() -> String,
    ) -> PyResult<Vec<ParameterBlockId>> {
        let mut found = with_room(rows.len())?;
        found.extend(rows.clone().map_while(|row| self.find(&geometry, row)));
        if found.len() == rows.len() {
            return Ok(found);
        }
        drop(found);
        let mut missing = with_room(rows.len())?;
        missing.extend(rows.clone().filter(|&row| self.find(&geometry, row).is_none()));
        missing.sort_unstable();
        missing.dedup();
        let mut zeros = with_room(missing.len().saturating_mul(geometry.size))?;
        zeros.resize(missing.len() * geometry.size, 0.0);
        // All that can run out of memory comes before the first change, apart from the pages.
        self.places.try_reserve(missing.len()).map_err(out_of_memory)?;
        fresh.try_reserve(missing.len()).map_err(out_of_memory)?;
        let ids = problem.add_parameter_blocks(&zeros, geometry.size).or_raise()?;
        drop(zeros);
        let owner = self.adopt(array.cast()?, geometry, ids.len());
        fresh.extend(&ids);
        self.places
            .resize(ids.iter().fold(self.places.len(), |len, id| len.max(id.index() + 1)), None);
        missing.iter().zip(&ids).for_each(|(&row, &id)| {
            self.places[id.index()] = Some(Place { id, owner, row: row as u32 })
        });
        let claims = missing
            .iter()
            .zip(&ids)
            .flat_map(|(&row, id)| geometry.cells(row).map(|address| (address, id.index() as u32)));
        if let Some(other) = self.claim(claims)? {
            return Err(PyValueError::new_err(format!(
                "{} partly overlaps {}; parameter blocks must be identical or disjoint, so pass the whole block and slice it inside the cost",
                name(),
                self.describe(other)
            )));
        }
        let all_new = rows.clone().eq(missing.iter().copied());
        Ok(if all_new { ids } else { rows.filter_map(|row| self.find(&geometry, row)).collect() })
    }

    /// Gives the cell at each address to a block. Stops at a cell that is taken, and returns its block.
    fn claim(&mut self, claims: impl Iterator<Item = (usize, u32)>) -> PyResult<Option<usize>> {
        let mut claims = claims.peekable();
        while let Some(&(address, _)) = claims.peek() {
            let (page, _) = split(address);
            self.pages.try_reserve(1).map_err(out_of_memory)?;
            let cells = match self.pages.entry(page) {
                Entry::Occupied(entry) => entry.into_mut(),
                Entry::Vacant(entry) => {
                    let mut cells = with_room(CELLS_PER_PAGE)?;
                    cells.resize(CELLS_PER_PAGE, FREE);
                    entry.insert(cells.into())
                }
            };
            while let Some((address, block)) =
                claims.next_if(|&(address, _)| split(address).0 == page)
            {
                let cell = &mut cells[split(address).1];
                if *cell != FREE {
                    return Ok(Some(*cell as usize));
                }
                *cell = block;
            }
        }
        Ok(None)
    }

    fn adopt(
        &mut self,
        array: &Bound<PyUntypedArray>,
        geometry: Geometry,
        num_blocks: usize,
    ) -> u32 {
        let index = self.tables.get(&geometry).copied().unwrap_or_else(|| {
            let owner = Owner {
                array: array.clone().unbind(),
                geometry,
                root: root_of(array),
                name: None,
                number: self.num_arrays,
                num_blocks: 0,
            };
            let index = self.free_owners.pop().unwrap_or(self.owners.len() as u32);
            self.owners.resize_with(self.owners.len().max(index as usize + 1), || None);
            self.owners[index as usize] = Some(owner);
            self.tables.extend(geometry.is_table.then_some((geometry, index)));
            self.num_arrays += 1;
            index
        });
        self.owners[index as usize].iter_mut().for_each(|owner| owner.num_blocks += num_blocks);
        index
    }

    pub fn remove(&mut self, id: ParameterBlockId) {
        let Some(place) = self.places[id.index()].take() else { return };
        let geometry = self.owner(&place).geometry;
        for (page, cell) in geometry.cells(place.row as usize).map(split) {
            if let Some(cells) =
                self.pages.get_mut(&page).filter(|cells| cells[cell] as usize == id.index())
            {
                cells[cell] = FREE;
                if cells.iter().all(|&cell| cell == FREE) {
                    self.pages.remove(&page);
                }
            }
        }
        let slot = &mut self.owners[place.owner as usize];
        slot.iter_mut().for_each(|owner| owner.num_blocks -= 1);
        if slot.take_if(|owner| owner.num_blocks == 0).is_some() {
            self.tables.remove(&geometry);
            self.free_owners.push(place.owner);
        }
    }

    pub fn set_name(&mut self, id: ParameterBlockId, name: &str) {
        if let Some(owner) =
            self.places[id.index()].and_then(|place| self.owners[place.owner as usize].as_mut())
        {
            owner.name = Some(name.into());
        }
    }

    /// What a user calls the block whose id has this index.
    pub fn describe(&self, index: usize) -> String {
        let Some(Some(place)) = self.places.get(index) else {
            return "a removed parameter block".into();
        };
        let Owner { geometry: Geometry { rows, size, is_table, .. }, name, number, .. } =
            self.owner(place);
        match (is_table, name) {
            (true, Some(name)) => format!("row {} of {name}", place.row),
            (true, None) => {
                format!("row {} of parameter table {number} ({rows} x {size})", place.row)
            }
            (false, Some(name)) => name.clone(),
            (false, None) => format!("parameter block {number} (size {size})"),
        }
    }

    /// Replaces the crate's names for parameter blocks by the user's.
    pub fn reword(&self, message: String) -> String {
        let mut pieces = message.split("parameter block ");
        let mut text = pieces.next().unwrap_or_default().to_string();
        for piece in pieces {
            let rest = piece.trim_start_matches(|c: char| c.is_ascii_digit());
            text += &piece[..piece.len() - rest.len()]
                .parse()
                .map_or("parameter block ".into(), |index| self.describe(index));
            text += rest;
        }
        text
    }

    /// The array that a block was added with, and its row if that is a table.
    pub fn source<'py>(
        &self,
        py: Python<'py>,
        id: ParameterBlockId,
    ) -> PyResult<(Bound<'py, PyAny>, Option<u32>)> {
        let place = self
            .places
            .get(id.index())
            .copied()
            .flatten()
            .ok_or_else(|| PyValueError::new_err("the parameter block was removed"))?;
        let owner = self.owner(&place);
        Ok((owner.array.bind(py).clone().into_any(), owner.geometry.is_table.then_some(place.row)))
    }

    /// Calls `visit` with each block and its cells, after checking that those are still its array's.
    fn for_blocks(
        &self,
        py: Python,
        ids: Option<&[ParameterBlockId]>,
        mut visit: impl FnMut(ParameterBlockId, &Geometry, usize) -> piazzi::Result<()>,
    ) -> PyResult<()> {
        let mut checked = FREE;
        let mut failure = None;
        let chosen = ids.unwrap_or_default().iter().map(|id| &self.places[id.index()]);
        for place in chosen.chain(if ids.is_none() { &self.places[..] } else { &[] }).flatten() {
            let owner = self.owner(place);
            if checked != place.owner {
                let array = owner.array.bind(py);
                if root_of(array) != owner.root
                    || Geometry::of(array, &String::new).ok() != Some(owner.geometry)
                {
                    failure.get_or_insert(place.id);
                    continue;
                }
                checked = place.owner;
            }
            visit(place.id, &owner.geometry, place.row as usize).or_raise()?;
        }
        failure.map_or(Ok(()), |id| {
            let block = self.describe(id.index());
            Err(PiazziError::new_err(format!("the array of {block} was resized, reshaped or made read-only after it was added; undo that or build the problem again")))
        })
    }

    /// Copies the arrays of `ids`, or of all blocks, into the problem.
    pub fn load(
        &self,
        py: Python,
        problem: &mut Problem,
        ids: Option<&[ParameterBlockId]>,
    ) -> PyResult<()> {
        self.for_blocks(py, ids, |id, geometry, row| {
            for (value, cell) in problem.values_mut(id)?.iter_mut().zip(geometry.cells(row)) {
                // SAFETY: the cell is an aligned float64 of an array that we keep alive, whose memory
                // `for_blocks` has just found unmoved, and we hold the GIL.
                *value = unsafe { (cell as *const f64).read() };
            }
            Ok(())
        })
    }

    /// Copies the blocks that can vary back into their arrays.
    pub fn store(&self, py: Python, parameters: &Parameters) -> PyResult<()> {
        self.store_some(py, parameters, None)
    }

    /// The same for `ids`, or for all blocks.
    pub fn store_some(
        &self,
        py: Python,
        parameters: &Parameters,
        ids: Option<&[ParameterBlockId]>,
    ) -> PyResult<()> {
        self.for_blocks(py, ids, |id, geometry, row| {
            let values = if parameters.is_constant(id)? { &[] } else { parameters.values(id)? };
            for (value, cell) in values.iter().zip(geometry.cells(row)) {
                // SAFETY: as in `load`, and the array is still writable.
                unsafe { (cell as *mut f64).write(*value) };
            }
            Ok(())
        })
    }

    /// The address of each value of each block, with the block.
    pub fn cells(&self) -> impl Iterator<Item = (usize, ParameterBlockId)> {
        self.places.iter().flatten().flat_map(|place| {
            self.owner(place).geometry.cells(place.row as usize).map(|cell| (cell, place.id))
        })
    }
}
