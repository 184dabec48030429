"""The covariance of a solution."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Literal

import numpy as np

from . import _core
from ._common.conversion import check_names
from ._common.typing import Array, Block, Unpack
from ._errors import UnconstrainedBlock
from ._minimizer.enums import CovarianceAlgorithmType
from ._minimizer.keywords import CovarianceKeywords
from ._modelling.confirmation import confirmed
from ._modelling.problem import Problem, check_problem


class Covariance:
    """The covariance `(JᵀJ)⁻¹` at the arrays' current values, for residuals of unit variance.

    Later solves do not change it, but a block must still be in the problem when it is asked for.
    Results are zero for constant blocks, and in ambient space unless `tangent` is set.

    Args:
        problem: The problem, usually just solved.
        **options: `algorithm_type` (a `CovarianceAlgorithmType`, by default `AUTO`);
            `min_reciprocal_condition_number`, the eigenvalue of `JᵀJ` below which a direction is
            unconstrained, with the columns of `J` scaled to unit norm (1e-22, or 1e-14 with
            `SPARSE_CHOLESKY` or a cost that is not traced);
            `null_space_rank` (0), how many directions a pseudo-inverse drops, or -1 for all
            unconstrained ones; `apply_loss_function` (true); `num_threads`.

    Raises:
        RankDeficientError: If a direction is unconstrained. The exception is a minority of blocks
            that are each loose on their own, like a point seen once. Those are listed in
            `unconstrained`, and only asking for them raises.
    """

    def __init__(self, problem: Problem, **options: Unpack[CovarianceKeywords]) -> None:
        check_names(options, list(CovarianceKeywords.__annotations__))
        if options.get("num_threads", 1) is None:
            del options["num_threads"]
        self._problem = check_problem(problem)
        self._native = confirmed(
            [problem], lambda: _core.Covariance(problem._native, dict(options))
        )

    @property
    def algorithm_type(self) -> CovarianceAlgorithmType:
        """The algorithm that was used."""
        return CovarianceAlgorithmType(self._native.algorithm_type)

    @property
    def unconstrained(self) -> tuple[UnconstrainedBlock, ...]:
        """The blocks that have no covariance although the rest do: loose ones and unused ones."""
        error = self._native.unconstrained(self._problem._native)
        return () if error is None else tuple(error.blocks)

    def _size(self, selection: _core.Selection, tangent: bool) -> int:
        sizes = set(self._native.sizes(selection, tangent)) or {selection.size}
        if len(sizes) > 1:
            raise ValueError(
                f"the rows have tangent sizes {sorted(sizes)}; ask for each kind with (table, "
                "index)"
            )
        return sizes.pop()

    def block(self, a: Block, b: Block | None = None, tangent: bool = False) -> Array:
        """The covariance between two blocks, or of `a` with itself.

        With tables it has a leading axis, and pairs their rows one by one.
        """
        first = self._problem._select(a, "a")
        second = self._problem._select(a if b is None else b, "b")
        counts = {len(selection) for selection in (first, second) if not selection.is_single}
        if len(counts) > 1:
            raise ValueError(
                f"a has {len(first)} rows and b {len(second)}; for all pairs use matrix"
            )
        shape = (*counts, self._size(first, tangent), self._size(second, tangent))
        return self._native.block(self._problem._native, first, second, tangent).reshape(shape)

    def marginals(
        self,
        table: Block,
        tangent: bool = False,
        *,
        unconstrained: Literal["raise", "inf"] = "raise",
    ) -> Array:
        """Each row's own covariance, with shape `(rows, k, k)`.

        All blocks of a problem together cost a small multiple of one factorization. With
        `unconstrained="inf"`, rows that have no covariance are filled with infinity.
        """
        if unconstrained not in ("raise", "inf"):
            raise ValueError(f'unconstrained must be "raise" or "inf", not {unconstrained!r}')
        selection = self._problem._select(table, "table")
        size = self._size(selection, tangent)
        found = self._native.marginals(
            self._problem._native, selection, tangent, unconstrained == "inf"
        )
        skipped = found["skipped"]
        known = found["values"].reshape(len(selection) - len(skipped), size, size)
        return (
            np.insert(known, np.array(skipped) - np.arange(len(skipped)), np.inf, axis=0)
            if skipped
            else known
        )

    def matrix(self, blocks: Sequence[Block], tangent: bool = False) -> Array:
        """The joint covariance of several blocks or tables, in order. Each column costs one
        solve."""
        values = self._native.matrix(
            self._problem._native, self._problem._select_all(blocks, "blocks"), tangent
        )
        return values.reshape(math.isqrt(values.size), math.isqrt(values.size))

    def __repr__(self) -> str:
        return f"<Covariance by {self.algorithm_type}>"
