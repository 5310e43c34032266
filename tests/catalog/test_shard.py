import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from earmark.catalog.format.shard import ShardTrack, build_tables, open_shard, write_shard
from earmark.hashing.schemes.registry import load_scheme
from earmark.schemas.errors import DamagedCatalogError
from support.catalogs import random_fingerprint

SCHEME = load_scheme("contrast")


def written(path, lengths):
    made = [random_fingerprint(SCHEME, frames, seed) for seed, frames in enumerate(lengths)]
    write_shard(path, (ShardTrack(i + 7, f, SCHEME.index_entries(f)) for i, f in enumerate(made)))
    return made


@given(entries=st.integers(0, 3000), distinct=st.sampled_from([1, 50, 2**32]))
def test_every_entry_is_under_its_word_however_crowded(entries, distinct):
    words = np.random.default_rng(entries).integers(0, distinct, (entries, 3), np.uint32)
    frames = np.arange(entries, dtype=np.uint32) * 2
    tables = build_tables(frames, words, 2 * entries)
    assert tables.postings.shape == (3, entries)
    for frame, row in list(zip(frames, words.tolist(), strict=True))[::37]:
        assert all(frame in tables.frames_under(table, word) for table, word in enumerate(row))


@pytest.mark.parametrize("lengths", [[0], [1], [13, 0, 200, 7]])
def test_a_shard_gives_back_its_tracks(tmp_path, lengths):
    made = written(tmp_path / "shard", lengths)
    shard = open_shard(tmp_path / "shard", deleted=[9])
    assert shard.live.tolist() == [key != 9 for key in shard.track_keys]
    for track, fingerprint in enumerate(made):
        part = shard.fingerprint(track, 3, 11)
        assert np.array_equal(shard.fingerprint(track).values, fingerprint.values)
        assert np.array_equal(part.active, fingerprint.active[3:11])


@pytest.mark.parametrize("keep", [0, 5, 40, 1000])
def test_a_cut_shard_is_named_as_damaged(tmp_path, keep):
    path = tmp_path / "cut.shard"
    written(path, [100])
    path.write_bytes(path.read_bytes()[:keep])
    with pytest.raises(DamagedCatalogError, match=r"cut\.shard"):
        open_shard(path)
