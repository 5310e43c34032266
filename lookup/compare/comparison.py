"""`compare`: align two recordings, find the edits, and let the chosen scheme judge the rest."""

import dataclasses
from collections.abc import Iterator
from itertools import pairwise
from typing import TypeVar

import numpy as np

from earmark.hashing.audio.samples import resample
from earmark.hashing.audio.source import Limits
from earmark.hashing.schemes import registry
from earmark.hashing.schemes.contrast import Contrast
from earmark.hashing.schemes.measures import Measure, measure_of
from earmark.hashing.schemes.papers.base import PaperScheme, QueryHash
from earmark.lookup.compare.align import (
    Comparison,
    SharedSpan,
    agreeing_runs,
    align,
    audible_ticks,
    edits,
    find_plays,
    settle_ends,
)
from earmark.lookup.engines.papers.alignment import LEAST_CHANGE
from earmark.lookup.engines.protocol import SearchOptions
from earmark.lookup.queries import KeySource, load_key, name_of
from earmark.lookup.recordings import Recording, read_recording
from earmark.schemas.fingerprint import Fingerprint, Floats
from earmark.schemas.results import DEFAULT_FALSE_MATCH_RATE, Effort

_REFINED_SECONDS = 0.05
_EXCERPT_SECONDS = 4
_SAME_WAVEFORM = 0.3

LIMITS = Limits(max_seconds=3 * 3600)
_SHORTEST_SECONDS = 1
_SILENT_PEAK = 3e-4
_UNALIGNED_SECONDS = 60
_DRIFT_SECONDS = 0.07

_Span = TypeVar("_Span", bound=SharedSpan)


def exact_offset(a: Floats, b: Floats, b_middle: int, offset: int, rate: int) -> int | None:
    """A rough offset of A from B to the sample, if the waveforms agree around this place in B."""
    reach, half = round(_REFINED_SECONDS * rate), _EXCERPT_SECONDS * rate // 2
    start = max(b_middle - half, reach - offset, 0)
    end = min(b_middle + half, len(a) - offset - reach, len(b))
    if end - start < rate // 4:
        return None
    # Differences, because a bass note agrees with itself a period later.
    ours, theirs = np.diff(a[start + offset - reach : end + offset + reach]), np.diff(b[start:end])
    size = 1 << len(ours).bit_length()
    products = np.fft.irfft(np.fft.rfft(ours, size) * np.fft.rfft(theirs, size).conj())
    lag = int(np.abs(products[: 2 * reach + 1]).argmax())
    scale = np.linalg.norm(ours) * np.linalg.norm(theirs)
    return offset + lag - reach if abs(products[lag]) > _SAME_WAVEFORM * scale else None


def distance_along(
    scheme: registry.Scheme, a: Floats, b: Floats, segments: list[SharedSpan]
) -> float | None:
    """The mean over the paper's blocks, each lined up at its middle. Silent ones do not count."""
    measure = measure_of(scheme)
    distances, weights = [], []
    for ours, theirs in _blocks(measure, scheme.sample_rate, a, b, segments):
        first, second = _hashes(scheme, ours, theirs)
        both = first.active & second.active
        if both.any():
            distances.append(measure.distance(first.values[both], second.values[both]))
            weights.append(len(ours) * both.sum() / max(measure.used_frames(first), 1))
    return float(np.average(distances, weights=weights)) if weights else None


def _hashes(
    scheme: registry.Scheme, ours: Floats, theirs: Floats
) -> tuple[Fingerprint, Fingerprint]:
    """Frame for frame. Of two blocks that differ in length, B's hash is stretched to A's."""
    first = registry.fingerprint_samples(scheme, ours)
    if len(ours) == len(theirs):
        return first, registry.fingerprint_samples(scheme, theirs)
    assert isinstance(scheme, PaperScheme)
    query = QueryHash.of_samples(scheme, theirs)
    if not len(query):
        return first, scheme.blank(len(first))
    places = np.arange(len(first)) * len(theirs) / len(ours)
    return scheme.in_time_order(first), query.at(places)


