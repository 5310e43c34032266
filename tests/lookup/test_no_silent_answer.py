"""An answer says what it could not search, and damage never passes for "no match"."""

import shutil

import pytest

import earmark
from earmark.schemas.errors import EarmarkError
from support.serving import file_of, music, stranger
from support.uploads import muxed


def test_no_flipped_bit_in_a_snapshot_hides_a_track(location, tmp_path):
    catalog = shutil.copytree(location, tmp_path / "catalog")
    clip = earmark.hash_audio(file_of(music("one.wav", 5, 4)))
    [path] = (catalog / "snapshots").iterdir()
    whole, refused = path.read_bytes(), 0
    for at in range(len(whole)):
        path.write_bytes(whole[:at] + bytes([whole[at] ^ 1 << at % 3]) + whole[at + 1 :])
        try:
            found = earmark.Catalog(catalog).identify(clip)
        except EarmarkError:
            refused += 1
        else:
            assert found.best and found.best.track == "one.wav", whole[max(at - 30, 0) : at + 1]
    assert refused > len(whole) / 2


def test_a_hash_document_without_a_match_says_what_was_not_searched(catalog):
    unknown, known = (earmark.hash_audio(file_of(one)) for one in (stranger(8), music("one.wav")))
    assert "only at its own tempo and pitch" in catalog.identify(unknown).warnings[0]
    assert earmark.filter_upload(catalog, unknown).decision == "allow"
    assert (
        catalog.identify(known).warnings == catalog.identify(unknown, effort="plain").warnings == ()
    )


@pytest.fixture(scope="module")
def mute_video():
    return muxed("mp4", [], video="mpeg4")


def test_a_video_without_sound_is_allowed_and_can_be_kept(catalog, mute_video, tmp_path):
    verdict = earmark.filter_upload(catalog, mute_video)
    assert (verdict.decision, verdict.reason) == ("allow", "no match (no sound track)")
    (tmp_path / "a.mp4").write_bytes(mute_video)
    assert earmark.ingest(tmp_path / "a.mp4", tmp_path / "kept", uploads=True, workers=1).added == 1
    assert earmark.verify(tmp_path / "kept").ok
