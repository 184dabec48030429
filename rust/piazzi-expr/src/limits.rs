//! The Jacobian on a guard, as the limit of the Jacobians beside it.
//!
//! The function's scale is unknown, so the distance climbs a geometric ladder that spans any
//! choice of units, and leaps over the rungs that can tell nothing. [`climb`](super::climb) judges
//! the rungs. All columns are tried at once, and if that leaves a row open, as it does when their
//! units differ, then one at a time.

use super::climb::{Climb, Need, Rung, STRETCH};
use super::machine::LANES;
use super::neighbourhood::{GuardSample, Neighbourhood, Offset, direction};
use piazzi_base::error::Result;
use piazzi_base::sorting::sort_by_rank;

/// The ladder's steps are these powers of its ratio: from 10⁻³⁰ to 10¹⁸.
const RUNG_RATIO: f64 = 4.0;
const LOWEST_RUNG: i32 = -50;
const HIGHEST_RUNG: i32 = 30;
/// The rungs in one leap. It is short enough that a slope lost in rounding is still rough after it.
const LEAP: i32 = 4;
/// A small angle. The ladder goes higher only for a function that shows no smaller scale, and calls
/// no code of the user's.
const ORDINARY_RUNG: i32 = -1;
/// The step of the first look. It leaves most guards, and its `h²` is below [`AGREEMENT`].
const FIRST_LOOK: f64 = 2e-3;
/// In tiny units the first look sees only the function's asymptotes. If this step leaves the guards
/// too, it must also agree.
const CLOSER_LOOK: f64 = 2e-12;
/// A Jacobian that is this close to the mean at the first look is kept with no further work.
const AGREEMENT: f64 = 1e-5;
/// The steps tried in turn for a finite slope beside an infinite one. Large values absorb the first.
const ONE_SIDED_STEPS: [f64; 3] = [1e-8, 1e-4, 1.0];

const BOTH_SIDES: [f64; 2] = [1.0, -1.0];
const WITH_STRETCHES: [f64; 4] = [1.0, -1.0, 1.0 + STRETCH, -1.0 - STRETCH];

/// A new value for an entry of a lane's row-major Jacobian.
pub(crate) struct SlopeCorrection {
    pub lane: usize,
    pub entry: usize,
    pub slope: f64,
}

/// The search for the limits of one lane's rows, along one direction.
struct Ladder<'a> {
    lane: usize,
    centre: GuardSample<'a>,
    columns: &'a [usize],
    /// The guards that no step leaves, such as a check that a matrix is a rotation.
    outside: [f64; 2],
    rows: Vec<Climb>,
    /// The rung to sample next, and how far it is above the last one.
    rung: i32,
    stride: i32,
    highest_rung: i32,
    /// The guards at the last rung.
    guards: [f64; 2],
    /// Whether a leap has passed the edge of a guard, which is now approached rung by rung.
    is_near_edge: bool,
}

impl<'a> Ladder<'a> {
    fn new(
        offset: Offset<'a>,
        centre: GuardSample<'a>,
        outside: [f64; 2],
        rows: Vec<Climb>,
        highest_rung: i32,
    ) -> Self {
        Self {
            lane: offset.lane,
            centre,
            columns: offset.columns,
            outside,
            rows,
            rung: LOWEST_RUNG,
            stride: 1,
            highest_rung,
            guards: [centre.guards; 2],
            is_near_edge: false,
        }
    }

