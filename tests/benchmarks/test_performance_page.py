import re

import pytest

from benchmarks.harness import saved
from benchmarks.material.clips import GROUPS
from benchmarks.page import markers, tables


def test_the_pages_show_the_saved_figures():
    text = "".join(page.read_text(encoding="utf-8") for page in markers.PAGES)
    measured = {name for name, (_, parts) in markers.TABLES.items() if all(map(saved, parts))}
    assert measured <= set(re.findall(r"<!-- table: (\S+) -->", text)) <= set(markers.TABLES)
    assert markers.filled(text) == text, "run `python -m benchmarks page`"


def test_peers_that_answered_other_clips_are_not_set_beside_ours():
    def tool(clips):
        marks = {"clips": clips, "wrong": 0, "strangers": 9, "false": 0}
        return {"accuracy": {"groups": dict.fromkeys(GROUPS, 50.0), **marks}}

    def table(their_clips):
        peers = dict.fromkeys(("chromaprint", "audfprint", "audfprint-tuned"), tool(their_clips))
        return tables.accuracy({"sizes": [tool(100)]}, {"tools": peers})

    assert list(table(100)[0].values()) == ["Everyday", 50.0, 50.0, 50.0, 50.0]
    with pytest.raises(ValueError, match="same material"):
        table(25)


def test_a_run_on_other_clips_or_with_fewer_tools_still_fills_the_page(monkeypatch):
    figures = {part: saved(part) for _, parts in markers.TABLES.values() for part in parts}
    for size in figures["lookup"]["sizes"]:
        size["accuracy"]["clips"] += 1
    figures["peer_cost"]["tools"] = {"earmark": figures["peer_cost"]["tools"]["earmark"]}
    monkeypatch.setattr(markers, "saved", figures.get)
    page = markers.filled(markers.PAGE.read_text(encoding="utf-8"))
    assert "Not measured on the same clips" in page and "|  | Earmark |\n" in page
