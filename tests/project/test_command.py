"""The `piazzi` command, on the public data sets too."""

import bz2
import json

import pytest
from numpy.testing import assert_allclose
from samples import BAL, PLANAR
from support import command

import piazzi as pz
from piazzi._cli import main

# The initial and final costs that Ceres 2.1 and 2.2 reach.
CERES = {
    "bal/problem-16-22106-pre.txt": (4185659.518, 18033.90),
    "bal/problem-21-11315-pre.txt": (4413239.314, 30378.65),
    "bal/problem-49-7776-pre.txt": (850912.461, 13344.32),
    "g2o/intel.g2o": (275.8679, 22.50236),
    "g2o/M3500.g2o": (1283333.83, 68.95648),
    "g2o/city10000.g2o": (327081344.2, 255.9926),
    "g2o/parking-garage.g2o": (8360.009, 0.6193453),
    "g2o/sphere2500.g2o": (1273905.45, 363.5748),
    "g2o/smallGrid3D.g2o": (57978.999, 229.0769),
}


@pytest.fixture
def solve(capsys):
    def run(*arguments):
        assert main(["solve", *map(str, arguments), "--json"]) == 0
        printed = capsys.readouterr()
        return json.loads(printed.out) | {"stderr": printed.err}

    return run


@pytest.mark.slow
@pytest.mark.parametrize("name", CERES)
def test_the_costs_of_ceres_are_reached(data, name, solve):
    summary = solve(data / name)
    assert summary["termination_type"] == "CONVERGENCE"
    assert_allclose([summary["initial_cost"], summary["final_cost"]], CERES[name], rtol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        "--linear-solver-type dense_schur",
        "--linear-solver-type sparse_schur",
        *(
            f"--linear-solver-type iterative_schur --preconditioner-type {kind}"
            for kind in (
                "jacobi",
                "schur_jacobi",
                "schur_jacobi --option use_explicit_schur_complement=true",
                "schur_power_series_expansion",
                "cluster_jacobi",
                "cluster_tridiagonal --option visibility_clustering_type=single_linkage",
            )
        ),
    ],
)
@pytest.mark.parametrize("name", list(CERES)[:3])
def test_all_schur_variants_reach_the_cost_of_ceres(data, name, options, solve):
    assert_allclose(solve(data / name, *options.split())["final_cost"], CERES[name][1], rtol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("name", list(CERES)[4:8])
def test_the_default_radius_needs_few_more_iterations_than_a_tuned_one(data, name, solve):
    tuned = solve(data / name, "--initial-trust-region-radius", "1e12")
    assert len(solve(data / name)["iterations"]) <= len(tuned["iterations"]) + 4


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::piazzi.PiazziWarning")
def test_every_public_file_is_solved_and_its_output_has_the_final_cost(data, tmp_path, solve):
    paths = sorted(data.glob("bal/*")) + sorted(data.glob("g2o/*"))
    assert len(paths) >= 17
    for path in paths:
        summary = solve(path, "--max-num-iterations", 10, "--output", tmp_path / "out")
        assert summary["final_cost"] < summary["initial_cost"] or summary["initial_cost"] < 1e-9
        reread = pz.formats.read(tmp_path / "out").to_problem().evaluate(derivatives=False)
        assert_allclose(reread.cost, summary["final_cost"], rtol=1e-9, err_msg=path.name)
        warnings = summary["stderr"].splitlines()
        assert ["5021" in line for line in warnings] == [True] * (path.name == "cubicle.g2o")


def test_standard_input_and_output():
    done = command("solve", "-", "--output", "-", stdin=bz2.compress(PLANAR.encode()))
    assert done.returncode == 0
    assert done.stdout.startswith(b"VERTEX_SE2 0 ")
    assert b"CONVERGENCE" in done.stderr


def test_a_loss_applies(tmp_path, solve):
    (tmp_path / "scene").write_text(BAL)
    problem = pz.formats.read(tmp_path / "scene").to_problem(pz.CauchyLoss(2))
    summary = solve(tmp_path / "scene", "--loss", "Cauchy:2")
    assert_allclose(summary["initial_cost"], problem.evaluate().cost)


def test_the_demo_reaches_the_noise_of_its_scene():
    summary = json.loads(command("demo", "--json").stdout)
    freedom = summary["num_residuals"] - summary["num_parameters"]
    assert_allclose(summary["final_cost"], 0.5**2 * freedom / 2, rtol=0.02)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("arguments", "content", "cause"),
    [
        (["no-such-file"], "", "no-such-file: No such file"),
        (["-"], "VERTEX_SE2 0 0 0\n", "line 1"),
        (["-"], "SOMETHING 0\n", "--skip-unknown-tags"),
        (["-"], BAL.replace("0.1\n", "5\n").replace("0.01", "0"), "residual block 0"),
        (["-", "--loss", "hubr"], BAL, "did you mean 'huber'"),
        (["-", "--num-threads", "0"], BAL, "num_threads"),
        (["-", "--option", "etta=1"], BAL, "did you mean 'eta'"),
        (["-", "-o", "no/such/directory"], BAL, "cannot write"),
        (["-", "--fast"], BAL, "--fast"),
    ],
)
def test_a_failure_is_one_line_and_a_nonzero_exit(arguments, content, cause):
    done = command("solve", *arguments, stdin=content.encode())
    (line,) = done.stderr.decode().splitlines()
    assert done.returncode != 0
    assert cause in line


@pytest.mark.slow
@pytest.mark.parametrize("name", ["bal/problem-49-7776-pre.txt", "g2o/smallGrid3D.g2o"])
def test_exact_derivatives_pass_check_gradients_on_real_data(data, name):
    problem = pz.formats.read(data / name).to_problem()
    blocks = problem.get_residual_blocks()
    del blocks[:: 1 + len(blocks) // 1000]
    problem.remove_residual_block(blocks)
    assert pz.solve(problem, check_gradients=True, max_num_iterations=2).is_solution_usable
