"""What a rollback does to takedowns, and says of them, when snapshots are damaged too."""

import json
import tempfile
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from earmark.catalog.format import partitions
from earmark.catalog.format.track_keys import place_of
from earmark.catalog.snapshots import load_snapshot, snapshot_name
from earmark.catalog.upkeep.rollback import rollback, standing_takedowns
from earmark.catalog.upkeep.status import status
from earmark.catalog.upkeep.takedowns import remove, removed_ids, restore
from earmark.schemas.errors import DamagedCatalogError
from earmark.storage.locations import open_store
from support.catalogs import add_simulated, searchable
from support.command import run
from support.nights import before_first


@pytest.fixture
def catalog(tmp_path):
    add_simulated(tmp_path, "abcd")
    remove(tmp_path, ["a"])
    remove(tmp_path, ["b"])
    return tmp_path


def damage(catalog, *numbers):
    for number in numbers:
        (catalog / snapshot_name(number)).write_text('{"format_ver')


def test_kept_takedowns_hold_with_their_dates_even_for_tracks_that_came_later(catalog):
    add_simulated(catalog, "e")
    remove(catalog, ["e"])
    report = rollback(catalog, 2, keep_takedowns=True)
    assert (report.takedowns_kept, report.takedowns_undone, report.tracks) == (("b", "e"), (), 2)
    assert set(searchable(catalog)) == {"c", "d"} and status(catalog).taken_down == 3
    before, after = (standing_takedowns(open_store(catalog), n, after=0).removals for n in (5, 6))
    assert before.equals(after)


def test_a_takedown_that_lands_during_the_rollback_is_kept_too(catalog, monkeypatch):
    before_first(monkeypatch, "create", "snapshots/", lambda: remove(catalog, ["c"]))
    assert rollback(catalog, 1, keep_takedowns=True).takedowns_kept == ("a", "b", "c")
    assert list(searchable(catalog)) == ["d"]


def test_the_command_names_what_is_undone_and_what_cannot_be_known(catalog):
    damage(catalog, 3)
    done = run("rollback", catalog, 1, "--json")
    report = json.loads(done.stdout)
    assert (report["takedowns_undone"], report["takedowns_possibly_undone"]) == (["a"], ["b"])
    assert report["unreadable_snapshots"] == [3]
    for warning in ("a: its takedown is undone", "snapshot 3: damaged", "b: a damaged snapshot"):
        assert warning in done.stderr
    assert run("rollback", catalog, 2, "--keep-takedowns").stdout.endswith("Takedowns kept: 0.\n")


def test_a_lifted_takedown_is_not_suspected(catalog):
    restore(catalog, ["b"])
    add_simulated(catalog, "e")
    damage(catalog, 5)
    report = rollback(catalog, 1, keep_takedowns=True)
    assert (report.takedowns_kept, report.takedowns_possibly_undone) == (("a",), ())


def test_a_damaged_target_is_refused(catalog):
    damage(catalog, 2, 3)
    with pytest.raises(DamagedCatalogError, match=r"0002\.json.*status --history"):
        rollback(catalog)
    assert rollback(catalog, 1).takedowns_possibly_undone == ("a", "b")


def test_a_damaged_table_costs_only_its_own_partition_and_its_last_change(tmp_path, monkeypatch):
    monkeypatch.setattr(partitions, "PARTITION_ROWS", 4)
    add_simulated(tmp_path, "abcdefgh")
    remove(tmp_path, list("abcd"))
    add_simulated(tmp_path, "ijklmnop")  # splits the partitions
    remove(tmp_path, list("efgh"))
    store = open_store(tmp_path)
    older, latest = load_snapshot(store, 3), load_snapshot(store)
    for snapshot in (older, latest):  # so that snapshot 2, with wider partitions, has to tell
        (tmp_path / snapshot.partitions[0].removals.name).write_bytes(b"")
    lost = {t for t in "efgh" if place_of(t) >> 63 - latest.partition_bits == 0}
    report = rollback(tmp_path, 1, keep_takedowns=True)
    assert lost and set(report.takedowns_kept) == set("abcdefgh") - lost
    assert report.unreadable_snapshots == (3, 4)
    assert set(searchable(tmp_path)) == lost


@settings(max_examples=15)
@given(st.permutations("aabbcc"), st.integers(1, 6), st.booleans(), st.data())
def test_every_takedown_is_kept_or_named(order, count, keep, data):
    with tempfile.TemporaryDirectory() as folder:
        add_simulated(catalog := Path(folder), "abc", frames=5)
        down = {1: set()}
        for number, track in enumerate(order[:count], 2):
            (restore if track in down[number - 1] else remove)(catalog, [track])
            down[number] = down[number - 1] ^ {track}
        latest = len(down)
        target = data.draw(st.integers(1, latest - 1))
        broken = data.draw(st.sets(st.integers(target + 1, latest)))
        damage(catalog, *broken)
        readable = max(down.keys() - broken)

        report, store = rollback(catalog, target, keep_takedowns=keep), open_store(catalog)
        known, now = down[readable] - down[target], removed_ids(store, load_snapshot(store))
        assert set(report.takedowns_kept if keep else report.takedowns_undone) == known
        assert now == down[target] | (known if keep else set())
        assert report.unreadable_snapshots == tuple(range(readable + 1, latest + 1))
        assert down[latest] <= {*now, *report.takedowns_undone, *report.takedowns_possibly_undone}
