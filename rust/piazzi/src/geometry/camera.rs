//! The camera models of COLMAP. A camera looks along +z, with x to the right and y down.

use piazzi_base::choice::choice;
use piazzi_base::error::{Result, require};
use piazzi_expr::{Real, series_below};
use std::f64::consts::{PI, TAU};

choice! {
    /// How a camera maps a point in its own frame to a pixel. Names and parameters are COLMAP's.
    ///
    /// ```
    /// let model: piazzi::CameraModel = "SIMPLE_PINHOLE".parse()?;
    /// assert_eq!(model.project(&[100.0, 50.0, 50.0], [1.0, 0.0, 2.0])?, [100.0, 50.0]);
    /// # Ok::<(), piazzi::Error>(())
    /// ```
    CameraModel {
        /// A pinhole with one focal length.
        SimplePinhole = "SIMPLE_PINHOLE",
        /// A pinhole.
        Pinhole = "PINHOLE",
        /// A pinhole with one radial term.
        SimpleRadial = "SIMPLE_RADIAL",
        /// A pinhole with two radial terms.
        Radial = "RADIAL",
        /// A pinhole with radial and tangential terms.
        Opencv = "OPENCV",
        /// An equidistant fisheye with four radial terms.
        OpencvFisheye = "OPENCV_FISHEYE",
        /// A pinhole with a rational radial factor and tangential terms.
        FullOpencv = "FULL_OPENCV",
        /// The field-of-view model of Devernay and Faugeras.
        Fov = "FOV",
        /// An equidistant fisheye with one radial term.
        SimpleRadialFisheye = "SIMPLE_RADIAL_FISHEYE",
        /// An equidistant fisheye with two radial terms.
        RadialFisheye = "RADIAL_FISHEYE",
        /// A fisheye with radial, tangential and thin-prism terms.
        ThinPrismFisheye = "THIN_PRISM_FISHEYE",
        /// A fisheye whose tangential and thin-prism terms follow its radial ones.
        RadTanThinPrismFisheye = "RAD_TAN_THIN_PRISM_FISHEYE",
        /// Fitzgibbon's division model with one focal length.
        SimpleDivision = "SIMPLE_DIVISION",
        /// Fitzgibbon's division model.
        Division = "DIVISION",
        /// An equidistant fisheye with one focal length.
        SimpleFisheye = "SIMPLE_FISHEYE",
        /// An equidistant fisheye.
        Fisheye = "FISHEYE",
        /// The enhanced unified model of Khomutenko, Garcia and Martinet.
        Eucm = "EUCM",
        /// Longitude and latitude over an image of this width and height.
        Equirectangular = "EQUIRECTANGULAR",
    }
}

impl CameraModel {
    /// All models, in the order of COLMAP's numbers for them.
    pub const ALL: &[Self] = &[
        Self::SimplePinhole,
        Self::Pinhole,
        Self::SimpleRadial,
        Self::Radial,
        Self::Opencv,
        Self::OpencvFisheye,
        Self::FullOpencv,
        Self::Fov,
        Self::SimpleRadialFisheye,
        Self::RadialFisheye,
        Self::ThinPrismFisheye,
        Self::RadTanThinPrismFisheye,
        Self::SimpleDivision,
        Self::Division,
        Self::SimpleFisheye,
        Self::Fisheye,
        Self::Eucm,
        Self::Equirectangular,
    ];

