"""Studies that belong to single papers: distances as curves, the centroids' rivals, and keys."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from itertools import combinations
from statistics import NormalDist
from typing import NamedTuple, Self

import numpy as np
from numpy.random import Generator

from earmark.evaluation.attacks import BY_NAME, MP3_32, Attack
from earmark.evaluation.experiments import verification
from earmark.evaluation.statistics import Doubles, Json, rounded, share, summary
from earmark.evaluation.subject import RATE, Record, Subject, hashed
from earmark.hashing.audio.samples import resample
from earmark.hashing.keys import Key
from earmark.hashing.schemes.dsp.framing import frame_variances, standardised_block
from earmark.hashing.schemes.papers import quantile
from earmark.hashing.schemes.papers.base import SILENT_POWER
from earmark.hashing.schemes.papers.ssc import Ssc, model_spread
from earmark.hashing.schemes.registry import takes_key
from earmark.lookup.content_key import DEFAULT_BITS, content_keys
from earmark.schemas.errors import AudioError
from earmark.schemas.fingerprint import Floats

_BROADCAST_SECONDS = 258.4
_EXCERPT_SECONDS = 5
_TRACE_POINTS = 500
_OVERLAID_SHARES = np.arange(1, 20) / 20

_ATTACKS = ("mp3 32 kbit/s", "noise at 20 dB", "tempo +4%")

_SCHEME = Ssc()
_RECORDS = 100
"""The size of the paper's database for comparing features."""
_MODEL_RECORDS = 450
"""They give the paper's 100,000 pairs."""
_STEPS = {
    "mp3 32 kbit/s": (1.0, 0.0),
    "equalise 3 dB": (1.0, 0.0),
    "start 92.9 ms late": (1.0, 0.0929),
    "tempo +4%": (1.04, 0.0),
    "tempo -4%": (0.96, 0.0),
    "speed +1%": (1.01, 0.0),
    "speed -1%": (0.99, 0.0),
}
"""The paper's attacks, with the record's seconds per second of the copy, and where that starts."""
_PURE_TONE_DB = -60
_LAGS = np.arange(1, 9)
_TAIL_RATES = (0.1, 0.01, 0.001, 0.0001)

KEYS = 16
CANDIDATE_KEYS = 64


