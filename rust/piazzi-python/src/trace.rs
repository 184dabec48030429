//! Traced values. Arithmetic is here for speed; `piazzi._trace` adds the rest of their behaviour.

use crate::arrays::{Array, Vector, flat};
use crate::errors::{OrRaise, TraceError, detached};
use numpy::IntoPyArray;
use piazzi::__private::{self as core, Binary, Unary};
use piazzi::Real;
use pyo3::exceptions::PyValueError;
use pyo3::prelude::*;
use pyo3::types::{PyFloat, PyInt};
use std::sync::Arc;

type Object<'py> = Bound<'py, PyAny>;

#[pyclass(frozen, module = "piazzi._core")]
#[derive(Clone, Copy)]
pub struct Expr {
    value: piazzi::Expr,
    /// Whether NumPy would have a `bool` here.
    #[pyo3(get)]
    is_boolean: bool,
}

impl Expr {
    pub fn new(value: piazzi::Expr) -> Self {
        Self { value, is_boolean: false }
    }

    /// Wraps a result, unless its recording has gone wrong.
    fn checked(value: piazzi::Expr, is_boolean: bool) -> PyResult<Self> {
        if core::Recording::literal(value).is_none() {
            core::Recording::check().or_raise()?;
        }
        Ok(Self { value, is_boolean })
    }

    fn of(object: &Bound<PyAny>) -> PyResult<Self> {
        match object.cast::<Self>() {
            Ok(expr) => Ok(*expr.get()),
            Err(_) => Ok(Self::new(object.extract::<f64>()?.into())),
        }
    }

    fn apply(op: Binary, a: Self, b: Self) -> PyResult<Self> {
        let both = a.is_boolean && b.is_boolean;
        if both && matches!(op, Binary::Add | Binary::Sub) {
            return Err(TraceError::new_err(
                "NumPy adds two comparisons as a logical or; write | for that, or multiply them by 1.0 to count",
            ));
        }
        let is_boolean = matches!(op, Binary::Less | Binary::LessEqual | Binary::Equal)
            || (both && matches!(op, Binary::Mul | Binary::Min | Binary::Max));
        Self::checked(core::Recording::binary(op, a.value, b.value), is_boolean)
    }

    /// An operator: directly with a number, and through NumPy's function `name` with anything else.
    fn operator<'py>(op: Binary, name: &str, operands: [&Object<'py>; 2]) -> PyResult<Object<'py>> {
        let py = operands[0].py();
        if operands.iter().all(|x| {
            x.is_instance_of::<Self>()
                || x.is_instance_of::<PyFloat>()
                || x.is_instance_of::<PyInt>()
        }) {
            return Ok(Bound::new(
                py,
                Self::apply(op, Self::of(operands[0])?, Self::of(operands[1])?)?,
            )?
            .into_any());
        }
        py.get_type::<Self>().call_method1("_operator", (name, operands[0], operands[1]))
    }
}

pub fn values(objects: &[Bound<PyAny>]) -> PyResult<Vec<piazzi::Expr>> {
    objects.iter().map(|object| Ok(Expr::of(object)?.value)).collect()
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
        Self::checked(-self.value, false)
    }

    /// Code that asks `isinstance` then goes the way that it does for numbers.
    #[getter(__class__)]
    fn class<'py>(&self, py: Python<'py>) -> Bound<'py, pyo3::types::PyType> {
        py.get_type::<PyFloat>()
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
                let ($op, $($argument),+) = (self.0, $(Expr::of($argument)?),+);
                $body
            }
        }

        #[pyfunction]
        pub fn $function(name: &str) -> PyResult<$class> {
            let found = $type::ALL.iter().find(|op| format!("{op:?}") == name);
            found.map(|&op| $class(op)).ok_or_else(|| PyValueError::new_err(format!("no operation {name}")))
        }
    };
}

operation!(unary, UnaryOperation, Unary, |op, a| Expr::checked(
    core::Recording::unary(op, a.value),
    false
));
operation!(binary, BinaryOperation, Binary, |op, a, b| Expr::apply(op, a, b));

