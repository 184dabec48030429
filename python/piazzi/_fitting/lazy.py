"""Fits on Dask arrays, chunk by chunk."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import dask.array as da
import numpy as np

from .._typing import AnyArray, Array
from .chunks import Arrays, Forms


def run_lazily(run: Callable[[Arrays], Arrays], inputs: Arrays, forms: Forms) -> Arrays:
    """Lazy results for aligned inputs, of which `y` is a Dask array.

    Each chunk's results travel side by side in one array, so that all fields come from one task.
    """
    y = inputs["y"].rechunk({-1: -1})
    widths = [math.prod(shape) for shape, _ in forms.values()]
    others = [name for name in inputs if name != "y"]

    def chunked(array: Any) -> Any:
        chunks = [own if len_ > 1 else (1,) for own, len_ in zip(y.chunks[:-1], array.shape)]
        return da.asarray(array).rechunk((*chunks, -1))

    def run_chunk(*blocks: AnyArray) -> Array:
        results = run(dict(zip(["y", *others], blocks)))
        rows = [results[name].reshape(*blocks[0].shape[:-1], n) for name, n in zip(forms, widths)]
        return np.concatenate(rows, axis=-1, dtype=float)

    arrays = [chunked(inputs[name]) for name in others]
    packed = da.map_blocks(
        run_chunk, y, *arrays, chunks=(*y.chunks[:-1], (sum(widths),)), meta=np.empty((0,) * y.ndim)
    )
    return {
        name: packed[..., end - width : end].reshape(y.shape[:-1] + shape).astype(dtype)
        for (name, (shape, dtype)), width, end in zip(forms.items(), widths, np.cumsum(widths))
    }
