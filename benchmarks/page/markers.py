"""Rewrite what stands between the markers of the performance page and the README, and the plot."""

from __future__ import annotations

import re
from collections.abc import Callable
from pathlib import Path

from benchmarks.harness import saved
from benchmarks.page import plot, tables

PAGE = Path(__file__).parents[2] / "docs/performance.md"
PAGES = PAGE, PAGE.parents[1] / "README.md"
_BLOCK = re.compile(r"(<!-- table: (\S+) -->\n).*?(<!-- end -->)", re.DOTALL)

TABLES: dict[str, tuple[Callable[..., tables.Rows], tuple[str, ...]]] = {
    "accuracy": (tables.accuracy, ("lookup", "peers")),
    "headline": (tables.headline, ("lookup", "peers")),
    "field": (tables.field, ("field",)),
    "peer-cost": (tables.peer_cost, ("peer_cost",)),
    "latencies": (tables.latencies, ("lookup",)),
    "rescan": (tables.rescan, ("rescan",)),
    "growth": (tables.growth, ("growth",)),
    "ingest": (tables.ingest, ("ingest",)),
    "builds": (tables.builds, ("scale",)),
    "load": (tables.load, ("load",)),
    "annoy": (tables.annoy, ("annoy",)),
}
"""By marker, what makes the rows, and the parts whose figures it takes."""


def update() -> None:
    for page in PAGES:
        page.write_text(filled(page.read_text(encoding="utf-8")), encoding="utf-8")
    if scale := saved("scale"):
        plot.draw(scale, saved("lookup"), PAGE.with_name("performance.png"))


def filled(text: str) -> str:
    return _BLOCK.sub(lambda found: f"{found[1]}{_table(found[2])}\n{found[3]}", text)


def _table(marker: str) -> str:
    make, parts = TABLES[marker]
    if missing := [part for part in parts if not saved(part)]:
        return f"Not measured. `python -m benchmarks {' '.join(missing)}` fills this in."
    try:
        rows = make(*map(saved, parts))
    except tables.OtherMaterialError:
        return f"Not measured on the same clips. Run `python -m benchmarks {' '.join(parts)}`."
    lines = [list(rows[0]), ["---"] * len(rows[0]), *(map(_cell, row.values()) for row in rows)]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def _cell(value: object) -> str:
    if value is None:
        return "none"
    return f"{value:,}" if isinstance(value, int | float) else str(value)
