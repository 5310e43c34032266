"""Reading a batch of objects into a staged file: hashing new audio, and checking known audio."""

import hashlib
import io
from collections import defaultdict
from collections.abc import Mapping, Sequence
from contextlib import suppress
from functools import cache, partial
from typing import TypeAlias

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from numpy.typing import NDArray

from earmark.catalog.format.files import FileWriter
from earmark.catalog.format.segments import read_fingerprints
from earmark.catalog.format.track_keys import TrackKeys, track_keys_of
from earmark.hashing.audio.source import Limits
from earmark.hashing.keys import Key
from earmark.isolation.child import CHUNK_BYTES
from earmark.isolation.pool import CrashError, LentFile
from earmark.pipelines.index.staging import Action, RowEdit, read_results, stage
from earmark.pipelines.ingest.hash_file import NotAudioError, hash_file, hash_kept
from earmark.pipelines.ingest.judge import crash_version
from earmark.pipelines.ingest.plan import Batch, Check, Hashed, IngestPlan, Pending, Read, Tally
from earmark.pipelines.runtime.worker import Worker
from earmark.pipelines.sources.source import (
    DecoderCrashError,
    SourceObject,
    cause_of,
    cost_of,
    is_unreadable,
    with_object,
)
from earmark.schemas.errors import AudioError, EarmarkError, NotFoundError, StoreError
from earmark.schemas.fingerprint import Fingerprint, SchemeIdentity
from earmark.schemas.snapshot import Snapshot, TableRef
from earmark.schemas.tables import TrackRow
from earmark.storage.store import text_to_name

DIGEST_BYTES = 16

_RATE = 44_100
_SECONDS = 5

_Outcome: TypeAlias = RowEdit | EarmarkError
"""Of an edit, only the fingerprints and the columns in `_FROM_THE_FILE` count."""

_WARNINGS_SHOWN = 3
_FROM_THE_FILE = (
    "seconds",
    "sample_rate",
    "channels",
    "codec",
    "tags",
    "warnings",
    "digest",
    "upload",
)


def checksum_of(fingerprint: Fingerprint) -> int:
    """Without the anchors, so that an upgrade makes no difference."""
    sha256 = hashlib.sha256(fingerprint.values.tobytes() + fingerprint.active.tobytes())
    return int.from_bytes(sha256.digest()[:8], signed=True)


class StoredChecksums:
    """Reads a fingerprint file only once. With `shared`, other workers use what this one read."""

    def __init__(self, files: FileWriter, base: Snapshot, *, shared: bool) -> None:
        self._files, self._base, self._shared = files, base, shared
        self._keys: dict[TableRef, TrackKeys] = {}
        self._checksums: dict[TableRef, NDArray[np.int64]] = {}

    def of(self, tracks: Sequence[TrackRow], turn: int) -> dict[int, dict[str, int]]:
        """By track key and scheme. Callers with different turns start on different files."""
        found: dict[int, dict[str, int]] = defaultdict(dict)
        for index in self._base.schemes:
            name, count = index.identity.name, len(index.segments)
            wanted = np.array([track.key for track in tracks if name in track.schemes], np.int64)
            for step in range(count):
                file = index.segments[(turn + step) % count].fingerprints
                if len(wanted) and self._may_hold(file, wanted):
                    rows = self._rows(file, index.identity)
                    rows = rows[np.isin(rows[:, 0], wanted)]
                    wanted = np.setdiff1d(wanted, rows[:, 0])
                    for key, checksum in rows.tolist():
                        found[key][name] = checksum
        return found

    def _may_hold(self, file: TableRef, wanted: TrackKeys) -> bool:
        """On a disk, one column can be read by itself. Damage shows when the whole file is."""
        if file not in self._keys and (path := self._files.store.local_path(file.name)):
            with suppress(OSError, pa.ArrowException), path.open("rb") as source:
                self._keys[file] = track_keys_of(pq.ParquetFile(source).read(["key"]))
        return file not in self._keys or bool(np.isin(self._keys[file], wanted).any())

    def _rows(self, file: TableRef, scheme: SchemeIdentity) -> NDArray[np.int64]:
        """A track key and a checksum in each."""
        store, note = self._files.store, f"runs/{self._files.run}-{file.sha256[:16]}.share"
        if file not in self._checksums and self._shared:
            with suppress(NotFoundError):
                self._checksums[file] = np.frombuffer(store.read(note), "<i8").reshape(-1, 2)
        if file not in self._checksums:
            stored = read_fingerprints(store, file, scheme)
            rows = np.array([(row.key, checksum_of(row.fingerprint)) for row in stored], "<i8")
            self._checksums[file] = rows
            if self._shared:
                store.write(note, rows.tobytes())
        return self._checksums[file]


