//! The data of a group of residual blocks. Values that many blocks share are stored once.

use piazzi_base::error::Result;
use piazzi_base::memory::reserve;
use piazzi_base::simd::specialize;
use std::ops::Range;

/// Some consecutive values of the data of several residual blocks.
#[derive(Clone, Copy, Debug)]
pub struct DataField<'a> {
    /// The number of values in each residual block.
    pub width: usize,
    /// Those of one block after another's, or just `width` values that all share.
    pub values: &'a [f64],
}

impl DataField<'_> {
    /// The data of `len` residual blocks, one after another.
    pub fn join(fields: &[Self], len: usize) -> Result<Vec<f64>> {
        let mut data = Data::new(fields.iter().map(|field| field.width).sum(), Vec::new());
        data.extend(fields, len)?;
        Ok(data.own)
    }

    fn is_shared(&self, num_blocks: usize) -> bool {
        self.values.len() < self.width * num_blocks
    }

    /// Where, within one block's data, the values are that `num_blocks` share.
    pub(super) fn shared_ranges(fields: &[Self], num_blocks: usize) -> Vec<Range<usize>> {
        let mut ranges = Vec::new();
        let mut start = 0;
        for field in fields {
            if field.is_shared(num_blocks) {
                ranges.push(start..start + field.width);
            }
            start += field.width;
        }
        ranges
    }
}

/// Consecutive values of a block's data that are stored together.
#[derive(Clone, Copy, PartialEq)]
pub(crate) struct Stretch {
    pub is_shared: bool,
    /// Where they start among the block's own values, or among those that it shares.
    pub offset: usize,
    pub len: usize,
}

#[derive(Default)]
pub(crate) struct Data {
    /// For each member, the `own_size` values that it does not share.
    pub own: Vec<f64>,
    pub own_size: usize,
    /// The other values, once for each call that added members.
    pub shared: Vec<f64>,
    /// Where those belong within a member's data.
    pub shared_ranges: Vec<Range<usize>>,
}

impl Data {
    /// No data yet, for members with `size` values each.
    pub fn new(size: usize, shared_ranges: Vec<Range<usize>>) -> Self {
        let mut data = Self { shared_ranges, ..Self::default() };
        data.own_size = size - data.shared_size();
        data
    }

    pub fn shared_size(&self) -> usize {
        self.shared_ranges.iter().map(Range::len).sum()
    }

    pub fn own_range(&self, member: usize) -> Range<usize> {
        member * self.own_size..(member + 1) * self.own_size
    }

    /// The stretches that make up a member's data, in order.
    pub fn stretches(&self) -> impl Iterator<Item = Stretch> {
        let size = self.own_size + self.shared_size();
        let mut own = 0;
        let mut shared = 0;
        let ranges = self.shared_ranges.iter().cloned().chain(std::iter::once(size..size));
        let pairs = ranges.flat_map(move |range| {
            let before = Stretch { is_shared: false, offset: own, len: range.start - own - shared };
            let after = Stretch { is_shared: true, offset: shared, len: range.len() };
            own += before.len;
            shared += after.len;
            [before, after]
        });
        pairs.filter(|stretch| stretch.len > 0)
    }

    /// Appends the data of a member, whose shared values start at `first_shared`, to `target`.
    pub fn append_to(&self, member: usize, first_shared: usize, target: &mut Vec<f64>) {
        for Stretch { is_shared, offset, len } in self.stretches() {
            let source = if is_shared {
                &self.shared[first_shared..]
            } else {
                &self.own[self.own_range(member)]
            };
            target.extend_from_slice(&source[offset..][..len]);
        }
    }

    /// Adds `len` members. If this keeps no values shared, each member gets a copy of those that are.
    /// Returns where their shared values start. After an error nothing has changed.
    pub fn extend(&mut self, fields: &[DataField], len: usize) -> Result<usize> {
        const PURPOSE: &str = "the data of the residual blocks";
        /// These stay in the cache while one field after another is put into them.
        const ROWS_PER_PASS: usize = 256;
        let shared_size = self.shared_size();
        reserve(&mut self.own, len.saturating_mul(self.own_size), PURPOSE)?;
        reserve(&mut self.shared, shared_size, PURPOSE)?;
        let first_shared = self.shared.len();
        let stays_shared = |field: &&DataField| shared_size > 0 && field.is_shared(len);
        fields
            .iter()
            .filter(stays_shared)
            .for_each(|field| self.shared.extend_from_slice(field.values));
        let own = || fields.iter().filter(|field| !stays_shared(field));
        match own().find(|field| field.values.len() == len * self.own_size) {
            Some(only) => self.own.extend_from_slice(only.values),
            None if len == 0 => {}
            None => {
                for first in (0..len).step_by(ROWS_PER_PASS) {
                    let mut start = self.own.len();
                    self.own.resize(start + ROWS_PER_PASS.min(len - first) * self.own_size, 0.0);
                    for field in own().filter(|field| field.width > 0) {
                        let width = field.width;
                        let stride = if field.values.len() == width { 0 } else { width };
                        let rows = (first..).zip(self.own[start..].chunks_mut(self.own_size));
                        specialize!(width in [1, 2, 3, 4] => for (row, target) in rows {
                            target[..width].copy_from_slice(&field.values[row * stride..][..width]);
                        });
                        start += width;
                    }
                }
            }
        }
        Ok(first_shared)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn shared_values_are_stored_once_and_read_back_in_their_place() {
        let fields = [
            DataField { width: 1, values: &[1.0, 2.0, 3.0] },
            DataField { width: 2, values: &[8.0, 9.0] },
            DataField { width: 1, values: &[4.0, 5.0, 6.0] },
        ];
        for (ranges, stored) in [(DataField::shared_ranges(&fields, 3), 8), (Vec::new(), 12)] {
            let mut data = Data::new(4, ranges);
            let first_shared = data.extend(&fields, 3).unwrap();
            let mut row = Vec::new();
            data.append_to(1, first_shared, &mut row);
            assert_eq!(row, [2.0, 8.0, 9.0, 5.0]);
            assert_eq!(data.own.len() + data.shared.len(), stored);
        }
    }
}
