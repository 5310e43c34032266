"""The steps of `contrast` against plain transcriptions. The contract tests cover the rest."""

import numpy as np
import pytest
from scipy import ndimage

from earmark.hashing.keys import Key
from earmark.hashing.schemes.contrast import Contrast
from earmark.hashing.schemes.contrast.scheme import Projection, rotated, shipped
from earmark.hashing.schemes.registry import fingerprint_samples
from earmark.schemas.errors import UsageError
from support.music import piece
from training.projections import train_projection

SCHEME = Contrast()
MUSIC = piece(1, 40, 8000)


def mean(values, ticks, bands=1):
    def total(array):
        return ndimage.uniform_filter(array, (ticks, bands), mode="constant")

    return total(values) / total(np.ones_like(values))


def plain_bits(samples):
    windows = np.lib.stride_tricks.sliding_window_view(np.pad(samples, 512), 1024)[::256]
    power = np.abs(np.fft.rfft(windows * np.hanning(1025)[:-1])) ** 2
    hz, centres = np.fft.rfftfreq(1024, 1 / 8000), SCHEME.band_hz.astype(float)
    widths = np.maximum(np.gradient(centres), hz[1])
    triangles = np.maximum(1 - np.abs(hz[:, None] - centres) / widths, 0)
    amplitudes = np.sqrt(power @ (triangles / triangles.sum(axis=0)))
    surround = mean(amplitudes, 13, 19)
    contrast = amplitudes / (surround + 0.03 * surround.mean(axis=1, keepdims=True))
    peaks = np.sqrt(np.maximum(contrast - 1, 0) + 0.2) - np.sqrt(0.2)
    novel = np.pad(mean(peaks - 0.8 * mean(peaks, 47), 5), ((4, 4), (0, 0)))
    return np.hstack([novel[:-8], novel[4:-4], novel[8:]])[::4] @ SCHEME.basis > 0


def bits(scheme, samples):
    return np.unpackbits(fingerprint_samples(scheme, samples).values, axis=1, bitorder="little")


def test_the_bits_are_those_of_the_equations():
    assert (bits(SCHEME, MUSIC) != plain_bits(MUSIC)).mean() < 1e-4


def test_the_bits_are_balanced_and_ignore_the_level():
    loud = bits(SCHEME, MUSIC)
    assert np.abs(loud.mean(axis=0) - 0.5).max() < 0.15
    assert (loud != bits(SCHEME, MUSIC * np.float32(1e-4))).mean() < 1e-3


def test_a_key_turns_the_directions_without_stretching_them():
    directions = shipped().directions
    turned = rotated(directions, Key(b"a secret key"))
    assert np.allclose(turned @ turned.T, directions @ directions.T, atol=1e-2)
    keyed = bits(Contrast(key=Key(b"a secret key")), MUSIC)
    assert (keyed != bits(SCHEME, MUSIC)).mean() == pytest.approx(0.5, abs=0.04)


def test_training_follows_its_seed(tmp_path):
    music = [piece(seed, 80, 8000) for seed in range(4)]
    first, again, other = (train_projection(music, None, seed) for seed in (1, 1, 2))
    assert np.array_equal(first.directions, again.directions)
    assert not np.allclose(first.directions, other.directions, atol=0.01)
    first.save(tmp_path / "trained.npz")
    assert Projection.load(tmp_path / "trained.npz").directions.shape == shipped().directions.shape


def test_training_refuses_too_little_music():
    with pytest.raises(UsageError, match="five minutes"):
        train_projection([MUSIC], None, 1)
