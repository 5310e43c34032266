"""The demo's material: music to ingest, and damaged clips of it with their right answers."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import soundfile
from numpy.random import Generator

from earmark.evaluation import attacks
from earmark.evaluation.synthesis import compose
from earmark.lookup.recordings import read_recording
from earmark.lookup.searcher import Catalog
from earmark.schemas.errors import AudioError, UsageError
from earmark.schemas.fingerprint import Floats
from earmark.schemas.results import Match
from earmark.storage.locations import open_store
from earmark.storage.store import name_to_text

RATE = 22050
_TITLES = ("aurora", "basalt", "cinder", "delta", "ember", "fjord")
_PIECE_SECONDS = 45
_CLIP_SECONDS = 8
_LATEST_START_SECONDS = 60

_DAMAGE: dict[str, Callable[[Floats, Generator], Floats]] = {
    "2 s, as it is": lambda clip, _: clip[: 2 * RATE],
    "MP3 at 32 kbit/s": lambda clip, _: attacks.mp3(clip, RATE, kbits=32),
    "noise as loud as the music": lambda clip, rng: attacks.add_noise(clip, RATE, rng, snr_db=0),
    "telephone": lambda clip, _: attacks.band_pass(clip, RATE, low_hz=300, high_hz=3400),
    "25% faster and higher": lambda clip, _: attacks.speed(clip, RATE, factor=1.25),
    "15% slower, same pitch": lambda clip, _: attacks.tempo(clip, RATE, factor=0.85),
    "2 semitones down": lambda clip, _: attacks.pitch(clip, RATE, factor=2 ** (-2 / 12)),
}


@dataclass(frozen=True)
class DemoClip:
    damage: str
    track: str | None
    """None for music that is not in the catalog."""
    start: float
    found: Match | None

    @property
    def right(self) -> bool:
        return (self.found.track if self.found else None) == self.track


def write_music(folder: Path) -> Path:
    folder.mkdir()
    for seed, title in enumerate(_TITLES):
        soundfile.write(folder / f"{title}.flac", compose(seed, _PIECE_SECONDS, RATE), RATE)
    return folder


def trials(catalog: Catalog, source: str) -> Iterator[DemoClip]:
    """Identify a clip under each kind of damage, then music that the catalog lacks."""
    rng = np.random.default_rng(0)
    clips = list(_clips(catalog, source, rng))
    if not clips:
        raise UsageError(f"{source}: holds no audio file of {_CLIP_SECONDS} s or more")
    for number, (name, damage) in enumerate(_DAMAGE.items()):
        track, start, clip = clips[number % len(clips)]
        matches = catalog.identify(damage(clip, rng), sample_rate=RATE).matches
        # A folder may hold one recording twice.
        ordered = sorted(matches, key=lambda match: match.track != track)
        yield DemoClip(name, track, start, ordered[0] if ordered else None)
    stranger = compose(len(_TITLES), _CLIP_SECONDS, RATE)
    yield DemoClip("other music", None, 0, catalog.identify(stranger, sample_rate=RATE).best)


def _clips(catalog: Catalog, source: str, rng: Generator) -> Iterator[tuple[str, float, Floats]]:
    store = open_store(source)
    names = sorted(item.name for item in store.list())
    wanted = len(_DAMAGE)
    for name in (names[i] for i in rng.permutation(len(names))):
        track = catalog.track(name_to_text(name))
        if not wanted or track is None or track.seconds < _CLIP_SECONDS:
            continue
        start = round(rng.uniform(0, min(track.seconds - _CLIP_SECONDS, _LATEST_START_SECONDS)), 1)
        try:
            with store.open(name) as file:
                end = start + _CLIP_SECONDS
                samples, _ = read_recording(file, RATE, name=track.id, first_seconds=end)
        except AudioError:
            continue
        wanted -= 1
        yield track.id, start, samples[round(start * RATE) :]
