//! Robust losses, and the correction that lets least squares minimize them.

use piazzi_base::error::{Result, require};
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, PoisonError, RwLock};

/// A function `ρ(s)` of a residual block's squared norm `s`. The block's cost is `ρ(s) / 2`.
///
/// ```
/// use piazzi::{LossFunction, Result};
///
/// struct GemanMcClure;
///
/// impl LossFunction for GemanMcClure {
///     fn evaluate(&self, s: f64) -> Result<[f64; 3]> {
///         let q = 1.0 / (1.0 + s);
///         Ok([s * q, q * q, -2.0 * q * q * q])
///     }
/// }
/// assert_eq!(GemanMcClure.evaluate(1.0)?, [0.5, 0.25, -0.25]);
/// # Ok::<(), piazzi::Error>(())
/// ```
pub trait LossFunction: Send + Sync + 'static {
    /// `ρ(s)`, `ρ'(s)` and `ρ''(s)`. The first derivative must not be negative.
    fn evaluate(&self, s: f64) -> Result<[f64; 3]>;

    /// Whether calling it from several threads is worthwhile. If not, the solver evaluates the
    /// problem on the calling thread.
    fn is_parallel(&self) -> bool {
        true
    }

    /// Whether evaluating it evaluates `wrapper`.
    #[doc(hidden)]
    fn contains(&self, _wrapper: &LossFunctionWrapper) -> bool {
        false
    }
}

/// `ρ(s) = s`, the same as no loss.
#[derive(Clone, Copy, Debug, Default)]
pub struct TrivialLoss;

impl LossFunction for TrivialLoss {
    fn evaluate(&self, s: f64) -> Result<[f64; 3]> {
        Ok([s, 1.0, 0.0])
    }
}

fn check_scale(name: &str, value: f64) -> Result<()> {
    require!(
        value > 0.0 && (value * value).is_normal(),
        "{name} must be positive and finite, not {value}"
    );
    Ok(())
}

