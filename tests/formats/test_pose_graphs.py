"""Pose graphs: the dialects of SLAM systems, and starts from the measurements alone."""

import copy
import gzip
import json

import numpy as np
import pytest
from numpy.testing import assert_allclose
from samples import IDENTITY, PLANAR, read, text_of
from scipy.spatial.transform import Rotation

import piazzi as pz
from piazzi._cli import main


def words(values):
    return " ".join(map(str, np.ravel(values).tolist()))


def matrix(pose):
    found = np.eye(4)
    found[:3, :3], found[:3, 3] = Rotation.from_quat(pose[3:]).as_matrix(), pose[:3]
    return found


def g2o_error(measured, seen):
    error = np.linalg.inv(matrix(measured)) @ seen
    return np.r_[error[:3, 3], Rotation.from_matrix(error[:3, :3]).as_quat(canonical=True)[:3]]


def test_offsets_priors_and_landmarks_have_the_errors_of_g2o(random):
    a, b, left, right, z = pz.SE3.exp(random.normal(size=(5, 6))).array
    point, unit = random.normal(size=3), "1 0 0 1 0 1"
    graph = read(
        f"""EDGE_SE3_OFFSET 0 1 5 6 {words(z)} {IDENTITY}
        EDGE_SE3_TRACKXYZ 1 2 6 1 2 3 {unit}
        EDGE_SE3_PRIOR 0 5 {words(z)} {IDENTITY}
        EDGE_SE3_PRIORXYZ 1 1 2 3 {unit}
        EDGE_POINTXYZ_PRIOR 0 5 1 2 3 {unit}
        EDGE_POINTXYZ_PRIOR 2 1 2 3 {unit}
        VERTEX_SE3:QUAT 0 {words(a)}
        VERTEX_SE3:QUAT 1 {words(b)}
        VERTEX_TRACKXYZ 2 {words(point)}
        PARAMS_SE3OFFSET 5 {words(left)}
        PARAMS_SE3OFFSET 6 {words(right)}"""
    )
    first, second = matrix(a) @ matrix(left), matrix(b) @ matrix(right)
    expected = [
        g2o_error(z, np.linalg.solve(first, second)),
        np.linalg.solve(second, [*point, 1])[:3] - [1, 2, 3],
        g2o_error(z, first),
        *np.subtract([b[:3], first[:3, 3], point], [1, 2, 3]),
    ]
    with pytest.warns(pz.PiazziWarning, match="EDGE_SE3_XYZ_PRIOR.*which g2o ignores"):
        written = read(text_of(graph))
    for each in graph, written:
        problem = each.to_problem()
        assert_allclose(problem.evaluate().residuals, np.concatenate(expected), atol=1e-12)
        assert not problem.is_parameter_block_constant(each.poses).any()


def test_covariances_are_inverted():
    graph = read("ODOMETRY 0 1 1 0 0 4 0 0 2 0 0.5\nLANDMARK 1 2 3 4 2 1 2\n")
    assert_allclose(graph.edges.information[0], np.diag([0.25, 0.5, 2]))
    assert_allclose(graph.landmark_edges.information[0], np.linalg.inv([[2, 1], [1, 2]]))
    assert_allclose(graph.landmarks, [[4, 4]])


def test_the_two_orders_of_edge2_are_told_apart():
    toro, by_rows = "EDGE2 0 1 1 0 0 100 1 200 400 0 0\n", "EDGE2 1 2 1 0 0 100 1 0 200 0 400\n"
    for text in toro, by_rows:
        assert read(text).edges.information[0].tolist() == [[100, 1, 0], [1, 200, 0], [0, 0, 400]]
    with pytest.raises(pz.FormatError, match=r"TORO's order.*row order.*line 1.*line 2"):
        read(toro + by_rows)
    with pytest.warns(pz.PiazziWarning, match="could be in TORO's order"):
        read("EDGE2 0 1 1 0 0 100 0 2 50 0 1\n")


def test_missing_information_is_the_identity_unless_a_line_may_be_cut_short():
    with pytest.warns(pz.PiazziWarning, match="no information"):
        graph = read("VERTEX3 0 0 0 0 0 0 0\nVERTEX3 1 1 0 0 0 0 0.01\nEDGE3 0 1 1 0 0 0 0 0\n")
    assert_allclose(graph.to_problem().evaluate().cost, 0.01**2 / 2, rtol=1e-4)
    with pytest.raises(pz.FormatError, match="line 10: EDGE_SE2 has no information"):
        read(PLANAR + "EDGE_SE2 1 2 1 0 0")


