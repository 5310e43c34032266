"""A front and its nodes, as real processes on loopback."""

import asyncio
import os
import signal
import socket
import ssl
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from pathlib import Path
from types import SimpleNamespace

import httpx
import numpy as np
import pytest

from earmark.catalog.format.track_keys import LastPart, Part
from earmark.catalog.upkeep.gc import gc
from earmark.catalog.upkeep.rollback import rollback
from earmark.catalog.upkeep.takedowns import remove
from earmark.evaluation import attacks
from earmark.lookup.filter.upload import filter_upload
from earmark.lookup.hash_query import hash_audio
from earmark.lookup.searcher import Catalog
from earmark.lookup.service.nodes import front
from earmark.lookup.service.nodes.jobs import NodeState
from earmark.lookup.service.server import serve
from earmark.lookup.service.worker import Opened
from earmark.pipelines.ingest.pipeline import ingest
from earmark.schemas.errors import UsageError
from earmark.schemas.snapshot import SnapshotId
from support.music import RATE, write_wav
from support.serving import (
    ODD_ID,
    damage_newest,
    eventually,
    file_of,
    library_part,
    music,
    serving,
    stranger,
)
from support.uploads import RAR, muxed, zipped

TOKEN = "open-sesame"
KEY = b"a secret of sufficient length..."
# Loaded by the workers. The first node to search after `trap` appears stalls, and says who it is.
TRAP = """
import os, sys, time

if sys.argv[0] == "-c" and "earmark.isolation.child" in sys.orig_argv[2]:
    from earmark.lookup.searcher import CatalogPart

    search, folder = CatalogPart.identify_samples, os.path.dirname(__file__)

    def trapped(self, *arguments):
        mark = f"{folder}/caught-{os.getppid()}"
        try:
            os.rename(f"{folder}/trap-{self.part.number}", mark)
        except FileNotFoundError:
            return search(self, *arguments)
        while os.path.exists(mark):
            time.sleep(0.05)
        return search(self, *arguments)

    CatalogPart.identify_samples = trapped
"""


class Cluster:
    """Two nodes of part 0, one of part 1, and their front, on a keyed catalog."""

    def __init__(self, folder, stack):
        self.folder, self.location, self._stack = folder, folder / "catalog", stack
        for track in ("one.wav", ODD_ID, "promo/three.wav", "album/three.wav", "jingle.wav"):
            write_wav(folder / "music" / track, music(track))
        (folder / "key").write_bytes(KEY)
        ingest(folder / "music", self.location, key_file=folder / "key", workers=1)
        self.parts = ["0/2", "2/2", "1/2"]
        self.nodes = [self._start(part) for part in self.parts]
        self.front = stack.enter_context(self.another_front(*self.nodes))
        self.wait_for_all()

    def _start(self, part, port=0):
        options = ["--part", part, "--key-file", self.folder / "key", "--max-requests", 2]
        # The nodes never find a snapshot by themselves, and a large upload is larger as samples.
        options += ["--poll-seconds", 3600, "--max-bytes", 1_000_000]
        return self._stack.enter_context(serving(self.location, *options, token=TOKEN, port=port))

    def another_front(self, *nodes, token=TOKEN):
        return serving(self.location, *(f"--node={node.url}" for node in nodes), token=token)

    def restart_the_dead(self):
        for number, node in enumerate(self.nodes):
            if node.process.poll() is not None:
                self.nodes[number] = self._start(self.parts[number], node.client.base_url.port)
        self.wait_for_all()

    def wait_for_all(self):
        for node in self.nodes:
            eventually(lambda url=node.url: self.front.metric(f'earmark_node_up{{node="{url}"}}'))
        eventually(lambda: self.front.client.get("/readyz").is_success)

    def filter(self, clip):
        return self.front.client.post("/v1/filter", content=clip)

    @contextmanager
    def caught(self, part, clip):
        """Yields a node that is in the middle of a search, and the front's coming answer."""
        (self.folder / f"trap-{part}").touch()
        with ThreadPoolExecutor(1) as pool:
            answer = pool.submit(self.filter, clip)
            (mark,) = eventually(lambda: list(self.folder.glob("caught-*")))
            try:
                yield next(n for n in self.nodes if mark.name == f"caught-{n.process.pid}"), answer
            finally:
                mark.unlink()


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    folder = tmp_path_factory.mktemp("nodes")
    (folder / "sitecustomize.py").write_text(TRAP)
    with pytest.MonkeyPatch.context() as patch, ExitStack() as stack:
        patch.setenv("PYTHONPATH", str(folder), prepend=os.pathsep)
        patch.setenv("TMPDIR", str(tmp_path_factory.mktemp("scratch")))
        yield Cluster(folder, stack)


