"""What every step of an ingest is told, and what the steps tell each other."""

import logging
import os
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from datetime import UTC, date, datetime
from enum import Enum, auto
from functools import partial
from itertools import islice
from typing import NamedTuple

from earmark.catalog.commit import current_snapshot, join_lease, new_run, this_process
from earmark.catalog.format.files import WORK_FOLDER, FileWriter
from earmark.catalog.format.track_keys import TrackKeyRange
from earmark.hashing.audio.file_kinds import is_skipped
from earmark.hashing.schemes.registry import DEFAULT_SCHEME, identity, load_scheme, restore_scheme
from earmark.pipelines.index.rounds import Stamp
from earmark.pipelines.index.staging import RowEdit, Staged, leftovers, work_prefix
from earmark.pipelines.runtime.worker import Job, Packed
from earmark.pipelines.sources.source import ReadOptions, SourceObject
from earmark.schemas.errors import StoreError, UsageError
from earmark.schemas.fingerprint import SchemeIdentity
from earmark.schemas.snapshot import FORMAT_VERSION, UPGRADED_SCHEME, FileRef, Snapshot
from earmark.schemas.tables import TrackRow
from earmark.storage.locations import open_store
from earmark.storage.store import Store, name_to_text, together

_FILES_LOOKED_AT = 10_000
# Ingest tries any unknown file, but a key or a script beside a catalog is no reason to refuse.
_AUDIO = (
    "3gp aac ac3 aif aifc aiff alac amr ape asf au avi bwf caf dff dsf dts eac3 flac m4a m4b m4v "
    "mka mkv mov mp2 mp3 mp4 mpc mpg oga ogg opus rf64 snd spx tak tta w64 wav wave webm wma wmv wv"
)
_AUDIO_SUFFIXES = tuple(f".{extension}" for extension in _AUDIO.split())

_NOTES_KEPT = 10
_REVIVALS_KEPT = 1000
_LOCAL_RANGE_BITS = 4
_CLUSTER_RANGE_BITS = 8


def check_new_catalog(store: Store, *, dry_run: bool) -> None:
    """Refuses a folder of audio, which `earmark ingest music/*` makes the second argument."""
    where = name_to_text(store.url)
    with suppress(StoreError):  # It may not exist yet. Any other trouble stops the first write.
        for info in islice(store.list(), _FILES_LOOKED_AT):
            if info.name.lower().endswith(_AUDIO_SUFFIXES) and not is_skipped(info.name):
                raise UsageError(
                    f"{where}: holds audio, such as {name_to_text(info.name)}, so no catalog is "
                    "started there; give one source, and then a new or empty folder for the catalog"
                )
    verb = "would create" if dry_run else "creating"
    logging.getLogger("earmark.ingest").info("%s a new catalog at %s", verb, where)


@dataclass(frozen=True)
class IngestOptions:
    source_name: str
    source_location: str
    """What messages call the source."""
    reading: ReadOptions
    prune: bool = False
    force: bool = False
    dry_run: bool = False
    retry_rejected: bool = False
    upgrade: bool = False
    reread: bool = False
    id_prefix: str = ""
    uploads: bool = False
    replaces: tuple[str, ...] = ()
    """Sources whose tracks and claims become this one's."""
    command: tuple[str, ...] = ()
    """The command's arguments for this run, less its source's names. Empty for rows."""

    def __post_init__(self) -> None:
        if self.reread and (self.prune or self.retry_rejected or self.upgrade or self.replaces):
            raise UsageError(
                "--reread only replaces fingerprints: give --prune, --retry-rejected, --replaces "
                "and --upgrade to a run without it"
            )

    def work_prefix(self, schemes: Iterable[SchemeIdentity]) -> str:
        """A reread has its own, so that the nights between its attempts leave its work alone."""
        return work_prefix(self.source_name + "\0reread" * self.reread, schemes)


def source_names(given: Sequence[str]) -> tuple[str, ...]:
    """A source without a name goes by its whole location, so a relative path stands for both."""
    names = [given] if isinstance(given, str) else [os.fspath(one) for one in given]
    paths = [os.path.abspath(name) for name in names if name and "://" not in name]
    return tuple(map(name_to_text, dict.fromkeys([*names, *paths])))


