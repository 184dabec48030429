"""Pictures of solves, fits and uncertainties. This module needs the extra `piazzi[plot]`."""

from __future__ import annotations

from typing import Any, cast

import numpy as np
from scipy import sparse

from . import rotation
from ._common.typing import Array
from ._fitting.chunks import rows_of
from ._fitting.results import Fit
from ._geometry.lie import SE3
from ._minimizer.summary import Summary
from ._modelling.problem import Problem
from .formats import BundleAdjustment, PoseGraph, Reconstruction

try:
    from matplotlib import pyplot
    from matplotlib.axes import Axes
    from matplotlib.collections import EllipseCollection, LineCollection
    from matplotlib.figure import Figure
    from matplotlib.ticker import MaxNLocator
except ImportError as error:
    raise ImportError("plots need matplotlib; install piazzi with its extra [plot]") from error

__all__ = ["before_and_after", "convergence", "covariance_ellipses", "fit", "sparsity"]

_Scene = BundleAdjustment | Reconstruction


def _axes(ax: Axes | None) -> Axes:
    return pyplot.subplots(layout="constrained")[1] if ax is None else ax


def _check_confidence(confidence: float) -> None:
    if not 0 < confidence < 1:
        raise ValueError(f"confidence must be between 0 and 1, not {confidence}")


def convergence(summary: Summary, *, ax: Axes | None = None) -> Axes:
    """The cost and the gradient at each iteration, with rejected steps marked."""
    ax = _axes(ax)
    cost = np.array([iteration.cost for iteration in summary.iterations])
    rejected = [
        iteration.iteration
        for iteration in summary.iterations[1:]
        if not iteration.step_is_successful
    ]
    ax.plot(cost, "o-", markersize=4, label="cost")
    ax.plot(
        [iteration.gradient_max_norm for iteration in summary.iterations],
        "--",
        label="gradient max norm",
    )
    if rejected:
        ax.plot(rejected, cost[rejected], "x", color="C3", markersize=9, label="rejected step")
    ax.set_yscale("log" if cost.size and cost.max() > 0 and cost.min() >= 0 else "symlog")
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ax.set(xlabel="iteration", title=f"{summary.termination_type}: cost {summary.final_cost:.6g}")
    ax.legend()
    return ax


def fit(result: Fit, *, confidence: float = 0.95, ax: Axes | None = None) -> Figure:
    """A fit of one predictor with its confidence band, above its residuals.

    With `ax`, the data and the fit go there, and the residuals are left out. Samples that are
    spaced logarithmically get a logarithmic axis. Complex data are drawn as their two parts,
    and a model of the edges of bins as steps.
    """
    _check_confidence(confidence)
    source = result._require_source()
    model = source.job.model
    given = source.job.convert(rows_of(source.inputs, (), 0, 1))
    is_binned = model.x_shape == (model.y_shape[0] + 1,)
    if (
        len(model.y_shape) != 1
        or model.axis is not None
        or not (is_binned or model.x_shape == model.y_shape)
    ):
        raise ValueError(
            "only a fit of one predictor, or of a histogram by its edges, can be drawn"
        )
    x = given.x[0, 0]
    is_logarithmic = _is_logarithmic(x)
    # A model of the whole curve means something only at the samples.
    grid = _refined(x, is_logarithmic) if result.method == "traced" else x[np.isfinite(x)]
    order = np.arange(len(grid) - 1).repeat(2) if is_binned else np.argsort(grid)
    along = grid.repeat(2)[1:-1] if is_binned else grid[order]
    least_positive = x[x > 0].min(initial=np.inf)
    x = (x[:-1] + x[1:]) / 2 if is_binned else x

    def parts_of(values: Any) -> Array:
        values = np.broadcast_to(values, len(grid) - is_binned)
        parts: Array = np.array([values.real, values.imag])
        return parts[: 1 + model.is_complex, order]

    top = ax
    bottom = None
    if top is None:
        top, bottom = pyplot.subplots(2, sharex=True, height_ratios=[3, 1], layout="constrained")[1]
    sigma = np.sqrt(np.diag(given.covariance)) if given.covariance.size else given.sigma.ravel()
    middle = parts_of(result.predict(grid.copy()))
    low, high = map(parts_of, result.band(grid.copy(), confidence))
    prefixes = ["real ", "imaginary "] if model.is_complex else [""]
    for k, (prefix, y) in enumerate(zip(prefixes, given.y.reshape(len(prefixes), -1))):
        errors = np.split(sigma, len(prefixes))[k] if sigma.size else None
        x_errors = given.sigma_x[0, 0] if given.sigma_x.size else None
        style: dict[str, Any] = {"color": f"C{k}" if model.is_complex else "0.35"}
        top.errorbar(x, y, errors, x_errors, ".", elinewidth=0.6, label=f"{prefix}data", **style)
        top.plot(along, middle[k], color=f"C{k}", zorder=3, label=f"{prefix}fit")
        if np.isfinite(low[k]).any():
            band = along, low[k], high[k]
            label = None if k else f"{confidence:.0%} confidence"
            top.fill_between(*band, color=f"C{k}", alpha=0.3, linewidth=0, label=label)
        if bottom is not None:
            bottom.plot(x, result.residuals.imag if k else result.residuals.real, ".", **style)
    top.legend()
    if is_logarithmic and (along == 0).any():
        top.set_xscale("symlog", linthresh=least_positive, linscale=0.5)
    elif is_logarithmic:
        top.set_xscale("log")
    if bottom is not None:
        is_weighted = sigma.size or result._conventions.statistic == "poisson"
        top.set(ylabel="y")
        bottom.axhline(0, color="C0", linewidth=1)
        bottom.set(xlabel="x", ylabel="residual / σ" if is_weighted else "residual")
    return cast(Figure, top.figure)