@pytest.fixture(scope="module")
def clip():
    return file_of(music("one.wav", 10, 4))


def assert_refused(response, cause):
    answer = response.json()
    assert (response.status_code, answer["decision"], answer["matches"]) == (503, "review", [])
    assert cause in answer["error"]


def holed(content):
    return content[:20_000] + bytes(20_000) + content[40_000:]


UPLOADS = {
    "hit": lambda: file_of(music("one.wav", 10, 5), kind="mp3"),
    "long mix": lambda: file_of(music("one.wav"), stranger(20), music("album/three.wav")),
    "warped": lambda: file_of(attacks.speed(music(ODD_ID, 5, 10), RATE, factor=1.2)),
    "miss": lambda: file_of(stranger(5)),
    "silence": lambda: file_of(np.zeros(3 * RATE)),
    "too short": lambda: file_of(music("one.wav", 5, 0.3)),
    "damaged": lambda: holed(file_of(stranger(12), kind="mp3")),
    "archive": lambda: zipped(
        [
            ("miss.wav", file_of(stranger(3))),
            ("two.mka", muxed("matroska", [("flac", music(n, 5, 5)) for n in ("one.wav", ODD_ID)])),
            ("one.wav", file_of(music("one.wav", 5, 5))),
            ("more.rar", RAR),
        ]
    ),
    "unreadable": lambda: b"words",
}


@pytest.mark.parametrize("case", UPLOADS)
def test_the_front_answers_as_one_process(cluster, case):
    upload, whole = UPLOADS[case](), Catalog(cluster.location, key=KEY)
    expected, answer = filter_upload(whole, upload, name="upload"), cluster.filter(upload)
    assert library_part(answer.json()) == expected.to_json()
    assert answer.status_code == (422 if case == "unreadable" else 200)
    assert ("not fully checked" in expected.reason) == (case in ("damaged", "too short"))
    assert not [path for path in Path(os.environ["TMPDIR"]).iterdir() if path.is_file()]


def test_documents_efforts_and_tracks(cluster, clip):
    client, whole = cluster.front.client, Catalog(cluster.location, key=KEY)
    document = hash_audio(clip, key=KEY)
    answer = client.post("/v1/identify?name=x", json=document.to_json()).json()
    assert (
        library_part(answer) == whole.identify(document, name="x").to_json() and answer["matches"]
    )
    keyless = client.post("/v1/identify", json=hash_audio(clip).to_json())
    assert keyless.status_code == 422 and "catalog's key" in keyless.json()["error"]
    plain = client.post("/v1/identify?effort=plain", content=UPLOADS["warped"]())
    assert plain.json()["matches"] == []
    assert client.get("/v1/tracks/one.wav").json()["seconds"] == 30


@pytest.mark.skipif(not Path("/proc/self/maps").exists(), reason="needs /proc")
def test_the_front_holds_no_index_and_its_workers_no_token(cluster):
    (worker,) = cluster.front.workers()
    assert TOKEN.encode() not in Path(f"/proc/{worker}/environ").read_bytes()
    mapped = Path(f"/proc/{worker}/maps").read_text().split()
    files = {Path(word) for word in mapped if word.startswith(str(cluster.location))}
    assert {file.relative_to(cluster.location).parts[0] for file in files} <= {"tracks"}


