import numpy as np
import problems
import pytest
from matplotlib import pyplot
from numpy.testing import assert_allclose
from samples import SAMPLES
from scipy import stats

import piazzi as pz
from piazzi import plot
from piazzi._cli import main


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


def test_convergence_shows_the_costs_and_the_rejected_steps():
    summary = pz.solve(problems.rosenbrock()[0])
    cost, _, rejected = plot.convergence(summary).lines
    assert_allclose(cost.get_ydata(), [iteration.cost for iteration in summary.iterations])
    assert len(rejected.get_xdata()) == summary.num_unsuccessful_steps


def test_the_band_of_a_line_is_the_textbook_confidence_interval(random):
    x = np.linspace(0, 1, 12)
    y = 1 + x + random.normal(0, 0.1, 12)
    top, _ = plot.fit(pz.fit(lambda x, a, b: a + b * x, x, y), confidence=0.9).axes
    outline = top.collections[-1].get_paths()[0].vertices
    line = stats.linregress(x, y)
    reach = stats.t.ppf(0.95, 10) * line.intercept_stderr
    at_zero = outline[outline[:, 0] == 0, 1]
    assert_allclose([at_zero.min(), at_zero.max()], line.intercept + np.array([-reach, reach]))


def test_a_histogram_is_drawn_in_steps_and_a_zero_control_stays_on_the_axis():
    edges = np.linspace(0, 2, 5)
    counts = 3 * np.diff(edges**2)
    top, _ = plot.fit(pz.fit(lambda edges, a: a * np.diff(edges**2), edges, counts)).axes
    steps = next(line for line in top.lines if line.get_label() == "fit")
    assert_allclose(steps.get_xydata().T, [edges.repeat(2)[1:-1], counts.repeat(2)])

    doses = np.array([0, 0.01, 0.1, 1, 10, 100])
    top, _ = plot.fit(pz.fit(lambda x, half: x / (half + x), doses, doses / (2 + doses))).axes
    assert top.get_xscale() == "symlog"
    assert top.get_xlim()[0] <= 0


def test_sparsity_marks_the_entries():
    problem, _ = problems.powell()
    expected = [[1, 1, 0, 0], [0, 0, 1, 1], [0, 1, 1, 0], [1, 0, 0, 1]]
    assert plot.sparsity(problem).images[0].get_array().tolist() == expected


def test_an_ellipse_holds_its_share_of_a_gaussian():
    ax = plot.covariance_ellipses([[1, 2]], [np.diag([4, 1])], confidence=0.9)
    ellipses, radius = ax.collections[0], np.sqrt(stats.chi2.ppf(0.9, 2))
    ax.figure.canvas.draw()
    # The ellipse is the unit circle under this map.
    stretch = ellipses.get_transforms()[0][:2, :2]
    assert_allclose(stretch @ stretch.T, radius**2 * np.diag([4, 1]), atol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("sample", SAMPLES)
def test_the_command_draws_before_and_after(sample, tmp_path):
    (tmp_path / "input").write_text(SAMPLES[sample])
    assert main(["solve", str(tmp_path / "input"), "--plot", str(tmp_path / "out.png")]) == 0
    assert pyplot.imread(tmp_path / "out.png").std() > 0.01
