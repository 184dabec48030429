"""A camera's focal length, centre and distortion from eight views of a chessboard."""

import sys

import numpy as np

import piazzi as pz


@pz.autodiff
def reprojection(intrinsics, pose, corner, observed):
    focal, cx, cy, k1, k2 = intrinsics
    p = pz.rotation.angle_axis_rotate_point(pose[:3], np.append(corner, 0)) + pose[3:]
    xy = p[:2] / p[2]
    r2 = xy @ xy
    return focal * (1 + k1 * r2 + k2 * r2**2) * xy + [cx, cy] - observed


random, truth = np.random.default_rng(0), np.array([900, 640, 360, -0.25, 0.08])
board = 0.04 * (np.indices((9, 6)).reshape(2, -1).T - [4, 2.5])
true_poses = random.normal([0, 0, 0, 0, 0, 0.5], [0.35, 0.35, 0.3, 0.08, 0.04, 0.05], (8, 6))
view, corner = np.indices((8, len(board))).reshape(2, -1)
observed = [reprojection(truth, true_poses[i], board[j], 0) for i, j in zip(view, corner)]
observed += random.normal(0, 0.2, (len(view), 2))

intrinsics, poses = np.array([700.0, 600, 400, 0, 0]), np.tile([0, 0, 0, 0, 0, 0.5], (8, 1))
problem = pz.Problem()
problem.add_residual_blocks(
    reprojection, None, [intrinsics, (poses, view)], [board[corner], observed]
)
summary = pz.solve(problem)

# The noise level is estimated from what is left of the residuals.
variance = 2 * summary.final_cost / (summary.num_residuals - summary.num_parameters)
errors = np.sqrt(variance * np.diag(pz.Covariance(problem).block(intrinsics)))
print(f"noise {variance**0.5:.2f} pixels")
for name, value, error in zip(["focal", "cx", "cy", "k1", "k2"], intrinsics, errors):
    print(f"{name:6}{value:9.3f} ± {error:.3f}")
assert (np.abs(intrinsics - truth) < 4 * errors).all()

if sys.argv[1:]:
    from piazzi import plot

    plot.sparsity(problem).figure.savefig(sys.argv[1])
