"""The report as one HTML page, with no scripts and nothing to fetch."""

import base64
from collections.abc import Callable, Iterable, Sequence
from html import escape
from pathlib import Path
from typing import NamedTuple

from earmark.evaluation.experiments.studies import KEYS
from earmark.evaluation.report import plots
from earmark.evaluation.statistics import FEWEST_PAIRS_FOR_1_PERCENT, Json
from earmark.hashing.schemes.registry import SIZE_NAMES

_SKIPPED_SHOWN = 50
_HEAD = Path(__file__).with_name("head.html").read_text(encoding="utf-8")


class Cell(NamedTuple):
    text: str
    style: str = ""


def percent(share: float | None, digits: int = 1) -> str:
    return "n/a" if share is None else f"{100 * share:.{digits}f}"


def counted(entry: Json | None, name: str, digits: int = 1) -> str:
    """A share in percent, with its counts and its 95% interval."""
    if not entry or entry[name] is None:
        return "n/a"
    counts = entry[f"{name}_counts"]
    low, high = (percent(end, digits) for end in counts["interval"])
    return f"{percent(entry[name], digits)} ({counts['hits']}/{counts['of']}; {low} to {high})"


def graded(entry: Json, name: str) -> Cell:
    """The counts alone, shaded where the share is low."""
    if entry[name] is None:
        return Cell("n/a")
    style = "" if entry[name] >= 0.9 else "weak" if entry[name] >= 0.5 else "bad"
    counts = entry[f"{name}_counts"]
    return Cell(f"{counts['hits']}/{counts['of']}", style)


def number(value: float | None, digits: int = 3) -> str:
    return "n/a" if value is None else f"{value:.{digits}f}"


def figure_of(entry: Json, *path: str) -> float | None:
    """The figure at a path through the report; None if the experiment could not be run."""
    for step in path[:-1]:
        entry = entry.get(step) or {}
    return entry.get(path[-1])


def table(headers: Iterable[str], rows: Iterable[Sequence[str | Cell]]) -> str:
    def line(row: Sequence[str | Cell]) -> str:
        first, *rest = (cell if isinstance(cell, Cell) else Cell(cell) for cell in row)
        cells = "".join(f'<td class="{cell.style}">{escape(cell.text)}</td>' for cell in rest)
        return f'<tr><th scope="row">{escape(first.text)}</th>{cells}</tr>'

    head = "".join(f"<th>{escape(header)}</th>" for header in headers)
    body = "\n".join(map(line, rows))
    return f'<div class="wide"><table><thead><tr>{head}</thead><tbody>{body}</tbody></table></div>'


def picture(draw: Callable[[Json], str], schemes: Json, needs: str, description: str) -> str:
    able = {name: entry for name, entry in schemes.items() if entry[needs]}
    if not able:
        return "<p>The records are too short or too quiet for this plot.</p>"
    return image(draw(able), description)


def image(svg: str, description: str) -> str:
    data = base64.b64encode(svg.encode()).decode()
    return f'<img alt="{description}" src="data:image/svg+xml;base64,{data}">'


def section(title: str, text: str, *parts: str) -> str:
    return "\n".join([f"<h2>{title}</h2>", f"<p>{text}</p>", *parts])


def folded(title: str, content: str) -> str:
    return f"<details><summary>{title}</summary>{content}</details>"


def databases(schemes: Json) -> str:
    headers = ("Database", "Records", "Clips identified, %", "Attacked clips, %")
    rows = (
        (
            f"{name}: {row['database']}",
            str(row["records"]),
            *(counted(row[side], "right_record") for side in ("original", "attacked")),
            percent(figure_of(row, "verification", "equal_error_rate")),
            counted(row["verification"], "detection_at_1_percent"),
        )
        for name, entry in schemes.items()
        for row in entry["databases"]
    )
    return section(
        "Music, speech and mixed databases",
        "Clips of 3 s of music and 1.5 s of speech, under the periodicity paper's attacks. With "
        "<code>--speech</code>, each kind is searched alone and the two together.",
        table((*headers, "Equal error rate, %", "Copies accepted at 1% of impostors, %"), rows),
    )


def speakers(schemes: Json, takes: Json) -> str:
    rows = (
        (f"{name}: {row['pairs']}", *_spread(row["distance"]), counted(row, "accepted"))
        for name, entry in schemes.items()
        for row in entry["speakers"]
    )
    simulated = (
        " <strong>They are simulated</strong>, by moving the pace and pitch of each half second of "
        "a record. Give real ones with <code>--takes</code>."
    )
    return section(
        "Speaker variability",
        f"Distances between {takes['count']} takes of sentences.{simulated * takes['simulated']}",
        table(("Pairs", "Mean", "Spread", "Least", "Under the paper's threshold, %"), rows),
    )


