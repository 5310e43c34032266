"""The three `mclt` methods, against the paper's steps written plainly."""

from itertools import product

import numpy as np
import pytest

from earmark.hashing.keys import Key
from earmark.hashing.schemes.papers.mclt import (
    MethodOne,
    MethodThree,
    MethodTwo,
    hearing_thresholds,
    mclt,
    quantise,
    random_chunks,
    reed_muller_decode,
)
from earmark.hashing.schemes.registry import fingerprint_samples
from support.music import piece

RATE = 8000
KEY = Key(b"a secret key")
METHODS = pytest.mark.parametrize("method", [MethodOne, MethodTwo, MethodThree])


def basis(m):
    n, k = np.arange(2 * m), np.arange(m)[:, None]
    angles = (n + (m + 1) / 2) * (k + 0.5) * np.pi / m
    window = np.sqrt(2 / m) * np.sin((n + 0.5) * np.pi / (2 * m))
    return window * np.cos(angles), window * np.sin(angles)


def audible_coefficients(blocks=20):
    rng = np.random.default_rng(0)
    return rng.random((blocks, 2048 - 26), np.float32) * (rng.random((blocks, 2048 - 26)) < 0.4)


def statistics_of(scheme, audible):
    return scheme.statistics(scheme.summarise(audible)[None], np.array([len(audible)]))[0]


def subband_edges(scheme):
    """In bins from the lowest that is used."""
    return np.cumsum([0, *scheme.summarise(np.ones((1, 2048 - 26), np.float32))[0, :64]]).astype(
        int
    )


def test_the_mclt_is_its_cosine_and_sine_bases():
    block = np.random.default_rng(0).standard_normal(64, np.float32)
    cosines, sines = basis(32)
    assert mclt(block[None])[0] == pytest.approx(cosines @ block - 1j * sines @ block, abs=1e-5)


def test_the_mclt_reconstructs_perfectly():
    samples = np.random.default_rng(0).standard_normal(96, np.float32)
    cosines, sines = basis(32)
    spectra = mclt(np.stack([samples[:64], samples[32:]]))
    first, second = (spectra.real @ cosines - spectra.imag @ sines) / 2
    assert first[32:] + second[:32] == pytest.approx(samples[32:64], abs=1e-5)


@pytest.mark.parametrize(
    ("hz", "decibels", "heard"),
    [(1060, -40, False), (3000, -40, True), (60, -70, False), (200, -60, True)],
    ids=["masked", "far from the masker", "under the threshold in quiet", "over it"],
)
def test_which_second_tone_is_heard(hz, decibels, heard):
    phases = 2 * np.pi * np.arange(4096) / RATE
    block = np.sin(1000 * phases) + 10 ** (decibels / 20) * np.sin(hz * phases)
    magnitudes = abs(mclt(block[None].astype(np.float32)))
    significant = (magnitudes >= hearing_thresholds(magnitudes, RATE, 5, 90))[0]
    assert significant[int(1000 * 4096 / RATE)]
    assert significant[int(hz * 4096 / RATE)] == heard


def test_two_levels_of_splitting_give_seven_chunks_split_near_their_middles():
    starts, ends = random_chunks(KEY, "test", 200, 0.3)
    assert starts.shape == (7, 200)
    for parent, (left, right) in enumerate([(1, 2), (3, 4), (5, 6)]):
        assert np.array_equal([starts[left], ends[left]], [starts[parent], starts[right]])
        assert np.array_equal(ends[right], ends[parent])
        splits = (ends[left] - starts[parent]) / (ends[parent] - starts[parent])
        assert (splits.min(), splits.max()) == pytest.approx((0.35, 0.65), abs=0.01)


def test_method_one_averages_chunks_of_each_blocks_significant_coefficients():
    audible = audible_coefficients(64)
    expected = [
        [v[round(start * len(v)) : round(end * len(v))].mean() for v in (b[b > 0] for b in audible)]
        for start, end in random_chunks(KEY, "mclt-1", 1, 0.3)[..., 0].T
    ]
    scheme, peaks = MethodOne(key=KEY), np.arange(1, 65, dtype=np.float32)
    blocks = np.column_stack([scheme.summarise(audible), peaks])
    loudest_of_3 = np.minimum(peaks + 1, 64)
    found = scheme.statistics(blocks[None], np.array([64]))[0]
    assert np.allclose(found, expected / loudest_of_3, rtol=1e-4)


