"""The two questions that a match has to pass, and the fitted answer to each.

Is it chance? Chance matches are a Poisson process over all the alignments tried, with a rate that
falls exponentially in the square of the score, as a normal variable's does. The score is the
standard score times a fitted factor.

Is it a copy, or only alike? Music by one composer shares sounds and loops, and so agrees far beyond
chance, but less than the query's damage would allow. A logistic model gives the odds of a copy.

`python -m training score` fits both and saves them. `python -m benchmarks.strangers` checks them.
"""

import json
import math
from collections.abc import Iterable, Mapping
from dataclasses import asdict, dataclass
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from earmark.hashing.compiled import compiled, inner
from earmark.lookup.engines.contrast import tuning
from earmark.lookup.engines.contrast.codes import BITS, MUSIC_RMS, Words, popcount
from earmark.schemas.fingerprint import Floats
from earmark.schemas.results import DEFAULT_FALSE_MATCH_RATE

CLEAN_SIMILARITY = 0.8
"""That of a frame with its own signs: the mean size of a normal variable."""
_LOGISTIC_VARIANCE = 2.9
_CORRELATION_OF_SIGNS = np.sin(np.pi / 2 * (1 - np.arange(BITS + 1) / (BITS / 2)))

SHIPPED = Path(__file__).with_name("model.json")
SURE = 1e-10
"""The doubt below which the filter blocks, unless its policy says otherwise."""
_MOST_BY_CHANCE = 0.55
"""In the trials, hardly any run of unrelated audio had a higher peak, however short it was."""


class RunMeasures(NamedTuple):
    restored: bool
    """Whether the query's frames are the network's, and so say how well a copy should agree."""
    warped: bool
    """Whether the alignment was one of many that a change of tempo, pitch or order allows."""
    standard_score: float
    """The agreement over the spread that unrelated audio with the same repetitions would have."""
    share: float
    """The agreement over that expected of a copy. It is about a half for a likeness."""
    peak: float
    """The similarity of the closest frames. A copy has high ones, even under speech."""
    clarity: float
    """About 1 for clear music, and less under noise."""
    frames: float
    repeats: float
    """How many of the frames count as one independent frame."""
    unevenness: float
    """The spread of the similarity around what `share` predicts. Shared drum hits make it large."""
    coverage: float = 1.0
    """Below 1 for a short run around which query and track go on and disagree."""
    recurrence: float = 0.0
    """The agreement at the track's best other place, over that at this one. A loop that two tracks
    share agrees wherever it recurs, and most copies agree in one place alone."""
    spoken: bool = False
    """Whether the frames are the network's prediction of talk, alone or with the music."""


@compiled(error_model="numpy")
def expected_similarity(frame_rms: Any) -> Any:
    """That of the recording's own frame, for log-odds of this RMS."""
    return CLEAN_SIMILARITY * frame_rms / np.sqrt(frame_rms * frame_rms + _LOGISTIC_VARIANCE)


@inner(error_model="numpy", _nrt=False)
def standard_score(
    similarity: Floats, weights: Floats, signs: Words, frames: Words
) -> tuple[float, float]:
    """The standard score and the repeats of `RunMeasures`. `signs` are the query's.

    Held notes and loops repeat in the query and in the track, so their agreement counts once.
    """
    agreement, shared, own = 0.0, 0.0, 1e-12
    for i in range(len(similarity)):
        agreement += weights[i] * similarity[i]
        own += weights[i] * weights[i]
        for j in range(i):
            ours = popcount(signs[i, 0] ^ signs[j, 0]) + popcount(signs[i, 1] ^ signs[j, 1])
            theirs = popcount(frames[i, 0] ^ frames[j, 0]) + popcount(frames[i, 1] ^ frames[j, 1])
            correlation = _CORRELATION_OF_SIGNS[ours] * (1 - theirs / (BITS / 2))
            shared += weights[i] * weights[j] * correlation
    repeats = max(1 + 2 * shared / own, 1.0)
    return agreement / np.sqrt(own * repeats / BITS), repeats


def measured(steps: NDArray[Any], frames: Words, *, restored: bool, warped: bool) -> RunMeasures:
    """From a trace's steps, and the track's frame at each."""
    signs = np.ascontiguousarray(steps["signs"])
    return RunMeasures(restored, warped, *_measures(steps, signs, frames, restored))


