import http.client
import json
import socket
import threading
import urllib.error
import urllib.request
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing
from urllib.parse import quote

import httpx
import numpy as np
import pytest

from earmark.lookup.filter.policy import Policy
from earmark.lookup.filter.upload import filter_upload
from earmark.lookup.hash_query import hash_audio
from earmark.lookup.service.server import serve
from earmark.lookup.service.settings import ServiceLimits
from earmark.schemas.errors import CatalogError, EarmarkError, UsageError
from support.encoding import encode
from support.serving import FORMULA, ODD_ID, eventually, file_of, library_part, music, stranger


@pytest.fixture(scope="module")
def clip():
    return file_of(music("one.wav", 10, 5), kind="mp3")


def begin_upload(service, size):
    """Sends the headers alone."""
    connection = http.client.HTTPConnection(service.url.removeprefix("http://"), timeout=60)
    headers = {"Authorization": service.client.headers["Authorization"], "Content-Length": size}
    connection.request("POST", "/v1/filter", headers=headers)
    return closing(connection)


def test_answers_are_those_of_the_library(service, catalog, clip):
    identified = service.client.post("/v1/identify?name=clip", content=clip).json()
    assert library_part(identified) == catalog.identify(clip, name="clip").to_json()
    assert identified["matches"][0]["track"] == "one.wav"
    filtered = service.client.post("/v1/filter", content=clip).json()
    assert library_part(filtered) == filter_upload(catalog, clip, name="upload").to_json()
    assert filtered["decision"] == "block"
    unknown = service.client.post("/v1/filter", content=file_of(stranger(5)))
    assert unknown.json()["decision"] == "allow"


@pytest.mark.parametrize("seconds", [5, 30], ids=["in memory", "spooled"])
def test_each_way_to_upload(service, seconds):
    audio, name = file_of(music(ODD_ID, 0, seconds)), "../é <b>.wav"
    ways = [
        {"content": audio, "headers": {"Content-Type": "application/x-www-form-urlencoded"}},
        {"content": iter([audio[:999], audio[999:]])},
        {"json": hash_audio(audio).to_json()},
        {"files": {"any field": (name, audio)}, "data": {"other": "field"}},
    ]
    for way in ways:
        answer = service.client.post("/v1/identify", **way).json()
        assert (answer["matches"][0]["track"], answer["seconds"]) == (ODD_ID, seconds)
    assert answer["query"] == name


def test_track_look_up(service):
    track = service.client.get(f"/v1/tracks/{quote(ODD_ID)}").json()
    assert (track["track"], track["seconds"], track["metadata"]["Title"]) == (ODD_ID, 30, FORMULA)
    assert service.client.get("/v1/tracks/none").status_code == 404


@pytest.mark.parametrize(
    ("request_", "status", "cause"),
    [
        ({"content": b""}, 422, "empty"),
        ({"content": b"words"}, 422, "text"),
        ({"json": {"frames": 1}}, 422, "not a valid hash"),
        ({"content": encode("flac", np.zeros(61 * 8000), 8000)}, 422, "limit of 60"),
        ({"content": [bytes(1 << 20)] * 3}, 413, "limit of 3,000,000"),
        ({"files": {"file": bytes(3_000_001)}}, 413, "limit of 3,000,000"),
        ({"files": {"a": b"1", "b": b"2"}}, 400, "Too many files"),
        ({"files": {"a": (None, b"1")}}, 422, "no file"),
        ({"content": b"?", "headers": {"Content-Type": "multipart/form-data"}}, 400, "boundary"),
    ],
)
def test_a_bad_upload_gets_its_cause_and_is_not_allowed(service, request_, status, cause):
    for route, decision in (("identify", None), ("filter", "review")):
        response = service.client.post(f"/v1/{route}", **request_)
        answer = response.json()
        assert (response.status_code, answer.get("decision")) == (status, decision)
        assert cause in answer["error"] and answer["matches"] == []


def test_a_bad_parameter_is_named(service, clip):
    response = service.client.post("/v1/identify?effort=much", content=clip)
    assert response.status_code == 422 and response.json()["error"].startswith("effort: ")


def test_too_many_bytes_are_refused_before_they_are_sent(service):
    with begin_upload(service, 1 << 40) as connection:
        assert connection.getresponse().status == 413


def test_a_client_that_sends_before_it_reads_sees_the_refusal(service):
    headers = {"Authorization": service.client.headers["Authorization"]}
    request = urllib.request.Request(f"{service.url}/v1/identify", bytes(20 << 20), headers)
    with pytest.raises(urllib.error.HTTPError, match="413") as caught:
        urllib.request.build_opener(urllib.request.ProxyHandler({})).open(request)
    assert "limit" in json.load(caught.value)["error"]


def test_a_request_too_many_gets_429_and_abandoned_ones_free_their_places(service, clip):
    with ExitStack() as uploads:
        for _ in range(3):
            uploads.enter_context(begin_upload(service, 1000))
        eventually(lambda: service.metric("earmark_requests_in_progress") == 3)
        refused = service.client.post("/v1/filter", content=clip)
        assert (refused.status_code, refused.headers["Retry-After"]) == (429, "1")
        assert refused.json()["decision"] == "review"
        assert service.client.get("/healthz").status_code == 200
    eventually(lambda: service.metric("earmark_requests_in_progress") == 0)
    assert service.client.post("/v1/filter", content=clip).status_code == 200


