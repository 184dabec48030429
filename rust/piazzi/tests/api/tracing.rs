//! Traced numbers in other code.

use piazzi::nalgebra::{UnitQuaternion, Vector3};
use piazzi::{Cost, Real};

#[test]
fn a_rotation_by_nalgebra_has_the_right_slope_at_zero() {
    let cost = Cost::autodiff(&[3], 0, |x, _| {
        let rotation = UnitQuaternion::from_scaled_axis(Vector3::from_row_slice(x[0]));
        let turned = rotation * Vector3::x().normalize();
        Ok(vec![(2.0 * turned.y).sin()])
    });
    let slopes = &cost.unwrap().evaluate(&[&[0.0; 3]], &[]).unwrap().unwrap().jacobians[0];
    assert!(slopes.iter().zip([0.0, 0.0, 2.0]).all(|(found, exact)| (found - exact).abs() < 1e-6));
}

#[test]
fn a_branch_on_a_traced_value_fails_the_trace() {
    let cost = Cost::autodiff(&[2], 0, |x, _| Ok(vec![f64::from(x[0][0] == x[0][1]).into()]));
    assert!(cost.unwrap_err().to_string().contains("select"));
}
