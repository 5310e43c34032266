"""The papers' attacks: changes that leave audio recognisably the same.

The periodicity paper names neither its denoiser nor where it crops, and calls its attacks slightly
audible at most, so the mild form of each stands for it. Tempo and pitch change by FFmpeg's
overlap-add, and in the "vocoder" attacks by librosa's phase vocoder.
"""

from collections.abc import Callable
from dataclasses import dataclass
from fractions import Fraction
from functools import partial
from typing import cast

import av
import numpy as np
import soxr
from numpy.random import Generator
from scipy import ndimage, signal

from earmark.evaluation.synthesis import compose
from earmark.hashing.audio.samples import resample
from earmark.schemas.fingerprint import Floats

_MP3_RATE = 22050
_MP3_DELAY = 1105
"""Samples that LAME and the decoder put in front."""
_DAUBECHIES_4 = np.array([1 + 3**0.5, 3 + 3**0.5, 3 - 3**0.5, 1 - 3**0.5]) / (4 * 2**0.5)
_WAVELET_LEVELS = 4
_VOCODER_SECONDS = 0.064


def rms(samples: np.ndarray) -> float:
    return float(np.sqrt(np.mean(np.square(samples)) + 1e-20))


def _to_length(samples: Floats, length: int) -> Floats:
    return np.pad(samples[:length], (0, max(length - len(samples), 0)))


def _frame(samples: Floats, rate: int) -> av.AudioFrame:
    frame = av.AudioFrame.from_ndarray(
        np.ascontiguousarray(samples, np.float32)[None], format="fltp", layout="mono"
    )
    frame.sample_rate, frame.pts, frame.time_base = rate, 0, Fraction(1, rate)
    return frame


def via_rate(samples: Floats, rate: int, *, other_rate: int) -> Floats:
    return _to_length(resample(resample(samples, rate, other_rate), other_rate, rate), len(samples))


def mp3(samples: Floats, rate: int, *, kbits: int) -> Floats:
    """Through LAME at 22.05 kHz and back, with the codec's delay taken out."""
    encoder = av.AudioCodecContext.create("libmp3lame", "w")
    encoder.sample_rate, encoder.layout, encoder.format = _MP3_RATE, "mono", "fltp"
    encoder.bit_rate = 1000 * kbits
    packets = encoder.encode(_frame(resample(samples, rate, _MP3_RATE), _MP3_RATE))
    decoder = cast(av.AudioCodecContext, av.CodecContext.create("mp3float", "r"))
    decoded = [
        frame.to_ndarray()[0]
        for packet in packets + encoder.encode(None)
        for frame in decoder.decode(av.Packet(bytes(packet)))
    ]
    aligned = np.concatenate(decoded)[_MP3_DELAY:].astype(np.float32)
    return _to_length(resample(aligned, _MP3_RATE, rate), len(samples))


def add_noise(samples: Floats, rate: int, rng: Generator, *, snr_db: float) -> Floats:
    noise = rng.standard_normal(len(samples), np.float32)
    return np.asarray(samples + noise * rms(samples) * 10 ** (-snr_db / 20))


def mix(samples: Floats, rate: int, rng: Generator, *, decibels: float) -> Floats:
    other = _to_length(compose(int(rng.integers(1 << 31)), len(samples) / rate, rate), len(samples))
    return np.asarray(samples + other * rms(samples) / rms(other) * 10 ** (decibels / 20))


def wavelet_denoise(samples: Floats, rate: int) -> Floats:
    """Donoho's soft threshold on four levels of Daubechies wavelets."""
    return _shrink_wavelets(samples, lambda noise, _: noise * np.sqrt(2 * np.log(len(samples))))


def adaptive_denoise(samples: Floats, rate: int) -> Floats:
    """The same with BayesShrink's thresholds, which spare a level that is mostly signal."""

    def limit(noise: float, detail: np.ndarray) -> float:
        return float(noise**2 / np.sqrt(max(np.mean(detail**2) - noise**2, 1e-20)))

    return _shrink_wavelets(samples, limit)


