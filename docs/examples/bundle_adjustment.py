"""Cameras and points from their images."""

import sys

import numpy as np

import piazzi as pz


def project(camera, point):
    return pz.cameras.project("SIMPLE_PINHOLE", [800, 320, 240], pz.SE3(camera) @ point)


@pz.autodiff
def reprojection(camera, point, observed):
    return project(camera, point) - observed


# Ten cameras in an arc see 1,000 points, each four times.
random = np.random.default_rng(0)
turns = pz.SO3.exp(np.outer(np.linspace(0, 2, 10), [0, 1, 0]))
cameras = np.c_[random.normal([0, 0, 10], 0.3, (10, 3)), turns.array]
truth = random.uniform(-2, 2, (1000, 3))
point_index = np.repeat(np.arange(1000), 4)
camera_index = (point_index + np.tile([0, 1, 3, 6], 1000)) % 10
observed = project(cameras[camera_index], truth[point_index]) + random.normal(0, 0.5, (4000, 2))

points = truth + random.normal(0, 0.5, truth.shape)
cameras[1:-1, :3] += random.normal(0, 0.3, (8, 3))

problem = pz.Problem()
problem.add_residual_blocks(
    reprojection, pz.HuberLoss(1.5), [(cameras, camera_index), (points, point_index)], [observed]
)
problem.set_manifold(cameras, pz.SE3.manifold())
# Two cameras fix the position, the orientation and the scale of the scene.
problem.set_parameter_block_constant((cameras, [0, 9]))
summary = pz.solve(problem, minimizer_progress_to_stdout=True)
print(summary.full_report())
assert np.abs(points - truth).max() < 0.05

if sys.argv[1:]:
    from piazzi import plot

    plot.convergence(summary).figure.savefig(sys.argv[1])