    fn offset(&self) -> Offset<'a> {
        Offset { lane: self.lane, columns: self.columns, length: RUNG_RATIO.powi(self.rung) }
    }

    fn any_row(&self, need: Need) -> bool {
        self.rows.iter().any(|row| row.need == need)
    }

    fn is_open(&self) -> bool {
        self.rung <= self.highest_rung && self.rows.iter().any(|row| row.need != Need::Nothing)
    }

    fn own_slopes(&self, row: usize) -> Vec<f64> {
        self.columns.iter().map(|&column| self.centre.slope(row, column)).collect()
    }

    /// Takes in the samples of its rung, and chooses the next.
    fn advance(&mut self, samples: [GuardSample; 4]) {
        let guards = [samples[0].guards, samples[1].guards];
        if guards != self.guards && self.stride > 1 {
            self.rung -= self.stride - 1;
            self.stride = 1;
            self.is_near_edge = true;
            return;
        }
        self.is_near_edge &= guards == self.guards;
        self.guards = guards;
        let length = self.offset().length;
        let has_left = guards.iter().all(|&side| side != self.centre.guards);
        let is_outside = guards == self.outside || guards == [0.0; 2];
        let mut shows_scale = false;
        let mut is_drowned = false;
        let mut has_reached_scale = false;
        for (row, climb) in self.rows.iter_mut().enumerate() {
            if has_left && climb.need != Need::Nothing {
                let leap = RUNG_RATIO.powi(LEAP);
                climb.advance(self.centre, samples, (row, self.columns), length, leap);
                has_reached_scale |= climb.need == Need::Nothing && !is_outside;
                if climb.need == Need::OtherGuards && is_outside {
                    climb.need = Need::Nothing;
                }
            }
            let is_finite = samples[0].values[row].is_finite();
            shows_scale |= climb.need == Need::Nothing || !is_finite;
            is_drowned |= climb.need == Need::Higher && climb.may_have_slope() && is_finite;
        }
        let is_climbing = has_left && self.any_row(Need::Next);
        self.stride = if is_climbing || self.is_near_edge { 1 } else { LEAP };
        let is_past_scale =
            self.rung >= ORDINARY_RUNG && is_outside && shows_scale && !is_climbing && !is_drowned;
        self.rung = if is_past_scale || has_reached_scale {
            HIGHEST_RUNG + 1
        } else {
            self.rung + self.stride
        };
    }

    /// Whether a row has been sampled, and no limit from outside all guards was found for it.
    fn leaves_open(&self, row: usize) -> bool {
        let climb = &self.rows[row];
        let has_limit = climb.has_limit_from(self.outside) || climb.has_limit_from([0.0; 2]);
        climb.may_have_slope() && (!has_limit || climb.has_blurred_column)
    }

    /// A ladder for each of its columns, for the rows that it leaves open.
    fn by_column(&self) -> impl Iterator<Item = Ladder<'a>> {
        let rows = 0..self.rows.len();
        let is_needed = self.columns.len() > 1 && rows.clone().any(|row| self.leaves_open(row));
        self.columns.chunks(1).filter(move |_| is_needed).map(move |columns| {
            let start =
                |row| if self.leaves_open(row) { Climb::default() } else { Climb::finished() };
            let offset = Offset { columns, ..self.offset() };
            Ladder::new(
                offset,
                self.centre,
                self.outside,
                rows.clone().map(start).collect(),
                self.highest_rung,
            )
        })
    }

    fn append_corrections(&self, num_columns: usize, corrections: &mut Vec<SlopeCorrection>) {
        for (row, climb) in self.rows.iter().enumerate() {
            let own = self.own_slopes(row);
            let slopes = climb.verdict(&own).unwrap_or_default();
            corrections.extend(self.columns.iter().zip(slopes).map(|(column, &slope)| {
                SlopeCorrection { lane: self.lane, entry: row * num_columns + column, slope }
            }));
        }
    }
}

/// The corrections for lanes that sit on guards. `centres` has each lane with the tape's outputs. Of
/// two corrections to one entry, the later holds.
pub(crate) fn corrections(
    beside: &mut Neighbourhood,
    centres: &[(usize, Vec<f64>)],
) -> Result<Vec<SlopeCorrection>> {
    let mut corrections = Vec::new();
    let mut ladders = first_look(beside, beside.columns, centres)?;
    climb(beside, &mut ladders)?;
    for ladder in &ladders {
        let first = corrections.len();
        ladder.append_corrections(beside.num_columns, &mut corrections);
        let mut singles: Vec<Ladder> = ladder.by_column().collect();
        climb(beside, &mut singles)?;
        for single in singles {
            single.append_corrections(beside.num_columns, &mut corrections);
        }
        let mut is_corrected = vec![false; ladder.centre.jacobian.len()];
        corrections[first..].iter().for_each(|correction| is_corrected[correction.entry] = true);
        let infinite = (0..beside.num_values)
            .filter(|&row| ladder.centre.values[row].is_finite())
            .flat_map(|row| beside.columns.iter().map(move |column| (row, column)))
            .map(|(row, column)| row * beside.num_columns + column)
            .filter(|&entry| !is_corrected[entry] && !ladder.centre.jacobian[entry].is_finite())
            .collect();
        replace_infinite_slopes(beside, ladder.lane, infinite, &mut corrections)?;
    }
    Ok(corrections)
}

