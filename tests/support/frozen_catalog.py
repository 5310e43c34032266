"""The catalogs in tests/catalog/format-1 and format-2, for every later release to open.

The newest format's is made, from the project's root, by

    PYTHONPATH=tests python -m support.frozen_catalog tests/catalog/format-2

Never make one again once its format is released: a test that fails on it shows that users' catalogs
would fail too. A new format version gets a new folder beside it. Format 1's had the first ingest
below and the takedown. The clips are kept because the synthesiser may change.
"""

import shutil
import sys
import tempfile
from pathlib import Path
from unittest.mock import patch

import soundfile

from earmark.catalog.format import tier
from earmark.catalog.upkeep.gc import gc
from earmark.catalog.upkeep.takedowns import remove
from earmark.pipelines.index.pipeline import reindex
from earmark.pipelines.ingest.pipeline import ingest
from support.catalogs import start_format_1
from support.music import excerpt, piece, write_wav

SCHEMES = ("contrast", "haitsma", "ssc")
CLIP_START = 2
_RATE, _TRACK_SECONDS, _CLIP_SECONDS = 8000, 16, 12
_MANIFEST = """\
id,uri,title,isrc
001,1.wav,Première,ZZAAA0000001
002,2.wav,第二,ZZAAA0000002
003,3.wav,Taken down,ZZAAA0000003
004,4.wav,Not audio,ZZAAA0000004
"""
_LEFT_BEHIND = _MANIFEST.splitlines(keepends=True)[2]


def make(folder):
    """Writes `catalog/`, and in `clips/` a clip of each track and one of a stranger.

    The catalog has two parts, each with a tier of two files, and track 002 awaits the upgrade.
    """
    catalog, clips = folder / "catalog", folder / "clips"
    for made in (catalog, clips):
        shutil.rmtree(made, ignore_errors=True)
    clips.mkdir(parents=True)
    (folder / ".gitattributes").write_text("* -text\n")
    start_format_1(catalog)
    # The paths end up in the catalog, and this one tells nothing of the machine.
    with tempfile.TemporaryDirectory(prefix="music-", dir="/tmp") as scratch:
        source = Path(scratch)
        for seed in (1, 2, 3):
            write_wav(source / f"{seed}.wav", piece(seed, _TRACK_SECONDS, _RATE), _RATE)
        (source / "4.wav").write_text("not audio")
        (source / "list.csv").write_text(_MANIFEST, encoding="utf-8")
        ingest(source / "list.csv", catalog, schemes=SCHEMES, source_name="label", workers=1)
        (source / "list.csv").write_text(_MANIFEST.replace(_LEFT_BEHIND, ""), encoding="utf-8")
        ingest(source / "list.csv", catalog, upgrade=True, source_name="label", workers=1)
    with patch.object(tier, "RANGE_FRAMES", 100):
        reindex(catalog, parts=2, workers=1)
    for name, seed in {"001": 1, "002": 2, "003": 3, "stranger": 4}.items():
        samples = excerpt(seed, CLIP_START, _CLIP_SECONDS, _TRACK_SECONDS, _RATE)
        soundfile.write(clips / f"{name}.ogg", samples, _RATE)
    remove(catalog, ["003"])
    gc(catalog, keep=2)
    return folder


if __name__ == "__main__":
    make(Path(sys.argv[1]))
