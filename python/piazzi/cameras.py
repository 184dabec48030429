"""The camera models of COLMAP, for plain arrays, stacks of them and traced values.

A camera looks along +z, with x to the right and y down.
"""

from __future__ import annotations

import functools
import types
from collections.abc import Mapping
from typing import Any

from . import _core
from ._common.conversion import unknown
from ._tracing.symbolic import apply_function

__all__ = ["MODELS", "project"]

MODELS: Mapping[str, tuple[str, ...]] = types.MappingProxyType(
    {name: tuple(parameters) for name, parameters in _core.camera_models()}
)
"""The name of each model, with the names of its parameters in order."""

_compiled = functools.cache(_core.camera_projection)


def project(model: str, parameters: Any, point: Any) -> Any:
    """The pixel of a point in the camera's frame, or NaN if it has none, as behind a pinhole.

    Args:
        model: A name in `MODELS`, in any letter case, or a `pycolmap.CameraModelId`.
        parameters: Those of the model, along the last axis.
        point: Three coordinates along the last axis. Leading axes broadcast.
    """
    name = str(getattr(model, "name", model)).upper()
    if name not in MODELS:
        raise ValueError(unknown("camera model", name, map(str.lower, MODELS)))
    arguments = {"parameters": (parameters, (len(MODELS[name]),)), "point": (point, (3,))}
    return apply_function(_compiled(name), dict(arguments), (2,))
