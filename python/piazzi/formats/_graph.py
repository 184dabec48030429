"""Pose graphs."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .. import _core
from .._common.typing import Array
from .._modelling.losses import LossFunction
from .._modelling.problem import Problem
from ._native import File, build, index, table, write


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
    offsets: Array = field(default_factory=lambda: np.empty(0))
    """Empty, or `(edges, poses of an edge, pose)`: each sensor's pose in the frame of its own."""

    def __len__(self) -> int:
        return len(self.first)


@dataclass(eq=False, kw_only=True)
class Priors:
    """Measurements of single vertices in the world's frame."""

    rows: NDArray[np.intp] = field(default_factory=lambda: np.empty(0, np.intp))
    """The row of the pose or landmark that each measures."""
    measurements: Array = field(default_factory=lambda: np.empty((0, 2)))
    """For each, a pose or a position."""
    information: Array = field(default_factory=lambda: np.empty((0, 2, 2)))
    """For each, its information matrix."""
    offsets: Array = field(default_factory=lambda: np.empty(0))
    """Empty, or `(priors, 1, pose)`: each sensor's pose in the frame of the pose that it is on."""

    def __len__(self) -> int:
        return len(self.rows)


_KINDS = {
    "edges": (Edges, 2, True),
    "landmark_edges": (Edges, 1, False),
    "pose_priors": (Priors, 1, True),
    "position_priors": (Priors, 1, False),
    "landmark_priors": (Priors, 0, False),
}
"""For each field of measurements: its class, the poses of one, and whether it measures a pose."""


def _row_shapes(name: str, pose_size: int, dimension: int) -> dict[str, tuple[int, ...]]:
    _, num_poses, measures_pose = _KINDS[name]
    size = pose_size if measures_pose else dimension
    return {
        "measurements": (size,),
        "information": (min(size, 6),) * 2,
        "offsets": (num_poses, pose_size),
    }


@dataclass(eq=False, kw_only=True)
class PoseGraph:
    """Poses and landmarks in the plane or in space, and their measurements."""

    pose_ids: NDArray[np.uint64]
    """The id of each pose. Reading sorts them."""
    poses: Array
    """`(poses, 3)` of `x y θ`, or `(poses, 7)` of `x y z qx qy qz qw`."""
    edges: Edges
    """The measurements between poses."""
    landmark_ids: NDArray[np.uint64] = field(default_factory=lambda: np.empty(0, np.uint64))
    """The id of each landmark."""
    landmarks: Array = field(default_factory=lambda: np.empty((0, 2)))
    """`(landmarks, 2)`, or `(landmarks, 3)` in space."""
    landmark_edges: Edges = field(default_factory=Edges)
    """The measurements of landmarks from poses."""
    pose_priors: Priors = field(default_factory=Priors)
    """The measurements of whole poses."""
    position_priors: Priors = field(default_factory=Priors)
    """The measurements of the positions of poses, such as from satellites."""
    landmark_priors: Priors = field(default_factory=Priors)
    """The measurements of the positions of landmarks."""
    fixed_ids: NDArray[np.uint64] = field(default_factory=lambda: np.empty(0, np.uint64))
    """The ids on `FIX` lines."""

    @classmethod
    def _from_fields(cls, fields: dict[str, Any]) -> PoseGraph:
        pose_size = 7 if fields.pop("is_spatial") else 3
        dimension = 3 if pose_size == 7 else 2
        fields["poses"] = fields["poses"].reshape(-1, pose_size)
        fields["landmarks"] = fields["landmarks"].reshape(
            -1, dimension if len(fields["landmark_ids"]) else 2
        )
        for name, (kind, _, _) in _KINDS.items():
            shapes = _row_shapes(name, pose_size, dimension)
            arrays = fields[name]
            for key, flat in arrays.items():
                if key not in shapes:
                    arrays[key] = flat.view(np.intp)
                elif flat.size or key != "offsets":
                    arrays[key] = flat.reshape(-1, *shapes[key])
            fields[name] = kind(**arrays)
        return cls(**fields)

    def _fields(self) -> dict[str, Any]:
        is_spatial = np.shape(self.poses)[1:] == (7,)
        pose_size, dimension = (7, 3) if is_spatial else (3, 2)
        fields: dict[str, Any] = {
            "is_spatial": is_spatial,
            "poses": table(self.poses, "poses", pose_size),
            "landmarks": table(self.landmarks, "landmarks", dimension),
        }
        for name in "pose_ids", "landmark_ids", "fixed_ids":
            fields[name] = np.ascontiguousarray(getattr(self, name), np.uint64)
        for name, (kind, _, _) in _KINDS.items():
            shapes = _row_shapes(name, pose_size, dimension)
            own = getattr(self, name)
            fields[name] = {
                key: table(getattr(own, key), key, *shape) for key, shape in shapes.items()
            }
            for key in ("first", "second") if kind is Edges else ("rows",):
                fields[name][key] = index(getattr(own, key), key)
        return fields

    @property
    def is_odometry(self) -> NDArray[np.bool_]:
        """For each of `edges`, whether its poses follow one another in the order of their ids.

        A jump in the ids of over ten times the usual one starts another session.
        """
        ids = np.sort(self.pose_ids)
        ranks = np.searchsorted(ids, self.pose_ids)
        first = ranks[self.edges.first]
        second = ranks[self.edges.second]
        gaps = np.diff(ids).astype(float) - np.diff(
            np.searchsorted(np.sort(self.landmark_ids), ids)
        )
        continues = np.append(gaps <= 10 * np.median(gaps) if len(gaps) else [], False).astype(bool)
        follows: NDArray[np.bool_] = (np.abs(first - second) == 1) & continues[
            np.minimum(first, second)
        ]
        return follows

    def initialize(self) -> None:
        """Replaces the poses and landmarks, in place, by an estimate from the measurements alone.

        From this chordal initialization a solve usually reaches the global minimum. The vertices
        that `to_problem` holds constant stay where they are. It takes every measurement for true,
        so it is no start for a graph with outliers.
        """
        found = _core.initialize_graph(self._fields())
        self.poses[...] = found["poses"].reshape(self.poses.shape)
        self.landmarks[...] = found["landmarks"].reshape(self.landmarks.shape)

    def to_problem(self, loss: LossFunction | None = None) -> Problem:
        """The problem of this graph, with g2o's errors. Solving it updates the arrays in place.

        The vertices on `FIX` lines are constant, and so is the pose of lowest id in each connected
        part that has none and no prior. The residual blocks are in the order of the fields.
        """
        return build(_core.dataset_recipe(self._fields()), [self.poses, self.landmarks], loss)

    def write(self, target: File) -> None:
        """Writes a g2o file."""
        write(self._fields(), target)

    def __repr__(self) -> str:
        edges = sum(len(getattr(self, name)) for name in _KINDS)
        return (
            f"<PoseGraph: {len(self.poses)} poses, {len(self.landmarks)} landmarks, {edges} edges>"
        )
