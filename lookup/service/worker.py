"""What the server has its worker processes do.

A worker handles strangers' files, so the server accepts only plain data from these functions.
They import the decoders and the search themselves, which keeps 100 MB out of the server.
"""

from __future__ import annotations

import json
import signal
import traceback
from collections.abc import Callable, Collection
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, BinaryIO, Literal, NamedTuple, TypeAlias

from earmark.catalog.format.track_keys import Part
from earmark.hashing.audio.source import Limits
from earmark.lookup.filter.policy import Policy
from earmark.lookup.service.settings import INTERNAL_ERROR, ServiceLimits
from earmark.schemas import errors
from earmark.schemas.results import Effort, Identification
from earmark.schemas.snapshot import SnapshotId
from earmark.storage.store import name_to_text

if TYPE_CHECKING:
    from earmark.catalog.reader import CatalogReader
    from earmark.hashing.keys import Key
    from earmark.hashing.schemes.registry import Scheme
    from earmark.lookup.searcher import Catalog

Reply: TypeAlias = tuple[int, str, bytes]
"""The HTTP status, the outcome for the metrics, and the body: JSON, or an excerpt's WAV."""
_EXPANSION = 4
"""How many times `max_bytes` an upload's archives may expand to, in `TMPDIR`."""


@dataclass(frozen=True)
class Setup:
    """What every worker is told once, as it starts."""

    location: str
    scheme: str | None
    key: Key | None = field(repr=False)
    effort: Effort
    false_match_rate: float
    limits: ServiceLimits
    part: Part | None = None
    """Set in a node."""
    is_front: bool = False
    keep: str | None = None
    """Where each upload's fingerprints go."""

    def reading_limits(self) -> Limits:
        most = self.limits.max_bytes
        return Limits(most, self.limits.max_seconds, max_expanded_bytes=_EXPANSION * most)

    def search_options(self, job: LookupTask) -> tuple[Effort, float]:
        """The effort and the false-match rate."""
        return job.effort or self.effort, job.false_match_rate or self.false_match_rate


@dataclass(frozen=True)
class LookupTask:
    action: Literal["identify", "filter", "track", "excerpt"]
    name: str
    """What the answer calls the upload, or the id of the track."""
    effort: Effort | None = None
    false_match_rate: float | None = None
    stretch: tuple[int, float, float] = (0, 0, 0)
    """Of an excerpt: which of the upload's sounds, and the seconds at which it starts and ends."""
    context: dict[str, str] = field(default_factory=dict)


class Opened(NamedTuple):
    """What the server learns of a snapshot that a worker has opened."""

    scheme: str
    sample_rate: int
    warnings: list[str]


class Held(NamedTuple):
    """An open snapshot, inside a worker."""

    reader: CatalogReader
    scheme: Scheme
    catalog: Catalog | None
    """None in a front, which opens no index."""


setup: Setup
# By snapshot. Replaced whole and never changed in place, because two threads use it.
held: dict[SnapshotId, Held] = {}


def configure(given: Setup) -> None:
    global setup
    setup = given
    # A service manager signals every process at once, but the server needs workers to drain.
    signal.signal(signal.SIGTERM, signal.SIG_IGN)
    signal.signal(signal.SIGHUP, signal.SIG_IGN)


def open_snapshot(snapshot: SnapshotId) -> tuple[Literal["opened", "usage", "failed"], Any]:
    """Opens and warms it beside those in use. Returns the fields of `Opened`, or why not."""
    from earmark.lookup.service.warm_up import warm_up

    global held
    try:
        reader, scheme, catalog = opened = held.get(snapshot) or _open(snapshot)
        if catalog:
            catalog.reader.check_track_tables()
            warm_up(catalog)
    except (errors.EarmarkError, OSError) as error:
        return "usage" if isinstance(error, errors.UsageError) else "failed", str(error)
    index, part, warnings = reader.snapshot.index(scheme.name), setup.part, []
    if index and part and not part.is_efficient(index):
        warnings.append(
            f"the index is not laid out for {part.of} parts, so this node also holds and probes "
            f"other parts' tracks; `earmark reindex --parts {part.of}` mends that"
        )
    held = {**held, snapshot: opened}
    return "opened", (scheme.name, scheme.sample_rate, warnings)


