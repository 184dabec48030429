"""The file formats of bundle adjustment (BAL) and of pose graphs (g2o and TORO).

Readers take a path or an open file, gzip and bzip2, UTF-8 and UTF-16, any line ends, and `#`
comments. Writers give numbers that read back exactly, compress by the path's extension, and replace
a file only once the new one is complete.
"""

from __future__ import annotations

import io
import os
import warnings
from dataclasses import dataclass, field
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from . import _core
from ._arguments import as_index
from ._conversion import float_array
from ._costs.traced import NativeCost
from ._errors import PiazziWarning
from ._losses import LossFunction
from ._manifolds import EigenQuaternionManifold, EuclideanManifold, ProductManifold
from ._problem import Problem
from ._typing import Array

__all__ = ["BundleAdjustment", "Edges", "PoseGraph", "read", "read_bal", "read_g2o"]

_File = str | os.PathLike[str] | IO[Any]


def _index(values: Any, name: str) -> NDArray[np.uintp]:
    return as_index(values, 0, name).view(np.uintp)


def _table(values: Any, name: str, *shape: int) -> Array:
    array = float_array(values, name)
    if array.size and array.shape[1:] != shape:
        raise ValueError(f"{name} has shape {array.shape}, but each row must have {shape}")
    return array


def _write(fields: dict[str, Any], target: _File) -> None:
    if isinstance(target, (str, os.PathLike)):
        try:
            _core.write_dataset(fields, target)
        except OSError as error:
            raise type(error)(
                f"cannot write {os.fspath(target)}: {str(error).partition(' at path ')[0]}"
            ) from None
    else:
        text = _core.write_dataset(fields, None)
        target.write(text.decode() if isinstance(target, io.TextIOBase) else text)


@dataclass(eq=False, kw_only=True)
class BundleAdjustment:
    """Cameras, points and the observations that tie them together."""

    cameras: Array
    """`(cameras, 9)`: angle-axis, translation, focal length and two radial terms."""
    points: Array
    """`(points, 3)`."""
    camera_index: NDArray[np.intp]
    """The camera of each observation."""
    point_index: NDArray[np.intp]
    """The point of each observation."""
    observations: Array
    """`(observations, 2)`: pixels from the centre of the image."""

    def to_problem(self, loss: LossFunction | None = None) -> Problem:
        """The problem of this scene. Solving it updates `cameras` and `points` in place."""
        problem = Problem()
        problem.add_parameter_block(self.cameras, name="cameras")
        problem.add_parameter_block(self.points, name="points")
        parameters = [(self.cameras, self.camera_index), (self.points, self.point_index)]
        problem.add_residual_blocks(
            NativeCost(_core.dataset_cost(True, 3), [9, 3]), loss, parameters, [self.observations]
        )
        return problem

    def write(self, target: _File) -> None:
        """Writes a BAL file."""
        tables = {"cameras": 9, "points": 3, "observations": 2}
        fields: dict[str, Any] = {
            name: _table(getattr(self, name), name, width) for name, width in tables.items()
        }
        _write(
            fields
            | {name: _index(getattr(self, name), name) for name in ("camera_index", "point_index")},
            target,
        )

    def __repr__(self) -> str:
        return (
            f"<BundleAdjustment: {len(self.cameras)} cameras, {len(self.points)} points, "
            f"{len(self.observations)} observations>"
        )


@dataclass(eq=False, kw_only=True)
class Edges:
    """Relative measurements, each from a pose to a pose or to a landmark."""

    first: NDArray[np.intp] = field(default_factory=lambda: np.empty(0, np.intp))
    """The row of the pose that each is made from."""
    second: NDArray[np.intp] = field(default_factory=lambda: np.empty(0, np.intp))
    """The row of the pose or landmark that each sees."""
    measurements: Array = field(default_factory=lambda: np.empty((0, 2)))
    """For each, that pose or landmark in the frame of the first."""
    information: Array = field(default_factory=lambda: np.empty((0, 2, 2)))
    """For each, its information matrix."""

    def __len__(self) -> int:
        return len(self.first)

    def _fields(self, size: int) -> dict[str, Any]:
        return {
            "first": _index(self.first, "first"),
            "second": _index(self.second, "second"),
            "measurements": _table(self.measurements, "measurements", size),
            "information": _table(self.information, "information", min(size, 6), min(size, 6)),
        }


