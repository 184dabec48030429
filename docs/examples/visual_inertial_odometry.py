"""A drone with an IMU and a stereo camera tracks itself in a sliding window of eight frames.

If the gtsam package is installed, a car does the same with the real IMU and GPS data that it ships.
They are from the KITTI data set (Geiger, Lenz, Stiller and Urtasun, 2013).

The IMU's samples between two frames are preintegrated as by Forster et al. (2017). A frame has a
pose, and a `motion`: the velocity and the six biases. The gyroscope precedes the accelerometer.
"""

import sys

import numpy as np

import piazzi as pz

WINDOW = 8
GRAVITY = np.array([0, 0, -9.81])
BIAS_SIGMA = np.repeat([0.01, 0.1], 3)  # at the start

# The flight
FRAMES, NEW_POINTS, TRACK_LENGTH = 100, 6, 5
SAMPLES, DT = 20, 0.01  # IMU samples per frame, and seconds per sample
IMU_SIGMA = np.repeat([0.002, 0.02], 3)  # of one sample
BIAS_WALK = np.repeat([1e-5, 1e-4], 3)  # in one frame
BASELINE, IMAGE_SIGMA = 0.3, 0.002

# The drive
FIXES = 33  # One a second. Then come 1.6 s in which the IMU's samples lie on a straight line.
GPS_SIGMA = 0.25  # metres, assumed: the files give none


def skew(vector):
    return np.cross(np.eye(3), vector)


def preintegrate(steps, samples, noise_density):
    """The increment over samples that last `steps` seconds each, and the root of its information.

    An increment is the period, the rotation, the changes of velocity and position with no gravity
    and no bias, and the derivative of these three by the biases.
    """
    rotation, velocity, position = np.eye(3), np.zeros(3), np.zeros(3)
    by_bias, covariance = np.zeros((9, 6)), np.zeros((9, 9))
    for dt, rate, force in zip(steps, samples[:, :3], samples[:, 3:], strict=True):
        turn = pz.SO3.exp(rate * dt).matrix()
        # The errors of the three follow `error = transition @ error + gain @ noise`.
        transition, gain = np.eye(9), np.zeros((9, 6))
        transition[:3, :3] = turn.T
        transition[3:6, :3] = -rotation @ skew(force) * dt
        transition[6:, :3] = transition[3:6, :3] * dt / 2
        transition[6:, 3:6] = np.eye(3) * dt
        gain[:3, :3] = np.eye(3) * dt
        gain[3:6, 3:] = rotation * dt
        gain[6:, 3:] = rotation * dt**2 / 2
        noise = np.diag(noise_density**2 / dt)
        by_bias = transition @ by_bias - gain
        covariance = transition @ covariance @ transition.T + gain @ noise @ gain.T
        position = position + velocity * dt + rotation @ force * dt**2 / 2
        velocity = velocity + rotation @ force * dt
        rotation = rotation @ turn
    quaternion = pz.SO3.from_matrix(rotation).array
    increment = steps.sum(), quaternion, np.r_[velocity, position], by_bias
    root = np.linalg.inv(np.linalg.cholesky(covariance))
    return increment, root


def predict(pose, motion, increment):
    """The next frame's pose and motion."""
    period, turn, changes, by_bias = increment
    start = pz.SO3(pose[3:])
    correction = by_bias @ motion[3:]
    changes = changes + correction[3:]
    rotation = start @ pz.SO3(turn) @ pz.SO3.exp(correction[:3])
    velocity = motion[:3] + GRAVITY * period + start @ changes[:3]
    position = pose[:3] + motion[:3] * period + GRAVITY * period**2 / 2 + start @ changes[3:]
    return np.r_[position, rotation.array], np.r_[velocity, motion[3:]]


@pz.autodiff
def inertial(pose, motion, next_pose, next_motion, root, walk_sigma, *increment):
    predicted_pose, predicted_motion = predict(pose, motion, increment)
    to_body = pz.SO3(pose[3:]).inverse()
    errors = [
        (pz.SO3(predicted_pose[3:]).inverse() @ pz.SO3(next_pose[3:])).log(),
        to_body @ (next_motion[:3] - predicted_motion[:3]),
        to_body @ (next_pose[:3] - predicted_pose[:3]),
    ]
    return np.r_[root @ np.concatenate(errors), (next_motion[3:] - motion[3:]) / walk_sigma]


