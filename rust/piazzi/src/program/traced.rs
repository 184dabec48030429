//! Compiles and runs a segment of traced residual blocks.

use super::evaluator::{Output, Point};
use super::segment::{ManifoldClass, Role, Segment};
use crate::error::Result;
use crate::expr::{Graph, JacobianTape, LANES, Machine, NodeId, Tape};
use crate::model::{Group, Manifold};
use crate::runtime::simd::add_scaled;
use rustc_hash::FxHashMap;
use std::ops::Range;

/// Where a stretch of the tape's inputs comes from.
#[derive(Clone, Copy, PartialEq)]
enum Origin {
    Argument(usize),
    PlusJacobian(usize),
    Data,
    /// The constants in which the members' costs differ.
    Constants,
}

/// For each origin that a tape reads, the register of each value.
type Loads = Vec<(Origin, Vec<Option<u32>>)>;

pub(super) struct TracedKernel {
    values: Tape,
    value_loads: Loads,
    derivatives: JacobianTape,
    derivative_loads: Loads,
    /// The registers of the Jacobian, in the order in which it is stored.
    by_cell: Vec<u32>,
    origins: Vec<(Origin, Range<usize>)>,
    /// Each variable argument with its columns of the Jacobian.
    cells: Vec<(usize, Range<usize>)>,
    /// For each member, its values of the constants that vary.
    constants: Vec<f64>,
    pub calls_out: bool,
}

/// A graph under construction, with the origins of its inputs.
struct Builder {
    graph: Graph,
    origins: Vec<(Origin, Range<usize>)>,
}

impl Builder {
    fn inputs(&mut self, origin: Origin, len: usize) -> Vec<NodeId> {
        let start = self.origins.last().map_or(0, |(_, range)| range.end);
        self.origins.push((origin, start..start + len));
        (start..start + len).map(|input| self.graph.input(input)).collect()
    }

    fn loads(&self, tape: &Tape) -> Loads {
        let registers = tape.input_registers(self.origins.last().map_or(0, |(_, range)| range.end));
        let load = |(origin, range): &(Origin, Range<usize>)| {
            let used = registers[range.clone()].iter().rposition(Option::is_some)?;
            Some((*origin, registers[range.start..=range.start + used].to_vec()))
        };
        self.origins.iter().filter_map(load).collect()
    }
}

