from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from benchmarks.scale import catalogs, realism
from benchmarks.scale.simulation import Pool
from earmark.hashing.schemes.registry import fingerprint_samples
from earmark.lookup.searcher import Catalog
from earmark.schemas.fingerprint import ANCHOR, Fingerprint
from support.catalogs import searchable
from support.music import excerpt, piece

RATE, FRAMES = catalogs.SCHEME.sample_rate, 150
MUSIC = {"a": 1, "b": 2}


@pytest.fixture(scope="module")
def pool():
    return Pool.of(catalogs.SCHEME, (piece(seed, 30, RATE) for seed in MUSIC.values()))


def test_a_number_gives_one_track_and_no_other_gives_it(pool):
    tracks = [pool.mix(number, FRAMES).values for number in range(30)]
    assert np.array_equal(tracks[7], pool.mix(7, FRAMES).values)
    assert len({track.tobytes() for track in tracks}) == 30
    assert np.unpackbits(tracks).mean() == pytest.approx(0.5, abs=0.02)


def test_a_filled_catalog_is_whole_and_answers_with_the_real_track_alone(
    pool, tmp_path, monkeypatch
):
    monkeypatch.setattr(catalogs, "shard_capacity", lambda _: 12 * FRAMES)
    monkeypatch.setattr(catalogs, "fresh_process", ThreadPoolExecutor)
    monkeypatch.setattr(catalogs, "memory_mb", lambda: 0)  # It reads /proc.
    real = {
        name: fingerprint_samples(catalogs.SCHEME, piece(s, 30, RATE)) for name, s in MUSIC.items()
    }
    figures = catalogs.build(tmp_path / "catalog", catalogs.filled(real, pool, 21, FRAMES))
    assert (figures["tracks"], figures["shards"], figures["tiers"]) == (21, 2, 1)
    assert sum(name.startswith("simulated/") for name in searchable(tmp_path / "catalog")) == 19
    catalog = Catalog(tmp_path / "catalog")
    for name, seed in MUSIC.items():
        found = catalog.identify(excerpt(seed, 10, 5, rate=RATE), sample_rate=RATE)
        assert [match.track for match in found.matches] == [name]


def test_the_statistics_tell_random_bits_from_copies():
    rng = np.random.default_rng(1)

    def random_track():
        anchors = np.frombuffer(rng.bytes(5000 * ANCHOR.itemsize), ANCHOR)
        values = rng.integers(256, size=(5000, 16), dtype=np.uint8)
        return Fingerprint(values, np.ones(5000, bool), anchors)

    tracks = [random_track() for _ in range(6)]
    unrelated = realism.measure(tracks[:4], tracks[4:])
    assert unrelated["bucket_crowding"] == pytest.approx(1, abs=0.2)
    assert unrelated["stranger_bucket_collisions"] == pytest.approx(1, abs=0.2)
    assert unrelated["next_frame_flips_percent"] == pytest.approx(50, abs=0.5)
    copied = realism.measure([tracks[0], tracks[0]], tracks[:1])
    assert copied["bucket_crowding"] > 100
    assert unrelated["stranger_near_anchors"] == pytest.approx(1, abs=0.2)
    assert copied["stranger_near_anchors"] > 10
    # The binomial tail, and then one frame in 5,000 more.
    assert unrelated["stranger_near_frames_ppm"] == pytest.approx(13.3, abs=3)
    assert copied["stranger_near_frames_ppm"] == pytest.approx(213.3, abs=10)
