"""The incremental smoother."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NoReturn

from . import _core
from ._common.typing import Array, Block
from ._modelling.confirmation import confirmed
from ._modelling.problem import Problem, check_problem

_MAX_UPDATES_UNCOMPARED = 512
"""Comparing all traces with their functions takes as long as several updates, so it becomes rarer.

A new residual block that takes a new path is compared at once.
"""


@dataclass(eq=False, kw_only=True, slots=True)
class SmootherUpdate:
    """What an update did."""

    num_changed: int
    """The number of parameter blocks that it wrote."""
    num_iterations: int
    """The number of its Gauss-Newton steps."""
    num_linearized: int
    """How many residual blocks those linearized."""
    num_eliminated: int
    """How many parameter blocks they eliminated."""
    used_full_solve: bool
    """Whether those steps failed to lower the cost, so that it solved the whole problem instead."""
    is_converged: bool
    """Whether further updates without an edit would change nothing."""


class Smoother:
    """Keeps the solution of a problem up to date, at a cost that follows what each edit touches.

    Edit the problem as usual, and then call `update`. The problem may have no bounds on the blocks
    in use, and no evaluation callback.

    Args:
        problem: The problem to follow. If another smoother has updated it in between, the next
            update starts afresh.
        tolerance: About the fraction by which the cost may exceed its minimum after an update. The
            default is 0.003.
    """

    def __init__(self, problem: Problem, *, tolerance: float | None = None) -> None:
        self._problem = check_problem(problem)
        self._native = _core.Smoother(tolerance)
        self._num_updates = 0
        self._next_comparison = 1

    def update(self, *, changed: Block | Sequence[Block] | None = None) -> SmootherUpdate:
        """Takes in the edits since the last update, and writes the new estimate into the arrays.

        Updates with no edit in between refine the estimate, until it is what `solve` finds. After
        an exception the arrays are as they were, and the next update starts afresh.

        Args:
            changed: Blocks already in use whose arrays you have written to. The parameter blocks of
                new residual blocks are always read. Each update also checks 100 other blocks for
                changes, in rotation.
        """
        selections = [] if changed is None else self._problem._select_all(changed, "changed")
        problem = self._problem
        self._num_updates += 1
        is_due = self._num_updates >= self._next_comparison
        if is_due:
            self._next_comparison += min(3 * self._num_updates, _MAX_UPDATES_UNCOMPARED)
        found = confirmed(
            [problem],
            lambda: self._native.update(problem._native, selections),
            lambda result: problem._witnesses(only_news=not is_due and result is not None),
        )
        return SmootherUpdate(**found)

    def marginals(self, table: Block, tangent: bool = False) -> Array:
        """Each row's own covariance as of the last update, shaped as by `Covariance.marginals`.

        The blocks of the latest edits cost least. For all blocks, `Covariance` is quicker.

        Raises:
            RankDeficientError: If the measurements do not determine a block.
        """
        selection = self._problem._select(table, "table")
        described = self._problem._native.describe(selection)
        sizes = set(described["tangent_size"]) if tangent and len(selection) else {selection.size}
        if len(sizes) > 1:
            raise ValueError(
                f"the rows have tangent sizes {sorted(sizes)}; ask for each kind with (table, "
                "index)"
            )
        values = self._native.marginals(self._problem._native, selection, tangent)
        size = sizes.pop()
        if len(values) != len(selection) * size**2:
            raise ValueError("a manifold has changed since the last update; call update first")
        return values.reshape(len(selection), size, size)

    def __reduce__(self) -> NoReturn:
        raise TypeError("a Smoother cannot be copied or pickled, and neither can its problem")
