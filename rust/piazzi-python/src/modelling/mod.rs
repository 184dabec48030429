//! Problems, and their blocks, costs, losses and manifolds.

pub mod arguments;
pub mod cost;
pub mod evaluate;
pub mod ids;
pub mod loss;
pub mod manifold;
pub mod parameters;
pub mod problem;
pub mod registry;
pub mod residuals;
pub mod state;
pub mod terms;
pub mod transport;
pub mod witnesses;
