"""The inside of a worker process: it decodes and searches, one request at a time.

A second thread opens new snapshots meanwhile, and ends the process when the server is gone.
"""

from __future__ import annotations

import io
import json
import os
import pickle
import signal
import socket
import threading
import traceback
from collections.abc import Callable
from contextlib import suppress
from typing import Any, BinaryIO, TypeAlias

import numpy as np

from earmark.hashing.audio.reader import Limits
from earmark.lookup.filter.upload import filter_upload
from earmark.lookup.searcher import Catalog
from earmark.lookup.service.messages import LENGTH, REPLY, TAKEN, Control, Job, Setup
from earmark.lookup.soundness import check_track_tables
from earmark.schemas.errors import AudioError, EarmarkError, InputError

_Answer: TypeAlias = tuple[int, str, dict[str, Any]]
_WARM_UP_SECONDS = 4


def main(jobs_descriptor: int, control_descriptor: int) -> None:
    # A service manager signals every process at once; the server needs us while it drains.
    signal.signal(signal.SIGTERM, signal.SIG_IGN)
    jobs, control = socket.socket(fileno=jobs_descriptor), socket.socket(fileno=control_descriptor)
    worker = _Worker(_receive(control)[0])
    _send(control, (200, "", {}))
    threading.Thread(target=_answer_forever, args=(control, worker.control), daemon=True).start()
    _answer_forever(jobs, worker.run)


class _Worker:
    def __init__(self, setup: Setup) -> None:
        self._setup = setup
        self._limits = Limits(setup.limits.max_bytes, setup.limits.max_seconds)
        self._catalogs: dict[int, Catalog] = {}

    def control(self, message: Control, _: BinaryIO | None) -> _Answer:
        number = message.snapshot
        if message.action == "keep":
            self._catalogs = {number: self._catalogs[number]}
        elif number not in self._catalogs:
            try:
                self._catalogs = {**self._catalogs, number: self._open(number)}
            except (EarmarkError, OSError) as error:
                return 500, "error", {"error": str(error), "kind": type(error).__name__}
        return 200, "", {}

    def _open(self, number: int) -> Catalog:
        setup = self._setup
        catalog = Catalog(setup.location, scheme=setup.scheme, key=setup.key, snapshot=number)
        check_track_tables(catalog)
        if not self._catalogs:
            _warm_up(catalog)
        return catalog

    def run(self, message: tuple[Job, int, bytes], file: BinaryIO | None) -> _Answer:
        job, number, content = message
        catalogs = self._catalogs  # A `keep` can overtake a job.
        catalog = catalogs.get(number) or next(iter(catalogs.values()))
        if job.action == "track":
            return _describe_track(catalog, job.name)
        upload, setup = file or io.BytesIO(content), self._setup
        if job.action == "filter":
            verdict = filter_upload(
                catalog, upload, setup.policy, name=job.name, limits=self._limits
            )
            return 422 if verdict.error else 200, verdict.decision, verdict.to_json()
        try:
            found = catalog.identify(
                upload,
                name=job.name,
                effort=job.effort or setup.effort,
                false_match_rate=setup.false_match_rate,
                limits=self._limits,
            )
        except (AudioError, InputError) as error:
            return 422, "error", {"query": job.name, "matches": [], "error": str(error)}
        return 200, "match" if found.matches else "none", found.to_json()


def _describe_track(catalog: Catalog, track_id: str) -> _Answer:
    if (track := catalog.track(track_id)) is None:
        return 404, "", {"error": f"{track_id}: no such track in snapshot {catalog.snapshot}"}
    record = {"track": track.id, "seconds": round(track.seconds, 3), "metadata": track.metadata}
    return 200, "", {**record, "snapshot": catalog.snapshot}


def _warm_up(catalog: Catalog) -> None:
    """Load the compiled code of a miss and of a hit, so that no request waits for it."""
    rate = catalog.scheme.sample_rate
    noise = np.random.default_rng(0).uniform(-0.5, 0.5, _WARM_UP_SECONDS * rate)
    catalog.identify(noise.astype(np.float32), sample_rate=rate)
    frames = round(_WARM_UP_SECONDS / catalog.scheme.frame_seconds)
    for shard in catalog.reader.shards(catalog.scheme.name)[:1]:
        catalog.identify_fingerprint(shard.fingerprint(0, 0, frames), name="warm-up")


def _answer_forever(
    channel: socket.socket, answer: Callable[[Any, BinaryIO | None], _Answer]
) -> None:
    with suppress(ConnectionError):
        while True:
            message, file = _receive(channel)
            try:
                reply = answer(message, file)
            except Exception:  # noqa: BLE001
                traceback.print_exc()
                reply = 500, "error", {"error": "internal error; the service's log has the cause"}
            if file:
                file.close()
            _send(channel, reply)
    os._exit(0)


def _receive(channel: socket.socket) -> tuple[Any, BinaryIO | None]:
    header, descriptors, _, _ = socket.recv_fds(channel, LENGTH.size, 1)
    content = bytearray(LENGTH.unpack(header)[0] if header else 0)
    missing = memoryview(content)
    while missing and (count := channel.recv_into(missing)):
        missing = missing[count:]
    if missing or not header:
        os._exit(0)
    channel.sendall(TAKEN)
    return pickle.loads(content), os.fdopen(descriptors[0], "rb") if descriptors else None


def _send(channel: socket.socket, answer: _Answer) -> None:
    status, outcome, record = answer
    body = json.dumps(record, allow_nan=False).encode()
    channel.sendall(REPLY.pack(status, outcome.encode(), len(body)) + body)
