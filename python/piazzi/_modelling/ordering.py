"""Ordered groups of parameter blocks."""

from __future__ import annotations

import operator

import numpy as np

from .._common.typing import Array, Block
from .arguments import as_index


def _addresses(block: Block) -> tuple[Array, list[int]]:
    """The array behind `block`, and the address of the first value of each block that it names."""
    array, index = block if isinstance(block, tuple) else (block, slice(None))
    if not isinstance(array, np.ndarray) or array.ndim not in (1, 2):
        raise TypeError(
            f"block must be a parameter block, a table or (table, index), not {block!r}"
        )
    if array.ndim == 1:
        return array, [array.ctypes.data]
    rows = as_index(index, len(array), "block").ravel()
    if rows.size and not 0 <= rows.min() <= rows.max() < len(array):
        raise ValueError(f"block: an index is out of range for a table of {len(array)} rows")
    return array, (array.ctypes.data + rows * array.strides[0]).tolist()


class ParameterBlockOrdering:
    """Parameter blocks in numbered groups, for the order of elimination or of inner iterations.

    Lower numbers come first, and the solver chooses the order within a group.
    """

    def __init__(self) -> None:
        self._groups: dict[int, int] = {}
        # Blocks are known by address, so their memory must not be reused.
        self._arrays: dict[int, Array] = {}

    def add_element_to_group(self, block: Block, group: int) -> None:
        """Puts a block, or the rows of a table, in `group`, taking them out of any other."""
        if not 0 <= operator.index(group) < 2**63:
            raise ValueError(f"group must be at least 0, not {group}")
        array, addresses = _addresses(block)
        self._arrays[id(array)] = array
        self._groups.update(dict.fromkeys(addresses, int(group)))

    def remove(self, block: Block) -> bool:
        """Takes blocks out, and says whether they all were in."""
        removed = [self._groups.pop(address, None) for address in _addresses(block)[1]]
        return None not in removed

    def clear(self) -> None:
        """Takes all blocks out."""
        self._groups.clear()
        self._arrays.clear()

    def reverse(self) -> None:
        """Reverses the order of the groups. The same group numbers stay in use."""
        numbers = sorted(set(self._groups.values()))
        mirrored = dict(zip(numbers, reversed(numbers)))
        self._groups = {address: mirrored[group] for address, group in self._groups.items()}

    def group_id(self, block: Block) -> int:
        """The group of a block, or -1. The rows of a table must all be in one."""
        groups = {self._groups.get(address, -1) for address in _addresses(block)[1]}
        if len(groups) != 1:
            raise ValueError("block: the rows are not all in one group; ask for one row")
        return groups.pop()

    def is_member(self, block: Block) -> bool:
        """Whether the blocks are all in some group."""
        return all(address in self._groups for address in _addresses(block)[1])

    def group_size(self, group: int) -> int:
        """The number of blocks in `group`."""
        return operator.countOf(self._groups.values(), group)

    @property
    def num_elements(self) -> int:
        """The number of blocks."""
        return len(self._groups)

    @property
    def num_groups(self) -> int:
        """The number of groups that have blocks."""
        return len(set(self._groups.values()))

    def __repr__(self) -> str:
        return f"<ParameterBlockOrdering of {self.num_elements} blocks in {self.num_groups} groups>"
