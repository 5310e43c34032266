"""What the default scheme finds in a clip, and what it must not."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from earmark.evaluation import attacks
from support.indexed import RATE, catalog_of
from support.music import piece

TIME = np.arange(12 * RATE) / RATE
NOISE = np.random.default_rng(0).standard_normal(len(TIME))
BLANKS = {
    "silence": 0 * TIME,
    "dither": NOISE / 3e4,
    "white noise": NOISE / 8,
    "brown noise": attacks.band_pass(np.cumsum(NOISE) / 500, RATE, low_hz=30),
    "hum": np.sin(2 * np.pi * 50 * TIME) / 3 + np.sin(2 * np.pi * 150 * TIME) / 9,
    "buzz": np.sign(np.sin(2 * np.pi * 60 * TIME + 0.1)) / 4,
    "tone": np.sin(2 * np.pi * 1000 * TIME) / 2,
    "beeps": np.sin(2 * np.pi * 1000 * TIME) / 2 * (TIME % 1 < 0.5),
    "sweep": np.sin(2 * np.pi * 100 * 4 * np.exp(TIME / 4)) / 2,
}


def music(seed, start=0, seconds=30):
    return piece(seed, 30, RATE)[round(start * RATE) :][: round(seconds * RATE)]


@pytest.fixture(scope="module", params=[1, 2], ids=["shards", "tier"])
def catalog(tmp_path_factory, request):
    padded = {
        name: np.concatenate([music(20 + i, 0, 6), blank, music(20 + i, 6, 6)])
        for i, (name, blank) in enumerate(BLANKS.items())
    }
    worse = attacks.add_noise(music(4), RATE, np.random.default_rng(1), snr_db=12)
    return catalog_of(
        tmp_path_factory.mktemp("catalog"),
        {f"piece {seed}": music(seed) for seed in range(5)},
        {**padded, "worse copy of 4": worse},
        version=request.param,
    )


def found(catalog, samples, **options):
    return catalog.identify(samples, sample_rate=RATE, **options).matches


@given(seed=st.integers(0, 3), start=st.floats(0, 24), seconds=st.floats(1.5, 6))
def test_a_clip_from_anywhere_is_placed(catalog, seed, start, seconds):
    (match,) = found(catalog, music(seed, start, seconds))
    assert (match.track, match.tempo, match.pitch_cents) == (f"piece {seed}", 1, 0)
    assert (match.query_start, match.query_end) == pytest.approx((0, seconds), abs=0.01)
    assert (match.track_start, match.track_end) == pytest.approx((start, start + seconds), abs=0.05)
    assert match.confidence > 0.9999


@pytest.mark.parametrize(
    "damage",
    [
        lambda clip: attacks.mp3(clip, RATE, kbits=16),
        lambda clip: attacks.add_noise(clip, RATE, np.random.default_rng(2), snr_db=-3),
        lambda clip: attacks.band_pass(clip, RATE, low_hz=300, high_hz=3400),
        lambda clip: attacks.echo(clip, RATE, seconds=0.12, gain=0.6),
        lambda clip: clip * -1e-3,
    ],
)
def test_a_damaged_clip_is_found(catalog, damage):
    (match,) = found(catalog, damage(music(1, 11, 5)))
    assert (match.track, match.track_start) == ("piece 1", pytest.approx(11, abs=0.1))


@pytest.mark.parametrize(
    ("effect", "factor", "tempo", "cents"),
    [
        (attacks.speed, 0.75, 0.75, -498),
        (attacks.speed, 1.02, 1.02, 34),
        (attacks.speed, 1.35, 1.35, 520),
        (attacks.tempo, 0.75, 0.75, 0),
        (attacks.tempo, 1.35, 1.35, 0),
        (attacks.pitch, 2 ** (4 / 12), 1, 400),
        (attacks.pitch, 2 ** (-4 / 12), 1, -400),
        (attacks.speed, 0.6, 0.6, -884),
        (attacks.speed, 1.5, 1.5, 702),
        (attacks.tempo, 0.6, 0.6, 0),
        (attacks.tempo, 1.5, 1.5, 0),
        (attacks.pitch, 2 ** (7 / 12), 1, 700),
        (attacks.pitch, 2 ** (-7 / 12), 1, -700),
    ],
)
def test_tempo_and_pitch_are_reported(catalog, effect, factor, tempo, cents):
    (match,) = found(catalog, effect(music(2, 7, 12), RATE, factor=factor))
    assert match.track == "piece 2"
    assert match.tempo == pytest.approx(tempo, abs=0.01)
    assert match.pitch_cents == pytest.approx(cents, abs=15)
    assert (match.track_start, match.track_end) == pytest.approx((7, 19), abs=0.3)


def warped(samples, tempo, cents):
    factor = 2 ** (cents / 1200)
    steps = attacks.speed(samples, RATE, factor=factor)
    for _ in range(2):  # One step of FFmpeg's filter reaches only down to a half.
        steps = attacks.tempo(steps, RATE, factor=(tempo / factor) ** 0.5)
    return steps


@pytest.mark.parametrize(
    ("effort", "tempo", "cents"),
    [
        ("normal", 0.78, 316),
        ("normal", 1.4, -500),
        ("normal", 0.65, -200),
        ("normal", 0.5, -1200),
        ("normal", 0.5, 0),
        ("thorough", 2, 1200),
        ("thorough", 2, 0),
        ("thorough", 1, 1200),
        ("thorough", 1, -1200),
        ("thorough", 1.8, 900),
    ],
)
def test_effort_sets_the_reach(catalog, effort, tempo, cents):
    clip = warped(music(0, 5, 12), tempo, cents)
    too_little = "normal" if effort == "thorough" and abs(cents) > 1000 else "plain"
    assert found(catalog, clip, effort=too_little) == ()
    (match,) = found(catalog, clip, effort=effort)
    assert (match.track, match.tempo) == ("piece 0", pytest.approx(tempo, rel=0.0125))
    assert match.pitch_cents == pytest.approx(cents, abs=15)


@pytest.mark.parametrize(
    "speeds",
    [1 + 0.05 * np.sin(TIME * 1.3), 1.2 + 0.04 * np.sin(TIME), np.linspace(0.9, 1.1, len(TIME))],
    ids=["swinging", "fast and swinging", "gliding"],
)
def test_a_speed_that_drifts_is_one_play(catalog, speeds):
    track = music(3, 4)
    (match,) = found(catalog, np.interp(np.cumsum(speeds), np.arange(len(track)), track))
    assert (match.track, match.tempo) == ("piece 3", pytest.approx(speeds.mean(), abs=0.02))
    assert (match.query_start, match.query_end) == pytest.approx((0, 12), abs=0.4)
    assert match.track_start == pytest.approx(4, abs=0.4)


def test_the_track_that_explains_most_comes_first(tmp_path):
    time = TIME[: 8 * RATE]
    tails = {"short": music(1, 0, 4)}
    for n in (1, 2):
        bass = attacks.band_pass(music(n, 5, 8), RATE, high_hz=90)
        tails[f"bass {n}"] = attacks.band_pass(bass, RATE, high_hz=90)
        swell = np.sin(2 * np.pi * (300 + 70 * n) * time) * np.sin(2.5 * time)
        tails[f"drone {n}"] = 0.3 * np.sin(2 * np.pi * (50 + 11 * n) * time) + 0.05 * swell
    tracks = {name: np.concatenate([music(0, 10, 4), tail]) for name, tail in tails.items()}
    catalog = catalog_of(tmp_path, tracks)
    for name, samples in tracks.items():
        matches = found(catalog, samples)
        assert matches[0].track == name and len(matches) > 2


def test_other_music_over_the_same_quiet_backing_is_no_match(tmp_path):
    catalog = catalog_of(tmp_path, {"song": music(1) + 0.45 * music(0)})
    assert found(catalog, music(2, 5, 12) + 0.45 * music(0, 5, 12)) == ()


def test_a_recording_held_twice_gives_both_ids_with_the_better_first(catalog):
    assert [match.track for match in found(catalog, music(4, 3, 6))] == [
        "piece 4",
        "worse copy of 4",
    ]


@given(seed=st.integers(100, 10_000))
def test_other_music_matches_nothing(catalog, seed):
    result = catalog.identify(piece(seed, 5, RATE), sample_rate=RATE)
    assert (result.matches, result.note, result.best) == ((), None, None)


@pytest.mark.parametrize("name", BLANKS)
def test_blank_sound_matches_nothing_though_a_track_holds_it(catalog, name):
    assert found(catalog, BLANKS[name]) == ()
    assert found(catalog, BLANKS[name][3 * RATE + 77 : 8 * RATE]) == ()


def test_a_track_is_one_play_across_a_blank_inside_it(catalog):
    whole = np.concatenate([music(20, 0, 6), BLANKS["silence"], music(20, 6, 6)])
    (match,) = found(catalog, whole)
    assert (match.track, match.track_start, match.track_end) == ("silence", 0, 24)


@pytest.mark.parametrize(
    ("samples", "note"),
    [
        (music(0, 0, 0), "too short"),
        (music(0, 3, 0.01), "too short"),
        (music(0, 3, 0.4), "too short"),
        (BLANKS["silence"], "silent"),
        (BLANKS["dither"], "silent"),
    ],
)
def test_a_query_that_cannot_match_says_why(catalog, samples, note):
    result = catalog.identify(samples, sample_rate=RATE)
    assert (result.matches, result.note) == ((), note)