def _blocks(
    measure: Measure, rate: int, a: Floats, b: Floats, segments: list[SharedSpan]
) -> Iterator[tuple[Floats, Floats]]:
    for segment in segments:
        tempo = (segment.a_end - segment.a_start) / max(segment.b_end - segment.b_start, 1e-3)
        count = max(int((segment.b_end - segment.b_start) / measure.block_seconds), 1)
        b_times = np.linspace(segment.b_start, segment.b_end, count + 1) * rate
        a_times = np.linspace(segment.a_start, segment.a_end, count + 1) * rate
        for b_span, a_span in zip(pairwise(b_times), pairwise(a_times), strict=True):
            if LEAST_CHANGE <= abs(tempo - 1) <= measure.widest_tempo_change:
                yield a[slice(*map(round, a_span))], b[slice(*map(round, b_span))]
                continue
            middle = round(sum(b_span) / 2)
            rough = round(sum(a_span) / 2) - middle
            exact = exact_offset(a, b, middle, rough, rate)
            offset = rough if exact is None else exact
            start = max(round(b_span[0]), -offset, 0)
            end = min(round(b_span[1]), len(a) - offset, len(b))
            if end > start:
                yield a[start + offset : end + offset], b[start:end]


def compare(
    a: Recording,
    b: Recording,
    *,
    scheme: str = registry.DEFAULT_SCHEME,
    key: KeySource | None = None,
    sample_rate: int | None = None,
    names: tuple[str, str] | None = None,
    effort: Effort | str = Effort.NORMAL,
    false_match_rate: float = DEFAULT_FALSE_MATCH_RATE,
    limits: Limits = LIMITS,
) -> Comparison:
    """Verify B against A. Either may be a clip that starts anywhere in the other.

    Args:
        a: The reference: a path, an object URL, a file's bytes, a binary file, or samples.
        b: The recording in question, in any of the same forms.
        scheme: The name of the scheme whose distance decides.
        key: The secret key: its bytes, or the path or URL of its file.
        sample_rate: In Hz, of whichever of the two are samples.
        names: What the result and errors call A and B. By default their paths.
        effort: How far to search in tempo and pitch: "plain", "normal" or "thorough".
        false_match_rate: The accepted chance that unrelated recordings line up.
        limits: The largest recordings to accept. Both are held in memory.

    Example:
        >>> verdict = earmark.compare("music/album/01.flac", "clip.mp3").verdict
    """
    options = SearchOptions.checked(effort, false_match_rate)
    chosen, aligner = registry.load_scheme(scheme, load_key(key)), Contrast()
    names = names or (_name(a, "A"), _name(b, "B"))
    rate = max(chosen.sample_rate, aligner.sample_rate)
    (ours, a_warnings), (theirs, b_warnings) = (
        read_recording(audio, rate, name=name, sample_rate=sample_rate, limits=limits)
        for audio, name in zip((a, b), names, strict=True)
    )
    measure = measure_of(chosen)
    result = Comparison(
        *names,
        a_seconds=round(len(ours) / rate, 3),
        b_seconds=round(len(theirs) / rate, 3),
        scheme=chosen.name,
        verdict="different",
        score=0.0,
        measure=measure.name,
        distance=None,
        threshold=round(chosen.widest_threshold, 4) if isinstance(chosen, PaperScheme) else None,
        confidence=0.0,
        note=_why_unusable(ours, "A", rate) or _why_unusable(theirs, "B", rate),
        warnings=(
            *(f"{names[0]}: {warning}" for warning in a_warnings),
            *(f"{names[1]}: {warning}" for warning in b_warnings),
        ),
    )
    if result.note:
        return result
    result = _aligned(result, aligner, *_at_scheme_rate(aligner, rate, ours, theirs), options)
    result = _with_distance(result, chosen, *_at_scheme_rate(chosen, rate, ours, theirs))
    # A small distance alone means little: `bmw` gives one to any two sounds with like spectra.
    return result if result.match else dataclasses.replace(result, score=0.0)


def _name(audio: Recording, otherwise: str) -> str:
    name = name_of(audio)
    return otherwise if name == name_of(None) else name


def _at_scheme_rate(
    scheme: registry.Scheme, rate: int, a: Floats, b: Floats
) -> tuple[Floats, Floats]:
    return resample(a, rate, scheme.sample_rate), resample(b, rate, scheme.sample_rate)


def _why_unusable(samples: Floats, side: str, rate: int) -> str | None:
    if len(samples) < _SHORTEST_SECONDS * rate:
        return f"{side} is too short"
    return f"{side} is silent" if np.ptp(samples) < 2 * _SILENT_PEAK else None


