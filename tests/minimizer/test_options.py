"""Options, callbacks and what a solve reports."""

import dataclasses
import logging
import time

import numpy as np
import problems
import pytest
from numpy.testing import assert_allclose
from support import single

import piazzi as pz

FIELDS = dataclasses.fields(pz.SolverOptions)
NUMBERS = [field.name for field in FIELDS if type(field.default) in (int, float)]


def test_the_defaults_are_those_of_ceres():
    theirs = pytest.importorskip("pyceres").SolverOptions()
    shared = [field for field in FIELDS if hasattr(theirs, field.name)]
    assert len(shared) > 40
    different = {"linear_solver_type", "num_threads", "callbacks", "max_trust_region_radius"}
    different |= {
        "sparse_linear_algebra_library_type",
        "trust_region_problem_dump_directory",
        "trust_region_minimizer_iterations_to_dump",
    }
    for field in shared:
        if field.name not in different:
            value = getattr(theirs, field.name)
            assert field.default == getattr(value, "name", value), field.name


@pytest.mark.parametrize("minimizer", ["trust_region", "line_search"])
def test_the_documented_defaults_are_the_ones_that_apply(minimizer):
    given = {f.name: f.default for f in FIELDS if f.name not in ("callbacks", "minimizer_type")}
    implicit, explicit = (
        pz.solve(problems.rosenbrock()[0], minimizer_type=minimizer, **options)
        for options in ({}, given)
    )
    assert [i.cost for i in implicit.iterations] == [i.cost for i in explicit.iterations]


@pytest.mark.parametrize("name", [*NUMBERS, "num_threads"])
@pytest.mark.parametrize("value", [-1, np.nan, "many"])
def test_a_wrong_value_is_refused_by_name(name, value):
    with pytest.raises((TypeError, ValueError), match=name):
        pz.solve(pz.Problem(), **{name: value})


@pytest.mark.parametrize(
    "options",
    [
        {"linear_solver_type": "cgnr", "preconditioner_type": "schur_jacobi"},
        {"linear_solver_type": "iterative_schur", "preconditioner_type": "subset"},
        {"linear_solver_type": "cgnr", "preconditioner_type": "subset"},
        {"linear_solver_type": "iterative_schur", "use_explicit_schur_complement": True},
        {"linear_solver_type": "dense_qr", "dynamic_sparsity": True},
        {"linear_solver_type": "dense_qr", "use_mixed_precision_solves": True},
        {"minimizer_type": "line_search", "line_search_type": "armijo"},
        {"minimizer_type": "line_search", "use_inner_iterations": True},
        {"linear_solver_type": "dense_qr", "use_explicit_schur_complement": True},
        {"min_trust_region_radius": 1e5},
        {"linear_solver_type": "fastest"},
    ],
)
def test_a_combination_that_cannot_work_is_refused(options):
    with pytest.raises(ValueError, match=f"(?i){[*options][-1]}|subset"):
        pz.SolverOptions(**options).validate()


def test_a_misspelt_option_names_the_nearest():
    with pytest.raises(TypeError, match="did you mean 'max_num_iterations'"):
        pz.solve(pz.Problem(), max_iterations=3)
    with pytest.raises(AttributeError, match="did you mean 'num_threads'"):
        pz.SolverOptions().threads = 3


def test_keywords_override_options_without_changing_them():
    options = pz.SolverOptions(max_num_iterations=2, linear_solver_type="Dense_QR")
    summary = pz.solve(problems.rosenbrock()[0], options, max_num_iterations=3)
    assert (len(summary.iterations), options.max_num_iterations) == (4, 2)
    assert summary.termination_type is pz.TerminationType.NO_CONVERGENCE
    assert summary.linear_solver_type_used is pz.LinearSolverType.DENSE_QR


@pytest.mark.parametrize("kind", ["function", "gradient", "parameter"])
def test_each_tolerance_stops_the_solve_and_says_so(kind):
    options = {f"{name}_tolerance": 0 for name in ("function", "gradient", "parameter")}
    summary = pz.solve(problems.robust_curve()[0], **options | {f"{kind}_tolerance": 1e-3})
    assert summary.message.lower().startswith(f"{kind} tolerance reached")
    assert "<= 1.000e-3" in summary.message


@pytest.mark.parametrize("minimizer", ["trust_region", "line_search"])
@pytest.mark.parametrize("updates", [False, True])
@pytest.mark.parametrize(
    ("answer", "outcome"),
    [("SOLVER_ABORT", "USER_FAILURE"), ("SOLVER_TERMINATE_SUCCESSFULLY", "USER_SUCCESS")],
)
def test_a_callback_ends_the_solve(answer, outcome, updates, minimizer):
    problem, (m, _) = problems.robust_curve()
    seen = []

    class Watcher(pz.IterationCallback):
        def __call__(self, summary):
            seen.append(m[0])
            return pz.CallbackReturnType(answer if summary.iteration == 8 else "SOLVER_CONTINUE")

    summary = pz.solve(
        problem,
        callbacks=[Watcher()],
        update_state_every_iteration=updates,
        minimizer_type=minimizer,
        function_tolerance=0,
    )
    assert (summary.termination_type, len(seen)) == (outcome, 9)
    assert summary.is_solution_usable == (outcome == "USER_SUCCESS")
    assert any(seen) == updates
    assert (m[0] != 0) == (updates or outcome == "USER_SUCCESS")
    assert_allclose(summary.final_cost, problem.evaluate().cost)


