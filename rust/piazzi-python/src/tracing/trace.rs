//! Traced values. Arithmetic is here for speed; `piazzi._tracing.symbolic` adds the rest of their behaviour.

use crate::bridge::arrays::{Array, flat};
use crate::bridge::errors::{OrRaise, TraceError};
use crate::bridge::interpreter::call_method;
use numpy::{IntoPyArray, PyArrayDescrMethods, PyArrayDyn, PyArrayMethods, PyUntypedArrayMethods};
use piazzi::__private::{self as core, Binary, Unary};
use piazzi::Real;
use pyo3::exceptions::{PyTypeError, PyValueError};
use pyo3::intern;
use pyo3::prelude::*;
use pyo3::types::{PyComplex, PyFloat, PyInt, PyType};

type Object<'py> = Bound<'py, PyAny>;

/// The type that NumPy would have in a traced value's place. Each can stand in for the later ones.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Kind {
    Boolean,
    Integer,
    Float,
}

#[pyclass(frozen, module = "piazzi._core")]
#[derive(Clone, Copy)]
pub struct Expr {
    value: piazzi::Expr,
    kind: Kind,
}

impl Expr {
    pub fn new(value: piazzi::Expr) -> Self {
        Self { value, kind: Kind::Float }
    }

    /// Wraps a result, unless its recording has gone wrong.
    fn checked(value: piazzi::Expr, kind: Kind) -> PyResult<Self> {
        if core::Recording::literal(value).is_none() {
            core::Recording::check().or_raise()?;
        }
        Ok(Self { value, kind })
    }

    pub fn all_checked(values: Vec<piazzi::Expr>) -> PyResult<Vec<Self>> {
        values.into_iter().map(|value| Self::checked(value, Kind::Float)).collect()
    }

    pub fn of(object: &Bound<PyAny>) -> PyResult<Self> {
        if let Ok(expr) = object.cast_exact::<Self>() {
            return Ok(*expr.get());
        }
        let kind = match object {
            _ if object.is_exact_instance_of::<PyFloat>() => Kind::Float,
            _ if object.is_instance_of::<PyInt>() => Kind::Integer,
            // NumPy's complex numbers would convert, and lose their imaginary part.
            _ if object.is_instance_of::<PyComplex>() => {
                return Err(PyTypeError::new_err("a real number is needed, not a complex one"));
            }
            _ => Kind::Float,
        };
        Ok(Self { value: object.extract::<f64>()?.into(), kind })
    }

    pub fn apply_unary(op: Unary, a: Self) -> PyResult<Self> {
        let keeps_kind = matches!(op, Unary::Neg | Unary::Abs);
        let kind = if keeps_kind { a.kind.max(Kind::Integer) } else { Kind::Float };
        Self::checked(core::Recording::unary(op, a.value), kind)
    }

    pub fn apply(op: Binary, a: Self, b: Self) -> PyResult<Self> {
        use Binary::*;
        let kind = match (op, a.kind.max(b.kind)) {
            (Add | Sub, Kind::Boolean) => {
                return Err(TraceError::new_err(
                    "NumPy adds two comparisons as a logical or, and Python counts them; write | for the first, or multiply one by 1 for the second",
                ));
            }
            (Less | InSeries | LessEqual | Equal, _) => Kind::Boolean,
            (Add | Sub | Mul | Min | Max, common) => common,
            (Fmod, common) => common.max(Kind::Integer),
            _ => Kind::Float,
        };
        let mut value = core::Recording::binary(op, a.value, b.value);
        if op == Mul && kind == Kind::Integer && !(a.is_small_factor() || b.is_small_factor()) {
            // A product that a float would round has no value here, which the comparisons then notice.
            value = value.abs().less_than(2f64.powi(53)).select(value, f64::NAN);
        }
        Self::checked(value, kind)
    }

    /// Whether it is a comparison, or a constant such as the stride of an array.
    fn is_small_factor(self) -> bool {
        let literal = core::Recording::literal(self.value);
        self.kind == Kind::Boolean || literal.is_some_and(|factor| factor.abs() < 1e3)
    }

    /// An operator: directly where it can be, and else through NumPy's function `name`.
    fn operator<'py>(op: Binary, name: &str, operands: [&Object<'py>; 2]) -> PyResult<Object<'py>> {
        let py = operands[0].py();
        if let Some(result) = elementwise(operands, |[a, b]| Self::apply(op, a, b))? {
            return Ok(result);
        }
        call_method(
            &py.get_type::<Self>(),
            intern!(py, "_operator"),
            (name, operands[0], operands[1]),
        )
    }
}

