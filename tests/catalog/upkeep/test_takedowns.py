"""Ids whose takedown was lifted, and whose tracks no ingest has brought back yet."""

import pytest

from earmark.catalog.snapshots import snapshot_name
from earmark.catalog.upkeep.gc import gc
from earmark.catalog.upkeep.rollback import rollback
from earmark.catalog.upkeep.status import status
from earmark.catalog.upkeep.takedowns import remove, restore
from earmark.schemas.errors import CatalogError, UsageError
from support.catalogs import add_simulated, searchable, track_rows
from support.command import run_json


@pytest.fixture
def catalog(tmp_path):
    add_simulated(tmp_path, "abc")
    remove(tmp_path, ["a"])
    restore(tmp_path, ["a"])
    return tmp_path


def test_a_restore_can_be_run_again(catalog):
    report = restore(catalog, ["a"])
    assert (report.snapshot, report.restored) == (3, 0)


def test_a_restored_id_can_be_removed_with_others_but_not_with_an_unknown_one(catalog):
    for _ in range(2):  # The files that a failed attempt leaves must not make the id known.
        with pytest.raises(CatalogError, match="no such track: 'z'; nothing"):
            remove(catalog, ["a", "b", "z"])
    assert remove(catalog, ["a", "b"]).removed == status(catalog).taken_down == 2
    assert list(searchable(catalog)) == ["c"]


def test_a_takedown_that_a_rollback_undid_can_be_made_again_without_its_track(catalog):
    add_simulated(catalog, ["late"])
    remove(catalog, ["late"])
    assert rollback(catalog, 3).takedowns_undone == ("late",)
    assert remove(catalog, ["late"]).removed == 1


def test_it_is_known_past_a_damaged_snapshot_until_gc_deletes_its_takedown(catalog):
    remove(catalog, ["b"])
    (catalog / snapshot_name(3)).write_text("{")
    assert restore(catalog, ["a"]).restored == 0
    gc(catalog, keep=1)
    with pytest.raises(CatalogError, match="no such track: 'a'"):
        remove(catalog, ["a"])


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_ids_come_from_standard_input_or_a_prefix(tmp_path, encoding):
    add_simulated(tmp_path, ["é 1", "2", "3", "label/a", "label/b", "labels"])
    piped = 'é 1\r\n\r\n2\r\n{"track": "3", "seconds": 1}\r\n'.encode(encoding)
    [report] = run_json("remove", tmp_path, "-", "--prefix", "label/", stdin=piped)
    assert report["removed"] == 5 and list(track_rows(tmp_path)) == ["labels"]
    assert restore(tmp_path, prefix="label").restored == 2
    with pytest.raises(CatalogError, match="no track's id starts with 'x'"):
        remove(tmp_path, prefix="x")
    with pytest.raises(UsageError, match="would select every track"):
        remove(tmp_path, prefix="")
