"""The joint angles of a planar arm for each of 40,000 targets, within its joint limits."""

import sys

import numpy as np

import piazzi as pz

LENGTHS, LIMIT = np.array([1.0, 0.7, 0.4]), 1.4


def miss(joints, target):
    angles = np.cumsum(joints)
    return np.array([LENGTHS @ np.cos(angles), LENGTHS @ np.sin(angles)]) - target


y, x = np.mgrid[-2.3:2.3:200j, -2.3:2.3:200j]
targets = np.c_[x.ravel(), y.ravel()]
joints = np.copysign([0.5, 0.5, 0.5], targets[:, 1:])

problem = pz.Problem()
problem.add_residual_blocks(miss, None, [joints], data=[targets])
problem.set_bounds(joints, -LIMIT, LIMIT)
parts = pz.solve_parts(problem)

distance = np.sqrt(2 * parts.final_cost[parts.of(joints)])
print(parts, f"{np.mean(distance < 1e-6):.0%} of the targets are reached.")
radius = np.hypot(*targets.T)
assert (distance[(targets[:, 0] > 0) & (radius > 1.5) & (radius < 2)] < 1e-6).mean() > 0.95

if sys.argv[1:]:
    from matplotlib import pyplot

    image = pyplot.pcolormesh(x, y, distance.reshape(x.shape))
    pyplot.colorbar(image, label="distance of the hand from its target")
    pyplot.savefig(sys.argv[1])
