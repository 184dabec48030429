//! The format of "Bundle Adjustment in the Large" (Agarwal, Snavely, Seitz and Szeliski, 2010).

use super::output::{save, write_line};
use super::recipe::{Recipe, RecipeTable, Term, read_back};
use super::text::{Line, decode, error_at, lines, parse_number, parse_whole, push, quoted};
use crate::geometry::rotation::angle_axis_rotate_point;
use crate::modelling::{Cost, LossFunction};
use crate::problem::Problem;
use piazzi_base::error::{Error, Result, require};
use piazzi_base::id::ParameterBlockId;
use piazzi_base::vectors::all_finite;
use std::io::{BufWriter, Read, Write};
use std::path::Path;
use std::sync::Arc;

/// Cameras, points and the observations that tie them together.
#[derive(Clone, Debug, Default, PartialEq)]
#[non_exhaustive]
pub struct BundleAdjustment {
    /// Nine values for each camera: angle-axis, translation, focal length and two radial terms.
    pub cameras: Vec<f64>,
    /// Three values for each point.
    pub points: Vec<f64>,
    /// The camera of each observation.
    pub camera_index: Vec<usize>,
    /// The point of each observation.
    pub point_index: Vec<usize>,
    /// Two values for each observation: pixels from the centre of the image.
    pub observations: Vec<f64>,
}

/// The words of a file, whatever the lines they are on.
struct Words<'a, I> {
    lines: I,
    current: Line<'a>,
}

impl<'a, I: Iterator<Item = Line<'a>>> Words<'a, I> {
    fn next(&mut self) -> Option<(usize, &'a str)> {
        loop {
            match self.current.words.next() {
                Some(word) => return Some((self.current.number, word)),
                None => self.current = self.lines.next()?,
            }
        }
    }

    fn expect(&mut self, kind: &str, index: u64, count: u64) -> Result<(usize, &'a str)> {
        self.next().ok_or_else(|| {
            error_at(
                self.current.number,
                format_args!(
                    "the file ends in {kind} {index} of the {count} that its header promises"
                ),
            )
        })
    }
}

impl BundleAdjustment {
    /// Reads a BAL file.
    pub fn read(source: impl Read) -> Result<Self> {
        Self::parse(&decode(source)?)
    }

    pub(super) fn parse(text: &str) -> Result<Self> {
        let mut lines = lines(text);
        let mut header = lines.next().ok_or_else(|| Error::Format("the file is empty".into()))?;
        let counts = header
            .words
            .by_ref()
            .take(4)
            .map(|word| parse_whole(header.number, word, "a count in the header"));
        let [num_cameras, num_points, num_observations] = counts.collect::<Result<Vec<_>>>()?[..]
        else {
            return Err(error_at(
                header.number,
                "a BAL file starts with three counts: cameras, points and observations",
            ));
        };
        let mut words = Words { lines, current: header };
        let mut scene = Self::default();
        for index in 0..num_observations {
            for (list, count, what) in [
                (&mut scene.camera_index, num_cameras, "a camera index"),
                (&mut scene.point_index, num_points, "a point index"),
            ] {
                let (line, word) = words.expect("observation", index, num_observations)?;
                match parse_whole(line, word, what)? {
                    value if value < count => push(list, value as usize)?,
                    value => {
                        return Err(error_at(
                            line,
                            format_args!(
                                "{what} is {value}, but the header counts {count}, from 0"
                            ),
                        ));
                    }
                }
            }
            for _ in 0..2 {
                let (line, word) = words.expect("observation", index, num_observations)?;
                push(&mut scene.observations, parse_number(line, word)?)?;
            }
        }
        for (list, count, size, kind) in [
            (&mut scene.cameras, num_cameras, 9, "camera"),
            (&mut scene.points, num_points, 3, "point"),
        ] {
            for index in (0..count).flat_map(|index| std::iter::repeat_n(index, size)) {
                let (line, word) = words.expect(kind, index, count)?;
                push(list, parse_number(line, word)?)?;
            }
        }
        match words.next() {
            Some((line, word)) => Err(error_at(
                line,
                format_args!(
                    "{} follows the last point; the counts in the header are too small",
                    quoted(word)
                ),
            )),
            None => Ok(scene),
        }
    }

