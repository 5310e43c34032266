"""What the server has its worker processes do.

A worker handles strangers' files, so the server accepts only plain data from these functions.
They import the decoders and the search themselves, which keeps 100 MB out of the server.
"""

from __future__ import annotations

import json
import signal
import traceback
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, BinaryIO, Literal, TypeAlias

import numpy as np

from earmark.lookup.filter.policy import Policy
from earmark.lookup.service.settings import ServiceLimits
from earmark.schemas.errors import AudioError, EarmarkError, InputError, UsageError
from earmark.schemas.results import Effort

if TYPE_CHECKING:
    from earmark.hashing.keys import Key
    from earmark.lookup.searcher import Catalog

_WARM_UP_SECONDS = 4
Reply: TypeAlias = tuple[int, str, bytes]
"""The HTTP status, the outcome for the metrics, and the JSON body."""


@dataclass(frozen=True)
class Setup:
    """What every worker is told once, as it starts."""

    location: str
    scheme: str | None
    key: Key | None = field(repr=False)
    policy: Policy
    effort: Effort
    false_match_rate: float
    limits: ServiceLimits


@dataclass(frozen=True)
class Job:
    action: Literal["identify", "filter", "track"]
    name: str
    """What the answer calls the upload, or the id of the track."""
    effort: Effort | None = None


_setup: Setup
# By snapshot. Replaced whole and never changed in place, because two threads use it.
_catalogs: dict[int, Catalog] = {}


def configure(setup: Setup) -> None:
    global _setup
    _setup = setup
    # A service manager signals every process at once, but the server needs workers to drain.
    signal.signal(signal.SIGTERM, signal.SIG_IGN)


def open_snapshot(number: int) -> tuple[str, bool] | None:
    """Opens it beside the one in use, or returns why not and whether that is a usage error."""
    from earmark.lookup.searcher import Catalog
    from earmark.lookup.soundness import check_track_tables

    global _catalogs
    if number not in _catalogs:
        try:
            opened = Catalog(_setup.location, scheme=_setup.scheme, key=_setup.key, snapshot=number)
            check_track_tables(opened)
            if not _catalogs:
                _warm_up(opened)
        except (EarmarkError, OSError) as error:
            return str(error), isinstance(error, UsageError)
        _catalogs = {**_catalogs, number: opened}
    return None


def keep_only_snapshot(number: int) -> None:
    global _catalogs
    _catalogs = {number: _catalogs[number]}


def answer(upload: BinaryIO, job: Job, snapshot: int) -> Reply:
    catalogs = _catalogs  # `snapshot` may have been dropped while the job was on its way.
    try:
        return _answer(upload, job, catalogs.get(snapshot) or next(iter(catalogs.values())))
    except MemoryError:
        raise  # The pool reports it, and the worker is replaced.
    except Exception:  # noqa: BLE001
        traceback.print_exc()
        return _reply(500, "error", {"error": "internal error; the service's log has the cause"})


def _answer(upload: BinaryIO, job: Job, catalog: Catalog) -> Reply:
    from earmark.hashing.audio.reader import Limits
    from earmark.lookup.filter.upload import filter_upload

    if job.action == "track":
        return _describe_track(catalog, job.name)
    limits = Limits(_setup.limits.max_bytes, _setup.limits.max_seconds)
    if job.action == "filter":
        verdict = filter_upload(catalog, upload, _setup.policy, name=job.name, limits=limits)
        return _reply(422 if verdict.error else 200, verdict.decision, verdict.to_json())
    effort, rate = job.effort or _setup.effort, _setup.false_match_rate
    try:
        found = catalog.identify(
            upload, name=job.name, effort=effort, false_match_rate=rate, limits=limits
        )
    except (AudioError, InputError) as error:
        return _reply(422, "error", {"query": job.name, "matches": [], "error": str(error)})
    return _reply(200, "match" if found.matches else "none", found.to_json())


def _describe_track(catalog: Catalog, track_id: str) -> Reply:
    snapshot = catalog.snapshot
    if (track := catalog.track(track_id)) is None:
        return _reply(404, "", {"error": f"{track_id}: no such track in snapshot {snapshot}"})
    record = {"track": track.id, "seconds": round(track.seconds, 3), "metadata": track.metadata}
    return _reply(200, "", {**record, "snapshot": snapshot})


def _reply(status: int, outcome: str, record: dict[str, Any]) -> Reply:
    return status, str(outcome), json.dumps(record, allow_nan=False).encode()


def _warm_up(catalog: Catalog) -> None:
    """Load the compiled code of a miss and of a hit, so that no request waits for it."""
    rate = catalog.scheme.sample_rate
    noise = np.random.default_rng(0).uniform(-0.5, 0.5, _WARM_UP_SECONDS * rate)
    catalog.identify(noise.astype(np.float32), sample_rate=rate)
    frames = round(_WARM_UP_SECONDS / catalog.scheme.frame_seconds)
    for shard in catalog.reader.shards(catalog.scheme.name)[:1]:
        catalog.identify_fingerprint(shard.fingerprint(0, 0, frames), name="warm-up")
