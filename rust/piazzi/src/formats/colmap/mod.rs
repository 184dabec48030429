//! The sparse models of COLMAP (Schönberger and Frahm, 2016), as text or binary.

mod encoding;
mod problem;
mod read;
mod write;

pub use problem::Refine;

use crate::geometry::CameraModel;
use crate::geometry::lie::SE3;
use piazzi_base::error::{Result, require};
use piazzi_base::vectors::all_finite;
use std::hash::{DefaultHasher, Hash, Hasher};

/// The files of a model, without their extension. Older models lack the last two.
const FILES: [&str; 5] = ["cameras", "images", "points3D", "rigs", "frames"];
const SENSOR_TYPES: [&str; 2] = ["CAMERA", "IMU"];
const CAMERA_SENSOR: usize = 0;

fn file_name(stem: &str, is_binary: bool) -> String {
    format!("{stem}.{}", if is_binary { "bin" } else { "txt" })
}

/// The intrinsics that some images share.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Camera {
    /// Its id in the files.
    pub id: u64,
    /// How it projects.
    pub model: CameraModel,
    /// The width of its images in pixels.
    pub width: u64,
    /// The height of the camera's images, in pixels.
    pub height: u64,
    /// The parameters of the model.
    pub parameters: Vec<f64>,
}

/// A picture by one camera of one frame.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Image {
    /// Its id in the files.
    pub id: u64,
    /// The name of its file, which need not be UTF-8.
    pub name: Vec<u8>,
    /// The row of its camera.
    pub camera: usize,
    /// The row of its frame among the poses.
    pub frame: usize,
    /// The image's row among the sensor poses, unless its camera is the reference of its rig.
    pub sensor: Option<usize>,
    /// The product of those two poses, as the file had it.
    pose: [f64; 7],
    /// Each pixel with the id of its point, or the largest number if it has none.
    keypoints: Vec<([f64; 2], u64)>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
struct Sensor {
    kind: usize,
    id: u64,
}

#[derive(Clone, Debug, PartialEq)]
struct Rig {
    id: u64,
    /// Each with its row among the sensor poses, if it has one. The first is the reference.
    sensors: Vec<(Sensor, Option<usize>)>,
}

/// What a rig recorded at one time.
#[derive(Clone, Debug, PartialEq)]
struct Frame {
    id: u64,
    rig_id: u64,
    /// Each sensor with the id of its image or other data.
    data: Vec<(Sensor, u64)>,
}

/// All that a file has on a point besides its position.
#[derive(Clone, Debug, PartialEq)]
struct Track {
    id: u64,
    color: [u64; 3],
    /// The mean reprojection error.
    error: f64,
    /// The row of each image that sees it, and the keypoint there.
    views: Vec<(usize, usize)>,
}

/// Where points are seen.
#[derive(Clone, Debug, Default, PartialEq)]
#[non_exhaustive]
pub struct Observations {
    /// The row of each one's image.
    pub image_index: Vec<usize>,
    /// The row of its point.
    pub point_index: Vec<usize>,
    /// Two values for each.
    pub pixels: Vec<f64>,
}

/// A COLMAP model: cameras, the frames of rigs, points and their observations.
///
/// A pose is `x y z qx qy qz qw`, as for [`SE3`]. The public values may be changed, but not their
/// number. Everything else is written back as it was read.
#[derive(Clone, Debug, Default, PartialEq)]
#[non_exhaustive]
pub struct Reconstruction {
    /// The cameras.
    pub cameras: Vec<Camera>,
    /// For each frame, the pose that takes points from the world to its rig. In a model without rigs, each
    /// image is a frame.
    pub poses: Vec<f64>,
    /// For each sensor that is not the reference of its rig, the pose that takes points from the rig to it.
    pub sensor_poses: Vec<f64>,
    /// Three values for each point.
    pub points: Vec<f64>,
    /// Whether the files are binary, rather than text.
    pub is_binary: bool,
    images: Vec<Image>,
    tracks: Vec<Track>,
    rigs: Vec<Rig>,
    frames: Vec<Frame>,
    num_cameras: usize,
    has_rig_files: bool,
    /// The fingerprint of the values that were read. While it holds, so do the images' poses and the
    /// points' errors, which follow from them.
    as_read: u64,
}

impl Reconstruction {
    /// The images.
    pub fn images(&self) -> &[Image] {
        &self.images
    }

    /// The id of each frame.
    pub fn frame_ids(&self) -> Vec<u64> {
        self.frames.iter().map(|frame| frame.id).collect()
    }

    /// The id of each point.
    pub fn point_ids(&self) -> Vec<u64> {
        self.tracks.iter().map(|track| track.id).collect()
    }

    /// All observations, point by point.
    pub fn observations(&self) -> Observations {
        let mut all = Observations::default();
        for (point, track) in self.tracks.iter().enumerate() {
            for &(image, keypoint) in &track.views {
                all.image_index.push(image);
                all.point_index.push(point);
                all.pixels.extend(self.images[image].keypoints[keypoint].0);
            }
        }
        all
    }

    /// The number of keypoints that name a point whose track does not list them, or that the model lacks. They
    /// are no observations.
    pub fn num_untracked_keypoints(&self) -> usize {
        let keypoints = self.images.iter().flat_map(|image| &image.keypoints);
        let num_named = keypoints.filter(|(_, point)| *point != u64::MAX).count();
        num_named.saturating_sub(self.tracks.iter().map(|track| track.views.len()).sum())
    }

    /// The values, in the order of the parameter blocks.
    fn tables(&self) -> impl Iterator<Item = &[f64]> {
        let intrinsics = self.cameras.iter().map(|camera| &camera.parameters);
        [&self.poses, &self.sensor_poses, &self.points]
            .into_iter()
            .chain(intrinsics)
            .map(Vec::as_slice)
    }

    fn fingerprint(&self) -> u64 {
        let mut hasher = DefaultHasher::new();
        self.tables().for_each(|table| bytemuck::cast_slice::<f64, u64>(table).hash(&mut hasher));
        hasher.finish()
    }

    fn validate(&self) -> Result<()> {
        let num_sensor_poses =
            self.rigs.iter().flat_map(|rig| &rig.sensors).filter(|(_, row)| row.is_some()).count();
        require!(
            self.cameras.len() == self.num_cameras
                && self.poses.len() == 7 * self.frames.len()
                && self.sensor_poses.len() == 7 * num_sensor_poses
                && self.points.len() == 3 * self.tracks.len(),
            "the model must keep its numbers of cameras, poses, sensor poses and points"
        );
        for Camera { id, model, parameters, .. } in &self.cameras {
            let size = model.num_parameters();
            require!(
                parameters.len() == size,
                "camera {id}: {model} has {size} parameters, not {}",
                parameters.len()
            );
        }
        require!(self.tables().all(all_finite), "the model has a value that is not finite");
        Ok(())
    }

    /// The pose that takes points from the world to an image's camera.
    fn pose_of(&self, image: &Image) -> SE3 {
        let frame = pose_at(&self.poses, image.frame);
        image.sensor.map_or(frame, |row| pose_at(&self.sensor_poses, row) * frame)
    }

    fn point(&self, row: usize) -> [f64; 3] {
        std::array::from_fn(|i| self.points[3 * row + i])
    }
}

fn pose_at(table: &[f64], row: usize) -> SE3 {
    SE3::from_array(std::array::from_fn(|i| table[7 * row + i]))
}
