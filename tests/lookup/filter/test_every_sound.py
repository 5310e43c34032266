"""The filter allows nothing that it has not heard, however a track is wrapped."""

import json
import zipfile
from dataclasses import replace

import numpy as np
import pytest
import soxr

from earmark.catalog.format.track_keys import Part
from earmark.catalog.upkeep.takedowns import remove
from earmark.lookup.filter.policy import Policy
from earmark.lookup.filter.upload import filter_upload
from earmark.lookup.filter.verdict import decide
from earmark.lookup.hash_query import hash_audio
from earmark.lookup.parts import combined
from earmark.lookup.searcher import Catalog, CatalogPart
from earmark.schemas.results import Identification
from support import uploads
from support.command import run
from support.encoding import cover_art
from support.music import RATE
from support.serving import TRACKS, file_of, library_part, music, stranger
from support.uploads import muxed, tarred, transport_stream, wav_around, zipped

SONG, OTHER = music("jingle.wav"), stranger(3)
HALVES = np.split(SONG, 2)


def album():
    return [("intro.flac", file_of(OTHER, kind="flac")), ("song.mp3", file_of(SONG, kind="mp3"))]


def joined(first, second):
    return file_of(OTHER, kind=first) + file_of(SONG, kind=second)


def video(container):
    return muxed(container, [("aac", OTHER), ("aac", SONG)], video="mpeg4")


# Each holds all of the song: its bytes, and the member and stream that a match names.
WRAPPED = {
    "second-track.mp4": (lambda: video("mp4"), None, 2),
    "second-track.mkv": (lambda: video("matroska"), None, 2),
    "album.zip": (lambda: zipped(album(), zipfile.ZIP_STORED), "song.mp3", None),
    "album.tar": (lambda: tarred(album()), "song.mp3", None),
    "film.tar.gz": (lambda: tarred([("a.zip", zipped([("b", video("mp4"))]))], "gz"), "a.zip/b", 2),
    "joined.wav": (lambda: joined("wav", "wav"), None, None),
    "joined.m4a": (lambda: joined("m4a", "m4a"), None, None),
    "joined.flac": (lambda: joined("flac", "mp3"), None, None),
    "stale.wav": (lambda: uploads.with_data_size(file_of(SONG), 4000), None, None),
    "new-pid.ts": (
        lambda: transport_stream("aac", OTHER) + transport_stream("aac", SONG, 300),
        None,
        None,
    ),
    "ac3-cd.wav": (lambda: wav_around(uploads.iec_61937(SONG), 48000), None, None),
    "big-endian.wav": (
        lambda: wav_around(uploads.big_endian_integers(SONG, 16), RATE, 1, order=">"),
        None,
        None,
    ),
    "old-variable-blocks.flac": (
        lambda: uploads.verbatim_flac([(SONG, 8000, 16)], (1024, 512, 256), by_sample=True),
        None,
        None,
    ),
    "rate-change.flac": (
        lambda: uploads.verbatim_flac(
            [(HALVES[0], 8000, 16), (HALVES[1], 12000, 16)], (4000,), by_sample=False
        ),
        None,
        None,
    ),
    "broadcast.mxf": (lambda: muxed("mxf", [("pcm_s16le", SONG)], video="mpeg2video"), None, None),
}


@pytest.mark.parametrize("name", WRAPPED)
def test_a_wrapped_track_is_blocked_whole(catalog, name):
    make, member, stream = WRAPPED[name]
    verdict = filter_upload(catalog, make(), Policy(effort="plain"))
    (evidence,), (match,) = verdict.evidence, verdict.matches
    assert (verdict.decision, verdict.identification.warnings) == ("block", ())
    assert (evidence.track, evidence.seconds) == ("jingle.wav", pytest.approx(8, abs=0.7))
    assert (match.member, match.stream) == (evidence.member, evidence.stream) == (member, stream)


def test_shares_are_of_each_member(catalog):
    clip, long = file_of(music("one.wav", 10, 5)), file_of(stranger(20))
    policy = Policy(effort="plain")
    assert filter_upload(catalog, long + clip, policy).decision == "review"
    verdict = filter_upload(catalog, zipped([("long", long), ("clip", clip)]), policy)
    assert verdict.decision == "block" and "% of clip and" in verdict.reason
    assert verdict.evidence[0].upload_share > 0.9
    assert verdict.identification.seconds == 25


