//! From a pixel back to its ray.

use super::camera::CameraModel;
use piazzi_base::error::Result;
use std::f64::consts::{PI, TAU};

/// A step turns the ray by at most this angle, so that it cannot leap over a fold of the distortion.
const MAX_TURN: f64 = 0.3;
/// Enough for a half turn at that pace, and then for Newton's method close to a fold.
const MAX_STEPS: usize = 60;
/// The step of the differences, about `√ε` radians.
const DIFFERENCE_STEP: f64 = 1e-8;
/// After a Newton step of this angle the error is about its product with that of the differences.
const CONVERGED: f64 = 1e-9;

/// The unit ray that leans from the optical axis by the angle `‖w‖`, toward `w`.
fn ray_at([u, v]: [f64; 2]) -> [f64; 3] {
    let angle = (u * u + v * v).sqrt();
    let ratio = if angle > 0.0 { angle.sin() / angle } else { 1.0 };
    [u * ratio, v * ratio, angle.cos()]
}

impl CameraModel {
    /// The ray of length 1 that [`CameraModel::project`] takes to `pixel`, or NaN if there is none. Where a
    /// distortion folds the image over, it is the ray on the side of the principal point.
    pub fn unproject(self, parameters: &[f64], pixel: [f64; 2]) -> Result<[f64; 3]> {
        self.check(parameters)?;
        if self == Self::Equirectangular {
            let longitude = (pixel[0] / parameters[0] - 0.5) * TAU;
            let latitude = (pixel[1] / parameters[1] - 0.5) * PI;
            let across =
                if latitude.abs() <= PI / 2.0 { latitude.cos() } else { return Ok([f64::NAN; 3]) };
            return Ok([across * longitude.sin(), latitude.sin(), across * longitude.cos()]);
        }
        let num_focal_lengths = self.num_focal_lengths();
        let error = |w: [f64; 2]| {
            let found = self.pixel_of(num_focal_lengths, parameters, ray_at(w));
            [found[0] - pixel[0], found[1] - pixel[1]]
        };
        Ok(root_from_zero(error).map_or([f64::NAN; 3], ray_at))
    }
}

/// A point with the errors there and their Jacobian `[a b; c d]`.
struct NewtonPoint {
    w: [f64; 2],
    error: [f64; 2],
    jacobian: [f64; 4],
}

impl NewtonPoint {
    fn at(w: [f64; 2], errors: &impl Fn([f64; 2]) -> [f64; 2]) -> Self {
        let error = errors(w);
        let [by_u, by_v] =
            [[w[0] + DIFFERENCE_STEP, w[1]], [w[0], w[1] + DIFFERENCE_STEP]].map(errors);
        let changes =
            [by_u[0] - error[0], by_v[0] - error[0], by_u[1] - error[1], by_v[1] - error[1]];
        Self { w, error, jacobian: changes.map(|change| change / DIFFERENCE_STEP) }
    }

    /// The Newton step that this Jacobian gives for `error`.
    fn step(&self, [x, y]: [f64; 2]) -> [f64; 2] {
        let [a, b, c, d] = self.jacobian;
        [b * y - d * x, c * x - a * y].map(|entry| entry / (a * d - b * c))
    }

    /// Whether the image has the same orientation as at `centre`, and is not turned by half.
    fn is_unfolded(&self, centre: &Self) -> bool {
        let [a, b, c, d] = self.jacobian;
        let [along_u, along_v] = [centre.jacobian[0], centre.jacobian[3]];
        (a * d - b * c) * along_u * along_v > 0.0 && a / along_u + d / along_v > 0.0
    }
}

/// Newton's method, with steps that are shortened until they lower the error and stay short of a fold.
fn root_from_zero(errors: impl Fn([f64; 2]) -> [f64; 2]) -> Option<[f64; 2]> {
    let length = |[u, v]: [f64; 2]| (u * u + v * v).sqrt();
    let centre = NewtonPoint::at([0.0; 2], &errors);
    let mut point = NewtonPoint { ..centre };
    let mut reach = MAX_TURN;
    for _ in 0..MAX_STEPS {
        let step = point.step(point.error);
        let fraction = (reach / length(step)).min(1.0);
        let w = [0, 1].map(|k| point.w[k] + fraction * step[k]);
        if length(step) <= CONVERGED {
            return Some(w);
        }
        let trial = NewtonPoint::at(w, &errors);
        if trial.is_unfolded(&centre) && length(point.step(trial.error)) < length(step) {
            point = trial;
        } else {
            reach = fraction * length(step) / 2.0;
        }
    }
    None
}
