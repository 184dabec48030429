"""Runs tasks on Dask, and does all waiting for them: each wait ends, and heeds Ctrl-C."""

from __future__ import annotations

import asyncio
import concurrent.futures
import contextlib
import time
import weakref
from collections.abc import Awaitable, Callable, Sequence
from typing import Any, NamedTuple

import dask.config
import dask.utils
from distributed import KilledWorker

from .._errors import PiazziError
from .survey import Place, Stall, Survey
from .worker import PartLostError

_POLL_SECONDS = 0.5
"""Between looks at the scheduler. Workers report to it no more often."""
_PAUSE_SECONDS = 7.0
"""The least wait for a paused worker. It has collected its garbage and spilled some GB by then."""
_RETURN_SECONDS = 60.0
"""The least wait for a worker to come back, which is enough for a process or a pod to restart."""
_LONGEST_SECONDS = 600.0
"""The longest wait for anything but work. It leaves a batch queue time to start a job."""
_CLEANUP_SECONDS = 2.0
"""The wait for workers to confirm the end of a solve. One that is late still gets the message."""
_TIMEOUT_SETTING = "distributed.scheduler.no-workers-timeout"
"""Dask's own limit for a task that cannot run. If it is set, it replaces those for workers."""


class Task(NamedTuple):
    future: Any
    place: Place


class Lost(NamedTuple):
    """Stands for the value of a task whose worker or input has gone."""

    has_killed_workers: bool = False
    """Whether Dask gave it up, because too many workers died while they had it."""


