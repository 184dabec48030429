//! Runs a segment of traced residual blocks.

use super::inputs::{Inputs, Output, find_curved};
use super::segment::{Placement, Role, Segment};
use crate::modelling::{Group, Manifold, Stretch};
use piazzi_base::error::Result;
use piazzi_base::simd::simd;
use piazzi_base::vectors::add_scaled;
use piazzi_expr::{
    Chart, Function, JacobianTape, LANES, Machine, NativeCode, Tape, Transfers, Variable, Variant,
};
use rustc_hash::FxHashMap;
use std::ops::Range;
use std::sync::{Arc, OnceLock};

/// Where a stretch of the tape's inputs comes from.
#[derive(Clone, Copy, PartialEq)]
enum InputSource {
    Argument(usize),
    PlusJacobian(usize),
    Data(Stretch),
    /// The constants in which the members' costs differ.
    Constants,
}

/// For each origin that a tape reads, the register of each value.
type Loads = Vec<(InputSource, Vec<Option<u32>>)>;

pub(super) struct TracedKernel {
    function: Arc<Function>,
    variant: Variant,
    /// The machine code for values alone and with derivatives, made when it is first needed.
    native: [OnceLock<Arc<Option<NativeCode>>>; 2],
    values: Arc<Tape>,
    value_loads: Loads,
    derivatives: Arc<JacobianTape>,
    derivative_loads: Loads,
    /// The registers of the Jacobian, in the order in which it is stored.
    by_cell: Vec<u32>,
    origins: Origins,
    /// Each variable argument with its columns of the Jacobian.
    cells: Vec<(usize, Range<usize>)>,
    /// For each member, its values of the constants that vary.
    constants: Vec<f64>,
}

/// The members of one run of a tape: the fields of their [`Placement`]s.
struct Lanes {
    len: usize,
    positions: [usize; LANES],
    residual_starts: [usize; LANES],
    value_starts: [usize; LANES],
}

impl Lanes {
    fn extend(&mut self, segment: &Segment, members: Placement) {
        let lanes = self.len..self.len + members.len;
        simd!(|_| {
            count_up(&mut self.positions[lanes.clone()], members.position, 1);
            count_up(
                &mut self.residual_starts[lanes.clone()],
                members.first_residual,
                segment.height,
            );
            count_up(&mut self.value_starts[lanes.clone()], members.first_value, segment.row_len);
        });
        self.len = lanes.end;
    }
}

#[inline(always)]
fn count_up(target: &mut [usize], first: usize, step: usize) {
    let mut next = first;
    for entry in target {
        *entry = next;
        next += step;
    }
}

/// The origins of a tape's inputs, in order.
#[derive(Default)]
struct Origins(Vec<(InputSource, Range<usize>)>);

impl Origins {
    fn len(&self) -> usize {
        self.0.last().map_or(0, |(_, range)| range.end)
    }

    /// Appends `len` inputs, and returns them.
    fn push(&mut self, origin: InputSource, len: usize) -> Range<usize> {
        let inputs = self.len()..self.len() + len;
        self.0.push((origin, inputs.clone()));
        inputs
    }

    fn inputs_of(&self, wanted: InputSource) -> Range<usize> {
        let found = self.0.iter().find(|(origin, _)| *origin == wanted);
        found.map_or(0..0, |(_, range)| range.clone())
    }

    fn loads(&self, tape: &Tape) -> Loads {
        let registers = tape.input_registers(self.len());
        let load = |(origin, range): &(InputSource, Range<usize>)| {
            let used = registers[range.clone()].iter().rposition(Option::is_some)?;
            Some((*origin, registers[range.start..=range.start + used].to_vec()))
        };
        self.0.iter().filter_map(load).collect()
    }
}

