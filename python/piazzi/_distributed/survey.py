"""What the scheduler's state says about a task that has not finished."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

_UNFINISHED = ("waiting", "queued", "no-worker", "processing")
"""The states of a task that the scheduler has received and that has yet to finish."""


class Place(NamedTuple):
    """Where a task is to run."""

    address: str | None
    is_required: bool
    """Whether it must run there. Otherwise it only prefers to."""


class Stall(NamedTuple):
    """Why a task will not start unless the cluster changes."""

    cause: Literal["paused", "no workers", "no valid worker"]
    address: str | None = None


@dataclass(frozen=True)
class Survey:
    """The workers, and some tasks, as the scheduler sees them."""

    running: list[str]
    paused: list[str]
    """Dask starts no task on these until they use less memory."""
    executing: set[str]
    """The workers that are in the middle of a task, which a pause does not stop."""
    assigned: dict[str, str]
    """The worker of each task that has been given to one."""
    states: dict[str, str | None]

    @classmethod
    async def take(cls, scheduler: Any, keys: Sequence[str]) -> Survey:
        states = await scheduler.get_task_status(keys=list(keys))
        processing = await scheduler.processing(workers=None)
        workers = (await scheduler.identity())["workers"]
        return cls(
            running=[address for address, own in workers.items() if own["status"] == "running"],
            paused=[address for address, own in workers.items() if own["status"] == "paused"],
            executing={address for address, own in workers.items() if _is_executing(own)},
            assigned={key: address for address, own in processing.items() for key in own},
            states=states,
        )

    def is_stranded(self, key: str, place: Place) -> bool:
        """Whether a task waits for a worker that has gone, or is retiring."""
        if place.address is None or place.address in self.running:
            return False
        is_gone = place.address not in self.paused
        if place.is_required:
            return is_gone
        # A task that once found no worker is offered only to the one that it prefers.
        return self.states[key] == "no-worker" and (is_gone or bool(self.running))

    def stall(self, key: str, place: Place) -> Stall | None:
        """What holds a task up, unless that is only other work."""
        if self.states[key] not in _UNFINISHED:
            return None
        address = place.address if place.is_required else self.assigned.get(key)
        if address in self.paused:
            # The end of the task that it is executing may free the memory.
            return None if address in self.executing else Stall("paused", address)
        if self.executing or not set(self.running).isdisjoint(self.assigned.values()):
            return None
        # The whole cluster is at rest, so the task's inputs are not on their way either.
        holders = [address for address in self.paused if address in self.assigned.values()]
        if self.running and not holders:
            return Stall("no valid worker")
        if self.paused:
            return Stall("paused", min(holders or self.paused))
        return Stall("no workers")


def _is_executing(worker: dict[str, Any]) -> bool:
    return bool(worker["metrics"].get("task_counts", {}).get("executing"))
