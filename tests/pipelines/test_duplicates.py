"""`duplicates`: which tracks group, and how."""

import os
import shutil

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from earmark.catalog.format.track_keys import WHOLE, Part
from earmark.catalog.reader import CatalogReader
from earmark.catalog.upkeep.takedowns import remove
from earmark.pipelines.duplicates import links as duplicate_links
from earmark.pipelines.duplicates.links import (
    GroupMember,
    Link,
    TrackBatch,
    find_links,
    first_links,
)
from earmark.pipelines.duplicates.pipeline import (
    DivideTracks,
    DuplicatesPlan,
    duplicates,
    groups_of,
)
from earmark.pipelines.index import rounds
from earmark.pipelines.ingest.pipeline import ingest
from earmark.pipelines.match.answers import pin
from earmark.pipelines.runtime import worker
from earmark.pipelines.runtime.runner import Execution
from earmark.schemas.errors import CatalogError, UsageError, WrongKeyError
from support.catalogs import RATE, add_simulated, files_of
from support.command import run, run_json
from support.encoding import encode
from support.layouts import lay_out
from support.music import piece, write_wav


def music(seed, start=0, end=30):
    return piece(seed, 30, RATE)[round(start * RATE) : round(end * RATE)]


def silence(seconds):
    return np.zeros(round(seconds * RATE), np.float32)


def ingested(folder, tracks, **options):
    for name, parts in tracks.items():
        path = write_wav(folder / "source" / name, np.concatenate(parts), RATE)
        if path.suffix != ".wav":
            path.write_bytes(encode(path.suffix[1:], np.concatenate(parts), RATE))
    ingest(folder / "source", folder / "catalog", workers=1, **options)
    return folder / "catalog"


def told(groups):
    return [(group.relation, *sorted(group.tracks)) for group in groups]


def links_in(catalog, part):
    reader = CatalogReader.open(catalog)
    pinned = pin(reader.store, reader.snapshot, None, None, None)
    segments = enumerate(reader.snapshot.index("contrast").segments)
    tasks = (TrackBatch(part, number, range(one.fingerprints.rows)) for number, one in segments)
    return [link for task in tasks for link in find_links(pinned, None, task, 0.8)]


@pytest.fixture(scope="module")
def library(tmp_path_factory, warm_pool):
    """A catalog whose audio is gone, and its groups."""
    loops = {"a": music(7, 0, 6), "b": music(7, 8, 14), "c": music(7, 16, 22)}
    tone = np.sin(np.arange(20 * RATE) * 2 * np.pi * 440 / RATE).astype(np.float32) / 2
    tracks = {
        "song.wav": [music(1)],
        "song.mp3": [music(1)],
        "song, padded.opus": [silence(7.3), music(1), silence(12)],
        "song, trimmed.wav": [music(1, 2.37, 28.5)],
        "song, preview.ogg": [music(1, 11.2, 17)],
        "song, other ending.wav": [music(1, 0, 24.5), music(8, 0, 5.5)],
        "album.wav": [music(2, 0, 15), music(3, 0, 15), music(4, 0, 15)],
        "side a.wav": [music(2, 0, 15)],
        "side b.mp3": [music(3, 0, 15)],
        "looped.wav": [loops[name] for name in "aabbcc"],
        "looped, trimmed.wav": [np.concatenate([loops[name] for name in "aabbcc"])[20_500:]],
        "same loops.wav": [loops[name] for name in "cbacba"],
        "same intro.wav": [music(5, 0, 10), music(6, 0, 20)],
        "stranger.wav": [music(5)],
        "silent 1.wav": [silence(20)],
        "silent 2.wav": [silence(20)],
        "tone 1.wav": [tone],
        "tone 2.wav": [tone],
    }
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(worker, "ProcessPool", lambda size, **_: warm_pool)
        catalog = ingested(tmp_path_factory.mktemp("library"), tracks)
        shutil.rmtree(catalog.with_name("source"))
        return catalog, duplicates(catalog)


