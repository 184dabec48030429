"""The visual-inertial example on a real drive, against GTSAM.

The data are from KITTI (Geiger, Lenz, Stiller and Urtasun, 2013), as the gtsam package ships them.
At each GPS fix GTSAM solves the whole drive so far, with its own preintegration and factors. It
shares no code with the example, and marginalizes nothing.
"""

import importlib.util
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

gtsam = pytest.importorskip("gtsam", reason="gtsam has the KITTI files and is the reference")
pytestmark = pytest.mark.slow

EXAMPLE = Path(__file__).parents[2] / "docs/examples/visual_inertial_odometry.py"
FIXES, WINDOW = 33, 8


def read(name, delimiter=None, rows=None):
    path = gtsam.findExampleDataFile(name)
    return np.genfromtxt(path, delimiter=delimiter, names=True, max_rows=rows)


def keys(frame):
    """Those of the pose, the velocity and the biases."""
    return [gtsam.symbol(letter, frame) for letter in "pvb"]


def noise(*sigmas):
    """Independent errors, with one standard deviation for each three."""
    return gtsam.noiseModel.Diagonal.Sigmas(np.repeat(sigmas, 3))


def preintegrate(samples, sensor):
    parameters = gtsam.PreintegrationParams.MakeSharedU(9.81)
    parameters.setGyroscopeCovariance(sensor["GyroscopeSigma"] ** 2 * np.eye(3))
    parameters.setAccelerometerCovariance(sensor["AccelerometerSigma"] ** 2 * np.eye(3))
    parameters.setIntegrationCovariance(sensor["IntegrationSigma"] ** 2 * np.eye(3))
    increment = gtsam.PreintegratedImuMeasurements(parameters)
    for sample in samples:
        force = np.array([sample["accel" + axis] for axis in "XYZ"])
        rate = np.array([sample["omega" + axis] for axis in "XYZ"])
        increment.integrateMeasurement(force, rate, sample["dt"])
    return increment


def drive_with_gtsam():
    """Yield the newest pose, velocity and biases at each fix, and the covariance of each."""
    imu = read("KittiEquivBiasedImu.txt", rows=110 * FIXES)
    sensor = read("KittiEquivBiasedImu_metadata.txt")
    fixes = read("KittiGps_converted.txt", delimiter=",")[1 : FIXES + 1]
    positions = np.c_[fixes["X"], fixes["Y"], fixes["Z"]]
    ends = np.searchsorted(imu["Time"], fixes["Time"], side="right")
    walk_density = np.array([sensor["AccelerometerBiasSigma"], sensor["GyroscopeBiasSigma"]])
    options = gtsam.LevenbergMarquardtParams()
    options.setRelativeErrorTol(1e-8)
    options.setAbsoluteErrorTol(1e-8)

    velocity = (positions[1] - positions[0]) / (fixes["Time"][1] - fixes["Time"][0])
    pose = gtsam.Pose3(gtsam.Rot3.Yaw(np.arctan2(velocity[1], velocity[0])), positions[0])
    bias = gtsam.imuBias.ConstantBias()
    graph, values = gtsam.NonlinearFactorGraph(), gtsam.Values()
    # GTSAM puts rotation before translation, and the accelerometer before the gyroscope.
    graph.add(gtsam.PriorFactorPose3(keys(0)[0], pose, noise(0.1, 10.0)))
    graph.add(gtsam.PriorFactorVector(keys(0)[1], velocity, noise(1.0)))
    graph.add(gtsam.PriorFactorConstantBias(keys(0)[2], bias, noise(0.1, 0.01)))

    for frame in range(FIXES):
        pose_key, velocity_key, bias_key = keys(frame)
        if frame > 0:
            last_pose, last_velocity, last_bias = keys(frame - 1)
            increment = preintegrate(imu[ends[frame - 1] : ends[frame]], sensor)
            graph.add(
                gtsam.ImuFactor(
                    last_pose, last_velocity, pose_key, velocity_key, last_bias, increment
                )
            )
            walk = noise(*walk_density * np.sqrt(increment.deltaTij()))
            no_change = gtsam.imuBias.ConstantBias()
            graph.add(gtsam.BetweenFactorConstantBias(last_bias, bias_key, no_change, walk))
            predicted = increment.predict(gtsam.NavState(pose, velocity), bias)
            pose, velocity = predicted.pose(), predicted.velocity()
        graph.add(gtsam.GPSFactor(pose_key, positions[frame], noise(0.25)))
        values.insert(pose_key, pose)
        values.insert(velocity_key, velocity)
        values.insert(bias_key, bias)
        values = gtsam.LevenbergMarquardtOptimizer(graph, values, options).optimize()
        pose = values.atPose3(pose_key)
        velocity = values.atVector(velocity_key)
        bias = values.atConstantBias(bias_key)
        marginals = gtsam.Marginals(graph, values)
        yield pose, velocity, bias, [marginals.marginalCovariance(key) for key in keys(frame)]


@pytest.fixture(scope="module")
def estimates():
    """The example's and GTSAM's, in a pair for each fix."""
    specification = importlib.util.spec_from_file_location(EXAMPLE.stem, EXAMPLE)
    example = importlib.util.module_from_spec(specification)
    specification.loader.exec_module(example)
    return list(zip(example.drive(gtsam.findExampleDataFile), drive_with_gtsam(), strict=True))


def difference_in_sigmas(ours, theirs):
    """That of each of a frame's 15 coordinates, over GTSAM's standard deviation of it."""
    pose, motion, _ = ours
    their_pose, velocity, bias, covariances = theirs
    x, y, z, w = pose[3:]
    our_pose = gtsam.Pose3(gtsam.Rot3.Quaternion(w, x, y, z), pose[:3])
    difference = np.r_[
        their_pose.localCoordinates(our_pose),
        motion[:3] - velocity,
        motion[6:] - bias.accelerometer(),
        motion[3:6] - bias.gyroscope(),
    ]
    variances = np.concatenate([np.diag(covariance) for covariance in covariances])
    return difference / np.sqrt(variances)


def test_the_estimate_is_that_of_gtsam_until_the_window_is_full(estimates):
    # So far both solve one problem. Even the jitter of the IMU's time steps matters here: with
    # equal steps the difference would be several times the tolerance.
    differences = [difference_in_sigmas(*pair) for pair in estimates[:WINDOW]]
    assert_allclose(differences, 0, atol=1e-3)


def test_the_sliding_window_stays_within_a_tenth_of_a_standard_deviation_of_gtsam(estimates):
    # The two cannot be equal, since a window never linearizes again what it has marginalized. A
    # difference of a tenth of a standard deviation adds 1% to the mean squared error.
    differences = [difference_in_sigmas(*pair) for pair in estimates[WINDOW:]]
    assert_allclose(differences, 0, atol=0.1)


def test_the_covariance_of_the_position_is_within_a_percent_of_gtsam(estimates):
    for frame, (ours, theirs) in enumerate(estimates):
        *_, covariance = ours
        pose, *_, covariances = theirs
        to_world = pose.rotation().matrix()  # GTSAM's is along the car's axes.
        expected = to_world @ covariances[0][3:, 3:] @ to_world.T
        ratios = np.linalg.eigvals(np.linalg.solve(expected, covariance))
        assert_allclose(ratios, 1, atol=0.01, err_msg=f"at fix {frame}")
