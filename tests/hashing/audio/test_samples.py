import numpy as np
import pytest
import soxr
from hypothesis import given
from hypothesis import strategies as st

from earmark.hashing.audio.reader import read_audio
from earmark.hashing.audio.samples import Resampler, resample, to_mono
from earmark.schemas.errors import UsageError
from support.encoding import encode
from support.music import RATE, piece

MUSIC, OTHER = piece(1, 12), piece(2, 12)
RATES = st.sampled_from([5512, 8000, 11025, 16000, 22050, 44100, 44101, 48000, 384000])


def tone(hertz, rate):
    return np.sin(2 * np.pi * hertz * np.arange(rate) / rate).astype(np.float32)


def test_shapes_and_types():
    ints = np.round(MUSIC * 32767).astype(np.int16)
    for samples in (ints, ints.tolist(), [ints, ints], np.stack([ints] * 3, axis=1), MUSIC[None]):
        mono = to_mono(samples)
        assert mono.dtype == np.float32
        assert np.allclose(mono, MUSIC, atol=1e-4)
    assert np.allclose(to_mono((MUSIC * 127 + 128.5).astype(np.uint8)), MUSIC, atol=0.02)
    assert len(to_mono([])) == 0


@pytest.mark.parametrize("samples", [["a"], np.zeros((2, 2, 2)), np.zeros((99, 99)), 1.0, [1j]])
def test_what_cannot_be_samples(samples):
    with pytest.raises(UsageError):
        to_mono(samples)


@pytest.mark.parametrize("side", [0, 0.5, 1, 1.3])
def test_wide_stereo_is_the_plain_mean(side):
    mid, difference = np.random.default_rng(0).normal(0, 0.1, (2, 5 * RATE)).astype(np.float32)
    stereo = [mid + side * difference, mid - side * difference]
    assert np.allclose(to_mono(stereo, RATE), mid, atol=1e-6)


@pytest.mark.parametrize("signs", [(1, -1), (1, -0.8), (1, -1, 1, -1), (0, 1, -1)])
@pytest.mark.parametrize(("gain", "offset"), [(1, 0), (1e-5, 0), (0.5, 0.3), (0.001, 0.3)])
def test_channels_that_cancel_are_turned_over(signs, gain, offset):
    mono = to_mono([sign * gain * MUSIC + offset for sign in signs], RATE)
    assert np.corrcoef(mono, MUSIC)[0, 1] > 0.999
    assert mono.std() > 0.6 * gain * MUSIC.std()


def test_an_offset_is_removed():
    assert np.allclose(to_mono(0.5 * MUSIC + 0.4, RATE), 0.5 * MUSIC, atol=0.002)


def test_a_clip_is_mixed_as_in_its_track():
    right = np.concatenate([OTHER[: 6 * RATE], -MUSIC[6 * RATE :]])
    stereo = np.stack([MUSIC, right], axis=1)
    whole = to_mono(stereo, RATE)
    for clip in (slice(12_345, 5 * RATE), slice(7 * RATE + 123, 11 * RATE + 200)):
        assert np.allclose(to_mono(stereo[clip], RATE), whole[clip], atol=1e-6)


def test_turning_over_does_not_click():
    left = np.tile(np.roll(tone(100, RATE), RATE // 400), 4)
    right = np.concatenate([left[: 2 * RATE], -left[2 * RATE :]]) * 0.9
    right[2 * RATE - 200 : 2 * RATE + 200] *= np.abs(np.linspace(-1, 1, 400))
    assert np.abs(np.diff(to_mono([left, right], RATE))).max() < 1.2 * np.abs(np.diff(left)).max()


def test_floats_on_an_integer_scale_are_kept_and_spikes_are_not():
    assert np.array_equal(to_mono(MUSIC * 32768), MUSIC * 32768)
    stereo = np.stack([MUSIC, MUSIC])
    stereo[:, 1000], stereo[0, 90_000], stereo[1, 200_000] = (1e30, -1e30), np.nan, 1e6
    given_samples = stereo.copy()
    assert (np.abs(to_mono(stereo) - MUSIC) > 1e-6).sum() <= 3
    assert np.array_equal(stereo, given_samples, equal_nan=True)


def test_arrays_are_treated_as_files_are():
    stereo = np.stack([MUSIC + 0.2, np.where(np.arange(len(MUSIC)) < 100_000, OTHER, -MUSIC)], 1)
    from_file = read_audio(encode("f32.wav", stereo, RATE), 8000)
    assert np.array_equal(from_file, resample(to_mono(stereo, RATE), RATE, 8000))


@given(RATES, RATES)
def test_resampling_agrees_with_soxr_in_the_pass_band(rate, to_rate):
    samples = tone(0.42 * min(rate, to_rate), rate)
    ours, theirs = resample(samples, rate, to_rate), soxr.resample(samples, rate, to_rate, "VHQ")
    assert len(ours) == to_rate
    middle = slice(to_rate // 10, -to_rate // 10)
    assert np.allclose(ours[middle], theirs[middle], atol=0.003)


@pytest.mark.parametrize("rate", [22050, 44100, 48000, 384000])
def test_resampling_stops_aliases(rate):
    for hertz in (4600, 5000, 7000, 11000):
        assert np.abs(resample(tone(hertz, rate), rate, 8000)[100:-100]).max() < 1e-3


@given(RATES, st.lists(st.integers(0, 20_000), max_size=6))
def test_resampling_does_not_depend_on_the_blocks(rate, cuts):
    samples, resampler = MUSIC[:20_000], Resampler(8000)
    blocks = [resampler.feed(block, rate) for block in np.split(samples, sorted(cuts))]
    assert np.array_equal(
        np.concatenate([*blocks, resampler.finish()]), resample(samples, rate, 8000)
    )


def test_a_rate_out_of_range():
    with pytest.raises(UsageError, match="not 0"):
        resample(MUSIC, 0, 8000)