def test_a_node_gives_no_partial_answer_as_a_whole_one(cluster, clip):
    node = cluster.nodes[2]
    for route, decision in (("identify", None), ("filter", "review")):
        refused = node.client.post(f"/v1/{route}", content=clip)
        assert (refused.status_code, refused.json().get("decision")) == (421, decision)
        assert "only part 1/2" in refused.json()["error"]
    for method in ("GET", "POST"):
        assert httpx.request(method, f"{node.url}/v1/part", trust_env=False).status_code == 401
    assert node.log.read_text().count("`earmark reindex --parts 2`") == 1


def test_a_node_refuses_a_search_that_it_cannot_answer_exactly(cluster):
    snapshot = Catalog(cluster.location, key=KEY).reader.snapshot
    search = {"body": "samples", "scheme": "contrast", "effort": "plain", "false_match_rate": 0.1}
    search |= {"snapshot": snapshot.number, "run": snapshot.run}
    for change, body, status, cause in (
        ({"run": "other"}, b"", 503, "another catalog"),
        ({"scheme": "ssc"}, b"", 409, "searches with contrast"),
        ({"snapshot": 999}, b"", 503, "has no snapshot 999"),
        ({"false_match_rate": 2}, b"", 422, "false_match_rate"),
        ({"body": "document"}, b"{}", 422, "not a valid hash"),
        ({"sounds": 3}, b"1234", 422, "too short for the lengths"),
        ({"sounds": 2}, b"1234", 422, "too short for the lengths"),
        ({}, b"123", 422, "finite 32-bit"),
        ({}, np.float32("nan").tobytes(), 422, "finite 32-bit"),
    ):
        refused = cluster.nodes[2].client.post("/v1/part", params=search | change, content=body)
        assert refused.status_code == status and cause in refused.json()["error"]


def test_a_wrong_token_gives_503(cluster, clip):
    with cluster.another_front(*cluster.nodes, token="wrong") as front:
        assert_refused(front.client.post("/v1/filter", content=clip), "refuses the front's token")
        unready = front.client.get("/readyz")
        assert unready.status_code == 503 and "127.0.0.1" not in unready.text


def test_a_replica_answers_for_a_stalled_worker(cluster, clip):
    before = cluster.front.metric("earmark_failovers_total")
    with cluster.caught(0, clip) as (_, answer):
        assert answer.result().json()["decision"] == "block"
    assert cluster.front.metric("earmark_failovers_total") > before


def test_a_replica_that_is_busy_too_is_not_asked_again(cluster, clip):
    before = cluster.front.metric("earmark_failovers_total")
    with ThreadPoolExecutor(2) as pool:
        answers = []
        for caught in (1, 2):
            (cluster.folder / "trap-0").touch()
            answers.append(pool.submit(cluster.filter, clip))
            eventually(lambda n=caught: len(list(cluster.folder.glob("caught-*"))) == n)
        asked = cluster.front.metric("earmark_failovers_total")
        time.sleep(4)  # Both searches are now slow.
        assert cluster.front.metric("earmark_failovers_total") == asked <= before + 1
        for mark in cluster.folder.glob("caught-*"):
            mark.unlink()
    assert [answer.result().json()["decision"] for answer in answers] == ["block"] * 2


