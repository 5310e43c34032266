"""Fitting the score, its tails under chance, and the odds of a copy to the evidence of trials."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import differential_evolution
from scipy.special import expit
from sklearn.linear_model import LogisticRegression

from earmark.lookup.engines.contrast.passes import PLANS
from earmark.lookup.engines.contrast.scoring import (
    Fit,
    Model,
    RunMeasures,
    Scorer,
    Tail,
    exposure,
    is_brief,
    terms,
)
from earmark.schemas.errors import UsageError
from earmark.schemas.results import Effort
from training.trials import Role, Trial

_SCORE_TERMS = {
    "exactness": (0, 5),
    "clarity": (-0.4, 0),
    "log_span": (0, 0.25),
    "log_coverage": (0.1, 0.5),
    "unevenness": (-3, 0),
}
"""With the bounds of the search for each weight. `log_share` is not among them: how much of a
copy's agreement there is belongs to the other question."""
_COPY_TERMS = (
    *("peak", "clarity", "log_frames", "log_repeats", "log_coverage"),
    *("log_share", "shortfall", "unevenness", "recurrence", "warped"),
)
_WARPS = PLANS[Effort.NORMAL].hypotheses
_JUDGES = Scorer(10, 30, _WARPS), Scorer(10, 6_700, _WARPS)
"""The score is made to find the most in a small catalog, and among 100,000 tracks."""
_WEAK = 16
"""The standard score below which a copy can be taken for chance. Above it, other makers' tracks
have a sample in common with the query, which is a likeness too."""
_BEYOND_CHANCE = 12
"""The standard score from which only the second question is still open."""
_SAME_RECORDING_SHARE = 0.85
"""Another track that agrees so well, and far beyond chance, holds the same recording."""
_TAIL_SHARE = 0.03
"""A tail is fitted to this share of the trials, those with the highest scores."""
_STEADY_SHARE = 0.1
"""The same while the weights are searched for, which a few trials would otherwise decide."""
_LEAST_IN_TAIL = 20
_TOO_SURE = 1.4
"""The network may expect so many times too much in surroundings unlike those that it has met."""
_LIKELY_ODDS, _SURE_ODDS = 0.0, 2.6
"""These keep the likenesses of `benchmarks.strangers` at the counts of release 405d768."""
_PRIORS = {"warped": -0.3, "spoken": -1.6}
"""Added to the log-odds, for two likenesses that the trials have few of and catalogs many: a piece
at another tempo, and one speaker who says the same words again. The first was set on
`benchmarks.strangers`, and the second on the English and Italian prompts."""

_Values = NDArray[np.float64]


def fitted(trials: Sequence[Trial]) -> Model:
    relabelled = [_relabelled(trial) for trial in trials]
    kinds = [_of_kind(relabelled, restored) for restored in (False, True)]
    return Model(*(_fit(kind, brief) for brief in (False, True) for kind in kinds))


def _relabelled(trial: Trial) -> Trial:
    """The makers' names do not tell every second copy, nor every shared sample."""
    found = trial.evidence
    if any(one.standard_score > _WEAK for one in found["chance"]):
        found = {**found, "likeness": found["likeness"] + found["chance"], "chance": []}
    if any(
        one.standard_score > _WEAK and one.share > _SAME_RECORDING_SHARE and one.clarity > 0.5
        for one in found["likeness"]
    ):
        found = {**found, "likeness": []}
    return trial._replace(evidence=found)


def _of_kind(trials: Iterable[Trial], restored: bool) -> list[Trial]:
    def kept(found: list[RunMeasures]) -> list[RunMeasures]:
        return [one for one in found if one.restored == restored and one.standard_score > 1]

    return [t._replace(evidence={r: kept(e) for r, e in t.evidence.items()}) for t in trials]


class _Table:
    """All the evidence of one role, as arrays."""

    def __init__(self, trials: Sequence[Trial], role: Role) -> None:
        rows = [(n, one) for n, trial in enumerate(trials) for one in trial.evidence[role]]
        self._count, self._trial = len(trials), np.array([number for number, _ in rows], int)
        self._warped = np.array([one.warped for _, one in rows], bool)
        self.standard_scores = np.array([one.standard_score for _, one in rows])
        self.terms = _terms_of((one for _, one in rows), ("constant", *_SCORE_TERMS))

    def best(self, weights: _Values, warped: bool) -> _Values:
        """Each trial's best score, or 0."""
        best, chosen = np.zeros(self._count), self._warped == warped
        scores = self.standard_scores * np.exp(self.terms @ weights)
        np.maximum.at(best, self._trial[chosen], scores[chosen])
        return best


