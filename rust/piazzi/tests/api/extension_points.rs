//! A user's cost, loss, manifold and callbacks.

use crate::{assert_close, single, tight, traced};
use piazzi::*;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, Mutex};

/// `x³ - data`, which counts its calls.
struct Cube(Arc<AtomicUsize>);

impl BatchCostFunction for Cube {
    fn shape(&self) -> CostShape {
        CostShape::new(1, &[1]).with_data(1)
    }

    fn evaluate(
        &self,
        batch: &Batch,
        residuals: &mut [f64],
        jacobians: &mut [Option<&mut [f64]>],
    ) -> Result<()> {
        self.0.fetch_add(1, Relaxed);
        for (k, x) in batch.parameters[0].iter().enumerate() {
            residuals[k] = x * x * x - batch.data[k];
            jacobians[0].iter_mut().for_each(|jacobian| jacobian[k] = 3.0 * x * x);
        }
        Ok(())
    }
}

/// `ln x - 1`, with a derivative that is off by a factor.
struct Logarithm(f64);

impl CostFunction for Logarithm {
    fn shape(&self) -> CostShape {
        CostShape::new(1, &[1])
    }

    fn evaluate(
        &self,
        x: &[&[f64]],
        _: &[f64],
        residuals: &mut [f64],
        jacobians: &mut [Option<&mut [f64]>],
    ) -> Result<bool> {
        residuals[0] = x[0][0].ln() - 1.0;
        jacobians[0].iter_mut().for_each(|jacobian| jacobian[0] = self.0 / x[0][0]);
        Ok(x[0][0] > 0.0)
    }
}

#[test]
fn a_cost_may_refuse_a_point_and_be_called_inside_a_trace() -> Result<()> {
    let logarithm = Cost::analytic(Logarithm(1.0))?;
    let (mut problem, x) = single(&logarithm, &[100.0])?;
    assert!(solve(&mut problem, &tight())?.num_unsuccessful_steps > 0);
    assert_close(problem.values(x)?, &[std::f64::consts::E], 1e-12);

    let outer = Cost::autodiff(&[1], 0, |x, _| logarithm.call(&[&[x[0][0] * x[0][0]]], &[]))?;
    assert_close(&outer.evaluate(&[&[4.0]], &[])?.unwrap().jacobians[0], &[0.5], 1e-15);
    Ok(())
}

#[test]
fn the_gradient_checker_tells_right_from_wrong() -> Result<()> {
    for factor in [1.0, 1.01] {
        let checker = GradientChecker::new(
            &Cost::analytic(Logarithm(factor))?,
            &NumericDiffOptions::default(),
        )?;
        assert_eq!(checker.probe(&[&[2.0]], &[], &[], 1e-8)?.is_valid, factor == 1.0);
    }
    Ok(())
}

#[test]
fn a_vectorized_cost_is_called_once_for_each_evaluation() -> Result<()> {
    let (calls, mut problem) = (Arc::new(AtomicUsize::new(0)), Problem::new());
    let table = problem.add_parameter_blocks(&[1.0; 5000], 1)?;
    let cost = Cost::vectorized(Cube(calls.clone()))?;
    problem.add_residual_blocks(&cost, None, &[Blocks::Each(&table)], &[8.0; 5000])?;
    let summary = solve(&mut problem, &tight())?;
    assert_close(problem.values(table[4999])?, &[2.0], 1e-12);
    assert_eq!(
        calls.load(Relaxed),
        summary.num_jacobian_evaluations + summary.num_residual_evaluations
    );
    Ok(())
}

#[test]
fn a_loss_of_ones_own_finds_the_huber_location() -> Result<()> {
    struct Huber;
    impl LossFunction for Huber {
        fn evaluate(&self, s: f64) -> Result<[f64; 3]> {
            Ok(if s <= 1.0 {
                [s, 1.0, 0.0]
            } else {
                [2.0 * s.sqrt() - 1.0, s.powf(-0.5), -0.5 * s.powf(-1.5)]
            })
        }
    }
    let mut problem = Problem::new();
    let x = problem.add_parameter_block(&[0.0])?;
    let cost = Cost::autodiff(&[1], 1, |x, y| Ok(vec![x[0][0] - y[0]]))?;
    problem.add_residual_blocks(
        &cost,
        Some(Arc::new(Huber)),
        &[Blocks::Shared(x)],
        &[0.0, 0.0, 0.0, 0.0, 10.0],
    )?;
    assert_close(&[solve(&mut problem, &tight())?.final_cost], &[9.375], 1e-12);
    assert_close(problem.values(x)?, &[0.25], 1e-6);
    Ok(())
}

