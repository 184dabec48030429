//! Inputs that other solvers get wrong.

use crate::{assert_close, single, traced};
use piazzi::*;

#[test]
fn a_valley_that_runs_into_a_bound_ends_at_its_kkt_point() -> Result<()> {
    let cost = Cost::autodiff(&[1, 1], 0, |p, _| {
        Ok(vec![(p[0][0] - p[1][0]) * 100.0, p[0][0] + p[1][0] - 4.0])
    })?;
    for solver in
        "dense_qr sparse_qr sparse_normal_cholesky dense_schur iterative_schur cgnr".split(' ')
    {
        let (mut problem, mut options) = (Problem::new(), SolverOptions::default());
        let blocks = problem.add_parameter_blocks(&[1.0, 2.0], 1)?;
        problem.add_residual_block(&cost, None, &blocks, &[])?;
        problem.set_parameter_upper_bound(blocks[0], 0, 1.0)?;
        (options.linear_solver_type, options.max_num_iterations) = (solver.parse()?, 10);
        let summary = solve(&mut problem, &options)?;
        assert_close(
            &[problem.values(blocks[1])?[0], summary.final_cost],
            &[1.00019998, 1.99980002],
            1e-7,
        );
    }
    Ok(())
}

#[test]
fn numeric_steps_suit_any_start_and_stay_in_the_box() -> Result<()> {
    for method in
        [NumericDiffMethod::Forward, NumericDiffMethod::Central, NumericDiffMethod::Ridders]
    {
        let mut options = NumericDiffOptions::default();
        options.method = method;
        let cost = Cost::numeric_diff(CostShape::new(1, &[1]), &options, |x, _, residuals| {
            assert!((0.0..=2.0).contains(&x[0][0]));
            residuals[0] = x[0][0] - 3.0;
            Ok(true)
        })?;
        for start in [0.0, 1e-9, 1e-300] {
            let (mut problem, x) = single(&cost, &[start])?;
            problem.set_bounds(x, &[0.0], &[2.0])?;
            solve(&mut problem, &SolverOptions::default())?;
            assert_eq!(problem.values(x)?, [2.0]);
        }
    }
    Ok(())
}

#[test]
fn a_peak_of_any_height_is_found() -> Result<()> {
    fn peak<T: Real>(p: &[T], w: f64) -> T {
        p[0] * (((p[1] - w) / p[2]).powi(2) * -0.5).exp()
    }
    for s in [1e-12, 1.0, 1e12] {
        let samples = (0..100).map(|k| 1.0 + f64::from(k) / 99.0);
        let cost = traced(3, |p| samples.map(|w| peak(p, w) - peak(&[s, 1.4, 0.11], w)).collect())?;
        let (mut problem, p) = single(&cost, &[1.25 * s, 1.5, 0.2])?;
        solve(&mut problem, &SolverOptions::default())?;
        assert_close(problem.values(p)?, &[s, 1.4, 0.11], 1e-6);
    }
    Ok(())
}

#[test]
fn branches_norms_and_powers_leak_no_nan_in_either_direction_of_differentiation() -> Result<()> {
    // With more columns than rows the derivatives may be taken backwards.
    for size in [4, 40] {
        let cost = traced(size, |x| {
            let root = x[0].greater_than(0.0).select(x[0].sqrt(), -x[0]);
            let norm = (x[1] * x[1] + x[2] * x[2]).sqrt();
            let saturated = ((x[3] * 400.0).exp() * x[3] + 1.0).recip();
            vec![
                (root + norm + Expr::from(0.0).powf(x[3]) + saturated)
                    * x[3..].iter().copied().sum::<Expr>(),
            ]
        })?;
        let mut x = vec![0.0; size];
        (x[0], x[3]) = (-1.0, 2.0);
        let value = cost.evaluate(&[&x], &[])?.unwrap();
        assert_eq!(
            (value.residuals[0], &value.jacobians[0][..4]),
            (2.0, &[-2.0, 0.0, 0.0, 1.0][..])
        );
    }
    Ok(())
}

#[test]
fn nan_at_the_start_is_a_failure_that_names_the_block() -> Result<()> {
    let (mut problem, x) = single(&traced(1, |x| vec![x[0], x[0].ln()])?, &[-1.0])?;
    let summary = solve(&mut problem, &SolverOptions::default())?;
    assert_eq!(
        (summary.termination_type, problem.values(x)?),
        (TerminationType::Failure, &[-1.0][..])
    );
    assert!(summary.message.contains("residual block 0") && summary.message.contains("row 1"));
    Ok(())
}

#[test]
fn covariance_does_not_depend_on_units_and_names_what_is_free() -> Result<()> {
    let line = traced(2, |p| (0..4).map(|t| p[0] + p[1] * (1e-12 * f64::from(t))).collect())?;
    let (problem, p) = single(&line, &[0.0, 0.0])?;
    let found =
        Covariance::new(&problem, &CovarianceOptions::default())?.block(p, p, Space::Ambient)?;
    assert_close(&found, &[0.7, -3e11, -3e11, 2e23], 1e-12);

    let (problem, p) = single(&traced(2, |p| vec![p[0] + p[1]; 3])?, &[0.0, 0.0])?;
    let mut options = CovarianceOptions::default();
    let Err(Error::RankDeficient(free)) = Covariance::new(&problem, &options) else {
        panic!("no diagnosis")
    };
    assert_eq!((free.null_space_size, free.blocks), (1, vec![(p, vec![0, 1])]));
    options.null_space_rank = -1;
    assert_close(
        &Covariance::new(&problem, &options)?.marginals(&[p], Space::Tangent)?,
        &[1.0 / 12.0; 4],
        1e-12,
    );
    Ok(())
}

#[test]
fn mistakes_are_errors_that_leave_the_problem_as_it_was() -> Result<()> {
    let cost = Cost::autodiff(&[1, 1], 1, |x, gap| Ok(vec![x[1][0] - x[0][0] - gap[0]]))?;
    let (mut problem, (_, foreign)) =
        (Problem::new(), single(&traced(1, |x| x.to_vec())?, &[0.0])?);
    let table = problem.add_parameter_blocks(&[0.0; 3], 1)?;
    problem.remove_parameter_block(table[2])?;
    for (second, data) in
        [(table[0], &[1.0][..]), (table[2], &[1.0]), (foreign, &[1.0]), (table[1], &[])]
    {
        assert!(problem.add_residual_block(&cost, None, &[table[0], second], data).is_err());
    }
    let blocks = [Blocks::Shared(table[0]), Blocks::Indexed(&table, &[1, 7])];
    let message =
        problem.add_residual_blocks(&cost, None, &blocks, &[1.0; 2]).unwrap_err().to_string();
    assert!(message.contains("parameters[1]") && message.contains("position 1"));
    assert!(problem.set_bounds(table[0], &[1.0], &[f64::NAN]).is_err());
    assert!(problem.add_parameter_block(&[]).is_err());
    assert_eq!((problem.num_parameter_blocks(), problem.num_residual_blocks()), (2, 0));
    Ok(())
}
