"""A drone with an IMU and a stereo camera tracks itself in a sliding window of eight frames.

The IMU's samples between two frames are preintegrated as by Forster et al. (2017).
"""

import sys

import numpy as np

import piazzi as pz

FRAMES, WINDOW, NEW_POINTS, TRACK_LENGTH = 100, 8, 6, 5
SAMPLES, DT = 20, 0.01  # IMU samples per frame, and seconds per sample
PERIOD, GRAVITY, BASELINE = SAMPLES * DT, np.array([0, 0, -9.81]), 0.3
IMU_SIGMA = np.repeat([0.002, 0.02], 3)  # of one sample: gyroscope, accelerometer
BIAS_SIGMA, BIAS_WALK = np.repeat([0.01, 0.1], 3), np.repeat([1e-5, 1e-4], 3)
IMAGE_SIGMA = 0.002


def skew(vector):
    return np.cross(np.eye(3), vector)


def preintegrate(samples):
    """The rotation and the changes of velocity and position, with no gravity and no bias.

    It also returns their derivative by the six biases, and the square root of their information.
    """
    rotation, velocity, position = np.eye(3), np.zeros(3), np.zeros(3)
    by_bias, covariance = np.zeros((9, 6)), np.zeros((9, 9))
    for rate, force in zip(samples[:, :3], samples[:, 3:], strict=True):
        turn = pz.SO3.exp(rate * DT).matrix()
        # The errors of the three follow `error = transition @ error + gain @ noise`.
        transition, gain = np.eye(9), np.zeros((9, 6))
        transition[:3, :3] = turn.T
        transition[3:6, :3] = -rotation @ skew(force) * DT
        transition[6:, :3] = transition[3:6, :3] * DT / 2
        transition[6:, 3:6] = np.eye(3) * DT
        gain[:3, :3] = np.eye(3) * DT
        gain[3:6, 3:] = rotation * DT
        gain[6:, 3:] = rotation * DT**2 / 2
        by_bias = transition @ by_bias - gain
        covariance = transition @ covariance @ transition.T + gain * IMU_SIGMA**2 @ gain.T
        position = position + velocity * DT + rotation @ force * DT**2 / 2
        velocity = velocity + rotation @ force * DT
        rotation = rotation @ turn
    root = np.linalg.inv(np.linalg.cholesky(covariance))
    return pz.SO3.from_matrix(rotation).array, np.r_[velocity, position], by_bias, root


def predict(pose, motion, rotation, changes, by_bias):
    """The next frame's rotation, velocity and position. `motion` is a velocity and the biases."""
    start, correction = pz.SO3(pose[3:]), by_bias @ motion[3:]
    changes = changes + correction[3:]
    return (
        start @ pz.SO3(rotation) @ pz.SO3.exp(correction[:3]),
        motion[:3] + GRAVITY * PERIOD + start @ changes[:3],
        pose[:3] + motion[:3] * PERIOD + GRAVITY * PERIOD**2 / 2 + start @ changes[3:],
    )


@pz.autodiff
def inertial(pose, motion, next_pose, next_motion, rotation, changes, by_bias, root):
    rotation, velocity, position = predict(pose, motion, rotation, changes, by_bias)
    to_body = pz.SO3(pose[3:]).inverse()
    errors = [
        (rotation.inverse() @ pz.SO3(next_pose[3:])).log(),
        to_body @ (next_motion[:3] - velocity),
        to_body @ (next_pose[:3] - position),
    ]
    return np.r_[root @ np.concatenate(errors), (next_motion[3:] - motion[3:]) / BIAS_WALK]


def stereo(pose, point):
    """Where a point is in the left and right images of a camera that looks along x."""
    depth, left, up = pz.SE3(pose).inverse() @ point
    return np.array([left, left + BASELINE, up]) / depth


@pz.autodiff
def visual(pose, point, observed):
    return (stereo(pose, point) - observed) / IMAGE_SIGMA


def triangulate(pose, observed):
    depth = BASELINE / (observed[1] - observed[0])
    return pz.SE3(pose) @ (depth * np.array([1, observed[0], observed[2]]))


