"""From a query's probes to alignments with tracks, and from those that hold to plays.

The papers' distances count what unrelated clips share too: a held chord, a spectral tilt, one
tempo. So *evidence* counts only the changes in a hash, and only as far as they are independent.
"""

import heapq
import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from itertools import islice, product
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from earmark.catalog.format.shard import AnnoyForest, LshTables, Shard
from earmark.hashing.schemes.dsp.framing import running_sums
from earmark.hashing.schemes.papers.base import PaperScheme, QueryHash, sliced
from earmark.schemas.fingerprint import Fingerprint, Floats, IndexEntries

NEIGHBOURS = 16
SEARCHED = 512
"""The items that Annoy inspects for one probe in one shard."""
_CROWDED_BUCKET = 1024
_CROWDED_WORD = 64
_CANDIDATES = 16
_STRETCHED_CANDIDATES = 6
_CANDIDATES_A_TRACK = 3
_SHORTLIST = 2048

HIT = np.dtype([("shard", "i4"), ("track", "i4"), ("frame", "i8"), ("lead", "i8"), ("votes", "f4")])
"""A probe at query `frame` found the track's frame that is `lead` greater."""

VOTED_STEP = 0.02
"""The spacing of the tempos at which hits vote. A fit covers the gaps between them."""
LEAST_CHANGE = 0.004
"""Closer to 1 than this, the search at the query's own tempo follows the drift."""
_FIRST_REACH_SECONDS = 2.5
_DISTINCT_DRIFT_SECONDS = 0.025
_SLOPES = np.linspace(-1, 1, 9)

_ALIGNMENTS_A_SQUARE_SECOND = 100
_CLOSEST_CORRELATION = 0.99
_BURST_SECONDS = 0.5
_TINY = np.float32(1e-12)

_DRIFT = 0.05
"""How much faster or slower than the stretches that make it up a play may run."""
_COVERED = 0.6


@dataclass(frozen=True)
class Candidate:
    shard: int
    track: int
    """A position in the shard's tracks."""
    lead: int
    """Track frame minus query frame."""
    tempo: float = 1.0
    frame: int = 0
    """The query frame at which the lead holds. At a tempo of 1 it holds everywhere."""
    votes: float = field(default=0.0, compare=False)

    def lead_at(self, frame: int) -> float:
        return self.lead + (self.tempo - 1) * (frame - self.frame)


def find_hits(
    scheme: PaperScheme, shards: Sequence[Shard], probes: IndexEntries, frames: NDArray[np.int64]
) -> NDArray[np.void]:
    """Look the probes up in every shard. `frames` are those of the query where they start."""
    parts = [np.empty(0, HIT)]
    for number, shard in enumerate(shards if len(probes.frames) else ()):
        if isinstance(shard.index, LshTables):
            probe, found, votes = _lsh_hits(shard.index, probes.words)
        else:
            assert shard.index
            probe, found, votes = _annoy_hits(shard.index, probes.words)
        tracks = shard.track_of(found)
        found = found - shard.track_starts[tracks]
        if scheme.shuffles:
            for track in np.unique(tracks):
                length = int(shard.track_starts[track + 1] - shard.track_starts[track])
                found[tracks == track] = scheme.entry_frames(found[tracks == track], length)
        hits = np.empty(len(found), HIT)
        hits["shard"], hits["track"], hits["votes"] = number, tracks, votes
        hits["frame"] = frames[probe]
        hits["lead"] = found - hits["frame"]
        parts.append(hits[shard.live[tracks]])
    return np.concatenate(parts)


