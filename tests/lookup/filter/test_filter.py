import json

import numpy as np
import pytest

from earmark.hashing.audio.source import Limits
from earmark.lookup.filter.policy import Policy
from earmark.lookup.filter.upload import filter_upload
from earmark.lookup.hash_query import hash_audio
from support.command import run, run_json
from support.music import RATE
from support.serving import ODD_ID, file_of, music, stranger


@pytest.fixture(scope="module")
def known():
    return file_of(music("one.wav"), kind="mp3")


@pytest.fixture(scope="module")
def unknown():
    return file_of(stranger(20), kind="mp3")


def with_holes(content, size=32768):
    pieces = (content[start : start + size] for start in range(0, len(content), size))
    return b"".join(part if n % 3 else bytes(len(part)) for n, part in enumerate(pieces))


def test_whole_uploads(catalog, known, unknown):
    blocked = filter_upload(catalog, known)
    assert blocked.decision == "block" and blocked.evidence[0].track_share > 0.95
    assert filter_upload(catalog, unknown).decision == "allow"
    quoted = np.concatenate([stranger(10), music("one.wav", 8, 5), stranger(10, 10)])
    review = filter_upload(catalog, quoted, sample_rate=RATE)
    assert review.decision == "review" and review.evidence[0].seconds == pytest.approx(5, abs=1)


def test_a_piece_from_the_middle_of_an_mp3(catalog, known, unknown):
    verdict = filter_upload(catalog, known[131072:196608])
    assert verdict.decision == "block"
    assert verdict.matches[0].track_start == pytest.approx(131072 / 12000, abs=1)
    assert filter_upload(catalog, unknown[131072:196608]).decision == "allow"


def test_a_download_with_holes(catalog, known):
    assert filter_upload(catalog, with_holes(known)).decision == "block"


def test_holes_do_not_dilute_a_match(catalog, known):
    sparse = known[:100_000] + bytes(len(known) - 120_000) + known[-20_000:]
    verdict = filter_upload(catalog, sparse)
    assert verdict.decision == "block" and verdict.evidence[0].upload_share > 0.9


def test_what_was_not_fully_heard_is_not_allowed(catalog, unknown):
    for upload in (with_holes(unknown), unknown[:100_000], file_of(stranger(0.3))):
        verdict = filter_upload(catalog, upload)
        assert (verdict.decision, verdict.error) == ("review", None)
        assert verdict.reason.startswith("no match, but not fully checked")
        assert filter_upload(catalog, upload, Policy(incomplete="allow")).decision == "allow"


def test_a_glitch_is_no_cause_for_review(catalog, unknown):
    verdict = filter_upload(catalog, unknown[:100_000] + bytes(5000) + unknown[105_000:])
    assert verdict.identification.warnings and verdict.decision == "allow"


def test_silence_is_allowed(catalog):
    verdict = filter_upload(catalog, file_of(np.zeros(5 * RATE, np.float32)))
    assert (verdict.decision, verdict.reason) == ("allow", "no match (silent)")


@pytest.mark.parametrize("upload", [b"", b"some text", bytes(9000), b'{"frames": 1}', "no/file"])
def test_an_unreadable_upload_is_never_allowed(catalog, upload):
    verdict = filter_upload(catalog, upload, Policy(incomplete="allow"))
    assert verdict.decision == "review" and verdict.to_json()["error"]
    assert filter_upload(catalog, upload, Policy(unreadable="block")).decision == "block"


def test_an_upload_over_the_limit_is_not_allowed(catalog, unknown):
    verdict = filter_upload(catalog, unknown, limits=Limits(max_seconds=5))
    assert verdict.decision == "review" and "limit" in verdict.reason


def test_a_hash_stands_in_for_audio(catalog, known, unknown):
    for audio, decision in ((known, "block"), (unknown, "allow")):
        document = json.dumps(hash_audio(audio).to_json()).encode()
        assert filter_upload(catalog, document).decision == decision


def test_the_command(location, tmp_path):
    policy, uploads = tmp_path / "policy.toml", tmp_path / "uploads"
    policy.write_text('allow = { prefixes = ["promo/"], metadata = { licence = "cc0" } }')
    uploads.mkdir()
    (uploads / "a.wav").write_bytes(file_of(music(ODD_ID, 3, 6)))
    (uploads / "b.mp3").write_text("not audio")
    (uploads / "c.wav").write_bytes(file_of(music("promo/three.wav", 3, 6)))
    free, text, twice = run_json("filter", location, uploads, "--policy", policy, expect=1)
    assert (free["decision"], free["matches"][0]["track"]) == ("allow", ODD_ID)
    assert (text["decision"], text["matches"]) == ("review", []) and "text" in text["error"]
    assert twice["decision"] == "block" and twice["reason"].startswith("album/three.wav")
    printed = run("filter", location, "-", stdin=(uploads / "a.wav").read_bytes()).stdout
    assert printed.startswith(f"-: BLOCK ({ODD_ID}: ")