def test_copies_group_across_encodings_and_trims(library):
    assert [group for group in told(library[1]) if group[0] == "same"] == [
        ("same", "looped, trimmed.wav", "looped.wav"),
        ("same", "song, padded.opus", "song, trimmed.wav", "song.mp3", "song.wav"),
    ]
    song = library[1][1]
    starts = dict(zip(song.tracks, song.offsets, strict=True))
    assert song.offsets[0] == 0 and song.tracks[-1] == "song, trimmed.wav"
    assert starts["song, trimmed.wav"] - starts["song.wav"] == pytest.approx(2.37, abs=0.05)
    assert starts["song, padded.opus"] - starts["song.wav"] == pytest.approx(-7.3, abs=0.05)
    assert song.seconds[-1] == pytest.approx(26.13, abs=0.01)


def test_containing_is_told_once_and_joins_nothing(library):
    contained = [group for group in library[1] if group.relation == "contains"]
    albums = [(g.tracks[1], round(g.offsets[1])) for g in contained if g.tracks[0] == "album.wav"]
    assert albums == [("side a.wav", 0), ("side b.mp3", 15)]
    holders = {g.tracks[0] for g in contained if g.tracks[1] == "song, preview.ogg"}
    assert len(contained) == 4 and "song, other ending.wav" in holders
    assert len(holders & set(library[1][1].tracks)) == 1


def test_silence_tones_and_shared_material_do_not_group(library):
    grouped = {track for group in library[1] for track in group.tracks}
    alone = ("silent 1", "silent 2", "tone 1", "tone 2", "same loops", "same intro", "stranger")
    assert grouped.isdisjoint(f"{name}.wav" for name in alone)


def test_a_lower_share_makes_an_excerpt_the_same(decoded, tmp_path):
    catalog = ingested(tmp_path, {"a.wav": [music(1)], "b.wav": [music(1, 3, 23)]})
    assert told(duplicates(catalog)) == [("contains", "a.wav", "b.wav")]
    assert told(duplicates(catalog, min_share=0.6)) == [("same", "a.wav", "b.wav")]
    with pytest.raises(UsageError, match="min_share is 80"):
        duplicates(catalog, min_share=80)


def test_copies_are_found_across_shards_and_not_among_the_removed(decoded, tmp_path, monkeypatch):
    monkeypatch.setattr(rounds, "_ALWAYS_MERGED_SHARE", 0)
    ingested(tmp_path, {"a.wav": [music(1, 0, 10)], "other.wav": [music(2)]})
    catalog = ingested(tmp_path, {"b.wav": [music(1, 0, 10)]})
    assert len(CatalogReader.open(catalog).shards("contrast")) == 2
    assert told(duplicates(catalog)) == [("same", "a.wav", "b.wav")]
    remove(catalog, ["a.wav"])
    assert duplicates(catalog) == duplicates(catalog, parts=2) == []
    remove(catalog, ["b.wav", "other.wav"])
    before = files_of(catalog)
    assert duplicates(catalog) == [] and files_of(catalog) == before


def test_comparisons_grow_with_the_copies_and_not_with_the_pairs(decoded, tmp_path, monkeypatch):
    copies = {f"{number:02}.wav": [music(1, number / 100, 8)] for number in range(24)}
    catalog = ingested(tmp_path, copies)
    add_simulated(catalog, [f"other {number}" for number in range(40)])
    compared, real = [], duplicate_links._link
    monkeypatch.setattr(duplicate_links, "_link", lambda *a: compared.append(a) or real(*a))
    links = links_in(catalog, WHOLE)
    assert told(groups_of(links)) == [("same", *copies)]
    assert len(compared) <= 3 * len(copies)
    in_parts = [link for number in range(3) for link in links_in(catalog, Part(number, 3))]
    assert len(in_parts) > len(links) and sorted(first_links(in_parts)) == sorted(links)


@pytest.mark.parametrize(
    "layout", [(True, True), (False,), (True, False)], ids=["tiers", "format-1", "both"]
)
def test_groups_are_the_same_in_any_layout_and_parts(library, decoded, tmp_path, layout):
    catalog, progress = lay_out(shutil.copytree(library[0], tmp_path / "catalog"), *layout), []
    assert duplicates(catalog) == library[1]
    assert duplicates(catalog, parts=2, progress=lambda *p: progress.append(p)) == library[1]
    assert progress[-1] == (36, 36)
    assert duplicates(catalog, parts=3) == library[1]


