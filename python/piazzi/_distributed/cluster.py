"""Carries messages between the coordinator and the parts, and restores parts that are lost."""

from __future__ import annotations

import collections
import contextlib
import pickle
import sys
import weakref
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np

from .._common.conversion import aligned
from .._errors import PiazziError
from . import worker
from .worker import Answer, PartLostError, Program, Turn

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

    Tasks prefer the worker that has their parts, but may run anywhere. So none waits for a worker
    that has died: it comes back from another with no messages.
    """

    def __init__(
        self, client: Any, prepare: Callable[[Any], Program], sources: Sequence[Any]
    ) -> None:
        import uuid

        import cloudpickle
        import dask

        self._client = client
        self._solve = f"piazzi-{uuid.uuid4().hex}"
        self._prepare = cloudpickle.dumps(prepare)
        self._sources = [
            client.compute(source) if dask.is_dask_collection(source) else source
            for source in sources
        ]
        self._homes: dict[int, str] = {}
        # For each part: the lasting turns that it has taken, and the turn that it has yet to take.
        self._histories: list[list[bytes]] = [[] for _ in sources]
        self._turns: list[bytes] = []
        self._is_lasting = True
        self._num_turns = 0
        self._last_messages: list[Any] = []
        self._futures: weakref.WeakSet[Any] = weakref.WeakSet()
        self.bytes_received = self.bytes_sent = self.num_rebuilt = 0

    def __enter__(self) -> Cluster:
        return self

    def __exit__(self, kind: object, *_: object) -> None:
        # A cluster that is closing has nothing left to clean.
        with contextlib.suppress(OSError, RuntimeError):
            if kind is not None:
                # The exception's traceback would keep these tasks alive.
                self._client.cancel(list(self._futures))
            self._client.run(worker.close, self._solve, on_error="ignore")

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
        messages = self._advance(indices) if self._num_turns else self._start(indices)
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
        from distributed import wait

        futures: dict[int, Any] = {}
        losses: collections.Counter[int] = collections.Counter()
        while missing := [index for index in range(len(self._sources)) if index not in futures]:
            tried = {
                index: self._submit(self._homes[index], worker.result, index) for index in missing
            }
            wait(list(tried.values()))
            futures |= {index: each for index, each in tried.items() if each.status == "finished"}
            errors = {
                index: each.exception() for index, each in tried.items() if index not in futures
            }
            for error in errors.values():
                if not isinstance(error, PartLostError):
                    raise error
            alive = self._client.nthreads() if errors else {}
            self._restore([index for index in errors if self._homes[index] not in alive], losses)
        return [futures[index] for index in sorted(futures)]

    def _submit(self, address: str | None, function: Any, *arguments: Any) -> Any:
        place = {"workers": [address], "allow_other_workers": True} if address else {}
        future = self._client.submit(function, self._solve, *arguments, pure=False, **place)
        self._futures.add(future)
        return future

    def _start(self, indices: Iterable[int]) -> dict[int, Any]:
        """Builds parts on the workers that have the fewest, or where their data are."""
        from distributed import Future

        loads = dict.fromkeys(self._client.nthreads(), 0)
        for home in filter(loads.__contains__, self._homes.values()):
            loads[home] += 1
        futures = []
        for index in indices:
            source = self._sources[index]
            address = None
            if loads and not isinstance(source, Future):
                address = min(loads, key=loads.__getitem__)
                loads[address] += 1
            history = self._histories[index]
            futures.append(
                self._submit(address, worker.start, index, self._prepare, source, history)
            )
        messages: dict[int, Any] = {}
        for address, own in self._client.gather(futures):
            self._homes |= dict.fromkeys(own, address)
            messages |= own
        return messages

    def _restore(self, indices: list[int], losses: collections.Counter[int]) -> None:
        if not indices:
            return
        losses.update(indices)
        [(worst, count)] = losses.most_common(1)
        if count > _MAX_LOSSES:
            raise PiazziError(
                f"part {worst} has lost its worker {count} times at the same step; it may need "
                "more memory than a worker has"
            )
        self.num_rebuilt += len(indices)
        for index, message in self._start(indices).items():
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
            futures = [self._submit(home, worker.advance, own) for home, own in turns.items()]
            answers: list[Answer] = self._client.gather(futures)
            lost = []
            for (home, own), answer in zip(turns.items(), answers):
                messages |= answer.messages
                # A task that another worker took over while its own is alive is just sent again.
                if answer.address == home or home not in self._client.nthreads():
                    lost += [index for index in own if index not in messages]
            self._restore(lost, losses)
        return messages


def _fingerprint(message: Any) -> tuple[float, float]:
    """What shows whether a part that is built again is the one that was lost."""
    if not isinstance(message, np.ndarray):
        return 0.0, 0.0
    return float(message.size), float(np.linalg.norm(message))