def test_after_an_exception_the_arrays_hold_an_accepted_iterate():
    problem, _ = problems.rosenbrock()
    costs = []
    with pytest.raises(ZeroDivisionError):
        pz.solve(
            problem, callbacks=[lambda i: costs.append(i.cost) or 1 / (i.iteration - 9) * 0 or None]
        )
    assert problem.evaluate().cost == pytest.approx(costs[-1])
    assert pz.solve(problem).final_cost < 1e-12


def test_the_time_limit():
    summary = pz.solve(
        problems.rosenbrock()[0],
        max_solver_time_in_seconds=0.05,
        callbacks=[lambda _: time.sleep(0.03)],
    )
    assert summary.termination_type == "NO_CONVERGENCE"
    assert "time" in summary.message


def test_check_gradients_names_the_wrong_block():
    problem, x = single(lambda x: np.sin(x) - 0.5, 1)
    assert pz.solve(problem, check_gradients=True).termination_type == "CONVERGENCE"
    problem.add_residual_block(pz.analytic(np.square, lambda x: [2.01 * x]), None, [x])
    summary = pz.solve(problem, check_gradients=True)
    assert summary.termination_type == "FAILURE"
    assert "residual block 1" in summary.message
    loose = {"check_gradients": True, "gradient_check_relative_precision": 0.1}
    assert pz.solve(problem, **loose).is_solution_usable


@pytest.mark.parametrize("build", [problems.bundle_adjustment, problems.pose_graph])
def test_a_dumped_linear_problem_loads_in_numpy_and_its_step_solves_it(build, tmp_path):
    pz.solve(
        build()[0],
        trust_region_minimizer_iterations_to_dump=[2],
        trust_region_problem_dump_directory=tmp_path,
    )
    entries, b, d, x = (np.loadtxt(next(tmp_path.glob(f"*002_{name}.txt"))) for name in "AbDx")
    matrix = np.zeros((len(b), len(x)))
    matrix[tuple(entries[:, :2].T.astype(int))] = entries[:, 2]
    expected = np.linalg.lstsq(np.r_[matrix, np.diag(d)], np.r_[b, 0 * d], rcond=None)[0]
    assert_allclose(x, expected, atol=1e-9)


def test_progress_goes_to_stdout_the_logger_or_a_bar(capsys, caplog):
    summary = pz.solve(problems.powell()[0], minimizer_progress_to_stdout=True)
    heading, *lines = capsys.readouterr().out.splitlines()
    assert heading.split()[:4] == ["iter", "cost", "cost_change", "|gradient|"]
    printed = [float(line.split()[1]) for line in lines]
    assert_allclose(printed, [iteration.cost for iteration in summary.iterations], rtol=1e-6)
    with caplog.at_level(logging.DEBUG, "piazzi"):
        pz.solve(problems.powell()[0], logging_type="silent")
        assert not caplog.records
        pz.solve(problems.powell()[0])
    assert len(caplog.records) == len(lines)
    pz.solve(problems.powell()[0], progress=True)
    assert "100%" in capsys.readouterr().err


def test_the_summary_tells_what_happened():
    problem, _ = problems.bundle_adjustment()
    problem.add_parameter_block(np.zeros(5))
    before = problem.evaluate()
    s = pz.solve(problem, num_threads=7)
    assert_allclose([s.initial_cost, s.final_cost], [before.cost, problem.evaluate().cost])
    assert_allclose(s.iterations[0].gradient_max_norm, np.abs(before.gradient).max())
    assert_allclose(s.iterations[0].gradient_norm, np.linalg.norm(before.gradient))
    assert (s.num_parameter_blocks, s.num_parameters, s.num_effective_parameters) == (47, 167, 161)
    assert (s.num_parameter_blocks_reduced, s.num_effective_parameters_reduced) == (44, 144)
    assert (s.num_residual_blocks, s.num_residuals_reduced) == (160, 320)
    assert (s.num_threads_given, s.num_threads_used) == (7, 1)
    assert (s.linear_solver_type_given, s.linear_solver_type_used) == ("AUTO", "DENSE_SCHUR")
    assert s.num_successful_steps + s.num_unsuccessful_steps == len(s.iterations) - 1
    assert s.num_linear_solves == len(s.iterations) - 1
    for earlier, later in zip(s.iterations, s.iterations[1:]):
        assert_allclose(earlier.cost - later.cost, later.cost_change * later.step_is_successful)
        assert later.cumulative_time_in_seconds > earlier.cumulative_time_in_seconds
    parts = s.linear_solver_time_in_seconds + s.jacobian_evaluation_time_in_seconds
    assert 0 < parts < s.minimizer_time_in_seconds < s.total_time_in_seconds
    assert "DENSE_SCHUR" in s.full_report()
    assert "CONVERGENCE" in s.brief_report()


def test_auto_picks_by_structure():
    picks = [pz.solve(build()[0]).linear_solver_type_used for build in problems.PROBLEMS[:3]]
    assert picks == ["DENSE_QR"] * 3
    assert pz.solve(problems.pose_graph(500)[0]).linear_solver_type_used == "SPARSE_NORMAL_CHOLESKY"
