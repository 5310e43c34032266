"""The pipelines on a Dask scheduler with two workers give what one machine gives."""

import threading
from collections import Counter
from operator import itemgetter
from types import SimpleNamespace

import pytest

from support.cluster import contents, matches_in

SCHEDULER = "tcp://127.0.0.1:8786"
ON_DASK = (
    "--",
    "--runner=apache_beam.runners.dask.dask_runner.DaskRunner",
    f"--dask_client_address={SCHEDULER}",
    "--dask_npartitions=4",
)
LOOPBACK = ("--host=127.0.0.1", "--no-dashboard")
SET_SATURATION = f"""
import sys, distributed
level = float(sys.argv[1])
distributed.Client({SCHEDULER!r}).run_on_scheduler(
    lambda dask_scheduler: setattr(dask_scheduler, "WORKER_SATURATION", level)
)
"""
WAIT_FOR_TWO = f"import distributed; distributed.Client({SCHEDULER!r}).wait_for_workers(2)"


# Beam's sinks fail on Dask, so each pipeline ends in a step that saves its rows in the bucket.
USERS_PIPELINES = """
import json, sys
import apache_beam as beam
from earmark.beam import FingerprintAudio, MatchAudio, ReadTracks, WriteToCatalog
from earmark.storage.locations import open_store

which, bucket, _, *options = sys.argv[1:]
store, keyed = open_store(bucket), {"key_file": f"{bucket}/key"}

def files(folder):
    names = (info.name for info in store.list(f"{folder}/"))
    return beam.Create([{"uri": f"{bucket}/{n}", "id": n.partition("/")[2]} for n in names])

def save(group):
    rows = [row._asdict() for row in group[1]]
    store.write("rows.json", json.dumps(rows, default=bytes.hex).encode())

with beam.Pipeline(argv=options) as pipeline:
    if which == "read":
        rows = pipeline | ReadTracks(f"{bucket}/local", snapshot=1, fingerprints=True)
    elif which == "fingerprint":
        rows = pipeline | files("audio") | FingerprintAudio(**keyed)
    elif which == "match":
        rows = pipeline | files("uploads") | MatchAudio(f"{bucket}/local", **keyed)
    else:
        settings = {"schemes": ["contrast", "haitsma", "ssc"], "source_name": "s", **keyed}
        rows = pipeline | files("audio") | WriteToCatalog(f"{bucket}/{which}", **settings)
    rows | beam.WithKeys(0) | beam.GroupByKey() | beam.Map(save)
print(store.read("rows.json").decode())
store.delete("rows.json")
"""


@pytest.fixture(scope="module")
def cluster(new_node, driver, world):
    scheduler, workers = new_node("scheduler"), [new_node("worker-1"), new_node("worker-2")]
    scheduler.serve(8786, "dask", "scheduler", *LOOPBACK)

    def run(*arguments, prepare=lambda: None, expect=0, program="earmark"):
        if stopped := [worker for worker in workers if not worker.alive]:
            for worker in stopped:
                worker.start("dask", "worker", SCHEDULER, "--nthreads=1", "--no-nanny", *LOOPBACK)
            driver.run("python", "-c", WAIT_FOR_TWO)
        for node in (driver, *workers):
            node.relay.reset()
        prepare()
        return driver.run(program, *arguments, *ON_DASK, expect=expect)

    def on_both(*request):
        """Whether both workers made such requests in the last run, and the driver none."""
        return all(worker.asked(*request) for worker in workers) and not driver.asked(*request)

    yield SimpleNamespace(run=run, on_both=on_both, workers=workers)
    for node in (*workers, scheduler):
        node.kill()


@pytest.fixture(scope="module")
def nights(cluster, driver, world):
    """The reports of two nights, and which of their stages ran on both workers."""
    first = cluster.run(*world.ingest(1, "dask"))
    looks = driver.asked("GET", "prefix=audio/")
    spread = {
        "listing": all(worker.asked("GET", "prefix=audio/") for worker in cluster.workers),
        "hashing": cluster.on_both("GET", "/o/audio/", "alt=media"),
    }
    second = cluster.run(*world.ingest(2, "dask"))
    spread["diffing"] = cluster.on_both("GET", "/o/dask/tracks/")
    read = [path for w in cluster.workers for path in w.asked("GET", "/o/audio/", "alt=media")]
    return SimpleNamespace(first=first, second=second, spread=spread, read_again=read, looks=looks)