@dataclass(frozen=True)
class IngestPlan:
    """All that is settled when the pipeline is built."""

    store: Store
    run: str
    options: IngestOptions
    asked: tuple[SchemeIdentity, ...]
    default: SchemeIdentity
    upgraded: SchemeIdentity | None
    """In an upgrade, the new version of the scheme that has one."""
    range_bits: int
    """Ids are compared with the catalog in 2 ** range_bits ranges."""
    since: int
    """The snapshot that was the latest then."""
    built_in: tuple[str | None, int] | None = field(default_factory=this_process)
    """The process that built a graph whose steps take the lease; None if its driver holds that."""
    today: date = field(default_factory=lambda: datetime.now(UTC).date())

    @classmethod
    def checked(
        cls,
        catalog: str | os.PathLike[str],
        schemes: Sequence[str],
        options: IngestOptions,
        job: Job,
    ) -> "IngestPlan":
        """Refuses an unknown scheme, a wrong key or a newer format before any job starts."""
        store, key = open_store(catalog), job.driver.key
        names = [schemes] if isinstance(schemes, str) else dict.fromkeys(schemes)
        asked = tuple(identity(load_scheme(name, key)) for name in names)
        latest = current_snapshot(store, create=not options.reread)
        latest.require_kind(name_to_text(store.url), uploads=options.uploads)
        if options.uploads and set(names) - {DEFAULT_SCHEME}:
            raise UsageError(f"uploads are kept with the scheme {DEFAULT_SCHEME} alone")
        if not latest.number:
            check_new_catalog(store, dry_run=options.dry_run)
        if options.reread and not all(latest.index(scheme.name) for scheme in asked):
            raise UsageError("--reread adds no scheme: give --scheme to a run without it")
        for index in latest.schemes:
            restore_scheme(index.identity, key, name_to_text(store.url))
        default = asked[0] if asked else identity(load_scheme(DEFAULT_SCHEME, key))
        upgraded = identity(load_scheme(UPGRADED_SCHEME, key)) if options.upgrade else None
        bits = max(_LOCAL_RANGE_BITS if job.local else _CLUSTER_RANGE_BITS, latest.partition_bits)
        return cls(store, new_run(), options, asked, default, upgraded, bits, latest.number)

    @property
    def files(self) -> FileWriter:
        return FileWriter(self.store, self.run)

    def begin(self) -> "tuple[Attempt, Snapshot]":
        """Starts on the latest snapshot. Any number of workers may do so."""
        latest, since = partial(current_snapshot, self.store, create=True), self.since
        if self.built_in and not self.options.dry_run:
            since = join_lease(self.store, self.run, "ingest", latest().number, self.built_in)
        # Only under the lease is a snapshot safe from gc.
        base, any_staged = together(latest, lambda: any(leftovers(self.store, f"{WORK_FOLDER}/")))
        base.require_kind(name_to_text(self.store.url), uploads=self.options.uploads)
        version = FORMAT_VERSION if self.options.upgrade else base.format_version
        new = (scheme for scheme in self.asked if not base.index(scheme.name))
        schemes = (*(self._kept(index.identity) for index in base.schemes), *new) or (self.default,)
        if version == 1:
            schemes = tuple(scheme.without_anchors() for scheme in schemes)
        prefix = self.options.work_prefix(schemes)
        resuming = any_staged and any(leftovers(self.store, prefix))
        return Attempt(base.number, since, version, schemes, prefix, resuming), base

    def _kept(self, stored: SchemeIdentity) -> SchemeIdentity:
        newer = self.upgraded
        return newer if newer and newer.without_anchors().same_as(stored) else stored


class Attempt(NamedTuple):
    """One try at following a snapshot."""

    base: int
    since: int
    """If the run has committed already, its snapshot comes after this one."""
    format_version: int
    schemes: tuple[SchemeIdentity, ...]
    """The catalog's, then the new ones."""
    work_prefix: str
    resuming: bool
    """Whether there are staged files to reuse."""


class Other(Enum):
    """How another source's track stands to this source."""

    SHARED = auto()  # This source lists its id too.
    ABSENT = auto()  # This source does not list it.
    ABSENT_OWNED = auto()  # It is absent, the other owns it, and no prune of ours sees to it.
    IN_FOLDER = auto()  # The other source is a folder that holds its file.
    OVERRULED = auto()  # This source's change to it had no effect.


