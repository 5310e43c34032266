"""The report as one HTML page, with no scripts and nothing to fetch."""

from __future__ import annotations

import base64
from collections.abc import Callable, Iterable, Sequence
from html import escape
from typing import NamedTuple

from earmark.evaluation.experiments import KEYS
from earmark.evaluation.report import plots
from earmark.evaluation.statistics import Json
from earmark.hashing.schemes.registry import SIZE_NAMES

_SKIPPED_SHOWN = 50
_HEAD = """<!doctype html>
<html lang="en">
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy"
 content="default-src 'none'; img-src data:; style-src 'unsafe-inline'">
<title>Earmark evaluation</title>
<style>
body { font: 15px/1.5 system-ui, sans-serif; color: #1b1b1b; background: #fff;
  max-width: 68rem; margin: 2rem auto; padding: 0 1rem; overflow-wrap: anywhere }
h2 { margin-top: 2.5rem; border-bottom: 1px solid #ccc }
p { max-width: 52rem }
img { width: 100% }
.wide { overflow-x: auto }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; font-size: 14px }
th, td { padding: .2rem .6rem; text-align: right; border-bottom: 1px solid #e4e4e4;
  overflow-wrap: normal }
thead th { vertical-align: bottom; border-bottom-color: #888 }
th:first-child { text-align: left; white-space: nowrap }
tbody th { font-weight: normal }
.weak { background: #fdf0cd } .bad { background: #f6cdb8 }
summary { cursor: pointer; margin: .8rem 0; font-weight: 600 }
</style>
"""


class _Cell(NamedTuple):
    text: str
    style: str = ""


def render_page(report: Json) -> str:
    everything = report["schemes"]
    main = {name: entry for name, entry in everything.items() if name not in SIZE_NAMES}
    main = main or everything
    sections = (
        _introduction(report),
        _overview(main),
        _separation(main),
        _attacks(main),
        _clip_lengths(main),
        _hash_sizes(everything),
        _keys(main, report["content_key"]),
        _broadcast(main),
    )
    return _HEAD + "\n".join(sections) + "\n</html>\n"


def _percent(share: float | None, digits: int = 1) -> str:
    return "n/a" if share is None else f"{100 * share:.{digits}f}"


def _graded(share: float | None) -> _Cell:
    style = "" if share is None or share >= 0.9 else "weak" if share >= 0.5 else "bad"
    return _Cell(_percent(share, 0), style)


def _number(value: float | None, digits: int = 3) -> str:
    return "n/a" if value is None else f"{value:.{digits}f}"


def _figure_of(entry: Json, *path: str) -> float | None:
    """The figure at a path through the report; None if the experiment could not be run."""
    for step in path[:-1]:
        entry = entry.get(step) or {}
    return entry.get(path[-1])


def _table(headers: Iterable[str], rows: Iterable[Sequence[str | _Cell]]) -> str:
    def line(row: Sequence[str | _Cell]) -> str:
        first, *rest = (cell if isinstance(cell, _Cell) else _Cell(cell) for cell in row)
        cells = "".join(f'<td class="{cell.style}">{escape(cell.text)}</td>' for cell in rest)
        return f'<tr><th scope="row">{escape(first.text)}</th>{cells}</tr>'

    head = "".join(f"<th>{escape(header)}</th>" for header in headers)
    body = "\n".join(map(line, rows))
    return f'<div class="wide"><table><thead><tr>{head}</thead><tbody>{body}</tbody></table></div>'


def _picture(draw: Callable[[Json], str], schemes: Json, needs: str, description: str) -> str:
    able = {name: entry for name, entry in schemes.items() if entry[needs]}
    if not able:
        return "<p>The records are too short or too quiet for this plot.</p>"
    data = base64.b64encode(draw(able).encode()).decode()
    return f'<img alt="{description}" src="data:image/svg+xml;base64,{data}">'


