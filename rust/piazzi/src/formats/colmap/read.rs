//! Reads a model, and resolves its ids to rows.

use super::encoding::FieldReader;
use super::{
    CAMERA_SENSOR, Camera, FILES, Frame, Image, Reconstruction, Rig, SENSOR_TYPES, Sensor, Track,
    file_name,
};
use crate::formats::text::{decode_bytes, push, read_all};
use crate::geometry::CameraModel;
use piazzi_base::error::{Error, Result};
use rustc_hash::FxHashMap;
use std::fs::File;
use std::path::Path;

/// The row of each id of one kind.
struct RowIndex {
    what: &'static str,
    by_id: FxHashMap<u64, usize>,
}

impl RowIndex {
    fn new(what: &'static str) -> Self {
        Self { what, by_id: FxHashMap::default() }
    }

    /// Reads the id of the next row.
    fn declare(&mut self, source: &mut FieldReader, size: usize) -> Result<u64> {
        let id = source.whole(size, "an id")?;
        match self.by_id.insert(id, self.by_id.len()) {
            None => Ok(id),
            Some(_) => Err(source.error(format_args!("{} {id} is listed twice", self.what))),
        }
    }

    /// Reads an id, and returns its row.
    fn find(&self, source: &mut FieldReader) -> Result<usize> {
        let id = source.whole(4, "an id")?;
        let row = self.by_id.get(&id).copied();
        row.ok_or_else(|| source.error(format_args!("the model has no {} {id}", self.what)))
    }
}

fn sensor(source: &mut FieldReader) -> Result<Sensor> {
    Ok(Sensor {
        kind: source.choice(&SENSOR_TYPES, "the sensor type")?,
        id: source.whole(4, "a sensor's id")?,
    })
}

impl Reconstruction {
    /// Reads the model in a directory. If it has both encodings, the binary one counts, as in COLMAP.
    pub fn open(directory: impl AsRef<Path>) -> Result<Self> {
        let directory = directory.as_ref();
        let path = |stem: &str, is_binary: bool| directory.join(file_name(stem, is_binary));
        let is_whole =
            |&is_binary: &bool| FILES[..3].iter().all(|stem| path(stem, is_binary).is_file());
        directory.read_dir()?;
        let Some(is_binary) = [true, false].into_iter().find(is_whole) else {
            let inner = ["0", "sparse/0", "sparse"]
                .into_iter()
                .find(|inner| directory.join(inner).is_dir());
            let hint = inner.map_or(String::new(), |inner| {
                format!("; try {}", directory.join(inner).display())
            });
            return Err(Error::Format(format!(
                "the directory has no COLMAP model, which is cameras, images and points3D, all as .bin or all as .txt{hint}"
            )));
        };
        let has_rig_files = FILES[3..].iter().any(|stem| path(stem, is_binary).exists());
        let load = |stem: &&str| {
            let name = file_name(stem, is_binary);
            let file = File::open(path(stem, is_binary))
                .map_err(|error| Error::Format(format!("{name}: {error}")))?;
            if is_binary { read_all(file, None) } else { decode_bytes(file) }
        };
        let files = FILES[..if has_rig_files { 5 } else { 3 }]
            .iter()
            .map(load)
            .collect::<Result<Vec<_>>>()?;
        Self::decode(&files, is_binary)
    }

    /// For the Python bindings: the model in the contents of its three or five files.
    #[doc(hidden)]
    pub fn decode(files: &[Vec<u8>], is_binary: bool) -> Result<Self> {
        let names = FILES.map(|stem| file_name(stem, is_binary));
        let source = |k: usize| {
            FieldReader::new(&names[k], files.get(k).map_or(&[], Vec::as_slice), is_binary)
        };
        let mut model = Self { is_binary, has_rig_files: files.len() > 3, ..Self::default() };
        let cameras = model.read_cameras(&mut source(0))?;
        let images = model.read_images(&mut source(1), &cameras)?;
        model.read_points(&mut source(2), &images)?;
        if files.iter().skip(3).any(|file| !file.is_empty()) {
            let rigs = model.read_rigs(&mut source(3))?;
            model.read_frames(&mut source(4), &rigs, &images)?;
        }
        if model.rigs.is_empty() {
            model.make_trivial_rigs();
        }
        model.num_cameras = model.cameras.len();
        model.as_read = model.fingerprint();
        Ok(model)
    }

    fn read_cameras(&mut self, source: &mut FieldReader) -> Result<RowIndex> {
        let mut rows = RowIndex::new("camera");
        source.records(|source| {
            let id = rows.declare(source, 4)?;
            let model = CameraModel::ALL[source.choice(CameraModel::ALL, "the camera model")?];
            let width = source.whole(8, "the width")?;
            let height = source.whole(8, "the height")?;
            let parameters =
                model.parameter_names().map(|name| source.number(name)).collect::<Result<_>>()?;
            push(&mut self.cameras, Camera { id, model, width, height, parameters })
        })?;
        Ok(rows)
    }

