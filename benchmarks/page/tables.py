"""The tables of docs/performance.md, as rows made from the saved figures."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from typing import TypeAlias

from benchmarks.harness import Figures
from benchmarks.material.clips import GROUPS

Rows: TypeAlias = list[dict[str, object]]
Cells: TypeAlias = Iterable[tuple[str, object]]

_PEERS = {
    "chromaprint": "Chromaprint",
    "audfprint": "audfprint",
    "audfprint-tuned": "audfprint, tuned",
}


class OtherMaterialError(ValueError):
    """Figures that were to stand side by side are of different clips."""


def accuracy(lookup: Figures, peers: Figures) -> Rows:
    def cells(marks: Figures) -> Iterator[tuple[str, object]]:
        yield from ((group.capitalize(), marks["groups"][group]) for group in GROUPS)
        yield f"Wrong track first, of {marks['clips']:,}", marks["wrong"]
        yield f"False matches, of {marks['strangers']}", marks["false"]

    real, *large = lookup["sizes"]
    others = {_PEERS[name]: tool for name, tool in peers["tools"].items() if name in _PEERS}
    columns = others | {"Earmark": real} | {f"Among {size['tracks']:,}": size for size in large}
    return _side_by_side("", {label: cells(one["accuracy"]) for label, one in columns.items()})


def headline(lookup: Figures, peers: Figures) -> Rows:
    left_out = {"audfprint", *(f"Among {size['tracks']:,}" for size in lookup["sizes"][:-1])}
    return [{k: v for k, v in row.items() if k not in left_out} for row in accuracy(lookup, peers)]


def field(figures: Figures) -> Rows:
    """Earmark's cells also say what its default policy blocks."""

    def marks(of: Figures, counts: Figures) -> dict[str, object]:
        return {
            **{group.capitalize(): percent for group, percent in of["groups"].items()},
            f"Wrong track, of {counts['clips']:,}": of["wrong"],
            f"False matches, of {counts['strangers']}": of["false"],
        }

    def cells(tool: Figures) -> Cells:
        found = marks(tool["accuracy"], tool["accuracy"])
        if "blocked" not in tool:
            return found.items()
        blocked = marks(tool["blocked"], tool["accuracy"])
        return ((label, f"{found[label]} / {blocked[label]}".lower()) for label in found)

    tools = figures["tools"]
    columns = {label: tools[name] for name, label in _PEERS.items() if name in tools}
    if ours := tools.get("earmark"):
        columns["Earmark: found / blocked"] = ours
        if large := ours.get("among"):
            columns[f"Among {large['tracks']:,}: found / blocked"] = large
    return _side_by_side("", {label: cells(tool) for label, tool in columns.items()})


def peer_cost(cost: Figures) -> Rows:
    def cells(tool: Figures) -> Iterator[tuple[str, object]]:
        indexing = tool["index_cpu_seconds"] / cost["floor_cpu_seconds"]
        yield "Indexing, times decoding alone", round(indexing, 1)
        yield "CPU ms a clip", round(tool["cpu_ms_a_clip"])
        yield "MB an hour", round(tool["bytes"] / 1e6 / cost["material"]["hours"], 2)

    labels = _PEERS | {"earmark": "Earmark"}
    measured = (name for name in labels if name in cost["tools"])
    return _side_by_side("", {labels[name]: cells(cost["tools"][name]) for name in measured})


def latencies(lookup: Figures) -> Rows:
    def cells(size: Figures) -> Iterator[tuple[str, object]]:
        for group in ("everyday", "warped", "background"):
            yield f"Match, {group}", _percentiles(size["hits"][group])
        yield "No match, 10 s", _percentiles(size["miss"])
        yield "No match, 10 s under speech", _percentiles(size["miss_under_speech"])
        yield "No match, 4-minute MP3", round(size["upload"]["p50"])
        yield "`identify` in a new process", round(size["cold"]["p50"])
        yield "Private memory, MB", size["private_mb"]

    return _side_by_side("Tracks", {f"{s['tracks']:,}": cells(s) for s in lookup["sizes"]})


