import re
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

from earmark.lookup.filter.policy import Policy, SelectionIndex, rulings_of
from earmark.lookup.filter.verdict import decide
from earmark.schemas.errors import InputError
from earmark.schemas.results import Identification, Match

SAMPLE = """\
unreadable = "Block"
[block]
seconds = 20
track_share = false
[allow]
tracks = ["café.mp3"]
[[rules]]
metadata = { year = 1999 }
action = "review"
"""


@pytest.fixture
def load(tmp_path):
    def load(text):
        path = tmp_path / "policy.toml"
        path.write_bytes(text if isinstance(text, bytes) else text.encode())
        return Policy.load(path)

    return load


def match(track="a", start=0, end=40, at=0, length=200, confidence=1.0, **metadata):
    return Match(track, start, end, at, at + end - start, 1.0, 0, confidence, 50, length, metadata)


def verdict(*matches, policy=None, seconds=600, **more):
    found = Identification("upload", matches, seconds, 1, "contrast", **more)
    return decide(found, policy or Policy())


@pytest.mark.parametrize(
    ("matches", "seconds", "decision"),
    [
        ([], 600, "allow"),
        ([match(end=5)], 600, "review"),
        ([match(end=29.9)], 600, "review"),
        ([match(end=30)], 600, "block"),
        ([match(end=5)], 10, "block"),
        ([match(end=5, length=10)], 600, "block"),
        ([match(end=2)], 2, "review"),
        ([match(confidence=0.99995)], 600, "review"),
        ([match(end=20), match(start=100, end=120)], 600, "block"),
        ([match(end=20), match(start=5, end=25)], 600, "review"),
        ([match(end=20), match(start=100, end=120, confidence=0.99995)], 600, "review"),
        ([match(start=10 * n, end=10 * n + 4, length=10) for n in range(3)], 600, "review"),
        ([match(str(n), 20 * n, 20 * n + 20) for n in range(15)], 600, "block"),
        ([match(str(n), 0, 20) for n in range(15)], 600, "review"),
    ],
)
def test_the_default_thresholds(matches, seconds, decision):
    assert verdict(*matches, seconds=seconds).decision == decision


def test_the_evidence_has_the_amounts():
    (evidence,) = verdict(match(end=20), match(start=10, end=40, at=10), seconds=400).evidence
    assert (evidence.seconds, evidence.upload_share, evidence.track_share) == (40, 0.1, 0.2)


def test_allowing_one_id_does_not_clear_its_duplicate(load):
    policy = load('[allow]\nprefixes = "promo/"')
    assert verdict(match("promo/a"), policy=policy).decision == "allow"
    both = verdict(match("promo/a"), match("album/a"), policy=policy)
    assert both.decision == "block" and both.reason.startswith("album/a: ")
    assert [one.decision for one in both.evidence] == ["block", "allow"]


def test_allowed_tracks_do_not_add_up(load):
    mix = [match(f"free/{n}", 20 * n, 20 * n + 20) for n in range(30)]
    assert verdict(*mix, policy=load('allow.prefixes = ["free/"]')).decision == "allow"


def test_the_first_rule_that_fits_sets_the_action(load):
    policy = load("""
        review.seconds = 3
        [[rules]]
        metadata = { LICENCE = ["cc0", "CC-BY"], explicit = false }
        action = "allow"
        [[rules]]
        metadata.label = "Straße"
        action = "block"
        [[rules]]
        tracks = ["007"]
        action = "review"
    """)

    def decision(**fields):
        return verdict(match(**fields), policy=policy).decision

    assert decision(Licence=" CC0", Explicit="FALSE", label="Straße") == "allow"
    assert decision(Licence="CC0") == "block"
    assert decision(end=4, Label="STRASSE") == "block"
    assert decision(end=2, Label="STRASSE") == "allow"
    assert decision(end=4, confidence=0.99995, Label="STRASSE") == "review"
    assert (decision(track="007"), decision(track="7")) == ("review", "block")


@given(st.lists(st.tuples(st.sampled_from("abc"), st.integers(0, 90), st.integers(1, 40))))
def test_another_match_never_makes_a_verdict_milder(spans):
    policy = Policy(allow={"tracks": ["c"]}, review={"seconds": 10, "upload_share": 0.1})
    matches = [match(track, start, start + length) for track, start, length in spans]
    fewer, more = (verdict(*some, policy=policy, seconds=130) for some in (matches[1:], matches))
    assert more.decision.severity >= fewer.decision.severity


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-32"])
@pytest.mark.parametrize("ending", ["\r\n", "\r"])
def test_a_policy_is_read_however_it_was_saved(load, encoding, ending):
    policy = load(SAMPLE.replace("\n", ending).encode(encoding))
    assert (policy.unreadable, policy.allow.tracks) == ("block", {"café.mp3"})
    assert (policy.block.seconds, policy.block.track_share) == (20, None)
    assert policy.block.upload_share == Policy().block.upload_share


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ('unreadable = "allow"', "unreadable: .*never allowed"),
        ("[block]\nsecond = 3", "block.second: there is no such setting"),
        ("block.upload_share = 50", "block.upload_share: .*less than or equal to 1"),
        ("block.seconds = true", "block.seconds: .*number"),
        ("block.seconds = nan", "block.seconds: .*finite"),
        ("review.confidence = 1", "review.confidence: it lies below 1"),
        ('[[rules]]\naction = "allow"', r"rules\[1\]: a rule needs"),
        ('[rules]\naction = "allow"', "rules: .*double brackets"),
        ('allow.prefixes = [""]', "allow.prefixes.*at least 1 character"),
        ("[block", "not valid TOML"),
        (SAMPLE.encode("cp1252"), "line 6 is not UTF-8"),
    ],
)
def test_a_mistake_is_named(load, text, cause):
    with pytest.raises(InputError, match=f"policy.toml: {cause}"):
        load(text)


def test_the_manual_shows_the_real_defaults(load):
    manual = (Path(__file__).parents[3] / "docs/backend.md").read_text()
    defaults, example = re.findall(r"```toml[^\n]*\n(.*?)```", manual, re.DOTALL)
    assert load(defaults) == Policy()
    assert load(example).rules


WORDS = st.text("abB", min_size=1, max_size=3)
SELECTIONS = st.fixed_dictionaries(
    {
        "tracks": st.lists(WORDS, max_size=2),
        "prefixes": st.lists(WORDS, max_size=1),
        "metadata": st.dictionaries(st.sampled_from("xyz"), st.lists(WORDS, max_size=6)),
    }
).filter(lambda selection: any(selection.values()))


@given(st.lists(SELECTIONS, min_size=1), WORDS, st.dictionaries(st.sampled_from("xyz"), WORDS))
def test_the_index_finds_the_selections_that_a_walk_over_all_would(selections, track, metadata):
    def holds(tracks, prefixes, metadata, has=metadata):
        met = [has.get(name, "").lower() in map(str.lower, of) for name, of in metadata.items()]
        return track in tracks or track.startswith(tuple(prefixes)) or (met and all(met))

    policy = Policy(allow=selections[0], rules=[{**s, "action": "block"} for s in selections[1:]])
    expected = [number for number, one in enumerate(selections) if holds(**one)]
    assert SelectionIndex((policy.allow, *policy.rules)).holding(track, metadata) == expected


def test_a_changed_copy_of_a_policy_goes_by_its_own_rules():
    policy = Policy(rules=[{"tracks": ["a"], "action": "block"}])
    assert rulings_of(policy).of("a", {}, {})[0].rule == 1
    assert rulings_of(policy.model_copy(update={"rules": ()})).of("a", {}, {})[0].rule is None
