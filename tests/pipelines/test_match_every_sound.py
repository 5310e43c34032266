"""`match` searches all that `identify` does, and goes by content in a folder."""

import pyarrow.parquet as pq
import pytest

from earmark.pipelines.match import pipeline
from earmark.pipelines.match.pipeline import match
from earmark.schemas.errors import StoreError
from support.catalogs import RATE
from support.encoding import cover_art, encode
from support.music import piece
from support.uploads import RAR, tarred, zipped


def track(seed):
    return encode("wav", piece(seed, 4, RATE), RATE)


@pytest.mark.parametrize("parts", [1, 2])
def test_rows_name_the_member(night, tmp_path, monkeypatch, parts):
    (folder := tmp_path / "uploads").mkdir()
    album = zipped([("1.wav", track(1)), ("in.tar", tarred([("2.wav", track(2))])), ("3", RAR)])
    for name, data in {"a.zip": album, "cover": cover_art(), "own.jpg": track(99)}.items():
        (folder / name).write_bytes(data)

    def stop(*_):
        raise StoreError("the disk is full")

    with monkeypatch.context() as patch, pytest.raises(StoreError):
        patch.setattr(pipeline.outputs, "finish", stop)
        match(night.catalog, folder, tmp_path / "out", parts=parts, effort="plain")
    report = match(night.catalog, folder, tmp_path / "out", parts=parts, effort="plain")
    assert (report.uploads, report.reused, report.skipped, report.incomplete) == (2, 2, 1, 1)
    columns = ["query", "member", "track", "sound_seconds", "incomplete"]
    assert {
        tuple(row.values()) for row in pq.read_table(tmp_path / "out", columns=columns).to_pylist()
    } == {
        ("a.zip", "1.wav", "a.wav", 4, True),
        ("a.zip", "in.tar/2.wav", "album/b.wav", 4, True),
        ("own.jpg", None, None, None, False),
    }


def test_a_picture_that_is_named_as_the_source_is_not_skipped(night, tmp_path):
    (tmp_path / "cover.jpg").write_bytes(cover_art())
    report = match(night.catalog, tmp_path / "cover.jpg", tmp_path / "out")
    assert (report.unreadable, report.skipped) == (1, 0)