def _aligned(
    result: Comparison, scheme: Contrast, a: Floats, b: Floats, options: SearchOptions
) -> Comparison:
    plays = find_plays(scheme, a, b, options)
    if not plays:
        return result
    alignment, tick, rate = align(scheme, a, b, plays), scheme.tick_seconds, scheme.sample_rate
    audible, tempo = audible_ticks(a, b, scheme.hop_samples, alignment), alignment.main.tempo
    runs, cents = agreeing_runs(alignment, audible, tick), alignment.main.pitch_cents
    if not runs:
        return result
    exact = [_to_the_sample(run, a, b, rate) for run in runs]
    runs = [refined or run for refined, run in zip(exact, runs, strict=True)]
    if all(exact):
        tempo, cents = 1.0, 0.0
    whole = SharedSpan(0.0, result.a_seconds, 0.0, result.b_seconds)
    segments, inner = edits(runs, tempo)
    segments, outer, overhangs = settle_ends(segments, audible, whole, tempo, tick)
    differences = sorted(inner + outer, key=lambda difference: difference.b_start)
    return dataclasses.replace(
        result,
        verdict="edited" if differences else "excerpt" if overhangs else "same",
        confidence=round(max(float(play.confidence) for play in plays), 12),
        offset=round(segments[0].a_start - segments[0].b_start * tempo, 3) + 0.0,
        tempo=round(float(tempo), 4),
        pitch_cents=round(cents),
        segments=tuple(_rounded(segment, whole) for segment in segments),
        differences=tuple(_rounded(difference, whole) for difference in differences),
        agreement=alignment.agreement,
    )


def _to_the_sample(run: SharedSpan, a: Floats, b: Floats, rate: int) -> SharedSpan | None:
    """None if the waveforms differ, as they do after a change of tempo or pitch."""
    if abs(run.a_end - run.a_start - (run.b_end - run.b_start)) > _DRIFT_SECONDS:
        return None
    middle = round((run.b_start + run.b_end) / 2 * rate)
    offset = exact_offset(a, b, middle, round((run.a_start + run.a_end) / 2 * rate) - middle, rate)
    if offset is None:
        return None
    return SharedSpan(
        run.b_start + offset / rate, run.b_end + offset / rate, run.b_start, run.b_end
    )


def _rounded(span: _Span, whole: SharedSpan) -> _Span:
    def within(seconds: float, length: float) -> float:
        return round(min(max(0.0, float(seconds)), length), 3)

    return dataclasses.replace(
        span,
        a_start=within(span.a_start, whole.a_end),
        a_end=within(span.a_end, whole.a_end),
        b_start=within(span.b_start, whole.b_end),
        b_end=within(span.b_end, whole.b_end),
    )


def _with_distance(result: Comparison, scheme: registry.Scheme, a: Floats, b: Floats) -> Comparison:
    """Without an alignment, the distance is that between the two openings."""
    opening = min(result.a_seconds, result.b_seconds, _UNALIGNED_SECONDS)
    segments = list(result.segments) or [SharedSpan(0.0, opening, 0.0, opening)]
    measure = measure_of(scheme)
    if (
        isinstance(scheme, Contrast)
        and result.match
        and (result.tempo, result.pitch_cents) != (1, 0)
    ):
        distance: float | None = _unwarped_distance(result, scheme.tick_seconds)
    else:
        distance = distance_along(scheme, a, b, segments)
    if distance is not None:
        score = max(1 - distance / measure.unrelated, 0.0)
        result = dataclasses.replace(result, distance=round(distance, 4), score=round(score, 4))
    if not result.match or result.threshold is None:
        return result
    if distance is None:
        note = f"the two line up, but over too little audio for {scheme.name}"
    elif distance >= result.threshold:
        note = f"the two line up, but the copy is changed too much for {scheme.name}"
    else:
        return result
    return dataclasses.replace(result, verdict="different", note=note)


def _unwarped_distance(result: Comparison, tick_seconds: float) -> float:
    """`contrast` undoes a change of tempo and pitch before it counts bits."""
    parts = [
        result.agreement[round(part.b_start / tick_seconds) : round(part.b_end / tick_seconds)]
        for part in result.segments
    ]
    return (1 - float(np.concatenate(parts).mean())) / 2