/// Finds the constants in which `functions`, which have one trace, differ. Returns them as
/// [`Variant::varying`], and each function's values of them. Constants that are always equal share a place.
fn varying_constants(functions: &[&Arc<Function>]) -> (Vec<Option<usize>>, Vec<f64>) {
    if functions.iter().all(|function| Arc::ptr_eq(function, functions[0])) {
        return Default::default();
    }
    let mut places = FxHashMap::<Vec<u64>, usize>::default();
    let mut slots = Vec::new();
    let place_of = |slot: usize| {
        let column = || functions.iter().map(|function| function.traced.constants[slot].to_bits());
        let first = functions[0].traced.constants[slot].to_bits();
        column().any(|bits| bits != first).then(|| {
            *places.entry(column().collect()).or_insert_with(|| {
                slots.push(slot);
                slots.len() - 1
            })
        })
    };
    let varying = (0..functions[0].traced.constants.len()).map(place_of).collect();
    let values = functions
        .iter()
        .flat_map(|function| slots.iter().map(|&slot| function.traced.constants[slot]));
    (varying, values.collect())
}

impl TracedKernel {
    pub fn new(group: &Group, segment: &Segment, charts: &[Chart]) -> Result<Self> {
        let function = |&run: &u32| {
            group.runs[run as usize].cost.function().expect("a traced group has traced costs")
        };
        let functions: Vec<&Arc<Function>> = segment.runs.iter().map(function).collect();
        let (varying, constants) = varying_constants(&functions);
        let mut variant = Variant { varying, ..Variant::default() };

        let mut origins = Origins::default();
        for (argument, &size) in group.cost().shape().parameter_block_sizes.iter().enumerate() {
            let inputs = origins.push(InputSource::Argument(argument), size);
            let first = segment.argument(0, argument);
            if (1..segment.members.len())
                .all(|position| segment.argument(position, argument) == first)
            {
                variant.uniform.push(inputs);
            }
        }
        for stretch in group.data.stretches() {
            let inputs = origins.push(InputSource::Data(stretch), stretch.len);
            if stretch.is_shared && group.runs.len() == 1 {
                variant.uniform.push(inputs);
            }
        }
        origins.push(InputSource::Constants, variant.num_varying());
        let mut cells = Vec::new();
        let mut width = 0;
        for &argument in &segment.cell_order {
            let mut variable = Variable::flat(origins.0[argument].1.clone());
            if let Role::Curved(chart) = segment.roles[argument] {
                let chart = &charts[chart as usize];
                origins.push(InputSource::PlusJacobian(argument), chart.entries.len());
                variable.chart = Some(chart.clone());
            }
            cells.push((argument, width..width + variable.num_columns()));
            width += variable.num_columns();
            variant.variables.push(variable);
        }

        let values = functions[0].compile(&Variant { variables: Vec::new(), ..variant.clone() })?;
        let derivatives = functions[0].compile_jacobian(&variant)?;
        let by_cell = cells
            .iter()
            .flat_map(|(_, cell)| {
                derivatives.jacobian().chunks(width).flat_map(|row| &row[cell.clone()])
            })
            .copied()
            .collect();
        Ok(Self {
            function: functions[0].clone(),
            variant,
            native: Default::default(),
            value_loads: origins.loads(&values),
            values,
            derivative_loads: origins.loads(&derivatives.tape),
            derivatives,
            by_cell,
            origins,
            cells,
            constants,
        })
    }

    /// Whether evaluating it may call the `plus` of its blocks' manifolds.
    pub fn has_guards(&self) -> bool {
        self.derivatives.has_guards()
    }

    fn tape(&self, with_jacobian: bool) -> (&Tape, &Loads) {
        match with_jacobian {
            true => (&self.derivatives.tape, &self.derivative_loads),
            false => (&self.values, &self.value_loads),
        }
    }

    fn residuals(&self, with_jacobian: bool) -> &[u32] {
        &self.tape(with_jacobian).0.outputs()[..self.values.outputs().len()]
    }

    /// The machine code, if the segment is large enough to repay it.
    pub fn native_code(&self, segment: &Segment, with_jacobian: bool) -> Option<&NativeCode> {
        if segment.members.len() < NativeCode::WORTHWHILE_LANES
            || (with_jacobian && self.cells.is_empty())
        {
            return None;
        }
        let compile = || {
            let (tape, loads) = self.tape(with_jacobian);
            let mut variant = self.variant.clone();
            let mut transfers = Transfers {
                reads: loads.iter().map(|(_, registers)| registers.clone()).collect(),
                writes: vec![self.residuals(with_jacobian).to_vec()],
                kept: Vec::new(),
            };
            if with_jacobian {
                transfers.writes.push(self.by_cell.clone());
                transfers.kept.extend(self.derivatives.signature());
            } else {
                variant.variables.clear();
            }
            self.function.compile_native(&variant, tape, transfers).unwrap_or_default()
        };
        (**self.native[usize::from(with_jacobian)].get_or_init(compile)).as_ref()
    }

