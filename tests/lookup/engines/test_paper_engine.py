"""What the papers' search adds to their thresholds, and what it does with streams."""

import subprocess
import sys

import numpy as np
import pytest

from earmark.catalog.format.shard import ShardTrack, open_shard, write_shard
from earmark.catalog.reader import OpenIndex
from earmark.evaluation import attacks
from earmark.hashing.keys import Key
from earmark.hashing.schemes.papers.base import QueryHash
from earmark.hashing.schemes.registry import fingerprint_samples, load_scheme
from earmark.lookup.engines.papers.alignment import evidence
from earmark.lookup.engines.papers.engine import PaperEngine
from earmark.lookup.engines.protocol import SearchOptions
from earmark.schemas.fingerprint import Fingerprint
from earmark.schemas.results import Effort
from support.music import piece


def shard_of(scheme, fingerprints, folder, deleted=()):
    tracks = [
        ShardTrack(key, one, scheme.index_entries(one)) for key, one in enumerate(fingerprints)
    ]
    write_shard(folder / "shard", tracks)
    return [open_shard(folder / "shard", deleted=deleted)]


def engine_of(name, recordings, folder, **options):
    scheme = load_scheme(name)
    hashes = [fingerprint_samples(scheme, samples) for samples in recordings]
    return PaperEngine(scheme, OpenIndex.of_shards(shard_of(scheme, hashes, folder, **options)))


def found_in(engine, samples):
    search = engine.search(SearchOptions())
    return search.feed(samples) + search.finish()


@pytest.mark.parametrize("name", ["haitsma", "ssc", "mclt-2"])
def test_a_live_search_reports_back_to_back_plays_whole_and_as_they_end(name, tmp_path):
    rate = load_scheme(name).sample_rate
    track, other = piece(1, 20, rate), piece(2, 20, rate)
    search = engine_of(name, [track], tmp_path).search(SearchOptions(live=True))
    stream = np.concatenate([other[: 5 * rate], track, track, other[: 12 * rate]])
    plays = [play for block in np.split(stream, 57) for play in search.feed(block)]
    assert np.allclose([(p.query_start, p.query_end) for p in plays], [(5, 25), (25, 45)], atol=1)
    assert search.finish() == []


@pytest.mark.parametrize(("seconds", "matches"), [(4, 0), (16, 1)])
def test_a_loose_likeness_counts_only_if_it_outlasts_a_phrase(seconds, matches, tmp_path):
    scheme, rng = load_scheme("haitsma"), np.random.default_rng(0)
    values = rng.integers(256, size=(round(seconds / scheme.frame_seconds), 4), dtype=np.uint8)
    flips = np.packbits(rng.random((len(values), 32)) < 0.3, axis=1)
    flips[::50] = 0  # Words for the index to find.
    track, query = (Fingerprint(v, np.ones(len(v), bool)) for v in (values, values ^ flips))
    shards = shard_of(scheme, [track], tmp_path)
    for calibrated, expected in ((False, 1), (True, matches)):
        engine = PaperEngine(scheme, OpenIndex.of_shards(shards), calibrated=calibrated)
        assert len(engine.search_fingerprint(query, SearchOptions())) == expected


def test_features_that_move_together_count_once():
    scheme = load_scheme("ssc")
    first, noise = np.random.default_rng(0).standard_normal((2, 400, 8), np.float32)
    second = first + 2 * noise
    one = evidence(scheme, first[:, :1], second[:, :1])
    copies = (np.repeat(side[:, :1], 8, axis=1) for side in (first, second))
    assert evidence(scheme, *copies) == pytest.approx(one, rel=0.01)
    assert evidence(scheme, first, second) > 5 * one


def test_a_recording_held_twice_gives_both_unless_one_is_deleted(tmp_path):
    track = piece(1, 20, 11025)
    recordings = [attacks.mp3(track, 11025, kbits=32), track, track]
    plays = found_in(engine_of("ssc", recordings, tmp_path, deleted=[2]), track[20480:])
    assert [play.track_key for play in plays] == [1, 0]


