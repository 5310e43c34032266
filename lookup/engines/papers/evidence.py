"""How unlikely it is that unrelated audio would agree so well.

The papers' distances count what unrelated clips share too: a held chord, a spectral tilt, one
tempo. Evidence counts only the changes in a hash, and only as far as they are independent.
"""

from __future__ import annotations

import math

import numpy as np

from earmark.hashing.schemes.dsp.framing import running_sums
from earmark.hashing.schemes.papers.base import PaperScheme
from earmark.schemas.fingerprint import Fingerprint, Floats

_ALIGNMENTS_A_SQUARE_SECOND = 100
_CLOSEST_CORRELATION = 0.99
_BURST_SECONDS = 0.5
_TINY = np.float32(1e-12)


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