/// Defines `ρ(s) = b φ(s / b)` from `φ` and its derivatives, where `b` follows from the scale `a`.
macro_rules! scaled_losses {
    ($($(#[$doc:meta])* $name:ident(|$a:ident| $b:expr, |$t:ident| $unit:expr);)+) => {$(
        $(#[$doc])*
        #[derive(Clone, Copy, Debug)]
        pub struct $name {
            b: f64,
            inverse: f64,
        }

        impl $name {
            /// The loss with scale `a`, which must be positive.
            pub fn new($a: f64) -> Result<Self> {
                check_scale("a", $a)?;
                Ok(Self { b: $b, inverse: 1.0 / $b })
            }
        }

        impl LossFunction for $name {
            fn evaluate(&self, s: f64) -> Result<[f64; 3]> {
                let $t = s * self.inverse;
                let [value, slope, curvature]: [f64; 3] = $unit;
                Ok([self.b * value, slope, curvature * self.inverse])
            }
        }
    )+};
}

scaled_losses! {
    /// Quadratic for residual norms up to `a` and linear beyond: `s`, then `2a√s - a²`.
    HuberLoss(|a| (a * a), |t| if t <= 1.0 {
        [t, 1.0, 0.0]
    } else {
        let slope = t.sqrt().recip();
        [2.0 * t * slope - 1.0, slope, -0.5 * slope * slope * slope]
    });
    /// A smooth form of Huber's loss: `2a² (√(1 + s/a²) - 1)`.
    SoftLOneLoss(|a| (a * a), |t| {
        let root = (1.0 + t).sqrt();
        [2.0 * t / (root + 1.0), 1.0 / root, -0.5 / (root * (1.0 + t))]
    });
    /// `a² log(1 + s/a²)`.
    CauchyLoss(|a| (a * a), |t| {
        let slope = 1.0 / (1.0 + t);
        [t.ln_1p(), slope, -slope * slope]
    });
    /// `a atan(s/a)`, which is bounded. As in Ceres, `a` is in the units of `s`.
    ArctanLoss(|a| a, |t| {
        let slope = 1.0 / (1.0 + t * t);
        [t.atan(), slope, -2.0 * t * slope * slope]
    });
    /// Tukey's biweight, which ignores residual norms beyond `a`: `a²/3 (1 - (1 - s/a²)³)`.
    TukeyLoss(|a| (a * a), |t| if t > 1.0 {
        [1.0 / 3.0, 0.0, 0.0]
    } else {
        [t * (1.0 - t + t * t / 3.0), (1.0 - t) * (1.0 - t), 2.0 * (t - 1.0)]
    });
    /// The loss of Geman and McClure, which levels off at `a²`: `a² s / (a² + s)`.
    GemanMcClureLoss(|a| (a * a), |t| geman_mcclure(t, 1.0));
    /// Dynamic covariance scaling (Agarwal et al., 2013) with `Φ = a²`: `s` up to `Φ`, and then
    /// `Φ (3s - Φ) / (s + Φ)`.
    DcsLoss(|a| (a * a), |t| if t <= 1.0 {
        [t, 1.0, 0.0]
    } else {
        let [value, slope, curvature] = geman_mcclure(t, 1.0);
        [4.0 * value - 1.0, 4.0 * slope, 4.0 * curvature]
    });
    /// Least squares for residual norms up to `a`, and constant beyond: `min(s, a²)`.
    TruncatedLoss(|a| (a * a), |t| if t <= 1.0 { [t, 1.0, 0.0] } else { [1.0, 0.0, 0.0] });
}

/// `b s / (b + s)` and its derivatives, for a finite width `b`. It vanishes with the width.
#[inline]
pub(crate) fn geman_mcclure(s: f64, width: f64) -> [f64; 3] {
    if width == 0.0 {
        return [0.0; 3];
    }
    let ratio = width / (width + s);
    [s * ratio, ratio * ratio, -2.0 * ratio * ratio / (width + s)]
}

/// The derivatives of `f(g(s))`, from those of `g` at `s` and of `f` at `g(s)`.
#[inline]
pub(crate) fn compose(f: [f64; 3], g: [f64; 3]) -> [f64; 3] {
    [f[0], f[1] * g[1], f[2] * g[1] * g[1] + f[1] * g[2]]
}

/// `b log(1 + exp((s - a) / b))`, shifted to start at 0: nearly flat below `a` and of slope 1 above,
/// with a transition of width `b`.
#[derive(Clone, Copy, Debug)]
pub struct TolerantLoss {
    a: f64,
    b: f64,
}

impl TolerantLoss {
    /// The loss with `a >= 0` and `b > 0`.
    pub fn new(a: f64, b: f64) -> Result<Self> {
        require!(a >= 0.0 && a.is_finite(), "a must be finite and at least 0, not {a}");
        check_scale("b", b)?;
        Ok(Self { a, b })
    }
}

impl LossFunction for TolerantLoss {
    fn evaluate(&self, s: f64) -> Result<[f64; 3]> {
        let softplus = |x: f64| x.max(0.0) + (-x.abs()).exp().ln_1p();
        let logistic = |x: f64| 1.0 / (1.0 + (-x).exp());
        let x = (s - self.a) / self.b;
        Ok([
            self.b * (softplus(x) - softplus(-self.a / self.b)),
            logistic(x),
            logistic(x) * logistic(-x) / self.b,
        ])
    }
}

/// `f(g(s))`.
#[derive(Clone)]
pub struct ComposedLoss {
    f: Arc<dyn LossFunction>,
    g: Arc<dyn LossFunction>,
}

impl ComposedLoss {
    /// The loss `g` followed by `f`.
    pub fn new(f: Arc<dyn LossFunction>, g: Arc<dyn LossFunction>) -> Self {
        Self { f, g }
    }
}

impl LossFunction for ComposedLoss {
    fn evaluate(&self, s: f64) -> Result<[f64; 3]> {
        let g = self.g.evaluate(s)?;
        Ok(compose(self.f.evaluate(g[0])?, g))
    }

    fn is_parallel(&self) -> bool {
        self.f.is_parallel() && self.g.is_parallel()
    }

    fn contains(&self, wrapper: &LossFunctionWrapper) -> bool {
        self.f.contains(wrapper) || self.g.contains(wrapper)
    }
}

fn or_trivial(loss: Option<Arc<dyn LossFunction>>) -> Arc<dyn LossFunction> {
    loss.unwrap_or_else(|| Arc::new(TrivialLoss))
}

/// `a ρ(s)`: a weight.
#[derive(Clone)]
pub struct ScaledLoss {
    loss: Arc<dyn LossFunction>,
    a: f64,
}

impl ScaledLoss {
    /// `loss`, or the plain square if `None`, times `a >= 0`.
    pub fn new(loss: Option<Arc<dyn LossFunction>>, a: f64) -> Result<Self> {
        require!(a >= 0.0 && a.is_finite(), "a must be finite and at least 0, not {a}");
        Ok(Self { loss: or_trivial(loss), a })
    }
}

impl LossFunction for ScaledLoss {
    fn evaluate(&self, s: f64) -> Result<[f64; 3]> {
        Ok(self.loss.evaluate(s)?.map(|value| self.a * value))
    }

    fn is_parallel(&self) -> bool {
        self.loss.is_parallel()
    }

    fn contains(&self, wrapper: &LossFunctionWrapper) -> bool {
        self.loss.contains(wrapper)
    }
}

static NUM_RESETS: AtomicU64 = AtomicU64::new(0);

/// A loss that can be exchanged between solves, without touching the problem.
pub struct LossFunctionWrapper(RwLock<Arc<dyn LossFunction>>);

impl LossFunctionWrapper {
    /// Wraps `loss`, or the plain square if `None`.
    pub fn new(loss: Option<Arc<dyn LossFunction>>) -> Self {
        Self(RwLock::new(or_trivial(loss)))
    }

    /// Replaces the wrapped loss. One that contains this wrapper is refused.
    pub fn reset(&self, loss: Option<Arc<dyn LossFunction>>) -> Result<()> {
        let loss = or_trivial(loss);
        require!(!loss.contains(self), "loss contains this wrapper, which would then wrap itself");
        *self.0.write().unwrap_or_else(PoisonError::into_inner) = loss;
        NUM_RESETS.fetch_add(1, Ordering::Release);
        Ok(())
    }

    /// How often any wrapper has been reset. Whoever keeps what losses gave must then ask them again.
    pub(crate) fn num_resets() -> u64 {
        NUM_RESETS.load(Ordering::Acquire)
    }

    fn current(&self) -> Arc<dyn LossFunction> {
        self.0.read().unwrap_or_else(PoisonError::into_inner).clone()
    }
}

impl LossFunction for LossFunctionWrapper {
    fn evaluate(&self, s: f64) -> Result<[f64; 3]> {
        self.current().evaluate(s)
    }

    fn is_parallel(&self) -> bool {
        self.current().is_parallel()
    }

    fn contains(&self, wrapper: &LossFunctionWrapper) -> bool {
        std::ptr::eq(self, wrapper) || self.current().contains(wrapper)
    }
}

/// How to rescale a block's residuals `r` and Jacobian `J` so that plain Gauss-Newton has the robust
/// cost's gradient and curvature (Triggs et al., "Bundle adjustment: a modern synthesis", 4.3):
///
/// `r ← residual_scale r`, and `J ← jacobian_scale (J - projection r rᵀ J)`.
///
/// Negative curvature `ρ''` is left out, since it can make the model indefinite.
pub(crate) struct Correction {
    /// `ρ(s)`, or NaN if the loss decreases at `s`.
    pub value: f64,
    pub residual_scale: f64,
    pub jacobian_scale: f64,
    pub projection: f64,
}

impl Correction {
    /// The loss and its derivatives. It is not asked about an `s` that is not finite.
    #[inline]
    pub fn evaluate(loss: &dyn LossFunction, s: f64) -> Result<[f64; 3]> {
        if s.is_finite() { loss.evaluate(s) } else { Ok([f64::NAN; 3]) }
    }

    #[inline]
    pub fn from_derivatives(derivatives: [f64; 3], s: f64) -> Self {
        Self::with_least_stiffness(derivatives, s, 1.0)
    }

    /// Along the residual, the loss has `1 + 2 s ρ'' / ρ'` times the curvature that it has across it. That is
    /// the *stiffness*, and it is taken to be at least `least`. Reweighted least squares takes it to be 1.
    #[inline]
    pub fn with_least_stiffness([value, slope, curvature]: [f64; 3], s: f64, least: f64) -> Self {
        let scale = slope.sqrt();
        let value = if slope >= 0.0 { value } else { f64::NAN };
        let mut correction =
            Self { value, residual_scale: scale, jacobian_scale: scale, projection: 0.0 };
        if s > 0.0 && slope > 0.0 && (curvature > 0.0 || (curvature < 0.0 && least < 1.0)) {
            let root = (1.0 + 2.0 * s * curvature / slope).max(least).sqrt();
            correction.residual_scale = scale / root;
            correction.projection = (1.0 - root) / s;
        }
        correction
    }

    /// Corrects a block. `jacobian` holds row-major cells of the given widths, one after another.
    #[inline(always)]
    pub fn apply(
        &self,
        residuals: &mut [f64],
        jacobian: &mut [f64],
        widths: impl Iterator<Item = usize>,
    ) {
        if self.projection != 0.0 {
            let mut start = 0;
            for width in widths {
                for column in start..start + width {
                    let along: f64 = residuals
                        .iter()
                        .enumerate()
                        .map(|(row, r)| r * jacobian[column + row * width])
                        .sum();
                    residuals.iter().enumerate().for_each(|(row, r)| {
                        jacobian[column + row * width] -= self.projection * r * along
                    });
                }
                start += width * residuals.len();
            }
        }
        if self.jacobian_scale != 1.0 || self.residual_scale != 1.0 {
            for entry in jacobian {
                *entry *= self.jacobian_scale;
            }
            for residual in residuals {
                *residual *= self.residual_scale;
            }
        }
    }
}
