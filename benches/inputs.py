"""Generated inputs."""

from typing import Any

import numpy as np
from models import hand, peak, pinhole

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


def peaks(count: int, samples: int = 64, width: float | None = None) -> tuple[Any, Any, Any]:
    """The x, the noisy curves, and starts that are up to a tenth off."""
    random, x = np.random.default_rng(0), np.arange(samples) * (64 / samples)
    truth = random.uniform([50, 24, 3, 5], [200, 40, 8, 20], (count, 4))
    truth[:, 2] = width or truth[:, 2]
    y = peak(x, *truth.T[:, :, None]) + random.normal(0, 2, (count, samples))
    return x, y, truth * random.uniform(0.9, 1.1, truth.shape)


def views(count: int) -> tuple[Any, ...]:
    """Rough points, 100 cameras, and 2 to 10 views of each point, a twentieth of them wrong."""
    random = np.random.default_rng(0)
    turns = pz.rotation.angle_axis_to_rotation_matrix(random.normal(size=(100, 3)))
    cameras = np.concatenate([turns, np.tile([[0], [0], [10]], (100, 1, 1))], axis=2)
    points = random.normal(size=(count, 3))
    point_index = np.repeat(np.arange(count), random.integers(2, 11, count))
    camera_index = (7 * np.arange(len(point_index)) + point_index) % 100
    seen = np.empty((len(point_index), 2))
    for number, camera in enumerate(cameras):
        rows = np.flatnonzero(camera_index == number)
        p = points[point_index[rows]] @ camera[:, :3].T + camera[:, 3]
        seen[rows] = p[:, :2] / p[:, 2:]
    seen += random.normal(0, 1e-3, seen.shape) * random.choice(
        [1, 30], (len(seen), 1), p=[0.95, 0.05]
    )
    points += random.normal(0, 0.1, points.shape)
    return points, cameras.reshape(100, 12), point_index, camera_index, seen


JOINT_LIMITS = np.array(
    [[-2.9, -1.76, -2.9, -3.07, -2.9, -0.02, -2.9], [2.9, 1.76, 2.9, -0.07, 2.9, 3.75, 2.9]]
)


def arm_targets(count: int) -> tuple[Any, Any]:
    """Starts in the middle of the joint limits, and poses that can be reached."""
    solutions = np.random.default_rng(0).uniform(*JOINT_LIMITS, (count, 7))
    return np.tile(JOINT_LIMITS.mean(axis=0), (count, 1)), np.array(list(map(hand, solutions)))


def resections(count: int) -> tuple[Any, Any, Any]:
    """Rough poses, and for each in turn 30 known points and their noisy pixels."""
    random = np.random.default_rng(0)
    poses = random.normal([0, 0, 0, 0, 0, 8], [0.4] * 3 + [0.5] * 3, (count, 6))
    points = random.normal(size=(30 * count, 3))
    pixels = random.normal(pinhole(np.repeat(poses, 30, axis=0), points), 0.5)
    return random.normal(poses, 0.1), points, pixels
