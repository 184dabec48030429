//! Several manifolds side by side in one parameter block.

use super::{Manifold, ValueKind, check_step, clear_jacobian};
use piazzi_base::error::Result;
use piazzi_expr::Expr;
use std::ops::Range;
use std::sync::Arc;

#[derive(Clone)]
struct Component {
    manifold: Arc<dyn Manifold>,
    ambient: Range<usize>,
    tangent: Range<usize>,
}

/// The Cartesian product of manifolds, such as a position followed by a quaternion.
#[derive(Clone)]
pub struct ProductManifold {
    factors: Vec<Component>,
    ambient_size: usize,
    tangent_size: usize,
}

impl ProductManifold {
    /// The product of `manifolds`, in order.
    pub fn new(manifolds: &[Arc<dyn Manifold>]) -> Self {
        let mut product = Self { factors: Vec::new(), ambient_size: 0, tangent_size: 0 };
        for manifold in manifolds {
            let ambient = product.ambient_size..product.ambient_size + manifold.ambient_size();
            let tangent = product.tangent_size..product.tangent_size + manifold.tangent_size();
            product.ambient_size = ambient.end;
            product.tangent_size = tangent.end;
            product.factors.push(Component { manifold: manifold.clone(), ambient, tangent });
        }
        product
    }

    /// Fills the block-diagonal plus Jacobian, or the minus Jacobian.
    fn jacobian(&self, x: &[f64], jacobian: &mut [f64], of_plus: bool) -> Result<()> {
        clear_jacobian(self, x, jacobian)?;
        let mut small = [0.0; 64];
        let mut large = Vec::new();
        for Component { manifold, ambient, tangent } in &self.factors {
            let len = ambient.len() * tangent.len();
            let block = small.get_mut(..len).unwrap_or_else(|| {
                large.resize(len, 0.0);
                &mut large
            });
            let (rows, columns, stride) = if of_plus {
                manifold.plus_jacobian(&x[ambient.clone()], block)?;
                (ambient, tangent, self.tangent_size)
            } else {
                manifold.minus_jacobian(&x[ambient.clone()], block)?;
                (tangent, ambient, self.ambient_size)
            };
            for (row, entries) in rows.clone().zip(block.chunks(columns.len().max(1))) {
                jacobian[row * stride..][columns.clone()].copy_from_slice(entries);
            }
        }
        Ok(())
    }
}

impl Manifold for ProductManifold {
    fn ambient_size(&self) -> usize {
        self.ambient_size
    }

    fn tangent_size(&self) -> usize {
        self.tangent_size
    }

    fn plus(&self, x: &[f64], delta: &[f64], moved: &mut [f64]) -> Result<()> {
        check_step(self, x, moved, delta)?;
        self.factors.iter().try_for_each(|Component { manifold, ambient, tangent }| {
            manifold.plus(&x[ambient.clone()], &delta[tangent.clone()], &mut moved[ambient.clone()])
        })
    }

    fn plus_jacobian(&self, x: &[f64], jacobian: &mut [f64]) -> Result<()> {
        self.jacobian(x, jacobian, true)
    }

    fn minus(&self, y: &[f64], x: &[f64], delta: &mut [f64]) -> Result<()> {
        check_step(self, x, y, delta)?;
        self.factors.iter().try_for_each(|Component { manifold, ambient, tangent }| {
            manifold.minus(&y[ambient.clone()], &x[ambient.clone()], &mut delta[tangent.clone()])
        })
    }

    fn minus_jacobian(&self, x: &[f64], jacobian: &mut [f64]) -> Result<()> {
        self.jacobian(x, jacobian, false)
    }

    fn project_start(&self, x: &mut [f64]) {
        for Component { manifold, ambient, .. } in &self.factors {
            if let Some(part) = x.get_mut(ambient.clone()) {
                manifold.project_start(part);
            }
        }
    }

    fn constant_plus_jacobian_entry(&self, row: usize, column: usize) -> Option<f64> {
        let Component { manifold, ambient, tangent } =
            self.factors.iter().find(|factor| factor.ambient.contains(&row))?;
        if !tangent.contains(&column) {
            return Some(0.0);
        }
        manifold.constant_plus_jacobian_entry(row - ambient.start, column - tangent.start)
    }

    fn layout(&self) -> Vec<ValueKind> {
        self.factors.iter().flat_map(|factor| factor.manifold.layout()).collect()
    }

    fn is_parallel(&self) -> bool {
        self.factors.iter().all(|factor| factor.manifold.is_parallel())
    }

    fn traced_plus(&self, x: &[Expr], delta: &[Expr]) -> Result<Vec<Expr>> {
        let parts = self.factors.iter().map(|Component { manifold, ambient, tangent }| {
            manifold.traced_plus(&x[ambient.clone()], &delta[tangent.clone()])
        });
        Ok(parts.collect::<Result<Vec<_>>>()?.concat())
    }

    fn traced_minus(&self, y: &[Expr], x: &[Expr]) -> Result<Vec<Expr>> {
        let parts = self.factors.iter().map(|Component { manifold, ambient, .. }| {
            manifold.traced_minus(&y[ambient.clone()], &x[ambient.clone()])
        });
        Ok(parts.collect::<Result<Vec<_>>>()?.concat())
    }
}
