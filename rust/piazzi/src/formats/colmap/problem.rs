//! The bundle adjustment of a model.

use super::{Camera, Image, Reconstruction, pose_at};
use crate::formats::recipe::{Recipe, RecipeTable, Subspace, Term, read_back};
use crate::geometry::CameraModel;
use crate::geometry::lie::SE3;
use crate::modelling::{Cost, LossFunction};
use crate::problem::Problem;
use piazzi_base::error::Result;
use piazzi_base::id::ParameterBlockId;
use piazzi_base::vectors::{all_finite, max_norm, norm};
use piazzi_expr::Real;
use std::collections::BTreeMap;
use std::collections::hash_map::Entry;
use std::sync::Arc;

/// The places of the tables. Each camera has one of its own from `CAMERAS` on.
const POSES: usize = 0;
const SENSOR_POSES: usize = 1;
const POINTS: usize = 2;
const CAMERAS: usize = 3;

/// Which parts of a model a bundle adjustment may change. The default is COLMAP's: all but the principal point.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Refine {
    /// The poses of the frames.
    pub poses: bool,
    /// The poses of the sensors within their rigs.
    pub sensor_poses: bool,
    /// The points.
    pub points: bool,
    /// The focal lengths.
    pub focal_length: bool,
    /// The principal points.
    pub principal_point: bool,
    /// The other parameters of the cameras.
    pub distortion: bool,
}

impl Default for Refine {
    fn default() -> Self {
        Self {
            poses: true,
            sensor_poses: true,
            points: true,
            focal_length: true,
            principal_point: false,
            distortion: true,
        }
    }
}

/// The pixel less the one `observed`. A panorama's is taken the short way round.
fn pixel_error<T: Real>(
    model: CameraModel,
    parameters: &[T],
    pixel: [T; 2],
    observed: &[T],
) -> [T; 2] {
    let mut across = pixel[0] - observed[0];
    if model == CameraModel::Equirectangular {
        across -= (across / parameters[0]).round_ties_even() * parameters[0];
    }
    [across, pixel[1] - observed[1]]
}

/// Its blocks are the frame's pose, the point, the intrinsics and perhaps the sensor's pose.
///
/// COLMAP gives a point behind its camera no cost, which rewards a step that puts it there. Here it has
/// no pixel, so such a step is rejected.
fn reprojection_cost(model: CameraModel, has_sensor_pose: bool) -> Result<Cost> {
    let sizes = [7, 3, model.num_parameters(), 7];
    Cost::autodiff(&sizes[..3 + usize::from(has_sensor_pose)], 2, |blocks, observed| {
        let mut point = SE3::from_slice(blocks[0])? * [0, 1, 2].map(|i| blocks[1][i]);
        if has_sensor_pose {
            point = SE3::from_slice(blocks[3])? * point;
        }
        let pixel = model.project(blocks[2], point)?;
        Ok(pixel_error(model, blocks[2], pixel, observed).to_vec())
    })
}

fn intrinsics<'a>(camera: &'a Camera, refine: &Refine) -> RecipeTable<'a> {
    let size = camera.parameters.len();
    let is_held = |(_, name): &(usize, &str)| match *name {
        "f" | "fx" | "fy" => !refine.focal_length,
        "cx" | "cy" => !refine.principal_point,
        "w" | "h" => true,
        _ => !refine.distortion,
    };
    let held: Vec<usize> =
        camera.model.parameter_names().enumerate().filter(is_held).map(|(k, _)| k).collect();
    let table = RecipeTable::new(format!("camera {}", camera.id), &camera.parameters, size);
    match held.len() {
        0 => table,
        count if count == size => RecipeTable { constant: vec![0], ..table },
        _ => table.on(Subspace { size, held, rotation: None }),
    }
}

/// The way from one centre to that of a row of poses.
struct Baseline {
    table: usize,
    row: usize,
    way: [f64; 3],
}

impl Baseline {
    /// Holds the coordinate of the centre that a change of scale would move most.
    fn hold(&self, tables: &mut [RecipeTable]) {
        let axis = self.way.iter().take_while(|entry| entry.abs() < max_norm(&self.way)).count();
        tables[self.table]
            .subspaces
            .push((Subspace { held: vec![axis], ..Subspace::CAMERA }, vec![self.row]));
    }
}

/// The observations by one camera in one role.
#[derive(Default)]
struct Views {
    frames: Vec<usize>,
    points: Vec<usize>,
    pixels: Vec<f64>,
}

impl Reconstruction {
    /// `None` if the point has no pixel in the image.
    pub(super) fn reprojection_error(
        &self,
        image: &Image,
        point: usize,
        observed: [f64; 2],
    ) -> Option<[f64; 2]> {
        let Camera { model, parameters, .. } = &self.cameras[image.camera];
        let pixel = model.project(parameters, self.pose_of(image) * self.point(point)).ok()?;
        all_finite(&pixel).then(|| pixel_error(*model, parameters, pixel, &observed))
    }

