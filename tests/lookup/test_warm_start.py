"""A process fetches, checks and maps each file once, and holds it for as long as it is needed."""

import gc
import hashlib
import os
import shutil
import subprocess
import sys
import time
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from earmark.catalog import reader as reader_module
from earmark.catalog.commit import transaction
from earmark.catalog.format import partitions, segments
from earmark.catalog.format.track_keys import Part
from earmark.catalog.reader import CatalogReader
from earmark.catalog.snapshots import load_snapshot
from earmark.catalog.upkeep.takedowns import remove
from earmark.lookup.searcher import Catalog
from earmark.schemas.errors import DamagedCatalogError
from earmark.storage.capacity import load_pages
from earmark.storage.locations import open_store
from support.catalogs import add_simulated
from support.emulators import gcs_emulator
from support.serving import damage_newest

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")


@pytest.fixture(scope="module")
def emulator():
    with gcs_emulator() as running:
        yield running


@pytest.fixture(autouse=True)
def cache(tmp_path, monkeypatch):
    monkeypatch.setenv("EARMARK_CACHE", str(tmp_path / "cache"))
    return tmp_path / "cache/objects"


@pytest.fixture
def bucket(emulator):
    url = emulator.new_bucket()
    for night in "abcd":
        add_simulated(url, [f"{night}1", f"{night}2"], frames=2000)
    emulator.reset()
    return url


def files_in(location):
    return {file.name for file in load_snapshot(open_store(location)).files()}


def fetched(emulator, location):
    """The latest snapshot's files, once for each request since the last reset."""
    targets = [target for _, target, _ in emulator.requests]
    return sorted(name for name in files_in(location) for target in targets if name in target)


def age(cache):
    """Makes every copy look unused for two hours."""
    for path in cache.iterdir():
        os.utime(path, (time.time() - 7200,) * 2)


@pytest.mark.parametrize("restarted", [False, True])
def test_a_takedown_fetches_no_shard_again_when_the_cache_is_over_its_limit(
    emulator, bucket, cache, monkeypatch, restarted
):
    serving = [Catalog(bucket)]
    held = sum(path.stat().st_size for path in cache.iterdir() if path.is_file())
    monkeypatch.setenv("EARMARK_CACHE_GB", str(held / 1.11 / 1e9))
    age(cache)
    if restarted:
        serving.clear()
    remove(bucket, ["a1"])
    emulator.reset()
    assert Catalog(bucket).track("a1") is None
    assert [name.split("/")[0] for name in fetched(emulator, bucket)] == ["deletions", "tracks"]


def maps_of(folder):
    """The files below a folder that this process has mapped, once for each map."""
    lines = Path("/proc/self/maps").read_text().splitlines()
    return sorted(line.split()[5] for line in lines if f"{folder}/" in line)


def ask(catalog, fingerprint):
    best = catalog.identify_fingerprint(fingerprint, name="clip").best
    return best and best.track


@pytest.fixture
def hashed(monkeypatch):
    """The names of the files that are read for their checksum."""
    names, digest = [], hashlib.file_digest

    def spy(file, algorithm):
        names.append(Path(file.name).name)
        return digest(file, algorithm)

    monkeypatch.setattr(hashlib, "file_digest", spy)
    return names


@pytest.fixture
def loaded(monkeypatch):
    """The arrays that `warm` reads."""
    arrays = []
    monkeypatch.setattr(reader_module, "load_pages", lambda a: (arrays.append(a), load_pages(a)))
    return arrays


def test_the_next_snapshot_reuses_open_files_even_if_the_cache_is_emptied(emulator, bucket, cache):
    remove(bucket, ["a1"])
    old = Catalog(bucket)
    before = files_in(bucket)
    made = add_simulated(bucket, ["e1"], frames=200)
    shutil.rmtree(cache.parent)
    emulator.reset()
    new = old.refreshed()
    assert [name.split("/")[0] for name in fetched(emulator, bucket)] == [
        "shards",
        "tiers",
        "tracks",
    ]
    assert not before & set(fetched(emulator, bucket))
    assert (ask(old, made["e1"]), ask(new, made["e1"])) == (None, "e1")