def test_a_part_is_searched_without_the_other_parts_tier(library, tmp_path):
    catalog = lay_out(shutil.copytree(library[0], tmp_path / "catalog"), True, True)
    reader = CatalogReader.open(catalog)
    ours = set(reader.shards("contrast")[0].track_keys.tolist())
    (catalog / reader.snapshot.index("contrast").tiers[1].ranges[0].name).unlink()
    links = links_in(catalog, Part(0, 2))
    assert {link.whole.key for link in links} <= ours
    assert {link.piece.key in ours for link in links} == {True, False}


def test_on_a_cluster_a_shuffle_key_has_one_part():
    plan = DuplicatesPlan(None, (700, 0, 300), 4, 0.8)
    step = DivideTracks(Execution(workers=1, local=False).job())
    dealt = list(step.process((0, [plan])))
    assert len({key for key, _ in dealt}) == len({(key, task.part) for key, task in dealt}) == 16
    searched = [(t.part, t.segment, position) for _, t in dealt for position in t.positions]
    assert len(searched) == len(set(searched)) == 4000


def test_a_short_piece_is_found_and_one_that_is_merely_alike_is_not(decoded, tmp_path):
    tracks = {"a.wav": [music(1)], "cut.wav": [music(1, 10.06, 12.6)]}
    others = {f"{seed}.wav": [music(seed, 10, 11.3)] for seed in range(20, 30)}
    assert told(duplicates(ingested(tmp_path, tracks | others))) == [("contains", *tracks)]


def test_a_keyed_scheme_of_the_papers(decoded, tmp_path):
    (key := tmp_path / "key").write_bytes(b"a key of some length")
    tracks = {"a.wav": [music(1)], "b.wav": [music(1, 1.5)], "c.wav": [music(2)]}
    catalog = ingested(tmp_path, tracks, schemes=["contrast", "haitsma"], key_file=key)
    pipe, feed = os.pipe()
    os.write(feed, key.read_bytes())
    os.close(feed)
    for scheme, key_file in (("contrast", f"/dev/fd/{pipe}"), ("haitsma", key)):
        (group,) = duplicates(catalog, scheme=scheme, key_file=key_file)
        assert (group.relation, group.tracks) == ("same", ("a.wav", "b.wav"))
        assert group.offsets[1] == pytest.approx(1.5, abs=0.05)
    os.close(pipe)
    assert duplicates(catalog, scheme="haitsma", key_file=key, parts=2) == [group]
    with pytest.raises(WrongKeyError):
        duplicates(catalog)
    with pytest.raises(CatalogError, match="has no ssc index, only contrast, haitsma"):
        duplicates(catalog, scheme="ssc")


@given(st.lists(st.tuples(st.integers(0, 7), st.integers(0, 7), st.booleans())), st.randoms())
def test_groups_keep_offsets_and_ignore_the_order_of_links(pairs, random):
    members = [GroupMember(number - 100, str(number), 9.0, number) for number in range(8)]
    links = [Link(members[a], members[b], b - a, same) for a, b, same in pairs if a < b]
    groups = groups_of(links)
    assert groups_of(random.sample(links, len(links))) == groups
    copies = [track for group in groups if group.relation == "same" for track in group.tracks]
    assert sorted(copies) == sorted({m.id for link in links if link.same for m in link[:2]})
    for group in groups:
        assert group.offsets == tuple(int(track) - int(group.tracks[0]) for track in group.tracks)


def test_the_command(library, tmp_path):
    catalog, groups = library
    assert run_json("duplicates", catalog, "--workers", 1, "--parts", 2) == [
        group.to_json() for group in groups
    ]
    assert "parts is 0" in run("duplicates", catalog, "--parts", 0, expect=2).stderr
    assert "no catalog here" in run("duplicates", tmp_path / "none", expect=1).stderr
    assert not (tmp_path / "none").exists()
