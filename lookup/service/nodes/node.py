"""A node: it holds one part, at its newest snapshot and at every one that a front still names."""

import asyncio
import time
from collections.abc import Coroutine, Sequence
from dataclasses import replace
from typing import Any, BinaryIO

from earmark.catalog.format.track_keys import LastPart
from earmark.lookup.filter.policy import PolicySource
from earmark.lookup.service.nodes import jobs
from earmark.lookup.service.nodes.jobs import COUNT_BYTES, SAMPLE_BYTES, NodeState, PartSearch
from earmark.lookup.service.settings import Refusal, ServiceLimits
from earmark.lookup.service.supervisor import Supervisor, log
from earmark.lookup.service.worker import Reply, Setup
from earmark.schemas.errors import EarmarkError
from earmark.schemas.release import version
from earmark.schemas.snapshot import SnapshotId

_KEEP_SECONDS = 10
"""How long a snapshot stays open after it was last named. Fronts name theirs every second."""
_MOST_VERSIONS = 16
_OPENING_PATIENCE_SECONDS = 0.5


class Node(Supervisor):
    def __init__(self, setup: Setup, policy: PolicySource, poll_seconds: float) -> None:
        super().__init__(setup, policy, poll_seconds)
        self._named_at: dict[SnapshotId, float] = {}
        self._opening: dict[SnapshotId, asyncio.Task[None]] = {}
        self._failures: dict[SnapshotId, str] = {}
        self._versions = {version()}

    async def state(self, keep: Sequence[SnapshotId], fronts_version: str) -> NodeState:
        """Keeps these snapshots open, or starts to open them."""
        assert self.setup.part
        if fronts_version not in self._versions and len(self._versions) < _MOST_VERSIONS:
            self._versions.add(fronts_version)
            log.warning("a front runs Earmark %r, and this node runs %s", fronts_version, version())
        await self._keep(keep, _OPENING_PATIENCE_SECONDS)
        return NodeState(
            part=self.setup.part,
            scheme=self.opened[self.snapshot].scheme if self.snapshot in self.opened else None,
            snapshots=[*self.opened] if self.workers else [],
            failures=[one for one in self._failures.items() if one[0] not in self.opened],
            workers=self.workers,
            searches=self.working,
            version=version(),
            counts_from_one=isinstance(self.setup.part, LastPart),
        )

    def upload_limits(self, search: PartSearch) -> ServiceLimits:
        """Samples are larger than the file that they came from, so their length limits them."""
        if (opened := self.opened.get(self.snapshot)) is None:
            raise Refusal(503, "still warming up")
        limits = self.setup.limits
        most = round((limits.max_seconds + 1) * opened.sample_rate) * SAMPLE_BYTES
        most += (search.sounds - 1) * (COUNT_BYTES + SAMPLE_BYTES)  # each is rounded up
        return replace(limits, max_bytes=most) if search.body == "samples" else limits

    async def search(self, search: PartSearch, body: BinaryIO) -> Reply:
        await self._keep([snapshot := search.snapshot_id], self.setup.limits.timeout_seconds)
        if snapshot not in self.opened:
            cause = self._failures.get(snapshot, "not yet")
            raise Refusal(503, f"cannot open snapshot {snapshot}: {cause}")
        return await self._work(body, lambda: (jobs.search_part, search), search.timeout_seconds)

    async def _keep(self, snapshots: Sequence[SnapshotId], patience_seconds: float) -> None:
        for snapshot in snapshots:
            self._named_at[snapshot] = time.monotonic()
            if self.workers and not any(
                snapshot in known for known in (self.opened, self._opening, self._failures)
            ):
                self._opening[snapshot] = asyncio.create_task(self._open_named(snapshot))
        if opening := [
            self._opening[snapshot] for snapshot in snapshots if snapshot in self._opening
        ]:
            await asyncio.wait(opening, timeout=patience_seconds)

    async def _open_named(self, snapshot: SnapshotId) -> None:
        try:
            await self._open_everywhere(snapshot)
        except (EarmarkError, OSError) as error:
            log.error("cannot open snapshot %s for a front: %s", snapshot, error)
            self.metrics.snapshot_failures.inc()
            self._failures[snapshot] = str(error)
            asyncio.get_running_loop().call_later(_KEEP_SECONDS, self._failures.pop, snapshot)
        finally:
            del self._opening[snapshot]

    async def _retire(self, snapshot: SnapshotId) -> None:
        self._named_at[snapshot] = time.monotonic()

    def _chores(self) -> list[Coroutine[Any, Any, None]]:
        return [*super()._chores(), self._close_unnamed()]

    async def _close_unnamed(self) -> None:
        while True:
            await asyncio.sleep(1)
            since = time.monotonic() - _KEEP_SECONDS
            self._named_at = {snapshot: at for snapshot, at in self._named_at.items() if at > since}
            unnamed = self.opened.keys() - {self.snapshot, *self._named_at}
            # Waiting for a slow opening would leave time for a front to name one of them again.
            if unnamed and not self._changing.locked():
                await self._close_everywhere(unnamed)