def _lsh_hits(
    index: LshTables, words: NDArray[np.uint32]
) -> tuple[NDArray[np.intp], NDArray[np.int64], Floats]:
    """`LshTables.frames_under` for all words at once. A common word gets a weak vote, or none."""
    tables = np.tile(np.arange(words.shape[1]), len(words))
    prefixes = words.ravel().astype(np.int64) >> 32 - index.bucket_bits - index.tag_bits
    buckets, tags = prefixes >> index.tag_bits, prefixes & (1 << index.tag_bits) - 1
    starts = index.directory[tables, buckets].astype(np.int64)
    sizes = index.directory[tables, buckets + 1] - starts
    sizes[sizes > _CROWDED_BUCKET] = 0
    word = np.repeat(np.arange(len(sizes)), sizes)
    places = np.arange(len(word)) + (starts - running_sums(sizes)[:-1])[word]
    postings = index.postings[tables[word], places].astype(np.int64)
    tagged = postings >> index.frame_bits == tags[word]
    word, frames = word[tagged], postings[tagged] & (1 << index.frame_bits) - 1
    shared = np.bincount(word)[word]
    rare = shared <= _CROWDED_WORD
    return word[rare] // words.shape[1], frames[rare], shared[rare].astype(np.float32) ** -0.5


def _annoy_hits(
    index: AnnoyForest, vectors: Floats
) -> tuple[NDArray[np.intp], NDArray[np.int64], Floats]:
    found = [index.nearest_frames(vector, NEIGHBOURS, SEARCHED) for vector in vectors]
    sizes = np.array([len(frames) for frames in found])
    probe = np.repeat(np.arange(len(found)), sizes)
    ranks = np.arange(len(probe)) - running_sums(sizes)[probe]
    return probe, np.concatenate(found).astype(np.int64), 1 / (1 + ranks.astype(np.float32))


def best_candidates(hits: NDArray[np.void], tolerance: int) -> list[Candidate]:
    """The leads with most votes within `tolerance` frames, a few from each track at most."""
    return _distinct(_by_votes(hits, tolerance, 1.0), tolerance, _CANDIDATES)


def stretched_candidates(
    hits_by_tempo: dict[float, NDArray[np.void]], tolerance: int
) -> list[Candidate]:
    """The same for leads that grow or shrink along the query, as they do at another tempo."""
    lists = (_by_votes(hits, tolerance, tempo) for tempo, hits in hits_by_tempo.items())
    ranked = heapq.merge(*lists, key=lambda candidate: -candidate.votes)
    return _distinct(ranked, tolerance, _STRETCHED_CANDIDATES)


