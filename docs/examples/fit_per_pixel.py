"""A fluorescence lifetime in each of 40,000 pixels, from photon counts with many empty bins."""

import sys

import numpy as np

import piazzi as pz


def decay(t, brightness, lifetime, background):
    return brightness * np.exp(-t / lifetime) + background


random, t = np.random.default_rng(0), np.linspace(0, 12, 48)
row, column = np.mgrid[-1:1:200j, -1:1:200j]
truth = 2 + np.sin(6 * row) * np.cos(4 * column) * (np.hypot(row, column) < 0.9)
counts = random.poisson(decay(t, 200, truth[..., None], 1))

fits = pz.fit_batch(decay, t, counts, p0=[100, 2, 1], statistic="poisson", progress=True)
print(fits)
scores = (fits["lifetime"] - truth) / fits.standard_errors[..., 1]
print(f"The errors are {scores.std():.2f} times what the fits claim.")
assert fits.success.all() and 0.9 < scores.std() < 1.1

if sys.argv[1:]:
    from matplotlib import pyplot

    pyplot.colorbar(pyplot.imshow(fits["lifetime"]), label="lifetime")
    pyplot.savefig(sys.argv[1])
