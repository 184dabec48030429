//! Euler angles in all 24 conventions.

use piazzi_base::error::{Error, invalid};
use piazzi_expr::Real;
use std::array::from_fn;

/// An order of three rotations, parsed from their axes. Lower case (`"xyz"`) means the fixed axes of
/// the world, and upper case (`"ZYX"`) those of the turning body, as in SciPy.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct EulerSystem {
    axes: [usize; 3],
    intrinsic: bool,
}

impl std::str::FromStr for EulerSystem {
    type Err = Error;

    fn from_str(name: &str) -> Result<Self, Error> {
        let parse = |(letters, intrinsic): (&str, bool)| {
            let axes: Vec<usize> =
                name.chars().map(|axis| letters.find(axis)).collect::<Option<_>>()?;
            let axes: [usize; 3] = axes.try_into().ok()?;
            (axes[0] != axes[1] && axes[1] != axes[2]).then_some(Self { axes, intrinsic })
        };
        [("xyz", false), ("XYZ", true)].into_iter().find_map(parse).ok_or_else(|| {
            invalid!(
                "{name:?} is no Euler system: give three axes with no two neighbours equal, in lower \
                 case for fixed axes (\"xyz\") or upper case for moving ones (\"ZXZ\")"
            )
        })
    }
}

impl EulerSystem {
    /// Puts three things in the order of the matrix factors, leftmost first, or back.
    fn left_to_right<T>(self, [a, b, c]: [T; 3]) -> [T; 3] {
        if self.intrinsic { [a, b, c] } else { [c, b, a] }
    }
}

/// Multiplies `matrix` from the left by the rotation about `axis`.
fn turn<T: Real>(matrix: &mut [[T; 3]; 3], axis: usize, angle: T) {
    let j = (axis + 1) % 3;
    let k = (axis + 2) % 3;
    let cos = angle.cos();
    let sin = angle.sin();
    let a = matrix[j];
    let b = matrix[k];
    matrix[j] = from_fn(|column| cos * a[column] - sin * b[column]);
    matrix[k] = from_fn(|column| sin * a[column] + cos * b[column]);
}

/// The rotation matrix of three angles in radians.
pub fn euler_angles_to_rotation<T: Real>(system: EulerSystem, angles: [T; 3]) -> [[T; 3]; 3] {
    let mut matrix = from_fn(|row| from_fn(|column| T::from(f64::from(row == column))));
    let factors = system.left_to_right(system.axes).into_iter().zip(system.left_to_right(angles));
    factors.rev().for_each(|(axis, angle)| turn(&mut matrix, axis, angle));
    matrix
}

/// The matrix `Rz Ry Rx` of angles about x, y and z in **degrees**, as in Ceres.
pub fn euler_angles_to_rotation_matrix<T: Real>(degrees: [T; 3]) -> [[T; 3]; 3] {
    let system = EulerSystem { axes: [0, 1, 2], intrinsic: false };
    euler_angles_to_rotation(system, degrees.map(|angle| angle * 1f64.to_radians()))
}

/// The angles of a rotation matrix in radians. The middle one lies in `[0, π]` if the outer axes are
/// equal and in `[-π/2, π/2]` otherwise. In gimbal lock the outer angles are one of the valid pairs.
pub fn rotation_to_euler_angles<T: Real>(system: EulerSystem, matrix: [[T; 3]; 3]) -> [T; 3] {
    let [i, j, last] = system.left_to_right(system.axes);
    let k = 3 - i - j;
    let sign = if j == (i + 1) % 3 { 1.0 } else { -1.0 };
    // The last factor leaves its own axis alone, so that column fixes the first two angles.
    let column: [T; 3] = from_fn(|row| matrix[row][last]);
    let across = column[j].hypot(column[k]);
    let (first, middle) = if last == i {
        (column[j].atan2(column[k] * -sign), across.atan2(column[i]))
    } else {
        ((column[j] * -sign).atan2(column[k]), (column[i] * sign).atan2(across))
    };
    let first = across.less_than(1e-14).select(0.0, first);
    // With the first factor undone, row j is that of the last factor alone.
    let mut rest = matrix;
    turn(&mut rest, i, -first);
    let sine = if last == i { rest[j][k] * -sign } else { rest[j][i] * sign };
    system.left_to_right([first, middle, sine.atan2(rest[j][j])])
}