def _fit(all_trials: Sequence[Trial], brief: bool) -> Fit:
    trials = [
        trial for trial in all_trials if trial.chance_hours and is_brief(trial.seconds) == brief
    ]
    weights = _score_weights([trial for trial in trials if trial.trains]).round(4)
    tails = _tails(_Table(trials, "chance"), weights, _chances(trials), _TAIL_SHARE)
    named = dict(zip(("constant", *_SCORE_TERMS), weights.tolist(), strict=True))
    plain, warped = (Tail(*(round(value, 3) for value in tail)) for tail in tails)
    # Likenesses are too few to be divided by length.
    copy_weights = _copy_weights([trial for trial in all_trials if trial.trains])
    return Fit(named, copy_weights, plain, warped, _LIKELY_ODDS, _SURE_ODDS)


def _score_weights(trials: Sequence[Trial]) -> _Values:
    """Those under which most copies pass the thresholds. A weak copy's factor is about 1."""
    copies, chance, chances = _Table(trials, "copy"), _Table(trials, "chance"), _chances(trials)
    is_weak = (copies.standard_scores > _BEYOND_CHANCE) & (copies.standard_scores < _WEAK)
    is_whole = copies.terms[:, 1 + [*_SCORE_TERMS].index("log_coverage")] > -0.05
    usual = np.median(copies.terms[is_weak & is_whole], axis=0)[1:]

    def with_constant(weights: _Values) -> _Values:
        return np.array([-usual @ weights, *weights])

    def lost(weights: _Values) -> float:
        tails = _tails(chance, with_constant(weights), chances, _STEADY_SHARE)
        best = [copies.best(with_constant(weights), warped) for warped in (False, True)]
        margins = [
            np.max([best[w] / judge.reached(tails[w], warped=bool(w)) for w in (0, 1)], axis=0)
            for judge in _JUDGES
        ]
        # A soft count, so that the result does not hang on a few copies at the threshold.
        return float(-expit((np.array(margins) - 1) * 15).mean())

    bounds = list(_SCORE_TERMS.values())
    return with_constant(differential_evolution(lost, bounds, maxiter=30, tol=0, rng=0).x)


def _chances(trials: Iterable[Trial]) -> float:
    return sum(exposure(trial.seconds, trial.chance_hours) for trial in trials)


def _tails(chance: _Table, weights: _Values, chances: float, share: float) -> list[Tail]:
    """The plain and the warped one, by maximum likelihood. They are extrapolated far, so the scale
    is raised by its standard error."""
    tails = []
    for warped in (False, True):
        squares = np.sort(np.square(chance.best(weights, warped)))[::-1]
        count = max(round(share * len(squares)), _LEAST_IN_TAIL)
        if count >= len(squares) or not (floor := float(squares[count])):
            raise UsageError("too few trials met a chance match to fit a tail to; ask for more")
        scale = (float(squares[:count].mean()) - floor) * (1 + count**-0.5)
        tried = chances * (_WARPS if warped else 1)
        tails.append(Tail(floor - scale * math.log(tried / count), scale))
    return tails


def _copy_weights(trials: Sequence[Trial]) -> dict[str, float]:
    """Of the log-odds of a copy, if copies and likenesses were equally common."""
    copies, alike = (
        [one for one in _best(trials, role) if one.standard_score > _BEYOND_CHANCE]
        for role in ("copy", "likeness")
    )
    if not copies or not alike:
        raise UsageError("the trials met no likeness: some tracks have to be by one maker")
    copies += [
        one._replace(share=one.share / _TOO_SURE, clarity=one.clarity * _TOO_SURE)
        for one in copies
        if one.restored and one.clarity * _TOO_SURE < 0.8
    ]
    values = _terms_of(copies + alike, _COPY_TERMS)
    mean, spread = values.mean(axis=0), values.std(axis=0) + 1e-3
    model = LogisticRegression(class_weight="balanced", max_iter=1000)
    model.fit((values - mean) / spread, np.arange(len(values)) < len(copies))
    weights = model.coef_[0] / spread
    named = dict(zip(_COPY_TERMS, weights, strict=True))
    named = {"constant": model.intercept_[0] - weights @ mean, "spoken": 0, **named}
    return {name: round(float(one) + _PRIORS.get(name, 0), 4) for name, one in named.items()}


def _best(trials: Iterable[Trial], role: Role) -> list[RunMeasures]:
    """Each trial counts once, however many alignments it tried."""
    every = (trial.evidence[role] for trial in trials)
    return [max(found, key=lambda one: one.standard_score) for found in every if found]


def _terms_of(evidence: Iterable[RunMeasures], names: Sequence[str]) -> _Values:
    rows = [[one[name] for name in names] for one in map(terms, evidence)]
    return np.array(rows).reshape(-1, len(names))
