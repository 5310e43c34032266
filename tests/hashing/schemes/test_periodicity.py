"""`lspe`, `cpe`, `svd-mfcc` and their measures, against the paper's equations written plainly."""

import dataclasses
import math

import numpy as np
import pytest
from scipy import linalg, signal

from earmark.hashing.keys import Key
from earmark.hashing.schemes.dsp.framing import correlation, l2_distance
from earmark.hashing.schemes.papers.periodicity import (
    Cpe,
    Lspe,
    autocorrelation,
    inverse_prediction,
    low_pass,
)
from earmark.hashing.schemes.papers.svd_mfcc import SvdMfcc
from earmark.hashing.schemes.registry import fingerprint_samples, load_scheme
from earmark.schemas.errors import UsageError
from support.music import piece

RATE = 16000


def noise(*shape, seed=0):
    return np.random.default_rng(seed).standard_normal(shape, np.float32)


def voice(period, samples=RATE):
    phases = 2 * np.pi * np.arange(samples) / period
    harmonics = sum(np.cos(k * phases + k * k / 3) / k for k in range(1, 9))
    return (0.1 * harmonics + 0.002 * noise(samples)).astype(np.float32)


def test_the_low_pass_filter_is_the_textbook_one():
    assert low_pass(900 / RATE, 65) == pytest.approx(signal.firwin(65, 900, fs=RATE), abs=1e-7)


def test_inverse_prediction_solves_the_normal_equations():
    frame = signal.lfilter([1], [1, -1.2, 0.5], noise(404)).astype(np.float32)
    windowed = frame[4:] * np.hamming(400)
    lags = np.correlate(windowed, windowed, "full")[399:404]
    predictor = linalg.solve_toeplitz(lags[:4], lags[1:])
    assert predictor[:2] == pytest.approx([1.2, -0.5], abs=0.2)
    expected = signal.lfilter([1, *-predictor], [1], frame)[4:]
    assert inverse_prediction(frame[None], 4, 0)[0] == pytest.approx(expected, abs=1e-3)


def r1(frame, period):
    """Equations 3 and 4, with each sample counted by its weight in the window."""
    window, i0, i1 = np.hamming(len(frame)), 0, 0
    for i in range(period):
        s, w = frame[i::period], window[i::period]
        i0 += (w @ s) ** 2 / w.sum()
        i1 += ((w * s) ** 2).sum() / w.sum()
    return (i0 - i1) / (window @ frame**2 - i1)


def test_lspe_without_its_prior_maximises_r1():
    frame = voice(91, 400) + 0.05 * noise(400, seed=1)
    scores = [r1(frame, period) for period in range(40, 321)]
    periods, confidence = Lspe(prior=0).estimate(frame[None])
    assert periods[0] == 40 + np.argmax(scores)
    assert confidence[0] == pytest.approx(max(scores), abs=1e-4)


def test_autocorrelation_is_equation_5():
    s = noise(100)
    expected = [np.mean(s[: 100 - k] * s[k:]) / np.mean(s * s) for k in range(100)]
    assert autocorrelation(s[None])[0] == pytest.approx(expected, abs=1e-4)


@pytest.mark.parametrize("scheme", [Lspe(), Cpe()], ids=["lspe", "cpe"])
class TestEstimators:
    @pytest.mark.parametrize("hz", [125, 200, 250])
    def test_find_a_known_pitch(self, scheme, hz):
        periods = fingerprint_samples(scheme, voice(RATE / hz)).values[8:-8]
        assert np.median(periods) == pytest.approx(RATE / hz, abs=1)

    def test_the_gate_gives_most_noise_no_period(self, scheme):
        ungated = dataclasses.replace(scheme, voicing_gate=-1)
        assert ungated.analyse(noise(RATE)).all()
        assert (scheme.analyse(noise(RATE)) == 0).mean() > 0.5

    def test_one_phase_is_the_papers_seven_tap_mean(self, scheme):
        plain, samples = dataclasses.replace(scheme, phases=1), piece(1, 3, RATE)
        periods = plain.analyse(np.pad(samples, (plain.analysis.before, 0)))[:, 0]
        expected = np.convolve(periods, np.ones(7) / 7, "same")
        assert fingerprint_samples(plain, samples).values[:, 0] == pytest.approx(expected, abs=1e-3)


@pytest.mark.parametrize(
    ("name", "size"),
    [("lspe", 79), ("cpe", 79), ("svd-mfcc", 78)]
    + [(f"svd-mfcc-{size}", size) for size in (52, 26, 16, 6)],
)
def test_values_a_second(name, size):
    scheme = load_scheme(name)
    assert scheme.name == name
    assert fingerprint_samples(scheme, piece(1, 3, RATE)[:RATE]).values.size == size


def test_svd_mfcc_is_equations_6_to_8_and_then_the_singular_values():
    samples = piece(1, 3, RATE)[:800].astype(np.float64)
    mels = np.linspace(*(2595 * math.log10(1 + hz / 700) for hz in (150, 3700)), 26)
    edges, hz = 700 * (10 ** (mels / 2595) - 1), np.arange(201) * RATE / 400
    rows = []
    for start in (0, 200, 400):
        frame = samples[start : start + 400]
        power = abs(np.fft.rfft((frame - frame.mean()) * np.hamming(400))) ** 2
        psi = []
        for low, middle, high in zip(edges, edges[1:], edges[2:], strict=False):
            rising, falling = (hz - low) / (middle - low), (high - hz) / (high - middle)
            psi.append(math.log(power @ np.minimum(rising, falling).clip(0)))
        rows.append(
            [
                sum(psi[m - 1] * math.cos(math.pi * n * (m - 0.5) / 24) for m in range(1, 25))
                for n in range(1, 14)
            ]
        )
    found = fingerprint_samples(SvdMfcc(floor=0), samples.astype(np.float32)).values
    assert found[0] == pytest.approx(linalg.svdvals(rows), rel=1e-3)


@pytest.mark.parametrize("count", [0, 4])
def test_svd_mfcc_keeps_one_to_three_values(count):
    with pytest.raises(UsageError, match="1 to 3"):
        SvdMfcc(singular_values=count)


def test_correlation_and_l2_are_equations_9_and_10():
    x = noise(80, 1)
    y = 5 - x + noise(80, 1, seed=1)
    assert correlation(x, y) == pytest.approx(abs(np.corrcoef(x[:, 0], y[:, 0])[0, 1]))
    assert l2_distance(x, y) == pytest.approx(math.dist(x[:, 0], y[:, 0]) / 80)
    assert correlation(x, np.full_like(x, 7)) == 0


@pytest.mark.parametrize("seconds", [1, 3, 7.3])
def test_a_key_reorders_the_frames_and_changes_nothing_else(seconds):
    samples = piece(1, 8, RATE)[: round(seconds * RATE)]
    keyed = SvdMfcc(key=Key(b"a secret key"))
    public, stored = fingerprint_samples(SvdMfcc(), samples), fingerprint_samples(keyed, samples)
    assert (stored.values == public.values).all(axis=1).mean() < 0.2
    assert np.array_equal(keyed.in_time_order(stored).values, public.values)