@dataclass
class Tally:
    """Counts under the names of `IngestReport`'s fields, and the first few warnings.

    Other counts serve the guards: the tracks that the source lists (`owned`), the files that
    may not be read (`denied`), those that `crashed` a decoder for the first time or that it
    `survived`, and those that were read and found the `same`. `undigested` ones have to be hashed
    to be compared.
    """

    counts: Counter[str] = field(default_factory=Counter)
    audio_seconds: float = 0.0
    notes: list[str] = field(default_factory=list)
    revivals: list[str] = field(default_factory=list)
    """Warnings that the others must not crowd out."""
    warned: list[str] = field(default_factory=list)
    """What the decoder said of the first few tracks that were stored."""
    others: Counter[tuple[str, Other]] = field(default_factory=Counter)
    """By another source's name, how many of its tracks are of each kind."""
    examples: dict[str, str] = field(default_factory=dict)
    """One case of each count that has a message of its own."""

    def add(self, name: str, note: str | None = None) -> None:
        self.counts[name] += 1
        if note and len(self.notes) < _NOTES_KEPT:
            self.notes.append(note)

    def add_overruled(self, ruling: "Ruling") -> None:
        if ruling.overruled_by:
            self.others[ruling.overruled_by, Other.OVERRULED] += 1

    def add_example(self, name: str, example: str) -> None:
        self.counts[name] += 1
        self.examples.setdefault(name, example)

    @classmethod
    def total(cls, tallies: "Iterable[Tally]") -> "Tally":
        total = cls()
        for tally in tallies:
            total.counts.update(tally.counts)
            total.audio_seconds += tally.audio_seconds
            total.notes = sorted(total.notes + tally.notes)[:_NOTES_KEPT]
            total.warned = sorted(total.warned + tally.warned)[:_NOTES_KEPT]
            total.others.update(tally.others)
            total.examples = tally.examples | total.examples
            if tally.revivals:
                total.revivals = sorted(total.revivals + tally.revivals)[:_REVIVALS_KEPT]
        return total


class Read(NamedTuple):
    """An object to hash."""

    track: TrackRow
    """The row that it will have, but for what decoding tells."""
    schemes: tuple[str, ...]
    outcome: str
    """What to count if it decodes."""
    crashes: int = 0
    """In how many earlier runs this version has crashed its decoder."""
    taken_down: Mapping[bytes | str, str] = {}
    """The ids of taken-down files of this size: by digest, or by version if they have none."""

    @property
    def item(self) -> SourceObject:
        return SourceObject(self.track.id, self.track.uri, self.track.size, self.track.version)


class Ruling(NamedTuple):
    """What to do about a listed object."""

    outcome: str = ""
    """What to count, unless there is a `read`."""
    edits: tuple[RowEdit, ...] = ()
    note: str | None = None
    read: Read | None = None
    overruled_by: str | None = None
    """The track's owner, if what this source says of the track has no effect because of it."""


class Check(NamedTuple):
    """An object that may hold a track's audio. Only its content can tell."""

    item: SourceObject
    track: TrackRow
    if_same: Ruling
    if_different: Ruling
    by_fingerprint: bool
    """Whether to hash it. Otherwise its bytes are compared with those of the track's file."""
    stored: Mapping[str, int] = {}
    """By scheme, the checksum of the track's fingerprint."""


class Pending(NamedTuple):
    work: Read | Check
    leftover: str | None = None
    """The staged file of another run that has its result."""


class SavedListing(NamedTuple):
    """A range's objects, kept so that they can be compared again if another writer comes first."""

    number: int
    file: FileRef
    skipped: int


@dataclass(frozen=True)
class Batch:
    """The work that ends in one staged file."""

    attempt: Attempt
    stamp: Stamp
    keys: TrackKeyRange
    pending: Packed[Pending]
    edits: Packed[RowEdit]
    largest: int = 0
    tally: Tally = field(default_factory=Tally)
    listing: SavedListing | None = None
    """In the first batch of a range, if the range has anything to commit."""
    listed: bytes = b""
    """The content of that file. It is written with the batch, where many are written at once."""


@dataclass(frozen=True)
class Hashed:
    attempt: Attempt
    stamp: Stamp
    staged: Staged | None
    tally: Tally
    listing: SavedListing | None
