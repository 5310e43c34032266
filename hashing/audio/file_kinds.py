"""Which files of a collection are not worth opening."""

from __future__ import annotations

_PICTURES = "avif bmp gif heic ico jpeg jpg png psd svg tif tiff webp"
_PLAYLISTS = "asx cue m3u m3u8 mpd pls wpl xspf zpl"
_DOCUMENTS = "doc docx htm html lrc md nfo pdf rtf srt txt vtt"
_DATA = "csv json jsonl parquet toml tsv xls xlsx xml yaml yml"
_SIDECARS = "accurip asd db ffp ini log md5 par2 pkf reapeaks sfk sfv sha1 sha256 torrent url"
_ARCHIVES = "7z rar tar tgz zip"
_EXTENSIONS = frozenset(
    f"{_PICTURES} {_PLAYLISTS} {_DOCUMENTS} {_DATA} {_SIDECARS} {_ARCHIVES}".split()
)
_FILES = frozenset(
    {".ds_store", ".directory", ".gitattributes", ".gitignore", ".gitkeep", ".nomedia"}
)
# Where file managers, file servers and Git keep things of their own.
_FOLDERS = frozenset({"__macosx", ".appledouble", "@eadir", ".git"})


def is_skipped(name: str) -> bool:
    """Whether a path, with `/`, is known not to be audio. Unknown extensions are not skipped."""
    *folders, file = name.lower().split("/")
    _, dot, extension = file.rpartition(".")
    return (
        not file  # a bucket's marker for a folder
        or file.startswith("._")
        or file in _FILES
        or (bool(dot) and extension in _EXTENSIONS)
        or not _FOLDERS.isdisjoint(folders)
    )
