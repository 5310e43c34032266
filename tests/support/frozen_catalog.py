"""The catalog that is kept in tests/catalog/format-1, for every later release to open.

It was made once, from the project's root, by

    PYTHONPATH=tests python -m support.frozen_catalog tests/catalog/format-1

Never make it again: a test that fails on it shows that users' catalogs would fail too. A new format
version gets a new folder beside it. The clips are kept because the synthesiser may change.
"""

import sys
import tempfile
from pathlib import Path

import soundfile

from earmark.catalog.upkeep.gc import gc
from earmark.catalog.upkeep.takedowns import remove
from earmark.pipelines.ingest.command import ingest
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


def make(folder):
    """Writes `catalog/`, and in `clips/` a clip of each track and one of a stranger."""
    catalog, clips = folder / "catalog", folder / "clips"
    clips.mkdir(parents=True)
    # The paths end up in the catalog, and this one tells nothing of the machine.
    with tempfile.TemporaryDirectory(prefix="music-", dir="/tmp") as scratch:
        source = Path(scratch)
        for seed in (1, 2, 3):
            write_wav(source / f"{seed}.wav", piece(seed, _TRACK_SECONDS, _RATE), _RATE)
        (source / "4.wav").write_text("not audio")
        (source / "list.csv").write_text(_MANIFEST, encoding="utf-8")
        ingest(source / "list.csv", catalog, schemes=SCHEMES, source_name="label", workers=1)
    for name, seed in {"001": 1, "002": 2, "003": 3, "stranger": 4}.items():
        samples = excerpt(seed, CLIP_START, _CLIP_SECONDS, _TRACK_SECONDS, _RATE)
        soundfile.write(clips / f"{name}.ogg", samples, _RATE)
    remove(catalog, ["003"])
    gc(catalog, keep=2)
    return folder


if __name__ == "__main__":
    make(Path(sys.argv[1]))
