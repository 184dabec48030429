//! Evidence on whether a function's compiled code is the function.

use super::function::Function;
use super::machine::Machine;
use super::neighbourhood::direction;
use super::numbers::Numbers;
use super::op::Unary;
use super::tape::Tape;
use super::trace::Node;
use super::variant::Variant;
use piazzi_base::error::{Result, require};
use piazzi_base::vectors::{all_finite, max_norm};

/// The relative error that stands in for rounding when its effect is measured. It is far above `ε`,
/// so that the bound also covers a library that sums in another order or solves by another method.
const JITTER: f64 = 1e-10;
/// The relative steps at which differences must all agree before they count against a derivative.
const COARSE_STEPS: [f64; 2] = [1e-4, 1e-5];
/// The steps at which one agreeing difference clears a derivative: the function has fine detail.
const FINE_STEPS: [f64; 4] = [1e-7, 1e-9, 1e-11, 1e-13];
/// How closely the differences must agree with each other, and how far they must be from the derivative.
const CONSISTENT: f64 = 0.01;
const DIFFERENT: f64 = 0.1;
/// Coordinates at zero, where guards lie, are tried one by one, up to this many.
const MAX_ZERO_COORDINATES: usize = 32;

impl Function {
    /// The first of `points` at which the compiled code does not give `results` to rounding, with what
    /// it gives. A result of `None` says that the function cannot be evaluated there.
    pub fn first_mismatch(
        &self,
        points: &[f64],
        results: &[Option<&[f64]>],
    ) -> Result<Option<(usize, Vec<f64>)>> {
        let width = self.num_inputs();
        let height = self.num_outputs();
        require!(points.len() == results.len() * width, "the function does not fit these inputs");
        let outputs = Machine::default().outputs_at(self.value_tape()?, points, results.len())?;
        for (place, result) in results.iter().enumerate() {
            let values = &outputs[place * height..][..height];
            let agrees = match *result {
                None => !all_finite(values),
                Some(expected) if expected == values => true,
                Some(expected) if expected.len() != height => false,
                Some(expected) => {
                    let bounds = self.rounding_bounds(&points[place * width..][..width])?;
                    (0..height).all(|k| match values[k].is_finite() {
                        // A bound that is not finite marks the edge of a domain, where rounding decides.
                        true => {
                            (values[k] - expected[k]).abs() <= bounds[k] || !bounds[k].is_finite()
                        }
                        false => !expected[k].is_finite(),
                    })
                }
            };
            if !agrees {
                return Ok(Some((place, values.to_vec())));
            }
        }
        Ok(None)
    }

    /// For each output, a generous bound on how far another order of rounding could move it.
    fn rounding_bounds(&self, point: &[f64]) -> Result<Vec<f64>> {
        let trace = &self.traced.trace;
        let constants = &self.traced.constants;
        let exact = trace.replay(&mut Numbers::exact(constants), point)?;
        // Another method may spread the rounding of the largest output over all, as a rotation does.
        let spread =
            f64::EPSILON * Some(max_norm(&exact)).filter(|size| size.is_finite()).unwrap_or(0.0);
        let mut bounds: Vec<f64> =
            exact.iter().map(|value| JITTER * value.abs() + spread).collect();
        for seed in [1, 2] {
            let shaken = trace.replay(&mut Numbers::jittered(constants, JITTER, seed), point)?;
            for (bound, (shaken, exact)) in bounds.iter_mut().zip(shaken.iter().zip(&exact)) {
                *bound += 10.0 * (shaken - exact).abs();
            }
        }
        Ok(bounds)
    }