def test_method_two_averages_chunks_of_time_in_each_subband():
    scheme, audible = MethodTwo(key=KEY, equalise=False), audible_coefficients()
    found, edges = statistics_of(scheme, audible), subband_edges(scheme)
    starts, ends = np.round(20 * random_chunks(KEY, "mclt-2", 64, 0.3)).astype(int)
    for kind, band in product(range(7), range(64)):
        chunk = audible[starts[kind, band] : ends[kind, band], edges[band] : edges[band + 1]]
        assert found[kind, band] == pytest.approx(chunk.sum() / max((chunk > 0).sum(), 1), 1e-3)


def test_method_three_divides_each_rectangles_sum_by_its_area():
    scheme, audible = MethodThree(key=KEY, equalise=False), audible_coefficients(57)
    found, edges = statistics_of(scheme, audible), subband_edges(scheme)
    times, bands = scheme.rectangles
    for kind, place in product(range(7), range(64)):
        start, end = np.round(57 * times[:, kind, place]).astype(int)
        low, high = edges[np.round(64 * bands[:, kind, place]).astype(int)]
        assert found[kind, place] == pytest.approx(audible[start:end, low:high].mean(), abs=2e-3)


def test_without_randomness_the_levels_have_equal_counts():
    values = np.random.default_rng(0).lognormal(0, 3, 64)
    expected = np.searchsorted(np.quantile(values, [0.25, 0.5, 0.75]), values)
    assert quantise(values, np.ones(64), 0).tolist() == expected.tolist()


def test_the_chance_of_the_upper_level_rises_evenly_across_the_randomisation_interval():
    draws = np.linspace(0, 1, 1001)[:, None]
    upper = (quantise(np.arange(400.0), draws, 0.2) >= 2).mean(axis=0)
    assert upper == pytest.approx(np.interp(np.arange(400) + 0.5, [190, 210], [0, 1]), abs=2e-3)


def test_reed_muller_decoding_minimises_the_exponential_pseudo_norm():
    def error(word, segment):
        bits = [(word[0] + np.dot(word[1:], x[::-1])) % 2 for x in product((0, 1), repeat=3)]
        return sum(8 ** abs(2 * bits[2 * i] + bits[2 * i + 1] - segment[i]) for i in range(4))

    segments = np.array(list(product(range(4), repeat=4)))
    for segment, word in zip(segments, reed_muller_decode(segments, 8).tolist(), strict=True):
        assert error(word, segment) == min(error(w, segment) for w in product((0, 1), repeat=4))


def test_silent_blocks_are_deleted():
    scheme = MethodTwo(windows_a_block=1)
    power = np.float32([1, 1e-5, 0.5, 0, 1e-3])
    blocks, counts = scheme.windows(np.float32([[1], [2], [3], [4], [5]]), power)
    assert (blocks.ravel().tolist(), counts.tolist()) == ([1, 3, 5, 0, 0], [3])


@METHODS
def test_the_amplitude_is_normalised(method):
    loud, soft = (method().clip_statistics(piece(1, 15, RATE)[:24000] / by) for by in (1, 64))
    assert np.allclose(soft, loud, rtol=1e-3)


@METHODS
def test_copies_are_under_0_2_and_others_over_0_35(method):
    scheme, samples = method(key=KEY), piece(1, 15, RATE)
    hiss = np.random.default_rng(0).standard_normal(len(samples), np.float32) * samples.std() / 100
    ours, copy, other = (
        fingerprint_samples(scheme, one).values[:1]
        for one in (samples, samples + hiss, piece(2, 15, RATE))
    )
    assert scheme.distance(ours, copy) < 0.2
    assert scheme.distance(ours, other) > 0.35