def kill_one(cluster, moment):
    first = threading.Lock()  # Both workers may reach the moment at once.
    for worker in cluster.workers:

        def kill(worker=worker):
            if first.acquire(blocking=False):
                worker.kill()

        worker.relay.fail(kill, **moment)


def about(row):
    return {
        name: pytest.approx(value, rel=0.02, abs=0.02) if isinstance(value, float) else value
        for name, value in row.items()
    }


def test_a_node_has_only_the_wheel_and_shares_no_folder(driver):
    look = "import earmark, json, os, sys; print(json.dumps([earmark.__file__, os.listdir('/tmp'), "
    ((file, in_tmp, sees_this),) = driver.run(
        "python", "-c", look + "os.path.exists(sys.argv[1])]))", __file__
    )
    assert "site-packages" in file and in_tmp == [] and not sees_this


def test_the_first_night(nights, world):
    assert nights.first == world.local["night 1"]
    assert (nights.first[0]["added"], nights.first[0]["rejected"]) == (22, 1)
    assert contents(world.url("dask"), 1) == contents(world.url("local"), 1)


def test_an_incremental_night(nights, world):
    assert nights.second == world.local["night 2"]
    counts = [nights.second[0][name] for name in ("added", "changed", "removed", "unchanged")]
    assert counts == [2, 1, 1, 20] and not nights.read_again
    assert contents(world.url("dask"), 2) == contents(world.url("local"), 2)


def test_listing_diffing_and_hashing_spread(nights):
    assert nights.spread == {"listing": True, "hashing": True, "diffing": True}
    # The driver reads one page, to tell a folder of audio from a manifest in parts.
    (look,) = nights.looks
    assert "pageToken" not in look


def test_match(nights, cluster, world, driver):
    report = cluster.run(*world.match("dask", "dask-matches"))
    assert cluster.on_both("GET", "/o/uploads/", "alt=media")
    assert report == world.local["match"]
    assert (report[0]["matched"], report[0]["unmatched"], report[0]["unreadable"]) == (10, 10, 1)
    rows = matches_in(world.url("dask-matches"))
    driver.run("earmark", *world.match("dask", "one-machine"), "--workers=1")
    assert rows == matches_in(world.url("one-machine"))
    # The other catalog's shards hold the tracks in another order, which can move a fit slightly.
    for row, local in zip(rows, matches_in(world.url("local-matches")), strict=True):
        assert row == about(local)


def test_duplicates(nights, cluster, world):
    groups = cluster.run(*world.duplicates("dask"))
    assert groups == world.local["duplicates"]
    assert [group["relation"] for group in groups] == ["same", "contains", "contains"]


def test_match_in_parts(nights, cluster, world, driver):
    report = cluster.run(*world.match("dask", "in-parts"), "--parts=2")
    assert cluster.on_both("GET", "/o/uploads/", "alt=media")
    assert report == driver.run("earmark", *world.match("dask", "in-one-part"), "--workers=1")
    for row, whole in zip(
        *map(matches_in, map(world.url, ("in-parts", "in-one-part"))), strict=True
    ):
        assert row == about(whole)


def test_duplicates_in_parts(nights, cluster, world):
    assert cluster.run(*world.duplicates("dask"), "--parts=2") == world.local["duplicates"]


def test_rescan(nights, cluster, world, driver):
    keyed = f"--key-file={world.url('key')}", "--json"
    (kept,) = cluster.run("ingest", *map(world.url, ("uploads", "kept")), "--uploads", *keyed)
    assert (kept["added"], kept["skipped"], kept["rejected"]) == (20, 0, 1)
    catalogs = world.url("dask"), world.url("kept")
    (report,) = cluster.run("rescan", *catalogs, world.url("rescanned"), "--parts=2", *keyed)
    assert cluster.on_both("GET", "/o/audio/", "alt=media")
    assert (report["tracks"], report["matched"], report["next_since"]) == (23, 10, 2)
    pairs = itemgetter("query", "track")
    expected = [pairs(row) for row in matches_in(world.url("local-matches")) if row["track"]]
    assert list(map(pairs, matches_in(world.url("rescanned")))) == expected


