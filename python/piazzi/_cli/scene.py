"""A made-up bundle adjustment, for trying the solver with nothing to download."""

from __future__ import annotations

import numpy as np

from .. import rotation
from ..formats import BundleAdjustment


def generate_scene(
    num_cameras: int = 30, num_points: int = 20_000, seed: int = 0
) -> BundleAdjustment:
    """Cameras in a ring round a torus of points. Each point is seen five times, with half a pixel
    of noise, and all values start a little off."""
    random = np.random.default_rng(seed)
    cameras = np.zeros((num_cameras, 9))
    cameras[:, 1] = np.linspace(0, 2 * np.pi, num_cameras, endpoint=False)
    cameras[:, 5:7] = -20, 800
    around, across = random.uniform(0, 2 * np.pi, (2, num_points))
    radius = 5 + 1.5 * np.cos(across)
    points = np.stack(
        [-radius * np.sin(around), 1.5 * np.sin(across), radius * np.cos(around)], axis=1
    )

    nearest = np.rint(around / (2 * np.pi) * num_cameras).astype(np.intp)
    camera_index = ((nearest[:, None] + np.arange(-2, 3)) % num_cameras).ravel()
    point_index = np.repeat(np.arange(num_points), 5)
    seen = (
        rotation.angle_axis_rotate_point(cameras[camera_index, :3], points[point_index])
        + cameras[camera_index, 3:6]
    )
    observations = -800 * seen[:, :2] / seen[:, 2:] + random.normal(0, 0.5, (len(seen), 2))
    return BundleAdjustment(
        cameras=cameras + random.normal(0, [0.01] * 3 + [0.1] * 3 + [5, 0, 0], cameras.shape),
        points=points + random.normal(0, 0.3, points.shape),
        camera_index=camera_index,
        point_index=point_index,
        observations=observations,
    )
