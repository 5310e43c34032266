"""Uploads that were edited to get past a filter, at the default effort and policy."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.signal import hilbert

import earmark
from earmark.evaluation import attacks
from earmark.lookup.engines.protocol import SearchOptions
from earmark.lookup.monitor.watch import PlayFinder
from support.indexed import RATE, catalog_of
from support.music import piece


def music(seed, start=0, end=60):
    return piece(seed, 60, RATE)[round(start * RATE) : round(end * RATE)]


@pytest.fixture(scope="module", params=[1, 2], ids=["shards", "tier"])
def catalog(tmp_path_factory, request):
    tracks = {str(seed): music(seed) for seed in range(3)}
    return catalog_of(tmp_path_factory.mktemp("catalog"), tracks, version=request.param)


def blocked(catalog, samples):
    verdict = earmark.filter_upload(catalog, samples.astype("f4"), sample_rate=RATE)
    assert verdict.decision == earmark.Decision.BLOCK
    return verdict.matches


def shifted(samples, hertz):
    turns = np.exp(2j * np.pi * hertz / RATE * np.arange(len(samples)))
    return (hilbert(samples) * turns).real


def shuffled(samples, seconds, seed=0):
    pieces = samples.reshape(-1, round(seconds * RATE))
    return np.random.default_rng(seed).permutation(pieces).ravel()


@pytest.mark.parametrize("factor", [0.5, 1.75, 2])
@pytest.mark.parametrize("effect", [attacks.speed, attacks.tempo])
def test_half_to_twice_the_speed_or_tempo(catalog, effect, factor):
    (match,) = blocked(catalog, effect(music(1, 5, 5 + 20 * factor), RATE, factor=factor))
    assert (match.track, match.tempo) == ("1", pytest.approx(factor, rel=0.02))


def test_reversed_audio_says_so_and_is_placed_in_the_track(catalog):
    (match,) = blocked(catalog, np.concatenate([music(9, 0, 3), music(0, 5, 25)[::-1]]))
    assert (match.track, match.reversed, match.tempo) == ("0", True, 1)
    ends = match.query_start, match.query_end, match.track_start, match.track_end
    assert ends == pytest.approx((3, 23, 5, 25), abs=0.5)
    assert match.to_json()["reversed"] is True


def test_a_track_played_there_and_back_is_two_plays(catalog):
    found = blocked(catalog, np.concatenate([music(0, 5, 17), music(0, 5, 17)[::-1]]))
    plays = sorted((round(match.query_start), match.reversed) for match in found)
    assert plays == [(0, False), (12, True)]


def test_plain_effort_does_not_look_backwards(catalog):
    assert not catalog.identify(music(0, 5, 25)[::-1], sample_rate=RATE, effort="plain").matches


def test_a_reversed_play_is_one_across_a_seam_in_a_stream(catalog):
    finder, samples = PlayFinder(catalog, SearchOptions(live=True)), music(2, 10, 40)[::-1]
    plays = finder.feed(samples[: 14 * RATE]) + finder.seam()
    for second in samples[14 * RATE :].reshape(-1, RATE):
        plays += finder.feed(second)
    (play,) = plays + finder.flush()
    assert play.reversed
    assert (play.track_start, play.track_end) == pytest.approx((10, 40), abs=0.5)


@pytest.mark.parametrize("hertz", [-90, -25, 40, 200])
def test_shifted_frequencies(catalog, hertz):
    (match,) = blocked(catalog, shifted(music(2, 10, 30), hertz))
    assert (match.track, match.track_start) == ("2", pytest.approx(10, abs=0.5))


def test_seconds_in_another_order(catalog):
    found = blocked(catalog, shuffled(music(1, 20, 40), 1))
    assert {match.track for match in found} == {"1"}
    assert sum(match.query_end - match.query_start for match in found) > 14
    assert all(19.5 < match.track_start < match.track_end < 40.5 for match in found)


def test_pieces_pool_in_a_stream_too(catalog):
    search, plays = catalog.engine.search(SearchOptions(live=True)), []
    for second in shuffled(music(1, 20, 40), 1).reshape(-1, RATE):
        plays += search.feed(second)
    plays += search.finish()
    assert 10 < sum(play.query_end - play.query_start for play in plays) < 22


@settings(max_examples=6)
@given(seed=st.integers(100, 10_000))
def test_other_music_matches_nothing_under_any_edit(catalog, seed):
    other = piece(seed, 20, RATE)
    edited = (other[::-1], shifted(other, 40), shuffled(other, 1))[seed % 3]
    assert not catalog.identify(edited.astype("f4"), sample_rate=RATE).matches
