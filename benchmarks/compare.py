"""How well `compare` locates a one-second edit in real audio: `python -m benchmarks.compare`."""

from __future__ import annotations

import argparse
from collections import Counter
from collections.abc import Callable

import numpy as np
from numpy.random import Generator

from benchmarks.material import corpus
from benchmarks.papers import material
from benchmarks.papers.material import RATE
from earmark.evaluation import attacks
from earmark.lookup.compare.align import Comparison
from earmark.lookup.compare.comparison import compare
from earmark.schemas.fingerprint import Floats

SECONDS = 30
EDITS = ("none", "replaced", "cut", "inserted")
_TOLERANCE_SECONDS = 0.5
DAMAGE: dict[str, Callable[[Floats, Generator], Floats]] = {
    "clean": lambda x, _: x,
    "MP3, 32 kbit/s": lambda x, _: attacks.mp3(x, RATE, kbits=32),
    "noise at 15 dB": lambda x, rng: attacks.add_noise(x, RATE, rng, snr_db=15),
}


def edited(original: Floats, kind: str, place: int, other: Floats) -> Floats:
    added = other if kind in ("replaced", "inserted") else other[:0]
    removed = RATE if kind in ("replaced", "cut") else 0
    return np.concatenate([original[:place], added, original[place + removed :]])


def is_right(result: Comparison, kind: str, seconds: float) -> bool:
    """The one edit, of the right kind and in the right place, and nothing else."""
    if kind == "none":
        return result.verdict == "same"
    return [found.kind for found in result.differences] == [kind] and bool(
        abs(result.differences[0].b_start - seconds) < _TOLERANCE_SECONDS
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--recordings", type=int, default=20)
    parser.add_argument("--seed", type=int, default=2)
    parser.add_argument("--misses", action="store_true", help="print each one")
    args = parser.parse_args()
    rng = np.random.default_rng(args.seed)
    held_out = material.music(corpus.HELD_OUT_MUSIC) | material.speech(corpus.HELD_OUT_SPEECH)
    pool = [(name, samples) for name, samples in held_out.items() if len(samples) >= SECONDS * RATE]
    right: Counter[tuple[str, str]] = Counter()
    for number in rng.permutation(len(pool))[: args.recordings]:
        (name, ours), (_, theirs) = pool[number], pool[(number + len(pool) // 2) % len(pool)]
        start = rng.integers(len(ours) - SECONDS * RATE + 1)
        original = np.array(ours[start : start + SECONDS * RATE])
        other = np.array(theirs[20 * RATE : 21 * RATE])
        other *= original.std() / (other.std() + 1e-9)
        for kind in EDITS:
            place = int(rng.integers(2 * RATE, (SECONDS - 3) * RATE))
            for damage, apply in DAMAGE.items():
                copy = apply(edited(original, kind, place, other), rng)
                result = compare(original, copy, sample_rate=RATE)
                right[damage, kind] += (good := is_right(result, kind, place / RATE))
                if args.misses and not good:
                    found = [(d.kind, d.b_start, d.b_end) for d in result.differences]
                    print(name[-24:], damage, kind, round(place / RATE, 1), result.verdict, found)
    print(f"Right, of {args.recordings} | {' | '.join(EDITS)}")
    for damage in DAMAGE:
        print(damage, *(right[damage, kind] for kind in EDITS), sep=" | ")


if __name__ == "__main__":
    main()
