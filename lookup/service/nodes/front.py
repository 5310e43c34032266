"""The front: a worker decodes an upload, and this process asks one node of every part about it.

The front chooses the snapshot. It names it to the nodes, which open it and keep it open for as long
as it is named, and it moves on once every part has the next one.
"""

import asyncio
import json
import os
import random
import ssl
from collections import Counter, defaultdict
from collections.abc import (
    AsyncIterator,
    Collection,
    Coroutine,
    Iterable,
    Iterator,
    Mapping,
    Sequence,
)
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace
from tempfile import NamedTemporaryFile
from typing import IO, Any, BinaryIO

import httpx

from earmark.catalog.format.track_keys import Part
from earmark.lookup.filter.policy import PolicySource
from earmark.lookup.parts import PartialIdentification, combined, placed
from earmark.lookup.service.nodes import jobs
from earmark.lookup.service.nodes.jobs import PART_ROUTE, NodeState, PartSearch
from earmark.lookup.service.settings import Refusal
from earmark.lookup.service.supervisor import FrontMetrics, Supervisor, log
from earmark.lookup.service.worker import LookupTask, Opened, Reply, Setup, reply_with
from earmark.schemas.errors import CatalogError, UsageError
from earmark.schemas.release import version
from earmark.schemas.results import Contents
from earmark.schemas.snapshot import SnapshotId

_SILENCE_SECONDS = 5
"""A node that does not tell its state in this time has hung, or its machine has gone."""
_CHUNK_BYTES = 1 << 18
_CAUSES = {
    401: "it refuses the front's token",
    404: "it is not a node; start it with --part",
}
_NOT_A_NODE = "its answer is not that of a node of this release"

_MOST_NAMED = 4

_TICK_SECONDS = 0.05
# A search this slow is also given to a replica with an idle worker, and the first answer counts.
# When all are busy it is slow because it waits, and asking twice would only lengthen the queues.
_SLOW_SECONDS = 3
_SLOW_SHARE_OF_AUDIO = 0.05
_PASSED_ON = ("worker_crashed", "busy")
"""The client gets these as they are if every replica that was asked says so."""


class NodeError(Exception):
    """Why one node gave no answer."""

    def __init__(self, cause: str, refusal: Refusal | None = None) -> None:
        """`refusal` is the node's own, if it gave one."""
        super().__init__(cause)
        self.refusal = refusal


class RemoteNode:
    def __init__(self, url: str, token: str | None, tls: ssl.SSLContext) -> None:
        self.url = _checked_url(url)
        self.state: NodeState | None = None
        """The last one heard."""
        self.trouble: str | None = "not asked yet"
        """Why it is not to be asked now."""
        self._searches: set[asyncio.Timeout] = set()
        self._started: set[asyncio.Task[PartialIdentification]] = set()
        # No proxy from the environment: it would be sent the token and everyone's audio.
        self._client = httpx.AsyncClient(
            base_url=self.url,
            headers={"Authorization": f"Bearer {token}"} if token else {},
            verify=tls,
            trust_env=False,
            timeout=None,
            limits=httpx.Limits(max_connections=None, max_keepalive_connections=16),
        )

    @property
    def load(self) -> int:
        return len(self._started)

    @property
    def has_idle_worker(self) -> bool:
        return self.state is not None and max(self.load, self.state.searches) < self.state.workers

    def has_open(self, snapshot: SnapshotId) -> bool:
        return self.state is not None and snapshot in self.state.snapshots

    async def close(self) -> None:
        await self._client.aclose()

    async def refresh(self, keep: Collection[SnapshotId]) -> None:
        """Asks for its state, and tells it which snapshots to have open."""
        try:
            async with asyncio.timeout(_SILENCE_SECONDS):
                named = httpx.QueryParams(keep=[s.number for s in keep], run=[s.run for s in keep])
                named = named.set("front_version", version())
                request = self._client.build_request("GET", PART_ROUTE, params=named)
                state = NodeState.model_validate_json((await self._send(request)).content)
            if state.version not in (version(), self.state and self.state.version):
                words = "node %s runs Earmark %s, and this front runs %s"
                log.warning(words, self.url, state.version, version())
            self.state = state
            trouble = None if self.state.scheme else "still warming up"
        except TimeoutError:
            trouble = "it has stopped answering"
            # Not if it refuses connections: a node that is shutting down finishes its searches.
            for search in self._searches:
                if not search.expired():
                    search.reschedule(0)
        except NodeError as error:
            trouble = str(error)
        except ValueError:
            trouble = _NOT_A_NODE
        if trouble != self.trouble:
            if trouble:
                log.warning("node %s: %s", self.url, trouble)
            elif self.state:
                log.info("node %s serves part %s", self.url, self.state.part)
        self.trouble = trouble

    def start_search(
        self, part: Part, search: PartSearch, body: IO[bytes]
    ) -> asyncio.Task[PartialIdentification]:
        """It counts in `load` at once, so that a burst of requests is spread over the replicas."""
        self._started.add(task := asyncio.create_task(self._search(part, search, body)))
        task.add_done_callback(self._started.discard)
        return task

    async def _search(
        self, part: Part, search: PartSearch, body: IO[bytes]
    ) -> PartialIdentification:
        size = os.fstat(body.fileno()).st_size
        request = self._client.build_request(
            "POST",
            PART_ROUTE,
            params=search.model_dump(mode="json"),
            headers={"Content-Length": str(size)},
            content=_chunks(body, size),
        )
        try:
            async with asyncio.timeout(None) as deadline:
                self._searches.add(deadline)
                try:
                    record = (await self._send(request)).json()
                finally:
                    self._searches.remove(deadline)
            theirs, answer = record["part"], PartialIdentification.from_json(record["answer"])
        except TimeoutError:
            raise NodeError("it has stopped answering") from None
        except (ValueError, KeyError, TypeError):
            raise NodeError(_NOT_A_NODE) from None
        # Another node may have taken the address since its state was heard.
        if (theirs, answer.snapshot) != (str(Part(*part)), search.snapshot):
            raise NodeError(f"it answered for part {theirs} of snapshot {answer.snapshot}")
        return answer

    async def _send(self, request: httpx.Request) -> httpx.Response:
        try:
            response = await self._client.send(request)
        except (httpx.ConnectError, ssl.SSLError) as error:
            raise NodeError(f"cannot connect ({error})") from None
        except (httpx.HTTPError, OSError):
            raise NodeError("the connection broke") from None
        if (status := response.status_code) == 200:
            return response
        cause, refusal = f"status {status}", None
        with suppress(ValueError, KeyError, TypeError):
            problem = response.json()
            cause += f", {problem['error']}"
            refusal = Refusal(status, problem["error"], problem["code"])
        raise NodeError(_CAUSES.get(status, cause), refusal)


