"""Examples for the query network: music as it is heard and edited, and what it was before.

The shares and ranges are wide guesses at what users record and upload. They were not fitted.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.fft
from numpy.random import Generator
from scipy import ndimage

from earmark.evaluation import attacks
from earmark.evaluation.attacks import rms
from earmark.schemas.fingerprint import Floats
from training import vocoder
from training.recordings import RATE, Recordings

_FFT_SIZE = 1 << 16
_HZ = np.fft.rfftfreq(_FFT_SIZE, 1 / RATE).astype(np.float32)
_LOG_HZ = np.log(np.maximum(_HZ, 1))
_OCTAVES = np.log2(np.maximum(_HZ, 40) / 40)
_MOST_OCTAVES_SPED = 0.45
_TALKERS = (1, 1, 1, 1, 1, 1, 1, 1, 1, 1, 1, 2, 2, 3, 4, 4, 6)
_QUIET_RMS = 0.003
_MADE_UP_VOICES = 200
_CROWDS = 300
_DIRECT_SAMPLES = 32
"""The first 4 ms of a room's response are the direct sound."""


class Mixture(NamedTuple):
    heard: Floats
    music: Floats
    """As a catalog would hold it, with any singing."""
    talk: Floats | None
    """At its level in what is heard, before any damage."""