@pytest.mark.parametrize("scheme", ["contrast", "ssc"])
def test_snapshots_share_files_but_not_takedowns(tmp_path, cache, hashed, scheme):
    folder = tmp_path / "catalog"
    add_simulated(folder, "ab", frames=200, scheme=scheme)
    old = Catalog(folder)
    remove(folder, ["a"])
    shutil.rmtree(cache.parent)
    hashed.clear()
    maps = maps_of(folder)
    new = old.refreshed()
    assert hashed == [path.name for path in folder.glob("deletions/*/*")]
    assert [name for name in maps_of(folder) if "/tracks/" not in name] == [
        name for name in maps if "/tracks/" not in name
    ]
    assert [one.reader.shards(scheme)[0].live.sum() for one in (old, new)] == [2, 1]


def test_files_are_let_go_with_their_last_catalog_or_a_failure_to_open(tmp_path):
    folder = tmp_path / "catalog"
    made = add_simulated(folder, "ab", frames=200)
    assert ask(Catalog(folder), made["a"]) == "a"  # compiling leaves garbage of its own
    gc.collect()
    gc.disable()
    try:
        old = Catalog(folder)
        old.warm()
        assert ask(old, made["a"]) == "a"
        remove(folder, ["a"])
        new = old.refreshed()
        assert len(maps_of(folder)) == 4
        del old
        assert len(maps_of(folder)) == 3
        damage_newest(folder, "tiers")
        with suppress(DamagedCatalogError):
            new.refreshed()
            pytest.fail("the damaged tier was accepted")
        del new
        assert maps_of(folder) == []
    finally:
        gc.enable()


def test_a_track_table_is_checked_and_parsed_once_while_it_fits(tmp_path, hashed, monkeypatch):
    parses, parse = [], reader_module.from_parquet
    monkeypatch.setattr(reader_module, "from_parquet", lambda *a: parses.append(1) or parse(*a))
    add_simulated(tmp_path / "one", "a")
    add_simulated(tmp_path / "other", "b")
    hashed.clear()
    readers = []
    for _ in range(2):
        readers.append(CatalogReader.open(tmp_path / "one"))
        readers[-1].check_track_tables()
        assert readers[-1].track("a")
        shutil.rmtree(tmp_path / "cache", ignore_errors=True)
    assert (len(hashed), len(parses)) == (1, 1)
    monkeypatch.setattr(reader_module, "MAX_PARSED_BYTES", 1)
    assert CatalogReader.open(tmp_path / "other").track("b") and readers[0].track("a")
    assert len(parses) == 3


def test_small_and_fresh_files_are_not_read_again_by_the_next_start(tmp_path, bucket, hashed):
    add_simulated(tmp_path / "catalog", "ab")
    for location in (tmp_path / "catalog", bucket):
        Catalog(location).reader.check_track_tables()
        hashed.clear()
        Catalog(location).reader.check_track_tables()
        assert hashed == []


@pytest.mark.parametrize("still_open", [False, True])
@pytest.mark.parametrize("pattern", ["*.shard", "*.lsh"])
def test_a_file_that_passed_is_refused_once_it_is_damaged(tmp_path, pattern, still_open):
    add_simulated(tmp_path, "ab")
    opened = [Catalog(tmp_path)]
    if not still_open:
        opened.clear()
    (path,) = tmp_path.rglob(pattern)
    content = path.read_bytes()
    path.write_bytes(content[:-1] + bytes([content[-1] ^ 1]))
    with pytest.raises(DamagedCatalogError, match=f"{path.name}: fails its checksum"):
        Catalog(tmp_path)


def test_warming_a_new_snapshot_reads_only_new_files_unless_asked_again(tmp_path, loaded):
    add_simulated(tmp_path, "ab", frames=5000)
    old = Catalog(tmp_path)
    old.warm()
    first = {id(array) for array in loaded}
    size = sum(path.stat().st_size for path in tmp_path.glob("[st][hir]*/**/*.*"))
    assert 0.98 * size < sum(array.nbytes for array in loaded) <= size
    add_simulated(tmp_path, "c")
    new = old.refreshed()
    loaded.clear()
    new.warm()
    assert len(loaded) == len(first) and not first & {id(array) for array in loaded}
    new.warm()
    assert first & {id(array) for array in loaded}


