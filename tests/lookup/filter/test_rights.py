"""Rules about passages, a request's context, and amounts of their own."""

from dataclasses import replace

import pytest
from hypothesis import given
from hypothesis import strategies as st
from pydantic import ValidationError

from earmark.lookup.filter.policy import Policy, checked_context, identified
from earmark.lookup.filter.verdict import decide
from earmark.schemas.errors import UsageError
from earmark.schemas.results import Identification, Match

SAMPLE = {"tracks": "a", "passages": [[40, 75]], "action": "allow"}


def play(start, end, track="a", **metadata):
    return Match(track, 0, end - start, start, end, 1.0, 0, 1.0, 50, 200, metadata)


def verdict(rules, *matches, seconds=600, context=None, **policy):
    found = Identification("upload", matches, seconds, 1, "contrast")
    return decide(found, Policy(rules=rules, **policy), context or {})


@pytest.mark.parametrize(
    ("start", "end", "decision", "seconds", "rule"),
    [
        (40, 75, "allow", 35, 1),
        (39.2, 76.1, "allow", 36.9, 1),
        (30, 75, "review", 10, None),
        (20, 100, "block", 45, None),
        (100, 140, "block", 40, None),
    ],
)
def test_what_lies_outside_a_passage_is_judged_as_usual(start, end, decision, seconds, rule):
    [one] = verdict([SAMPLE], play(start, end)).evidence
    assert (one.decision, one.seconds, one.rule) == (decision, pytest.approx(seconds), rule)
    assert one.passages == (((40, 75),) if rule else ())
    assert ("in the passage 40 to 75 s" in one.reason) == (start < 75)


def test_a_passage_can_block_and_the_later_rules_get_the_rest():
    rules = [{**SAMPLE, "action": "block"}, {"tracks": "a", "action": "allow"}]
    decisions = [verdict(rules, play(0, end)).decision for end in (40.8, 45)]
    assert decisions == ["allow", "block"]
    assert verdict(rules, play(0, 45), allow={"tracks": "a"}).evidence[0].rule == 0


def test_a_reversed_match_is_cut_from_the_other_end():
    backwards = replace(play(40, 85), reversed=True)
    # The piece outside the passage comes first in the upload, where this match lies too.
    assert verdict([SAMPLE], backwards, play(100, 110)).evidence[0].seconds == 10


@given(st.lists(st.tuples(st.integers(0, 190), st.integers(1, 60)), min_size=1, max_size=5))
def test_passages_that_keep_the_usual_amounts_lose_no_audio(spans):
    passages = [[start, start + length] for start, length in spans]
    rules = [{"tracks": "a", "passages": passages, "review": {"seconds": 0}}]
    reason = verdict(rules, play(10, 190)).evidence[0].reason
    parts = [float(part.partition(" s matched")[0]) for part in reason.split(". Besides: ")]
    assert sum(parts) == pytest.approx(180)


def test_an_allowed_passage_does_not_count_towards_a_mix():
    other = replace(play(0, 20, "b"), query_start=25, query_end=45)
    assert verdict([], play(45, 70), other, seconds=60).decision == "block"
    assert verdict([SAMPLE], play(45, 70), other, seconds=60).decision == "review"


@pytest.mark.parametrize(
    ("context", "label", "decision"),
    [
        ({"territory": "de", "plan": "free"}, "Blue", "block"),
        ({"territory": '["US", "FR"]', "plan": "free"}, '["Red", "Blue"]', "block"),
        ({"territory": "DE"}, "Blue", "review"),
        ({"territory": "US", "plan": "free"}, "Blue", "review"),
        ({"territory": "DE", "plan": "free"}, '[["Blue"]]', "review"),
        ({"territory": "DE", "plan": "free", "id": "7"}, "Blue", "allow"),
    ],
)
def test_all_of_a_context_has_to_hold(context, label, decision):
    where = {"territory": ["DE", "FR"], "plan": "free"}
    rules = [
        {"context": {"id": 7}, "action": "allow"},
        {"metadata": {"label": "Blue"}, "context": where, "block": {"seconds": 10}},
    ]
    found = verdict(rules, play(0, 12, label=label), context=context)
    assert (found.decision, found.to_json()["context"]) == (decision, context)


def test_a_rules_amounts_start_from_the_policys_own():
    rules = [{"tracks": "a", "block": {"seconds": 90}, "review": {"confidence": 0.99}}]
    strict = {"block": {"upload_share": 0.05}}
    assert verdict(rules, play(0, 40)).decision == "review"
    assert verdict(rules, play(0, 40), **strict).decision == "block"
    assert Policy(rules=rules).false_match_rate == 0.01


@pytest.mark.parametrize(
    ("rule", "cause"),
    [
        ({**SAMPLE, "passages": [40, 75]}, "such as"),
        ({**SAMPLE, "passages": []}, "such as"),
        ({**SAMPLE, "passages": [[75, 40]]}, "end after it starts"),
        ({"context": {"a": "b"}, "passages": [[1, 2]], "action": "allow"}, "needs tracks"),
        ({"tracks": "a"}, "needs an action"),
    ],
)
def test_a_rule_that_cannot_be_meant_is_refused(rule, cause):
    with pytest.raises(ValidationError, match=cause):
        Policy(rules=[rule])


def test_a_context_is_text_within_limits():
    assert checked_context([("uploader", 42), ("id", "007")]) == {"uploader": "42", "id": "007"}
    for pairs in ([("a", None)], [("", "x")], [(str(n), "x") for n in range(65)]):
        with pytest.raises(UsageError):
            checked_context(pairs)


def test_a_policy_without_the_new_settings_keeps_its_released_digest():
    policy = Policy(rules=[{"tracks": "a", "action": "allow"}])
    assert identified(policy).digest.startswith("27130276523cc6ba")