#[pyfunction]
pub fn select(condition: &Bound<PyAny>, yes: &Bound<PyAny>, no: &Bound<PyAny>) -> PyResult<Expr> {
    let (yes, no) = (Expr::of(yes)?, Expr::of(no)?);
    Expr::checked(
        Expr::of(condition)?.value.select(yes.value, no.value),
        yes.is_boolean && no.is_boolean,
    )
}

#[pyclass(unsendable, module = "piazzi._core")]
pub struct Recording {
    recording: Option<core::Recording>,
    #[pyo3(get)]
    inputs: Vec<Expr>,
}

#[pymethods]
impl Recording {
    #[new]
    fn new(num_variables: usize, num_inputs: usize) -> PyResult<Self> {
        let (recording, inputs) = core::Recording::begin(num_variables, num_inputs).or_raise()?;
        Ok(Self { recording: Some(recording), inputs: inputs.into_iter().map(Expr::new).collect() })
    }

    /// The function that gives `outputs`.
    fn function(&self, outputs: Vec<Bound<PyAny>>) -> PyResult<Function> {
        let recording =
            self.recording.as_ref().ok_or_else(|| TraceError::new_err("the trace has ended"))?;
        Ok(recording.peek(&values(&outputs)?).or_raise()?.into())
    }

    fn close(&mut self) {
        self.recording = None;
    }
}

#[pyclass(frozen, module = "piazzi._core")]
pub struct Function(pub Arc<core::Function>);

impl From<core::Function> for Function {
    fn from(function: core::Function) -> Self {
        Self(Arc::new(function))
    }
}

#[pymethods]
impl Function {
    #[new]
    fn decode(words: Array) -> PyResult<Self> {
        Ok(core::Function::decode(flat(&words)?).or_raise()?.into())
    }

    fn encode<'py>(&self, py: Python<'py>) -> Option<Vector<'py>> {
        self.0.encode().map(|words| words.into_pyarray(py))
    }

    #[getter]
    fn num_outputs(&self) -> usize {
        self.0.num_outputs()
    }

    fn inline(&self, inputs: Vec<Bound<PyAny>>) -> PyResult<Vec<Expr>> {
        self.0
            .inline(&values(&inputs)?, 1.0.into())
            .or_raise()?
            .into_iter()
            .map(|output| Expr::checked(output, false))
            .collect()
    }

    /// The outputs of each row of `inputs`, and if asked their derivatives by all inputs.
    fn evaluate<'py>(
        &self,
        py: Python<'py>,
        inputs: Array,
        with_jacobians: bool,
    ) -> PyResult<(Vector<'py>, Vector<'py>)> {
        let (inputs, width) = (flat(&inputs)?.to_vec(), self.0.num_inputs());
        let mut outputs = vec![0.0; inputs.len() / width.max(1) * self.0.num_outputs()];
        let mut jacobians = vec![0.0; if with_jacobians { outputs.len() * width } else { 0 }];
        let mut run = || match with_jacobians {
            true => self.0.differentiate(width, &inputs, &mut outputs, &mut jacobians),
            false => self.0.evaluate(&inputs, &mut outputs),
        };
        if inputs.len() > 4096 { detached(py, run) } else { run() }.or_raise()?;
        Ok((outputs.into_pyarray(py), jacobians.into_pyarray(py)))
    }

    fn probe(&self, inputs: Vec<f64>) -> PyResult<Vec<(f64, f64)>> {
        self.0.probe(&inputs).or_raise()
    }

    fn worst_columns(
        &self,
        shared: Vec<f64>,
        columns: Array,
        expected: Array,
    ) -> PyResult<Vec<usize>> {
        self.0.worst_columns(&shared, flat(&columns)?, flat(&expected)?).or_raise()
    }

    fn elementwise(&self, shared: usize) -> PyResult<Option<Self>> {
        Ok(self.0.elementwise(shared).or_raise()?.map(Self::from))
    }
}
