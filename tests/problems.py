"""The shared list of problems. Each builder returns the problem and its parameter arrays."""

import numpy as np
from scipy.spatial.transform import Rotation

import piazzi as pz


def rosenbrock():
    x, y, problem = np.array([-1.2]), np.array([1.0]), pz.Problem()
    problem.add_residual_block(pz.autodiff(lambda x, y: 10 * (y - x**2)), None, [x, y])
    problem.add_residual_block(pz.autodiff(lambda x: 1 - x), None, [x])
    return problem, [x, y]


def powell():
    x, problem = np.array([[3.0], [-1.0], [0.0], [1.0]]), pz.Problem()
    for function, i, j in [
        (lambda a, b: a + 10 * b, 0, 1),
        (lambda a, b: 5**0.5 * (a - b), 2, 3),
        (lambda a, b: (a - 2 * b) ** 2, 1, 2),
        (lambda a, b: 10**0.5 * (a - b) ** 2, 0, 3),
    ]:
        problem.add_residual_block(pz.autodiff(function), None, [x[i], x[j]])
    return problem, [x]


def curve_samples():
    random = np.random.default_rng(1)
    t = np.linspace(0, 5, 60)
    y = np.exp(0.3 * t + 0.1) + random.normal(0, 0.1, 60)
    y[::13] += 3
    return t, y


def robust_curve():
    m, c, problem = np.zeros(1), np.zeros(1), pz.Problem()
    cost = pz.autodiff(lambda m, c, t, y: np.exp(m * t + c) - y)
    problem.add_residual_blocks(cost, pz.CauchyLoss(0.5), [m, c], curve_samples())
    return problem, [m, c]


def project(camera, point, observed):
    p = pz.rotation.quaternion_rotate_point(camera[:4], point) + camera[4:]
    return p[:2] / p[2] - observed


def scene(num_cameras=6, num_points=40, views=4, seed=0):
    """Quaternion cameras round a cloud of points, and who sees what where."""
    random = np.random.default_rng(seed)
    turns = Rotation.from_rotvec(random.normal(0, 0.3, (num_cameras, 3)))
    shifts = random.normal([0, 0, 8], 0.5, (num_cameras, 3))
    points = random.normal(0, 1, (num_points, 3))
    camera_index = np.argsort(random.random((num_points, num_cameras)))[:, :views].ravel()
    point_index = np.repeat(np.arange(num_points), views)
    seen = turns[camera_index].apply(points[point_index]) + shifts[camera_index]
    observed = seen[:, :2] / seen[:, 2:] + random.normal(0, 1e-3, (len(seen), 2))
    cameras = np.c_[np.roll(turns.as_quat(), 1, axis=1), shifts]
    cameras[2:, 4:] += random.normal(0, 0.05, (num_cameras - 2, 3))
    points += random.normal(0, 0.05, points.shape)
    return cameras, points, camera_index, point_index, observed


def bundle_adjustment(*size, loss=None, cost=None, fixed=2, **options):
    cameras, points, camera_index, point_index, observed = scene(*size, **options)
    problem = pz.Problem()
    rigid = pz.ProductManifold(pz.QuaternionManifold(), pz.EuclideanManifold(3))
    problem.add_parameter_block(cameras, rigid, name="cameras")
    problem.add_parameter_block(points, name="points")
    blocks = [(cameras, camera_index), (points, point_index)]
    problem.add_residual_blocks(cost or pz.autodiff(project), loss, blocks, [observed])
    problem.set_parameter_block_constant((cameras, np.arange(fixed)))
    return problem, [cameras, points]


def relative_pose(a, b, measured):
    c, s = np.cos(a[2]), np.sin(a[2])
    dx, dy, turn = b - a
    turn = turn - measured[2]
    return [
        c * dx + s * dy - measured[0],
        c * dy - s * dx - measured[1],
        np.arctan2(np.sin(turn), np.cos(turn)),
    ]


def loop(count=30, seed=0):
    """Poses round a circle, with edges to the next and to the fifth."""
    random = np.random.default_rng(seed)
    angle = np.linspace(0, 2 * np.pi, count, endpoint=False)
    poses = np.c_[5 * np.cos(angle), 5 * np.sin(angle), angle + np.pi / 2]
    first = np.tile(np.arange(count), 2)
    second = (first + np.repeat([1, 5], count)) % count
    exact = np.array([relative_pose(*pair, [0] * 3) for pair in zip(poses[first], poses[second])])
    poses[1:] += random.normal(0, 0.1, (count - 1, 3))
    return poses, first, second, exact + random.normal(0, 0.02, exact.shape)


def pose_graph(*size):
    poses, first, second, measured = loop(*size)
    problem = pz.Problem()
    blocks = [(poses, first), (poses, second)]
    problem.add_residual_blocks(pz.autodiff(relative_pose), None, blocks, [measured])
    problem.set_parameter_block_constant(poses[0])
    return problem, [poses]


PROBLEMS = [rosenbrock, powell, robust_curve, bundle_adjustment, pose_graph]


def add_false_closures(graph, seed, share=0.15):
    """Joins random poses of a planar graph, as if they were at one place. Returns their ids."""
    random, edges, size = np.random.default_rng(seed), graph.edges, len(graph.poses)
    closures = np.flatnonzero(~graph.is_odometry)
    count = int(share * len(closures))
    first = random.integers(size, size=count)
    second = (first + random.integers(2, size - 1, count)) % size
    spread = [2, 2, 2] if seed % 2 else [0.3, 0.3, 0.17]
    graph.edges = pz.formats.Edges(
        first=np.r_[edges.first, first],
        second=np.r_[edges.second, second],
        measurements=np.r_[edges.measurements, random.normal(0, spread, (count, 3))],
        information=np.r_[edges.information, edges.information[random.choice(closures, count)]],
    )
    return graph.pose_ids[np.c_[first, second]].tolist()
