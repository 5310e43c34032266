import numpy as np

from benchmarks import recall
from benchmarks.material.clips import Clip, Condition
from benchmarks.material.scoring import Answer
from benchmarks.scale import padding
from earmark.schemas.fingerprint import Fingerprint

CONDITIONS = {"echo": Condition("room", 5), "cut": Condition("edited", 5)}
CLIPS = [Clip(f"{name}{n}", name, "a", 0) for name in CONDITIONS for n in range(3)]
CLIPS.append(Clip("stranger", "cut", None, 0))


def failures(monkeypatch, **in_the_large_tier):
    floors = {"room": (3, 2), "edited": (3, 2), "all": (6, 5)}
    monkeypatch.setattr(recall, "FLOORS", floors)
    right = {clip.query: clip.track and Answer("a", 0) for clip in CLIPS}
    return recall.judged(CLIPS, CONDITIONS, [right, right | in_the_large_tier])[1]


def test_a_group_may_reach_its_floor_and_a_wrong_track_is_not_found(monkeypatch):
    assert failures(monkeypatch, echo0=None) == []
    assert failures(monkeypatch, echo0=None, echo1=Answer("b", 0)) == [
        "FAILED: large tier, room: 1 found, the floor is 2",
        "FAILED: large tier, all: 4 found, the floor is 5",
    ]


def test_small_losses_in_several_groups_add_up(monkeypatch):
    assert failures(monkeypatch, echo0=None, cut0=None) == [
        "FAILED: large tier, all: 4 found, the floor is 5"
    ]


def test_one_false_match_fails(monkeypatch):
    assert failures(monkeypatch, stranger=Answer("a", 0)) == [
        "FAILED: large tier: unknown music under cut matched a"
    ]


def test_every_group_of_clips_has_a_floor():
    assert list(recall.FLOORS) == [*recall.COUNTS, "all"]


def test_padding_spreads_half_of_the_tracks_and_puts_the_others_beyond_the_silence():
    track = Fingerprint(np.ones((10, 16), np.uint8), np.ones(10, bool))
    starts, frames = {}, 0
    for name, fingerprint in padding.padded(dict.fromkeys("abcd", track), 1 << 20):
        if fingerprint.active.any():
            starts[name] = frames >> 19
        frames += len(fingerprint)
    assert starts == {"a": 0, "c": 1, "b": 2, "d": 2}
