//! Writes a model.

use super::encoding::FieldWriter;
use super::{FILES, Reconstruction, SENSOR_TYPES, Sensor, Track, file_name, pose_at};
use crate::formats::output::{Staged, parent_of, stage};
use crate::geometry::CameraModel;
use piazzi_base::error::Result;
use std::io::Write;
use std::path::Path;

fn write_sensor(sink: &mut FieldWriter, sensor: Sensor) -> Result<()> {
    sink.choice(sensor.kind, SENSOR_TYPES[sensor.kind])?;
    sink.whole(4, sensor.id)
}

impl Reconstruction {
    /// Writes the model into a directory, in the encoding that [`Self::is_binary`] says.
    ///
    /// A new directory appears whole or not at all. In an existing one, no file is replaced until all new
    /// ones are complete. Files of an earlier model there are all replaced, in both encodings if it has
    /// both, so that none is left to contradict the others.
    pub fn save(&self, directory: impl AsRef<Path>) -> Result<()> {
        self.validate()?;
        let directory = directory.as_ref();
        if !directory.exists() {
            let outer =
                tempfile::Builder::new().prefix(".piazzi-").tempdir_in(parent_of(directory))?;
            // Unlike a temporary directory, this one gets the usual permissions.
            let fresh = outer.path().join("model");
            std::fs::create_dir(&fresh)?;
            self.save(&fresh)?;
            return Ok(std::fs::rename(fresh, directory)?);
        }
        let mut staged = Vec::new();
        for is_binary in [true, false] {
            let paths = FILES.map(|stem| directory.join(file_name(stem, is_binary)));
            if is_binary != self.is_binary && !paths.iter().any(|path| path.exists()) {
                continue;
            }
            let has_rig_files = self.has_rig_files || paths[3..].iter().any(|path| path.exists());
            for file in 0..if has_rig_files { 5 } else { 3 } {
                staged.push(stage(&paths[file], |out| self.write_file(file, is_binary, out))?);
            }
        }
        staged.into_iter().try_for_each(Staged::commit)
    }

    /// For the Python bindings: the contents of the binary files.
    #[doc(hidden)]
    pub fn encode(&self) -> Result<Vec<Vec<u8>>> {
        self.validate()?;
        let mut files = vec![Vec::new(); if self.has_rig_files { 5 } else { 3 }];
        files
            .iter_mut()
            .enumerate()
            .try_for_each(|(file, out)| self.write_file(file, true, out))?;
        Ok(files)
    }

    fn write_file(&self, file: usize, is_binary: bool, out: &mut dyn Write) -> Result<()> {
        let write = [
            Self::write_cameras,
            Self::write_images,
            Self::write_points,
            Self::write_rigs,
            Self::write_frames,
        ];
        write[file](self, &mut FieldWriter::new(out, is_binary))
    }

    fn write_cameras(&self, sink: &mut FieldWriter) -> Result<()> {
        sink.records(
            "Camera list: id, model, width, height, parameters",
            &self.cameras,
            |sink, _, camera| {
                sink.whole(4, camera.id)?;
                let number =
                    CameraModel::ALL.iter().take_while(|&&model| model != camera.model).count();
                sink.choice(number, camera.model)?;
                sink.whole(8, camera.width)?;
                sink.whole(8, camera.height)?;
                sink.numbers(&camera.parameters)
            },
        )
    }

    fn write_images(&self, sink: &mut FieldWriter) -> Result<()> {
        let is_as_read = self.fingerprint() == self.as_read;
        let header = "Image list: id, qw qx qy qz, translation, camera, name\nand on a second line: x, y and point of each keypoint";
        sink.records(header, &self.images, |sink, _, image| {
            sink.whole(4, image.id)?;
            sink.pose(if is_as_read { image.pose } else { self.pose_of(image).to_array() })?;
            sink.whole(4, self.cameras[image.camera].id)?;
            sink.name(&image.name)?;
            sink.list_length(image.keypoints.len())?;
            image.keypoints.iter().try_for_each(|(pixel, point)| {
                sink.numbers(pixel).and_then(|()| sink.whole(8, *point))
            })
        })
    }

    /// The mean distance of a point's projections from its keypoints, or -1 if it has none.
    fn mean_error(&self, row: usize, track: &Track) -> f64 {
        let distances = track.views.iter().filter_map(|&(image, keypoint)| {
            let image = &self.images[image];
            let [dx, dy] = self.reprojection_error(image, row, image.keypoints[keypoint].0)?;
            Some(dx.hypot(dy))
        });
        let (count, sum) =
            distances.fold((0.0, 0.0), |(count, sum), distance| (count + 1.0, sum + distance));
        if count > 0.0 { sum / count } else { -1.0 }
    }

    fn write_points(&self, sink: &mut FieldWriter) -> Result<()> {
        let is_as_read = self.fingerprint() == self.as_read;
        let header =
            "3D point list: id, x y z, red green blue, error, image and keypoint of each view";
        sink.records(header, &self.tracks, |sink, row, track| {
            sink.whole(8, track.id)?;
            sink.numbers(&self.point(row))?;
            track.color.iter().try_for_each(|&channel| sink.whole(1, channel))?;
            sink.numbers(&[if is_as_read { track.error } else { self.mean_error(row, track) }])?;
            sink.list_length(track.views.len())?;
            track.views.iter().try_for_each(|&(image, keypoint)| {
                sink.whole(4, self.images[image].id)?;
                sink.whole(4, keypoint as u64)
            })
        })
    }

    fn write_rigs(&self, sink: &mut FieldWriter) -> Result<()> {
        let header = "Rig list: id, number of sensors, type and id of the reference,\nand for each other: type, id, whether a pose follows, qw qx qy qz, translation";
        sink.records(header, &self.rigs, |sink, _, rig| {
            sink.whole(4, rig.id)?;
            sink.whole(4, rig.sensors.len() as u64)?;
            for (place, &(sensor, row)) in rig.sensors.iter().enumerate() {
                write_sensor(sink, sensor)?;
                if place > 0 {
                    sink.whole(1, row.is_some().into())?;
                }
                row.into_iter()
                    .try_for_each(|row| sink.pose(pose_at(&self.sensor_poses, row).to_array()))?;
            }
            Ok(())
        })
    }

    fn write_frames(&self, sink: &mut FieldWriter) -> Result<()> {
        let header = "Frame list: id, rig, qw qx qy qz, translation, number of data, sensor type, sensor and id of each";
        sink.records(header, &self.frames, |sink, row, frame| {
            sink.whole(4, frame.id)?;
            sink.whole(4, frame.rig_id)?;
            sink.pose(pose_at(&self.poses, row).to_array())?;
            sink.whole(4, frame.data.len() as u64)?;
            frame.data.iter().try_for_each(|&(sensor, id)| {
                write_sensor(sink, sensor).and_then(|()| sink.whole(8, id))
            })
        })
    }
}
