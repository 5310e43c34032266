"""The parts of a catalog, joined, answer as the whole does."""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from earmark.catalog.format.track_keys import KEY_BITS, Part
from earmark.catalog.upkeep.takedowns import remove
from earmark.evaluation import attacks
from earmark.lookup.hash_query import hash_audio
from earmark.lookup.parts import PartialIdentification, combined
from earmark.lookup.searcher import Catalog, CatalogPart
from earmark.schemas.errors import UsageError
from earmark.schemas.snapshot import SchemeIndex, Segment
from support.encoding import encode
from support.indexed import RATE, catalog_of
from support.music import excerpt, piece

FORMAT_1 = Path(__file__).parents[1] / "catalog/format-1"
COUNTS = (1, 2, 3, 7)


def music(seed, start=0, seconds=30):
    return excerpt(seed, start, seconds, rate=RATE)


def wav(*samples):
    return encode("wav", np.concatenate(samples), RATE)


def in_parts(location, count, **options):
    return [CatalogPart(location, Part(n, count), **options) for n in range(count)]


def answers_of(parts, query):
    """As they would arrive from other machines."""
    records = (json.dumps(part.identify(query).to_json()) for part in parts)
    return [PartialIdentification.from_json(json.loads(record)) for record in records]


@pytest.fixture(scope="module")
def whole(tmp_path_factory):
    first = {f"piece {seed}": music(seed) for seed in range(3)}
    second = {
        "piece 3": music(3),
        "copy of 1": music(1),
        "alike": 0.6 * music(0) + piece(9, 30, RATE),
    }
    return catalog_of(tmp_path_factory.mktemp("parts") / "catalog", first, second)


@pytest.fixture(scope="module")
def splits(whole):
    return {count: in_parts(whole.reader.location, count) for count in COUNTS}


QUERIES = {
    "hit": (lambda: wav(music(2, 5, 6)), ["piece 2"]),
    "held twice": (lambda: wav(music(1, 5, 6)), ["copy of 1", "piece 1"]),
    "one after another": (lambda: wav(music(2, 3, 8), music(3, 9, 5)), ["piece 2", "piece 3"]),
    "mixed": (lambda: wav((music(2, 3, 10) + music(3, 9, 10)) / 2), ["piece 2", "piece 3"]),
    "echo": (lambda: wav(music(0, 5, 12)), ["piece 0"]),
    "warped": (lambda: wav(attacks.speed(music(3, 5, 10), RATE, factor=1.2)), ["piece 3"]),
    "miss": (lambda: wav(music(50, 5, 5)), []),
    "silence": (lambda: wav(np.zeros(3 * RATE)), []),
    "too short": (lambda: wav(music(2, 5, 0.3)), []),
    "document": (lambda: hash_audio(wav(music(2, 5, 6))), ["piece 2"]),
    "cut short": (lambda: wav(music(2, 0, 20))[: 12 * RATE], ["piece 2"]),
}


@pytest.mark.parametrize("case", QUERIES)
def test_the_parts_together_answer_as_the_whole(whole, splits, case):
    make, tracks = QUERIES[case]
    expected = whole.identify(query := make())
    assert sorted(match.track for match in expected.matches) == tracks
    for count, parts in splits.items():
        answers = answers_of(parts, query)
        assert combined(answers) == combined(answers[::-1]) == expected, count
    if len(tracks) > 1:
        assert sum(bool(answer.matches) for answer in answers) > 1
    if case == "echo":
        assert sum(len(answer.matches) for answer in answers) > len(tracks)


@pytest.mark.parametrize("scheme", ["contrast", "haitsma", "ssc"])
def test_a_format_1_catalog_can_be_served_in_parts(scheme):
    whole = Catalog(FORMAT_1 / "catalog", scheme=scheme)
    splits = [in_parts(FORMAT_1 / "catalog", count, scheme=scheme) for count in (2, 3)]
    for clip, found in (("001", True), ("002", True), ("003", False), ("stranger", False)):
        expected = whole.identify(path := FORMAT_1 / f"clips/{clip}.ogg")
        assert bool(expected.matches) == found
        assert [combined(answers_of(parts, path)) for parts in splits] == [expected] * 2


def test_a_refreshed_part_is_the_same_part(own_copy):
    before = CatalogPart(own_copy, Part(1, 3))
    remove(own_copy, ["jingle.wav"])
    after = before.refreshed()
    assert (type(after), after.part) == (CatalogPart, Part(1, 3))
    assert (before.snapshot, after.snapshot) == (1, 2)


@given(st.integers(1, 40), st.integers(1, 40), st.data())
def test_every_track_key_belongs_to_exactly_one_part(laid_out, count, data):
    index = SchemeIndex(None, parts=laid_out)
    segment = replace(Segment(None, 0, None), part=data.draw(st.integers(0, laid_out - 1)))
    shares = [keys for n in range(count) if (keys := Part(n, count).track_keys(index, segment))]
    assert [keys.start for keys in shares] + [1 << KEY_BITS] == [0] + [k.stop for k in shares]
    assert len(shares) == 1 or not Part(0, count).is_efficient(index)


def test_parts_count_from_0_or_from_1():
    assert [Part.parse(f"{n}/2") for n in range(3)] == [Part(0, 2), Part(1, 2), Part(0, 2)]
    for text in ("3/2", "0/0", "-1/2", "1", "", "a/b", "1/2/3"):
        with pytest.raises(UsageError, match="a part is I/N"):
            Part.parse(text)