@pz.autodiff
def prior(pose, motion, first_pose, first_motion, sigma):
    pose_error = (pz.SE3(first_pose).inverse() @ pz.SE3(pose)).log()
    return np.r_[pose_error, motion - first_motion] / sigma


def start_window(pose, motion, sigma):
    """A problem with a prior on frame 0, and ring buffers in which frame k has row k % WINDOW."""
    poses = np.tile(pose, (WINDOW, 1))
    motions = np.tile(motion, (WINDOW, 1))
    problem = pz.Problem()
    problem.add_parameter_block(poses, pz.SE3.manifold())
    problem.add_residual_block(prior, None, [poses[0], motions[0]], [pose, motion, sigma])
    return problem, poses, motions


def add_frame(problem, poses, motions, frame, increment, root, walk_density):
    """Start a frame where the IMU predicts it, and tie it to the frame before."""
    now, last = frame % WINDOW, (frame - 1) % WINDOW
    poses[now], motions[now] = predict(poses[last], motions[last], increment)
    period = increment[0]
    walk_sigma = walk_density * np.sqrt(period)
    blocks = [poses[last], motions[last], poses[now], motions[now]]
    problem.add_residual_block(inertial, None, blocks, [root, walk_sigma, *increment])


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


def simulate_flight(random):
    """The true poses and first velocity, the IMU's samples, and the new points of each frame."""
    time = np.arange(FRAMES * SAMPLES + 2) * DT
    path = np.c_[8 * np.sin(0.3 * time), 8 - 8 * np.cos(0.3 * time), np.sin(0.9 * time)]
    heading = pz.SO3.exp(np.outer(0.3 * time, [0, 0, 1]))
    attitude = heading @ pz.SO3.exp(np.outer(np.sin(time), [0.2, 0.1, 0]))
    acceleration = np.diff(path, 2, axis=0) / DT**2
    rates = (attitude[:-2].inverse() @ attitude[1:-1]).log() / DT
    imu = np.c_[rates, attitude[:-2].inverse() @ (acceleration - GRAVITY)]
    imu += random.normal(0, BIAS_SIGMA) + random.normal(0, IMU_SIGMA, imu.shape)
    truth = np.c_[path, attitude.array][::SAMPLES][:FRAMES]
    ahead = random.uniform([5, -3, -2], [9, 3, 2], (FRAMES, NEW_POINTS, 3))
    landmarks = [pz.SE3(pose) @ points for pose, points in zip(truth, ahead, strict=True)]
    return truth, (path[1] - path[0]) / DT, imu.reshape(FRAMES, SAMPLES, 6), landmarks


def fly():
    """The true poses, the positions and their covariances, and the poses by the IMU alone."""
    random = np.random.default_rng(0)
    truth, velocity, imu, landmarks = simulate_flight(random)
    steps = np.full(SAMPLES, DT)
    noise_density = IMU_SIGMA * np.sqrt(DT)
    walk_density = BIAS_WALK / np.sqrt(SAMPLES * DT)

    motion = np.r_[velocity, np.zeros(6)]
    sigma = np.r_[np.full(6, 1e-3), np.full(3, 0.1), BIAS_SIGMA]
    problem, poses, motions = start_window(truth[0], motion, sigma)
    points = np.zeros((WINDOW * NEW_POINTS, 3))
    rows_of = np.arange(len(points)).reshape(WINDOW, NEW_POINTS)  # by the frame that saw them first
    smoother = pz.Smoother(problem)

    track, covariances, drifted = [], [], [truth[0]]
    for frame in range(FRAMES):
        now = frame % WINDOW
        if frame >= WINDOW:
            problem.marginalize([poses[now], motions[now], (points, rows_of[now])])
        if frame > 0:
            increment, root = preintegrate(steps, imu[frame - 1], noise_density)
            add_frame(problem, poses, motions, frame, increment, root, walk_density)
            pose, motion = predict(drifted[-1], motion, increment)
            drifted.append(pose)
        for born in range(max(frame + 1 - TRACK_LENGTH, 0), frame + 1):
            rows = rows_of[born % WINDOW]
            exact = [stereo(truth[frame], point) for point in landmarks[born]]
            seen = random.normal(exact, IMAGE_SIGMA)
            if born == frame:
                points[rows] = [triangulate(poses[now], observed) for observed in seen]
            problem.add_residual_blocks(visual, None, [poses[now], (points, rows)], [seen])
        smoother.update()
        track.append(poses[now, :3].copy())
        covariances.append(smoother.marginals(poses[now])[0, :3, :3])
    return truth, np.array(track), np.array(covariances), np.array(drifted)


