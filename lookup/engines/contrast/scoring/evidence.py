"""What is measured of a run of frames in which a query and a track agree."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from earmark.hashing.compiled import compiled, inner
from earmark.lookup.engines.contrast import tuning
from earmark.lookup.engines.contrast.frames.codes import BITS, MUSIC_RMS, Words
from earmark.lookup.engines.contrast.frames.intrinsics import popcount
from earmark.schemas.fingerprint import Floats

CLEAN_SIMILARITY = 0.8
"""That of a frame with its own signs: the mean size of a normal variable."""
_LOGISTIC_VARIANCE = 2.9
_CORRELATION_OF_SIGNS = np.sin(np.pi / 2 * (1 - np.arange(BITS + 1) / (BITS / 2)))


class Evidence(NamedTuple):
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
    """The standard score and the repeats of `Evidence`. `signs` are the query's.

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


def measured(steps: NDArray[Any], frames: Words, *, restored: bool, warped: bool) -> Evidence:
    """From a trace's steps, and the track's frame at each."""
    signs = np.ascontiguousarray(steps["signs"])
    return Evidence(restored, warped, *_measures(steps, signs, frames, restored))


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
    """That of `Evidence`. `places` has the frame of the track at each step."""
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


def pooled(evidence: Evidence, pieces: int, places: int) -> Evidence:
    """For pieces end to end, less what chance gains from the choice of each piece's place."""
    chosen = tuning.PIECE_CHOICE_COST * (pieces - 1) * np.log(places)
    left = max(max(evidence.standard_score, 0) ** 2 - chosen, 0)
    return evidence._replace(standard_score=float(np.sqrt(left)))