def sweeps(schemes: Json) -> str:
    def accepted(sweep: str, points: list[Json]) -> str:
        rows: Iterable[list[str | Cell]] = (
            [name, *(graded(point, "accepted") for point in entry["sweeps"][sweep])]
            for name, entry in schemes.items()
        )
        return table((sweep, *(str(point["setting"]) for point in points)), rows)

    swept = next(iter(schemes.values()))["sweeps"]
    if not swept:
        return ""
    return section(
        "Filter and bit-rate sweeps",
        "The mean distance of a copy as a fourth-order filter's edge, or the bit rate, moves.",
        picture(plots.sweeps, schemes, "sweeps", "Distances along the sweeps"),
        folded("Under the paper's threshold", "".join(accepted(*item) for item in swept.items())),
    )


def confidence(entry: Json | None) -> str:
    if entry is None:
        return ""
    rows = (
        (name, *_spread(peaks), counted(peaks, "confident"))
        for name, peaks in entry["confidence"]["peaks"].items()
    )
    return section(
        "Confidence of quantile",
        "The first record against copies of itself and against another record, window by window "
        "from their starts. The table has the peak confidence of all the attacked pairs.",
        image(plots.confidence(entry), "Confidence and distance over time"),
        table(("Pairs", "Mean", "Spread", "Least", "Over the threshold, %"), rows),
    )


def centroids(found: Json | None) -> str:
    if found is None:
        return ""
    rows = (
        (row["attack"], *(counted(one, "right") for one in row["features"].values()))
        for row in found["features"]
    )
    return section(
        "Centroids against tonality and MFCC",
        "The percentage of a copy's frames whose nearest frame, among those of up to 100 records, "
        "is the right one. Each feature has 16 values a frame.",
        table(("Attack", *found["features"][0]["features"]), rows),
    ) + (_false_alarm_model(found["model"]) if found["model"] else "")


def _false_alarm_model(model: Json) -> str:
    measured, spreads = model["distance"], model["spreads"]
    rows = (
        (percent(row["predicted"], 2), *(counted(row[name], "under", 2) for name in spreads))
        for row in model["tail"]
    )
    return section(
        "The centroids' false-alarm model",
        f"Blocks of {model['block_frames']} frames fit a = {model['a']:.2f}, b = {model['b']:.2f} "
        f"and a fourth moment of {model['mu4']:.1f}; the paper has 0.59, 0.44 and 3.0. The model "
        f"puts unrelated blocks at 2 ± {spreads['paper']:.3f} with the paper's values and at "
        f"2 ± {spreads['fitted']:.3f} with these. The {measured['count']} pairs here lie at "
        f"{measured['mean']:.3f} ± {measured['spread']:.3f}. Under the threshold of 0.8, in "
        f"percent: {counted(model, 'under_threshold', 2)}.",
        image(plots.model_fit(model), "Autocorrelations and their fit"),
        table(("Predicted false alarms, %", "Found, paper's values", "Found, fitted values"), rows),
    )


def _spread(distances: Json) -> list[str]:
    return [number(distances[what]) for what in ("mean", "spread", "min")]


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
        databases(main),
        speakers(main, report["takes"]),
        sweeps(main),
        confidence(main.get("quantile")),
        centroids(report["centroids"]),
        _keys(main, report["content_key"]),
        _broadcast(main),
    )
    return _HEAD + "\n".join(sections) + "\n</html>\n"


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
        "<p>Brackets after a percentage hold its count and its 95% interval. Trials that share a "
        "record are not independent, and the interval allows for that.</p>"
        + (folded(f"Files skipped: {len(skipped)}", f"<ul>{listed}</ul>") if skipped else "")
    )


def _overview(schemes: Json) -> str:
    headers = (
        *("Scheme", "Copies identified, %", "Given another file, %", "Equal error rate, %"),
        *("Copies accepted at 1% of impostors, %", "Paper's threshold"),
        *("Copies under it, %", "Impostors under it, %", "Bytes a second", "Times real time"),
    )
    rows = (
        (
            name,
            counted(entry, "identified"),
            counted(entry, "misidentified"),
            percent(figure_of(entry, "all_attacks", "equal_error_rate")),
            counted(entry["all_attacks"], "detection_at_1_percent"),
            number(entry["threshold"], 2),
            counted(entry, "genuine_accepted"),
            counted(entry, "impostors_accepted", 2),
            f"{entry['bytes_a_second']:.0f}",
            str(entry["times_real_time"]),
        )
        for name, entry in schemes.items()
    )
    return section(
        "Overview",
        "The first column is the one to choose by: how many attacked copies "
        "<code>earmark identify</code> finds among the records. From the equal error rate on, one "
        "block of two hashes is compared, as in the papers. A figure at 1% of impostors needs "
        f"{FEWEST_PAIRS_FOR_1_PERCENT} different pairs of records.",
        table(headers, rows),
    )


