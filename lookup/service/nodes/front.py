"""The front: a worker decodes an upload, and this process asks one node of every part about it.

The front chooses the snapshot. It names it to the nodes, which open it and keep it open for as long
as it is named, and it moves on once every part has the next one.
"""

from __future__ import annotations

import asyncio
import json
import os
import ssl
from collections import Counter
from collections.abc import Coroutine, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace
from tempfile import NamedTemporaryFile
from typing import IO, Any, BinaryIO

from earmark.catalog.format.parts import Part
from earmark.lookup.filter.policy import PolicySource
from earmark.lookup.parts import PartialIdentification, combined, placed
from earmark.lookup.service.metrics import FrontMetrics
from earmark.lookup.service.nodes import coverage, jobs
from earmark.lookup.service.nodes.coverage import Uncovered
from earmark.lookup.service.nodes.messages import PartSearch
from earmark.lookup.service.nodes.remote import NodeError, RemoteNode
from earmark.lookup.service.refusal import Refusal
from earmark.lookup.service.supervisor import Supervisor, log
from earmark.lookup.service.worker import Job, Reply, Setup, reply_with
from earmark.schemas.errors import CatalogError
from earmark.schemas.results import Contents
from earmark.schemas.snapshot import SnapshotId

_TICK_SECONDS = 0.05
# A search this slow is also given to a replica with an idle worker, and the first answer counts.
# When all are busy it is slow because it waits, and asking twice would only lengthen the queues.
_SLOW_SECONDS = 3
_SLOW_SHARE_OF_AUDIO = 0.05
_PASSED_ON = ("worker_crashed", "busy")
"""The client gets these as they are if every replica that was asked says so."""