    fn validate(&self) -> Result<()> {
        let count = self.camera_index.len();
        require!(
            self.cameras.len().is_multiple_of(9) && self.points.len().is_multiple_of(3),
            "a camera has 9 values and a point has 3"
        );
        require!(
            self.point_index.len() == count && self.observations.len() == 2 * count,
            "each observation needs a camera index, a point index and two values"
        );
        require!(
            self.camera_index.iter().all(|&index| index < self.cameras.len() / 9),
            "camera_index is out of range"
        );
        require!(
            self.point_index.iter().all(|&index| index < self.points.len() / 3),
            "point_index is out of range"
        );
        require!(
            [&self.cameras, &self.points, &self.observations]
                .iter()
                .all(|values| all_finite(values)),
            "the scene has a value that is not finite"
        );
        Ok(())
    }

    /// Writes the BAL text.
    pub fn write(&self, target: impl Write) -> Result<()> {
        self.validate()?;
        let mut out = BufWriter::new(target);
        writeln!(
            out,
            "{} {} {}",
            self.cameras.len() / 9,
            self.points.len() / 3,
            self.camera_index.len()
        )?;
        for ((camera, point), pixel) in
            self.camera_index.iter().zip(&self.point_index).zip(self.observations.chunks(2))
        {
            write_line(&mut out, format_args!("{camera} {point}"), pixel.iter().copied())?;
        }
        self.cameras.iter().chain(&self.points).try_for_each(|value| writeln!(out, "{value:?}"))?;
        Ok(out.flush()?)
    }

    /// Writes a file, all or nothing.
    pub fn save(&self, path: impl AsRef<Path>) -> Result<()> {
        save(path.as_ref(), |out| self.write(out))
    }

    /// The reprojection error of a camera and a point, with the observation as data. The camera
    /// looks down its negative z axis.
    pub fn reprojection_cost() -> Result<Cost> {
        Cost::autodiff(&[9, 3], 2, |blocks, observed| {
            let camera = blocks[0];
            let point = blocks[1];
            let turned =
                angle_axis_rotate_point([0, 1, 2].map(|k| camera[k]), [0, 1, 2].map(|k| point[k]));
            let [x, y] = [0, 1].map(|k| -(turned[k] + camera[3 + k]) / (turned[2] + camera[5]));
            let square = x * x + y * y;
            let gain = camera[6] * (1.0 + square * (camera[7] + camera[8] * square));
            Ok(vec![gain * x - observed[0], gain * y - observed[1]])
        })
    }

    /// The problem of this scene, and its parameter blocks: the cameras and then the points.
    pub fn to_problem(
        &self,
        loss: Option<Arc<dyn LossFunction>>,
    ) -> Result<(Problem, Vec<ParameterBlockId>)> {
        self.validate()?;
        self.recipe()?.build(loss)
    }

    /// For the Python bindings: the problem, with nothing checked.
    #[doc(hidden)]
    pub fn recipe(&self) -> Result<Recipe<'_>> {
        let term = Term {
            cost: Self::reprojection_cost()?,
            blocks: vec![(0, (&self.camera_index).into()), (1, (&self.point_index).into())],
            data: vec![(&self.observations).into()],
        };
        Ok(Recipe {
            tables: vec![
                RecipeTable::new("cameras", &self.cameras, 9),
                RecipeTable::new("points", &self.points, 3),
            ],
            terms: if self.camera_index.is_empty() { Vec::new() } else { vec![term] },
        })
    }

    /// Takes the values back from what [`BundleAdjustment::to_problem`] returned.
    pub fn update(&mut self, problem: &Problem, blocks: &[ParameterBlockId]) -> Result<()> {
        read_back(problem, blocks, [&mut self.cameras, &mut self.points])
    }
}