def _shrink_wavelets(samples: Floats, limit_of: Callable[[float, np.ndarray], float]) -> Floats:
    """`limit_of` takes the noise's standard deviation and one level's coefficients."""
    low, high = _DAUBECHIES_4, _DAUBECHIES_4[::-1] * [1, -1, 1, -1]
    coarse = np.pad(samples.astype(np.float64), (0, -len(samples) % 2**_WAVELET_LEVELS))
    details = []
    for _ in range(_WAVELET_LEVELS):
        taps = np.stack([np.roll(coarse, -shift)[::2] for shift in range(len(low))])
        coarse = low @ taps
        details.append(high @ taps)
    noise = np.median(np.abs(details[0])) / 0.6745
    for detail in reversed(details):
        limit = limit_of(noise, detail)
        taps = np.outer(low, coarse) + np.outer(high, detail - np.clip(detail, -limit, limit))
        coarse = (taps[:2] + np.roll(taps[2:], 1, axis=1)).T.ravel()
    return coarse[: len(samples)].astype(np.float32)


def reduce_hiss(samples: Floats, rate: int) -> Floats:
    """Spectral subtraction, set so high that only the main components are left."""
    spectra = signal.stft(samples, nperseg=512)[2]
    magnitudes = np.abs(spectra) + 1e-20
    spectra *= np.maximum(1 - np.quantile(magnitudes, 0.7) / magnitudes, 0)
    return _to_length(signal.istft(spectra, nperseg=512)[1], len(samples))


def speed(samples: Floats, rate: int, *, factor: float) -> Floats:
    return np.asarray(soxr.resample(samples, rate * factor, rate))