impl TracedKernel {
    pub fn new(group: &Group, segment: &Segment, classes: &[ManifoldClass]) -> Result<Self> {
        let shape = group.cost().shape();
        let function = |position: usize| {
            &group.runs[segment.run(position)]
                .cost
                .function()
                .expect("a traced group has traced costs")
                .traced
        };
        let mut builder = Builder { graph: Graph::new(), origins: Vec::new() };
        let sizes = shape.parameter_block_sizes.iter().enumerate();
        let arguments: Vec<Vec<NodeId>> = sizes
            .map(|(argument, &size)| builder.inputs(Origin::Argument(argument), size))
            .collect();
        let inputs = [arguments.concat(), builder.inputs(Origin::Data, shape.data_size)].concat();

        // Constants that all members share are folded in. The others become inputs.
        let (mut columns, mut slots) = (FxHashMap::<Vec<u64>, usize>::default(), Vec::new());
        let place_of = |slot: usize| {
            let column = || {
                (0..segment.runs.len()).map(|position| function(position).constants[slot].to_bits())
            };
            let first = function(0).constants[slot];
            if column().all(|bits| bits == first.to_bits()) {
                return Err(first);
            }
            Ok(*columns.entry(column().collect()).or_insert_with(|| {
                slots.push(slot);
                slots.len() - 1
            }))
        };
        let places: Vec<Result<usize, f64>> =
            (0..function(0).constants.len()).map(place_of).collect();
        let varying = builder.inputs(Origin::Constants, slots.len());
        let constant_nodes: Vec<NodeId> = places
            .iter()
            .map(|place| {
                place.map_or_else(|value| builder.graph.constant(value), |place| varying[place])
            })
            .collect();
        let constants = (0..segment.runs.len())
            .flat_map(|position| slots.iter().map(move |&slot| function(position).constants[slot]))
            .collect();
        let residuals = builder.graph.import(&function(0).trace, &inputs, &constant_nodes)?;

        let (mut seeds, mut cells) = (Vec::new(), Vec::<Range<usize>>::new());
        for &argument in &segment.cell_order {
            let (first, block) = (cells.last().map_or(0, |cell| cell.end), &arguments[argument]);
            let Role::Curved(class) = segment.roles[argument] else {
                seeds.extend(
                    (first as u32..)
                        .zip(block)
                        .map(|(column, &input)| (input, vec![(column, Graph::ONE)])),
                );
                cells.push(first..first + block.len());
                continue;
            };
            let ManifoldClass { tangent_size, entries } = &classes[class as usize];
            let loaded = builder.inputs(Origin::PlusJacobian(argument), entries.len());
            let nodes: Vec<NodeId> = entries
                .iter()
                .zip(loaded)
                .map(|(entry, input)| {
                    entry.map_or(input, |bits| builder.graph.constant(f64::from_bits(bits)))
                })
                .collect();
            for (&input, row) in block.iter().zip(nodes.chunks(*tangent_size)) {
                seeds.push((
                    input,
                    (first as u32..)
                        .zip(row.iter().copied())
                        .filter(|&(_, entry)| entry != Graph::ZERO)
                        .collect(),
                ));
            }
            cells.push(first..first + tangent_size);
        }
        let width = cells.last().map_or(0, |cell| cell.end);
        let is_shared = |argument: usize| {
            (1..segment.members.len()).all(|position| {
                segment.argument(position, argument) == segment.argument(0, argument)
            })
        };
        let shared: Vec<bool> = (0..arguments.len()).map(is_shared).collect();
        let origins = builder.origins.clone();
        let is_uniform = |input: usize| match origins
            [origins.partition_point(|(_, range)| range.end <= input)]
        .0
        {
            Origin::Argument(argument) | Origin::PlusJacobian(argument) => shared[argument],
            Origin::Data | Origin::Constants => false,
        };
        let values = Tape::compile(&builder.graph, &residuals, &[], is_uniform);
        let derivatives =
            JacobianTape::compile(&mut builder.graph, &residuals, &seeds, width, is_uniform)?;
        let by_cell = cells
            .iter()
            .flat_map(|cell| {
                derivatives.jacobian().chunks(width).flat_map(|row| &row[cell.clone()])
            })
            .copied()
            .collect();
        Ok(Self {
            value_loads: builder.loads(&values),
            values,
            derivative_loads: builder.loads(&derivatives.tape),
            derivatives,
            by_cell,
            origins,
            cells: segment.cell_order.iter().copied().zip(cells).collect(),
            constants,
            calls_out: !function(0).trace.calls.is_empty(),
        })
    }

    /// Whether evaluating it may call the `plus` of its blocks' manifolds.
    pub fn has_guards(&self) -> bool {
        self.derivatives.has_guards()
    }

