//! What a problem is made of: parameter blocks, residual blocks, costs, losses and manifolds.

mod batch_buffers;
mod cost;
mod cost_function;
mod data;
mod gradient_checker;
mod group;
mod loss;
mod manifold;
mod noise;
mod numeric_diff;
mod ordering;
mod parameters;
mod prior;
mod residuals;
mod step_search;
mod stock_costs;
mod symmetry;

pub(crate) use batch_buffers::BatchBuffers;
pub(crate) use cost::CostKind;
pub use cost::{Cost, CostValue};
pub use cost_function::{Batch, BatchCostFunction, CostFunction, CostShape, Schedule};
pub use data::DataField;
pub(crate) use data::Stretch;
pub use gradient_checker::{GradientCheckResults, GradientChecker};
pub(crate) use group::{Group, Run};
pub use loss::{
    ArctanLoss, CauchyLoss, ComposedLoss, DcsLoss, GemanMcClureLoss, HuberLoss, LossFunction,
    LossFunctionWrapper, ScaledLoss, SoftLOneLoss, TolerantLoss, TrivialLoss, TruncatedLoss,
    TukeyLoss,
};
pub(crate) use loss::{Correction, compose, geman_mcclure};
pub(crate) use manifold::to_tangent;
pub use manifold::{
    AutoDiffManifold, EigenQuaternionManifold, EuclideanManifold, LineManifold, Manifold,
    ProductManifold, QuaternionManifold, SphereManifold, SubsetManifold,
};
pub use manifold::{CameraPoseManifold, ValueKind};
pub(crate) use noise::{NOISE_SAMPLES, NoiseEstimate, estimate_noise};
pub use numeric_diff::{NumericDiffMethod, NumericDiffOptions};
pub use ordering::ParameterBlockOrdering;
pub use parameters::Parameters;
pub(crate) use parameters::check_bounds;
pub use prior::{Origin, Prior};
pub(crate) use residuals::Residuals;
pub use symmetry::{MotionRole, Symmetry};
pub(crate) use symmetry::{RigidMotion, Twist};
