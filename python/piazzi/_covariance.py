"""The covariance of a solution."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from typing import Any, Literal

import numpy as np

from . import _core
from ._common.conversion import check_names
from ._common.typing import Array, Block, Function, Unpack
from ._errors import UnconstrainedBlock
from ._minimizer.enums import CovarianceAlgorithmType
from ._minimizer.keywords import CovarianceKeywords
from ._modelling.confirmation import confirmed
from ._modelling.costs.base import Cost
from ._modelling.handles import ResidualBlock, ResidualBlocks, ids_of
from ._modelling.problem import Problem, check_problem
from ._propagation import Propagated, linearize


class Covariance:
    """The covariance `(JᵀJ)⁻¹` at the arrays' current values, for residuals of unit variance.

    Later solves do not change it, but a block must still be in the problem when it is asked for.
    Results are zero for constant blocks, and in ambient space unless `tangent` is set.

    Args:
        problem: The problem, usually just solved.
        datum: For a free network: a table, `(table, index)` or a list of these. Of all gauges, the
        one is taken in which these blocks have the least total variance in tangent space.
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

    def __init__(
        self,
        problem: Problem,
        *,
        datum: Block | Sequence[Block] | None = None,
        **options: Unpack[CovarianceKeywords],
    ) -> None:
        check_names(options, ["datum", *CovarianceKeywords.__annotations__])
        if options.get("num_threads", 1) is None:
            del options["num_threads"]
        self._problem = check_problem(problem)
        selections = [] if datum is None else problem._select_all(datum, "datum")
        if datum is not None and not any(map(len, selections)):
            raise ValueError("datum has no blocks")
        self._native = confirmed(
            [problem], lambda: _core.Covariance(problem._native, dict(options), selections)
        )

    @property
    def algorithm_type(self) -> CovarianceAlgorithmType:
        """The algorithm that was used."""
        return CovarianceAlgorithmType(self._native.algorithm_type)

    @property
    def gauge_size(self) -> int:
        """How many free directions the datum has fixed. Compare it with what the network should
        have."""
        return self._native.gauge_size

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
        values = self._native.block(
            self._problem._native, first, second, max(counts, default=1), tangent
        )
        return values.reshape(shape)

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

    def propagate(
        self, function: Cost | Function, blocks: Sequence[Block], data: Sequence[Any] = ()
    ) -> Propagated:
        """A function of some blocks, with its uncertainty to first order.

        The blocks have the values that this covariance was computed at. A quantity that the
        residuals determine has a finite error, even if it takes a block that is `unconstrained`.

        Args:
            function: It is written like a residual, and may be any kind of cost.
            blocks: Its parameter blocks. With a table or `(table, index)` among them it is called
            for each row, as in `Problem.add_residual_blocks`.
            data: Its constants, with a leading axis for the rows if there are rows.
        """
        native = self._problem._native
        selections = self._problem._select_all(blocks, "blocks")
        counts = {len(selection) for selection in selections if not selection.is_single}
        if len(counts) > 1 or 0 in counts or not selections:
            raise ValueError(
                f"blocks must have one number of rows, from 1 up, not {sorted(counts)}"
            )
        count = max(counts, default=1)
        rows = (self._native.values(native, each).reshape(-1, each.size) for each in selections)
        tables = [own.repeat(count // len(own), axis=0) for own in rows]
        found = linearize(
            function, tables, data if counts else [np.asanyarray(each)[None] for each in data]
        )
        covariances = self._native.of_linear_functions(
            native, selections, found.values.shape[:2], found.slopes
        )
        return found.with_covariances(covariances, tuple(counts))

    def leverage(
        self, handles: ResidualBlock | ResidualBlocks | Iterable[ResidualBlock | ResidualBlocks]
    ) -> Array:
        """The diagonal of the hat matrix `J Σ Jᵀ`, with the shape `(blocks, residuals)`.

        It says how much of a change in a measurement the solution follows, and no gauge changes it.
        One less this is the redundancy number. All residuals of a problem together cost about as
        much as its marginals.
        """
        native = self._problem._native
        rows = [ids for ids in ids_of(handles, "handles") if len(ids)]
        heights = {native.term(ids.at(0))["binding"].native.num_residuals for ids in rows}
        if len(heights) > 1:
            raise ValueError(
                f"the blocks have {sorted(heights)} residuals; ask for each kind alone"
            )
        return self._native.leverage(native, rows).reshape(
            sum(map(len, rows)), max(heights, default=0)
        )

    def __repr__(self) -> str:
        gauge = f", with a datum for {self.gauge_size} directions" if self.gauge_size else ""
        return f"<Covariance by {self.algorithm_type}{gauge}>"