class DigestedFile(LentFile):
    """Digests what a decoder reads of it in order, so that most files are fetched just once."""

    def __init__(self, lent: LentFile) -> None:
        super().__init__(lent.file, lent.size, lent.on_read)
        self._sha256, self._digested = hashlib.sha256(), 0

    def read(self, offset: int, count: int) -> bytes:
        content = super().read(offset, count)
        if offset <= self._digested < offset + count:
            self._sha256.update(memoryview(content)[self._digested - offset :])
            self._digested = offset + count
        return content

    def digest(self) -> bytes:
        """Reads whatever is left."""
        while left := self.size - self._digested:
            self.read(self._digested, min(left, CHUNK_BYTES))
        return self._sha256.digest()[:DIGEST_BYTES]


def check_health(
    worker: Worker, schemes: Sequence[SchemeIdentity], key: Key | None, stall_seconds: float
) -> None:
    """Fails the run, or on a cluster this worker's bundle, if good audio cannot be hashed here."""
    content = _good_audio()
    file, arguments = LentFile(io.BytesIO(content), len(content)), (schemes, key, Limits())
    try:
        worker.processes.call(
            hash_file, "health check", *arguments, file=file, stall_seconds=stall_seconds
        )
    except (CrashError, AudioError) as error:
        raise EarmarkError(
            f"this machine cannot hash even a few seconds of noise: {error}. No file is blamed. "
            "Check its memory, and that Numba's cache (NUMBA_CACHE_DIR) can be written"
        ) from None


@cache
def _good_audio() -> bytes:
    """Stereo FLAC, so that it takes the decoder, the downmix and the resampler, as music does."""
    import soundfile

    noise = np.random.default_rng(0).uniform(-0.3, 0.3, (_SECONDS * _RATE, 2))
    soundfile.write(sink := io.BytesIO(), noise, _RATE, format="FLAC")
    return sink.getvalue()


def hash_batch(plan: IngestPlan, worker: Worker, batch: Batch) -> Hashed:
    pending, attempt = list(batch.pending), batch.attempt
    if batch.listing:
        plan.store.write(batch.listing.file.name, batch.listed)
    key = (worker.driver.key or plan.options.reading.key()) if pending else None
    earlier = {
        (result.track.id, result.track.uri, result.track.version): result
        for name in {one.leftover for one in pending if one.leftover}
        for result in read_results(plan.store, name, attempt.schemes)
    }

    def settle(one: Pending) -> _Reading:
        item = one.work.item
        left = earlier.get((item.id, item.uri, item.version))
        reading = _Reading(plan, worker, attempt.schemes, key, item, left)
        reading.settle(one.work)
        return reading

    readings = worker.map(settle, pending)
    edits = [*batch.edits, *(edit for reading in readings for edit in reading.edits)]
    tally = Tally.total([batch.tally, *(reading.tally for reading in readings)])
    staged = stage(plan.files, attempt.work_prefix, batch.keys, edits) if edits else None
    return Hashed(attempt, batch.stamp, staged, tally, batch.listing)


