"""Sends work to a `concurrent.futures` executor, a few chunks at a time."""

from __future__ import annotations

import itertools
import os
from collections.abc import Iterable, Iterator
from typing import TYPE_CHECKING, Any

from .._common.typing import Function

if TYPE_CHECKING:
    from concurrent.futures import Executor


def _run(payload: bytes) -> bytes:
    import cloudpickle

    function, arguments = cloudpickle.loads(payload)
    return bytes(cloudpickle.dumps(function(*arguments)))


def count_workers(executor: Executor) -> int:
    """How many tasks can run at once, as far as the executor tells."""
    if not hasattr(executor, "submit"):
        raise TypeError(f"executor must be a concurrent.futures executor, not {executor!r}")
    client = getattr(executor, "_client", None)
    if client is not None:
        return max(1, int(sum(client.nthreads().values())))
    if hasattr(executor, "get_executor"):
        raise TypeError("executor is a Dask client; pass client.get_executor()")
    return int(getattr(executor, "_max_workers", None) or os.cpu_count() or 1)


def run_all(
    executor: Executor, function: Function, tasks: Iterable[tuple[Any, tuple[Any, ...]]]
) -> Iterator[tuple[Any, Any]]:
    """Yields `(key, function(*arguments))` for each `(key, arguments)`, as they finish.

    Only a few tasks exist at any time, so memory does not grow with their number. cloudpickle lets
    lambdas and functions from a notebook travel too. Threads share memory, and need no pickling.
    """
    from concurrent.futures import FIRST_COMPLETED, ThreadPoolExecutor, wait

    import cloudpickle

    is_local = isinstance(executor, ThreadPoolExecutor)

    def submit(arguments: tuple[Any, ...]) -> Any:
        if is_local:
            return executor.submit(function, *arguments)
        return executor.submit(_run, cloudpickle.dumps((function, arguments)))

    waiting = iter(tasks)
    limit = 4 * count_workers(executor)
    running: dict[Any, Any] = {}
    try:
        while True:
            for key, arguments in itertools.islice(waiting, limit - len(running)):
                running[submit(arguments)] = key
            if not running:
                return
            # The timeout lets Ctrl-C through where a wait cannot be interrupted.
            for future in wait(running, timeout=0.2, return_when=FIRST_COMPLETED).done:
                result = future.result()
                yield running.pop(future), result if is_local else cloudpickle.loads(result)
    finally:
        for future in running:
            future.cancel()