def test_shards_are_built_on_both_workers(nights, cluster, world):
    # Three shards, dealt at random, often go to one worker; never each time.
    for _ in range(12):
        (report,) = cluster.run("reindex", world.url("dask"), "--json")
        if cluster.on_both("GET", "/o/dask/fingerprints/"):
            break
    else:
        pytest.fail("one worker built every shard")
    assert contents(world.url("dask"), report["snapshot"]) == contents(world.url("local"), 2)


@pytest.mark.parametrize(
    "moment",
    [
        {"method": "GET", "path": "/o/audio/", "after": 4},
        {"method": "GET", "path": ".staged", "after": 4},
        {"path": "ifGenerationMatch=0"},
    ],
    ids=["hashing", "building", "committing"],
)
def test_a_killed_worker_loses_and_doubles_nothing(cluster, world, moment, request):
    catalog = f"killed-{request.node.callspec.id}"

    (report,) = cluster.run(*world.ingest(1, catalog), prepare=lambda: kill_one(cluster, moment))
    assert sorted(worker.alive for worker in cluster.workers) == [False, True]
    assert (report["snapshot"], report["added"]) == (1, 22)
    assert contents(world.url(catalog), 1) == contents(world.url("local"), 1)


def users(cluster, world, which, **options):
    arguments = ("-c", USERS_PIPELINES, which, world.bucket.url)
    printed = cluster.run(*arguments, program="python", **options)
    return printed[0] if printed else None


@pytest.fixture
def without_queue(cluster, driver):
    """As the manual asks for a user's pipelines. Our commands' tests keep Dask's default."""
    driver.run("python", "-c", SET_SATURATION, "inf")
    yield
    driver.run("python", "-c", SET_SATURATION, "1.1")


@pytest.mark.parametrize("killed", [False, True], ids=["undisturbed", "killed-while-clearing"])
def test_a_users_pipeline_writes_the_catalog(cluster, world, killed, without_queue):
    catalog, moment = f"users-{killed}", {"method": "DELETE", "path": ".staged", "after": 3}
    (report,) = users(cluster, world, catalog, prepare=lambda: killed and kill_one(cluster, moment))
    assert sum(worker.alive for worker in cluster.workers) == 2 - killed
    assert [report] == world.local["night 1"]
    assert contents(world.url(catalog), 1) == contents(world.url("local"), 1)
    assert not [*world.bucket.list(f"{catalog}/work/"), *world.bucket.list(f"{catalog}/runs/")]


def test_a_users_pipelines_read_fingerprint_and_match(cluster, world):
    stored = {row["id"]: row["bits"] for row in users(cluster, world, "read")}
    hashed = users(cluster, world, "fingerprint")
    assert cluster.on_both("GET", "/o/audio/", "alt=media")
    assert len(stored) == 22 and [row["id"] for row in hashed if row["error"]] == ["text.mp3"]
    assert {row["id"]: row["bits"] for row in hashed if not row["error"]} == stored

    columns = itemgetter("query", "track", "rank", "score", "error")
    expected = map(columns, matches_in(world.url("local-matches")))
    assert Counter(map(columns, users(cluster, world, "match"))) == Counter(expected)


def test_a_failure_fails_a_users_pipeline(cluster, world, driver):
    def deny():
        for worker in cluster.workers:
            worker.relay.fail(403, times=1000, path="/o/key")

    assert users(cluster, world, "users-denied", prepare=deny, expect=1) is None
    assert "InputError: cannot read the key" in driver.log.read_text()
    assert not list(world.bucket.list("users-denied/snapshots/"))


def test_a_worker_without_the_key_fails_the_job_with_the_cause(cluster, world, driver):
    def deny():
        for worker in cluster.workers:
            worker.relay.fail(403, times=1000, path="/o/key")

    assert cluster.run(*world.ingest(1, "denied"), prepare=deny, expect=1) == []
    errors = driver.log.read_text()
    assert "earmark: error: cannot read the key" in errors and "Traceback" not in errors
    assert "ended as FAILED" in errors
    assert not list(world.bucket.list("denied/snapshots/"))