# The true flight, and what the sensors make of it.
random, time = np.random.default_rng(0), np.arange(FRAMES * SAMPLES + 2) * DT
path = np.c_[8 * np.sin(0.3 * time), 8 - 8 * np.cos(0.3 * time), np.sin(0.9 * time)]
attitude = pz.SO3.exp(np.outer(0.3 * time, [0, 0, 1])) @ pz.SO3.exp(
    np.outer(np.sin(time), [0.2, 0.1, 0])
)
acceleration = np.diff(path, 2, axis=0) / DT**2
rates = (attitude[:-2].inverse() @ attitude[1:-1]).log() / DT
imu = np.c_[rates, attitude[:-2].inverse() @ (acceleration - GRAVITY)]
imu += random.normal(0, BIAS_SIGMA) + random.normal(0, IMU_SIGMA, imu.shape)
truth = np.c_[path, attitude.array][::SAMPLES][:FRAMES]
ahead = random.uniform([5, -3, -2], [9, 3, 2], (FRAMES, NEW_POINTS, 3))
landmarks = np.array([pz.SE3(pose) @ points for pose, points in zip(truth, ahead, strict=True)])

# Ring buffers: frame k, and the points that it is the first to see, use the rows of k % WINDOW.
poses, motions = np.tile(truth[0], (WINDOW, 1)), np.zeros((WINDOW, 9))
points = np.zeros((WINDOW * NEW_POINTS, 3))
rows_of = np.arange(len(points)).reshape(WINDOW, NEW_POINTS)
motions[0, :3] = (path[1] - path[0]) / DT

problem = pz.Problem()
problem.add_parameter_block(poses)
problem.set_manifold(poses, pz.SE3.manifold())
origin, start_sigma = pz.SE3(truth[0]).inverse(), np.r_[0.1, 0.1, 0.1, BIAS_SIGMA]
problem.add_residual_block(lambda pose: (origin @ pz.SE3(pose)).log() / 1e-3, None, [poses[0]])
problem.add_residual_block(
    pz.NormalPrior(np.diag(1 / start_sigma), motions[0].copy()), None, [motions[0]]
)
smoother = pz.Smoother(problem)

track, covariances, drifted = [], [], [truth[0]]
drifted_motion = motions[0].copy()
for frame in range(FRAMES):
    now, last = frame % WINDOW, (frame - 1) % WINDOW
    if frame >= WINDOW:
        problem.marginalize([poses[now], motions[now], (points, rows_of[now])])
    if frame > 0:
        measured = preintegrate(imu[(frame - 1) * SAMPLES : frame * SAMPLES])
        rotation, velocity, position = predict(poses[last], motions[last], *measured[:3])
        poses[now], motions[now] = (
            np.r_[position, rotation.array],
            np.r_[velocity, motions[last, 3:]],
        )
        blocks = [poses[last], motions[last], poses[now], motions[now]]
        problem.add_residual_block(inertial, None, blocks, measured)

        rotation, drifted_motion[:3], position = predict(drifted[-1], drifted_motion, *measured[:3])
        drifted.append(np.r_[position, rotation.array])

    for born in range(max(frame + 1 - TRACK_LENGTH, 0), frame + 1):
        rows = rows_of[born % WINDOW]
        seen = random.normal(
            [stereo(truth[frame], point) for point in landmarks[born]], IMAGE_SIGMA
        )
        if born == frame:
            points[rows] = [triangulate(poses[now], observed) for observed in seen]
        problem.add_residual_blocks(visual, None, [poses[now], (points, rows)], [seen])
    smoother.update()
    track.append(poses[now, :3].copy())
    covariances.append(smoother.marginals(poses[now])[0, :3, :3])

track, covariances = np.array(track), np.array(covariances)
errors, sigma = track[-1] - truth[-1, :3], np.sqrt(np.diag(covariances[-1]))
print("After 48 m the error is", errors.round(2), "±", sigma.round(2))
assert (np.abs(errors) <= 4 * sigma).all()

if sys.argv[1:]:
    from piazzi import plot

    ax = plot.covariance_ellipses(track[::4], covariances[::4])
    ax.plot(*truth.T[:2], color="C2", linewidth=1, label="truth")
    ax.plot(*np.transpose(drifted)[:2, :60], ":", color="0.4", label="the IMU alone")
    ax.legend()
    ax.figure.savefig(sys.argv[1])
