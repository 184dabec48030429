"""Carries messages between the coordinator and the parts, and restores parts that are lost."""

from __future__ import annotations

import collections
import contextlib
import pickle
import sys
from collections.abc import Callable, Iterable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from .._common.conversion import aligned
from .._errors import PiazziError
from . import worker
from .survey import Place
from .worker import Answer, Program, Turn

if TYPE_CHECKING:
    # It imports Dask, which is optional.
    from .runner import Task

_MAX_LOSSES = 3
"""A part that loses its worker this often at one step is probably what ends it."""


def current_client() -> Any:
    """The Dask client that is running, or `None`."""
    # Nobody can have started one without importing the module.
    distributed = sys.modules.get("distributed")
    with contextlib.suppress(ValueError):
        return distributed and distributed.default_client()
    return None


def check_client(client: Any) -> Any:
    """The given Dask client, or else the current one."""
    from distributed import Client

    client = current_client() if client is None else client
    if client is None:
        raise ValueError("no Dask client is running; start one, and pass it as client")
    if not isinstance(client, Client) or client.asynchronous:
        raise TypeError(f"client must be a synchronous Dask client, not {client!r}")
    return client


class Cluster:
    """The parts of one solve. `prepare(source)` makes the program of each, on its worker.

    A part may be built on any worker, which becomes its home. Its other tasks run only there.
    """

    def __init__(
        self, client: Any, prepare: Callable[[Any], Program], sources: Sequence[Any]
    ) -> None:
        import uuid

        import cloudpickle

        from .runner import Runner

        self._client = client
        self._runner = Runner(client)
        self._solve = f"piazzi-{uuid.uuid4().hex}"
        self._prepare = cloudpickle.dumps(prepare)
        self._sources = sources
        # The futures of those sources that are Dask collections.
        self._computed: dict[int, Any] = {}
        self._homes: dict[int, str] = {}
        # For each part: the lasting turns that it has taken, and the turn that it has yet to take.
        self._histories: list[list[bytes]] = [[] for _ in sources]
        self._turns: list[bytes] = []
        self._is_lasting = True
        self._num_turns = 0
        self._last_messages: list[Any] = []
        self.bytes_received = self.bytes_sent = self.num_rebuilt = 0

    def __enter__(self) -> Cluster:
        return self

    def __exit__(self, kind: object, *_: object) -> None:
        # An exception's traceback would keep the tasks alive.
        self._computed.clear()
        if kind is not None:
            self._runner.cancel()
        # Workers that have gone may have left their parts in this process.
        worker.close(self._solve)
        self._runner.broadcast(worker.close, self._solve)

    def reply(self, replies: Sequence[Any], is_lasting: bool = True) -> None:
        """Answers the last messages, with a reply for each part or one for all."""
        turns = [pickle.dumps(Turn(self._num_turns, reply)) for reply in replies]
        self._turns = turns * (len(self._sources) // len(turns))
        self._is_lasting = is_lasting
        self._num_turns += 1
        self.bytes_sent += sum(map(len, self._turns))

    def gather(self) -> list[Any]:
        """The next message of each part."""
        indices = range(len(self._sources))
        if self._num_turns:
            messages = self._advance(indices)
        else:
            messages = self._start(indices, collections.Counter())
        if self._turns and self._is_lasting:
            for history, turn in zip(self._histories, self._turns):
                history.append(turn)
        found = [messages[index] for index in indices]
        # Dask leaves a large array where it arrived in its buffer, which may be at any byte.
        found = [aligned(each) if isinstance(each, np.ndarray) else each for each in found]
        self.bytes_received += sum(getattr(message, "nbytes", 0) for message in found)
        if self._is_lasting:
            self._last_messages = list(map(_fingerprint, found))
        return found

    def results(self) -> list[Any]:
        """A future of each part's result."""
        from .runner import Lost

        futures: dict[int, Any] = {}
        losses: collections.Counter[int] = collections.Counter()
        while missing := [index for index in range(len(self._sources)) if index not in futures]:
            tasks = [self._submit_at(self._homes[index], worker.result, index) for index in missing]
            for index, future in zip(missing, self._runner.keep(tasks)):
                if not isinstance(future, Lost):
                    futures[index] = future
            self._restore([index for index in missing if index not in futures], losses)
        return [futures[index] for index in sorted(futures)]

    def _submit_at(self, home: str, function: Callable[..., Any], argument: Any) -> Task:
        return self._runner.submit(Place(home, is_required=True), function, self._solve, argument)

    def _source(self, index: int) -> Any:
        """What a part is built from. A collection is computed once, and again after a restart."""
        import dask

        source = self._sources[index]
        if not dask.is_dask_collection(source):
            return source
        if index not in self._computed or self._computed[index].cancelled():
            self._computed[index] = self._client.compute(source)
        return self._computed[index]

    def _submit_starts(self, indices: Iterable[int]) -> list[Task]:
        """Builds parts on the workers that have the fewest, or where their data are."""
        from distributed import Future

        loads = dict.fromkeys(self._runner.survey().running, 0)
        for home in filter(loads.__contains__, self._homes.values()):
            loads[home] += 1
        tasks = []
        for index in indices:
            source = self._source(index)
            address = None
            if loads and not isinstance(source, Future):
                address = min(loads, key=loads.__getitem__)
                loads[address] += 1
            place = Place(address, is_required=False)
            arguments = [self._solve, index, self._prepare, source, self._histories[index]]
            tasks.append(self._runner.submit(place, worker.start, *arguments))
        return tasks

    def _start(self, indices: Sequence[int], losses: collections.Counter[int]) -> dict[int, Any]:
        """Builds parts, and returns the messages with which they have caught up."""
        messages: dict[int, Any] = {}
        while missing := [index for index in indices if index not in messages]:
            for index, answer in zip(missing, self._runner.gather(self._submit_starts(missing))):
                if isinstance(answer, Answer):
                    self._homes[index] = answer.address
                    messages |= answer.messages
                elif answer.has_killed_workers:
                    raise PiazziError(
                        f"the workers that were to build part {index} have died; it may need more "
                        "memory than a worker has"
                    )
                else:
                    self._count_loss(index, losses)
        return messages

    def _count_loss(self, index: int, losses: collections.Counter[int]) -> None:
        """Raises if building the part again is of no use."""
        from distributed import futures_of

        if any(future.cancelled() for future in futures_of(self._sources[index])):
            raise PiazziError(
                f"part {index} cannot be built, because its data were cancelled, or were lost with "
                "a worker; pass a file name or a Dask collection that can be computed again"
            )
        losses[index] += 1
        if losses[index] > _MAX_LOSSES:
            raise PiazziError(
                f"part {index} has lost its worker {losses[index]} times at the same step; it may "
                "need more memory than a worker has"
            )

    def _restore(self, indices: list[int], losses: collections.Counter[int]) -> None:
        for index in indices:
            self._count_loss(index, losses)
            del self._homes[index]
        self.num_rebuilt += len(indices)
        for index, message in self._start(indices, losses).items():
            if not np.allclose(_fingerprint(message), self._last_messages[index], 1e-3, 1e-9, True):
                raise PiazziError(
                    f"part {index} was built again after its worker was lost, and came out "
                    "different; build must make the same problem each time"
                )

    def _advance(self, indices: Iterable[int]) -> dict[int, Any]:
        messages: dict[int, Any] = {}
        losses: collections.Counter[int] = collections.Counter()
        while missing := [index for index in indices if index not in messages]:
            turns: dict[str, dict[int, bytes]] = collections.defaultdict(dict)
            for index in missing:
                turns[self._homes[index]][index] = self._turns[index]
            tasks = [self._submit_at(home, worker.advance, own) for home, own in turns.items()]
            for answer in self._runner.gather(tasks):
                if isinstance(answer, Answer):
                    messages |= answer.messages
            # A worker that has restarted at the same address answers without its parts.
            self._restore([index for index in missing if index not in messages], losses)
        return messages


def _fingerprint(message: Any) -> tuple[float, float]:
    """What shows whether a part that is built again is the one that was lost."""
    if not isinstance(message, np.ndarray):
        return 0.0, 0.0
    return float(message.size), float(np.linalg.norm(message))
