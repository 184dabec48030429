"""A curve with outliers, fitted with and without a robust loss."""

import sys

import numpy as np

import piazzi as pz


def ringing(t, amplitude, rate, frequency):
    return amplitude * np.exp(-rate * t) * np.cos(frequency * t)


random, t, truth = np.random.default_rng(0), np.linspace(0, 6, 80), [2.0, 0.4, 3.0]
y = ringing(t, *truth) + random.normal(0, 0.15, 80)
y[random.choice(80, 8, replace=False)] += random.uniform(1, 3, 8)

plain = pz.fit(ringing, t, y, [1, 1, 2.8], sigma=0.15)
robust = pz.fit(ringing, t, y, [1, 1, 2.8], sigma=0.15, loss=pz.CauchyLoss(2.0))
print(plain, robust, sep="\n\n")
assert (np.abs(robust.parameters - truth) < 3 * robust.standard_errors).all()

if sys.argv[1:]:
    from piazzi import plot

    plot.fit(robust).savefig(sys.argv[1])