async def _chunks(body: IO[bytes], size: int) -> AsyncIterator[bytes]:
    """By offset, because every part is sent the same file at once."""
    for offset in range(0, size, _CHUNK_BYTES):
        yield os.pread(body.fileno(), _CHUNK_BYTES, offset)
        await asyncio.sleep(0)  # A fast reader must not keep the loop from other requests.


def _checked_url(text: str) -> str:
    try:
        url = httpx.URL(text)
    except httpx.InvalidURL:
        url = httpx.URL()
    if url.userinfo:
        raise UsageError(f"the URL of node {url.host} has a user name, but nodes take the token")
    is_http = url.scheme in ("http", "https") and 0 < (url.port or 80) < 1 << 16
    if not is_http or not url.host or url.query or url.fragment:
        raise UsageError(f"a node's URL is like http://host:8000, not {text!r}")
    return text.rstrip("/")


class Uncovered(Refusal):
    """The nodes cannot give a whole answer. `summary` names no address."""

    def __init__(self, summary: str, details: Iterable[str]) -> None:
        self.summary, listed = summary, _some_of(details, "; ")
        super().__init__(503, f"{summary}: {listed}" if listed else summary)


def nodes_by_part(nodes: Sequence[RemoteNode]) -> dict[Part, list[RemoteNode]]:
    """The nodes that are up and warm."""
    by_part = defaultdict(list)
    for node in nodes:
        if node.state and not node.trouble:
            by_part[node.state.part].append(node)
    return dict(by_part)


def whole(nodes: Sequence[RemoteNode], snapshot: SnapshotId, ours: Opened) -> list[Part]:
    """The parts to ask for an answer from this snapshot, or raises `Uncovered`."""
    states = {node.url: node.state for node in nodes if node.state and not node.trouble}
    troubles = [f"{node.url}: {node.trouble}" for node in nodes if node.trouble]
    if not states:
        raise Uncovered("no node is available", troubles)
    if len(counts := {state.part.of: url for url, state in states.items()}) > 1:
        details = (f"{url} has {count}" for count, url in counts.items())
        raise Uncovered("the nodes disagree on the number of parts", details)
    if odd := [f"{url} has {s.scheme}" for url, s in states.items() if s.scheme != ours.scheme]:
        raise Uncovered(f"a node's scheme is not the front's {ours.scheme}", odd)
    (count,) = counts
    # A part is called what its nodes call it, even those that are down now.
    named = {node.state.part: node.state.part for node in nodes if node.state}
    parts = [named.get(part := Part(number, count), part) for number in range(count)]
    served = {state.part for state in states.values() if not state.failure(snapshot)}
    if missing := [part for part in parts if part not in served]:
        unopened = [
            f"{url}: cannot open snapshot {snapshot}: {state.failure(snapshot)}"
            for url, state in states.items()
            if state.part in missing
        ]
        summary = f"part {_some_of(map(str, missing), ', ')} has no node"
        raise Uncovered(summary, unopened + troubles)
    return parts


def best(nodes: Iterable[RemoteNode], snapshot: SnapshotId) -> RemoteNode | None:
    """The least busy of those that have the snapshot open, or else of those that have to wait."""

    def rank(node: RemoteNode) -> tuple[bool, int, float]:
        return not node.has_open(snapshot), node.load, random.random()

    return min(nodes, key=rank, default=None)


def _some_of(texts: Iterable[str], separator: str) -> str:
    listed = list(texts)
    more = f" and {len(listed) - _MOST_NAMED} more" if len(listed) > _MOST_NAMED else ""
    return separator.join(listed[:_MOST_NAMED]) + more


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
        replicas = nodes_by_part(self._nodes)
        for part in parts:
            if not any(node.has_open(self.snapshot) for node in replicas[part]):
                return f"part {part} is not yet ready with snapshot {self.snapshot}"
        return None

    async def answer(self, job: LookupTask, upload: BinaryIO | None = None) -> Reply:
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
        return whole(self._nodes, self.snapshot, opened)

    @contextmanager
    def _naming(self, snapshot: SnapshotId) -> Iterator[None]:
        """Has the nodes keep a snapshot open meanwhile."""
        self._named[snapshot] += 1
        try:
            yield
        finally:
            self._named -= Counter([snapshot])

    async def _ask_every_part(
        self, job: LookupTask, decoded: dict[str, Any], body: IO[bytes]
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
                    untried = {*nodes_by_part(self._nodes).get(part, ())} - {*asked.values()}
                    free = (node for node in untried if node.has_idle_worker or not waiting)
                    if node := best(free, search.snapshot_id):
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
        for part, nodes in nodes_by_part(self._nodes).items():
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
