//! Losses.

use crate::bridge::callbacks::{PythonLoss, Weak};
use crate::bridge::errors::OrRaise;
use piazzi::*;
use pyo3::prelude::*;
use std::sync::Arc;

#[pyclass(frozen, module = "piazzi._core")]
pub struct Loss {
    pub function: Arc<dyn LossFunction>,
    wrapper: Option<Arc<LossFunctionWrapper>>,
}

impl Loss {
    fn of(function: impl LossFunction) -> Self {
        Self { function: Arc::new(function), wrapper: None }
    }

    pub fn inner(loss: Option<&Self>) -> Option<Arc<dyn LossFunction>> {
        loss.map(|loss| loss.function.clone())
    }
}

#[pymethods]
impl Loss {
    #[new]
    fn new(name: &str, numbers: Vec<f64>, parts: Vec<PyRef<Self>>) -> PyResult<Self> {
        let part = |index: usize| Self::inner(parts.get(index).map(|part| &**part));
        match (name, &numbers[..], part(0), part(1)) {
            ("Trivial", [], ..) => Ok(Self::of(TrivialLoss)),
            ("Huber", &[a], ..) => HuberLoss::new(a).map(Self::of),
            ("SoftLOne", &[a], ..) => SoftLOneLoss::new(a).map(Self::of),
            ("Cauchy", &[a], ..) => CauchyLoss::new(a).map(Self::of),
            ("Arctan", &[a], ..) => ArctanLoss::new(a).map(Self::of),
            ("Tukey", &[a], ..) => TukeyLoss::new(a).map(Self::of),
            ("GemanMcClure", &[a], ..) => GemanMcClureLoss::new(a).map(Self::of),
            ("Dcs", &[a], ..) => DcsLoss::new(a).map(Self::of),
            ("Truncated", &[a], ..) => TruncatedLoss::new(a).map(Self::of),
            ("Tolerant", &[a, b], ..) => TolerantLoss::new(a, b).map(Self::of),
            ("Scaled", &[a], loss, _) => ScaledLoss::new(loss, a).map(Self::of),
            ("Composed", [], Some(f), Some(g)) => Ok(Self::of(ComposedLoss::new(f, g))),
            ("Wrapper", [], loss, _) => {
                let wrapper = Arc::new(LossFunctionWrapper::new(loss));
                Ok(Self { function: wrapper.clone(), wrapper: Some(wrapper) })
            }
            _ => Err(Error::InvalidArgument(format!("no loss {name} with these arguments"))),
        }
        .or_raise()
    }

    #[staticmethod]
    fn callback(object: &Bound<PyAny>) -> PyResult<Self> {
        Ok(Self::of(PythonLoss(Weak::new(object)?)))
    }

    fn evaluate(&self, s: f64) -> PyResult<(f64, f64, f64)> {
        self.function.evaluate(s).map(Into::into).or_raise()
    }

    fn reset(&self, loss: Option<&Self>) -> PyResult<()> {
        self.wrapper.iter().try_for_each(|wrapper| wrapper.reset(Self::inner(loss))).or_raise()
    }
}
