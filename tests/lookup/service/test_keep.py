"""`serve --keep`: the fingerprints of each upload, for a later rescan."""

import json

import pyarrow.parquet as pq
import pytest
from hypothesis import given
from hypothesis import strategies as st

import earmark
from earmark.schemas.results import kept_name, upload_id_of
from support.music import write_wav
from support.serving import file_of, music, serving, stranger
from support.uploads import zipped


@given(st.text(st.sampled_from("./%\\\0 aé語2F"), min_size=1, max_size=400))
def test_any_id_has_a_name_of_its_own_below_the_prefix(upload_id):
    name = kept_name(upload_id)
    assert upload_id_of(name) == upload_id
    assert all(0 < len(part.encode()) < 255 and part[0] != "." for part in name.split("/"))


def test_what_is_kept_is_rescanned_and_a_failure_shows(own_copy, tmp_path):
    tracks, kept = own_copy, tmp_path / "kept"
    album = zipped([("a.wav", file_of(music("one.wav", 0, 8))), ("b.wav", file_of(stranger(10)))])
    with serving(tracks, "--keep", kept) as service:
        post = service.client.post
        named = post("/v1/filter", params={"name": "../user 7/album"}, content=album).json()
        unnamed = post("/v1/identify", files={"file": ("blob", file_of(stranger(8, 12)))}).json()
        assert (named["kept"], named["keep_error"]) == ("../user 7/album", None)
        assert unnamed["kept"] == unnamed["request_id"]
        assert "kept" not in post("/v1/filter", content=b"not audio").json()
        kept.rename(tmp_path / "whole"), kept.write_text("a file in the folder's place")
        failed = post("/v1/filter", content=album).json()
        assert (failed["decision"], failed["kept"]) == ("block", None) and failed["keep_error"]
        outcomes = (f'earmark_kept_total{{outcome="{one}"}}' for one in ("written", "failed"))
        assert list(map(service.metric, outcomes)) == [2, 1]
    kept.unlink(), (tmp_path / "whole").rename(kept)

    file = kept / kept_name(named["kept"])
    assert file.stat().st_size < len(album) / 20
    assert earmark.Catalog(tracks).identify(file).best.member == "a.wav"
    assert "give --uploads" in earmark.ingest(file, tmp_path / "wrong", workers=1).warnings[0]
    record = json.loads(file.read_text())
    record["upload"]["sounds"][0]["hidden"].append({"start": 0, "frames": 5})
    with pytest.raises(earmark.InputError, match="its sounds disagree"):
        earmark.Catalog(tracks).identify(record)

    # The rescan starts after the new track, but the uploads say that they have not met it.
    earmark.ingest(write_wav(tmp_path / "new.wav", stranger(30)), tracks, workers=1)
    earmark.ingest(kept, tmp_path / "uploads", uploads=True, workers=1)
    report = earmark.rescan(tracks, tmp_path / "uploads", tmp_path / "out", since=2, workers=1)
    rows = pq.read_table(tmp_path / "out", columns=["query", "member", "track"]).to_pylist()
    assert (report.tracks, report.late_uploads) == (1, 2)
    assert {tuple(row.values()) for row in rows} == {
        (named["kept"], "b.wav", "new.wav"),
        (unnamed["kept"], None, "new.wav"),
    }
