"""Summaries of genuine and impostor distances. A pair is accepted below the threshold."""

from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray

Json: TypeAlias = dict[str, Any]
Doubles: TypeAlias = NDArray[np.float64]

_BINS = 50
_ROC_POINTS = 60
_Z = 1.96
FEWEST_PAIRS_FOR_1_PERCENT = 300
"""Pairs of different records. With fewer, even no false accept at all does not show 1%."""


class Distances(NamedTuple):
    values: Doubles
    sources: Sequence[Hashable]
    """The record, or pair of records, behind each. Those of one source are not independent."""


def rounded(values: ArrayLike) -> Any:
    """Plain numbers or lists of them, as JSON takes."""
    return np.round(np.asarray(values, np.float64), 5).tolist()


def share(name: str, outcomes: ArrayLike, sources: Sequence[Hashable] | None = None) -> Json:
    """The share of true outcomes under `name`, and its counts and 95% interval beside it."""
    hits = np.asarray(outcomes, np.bool_)
    if not len(hits):
        return {name: None, f"{name}_counts": None}
    counts = {"hits": int(hits.sum()), "of": len(hits), "interval": interval(hits, sources)}
    return {name: rounded(hits.mean()), f"{name}_counts": counts}


def interval(hits: NDArray[np.bool_], sources: Sequence[Hashable] | None = None) -> list[float]:
    """Wilson's, for as many independent trials as the differences between the sources imply."""
    rate, trials = float(hits.mean()), float(len(hits))
    if sources is not None:
        numbers = {source: number for number, source in enumerate(dict.fromkeys(sources))}
        residues = np.bincount([numbers[source] for source in sources], hits - rate)
        count = len(numbers)
        if count == 1 or rate in (0, 1):
            trials = count
        else:
            variance = count / (count - 1) * np.vdot(residues, residues) / len(hits) ** 2
            trials = float(np.clip(rate * (1 - rate) / (variance + 1e-30), count, len(hits)))
    pull = _Z**2 / trials
    half = np.sqrt(pull * rate * (1 - rate) + pull**2 / 4)
    ends: list[float] = rounded(np.abs(rate + pull / 2 + np.array([-half, half])) / (1 + pull))
    return ends


def summary(distances: Doubles) -> Json:
    steps = {"mean": np.mean, "spread": np.std, "min": np.min, "max": np.max}
    figures = {
        name: rounded(step(distances)) if len(distances) else None  # type: ignore[operator]
        for name, step in steps.items()
    }
    return {"count": len(distances), **figures}


def error_rates(genuine: Doubles, impostors: Doubles) -> tuple[Doubles, Doubles, Doubles]:
    """Every threshold that matters, rising, with its false accept and false reject rates."""
    thresholds = np.append(np.unique(np.concatenate([genuine, impostors])), np.inf)
    accepts = np.searchsorted(np.sort(impostors), thresholds) / len(impostors)
    rejects = 1 - np.searchsorted(np.sort(genuine), thresholds) / len(genuine)
    return thresholds, accepts, rejects


def equal_error(genuine: Doubles, impostors: Doubles) -> tuple[float, float]:
    """The rate at which the two errors cross, and the threshold there."""
    thresholds, accepts, rejects = error_rates(genuine, impostors)
    gaps = accepts - rejects
    after = int(np.argmax(gaps >= 0))
    weight = -gaps[after - 1] / (gaps[after] - gaps[after - 1])
    rate = accepts[after - 1] + weight * (accepts[after] - accepts[after - 1])
    return float(rate), float(thresholds[min(after, len(thresholds) - 2)])


def detection(genuine: Doubles, impostors: Doubles, false_accepts: ArrayLike) -> Doubles:
    """The share of genuine pairs accepted where at most these shares of impostors are."""
    _, accepts, rejects = error_rates(genuine, impostors)
    return np.asarray(1 - rejects[np.searchsorted(accepts, false_accepts, "right") - 1])


def separation(copies: Distances, others: Distances) -> Json | None:
    genuine, impostors = copies.values, others.values
    if not len(genuine) or not len(impostors):
        return None
    pairs = len(set(others.sources))
    enough = pairs >= FEWEST_PAIRS_FOR_1_PERCENT
    detected = genuine < np.sort(impostors)[len(impostors) // 100] if enough else []
    rate, threshold = equal_error(genuine, impostors)
    false_accepts = np.geomspace(1 / len(impostors), 1, _ROC_POINTS)
    edges = np.histogram_bin_edges(np.concatenate([[0], genuine, impostors]), _BINS)
    return {
        "genuine": summary(genuine),
        "impostors": {**summary(impostors), "record_pairs": pairs},
        "equal_error_rate": rounded(rate),
        "equal_error_threshold": rounded(threshold),
        **share("rejected_at_equal_error", genuine >= threshold, copies.sources),
        **share("detection_at_1_percent", detected, copies.sources),
        "roc": {
            "false_accepts": rounded(false_accepts),
            "detection": rounded(detection(genuine, impostors, false_accepts)),
        },
        "histogram": {
            "edges": rounded(edges),
            "genuine": np.histogram(genuine, edges)[0].tolist(),
            "impostors": np.histogram(impostors, edges)[0].tolist(),
        },
    }
