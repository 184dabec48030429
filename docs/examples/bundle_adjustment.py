"""Cameras and points from their images, with quaternions for the rotations."""

import sys

import numpy as np

import piazzi as pz


@pz.autodiff
def reprojection(camera, point, observed):
    p = pz.rotation.unit_quaternion_rotate_point(camera[:4], point) + camera[4:]
    return 800 * p[:2] / p[2] - observed


# Ten cameras in an arc see 1,000 points, each four times.
random = np.random.default_rng(0)
turns = pz.rotation.angle_axis_to_quaternion(np.outer(np.linspace(0, 2, 10), [0, 1, 0]))
cameras = np.c_[turns, random.normal([0, 0, 10], 0.3, (10, 3))]
truth = random.uniform(-2, 2, (1000, 3))
point_index = np.repeat(np.arange(1000), 4)
camera_index = (point_index + np.tile([0, 1, 3, 6], 1000)) % 10
observed = [reprojection(cameras[i], truth[j], 0) for i, j in zip(camera_index, point_index)]
observed += random.normal(0, 0.5, (4000, 2))

points = truth + random.normal(0, 0.5, truth.shape)
cameras[1:-1, 4:] += random.normal(0, 0.3, (8, 3))

problem = pz.Problem()
problem.add_residual_blocks(
    reprojection, pz.HuberLoss(1.5), [(cameras, camera_index), (points, point_index)], [observed]
)
problem.set_manifold(cameras, pz.ProductManifold(pz.QuaternionManifold(), pz.EuclideanManifold(3)))
# Two cameras fix the position, the orientation and the scale of the scene.
problem.set_parameter_block_constant((cameras, [0, 9]))
summary = pz.solve(problem, minimizer_progress_to_stdout=True)
print(summary.full_report())
assert np.abs(points - truth).max() < 0.05

if sys.argv[1:]:
    from piazzi import plot

    plot.convergence(summary).figure.savefig(sys.argv[1])
