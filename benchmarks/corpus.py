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