/// A traced or plain real number.
fn scalar(object: &Object) -> PyResult<Option<Expr>> {
    let is_real = object.is_exact_instance_of::<Expr>()
        || object.is_instance_of::<PyFloat>()
        || object.is_instance_of::<PyInt>();
    is_real.then(|| Expr::of(object)).transpose()
}

/// The shape and the entries of a real number, or of an array of them with at least one axis.
fn entries(object: &Object) -> PyResult<Option<(Vec<usize>, Vec<Expr>)>> {
    if let Some(value) = scalar(object)? {
        return Ok(Some((Vec::new(), vec![value])));
    }
    if let Ok(array) = object.cast::<PyArrayDyn<Py<PyAny>>>() {
        let array = array.try_readonly()?;
        let view = array.as_array();
        let values = view.iter().map(|entry| scalar(entry.bind(object.py())));
        let values = values.collect::<PyResult<Option<Vec<_>>>>()?;
        return Ok(values
            .filter(|_| view.ndim() > 0)
            .map(|values| (view.shape().to_vec(), values)));
    }
    let Ok(array) = object.cast_exact::<PyArrayDyn<f64>>() else { return Ok(None) };
    if array.ndim() == 0 || !array.is_aligned() {
        return Ok(None);
    }
    let values = array.try_readonly()?.as_array().iter().map(|&x| Expr::new(x.into())).collect();
    Ok(Some((array.shape().to_vec(), values)))
}

/// Applies `operation` to real operands that are scalars or of one shape, if some entry is traced.
/// This is most of what a function does, and it takes several times as long in Python.
fn elementwise<'py, const N: usize>(
    operands: [&Object<'py>; N],
    operation: impl Fn([Expr; N]) -> PyResult<Expr>,
) -> PyResult<Option<Object<'py>>> {
    let py = operands[0].py();
    if let Some(values) =
        operands.iter().map(|x| scalar(x)).collect::<PyResult<Option<Vec<_>>>>()?
    {
        return Ok(Some(
            Bound::new(py, operation(std::array::from_fn(|k| values[k]))?)?.into_any(),
        ));
    }
    let Some(arrays) = operands.iter().map(|x| entries(x)).collect::<PyResult<Option<Vec<_>>>>()?
    else {
        return Ok(None);
    };
    let shape = arrays.iter().map(|(shape, _)| shape).max_by_key(|shape| shape.len());
    let shape = shape.map_or(&[][..], Vec::as_slice);
    let mut all = arrays.iter().flat_map(|(_, values)| values);
    if arrays.iter().any(|(own, _)| !own.is_empty() && own != shape)
        || all.all(|entry| core::Recording::literal(entry.value).is_some())
    {
        return Ok(None);
    }
    let results = (0..shape.iter().product()).map(|place: usize| {
        let entry = |k: usize| arrays[k].1[if arrays[k].0.is_empty() { 0 } else { place }];
        Py::new(py, operation(std::array::from_fn(entry))?).map(Py::into_any)
    });
    let array = results.collect::<PyResult<Vec<_>>>()?.into_pyarray(py).reshape(shape)?;
    let traced = py.get_type::<Expr>().getattr(intern!(py, "_array_type"))?;
    array.call_method1(intern!(py, "view"), (traced,)).map(Some)
}

pub fn value(object: &Bound<PyAny>) -> PyResult<piazzi::Expr> {
    Ok(Expr::of(object)?.value)
}

pub fn values(objects: &[Bound<PyAny>]) -> PyResult<Vec<piazzi::Expr>> {
    objects.iter().map(value).collect()
}

#[pymethods]
impl Expr {
    fn __add__<'py>(this: &Bound<'py, Self>, other: &Object<'py>) -> PyResult<Object<'py>> {
        Self::operator(Binary::Add, "add", [this.as_any(), other])
    }

    fn __radd__<'py>(this: &Bound<'py, Self>, other: &Object<'py>) -> PyResult<Object<'py>> {
        Self::operator(Binary::Add, "add", [other, this.as_any()])
    }

    fn __sub__<'py>(this: &Bound<'py, Self>, other: &Object<'py>) -> PyResult<Object<'py>> {
        Self::operator(Binary::Sub, "subtract", [this.as_any(), other])
    }

    fn __rsub__<'py>(this: &Bound<'py, Self>, other: &Object<'py>) -> PyResult<Object<'py>> {
        Self::operator(Binary::Sub, "subtract", [other, this.as_any()])
    }

