"""Marking a match that a variant of its track explains better, such as another tag line or mix.

A variant agrees with the query as well as the right track does, but for a few seconds. A duplicate
agrees about as well everywhere, or a little less well everywhere, and is left unmarked.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from earmark.hashing.schemes.contrast import Contrast
from earmark.lookup.engines.contrast import tuning
from earmark.lookup.engines.contrast.tracing.echoes import AGREEMENT, likeness, nearest_to
from earmark.schemas.results import Match

_TICK_SECONDS = Contrast.hop_samples / Contrast.sample_rate
_RIVALS = 16
"""The best few of the matches at one place, so that a much-copied track does not cost all pairs."""
_TRACK_EDGE_SECONDS = 0.75
"""Frames so near a track's end differ with whatever follows it in the query."""


def with_variants_marked(matches: Sequence[Match], agreements: Sequence[bytes]) -> list[Match]:
    """The matches come best first, each with its `AGREEMENT` records if its engine has them."""
    if len({match.track for match in matches}) < 2:
        return list(matches)
    plays = [(m, np.frombuffer(one, AGREEMENT)) for m, one in zip(matches, agreements, strict=True)]
    by_sound, by_track = defaultdict(list), defaultdict(list)
    for match, agreement in plays:
        if len(agreement):
            by_sound[match.member, match.stream].append((match, agreement))
            by_track[match.member, match.stream, match.track].append(agreement)
    marked = []
    for match, agreement in plays:
        sound = match.member, match.stream
        rivals = (one for one in by_sound[sound] if _holds(one[0], match) and len(agreement))
        better = (
            rival.track
            for (rival, theirs), _ in zip(rivals, range(_RIVALS), strict=False)
            if _outdoes(theirs, agreement, match, by_track[*sound, match.track])
        )
        marked.append(replace(match, outdone_by=next(better, None)))
    return marked


def _holds(rival: Match, match: Match) -> bool:
    inside = min(rival.query_end, match.query_end) - max(rival.query_start, match.query_start)
    length = match.query_end - match.query_start
    return rival.track != match.track and inside >= tuning.COVERED_SHARE * length


def _outdoes(
    rival: NDArray[Any], own: NDArray[Any], match: Match, of_its_track: Sequence[NDArray[Any]]
) -> bool:
    beside = nearest_to(own["tick"], rival)
    if likeness(beside, own) < tuning.VARIANT_LIKENESS:
        return False
    # The track is judged wherever it would have played, and so also where its match broke off.
    before, after = match.track_start, match.track_seconds - match.track_end
    before, after = (after, before) if match.reversed else (before, after)
    first = match.query_start - before / match.tempo + _TRACK_EDGE_SECONDS
    last = match.query_end + after / match.tempo - _TRACK_EDGE_SECONDS
    seconds = rival["tick"] * _TICK_SECONDS
    rival = rival[(seconds >= first) & (seconds <= last) & rival["active"]]
    levels = [
        np.interp(rival["tick"], one["tick"], one["similarity"], 0, 0) for one in of_its_track
    ]
    ours, theirs = np.max(levels, axis=0), rival["similarity"]
    usual = np.median(own["similarity"]) / max(np.median(beside["similarity"]), tuning.RUN_COST)
    missing = _worst_run(tuning.VARIANT_SHARE * min(usual, 1) * theirs - ours)
    rival_is_missing = _worst_run(tuning.VARIANT_SHARE * ours - theirs)
    return missing >= max(tuning.VARIANT_SHORTFALL, 2 * rival_is_missing)


def _worst_run(shortfalls: NDArray[Any]) -> float:
    """The largest sum of consecutive ones."""
    sums = np.append(0, shortfalls.cumsum())
    return float((sums - np.minimum.accumulate(sums)).max())
