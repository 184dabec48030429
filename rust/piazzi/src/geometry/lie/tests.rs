//! The group laws on seeded random elements, with matrix products as the oracle.

use super::*;
use nalgebra::DMatrix;

fn dense<const N: usize>(rows: [[f64; N]; N]) -> DMatrix<f64> {
    DMatrix::from_row_slice(N, N, rows.as_flattened())
}

macro_rules! laws {
    ($($test:ident $group:ident,)+) => {$(
        #[test]
        fn $test() {
            let mut random = fastrand::Rng::with_seed(0);
            for size in [0.0, 1e-9, 1e-4, 0.06, 0.1, 1.7].repeat(50) {
                let mut draw = |size: f64| from_fn(|_| size * (2.0 * random.f64() - 1.0));
                let tangent = draw(size);
                let a = $group::exp(tangent);
                let b = $group::exp(draw(1.0));
                let is_near = |found: $group, expected: DMatrix<f64>| (dense(found.matrix()) - expected).amax() < 1e-12;
                assert!(is_near(a * b, dense(a.matrix()) * dense(b.matrix())));
                assert!(is_near(a * a.inverse(), dense($group::identity().matrix())));
                assert!(is_near($group::exp(tangent.map(|entry| 2.0 * entry)), dense((a * a).matrix())));
                assert!(is_near($group::from_matrix(a.matrix()), dense(a.matrix())));
                assert!(a.log().iter().zip(tangent).all(|(found, entry)| (found - entry).abs() <= 1e-13 * size + 1e-15));
                let moved = b.adjoint().map(|row| row.iter().zip(tangent).map(|(a, b)| a * b).sum());
                assert!(is_near($group::exp(moved) * b, dense((b * a).matrix())));
            }
        }
    )+};
}

laws! {
    planar_rotations_obey_the_group_laws SO2,
    planar_motions_obey_the_group_laws SE2,
    rotations_obey_the_group_laws SO3,
    rigid_motions_obey_the_group_laws SE3,
    similarities_obey_the_group_laws Sim3,
}
