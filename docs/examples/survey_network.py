"""A free network of measured distances, one of which was written down wrongly."""

import sys

import numpy as np

import piazzi as pz

SIGMA = 0.003  # of a distance, in m


def length(a, b):
    return np.linalg.norm(a - b)


def distance_error(a, b, measured):
    return (length(a, b) - measured) / SIGMA


random = np.random.default_rng(3)
grid = np.array([(east, north) for east in range(4) for north in range(3)])
truth = [512_000, 5_403_000] + 300 * grid + random.uniform(-70, 70, grid.shape)
first, second = np.triu_indices(len(truth), 1)
distances = np.linalg.norm(truth[first] - truth[second], axis=1)
is_visible = distances < 640
first = first[is_visible]
second = second[is_visible]
measured = random.normal(distances[is_visible], SIGMA)
measured[17] += 0.027  # two digits swapped

points = truth.round(-1)
problem = pz.Problem()
ends = [(points, first), (points, second)]
observations = problem.add_residual_blocks(distance_error, None, ends, [measured])
pz.solve(problem)

# A residual shows only the redundant part of its measurement's error.
redundancy = 1 - pz.Covariance(problem, datum=points).leverage(observations)[:, 0]
test_values = np.abs(problem.evaluate().residuals) / np.sqrt(redundancy)
blunder = int(test_values.argmax())
print(f"Distance {blunder} is {test_values[blunder]:.1f} standard deviations off")
assert blunder == 17

observations[blunder].remove()
pz.solve(problem)
covariance = pz.Covariance(problem, datum=points)
diagonal = covariance.propagate(length, [points[0], points[-1]])
print(f"The diagonal, which nobody measured, is {diagonal} m")
assert abs(diagonal.value - length(truth[0], truth[-1])) < 4 * diagonal.standard_error

if sys.argv[1:]:
    from piazzi import plot

    local = points - points.mean(axis=0)
    ax = plot.covariance_ellipses(local, 10_000**2 * covariance.marginals(points))
    lines = ax.plot(
        *local[[first, second]].transpose(2, 0, 1), color="0.8", linewidth=0.7, zorder=0
    )
    lines[blunder].set(color="C3", linewidth=1.5, label="the blunder")
    ax.set(xlabel="east / m", ylabel="north / m", title="95% ellipses, 10,000 times their size")
    ax.legend()
    ax.figure.savefig(sys.argv[1])
