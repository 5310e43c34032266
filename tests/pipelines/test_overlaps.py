"""`duplicates --overlaps`: the passages that tracks share."""

import numpy as np
import pytest

import earmark
from support.command import run_json
from support.indexed import RATE, catalog_of
from support.music import excerpt, piece, write_wav


def part(seed, start, seconds):
    return excerpt(seed, start, seconds, 30, RATE)


def test_each_repeat_of_a_sample_is_placed_also_for_tonights_tracks(tmp_path):
    sample, gap = part(1, 10, 7), np.zeros(300, np.float32)
    tracks = {"original": part(1, 0, 30), "quote": np.r_[part(3, 0, 9), part(1, 22, 3)]}
    catalog_of(catalog := tmp_path / "catalog", tracks)
    assert earmark.duplicates(catalog, overlaps=True, workers=1) == []

    sampler = np.r_[part(2, 0, 6), gap, sample, part(2, 10, 8), sample, part(2, 20, 4)]
    earmark.ingest(write_wav(tmp_path / "sampler.wav", sampler, RATE), catalog, workers=1)
    [found] = run_json("duplicates", catalog, "--overlaps", "--since", 1, "--workers", 1)
    assert (found["tracks"], found["common"]) == (["original", "sampler.wav"], False)
    assert found["seconds"] == pytest.approx(7, abs=0.7)
    for passages, expected in zip(
        found["passages"], ([[10, 17]], [[6, 13], [21, 28]]), strict=True
    ):
        assert np.array(passages) == pytest.approx(np.array(expected), abs=0.6)
    [whole] = earmark.duplicates(catalog, overlaps=True, parts=2, workers=1)
    assert whole.tracks == ("original", "sampler.wav") and len(whole.passages[1]) == 2
    assert earmark.duplicates(catalog, overlaps=True, since=2) == []
    with pytest.raises(earmark.UsageError, match="goes with --overlaps"):
        earmark.duplicates(catalog, since=1)


def test_a_jingle_gives_a_few_rows_a_track_and_hides_no_other_passage(tmp_path):
    jingle, rng = part(1, 5, 6), np.random.default_rng(0)
    noises = (rng.normal(0, 0.01, rng.integers(RATE)) for _ in range(150))
    tracks = {f"show {n:03}": np.r_[noise, jingle] for n, noise in enumerate(noises)}
    for name in ("show 140", "show 141"):
        tracks[name] = np.r_[tracks[name], piece(7, 12, RATE)]
    catalog_of(tmp_path, tracks)
    found = {one.tracks: one for one in earmark.duplicates(tmp_path, overlaps=True, workers=1)}
    assert {track for pair in found for track in pair} == set(tracks)
    assert len(found) <= 3 * len(tracks) + 1 and sum(one.common for one in found.values()) > 400
    assert found["show 140", "show 141"].seconds > 11
