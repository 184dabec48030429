"""The problem that a user builds."""

from __future__ import annotations

import operator
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Literal, NoReturn

import numpy as np

from .. import _core
from .._common.conversion import broadcast, filled
from .._common.display import html_table
from .._common.records import CompressedRows
from .._common.typing import Array, Block, Function
from .confirmation import Confirmed, confirmed
from .costs.base import Cost
from .costs.plain import as_cost
from .costs.traced import MarginalPrior
from .handles import ResidualBlock, ResidualBlocks, ids_of, single_id
from .losses import LossFunction
from .manifolds import Manifold, check_manifold
from .temporaries import TEMPORARY, count_references, warn_of_temporary_tables

if TYPE_CHECKING:
    from scipy.sparse import csr_array


class EvaluationCallback:
    """Hears of each evaluation beforehand, so that work shared by many costs can be done once.

    Traced costs see nothing of that work: to them, all but their arguments is constant.
    """

    def prepare_for_evaluation(self, evaluate_jacobians: bool, new_evaluation_point: bool) -> None:
        """Called while the parameter arrays hold the point that is about to be evaluated."""
        raise NotImplementedError(f"{type(self).__name__} must override prepare_for_evaluation")


@dataclass(frozen=True, eq=False, kw_only=True)
class Evaluation:
    """A problem at its current values. Derivatives are in tangent space, and zero for constants."""

    cost: float
    """`½ Σ ρ(‖r‖²)`, for the residuals `r` before any rescaling."""
    residuals: Array
    """The residuals. A loss rescales them, unless `apply_loss_function=False`."""
    gradient: Array | None
    """The gradient of the cost."""
    jacobian: csr_array | None
    """The Jacobian of the residuals."""


@dataclass(frozen=True, eq=False, kw_only=True)
class ResidualBlockEvaluation:
    """One residual block at the current values."""

    cost: float
    """`½ ρ(‖r‖²)`, for the residuals `r` before any rescaling."""
    residuals: Array
    """The residuals. A loss rescales them, unless `apply_loss_function=False`."""
    jacobians: list[Array | None]
    """For each parameter block, the Jacobian in tangent space; `None` for a constant one."""


