"""What a file's name suggests: for a collection, whose owner has no reason to disguise one."""

import re
from collections import Counter
from collections.abc import Collection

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
# Where desktops, file servers, sync tools and Git keep deleted files, old copies and their data.
_OWN_FOLDER = re.compile(
    r"__macosx|\.appledouble|\.trashes|\.spotlight-v100|\.fseventsd|\.temporaryitems|\.git"
    r"|\.documentrevisions-v100|\$recycle\.bin|recycler|system volume information|lost\+found"
    r"|\.trash(-\d+)?|\.recycle(_?bin)?|[#@]recycle|@recently-snapshot|network trash folder"
    r"|[#~]snapshot|\.snapshots?|\.zfs|@eadir|@sharebin|\.@__thumb|\.stversions|\.dropbox\.cache"
)
_HOME_TRASH = "/.local/share/trash/"
_SOUND = """
3gp aac ac3 aif aifc aiff alac amr ape au avi caf dff dsf dts eac3 flac flv m2ts m4a m4b m4v mka mkv
mov mp2 mp3 mp4 mpc mpeg mpg mxf oga ogg ogv opus ra rm tak ts tta w64 wav webm wma wmv wv
"""
_SOUND_ENDINGS = tuple(f".{extension}" for extension in _SOUND.split())


def has_audio_name(name: str) -> bool:
    return name.lower().endswith(_SOUND_ENDINGS)


def is_marker(name: str) -> bool:
    """Whether it is what stands for a folder in a bucket."""
    return not name.rpartition("/")[2]


def may_be_documents(names: Collection[str]) -> set[str]:
    """The JSON files that may be hash documents. One beside a file of its name describes that."""
    stems = {name.rpartition(".")[0] for name in names if not is_skipped(name)}
    return {
        name
        for name in names
        if name.lower().endswith(".json")
        and not is_skipped(name[:-5] + ".wav")
        and stems.isdisjoint((name[:-5], name[:-5].rpartition(".")[0]))
    }


def whole_album_sheets(names: Collection[str]) -> set[str]:
    """The CUE sheets that seem to describe one file: they have its name, or it is alone."""
    audio = [name for name in names if not is_skipped(name)]
    stems = {*audio, *(name.rpartition(".")[0] for name in audio)}
    in_folder = Counter(name.rpartition("/")[0] for name in audio)
    return {
        name
        for name in names
        if name.lower().endswith(".cue")
        and not is_skipped(name[:-4] + ".wav")
        and (name[:-4] in stems or in_folder[name.rpartition("/")[0]] == 1)
    }


def is_skipped(name: str) -> bool:
    """Whether a path, with `/`, is known not to be audio. Unknown extensions are not skipped."""
    *folders, file = name.lower().split("/")
    _, dot, extension = file.rpartition(".")
    return (
        is_marker(name)
        or file.startswith("._")
        or file in _FILES
        or (bool(dot) and extension in _EXTENSIONS)
        or any(map(_OWN_FOLDER.fullmatch, folders))
        or _HOME_TRASH in f"/{name.lower()}"
    )