def test_a_node_drops_a_waiting_search_whose_client_has_gone(cluster, clip):
    node, searched = cluster.nodes[2], 'earmark_requests_total{route="/v1/part",status="400"}'
    before = node.metric(searched)
    with cluster.caught(1, clip) as (_, answer):
        (cluster.folder / "trap-1").touch()  # The next search would spring it.
        with socket.create_connection(("127.0.0.1", cluster.front.client.base_url.port)) as client:
            head = f"Authorization: Bearer {TOKEN}\r\nContent-Length: {len(clip)}"
            client.sendall(f"POST /v1/filter HTTP/1.1\r\n{head}\r\n\r\n".encode() + clip)
            eventually(lambda: node.client.get("/v1/part").json()["searches"] == 2)
        eventually(lambda: cluster.front.metric("earmark_requests_in_progress") == 1)
        node.client.get("/healthz")  # By its answer the node has seen the connection close.
    assert answer.result().json()["decision"] == "block"
    eventually(lambda: node.metric(searched) == before + 1, seconds=30)
    (cluster.folder / "trap-1").unlink()


def test_a_search_that_outlasts_the_fronts_limit_is_final(cluster, clip):
    nodes = (f"--node={node.url}" for node in cluster.nodes)
    with serving(cluster.location, *nodes, "--timeout-seconds", 5, token=TOKEN) as front:
        eventually(lambda: front.client.get("/readyz").is_success)
        (cluster.folder / "trap-1").touch()
        refused = front.client.post("/v1/filter", content=clip)
    assert (refused.status_code, refused.json()["code"]) == (422, "timed_out")
    (mark,) = cluster.folder.glob("caught-*")
    mark.unlink()
    cluster.nodes[2].wait_for_workers(1)
    eventually(lambda: cluster.filter(clip).is_success)


def test_an_overloaded_node_is_passed_over(cluster, clip):
    busy, done = cluster.nodes[0], threading.Event()
    search = {"body": "samples", "scheme": "", "snapshot": 1, "run": "", "effort": "plain"}

    def dawdle():
        body = (b"" for _ in range(1) if done.wait())
        busy.client.post("/v1/part", params={**search, "false_match_rate": 0.1}, content=body)

    eventually(lambda: busy.metric("earmark_requests_in_progress") == 0)
    with ThreadPoolExecutor(2) as pool:
        try:
            pool.submit(dawdle), pool.submit(dawdle)
            eventually(lambda: busy.metric("earmark_requests_in_progress") == 2)
            while not busy.metric('earmark_requests_total{route="/v1/part",status="429"}'):
                assert cluster.filter(clip).json()["decision"] == "block"
        finally:
            done.set()


def test_a_frozen_node_without_a_replica_gives_503_until_it_thaws(cluster, clip):
    with cluster.caught(1, clip) as (node, answer):
        node.process.send_signal(signal.SIGSTOP)
        try:
            assert_refused(answer.result(), "stopped answering")
        finally:
            node.process.send_signal(signal.SIGCONT)
    cluster.wait_for_all()
    assert cluster.filter(clip).json()["decision"] == "block"


def test_nodes_killed_in_the_middle_of_a_search(cluster, clip):
    with cluster.caught(0, clip) as (node, answer):
        node.process.kill(), node.process.wait()
        assert answer.result().json()["decision"] == "block"
    assert cluster.front.client.get("/readyz").is_success
    with cluster.caught(1, unknown := UPLOADS["miss"]()) as (node, answer):
        node.process.kill(), node.process.wait()
        assert_refused(answer.result(), "part 1/2 has no node")
    eventually(lambda: cluster.front.client.get("/readyz").status_code == 503)
    assert_refused(cluster.filter(unknown), f"{node.url}: cannot connect")
    assert cluster.front.metric("earmark_parts_covered") == 0
    cluster.restart_the_dead()
    assert cluster.filter(unknown).json()["decision"] == "allow"


