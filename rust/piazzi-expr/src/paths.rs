//! A function with too many paths to trace them all, whose paths are traced as points take them.
//!
//! A path is a sequence of *decisions*, each with its outcome: the truth of a condition, or the value
//! of an index. A point runs down a known path, which reports the first decision that the point makes
//! differently. That leads to another path, which agrees with the point for longer, and so on.

use super::function::Function;
use super::machine::Machine;
use super::record::Expr;
use super::trace::External;
use super::variant::Variant;
use piazzi_base::error::{Result, require};
use piazzi_base::id::fresh_stamp;
use piazzi_base::threads::lock;
use rustc_hash::FxHashMap;
use std::sync::{Arc, Mutex};

/// The most operations in the kept paths, at about 100 bytes each. Past it they are all forgotten.
const MAX_KEPT_SIZE: usize = 4_000_000;

/// One path through a function.
pub struct Path {
    /// Its outputs are the function's on this path; then the position of the first decision that a
    /// point makes differently, or -1; and then the point's outcome of that decision.
    pub function: Arc<Function>,
    /// The outcome of each decision.
    pub outcomes: Vec<f64>,
}

/// Traces the path that starts with the given outcomes, and goes on as the given point does.
type Tracer = dyn Fn(&[f64], &[f64]) -> Result<Path> + Send + Sync;

/// Where a point leaves a path: the path's stamp, the decision, and the bits of the outcome.
type Fork = (u32, usize, u64);

/// The fork that leads to the first path. No path has its stamp.
const ENTRANCE: Fork = (0, 0, 0);

/// The paths of one function that have been traced so far.
#[derive(Clone)]
pub struct Paths {
    num_variables: usize,
    num_values: usize,
    tracer: Arc<Tracer>,
    known: Arc<Mutex<Known>>,
    /// Whether it is evaluated for the limit at a guard.
    is_beside_guard: bool,
}

#[derive(Default)]
struct Known {
    paths: FxHashMap<Fork, (u32, Arc<Path>)>,
    size: usize,
}

impl Paths {
    /// For a function of `num_values` outputs. `tracer(outcomes, point)` traces the path that starts
    /// with `outcomes` and goes on as `point` does. It may be called from any thread.
    pub fn new(
        num_variables: usize,
        num_values: usize,
        tracer: impl Fn(&[f64], &[f64]) -> Result<Path> + Send + Sync + 'static,
    ) -> Self {
        Self {
            num_variables,
            num_values,
            tracer: Arc::new(tracer),
            known: Arc::default(),
            is_beside_guard: false,
        }
    }

    /// Records a call of the function, to be made only where `guard` is not zero.
    pub fn call(self, guard: Expr, inputs: &[Expr]) -> Result<Vec<Expr>> {
        let num_values = self.num_values;
        let mut outputs = Expr::call(&(Arc::new(self) as Arc<dyn External>), guard, inputs)?;
        outputs.truncate(num_values);
        Ok(outputs)
    }

    /// The path behind `fork`, which `point` has reached after the decisions `outcomes`.
    fn behind(&self, fork: Fork, outcomes: &[f64], point: &[f64]) -> Result<(u32, Arc<Path>)> {
        if let Some(found) = lock(&self.known).paths.get(&fork) {
            return Ok(found.clone());
        }
        let path = (self.tracer)(outcomes, point)?;
        require!(
            path.function.num_outputs() == self.num_values + 2
                && path.outcomes.starts_with(outcomes),
            "a traced path does not fit its function"
        );
        let mut known = lock(&self.known);
        if known.size > MAX_KEPT_SIZE {
            *known = Known::default();
        }
        known.size += path.function.traced.trace.nodes.len();
        Ok(known.paths.entry(fork).or_insert((fresh_stamp(), Arc::new(path))).clone())
    }
}

impl External for Paths {
    fn num_variables(&self) -> usize {
        self.num_variables
    }

    fn num_outputs(&self) -> usize {
        self.num_values + 1
    }

    fn is_parallel(&self) -> bool {
        true
    }

    fn reports_guards(&self) -> bool {
        true
    }

    fn without_epsilons(&self) -> Option<Arc<dyn External>> {
        Some(Arc::new(Self { is_beside_guard: true, ..self.clone() }))
    }

    fn evaluate(
        &self,
        len: usize,
        inputs: &[f64],
        outputs: &mut [f64],
        mut jacobians: Option<&mut [f64]>,
    ) -> Result<()> {
        let width = inputs.len() / len;
        let inputs_of = |point: usize| &inputs[point * width..][..width];
        let num_entries = self.num_values * self.num_variables;
        let mut machine = Machine::default();
        let mut pending = vec![(ENTRANCE, Vec::new(), (0..len).collect::<Vec<usize>>())];
        while let Some((fork, outcomes, points)) = pending.pop() {
            let (stamp, path) = self.behind(fork, &outcomes, inputs_of(points[0]))?;
            let variant = Variant { is_path: true, ..Variant::by_leading(self.num_variables) };
            let code = jacobians.is_some().then(|| path.function.compile_jacobian(&variant));
            let code = code.transpose()?;
            let tape = match &code {
                Some(code) if self.is_beside_guard => code.beside()?,
                Some(code) => &code.tape,
                None => path.function.value_tape()?,
            };
            let rows: Vec<f64> =
                points.iter().flat_map(|&point| inputs_of(point)).copied().collect();
            let results = machine.outputs_at(tape, &rows, points.len())?;
            let mut departures = FxHashMap::<Fork, Vec<usize>>::default();
            for (&point, result) in points.iter().zip(results.chunks(tape.outputs().len())) {
                let decision = result[self.num_values];
                let outcome = result[self.num_values + 1];
                if decision >= 0.0 {
                    // The outcomes that led here are settled, so each departure is a later one.
                    require!(
                        decision as usize >= outcomes.len(),
                        "the function decides differently each time that it is called"
                    );
                    let fork = (stamp, decision as usize, outcome.to_bits());
                    departures.entry(fork).or_default().push(point);
                    continue;
                }
                let own = &mut outputs[point * self.num_outputs()..][..self.num_outputs()];
                own[..self.num_values].copy_from_slice(&result[..self.num_values]);
                if let (Some(jacobians), Some(code)) = (&mut jacobians, &code) {
                    let sample = code.split(result);
                    own[self.num_values] = sample.guards;
                    jacobians[point * (num_entries + self.num_variables)..][..num_entries]
                        .copy_from_slice(&sample.jacobian[..num_entries]);
                }
            }
            for (fork @ (_, decision, outcome), points) in departures {
                let outcomes = [&path.outcomes[..decision], &[f64::from_bits(outcome)]].concat();
                pending.push((fork, outcomes, points));
            }
        }
        Ok(())
    }
}