    /// An output whose compiled derivatives by the first `num_variables` inputs plainly contradict
    /// the differences of its values at one of `points`, if there is one. At a kink, or where the
    /// differences are noisy, nothing contradicts them. The differences are taken along `direction`,
    /// whose length is the scale of the variables, or if that is empty along several of its own choice.
    pub fn output_with_wrong_slope(
        &self,
        num_variables: usize,
        points: &[f64],
        direction: &[f64],
    ) -> Result<Option<usize>> {
        let width = self.num_inputs();
        let height = self.num_outputs();
        require!(
            num_variables <= width
                && direction.len() <= num_variables
                && points.len().is_multiple_of(width),
            "the function does not fit these inputs"
        );
        let derivatives = self.compile_jacobian(&Variant::by_leading(num_variables))?;
        let tape = self.compile(&Variant::default())?;
        let has_many_paths =
            self.traced.trace.calls.iter().any(|call| call.function.reports_guards());
        let has_steps = self.traced.trace.nodes.iter().any(|node| {
            matches!(node, Node::Unary(Unary::Floor | Unary::Ceil | Unary::Round | Unary::Trunc, _))
        });
        let mut machine = Machine::default();
        let mut values = vec![0.0; height];
        let mut jacobian = vec![0.0; height * num_variables];
        for point in points.chunks(width.max(1)) {
            derivatives.run_rows(point, 1, &mut values, &mut jacobian)?;
            let directions: Vec<Vec<(usize, f64)>> = match direction.is_empty() {
                true => directions(&point[..num_variables]).collect(),
                false => vec![direction.iter().copied().enumerate().collect()],
            };
            for direction in directions {
                let coarse =
                    quotients(&mut machine, &tape, point, &values, &direction, &COARSE_STEPS)?;
                for (row, slopes) in jacobian.chunks(num_variables.max(1)).enumerate() {
                    let terms = direction.iter().map(|&(column, entry)| slopes[column] * entry);
                    let slope: f64 = terms.clone().sum();
                    let size: f64 = terms.map(f64::abs).sum();
                    let is_far = |quotient: &f64| {
                        (quotient - slope).abs() > DIFFERENT * size.max(quotient.abs())
                    };
                    let first = coarse[row][0];
                    let mut spread = coarse[row].iter().map(|other| (other - first).abs());
                    let allowed = CONSISTENT * first.abs();
                    // A variable at zero has no scale, so differences show only a slope that is lost.
                    let has_scale = direction.iter().any(|&(column, _)| point[column] != 0.0);
                    let counts = has_scale || size == 0.0;
                    if !counts || !is_far(&first) || !spread.all(|gap| gap < allowed) {
                        continue;
                    }
                    let rounding = self.rounding_bounds(point)?[row] * (f64::EPSILON / JITTER);
                    if rounding.is_nan() || rounding / COARSE_STEPS[1] > allowed {
                        continue;
                    }
                    // Between two steps of a rounding or a bisection, the fine differences
                    // agree as well, which clears nothing.
                    let fine =
                        quotients(&mut machine, &tape, point, &values, &direction, &FINE_STEPS)?;
                    if (size == 0.0 && has_steps) || has_many_paths || fine[row].iter().all(is_far)
                    {
                        return Ok(Some(row));
                    }
                }
            }
        }
        Ok(None)
    }

    /// For a function of `shared` inputs and then of one value from each row of `columns`: the columns
    /// at which it is furthest from `expected`, in absolute and in relative terms, unless those agree
    /// to rounding. Columns with inputs that are not finite are passed over.
    pub fn worst_columns(
        &self,
        shared: &[f64],
        columns: &[f64],
        expected: &[f64],
    ) -> Result<Vec<usize>> {
        let len = expected.len();
        require!(
            self.num_outputs() == 1
                && (shared.len() * len + columns.len()) == self.num_inputs() * len,
            "the function does not fit these inputs"
        );
        let tape = self.compile(&Variant::default().with_uniform(0..shared.len()))?;
        let registers = tape.input_registers(self.num_inputs());
        let mut machine = Machine::default();
        let lanes = machine.prepare(&tape, len)?;
        let mut worst = [(0.0, None); 2];
        for first in (0..len).step_by(lanes) {
            let range = first..len.min(first + lanes);
            machine.load_columns(&registers, shared, columns, len, range.clone());
            machine.run(&tape, range.len())?;
            for (column, found) in range.zip(machine.register(tape.outputs()[0])) {
                let gap = (found - expected[column]).abs();
                let size = expected[column].abs();
                if gap <= 1e-14 * size
                    || !(found.is_finite() || size.is_finite())
                    || !columns[column..].iter().step_by(len).all(|value| value.is_finite())
                {
                    continue;
                }
                for (worst, error) in worst.iter_mut().zip([gap, gap / size]) {
                    if error > worst.0 || error.is_nan() {
                        *worst = (error, Some(column));
                    }
                }
            }
        }
        Ok(worst.iter().filter_map(|(_, column)| *column).collect())
    }
}

/// Sparse directions to differentiate along: one in proportion to `x`, and the axes on which it is zero.
fn directions(x: &[f64]) -> impl Iterator<Item = Vec<(usize, f64)>> {
    let proportional = (0..x.len()).map(|column| (column, x[column] * direction(column))).collect();
    let zeros = (0..x.len()).filter(|&column| x[column] == 0.0).take(MAX_ZERO_COORDINATES);
    std::iter::once(proportional).chain(zeros.map(|column| vec![(column, 1.0)]))
}

/// For each output, its forward and backward difference quotients for each of `steps`.
fn quotients(
    machine: &mut Machine,
    tape: &Tape,
    point: &[f64],
    values: &[f64],
    direction: &[(usize, f64)],
    steps: &[f64],
) -> Result<Vec<Vec<f64>>> {
    let steps: Vec<f64> = steps.iter().flat_map(|&step| [step, -step]).collect();
    let mut inputs = point.repeat(steps.len());
    for (moved, step) in inputs.chunks_mut(point.len()).zip(&steps) {
        direction.iter().for_each(|&(column, entry)| moved[column] += step * entry);
    }
    let outputs = machine.outputs_at(tape, &inputs, steps.len())?;
    let quotient =
        |row: usize, k: usize| (outputs[k * values.len() + row] - values[row]) / steps[k];
    Ok((0..values.len()).map(|row| (0..steps.len()).map(|k| quotient(row, k)).collect()).collect())
}
