"""Each attack does what its name says, on signals where that can be measured."""

import numpy as np
import pytest

from earmark.evaluation import attacks
from earmark.evaluation.attacks import BY_NAME, SWEEPS
from support.music import piece

RATE = 16000
MUSIC = piece(1, 3, RATE)


def tone(hz, seconds=2):
    return (0.5 * np.sin(2 * np.pi * hz * np.arange(seconds * RATE) / RATE)).astype(np.float32)


def attacked(name, samples):
    return BY_NAME[name](samples, RATE, np.random.default_rng(0))


def decibels(samples, reference):
    return 20 * np.log10(np.std(samples) / np.std(reference))


@pytest.mark.parametrize("name", BY_NAME)
def test_an_attack_changes_the_audio_repeatably_and_takes_silence(name):
    samples = np.pad(MUSIC, (0, RATE // 2))
    copy = attacked(name, samples)
    assert copy.dtype == np.float32
    assert not np.array_equal(copy, samples)
    assert np.array_equal(copy, attacked(name, samples))
    assert abs(len(copy) / len(samples) - 1) < 0.15
    assert np.isfinite(attacked(name, np.zeros(RATE, np.float32))).all()


@pytest.mark.parametrize(
    ("name", "hz", "length"),
    [
        ("pitch +2%", 1020, 1),
        ("pitch -1%", 990, 1),
        ("tempo +6%", 1000, 1 / 1.06),
        ("vocoder tempo -4%", 1000, 1 / 0.96),
        ("vocoder pitch +2%", 1020, 1),
        ("speed +1%", 1010, 1 / 1.01),
    ],
)
def test_pitch_tempo_and_speed(name, hz, length):
    copy = attacked(name, tone(1000))
    assert abs(np.fft.rfft(copy)).argmax() * RATE / len(copy) == pytest.approx(hz, abs=2)
    assert len(copy) == pytest.approx(2 * RATE * length, abs=2)


@pytest.mark.parametrize(
    ("name", "kept_hz", "lost_hz"),
    [
        ("down to 8 kHz", 3000, 5000),
        ("low-pass 2 kHz", 1000, 4000),
        ("high-pass 500 Hz", 1000, 200),
        ("telephone", 1000, 50),
        ("telephone", 300, 6000),
    ],
)
def test_filters(name, kept_hz, lost_hz):
    assert decibels(attacked(name, tone(kept_hz)), tone(kept_hz)) == pytest.approx(0, abs=0.2)
    assert decibels(attacked(name, tone(lost_hz)), tone(lost_hz)) < -20


def test_noise_and_mixing_have_their_levels():
    for name, level in (("noise at 25 dB", -25), ("other music at -12 dB", -12)):
        assert decibels(attacked(name, MUSIC) - MUSIC, MUSIC) == pytest.approx(level, abs=0.2)


def test_denoising_removes_noise():
    noisy = attacked("noise at 20 dB", tone(100))
    assert decibels(attacks.wavelet_denoise(noisy, RATE) - tone(100), tone(100)) < -25


def test_denoising_after_noise_does_no_more_harm_than_the_noise():
    assert decibels(attacked("noise, then denoise", MUSIC) - MUSIC, MUSIC) < -20
    assert decibels(attacked("noise, then heavy denoise", MUSIC) - MUSIC, MUSIC) > -20


def test_the_papers_crop_leaves_one_unbroken_piece_and_a_cut_two():
    ramp = np.arange(RATE, dtype=np.float32)
    for name, breaks in (("crop 10%", 0), ("cut of 10%", 1)):
        copy = attacked(name, ramp)
        assert (len(copy), (np.diff(copy) != 1).sum()) == (0.9 * RATE, breaks)


@pytest.mark.parametrize("name", SWEEPS)
def test_a_sweep_goes_from_mild_to_harsh_or_back(name):
    noise = np.random.default_rng(0).standard_normal(RATE, np.float32) / 10
    copies = (attack(noise, RATE, None) for attack in SWEEPS[name].values())
    errors = [np.abs(abs(np.fft.rfft(copy)) - abs(np.fft.rfft(noise))).mean() for copy in copies]
    assert errors == sorted(errors, reverse=not name.startswith("high-pass"))


def test_mp3_stays_aligned_and_is_worse_at_fewer_bits():
    errors = [decibels(attacked(f"mp3 {k} kbit/s", MUSIC) - MUSIC, MUSIC) for k in (64, 32, 16)]
    assert errors == sorted(errors)
    assert errors[1] < -12


def test_cropping_silence_and_delay_change_the_length():
    assert len(attacked("10% dropped in bits", MUSIC)) == 0.9 * len(MUSIC)
    assert len(attacked("silence added", MUSIC)) == len(MUSIC) + RATE // 5
    assert len(attacked("silence removed", np.pad(tone(500), RATE))) < 2.15 * RATE
    assert np.array_equal(attacked("delay 2%", MUSIC)[960:], MUSIC)


def test_dynamics_equalisation_and_echo():
    loud, soft = np.split(attacked("3:1 above -20 dB", np.append(tone(500), tone(500) / 4)), 2)
    assert decibels(soft[RATE:], loud[:RATE]) == pytest.approx(-4, abs=0.1)
    gains = [decibels(attacked("equalise 3 dB", tone(hz)), tone(hz)) for hz in (500, 1000)]
    assert gains == pytest.approx([-3, 3], abs=0.1)
    echoes = attacked("echo", np.eye(1, RATE, dtype=np.float32)[0])
    assert echoes[:: RATE // 10][:5] == pytest.approx([1, 0.4, 0.16, 0.064, 0])
