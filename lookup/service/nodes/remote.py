"""One node, as a front sees it."""

from __future__ import annotations

import asyncio
import os
import ssl
from collections.abc import AsyncIterator, Collection
from contextlib import suppress
from typing import IO

import httpx

from earmark.catalog.format.parts import Part
from earmark.lookup.parts import PartialIdentification
from earmark.lookup.service.nodes.messages import PART_ROUTE, NodeState, PartSearch
from earmark.lookup.service.refusal import Refusal
from earmark.lookup.service.supervisor import log
from earmark.schemas.errors import UsageError
from earmark.schemas.snapshot import SnapshotId

_SILENCE_SECONDS = 5
"""A node that does not tell its state in this time has hung, or its machine has gone."""
_CHUNK_BYTES = 1 << 18
_CAUSES = {
    401: "it refuses the front's token",
    404: "it is not a node; start it with --part",
}
_NOT_A_NODE = "its answer is not that of a node of this release"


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
                request = self._client.build_request("GET", PART_ROUTE, params=named)
                self.state = NodeState.model_validate_json((await self._send(request)).content)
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