@dataclass(eq=False, kw_only=True)
class PoseGraph:
    """Poses in the plane or in space, planar landmarks, and the measurements between them."""

    pose_ids: NDArray[np.uint64]
    """The id of each pose. Reading sorts them."""
    poses: Array
    """`(poses, 3)` of `x y θ`, or `(poses, 7)` of `x y z qx qy qz qw`."""
    edges: Edges
    """The measurements between poses."""
    landmark_ids: NDArray[np.uint64] = field(default_factory=lambda: np.empty(0, np.uint64))
    """The id of each landmark."""
    landmarks: Array = field(default_factory=lambda: np.empty((0, 2)))
    """`(landmarks, 2)`."""
    landmark_edges: Edges = field(default_factory=Edges)
    """The measurements of landmarks."""
    fixed_ids: NDArray[np.uint64] = field(default_factory=lambda: np.empty(0, np.uint64))
    """The ids on `FIX` lines."""

    def _fields(self) -> dict[str, Any]:
        size = 7 if np.shape(self.poses)[1:] == (7,) else 3
        fields: dict[str, Any] = {
            name: np.ascontiguousarray(getattr(self, name), np.uint64)
            for name in ("pose_ids", "landmark_ids", "fixed_ids")
        }
        return fields | {
            "is_spatial": size == 7,
            "poses": _table(self.poses, "poses", size),
            "landmarks": _table(self.landmarks, "landmarks", 2),
            "edges": self.edges._fields(size),
            "landmark_edges": self.landmark_edges._fields(2),
        }

    def to_problem(self, loss: LossFunction | None = None) -> Problem:
        """The problem of this graph, with g2o's edge error. Solving it updates the arrays in place.

        The vertices on `FIX` lines are constant, and so is the pose of lowest id in each connected
        part that has none.
        """
        anchors, roots = _core.describe_graph(self._fields())
        problem, (count, pose_size) = Problem(), self.poses.shape
        rigid = ProductManifold(EuclideanManifold(3), EigenQuaternionManifold())
        problem.add_parameter_block(self.poses, rigid if pose_size == 7 else None, name="poses")
        problem.add_parameter_block(self.landmarks, name="landmarks")
        for edges, targets, root in zip(
            (self.edges, self.landmark_edges), (self.poses, self.landmarks), roots
        ):
            if len(edges):
                cost = NativeCost(
                    _core.dataset_cost(False, targets.shape[1]), [pose_size, targets.shape[1]]
                )
                parameters = [(self.poses, edges.first), (targets, edges.second)]
                problem.add_residual_blocks(
                    cost, loss, parameters, [edges.measurements, root.reshape(len(edges), -1)]
                )
        for vertex in anchors:
            problem.set_parameter_block_constant(
                self.poses[vertex] if vertex < count else self.landmarks[vertex - count]
            )
        return problem

    def write(self, target: _File) -> None:
        """Writes a g2o file."""
        _write(self._fields(), target)

    def __repr__(self) -> str:
        return (
            f"<PoseGraph: {len(self.poses)} poses, {len(self.landmarks)} landmarks, "
            f"{len(self.edges) + len(self.landmark_edges)} edges>"
        )


def _read(source: _File, kind: str | None, skip_unknown_tags: bool) -> Any:
    if isinstance(source, (str, os.PathLike)):
        with open(source, "rb") as file:
            content = file.read()
    else:
        content = source.read()
    fields = _core.read_dataset(
        content.encode() if isinstance(content, str) else content, kind, skip_unknown_tags
    )
    if "cameras" in fields:
        tables = {
            name: fields[name].reshape(-1, width)
            for name, width in (("cameras", 9), ("points", 3), ("observations", 2))
        }
        return BundleAdjustment(
            **tables,
            **{name: fields[name].view(np.intp) for name in ("camera_index", "point_index")},
        )

    for message in fields.pop("warnings"):
        warnings.warn(message, PiazziWarning, stacklevel=3)
    pose_size = 7 if fields.pop("is_spatial") else 3
    for vertices, name, size in (("poses", "edges", pose_size), ("landmarks", "landmark_edges", 2)):
        fields[vertices], flat = fields[vertices].reshape(-1, size), fields[name]
        fields[name] = Edges(
            first=flat["first"].view(np.intp),
            second=flat["second"].view(np.intp),
            measurements=flat["measurements"].reshape(-1, size),
            information=flat["information"].reshape(-1, min(size, 6), min(size, 6)),
        )
    return PoseGraph(**fields)


def read(source: _File, *, skip_unknown_tags: bool = False) -> BundleAdjustment | PoseGraph:
    """Reads either kind of file, which it tells by whether the first word is a number or a tag."""
    dataset: BundleAdjustment | PoseGraph = _read(source, None, skip_unknown_tags)
    return dataset


def read_bal(source: _File) -> BundleAdjustment:
    """Reads a BAL file.

    Raises:
        FormatError: With the line and the cause.
    """
    scene: BundleAdjustment = _read(source, "bal", False)
    return scene


def read_g2o(source: _File, *, skip_unknown_tags: bool = False) -> PoseGraph:
    """Reads a g2o or TORO file, with its lines in any order.

    Quaternions are normalized, vertices without a line are placed by the edges, and information
    matrices are made positive semi-definite, with one `PiazziWarning` that counts them.

    Raises:
        FormatError: With the line and the cause. An unknown tag is one, unless `skip_unknown_tags`
            turns it into a warning.
    """
    graph: PoseGraph = _read(source, "g2o", skip_unknown_tags)
    return graph
