"""Generated inputs."""

from typing import Any

import numpy as np
from models import peak

import piazzi as pz


def ring_road(num_cameras: int = 1000, num_points: int = 200_000) -> pz.formats.BundleAdjustment:
    """Two laps round a ring of facades, with five observations of each point."""
    random, lap = np.random.default_rng(0), num_cameras // 2
    radius, number = lap / (2 * np.pi), np.arange(num_cameras)
    cameras = np.zeros((num_cameras, 9))
    cameras[:, 1] = (number % lap + 0.5 * (number >= lap)) / radius - np.pi
    cameras[:, 3:6] = random.normal(0, 0.3, (num_cameras, 3)) + np.array([0, 0, radius])
    cameras[:, 6] = random.uniform(450, 550, num_cameras)
    window = np.argsort(random.random((num_points, 24)), axis=1)[:, :5]
    anchor = np.sort(random.integers(0, lap, num_points))
    camera_index = np.sort((anchor[:, None] + window // 2 - 6) % lap + lap * (window % 2)).ravel()
    point_index = np.repeat(np.arange(num_points), 5)
    local = random.uniform([-3, -6, -25], [3, 6, -12], (num_points, 3))
    rotate = pz.rotation.angle_axis_rotate_point
    points = rotate(-cameras[anchor, :3], local - cameras[anchor, 3:6])
    seen = rotate(cameras[camera_index, :3], points[point_index]) + cameras[camera_index, 3:6]
    observed = -cameras[camera_index, 6:7] * seen[:, :2] / seen[:, 2:]
    return pz.formats.BundleAdjustment(
        observations=observed + random.normal(0, 0.5, observed.shape),
        cameras=cameras + random.normal(0, [1e-3] * 3 + [0.03] * 3 + [2, 0, 0], cameras.shape),
        points=points + random.normal(0, 0.1, points.shape),
        camera_index=camera_index,
        point_index=point_index,
    )


def peaks(count: int, samples: int = 64) -> tuple[Any, Any, Any]:
    """The x, the noisy curves, and starts that are up to a tenth off."""
    random, x = np.random.default_rng(0), np.arange(samples) * (64 / samples)
    truth = random.uniform([50, 24, 3, 5], [200, 40, 8, 20], (count, 4))
    y = peak(x, *truth.T[:, :, None]) + random.normal(0, 2, (count, samples))
    return x, y, truth * random.uniform(0.9, 1.1, truth.shape)