def test_art_and_notes_cause_no_review_but_anything_else_does(catalog):
    members = [album()[0], ("cover.jpg", cover_art()), ("notes.txt", b"Thanks!")]
    lenient = Policy(incomplete="allow", effort="plain")
    assert filter_upload(catalog, zipped(members)).decision == "allow"
    for extra, leniently in [
        (np.random.default_rng(0).bytes(9000), "allow"),
        (file_of(stranger(0.3)), "allow"),
        (uploads.RAR, "review"),
        (uploads.encrypted(zipped(members)), "review"),
    ]:
        data = zipped([*members, ("extra", extra)])
        verdict = filter_upload(catalog, data, Policy(effort="plain"))
        assert verdict.decision == "review" and "not fully checked: extra" in verdict.reason
        assert filter_upload(catalog, data, lenient).decision == leniently
    assert filter_upload(catalog, uploads.SEVEN_ZIP, lenient).error


def test_the_verdict_does_not_go_by_the_words_of_a_warning():
    found = Identification("upload", (), 60, 1, "contrast", warnings=("any words",))
    assert decide(found, Policy()).decision == "allow"
    assert decide(replace(found, incomplete=True), Policy()).decision == "review"


def test_a_hash_says_what_it_left_out(catalog):
    document = hash_audio(muxed("matroska", [("flac", OTHER), ("flac", SONG)])).to_json()
    verdict = filter_upload(catalog, json.dumps(document).encode())
    assert verdict.decision == "review" and "only stream 1 of its 2" in verdict.reason
    assert "unread" not in hash_audio(file_of(OTHER)).to_json()


def test_parts_give_the_answer_of_one_process(catalog, location):
    clips = [(name, file_of(music(name, 2, 5))) for name in ("one.wav", "album/three.wav")]
    data = zipped(
        [*clips, ("again", clips[0][1]), ("short", file_of(stranger(0.3))), ("x", uploads.RAR)]
    )
    answers = [CatalogPart(location, Part(n, 3)).identify(data, effort="plain") for n in range(3)]
    whole = catalog.identify(data, effort="plain")
    assert len(whole.matches) == 4
    assert combined(answers) == whole


def test_content_decides_in_a_folder(location, tmp_path):
    song = file_of(SONG, kind="mp3")
    files = {
        "album.zip": zipped([("a.mp3", song)]),
        "hash.json": json.dumps(hash_audio(song).to_json()).encode("utf-16"),
        "renamed.jpg": song,
        "renamed.txt": song,
        "cover.jpg": cover_art(),
        "README": b"Thanks!",
        "info.json": b'{"title": "Song"}',
    }
    for name, data in files.items():
        (tmp_path / name).write_bytes(data)
    done = run("filter", location, tmp_path)
    decisions = [line.split(" (")[0] for line in done.stdout.splitlines() if line.startswith("/")]
    assert decisions == [f"{tmp_path / name}: BLOCK" for name in list(files)[:4]]
    assert "Found in" in done.stdout
    assert "skipped 3 pictures or documents" in done.stderr


def test_a_catalog_with_no_tracks_warns_with_each_answer(own_copy):
    remove(own_copy, list(TRACKS))
    empty = Catalog(own_copy)
    for query in (file_of(SONG), hash_audio(file_of(SONG))):
        (warning,) = filter_upload(empty, query).identification.warnings
        assert "no tracks" in warning
    assert empty.identify(soxr.resample(SONG, RATE, 8000), sample_rate=8000).warnings == (warning,)


def test_the_service_opens_archives(service, catalog):
    data = zipped([*album(), ("more.rar", uploads.RAR)])
    answer = service.client.post("/v1/filter", content=data).raise_for_status().json()
    expected = filter_upload(catalog, data, name="upload").to_json()
    assert library_part(answer) == json.loads(json.dumps(expected))
    assert (answer["decision"], answer["matches"][0]["member"]) == ("block", "song.mp3")
    bomb = service.client.post("/v1/filter", content=zipped([("a", bytes(13_000_000))]))
    assert bomb.status_code == 422 and "limit of 12,000,000 bytes" in bomb.json()["error"]