/// Leaves out the lanes that a few pairs of samples show to be right.
fn first_look<'a>(
    beside: &mut Neighbourhood,
    columns: &'a [usize],
    centres: &'a [(usize, Vec<f64>)],
) -> Result<Vec<Ladder<'a>>> {
    let offset = |place: usize, length| Offset { lane: centres[place].0, columns, length };
    let places = 0..centres.len();
    let near: Vec<Offset> = places.clone().map(|place| offset(place, FIRST_LOOK)).collect();
    let near = beside.sample(&near, &BOTH_SIDES)?;
    let closer: Vec<Offset> = places.clone().map(|place| offset(place, CLOSER_LOOK)).collect();
    let closer = beside.sample(&closer, &BOTH_SIDES)?;
    let near_guards = |place: usize| near.of::<2>(place).map(|side| side.guards);
    let stuck: Vec<usize> = places.filter(|&place| near_guards(place) != [0.0; 2]).collect();
    // The user's code may take for ever on a wild argument.
    let highest_rung = if beside.has_calls { ORDINARY_RUNG } else { HIGHEST_RUNG };
    let far_step = RUNG_RATIO.powi(highest_rung);
    let far: Vec<Offset> = stuck.iter().map(|&place| offset(place, far_step)).collect();
    let far = beside.sample(&far, &BOTH_SIDES)?;

    let mut ladders = Vec::new();
    for (place, (_, outputs)) in centres.iter().enumerate() {
        let centre = GuardSample::new(outputs, beside.num_values, beside.num_columns);
        let far_guards = |far_place| far.of::<2>(far_place).map(|side| side.guards);
        let outside = stuck.binary_search(&place).map_or([0.0; 2], far_guards);
        let has_left = near_guards(place) == outside;
        // The test that ends a loop holds at every point, if after other numbers of rounds.
        let ends_loop =
            beside.has_calls && !outside.contains(&0.0) && near_guards(place) == [centre.guards; 2];
        let can_leave = !ends_loop && (!has_left || outside != [centre.guards; 2]);
        let mut ladder =
            Ladder::new(offset(place, FIRST_LOOK), centre, outside, Vec::new(), highest_rung);
        let agrees = |row: usize| {
            [(&near, FIRST_LOOK), (&closer, CLOSER_LOOK)].into_iter().all(|(samples, length)| {
                let sides = samples.of(place);
                let rung = Rung::new(centre, sides, row, columns, length);
                sides.map(|side| side.guards) != outside
                    || rung.confirms(&ladder.own_slopes(row), columns, AGREEMENT)
            })
        };
        let start = |row: usize| {
            let is_done =
                !can_leave || !centre.values[row].is_finite() || (has_left && agrees(row));
            if is_done { Climb::finished() } else { Climb::default() }
        };
        ladder.rows = (0..beside.num_values).map(start).collect();
        if ladder.is_open() || !centre.jacobian.iter().all(|slope| slope.is_finite()) {
            ladders.push(ladder);
        }
    }
    Ok(ladders)
}

fn climb(beside: &mut Neighbourhood, ladders: &mut [Ladder]) -> Result<()> {
    for batch in ladders.chunks_mut(LANES / WITH_STRETCHES.len()) {
        while batch.iter().any(Ladder::is_open) {
            let mut open: Vec<_> = batch.iter_mut().filter(|ladder| ladder.is_open()).collect();
            let offsets: Vec<Offset> = open.iter().map(|ladder| ladder.offset()).collect();
            let samples = beside.sample(&offsets, &WITH_STRETCHES)?;
            for (place, ladder) in open.iter_mut().enumerate() {
                ladder.advance(samples.of(place));
            }
        }
    }
    Ok(())
}

/// Replaces slopes that are truly infinite, such as that of `√x` at zero, by the steeper of those a
/// short way to each side. A step can then be taken, and it leads off the singular point.
fn replace_infinite_slopes(
    beside: &mut Neighbourhood,
    lane: usize,
    mut entries: Vec<usize>,
    corrections: &mut Vec<SlopeCorrection>,
) -> Result<()> {
    let num_columns = beside.num_columns;
    sort_by_rank(&mut entries, |entry| (entry % num_columns) as u64);
    for entries in entries.chunk_by(|a, b| a % num_columns == b % num_columns) {
        let columns = &[entries[0] % num_columns];
        let mut remaining = entries.to_vec();
        for length in ONE_SIDED_STEPS {
            if remaining.is_empty() {
                break;
            }
            let length = length / direction(columns[0]);
            let pair = beside.sample(&[Offset { lane, columns, length }], &BOTH_SIDES)?;
            remaining.retain(|&entry| {
                let steeper = (pair.of::<2>(0).into_iter())
                    .filter(|side| side.values[entry / num_columns].is_finite())
                    .map(|side| side.jacobian[entry])
                    .filter(|slope| slope.is_finite())
                    .max_by(|a, b| a.abs().total_cmp(&b.abs()));
                corrections.extend(steeper.map(|slope| SlopeCorrection { lane, entry, slope }));
                steeper.is_none()
            });
        }
    }
    Ok(())
}
