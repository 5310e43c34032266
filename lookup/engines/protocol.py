"""The protocol between a catalog and the search engine of one scheme."""

from dataclasses import dataclass, field
from typing import Protocol, Self

from earmark.schemas.errors import UsageError
from earmark.schemas.fingerprint import Fingerprint, Floats
from earmark.schemas.results import DEFAULT_FALSE_MATCH_RATE, Effort


@dataclass(frozen=True)
class SearchOptions:
    effort: Effort = Effort.NORMAL
    false_match_rate: float = DEFAULT_FALSE_MATCH_RATE
    """The accepted chance that a query of unknown audio gets a match."""
    live: bool = False
    """Report each play within seconds of its end. The rate then holds for each hour of input."""
    ignored_track: int = -1
    """The track key of a track that `contrast` is not to find, as when it is itself the query."""
    finds_edits: bool = True
    """Whether `contrast` also finds a track that is reversed, shifted in frequency or in pieces."""

    @classmethod
    def checked(cls, effort: Effort | str, false_match_rate: float, *, live: bool = False) -> Self:
        """Options from a user's arguments."""
        if effort not in list(Effort):
            raise UsageError(f"unknown effort {effort!r}; choose from {', '.join(Effort)}")
        if not 0 < false_match_rate < 1:
            raise UsageError(f"a false-match rate lies between 0 and 1, not at {false_match_rate}")
        return cls(Effort(effort), false_match_rate, live)


@dataclass(frozen=True)
class Play:
    """A verified stretch of one track in the query. Times are seconds."""

    track_key: int
    query_start: float
    query_end: float
    track_start: float
    track_end: float
    score: float
    confidence: float
    tempo: float = 1.0
    pitch_cents: float = 0.0
    merit: float = 0.0
    """What the engine ranks plays by; higher is better."""
    agreement: bytes = field(default=b"", repr=False)
    """What tells whether the play is an echo of one that another part of the catalog finds."""
    reversed: bool = False


class Search(Protocol):
    """One query, of any length, in bounded memory."""

    def feed(self, samples: Floats) -> list[Play]:
        """Take the next mono samples at the scheme's rate. A live search returns ended plays."""

    def under_way(self) -> list[Play]:
        """The plays that have not ended, as far as they have got, if the engine follows any."""

    def finish(self) -> list[Play]:
        """The plays not yet returned, best first."""


class Engine(Protocol):
    """Searches one scheme's shards of one snapshot. Threads may share it."""

    @property
    def shortest_seconds(self) -> float:
        """Queries shorter than this cannot match."""

    def search(self, options: SearchOptions) -> Search: ...

    def search_fingerprint(self, fingerprint: Fingerprint, options: SearchOptions) -> list[Play]:
        """Search with a stored fingerprint in place of audio; best first."""
