"""A robot drives a loop. Closing it removes the drift, and the covariance shows what is left."""

import sys

import numpy as np

import piazzi as pz

SIGMA = np.array([0.03, 0.03, 0.015])


@pz.autodiff
def edge(a, b, measured):
    """How far the pose `b`, as seen from `a`, is from the one measured."""
    return (pz.SE2(measured).inverse() @ pz.SE2(a).inverse() @ pz.SE2(b)).log() / SIGMA


random, angle = np.random.default_rng(1), np.linspace(0, 2 * np.pi, 40, endpoint=False)
truth = pz.SE2(np.c_[8 * np.sin(angle), 5 - 5 * np.cos(angle), angle])
first, second = np.arange(40), (np.arange(40) + 1) % 40
measured = truth[first].inverse() @ truth[second] @ pz.SE2.exp(random.normal(0, SIGMA, (40, 3)))

# Start from dead reckoning.
poses = np.zeros((40, 3))
for k in range(39):
    poses[k + 1] = (pz.SE2(poses[k]) @ measured[k]).array
drifted = poses.copy()

problem = pz.Problem()
problem.add_residual_blocks(edge, None, [(poses, first), (poses, second)], [measured.array])
problem.set_manifold(poses, pz.SE2.manifold())
problem.set_parameter_block_constant(poses[0])
print(pz.solve(problem).brief_report())

marginals = pz.Covariance(problem).marginals(poses)
errors = np.sqrt(np.diagonal(marginals, axis1=1, axis2=2))
print("Half way round:", poses[20].round(2), "±", errors[20].round(2))
assert (np.abs(poses - truth.array) <= 4 * errors).all()

if sys.argv[1:]:
    from piazzi import plot

    ax = plot.covariance_ellipses(poses, marginals)
    ax.plot(*drifted.T[:2], ":", color="0.4", label="dead reckoning")
    ax.plot(*truth.array.T[:2], color="C2", linewidth=1, label="truth")
    ax.legend()
    ax.figure.savefig(sys.argv[1])
