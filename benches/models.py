"""The residuals that are timed, written as a user writes them."""

from typing import Any

import numpy as np

import piazzi as pz


def distort(p: Any, intrinsics: Any) -> Any:
    xy = -p[:2] / p[2]
    r2 = xy @ xy
    return intrinsics[0] * (1 + r2 * (intrinsics[1] + intrinsics[2] * r2)) * xy


def reprojection(camera: Any, point: Any, observed: Any) -> Any:
    p = pz.rotation.angle_axis_rotate_point(camera[:3], point) + camera[3:6]
    return distort(p, camera[6:]) - observed


def split_reprojection(pose: Any, intrinsics: Any, point: Any, observed: Any) -> Any:
    p = pz.rotation.angle_axis_rotate_point(pose[:3], point) + pose[3:]
    return distort(p, intrinsics) - observed


def quaternion_reprojection(camera: Any, point: Any, observed: Any) -> Any:
    p = pz.rotation.unit_quaternion_rotate_point(camera[:4], point) + camera[4:7]
    return distort(p, camera[7:]) - observed


def _cross(a: Any, b: Any) -> Any:
    return np.array([a[j] * b[k] - a[k] * b[j] for j, k in ((1, 2), (2, 0), (0, 1))])


def _camera_frame(camera: Any, point: Any) -> tuple[Any, ...]:
    """The terms of Rodrigues's formula, with the coordinates as the first axis."""
    w = camera[:3]
    square = w[0] * w[0] + w[1] * w[1] + w[2] * w[2]
    angle = np.sqrt(square)
    a, b = np.sin(angle) / angle, (1 - np.cos(angle)) / square
    once = _cross(w, point)
    turned = point + a * once + b * _cross(w, once)
    p = turned + camera[3:6]
    xy = -p[:2] / p[2]
    r2 = xy[0] * xy[0] + xy[1] * xy[1]
    return a, b, (1 - a) / square, turned, p[2], xy, r2, 1 + r2 * (camera[7] + camera[8] * r2)


def residuals(camera: Any, point: Any, observed: Any) -> Any:
    """`reprojection` for one observation, or for rows of them."""
    *_, xy, _, gain = _camera_frame(camera.T, point.T)
    return (camera.T[6] * gain * xy).T - observed


def jacobians(camera: Any, point: Any, observed: Any) -> list[Any]:
    """The derivatives of `residuals`, by hand."""
    camera, w = camera.T, camera.T[:3]
    a, b, c, turned, depth, xy, r2, gain = _camera_frame(camera, point.T)
    focal, bend = camera[6], 2 * (camera[7] + 2 * camera[8] * r2)
    by_camera, by_point = np.empty((9, 2, *np.shape(r2))), np.empty((3, 2, *np.shape(r2)))
    for row in range(2):
        by_xy = bend * xy[row] * xy
        by_xy[row] += gain
        g = np.array([*by_xy, by_xy[0] * xy[0] + by_xy[1] * xy[1]]) * (-focal / depth)
        # gᵀR, and -gᵀ[Rp]× times the left Jacobian of the rotation.
        h = _cross(turned, g)
        gw, hw = _cross(g, w), _cross(h, w)
        by_point[:, row] = g + a * gw + b * _cross(gw, w)
        by_camera[:3, row], by_camera[3:6, row] = h + b * hw + c * _cross(hw, w), g
    by_camera[6], by_camera[7], by_camera[8] = gain * xy, focal * r2 * xy, focal * r2 * r2 * xy
    return [by_camera.T, by_point.T]


def planar_edge(a: Any, b: Any, z: Any, root: Any) -> Any:
    def into_frame(angle: Any, v: Any) -> Any:
        c, s = np.cos(angle), np.sin(angle)
        return np.array([[c, s], [-s, c]]) @ v

    shift = into_frame(z[2], into_frame(a[2], b[:2] - a[:2]) - z[:2])
    turn = b[2] - a[2] - z[2]
    turn = turn - 2 * np.pi * np.floor((turn + np.pi) / (2 * np.pi))
    return root @ np.array([shift[0], shift[1], turn])


def spatial_edge(a: Any, b: Any, z: Any, root: Any) -> Any:
    def unrotate(q: Any, v: Any) -> Any:
        twice = 2 * np.cross(v, q[:3])
        return v + q[3] * twice + np.cross(twice, q[:3])

    def between(p: Any, q: Any) -> Any:
        vector = p[3] * q[:3] - q[3] * p[:3] - np.cross(p[:3], q[:3])
        return np.concatenate([vector, [p @ q]])

    shift = unrotate(z[3:], unrotate(a[3:], b[:3] - a[:3]) - z[:3])
    turn = between(z[3:], between(a[3:], b[3:]))
    return root @ np.concatenate([shift, np.where(turn[3] < 0, -turn[:3], turn[:3])])


def group_edge(a: Any, b: Any, measured: Any, root: Any) -> Any:
    """A pose graph's edge in the Lie algebra, with the rotation weighed as a quaternion's is."""
    error = (pz.SE3(measured).inverse() @ pz.SE3(a).inverse() @ pz.SE3(b)).log()
    return root @ (error * [1, 1, 1, 0.5, 0.5, 0.5])


def peak(x: Any, height: Any, centre: Any, width: Any, background: Any) -> Any:
    return height * np.exp(-0.5 * ((x - centre) / width) ** 2) + background


def blurred_peak(x: Any, height: Any, centre: Any, width: Any, background: Any) -> Any:
    """Each sample depends on its neighbours, so a fit calls this back."""
    return np.convolve(peak(x, height, centre, width, 0), [0.25, 0.5, 0.25], "same") + background


def triangulation(point: Any, camera: Any, seen: Any) -> Any:
    p = camera.reshape(3, 4) @ np.append(point, 1)
    return p[:2] / p[2] - seen


def hand(joints: Any) -> Any:
    """The pose of the flange of an arm with seven joints, as the top three rows of its matrix."""
    # For each joint: reach, rise and the sine of its twist.
    links = [(0, 0.333, 0), (0, 0, -1), (0, 0.316, 1), (0.0825, 0, 1)]
    links += [(-0.0825, 0.384, -1), (0, 0, 1), (0.088, 0.107, 1)]
    pose = np.eye(4)
    for (reach, rise, sa), angle in zip(links, joints):
        c, s, ca = np.cos(angle), np.sin(angle), 1 - sa * sa
        top = [
            [c, -s, 0, reach],
            [s * ca, c * ca, -sa, -rise * sa],
            [s * sa, c * sa, ca, rise * ca],
        ]
        pose = pose @ np.array([*top, [0, 0, 0, 1]])
    return pose[:3].ravel()


def pinhole(pose: Any, point: Any) -> Any:
    """The pixel of a point, for a rotation vector and a translation. It also takes stacks."""
    p = pz.rotation.angle_axis_rotate_point(pose[..., :3], point) + pose[..., 3:]
    return 500 * p[..., :2] / p[..., 2:]