@compiled(error_model="numpy")
def _measures(
    steps: NDArray[Any], signs: Words, frames: Words, restored: bool
) -> tuple[float, float, float, float, float, float, float]:
    count = len(steps)
    similarity, expected = np.empty(count, np.float32), np.empty(count, np.float32)
    total = squares = agreement = fourths = frame_rms = 1e-12
    for i in range(count):
        similarity[i] = steps[i]["similarity"]
        expected[i] = expected_similarity(steps[i]["frame_rms"]) if restored else CLEAN_SIMILARITY
        total, squares = total + expected[i], squares + expected[i] ** 2
        agreement += expected[i] * similarity[i]
        fourths += expected[i] * max(similarity[i], 0) ** 4
        frame_rms += steps[i]["frame_rms"]
    share, errors = agreement / squares, 0.0
    for i in range(count):
        errors += expected[i] * (similarity[i] - share * expected[i]) ** 2
    score, repeats = standard_score(similarity, expected, signs, frames)
    clarity = squares / total / CLEAN_SIMILARITY if restored else frame_rms / count / MUSIC_RMS
    peak, unevenness = (fourths / total) ** 0.25, np.sqrt(errors / total)
    return score, share, peak, clarity, total * total / squares, repeats, unevenness


@compiled(error_model="numpy")
def recurrence(steps: NDArray[Any], places: NDArray[np.int64], track: Words) -> float:
    """That of `RunMeasures`. `places` has the frame of the track at each step."""
    own, other = 0.0, 0.0
    reach = tuning.RECURRENCE_FRAMES
    for lag in range(max(-places[0], -reach), min(len(track) - places[-1], reach)):
        if 0 < abs(lag) <= tuning.SAME_PLACE_FRAMES:
            continue
        total = 0.0
        for i in range(len(steps)):
            signs, frame = steps[i]["signs"], places[i] + lag
            wrong = popcount(signs[0] ^ track[frame, 0]) + popcount(signs[1] ^ track[frame, 1])
            total += steps[i]["frame_rms"] * (BITS // 2 - wrong)
        own, other = (own, max(other, total)) if lag else (total, other)
    return min(other / own, 1.0) if own > 0 else 1.0


def pooled(evidence: RunMeasures, pieces: int, places: int) -> RunMeasures:
    """For pieces end to end, less what chance gains from the choice of each piece's place."""
    chosen = tuning.PIECE_CHOICE_COST * (pieces - 1) * np.log(places)
    left = max(max(evidence.standard_score, 0) ** 2 - chosen, 0)
    return evidence._replace(standard_score=float(np.sqrt(left)))


class Tail(NamedTuple):
    location: float
    """The squared score that chance reaches once a query second, catalog hour and warp tried."""
    scale: float
    """Each further step of this size makes a squared score e times rarer."""


def terms(evidence: RunMeasures) -> dict[str, float]:
    """What the score's factor and the log-odds of a copy are weighted sums of."""
    return {
        "constant": 1.0,
        "peak": evidence.peak,
        "exactness": min(max(evidence.peak - _MOST_BY_CHANCE, 0), 0.2),
        "clarity": min(evidence.clarity, 2),
        "log_frames": math.log(evidence.frames),
        "log_span": math.log(min(evidence.frames / evidence.coverage / tuning.JUDGED_FRAMES, 1)),
        "log_repeats": math.log(evidence.repeats),
        "log_coverage": math.log(evidence.coverage),
        "log_share": math.log(min(max(evidence.share, 0.05), 1)),
        "shortfall": min(evidence.clarity, 1) * (1 - min(evidence.share, 1)),
        "unevenness": evidence.unevenness,
        "recurrence": evidence.recurrence,
        "spoken": float(evidence.spoken),
        "warped": float(evidence.warped),
    }


@dataclass(frozen=True)
class Fit:
    """For one kind of query frames: as they were heard, or as the network restored them."""

    score_weights: Mapping[str, float]
    copy_weights: Mapping[str, float]
    plain_tail: Tail
    warped_tail: Tail
    likely_copy: float
    """The log-odds that a match needs at the default false-match rate."""
    sure_copy: float
    """Those that it needs to be `SURE`."""

    def score(self, evidence: RunMeasures) -> float:
        return evidence.standard_score * math.exp(_weighted(self.score_weights, evidence))

    def copy_odds(self, evidence: RunMeasures) -> float:
        return _weighted(self.copy_weights, evidence)

    def tail(self, warped: bool) -> Tail:
        return self.warped_tail if warped else self.plain_tail


class Model(NamedTuple):
    """A brief query has fits of its own. Chance does far better in a few frames than in many, and
    one threshold for both would lose the long copies that lie far below noise."""

    heard: Fit
    restored: Fit
    brief_heard: Fit
    brief_restored: Fit

    def save(self, path: Path) -> None:
        fits = {name: asdict(fit) for name, fit in self._asdict().items()}
        path.write_text(f"{json.dumps(fits, indent=1)}\n")

    @classmethod
    def load(cls, path: Path) -> Self:
        fits = json.loads(path.read_text())
        for fit in fits.values():
            fit |= {name: Tail(*fit[name]) for name in ("plain_tail", "warped_tail")}
        return cls(**{name: Fit(**fit) for name, fit in fits.items()})


@cache
def shipped() -> Model:
    return Model.load(SHIPPED)


def is_brief(query_seconds: float) -> bool:
    return query_seconds < tuning.BRIEF_SECONDS


def exposure(query_seconds: float, catalog_hours: float) -> float:
    """The query seconds times catalog hours in which chance could strike."""
    return max(query_seconds, tuning.BRIEF_SECONDS) * catalog_hours


@dataclass(frozen=True)
class Scorer:
    """The model, for one search."""

    query_seconds: float
    catalog_hours: float
    warps: int
    """The hypotheses that are tried besides the plain one."""
    false_match_rate: float = DEFAULT_FALSE_MATCH_RATE

    def score(self, evidence: RunMeasures) -> float:
        return self._fit(evidence.restored).score(evidence)

    def log_doubt(self, windows: Iterable[RunMeasures]) -> float:
        """Of a play's most convincing window: the worse of its answers to both questions."""
        doubts = (max(self._log_chance(one), self._log_likeness(one)) for one in windows)
        return min(doubts, default=math.inf)

    def accepts(self, log_doubt: float) -> bool:
        return log_doubt <= self._log_allowed

    def confidence(self, log_doubt: float) -> float:
        return math.exp(-math.exp(min(log_doubt, 10)))

    def threshold(self, *, restored: bool, warped: bool) -> float:
        """The score that a match needs."""
        return self.reached(self._fit(restored).tail(warped), warped=warped)

    def reached(self, tail: Tail, *, warped: bool) -> float:
        """The score that chance reaches as often as is allowed."""
        square = tail.location + tail.scale * (self._log_trials(warped) - self._log_allowed)
        return math.sqrt(max(square, 0))

    def _fit(self, restored: bool) -> Fit:
        return shipped()[restored + 2 * is_brief(self.query_seconds)]

    @property
    def _log_allowed(self) -> float:
        return math.log(-math.log1p(-self.false_match_rate))

    def _log_chance(self, evidence: RunMeasures) -> float:
        """Of the expected number of matches this good, for a query of unknown audio."""
        location, scale = self._fit(evidence.restored).tail(evidence.warped)
        square = max(self.score(evidence), 0) ** 2
        return self._log_trials(evidence.warped) - (square - location) / scale

    def _log_trials(self, warped: bool) -> float:
        """Plain and warped, heard and restored: each gets only its share of the false matches."""
        trials = exposure(self.query_seconds, max(self.catalog_hours, tuning.LEAST_CATALOG_HOURS))
        share = (tuning.WARPED_SHARE if warped else 1 - tuning.WARPED_SHARE) / 2
        return math.log(trials * (max(self.warps, 1) if warped else 1) / share)

    def _log_likeness(self, evidence: RunMeasures) -> float:
        """The odds of a copy on the scale of the chance, so that one confidence can carry both."""
        fit, likely = self._fit(evidence.restored), math.log(DEFAULT_FALSE_MATCH_RATE)
        ahead = (fit.copy_odds(evidence) - fit.likely_copy) / (fit.sure_copy - fit.likely_copy)
        return likely + ahead * (math.log(SURE) - likely)


def _weighted(weights: Mapping[str, float], evidence: RunMeasures) -> float:
    values = terms(evidence)
    return sum(weight * values[name] for name, weight in weights.items())
