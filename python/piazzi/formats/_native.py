"""What all formats share: arrays for the native module, its files and its problems."""

from __future__ import annotations

import contextlib
import io
import os
from collections.abc import Iterator, Sequence
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from .. import _core
from .._common.conversion import float_array
from .._common.typing import Array
from .._modelling import manifolds
from .._modelling.arguments import as_index
from .._modelling.costs.traced import NativeCost
from .._modelling.losses import LossFunction
from .._modelling.problem import Problem

Path = str | os.PathLike[str]
File = Path | IO[Any]


def index(values: Any, name: str) -> NDArray[np.uintp]:
    return as_index(values, 0, name).view(np.uintp)


def table(values: Any, name: str, *shape: int) -> Array:
    array = float_array(values, name)
    if array.size and array.shape[1:] != shape:
        raise ValueError(f"{name} has shape {array.shape}, but each row must have {shape}")
    return array


@contextlib.contextmanager
def writing(target: Path) -> Iterator[None]:
    """Names `target` in an error, in place of the temporary file beside it."""
    try:
        yield
    except OSError as error:
        cause = str(error).partition(" at path ")[0]
        raise type(error)(f"cannot write {os.fspath(target)}: {cause}") from None


def write(fields: dict[str, Any], target: File) -> None:
    if isinstance(target, (str, os.PathLike)):
        with writing(target):
            _core.write_dataset(fields, target)
    else:
        text = _core.write_dataset(fields, None)
        target.write(text.decode() if isinstance(target, io.TextIOBase) else text)


def _manifold(calls: list[tuple[str, tuple[Any, ...]]]) -> manifolds.Manifold:
    factors: list[manifolds.Manifold] = [getattr(manifolds, name)(*given) for name, given in calls]
    return factors[0] if len(factors) == 1 else manifolds.ProductManifold(*factors)


def build(recipe: dict[str, Any], arrays: Sequence[Array], loss: LossFunction | None) -> Problem:
    """The problem that the native module describes, over an array for each of its tables."""
    problem = Problem()
    for array, described in zip(arrays, recipe["tables"]):
        problem.add_parameter_block(array, name=described["name"])
        for subspace, rows in described["subspaces"]:
            problem.set_manifold(_rows(array, rows), _manifold(subspace))
        if described["constant"]:
            problem.set_parameter_block_constant(_rows(array, np.array(described["constant"])))
    for term in recipe["terms"]:
        count = len(term["blocks"][0][1])
        cost = NativeCost(term["cost"], [arrays[k].shape[-1] for k, _ in term["blocks"]])
        blocks = [_rows(arrays[k], rows) for k, rows in term["blocks"]]
        data = [values.reshape(count, -1) for values in term["data"]]
        problem.add_residual_blocks(cost, loss, blocks, data)
    return problem


def _rows(array: Array, rows: NDArray[Any]) -> Any:
    """Some rows of a table. A table of one row may be a single block."""
    return (array, rows.view(np.intp)) if array.ndim == 2 else array
