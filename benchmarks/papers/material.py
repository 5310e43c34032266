"""Real music and speech for the papers' benchmarks, and a cache of their hashes."""

from __future__ import annotations

import hashlib
import re
from collections.abc import Callable, Iterable
from functools import cache
from pathlib import Path

import numpy as np

from benchmarks.material import corpus
from earmark.catalog.format.shard import Shard, ShardTrack, open_shard, write_shard
from earmark.hashing.audio.samples import resample
from earmark.hashing.schemes.registry import Scheme, fingerprint_samples, identity
from earmark.lookup.recordings import read_recording
from earmark.schemas.fingerprint import Fingerprint, Floats

RATE = 16000
TRACK_SECONDS = 60
_EMPTY_PROMPT_BYTES = 5000
_PROMPTS_A_TRACK = 20


def folder() -> Path:
    path = corpus.cache_folder() / f"papers-{RATE}-{TRACK_SECONDS}"
    path.mkdir(parents=True, exist_ok=True)
    return path


def stored(name: str, make: Callable[[], Floats]) -> Floats:
    """Samples that are made once, and then memory-mapped."""
    path = folder() / f"{name.replace('/', '_')}.npy"
    if not path.exists():
        np.save(path.with_suffix(".part.npy"), make())
        path.with_suffix(".part.npy").replace(path)
    samples: Floats = np.load(path, mmap_mode="r")
    return samples


@cache
def music(packages: tuple[str, ...]) -> dict[str, Floats]:
    """The first minute of each track of 30 s or more."""
    return {
        name: stored(name, lambda path=path: _opening(path))
        for name, path in corpus.track_files(packages).items()
    }


def _opening(path: Path) -> Floats:
    return read_recording(path, RATE, name=str(path), first_seconds=TRACK_SECONDS)[0]


def prompts(package: str) -> list[Path]:
    """One speaker's recordings, without the package's silences and beeps."""
    spoken = (path for path in corpus.prompts(package) if not re.search("beep|tone", path.stem))
    return [path for path in spoken if path.stat().st_size > _EMPTY_PROMPT_BYTES]


@cache
def speech(package: str) -> dict[str, Floats]:
    """The prompts, shuffled and joined into tracks of about a minute."""
    files = prompts(package)
    order = np.random.default_rng(0).permutation(len(files))
    groups = np.array_split(order, len(files) // _PROMPTS_A_TRACK)

    def joined(group: Iterable[int]) -> Floats:
        return resample(np.concatenate([corpus.decoded(files[i], 8000) for i in group]), 8000, RATE)

    return {
        f"{package}/{number}": stored(f"{package}/{number}", lambda group=group: joined(group))
        for number, group in enumerate(groups)
    }


def hashes(scheme: Scheme, label: str, recordings: Iterable[Floats]) -> list[Fingerprint]:
    """`recordings` is read only if nothing is cached under this label and these parameters."""
    digest = hashlib.sha256(repr(identity(scheme)).encode()).hexdigest()[:12]
    path = folder() / f"{scheme.name}-{digest}-{label}.npz"
    if not path.exists():
        made = [
            fingerprint_samples(scheme, resample(x, RATE, scheme.sample_rate)) for x in recordings
        ]
        np.savez(
            path,
            values=np.concatenate([one.values for one in made]),
            active=np.concatenate([one.active for one in made]),
            ends=np.cumsum([len(one) for one in made]),
        )
    with np.load(path) as kept:
        parts = (np.split(kept[name], kept["ends"][:-1]) for name in ("values", "active"))
        return [Fingerprint(*pair) for pair in zip(*parts, strict=True)]


def shard_of(scheme: Scheme, fingerprints: Iterable[Fingerprint], path: Path) -> Shard:
    """Through the real builder. A track's key is its position."""
    write_shard(
        path,
        (ShardTrack(key, one, scheme.index_entries(one)) for key, one in enumerate(fingerprints)),
    )
    return open_shard(path)