class Front(Supervisor):
    def __init__(
        self,
        setup: Setup,
        policy: PolicySource,
        poll_seconds: float,
        urls: Sequence[str],
        token: str | None,
    ) -> None:
        tls = ssl.create_default_context()
        self._nodes = [RemoteNode(url, token, tls) for url in dict.fromkeys(urls)]
        super().__init__(setup, policy, poll_seconds)
        self._refresh_seconds = min(max(poll_seconds / 4, 0.1), 1)
        self._named: Counter[SnapshotId] = Counter()
        self._node_metrics = FrontMetrics(self.metrics.registry)
        self._node_metrics.covered.set_function(lambda: not self.why_unready())

    def why_unready(self) -> str | None:
        try:
            parts = self._parts()
        except Uncovered as error:
            return error.summary
        replicas = coverage.replicas(self._nodes)
        for part in parts:
            if not any(node.has_open(self.snapshot) for node in replicas[part]):
                return f"part {part} is not yet ready with snapshot {self.snapshot}"
        return None

    async def answer(self, job: Job, upload: BinaryIO | None = None) -> Reply:
        if job.action in ("track", "excerpt"):
            return await super().answer(job, upload)
        try:
            self._parts()
        except Uncovered:
            # A node may have come up since it was last asked. If not, decoding would be wasted.
            await asyncio.sleep(2 * self._refresh_seconds)
            if self.workers:
                self._parts()
        with _body_file() as body:
            reply = await self._work(upload, lambda: (jobs.decode, job, self.snapshot, body.name))
            _unlink(body)
            if reply[0] == 503:
                raise Refusal(503, json.loads(reply[2])["error"])
            if reply[0] != 200:
                return reply
            decoded = json.loads(reply[2])
            answers = await self._ask_every_part(job, decoded, body)

        def join() -> Reply:
            found = replace(combined(answers), query=job.name)
            if decoded["contents"]:
                found = placed(found, Contents.from_json(decoded["contents"]))
            return reply_with(found)

        return await asyncio.to_thread(join)

    def _parts(self) -> list[Part]:
        if (opened := self.opened.get(self.snapshot)) is None:
            raise Uncovered("the front is still starting", ())
        return coverage.whole(self._nodes, self.snapshot, opened)

    @contextmanager
    def _naming(self, snapshot: SnapshotId) -> Iterator[None]:
        """Has the nodes keep a snapshot open meanwhile."""
        self._named[snapshot] += 1
        try:
            yield
        finally:
            self._named -= Counter([snapshot])

    async def _ask_every_part(
        self, job: Job, decoded: dict[str, Any], body: IO[bytes]
    ) -> list[PartialIdentification]:
        parts, (effort, rate) = self._parts(), self.setup.search_options(job)
        search = PartSearch(
            body=decoded["body"],
            sounds=len(decoded["contents"]["sounds"]) if decoded["contents"] else 1,
            scheme=decoded["scheme"],
            snapshot=self.snapshot.number,
            run=self.snapshot.run,
            effort=effort,
            false_match_rate=rate,
            timeout_seconds=self.setup.limits.timeout_seconds,
        )
        slow = _SLOW_SECONDS + _SLOW_SHARE_OF_AUDIO * decoded["seconds"]
        asking = [asyncio.create_task(self._ask_part(part, search, body, slow)) for part in parts]
        try:
            with self._naming(search.snapshot_id):
                return await asyncio.gather(*asking)
        finally:
            await _cancel(asking)

    async def _ask_part(
        self, part: Part, search: PartSearch, body: IO[bytes], slow_seconds: float
    ) -> PartialIdentification:
        """Asks one replica, and one more whenever one fails, or is slow while another is idle."""
        asked: dict[asyncio.Task[PartialIdentification], RemoteNode] = {}
        waiting: set[asyncio.Task[PartialIdentification]] = set()
        failures: dict[str, NodeError] = {}
        limit = self._queue_seconds + self.setup.limits.timeout_seconds
        try:
            async with asyncio.timeout(limit):
                while True:
                    untried = {*coverage.replicas(self._nodes).get(part, ())} - {*asked.values()}
                    free = (node for node in untried if node.has_idle_worker or not waiting)
                    if node := coverage.best(free, search.snapshot_id):
                        self._node_metrics.failovers.inc(bool(asked))
                        asked[task := node.start_search(part, search, body)] = node
                        waiting.add(task)
                    if not waiting:
                        raise _refusal(f"part {part} has no node that answers", failures)
                    done, waiting = await asyncio.wait(
                        waiting,
                        timeout=slow_seconds if node else self._refresh_seconds,
                        return_when=asyncio.FIRST_COMPLETED,
                    )
                    for task in done:
                        if answer := self._outcome(task, asked[task].url, failures):
                            return answer
        except TimeoutError:
            raise _refusal(f"part {part} did not answer in {limit:g} seconds", failures) from None
        finally:
            await _cancel([*asked])

    def _outcome(
        self, task: asyncio.Task[PartialIdentification], url: str, failures: dict[str, NodeError]
    ) -> PartialIdentification | None:
        try:
            answer = task.result()
        except NodeError as error:
            failures[url] = error
            log.warning("node %s failed a search: %s", url, error)
            self._node_metrics.searches.labels(url, "failed").inc()
            if error.refusal and error.refusal.code == "timed_out":
                raise error.refusal from None  # It would cost every other replica a worker too.
            return None
        self._node_metrics.searches.labels(url, "answered").inc()
        return answer

    def _chores(self) -> list[Coroutine[Any, Any, None]]:
        return [*super()._chores(), *map(self._watch, self._nodes)]

    async def _watch(self, node: RemoteNode) -> None:
        try:
            while True:
                await node.refresh({self.snapshot, *self._named})
                self._node_metrics.up.labels(node.url).set(not node.trouble)
                await asyncio.sleep(self._refresh_seconds)
        finally:
            await node.close()

    async def _switch(self, snapshot: SnapshotId) -> None:
        with self._naming(snapshot):
            while not self._parts_have_opened(snapshot):
                await asyncio.sleep(_TICK_SECONDS)
            await super()._switch(snapshot)

    def _parts_have_opened(self, snapshot: SnapshotId) -> bool:
        """A part with no node is not waited for. Raises if all of a part's nodes have failed."""
        for part, nodes in coverage.replicas(self._nodes).items():
            if not any(node.has_open(snapshot) for node in nodes):
                causes = [node.state and node.state.failure(snapshot) for node in nodes]
                if all(causes):
                    raise CatalogError(f"part {part}, at {nodes[0].url}: {causes[0]}")
                return False
        return True


def _refusal(summary: str, failures: Mapping[str, NodeError]) -> Refusal:
    theirs = [error.refusal for error in failures.values()]
    if theirs and theirs[0] and all(one and one.code in _PASSED_ON for one in theirs):
        return theirs[0]
    return Uncovered(summary, (f"{url}: {error}" for url, error in failures.items()))


async def _cancel(tasks: Sequence[asyncio.Task[Any]]) -> None:
    """Waits for them to end, as they read a file that is about to be closed."""
    for task in tasks:
        task.cancel()
    await asyncio.gather(*tasks, return_exceptions=True)


@contextmanager
def _body_file() -> Iterator[IO[bytes]]:
    """It needs a name only until the worker has written it."""
    with ExitStack() as stack:
        try:
            file = stack.enter_context(NamedTemporaryFile(prefix="earmark-", delete=False))
        except OSError as error:
            raise Refusal(503, f"cannot store the samples: {error.strerror}") from None
        stack.callback(_unlink, file)
        yield file


def _unlink(file: IO[bytes]) -> None:
    with suppress(FileNotFoundError):
        os.unlink(file.name)