class Problem(Confirmed):
    """A robustified, bounds-constrained least-squares problem, `½ Σ ρᵢ(‖fᵢ(x)‖²)`.

    A parameter block is a writable float64 array. It is known by its memory, kept alive by the
    problem and updated in place. A 2-D array is a *table* with one block per row. Every method that
    takes a block also takes a table or `(table, index)`. A query then returns one answer per row,
    or a single one if it is about the size or the presence of the blocks.

    A method that raises leaves the problem as it was. A problem serves one caller at a time: using
    it during its own solve, from a callback or another thread, raises `PiazziError`.
    """

    def __init__(self, *, evaluation_callback: EvaluationCallback | None = None) -> None:
        if evaluation_callback is not None and not hasattr(
            evaluation_callback, "prepare_for_evaluation"
        ):
            raise TypeError(
                f"evaluation_callback must be an EvaluationCallback, not {evaluation_callback!r}"
            )
        self._evaluation_callback = evaluation_callback
        super().__init__(_core.Problem(evaluation_callback))

    def add_residual_block(
        self,
        cost: Cost | Function,
        loss: LossFunction | None,
        parameters: Sequence[Block],
        data: Sequence[Any] = (),
    ) -> ResidualBlock:
        """Adds the term `½ loss(‖cost(*parameters, *data)‖²)`. The data is copied.

        A plain function is traced if it can be. If not, it is differentiated numerically, with a
        warning that says why.
        """
        native = self._native
        cost = as_cost(cost)
        return ResidualBlock(native, native.add_residuals(cost, loss, parameters, data, False))

    def add_residual_blocks(
        self,
        cost: Cost | Function,
        loss: LossFunction | None,
        parameters: Sequence[Block],
        data: Sequence[Any] = (),
    ) -> ResidualBlocks:
        """Adds `n` terms with no Python loop.

        Args:
            cost: The residual function of one term, as for `add_residual_block`.
            loss: The loss of each, or `None`.
            parameters: For each parameter block of `cost`: `(table, index)` with `n` indices, a
                table of `n` rows, or one block that all terms share.
            data: Array-likes with a leading axis of `n`, of which each term sees one slice. They
                are copied, but a view from `np.broadcast_to` only once if the cost is traced.
        """
        if count_references(parameters) == TEMPORARY:
            warn_of_temporary_tables(parameters)
        native = self._native
        cost = as_cost(cost)
        return ResidualBlocks(native, native.add_residuals(cost, loss, parameters, data, True))

    def remove_residual_block(
        self, residual_block: ResidualBlock | ResidualBlocks | Iterable[ResidualBlock]
    ) -> None:
        """Removes residual blocks, in time proportional to their number. The rest keep their
        order."""
        self._native.remove_residuals(ids_of(residual_block, "residual_block"))

    def has_residual_block(self, residual_block: ResidualBlock | ResidualBlocks) -> bool:
        """Whether the residual blocks are all in this problem."""
        return all(map(self._native.has_residuals, ids_of(residual_block, "residual_block")))

    def add_parameter_block(
        self, values: Block, manifold: Manifold | None = None, *, name: str | None = None
    ) -> None:
        """Adds a block or a table, which adding a residual block also does. Messages use `name`."""
        self._native.add_parameters(values, check_manifold(manifold), name)

    def remove_parameter_block(self, block: Block) -> None:
        """Removes parameter blocks, and the residual blocks that use them."""
        self._native.remove_parameters(self._select(block))

    def marginalize(
        self, blocks: Block | Sequence[Block], *, first_estimate_jacobians: bool | None = None
    ) -> ResidualBlock | None:
        """Replaces parameter blocks and their residual blocks by one prior on their neighbours.

        The prior says what they did, to first order at the current values. Losses keep the weights
        that they have now, and constant blocks their values. A block or row can be used again
        afterwards, and then has its manifold and bounds back.

        Args:
            blocks: A block, a table, `(table, index)`, or a list of those.
            first_estimate_jacobians: Whether a block that is in a prior already keeps that prior's
                linearization point, so that directions which the measurements cannot see gain no
                information. The default is to do so if such a prior leaves a direction open, other
                than a rigid motion.

        Returns:
            The prior, or `None` if nothing is left to say about other blocks.
        """
        selections = self._select_all(blocks, "blocks")
        found = confirmed(
            [self],
            lambda: self._native.marginal_prior(selections, first_estimate_jacobians),
            lambda _: self._witnesses(only_news=True),
        )
        prior = None
        if found is not None:
            neighbours = found.pop("neighbours")
            prior = self.add_residual_block(MarginalPrior(**found), None, neighbours)
        for selection in selections:
            self._native.retire_parameters(selection)
        return prior

    def has_parameter_block(self, block: Block) -> bool:
        """Whether the blocks are all in this problem."""
        return self._native.has_parameters(block)

    def _select(self, block: Block, name: str = "block") -> _core.Selection:
        return self._native.select(block, name)

    def _describe(self, block: Block, field: Literal["is_constant", "tangent_size"]) -> Any:
        selection = self._select(block)
        answers = self._native.describe(selection)[field]
        return answers[0] if selection.is_single else np.array(answers)

    def set_parameter_block_constant(self, block: Block) -> None:
        """Holds blocks at their current values."""
        self._native.set_constant(self._select(block), True)

    def set_parameter_block_variable(self, block: Block) -> None:
        """Lets blocks vary again."""
        self._native.set_constant(self._select(block), False)

    def is_parameter_block_constant(self, block: Block) -> Any:
        """Whether a block is held constant, or has a manifold with no tangent directions."""
        return self._describe(block, "is_constant")

    def set_manifold(self, block: Block, manifold: Manifold | None) -> None:
        """Makes blocks move on `manifold`, or freely if `None`."""
        self._native.set_manifold(self._select(block), check_manifold(manifold))

    def get_manifold(self, block: Block) -> Any:
        """A block's manifold, or `None`."""
        selection = self._select(block)
        manifolds = self._native.describe(selection)["manifold"]
        return manifolds[0] if selection.is_single else manifolds

    def has_manifold(self, block: Block) -> Any:
        """Whether a block has a manifold."""
        found = self.get_manifold(block)
        return (
            np.array([each is not None for each in found])
            if isinstance(found, list)
            else found is not None
        )

    def parameter_block_size(self, block: Block) -> int:
        """The number of values in a block, or in each row of a table."""
        return self._select(block).size

    def parameter_block_tangent_size(self, block: Block) -> Any:
        """The dimension of a block's tangent space."""
        return self._describe(block, "tangent_size")

    def set_bounds(self, block: Block, lower: Any = None, upper: Any = None) -> None:
        """Sets all bounds of blocks, broadcasting each side. `None` or infinity means no bound.

        Equal bounds pin a coordinate. A solve first moves a start that lies outside onto the box.
        """
        selection = self._select(block)
        shape = (len(selection), selection.size)
        sides = (("lower", lower, -np.inf), ("upper", upper, np.inf))
        lower, upper = (
            filled(none if given is None else given, shape, name) for name, given, none in sides
        )
        self._native.set_bounds(selection, lower, upper)

    def get_bounds(self, block: Block) -> tuple[Array, Array]:
        """The lower and the upper bounds, shaped like the block or the rows."""
        selection = self._select(block)
        shape = (selection.size,) if selection.is_single else (len(selection), selection.size)
        lower, upper = self._native.bounds(selection)
        return lower.reshape(shape), upper.reshape(shape)

    def _bounds_at(self, block: Block, index: int) -> tuple[Array, Array]:
        bounds = self.get_bounds(block)
        if not 0 <= operator.index(index) < bounds[0].shape[-1]:
            raise ValueError(
                f"index {index} is out of range for a block of size {bounds[0].shape[-1]}"
            )
        return bounds

    def set_parameter_lower_bound(self, block: Block, index: int, lower_bound: Any) -> None:
        """Sets the lower bound of one coordinate."""
        lower, upper = self._bounds_at(block, index)
        lower[..., index] = broadcast(lower_bound, lower.shape[:-1], "lower_bound")
        self.set_bounds(block, lower, upper)

    def set_parameter_upper_bound(self, block: Block, index: int, upper_bound: Any) -> None:
        """Sets the upper bound of one coordinate."""
        lower, upper = self._bounds_at(block, index)
        upper[..., index] = broadcast(upper_bound, upper.shape[:-1], "upper_bound")
        self.set_bounds(block, lower, upper)

    def get_parameter_lower_bound(self, block: Block, index: int) -> Any:
        """The lower bound of one coordinate, or negative infinity."""
        return self._bounds_at(block, index)[0].T[index]

    def get_parameter_upper_bound(self, block: Block, index: int) -> Any:
        """The upper bound of one coordinate, or infinity."""
        return self._bounds_at(block, index)[1].T[index]

    @property
    def num_parameter_blocks(self) -> int:
        """The number of parameter blocks. The first use of a table adds all its rows."""
        return self._native.counts()["parameter_blocks"]

    @property
    def num_parameters(self) -> int:
        """The number of values in all parameter blocks."""
        return self._native.counts()["parameters"]

    @property
    def num_residual_blocks(self) -> int:
        """The number of residual blocks."""
        return self._native.counts()["residual_blocks"]

    @property
    def num_residuals(self) -> int:
        """The number of residuals in all residual blocks."""
        return self._native.counts()["residuals"]

    @property
    def num_residual_groups(self) -> int:
        """The number of groups that the residual blocks are evaluated in.

        Blocks share a group if their costs differ at most in constants. Few large groups are fast.
        """
        return self._native.counts()["residual_groups"]

    def get_parameter_blocks(self) -> list[Array]:
        """All parameter blocks, in the order of adding."""
        return self._native.parameter_blocks(None)

    def get_parameter_blocks_for_residual_block(self, residual_block: ResidualBlock) -> list[Array]:
        """The parameter blocks of a residual block."""
        return self._native.parameter_blocks(single_id(residual_block, "residual_block"))

    def get_residual_blocks(self) -> list[ResidualBlock]:
        """All residual blocks, in the order of adding."""
        return [ResidualBlock(self._native, ids) for ids in self._native.residual_blocks(None)]

    def get_residual_blocks_for_parameter_block(self, block: Block) -> list[ResidualBlock]:
        """The residual blocks that use any of the blocks, in the order of adding."""
        return [
            ResidualBlock(self._native, ids)
            for ids in self._native.residual_blocks(self._select(block))
        ]

    def get_cost_function_for_residual_block(self, residual_block: ResidualBlock) -> Cost:
        """The cost of a residual block."""
        cost: Cost = self._native.term(single_id(residual_block, "residual_block"))["binding"].cost
        return cost

    def get_loss_function_for_residual_block(
        self, residual_block: ResidualBlock
    ) -> LossFunction | None:
        """The loss of a residual block."""
        term = self._native.term(single_id(residual_block, "residual_block"))
        loss: LossFunction | None = term["loss"]
        return loss

    def evaluate(
        self,
        *,
        parameter_blocks: Sequence[Block] | None = None,
        residual_blocks: Iterable[ResidualBlock | ResidualBlocks] | None = None,
        apply_loss_function: bool = True,
        derivatives: bool = True,
        num_threads: int | None = None,
    ) -> Evaluation:
        """The cost, residuals, gradient and Jacobian at the arrays' current values.

        Args:
            parameter_blocks: The blocks of the columns, in order. The default is all, as added.
            residual_blocks: The blocks of the rows, in order. The default is all, as added.
            apply_loss_function: Whether the cost includes the losses. If so, the residuals and the
                Jacobian are rescaled as in Ceres. Pass `False` for the plain residuals.
            derivatives: Whether to compute the gradient and the Jacobian, or leave them `None`.
            num_threads: The most threads to use.

        Raises:
            EvaluationError: If anything is not finite. It names the residual block.
        """
        columns = (
            None
            if parameter_blocks is None
            else self._select_all(parameter_blocks, "parameter_blocks")
        )
        rows = None if residual_blocks is None else ids_of(residual_blocks, "residual_blocks")
        if num_threads is not None and num_threads < 1:
            raise ValueError(f"num_threads must be at least 1, not {num_threads}")
        found = confirmed(
            [self],
            lambda: self._native.evaluate(
                columns, rows, apply_loss_function, derivatives, num_threads, False
            ),
            None
            if rows is None
            else lambda _: [w for ids in rows for w in self._witnesses(True, ids)],
        )
        return Evaluation(
            cost=found["cost"],
            residuals=found["residuals"],
            gradient=found["gradient"],
            jacobian=None if found["jacobian"] is None else _sparse_matrix(found["jacobian"]),
        )

    def _select_all(self, blocks: Block | Sequence[Block], name: str) -> list[_core.Selection]:
        is_rows = (
            isinstance(blocks, tuple)
            and len(blocks) == 2
            and not isinstance(blocks[1], tuple)
            and not (isinstance(blocks[1], np.ndarray) and blocks[1].dtype.kind == "f")
        )
        is_one = is_rows or not isinstance(blocks, Iterable) or isinstance(blocks, np.ndarray)
        entries: Any = [blocks] if is_one else blocks
        return [self._select(block, f"{name}[{k}]") for k, block in enumerate(entries)]

    def evaluate_residual_block(
        self, residual_block: ResidualBlock, *, apply_loss_function: bool = True
    ) -> ResidualBlockEvaluation:
        """One residual block at the arrays' current values."""
        return self._evaluate_block(residual_block, apply_loss_function, True)

    def evaluate_residual_block_assuming_parameters_unchanged(
        self, residual_block: ResidualBlock, *, apply_loss_function: bool = True
    ) -> ResidualBlockEvaluation:
        """As `evaluate_residual_block`, but tells the evaluation callback that nothing moved."""
        return self._evaluate_block(residual_block, apply_loss_function, False)

    def _evaluate_block(
        self, handle: ResidualBlock, apply_loss: bool, is_new: bool
    ) -> ResidualBlockEvaluation:
        ids = single_id(handle, "residual_block")
        found = confirmed(
            [self],
            lambda: self._native.evaluate_block(ids, apply_loss, is_new),
            lambda _: self._witnesses(True, ids),
        )
        residuals = np.array(found["residuals"])
        jacobians = [
            None if cell is None else np.array(cell).reshape(len(residuals), -1)
            for cell in found["jacobians"]
        ]
        return ResidualBlockEvaluation(cost=found["cost"], residuals=residuals, jacobians=jacobians)

    def __reduce__(self) -> NoReturn:
        raise TypeError(
            "a Problem cannot be copied or pickled, since it knows its arrays by their memory; "
            "build another, or use pz.solve_batch(problems, executor=...)"
        )

    def __repr__(self) -> str:
        return (
            f"<Problem: {self.num_parameters} parameters in {self.num_parameter_blocks} blocks, "
            f"{self.num_residuals} residuals in {self.num_residual_blocks} blocks>"
        )

    def _repr_html_(self) -> str:
        rows = [
            ("Parameters", self.num_parameter_blocks, self.num_parameters),
            ("Residuals", self.num_residual_blocks, self.num_residuals),
        ]
        return html_table("Problem", rows, ("", "Blocks", "Values"))


def _sparse_matrix(rows: CompressedRows) -> Any:
    from scipy.sparse import csr_array

    # Some of SciPy's solvers take only 32-bit indices.
    largest = max(len(rows["data"]), *rows["shape"])
    kind = np.int32 if largest <= np.iinfo(np.int32).max else np.int64
    arrays = (rows["data"], rows["indices"].astype(kind), rows["indptr"].astype(kind))
    return csr_array(arrays, shape=rows["shape"])


def check_problem(problem: Any, name: str = "problem") -> Problem:
    if not isinstance(problem, Problem):
        raise TypeError(f"{name} must be a pz.Problem, not {problem!r}")
    return problem
