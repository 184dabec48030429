"""Fits on Dask arrays, chunk by chunk."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import dask.array as da
import numpy as np

from .._common.typing import AnyArray, Array, Shape
from .chunks import Arrays, Forms


def align_chunks(inputs: Arrays) -> Arrays:
    """The inputs as Dask arrays with the chunks of `y`, which comes first. No curve is cut."""
    y = inputs["y"]
    # Slicing leaves empty chunks behind.
    sizes = [tuple(filter(None, own)) or (0,) for own in y.chunks[:-1]]
    y = y.rechunk((*sizes, -1))

    def chunked(array: Any) -> Any:
        chunks = [own if len_ > 1 else (1,) for own, len_ in zip(y.chunks[:-1], array.shape)]
        return da.asarray(array).rechunk((*chunks, -1))

    return {"y": y} | {name: chunked(array) for name, array in inputs.items() if name != "y"}


def pack(results: Arrays, shape: Shape, forms: Forms) -> Array:
    """A chunk's results side by side in one array, so that all fields come from one task."""
    rows = [results[name].reshape(*shape, math.prod(own)) for name, (own, _) in forms.items()]
    return np.concatenate(rows, axis=-1, dtype=float)


def unpack(packed: Any, forms: Forms) -> Arrays:
    results = {}
    start = 0
    for name, (own, dtype) in forms.items():
        end = start + math.prod(own)
        results[name] = packed[..., start:end].reshape(packed.shape[:-1] + own).astype(dtype)
        start = end
    return results


def run_lazily(run: Callable[[Arrays], Arrays], inputs: Arrays, forms: Forms) -> Arrays:
    """Lazy results for aligned inputs, of which `y` is a Dask array."""
    arrays = align_chunks(inputs)
    names = list(arrays)
    y = arrays["y"]

    def run_chunk(*blocks: AnyArray) -> Array:
        return pack(run(dict(zip(names, blocks))), blocks[0].shape[:-1], forms)

    chunks = (*y.chunks[:-1], (sum(math.prod(own) for own, _ in forms.values()),))
    packed = da.map_blocks(run_chunk, *arrays.values(), chunks=chunks, meta=np.empty((0,) * y.ndim))
    return unpack(packed, forms)
