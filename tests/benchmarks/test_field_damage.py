import numpy as np
import pytest
import soundfile

from benchmarks.material import field_damage as steps
from benchmarks.material.damage import RATE, white

RAMP = np.arange(1, 6 * RATE + 1, dtype=np.float32)
"""Each sample tells where it came from."""


def rng(seed=0):
    return np.random.default_rng(seed)


def tone(hz, seconds=1):
    return np.sin(2 * np.pi * hz / RATE * np.arange(seconds * RATE)).astype(np.float32)


def spectrum(second):
    """The amplitude at each whole Hz."""
    return np.abs(np.fft.rfft(second)) * 2 / RATE


def written(path, samples):
    path.parent.mkdir(exist_ok=True)
    soundfile.write(path, samples, RATE, "FLOAT")
    return path


@pytest.mark.parametrize("hz", [50, -30])
def test_a_frequency_shift_moves_every_tone_by_the_same_amount(hz):
    shifted = steps.frequency_shift(hz)(tone(400) + tone(2000), rng())
    assert np.flatnonzero(spectrum(shifted) > 0.1).tolist() == [400 + hz, 2000 + hz]


def test_shuffling_keeps_every_piece_whole_and_changes_their_order():
    pieces = steps.shuffled(1)(RAMP, rng()).reshape(6, RATE)
    assert (np.diff(pieces) == 1).all()
    assert sorted(pieces[:, 0]) == list(RAMP[::RATE]) != list(pieces[:, 0])


def test_gaps_lose_no_music():
    gapped = steps.gaps(2, 1)(RAMP, rng())
    assert np.array_equal(gapped[gapped > 0], RAMP)
    assert gapped.reshape(9, RATE).any(axis=1).tolist() == [True, True, False] * 3


def test_jump_cuts_skip_and_a_stutter_repeats():
    def seconds_played(step):
        return (step(RAMP, rng())[::RATE] // RATE).tolist()

    assert seconds_played(steps.jump_cuts(3, 1)) == [1, 2, 4, 5]
    assert seconds_played(steps.stutter(3, 1)) == [0, 0, 1, 2, 3, 3, 4, 5]
    assert seconds_played(steps.backwards) == [6, 5, 4, 3, 2, 1]


def test_a_pause_is_as_loud_as_the_music():
    paused = steps.paused_for(white, 1, 1)(0.1 * tone(440, 2), rng()).reshape(4, RATE)
    assert [spectrum(second)[440] > 0.05 for second in paused] == [True, False, True, False]
    assert paused.std(axis=1) == pytest.approx(0.1 / np.sqrt(2), rel=0.01)


def test_the_filters_keep_their_own_side_and_clipping_adds_overtones():
    both = tone(100) + tone(4000)
    for step, kept in ((steps.low_pass(350), 100), (steps.high_pass(1200), 4000)):
        assert np.flatnonzero(spectrum(step(both, rng())) > 0.1).tolist() == [kept]
    clipped = spectrum(steps.clipped_bass(18)(both, rng()))
    assert clipped[100] > 5 * clipped[4000] and clipped[300] > 0.1 * clipped[100]


def test_a_room_adds_its_echo_and_no_delay(tmp_path):
    response = np.zeros(1000, np.float32)
    response[[300, 800]] = 0.8, 0.6
    click = np.eye(1, 2000, 100, np.float32)[0]
    heard = steps.convolved([written(tmp_path / "room.wav", response)])(click, rng())
    assert np.flatnonzero(np.abs(heard) > 0.01).tolist() == [100, 600]


def test_a_noise_that_is_mostly_silence_never_gives_a_silent_excerpt(tmp_path):
    knock = written(tmp_path / "knock.wav", np.pad(white(100, rng()) / 9, RATE))
    assert all(steps.looped([knock])(500, rng(seed)).any() for seed in range(20))
    assert len(steps.looped([knock])(5 * RATE, rng())) == 5 * RATE


def test_every_condition_gives_a_clip_of_its_length_that_the_seed_decides(tmp_path):
    kinds = "speakers", "rooms", "noise", "speech", "music"
    for seed, kind in enumerate(kinds):
        written(tmp_path / kind / "a.wav", white(RATE // 2, rng(seed)) / 9)
    around = steps.Surroundings.in_folders(**{kind: tmp_path / kind for kind in kinds})
    track, conditions = white(steps.EDITED_SECONDS * RATE, rng()), steps.conditions(around)
    assert tuple(dict.fromkeys(one.group for one in conditions.values())) == steps.GROUPS
    for name, condition in conditions.items():
        clip = condition.applied(track, 0, rng())
        assert len(clip) / RATE == pytest.approx(condition.seconds, rel=0.05), name
        assert clip.dtype == np.float32 and np.abs(clip).max() == pytest.approx(0.7), name
    first, again, other = (conditions["room0dB"].applied(track, 0, rng(n)) for n in (1, 1, 2))
    assert np.array_equal(first, again) and not np.array_equal(first, other)


def test_a_folder_without_audio_is_named(tmp_path):
    with pytest.raises(FileNotFoundError, match="rooms holds no audio"):
        steps.audio_files(tmp_path / "rooms")
