"""A node: it holds one part, at its newest snapshot and at every one that a front still names."""

from __future__ import annotations

import asyncio
import time
from collections.abc import Coroutine, Sequence
from dataclasses import replace
from typing import Any, BinaryIO

from earmark.lookup.service.nodes import jobs
from earmark.lookup.service.nodes.messages import SAMPLE_BYTES, NodeState, PartSearch
from earmark.lookup.service.refusal import Refusal
from earmark.lookup.service.settings import ServiceLimits
from earmark.lookup.service.supervisor import Supervisor, log
from earmark.lookup.service.worker import Reply, Setup
from earmark.schemas.errors import EarmarkError

_KEEP_SECONDS = 10
"""How long a snapshot stays open after it was last named. Fronts name theirs every second."""
_OPENING_PATIENCE_SECONDS = 0.5


class Node(Supervisor):
    def __init__(self, setup: Setup, poll_seconds: float) -> None:
        super().__init__(setup, poll_seconds)
        self._named_at: dict[int, float] = {}
        self._opening: dict[int, asyncio.Task[None]] = {}
        self._failures: dict[int, str] = {}

    async def state(self, keep: Sequence[int]) -> NodeState:
        """Keeps these snapshots open, or starts to open them."""
        assert self.setup.part
        await self._keep(keep, _OPENING_PATIENCE_SECONDS)
        return NodeState(
            part=self.setup.part,
            scheme=self.opened[self.snapshot].scheme if self.snapshot in self.opened else None,
            runs={number: one.run for number, one in self.opened.items() if self.workers},
            failures={n: cause for n, cause in self._failures.items() if n not in self.opened},
        )

    def upload_limits(self, search: PartSearch) -> ServiceLimits:
        """Samples are larger than the file that they came from, so their length limits them."""
        if (opened := self.opened.get(self.snapshot)) is None:
            raise Refusal(503, "still warming up")
        limits = self.setup.limits
        most = round((limits.max_seconds + 1) * opened.sample_rate) * SAMPLE_BYTES
        return replace(limits, max_bytes=most) if search.body == "samples" else limits

    async def search(self, search: PartSearch, body: BinaryIO) -> Reply:
        await self._keep([number := search.snapshot], self.setup.limits.timeout_seconds)
        if number not in self.opened:
            cause = self._failures.get(number, "not yet")
            raise Refusal(503, f"cannot open snapshot {number}: {cause}")
        return await self._work(body, "a front's query", lambda: (jobs.search_part, search))

    async def _keep(self, numbers: Sequence[int], patience_seconds: float) -> None:
        for number in numbers:
            self._named_at[number] = time.monotonic()
            if self.workers and not any(
                number in known for known in (self.opened, self._opening, self._failures)
            ):
                self._opening[number] = asyncio.create_task(self._open_named(number))
        if opening := [self._opening[number] for number in numbers if number in self._opening]:
            await asyncio.wait(opening, timeout=patience_seconds)

    async def _open_named(self, number: int) -> None:
        try:
            await self._open_everywhere(number)
        except (EarmarkError, OSError) as error:
            log.error("cannot open snapshot %d for a front: %s", number, error)
            self.metrics.snapshot_failures.inc()
            self._failures[number] = str(error)
            asyncio.get_running_loop().call_later(_KEEP_SECONDS, self._failures.pop, number)
        finally:
            del self._opening[number]

    async def _retire(self, number: int) -> None:
        self._named_at[number] = time.monotonic()

    def _chores(self) -> list[Coroutine[Any, Any, None]]:
        return [*super()._chores(), self._close_unnamed()]

    async def _close_unnamed(self) -> None:
        while True:
            await asyncio.sleep(1)
            since = time.monotonic() - _KEEP_SECONDS
            self._named_at = {number: at for number, at in self._named_at.items() if at > since}
            unnamed = self.opened.keys() - {self.snapshot, *self._named_at}
            # Waiting for a slow opening would leave time for a front to name one of them again.
            if unnamed and not self._changing.locked():
                await self._close_everywhere(unnamed)