def _section(title: str, text: str, *parts: str) -> str:
    return "\n".join([f"<h2>{title}</h2>", f"<p>{text}</p>", *parts])


def _folded(title: str, content: str) -> str:
    return f"<details><summary>{title}</summary>{content}</details>"


def _introduction(report: Json) -> str:
    records, settings, skipped = report["records"], report["settings"], report["skipped"]
    mean = sum(record["seconds"] for record in records) / len(records)
    listed = "".join(f"<li>{escape(line)}</li>" for line in skipped[:_SKIPPED_SHOWN])
    return (
        f"<h1>Earmark evaluation</h1><p>Audio: <code>{escape(report['audio'])}</code>.<br>"
        f"Records: {len(records)} clips of {mean:.1f} s on average. "
        f"Files: {len({record['file'] for record in records})}. "
        f"Records under every attack: {min(settings['attacked'], len(records))}. "
        f"Seed: {settings['seed']}. Key: {'secret' if settings['keyed'] else 'public'}.</p>"
        + (_folded(f"Files skipped: {len(skipped)}", f"<ul>{listed}</ul>") if skipped else "")
    )


def _overview(schemes: Json) -> str:
    headers = (
        *("Scheme", "Copies identified, %", "Equal error rate, %"),
        *("Copies accepted at 1% of impostors, %", "Paper's threshold"),
        *("Copies under it, %", "Impostors under it, %", "Bytes a second", "Times real time"),
    )
    rows = (
        (
            name,
            _percent(entry["identified"]),
            _percent(_figure_of(entry, "all_attacks", "equal_error_rate")),
            _percent(_figure_of(entry, "all_attacks", "detection_at_1_percent")),
            _number(entry["threshold"], 2),
            _percent(entry["genuine_accepted"]),
            _percent(entry["impostors_accepted"], 2),
            f"{entry['bytes_a_second']:.0f}",
            str(entry["times_real_time"]),
        )
        for name, entry in schemes.items()
    )
    return _section(
        "Overview",
        "The first column is the one to choose by: how many attacked copies "
        "<code>earmark identify</code> finds among the records. The next five compare one block "
        "of two hashes, as the papers do, with no search for tempo or pitch.",
        _table(headers, rows),
    )


def _separation(schemes: Json) -> str:
    rows = (
        (
            f"{name}: {measure}",
            *(_number(_figure_of(found or {}, "genuine", what)) for what in ("mean", "spread")),
            *(_number(_figure_of(found or {}, "impostors", what)) for what in ("mean", "spread")),
            _percent(_figure_of(found or {}, "equal_error_rate")),
            " and ".join(entry["closest_impostors"]) if measure == entry["measure"] else "",
        )
        for name, entry in schemes.items()
        for measure, found in entry["table_one_attacks"].items()
    )
    headers = ("Measure", "Genuine", "Spread", "Impostors", "Spread", "Equal error rate, %")
    return _section(
        "Genuine and impostor distances",
        "A genuine pair is a record and an attacked copy of it. An impostor pair is two different "
        "records, so audio that is in the collection twice shows as impostors near zero.",
        _picture(plots.histograms, schemes, "all_attacks", "Histograms of distances"),
        "<h3>Receiver operating characteristic (ROC)</h3>",
        _picture(plots.roc, schemes, "all_attacks", "ROC curves"),
        _folded(
            "Every measure, under the periodicity paper's attacks alone",
            _table((*headers, "Closest impostors"), rows),
        ),
    )


def _attacks(schemes: Json) -> str:
    def by_attack(cell: Callable[[Json], str | _Cell]) -> str:
        lines = zip(*(entry["attacks"] for entry in schemes.values()), strict=True)
        return _table(("Attack", *schemes), ((row[0]["attack"], *map(cell, row)) for row in lines))

    return _section(
        "Attacks",
        "The percentage of copies that <code>earmark identify</code> finds. "
        "Figures under 90 are shaded, and those under 50 more darkly.",
        by_attack(lambda row: _graded(row["identified"])),
        _folded("Under the paper's threshold, %", by_attack(lambda row: _graded(row["accepted"]))),
        _folded("Mean distance", by_attack(lambda row: _number(row["distance"]["mean"]))),
    )