    /// Evaluates `members` into their places in `output`.
    pub fn run(
        &self,
        at: &Inputs,
        segment: &Segment,
        members: &[Placement],
        machine: &mut Machine,
        output: &mut Output,
    ) -> Result<()> {
        let with_jacobian = output.values.is_some();
        let mut remaining = members.iter().map(|run| run.len).sum();
        let width = machine.prepare(self.tape(with_jacobian).0, remaining)?;
        let native = self.native_code(segment, with_jacobian).filter(|_| width == LANES);
        let mut lanes = Lanes {
            len: 0,
            positions: [0; LANES],
            residual_starts: [0; LANES],
            value_starts: [0; LANES],
        };
        let mut members = members.iter().copied();
        let mut open = None;
        while remaining > 0 {
            lanes.len = 0;
            while lanes.len < width
                && let Some(run) = open.take().or_else(|| members.next())
            {
                let count = run.len.min(width - lanes.len);
                lanes.extend(segment, Placement { len: count, ..run });
                open = (count < run.len).then(|| segment.skip(run, count));
            }
            remaining -= lanes.len;
            if let Some(code) = native {
                self.run_native(code, at, segment, &lanes, machine, output)?;
                // Derivatives at guards are rare, and need all outputs in the registers.
                if !(with_jacobian && self.derivatives.is_on_guard(machine, lanes.len)) {
                    continue;
                }
            }
            self.interpret(at, segment, &lanes, machine, output)?;
        }
        Ok(())
    }

    #[cfg_attr(not(feature = "native-code"), allow(unused, reason = "no `NativeCode` exists"))]
    fn run_native(
        &self,
        code: &NativeCode,
        at: &Inputs,
        segment: &Segment,
        lanes: &Lanes,
        machine: &mut Machine,
        output: &mut Output,
    ) -> Result<()> {
        let (tape, loads) = self.tape(output.values.is_some());
        simd!(|_| {
            let mut starts = [0; LANES];
            let mut batch = code.batch(machine, lanes.len);
            for (origin, _) in loads {
                let source =
                    self.locate(at, segment, *origin, &lanes.positions[..lanes.len], &mut starts);
                batch.read(source, &starts);
            }
            batch.write(output.residuals, &lanes.residual_starts);
            if let Some(values) = &mut output.values {
                batch.write(values, &lanes.value_starts);
            }
            batch.run(tape)
        })
    }

    fn interpret(
        &self,
        at: &Inputs,
        segment: &Segment,
        lanes: &Lanes,
        machine: &mut Machine,
        output: &mut Output,
    ) -> Result<()> {
        let with_jacobian = output.values.is_some();
        let (tape, loads) = self.tape(with_jacobian);
        let positions = &lanes.positions[..lanes.len];
        let mut starts = [0; LANES];
        for (origin, registers) in loads {
            let source = self.locate(at, segment, *origin, positions, &mut starts);
            machine.gather(registers, source, &starts[..lanes.len]);
        }
        machine.run(tape, lanes.len)?;
        if let Some(values) = &mut output.values {
            self.derivatives.correct_at_guards(machine, lanes.len, &mut |lane, step, inputs| {
                self.displace(at, segment, positions[lane], step, inputs)
            })?;
            machine.scatter(&self.by_cell, values, &lanes.value_starts[..lanes.len]);
        }
        machine.scatter(
            self.residuals(with_jacobian),
            output.residuals,
            &lanes.residual_starts[..lanes.len],
        );
        Ok(())
    }

