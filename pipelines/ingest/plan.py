"""What every step of an ingest is told, and what the steps tell each other."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import NamedTuple

from earmark.catalog.commit import Transaction
from earmark.catalog.format.track_keys import TrackKeyRange
from earmark.hashing.audio.reader import Limits
from earmark.pipelines.index.staging import Change, work_prefix
from earmark.pipelines.runtime.worker import Packed
from earmark.pipelines.sources.source import Source
from earmark.schemas.fingerprint import SchemeIdentity
from earmark.schemas.tables import TrackRow

_NOTES_KEPT = 10


@dataclass(frozen=True)
class IngestOptions:
    source: Source
    source_name: str
    key_file: str | None
    """A path or URL. The key itself never enters the graph."""
    prune: bool
    force: bool
    dry_run: bool
    retry_rejected: bool
    limits: Limits
    stall_seconds: float


@dataclass(frozen=True)
class IngestPlan:
    change: Transaction
    options: IngestOptions
    schemes: tuple[SchemeIdentity, ...]
    """The catalog's, then the new ones."""
    slice_bits: int
    """Ids are compared with the catalog in 2 ** slice_bits ranges, each within one partition."""
    resuming: bool
    """Whether another run has left staged files."""

    @property
    def work_prefix(self) -> str:
        return work_prefix(self.options.source_name, self.schemes)


@dataclass
class Tally:
    """Counts under the names of `IngestReport`'s fields, and the first few warnings."""

    counts: Counter[str] = field(default_factory=Counter)
    audio_seconds: float = 0.0
    notes: list[str] = field(default_factory=list)

    def add(self, name: str, note: str | None = None) -> None:
        self.counts[name] += 1
        if note and len(self.notes) < _NOTES_KEPT:
            self.notes.append(note)

    @classmethod
    def total(cls, tallies: Iterable[Tally]) -> Tally:
        total = cls()
        for tally in tallies:
            total.counts.update(tally.counts)
            total.audio_seconds += tally.audio_seconds
            total.notes = sorted(total.notes + tally.notes)[:_NOTES_KEPT]
        return total


class Read(NamedTuple):
    """An object to hash."""

    track: TrackRow
    """The row that it will have, but for what decoding tells."""
    schemes: tuple[str, ...]
    outcome: str
    """What to count if it decodes."""
    leftover: str | None = None
    """The staged file of another run that has its result."""


@dataclass(frozen=True)
class Batch:
    """The work that ends in one staged file."""

    keys: TrackKeyRange
    reads: Packed[Read]
    changes: Packed[Change]
    largest: int = 0
    tally: Tally = field(default_factory=Tally)
