"""What music meets in the field: real rooms, noises and voices, and the edits of uploaders.

The steps are like those of `damage`, and take mono samples at its `RATE`. Whatever they need of
the real world comes in a `Surroundings`, so the same conditions can be made from any recordings.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from functools import lru_cache
from pathlib import Path
from typing import NamedTuple, Self

import numpy as np
from numpy.random import Generator
from scipy.signal import butter, fftconvolve, hilbert, sosfilt

from benchmarks.material import damage
from benchmarks.material.clips import Condition
from benchmarks.material.damage import RATE, Sound, Step, under
from earmark.evaluation import attacks
from earmark.hashing.audio.reader import read_audio
from earmark.schemas.fingerprint import Floats

GROUPS = "room", "talk", "edited"
EDITED_SECONDS = 27
"""Of the track. An edit that changes the tempo makes a shorter or a longer clip of them."""

_SUFFIXES = (".flac", ".m4a", ".mp3", ".ogg", ".opus", ".wav")
_LONGEST_RESPONSE_SECONDS = 4
_ONSET_SHARE = 0.1
"""An impulse response begins where it first reaches this share of its peak."""
_KEPT_RECORDINGS = 256


class Surroundings(NamedTuple):
    """Each draws one of its recordings anew whenever it is called."""

    speaker: Step
    room: Step
    noise: Sound
    talk: Sound
    music: Sound
    """To mix with a clip. None of it may be in the catalog."""

    @classmethod
    def in_folders(
        cls, *, speakers: Path, rooms: Path, noise: Path, speech: Path, music: Path
    ) -> Self:
        return cls(
            speaker=convolved(audio_files(speakers)),
            room=convolved(audio_files(rooms)),
            noise=looped(audio_files(noise)),
            talk=spoken(audio_files(speech)),
            music=looped(audio_files(music)),
        )


def audio_files(folder: Path) -> list[Path]:
    """In a fixed order, so that a seed always draws the same ones."""
    if found := sorted(path for path in folder.rglob("*") if path.suffix.lower() in _SUFFIXES):
        return found
    raise FileNotFoundError(f"{folder} holds no audio files")


def convolved(responses: Sequence[Path]) -> Step:
    """Through one of some measured impulse responses, without the delay before its onset."""

    def step(clip: Floats, rng: Generator) -> Floats:
        response = _drawn(responses, rng)
        onset = np.argmax(np.abs(response) >= _ONSET_SHARE * np.abs(response).max())
        response = response[onset:][: _LONGEST_RESPONSE_SECONDS * RATE]
        return np.asarray(fftconvolve(clip, response / np.linalg.norm(response))[: len(clip)])

    return step


def looped(recordings: Sequence[Path]) -> Sound:
    """One recording from a random place on, which starts over if it is too short."""

    def sound(count: int, rng: Generator) -> Floats:
        recording = _drawn(recordings, rng)
        # Digital silence cannot be brought to a level, so the excerpt starts on a sound.
        start = rng.choice(np.flatnonzero(recording))
        return recording.take(np.arange(start, start + count), mode="wrap")

    return sound


def spoken(utterances: Sequence[Path]) -> Sound:
    """Random utterances, one after another and equally loud."""

    def sound(count: int, rng: Generator) -> Floats:
        talk = np.empty(0, np.float32)
        while len(talk) < count:
            utterance = _drawn(utterances, rng)
            talk = np.append(talk, utterance / utterance.std())
        return talk[rng.integers(len(talk) - count + 1) :][:count]

    return sound


def frequency_shift(hz: float) -> Step:
    """Adds the same to every frequency, so that, unlike a change of pitch, it detunes overtones."""

    def step(clip: Floats, _: Generator) -> Floats:
        turns = np.exp(2j * np.pi * hz / RATE * np.arange(len(clip)))
        return np.asarray((hilbert(clip) * turns).real, np.float32)

    return step


def tempo(factor: float) -> Step:
    return lambda clip, _: attacks.tempo(clip, RATE, factor=factor)


def backwards(clip: Floats, _: Generator) -> Floats:
    return clip[::-1].copy()


def shuffled(seconds: float) -> Step:
    """Cut into pieces of that length, which are played in a random order."""

    def step(clip: Floats, rng: Generator) -> Floats:
        pieces = _cut(clip, seconds)
        return _joined(pieces[number] for number in rng.permutation(len(pieces)))

    return step


def gaps(every: float, seconds: float) -> Step:
    """Silence is put in after each piece of `every` seconds, and the music then goes on."""
    silence = np.zeros(round(seconds * RATE), np.float32)
    return lambda clip, _: _joined(np.append(piece, silence) for piece in _cut(clip, every))


def jump_cuts(every: float, seconds: float) -> Step:
    """Each piece of `every` seconds loses its first `seconds`."""
    return lambda clip, _: _joined(piece[round(seconds * RATE) :] for piece in _cut(clip, every))


def stutter(every: float, seconds: float) -> Step:
    """Each piece of `every` seconds plays its first `seconds` twice."""
    count = round(seconds * RATE)
    return lambda clip, _: _joined(np.append(piece[:count], piece) for piece in _cut(clip, every))


def changing_speed(every: float, most: float) -> Step:
    """Each piece of `every` seconds has a speed of its own, up to a factor of `most` either way."""

    def step(clip: Floats, rng: Generator) -> Floats:
        pieces = _cut(clip, every)
        factors = most ** rng.uniform(-1, 1, len(pieces))
        return _joined(damage.speed(f)(p, rng) for p, f in zip(pieces, factors, strict=True))

    return step


def paused_for(sound: Sound, every: float, seconds: float) -> Step:
    """The music stops after each piece of `every` seconds, for another sound that is as loud."""

    def step(clip: Floats, rng: Generator) -> Floats:
        parts = []
        for piece in _cut(clip, every):
            other = sound(round(seconds * RATE), rng)
            parts += [piece, other * (clip.std() / other.std())]
        return _joined(parts)

    return step


def low_pass(hz: float) -> Step:
    """Falls by 24 dB an octave, as does `high_pass`."""
    return _butterworth(hz, "lowpass")


def high_pass(hz: float) -> Step:
    return _butterworth(hz, "highpass")


def clipped_bass(gain_db: float) -> Step:
    """The bass is raised by about that much, and all is cut off at the RMS of the result."""
    bass = low_pass(150)

    def step(clip: Floats, rng: Generator) -> Floats:
        boosted = clip + 10 ** (gain_db / 20) * bass(clip, rng)
        return np.asarray(boosted.clip(-boosted.std(), boosted.std()), np.float32)

    return step


def conditions(around: Surroundings) -> dict[str, Condition]:
    """As in `clips.CONDITIONS`, a level in a name is the music's over that of the other sound."""

    def in_room(seconds: int, snr_db: float, *before_the_room: Step) -> Condition:
        steps = around.speaker, *before_the_room, around.room, under(around.noise, snr_db)
        return Condition("room", seconds, steps)

    def under_talk(snr_db: float, speed: float = 1) -> Condition:
        return Condition("talk", 10, (damage.speed(speed), under(around.talk, snr_db)), speed)

    def edited(*steps: Step, tempo: float = 1) -> Condition:
        """`tempo` is the seconds of the track that pass in a second of the clip, on average."""
        return Condition("edited", int(EDITED_SECONDS / tempo), steps, tempo)

    return {
        "room+10dB": in_room(10, 10),
        "room0dB": in_room(10, 0),
        "room-5dB": in_room(10, -5),
        "room+5dB-5s": in_room(5, 5),
        "room-talk-5dB": in_room(10, 15, under(around.talk, -5)),
        "talk-10dB": under_talk(-10),
        "talk-15dB": under_talk(-15),
        "talk-20dB": under_talk(-20),
        "speed+10%-talk-10dB": under_talk(-10, 1.1),
        "speed+25%-talk-10dB": under_talk(-10, 1.25),
        **{f"speed-x{f}": edited(damage.speed(f), tempo=f) for f in (0.5, 1.75, 2)},
        **{f"tempo-x{f}": edited(tempo(f), tempo=f) for f in (0.5, 1.75, 2)},
        "reversed": edited(backwards),
        "shift+50Hz": edited(frequency_shift(50)),
        "shift-30Hz": edited(frequency_shift(-30)),
        "shuffled": edited(shuffled(1)),
        "gaps": edited(gaps(1.2, 0.3), tempo=1.2 / 1.5),
        "jump-cuts": edited(jump_cuts(1.8, 0.3), tempo=1.8 / 1.5),
        "stutter": edited(stutter(1.6, 0.2), tempo=1.6 / 1.8),
        "paused-for-talk": edited(paused_for(around.talk, 3, 2), tempo=3 / 5),
        "changing-speed": edited(changing_speed(2.5, 1.15)),
        "vibrato": edited(damage.swing(0.03, 1 / 3)),
        "other-music-3dB": edited(under(around.music, -3)),
        "through-a-wall": edited(low_pass(350), around.room, under(around.noise, 25)),
        "no-bass": edited(high_pass(1200), under(around.noise, 20)),
        "clipped-bass": edited(clipped_bass(18)),
    }


def _butterworth(hz: float, kind: str) -> Step:
    sections = butter(4, hz, kind, fs=RATE, output="sos")
    return lambda clip, _: np.asarray(sosfilt(sections, clip), np.float32)


def _cut(clip: Floats, seconds: float) -> list[Floats]:
    """The last piece may be shorter."""
    count = round(seconds * RATE)
    return np.split(clip, range(count, len(clip), count))


def _joined(pieces: Iterable[Floats]) -> Floats:
    return np.concatenate(list(pieces), dtype=np.float32)


def _drawn(paths: Sequence[Path], rng: Generator) -> Floats:
    return _recording(paths[rng.integers(len(paths))])


@lru_cache(_KEPT_RECORDINGS)
def _recording(path: Path) -> Floats:
    samples = read_audio(path, RATE)
    if not samples.any():
        raise ValueError(f"{path} is silent")
    return samples
