"""`quantile` and `ssc`, against their papers' steps written plainly."""

import numpy as np
import pytest
from scipy import stats

from earmark.hashing.audio.samples import resample
from earmark.hashing.schemes.papers.quantile import (
    Quantile,
    equal_count_levels,
    running_confidence,
    window_distances,
)
from earmark.hashing.schemes.papers.ssc import Ssc, model_spread, model_threshold
from earmark.hashing.schemes.registry import fingerprint_samples
from support.music import piece

RATE = 11025


def test_the_features_are_those_of_the_papers_frame_at_44_khz():
    samples = piece(1, 3, RATE)[:8192]
    power = abs(np.fft.rfft(resample(samples, RATE, 44100) * np.hamming(32768))) ** 2
    band = power[round(300 * 32768 / 44100) : round(3400 * 32768 / 44100)] / 32768**2
    expected = band.sum(), stats.gmean(band) / band.mean(), band.max() / band.mean()
    assert Quantile().analyse(samples)[0] == pytest.approx(expected, rel=0.01)


def test_levels_come_from_halving_at_the_median_four_times():
    values = np.random.default_rng(0).lognormal(0, 3, 64).astype(np.float32)
    groups = [values]
    for _ in range(4):
        groups = [half for g in groups for half in (g[g < np.median(g)], g[g > np.median(g)])]
    expected = [next(n for n, group in enumerate(groups) if value in group) for value in values]
    assert equal_count_levels(values).tolist() == expected


def test_a_window_is_768_bits_and_d_is_the_scaled_sum_of_differences():
    scheme = Quantile()
    features = [scheme.analyse(piece(seed, 3, RATE))[:64] for seed in (1, 2)]
    first, second = ((stats.rankdata(one, axis=0) - 1) // 4 for one in features)
    expected = np.mean(2 * abs(first - second).sum(axis=0) / (64 * 16))
    hashes = [fingerprint_samples(scheme, piece(seed, 3, RATE)).values[0] for seed in (1, 2)]
    assert hashes[0].size * 8 == 768
    assert window_distances(*hashes) == pytest.approx(expected)


def test_random_windows_lie_0_66_apart():
    scheme = Quantile()
    features = np.random.default_rng(0).random((2, 4000, 3), np.float32)
    hashes = [scheme.encode(one, np.ones(4000, np.float32)).values for one in features]
    assert scheme.distance(*hashes) == pytest.approx(0.664, abs=0.01)
    assert scheme.unrelated_distance == pytest.approx(0.664, abs=0.001)


def test_the_confidence_sees_through_the_odd_window_of_the_papers_example():
    s1 = running_confidence(
        np.array([0.1, 0.08, 0.15, 0.07, 0.05, 0.5, 0.04, 0.2, 0.11, 0.13]), 0.3
    )
    s2 = running_confidence(np.array([0.5, 0.48, 0.6, 0.35, 0.4, 0.1, 0.5, 0.6, 0.47, 0.38]), 0.3)
    assert s1[5] == pytest.approx(4.55 / 8.5)
    assert s1[4] > s1[5] > 0.5
    assert s2.max() < 0.1
    assert running_confidence(np.zeros(20), 0.3)[-1] == 1


def test_centroids_are_equations_1_to_3():
    scheme, samples = Ssc(), piece(1, 3, RATE)
    power = abs(np.fft.rfft(samples[2048:6144] * np.hamming(4096))) ** 2
    edges = [round(hz * 4096 / RATE) for hz in scheme.band_edges_hz]
    expected = []
    for i in range(16):
        bins = range(edges[i] + 1, edges[i + 1] + 1)
        centroid = sum(k * power[k] for k in bins) / sum(power[k] for k in bins)
        expected.append((centroid - (edges[i] + edges[i + 1]) / 2) / (edges[i + 1] - edges[i]))
    assert fingerprint_samples(scheme, samples).values[1] == pytest.approx(expected, abs=1e-4)


def test_a_tone_a_quarter_of_the_way_up_its_band_has_that_centroid():
    tone = np.sin(2 * np.pi * 2080 * np.arange(4096) / RATE).astype(np.float32)
    assert Ssc().analyse(tone)[0, 10] == pytest.approx(-0.25, abs=0.01)


def test_d_is_equations_4_and_6():
    x, y = np.random.default_rng(0).random((2, 53, 16), np.float32)
    expected = np.mean((stats.zscore(x.ravel()) - stats.zscore(y.ravel())) ** 2)
    assert Ssc().distance(x, 3 * y + 1) == pytest.approx(expected, rel=1e-5)


def test_the_false_alarm_model_gives_the_papers_figures():
    assert model_spread() == pytest.approx(0.1479, abs=1e-4)
    assert model_threshold(2.414e-16) == pytest.approx(0.8, abs=1e-3)
    assert Ssc().block_frames * Ssc().frame_seconds == pytest.approx(9.845, abs=1e-3)
