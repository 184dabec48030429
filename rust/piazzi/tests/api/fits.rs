//! The statistics of curve fits, against closed forms.

use crate::assert_close;
use piazzi::*;

const X: [f64; 4] = [1.0, 2.0, 3.0, 4.0];

fn proportion() -> Result<CurveModel> {
    CurveModel::pointwise(1, 1, |x, p| Ok(p[0] * x[0]))
}

#[test]
fn a_rate_of_counts_is_their_sum_over_the_exposure() -> Result<()> {
    let mut options = FitOptions::default();
    options.statistic = Statistic::Poisson;
    let found = fit(&proportion()?, &Curves::new(4, &X, &[0.0, 3.0, 0.0, 5.0], &[1.0]), &options)?;
    assert_close(&found.parameters, &[8.0 / 10.0], 1e-7);
    assert_close(&found.covariance, &[8.0 / 100.0], 1e-6);
    Ok(())
}

#[test]
fn the_profile_of_a_linear_model_is_its_standard_error() -> Result<()> {
    let y = [2.1, 3.9, 6.2, 7.9];
    let (model, options) = (proportion()?, FitOptions::default());
    let found = fit(&model, &Curves::new(4, &X, &y, &[1.0]), &options)?;
    let at_minimum = Curves::new(4, &X, &y, &found.parameters);
    let intervals = profile_intervals(&model, &at_minimum, &options, &[2.0])?;
    let reach = 2.0 * found.standard_errors()[0];
    assert_close(&intervals[0], &[found.parameters[0] - reach, found.parameters[0] + reach], 1e-5);
    assert_close(&fit_residuals(&model, &at_minimum, &options)?, &found.residuals, 1e-12);
    Ok(())
}

#[test]
fn parallel_lines_share_the_mean_of_their_slopes() -> Result<()> {
    let line = CurveModel::pointwise(1, 2, |x, p| Ok(p[0] * x[0] + p[1]))?;
    let y = [1.0, 2.0, 3.0, 4.0, 13.0, 16.0, 19.0, 22.0];
    let mut options = FitOptions::default();
    options.shared = vec![0];
    let fits = fit_batch(&line, &Curves::new(4, &X, &y, &[1.0, 1.0]), &options)?;
    // Each line passes through the mean of its samples, at x = 2.5.
    assert_close(&fits.parameters, &[2.0, 2.5 - 5.0, 2.0, 17.5 - 5.0], 1e-8);
    Ok(())
}

#[test]
fn equal_bounds_fix_a_parameter() -> piazzi::Result<()> {
    let line = CurveModel::pointwise(1, 2, |x, p| Ok(p[0] + p[1] * x[0]))?;
    let mut curve = Curves::new(3, &[0.0, 1.0, 2.0], &[1.0, 4.0, 4.0], &[0.0, 0.0]);
    curve.lower = &[f64::NEG_INFINITY, 2.0];
    curve.upper = &[f64::INFINITY, 2.0];
    let fit = piazzi::fit(&line, &curve, &FitOptions::default())?;
    // The intercept is the mean of 1, 2 and 0, whose variance is 1 / 3.
    assert_eq!(fit.degrees_of_freedom, 2);
    assert!((fit.parameters[0] - 1.0).abs() < 1e-9 && fit.parameters[1] == 2.0);
    assert!((fit.covariance[0] - 1.0 / 3.0).abs() < 1e-9 && fit.covariance[3] == 0.0);
    Ok(())
}