    /// For the Python bindings: the problem, over the poses, the sensor poses, the points and each camera.
    #[doc(hidden)]
    pub fn recipe(&self, refine: &Refine) -> Result<Recipe<'_>> {
        self.validate()?;
        let mut by_sensor = BTreeMap::<(usize, Option<usize>), Views>::new();
        for (point, track) in self.tracks.iter().enumerate() {
            for &(image, keypoint) in &track.views {
                let image = &self.images[image];
                let (pixel, _) = image.keypoints[keypoint];
                if self.reprojection_error(image, point, pixel).is_some() {
                    let views = by_sensor.entry((image.camera, image.sensor)).or_default();
                    views.frames.push(image.frame);
                    views.points.push(point);
                    views.pixels.extend(pixel);
                }
            }
        }

        let mut tables = vec![
            RecipeTable::new("poses", &self.poses, 7).on(Subspace::CAMERA),
            RecipeTable::new("sensor_poses", &self.sensor_poses, 7).on(Subspace::CAMERA),
            RecipeTable::new("points", &self.points, 3),
        ];
        for (table, is_free) in
            tables.iter_mut().zip([refine.poses, refine.sensor_poses, refine.points])
        {
            table.constant = if is_free { Vec::new() } else { table.rows() };
        }
        tables.extend(self.cameras.iter().map(|camera| intrinsics(camera, refine)));
        // A rig whose reference sees nothing has the first of its other sensors for one.
        let mut references = BTreeMap::<u64, Option<usize>>::new();
        let rig_of = |views: &Views| self.frames[views.frames[0]].rig_id;
        for (&(_, sensor), views) in &by_sensor {
            references
                .entry(rig_of(views))
                .and_modify(|first| *first = sensor.min(*first))
                .or_insert(sensor);
        }
        if refine.poses {
            tables[SENSOR_POSES].constant.extend(references.values().flatten());
        }
        if refine.poses && refine.points {
            let mut is_used = vec![false; self.frames.len()];
            by_sensor
                .values()
                .flat_map(|views| &views.frames)
                .for_each(|&frame| is_used[frame] = true);
            let used: Vec<usize> = (0..is_used.len()).filter(|&frame| is_used[frame]).collect();
            // The first frame fixes the position and the orientation, and the longest baseline the scale.
            tables[POSES].constant.extend(used.first());
            let baseline = |table: usize, from: Option<usize>, row: usize| {
                let poses = if table == POSES { &self.poses } else { &self.sensor_poses };
                let centre = |row: usize| pose_at(poses, row).inverse().translation;
                let start = from.map_or([0.0; 3], centre);
                Baseline { table, row, way: [0, 1, 2].map(|k| centre(row)[k] - start[k]) }
            };
            let mut baselines: Vec<Baseline> = (by_sensor.iter())
                .filter_map(|(&(_, sensor), views)| {
                    Some(baseline(SENSOR_POSES, references[&rig_of(views)], sensor?))
                })
                .collect();
            let rig_sets_scale =
                !refine.sensor_poses && baselines.iter().any(|each| norm(&each.way) > 0.0);
            baselines
                .extend(used.iter().map(|&frame| baseline(POSES, used.first().copied(), frame)));
            let longest = baselines.iter().max_by(|a, b| norm(&a.way).total_cmp(&norm(&b.way)));
            if let Some(longest) =
                longest.filter(|longest| !rig_sets_scale && norm(&longest.way) > 0.0)
            {
                longest.hold(&mut tables);
            }
        }

        let mut costs = rustc_hash::FxHashMap::default();
        let mut terms = Vec::new();
        for ((camera, sensor), Views { frames, points, pixels }) in by_sensor {
            let model = self.cameras[camera].model;
            let cost = match costs.entry((model, sensor.is_some())) {
                Entry::Occupied(known) => known.into_mut(),
                Entry::Vacant(place) => place.insert(reprojection_cost(model, sensor.is_some())?),
            };
            let count = frames.len();
            let mut blocks = vec![
                (POSES, frames.into()),
                (POINTS, points.into()),
                (CAMERAS + camera, vec![0; count].into()),
            ];
            blocks.extend(sensor.map(|row| (SENSOR_POSES, vec![row; count].into())));
            terms.push(Term { cost: cost.clone(), blocks, data: vec![pixels.into()] });
        }
        Ok(Recipe { tables, terms })
    }

    /// The bundle adjustment of this model, and its parameter blocks: the poses, the sensor poses, the
    /// points and the cameras.
    ///
    /// An observation of a point behind its camera is left out. If both poses and points are refined, one
    /// frame is held, and one coordinate of the centre of another frame or sensor, unless a rig sets the scale.
    /// A step of a pose moves its centre along the world's axes, and turns it about that centre.
    pub fn to_problem(
        &self,
        loss: Option<Arc<dyn LossFunction>>,
        refine: &Refine,
    ) -> Result<(Problem, Vec<ParameterBlockId>)> {
        self.recipe(refine)?.build(loss)
    }

    /// Takes the values back from what [`Reconstruction::to_problem`] returned.
    pub fn update(&mut self, problem: &Problem, blocks: &[ParameterBlockId]) -> Result<()> {
        let intrinsics = self.cameras.iter_mut().map(|camera| &mut camera.parameters);
        read_back(
            problem,
            blocks,
            [&mut self.poses, &mut self.sensor_poses, &mut self.points]
                .into_iter()
                .chain(intrinsics),
        )
    }
}
