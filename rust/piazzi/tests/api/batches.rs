//! Many fits and many problems.

use crate::{assert_close, single, tight, traced};
use piazzi::*;
use std::alloc::{GlobalAlloc, Layout, System};
use std::cell::Cell;

thread_local!(static ALLOCATIONS: Cell<usize> = const { Cell::new(0) });

struct Counting;

// SAFETY: it only passes calls on to the system's allocator.
unsafe impl GlobalAlloc for Counting {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        ALLOCATIONS.set(ALLOCATIONS.get() + 1);
        // SAFETY: the contract is the same.
        unsafe { System.alloc(layout) }
    }

    unsafe fn dealloc(&self, pointer: *mut u8, layout: Layout) {
        // SAFETY: the contract is the same.
        unsafe { System.dealloc(pointer, layout) }
    }
}

#[global_allocator]
static ALLOCATOR: Counting = Counting;

#[test]
fn a_batch_of_fits_allocates_nothing_for_each_fit() -> Result<()> {
    let decay = CurveModel::pointwise(1, 2, |x, p| Ok(p[0] * (-p[1] * x[0]).exp()))?;
    let x: Vec<f64> = (0..20).map(|k| f64::from(k) / 10.0).collect();
    let mut options = FitOptions::default();
    options.solver.num_threads = 1;
    let mut allocations = Vec::new();
    for count in [100, 3000] {
        let rates = (0..count).map(|k| 1.0 + f64::from(k % 100) / 100.0);
        let y: Vec<f64> =
            rates.flat_map(|rate| x.iter().map(move |x| 3.0 * (-rate * x).exp())).collect();
        let before = ALLOCATIONS.get();
        let fits = fit_batch(&decay, &Curves::new(20, &x, &y, &[1.0, 1.0]), &options)?;
        allocations.push(ALLOCATIONS.get() - before);
        assert!(fits.status.iter().all(|&status| status == FitStatus::Converged));
        assert_close(&fits.parameters[100..102], &[3.0, 1.5], 1e-9);
    }
    assert_eq!(allocations[0], allocations[1]);
    Ok(())
}

#[test]
fn a_batch_of_problems_is_solved_in_order() -> Result<()> {
    let root = |k: i32| single(&traced(1, |x| vec![x[0].sqrt() - f64::from(k)])?, &[f64::from(k)]);
    let mut members = (-1..40).filter(|&k| k != 0).map(root).collect::<Result<Vec<_>>>()?;
    let summaries = solve_batch(members.iter_mut().map(|(problem, _)| problem), &tight())?;
    assert!(summaries[0].as_ref().is_ok_and(|summary| !summary.is_solution_usable()));
    for (k, (problem, x)) in members.iter().enumerate().skip(1) {
        assert_close(problem.values(*x)?, &[(k * k) as f64], 1e-10);
    }
    Ok(())
}

#[test]
fn parts_are_solved_with_no_allocation_for_each() -> Result<()> {
    let cost = Cost::autodiff(&[1], 1, |x, square| Ok(vec![x[0][0] * x[0][0] - square[0]]))?;
    let mut options = SolverOptions::default();
    options.num_threads = 1;
    let mut allocations = Vec::new();
    for count in [1000, 30_000] {
        let mut problem = Problem::new();
        let roots = problem.add_parameter_blocks(&vec![1.0; count], 1)?;
        let squares: Vec<f64> = (0..count).map(|k| (2 + k % 100) as f64).collect();
        problem.add_residual_blocks(&cost, None, &[Blocks::Each(&roots)], &squares)?;
        let before = ALLOCATIONS.get();
        let parts = solve_parts(&mut problem, &options)?;
        allocations.push(ALLOCATIONS.get() - before);
        assert!(parts.summaries.iter().all(PartSummary::is_success));
        assert_eq!(parts.of(roots[707]), Some(707));
        assert_close(problem.values(roots[707])?, &[3.0], 1e-8);
    }
    assert!(allocations[1] < allocations[0] + 200, "{allocations:?}");
    Ok(())
}
