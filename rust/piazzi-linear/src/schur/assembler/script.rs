//! Plans where each product of an assembly goes.
//!
//! `FᵀF` is added row by row. `WᵀW` is added for a *bundle* of consecutive leading blocks at a time: first their
//! `W` are computed, and then each block of `S` gets all their products in one sum. Points that follow one another
//! are mostly seen by the same cameras, so a block is loaded and stored once for many products.

use super::Keep;
use crate::matrix::kernels::tiled_len;
use crate::matrix::stripes::RowRun;
use crate::matrix::structure::Structure;
use crate::matrix::symmetric::PatternBuilder;
use piazzi_base::error::{Error, Result};
use piazzi_base::memory::reserve;
use std::ops::Range;

/// Marks a product that is left out.
pub(super) const SKIP: u32 = u32::MAX;

/// The most leading blocks in a bundle: one for each bit of [`Stack::members`].
const BUNDLE_LEN: usize = u64::BITS as usize;

/// Up to this many stacks, it is quicker to try each pair than to go through the cells of their members.
const FEW_STACKS: usize = BUNDLE_LEN;

const PURPOSE: &str = "the plan of the normal equations; ITERATIVE_SCHUR and CGNR need less";

/// Leading blocks of one size and one chunk.
pub(super) struct Bundle {
    pub leading: Range<usize>,
    pub num_stacks: usize,
    pub num_batches: usize,
    /// The number of values in all its stacks, and in those that are summed, which come first.
    pub len: usize,
    pub summed_len: usize,
}

/// The blocks of `W` that one `F` block has in a bundle, one after another.
#[derive(Clone, Copy)]
pub(super) struct Stack {
    /// A bit for each leading block that it meets.
    pub members: u64,
    pub start: u32,
    pub width: u32,
}

/// Where a cell's block of `W` starts, and in the highest bit whether its stack has a block that several cells add
/// to. Only such stacks are cleared first.
#[derive(Clone, Copy)]
pub(super) struct Coupling(u32);

impl Coupling {
    const IS_SUMMED: u32 = 1 << 31;

    #[inline(always)]
    pub fn start(self) -> usize {
        (self.0 & !Self::IS_SUMMED) as usize
    }

    #[inline(always)]
    pub fn is_summed(self) -> bool {
        self.0 >= Self::IS_SUMMED
    }
}

impl Stack {
    /// Where the block of the member with this bit starts. Each has `len` values.
    #[inline(always)]
    pub fn start_of(self, bit: u64, len: usize) -> usize {
        let earlier = (self.members & (bit - 1)).count_ones() as usize;
        self.start as usize + earlier * len
    }
}

/// The products of two stacks of a bundle, and the offset of their block of `S`.
#[derive(Clone, Copy)]
pub(super) struct Sum {
    pub left: u32,
    pub right: u32,
    pub offset: u32,
}

/// Each list is read from start to end, in step with the rows.
#[derive(Default)]
pub(super) struct Script {
    /// For each row and each pair of its `F` cells, the offset of their product.
    pub offsets: Vec<u32>,
    pub bundles: Vec<Bundle>,
    pub stacks: Vec<Stack>,
    pub sums: Vec<Sum>,
    /// The lengths of the batches of a bundle's sums that have one shape.
    pub batches: Vec<u32>,
    /// For each `F` cell of an eliminated row.
    pub couplings: Vec<Coupling>,
}

/// Writes the script of some chunks, and the pattern of the blocks that it names.
pub(super) struct Planner<'a> {
    structure: &'a Structure,
    /// The first `F` block.
    first: u32,
    keep: Keep<'a>,
    script: Script,
    builder: PatternBuilder,
    /// For each `F` block, its stack in the current bundle, if `blocks` agrees.
    stack_of: Vec<u32>,
    /// The `F` block of each stack, and whether a member meets it more than once.
    blocks: Vec<u32>,
    are_summed: Vec<bool>,
    /// The stack of each `F` cell of the bundle, and where the cells of each leading block start.
    cells: Vec<u32>,
    cell_starts: Vec<usize>,
}

/// The set bits of a word, each as a word of its own.
#[inline(always)]
pub(super) fn bits(mut word: u64) -> impl Iterator<Item = u64> + Clone {
    std::iter::from_fn(
        #[inline(always)]
        move || {
            let lowest = word & word.wrapping_neg();
            word ^= lowest;
            (lowest != 0).then_some(lowest)
        },
    )
}