def _by_votes(hits: NDArray[np.void], tolerance: int, tempo: float) -> Iterator[Candidate]:
    if not len(hits):
        return
    leads = hits["lead"] - np.rint((tempo - 1) * hits["frame"]).astype(np.int64)
    order = np.lexsort((leads, hits["track"], hits["shard"]))
    hits, leads = hits[order], leads[order]
    other_track = (np.diff(hits["track"]) != 0) | (np.diff(hits["shard"]) != 0)
    # On this one axis, hits are within `tolerance` of each other only if their leads are.
    places = running_sums(np.where(other_track, tolerance + 1, np.diff(leads)))
    sums = running_sums(hits["votes"].astype(np.float64))
    firsts = np.flatnonzero(np.diff(places, prepend=-1))
    spans = [
        (
            np.searchsorted(places, places[firsts] - reach),
            np.searchsorted(places, places[firsts] + reach, "right"),
        )
        for reach in (tolerance, tolerance // 2, 0)
    ]
    votes = np.sum([sums[end] - sums[start] for start, end in spans], axis=0)
    for best in np.argsort(-votes)[:_SHORTLIST]:
        hit, voters = firsts[best], hits[spans[0][0][best] : spans[0][1][best]]
        frame = 0 if tempo == 1 else int(np.average(voters["frame"], weights=voters["votes"]))
        lead = round(leads[hit] + (tempo - 1) * frame)
        shard, track = int(hits["shard"][hit]), int(hits["track"][hit])
        yield Candidate(shard, track, lead, tempo, frame, float(votes[best]))


def _distinct(ranked: Iterable[Candidate], tolerance: int, count: int) -> list[Candidate]:
    chosen: list[Candidate] = []
    for one in islice(ranked, _SHORTLIST):
        rivals = [other for other in chosen if (other.shard, other.track) == (one.shard, one.track)]
        if len(rivals) < _CANDIDATES_A_TRACK and all(
            abs(other.lead_at(one.frame) - one.lead) > 2 * tolerance for other in rivals
        ):
            chosen.append(one)
            if len(chosen) == count:
                break
    return chosen


def voted_tempos(scheme: PaperScheme) -> dict[float, list[float]]:
    """By each tempo at which the index is probed, the other tempos that its hits vote for.

    A probe is short enough to find its item when it is 3% off.
    """
    widest = scheme.widest_tempo_change
    probed, steps = (1.0, 1 - 2 * widest / 3, 1 + 2 * widest / 3), int(widest / VOTED_STEP)
    served: dict[float, list[float]] = {1.0: []}
    for step in (*range(-steps, 0), *range(1, steps + 1)):
        tempo = 1 + step * VOTED_STEP
        served.setdefault(min(probed, key=lambda other: abs(other - tempo)), []).append(tempo)
    return served


def fit_line(
    scheme: PaperScheme,
    ours: Floats,
    theirs: Floats,
    pivot: int,
    place: float,
    tempo: float,
    tolerance: int,
) -> tuple[float, float]:
    """The frame of `theirs` at frame `pivot` of `ours`, and the tempo, at which they agree best.

    Each round sees twice as far from the pivot, and so can halve the range of tempos.
    """
    reach, spread = round(_FIRST_REACH_SECONDS / scheme.frame_seconds), VOTED_STEP
    padded = np.pad(theirs, ((1, 1), (0, 0)))
    while True:
        frames = np.arange(max(pivot - reach, 0), min(pivot + reach, len(ours)))
        tempos = np.clip(tempo + spread * _SLOPES, *_limits(scheme))
        places = place + tolerance * np.linspace(-1, 1, 5)
        lines = places[:, None, None] + tempos[:, None] * (frames - pivot)
        met = padded.take(np.rint(lines).astype(np.intp) + 1, axis=0, mode="clip")
        scores = met.reshape(len(places), len(tempos), -1) @ ours[frames].ravel()
        best_place, best_tempo = np.unravel_index(scores.argmax(), scores.shape)
        place, tempo = float(places[best_place]), float(tempos[best_tempo])
        if len(frames) == len(ours):
            return place, tempo
        reach, spread, tolerance = 2 * reach, spread / 2, max(tolerance // 2, 1)


def log_tempos(scheme: PaperScheme, frames: int) -> float:
    """The log of the number of distinct tempos that a stretch this long could have been given."""
    drift = 2 * scheme.widest_tempo_change * frames * scheme.frame_seconds
    return math.log1p(drift / _DISTINCT_DRIFT_SECONDS)


def _limits(scheme: PaperScheme) -> tuple[float, float]:
    widest = scheme.widest_tempo_change + VOTED_STEP / 2
    return 1 - widest, 1 + widest


def changes(scheme: PaperScheme, fingerprint: Fingerprint) -> Floats:
    """(frames, features): the hash less its trend, at an even level, and zero where inactive."""
    active = fingerprint.active.astype(np.float32)[:, None]
    levels = scheme.levels(fingerprint.values) * active
    if scheme.trend_seconds is None:
        return np.asarray(levels, np.float32)
    reach = max(round(scheme.trend_seconds / scheme.frame_seconds / 2), 2)
    trend = _local_sums(levels, reach) / np.maximum(_local_sums(active, reach), 1)
    moves = (levels - trend) * active
    if scheme.kind == "vectors":
        moves /= np.sqrt(np.mean(moves**2 + 1e-4 * levels**2, axis=0)) + _TINY
    # One loud onset must not outweigh everything else.
    power = _local_sums(np.vecdot(moves, moves)[:, None], reach)
    return np.asarray(moves / np.sqrt(power + 0.1 * power.mean() + 1e-2), np.float32)


def _local_sums(values: Floats, reach: int) -> Floats:
    sums, frames = running_sums(values), np.arange(len(values))
    return np.asarray(
        sums[np.minimum(frames + reach + 1, len(values))] - sums[np.maximum(frames - reach, 0)]
    )


def agreeing_stretch(first: Floats, second: Floats, floor: float) -> tuple[int, int]:
    """The run of frames over which the correlation of changes exceeds `floor` by most."""
    power = (np.vecdot(first, first) + np.vecdot(second, second)) / 2
    gains = running_sums((np.vecdot(first, second) - floor * power).astype(np.float64))
    end = int(np.argmax(gains - np.minimum.accumulate(gains)))
    return end - int(np.argmin(gains[end::-1])), end


def evidence(scheme: PaperScheme, first: Floats, second: Floats) -> float:
    """Minus the log of the chance that one alignment of unrelated audio correlates so well."""
    scale = float(np.vdot(first, first)) * float(np.vdot(second, second))
    if scale <= 0:
        return 0.0
    correlation = float(np.vdot(first, second)) / math.sqrt(scale)
    correlation = min(max(correlation, 0), _CLOSEST_CORRELATION)
    # Bartlett's variance of a correlation, raised when both sides move in the same few places.
    spectra = [np.abs(np.fft.fft(side, axis=0, norm="forward")) ** 2 for side in (first, second)]
    variance = len(first) ** 2 * float(np.vdot(*spectra)) / scale
    variance /= 1 + correlation**2  # Spectra that agree are rough in the same places.
    reach = max(round(_BURST_SECONDS / scheme.frame_seconds / 2), 1)
    ours, theirs = (_local_sums(np.vecdot(side, side), reach) for side in (first, second))
    variance *= max(float(np.mean(ours * theirs) / (ours.mean() * theirs.mean())), 1)
    if variance <= 0:
        return 0.0
    if scheme.trend_seconds is not None:
        variance *= _redundancy(first, second)
    return -math.log1p(-(correlation**2)) / (2 * variance * scheme.evidence_scale)


def _redundancy(first: Floats, second: Floats) -> float:
    """How many features count as one independent feature, being correlated on both sides."""
    shared = (first.T @ first) * (second.T @ second)
    return max(float(shared.sum() / shared.trace()), 1)


def log_trials(catalog_seconds: float, query_seconds: float) -> float:
    """The log of the number of distinct alignments that a search could have chosen."""
    return math.log(_ALIGNMENTS_A_SQUARE_SECOND * max(catalog_seconds, 1) * max(query_seconds, 1))


def confidence(found: float, trials: float) -> float:
    """1 minus the chance that the best of e ** `trials` unrelated alignments reaches `found`."""
    return math.exp(-math.exp(min(trials - found, 50)))


@dataclass(frozen=True)
class AgreeingWindow:
    """Query frames that pass the paper's test against the track's frames that are `lead` later."""

    start: int
    end: int
    lead: int
    evidence: float
    correlation: float
    distance: float
    tempo: float = 1.0
    """At any other tempo, `lead` holds at `start` only."""

    @property
    def fit(self) -> float:
        return (self.end - self.start) * self.correlation

    def lead_at(self, frame: int) -> int:
        return self.lead + round((self.tempo - 1) * (frame - self.start))


class _Side(NamedTuple):
    frames: Fingerprint
    changes: Floats


class AlignmentChecker:
    """Verifies candidates against the window of a query that starts at its frame `first`."""

    def __init__(
        self, window: QueryHash, first: int, fewest_frames: int, tolerance: int, *, calibrated: bool
    ) -> None:
        scheme = self._scheme = window.scheme
        # Only `mclt` has a calibrated threshold that is wider than its paper's.
        wider = calibrated and scheme.widest_threshold > scheme.threshold
        self._also_under = scheme.widest_threshold if wider else 0.0
        self._window, self._first = window, first
        self._fewest, self._tolerance = fewest_frames, tolerance
        self._steady = [self._side(reading) for reading in window.steady_readings()]

    def stretches(self, shard: Shard, candidate: Candidate, earliest: int) -> list[AgreeingWindow]:
        """What agrees from query frame `earliest` on, at the best alignment near this one."""
        stored, first = shard.fingerprint(candidate.track), self._first
        earliest = max(earliest - first, 0)
        if candidate.tempo == 1:
            found = self._near(self._steady, stored, candidate.lead + first, earliest)
        else:
            found = self._at_another_tempo(stored, candidate, earliest)
        return [
            replace(one, start=one.start + first, end=one.end + first, lead=one.lead - first)
            for one in found
        ]

    def _side(self, frames: Fingerprint) -> _Side:
        return _Side(frames, changes(self._scheme, frames))

    def _track_side(self, stored: Fingerprint, low: int, high: int) -> _Side:
        places = self._scheme.stored_positions(np.arange(low, high), len(stored))
        return self._side(Fingerprint(stored.values[places], stored.active[places]))

    def _at_another_tempo(
        self, stored: Fingerprint, candidate: Candidate, earliest: int
    ) -> list[AgreeingWindow]:
        """Fits the tempo, verifies the window as read at that tempo, and maps the frames back."""
        size = len(self._window)
        pivot = min(max(candidate.frame - self._first, 0), size - 1)
        place = self._first + pivot + candidate.lead_at(self._first + pivot)
        fastest = candidate.tempo + 2 * VOTED_STEP
        low = max(int(place - fastest * pivot) - self._tolerance, 0)
        high = min(int(place + fastest * (size - pivot)) + self._tolerance, len(stored))
        if high - low < self._fewest:
            return []
        sides = self._steady[0].changes, self._track_side(stored, low, high).changes
        place, tempo = fit_line(
            self._scheme, *sides, pivot, place - low, candidate.tempo, self._tolerance
        )
        if abs(tempo - 1) < LEAST_CHANGE:
            return []
        opening = low + place - tempo * pivot
        lead = math.ceil(opening)
        phase = (lead - opening) / tempo
        reading = self._side(self._window.reading(tempo, phase))
        found = []
        for one in self._near([reading], stored, lead, math.ceil(earliest * tempo)):
            start, last = (round(phase + frame / tempo) for frame in (one.start, one.end - 1))
            # Unrelated audio had as many more chances to agree as there were tempos to choose from.
            left = max(one.evidence - log_tempos(self._scheme, last - start), 0)
            lead = one.start + one.lead - start
            found.append(
                replace(one, start=start, end=last + 1, lead=lead, evidence=left, tempo=tempo)
            )
        return found

    def _near(
        self, readings: list[_Side], stored: Fingerprint, lead: int, earliest: int
    ) -> list[AgreeingWindow]:
        """With the reading, and the lead within the tolerance of this one, that agree best."""
        size, tolerance = len(readings[0].frames), self._tolerance
        low = max(earliest + lead - tolerance, 0)
        high = min(size + lead + tolerance, len(stored))
        if high - low < self._fewest:
            return []
        theirs = self._track_side(stored, low, high)

        def overlap(shift: int) -> tuple[int, int]:
            start = max(earliest, -shift)
            return start, max(min(size, high - low - shift), start)

        def agreement(choice: tuple[_Side, int]) -> float:
            ours, shift = choice
            start, end = overlap(shift)
            other = theirs.changes[start + shift : end + shift]
            return float(np.vdot(ours.changes[start:end], other))

        shifts = range(lead - low - tolerance, lead - low + tolerance + 1)
        ours, shift = max(product(readings, shifts), key=agreement)
        found = self._within(ours, theirs, shift, *overlap(shift))
        return [AgreeingWindow(start, end, shift + low, *scores) for start, end, *scores in found]

    def _within(
        self, query: _Side, track: _Side, shift: int, low: int, high: int
    ) -> Iterator[tuple[int, int, float, float, float]]:
        """The best stretch between two frames, then the best on either side of it."""
        if high - low < self._fewest:
            return
        first, second = query.changes[low:high], track.changes[low + shift : high + shift]
        start, end = agreeing_stretch(first, second, self._scheme.agreement_floor)
        first, second, start, end = first[start:end], second[start:end], low + start, low + end
        ours = sliced(query.frames, start, end)
        other = sliced(track.frames, start + shift, end + shift)
        both = ours.active & other.active
        if both.sum() < self._fewest:
            return
        compared = ours.values[both], other.values[both]
        distance = float(self._scheme.distance(*compared))
        if distance < self._also_under or self._scheme.accepts(*compared):
            scale = np.sqrt(np.vdot(first, first) * np.vdot(second, second))
            correlation = float(np.vdot(first, second) / scale)
            yield start, end, evidence(self._scheme, first, second), correlation, distance
        yield from self._within(query, track, shift, low, start)
        yield from self._within(query, track, shift, end, high)


@dataclass
class OpenPlay:
    """Times are query frames; a lead added to one gives the track's frame."""

    shard: int
    track: int
    start: int
    end: int
    first_lead: int
    last_lead: int
    evidence: float
    """That of its best window."""
    fit: float
    """Frames times their correlation, which tells the best of a loop's repeats."""
    best: AgreeingWindow
    """The one stretch that fits best."""

    @classmethod
    def of(cls, shard: int, track: int, found: AgreeingWindow) -> Self:
        leads = found.lead, found.lead_at(found.end)
        return cls(shard, track, found.start, found.end, *leads, found.evidence, found.fit, found)

    def takes(self, found: AgreeingWindow, tolerance: int, gap: int, drift_frames: int) -> bool:
        """Whether the stretch goes on from this play, after a gap of at most `gap` frames."""
        if found.start > self.end + gap or found.end < self.start - gap:
            return False
        growth = max(found.end - self.end, self.start - found.start, 0)
        drift = _DRIFT * min(growth, drift_frames)
        at_start = found.lead_at(self.start) - self.first_lead
        at_end = found.lead_at(self.end) - self.last_lead
        nearest = at_start if found.start < self.start else at_end
        return abs(nearest) <= tolerance + drift or at_end == 0

    def extend(self, found: AgreeingWindow, gap: int) -> None:
        if found.tempo == 1 and self.best.tempo != 1 and found.fit < self.best.fit / 2:
            return  # A piece of a play at another tempo, which would bend its line.
        self.best = max(self.best, found, key=lambda stretch: stretch.fit)
        if found is self.best and found.tempo != 1:
            # Its line places the ends better than did the pieces found at the query's own tempo.
            if found.start < self.start + gap:
                self.first_lead = found.lead_at(self.start)
            if found.end > self.end - gap:
                self.last_lead = found.lead_at(self.end)
        growth = max(found.end - self.end, 0) + max(self.start - found.start, 0)
        if found.start < self.start:
            self.start, self.first_lead = found.start, found.lead
        if found.end > self.end:
            self.end, self.last_lead = found.end, found.lead_at(found.end)
        self.fit += growth * found.correlation
        self.evidence = max(self.evidence, found.evidence)


def without_repeats(plays: list[OpenPlay], span_frames: int) -> list[OpenPlay]:
    """Drop each play that better plays of the same track mostly cover, as in looped music."""
    kept: list[OpenPlay] = []
    for play in sorted(plays, key=lambda play: -play.fit):
        covered = sum(
            max(min(play.end, other.end) + span_frames - max(play.start, other.start), 0)
            for other in kept
            if (other.shard, other.track) == (play.shard, play.track)
        )
        if covered < _COVERED * (play.end + span_frames - play.start):
            kept.append(play)
    return kept
