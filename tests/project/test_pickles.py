"""Pickles that releases wrote still load, and new ones name public paths.

To record a release, run this file with that release installed and `tests` on `PYTHONPATH`:
`python test_pickles.py pickles/<commit>.pickle`.
"""

import copy
import inspect
import operator
import pickle
import pickletools
import subprocess
import sys
from pathlib import Path
from typing import get_type_hints

import numpy as np
import pytest
from numpy.testing import assert_allclose
from samples import BAL, PLANAR, read
from support import linearize, single

import piazzi as pz

RELEASES = sorted(Path(__file__).with_name("pickles").glob("*.pickle"))
EXPORTS = [
    (package.__name__, name)
    for package in (pz, pz.formats)
    for name in package.__all__
    if callable(getattr(package, name))
]


def line(x, slope, offset):
    return slope * x + offset


def examples():
    """Objects from each module that has picklable ones."""
    x, y = np.arange(4.0), np.array([1, 3.1, 4.9, 7])
    prior = pz.NormalPrior([[2.0]], [1.0])
    problem, block = single(prior, 0)
    plain = pz.Problem()
    handle = plain.add_residual_block(operator.neg, None, [np.ones(1)])
    return {
        "loss": pz.ScaledLoss(pz.ComposedLoss(pz.HuberLoss(1), pz.CauchyLoss(2)), 3),
        "manifold": pz.ProductManifold(pz.SO2.manifold(), pz.SubsetManifold(2, [0])),
        "autodiff": pz.autodiff(operator.neg),
        "numeric": pz.numeric_diff(operator.neg),
        "plain": plain.get_cost_function_for_residual_block(handle),
        "prior": prior,
        "conditioned": pz.ConditionedCostFunction(prior, [pz.autodiff(operator.neg)]),
        "check": pz.GradientChecker(prior).probe([block], 1e-6),
        "pose": pz.SE3.exp([1, 2, 3, 0.1, 0.2, 0.3]),
        "interpolator": pz.CubicInterpolator(y),
        "options": pz.SolverOptions(linear_solver_type=pz.LinearSolverType.DENSE_QR),
        "ordering": pz.ParameterBlockOrdering(),
        "callback": pz.IterationCallback(),
        "evaluation": problem.evaluate_residual_block(problem.get_residual_blocks()[0]),
        "summary": pz.solve(problem),
        "parts": pz.solve_parts(problem),
        "minimum": pz.minimize(lambda x: (x[0] - 2) ** 2, [1.0]),
        "fit": pz.fit(line, x, y, [1, 1]),
        "fits": pz.fit_batch(line, x, [y, 2 * y], [1, 1]),
        "error": pz.RankDeficientError("no covariance", 2),
        "graph": read(PLANAR),
        "scene": read(BAL),
        "function": pz.solve_batch,
    }


def of_cost(cost):
    return np.concatenate(linearize(cost, 3), axis=None)


OBSERVATIONS = {
    "loss": lambda loss: loss.evaluate(9),
    "manifold": lambda manifold: manifold.plus(np.ones(manifold.ambient_size), [0.5, 2]),
    **dict.fromkeys(["autodiff", "numeric", "plain", "prior", "conditioned"], of_cost),
    "check": lambda check: check.jacobians,
    "pose": lambda pose: pose.log(),
    "interpolator": lambda interpolator: interpolator.evaluate(1.5)[0],
    "options": lambda options: options.linear_solver_type is pz.LinearSolverType.DENSE_QR,
    "ordering": lambda ordering: ordering.num_groups,
    "callback": lambda callback: type(callback) is pz.IterationCallback,
    "evaluation": lambda evaluation: evaluation.cost,
    "summary": lambda summary: [summary.iterations[0].cost, len(summary.brief_report())],
    "parts": lambda parts: parts.final_cost,
    "minimum": lambda minimum: minimum.x,
    "fit": lambda fit: [fit["slope"], fit.success, *fit.standard_errors],
    "fits": lambda fits: fits["slope"],
    "error": lambda error: error.null_space_size,
    "graph": lambda graph: graph.to_problem().evaluate().cost,
    "scene": lambda scene: scene.to_problem().evaluate().cost,
    "function": lambda function: function is pz.solve_batch,
}


def record():
    """The pickle of each example, with what was observed of the original."""
    return {
        name: (pickle.dumps(value, 4), np.array(OBSERVATIONS[name](value), float).tolist())
        for name, value in examples().items()
    }


def check(records):
    for name, (pickled, observed) in records.items():
        value = pickle.loads(pickled)
        for each in value, copy.deepcopy(value):
            found = np.array(OBSERVATIONS[name](each), float)
            assert_allclose(found, observed, rtol=1e-7, err_msg=name)


@pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.stem)
def test_the_pickles_of_a_release_behave_as_they_did(release):
    check(pickle.loads(release.read_bytes()))


def test_new_pickles_behave_as_their_originals():
    check(record())


@pytest.mark.parametrize(
    ("module", "name"), [("_losses", "HuberLoss"), ("_costs.traced", "NormalPrior")]
)
def test_a_former_path_may_be_the_first_import(module, name):
    code = f"import piazzi.{module}; assert piazzi.{module}.{name} is piazzi.{name}"
    subprocess.run([sys.executable, "-c", code], check=True)


def test_a_public_name_is_pickled_by_its_public_path():
    for package, name in EXPORTS:
        pickled = pickle.dumps(getattr(sys.modules[package], name), 0)
        assert next(pickletools.genops(pickled))[1] == f"{package} {name}"


def test_the_annotations_of_public_classes_resolve():
    for package, name in EXPORTS:
        kind = getattr(sys.modules[package], name)
        # An evaluation names a type of SciPy, which is imported only on demand.
        if inspect.isclass(kind) and kind is not pz.Evaluation:
            assert set(get_type_hints(kind)) >= set(inspect.get_annotations(kind))


if __name__ == "__main__":
    Path(sys.argv[1]).write_bytes(pickle.dumps(record(), 4))