@pz.autodiff
def gps(pose, fix):
    return (pose[:3] - fix) / GPS_SIGMA


def drive(find_file):
    """Yield the car's pose, its motion and the covariance of its position at each GPS fix."""
    # The IMU's columns: the time, the step that ends then, three forces and three rates.
    imu = np.loadtxt(find_file("KittiEquivBiasedImu.txt"), skiprows=1)
    sensor = np.genfromtxt(find_file("KittiEquivBiasedImu_metadata.txt"), names=True)
    fixes = np.loadtxt(find_file("KittiGps_converted.txt"), delimiter=",", skiprows=1)
    fixes = fixes[1 : FIXES + 1]  # The IMU has a gap after fix 0.
    times, positions = fixes[:, 0], fixes[:, 1:]
    samples = np.c_[imu[:, 5:], imu[:, 2:5]]
    noise_density = np.repeat([sensor["GyroscopeSigma"], sensor["AccelerometerSigma"]], 3)
    walk_density = np.repeat([sensor["GyroscopeBiasSigma"], sensor["AccelerometerBiasSigma"]], 3)

    # The car starts roughly level, and heads for its second fix.
    velocity = (positions[1] - positions[0]) / (times[1] - times[0])
    heading = pz.SO3.exp([0, 0, np.arctan2(velocity[1], velocity[0])])
    pose = np.r_[positions[0], heading.array]
    motion = np.r_[velocity, np.zeros(6)]
    sigma = np.r_[np.full(3, 10.0), np.full(3, 0.1), np.full(3, 1.0), BIAS_SIGMA]
    problem, poses, motions = start_window(pose, motion, sigma)
    smoother = pz.Smoother(problem)

    for frame, position in enumerate(positions):
        now = frame % WINDOW
        if frame >= WINDOW:
            problem.marginalize([poses[now], motions[now]])
        if frame > 0:
            between = (times[frame - 1] < imu[:, 0]) & (imu[:, 0] <= times[frame])
            increment, root = preintegrate(imu[between, 1], samples[between], noise_density)
            add_frame(problem, poses, motions, frame, increment, root, walk_density)
        problem.add_residual_block(gps, None, [poses[now]], [position])
        smoother.update()
        covariance = smoother.marginals(poses[now])[0, :3, :3]
        yield poses[now].copy(), motions[now].copy(), covariance


if __name__ == "__main__":
    truth, track, covariances, drifted = fly()
    errors = track[-1] - truth[-1, :3]
    sigma = np.sqrt(np.diag(covariances[-1]))
    print("After 48 m the error is", errors.round(2), "±", sigma.round(2))
    assert (np.abs(errors) <= 4 * sigma).all()

    if sys.argv[1:]:
        from piazzi import plot

        ax = plot.covariance_ellipses(track[::4], covariances[::4])
        ax.plot(*truth.T[:2], color="C2", linewidth=1, label="truth")
        ax.plot(*drifted.T[:2, :60], ":", color="0.4", label="the IMU alone")
        ax.legend()
        ax.figure.savefig(sys.argv[1])

    try:
        from gtsam import findExampleDataFile
    except ImportError:
        print("Install gtsam to track a car of the KITTI data set too.")
    else:
        *_, (pose, _, covariance) = drive(findExampleDataFile)
        sigma = np.sqrt(np.diag(covariance))[:2]
        print(f"After {FIXES} GPS fixes the car is at", pose[:2].round(2), "±", sigma.round(2))