    /// The array that holds the inputs from `origin`. Sets `starts` to where they start in it for
    /// the members at `positions`.
    #[inline(always)]
    fn locate<'a>(
        &'a self,
        at: &'a Inputs,
        segment: &Segment,
        origin: InputSource,
        positions: &[usize],
        starts: &mut [usize],
    ) -> &'a [f64] {
        let positions = positions.iter().copied();
        let blocks = |argument: usize| {
            positions.clone().map(move |position| segment.argument(position, argument))
        };
        match origin {
            InputSource::Argument(argument) if segment.roles[argument] == Role::Constant => {
                fill(starts, blocks(argument), &at.parameters.values)
            }
            InputSource::Argument(argument) => fill(
                starts,
                blocks(argument).map(|column| at.state_starts[column] as usize),
                at.state,
            ),
            InputSource::PlusJacobian(argument) => fill(
                starts,
                blocks(argument).map(|column| at.jacobian_starts[column]),
                at.plus_jacobians,
            ),
            InputSource::Data(stretch) => {
                let group = &at.residuals.groups[&segment.group];
                if stretch.is_shared {
                    let runs = positions.map(|position| &group.runs[segment.run(position)]);
                    return fill(
                        starts,
                        runs.map(|run| run.first_shared + stretch.offset),
                        &group.data.shared,
                    );
                }
                let size = group.data.own_size;
                let members = positions.map(|position| segment.members[position] as usize);
                fill(starts, members.map(|member| member * size + stretch.offset), &group.data.own)
            }
            InputSource::Constants => {
                let count = self.constants.len() / segment.members.len();
                fill(starts, positions.map(|position| position * count), &self.constants)
            }
        }
    }

    /// Sets the tape's `inputs` to those of the member at `position` after `step` in its columns.
    fn displace(
        &self,
        at: &Inputs,
        segment: &Segment,
        position: usize,
        step: &[f64],
        inputs: &mut [f64],
    ) -> Result<()> {
        for (origin, range) in &self.origins.0 {
            let mut start = [0];
            let source = self.locate(at, segment, *origin, &[position], &mut start);
            inputs[range.clone()].copy_from_slice(&source[start[0]..][..range.len()]);
        }
        for (argument, columns) in &self.cells {
            let step = &step[columns.clone()];
            if step.iter().all(|&entry| entry == 0.0) {
                continue;
            }
            let block = &mut inputs[self.origins.inputs_of(InputSource::Argument(*argument))];
            let curved = find_curved(at.curved, segment.argument(position, *argument));
            let Some(manifold) = curved.map(|block| block.manifold.as_ref()) else {
                add_scaled(block, 1.0, step);
                continue;
            };
            let x = block.to_vec();
            manifold.plus(&x, step, block)?;
            chart_jacobian(
                manifold,
                &x,
                step,
                &mut inputs[self.origins.inputs_of(InputSource::PlusJacobian(*argument))],
            )?;
        }
        Ok(())
    }
}

/// The derivative of `plus(x, δ)` at `δ = step`, by central differences. The plus Jacobian at the new
/// point would not do: its basis of the tangent space may be quite another, as near a sphere's pole.
fn chart_jacobian(
    manifold: &dyn Manifold,
    x: &[f64],
    step: &[f64],
    jacobian: &mut [f64],
) -> Result<()> {
    // This balances truncation and rounding.
    let spacing = f64::EPSILON.cbrt();
    let mut delta = step.to_vec();
    let mut ends = [x.to_vec(), x.to_vec()];
    for column in 0..step.len() {
        for (end, offset) in ends.iter_mut().zip([spacing, -spacing]) {
            delta[column] = step[column] + offset;
            manifold.plus(x, &delta, end)?;
        }
        delta[column] = step[column];
        for row in 0..x.len() {
            jacobian[row * step.len() + column] = (ends[0][row] - ends[1][row]) / (2.0 * spacing);
        }
    }
    Ok(())
}

/// Fills `starts` with places in `source`, and returns that.
#[inline(always)]
fn fill<'a>(
    starts: &mut [usize],
    places: impl Iterator<Item = usize>,
    source: &'a [f64],
) -> &'a [f64] {
    for (start, place) in starts.iter_mut().zip(places) {
        *start = place;
    }
    source
}
