//! Catmull-Rom interpolation of sampled functions, with a continuous first derivative.

use piazzi_base::error::{Result, require};
use piazzi_expr::{Real, Table};

/// The samples along one dimension, which sit at the integers from `begin` on.
#[derive(Clone, Copy, Debug)]
struct Axis {
    begin: f64,
    len: usize,
    stride: usize,
}

impl Axis {
    /// The table offsets and the weights of the four samples around `x`.
    fn stencil<T: Real>(self, x: T) -> [(T, T); 4] {
        let last = (self.len - 1) as f64;
        // Two samples outside the grid the function is constant already.
        let x = (x - self.begin).maximum(-2.0).minimum(last + 2.0);
        let cell = x.floor();
        let t = x - cell;
        let weights = [
            ((t * -0.5 + 1.0) * t - 0.5) * t,
            (t * 1.5 - 2.5) * t * t + 1.0,
            ((t * -1.5 + 2.0) * t + 0.5) * t,
            (t * 0.5 - 0.5) * t * t,
        ];
        std::array::from_fn(|k| {
            ((cell + (k as f64 - 1.0)).maximum(0.0).minimum(last) * self.stride as f64, weights[k])
        })
    }
}

fn table(values: &[f64], samples: usize, dimension: usize) -> Result<Table> {
    require!(
        !values.is_empty() && Some(values.len()) == samples.checked_mul(dimension),
        "values: {} numbers are not a non-empty grid of {samples} samples of dimension {dimension}",
        values.len()
    );
    Ok(Table(values.into()))
}

/// A function of one variable, given at consecutive integers. Beyond them the end samples repeat.
///
/// ```
/// let curve = piazzi::CubicInterpolator::new(&[1.0, 2.0, 5.0, 6.0], 1)?;
/// assert_eq!(curve.evaluate(1.5), [3.5]);
/// # Ok::<(), piazzi::Error>(())
/// ```
#[derive(Clone, Debug)]
pub struct CubicInterpolator {
    table: Table,
    axis: Axis,
}

impl CubicInterpolator {
    /// Copies `values`, which holds `dimension` numbers for each sample in turn.
    pub fn new(values: &[f64], dimension: usize) -> Result<Self> {
        let len = values.len() / dimension.max(1);
        Ok(Self {
            table: table(values, len, dimension)?,
            axis: Axis { begin: 0.0, len, stride: dimension },
        })
    }

    /// Places the first sample at `begin` rather than 0.
    pub fn starting_at(mut self, begin: i64) -> Self {
        self.axis.begin = begin as f64;
        self
    }

    /// The `dimension` values at `x`.
    pub fn evaluate<T: Real>(&self, x: T) -> Vec<T> {
        let stencil = self.axis.stencil(x);
        (0..self.axis.stride)
            .map(|channel| blend(stencil, |offset| (offset + channel as f64).look_up(&self.table)))
            .collect()
    }
}

fn blend<T: Real>(stencil: [(T, T); 4], sample: impl Fn(T) -> T) -> T {
    stencil.into_iter().map(|(offset, weight)| weight * sample(offset)).sum()
}

/// A function of two variables, such as an image, given on a grid of integers. Beyond it the edge
/// samples repeat.
#[derive(Clone, Debug)]
pub struct BiCubicInterpolator {
    table: Table,
    rows: Axis,
    columns: Axis,
}

impl BiCubicInterpolator {
    /// Copies `values`, which has the shape `rows × columns × dimension` in row-major order.
    pub fn new(values: &[f64], rows: usize, columns: usize, dimension: usize) -> Result<Self> {
        Ok(Self {
            table: table(values, rows.saturating_mul(columns), dimension)?,
            rows: Axis { begin: 0.0, len: rows, stride: columns * dimension },
            columns: Axis { begin: 0.0, len: columns, stride: dimension },
        })
    }

    /// Places the first sample at `(row, column)` rather than `(0, 0)`.
    pub fn starting_at(mut self, row: i64, column: i64) -> Self {
        self.rows.begin = row as f64;
        self.columns.begin = column as f64;
        self
    }

    /// The `dimension` values at `(row, column)`.
    pub fn evaluate<T: Real>(&self, row: T, column: T) -> Vec<T> {
        let down = self.rows.stencil(row);
        let across = self.columns.stencil(column);
        let value = |channel: usize| {
            blend(down, |row| {
                blend(across, |column| (row + channel as f64 + column).look_up(&self.table))
            })
        };
        (0..self.columns.stride).map(value).collect()
    }
}