    /// Evaluates the members at `positions` into their rows of `output`.
    pub fn run(
        &self,
        point: &Point,
        segment: &Segment,
        positions: Range<usize>,
        machine: &mut Machine,
        output: &mut Output,
    ) -> Result<()> {
        let program = point.evaluator.program;
        let with_jacobian = output.values.is_some();
        let (tape, loads) = match with_jacobian {
            true => (&self.derivatives.tape, &self.derivative_loads),
            false => (&self.values, &self.value_loads),
        };
        let residuals = &tape.outputs()[..self.values.outputs().len()];
        let lanes = machine.prepare(tape, positions.len())?;
        let mut starts = [[0; LANES]; 2];
        for first in positions.clone().step_by(lanes) {
            let active = lanes.min(positions.end - first);
            let [starts, value_starts] = starts.each_mut().map(|starts| &mut starts[..active]);
            for (origin, registers) in loads {
                let source = self.locate(point, segment, *origin, first, starts);
                machine.gather(registers, source, starts);
            }
            machine.run(tape, active)?;
            if with_jacobian {
                self.derivatives.correct_at_guards(
                    machine,
                    active,
                    &mut |lane, step, inputs| {
                        self.displace(point, segment, first + lane, step, inputs)
                    },
                )?;
            }
            for ((start, value_start), &row) in
                starts.iter_mut().zip(value_starts.iter_mut()).zip(&segment.rows[first..])
            {
                let row = program.structure.row(row as usize);
                (*start, *value_start) =
                    (row.first_residual - output.first_residual, row.first_value);
            }
            machine.scatter(residuals, output.residuals, starts);
            if let Some(values) = &mut output.values {
                machine.scatter(&self.by_cell, values, value_starts);
            }
        }
        Ok(())
    }

    /// The array that holds the inputs from `origin`. Sets `starts` to where they start in it for
    /// the members from position `first` on.
    #[inline(always)]
    fn locate<'a>(
        &'a self,
        point: &'a Point,
        segment: &Segment,
        origin: Origin,
        first: usize,
        starts: &mut [usize],
    ) -> &'a [f64] {
        let program = point.evaluator.program;
        let blocks = |argument: usize| {
            segment.arguments[first * segment.roles.len() + argument..]
                .iter()
                .step_by(segment.roles.len())
                .map(|&block| block as usize)
        };
        match origin {
            Origin::Argument(argument) if segment.roles[argument] == Role::Constant => {
                fill(starts, blocks(argument), &point.evaluator.parameters.values)
            }
            Origin::Argument(argument) => fill(
                starts,
                blocks(argument).map(|column| program.state_starts[column] as usize),
                point.state,
            ),
            Origin::PlusJacobian(argument) => fill(
                starts,
                blocks(argument).map(|column| program.jacobian_starts[column]),
                point.plus_jacobians,
            ),
            Origin::Data => {
                let group = &point.evaluator.residuals.groups[&segment.group];
                let size = group.cost().shape().data_size;
                let members = segment.members[first..].iter();
                fill(starts, members.map(|&member| member as usize * size), &group.data)
            }
            Origin::Constants => {
                let count = self.constants.len() / segment.members.len();
                fill(starts, (first..).map(|position| position * count), &self.constants)
            }
        }
    }

    /// Sets the tape's `inputs` to those of the member at `position` after `step` in its columns.
    fn displace(
        &self,
        point: &Point,
        segment: &Segment,
        position: usize,
        step: &[f64],
        inputs: &mut [f64],
    ) -> Result<()> {
        for (origin, range) in &self.origins {
            let mut start = [0];
            let source = self.locate(point, segment, *origin, position, &mut start);
            inputs[range.clone()].copy_from_slice(&source[start[0]..][..range.len()]);
        }
        let range_of = |wanted: Origin| {
            self.origins
                .iter()
                .find(|(origin, _)| *origin == wanted)
                .map_or(0..0, |(_, range)| range.clone())
        };
        for (argument, columns) in &self.cells {
            let step = &step[columns.clone()];
            if step.iter().all(|&entry| entry == 0.0) {
                continue;
            }
            let block = &mut inputs[range_of(Origin::Argument(*argument))];
            let Some(manifold) =
                point.evaluator.program.manifold(segment.argument(position, *argument))
            else {
                add_scaled(block, 1.0, step);
                continue;
            };
            let x = block.to_vec();
            manifold.plus(&x, step, block)?;
            chart_jacobian(
                manifold,
                &x,
                step,
                &mut inputs[range_of(Origin::PlusJacobian(*argument))],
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
    starts.iter_mut().zip(places).for_each(|(start, place)| *start = place);
    source
}