def growth(figures: Figures) -> Rows:
    kinds = {"clear": "No match, 10 s", "under_speech": "No match, 10 s under speech"}
    costs = figures["miss_ms"]
    columns = {
        layout.capitalize(): [(label, round(costs[kind][layout])) for kind, label in kinds.items()]
        for layout in costs["clear"]
    }
    if short := figures["a_quarter_in_memory"]:
        cells = [(label, round(short[kind]["ms"])) for kind, label in kinds.items()]
        columns["A quarter in memory"] = cells
    return _side_by_side("", columns)


def rescan(figures: Figures) -> Rows:
    found, (few, many) = figures["found"], figures["seconds"].items()
    return _listed(
        {
            **{
                f"{group.capitalize()}: of what the filter finds": f"{of['both']} of {of['filter']}"
                for group, of in found.items()
            },
            "False matches": f"{figures['false']} of {figures['strangers']}",
            "An hour of these clips, with its index": f"{figures['mb_an_hour']} MB",
            **{f"100 tracks among {int(n):,} uploads": f"{of['wall']} s" for n, of in (few, many)},
            **{
                f"A hit among {int(n):,} copies": f"{of['found']:,} found in {of['wall']} s"
                for n, of in figures["copies"].items()
            },
        }
    )


def ingest(figures: Figures) -> Rows:
    music, short, night = figures["music"], figures["short_files"], figures["unchanged"]
    return _listed(
        {
            "CPU, times decoding alone": music["ingest_over_floor"],
            "`fpcalc`, which only hashes, likewise": music["fpcalc_over_floor"],
            "Times real time, a core": music["times_real_time_a_core"],
            "Speed-up from a second worker": music["speed_up"],
            "Time added by 50 ms a storage request": f"{figures['latency']['slowdown_percent']}%",
            "CPU for an MP3 of 3 s": f"{short['cpu_ms_a_file']:.1f} ms",
            f"An unchanged night of {night['objects']:,} files": f"{night['wall_seconds']:.1f} s",
            "An hour of audio in the catalog": f"{music['catalog_mb_an_hour']:.2f} MB",
            "Its index alone": f"{music['index_mb_an_hour']:.2f} MB",
        }
    )


def builds(scale: Figures) -> Rows:
    def cells(size: Figures) -> Iterator[tuple[str, object]]:
        yield "CPU ms a track", round(1000 * size["cpu_seconds"] / size["tracks"], 2)
        yield "Worker's peak memory, MB", size["worker_peak_mb"]
        yield "Index, MB", round(size["index_bytes"] / 1e6)

    return _side_by_side("Tracks", {f"{s['tracks']:,}": cells(s) for s in scale["sizes"]})


def load(figures: Figures) -> Rows:
    steady = figures["steady"]
    first, *_, last = steady["memory_mb"]
    return _listed(
        {
            "Matching clips a second": round(figures["matching"]["answers_a_second"]),
            "Unknown clips a second": round(figures["unknown"]["answers_a_second"]),
            "Steady: failed requests": f"{steady['failed']} of {steady['requests']:,}",
            "Steady: p99": f"{steady['p99_ms']:,.0f} ms",
            "Steady: memory, first and last": f"{first} and {last} MB",
        }
    )


def annoy(figures: Figures) -> Rows:
    shown = ("Nearest found", "Identified", "A search, ms: p50 / p95")
    columns = {f"`{row['Scheme']}`": [(n, row[n]) for n in shown] for row in figures["table"]}
    return _side_by_side("", columns)


def _listed(figures: Mapping[str, object]) -> Rows:
    return _side_by_side("", {"Measured": figures.items()})


def _side_by_side(corner: str, columns: Mapping[str, Cells]) -> Rows:
    """Columns that disagree on a label, such as a count of clips, are refused."""
    rows: dict[str, dict[str, object]] = {}
    for heading, cells in columns.items():
        for label, cell in cells:
            rows.setdefault(label, {corner: label})[heading] = cell
    if uneven := [label for label, row in rows.items() if len(row) <= len(columns)]:
        raise OtherMaterialError(f"these were not all measured on the same material: {uneven}")
    return list(rows.values())


def _percentiles(spread: Figures | None) -> str | None:
    if spread is None:
        return None
    return " / ".join(f"{ms:,.{int(ms < 10)}f}" for ms in (spread["p50"], spread["p95"]))
