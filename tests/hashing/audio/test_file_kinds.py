import pytest

from earmark.hashing.audio.file_kinds import is_skipped


@pytest.mark.parametrize(
    "name",
    ["a/Cover.JPG", "a.cue", "list.m3u8", "a/._01.mp3", ".DS_Store", "__MACOSX/a/01.mp3", "a/"],
)
def test_skipped(name):
    assert is_skipped(name)


@pytest.mark.parametrize(
    "name", ["01.MP3", "jpg", "a.jpg/01", "cover.jpg.flac", ".hidden.mp3", "a.part", "a._b.wav"]
)
def test_tried(name):
    assert not is_skipped(name)