impl<'a> Planner<'a> {
    /// `sizes` are those of the `F` blocks.
    pub fn new(structure: &'a Structure, sizes: &[usize], keep: Keep<'a>) -> Self {
        let first = (structure.num_column_blocks() - sizes.len()) as u32;
        Self {
            structure,
            first,
            keep,
            script: Script::default(),
            builder: PatternBuilder::new(sizes),
            stack_of: vec![0; if first == 0 { 0 } else { sizes.len() }],
            blocks: Vec::new(),
            are_summed: Vec::new(),
            cells: Vec::new(),
            cell_starts: Vec::new(),
        }
    }

    pub fn plan(mut self, chunks: Range<usize>) -> Result<(Script, PatternBuilder)> {
        let structure = self.structure;
        let num_rows = structure.span(&chunks).rows.len();
        let (offsets_per_row, couplings_per_row) = if self.first == 0 { (4, 0) } else { (1, 1) };
        reserve(&mut self.script.offsets, offsets_per_row * num_rows, PURPOSE)?;
        reserve(&mut self.script.couplings, couplings_per_row * num_rows, PURPOSE)?;
        for chunk in &structure.chunks[chunks] {
            let mut leading = if self.first > 0 { chunk.leading.clone() } else { 0..0 };
            self.rows(chunk.rows.clone(), usize::from(!leading.is_empty()))?;
            while !leading.is_empty() {
                let size = structure.column_range(leading.start).len();
                let is_alike = |&block: &usize| structure.column_range(block).len() == size;
                let len = leading.clone().take(BUNDLE_LEN).take_while(is_alike).count();
                self.bundle(leading.start..leading.start + len, size)?;
                leading.start += len;
            }
            self.builder.check_size()?;
        }
        Ok((self.script, self.builder))
    }

    /// The products within each row, leaving out its first `skipped` cells.
    fn rows(&mut self, rows: Range<usize>, skipped: usize) -> Result<()> {
        let structure = self.structure;
        let mut row = rows.start;
        for run in structure.runs(rows) {
            reserve(&mut self.script.offsets, run.len * (run.arity - skipped).pow(2), PURPOSE)?;
            for blocks in run.rows() {
                let is_dropped = matches!(self.keep, Keep::Rows(kept) if !kept[row]);
                row += 1;
                for &b in &blocks[skipped..] {
                    for &a in &blocks[skipped..] {
                        let offset = if a > b || is_dropped { SKIP } else { self.offset(a, b) };
                        self.script.offsets.push(offset);
                    }
                }
            }
        }
        Ok(())
    }

    fn bundle(&mut self, leading: Range<usize>, size: usize) -> Result<()> {
        let first_stack = self.script.stacks.len();
        self.find_stacks(leading.clone());
        let stacks = &mut self.script.stacks[first_stack..];
        let mut len = 0;
        let mut summed_len = 0;
        for is_summed in [true, false] {
            summed_len = len;
            for (stack, _) in
                stacks.iter_mut().zip(&self.are_summed).filter(|(_, is)| **is == is_summed)
            {
                stack.start = len as u32;
                len += stack.members.count_ones() as usize * size * stack.width as usize;
            }
        }
        if len.max(leading.len() * tiled_len(size, size)) >= Coupling::IS_SUMMED as usize {
            return Err(Error::TooLarge(
                "the eliminated blocks are too large; use SPARSE_NORMAL_CHOLESKY".into(),
            ));
        }
        reserve(&mut self.script.couplings, self.cells.len(), PURPOSE)?;
        // The members come in order, so each stack's next block follows its last.
        let mut filled: Vec<_> = stacks.iter().map(|stack| (usize::MAX, stack.start)).collect();
        for (member, ends) in self.cell_starts.windows(2).enumerate() {
            self.script.couplings.extend(self.cells[ends[0]..ends[1]].iter().map(|&stack| {
                let len = size as u32 * stacks[stack as usize].width;
                let (last_member, end) = &mut filled[stack as usize];
                *end += len * u32::from(std::mem::replace(last_member, member) != member);
                Coupling(
                    (*end - len)
                        | (u32::from(self.are_summed[stack as usize]) * Coupling::IS_SUMMED),
                )
            }));
        }
        let first_sum = self.script.sums.len();
        self.find_sums(first_stack)?;
        let Script { stacks, sums, batches, bundles, .. } = &mut self.script;
        let stacks = &stacks[first_stack..];
        let sums = &mut sums[first_sum..];
        let first_batch = batches.len();
        if stacks.iter().all(|stack| stack.width == stacks[0].width) {
            batches.extend((!sums.is_empty()).then_some(sums.len() as u32));
        } else {
            let shape = |sum: &Sum| [sum.left, sum.right].map(|stack| stacks[stack as usize].width);
            sums.sort_by_key(shape);
            batches
                .extend(sums.chunk_by(|a, b| shape(a) == shape(b)).map(|batch| batch.len() as u32));
        }
        bundles.push(Bundle {
            leading,
            num_stacks: stacks.len(),
            num_batches: batches.len() - first_batch,
            len,
            summed_len,
        });
        Ok(())
    }