def test_mclt_finds_a_track_shorter_than_its_window_but_no_clip_that_short(tmp_path):
    short, long = piece(1, 5, 8000), piece(2, 20, 8000)
    engine = engine_of("mclt-3", [short, long], tmp_path)
    [play] = found_in(engine, attacks.mp3(short, 8000, kbits=32))
    assert (play.track_key, play.query_end) == (0, pytest.approx(5, abs=0.1))
    assert found_in(engine, long[:40000]) == []


SERIES = ["lspe", "cpe", "svd-mfcc"]


@pytest.fixture(scope="module", params=SERIES)
def series_engine(request, tmp_path_factory):
    recordings = [piece(seed, 40, 16000) for seed in (1, 2)]
    return engine_of(request.param, recordings, tmp_path_factory.mktemp("series"))


@pytest.mark.parametrize("name", ["svd-mfcc", "svd-mfcc-16"])
def test_one_phase_of_an_svd_mfcc_query_is_the_stored_hash(name):
    scheme, track = load_scheme(name), piece(1, 8, 16000)
    stored, hop = fingerprint_samples(scheme, track).values, scheme.frame_samples // 4
    for phase in range(6):
        query = QueryHash.of_samples(scheme, track[(6 - phase) * hop :])
        values = query.exact_readings()[phase].values
        assert values == pytest.approx(stored[1 : 1 + len(values)], abs=1e-2)


def test_an_undamaged_short_clip_is_found_wherever_it_starts(series_engine):
    track = piece(2, 40, 16000)
    for start in np.random.default_rng(0).integers(35 * 16000, size=6):
        [play] = found_in(series_engine, track[start:][: 5 * 16000])
        assert play.track_key == 1
        assert play.track_start - play.query_start == pytest.approx(start / 16000, abs=0.05)


@pytest.mark.parametrize(("tempo", "seconds"), [(0.9, 36), (1.033, 9), (1.105, 12)])
def test_a_copy_at_another_tempo_is_one_play_with_that_tempo(series_engine, tempo, seconds):
    clip = attacks.tempo(piece(2, 40, 16000)[2 * 16000 :][: seconds * 16000], 16000, factor=tempo)
    [play] = found_in(series_engine, clip)
    assert (play.track_key, play.tempo) == (1, pytest.approx(tempo, abs=0.006))
    assert play.track_start - tempo * play.query_start == pytest.approx(2, abs=0.15)
    assert play.track_end - play.track_start > seconds - 2


def test_plain_effort_and_other_music_find_nothing_at_another_tempo(series_engine):
    ours, other = (
        attacks.tempo(piece(seed, 40, 16000)[:160000], 16000, factor=1.1) for seed in (2, 3)
    )
    search = series_engine.search(SearchOptions(Effort.PLAIN))
    assert search.feed(ours) + search.finish() == found_in(series_engine, other) == []


def test_a_keyed_live_search_follows_another_tempo(tmp_path):
    scheme, track = load_scheme("cpe", Key(b"a secret of some length")), piece(1, 20, 16000)
    index = OpenIndex.of_shards(shard_of(scheme, [fingerprint_samples(scheme, track)], tmp_path))
    search, other = PaperEngine(scheme, index).search(SearchOptions(live=True)), piece(3, 8, 16000)
    stream = np.concatenate([other, attacks.tempo(track, 16000, factor=1.07), other])
    [play] = [play for block in np.array_split(stream, 30) for play in search.feed(block)]
    assert (play.query_start, play.query_end) == pytest.approx((8, 8 + 20 / 1.07), abs=1.5)
    assert play.tempo == pytest.approx(1.07, abs=0.006)


def test_only_hashing_with_svd_mfcc_loads_librosa():
    program = """
import sys, numpy as np
from earmark.hashing.schemes.registry import SCHEME_NAMES, load_scheme
from earmark.hashing.schemes.registry import fingerprint_samples
import earmark.lookup.engines.papers.engine, earmark.lookup.compare.comparison
for name in sorted(SCHEME_NAMES, key="svd-mfcc".__eq__):
    scheme = load_scheme(name)
    assert "librosa" not in sys.modules, name
    fingerprint_samples(scheme, np.ones(16000, np.float32))
assert "librosa" in sys.modules
"""
    subprocess.run([sys.executable, "-c", program], check=True)
