"""Searches whose truth is known, and the evidence that each gave. The score is fitted to them."""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Literal, NamedTuple
from unittest.mock import patch

import numpy as np
from numpy.random import Generator
from threadpoolctl import threadpool_limits

from benchmarks.material import corpus, damage, field_damage, memory_catalog, quick_clips
from benchmarks.material.clips import Condition
from benchmarks.material.field_damage import Surroundings
from earmark.catalog.format.shard import Shard
from earmark.evaluation.attacks import rms
from earmark.hashing.audio.reader import read_audio
from earmark.hashing.audio.samples import resample
from earmark.hashing.schemes.contrast import Contrast
from earmark.lookup.engines.contrast.follower import Verifier
from earmark.lookup.engines.contrast.query import QueryFrames
from earmark.lookup.engines.contrast.resolve import Chain, PieceFinder
from earmark.lookup.engines.contrast.scoring import RunMeasures
from earmark.lookup.engines.contrast.trace import Line, Trace
from earmark.schemas.fingerprint import Floats
from earmark.storage.capacity import usable_cores
from training.recordings import RATE, files_in, kept_back

Role = Literal["copy", "likeness", "chance"]

_LOOSE_RATE = 0.3
"""A false-match rate at which chance gives seeds too."""
_LONGEST_SECONDS = 16
_LENGTHS = (1, 1, 1.5, 2, 2, 3, 3, 5, 5, 10, 10)
_AUDIBLE_RMS = 0.005
_SPEECH_SHARE, _FIELD_SHARE, _DOCUMENT_SHARE, _EMBEDDED_SHARE = 0.12, 0.55, 0.1, 0.2
_PLACED_SECONDS = 0.5
_OUT_OF_ORDER = ("reversed", "shuffled", "gaps", "jump-cuts", "stutter", "paused", "changing")


class Track(NamedTuple):
    name: str
    maker: str
    """The package, artist or speaker. Other tracks of one maker are the likenesses."""
    samples: Floats
    trains: bool
    """Whether weights may learn from it. If not, it only helps to set the thresholds."""


class Trial(NamedTuple):
    """One query, searched for among its own track, its maker's others, and all the rest."""

    condition: str
    seconds: float
    chance_hours: float
    trains: bool
    evidence: dict[Role, list[RunMeasures]]


class _Clip(NamedTuple):
    condition: str
    samples: Floats
    start: float | None
    """The second of the track at which the query starts, if it plays in order."""
    tempo: float = 1.0