    fn find_stacks(&mut self, leading: Range<usize>) {
        let structure = self.structure;
        let stacks = &mut self.script.stacks;
        let first_stack = stacks.len();
        self.blocks.clear();
        self.are_summed.clear();
        self.cells.clear();
        self.cell_starts.clear();
        self.cell_starts.push(0);
        let mut last_member = 0;
        for blocks in structure.runs(structure.rows_of_all_leading(&leading)).flat_map(RowRun::rows)
        {
            let member = blocks[0] as usize - leading.start;
            if std::mem::replace(&mut last_member, member) != member {
                self.cell_starts.push(self.cells.len());
            }
            for &other in &blocks[1..] {
                let stack = &mut self.stack_of[(other - self.first) as usize];
                if self.blocks.get(*stack as usize) != Some(&other) {
                    *stack = self.blocks.len() as u32;
                    self.blocks.push(other);
                    self.are_summed.push(false);
                    let width = structure.column_range(other as usize).len() as u32;
                    stacks.push(Stack { members: 0, start: 0, width });
                }
                let members = &mut stacks[first_stack + *stack as usize].members;
                self.are_summed[*stack as usize] |= *members >> member != 0;
                *members |= 1 << member;
                self.cells.push(*stack);
            }
        }
        self.cell_starts.push(self.cells.len());
    }

    /// Plans a sum for each two stacks that have a member in common.
    fn find_sums(&mut self, first_stack: usize) -> Result<()> {
        if matches!(self.keep, Keep::DiagonalBeforeElimination) {
            return Ok(());
        }
        let num_stacks = self.blocks.len();
        // For each stack, the last one that it was found to have a member in common with.
        let mut partners = vec![u32::MAX; num_stacks];
        let mut lefts = vec![0; num_stacks + 1];
        for right in 0..num_stacks as u32 {
            let members = self.script.stacks[first_stack + right as usize].members;
            partners[right as usize] = right;
            lefts[0] = right;
            let mut count = 1;
            let is_diagonal = matches!(self.keep, Keep::Diagonal);
            if num_stacks <= FEW_STACKS && !is_diagonal {
                for (left, stack) in (0..).zip(&self.script.stacks[first_stack..]) {
                    // Writing it in any case spares a branch that cannot be predicted.
                    lefts[count] = left;
                    let is_before = self.blocks[left as usize] < self.blocks[right as usize];
                    count += usize::from((stack.members & members != 0) & is_before);
                }
            } else if !is_diagonal {
                for member in bits(members).map(|bit| bit.trailing_zeros() as usize) {
                    for &left in &self.cells[self.cell_starts[member]..self.cell_starts[member + 1]]
                    {
                        lefts[count] = left;
                        count += usize::from(
                            std::mem::replace(&mut partners[left as usize], right) != right,
                        );
                    }
                }
            }
            reserve(&mut self.script.sums, count, PURPOSE)?;
            for &left in &lefts[..count] {
                let row = self.blocks[left as usize];
                let column = self.blocks[right as usize];
                let offset = if row <= column { self.offset(row, column) } else { SKIP };
                self.script.sums.extend((offset != SKIP).then_some(Sum { left, right, offset }));
            }
        }
        Ok(())
    }

    #[inline(always)]
    fn offset(&mut self, row: u32, column: u32) -> u32 {
        let row = row - self.first;
        let column = column - self.first;
        let is_kept = match self.keep {
            Keep::All | Keep::Rows(_) => true,
            Keep::Diagonal | Keep::DiagonalBeforeElimination => row == column,
            Keep::Blocks(kept) => row == column || kept(row, column),
        };
        if is_kept { self.builder.offset(row, column) } else { SKIP }
    }
}
