"""The turn, shift and gain between two images, from their brightness alone."""

import sys

import numpy as np
from scipy import ndimage

import piazzi as pz

random, centre = np.random.default_rng(0), np.array([100, 100])
reference = ndimage.gaussian_filter(random.normal(0, 20, (200, 200)), 6)
image = pz.BiCubicInterpolator(reference)


def warp(motion, pixel):
    angle, shift = motion[0], motion[1:3]
    turn = np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])
    return (pixel - centre) @ turn.T + centre + shift


@pz.autodiff
def difference(motion, pixel, brightness):
    return motion[3] * image(*warp(motion, pixel)) - brightness


truth, pixels = np.array([0.08, 3.3, -4.6, 1.2]), np.mgrid[30:170, 30:170].reshape(2, -1).T
moved = truth[3] * ndimage.map_coordinates(reference, warp(truth, pixels).T)
moved += random.normal(0, 0.05, len(moved))

motion, problem = np.array([0.0, 0, 0, 1]), pz.Problem()
problem.add_residual_blocks(difference, None, [motion], [pixels, moved])
before = problem.evaluate(derivatives=False).residuals
print(pz.solve(problem).brief_report())
print("angle, shift and gain:", motion.round(3))
assert np.allclose(motion, truth, atol=0.02)

if sys.argv[1:]:
    from matplotlib import pyplot

    figure, panels = pyplot.subplots(1, 2, figsize=(8, 4), layout="constrained")
    after = problem.evaluate(derivatives=False).residuals
    for ax, residuals, title in zip(panels, (before, after), ("before", "after")):
        ax.imshow(residuals.reshape(140, 140), cmap="RdBu", vmin=-2, vmax=2)
        ax.set_title(f"difference {title}")
    figure.savefig(sys.argv[1])