def _is_logarithmic(x: Array) -> bool:
    """Whether the samples, but for a control at zero, span two decades and suit a logarithmic
    axis."""
    x = x[np.isfinite(x) & (x != 0)]
    if not len(x) or not 0 < 100 * x.min() <= x.max():
        return False
    middle = np.median(x)
    on_linear = (middle - x.min()) / np.ptp(x)
    on_logarithmic = np.log(middle / x.min()) / np.log(x.max() / x.min())
    return bool(abs(on_logarithmic - 0.5) < abs(on_linear - 0.5))


def _refined(x: Array, is_logarithmic: bool) -> Array:
    """The samples, points between each two, and even points for the wide gaps."""
    knots = np.unique(x[np.isfinite(x)])
    between = min(20, 20_000 // len(knots)) + 1
    fractions = np.arange(between)[:, None] / between
    even = (
        np.geomspace(knots[knots > 0][0], knots[-1], 400)
        if is_logarithmic
        else np.linspace(knots[0], knots[-1], 400)
    )
    return np.union1d(np.append(even, knots), knots[:-1] + fractions * np.diff(knots))


def sparsity(jacobian: Any, *, ax: Axes | None = None) -> Axes:
    """Where a problem's Jacobian, or any matrix, has entries."""
    matrix = sparse.coo_array(
        jacobian.evaluate().jacobian if isinstance(jacobian, Problem) else jacobian
    )
    height, width = matrix.shape
    if not height or not width:
        raise ValueError("the Jacobian is empty")
    # Each pixel is dark if any entry falls in it, so that no thin band disappears.
    filled = np.zeros((min(height, 300), min(width, 300)), dtype=bool)
    filled[
        matrix.row.astype(int) * filled.shape[0] // height,
        matrix.col.astype(int) * filled.shape[1] // width,
    ] = True
    ax = _axes(ax)
    ax.imshow(
        filled,
        cmap="Greys",
        vmin=0,
        vmax=1,
        extent=(0, width, height, 0),
        aspect="auto",
        interpolation="nearest",
    )
    ax.set(xlabel="parameter", ylabel="residual", title=f"{height} × {width}, {matrix.nnz} entries")
    return ax


def covariance_ellipses(
    centres: Any,
    covariances: Any,
    *,
    confidence: float = 0.95,
    ax: Axes | None = None,
    **style: Any,
) -> Axes:
    """The confidence region of the first two coordinates of each row of `centres`.

    `covariances` is what `Covariance.marginals` returns. `style` goes to matplotlib.
    """
    _check_confidence(confidence)
    centres = np.atleast_2d(centres)[:, :2]
    covariances = np.array(covariances, ndmin=3)[:, :2, :2]
    if covariances.shape != (len(centres), 2, 2):
        raise ValueError(f"{len(centres)} centres need as many covariances of at least 2 × 2")
    known = np.isfinite(covariances).all(axis=(1, 2))
    variances, directions = np.linalg.eigh(covariances[known])
    diameters = 2 * np.sqrt(-2 * np.log1p(-confidence) * variances.clip(0))
    angles = np.degrees(np.arctan2(directions[:, 1, 0], directions[:, 0, 0]))
    ax = _axes(ax)
    style = {
        "edgecolors": style.pop("color", "C1"),
        "facecolors": "none",
        "linewidths": 0.8,
    } | style
    ax.add_collection(
        EllipseCollection(
            diameters[:, 0],
            diameters[:, 1],
            angles,
            units="xy",
            offsets=centres[known],
            offset_transform=ax.transData,
            **style,
        )
    )
    ax.plot(centres[:, 0], centres[:, 1], ".", color="C0", markersize=3)
    reach = diameters[:, 1:] / 2
    ax.update_datalim(np.concatenate([centres[known] - reach, centres[known] + reach]))
    ax.set_aspect("equal", adjustable="datalim")
    ax.autoscale_view()
    return ax


def before_and_after(before: _Scene | PoseGraph, after: _Scene | PoseGraph) -> Figure:
    """Two states of a scene or a trajectory side by side, each seen along its thinnest
    direction."""
    figure, panels = pyplot.subplots(1, 2, figsize=(11, 6), layout="constrained")
    for ax, dataset, title in zip(panels, (before, after), ("before", "after")):
        if isinstance(dataset, PoseGraph):
            _draw_graph(ax, dataset)
        else:
            _draw_scene(ax, dataset, dataset if isinstance(after, PoseGraph) else after)
        ax.set_title(title)
    return figure


def _widest_axes(points: Array) -> list[int]:
    low, high = np.percentile(points, [10, 90], axis=0)
    return sorted(np.argsort(high - low)[-2:].tolist())


def _draw_graph(ax: Axes, graph: PoseGraph) -> None:
    shown = _widest_axes(graph.poses[:, :3]) if graph.poses.shape[1] == 7 else [0, 1]
    positions = graph.poses[:, shown]
    edges = graph.edges
    lines = np.stack([positions[edges.first], positions[edges.second]], axis=1)
    is_odometry = graph.is_odometry
    ax.add_collection(
        LineCollection(list(lines[~is_odometry]), colors="C1", linewidths=0.4, alpha=0.6)
    )
    ax.add_collection(LineCollection(list(lines[is_odometry]), colors="C0", linewidths=0.7))
    if len(graph.landmarks):
        ax.plot(*graph.landmarks[:, shown].T, ".", color="C2", markersize=3)
    ax.update_datalim(positions)
    ax.set(xlabel="xyz"[shown[0]], ylabel="xyz"[shown[1]])
    ax.set_aspect("equal", adjustable="datalim")
    ax.autoscale_view()


def _camera_centres(scene: _Scene) -> Array:
    if isinstance(scene, Reconstruction):
        return np.asarray(SE3(scene.poses).inverse().array[:, :3])
    centres: Array = -rotation.angle_axis_rotate_point(-scene.cameras[:, :3], scene.cameras[:, 3:6])
    return centres


def _draw_scene(ax: Axes, scene: _Scene, reference: _Scene) -> None:
    # A few points end up very far away, and would shrink the rest to a dot.
    frame = np.concatenate(
        [np.percentile(reference.points, [3, 97], axis=0), _camera_centres(reference)]
    )
    across, up = sorted(np.argsort(np.ptp(frame, axis=0))[-2:].tolist())
    middle = (frame.min(axis=0) + frame.max(axis=0)) / 2
    reach = 0.55 * np.ptp(frame, axis=0).max() or 1
    cameras = _camera_centres(scene)
    ax.plot(
        scene.points[:, across],
        scene.points[:, up],
        ".",
        color="C0",
        markersize=1,
        markeredgewidth=0,
        label="points",
    )
    ax.plot(cameras[:, across], cameras[:, up], "^", color="C3", markersize=4, label="cameras")
    ax.set(
        xlim=middle[across] + np.array([-reach, reach]), ylim=middle[up] + np.array([-reach, reach])
    )
    ax.set(xlabel="xyz"[across], ylabel="xyz"[up], aspect="equal")
    ax.legend(loc="upper right", markerscale=2)
