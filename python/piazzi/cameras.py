"""The camera models of COLMAP, for plain arrays, stacks of them and traced values.

A camera looks along +z, with x to the right and y down.
"""

from __future__ import annotations

import functools
import types
from collections.abc import Mapping
from typing import Any

import numpy as np

from . import _core
from ._common.conversion import float_array, unknown
from ._common.typing import Array
from ._tracing.symbolic import apply_function

__all__ = ["MODELS", "project", "unproject"]

MODELS: Mapping[str, tuple[str, ...]] = types.MappingProxyType(
    {name: tuple(parameters) for name, parameters in _core.camera_models()}
)
"""The name of each model, with the names of its parameters in order."""

_compiled = functools.cache(_core.camera_projection)


def _name_of(model: Any) -> str:
    name = str(getattr(model, "name", model)).upper()
    if name not in MODELS:
        raise ValueError(unknown("camera model", name, map(str.lower, MODELS)))
    return name


def project(model: str, parameters: Any, point: Any) -> Any:
    """The pixel of a point in the camera's frame, or NaN if it has none, as behind a pinhole.

    Args:
        model: A name in `MODELS`, in any letter case, or a `pycolmap.CameraModelId`.
        parameters: Those of the model, along the last axis.
        point: Three coordinates along the last axis. Leading axes broadcast.
    """
    name = _name_of(model)
    arguments = {"parameters": (parameters, (len(MODELS[name]),)), "point": (point, (3,))}
    return apply_function(_compiled(name), dict(arguments), (2,))


def unproject(model: str, parameters: Any, pixel: Any) -> Array:
    """The ray of length 1 that `project` takes to a pixel, or NaN if there is none.

    Where a distortion folds the image over, it is the ray on the side of the principal point. This
    takes plain numbers only.

    Args:
        model: As for `project`.
        parameters: Those of the model, along the last axis.
        pixel: Two coordinates along the last axis. Leading axes broadcast.
    """
    name = _name_of(model)
    lenses = float_array(parameters, "parameters")
    pixels = float_array(pixel, "pixel")
    size = len(MODELS[name])
    for argument, array, length in ("parameters", lenses, size), ("pixel", pixels, 2):
        if array.shape[-1:] != (length,):
            raise ValueError(f"{argument} has shape {array.shape}, but must end in {length}")
    shape = np.broadcast_shapes(lenses.shape[:-1], pixels.shape[:-1])
    if lenses.size > size:
        lenses = np.broadcast_to(lenses, (*shape, size))
    rays = np.empty((*shape, 3))
    rays[..., :2] = pixels
    _core.camera_rays(name, np.array(lenses, order="C"), rays)
    return rays
