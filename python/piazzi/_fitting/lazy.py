"""Fits on Dask arrays, chunk by chunk."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import dask.array as da
import numpy as np

from .._typing import AnyArray, Array
from .results import empty_arrays


def fit_lazily(
    fit_blocks: Callable[[list[Any]], list[AnyArray]], inputs: list[Any], size: int
) -> list[Any]:
    """Lazy results for aligned inputs, the first of which is a Dask array.

    Each chunk's results travel side by side in one array, so that all fields come from one task.
    """
    y = inputs[0].rechunk({-1: -1})
    templates = empty_arrays((), size)
    widths = [math.prod(template.shape) for template in templates]

    def chunked(array: Any) -> Any:
        chunks = [own if len_ > 1 else (1,) for own, len_ in zip(y.chunks[:-1], array.shape)]
        return da.asarray(array).rechunk((*chunks, -1))

    present = [k for k, array in enumerate(inputs) if array is not None]

    def fit_chunk(*blocks: AnyArray) -> Array:
        by_position = dict(zip(present, blocks))
        results = fit_blocks([by_position.get(k) for k in range(present[-1] + 1)])
        return np.concatenate(
            [
                result.reshape(*blocks[0].shape[:-1], width)
                for result, width in zip(results, widths)
            ],
            axis=-1,
            dtype=float,
        )

    arrays = [chunked(inputs[k]) for k in present[1:]]
    packed = da.map_blocks(
        fit_chunk, y, *arrays, chunks=(*y.chunks[:-1], (sum(widths),)), meta=np.empty((0,) * y.ndim)
    )
    ends = np.cumsum(widths)
    return [
        packed[..., end - width : end].reshape(y.shape[:-1] + template.shape).astype(template.dtype)
        for template, width, end in zip(templates, widths, ends)
    ]
