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


@pytest.mark.parametrize(
    "folder",
    [
        "$RECYCLE.BIN/S-1-5",
        "RECYCLER",
        "System Volume Information",
        ".Trash-1000/files",
        ".Trashes/501",
        "home/.local/share/Trash/files",
        "#recycle",
        "#snapshot/GMT",
        "@Recycle",
        "@Recently-Snapshot",
        ".snapshot/hourly.0",
        ".zfs/snapshot/a",
        ".recycle",
        ".stversions",
    ],
)
def test_deleted_files_and_old_copies_are_skipped(folder):
    assert is_skipped(f"{folder}/01.mp3") and is_skipped(f"a/{folder}/b/01.mp3")


@pytest.mark.parametrize("folder", ["Trash", "Snapshot", "Recycle", "Trash-80", "#1 Hits"])
def test_albums_of_like_names_are_not(folder):
    assert not is_skipped(f"{folder}/01.mp3")