def _open(snapshot: SnapshotId) -> Held:
    from earmark.catalog.reader import CatalogReader
    from earmark.hashing.schemes.registry import restore_scheme
    from earmark.lookup.searcher import Catalog, CatalogPart, chosen_scheme

    if setup.is_front:
        reader = CatalogReader.open(setup.location, snapshot)
        reader.snapshot.require_kind(name_to_text(reader.location), uploads=False)
        if setup.keep:
            restore_scheme(chosen_scheme(reader, setup.scheme), setup.key, reader.location)
        # Otherwise a front hashes nothing, and the sample rate does not depend on the key.
        keyless = replace(chosen_scheme(reader, setup.scheme), key_id=None)
        return Held(reader, restore_scheme(keyless, None, reader.location), None)
    options: dict[str, Any] = {"scheme": setup.scheme, "key": setup.key, "snapshot": snapshot}
    catalog = (
        CatalogPart(setup.location, setup.part, **options)
        if setup.part
        else Catalog(setup.location, **options)
    )
    return Held(catalog.reader, catalog.scheme, catalog)


def close_snapshots(snapshots: Collection[SnapshotId]) -> None:
    global held
    held = {snapshot: one for snapshot, one in held.items() if snapshot not in snapshots}


def check_names(policy: Policy, snapshot: SnapshotId) -> list[str]:
    from earmark.lookup.filter.upload import unknown_names

    return unknown_names(policy, held_or_newest(snapshot).reader)


def held_or_newest(snapshot: SnapshotId) -> Held:
    """A job's snapshot may have been closed while the job was on its way."""
    now = held
    return now.get(snapshot) or now[max(now)]


def guarded(upload: BinaryIO, function: Callable[..., Reply], *arguments: Any) -> Reply:
    """Runs a job, so that a bug in it costs no worker."""
    try:
        return function(upload, *arguments)
    except MemoryError:
        raise  # The pool reports it, and the worker is replaced.
    except Exception:  # noqa: BLE001
        traceback.print_exc()
        return reply(500, "error", {"error": INTERNAL_ERROR})


def answer(upload: BinaryIO, job: LookupTask, snapshot: SnapshotId) -> Reply:
    from earmark.lookup.recordings import excerpt_as_wav

    reader, _, catalog = held_or_newest(snapshot)
    if job.action == "track":
        return _describe_track(reader, job.name)
    limits = setup.reading_limits()
    effort, rate = setup.search_options(job)
    try:
        if job.action == "excerpt":
            return 200, "", excerpt_as_wav(upload, job.name, *job.stretch, limits)
        assert catalog
        found = catalog.identify(
            upload, name=job.name, effort=effort, false_match_rate=rate, limits=limits
        )
    except (errors.AudioError, errors.InputError) as error:
        return reply_to_unreadable(job, error)
    except (errors.StoreError, OSError) as error:  # A full TMPDIR is not the upload's fault.
        cause = getattr(error, "strerror", None) or "its storage failed"
        return reply(503, "error", {"error": f"this server cannot search now: {cause}"})
    return reply_with(found)


def fingerprint(upload: BinaryIO, name: str, checked: int, context: dict[str, str]) -> Reply:
    """The file that `--keep` writes. `checked` is the snapshot that the upload was searched in."""
    from earmark.lookup.hash_query import hash_upload

    try:
        record = hash_upload(upload, name, setup.key, setup.reading_limits()).to_json()
    except (errors.AudioError, errors.InputError, OSError) as error:
        return reply(422, "error", {"error": str(error)})
    record["upload"] |= {"checked": checked}
    return reply(200, "", record | {"context": context})


def reply_with(found: Identification) -> Reply:
    return reply(200, "match" if found.matches else "none", found.to_json())


def reply_to_unreadable(job: LookupTask, error: Exception) -> Reply:
    code = "over_limit" if isinstance(error, errors.AudioLimitError) else "unreadable"
    record: dict[str, Any] = {"query": job.name, "matches": [], "error": str(error), "code": code}
    return reply(422, "error", record)


def _describe_track(reader: CatalogReader, track_id: str) -> Reply:
    snapshot = reader.number
    if (track := reader.track(track_id)) is None:
        return reply(404, "", {"error": f"{track_id}: no such track in snapshot {snapshot}"})
    record = {"track": track.id, "seconds": round(track.seconds, 3), "metadata": track.metadata}
    return reply(200, "", {**record, "snapshot": snapshot})


def reply(status: int, outcome: str, record: dict[str, Any]) -> Reply:
    return status, str(outcome), json.dumps(record, allow_nan=False).encode()
