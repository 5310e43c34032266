"""Each tool's accuracy on all the clips, and its CPU time on a share of them."""

from __future__ import annotations

import shutil
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path

import av
import numpy as np

from benchmarks.harness import Figures, Workspace, cpu_seconds, emptied, saved
from benchmarks.material.clips import CONDITIONS, SEED, Clip, Condition, read_truth
from benchmarks.material.scoring import score
from benchmarks.peers.audfprint import TUNED, Audfprint
from benchmarks.peers.chromaprint import Chromaprint
from benchmarks.peers.ours import Earmark
from benchmarks.peers.tool import Tool

TOOLS = ("earmark", "chromaprint", "audfprint", "audfprint-tuned")
COST_SHARE = 0.1


def accuracy(space: Workspace, names: Sequence[str], share: float) -> Iterator[Figures]:
    """The figures after each tool. Tools not named keep theirs, if they had the same material."""
    audio, tracks, clips = _laid_out(space, share)
    material = {"share": share, "tracks": len(tracks), "clips": len(clips)}
    before = saved("peers") or {}
    rows = before["tools"] if before.get("material") == material else {}
    for name in names:
        figures = _measure(name, space, audio, tracks, clips)
        rows[name] = {field: figures[field] for field in ("version", "bytes", "accuracy")}
        yield {"material": material, "tools": {n: rows[n] for n in TOOLS if n in rows}}


def cost(space: Workspace, names: Sequence[str]) -> Figures:
    """Apart from `accuracy`, which takes an hour and so shares the machine with other parts."""
    audio, tracks, clips = _laid_out(space, COST_SHARE)
    started = cpu_seconds()
    hours = sum(_decode(audio / name) for name in tracks) / 3600
    return {
        "material": {"tracks": len(tracks), "hours": round(hours, 2), "clips": len(clips)},
        "floor_cpu_seconds": round(cpu_seconds() - started, 2),
        "tools": {name: _measure(name, space, audio, tracks, clips) for name in names},
    }


def tool_named(name: str, space: Workspace, conditions: Mapping[str, Condition]) -> Tool:
    """For clips under these conditions."""
    venv = space.work / "peers/venv"
    tools = Earmark(), Chromaprint(conditions), Audfprint(venv), Audfprint(venv, TUNED)
    return tools[TOOLS.index(name)]


def _laid_out(space: Workspace, share: float) -> tuple[Path, list[str], list[Clip]]:
    """A folder with that share of the tracks alone, their names, and their clips."""
    tracks, clips = subset(space, share)
    audio = emptied(space.work / "peers/audio")
    for name in tracks:
        (audio / name).parent.mkdir(parents=True, exist_ok=True)
        shutil.copyfile(space.audio / name, audio / name)
    return audio, tracks, clips


def subset(space: Workspace, share: float) -> tuple[list[str], list[Clip]]:
    """A seeded share of the tracks with all their clips, and that share of the strangers."""
    rng, clips = np.random.default_rng(SEED), read_truth(space.clips)
    files = (path for path in space.audio.rglob("*") if path.is_file())
    names = sorted(path.relative_to(space.audio).as_posix() for path in files)
    tracks = sorted(rng.permutation(names)[: round(share * len(names))].tolist())
    return tracks, [c for c in clips if (c.track in tracks if c.track else rng.random() < share)]


def _measure(
    name: str, space: Workspace, audio: Path, tracks: list[str], clips: list[Clip]
) -> Figures:
    tool, folder = tool_named(name, space, CONDITIONS), emptied(space.work / "peers" / name)
    version = tool.version()
    started = cpu_seconds()
    size = tool.index(audio, {track: audio / track for track in tracks}, folder)
    indexed = cpu_seconds()
    answers = tool.identify(folder, space.clips / "queries", clips)
    return {
        "version": version,
        "index_cpu_seconds": round(indexed - started, 2),
        "cpu_ms_a_clip": round(1000 * (cpu_seconds() - indexed) / len(clips), 1),
        "bytes": size,
        "accuracy": score(clips, answers),
    }


def _decode(path: Path) -> float:
    """The floor: every frame decoded and none touched. Returns the seconds of audio."""
    with av.open(path) as container:
        stream = container.streams.audio[0]
        return sum(frame.samples for frame in container.decode(stream)) / stream.rate
