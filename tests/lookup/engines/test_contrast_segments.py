"""Long queries: every play, with both ends on both sides."""

import numpy as np
import pytest

from earmark.evaluation import attacks
from earmark.lookup.engines.protocol import SearchOptions
from support.indexed import RATE, catalog_of
from support.music import piece


def music(seed, start=0, end=40):
    return piece(seed, 40, RATE)[round(start * RATE) : round(end * RATE)]


def other(seconds):
    return np.resize(piece(99, 61, RATE), round(seconds * RATE))


LOOPED = np.tile(music(7, 0, 4.03), 10)
BACKING = music(8)


@pytest.fixture(scope="module")
def catalog(tmp_path_factory):
    tracks = {str(seed): music(seed) for seed in range(4)}
    siblings = {"song": music(9) + 0.6 * BACKING, "sibling": music(10) + 0.6 * BACKING}
    return catalog_of(tmp_path_factory.mktemp("catalog"), {**tracks, "loop": LOOPED, **siblings})


def matches(catalog, *parts):
    found = catalog.identify(np.concatenate(parts), sample_rate=RATE).matches
    return sorted(found, key=lambda match: (round(match.query_start), match.track))


def assert_plays(found, *expected, within=0.5):
    assert [match.track for match in found] == [track for track, *_ in expected]
    for match, (_, *times) in zip(found, expected, strict=True):
        ends = [match.query_start, match.query_end, match.track_start, match.track_end]
        assert ends == pytest.approx(times, abs=within)


def test_five_seconds_in_ten_minutes(catalog):
    found = matches(catalog, other(417), music(1, 20, 25), other(178))
    assert_plays(found, ("1", 417, 422, 20, 25))


def test_the_score_does_not_depend_on_the_place(catalog):
    clip = music(1, 10, 18)
    scores = [matches(catalog, other(at), clip, other(70 - at))[0].score for at in (3, 31.01, 56)]
    assert scores == pytest.approx([scores[0]] * 3, rel=0.1)


def test_a_cross_fade(catalog):
    ramp = np.sin(np.linspace(0, np.pi / 2, 4 * RATE))
    overlap = music(0, 16, 20) * ramp[::-1] + music(2, 5, 9) * ramp
    found = matches(catalog, music(0, 0, 16), overlap, music(2, 9, 25))
    assert_plays(found, ("0", 0, 20, 0, 20), ("2", 16, 36, 5, 25), within=1)


def test_two_tracks_at_once(catalog):
    found = matches(catalog, music(0, 3, 15) + music(3, 20, 32))
    assert_plays(found, ("0", 0, 12, 3, 15), ("3", 0, 12, 20, 32))


@pytest.mark.parametrize("gap", [0, 9])
def test_one_track_twice(catalog, gap):
    found = matches(catalog, music(2), other(gap), music(2))
    assert_plays(found, ("2", 0, 40, 0, 40), ("2", 40 + gap, 80 + gap, 0, 40))


def test_a_clip_that_hangs_over_either_end(catalog):
    assert_plays(matches(catalog, other(6), music(1, 0, 4)), ("1", 6, 10, 0, 4))
    assert_plays(matches(catalog, music(1, 36, 40), other(6)), ("1", 0, 4, 36, 40))


def test_a_warped_piece_beside_a_plain_one(catalog):
    faster = attacks.speed(music(3, 10, 22), RATE, factor=1.2)
    found = matches(catalog, music(0, 0, 30), other(40), faster, other(10))
    assert_plays(found, ("0", 0, 30, 0, 30), ("3", 70, 80, 10, 22))
    assert [match.tempo for match in found] == pytest.approx([1, 1.2], abs=0.01)


def test_looped_music_is_one_play(catalog):
    assert_plays(matches(catalog, other(45), LOOPED, other(5)), ("loop", 45, 85.3, 0, 40.3))


def test_a_track_that_only_shares_the_backing_is_not_named(catalog):
    assert_plays(matches(catalog, music(9) + 0.6 * BACKING), ("song", 0, 40, 0, 40))


def test_a_play_longer_than_the_history_is_reported_once(tmp_path):
    track = piece(5, 400, RATE)
    found = matches(catalog_of(tmp_path, {"long": track}), other(3), track, other(320))
    assert_plays(found, ("long", 3, 403, 0, 400))


def test_a_live_search_reports_each_play_within_ten_seconds(catalog):
    stream = np.concatenate([other(5), music(0, 0, 20), music(0, 0, 20), other(15)])
    search, reports = catalog.engine.search(SearchOptions(live=True)), []
    for start in range(0, len(stream), RATE // 2):
        plays = search.feed(stream[start : start + RATE // 2])
        reports += [(play, start / RATE + 0.5) for play in plays]
    assert search.finish() == []
    found = catalog.matches([play for play, _ in reports])
    assert_plays(found, ("0", 5, 25, 0, 20), ("0", 25, 45, 0, 20))
    assert all(now - play.query_end < 10 for play, now in reports)