class Broadcast(NamedTuple):
    """Records end to end, through MP3. One of them holds the excerpt that is sought."""

    samples: Floats
    sought: Record
    start: int

    @classmethod
    def of(cls, records: Sequence[Record], rng: Generator) -> Self:
        ends = np.cumsum([record.seconds for record in records])
        played = records[: max(int(np.searchsorted(ends, _BROADCAST_SECONDS)), 2)]
        sought = max(played[len(played) // 2 :], key=lambda record: record.seconds)
        start = sum(len(record.samples) for record in played[: played.index(sought)])
        stream = np.concatenate([record.samples for record in played])
        return cls(MP3_32(stream, RATE, rng), sought, start)


def broadcast_scan(subject: Subject, broadcast: Broadcast, threshold: float) -> Json | None:
    scheme, whole = subject.scheme, broadcast.sought.samples
    needed = subject.span_seconds
    size = round(max(_EXCERPT_SECONDS, needed + 0.01) * RATE)
    if needed * RATE > len(whole):
        return None
    skipped = max(len(whole) - size, 0) // 2
    excerpt, start = whole[skipped : skipped + size], broadcast.start + skipped
    block, streams = subject.hash(excerpt), subject.query(broadcast.samples).steady
    if not streams or not 0 < len(block) <= min(map(len, streams)):
        return None
    trace = min((subject.slide(block, one) for one in streams), key=np.min)
    hop = scheme.frame_seconds
    best, under = int(trace.argmin()), np.pad(trace < threshold, 1)
    lobes = np.flatnonzero(np.diff(under)).reshape(-1, 2)
    main = (lobes[:, 0] <= best) & (best < lobes[:, 1])
    pool = -(-len(trace) // _TRACE_POINTS)
    return {
        "excerpt_seconds": rounded(len(excerpt) / RATE),
        "threshold": rounded(threshold),
        "true_seconds": rounded(start / RATE),
        "found_seconds": rounded(best * hop),
        "distance": rounded(trace[best]),
        "main_lobe_seconds": rounded(np.diff(lobes[main]).sum() * hop),
        "other_lobes": int((~main).sum()),
        "replaceable_share": _replaceable_share(subject, broadcast, excerpt, start, threshold),
        "trace_step_seconds": rounded(pool * hop),
        "trace": rounded(np.minimum.reduceat(trace, np.arange(0, len(trace), pool))),
    }


def _replaceable_share(
    subject: Subject, broadcast: Broadcast, excerpt: Floats, start: int, threshold: float
) -> float:
    """The slide-over: how much of the excerpt's end other audio can take before it is lost."""
    block, played = subject.hash(excerpt), broadcast.samples[start : start + len(excerpt)]
    other, survived = np.resize(broadcast.samples[: broadcast.start], len(played)), 0.0
    for overlaid in _OVERLAID_SHARES:
        kept = round(len(played) * (1 - overlaid))
        mixed = subject.hash(np.concatenate([played[:kept], other[kept:]]))
        size = min(len(mixed), len(block))
        if not size or subject.measure.distance(block[:size], mixed[:size]) >= threshold:
            break
        survived = float(rounded(overlaid))
    return survived


def confidence_curves(
    subject: Subject, records: Sequence[Record], trials: list[verification.Trial], rng: Generator
) -> Json | None:
    """The first record against copies of itself and another record; and every pair's peak."""
    scheme = subject.scheme
    if not isinstance(scheme, quantile.Quantile):
        return None
    clips = {name: BY_NAME[name](records[0].samples, RATE, rng) for name in _ATTACKS}
    clips["another record"] = records[verification.draw_impostors(records, 0, 1, rng)[0]].samples

    def curve(name: str) -> Json:
        ours, theirs = subject.hashes[0], subject.hash(clips[name])
        ours, theirs = ours[: len(theirs)], theirs[: len(ours)]
        return {
            "against": name,
            "distance": rounded(quantile.window_distances(ours, theirs)),
            "confidence": rounded(scheme.confidence(ours, theirs)),
        }

    peaks = {
        name: {
            **summary(1 - doubts.values),
            **share("confident", 1 - doubts.values > quantile.CONFIDENCE_THRESHOLD, doubts.sources),
        }
        for name, doubts in zip(
            ("genuine", "impostors"), verification.sides(trials, quantile.DOUBT), strict=True
        )
    }
    return {
        "step_seconds": rounded(scheme.frame_seconds),
        "threshold": quantile.CONFIDENCE_THRESHOLD,
        "curves": [curve(name) for name in clips],
        "peaks": peaks,
    }


def sweep_curves(
    subject: Subject,
    sweeps: Mapping[str, Mapping[int, Attack]],
    pairs: list[tuple[Attack, verification.Pair]],
) -> Json:
    def point(setting: int, attack: Attack) -> Json:
        found = verification.distances_of(
            [pair for by, pair in pairs if by is attack], subject.measure.name
        )
        return {
            "setting": setting,
            "distance": summary(found.values),
            **verification.accepted("accepted", subject, found),
        }

    return {name: [point(*step) for step in steps.items()] for name, steps in sweeps.items()}


def tonality(samples: Floats) -> Floats:
    """Johnston's, in each of the centroids' bands: 0 for a flat spectrum and 1 for a pure tone."""
    spectra, edges = _SCHEME.band_spectra(samples)
    geometric, arithmetic = (
        np.add.reduceat(values, edges[:-1] - edges[0], axis=1) / np.diff(edges)
        for values in (np.log10(spectra), spectra)
    )
    flatness_db = 10 * (geometric - np.log10(arithmetic))
    return np.asarray(np.minimum(flatness_db / _PURE_TONE_DB, 1), np.float32)


def cepstra(samples: Floats) -> Floats:
    """c(1) to c(16) of the same frames and the same frequencies."""
    from librosa.feature import mfcc

    found = mfcc(
        y=samples,
        sr=_SCHEME.sample_rate,
        n_mfcc=_SCHEME.width + 1,
        n_fft=_SCHEME.frame_samples,
        hop_length=_SCHEME.hop_samples,
        window="hamming",
        center=False,
        n_mels=40,
        fmin=_SCHEME.band_edges_hz[0],
        fmax=_SCHEME.band_edges_hz[-1],
    )
    return np.asarray(found[1:].T, np.float32)


FEATURES: dict[str, Callable[[Floats], Floats]] = {
    "centroids": _SCHEME.analyse,
    "tonality": tonality,
    "MFCC": cepstra,
}


def _at_rate(samples: Floats) -> Floats:
    return resample(samples, RATE, _SCHEME.sample_rate)


def feature_comparison(records: Sequence[Record], attacked: int, rng: Generator) -> list[Json]:
    """How often a copy's frame is nearest to a frame of its record within one hop of its place."""
    clips = [_at_rate(record.samples) for record in records[:_RECORDS]]
    by_record = {name: [feature(clip) for clip in clips] for name, feature in FEATURES.items()}
    stored = {name: np.concatenate(parts).astype(np.float64) for name, parts in by_record.items()}
    squares = {name: np.vecdot(frames, frames) for name, frames in stored.items()}
    firsts = np.cumsum([0, *map(len, by_record["centroids"])])
    middle = _SCHEME.frame_samples / _SCHEME.hop_samples / 2

    def row(attack: str, tempo: float, start: float) -> Json:
        right: dict[str, list[bool]] = {name: [] for name in FEATURES}
        sources: list[int] = []
        for number, record in enumerate(records[: min(attacked, _RECORDS)]):
            copy = _at_rate(BY_NAME[attack](record.samples, RATE, rng))
            frames = np.flatnonzero(frame_variances(copy, _SCHEME.analysis) > SILENT_POWER)
            places = (frames + middle) * tempo - middle + start / _SCHEME.frame_seconds
            sources += [number] * len(frames)
            for name, feature in FEATURES.items():
                found = (squares[name] - 2 * feature(copy)[frames] @ stored[name].T).argmin(axis=1)
                own = (firsts[number] <= found) & (found < firsts[number + 1])
                right[name] += list(own & (np.abs(found - firsts[number] - places) <= 1))
        return {
            "attack": attack,
            "features": {name: share("right", found, sources) for name, found in right.items()},
        }

    return [row(attack, *timing) for attack, timing in _STEPS.items()]


def false_alarm_model(records: Sequence[Record]) -> Json | None:
    """Fits the paper's first-order model to unattacked blocks, and counts the pairs in its tail."""
    records = records[:_MODEL_RECORDS]
    hashes = [_SCHEME.analyse(_at_rate(record.samples)) for record in records]
    size = min(_SCHEME.block_frames or 0, int(np.median([len(one) for one in hashes])))
    kept = [number for number, one in enumerate(hashes) if len(one) >= size]
    if len(kept) < 2:
        return None
    blocks = standardised_block(np.stack([hashes[number][:size] for number in kept]))
    # Each band along time, and then the next band.
    series = blocks.swapaxes(1, 2).reshape(len(kept), -1).astype(np.float64)
    mu4, values = float(np.mean(series**4)), series.shape[1]
    plain, squared = _autocorrelation(series), _autocorrelation(series**2)
    a, b = _decay(plain), _decay((squared - 1) / (mu4 - 1))
    pairs = list(combinations(range(len(kept)), 2))
    apart = [(x, y) for x, y in pairs if records[kept[x]].file != records[kept[y]].file] or pairs
    distances = (2 - 2 * series @ series.T / values)[tuple(np.transpose(apart))]
    spreads = {"paper": model_spread(values), "fitted": model_spread(values, a, b, mu4)}

    def tail(rate: float) -> Json:
        limits = {name: NormalDist(2, spread).inv_cdf(rate) for name, spread in spreads.items()}
        under = {name: share("under", distances < limit) for name, limit in limits.items()}
        return {"predicted": rate, **under}

    return {
        "block_frames": size,
        "a": rounded(a),
        "b": rounded(b),
        "mu4": rounded(mu4),
        "lags": _LAGS.tolist(),
        "autocorrelation": rounded(plain),
        "autocorrelation_of_squares": rounded(squared),
        "spreads": {name: rounded(spread) for name, spread in spreads.items()},
        "distance": summary(distances),
        "tail": [tail(rate) for rate in _TAIL_RATES if rate * len(apart) >= 1],
        **share("under_threshold", distances < _SCHEME.threshold),
    }


def _autocorrelation(series: Doubles) -> Doubles:
    return np.array([np.mean(series[:, lag:] * series[:, :-lag]) for lag in _LAGS])


def _decay(correlations: Doubles) -> float:
    """The base whose powers are closest to the correlations, by least squares."""
    bases = np.arange(0, 1, 0.005)
    return float(bases[np.square(bases[:, None] ** _LAGS - correlations).sum(axis=1).argmin()])


def key_independence(subject: Subject, record: Record, rng: Generator) -> Json | None:
    """The distances between one record's stored hashes under different keys."""
    if not takes_key(subject.scheme):
        return None
    keyed = (dataclasses.replace(subject.scheme, key=Key(rng.bytes(16))) for _ in range(KEYS))
    distances = [
        subject.measure.distance(first.values[both], second.values[both])
        for first, second in combinations([hashed(one, record.samples) for one in keyed], 2)
        if (both := first.active & second.active).any()
    ]
    return summary(np.array(distances))


def candidate_keys(samples: Floats, key: Key | None) -> list[bytes]:
    try:
        return content_keys(samples, key, sample_rate=RATE, count=CANDIDATE_KEYS)
    except AudioError:
        return []


def key_repeats(
    originals: list[list[bytes]], copies: list[tuple[int, Attack, list[bytes]]]
) -> Json:
    """How often a copy gives its record's content key, and how often another record does."""

    def rates(pairs: list[tuple[int, list[bytes]]]) -> Json:
        known = [(number, keys) for number, keys in pairs if originals[number]]
        sources = [number for number, _ in known]
        return {
            "count": len(known),
            **share("first", [keys[:1] == originals[n][:1] for n, keys in known], sources),
            **share("listed", [originals[n][0] in keys for n, keys in known], sources),
        }

    def under(attacks: Sequence[Attack]) -> Json:
        return rates([(n, keys) for n, attack, keys in copies if attack in attacks])

    attacks = list(dict.fromkeys(attack for _, attack, _ in copies))
    return {
        "bits": DEFAULT_BITS,
        "candidates": CANDIDATE_KEYS,
        "all_attacks": under(attacks),
        "other_records": rates(
            [(n, originals[other]) for n, other in combinations(range(len(originals)), 2)]
        ),
        "attacks": [{"attack": attack.name, **under([attack])} for attack in attacks],
    }