struct Circle;

fn turn<T: Real>(x: &[T], angle: T) -> Vec<T> {
    vec![x[0] * angle.cos() - x[1] * angle.sin(), x[0] * angle.sin() + x[1] * angle.cos()]
}

fn angle<T: Real>(y: &[T], x: &[T]) -> T {
    (x[0] * y[1] - x[1] * y[0]).atan2(x[0] * y[0] + x[1] * y[1])
}

impl Manifold for Circle {
    fn ambient_size(&self) -> usize {
        2
    }

    fn tangent_size(&self) -> usize {
        1
    }

    fn plus(&self, x: &[f64], delta: &[f64], moved: &mut [f64]) -> Result<()> {
        moved.copy_from_slice(&turn(x, delta[0]));
        Ok(())
    }

    fn plus_jacobian(&self, x: &[f64], jacobian: &mut [f64]) -> Result<()> {
        jacobian.copy_from_slice(&[-x[1], x[0]]);
        Ok(())
    }

    fn minus(&self, y: &[f64], x: &[f64], delta: &mut [f64]) -> Result<()> {
        delta[0] = angle(y, x);
        Ok(())
    }

    fn minus_jacobian(&self, x: &[f64], jacobian: &mut [f64]) -> Result<()> {
        self.plus_jacobian(x, jacobian)
    }
}

#[test]
fn a_manifold_of_ones_own_keeps_a_point_on_the_circle() -> Result<()> {
    let derived = AutoDiffManifold::new(
        2,
        1,
        |x, delta| Ok(turn(x, delta[0])),
        |y, x| Ok(vec![angle(y, x)]),
    )?;
    for manifold in [Arc::new(Circle) as Arc<dyn Manifold>, Arc::new(derived)] {
        let (mut problem, x) = single(&traced(2, |x| vec![x[0] - 0.9, x[1] - 1.2])?, &[1.0, 0.0])?;
        problem.set_manifold(x, Some(manifold))?;
        solve(&mut problem, &tight())?;
        assert_close(problem.values(x)?, &[0.6, 0.8], 1e-7);
    }
    Ok(())
}

#[test]
fn the_evaluation_callback_hears_of_each_point() -> Result<()> {
    struct Diary(ParameterBlockId, Mutex<Vec<f64>>);
    impl EvaluationCallback for Diary {
        fn prepare_for_evaluation(
            &self,
            parameters: &Parameters,
            _: bool,
            is_new: bool,
        ) -> Result<()> {
            self.1.lock().unwrap().extend(is_new.then_some(parameters.values(self.0)?[0]));
            Ok(())
        }
    }
    let (mut problem, x) = single(&traced(1, |x| vec![x[0] * x[0] - 4.0])?, &[4.0])?;
    let diary = Arc::new(Diary(x, Mutex::default()));
    problem.set_evaluation_callback(Some(diary.clone()));
    solve(&mut problem, &tight())?;
    // Newton's iterates, but for the slight damping.
    assert_close(&diary.1.lock().unwrap()[..3], &[4.0, 2.5, 2.05], 1e-3);
    Ok(())
}

#[test]
fn an_error_from_a_callback_comes_back_and_leaves_an_accepted_iterate() -> Result<()> {
    let (mut problem, x) = single(&traced(1, |x| vec![x[0] * x[0] - 4.0])?, &[4.0])?;
    let outcome =
        solve_with_callback(&mut problem, &tight(), |summary, _| match summary.iteration {
            0 => Ok(CallbackReturnType::SolverContinue),
            _ => Err(Error::Callback("enough".into())),
        });
    assert_eq!(outcome.unwrap_err().to_string(), "enough");
    assert_close(problem.values(x)?, &[2.5], 1e-3);
    assert!(solve(&mut problem, &tight())?.final_cost < 1e-20);
    Ok(())
}
