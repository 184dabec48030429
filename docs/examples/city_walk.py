"""A robot walks a street grid. Recognizing the places that it has seen before restores the map."""

import sys

import numpy as np

import piazzi as pz

SIGMA = np.array([0.02, 0.02, 0.004])


@pz.autodiff
def edge(a, b, measured):
    """How far the pose `b`, as seen from `a`, is from the one measured."""
    return (pz.SE2(measured).inverse() @ pz.SE2(a).inverse() @ pz.SE2(b)).log() / SIGMA


# At each crossing, five steps apart, the robot picks a street that stays within the city.
random, places, headings = np.random.default_rng(3), [0j], [0.0]
while len(places) < 5000:
    heading = headings[-1] + random.choice([-1, 0, 0, 1]) * np.pi / 2
    street = np.round(places[-1] + np.exp(1j * heading) * np.arange(1, 6))
    if abs(street[-1].real) <= 35 and abs(street[-1].imag) <= 20:
        places += list(street)
        headings += [heading] * 5
truth = pz.SE2(np.c_[np.real(places), np.imag(places), headings])

# It measures each step, and its pose relative to its last visit of the same place.
pairs, last_visit = [(k, k + 1) for k in range(len(places) - 1)], {}
for k, place in enumerate(places):
    if place in last_visit:
        pairs.append((last_visit[place], k))
    last_visit[place] = k
first, second = np.transpose(pairs)
noise = pz.SE2.exp(random.normal(0, SIGMA, (len(pairs), 3)))
measured = truth[first].inverse() @ truth[second] @ noise

poses = np.zeros((len(places), 3))
for k in range(len(places) - 1):
    poses[k + 1] = (pz.SE2(poses[k]) @ measured[k]).array
drifted = poses.copy()

problem = pz.Problem()
problem.add_residual_blocks(edge, None, [(poses, first), (poses, second)], [measured.array])
problem.set_manifold(poses, pz.SE2.manifold())
problem.set_parameter_block_constant(poses[0])
print(pz.solve(problem).brief_report())
assert np.abs(poses - truth.array)[:, :2].max() < 1

if sys.argv[1:]:
    from matplotlib import pyplot

    figure, panels = pyplot.subplots(
        1, 2, figsize=(9, 3), sharex=True, sharey=True, layout="constrained"
    )
    for ax, track, title in zip(panels, (drifted, poses), ("odometry alone", "solved")):
        ax.plot(*track.T[:2], linewidth=0.7)
        ax.set(title=title, aspect="equal")
        ax.axis("off")
    figure.savefig(sys.argv[1], dpi=100)