def run(folders: Mapping[str, Sequence[Path]], count: int, seed: int) -> list[Trial]:
    """`folders` has a list for each field of `Recordings`. The work is shared among the cores."""
    workers = usable_cores()
    shares = [range(count * n // workers, count * (n + 1) // workers) for n in range(workers)]
    with ProcessPoolExecutor(workers, initializer=threadpool_limits, initargs=(1,)) as pool:
        return [one for some in pool.map(partial(_run_some, folders, seed), shares) for one in some]


def _run_some(folders: Mapping[str, Sequence[Path]], seed: int, numbers: range) -> list[Trial]:
    with TemporaryDirectory() as scratch:
        trials = Trials(tracks(folders["music"]), folders, Path(scratch))
        return [trials.run(seed, number) for number in numbers]


def tracks(folders: Sequence[Path]) -> list[Track]:
    """Debian's, and the folders'. Files whose names agree after a number are by one artist."""
    music = corpus.tracks(corpus.TRAINING_MUSIC + corpus.TUNING_MUSIC, RATE)
    found = [Track(name, name.split("/")[0], x, True) for name, x in music.items()]
    for voice in (corpus.TUNING_SPEECH, corpus.SPEECH_PACKAGE):
        prompts = ((path.stem, corpus.decoded(path, RATE)) for path in corpus.prompts(voice))
        found += [Track(name, voice, x, True) for name, x in prompts if len(x) > 1.5 * RATE]
    for path in files_in(folders):
        artist = re.sub(r".*\d[-_ ]", "", path.stem)
        found.append(Track(path.name, artist, read_audio(path, RATE), False))
    return found


class Trials:
    def __init__(
        self, catalog: Sequence[Track], folders: Mapping[str, Sequence[Path]], scratch: Path
    ) -> None:
        """The surroundings are those files of the folders that the network has not learnt from."""
        self._catalog, self._path = catalog, scratch / "shard"
        memory_catalog.tier_of(self._path, (track.samples for track in catalog))
        kinds = "speakers", "rooms", "noise", "speech"
        speakers, rooms, noise, speech = (kept_back(files_in(folders[kind])) for kind in kinds)
        around = Surroundings(
            field_damage.convolved(speakers),
            field_damage.convolved(rooms),
            field_damage.looped(noise),
            field_damage.spoken(speech),
            field_damage.looped(files_in(folders["singing"])),
        )
        self._conditions = field_damage.conditions(around)
        self._conditions["room-far-below-noise"] = _far_below_noise(around)
        self._talk = np.concatenate([read_audio(path, RATE) for path in speech])
        spoken = np.array(["sounds" in track.maker and track.trains for track in catalog])
        # Released music is the fewest tracks, and the most like what users have.
        weights = np.where(spoken, 0, [1 if track.trains else 1.5 for track in catalog])
        self._chances = _SPEECH_SHARE * spoken / spoken.sum()
        self._chances += (1 - _SPEECH_SHARE) * weights / weights.sum()

    def run(self, seed: int, number: int) -> Trial:
        rng, catalog = np.random.default_rng([seed, number]), self._catalog
        own = int(rng.choice(len(catalog), p=self._chances))
        clip, as_document = self._clip(catalog[own].samples, rng), rng.random() < _DOCUMENT_SHARE
        versions = memory_catalog.versions_of(catalog[own].name)
        kin = {key for key, track in enumerate(catalog) if track.maker == catalog[own].maker}
        among: dict[Role, set[int]] = {
            "copy": {own},
            "likeness": {key for key in kin if catalog[key].name not in versions},
            "chance": set(range(len(catalog))) - kin,
        }
        if number % 2:  # Likenesses are rare, so every other trial looks for nothing else.
            among |= {"copy": set(), "chance": set()}
        return Trial(
            clip.condition + " document" * as_document,
            len(clip.samples) / RATE,
            sum(len(catalog[key].samples) for key in among["chance"]) / RATE / 3600,
            catalog[own].trains,
            {role: self._evidence(clip, role, keys, as_document) for role, keys in among.items()},
        )

    def _clip(self, track: Floats, rng: Generator) -> _Clip:
        starts = rng.integers(max(len(track) - _LONGEST_SECONDS * RATE, 1), size=20)
        levels = np.array([rms(track[start : start + RATE]) for start in starts])
        start = int(starts[levels.clip(max=_AUDIBLE_RMS).argmax()])
        source = np.array(track[start : start + 2 * _LONGEST_SECONDS * RATE])
        if rng.random() < _FIELD_SHARE and len(source) > 5 * RATE:
            group = rng.choice(field_damage.GROUPS, p=(0.55, 0.15, 0.3))
            name = str(rng.choice([n for n, c in self._conditions.items() if c.group == group]))
            name = "room-far-below-noise" if group == "room" and rng.random() < 0.4 else name
            whole = self._conditions[name]
            shorter = Condition(group, min(whole.seconds, _LONGEST_SECONDS), *whole[2:])
            heard = shorter.applied(resample(source, RATE, damage.RATE), 0, rng)
            placed = None if name.startswith(_OUT_OF_ORDER) else start / RATE
            return _Clip(name, resample(heard, damage.RATE, RATE), placed, whole.tempo)
        length = round(rng.choice(_LENGTHS) * RATE)
        name, heard = quick_clips.damaged(source[: 2 * length], self._talk, rng)
        tempo, heard = len(source[: 2 * length]) / len(heard), heard[:length]
        if rng.random() > _EMBEDDED_SHARE or length < 2 * RATE:
            return _Clip(name, heard, start / RATE, tempo)
        around = self._talk[rng.integers(len(self._talk) - 8 * RATE) :][: 8 * RATE]
        before, after = np.split(around * (rms(heard) / rms(around)), 2)
        samples = np.concatenate([before, heard, after], dtype=np.float32)
        return _Clip(f"{name} embedded", samples, start / RATE - 4 * tempo, tempo)

    def _evidence(
        self, clip: _Clip, role: Role, keys: set[int], as_document: bool
    ) -> list[RunMeasures]:
        """Of every alignment that the search tried, whether or not the shipped model accepts it."""
        found: list[RunMeasures] = []
        verified, chains = Verifier.verified, PieceFinder.chains

        def noting(
            verifier: Verifier, shard: Shard, track: int, line: Line, found_in: QueryFrames
        ) -> Trace | None:
            if role != "copy" or _is_placed(line, clip):
                for query in (verifier.heard, *verifier.restored):
                    found.extend(Trace(shard, track, line, query).stretch.windows)
            # A chance match that was accepted would keep the later passes from looking there.
            return None if role == "chance" else verified(verifier, shard, track, line, found_in)

        def noting_chains(finder: PieceFinder, traces: Sequence[Trace]) -> Iterator[Chain]:
            for chain in chains(finder, traces):
                if role != "copy" or clip.start is None:
                    found.append(chain.evidence)
                yield chain

        if keys:
            tier = memory_catalog.open_tier(self._path, set(range(len(self._catalog))) - keys)
            rate = _LOOSE_RATE if role != "likeness" else _LOOSE_RATE**4
            with (
                patch.object(Verifier, "verified", noting),
                patch.object(PieceFinder, "chains", noting_chains),
            ):
                memory_catalog.search(tier, clip.samples, rate, as_document=as_document)
        return found


def _far_below_noise(around: Surroundings) -> Condition:
    """As a telephone hears the music in a crowded place."""

    def crowd_and_noise(count: int, rng: Generator) -> Floats:
        crowd = around.room(sum(around.talk(count, rng) for _ in range(5)), rng)
        noise = around.noise(count, rng)
        return np.asarray(crowd / rms(crowd) + noise / rms(noise) * rng.uniform(0.3, 1.5), "f4")

    def drowned(clip: Floats, rng: Generator) -> Floats:
        return damage.under(crowd_and_noise, rng.uniform(-9, 0))(clip, rng)

    return Condition("room", 10, (around.speaker, around.room, drowned))


def _is_placed(line: Line, clip: _Clip) -> bool:
    """Whether the line is the true one, and not that of a repeat elsewhere in the track."""
    if clip.start is None:
        return True
    tick_seconds = Contrast.hop_samples / RATE
    expected = clip.start + line.tick * tick_seconds * clip.tempo
    return abs(line.frame * line.frame_ticks * tick_seconds - expected) < _PLACED_SECONDS
