import base64
import json
import random

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from earmark.hashing.document import is_document, parse_document
from earmark.lookup.filter.upload import filter_upload
from earmark.lookup.hash_query import hash_audio
from earmark.schemas.errors import InputError
from support.serving import file_of, music

ANY_JSON = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | st.text(max_size=9),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.text(max_size=3), inner),
    max_leaves=4,
)


@pytest.fixture(scope="module")
def fields():
    return hash_audio(file_of(music("one.wav", 4, 5))).to_json()


def saved(fields, **changes):
    return json.dumps({**fields, **changes}).encode()


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_document_survives_other_tools(fields, encoding):
    content = f"{json.dumps(fields, indent=4, sort_keys=True)}\r\n".encode(encoding)
    assert is_document(content)
    assert parse_document(content, "hash").to_json() == json.loads(saved(fields))


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"earmark_hash": True}, "earmark_hash"),
        ({"earmark_hash": 2}, "earmark_hash"),
        ({"surprise": 1}, "surprise"),
        ({"frames": "5"}, "frames"),
        ({"frames": 1 << 31}, "values: it holds"),
        ({"values": "a b="}, "not base64"),
        ({"active": ""}, "active: it holds"),
        ({"seconds": 0}, "seconds"),
        ({"seconds": 1e9}, "seconds"),
        ({"parameters": {"x": float("nan")}}, "not finite"),
        ({"parameters": {"x": [[]] * 60_000}}, "too many fields"),
        ({"file": "\ud800"}, "Invalid JSON"),
    ],
)
def test_a_fault_is_named(fields, changes, cause):
    with pytest.raises(InputError, match=f"^hash: not a valid hash document: .*{cause}"):
        parse_document(saved(fields, **changes), "hash")


def test_repeated_fields_deep_nesting_and_trailing_text_are_refused(fields):
    content = saved(fields)
    deep = content.replace(b'"parameters": {', b'"parameters": {"x": %s,' % (b"[" * 5000))
    for bad in (content[:-1] + b', "file": "b"}', deep, content + content):
        with pytest.raises(InputError):
            parse_document(bad, "hash")


def test_vectors_must_be_finite(fields):
    def document(value):
        values = base64.b64encode(np.full(2, value, "<f4")).decode()
        shape = {"kind": "vectors", "width": 2, "frames": 1, "seconds": 0.2}
        return saved(fields, **shape, values=values, active="AQ==", anchors="")

    assert parse_document(document(1.5), "hash").fingerprint.values.tolist() == [[1.5, 1.5]]
    for value in (np.nan, np.inf, 1e30):
        with pytest.raises(InputError, match="not finite"):
            parse_document(document(value), "hash")


@settings(max_examples=150)
@given(data=st.data())
def test_no_value_in_any_field_gets_a_known_track_allowed(catalog, fields, data):
    changes = {data.draw(st.sampled_from(sorted(fields))): data.draw(ANY_JSON)}
    assert filter_upload(catalog, saved(fields, **changes)).decision != "allow"


def test_mangled_bytes_end_in_an_answer_or_a_named_error(catalog, fields):
    rng, content, outcomes = random.Random(6), saved(fields), []
    for _ in range(600):
        mangled = bytearray(content)
        for _ in range(rng.randint(1, 3)):
            at = rng.randrange(len(mangled))
            new = rng.choice([rng.randbytes(1), b"", b"9", b"A", b'"', b"\\", b"e99", b"-", b"["])
            mangled[at : at + rng.choice([0, 1, 1, 1, 30])] = new
        verdict = filter_upload(catalog, bytes(mangled), name="hash")
        assert verdict.error is None or verdict.error.startswith("hash: ")
        outcomes.append(verdict.error is None)
    assert 0 < sum(outcomes) < len(outcomes)


@given(st.binary(min_size=1, max_size=40), st.binary(min_size=1, max_size=8))
def test_any_frames_can_be_searched(catalog, fields, pattern, flags):
    def repeated(unit, size):
        return base64.b64encode((unit * size)[:size]).decode()

    values = repeated(pattern, fields["frames"] * fields["width"])
    content = saved(fields, values=values, active=repeated(flags, -(-fields["frames"] // 8)))
    assert catalog.identify(content).matches == ()
