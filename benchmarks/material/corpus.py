"""Real recordings for the benchmarks: Debian packages, unpacked into a cache and not installed."""

from __future__ import annotations

import os
import shutil
import subprocess
import tempfile
import zipfile
from pathlib import Path

import numpy as np

from earmark.hashing.audio.reader import read_audio
from earmark.schemas.fingerprint import Floats

CATALOG_PACKAGES = (
    "wesnoth-1.16-music",
    "warzone2100-music",
    "singularity-music",
    "drascula-music",
    "planetblupi-music-ogg",
    "asc-music",
)
STRANGER_PACKAGES = ("hyperrogue-music",)
SPEECH_PACKAGE = "asterisk-core-sounds-en-wav"
# The query network learns from the first three, the search is tuned on the next two as well, and
# the last three are for reported figures alone.
TRAINING_MUSIC = (
    *CATALOG_PACKAGES,
    "fretsonfire-songs-muldjord",
    "btanks-data",
    "extremetuxracer-data",
    "flare-game",
    "freedroidrpg-data",
    "unknown-horizons",
    "warmux-data",
    "xmoto-data",
)
TRAINING_CAPTIONS = "tuxpaint-stamps-default"
TRAINING_SPEECH = (SPEECH_PACKAGE, "asterisk-core-sounds-es-wav", "fillets-ng-data-nl")
TUNING_MUSIC = (*STRANGER_PACKAGES, "fretsonfire-songs-sectoid", "asterisk-moh-opsound-wav")
TUNING_SPEECH = "asterisk-core-sounds-it-wav"
HELD_OUT_MUSIC = (
    "naev-data",
    "widelands-data",
    "hedgewars-data",
    "colobot-common-sounds",
    "openclonk-data",
)
HELD_OUT_STRANGERS = ("supertuxkart-data", "megaglest-data")
HELD_OUT_SPEECH = "asterisk-core-sounds-ru-wav"
_NOT_HELD_OUT = "romans.ogg"
"""MegaGlest's, which contains a track of Wesnoth's."""
_SHORTEST_TRACK_SECONDS = 30
_WAV_HEADER_BYTES, _EMPTY_OGG_BYTES = 44, 5000
_SUFFIXES = (".mp3", ".ogg", ".opus", ".wav")


def cache_folder() -> Path:
    return Path(os.environ.get("EARMARK_CORPUS") or Path.home() / ".cache/earmark-corpus")


def package_files(package: str) -> list[Path]:
    """The package's audio files, in a fixed order. The first call needs `apt-get update` run."""
    folder = cache_folder() / package
    if not folder.is_dir():
        _fetch(package, folder)
    found = (path for path in folder.rglob("*") if path.suffix in _SUFFIXES)
    return sorted(path for path in found if not path.is_symlink())


def files(packages: tuple[str, ...]) -> dict[str, Path]:
    """The packages' audio files by a name that is unique among them."""
    return {
        f"{package}/{number:03}-{path.name}": path
        for package in packages
        for number, path in enumerate(package_files(package))
    }


def decoded(path: Path, rate: int) -> Floats:
    """A file's mono samples, decoded once and then memory-mapped."""
    copy = cache_folder() / f"decoded-{rate}" / f"{path.relative_to(cache_folder())}.npy"
    if not copy.exists():
        copy.parent.mkdir(parents=True, exist_ok=True)
        partial = copy.with_suffix(f".{os.getpid()}.npy")
        np.save(partial, read_audio(path, rate))
        partial.replace(copy)
    samples: Floats = np.load(copy, mmap_mode="r")
    return samples


def tracks(packages: tuple[str, ...], rate: int) -> dict[str, Floats]:
    """The packages' music, which is their files of 30 s and more."""
    large = {name: p for name, p in files(packages).items() if p.stat().st_size > 100_000}
    found = {name: decoded(p, rate) for name, p in large.items() if p.name != _NOT_HELD_OUT}
    return {name: x for name, x in found.items() if len(x) >= _SHORTEST_TRACK_SECONDS * rate}


def track_files(packages: tuple[str, ...]) -> dict[str, Path]:
    paths = files(packages)
    return {name: paths[name] for name in tracks(packages, 8000)}


def prompts(package: str) -> list[Path]:
    spoken = (path for path in package_files(package) if "silence" not in path.parts)
    return [path for path in spoken if path.stat().st_size > _WAV_HEADER_BYTES]


def speech(package: str, rate: int) -> Floats:
    """The package's utterances, end to end."""
    spoken = [p for p in prompts(package) if p.stat().st_size > _EMPTY_OGG_BYTES]
    return np.concatenate([decoded(path, rate) for path in spoken])


def _fetch(package: str, folder: Path) -> None:
    folder.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=folder.parent) as scratch:
        subprocess.run(["apt-get", "-qq", "download", package], cwd=scratch, check=True)
        unpacked = Path(scratch, "content")
        subprocess.run(["dpkg-deb", "-x", next(Path(scratch).glob("*.deb")), unpacked], check=True)
        for archive in list(unpacked.rglob("*.pk3")):
            with zipfile.ZipFile(archive) as zipped:
                zipped.extractall(archive.with_suffix(""))
        shutil.move(unpacked, folder)