    fn read_images(&mut self, source: &mut FieldReader, cameras: &RowIndex) -> Result<RowIndex> {
        let mut rows = RowIndex::new("image");
        source.records(|source| {
            let id = rows.declare(source, 4)?;
            let pose = source.pose()?;
            let camera = cameras.find(source)?;
            let name = source.name()?;
            let mut keypoints = Vec::new();
            source.list(|source| {
                push(&mut keypoints, (source.numbers("a pixel")?, source.whole(8, "a point's id")?))
            })?;
            push(
                &mut self.images,
                Image { id, name, camera, frame: usize::MAX, sensor: None, pose, keypoints },
            )
        })?;
        Ok(rows)
    }

    fn read_points(&mut self, source: &mut FieldReader, images: &RowIndex) -> Result<()> {
        let mut rows = RowIndex::new("point");
        source.records(|source| {
            let id = rows.declare(source, 8)?;
            source.numbers::<3>("a coordinate")?.into_iter().try_for_each(|value| push(&mut self.points, value))?;
            let color = [source.whole(1, "red")?, source.whole(1, "green")?, source.whole(1, "blue")?];
            let error = source.any_number("the error")?;
            let mut views = Vec::new();
            source.list(|source| {
                let row = images.find(source)?;
                let keypoint = source.whole(4, "a keypoint's index")? as usize;
                let image = &self.images[row];
                if image.keypoints.get(keypoint).is_none_or(|(_, point)| *point != id) {
                    let message = format_args!("point {id} lists keypoint {keypoint} of image {}, which is not a view of it", image.id);
                    return Err(source.error(message));
                }
                push(&mut views, (row, keypoint))
            })?;
            push(&mut self.tracks, Track { id, color, error, views })
        })
    }

    fn read_rigs(&mut self, source: &mut FieldReader) -> Result<RowIndex> {
        let mut rows = RowIndex::new("rig");
        source.records(|source| {
            let id = rows.declare(source, 4)?;
            let mut sensors = Vec::new();
            for place in 0..source.whole(4, "the number of sensors")? {
                let sensor = sensor(source)?;
                let has_pose = place > 0 && source.whole(1, "whether the sensor has a pose")? != 0;
                push(&mut sensors, (sensor, has_pose.then_some(self.sensor_poses.len() / 7)))?;
                if has_pose {
                    self.sensor_poses.extend(source.pose()?);
                }
            }
            push(&mut self.rigs, Rig { id, sensors })
        })?;
        Ok(rows)
    }

    fn read_frames(
        &mut self,
        source: &mut FieldReader,
        rigs: &RowIndex,
        images: &RowIndex,
    ) -> Result<()> {
        let mut rows = RowIndex::new("frame");
        source.records(|source| {
            let id = rows.declare(source, 4)?;
            let rig = &self.rigs[rigs.find(source)?];
            self.poses.extend(source.pose()?);
            let mut data = Vec::new();
            for _ in 0..source.whole(4, "the number of data")? {
                let sensor = sensor(source)?;
                let data_id = source.whole(8, "the id of the data")?;
                push(&mut data, (sensor, data_id))?;
                let Some(&row) =
                    images.by_id.get(&data_id).filter(|_| sensor.kind == CAMERA_SENSOR)
                else {
                    continue;
                };
                let image = &mut self.images[row];
                if image.frame != usize::MAX || self.cameras[image.camera].id != sensor.id {
                    return Err(source.error(format_args!(
                        "image {data_id} belongs to another frame or camera"
                    )));
                }
                image.frame = self.frames.len();
                image.sensor = match rig.sensors.iter().position(|(known, _)| *known == sensor) {
                    Some(place) if place == 0 || rig.sensors[place].1.is_some() => {
                        rig.sensors[place].1
                    }
                    _ => {
                        return Err(source.error(format_args!(
                            "rig {} has no pose for camera {}",
                            rig.id, sensor.id
                        )));
                    }
                };
            }
            push(&mut self.frames, Frame { id, rig_id: rig.id, data })
        })?;
        // Two files with no records stand for none, as in COLMAP.
        match self.images.iter().find(|image| image.frame == usize::MAX && !self.rigs.is_empty()) {
            Some(image) => Err(source.error(format_args!("no frame has image {}", image.id))),
            None => Ok(()),
        }
    }

    /// Makes each camera a rig and each image a frame, with the same id.
    fn make_trivial_rigs(&mut self) {
        let sensor = |camera: &Camera| Sensor { kind: CAMERA_SENSOR, id: camera.id };
        self.rigs = self
            .cameras
            .iter()
            .map(|camera| Rig { id: camera.id, sensors: vec![(sensor(camera), None)] })
            .collect();
        for (row, image) in self.images.iter_mut().enumerate() {
            let camera = &self.cameras[image.camera];
            image.frame = row;
            self.poses.extend(image.pose);
            self.frames.push(Frame {
                id: image.id,
                rig_id: camera.id,
                data: vec![(sensor(camera), image.id)],
            });
        }
    }
}
