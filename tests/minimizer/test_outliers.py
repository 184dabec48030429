"""Graduated non-convexity."""

import json

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from problems import add_false_closures
from support import COST_KINDS

import piazzi as pz
from piazzi._cli import main


def line_problem(random, start, kind="autodiff", share=0.3):
    x = np.linspace(0, 10, 100)
    is_outlier = random.random(100) < share
    y = 2 + 3 * x + random.uniform(-0.1, 0.1, 100) + is_outlier * random.uniform(3, 50, 100)
    line, problem = np.array(start, float), pz.Problem()
    cost = COST_KINDS[kind](lambda line, x, y: line[0] * x + line[1] - y)
    blocks = problem.add_residual_blocks(cost, None, [line], [x, y])
    return problem, line, blocks, is_outlier, np.polyfit(x[~is_outlier], y[~is_outlier], 1)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["autodiff", "central"])
@pytest.mark.parametrize("start", [[3, 2], [0, 0], [-500, 1e4]])
def test_the_result_is_least_squares_on_the_inliers_from_any_start(start, kind, random):
    problem, line, blocks, is_outlier, expected = line_problem(random, start, kind)
    found = pz.solve_robust(problem, threshold=0.5)
    assert_array_equal(found.weights, ~is_outlier)
    assert_array_equal(found.weights_of(blocks[10:20]), ~is_outlier[10:20])
    assert_allclose(line, expected, rtol=1e-4)
    assert problem.evaluate().cost > 100 * found.summary.final_cost


def test_a_registration_with_most_matches_wrong(random):
    truth, points = pz.SE3.exp([1, 2, 3, 1.5, -1, 1]), random.normal(size=(200, 3))
    seen = truth @ points + random.normal(0, 0.01, (200, 3))
    seen[:140] = random.normal(truth.array[:3], 2, (140, 3))
    pose, problem = pz.SE3.identity().array, pz.Problem()
    problem.add_residual_blocks(
        lambda pose, p, q: (pz.SE3(pose) @ p - q) / 0.01, None, [pose], [points, seen]
    )
    problem.set_manifold(pose, pz.SE3.manifold())
    assert_array_equal(pz.solve_robust(problem).weights, np.arange(200) >= 140)
    assert_allclose(pz.SE3(pose).matrix(), truth.matrix(), atol=0.01)


def test_trusted_blocks_stay_and_an_exception_leaves_the_problem_plain(random):
    problem, _, blocks, is_outlier, _ = line_problem(random, [3, 2])
    first = np.argmax(is_outlier)
    assert pz.solve_robust(problem, threshold=2, trusted=blocks[first]).weights[first] == 1
    cost = problem.evaluate().cost
    with pytest.raises(ZeroDivisionError):
        pz.solve_robust(problem, callbacks=[lambda _: 1 / 0])
    assert problem.evaluate().cost == cost
    with pytest.raises(ValueError, match="threshold"):
        pz.solve_robust(problem, threshold=0)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("name", ["intel", "CSAIL", "M3500"])
def test_the_command_returns_the_clean_solution_despite_false_closures(
    data, name, seed, tmp_path, capsys
):
    clean, spoilt = (pz.formats.read(data / f"g2o/{name}.g2o") for _ in range(2))
    pz.solve(clean.to_problem())
    false_edges = add_false_closures(spoilt, seed)
    spoilt.write(tmp_path / "graph")
    assert (
        main(["solve", str(tmp_path / "graph"), "--robust", "--json", "-o", str(tmp_path / "out")])
        == 0
    )
    rejected = json.loads(capsys.readouterr().out)["rejected_edges"]
    errors = pz.formats.read(tmp_path / "out").poses[:, :2] - clean.poses[:, :2]
    assert np.linalg.norm(errors, axis=1).max() < 0.1
    assert sum(edge in rejected for edge in false_edges) >= 0.95 * max(
        len(false_edges), len(rejected)
    )


def rejected_by_the_command(path, capsys):
    assert main(["solve", str(path), "--robust", "--json"]) == 0
    return json.loads(capsys.readouterr().out)["rejected_edges"]


def test_false_closures_leave_no_twist_behind(data, tmp_path, capsys):
    false = """
    EDGE_SE2 843 489 0.25613 0.19169 3.13287 1464.05 -1862.74 0 2488.64 0 585.459
    EDGE_SE2 657 298 0.15936 -0.28256 -0.01999 2829.43 1644.92 0 1016 0 9611.88
    EDGE_SE2 290 56 0.89206 0.2722 1.67242 444.319 78.7874 0 59.968 0 1400.2
    """
    (tmp_path / "graph").write_text((data / "g2o/CSAIL.g2o").read_text() + false)
    assert rejected_by_the_command(tmp_path / "graph", capsys) == [
        [843, 489],
        [657, 298],
        [290, 56],
    ]


def test_an_edge_from_one_session_to_the_next_is_not_trusted(tmp_path, capsys):
    edges = [(k + base, k + base + 1, 1) for k in range(4) for base in (0, 100)]
    edges += [(k, 100 + k, 0) for k in range(5)] + [(4, 100, 30)]
    lines = (f"EDGE_SE2 {a} {b} {x} 0 0 400 0 0 400 0 2500\n" for a, b, x in edges)
    (tmp_path / "graph").write_text("".join(lines))
    assert rejected_by_the_command(tmp_path / "graph", capsys) == [[4, 100]]


@pytest.mark.parametrize("kind", ["autodiff", "central"])
@pytest.mark.parametrize("depth", [-5, -0.1])
def test_a_match_behind_the_camera_is_an_outlier(depth, kind, random):
    """The second is in front at the start, and must not block the steps that take it behind."""

    def project(point):
        return pz.cameras.project("SIMPLE_PINHOLE", [500, 320, 240], point)

    points = random.uniform([-2, -2, 4], [2, 2, 9], (40, 3))
    seen = project(points)
    points[0] = 3, 0, depth
    shift, problem = np.array([0, 0, 0.3]), pz.Problem()
    cost = COST_KINDS[kind](lambda shift, point, seen: project(point + shift) - seen)
    problem.add_residual_blocks(cost, None, [shift], [points, seen])
    assert_array_equal(pz.solve_robust(problem, threshold=3).weights, np.arange(40) > 0)
    assert_allclose(shift, 0, atol=1e-6)
