"""The two questions that a match has to pass, and the fitted answer to each.

Is it chance? Chance matches are a Poisson process over all the alignments tried, with a rate that
falls exponentially in the square of the score, as a normal variable's does. The score is the
standard score times a fitted factor.

Is it a copy, or only alike? Music by one composer shares sounds and loops, and so agrees far beyond
chance, but less than the query's damage would allow. A logistic model gives the odds of a copy.

`python -m training score` fits both and saves them. `python -m benchmarks.strangers` checks them.
"""

from __future__ import annotations

import json
import math
from collections.abc import Iterable, Mapping
from dataclasses import asdict, dataclass
from functools import cache
from pathlib import Path
from typing import NamedTuple

from earmark.lookup.engines.contrast import tuning
from earmark.lookup.engines.contrast.scoring.evidence import Evidence
from earmark.schemas.results import DEFAULT_FALSE_MATCH_RATE

SHIPPED = Path(__file__).with_name("model.json")
SURE = 1e-10
"""The doubt below which the filter blocks, unless its policy says otherwise."""
_MOST_BY_CHANCE = 0.55
"""In the trials, hardly any run of unrelated audio had a higher peak, however short it was."""


class Tail(NamedTuple):
    location: float
    """The squared score that chance reaches once a query second, catalog hour and warp tried."""
    scale: float
    """Each further step of this size makes a squared score e times rarer."""


def terms(evidence: Evidence) -> dict[str, float]:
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

    def score(self, evidence: Evidence) -> float:
        return evidence.standard_score * math.exp(_weighted(self.score_weights, evidence))

    def copy_odds(self, evidence: Evidence) -> float:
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
    def load(cls, path: Path) -> Model:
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
class Judge:
    """The model, for one search."""

    query_seconds: float
    catalog_hours: float
    warps: int
    """The hypotheses that are tried besides the plain one."""
    false_match_rate: float = DEFAULT_FALSE_MATCH_RATE

    def score(self, evidence: Evidence) -> float:
        return self._fit(evidence.restored).score(evidence)

    def log_doubt(self, windows: Iterable[Evidence]) -> float:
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

    def _log_chance(self, evidence: Evidence) -> float:
        """Of the expected number of matches this good, for a query of unknown audio."""
        location, scale = self._fit(evidence.restored).tail(evidence.warped)
        square = max(self.score(evidence), 0) ** 2
        return self._log_trials(evidence.warped) - (square - location) / scale

    def _log_trials(self, warped: bool) -> float:
        """Plain and warped, heard and restored: each gets only its share of the false matches."""
        trials = exposure(self.query_seconds, max(self.catalog_hours, tuning.LEAST_CATALOG_HOURS))
        share = (tuning.WARPED_SHARE if warped else 1 - tuning.WARPED_SHARE) / 2
        return math.log(trials * (max(self.warps, 1) if warped else 1) / share)

    def _log_likeness(self, evidence: Evidence) -> float:
        """The odds of a copy on the scale of the chance, so that one confidence can carry both."""
        fit, likely = self._fit(evidence.restored), math.log(DEFAULT_FALSE_MATCH_RATE)
        ahead = (fit.copy_odds(evidence) - fit.likely_copy) / (fit.sure_copy - fit.likely_copy)
        return likely + ahead * (math.log(SURE) - likely)


def _weighted(weights: Mapping[str, float], evidence: Evidence) -> float:
    values = terms(evidence)
    return sum(weight * values[name] for name, weight in weights.items())
