"""`bmw` and `haitsma`, against the paper's steps written plainly."""

import math

import numpy as np
import pytest
from scipy import stats

from earmark.hashing.schemes.dsp.framing import bit_error_rate, false_positive_rate
from earmark.hashing.schemes.papers.bmw import (
    FILTERS,
    Bmw,
    Haitsma,
    local_variances,
    multiwavelet_transform,
)
from earmark.hashing.schemes.registry import fingerprint_samples
from support.music import piece

RATE = 5512
C = math.sqrt(7)
LOW = np.array([[[0, 2 + C], [0, 2 - C]], [[3, 1], [1, 3]], [[2 - C, 0], [2 + C, 0]]]) / 32**0.5
HIGH = np.array([[[0, -2], [0, 1]], [[2, 2], [-C, C]], [[-2, 0], [-1, 0]]]) / 4


def plain_transform(samples):
    """Matrix filters over a periodic sequence of two-sample vectors."""
    vectors, details = samples.reshape(-1, 2), []
    for _ in range(5):
        size = len(vectors)
        vectors, detail = (
            np.array(
                [
                    sum(taps[k] @ vectors[(n + k) % size] for k in range(3))
                    for n in range(0, size, 2)
                ]
            )
            for taps in (LOW, HIGH)
        )
        details.insert(0, detail.ravel())
    return [vectors.ravel(), *details]


def bits_of(scheme, samples):
    return np.unpackbits(fingerprint_samples(scheme, samples).values, axis=1, bitorder="little")


def test_the_transform_is_five_levels_of_matrix_filters():
    samples = piece(1, 3, RATE)[:2048]
    found = multiwavelet_transform(samples[:, None], 5)
    assert [len(subband) for subband in found] == [64, 64, 128, 256, 512, 1024]
    for ours, plain in zip(found, plain_transform(samples), strict=True):
        assert ours[:, 0] == pytest.approx(plain, abs=1e-5)


def test_the_transform_reconstructs_perfectly():
    matrix = np.vstack(multiwavelet_transform(np.eye(128, dtype=np.float32), 5))
    assert np.allclose(matrix.T @ matrix, np.eye(128), atol=1e-5)


def test_the_filters_are_balanced_and_no_scalar_wavelet_in_disguise():
    low, *details = multiwavelet_transform(np.ones((128, 1), np.float32), 5)
    assert low == pytest.approx(2**2.5)
    assert np.allclose(np.vstack(details), 0, atol=1e-5)
    assert not np.allclose(FILTERS[1], np.roll(FILTERS[0], 2), atol=0.1)


def test_a_local_variance_is_the_mean_of_five_squares():
    subband = np.arange(8, dtype=np.float32)[:, None]
    assert local_variances(subband, 5)[[0, 3], 0] == pytest.approx([(36 + 49 + 5) / 5, 55 / 5])


def test_a_bmw_bit_says_whether_its_block_varies_more_than_the_mean():
    samples = piece(1, 3, RATE)[3000:5200]
    for number, found in enumerate(bits_of(Bmw(), samples)):
        frame = samples[64 * number :][:2048].astype(np.float64)
        blocks = []
        subbands = plain_transform((frame - frame.mean()) * np.hanning(2048))
        for subband, count in zip(subbands, (4, 4, 4, 6, 6, 8), strict=True):
            variances = np.mean([np.roll(subband, shift) ** 2 for shift in range(-2, 3)], axis=0)
            blocks += [block.mean() for block in np.array_split(np.log(variances), count)]
        assert found.tolist() == [block > np.mean(blocks) for block in blocks]


def test_a_haitsma_bit_is_the_sign_of_a_difference_of_differences():
    samples = piece(1, 3, RATE)[3000:6000]
    edges = [round(300 * (2000 / 300) ** (m / 33) * 2048 / RATE) for m in range(34)]
    e = []
    for start in range(0, len(samples) - 2047, 64):
        power = abs(np.fft.rfft(samples[start : start + 2048] * np.hanning(2048))) ** 2
        e.append([power[edges[m] : edges[m + 1]].sum() for m in range(33)])
    expected = [
        [e[n][m] - e[n][m + 1] - (e[n - 1][m] - e[n - 1][m + 1]) > 0 for m in range(32)]
        for n in range(1, len(e))
    ]
    assert bits_of(Haitsma(), samples).tolist() == expected


@pytest.mark.parametrize("scheme", [Bmw(), Haitsma()], ids=["bmw", "haitsma"])
def test_a_block_is_256_words_of_32_bits_11_6_ms_apart(scheme):
    assert (scheme.width * 8, scheme.block_frames) == (32, 256)
    assert scheme.frame_seconds == pytest.approx(0.0116, abs=5e-5)


def test_the_bit_error_rate_counts_bits():
    assert bit_error_rate(np.uint8([[0, 255], [1, 3]]), np.uint8([[0, 0], [1, 0]])) == 10 / 32


def test_the_false_positive_rate_is_equations_6_and_7():
    coins = stats.binom.cdf(0.48 * 8192, 8192, 0.5)
    assert false_positive_rate(0.48, spread=1) == pytest.approx(coins, rel=0.05)
    widened = stats.norm.cdf(0.25, 0.5, 3 * 0.5 / math.sqrt(8192))
    assert Bmw().model_false_rate == pytest.approx(widened, rel=1e-6, abs=0)