def test_lines_that_change_nothing():
    assert text_of(read(PLANAR + "EQUIV 2 0\nPARAMS_SE2OFFSET 0 1 2 3\n")) == text_of(read(PLANAR))
    assert text_of(read(gzip.compress(PLANAR.encode()) + bytes(512))) == text_of(read(PLANAR))
    with pytest.warns(pz.PiazziWarning, match="no edge joins"):
        read(PLANAR + "EQUIV 2 9\n")
    with pytest.warns(pz.PiazziWarning, match="VERTEX_PLANE"):
        graph = read(PLANAR + "FIX 3\nVERTEX_PLANE 3 0 0 1 0\n", skip_unknown_tags=True)
    assert graph.fixed_ids.tolist() == [1]


@pytest.mark.parametrize(
    ("text", "name"),
    [
        ("# Bundle file v0.3\n5 9\n", "Bundler"),
        ("NVM_V3\n", "VisualSFM"),
        ("# Camera list with\n1 PINHOLE", "COLMAP"),
    ],
)
def test_another_format_is_named(text, name):
    with pytest.raises(pz.FormatError, match=name):
        read(text)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "lowest"),
    {
        "g2o/MIT.g2o": 20.58,
        "g2o/cubicle.g2o": 1189.957,
        "graphs/manhattan.g2o": 1774.518,
        "graphs/sphere_bignoise.g2o": 371931.4,
    }.items(),
)
def test_the_command_reaches_the_lowest_known_cost_with_no_flags(data, name, lowest, capsys):
    def run(*flags):
        assert main(["solve", str(data / name), "--json", *flags]) == 0
        return json.loads(capsys.readouterr().out)

    summary, plain = run(), run("--no-initialize", "--max-num-iterations", "1")
    assert_allclose(summary["final_cost"], lowest, rtol=2e-4)
    assert_allclose(summary["initial_cost"], plain["iterations"][0]["cost"])


@pytest.mark.parametrize("group", [pz.SE2, pz.SE3])
@pytest.mark.parametrize("tie", ["nothing", "fix", "pose prior", "positions", "landmarks"])
def test_exact_measurements_initialize_exactly(group, tie, random):
    """Two chains of six poses, each tied to the world, or the second to the first by landmarks."""
    d, n = (2, 3) if group is pz.SE2 else (3, 6)
    truth, points = group.exp(random.normal(0, 2, (12, n))), random.normal(0, 5, (5, d))
    first = np.delete(np.arange(11), 5)

    def measured(values):
        return {
            "measurements": values,
            "information": np.tile(np.eye(min(values.shape[1], 6)), (len(values), 1, 1)),
        }

    edges = pz.formats.Edges(
        first=first, second=first + 1, **measured((truth[first].inverse() @ truth[first + 1]).array)
    )
    graph = pz.formats.PoseGraph(
        pose_ids=np.arange(12), poses=group.exp(random.normal(size=(12, n))).array, edges=edges
    )
    known = {"nothing": [0, 6], "fix": [3, 11], "landmarks": [0]}.get(tie, [])
    graph.poses[known] = truth.array[known]
    if tie == "fix":
        graph.fixed_ids = np.array(known)
    elif tie == "pose prior":
        graph.pose_priors = pz.formats.Priors(
            rows=np.array([2, 8]), **measured(truth.array[[2, 8]])
        )
    elif tie == "positions":
        graph.position_priors = pz.formats.Priors(
            rows=np.arange(12), **measured(truth.array[:, :d])
        )
    elif tie == "landmarks":
        seer, seen = np.repeat([1, 9], 5), np.tile(np.arange(5), 2)
        graph.landmark_ids, graph.landmarks = 20 + np.arange(5), np.zeros((5, d))
        graph.landmark_edges = pz.formats.Edges(
            first=seer, second=seen, **measured(truth[seer].inverse() @ points[seen])
        )
    problem, before = graph.to_problem(), copy.deepcopy(graph)
    graph.initialize()
    assert problem.evaluate().cost < 1e-12
    assert_allclose(group(graph.poses).matrix(), truth.matrix(), atol=1e-6)
    assert (graph.poses[known] == before.poses[known]).all()