def test_commits_during_traffic_give_no_error_and_no_mixed_answer(cluster):
    tracks = ["one.wav", ODD_ID, "promo/three.wav", "album/three.wav"]
    mix = file_of(*(music(track, 5, 3) for track in tracks[:3]))
    answers, stop = [], threading.Event()

    def ask():
        while not stop.wait(0.05):
            answers.append(cluster.filter(mix).raise_for_status().json())

    def reaches(snapshot):
        eventually(lambda: asking.done() or (answers and answers[-1]["snapshot"] == snapshot))

    with ThreadPoolExecutor(1) as pool:
        asking = pool.submit(ask)
        try:
            reaches(1)
            remove(cluster.location, tracks)
            reaches(2)
            rollback(cluster.location)
            reaches(3)
            gc(cluster.location, keep=1)
            repairs = damage_newest(cluster.location, "tracks")
            eventually(lambda: "staying on snapshot 3: part " in cluster.front.log.read_text())
            for path, content in repairs.items():
                path.write_bytes(content)
            reaches(4)
        finally:
            stop.set()
        asking.result()
    seen = [(one["snapshot"], len(one["matches"])) for one in answers]
    assert seen == sorted(seen) and set(seen) == {(1, 4), (2, 0), (3, 4), (4, 4)}
    # Besides the one that a node started with, only what the front names stays open.
    client = cluster.nodes[2].client
    eventually(
        lambda: {number for number, _ in client.get("/v1/part").json()["snapshots"]} == {1, 4}
    )


FIRST = SnapshotId(1, "run")


def node(part, trouble=None, **state):
    state = {"scheme": "contrast", "snapshots": [FIRST], "failures": []} | state
    heard = NodeState(part=Part.parse(part), **state)
    return SimpleNamespace(url=f"http://{part}", trouble=trouble, state=heard)


@pytest.mark.parametrize(
    ("others", "cause"),
    [
        ([], "part 1/2 has no node"),
        ([node("1/2", "still warming up")], "part 1/2 has no node: http://1/2: still warming"),
        ([node("1/2", snapshots=[], failures=[(FIRST, "gone")])], "cannot open snapshot 1: gone"),
        ([node("1/2"), node("2/3")], "disagree on the number of parts"),
        ([node("1/2", scheme="ssc")], "http://1/2 has ssc"),
    ],
)
def test_nodes_that_do_not_add_up_to_the_catalog(others, cause):
    with pytest.raises(front.Uncovered, match=cause):
        front.whole([node("0/2"), *others], FIRST, Opened("contrast", 8000, []))


def test_bad_options_are_named(tmp_path):
    for options, cause in (
        ({"part": "3/2"}, "a part is I/N"),
        ({"part": "1/2", "nodes": ["http://127.0.0.1:1"]}, "not both"),
        ({"nodes": ["127.0.0.1:1"]}, "a node's URL"),
        ({"nodes": ["http://127.0.0.1:port"]}, "a node's URL"),
        ({"nodes": ["http://me:secret@127.0.0.1"]}, "take the token"),
    ):
        with pytest.raises(UsageError, match=cause):
            serve(tmp_path, port=0, **options)


@pytest.mark.parametrize("name", ["0/2", "2/2", "1/2"])
def test_a_part_is_called_what_its_node_was_started_as(name):
    part = Part.parse(name)
    state = NodeState(
        part=part,
        scheme=None,
        snapshots=[],
        failures=[],
        counts_from_one=isinstance(part, LastPart),
    )
    assert str(NodeState.model_validate_json(state.model_dump_json()).part) == name


def test_a_node_and_a_front_of_different_versions_both_say_so(cluster, monkeypatch, caplog):
    async def ask_twice():
        node = front.RemoteNode(cluster.nodes[0].url, TOKEN, ssl.create_default_context())
        for _ in range(2):
            await node.refresh([])
        await node.close()
        return node.trouble

    real = front.version()
    monkeypatch.setattr(front, "version", lambda: "9.9.9")
    assert asyncio.run(ask_twice()) is None
    assert caplog.text.count(f"runs Earmark {real}, and this front runs 9.9.9") == 1
    assert cluster.nodes[0].log.read_text().count("a front runs Earmark '9.9.9'") == 1
