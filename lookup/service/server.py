"""Running the service."""

import asyncio
import math
import os
import re
import signal
import socket
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager

import uvicorn
import uvloop

from earmark.catalog.format.track_keys import Part
from earmark.lookup.engines.protocol import SearchOptions
from earmark.lookup.filter.policy import Policy, PolicySource
from earmark.lookup.queries import KeySource, load_key
from earmark.lookup.service.nodes.front import Front
from earmark.lookup.service.nodes.node import Node
from earmark.lookup.service.settings import TOKEN_VARIABLE, ServiceLimits
from earmark.lookup.service.supervisor import Supervisor
from earmark.lookup.service.web.app import create_app
from earmark.lookup.service.web.lookups import is_loopback, log_to_stderr
from earmark.lookup.service.worker import Setup
from earmark.schemas.errors import EarmarkError, UsageError
from earmark.schemas.results import DEFAULT_FALSE_MATCH_RATE, Effort
from earmark.storage.locations import open_store

_START_PATIENCE_SECONDS = 15
_DRAIN_SECONDS = 25
# Longer than most load balancers keep an idle connection, so that they close it first.
_KEEP_ALIVE_SECONDS = 75


def serve(
    catalog: str | os.PathLike[str],
    *,
    host: str = "127.0.0.1",
    port: int = 8000,
    token: str | None = None,
    policy: PolicySource | None = None,
    scheme: str | None = None,
    key: KeySource | None = None,
    effort: Effort | str = Effort.NORMAL,
    false_match_rate: float = DEFAULT_FALSE_MATCH_RATE,
    limits: ServiceLimits | None = None,
    poll_seconds: float = 2,
    part: str | None = None,
    nodes: Sequence[str] = (),
    keep: str | os.PathLike[str] | None = None,
    on_listening: Callable[[str], None] | None = None,
    stop: threading.Event | None = None,
) -> None:
    """Answer HTTP requests about a catalog until SIGTERM, Ctrl-C or `stop`.

    Each request gets a JSON line on stderr, or in the handlers of the logger `earmark.requests`.

    Args:
        catalog: The catalog's folder or bucket URL.
        host: The address to listen on. Any but loopback needs a token.
        port: 0 takes a free one.
        token: The bearer token that clients must send. Default: EARMARK_TOKEN.
        policy: The rules of `/v1/filter`: a `Policy`, or the path or URL of a file to follow.
        scheme: Which of the catalog's schemes to search.
        key: The secret key of a keyed catalog, or its file.
        effort: How hard `/v1/identify` searches, unless a request says otherwise.
        false_match_rate: The accepted chance of a false match in `/v1/identify`.
        limits: The number of workers, and what a request may cost.
        poll_seconds: How often to look for a new snapshot or policy.
        part: "I/N" makes it a node, which holds one of N shares of the tracks. N/N is 0/N.
        nodes: The nodes' URLs make it their front, which sends them `token` and needs no `key`.
        keep: A folder or prefix that gets each upload's fingerprints, for `ingest(uploads=True)`.
            A front then needs `key`.
        on_listening: Called with the URL once the port is open.
        stop: Set it to finish the running requests and return.

    Example:
        earmark.serve("catalog", port=0, on_listening=print)
    """
    token = _checked_token(token)
    if not token and not is_loopback(host):
        raise UsageError(
            f"serving on {host!r} needs a bearer token: set {TOKEN_VARIABLE} or give --token-file"
        )
    if not 0 < poll_seconds < math.inf:
        raise UsageError(f"poll_seconds is a number above 0, not {poll_seconds}")
    if part is not None and nodes:
        raise UsageError("a service is a node (--part) or a front (--node), not both")
    if part is not None and keep is not None:
        raise UsageError("a node sees no whole upload: give --keep to the front")
    search = SearchOptions.checked(effort, false_match_rate)
    setup = Setup(
        location=os.fspath(catalog),
        scheme=scheme,
        key=None if nodes and keep is None else load_key(key),
        effort=search.effort,
        false_match_rate=search.false_match_rate,
        limits=limits or ServiceLimits(),
        part=None if part is None else Part.parse(part),
        is_front=bool(nodes),
        keep=None if keep is None else open_store(keep).url,
    )
    supervisor: Supervisor
    policy = Policy() if policy is None else policy
    if nodes:
        urls = [nodes] if isinstance(nodes, str) else nodes
        supervisor = Front(setup, policy, poll_seconds, urls, token)
    else:
        supervisor = (Node if setup.part else Supervisor)(setup, policy, poll_seconds)
    stop = stop or threading.Event()
    log_to_stderr()
    with (
        _bind_listener(host, port) as listener,
        _handling(signal.SIGTERM, stop.set),
        _handling(signal.SIGHUP, supervisor.policy.read_soon),
    ):
        address = f"[{host}]" if ":" in host else host
        url = f"http://{address}:{listener.getsockname()[1]}"
        try:
            uvloop.run(
                _run(supervisor, token, listener, stop, lambda: on_listening and on_listening(url))
            )
        finally:
            supervisor.close()


async def _run(
    supervisor: Supervisor,
    token: str | None,
    listener: socket.socket,
    stop: threading.Event,
    announce: Callable[[], object],
) -> None:
    maintenance = asyncio.create_task(supervisor.maintain())

    async def until(condition: Callable[[], bool]) -> None:
        while not (condition() or stop.is_set() or maintenance.done()):
            await asyncio.sleep(0.05)

    await asyncio.sleep(0.01)  # The workers start while the routes are built.
    config = uvicorn.Config(
        create_app(supervisor, token),
        ws="none",
        lifespan="off",
        log_config=None,
        access_log=False,
        proxy_headers=False,
        server_header=False,
        timeout_keep_alive=_KEEP_ALIVE_SECONDS,
        timeout_graceful_shutdown=_DRAIN_SECONDS,
    )
    server, loop = uvicorn.Server(config), asyncio.get_running_loop()
    # Wait for the workers, but not so long that a slow download fails health checks.
    deadline = loop.time() + _START_PATIENCE_SECONDS
    await until(lambda: supervisor.started.is_set() or loop.time() > deadline)
    if not (stop.is_set() or maintenance.done()):
        serving = asyncio.create_task(server.serve([listener]))
        await until(lambda: server.started or serving.done())
        announce()
        await until(serving.done)
        server.should_exit = True
        await serving
    if maintenance.done():
        maintenance.result()


def _checked_token(token: str | None) -> str | None:
    if token is None and not (token := os.getenv(TOKEN_VARIABLE)):
        return None
    if not re.fullmatch("[!-~]+", token.strip()):
        raise UsageError("a token is one line of ASCII letters, digits and signs, without spaces")
    return token.strip()


def _bind_listener(host: str, port: int) -> socket.socket:
    if not 0 <= port < 1 << 16:
        raise UsageError(f"a port lies between 0 and 65535, not at {port}")
    # The event loop turns Nagle's delay off only on sockets that name TCP as their protocol.
    family = socket.AF_INET6 if ":" in host else socket.AF_INET
    listener = socket.socket(family, socket.SOCK_STREAM, socket.IPPROTO_TCP)
    try:
        listener.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        listener.bind((host, port))
    except OSError as error:
        listener.close()
        raise EarmarkError(f"cannot listen on {host} port {port}: {error.strerror}") from None
    return listener


@contextmanager
def _handling(number: signal.Signals, action: Callable[[], None]) -> Iterator[None]:
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    before = signal.signal(number, lambda *_: action())
    try:
        yield
    finally:
        signal.signal(number, before)
