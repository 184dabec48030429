"""The sparse models of COLMAP."""

from __future__ import annotations

import os
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .. import _core
from .._common.conversion import float_array
from .._common.typing import Array
from .._errors import warn
from .._modelling.losses import LossFunction
from .._modelling.problem import Problem
from ._native import Path, build, table, writing


@dataclass(eq=False, kw_only=True)
class Camera:
    """The intrinsics that some images share."""

    id: int
    """The number by which the files refer to it."""
    model: str
    """A name in `piazzi.cameras.MODELS`."""
    width: int
    """The width of its images in pixels."""
    height: int
    """The height of the camera's images, in pixels."""
    parameters: Array
    """The parameters of the model."""


@dataclass(frozen=True, kw_only=True)
class Image:
    """A picture by one camera of one frame."""

    id: int
    """The number by which the files refer to it."""
    name: str
    """The name of its file."""
    camera: int
    """The position of the image's camera in `Reconstruction.cameras`."""
    frame: int
    """The image's row of `Reconstruction.poses`."""
    sensor: int | None
    """The image's row of `Reconstruction.sensor_poses`, unless its camera is the reference of its
    rig."""


@dataclass(eq=False, kw_only=True, repr=False)
class Reconstruction:
    """A COLMAP model, as `read_colmap` returns it.

    The values of `cameras`, `poses`, `sensor_poses` and `points` may be changed, but not their
    number. The other fields are read-only, and all else in the files is written back as it was.
    """

    cameras: list[Camera]
    """The cameras."""
    poses: Array
    """`(frames, 7)`: the `SE3` that takes points from the world to each frame's rig. In a model
    without rigs, each image is a frame."""
    sensor_poses: Array
    """`(sensors, 7)`: the `SE3` that takes points from a rig to each sensor but its reference."""
    points: Array
    """The positions of the points, with shape `(points, 3)`."""
    images: tuple[Image, ...]
    """The images."""
    frame_ids: NDArray[np.uint64]
    """The id of each frame."""
    point_ids: NDArray[np.uint64]
    """The id of each point."""
    image_index: NDArray[np.intp]
    """The image of each observation."""
    point_index: NDArray[np.intp]
    """The point of each observation."""
    observations: Array
    """`(observations, 2)`: pixels."""
    is_binary: bool
    """Whether the files are binary, rather than text."""
    _native: _core.Reconstruction

    def __setattr__(self, name: str, value: Any) -> None:
        if name in vars(self) and name not in _WRITABLE:
            raise AttributeError(f"{name} is read-only; only {', '.join(_WRITABLE)} can change")
        super().__setattr__(name, value)

    def _values(self) -> Reconstruction:
        """The same with arrays as the native module reads them."""
        return replace(
            self,
            cameras=[
                replace(camera, parameters=float_array(camera.parameters, "parameters"))
                for camera in self.cameras
            ],
            poses=table(self.poses, "poses", 7),
            sensor_poses=table(self.sensor_poses, "sensor_poses", 7),
            points=table(self.points, "points", 3),
        )

    def to_problem(
        self,
        loss: LossFunction | None = None,
        *,
        refine_poses: bool = True,
        refine_sensor_poses: bool = True,
        refine_points: bool = True,
        refine_focal_length: bool = True,
        refine_principal_point: bool = False,
        refine_distortion: bool = True,
    ) -> Problem:
        """The bundle adjustment of this model. Solving it updates the arrays in place.

        By default it refines what COLMAP does. If it refines both poses and points, one frame is
        held, and one coordinate of another unless a rig sets the scale. Observations of points
        behind their camera are left out, with a warning.
        """
        refined = {
            "poses": refine_poses,
            "sensor_poses": refine_sensor_poses,
            "points": refine_points,
            "focal_length": refine_focal_length,
            "principal_point": refine_principal_point,
            "distortion": refine_distortion,
        }
        arrays = [self.poses, self.sensor_poses, self.points]
        arrays += [camera.parameters for camera in self.cameras]
        problem = build(self._native.recipe(self._values(), refined), arrays, loss)
        left_out = len(self.observations) - problem.num_residual_blocks
        if left_out:
            warn(
                f"{left_out} of {len(self.observations)} observations are of points that their "
                "camera cannot see, and were left out"
            )
        return problem

    def write(self, target: Path, *, binary: bool | None = None) -> None:
        """Writes the model into a directory, by default in the encoding that it was read from.

        A new directory appears whole or not at all. In an existing one, no file is replaced until
        all new ones are complete, and an earlier model is replaced in each encoding that it has.
        """
        with writing(target):
            self._native.save(self._values(), target, self.is_binary if binary is None else binary)

    def __repr__(self) -> str:
        return (
            f"<Reconstruction: {len(self.cameras)} cameras, {len(self.images)} images, "
            f"{len(self.points)} points, {len(self.observations)} observations>"
        )


_WRITABLE = "cameras", "poses", "sensor_poses", "points", "is_binary"
_WIDTHS = {"poses": 7, "sensor_poses": 7, "points": 3, "observations": 2}


def read_colmap(directory: Path) -> Reconstruction:
    """Reads a COLMAP model, as text or binary. If the directory has both, the binary one counts.

    Raises:
        FormatError: With the file, the line or record, and the cause.
    """
    native = _core.Reconstruction.open(directory)
    if count := native.num_untracked_keypoints():
        warn(
            f"{count} keypoints in images name a point that points3D lacks, or whose track does "
            "not list them; they are no observations, and an adjustment leaves them out"
        )
    fields = native.fields()
    fields["cameras"] = [Camera(**camera) for camera in fields["cameras"]]
    fields["images"] = tuple(
        Image(**image | {"name": os.fsdecode(image["name"])}) for image in fields["images"]
    )
    for name, width in _WIDTHS.items():
        fields[name] = fields[name].reshape(-1, width)
    for name in "image_index", "point_index":
        fields[name] = fields[name].view(np.intp)
    for name, value in fields.items():
        if isinstance(value, np.ndarray) and name not in _WRITABLE:
            value.flags.writeable = False
    return Reconstruction(**fields, _native=native)
