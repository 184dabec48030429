"""A robot drives a loop. Closing it removes the drift, and the covariance shows what is left."""

import sys

import numpy as np

import piazzi as pz

SIGMA = np.array([0.03, 0.03, 0.015])


def relative(a, b):
    """The pose `b` as seen from `a`. A pose is x, y and heading."""
    c, s, (dx, dy, turn) = np.cos(a[2]), np.sin(a[2]), b - a
    return np.array([c * dx + s * dy, c * dy - s * dx, turn])


@pz.autodiff
def edge(a, b, measured):
    error = relative(a, b) - measured
    error[2] = np.arctan2(np.sin(error[2]), np.cos(error[2]))
    return error / SIGMA


random, angle = np.random.default_rng(1), np.linspace(0, 2 * np.pi, 40, endpoint=False)
truth = np.c_[8 * np.sin(angle), 5 - 5 * np.cos(angle), angle]
first, second = np.arange(40), (np.arange(40) + 1) % 40
measured = relative(truth[first].T, truth[second].T).T + random.normal(0, SIGMA, (40, 3))

# Start from dead reckoning.
poses = np.zeros((40, 3))
for k, (ahead, left, turn) in enumerate(measured[:-1]):
    c, s = np.cos(poses[k, 2]), np.sin(poses[k, 2])
    poses[k + 1] = poses[k] + [c * ahead - s * left, s * ahead + c * left, turn]
drifted = poses.copy()

problem = pz.Problem()
problem.add_residual_blocks(edge, None, [(poses, first), (poses, second)], [measured])
problem.set_parameter_block_constant(poses[0])
print(pz.solve(problem).brief_report())

marginals = pz.Covariance(problem).marginals(poses)
errors = np.sqrt(np.diagonal(marginals, axis1=1, axis2=2))
print("Half way round:", poses[20].round(2), "±", errors[20].round(2))
assert (np.abs(poses - truth) <= 4 * errors).all()

if sys.argv[1:]:
    from piazzi import plot

    ax = plot.covariance_ellipses(poses, marginals)
    ax.plot(*drifted.T[:2], ":", color="0.4", label="dead reckoning")
    ax.plot(*truth.T[:2], color="C2", linewidth=1, label="truth")
    ax.legend()
    ax.figure.savefig(sys.argv[1])
