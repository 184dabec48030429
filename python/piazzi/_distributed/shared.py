"""The shared blocks: what each part sets for them, and what all must agree on."""

from __future__ import annotations

import pickle
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from .. import _core
from .._common.typing import AnyArray, Array
from .._modelling.manifolds import Manifold
from .._modelling.problem import Problem


class Settings(NamedTuple):
    """What one part has set for the rows of one shared array."""

    rows: AnyArray
    """Those that it uses or has set anything for. The other fields have an entry for each."""
    is_used: AnyArray
    is_constant: AnyArray
    bounds: Array
    """Of shape (rows, 2, size)."""
    manifold_numbers: AnyArray
    manifolds: bytes
    """The pickled list that those numbers refer to. Its first entry is `None`."""
    has_residuals: bool
    """Whether the part has any residual block, of these rows or of others."""


def read_settings(problem: Problem, array: Array) -> Settings:
    import cloudpickle

    selection = problem._select(array)
    described = problem._native.describe(selection)
    distinct = {id(each): each for each in [None, *described["manifold"]]}
    number_of = {key: number for number, key in enumerate(distinct)}
    numbers = np.array([number_of[id(manifold)] for manifold in described["manifold"]], int)
    is_used = np.array(_core.are_used(problem._native, selection), bool)
    is_constant = np.array(described["is_constant"], bool)
    sides = problem._native.bounds(selection)
    bounds = np.stack([side.reshape(len(selection), -1) for side in sides], axis=1)
    rows = np.flatnonzero(is_used | is_constant | (numbers > 0) | np.isfinite(bounds).any((1, 2)))
    manifolds = cloudpickle.dumps(list(distinct.values()))
    return Settings(
        rows,
        is_used[rows],
        is_constant[rows],
        bounds[rows],
        numbers[rows],
        manifolds,
        problem.num_residuals > 0,
    )


def _are_alike(a: Manifold | None, b: Manifold | None, x: Array) -> bool:
    """Copies from two processes can be compared only by what they do."""
    if a is None or b is None or a.tangent_size != b.tangent_size:
        return a is b
    step = 1e-3 * np.cos(np.arange(a.tangent_size))
    moves = [np.asarray(each.plus(x.copy(), step.copy()), float) - x for each in (a, b)]
    return bool(np.allclose(moves[0], moves[1], rtol=1e-9, atol=1e-14, equal_nan=True))


def apply_agreed(problem: Problem, array: Array, name: str, parts: Sequence[Settings]) -> None:
    """Gives a shared array the settings that the parts have for it."""
    table = np.atleast_2d(array)
    # For each row: the first part to have a say, and what it says.
    owners = np.full(len(table), -1)
    is_constant = np.zeros(len(table), bool)
    numbers = np.zeros(len(table), int)
    bounds = np.tile([[-np.inf], [np.inf]], (len(table), 1, table.shape[1]))
    manifolds: list[Any] = [None]
    for index, part in enumerate(parts):
        own_numbers = len(manifolds) + part.manifold_numbers
        manifolds += pickle.loads(part.manifolds)
        is_new = owners[part.rows] < 0
        new = part.rows[is_new]
        owners[new], numbers[new] = index, own_numbers[is_new]
        is_constant[new], bounds[new] = part.is_constant[is_new], part.bounds[is_new]

        pairs = np.c_[numbers[part.rows], own_numbers]
        differs = np.zeros(len(pairs), bool)
        for k in np.unique(pairs, axis=0, return_index=True)[1]:
            first, own = (manifolds[number] for number in pairs[k])
            differs[k] = first is not own and not _are_alike(first, own, table[part.rows[k]])
        for subject, disagrees in [
            ("the manifold of", differs),
            ("whether to hold", is_constant[part.rows] != part.is_constant),
            ("the bounds of", (bounds[part.rows] != part.bounds).any((1, 2))),
        ]:
            for row in part.rows[disagrees][:1]:
                block = f"row {row} of {name}" if array.ndim == 2 else name
                raise ValueError(
                    f"parts {owners[row]} and {index} disagree about {subject} {block}"
                )
    if not any(part.is_used.any() for part in parts):
        raise ValueError(
            f"no part uses {name}; build must use the copy that it gets as an argument, and not "
            "the array of the client"
        )

    def rows(mask: AnyArray) -> Any:
        return (array, np.flatnonzero(mask)) if array.ndim == 2 else array

    for number in np.unique(numbers):
        if manifolds[number] is not None:
            problem.set_manifold(rows(numbers == number), manifolds[number])
    if is_constant.any():
        problem.set_parameter_block_constant(rows(is_constant))
    if np.isfinite(bounds).any():
        problem.set_bounds(array, *(bounds[:, side].reshape(array.shape) for side in (0, 1)))