class Runner:
    """The tasks of one solve. Requests run on the client's event loop, while this thread polls."""

    def __init__(self, client: Any) -> None:
        self._client = client
        self._futures: weakref.WeakSet[Any] = weakref.WeakSet()
        self._start_time = time.monotonic()
        self._has_seen_workers = False

    def submit(self, place: Place, function: Callable[..., Any], *arguments: Any) -> Task:
        self._check_connection()
        options = {}
        if place.address is not None:
            options = {"workers": [place.address], "allow_other_workers": not place.is_required}
        future = self._client.submit(function, *arguments, pure=False, **options)
        self._futures.add(future)
        return Task(future, place)

    def survey(self, tasks: Sequence[Task] = ()) -> Survey:
        keys = [task.future.key for task in tasks]
        survey: Survey = self._ask(lambda: Survey.take(self._client.scheduler, keys))
        self._has_seen_workers |= bool(survey.running or survey.paused)
        return survey

    def gather(self, tasks: Sequence[Task]) -> list[Any]:
        """The value of each task, or `Lost`."""
        return self._complete(tasks, lambda own: self._client.gather(own, asynchronous=True))

    def keep(self, tasks: Sequence[Task]) -> list[Any]:
        """The finished future of each task, or `Lost`. The values stay on the cluster."""
        return self._complete(tasks, self._finish_and_unpin)

    def cancel(self) -> None:
        """Cancels all tasks, as far as the cluster still answers."""
        futures = list(self._futures)
        self._clean_up(lambda: self._client.cancel(futures, asynchronous=True))

    def broadcast(self, function: Callable[..., None], *arguments: Any) -> None:
        """Calls a function on those workers that still answer, paused or not."""
        self._clean_up(lambda: self._client.run(function, *arguments, on_error="ignore"))

    async def _finish_and_unpin(self, futures: list[Any]) -> list[Any]:
        """Dask runs a task again if its value is lost, and would wait for a worker that is gone."""
        for future in futures:
            if (error := await future.exception()) is not None:
                raise error
        keys = [future.key for future in futures if not future.cancelled()]
        await self._client.scheduler.set_restrictions(worker={key: [] for key in keys})
        holders = await self._client.scheduler.who_has(keys=keys)
        return [future if holders.get(future.key) else Lost() for future in futures]

    def _complete(
        self, tasks: Sequence[Task], collect: Callable[[list[Any]], Awaitable[list[Any]]]
    ) -> list[Any]:
        outcomes: dict[str, Any] = {}
        while remaining := [task for task in tasks if task.future.key not in outcomes]:
            futures = [task.future for task in remaining]
            request = self._request(collect, futures)
            self._watch(request, remaining)
            try:
                values = request.result()
            except Exception:
                losses = self._losses(futures)
                if not losses:
                    raise
                outcomes |= losses
            else:
                outcomes |= {future.key: value for future, value in zip(futures, values)}
        return [outcomes[task.future.key] for task in tasks]

    def _losses(self, futures: Sequence[Any]) -> dict[str, Lost]:
        """Those that failed through no fault of the user's code, by their keys."""
        self._check_connection()
        losses = {}
        for future in futures:
            error = self._ask(future.exception) if future.status == "error" else None
            if future.cancelled() or isinstance(error, (KilledWorker, PartLostError)):
                losses[future.key] = Lost(isinstance(error, KilledWorker))
        return losses

    def _watch(self, request: concurrent.futures.Future[Any], tasks: Sequence[Task]) -> None:
        """Waits for a request. Stranded tasks are cancelled, and a stall that lasts is an error."""
        onsets: dict[Stall, float] = {}
        while not _is_done_soon(request):
            survey = self.survey(tasks)
            stranded = [future for future, place in tasks if survey.is_stranded(future.key, place)]
            if stranded:
                self._ask(self._client.cancel, stranded)
            now = time.monotonic()
            stalls = [survey.stall(future.key, place) for future, place in tasks]
            onsets = {stall: onsets.get(stall, now) for stall in stalls if stall is not None}
            for stall, onset in onsets.items():
                if now - onset > self._patience(stall, onset):
                    raise _stall_error(stall, now - onset)

    def _patience(self, stall: Stall, onset: float) -> float:
        """How long a stall may last: as long as the work took that giving up would throw away."""
        setting = dask.config.get(_TIMEOUT_SETTING, None)
        if setting is not None:
            return float(dask.utils.parse_timedelta(setting))
        if not self._has_seen_workers:
            return _LONGEST_SECONDS
        least = _PAUSE_SECONDS if stall.cause == "paused" else _RETURN_SECONDS
        return min(max(onset - self._start_time, least), _LONGEST_SECONDS)

    def _request(
        self, function: Callable[..., Awaitable[Any]], *arguments: Any
    ) -> concurrent.futures.Future[Any]:
        """Starts a call on the event loop, where the client's methods return awaitables."""

        async def call() -> Any:
            return await function(*arguments)

        self._check_connection()
        return asyncio.run_coroutine_threadsafe(call(), self._client.loop.asyncio_loop)

    def _ask(self, function: Callable[..., Awaitable[Any]], *arguments: Any) -> Any:
        """The answer to a request that needs no worker."""
        request = self._request(function, *arguments)
        deadline = time.monotonic() + _LONGEST_SECONDS
        while not _is_done_soon(request):
            self._check_connection()
            if time.monotonic() > deadline:
                raise PiazziError(
                    f"the Dask scheduler has not answered for {_LONGEST_SECONDS:.0f} s; see its log"
                )
        if request.exception() is not None:
            self._check_connection()
        try:
            return request.result()
        except OSError as error:
            raise PiazziError("the connection to the Dask scheduler broke; see its log") from error

    def _clean_up(self, function: Callable[[], Awaitable[Any]]) -> None:
        # A cluster that is closing has nothing left to clean.
        with contextlib.suppress(PiazziError, RuntimeError):
            concurrent.futures.wait([self._request(function)], _CLEANUP_SECONDS)

    def _check_connection(self) -> None:
        if self._client.status != "running":
            raise PiazziError(
                "the Dask client was closed or has lost its scheduler; solve again with a new one"
            )


def _is_done_soon(request: concurrent.futures.Future[Any]) -> bool:
    concurrent.futures.wait([request], _POLL_SECONDS)
    return request.done()


def _stall_error(stall: Stall, seconds: float) -> Exception:
    longer = f"To wait longer, set {_TIMEOUT_SETTING} in Dask's configuration"
    if stall.cause == "paused":
        return MemoryError(
            f"the worker {stall.address} has been paused for {seconds:.0f} s because its memory is "
            "nearly full, and a part cannot be spilled to disk; use more workers, or give them "
            f"more memory. {longer}"
        )
    if stall.cause == "no workers":
        return PiazziError(
            f"the cluster has had no workers for {seconds:.0f} s; start some. {longer}"
        )
    return PiazziError(
        f"for {seconds:.0f} s no worker has been allowed to build a part or to compute its data; "
        f"check the workers and resources that those tasks are restricted to. {longer}"
    )