    /// The names of its parameters, in order.
    pub fn parameter_names(self) -> impl Iterator<Item = &'static str> {
        let names = match self {
            Self::SimplePinhole | Self::SimpleFisheye => "f cx cy",
            Self::Pinhole | Self::Fisheye => "fx fy cx cy",
            Self::SimpleRadial | Self::SimpleRadialFisheye | Self::SimpleDivision => "f cx cy k",
            Self::Radial | Self::RadialFisheye => "f cx cy k1 k2",
            Self::Opencv => "fx fy cx cy k1 k2 p1 p2",
            Self::OpencvFisheye => "fx fy cx cy k1 k2 k3 k4",
            Self::FullOpencv => "fx fy cx cy k1 k2 p1 p2 k3 k4 k5 k6",
            Self::Fov => "fx fy cx cy omega",
            Self::ThinPrismFisheye => "fx fy cx cy k1 k2 p1 p2 k3 k4 sx1 sy1",
            Self::RadTanThinPrismFisheye => "fx fy cx cy k0 k1 k2 k3 k4 k5 p0 p1 s0 s1 s2 s3",
            Self::Division => "fx fy cx cy k",
            Self::Eucm => "fx fy cx cy alpha beta",
            Self::Equirectangular => "w h",
        };
        names.split(' ')
    }

    /// The number of its parameters.
    pub fn num_parameters(self) -> usize {
        self.parameter_names().count()
    }

    /// The parameters start with this many focal lengths, and then two for the principal point or the size.
    pub(crate) fn num_focal_lengths(self) -> usize {
        self.parameter_names().take_while(|name| name.starts_with('f')).count()
    }

    /// The pixel of a point in the camera's frame, or NaN if it has none, as behind a pinhole.
    pub fn project<T: Real>(self, parameters: &[T], point: [T; 3]) -> Result<[T; 2]> {
        self.check(parameters)?;
        Ok(self.pixel_of(self.num_focal_lengths(), parameters, point))
    }

    pub(super) fn check<T>(self, parameters: &[T]) -> Result<()> {
        let size = self.num_parameters();
        require!(
            parameters.len() == size,
            "{self} has {size} parameters, not {}",
            parameters.len()
        );
        Ok(())
    }

    /// `project` for parameters that have been checked.
    pub(super) fn pixel_of<T: Real>(
        self,
        num_focal_lengths: usize,
        parameters: &[T],
        point: [T; 3],
    ) -> [T; 2] {
        let pixel = self.formula(num_focal_lengths, parameters, point);
        let depth = match self {
            Self::SimpleDivision | Self::Division => return pixel,
            Self::Equirectangular => point.iter().map(|entry| entry.abs()).sum(),
            _ => point[2],
        };
        // Unlike a choice of NaN itself, this has no branch on which the derivatives vanish.
        pixel.map(|entry| entry * depth.greater_than(0.0).select(1.0, f64::NAN))
    }

    /// The model's formula, also for a point behind the camera.
    fn formula<T: Real>(self, num_focal_lengths: usize, parameters: &[T], point: [T; 3]) -> [T; 2] {
        let [x, y, z] = point;
        let (focal, rest) = parameters.split_at(num_focal_lengths);
        let (centre, k) = rest.split_at(2);
        let scaled = |factor: T| [x * factor, y * factor];
        let pinhole = || scaled(z.recip());
        let fisheye = || times(pinhole(), atan_ratio(square(pinhole())));
        let [u, v] = match self {
            Self::SimplePinhole | Self::Pinhole => pinhole(),
            Self::SimpleRadial | Self::Radial => radial(pinhole(), k),
            Self::Opencv => plus(radial(pinhole(), &k[..2]), tangential(pinhole(), k[2], k[3])),
            Self::FullOpencv => {
                let p = pinhole();
                let rational = gain(p, &[k[0], k[1], k[4]]) / gain(p, &k[5..]);
                plus(times(p, rational), tangential(p, k[2], k[3]))
            }
            Self::SimpleFisheye | Self::Fisheye => fisheye(),
            Self::SimpleRadialFisheye | Self::RadialFisheye | Self::OpencvFisheye => {
                radial(fisheye(), k)
            }
            Self::ThinPrismFisheye => {
                let p = fisheye();
                let bent = plus(radial(p, &[k[0], k[1], k[4], k[5]]), tangential(p, k[2], k[3]));
                plus(bent, times([k[6], k[7]], square(p)))
            }
            Self::RadTanThinPrismFisheye => {
                let p = radial(fisheye(), &k[..6]);
                let prism = [k[8] + k[9] * square(p), k[10] + k[11] * square(p)];
                plus(plus(p, tangential(p, k[7], k[6])), times(prism, square(p)))
            }
            Self::Fov => {
                // The radius r becomes atan(s r) / ω with s = 2 tan(ω/2), and ω = 2 atan(s/2).
                let s = (k[0] * 0.5).tan() * 2.0;
                times(pinhole(), atan_ratio(s * s * square(pinhole())) / atan_ratio(s * s * 0.25))
            }
            // The pixel p is the ray (p, 1 + k ‖p‖²). This is the root that stays finite as k vanishes.
            Self::SimpleDivision | Self::Division => {
                scaled((z + (z * z - k[0] * square([x, y]) * 4.0).sqrt()).recip() * 2.0)
            }
            Self::Eucm => {
                let distance = (k[1] * square([x, y]) + z * z).sqrt();
                scaled((z + k[0] * (distance - z)).recip())
            }
            Self::Equirectangular => {
                let longitude = x.atan2(z);
                let latitude = y.atan2(x.hypot(z));
                return [(longitude / TAU + 0.5) * centre[0], (latitude / PI + 0.5) * centre[1]];
            }
        };
        [focal[0] * u + centre[0], focal[focal.len() - 1] * v + centre[1]]
    }
}

fn square<T: Real>([u, v]: [T; 2]) -> T {
    u * u + v * v
}

fn times<T: Real>([u, v]: [T; 2], factor: T) -> [T; 2] {
    [u * factor, v * factor]
}

fn plus<T: Real>(a: [T; 2], b: [T; 2]) -> [T; 2] {
    [a[0] + b[0], a[1] + b[1]]
}

/// `atan(r) / r`, given `r²`.
fn atan_ratio<T: Real>(square: T) -> T {
    /// Below this, three terms of the series are exact to rounding.
    const SERIES_LIMIT: f64 = 1e-6;
    let series = (square * 0.2 - 1.0 / 3.0) * square + 1.0;
    series_below(square, SERIES_LIMIT, series, square.sqrt().atan() / square.sqrt())
}

/// `1 + k₀ r² + k₁ r⁴ + ...` for `r = ‖p‖`.
fn gain<T: Real>(p: [T; 2], k: &[T]) -> T {
    k.iter().rev().fold(T::from(0.0), |sum, &coefficient| (sum + coefficient) * square(p)) + 1.0
}

fn radial<T: Real>(p: [T; 2], k: &[T]) -> [T; 2] {
    times(p, gain(p, k))
}

/// Brown's decentring terms.
fn tangential<T: Real>([u, v]: [T; 2], p1: T, p2: T) -> [T; 2] {
    let mixed = u * v * 2.0;
    let radius_squared = square([u, v]);
    [
        p1 * mixed + p2 * (radius_squared + u * u * 2.0),
        p2 * mixed + p1 * (radius_squared + v * v * 2.0),
    ]
}