def _separation(schemes: Json) -> str:
    rows = (
        (
            f"{name}: {measure}",
            *(number(figure_of(found or {}, "genuine", what)) for what in ("mean", "spread")),
            *(number(figure_of(found or {}, "impostors", what)) for what in ("mean", "spread")),
            percent(figure_of(found or {}, "equal_error_rate")),
            counted(found, "rejected_at_equal_error"),
            " and ".join(entry["closest_impostors"]) if measure == entry["measure"] else "",
        )
        for name, entry in schemes.items()
        for measure, found in entry["table_one_attacks"].items()
    )
    headers = ("Measure", "Genuine", "Spread", "Impostors", "Spread", "Equal error rate, %")
    return section(
        "Genuine and impostor distances",
        "A genuine pair is a record and an attacked copy of it. An impostor pair is such a copy "
        "and another record, with the same choice of alignments. Audio that is in the collection "
        "twice shows as impostors near zero.",
        picture(plots.histograms, schemes, "all_attacks", "Histograms of distances"),
        "<h3>Receiver operating characteristic (ROC)</h3>",
        picture(plots.roc, schemes, "all_attacks", "ROC curves"),
        folded(
            "Every measure, under the periodicity paper's attacks alone",
            table((*headers, "Copies rejected there, %", "Closest impostors"), rows),
        ),
    )


def _attacks(schemes: Json) -> str:
    def by_attack(cell: Callable[[Json], str | Cell]) -> str:
        lines = zip(*(entry["attacks"] for entry in schemes.values()), strict=True)
        return table(("Attack", *schemes), ((row[0]["attack"], *map(cell, row)) for row in lines))

    return section(
        "Attacks",
        "The copies that <code>earmark identify</code> finds. "
        "Shares under 90% are shaded, and those under 50% more darkly.",
        by_attack(lambda row: graded(row, "identified")),
        folded("Under the paper's threshold", by_attack(lambda row: graded(row, "accepted"))),
        folded("Mean distance", by_attack(lambda row: number(row["distance"]["mean"]))),
    )


def _clip_lengths(schemes: Json) -> str:
    return section(
        "Identification by clip length",
        "A clip from a random place is given the nearest record, with no index and no threshold. "
        "Music that repeats can be nearest to another record of its own file, which counts as "
        "wrong here. A scheme has no point where the clip is shorter than its hash needs.",
        picture(plots.clip_lengths, schemes, "identification", "Identification by clip length"),
    )


def _hash_sizes(schemes: Json) -> str:
    lengths = [f"{row['seconds']:g} s" for row in next(iter(schemes.values()))["identification"]]
    rows: Iterable[list[str | Cell]] = (
        [
            name,
            f"{entry['bytes_a_second']:.0f}",
            percent(figure_of(entry, "all_attacks", "equal_error_rate")),
            *(graded(row["attacked"], "right_record") for row in entry["identification"]),
        ]
        for name, entry in sorted(schemes.items(), key=lambda item: item[1]["bytes_a_second"])
    )
    return section(
        "Identification by hash size",
        "The attacked clips of each length that are given the right record, smallest hash "
        "first. The shorter sizes of svd-mfcc are named for their values a second.",
        table(("Scheme", "Bytes a second", "Equal error rate, %", *lengths), rows),
    )


def _keys(schemes: Json, derived: Json | None) -> str:
    rows = [
        (
            f"{name}: {entry['measure']}",
            *(number(entry["key_independence"][what]) for what in ("mean", "spread", "min")),
            number(figure_of(entry, "all_attacks", "impostors", "mean")),
        )
        for name, entry in schemes.items()
        if entry["key_independence"]
    ]
    independence = section(
        "Key independence",
        f"The distances between one record's hashes under {KEYS} keys. They should be as large as "
        "those between different records.",
        table(("Scheme", "Two keys: mean", "Spread", "Least", "Two records: mean"), rows)
        if rows
        else "<p>None of the chosen schemes takes a key.</p>",
    )
    if derived is None:
        return independence

    def repeats(lines: Iterable[tuple[str, Json]]) -> str:
        headers = ("", "The same key, %", f"Among {derived['candidates']} candidates, %")
        cells = ((n, counted(row, "first"), counted(row, "listed")) for n, row in lines)
        return table(headers, cells)

    totals = (
        ("Attacked copies", derived["all_attacks"]),
        ("Other records", derived["other_records"]),
    )
    return independence + section(
        "Content-dependent keys",
        f"How often a clip gives a record's key, with {derived['bits']} bits taken from the audio.",
        repeats(totals),
        folded("By attack", repeats((row["attack"], row) for row in derived["attacks"])),
    )


def _broadcast(schemes: Json) -> str:
    times = ("excerpt_seconds", "true_seconds", "found_seconds", "main_lobe_seconds")
    headers = ("Scheme", "Excerpt, s", "Played at, s", "Found at, s", "Main lobe, s", "Other lobes")
    rows = (
        (
            name,
            *(number(scan[what], 2) for what in times),
            str(scan["other_lobes"]),
            percent(scan["replaceable_share"], 0),
        )
        for name, entry in schemes.items()
        if (scan := entry["broadcast"])
    )
    return section(
        "Broadcast scan",
        "An excerpt slides along records played end to end through MP3 at 32 kbit/s. A lobe is a "
        "stretch under the threshold. The slide-over is how much of the excerpt other audio can "
        "replace before it is lost.",
        picture(plots.broadcasts, schemes, "broadcast", "Distances along the broadcast"),
        table((*headers, "Slide-over, %"), rows),
    )