class Mixer:
    """Draws mixtures of `samples` at `RATE`."""

    def __init__(self, recordings: Recordings, samples: int, rng: Generator) -> None:
        self._recordings, self._count, self._rng = recordings, samples, rng
        self._talkers, self._singers = (
            [make(self._real_voice(), RATE, rng) for _ in range(_MADE_UP_VOICES)]
            for make in (vocoder.spoken, vocoder.sung)
        )
        self._crowds = [self._crowd() for _ in range(_CROWDS)]

    def draw(self) -> Mixture:
        music = self._song()
        scenes = self._recorded, self._talked_over, self._noisy, self._edited
        heard, talk = scenes[self._rng.choice(4, p=(0.42, 0.35, 0.1, 0.13))](music)
        if self._chance(0.12):
            heard = self._coded(heard)
        return Mixture(self._channel(heard, filtered=0.25), music, talk)

    def _recorded(self, music: Floats) -> tuple[Floats, Floats | None]:
        """From a loudspeaker, across a noisy place, to a telephone's microphone."""
        rng, talk = self._rng, None
        heard = self._channel(music, speaker=0.8, room=0.92, filtered=0.35)
        noise = sum(self._noise() * self._level(-12, 0) for _ in range(rng.integers(1, 4)))
        if self._chance(0.3):
            talk = self._talk() * self._level(-6, 12)
            heard += self._channel(talk, room=0.85, filtered=0.3) * rms(talk)
            heard += _unit(noise) * self._level(-22, 2)
        else:
            heard += _unit(noise) * _gain(rng.triangular(-20, 3, 15))
        return self._microphone(heard), talk

    def _talked_over(self, music: Floats) -> tuple[Floats, Floats]:
        heard = self._channel(music, room=0.15, echo=0.05, filtered=0.25)
        # At the far end there is only talk, as in a catalog of spoken word.
        talk = self._talk() * (1000 if self._chance(0.12) else self._level(-4, 24))
        heard += self._channel(talk, room=0.2, echo=0.02, filtered=0.45) * rms(talk)
        if self._chance(0.25):
            heard += self._noise() * rms(heard) * self._level(-35, -3)
        return heard, talk

    def _noisy(self, music: Floats) -> tuple[Floats, None]:
        heard = self._channel(music, room=0.2, echo=0.05, filtered=0.3)
        noise = self._hiss() if self._chance(0.7) else self._noise()
        return heard + noise * _gain(self._rng.triangular(-20, 4, 11)), None

    def _edited(self, music: Floats) -> tuple[Floats, None]:
        """Clear, or as an uploader changes it without moving its beats."""
        rng, heard = self._rng, self._channel(music, room=0.15, echo=0.05, filtered=0.2)
        edit, times = rng.random(), np.arange(self._count)
        if edit < 0.1:  # Through a wall.
            heard = self._channel(_band(heard, 20, rng.uniform(250, 900), 8), room=0.7)
        elif edit < 0.18:  # Tinny.
            heard = _band(heard, rng.uniform(600, 2000), 8000, 8)
            heard += self._noise() * self._level(-35, -12)
        elif edit < 0.26:  # Boosted bass, clipped.
            boosted = _unit(heard + _band(heard, 20, 120, 4) * self._level(0, 20))
            heard = np.clip(boosted * self._level(-4, 8), -1, 1)
        elif edit < 0.36:  # Vibrato of up to 70 cents, which moves no beat by over 8 ms.
            turns = 2 * np.pi * rng.uniform(0.8, 7) / RATE
            slip = rng.uniform(0.008, 0.04) / turns * np.sin(turns * times + rng.uniform(0, 7))
            heard = np.interp(times + slip, times, heard).astype(np.float32)
        elif edit < 0.46:
            heard += self._excerpt() * self._level(-8, 4)
        return heard, None

    def _chance(self, share: float) -> bool:
        return self._rng.random() < share

    def _level(self, low_db: float, high_db: float) -> float:
        return _gain(self._rng.uniform(low_db, high_db))

    def _one_of(self, recordings: Sequence[Floats]) -> Floats:
        return recordings[int(self._rng.integers(len(recordings)))]

    def _cut(self, recordings: Sequence[Floats], speed: float) -> Floats:
        """A recording that is too short is looped."""
        count = round(self._count * speed) + 16
        while True:
            recording = self._one_of(recordings)
            spare = len(recording) - count
            start = self._rng.integers(spare if spare > 0 else len(recording))
            piece = np.array(
                recording[start : start + count]
                if spare > 0
                else np.resize(np.roll(recording, -start), count)
            )
            if rms(piece) > _QUIET_RMS:
                return _unit(attacks.speed(piece, RATE, factor=speed)[: self._count])

    def _rolled(self, sounds: Sequence[Floats]) -> Floats:
        return _unit(np.roll(self._one_of(sounds), self._rng.integers(self._count)))

    def _excerpt(self) -> Floats:
        speed = 2 ** (self._rng.uniform(-1, 1) * _MOST_OCTAVES_SPED)
        excerpt = self._cut(self._recordings.music, speed)
        return excerpt[::-1].copy() if self._chance(0.02) else excerpt

    def _song(self) -> Floats:
        music = self._excerpt()
        if self._chance(0.12):
            music += self._excerpt() * self._level(-12, -2)
        if self._chance(0.36):
            if self._chance(0.7):
                voice = self._cut(self._recordings.singing, 2 ** self._rng.uniform(-0.6, 0.45))
            else:
                voice = self._real_voice() if self._chance(0.2) else self._rolled(self._singers)
            music += self._channel(voice, room=0.5, echo=0.1, filtered=0.6) * self._level(-7, 8)
        # Released music is often recorded in a hall, and its catalog copy then has that hall too.
        return self._channel(music, room=0.12)

    def _real_voice(self) -> Floats:
        return self._cut(self._recordings.speech, 2 ** self._rng.triangular(-0.35, 0, 0.35))

    def _talk(self) -> Floats:
        voices = (
            self._real_voice() if self._chance(0.92) else self._rolled(self._talkers)
            for _ in range(self._rng.choice(_TALKERS))
        )
        return _unit(sum(voices))

    def _crowd(self) -> Floats:
        """A few near voices above many far ones."""
        groups = (
            sum(self._real_voice() * self._level(-10, 0) for _ in range(self._rng.integers(1, 7)))
            for _ in range(3)
        )
        return _unit(sum(self._channel(_unit(g), room=1) * self._level(-8, 0) for g in groups))

    def _noise(self) -> Floats:
        kind = self._rng.random()
        if kind < 0.52:
            sound = self._cut(self._recordings.noise, 2 ** self._rng.uniform(-0.8, 0.5))
            return self._channel(sound, room=0.25, filtered=0.4)
        if kind < 0.78:
            return self._channel(self._rolled(self._crowds), filtered=0.5)
        return self._hiss() if kind < 0.93 else self._machine()

    def _hiss(self) -> Floats:
        rng = self._rng
        spectrum = rng.standard_normal(2 * len(_HZ), np.float32).view(np.complex64)
        spectrum *= 2 ** (-rng.triangular(-0.1, 0.5, 1.2) * _OCTAVES)
        noise = scipy.fft.irfft(spectrum * self._tone_curve(rng.uniform(0, 4)))[: self._count]
        if self._chance(0.2):
            noise *= _gain(6) ** self._drift(int(rng.integers(4, 50)))
        return _unit(noise)

    def _machine(self) -> Floats:
        """Mains hum, a fan or an engine: harmonics of one pitch that is steady or drifts."""
        rng = self._rng
        hz = np.exp(rng.uniform(*np.log([30, 400]))) * (1 + rng.choice([0, 0.03]) * self._drift(5))
        period = np.fft.irfft(rng.standard_normal(9) ** 3 * (np.arange(9) > 0), 512)
        hum = period[(np.cumsum(hz) * (512 / RATE)).astype(int) % 512]
        return _unit(_unit(hum) + self._hiss() * self._level(-10, 8))

    def _drift(self, turns: int) -> Floats:
        places, points = np.linspace(0, turns - 1, self._count), self._rng.standard_normal(turns)
        return np.interp(places, range(turns), points).astype(np.float32)

    def _tone_curve(self, decibels: float, points: int = 8) -> Floats:
        gains = _gain(decibels) ** self._rng.standard_normal(points)
        return np.interp(_OCTAVES, np.linspace(0, 7, points), gains).astype(np.float32)

    def _response(self, responses: Sequence[Floats]) -> Floats:
        """A measured one from its peak on, as of a somewhat larger or smaller room or speaker."""
        size = 2 ** self._rng.uniform(-0.4, 0.4)
        response = attacks.speed(self._one_of(responses)[: 3 * RATE], RATE, factor=size)
        return np.array(response[max(int(np.abs(response).argmax()) - 8, 0) :][: 2 * RATE])

    def _room(self) -> Floats:
        rng = self._rng
        if self._chance(0.85):
            response = self._response(self._recordings.rooms)
            response[:_DIRECT_SAMPLES] *= self._level(-5, 7)  # Further away, or nearer.
            return response
        tail = np.geomspace(1, 1e-3, round(rng.uniform(0.2, 1.05) * RATE))
        tail *= rng.standard_normal(len(tail))
        tail[0] = np.linalg.norm(tail) * self._level(-5, 8)
        return tail.astype(np.float32)

    def _channel(
        self,
        sound: Floats,
        *,
        speaker: float = 0,
        room: float = 0,
        echo: float = 0,
        filtered: float = 0,
    ) -> Floats:
        """Each keyword is the share of calls that get that treatment. The RMS comes out as 1."""
        rng, responses = self._rng, []
        if self._chance(speaker):
            if self._chance(0.2):  # Played too loud.
                sound = np.tanh(_unit(sound) * self._level(-10, 3))
            if self._chance(0.7):
                measured = self._response(self._recordings.speakers)
                responses.append(scipy.fft.rfft(measured, _FFT_SIZE))
            else:
                bass_hz = np.exp(rng.uniform(*np.log([100, 900])))
                responses.append(self._tone_curve(rng.uniform(2, 6), 30) * _pass(bass_hz, 8000, 6))
        if self._chance(room):
            responses.append(scipy.fft.rfft(self._room(), _FFT_SIZE))
        if self._chance(echo):
            turns = np.exp(-2j * np.pi * rng.uniform(0.03, 0.3) * _HZ)
            responses.append(1 + rng.uniform(0.2, 0.7) * turns)
        if self._chance(filtered):
            low_hz, high_hz = np.exp(rng.uniform(*np.log([[40, 2000], [450, 8000]])))
            band = _pass(low_hz, high_hz, int(rng.choice([2, 4, 4, 8])))
            responses.append(self._tone_curve(rng.uniform(0, 5)) * band)
        return _through(sound, *responses)

    def _microphone(self, sound: Floats) -> Floats:
        """What a telephone does to a recording: noise suppression, gain control and clipping."""
        rng = self._rng
        if self._chance(0.12):
            spectra = vocoder.short_spectra(sound)
            power = ndimage.uniform_filter(np.square(np.abs(spectra)), (1, 5)) + 1e-12
            floor = np.median(power, axis=1, keepdims=True) * rng.uniform(0.6, 2)
            gains = np.maximum(1 - floor / power, self._level(-18, -6))
            sound = vocoder.samples_of(spectra * gains, len(sound))
        if self._chance(0.4):
            span = round(np.exp(rng.uniform(*np.log([0.03, 1.5]))) * RATE)
            power = np.abs(ndimage.uniform_filter1d(np.square(_unit(sound)), span)) + 1e-3
            sound = sound * power ** -rng.uniform(0.15, 0.5)
        if self._chance(0.1):
            sound = np.clip(_unit(sound) * self._level(-10, 2), -1, 1)
        return _unit(sound)

    def _coded(self, sound: Floats) -> Floats:
        """A codec at a low rate adds noise that follows the sound's own envelope."""
        hiss = vocoder.short_spectra(self._rng.standard_normal(len(sound), np.float32))
        shaped = hiss * vocoder.envelope_of(vocoder.short_spectra(sound))
        noise = _unit(vocoder.samples_of(shaped, len(sound)))
        return sound + noise * rms(sound) * self._level(-18, -4)


def _pass(low_hz: float, high_hz: float, steepness: int) -> Floats:
    """The gains of a band-pass filter that falls by 3 dB an octave for each step of steepness."""
    below, above = float(np.log(low_hz)) - _LOG_HZ, _LOG_HZ - float(np.log(high_hz))
    stopped = np.exp(steepness * below) + np.exp(steepness * above)
    return np.asarray(1 / np.sqrt(1 + stopped), np.float32)


def _band(sound: Floats, low_hz: float, high_hz: float, steepness: int) -> Floats:
    return _through(sound, _pass(low_hz, high_hz, steepness))


def _through(sound: Floats, *responses: np.ndarray) -> Floats:
    if responses:
        spectrum = scipy.fft.rfft(np.asarray(sound, np.float32), _FFT_SIZE)
        for response in responses:
            spectrum *= response
        sound = scipy.fft.irfft(spectrum)[: len(sound)]
    return _unit(sound)


def _gain(decibels: float) -> float:
    return float(10 ** (decibels / 20))


def _unit(sound: np.ndarray | int) -> Floats:
    return np.asarray(sound / rms(np.asarray(sound)), np.float32)
