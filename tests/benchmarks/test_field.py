from argparse import Namespace

import numpy as np
import pytest
import soundfile

from benchmarks import field, harness, parts
from benchmarks.harness import Workspace, saved
from benchmarks.material.clips import Clip, Condition
from benchmarks.material.damage import RATE, white
from benchmarks.material.drawn_clips import Counts, Music, write_clips
from benchmarks.material.scoring import Answer, tally
from benchmarks.page import markers
from benchmarks.peers.ours import Earmark

CONDITIONS = {
    "near": Condition("room", 1),
    "far": Condition("room", 1),
    "cut": Condition("edit", 2),
}


def noise(seed, seconds):
    return white(seconds * RATE, np.random.default_rng(seed)) / 9


def test_clips_are_marked_by_their_own_groups_and_conditions():
    answered = {
        Clip("right", "near", "a", 0): Answer("a", 0),
        Clip("wrong", "near", "a", 0): Answer("b", 0),
        Clip("missed", "far", "a", 0): None,
        Clip("accused", "cut", None, 0): Answer("a", 0),
        Clip("cleared", "near", None, 0): None,
    }
    assert tally(list(answered), CONDITIONS, {c.query: a for c, a in answered.items()}) == {
        "clips": 3,
        "groups": {"room": 33.3, "edit": None},
        "conditions": {"near": 50, "far": 0, "cut": None},
        "wrong": 1,
        "strangers": 2,
        "false": 1,
    }


def test_a_clip_is_audible_comes_from_where_it_says_and_does_not_depend_on_the_others(tmp_path):
    tracks = {"a": noise(1, 4), "quiet": noise(2, 4) / 1000, "brief": noise(3, 1), "x": noise(4, 4)}
    music = Music({n: n for n in ("a", "quiet", "brief")}, {"x": "x"}, lambda n, _: tracks[n])
    counts = {"room": Counts(2, 0), "edit": Counts(5, 1)}
    among_others = write_clips(tmp_path, music, CONDITIONS, counts)[-6:]
    clips = write_clips(tmp_path, music, {"cut": CONDITIONS["cut"]}, counts)
    assert [clip.track for clip in clips] == ["a"] * 5 + [None]
    assert [clip.start for clip in clips] == [clip.start for clip in among_others]
    for clip in clips:
        source = tracks[clip.track or "x"][round(clip.start * RATE) :][: 2 * RATE]
        assert np.corrcoef(soundfile.read(tmp_path / clip.query)[0], source)[0, 1] > 0.999
    with pytest.raises(ValueError, match="catalog tracks have 1 s of audible"):
        write_clips(tmp_path, music._replace(known={"quiet": "quiet"}), CONDITIONS, counts)


class Peer:
    """Names the one track for every clip."""

    def version(self):
        return "1"

    def index(self, audio, tracks, folder):
        return 0

    def identify(self, folder, queries, clips):
        return {clip.query: Answer("a.wav", 0) for clip in clips}


@pytest.fixture
def run(tmp_path, monkeypatch):
    """Runs the part on a few clips, with tools whose answers are known."""
    folder = tmp_path / "field"
    for seed, kind in enumerate(("catalog", "strangers", "rooms", "speakers", "noise", "speech")):
        (folder / kind).mkdir(parents=True)
        soundfile.write(folder / kind / "a.wav", noise(seed, 28 if seed < 2 else 1), RATE)

    def identify(self, folder, queries, clips):
        return {clip.query: clip.track and Answer(clip.track, 0) for clip in clips}

    def blocked(self, folder, queries, clips):
        tracks = {"room0dB": {"b.wav", "a.wav"}, "talk-10dB": {"b.wav"}}
        return {clip.query: tracks[clip.condition] for clip in clips if clip.condition in tracks}

    def tool_named(name, *_):
        return Earmark() if name == "earmark" else Peer()

    for method in (identify, blocked, Peer.index):
        monkeypatch.setattr(Earmark, method.__name__, method)
    monkeypatch.setattr(field.comparison, "tool_named", tool_named)
    monkeypatch.setattr(field.catalogs, "ready", lambda space, size: space.catalog(size))
    monkeypatch.setitem(field.COUNTS, "room", Counts(1, 1))
    monkeypatch.setitem(field.COUNTS, "talk", Counts(1, 0))
    monkeypatch.setitem(field.COUNTS, "edited", Counts(0, 0))
    monkeypatch.setattr(harness, "RESULTS", tmp_path / "results")
    monkeypatch.setattr(harness, "machine", dict)  # It reads /proc.

    def run(*tools, sizes=(), folder=folder):
        options = Namespace(field=folder, tools=tools, every=1, no_save=False)
        parts.COUNTED["field"](Workspace(tmp_path / "work", tmp_path / "clips", sizes), options)
        return saved("field")["tools"]

    return run


def test_the_table_shows_what_was_found_and_what_was_blocked_for_the_right_track(run):
    run("earmark", "chromaprint", sizes=(10_000, 100_000))
    assert markers.filled("<!-- table: field -->\n<!-- end -->").splitlines()[1:-1] == [
        "|  | Chromaprint | Earmark: found / blocked | Among 100,000: found / blocked |",
        "| --- | --- | --- | --- |",
        "| Room | 100.0 | 100.0 / 20.0 | 100.0 / 20.0 |",
        "| Talk | 100.0 | 100.0 / 0.0 | 100.0 / 0.0 |",
        "| Edited | none | none / none | none / none |",
        "| Wrong track, of 10 | 0 | 0 / 1 | 0 / 1 |",
        "| False matches, of 5 | 5 | 0 / 1 | 0 / 1 |",
    ]


def test_tools_that_are_not_named_keep_their_figures_only_on_the_same_material(run, tmp_path):
    run("chromaprint")
    tools = run("earmark", "audfprint", sizes=(10_000,))
    assert list(tools) == ["earmark", "chromaprint"] and "among" not in tools["earmark"]
    soundfile.write(tmp_path / "field/rooms/b.wav", noise(9, 1), RATE)
    assert list(run("earmark")) == ["earmark"]


def test_the_large_catalog_is_kept_until_the_tracks_change(run, tmp_path):
    run("chromaprint")
    (large := tmp_path / "work/field/scale/100000").mkdir(parents=True)
    run("chromaprint")
    assert large.exists()
    soundfile.write(tmp_path / "field/catalog/a.wav", noise(9, 28), RATE)
    run("chromaprint")
    assert not large.exists()


def test_without_a_folder_the_part_says_so_and_leaves_its_figures(run, capsys):
    before = run("chromaprint")
    assert run("earmark", folder=None) == before
    assert "skipped without --field" in capsys.readouterr().out
