"""Released music in real rooms, under real voices and after uploaders' edits, beside the peers.

The recordings are not in Debian, so they come from a folder. Its subfolders are catalog/ and
strangers/ with music of about 32 s a file, rooms/ and speakers/ with measured impulse responses,
noise/ and speech/.
"""

from __future__ import annotations

import hashlib
import shutil
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path

from benchmarks.harness import Figures, Workspace, emptied, saved
from benchmarks.material import field_damage
from benchmarks.material.clips import Clip, Condition
from benchmarks.material.drawn_clips import Counts, Music, write_clips
from benchmarks.material.field_damage import Surroundings, audio_files
from benchmarks.material.scoring import percentages, tally
from benchmarks.peers import comparison
from benchmarks.peers.ours import Earmark
from benchmarks.scale import catalogs
from earmark.hashing.audio.reader import read_audio

TOOLS = ("earmark", "chromaprint", "audfprint-tuned")
LARGE_TRACKS = 100_000
COUNTS = {"room": Counts(24, 7), "talk": Counts(16, 5), "edited": Counts(10, 3)}
"""These make 400 known clips and 120 unknown ones, which tuned audfprint answers in minutes."""


def run(space: Workspace, folder: Path, names: Sequence[str], every: int = 1) -> Iterator[Figures]:
    """The figures after each tool. Tools not named keep theirs, if they had the same material."""
    if not (chosen := [name for name in TOOLS if name in names]):
        print(f"field: skipped, since it runs only {', '.join(TOOLS)}")
        return
    music, conditions = material(folder)
    own = _own_space(space, music.known)
    tracks, queries = _by_name(own.audio), emptied(own.clips / "queries")
    clips = write_clips(queries, music, conditions, COUNTS, every)
    digest = _digest([*tracks.values(), *(queries / clip.query for clip in clips)])
    used = {"tracks": len(tracks), "clips": len(clips), "sha256": digest}
    before = saved("field") or {}
    rows = before["tools"] if before.get("material") == used else {}
    for name in chosen:
        tool, index = comparison.tool_named(name, space, conditions), emptied(own.work / name)
        row: Figures = {"version": tool.version()}
        tool.index(own.audio, tracks, index)
        if isinstance(tool, Earmark):
            row |= _of_earmark(index, queries, clips, conditions)
            if LARGE_TRACKS in space.sizes:
                large = _of_earmark(catalogs.ready(own, LARGE_TRACKS), queries, clips, conditions)
                row["among"] = {"tracks": LARGE_TRACKS, **large}
        else:
            row["accuracy"] = tally(clips, conditions, tool.identify(index, queries, clips))
        rows[name] = row
        yield {"material": used, "tools": {n: rows[n] for n in TOOLS if n in rows}}


def material(folder: Path) -> tuple[Music, Mapping[str, Condition]]:
    around = Surroundings.in_folders(
        speakers=folder / "speakers",
        rooms=folder / "rooms",
        noise=folder / "noise",
        speech=folder / "speech",
        music=folder / "strangers",
    )
    conditions = field_damage.conditions(around)
    music = Music(_by_name(folder / "catalog"), _by_name(folder / "strangers"), read_audio)
    return music, conditions


def _of_earmark(
    catalog: Path, queries: Path, clips: Sequence[Clip], conditions: Mapping[str, Condition]
) -> Figures:
    """The filter searches anew, since its policy need not search as `identify` does."""
    blocked = Earmark().blocked(catalog, queries, clips)
    rightly = {clip for clip in clips if clip.track in blocked.get(clip.query, ())}
    return {
        "accuracy": tally(clips, conditions, Earmark().identify(catalog, queries, clips)),
        "blocked": {
            **percentages(clips, conditions, rightly),
            "wrong": sum(clip.query in blocked for clip in clips if clip.track) - len(rightly),
            "false": sum(clip.query in blocked for clip in clips if not clip.track),
        },
    }


def _own_space(space: Workspace, tracks: Mapping[str, Path]) -> Workspace:
    """A work folder with a copy of the tracks. Its large catalog stays while they are the same."""
    own = Workspace(space.work / "field", space.work / "field", space.sizes)
    stamp, contents = own.work / "tracks.txt", "\n".join([*tracks, _digest(tracks.values())])
    if not stamp.exists() or stamp.read_text(encoding="utf-8") != contents:
        emptied(own.work)
        for name, path in tracks.items():
            (own.audio / name).parent.mkdir(parents=True, exist_ok=True)
            shutil.copyfile(path, own.audio / name)
        stamp.write_text(contents, encoding="utf-8")
    return own


def _by_name(folder: Path) -> dict[str, Path]:
    return {path.relative_to(folder).as_posix(): path for path in audio_files(folder)}


def _digest(paths: Iterable[Path]) -> str:
    digest = hashlib.sha256()
    for path in paths:
        digest.update(path.read_bytes())
    return digest.hexdigest()