class _Reading:
    """Of one object. `left` is what an earlier run made of it."""

    def __init__(
        self,
        plan: IngestPlan,
        worker: Worker,
        schemes: Sequence[SchemeIdentity],
        key: Key | None,
        item: SourceObject,
        left: RowEdit | None,
    ) -> None:
        self._plan, self._worker, self._schemes, self._key = plan, worker, schemes, key
        self._item, self._left = item, left
        self._passes = 0
        self.edits: list[RowEdit] = []
        self.tally = Tally()

    def settle(self, work: Read | Check) -> None:
        if isinstance(work, Read):
            self._record(work, self._hash(work.schemes))
        else:
            self._check(work)
        if not self._passes:
            self._worker.driver.advance(expected=-cost_of(self._item.size))

    def _check(self, check: Check) -> None:
        track, left, hashed = check.track, self._left, None
        found: TrackRow | EarmarkError | None
        if left and left.action is Action.CONFIRM and left.track.key == track.key:
            self.tally.counts.update(["reused", "survived"])
            found = left.track
        elif check.by_fingerprint:
            hashed = self._hash([scheme.name for scheme in self._schemes])
            found = _if_fingerprints_agree(check.stored, hashed)
        else:
            found = self._if_bytes_agree(track)
        if isinstance(found, EarmarkError):
            self._defer(found)
            return
        ruling = check.if_same if found else check.if_different
        self.tally.add_overruled(ruling)
        for edit in ruling.edits:
            is_row = edit.action is Action.RELABEL
            self.edits.append(_with_file(edit, found) if found and is_row else edit)
        if ruling.read:
            self._record(ruling.read, hashed or self._hash(ruling.read.schemes))
            return
        self.tally.add(ruling.outcome, ruling.note)
        if found:
            self.tally.add("same")
            file = found._replace(key=track.key, uri=self._item.uri, version=self._item.version)
            self.edits.append(RowEdit(Action.CONFIRM, file))

    def _if_bytes_agree(self, track: TrackRow) -> TrackRow | EarmarkError | None:
        if isinstance(ours := self._digest(self._item), EarmarkError):
            return ours
        tracks_file = SourceObject(track.id, track.uri, track.size, track.version)
        if isinstance(theirs := track.digest or self._digest(tracks_file), EarmarkError):
            return theirs
        return track._replace(digest=ours) if ours == theirs else None

    def _digest(self, item: SourceObject) -> bytes | EarmarkError:
        self._begin_pass()
        return with_object(self._worker, item, lambda file: DigestedFile(file).digest())

    def _begin_pass(self) -> None:
        """The progress report expects the object to be read once."""
        self._worker.driver.advance(expected=cost_of(self._item.size) if self._passes else 0)
        self._passes += 1

    def _hash(self, names: Sequence[str]) -> _Outcome:
        if outcome := self._reusable(names):
            self.tally.counts.update(["reused", "survived"])
            return outcome
        item, options = self._item, self._plan.options
        limits, stall = options.reading.limits, options.reading.stall_seconds
        schemes = [scheme for scheme in self._schemes if scheme.name in names]

        def hash_isolated(lent: LentFile) -> RowEdit:
            file, call = (
                DigestedFile(lent),
                partial(self._worker.processes.call, stall_seconds=stall),
            )
            if options.uploads:
                is_in_a_folder = item.metadata is None
                hashed = call(hash_kept, item.id, self._key, limits, is_in_a_folder, file=file)
            else:
                hashed = call(hash_file, item.id, schemes, self._key, limits, file=file)
            row = TrackRow(0, item.id, "", item.uri, item.size, item.version, digest=file.digest())
            return RowEdit(Action.PUT, row._replace(**hashed.columns), "", hashed.fingerprints)

        self._begin_pass()
        outcome = with_object(self._worker, item, hash_isolated)
        if isinstance(outcome, StoreError):
            return outcome
        self.tally.counts["bytes_read"] += item.size
        if isinstance(outcome, DecoderCrashError):
            check_health(self._worker, schemes, self._key, stall)
            return outcome
        self.tally.add("survived")
        if isinstance(outcome, RowEdit):
            self.tally.audio_seconds += outcome.track.seconds
        return outcome

    def _reusable(self, names: Sequence[str]) -> _Outcome | None:
        """A crash is staged under another version, and so is never found here."""
        left = self._left
        if left and left.action is Action.REJECT and not self._plan.options.retry_rejected:
            return AudioError(left.track.id, text_to_name(left.reason))
        if left and left.action is Action.PUT and set(names) <= set(left.fingerprints):
            self.tally.audio_seconds += left.track.seconds
            return left
        return None

    def _record(self, read: Read, outcome: _Outcome) -> None:
        if isinstance(outcome, StoreError):
            self._defer(outcome)
        elif isinstance(outcome, NotAudioError):
            self.tally.add("skipped")
        elif isinstance(outcome, EarmarkError):
            self._reject(read, outcome)
        else:
            fingerprints = {name: outcome.fingerprints[name] for name in read.schemes}
            put = RowEdit(Action.PUT, read.track, fingerprints=fingerprints)
            self.edits.append(_with_file(put, outcome.track))
            self.tally.add(read.outcome)
            if warnings := outcome.track.warnings:
                self.tally.counts["warned"] += 1
                self.tally.warned.append(
                    f"{read.track.id}: {'; '.join(warnings[:_WARNINGS_SHOWN])}"
                )
            known = read.taken_down
            if old_id := known.get(outcome.track.digest or b"") or known.get(read.track.version):
                self.tally.add("revived")
                self.tally.revivals.append(
                    f"{read.track.id}: this file was taken down as {old_id}, and is back under a "
                    "new id; `earmark remove` it again if the takedown still holds"
                )

    def _reject(self, read: Read, error: EarmarkError) -> None:
        options, reason = self._plan.options, cause_of(error).removeprefix(f"{read.track.id}: ")
        row = read.track if options.reread else read.track._replace(source=options.source_name)
        kept = "" if read.outcome == "added" else " (its old fingerprint is kept)"
        note, again = f"{row.id}: {reason}{kept}", False
        if isinstance(error, DecoderCrashError):
            row = row._replace(
                version=crash_version(row.version, read.crashes + 1, self._plan.today)
            )
            if not (again := read.crashes > 0):
                self.tally.add_example("crashed", note)
        self.tally.add("still_rejected" if again else "rejected", note)
        self.edits.append(RowEdit(Action.REJECT, row, reason))

    def _defer(self, error: EarmarkError) -> None:
        self.tally.add("deferred", str(error))
        if isinstance(error, DecoderCrashError):
            self.tally.add_example("crashed", str(error))
        elif isinstance(error, StoreError) and is_unreadable(error):
            self.tally.add_example("denied", str(error))


def _if_fingerprints_agree(
    stored: Mapping[str, int], hashed: _Outcome
) -> TrackRow | EarmarkError | None:
    """The file's row if they do, None if they do not, or the error that leaves it open."""
    if isinstance(hashed, EarmarkError):
        return hashed if isinstance(hashed, StoreError | DecoderCrashError) else None
    new = {name: checksum_of(one) for name, one in hashed.fingerprints.items() if name in stored}
    return hashed.track if new and new == stored else None


def _with_file(edit: RowEdit, file: TrackRow) -> RowEdit:
    columns = {name: getattr(file, name) for name in _FROM_THE_FILE}
    return edit._replace(track=edit.track._replace(**columns))
