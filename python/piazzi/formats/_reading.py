"""Reads a file of any format."""

from __future__ import annotations

import os
from typing import Any

from .. import _core
from .._errors import warn
from ._bal import BundleAdjustment
from ._colmap import Reconstruction, read_colmap
from ._graph import PoseGraph
from ._native import File


def _read(source: File, kind: str | None, skip_unknown_tags: bool) -> Any:
    if isinstance(source, (str, os.PathLike)):
        with open(source, "rb") as file:
            content = file.read()
    else:
        content = source.read()
    fields = _core.read_dataset(
        content.encode() if isinstance(content, str) else content, kind, skip_unknown_tags
    )
    if "cameras" in fields:
        return BundleAdjustment._from_fields(fields)
    for message in fields.pop("warnings"):
        warn(message)
    return PoseGraph._from_fields(fields)


def read(
    source: File, *, skip_unknown_tags: bool = False
) -> BundleAdjustment | PoseGraph | Reconstruction:
    """Reads any format. A directory is a COLMAP model, and a file's first word tells its kind."""
    if isinstance(source, (str, os.PathLike)) and os.path.isdir(source):
        return read_colmap(source)
    dataset: BundleAdjustment | PoseGraph = _read(source, None, skip_unknown_tags)
    return dataset


def read_bal(source: File) -> BundleAdjustment:
    """Reads a BAL file.

    Raises:
        FormatError: With the line and the cause.
    """
    scene: BundleAdjustment = _read(source, "bal", False)
    return scene


def read_g2o(source: File, *, skip_unknown_tags: bool = False) -> PoseGraph:
    """Reads a g2o or TORO file, with its lines in any order.

    Quaternions are normalized, vertices without a line are placed by the edges, and information
    matrices are made positive semi-definite, with one `PiazziWarning` that counts them.

    Raises:
        FormatError: With the line and the cause. An unknown tag is one, unless `skip_unknown_tags`
            turns it into a warning.
    """
    graph: PoseGraph = _read(source, "g2o", skip_unknown_tags)
    return graph
