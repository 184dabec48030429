"""What runs on a Dask worker: each part's minimizer, on a thread that waits for replies."""

from __future__ import annotations

import collections
import pickle
import queue
import threading
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from .._errors import PiazziError
from .copies import own_copy

Exchange = Callable[[Any], Any]
"""Sends a message to the client, and returns its reply."""
Program = Callable[[Exchange], tuple[Any, Any]]
"""Runs a part. It returns its last message, and the result that stays on the cluster."""


class _Closed(BaseException):
    """Ends a part whose solve is over."""


class PartLostError(PiazziError):
    """The worker that had a part is gone."""


class Turn(NamedTuple):
    """A reply to a part. One that comes twice has the same number, and is taken once."""

    number: int
    reply: Any


class Answer(NamedTuple):
    """The messages of those parts that a worker has."""

    address: str
    messages: dict[int, Any]


class _Part:
    def __init__(self, program: Program) -> None:
        self._replies: queue.SimpleQueue[Any] = queue.SimpleQueue()
        self._messages: queue.SimpleQueue[Any] = queue.SimpleQueue()
        self._lock = threading.Lock()
        self._turn = -1
        self._has_ended = False
        self.result: Any = None
        threading.Thread(target=self._run, args=[program], name="piazzi-part", daemon=True).start()
        self.message = self._messages.get()

    def _run(self, program: Program) -> None:
        try:
            message, self.result = program(self._exchange)
        except BaseException as error:
            message = error
        self._has_ended = True
        self._messages.put(message)

    def _exchange(self, message: Any) -> Any:
        self._messages.put(message)
        reply = self._replies.get()
        if reply is _Closed:
            raise _Closed
        return reply

    def take(self, turn: Turn) -> None:
        with self._lock:
            if turn.number > self._turn and not isinstance(self.message, BaseException):
                if self._has_ended:
                    raise PiazziError(
                        "a part has ended before the solve; build must make the same problem each "
                        "time"
                    )
                self._turn = turn.number
                self._replies.put(turn.reply)
                self.message = self._messages.get()

    def checked_message(self) -> Any:
        if isinstance(self.message, Exception):
            raise self.message
        if isinstance(self.message, BaseException):
            raise PiazziError(f"a part was ended by {self.message!r}")
        return self.message

    def close(self) -> None:
        self._replies.put(_Closed)


# Workers may share a process, so a part is known by its solve, its worker and its index.
# The worker is known by its id, since another may take over its address.
_PARTS: dict[tuple[str, str, int], _Part] = {}
_CLOSED: collections.deque[str] = collections.deque(maxlen=1000)
"""The solves that ended last. A part of theirs may still be being built."""
_LOCK = threading.Lock()


def _worker() -> Any:
    from distributed import get_worker

    return get_worker()


def start(solve: str, index: int, prepare: bytes, source: Any, history: Sequence[bytes]) -> Answer:
    """Builds a part from its `source`, and takes it through the turns that it has missed."""
    part = _Part(pickle.loads(prepare)(own_copy(source)))
    worker = _worker()
    with _LOCK:
        is_open = solve not in _CLOSED
        replaced = _PARTS.get((solve, worker.id, index)) if is_open else part
        if is_open:
            _PARTS[solve, worker.id, index] = part
    if replaced is not None:
        replaced.close()
    for turn in history if is_open else ():
        part.take(pickle.loads(turn))
    return Answer(worker.address, {index: part.checked_message()})


def advance(solve: str, turns: dict[int, bytes]) -> Answer:
    """Gives those parts that are here their replies, as many at once as the worker has threads."""
    from concurrent.futures import ThreadPoolExecutor

    worker = _worker()
    parts = {index: _PARTS.get((solve, worker.id, index)) for index in turns}
    present = {index: part for index, part in parts.items() if part is not None}

    def take(index: int) -> None:
        present[index].take(pickle.loads(turns[index]))

    num_threads = min(len(present), worker.state.nthreads)
    if num_threads > 1:
        with ThreadPoolExecutor(num_threads) as pool:
            list(pool.map(take, present))
    else:
        list(map(take, present))
    return Answer(
        worker.address, {index: part.checked_message() for index, part in present.items()}
    )


def result(solve: str, index: int) -> Any:
    part = _PARTS.get((solve, _worker().id, index))
    if part is None:
        raise PartLostError(f"the worker that had the result of part {index} is gone")
    return part.result


def close(solve: str) -> None:
    with _LOCK:
        _CLOSED.append(solve)
        parts = [_PARTS.pop(key) for key in list(_PARTS) if key[0] == solve]
    for part in parts:
        part.close()
