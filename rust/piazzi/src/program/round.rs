//! Evaluates the rows of many parts together, each part at a point of its own.
//!
//! A part of a few rows would leave most lanes of the tape idle. So parts only ask for an evaluation,
//! and a round then serves all requests in one pass over each segment.

use super::evaluator::{ProgramEvaluator, robustify};
use super::inputs::Output;
use super::plan::Program;
use super::segment::{Placement, Segment};
use piazzi_base::error::Result;
use piazzi_base::memory::Buffer;
use piazzi_base::simd::simd;
use piazzi_base::vectors::dot;
use piazzi_expr::Machine;
use piazzi_linear::Row;
use std::ops::Range;

/// Consecutive members of a segment that are in one part.
#[derive(Clone, Default)]
struct Piece {
    segment: usize,
    positions: Range<usize>,
}

/// The rows of each part of a program. A part's residuals, and its Jacobian's values, are those of one
/// row block after another.
pub(crate) struct PartRows {
    /// The first piece of each part, and the end.
    starts: Vec<usize>,
    pieces: Vec<Piece>,
}

impl PartRows {
    /// `part_of` gives the part of each column block.
    pub fn new(program: &Program, num_parts: usize, part_of: &[u32]) -> Self {
        let mut pieces = Vec::new();
        for (index, segment) in program.segments.iter().enumerate() {
            let argument = segment.cell_order[0];
            let part = |position: usize| part_of[segment.argument(position, argument)];
            let mut start = 0;
            for end in 1..=segment.members.len() {
                if end == segment.members.len() || part(end) != part(start) {
                    pieces.push((
                        part(start) as usize,
                        Piece { segment: index, positions: start..end },
                    ));
                    start = end;
                }
            }
        }
        pieces.sort_by_key(|(part, _)| *part);
        let mut starts = vec![0; num_parts + 1];
        pieces.iter().enumerate().for_each(|(index, (part, _))| starts[part + 1] = index + 1);
        Self { starts, pieces: pieces.into_iter().map(|(_, piece)| piece).collect() }
    }

    fn pieces(&self, part: usize) -> &[Piece] {
        &self.pieces[self.starts[part]..self.starts[part + 1]]
    }

    /// The row blocks of a part, placed within its own residuals and values.
    pub fn rows<'a>(&'a self, program: &'a Program, part: usize) -> impl Iterator<Item = Row<'a>> {
        let mut first_residual = 0;
        let mut first_value = 0;
        let members =
            |piece: &'a Piece| piece.positions.clone().map(|position| (piece.segment, position));
        self.pieces(part).iter().flat_map(members).map(move |(segment, position)| {
            let row = program.structure.row(program.segments[segment].rows[position] as usize);
            let placed = row.placed(first_residual, first_value);
            first_residual += row.height;
            first_value += program.segments[segment].row_len;
            placed
        })
    }

    /// The cost of a part. If its Jacobian `values` are given, corrects them and the residuals for the losses.
    pub fn robustify(
        &self,
        evaluator: ProgramEvaluator,
        part: usize,
        mut residuals: &mut [f64],
        mut values: Option<&mut [f64]>,
    ) -> Result<f64> {
        let mut cost = 0.0;
        for Piece { segment, positions } in self.pieces(part) {
            let segment = &evaluator.program.segments[*segment];
            let Segment { height, row_len: num_values, .. } = *segment;
            let runs = &evaluator.residuals.groups[&segment.group].runs;
            let residuals = residuals.split_off_mut(..positions.len() * height).unwrap_or_default();
            let mut values = values
                .as_mut()
                .and_then(|values| values.split_off_mut(..positions.len() * num_values));
            if segment.runs.len() == 1 && runs[segment.run(0)].loss.is_none() {
                cost += dot(residuals, residuals) / 2.0;
                continue;
            }
            let row = evaluator.program.structure.row(segment.rows[0] as usize);
            simd!(|_| {
                for (position, residuals) in
                    positions.clone().zip(residuals.chunks_exact_mut(height))
                {
                    let values =
                        values.as_mut().and_then(|values| values.split_off_mut(..num_values));
                    cost += robustify(
                        runs[segment.run(position)].loss.as_deref(),
                        None,
                        evaluator.least_stiffness,
                        row,
                        residuals,
                        values,
                    )?;
                }
                Ok::<_, piazzi_base::error::Error>(())
            })?;
        }
        Ok(cost)
    }
}

/// Where a round keeps the results of one request.
#[derive(Clone, Default)]
pub(crate) struct Slice {
    pub residuals: Range<usize>,
    pub values: Range<usize>,
}

/// The memory of the rounds of one thread.
#[derive(Default)]
pub(crate) struct Round {
    /// Before losses. They stay until the next round is evaluated.
    pub residuals: Buffer,
    pub values: Buffer,
    /// What has been handed out of both.
    last: Slice,
    /// The members to evaluate, by segment.
    queues: Vec<Vec<Placement>>,
    machine: Machine,
}

impl Round {
    pub fn clear(&mut self) {
        self.last = Slice::default();
    }

    /// Sets room aside for the results of a part. All room is booked before any evaluation.
    pub fn book(&mut self, program: &Program, rows: &PartRows, part: usize) -> Slice {
        let Slice { residuals, values } = &mut self.last;
        residuals.start = residuals.end;
        values.start = values.end;
        for piece in rows.pieces(part) {
            residuals.end += piece.positions.len() * program.segments[piece.segment].height;
            values.end += piece.positions.len() * program.segments[piece.segment].row_len;
        }
        self.last.clone()
    }

    /// Evaluates each of the `requests`, a part and its room, at the program's `state`.
    pub fn evaluate<'a>(
        &mut self,
        evaluator: ProgramEvaluator,
        rows: &PartRows,
        requests: impl Iterator<Item = (usize, &'a Slice)>,
        state: &[f64],
        plus_jacobians: Option<&[f64]>,
    ) -> Result<()> {
        let segments = &evaluator.program.segments;
        self.residuals.ensure(self.last.residuals.end.next_power_of_two(), "the residuals")?;
        self.values.ensure(self.last.values.end.next_power_of_two(), "the Jacobian")?;
        self.queues.resize_with(segments.len(), Vec::new);
        self.queues.iter_mut().for_each(Vec::clear);
        for (part, slice) in requests {
            let mut first_residual = slice.residuals.start;
            let mut first_value = slice.values.start;
            for Piece { segment, positions } in rows.pieces(part) {
                let len = positions.len();
                self.queues[*segment].push(Placement {
                    position: positions.start,
                    len,
                    first_residual,
                    first_value,
                });
                first_residual += len * segments[*segment].height;
                first_value += len * segments[*segment].row_len;
            }
        }
        let busy = || self.queues.iter().enumerate().filter(|(_, queue)| !queue.is_empty());
        let with_jacobians = plus_jacobians.is_some();
        let point = evaluator.point_with_stages(
            state,
            plus_jacobians.unwrap_or_default(),
            with_jacobians,
            |stage| {
                stage.is_whole && busy().any(|(segment, _)| segments[segment].group == stage.group)
            },
        )?;
        let mut output = Output {
            residuals: &mut self.residuals,
            values: with_jacobians.then_some(&mut self.values),
        };
        busy().try_for_each(|(segment, queue)| {
            point.evaluate_members(segment, queue, &mut self.machine, &mut output)
        })
    }
}