def test_warming_loads_what_fits_and_tables_first(tmp_path, loaded, monkeypatch, caplog):
    add_simulated(tmp_path, "ab", frames=5000)
    catalog = Catalog(tmp_path)
    (tables,) = catalog.reader.index("contrast").tiers[0].ranges
    room = sum(array.nbytes for array in tables.values())
    monkeypatch.setattr(reader_module, "page_cache_room", lambda: room)
    catalog.warm()
    assert room / 2 < sum(array.nbytes for array in loaded) < room
    assert all(any(np.shares_memory(one, table) for table in tables.values()) for one in loaded)
    directories = {id(array) for name, array in tables.items() if name.startswith("directory")}
    assert directories <= {id(array) for array in loaded}
    assert "fit in memory" in caplog.text


def test_a_part_fetches_only_its_own_shards_and_tiers(emulator, bucket):
    with transaction(bucket, "reindex") as opened:
        (index,) = opened.base.schemes
        dealt = tuple(replace(one, part=n % 2) for n, one in enumerate(index.segments))
        index = replace(index, segments=dealt, parts=2)
        opened.commit(replace(opened.base, schemes=(index,)), {})
    reader = CatalogReader.open(bucket)
    emulator.reset()
    shards = reader.index("contrast", Part(1, 2)).shards
    own = [one.shard for one in dealt[1::2]] + [one.ranges[0] for one in index.tiers[1::2]]
    assert fetched(emulator, bucket) == sorted(file.name for file in own)
    tracks = reader.tracks_by_key(key for one in shards for key in one.track_keys[one.live])
    assert sorted(track.id for track in tracks.values()) == ["b1", "b2", "d1", "d2"]


WITH_FEW_DESCRIPTORS = """
import resource, sys
import earmark

location, scheme, soft, hard, *snapshots = sys.argv[1:]
resource.setrlimit(resource.RLIMIT_NOFILE, (int(soft), int(hard)))
try:
    catalogs = [earmark.Catalog(location, scheme=scheme, snapshot=int(n)) for n in snapshots]
except earmark.EarmarkError as error:
    sys.exit(str(error))
for catalog in catalogs:
    catalog.warm()
    catalog.reader.check_track_tables()
    shard = catalog.reader.shards(scheme)[-1]
    track = catalog.reader.tracks_by_key(shard.track_keys).popitem()[1]
    if scheme == "contrast":
        assert catalog.identify_fingerprint(shard.fingerprint(0), name="").best.track == track.id
    else:
        assert len(shard.index.nearest_frames(shard.values.ravel()[: shard.index.dimensions], 1))
    print(track.id)
"""


def with_few_descriptors(*arguments):
    command = [sys.executable, "-c", WITH_FEW_DESCRIPTORS, *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True, check=False)


def test_hundreds_of_files_need_few_descriptors(emulator, tmp_path, monkeypatch):
    folder = tmp_path / "catalog"
    monkeypatch.setattr(partitions, "PARTITION_ROWS", 1)
    monkeypatch.setattr(segments, "shard_capacity", lambda scheme: 100)
    add_simulated(folder, map(str, range(200)), frames=100)
    for track in "ab":
        add_simulated(folder, track, frames=100)
    store = open_store(emulator.new_bucket())
    for file in open_store(folder).list():
        if not file.name.startswith("fingerprints/"):
            store.write(file.name, folder / file.name)
    assert sum(name.startswith("tracks/") for name in files_in(folder)) > 100
    for location in (folder, store.url):
        run = with_few_descriptors(location, "contrast", 64, 64, 1, 2, 3)
        assert run.stdout.split() == ["199", "a", "b"], run.stderr


def test_annoy_forests_raise_the_limit_on_descriptors_or_name_it(tmp_path, monkeypatch):
    monkeypatch.setattr(segments, "shard_capacity", lambda scheme: 200)
    add_simulated(tmp_path, map(str, range(70)), frames=200, scheme="ssc")
    add_simulated(tmp_path, "a", frames=200, scheme="ssc")
    run = with_few_descriptors(tmp_path, "ssc", 64, 128, 1, 2)
    assert run.stdout.split() == ["69", "a"], run.stderr
    assert "raise `ulimit -n`" in with_few_descriptors(tmp_path, "ssc", 64, 64, 1).stderr
