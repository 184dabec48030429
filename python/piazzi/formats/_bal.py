"""Bundle adjustments as BAL files hold them."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .. import _core
from .._common.typing import Array
from .._modelling.losses import LossFunction
from .._modelling.problem import Problem
from ._native import File, build, index, table, write

_TABLES = {"cameras": 9, "points": 3, "observations": 2}
_INDICES = "camera_index", "point_index"


@dataclass(eq=False, kw_only=True)
class BundleAdjustment:
    """Cameras, points and the observations that tie them together."""

    cameras: Array
    """`(cameras, 9)`: angle-axis, translation, focal length and two radial terms."""
    points: Array
    """The positions of the points, with shape `(points, 3)`."""
    camera_index: NDArray[np.intp]
    """The camera of each observation."""
    point_index: NDArray[np.intp]
    """The point of each observation."""
    observations: Array
    """`(observations, 2)`: pixels from the centre of the image."""

    @classmethod
    def _from_fields(cls, fields: dict[str, Any]) -> BundleAdjustment:
        tables = {name: fields[name].reshape(-1, width) for name, width in _TABLES.items()}
        return cls(**tables, **{name: fields[name].view(np.intp) for name in _INDICES})

    def _fields(self) -> dict[str, Any]:
        tables = {name: table(getattr(self, name), name, width) for name, width in _TABLES.items()}
        fields: dict[str, Any] = {name: index(getattr(self, name), name) for name in _INDICES}
        if len({len(tables["observations"]), *map(len, fields.values())}) > 1:
            raise ValueError("each observation needs a camera index, a point index and two values")
        return fields | tables

    def to_problem(self, loss: LossFunction | None = None) -> Problem:
        """The problem of this scene. Solving it updates `cameras` and `points` in place."""
        return build(_core.dataset_recipe(self._fields()), [self.cameras, self.points], loss)

    def write(self, target: File) -> None:
        """Writes a BAL file."""
        write(self._fields(), target)

    def __repr__(self) -> str:
        return (
            f"<BundleAdjustment: {len(self.cameras)} cameras, {len(self.points)} points, "
            f"{len(self.observations)} observations>"
        )
