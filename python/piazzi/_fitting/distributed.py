"""A global fit of a Dask array, with each chunk as a part of one distributed solve."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from typing import Any

import dask.array as da
import numpy as np

from .. import _core
from .._common.typing import AnyArray, Array
from .._distributed.cluster import Cluster
from .._distributed.worker import Exchange, Program
from .._errors import warn
from .._modelling.problem import Problem
from .chunks import Arrays, Forms, Job, rows_of
from .lazy import align_chunks, pack, unpack


def _shared_problem(inputs: Arrays, shared: list[int]) -> tuple[Problem, Array, Arrays]:
    """The shared parameters at the median of their starts, within the bounds of all curves.

    It also returns the inputs with that start and those bounds.
    """
    size = inputs["start"].shape[-1]
    defaults = {"start": 0.0, "lower": -np.inf, "upper": np.inf}
    axes = (1,) * (inputs["y"].ndim - 1)
    own = {
        name: np.array(
            np.ma.filled(inputs.get(name, np.full((*axes, size), default)), np.nan), float
        )
        for name, default in defaults.items()
    }
    start, lower, upper = (own[name][..., shared].reshape(-1, len(shared)) for name in defaults)
    lower = np.fmax.reduce(lower)
    upper = np.fmin.reduce(upper)
    for k in np.flatnonzero(lower > upper):
        raise ValueError(
            f"no value of the shared parameter {shared[k]} is within the bounds of all curves"
        )
    usable = start[np.isfinite(start).all(axis=1)]
    if not len(usable):
        raise ValueError("p0 has no finite start for the shared parameters")
    values = np.clip(np.sort(usable, axis=0)[len(usable) // 2], lower, upper)
    for name, common in zip(defaults, (values, lower, upper)):
        own[name][..., shared] = common
    problem = Problem()
    problem.add_parameter_block(values)
    problem.set_bounds(values, lower, upper)
    return problem, values, inputs | own


def _prepare(job: Job, names: list[str], forms: Forms, blocks: list[AnyArray]) -> Program:
    def program(exchange: Exchange) -> tuple[Any, Array]:
        chunk = dict(zip(names, blocks))
        shape = chunk["y"].shape[:-1]
        found = job.fit(rows_of(chunk, shape, 0, math.prod(shape)), exchange=exchange)
        error = found["first_error"]
        return None if error is None else repr(error), pack(found, shape, forms)

    return program


def fit_on_cluster(client: Any, job: Job, inputs: Arrays, forms: Forms) -> Arrays:
    """The results of a job with shared parameters, as Dask arrays that are computed already."""
    import dask

    delayed: Callable[..., Any] = dask.delayed
    problem, _, inputs = _shared_problem(inputs, job.settings.shared)
    arrays = align_chunks(inputs)
    y = arrays["y"]
    grid = list(np.ndindex(y.numblocks[:-1]))
    blocks = {name: array.to_delayed()[..., 0] for name, array in arrays.items()}

    def chunk(place: tuple[int, ...]) -> Any:
        return delayed([own[tuple(np.mod(place, own.shape))] for own in blocks.values()])

    prepare = functools.partial(_prepare, job, list(arrays), forms)
    with Cluster(client, prepare, list(map(chunk, grid))) as cluster:
        _core.coordinate(problem._native, job.settings.options, True, False, cluster, None)
        errors = list(filter(None, cluster.gather()))
        futures = cluster.results()
    if errors:
        warn(f"some curves were left out of the fit; the model or loss raised {errors[0]}")

    width = sum(math.prod(shape) for shape, _ in forms.values())
    pieces = np.empty((*y.numblocks[:-1], 1), object)
    for place, future in zip(grid, futures):
        shape = tuple(sizes[k] for sizes, k in zip(y.chunks, place))
        pieces[(*place, 0)] = da.from_delayed(future, (*shape, width), float)
    return unpack(da.block(pieces.tolist()), forms)