def tempo(samples: Floats, rate: int, *, factor: float) -> Floats:
    """Faster or slower at the same pitch, by FFmpeg's overlap-add filter."""
    graph = av.filter.Graph()
    graph.link_nodes(
        graph.add_abuffer(
            sample_rate=rate, format="fltp", layout="mono", time_base=Fraction(1, rate)
        ),
        graph.add("atempo", str(factor)),
        graph.add("abuffersink"),
    ).configure()
    graph.push(_frame(np.pad(samples, (0, rate // 4)), rate))
    graph.push(None)
    parts = []
    try:
        while isinstance(frame := graph.pull(), av.AudioFrame):
            parts.append(frame.to_ndarray()[0])
    except EOFError:
        pass
    return _to_length(np.concatenate(parts).astype(np.float32), round(len(samples) / factor))


def pitch(samples: Floats, rate: int, *, factor: float) -> Floats:
    return _to_length(
        tempo(speed(samples, rate, factor=factor), rate, factor=1 / factor), len(samples)
    )


def vocoder_tempo(samples: Floats, rate: int, *, factor: float) -> Floats:
    """By librosa's phase vocoder, which smears onsets where overlap-add repeats or drops them."""
    from librosa.effects import time_stretch

    return np.asarray(time_stretch(samples, rate=factor, n_fft=round(_VOCODER_SECONDS * rate)))


def vocoder_pitch(samples: Floats, rate: int, *, factor: float) -> Floats:
    from librosa.effects import pitch_shift

    semitones, size = 12 * float(np.log2(factor)), round(_VOCODER_SECONDS * rate)
    return np.asarray(pitch_shift(samples, sr=rate, n_steps=semitones, n_fft=size))


def bend(samples: Floats, rate: int, *, depth: float) -> Floats:
    """A speed that swings by `depth` either way every 4 s."""
    times, turn = np.arange(len(samples)), 2 * np.pi / (4 * rate)
    places = times + depth / turn * np.sin(turn * times)
    return np.asarray(ndimage.map_coordinates(samples, [places], order=3))


def crop(samples: Floats, rate: int, rng: Generator, *, share: float) -> Floats:
    """Cut out `share` of the audio, as one piece of 10 ms at a random place in each stretch."""
    piece = rate // 100
    stretch = round(piece / share)
    starts = np.arange(0, len(samples) - stretch + 1, stretch)
    starts += rng.integers(stretch - piece + 1, size=len(starts))
    return np.delete(samples, (starts[:, None] + np.arange(piece)).ravel())


def crop_ends(samples: Floats, rate: int, rng: Generator, *, share: float) -> Floats:
    """Take `share` of the audio off the two ends, divided between them at random."""
    lost = round(share * len(samples))
    return samples[rng.integers(lost + 1) :][: len(samples) - lost]


def cut_out(samples: Floats, rate: int, rng: Generator, *, share: float) -> Floats:
    """Cut out `share` of the audio as one piece, at a random place."""
    lost = round(share * len(samples))
    return np.delete(samples, rng.integers(len(samples) - lost + 1) + np.arange(lost))


def delay(samples: Floats, rate: int, *, seconds: float) -> Floats:
    """Silence in front, or the start cut off when `seconds` is negative."""
    shift = round(seconds * rate)
    return np.pad(samples, (shift, 0)) if shift >= 0 else samples[-shift:]


def delay_by_share(samples: Floats, rate: int, *, share: float) -> Floats:
    return delay(samples, rate, seconds=share * len(samples) / rate)


def _level_db(samples: Floats, rate: int, seconds: float) -> Floats:
    """The local level, against the loudest place."""
    power = ndimage.uniform_filter1d(np.square(samples, dtype=np.float64), round(seconds * rate))
    return np.asarray(10 * np.log10(np.maximum(power / (power.max() + 1e-30), 1e-10)), np.float32)


def remove_silence(samples: Floats, rate: int) -> Floats:
    """Drop what is 40 dB under the loudest place."""
    level = _level_db(samples, rate, 0.1)
    return np.asarray(samples[level >= min(-40, level.max())])


def add_silence(samples: Floats, rate: int) -> Floats:
    """A pause of 0.2 s at the quietest place of the middle half."""
    quarter = len(samples) // 4
    place = quarter + int(_level_db(samples, rate, 0.05)[quarter : 3 * quarter].argmin())
    return np.insert(samples, place, np.zeros(rate // 5, np.float32))


def compress(samples: Floats, rate: int, *, knee_db: float, above: bool) -> Floats:
    """A ratio of 3:1 above or below the knee. Quiet passages are raised by 20 dB at most."""
    beyond = _level_db(samples, rate, 0.03) - knee_db
    beyond = np.maximum(beyond, 0) if above else np.clip(beyond, -30, 0)
    return np.asarray(samples * 10 ** (-beyond * (2 / 3) / 20))


def wander(samples: Floats, rate: int, *, decibels: float) -> Floats:
    swing = np.sin(2 * np.pi * np.arange(len(samples)) / (5 * rate))
    return np.asarray(samples * 10 ** (decibels * (swing - 1) / 40), np.float32)


def equalise(samples: Floats, rate: int, *, decibels: float) -> Floats:
    """Octave bands from 31 Hz, raised and lowered in turn."""
    octaves = np.log2(np.maximum(np.fft.rfftfreq(len(samples), 1 / rate), 31.25) / 31.25)
    gains = 10 ** (-decibels * np.cos(np.pi * octaves) / 20)
    return np.asarray(np.fft.irfft(np.fft.rfft(samples) * gains, len(samples)), np.float32)


def band_pass(samples: Floats, rate: int, *, low_hz: float = 0, high_hz: float = 0) -> Floats:
    """Butterworth filters of order 4, at whichever edges are given."""
    for edge_hz, kind in ((low_hz, "highpass"), (high_hz, "lowpass")):
        if 0 < edge_hz < rate / 2:
            sections = signal.butter(4, edge_hz, kind, fs=rate, output="sos")
            samples = signal.sosfilt(sections, samples).astype(np.float32)
    return samples


def echo(samples: Floats, rate: int, *, seconds: float, gain: float, repeats: int = 1) -> Floats:
    echoes = (
        gain**repeat * delay(samples, rate, seconds=repeat * seconds)[: len(samples)]
        for repeat in range(1, repeats + 1)
    )
    return np.asarray(sum(echoes, samples), np.float32)


@dataclass(frozen=True)
class Attack:
    name: str
    family: str
    effect: Callable[[Floats, int, Generator], Floats]
    in_table_one: bool = False
    """Whether it is one of the attacks behind the figures of the periodicity paper."""

    def __call__(self, samples: Floats, rate: int, rng: Generator) -> Floats:
        return np.asarray(self.effect(samples, rate, rng), np.float32)


def _plain(function: Callable[..., Floats], **settings: object) -> Callable[..., Floats]:
    """An effect that draws no random numbers."""
    return lambda samples, rate, _: function(samples, rate, **settings)


def _noise_then(denoise: Callable[[Floats, int], Floats]) -> Callable[..., Floats]:
    def effect(samples: Floats, rate: int, rng: Generator) -> Floats:
        return denoise(add_noise(samples, rate, rng, snr_db=20), rate)

    return effect


_listed = partial(Attack, in_table_one=True)
MP3_32 = _listed("mp3 32 kbit/s", "MP3", _plain(mp3, kbits=32))

ATTACKS = (
    _listed("down to 8 kHz", "resampling", _plain(via_rate, other_rate=8000)),
    _listed("up to 44.1 kHz", "resampling", _plain(via_rate, other_rate=44100)),
    *(
        _listed(f"noise at {snr} dB", "noise", partial(add_noise, snr_db=snr))
        for snr in (35, 30, 25, 20)
    ),
    _listed("denoise", "denoising", _plain(wavelet_denoise)),
    _listed("noise, then denoise", "denoising", _noise_then(adaptive_denoise)),
    Attack("noise, then heavy denoise", "denoising", _noise_then(wavelet_denoise)),
    Attack("hiss reduction", "denoising", _plain(reduce_hiss)),
    *(
        _listed(f"pitch {change:+}%", "pitch", _plain(pitch, factor=1 + change / 100))
        for change in (1, -1, 2, -2)
    ),
    Attack("pitch bending 1%", "pitch", _plain(bend, depth=0.01)),
    *(
        _listed(f"tempo {change:+}%", "tempo", _plain(tempo, factor=1 + change / 100))
        for change in (2, 4, 6)
    ),
    Attack("tempo -4%", "tempo", _plain(tempo, factor=0.96)),
    *(
        Attack(f"vocoder {what} {change:+}%", what, _plain(effect, factor=1 + change / 100))
        for what, effect, changes in (
            ("tempo", vocoder_tempo, (4, -4)),
            ("pitch", vocoder_pitch, (2, -2)),
        )
        for change in changes
    ),
    *(
        Attack(f"speed {change:+}%", "speed", _plain(speed, factor=1 + change / 100))
        for change in (1, -1)
    ),
    *(
        _listed(f"crop {share}%", "cropping", partial(crop_ends, share=share / 100))
        for share in (8, 10)
    ),
    Attack("cut of 10%", "cropping", partial(cut_out, share=0.1)),
    *(
        Attack(f"{share}% dropped in bits", "cropping", partial(crop, share=share / 100))
        for share in (8, 10)
    ),
    Attack("start 92.9 ms late", "cropping", _plain(delay, seconds=-0.0929)),
    Attack("silence removed", "silence", _plain(remove_silence)),
    Attack("silence added", "silence", _plain(add_silence)),
    _listed("3:1 below -10 dB", "dynamics", _plain(compress, knee_db=-10, above=False)),
    _listed("3:1 above -20 dB", "dynamics", _plain(compress, knee_db=-20, above=True)),
    Attack("gain wandering 6 dB", "dynamics", _plain(wander, decibels=6)),
    Attack("equalise 3 dB", "equalisation", _plain(equalise, decibels=3)),
    Attack("low-pass 2 kHz", "filters", _plain(band_pass, high_hz=2000)),
    Attack("high-pass 500 Hz", "filters", _plain(band_pass, low_hz=500)),
    _listed("telephone", "telephone", _plain(band_pass, low_hz=135, high_hz=3700)),
    Attack("echo", "echo", _plain(echo, seconds=0.1, gain=0.4, repeats=3)),
    Attack("delay 2%", "delay", _plain(delay_by_share, share=0.02)),
    Attack("mixed with 30 ms delay", "delay", _plain(echo, seconds=0.03, gain=1.0)),
    Attack("other music at -12 dB", "mixing", partial(mix, decibels=-12)),
    Attack("mp3 64 kbit/s", "MP3", _plain(mp3, kbits=64)),
    MP3_32,
    Attack("mp3 16 kbit/s", "MP3", _plain(mp3, kbits=16)),
)
BY_NAME = {attack.name: attack for attack in ATTACKS}
TABLE_ONE = tuple(attack for attack in ATTACKS if attack.in_table_one)

SWEEPS = {
    name: {
        value: Attack(f"{name} {value}", name, _plain(effect, **{setting: value}))
        for value in values
    }
    for name, effect, setting, values in (
        ("low-pass, Hz", band_pass, "high_hz", (125, 250, 500, 1000, 2000, 4000)),
        ("high-pass, Hz", band_pass, "low_hz", (50, 100, 250, 500, 1000, 2000, 4000)),
        ("MP3, kbit/s", mp3, "kbits", (8, 16, 24, 32, 64, 128)),
    )
}
"""The multiwavelet paper's: one attack at rising settings."""