def _clip_lengths(schemes: Json) -> str:
    return _section(
        "Identification by clip length",
        "A clip from a random place is given the nearest record, with no index and no threshold. "
        "Music that repeats can be nearest to another record of its own file, which counts as "
        "wrong here. A scheme has no point where the clip is shorter than its hash needs.",
        _picture(plots.clip_lengths, schemes, "identification", "Identification by clip length"),
    )


def _hash_sizes(schemes: Json) -> str:
    lengths = [f"{row['seconds']:g} s" for row in next(iter(schemes.values()))["identification"]]
    rows: Iterable[list[str | _Cell]] = (
        [
            name,
            f"{entry['bytes_a_second']:.0f}",
            _percent(_figure_of(entry, "all_attacks", "equal_error_rate")),
            *(_graded(row["attacked"]["right_record"]) for row in entry["identification"]),
        ]
        for name, entry in sorted(schemes.items(), key=lambda item: item[1]["bytes_a_second"])
    )
    return _section(
        "Identification by hash size",
        "The percentage of attacked clips of each length given the right record, smallest hash "
        "first. The shorter sizes of svd-mfcc are named for their values a second.",
        _table(("Scheme", "Bytes a second", "Equal error rate, %", *lengths), rows),
    )


def _keys(schemes: Json, derived: Json | None) -> str:
    rows = [
        (
            f"{name}: {entry['measure']}",
            *(_number(entry["key_independence"][what]) for what in ("mean", "spread", "min")),
            _number(_figure_of(entry, "all_attacks", "impostors", "mean")),
        )
        for name, entry in schemes.items()
        if entry["key_independence"]
    ]
    independence = _section(
        "Key independence",
        f"The distances between one record's hashes under {KEYS} keys. They should be as large as "
        "those between different records.",
        _table(("Scheme", "Two keys: mean", "Spread", "Least", "Two records: mean"), rows)
        if rows
        else "<p>None of the chosen schemes takes a key.</p>",
    )
    if derived is None:
        return independence

    def repeats(lines: Iterable[tuple[str, Json]]) -> str:
        headers = ("", "The same key, %", f"Among {derived['candidates']} candidates, %")
        cells = ((n, _percent(row["first"], 2), _percent(row["listed"], 2)) for n, row in lines)
        return _table(headers, cells)

    totals = (
        ("Attacked copies", derived["all_attacks"]),
        ("Other records", derived["other_records"]),
    )
    return independence + _section(
        "Content-dependent keys",
        f"How often a clip gives a record's key, with {derived['bits']} bits taken from the audio.",
        repeats(totals),
        _folded("By attack", repeats((row["attack"], row) for row in derived["attacks"])),
    )


def _broadcast(schemes: Json) -> str:
    times = ("excerpt_seconds", "true_seconds", "found_seconds", "main_lobe_seconds")
    headers = ("Scheme", "Excerpt, s", "Played at, s", "Found at, s", "Main lobe, s", "Other lobes")
    rows = (
        (
            name,
            *(_number(scan[what], 2) for what in times),
            str(scan["other_lobes"]),
            _percent(scan["replaceable_share"], 0),
        )
        for name, entry in schemes.items()
        if (scan := entry["broadcast"])
    )
    return _section(
        "Broadcast scan",
        "An excerpt slides along records played end to end through MP3 at 32 kbit/s. A lobe is a "
        "stretch under the threshold. The slide-over is how much of the excerpt other audio can "
        "replace before it is lost.",
        _picture(plots.broadcasts, schemes, "broadcast", "Distances along the broadcast"),
        _table((*headers, "Slide-over, %"), rows),
    )