    fn __mul__<'py>(this: &Bound<'py, Self>, other: &Object<'py>) -> PyResult<Object<'py>> {
        Self::operator(Binary::Mul, "multiply", [this.as_any(), other])
    }

    fn __rmul__<'py>(this: &Bound<'py, Self>, other: &Object<'py>) -> PyResult<Object<'py>> {
        Self::operator(Binary::Mul, "multiply", [other, this.as_any()])
    }

    fn __truediv__<'py>(this: &Bound<'py, Self>, other: &Object<'py>) -> PyResult<Object<'py>> {
        Self::operator(Binary::Div, "divide", [this.as_any(), other])
    }

    fn __rtruediv__<'py>(this: &Bound<'py, Self>, other: &Object<'py>) -> PyResult<Object<'py>> {
        Self::operator(Binary::Div, "divide", [other, this.as_any()])
    }

    fn __neg__(&self) -> PyResult<Self> {
        Self::apply_unary(Unary::Neg, *self)
    }

    /// Code that asks `isinstance` then goes the way that it does for NumPy's numbers.
    #[getter(__class__)]
    fn class<'py>(&self, py: Python<'py>) -> Bound<'py, PyType> {
        let dtype = match self.kind {
            Kind::Boolean => numpy::dtype::<bool>(py),
            Kind::Integer => numpy::dtype::<i64>(py),
            Kind::Float => numpy::dtype::<f64>(py),
        };
        dtype.typeobj()
    }

    /// NumPy's letter for its type: `b`, `i` or `f`.
    #[getter]
    fn kind(&self) -> char {
        match self.kind {
            Kind::Boolean => 'b',
            Kind::Integer => 'i',
            Kind::Float => 'f',
        }
    }

    /// The same value, which must be whole, as an integer.
    fn as_integer(&self) -> Self {
        Self { kind: Kind::Integer, ..*self }
    }

    fn as_float(&self) -> Self {
        Self { kind: Kind::Float, ..*self }
    }

    fn is_same(&self, other: &Self) -> bool {
        core::Recording::same(self.value, other.value)
    }

    /// Its value, if it depends on no input.
    #[getter]
    fn literal(&self) -> Option<f64> {
        core::Recording::literal(self.value)
    }

    /// Whether it depends on a parameter.
    #[getter]
    fn varies(&self) -> bool {
        core::Recording::varies(self.value)
    }
}

/// A callable for the operation of this name.
macro_rules! operation {
    ($function:ident, $class:ident, $type:ident, |$op:ident, $($argument:ident),+| $body:expr) => {
        #[pyclass(frozen)]
        pub struct $class($type);

        #[pymethods]
        impl $class {
            fn __call__(&self, $($argument: &Bound<PyAny>),+) -> PyResult<Expr> {
                let $op = self.0;
                $(let $argument = Expr::of($argument)?;)+
                $body
            }

            /// The result for the commonest kinds of traced scalars and arrays, and else `None`.
            fn if_simple<'py>(&self, $($argument: &Object<'py>),+) -> PyResult<Option<Object<'py>>> {
                let $op = self.0;
                elementwise([$($argument),+], |[$($argument),+]| $body)
            }
        }

        #[pyfunction]
        pub fn $function(name: &str) -> PyResult<$class> {
            let found = $type::ALL.iter().find(|op| format!("{op:?}") == name);
            found.map(|&op| $class(op)).ok_or_else(|| PyValueError::new_err(format!("no operation {name}")))
        }
    };
}

operation!(unary, UnaryOperation, Unary, |op, a| Expr::apply_unary(op, a));
operation!(binary, BinaryOperation, Binary, |op, a, b| Expr::apply(op, a, b));

#[pyfunction]
pub fn select(condition: &Bound<PyAny>, yes: &Bound<PyAny>, no: &Bound<PyAny>) -> PyResult<Expr> {
    let yes = Expr::of(yes)?;
    let no = Expr::of(no)?;
    Expr::checked(Expr::of(condition)?.value.select(yes.value, no.value), yes.kind.max(no.kind))
}

/// Numbers that a trace can index at run time.
#[pyclass(frozen, module = "piazzi._core")]
pub struct Table(core::Table);

#[pymethods]
impl Table {
    #[new]
    fn new(values: Array) -> PyResult<Self> {
        Ok(Self(core::Table::shared(flat(&values)?)))
    }

    /// The entry at `index`, or NaN if there is none.
    fn __call__(&self, index: &Bound<PyAny>) -> PyResult<Expr> {
        Expr::checked(core::Recording::look_up(&self.0, Expr::of(index)?.value), Kind::Float)
    }
}