def test_no_path_or_url_that_a_client_names_is_opened(service, clip, tmp_path):
    (path := tmp_path / "clip.mp3").write_bytes(clip)
    with socket.create_server(("127.0.0.1", 0)) as listener:
        url = f"http://127.0.0.1:{listener.getsockname()[1]}/clip.mp3"
        for target in (str(path), path.as_uri(), url):
            playlist = f"#EXTM3U\n#EXT-X-TARGETDURATION:5\n#EXTINF:5,\n{target}\n#EXT-X-ENDLIST\n"
            for body in (target, playlist, f"ffconcat version 1.0\nfile '{target}'\n", ""):
                sent = service.client.post(
                    "/v1/identify", params={"name": target}, files={"file": (target, body)}
                )
                assert sent.status_code == 422
        listener.setblocking(False)
        with pytest.raises(BlockingIOError):
            listener.accept()


def test_the_token_guards_everything_about_the_catalog(service):
    with httpx.Client(base_url=service.url, trust_env=False) as client:
        for headers in ({}, {"Authorization": "Bearer open"}, {"Authorization": b"Bearer \xff"}):
            for path in ("/v1/identify", "/v1/filter"):
                assert client.post(path, content=b"x", headers=headers).status_code == 401
            for path in ("/v1/tracks/one.wav", "/metrics"):
                assert client.get(path, headers=headers).headers["WWW-Authenticate"] == "Bearer"
        for path in ("/", "/healthz", "/readyz", "/openapi.json"):
            assert client.get(path).status_code == 200


def test_metrics_count_by_route_and_answer(service, clip):
    names = [
        'earmark_requests_total{route="/v1/filter",status="200"}',
        'earmark_answers_total{action="filter",outcome="block"}',
        'earmark_request_seconds_count{route="/v1/filter"}',
    ]
    before = [service.metric(name) for name in names]
    service.client.post("/v1/filter", content=clip)
    service.client.get("/invented")
    assert [service.metric(name) - 1 for name in names] == before
    assert "invented" not in service.client.get("/metrics").text


def test_openapi_describes_the_real_answers(service, clip):
    document = service.client.get("/openapi.json").json()
    schemas = document["components"]["schemas"]
    answer = service.client.post("/v1/filter", content=clip).json()
    described = {
        "FilterAnswer": [*answer, "kept", "keep_error"],  # which only --keep gives
        "Match": answer["matches"][0],
        "Evidence": answer["evidence"][0],
        "TrackAnswer": service.client.get("/v1/tracks/one.wav").json(),
    }
    for name, record in described.items():
        assert set(schemas[name]["properties"]) == set(record)
    (scheme,) = document["paths"]["/v1/filter"]["post"]["security"][0]
    assert document["components"]["securitySchemes"][scheme]["scheme"] == "bearer"


def test_from_python_until_told_to_stop(location, clip, monkeypatch):
    monkeypatch.delenv("EARMARK_TOKEN", raising=False)
    urls, stop = [], threading.Event()
    options = {"policy": Policy(allow={"tracks": ["one.wav"]}), "limits": ServiceLimits(workers=1)}
    with ThreadPoolExecutor(1) as pool:
        running = pool.submit(
            serve, location, port=0, on_listening=urls.append, stop=stop, **options
        )
        try:
            eventually(lambda: urls or running.done())
            answer = httpx.post(f"{urls[0]}/v1/filter", content=clip, timeout=300, trust_env=False)
        finally:
            stop.set()
        running.result()
    assert answer.json()["reason"].endswith("on the allow-list")


def test_it_refuses_to_start_when_it_could_not_serve(location, tmp_path, monkeypatch):
    monkeypatch.delenv("EARMARK_TOKEN", raising=False)
    for host in ("0.0.0.0", "::", ""):
        with pytest.raises(UsageError, match="needs a bearer token"):
            serve(tmp_path, host=host)
    with pytest.raises(UsageError, match="a token is"):
        serve(tmp_path, token="\n")
    with pytest.raises(UsageError, match="max_bytes"):
        ServiceLimits(max_bytes=0)
    with pytest.raises(CatalogError, match="no catalog here"):
        serve(tmp_path, port=0)
    with socket.create_server(("127.0.0.1", 0)) as taken:  # noqa: SIM117
        with pytest.raises(EarmarkError, match="cannot listen"):
            serve(location, port=taken.getsockname()[1])
    with pytest.raises(CatalogError, match="has no ssc index"):
        serve(location, port=0, scheme="ssc", limits=ServiceLimits(workers=1))


def test_operations_have_names_that_suit_a_generated_client(service):
    paths = service.client.get("/openapi.json").json()["paths"]
    names = [operation["operationId"] for path in paths.values() for operation in path.values()]
    assert sorted(names) == [
        "filter_upload",
        "get_track",
        "health",
        "identify",
        "metrics",
        "readiness",
    ]
