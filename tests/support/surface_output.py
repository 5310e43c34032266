"""The public surface that shows only when Earmark runs: JSON, tables, routes and metrics.

The facts have the form of those in `surface`. A field is listed only if some run below prints it,
so a new command or a new kind of answer needs a run here.
"""

import csv
import io
import json
import os
import subprocess
import sys
import tempfile
from contextlib import redirect_stdout
from pathlib import Path
from unittest.mock import patch

import numpy as np
import pyarrow.parquet as pq
from prometheus_client import CollectorRegistry, generate_latest
from prometheus_client.parser import text_string_to_metric_families

import earmark
from earmark.cli.main import main
from earmark.lookup.service.supervisor import FrontMetrics
from support.encoding import encode
from support.infra import TOP
from support.music import RATE, excerpt, piece, write_wav
from support.quick_beam import quick_beam
from support.reused_helpers import reused_helpers
from support.serving import serving
from support.surface import column_facts

_JSON_TYPES = {
    bool: "boolean",
    int: "number",
    float: "number",
    str: "string",
    list: "list",
    dict: "object",
}
# The keys of these objects are data, or differ from scheme to scheme.
_OPAQUE = "metadata", "parameters", "summary"
# Ingest counts these for its own guards, and the manual does not offer them.
_PRIVATE_COUNTERS = "owned", "survived"
_TRACK_SECONDS = 12
_LONGEST_UPLOAD_SECONDS = 10


def output_facts():
    """Runs this module in a child, since commands change signal handlers, logging and the like."""
    with tempfile.TemporaryDirectory() as home:
        environment = {
            **os.environ,
            "PYTHONPATH": os.pathsep.join(map(os.path.abspath, [TOP / "tests", *_python_path()])),
            "EARMARK_CACHE": f"{home}/cache",
            "NO_GCE_CHECK": "true",
            "AWS_EC2_METADATA_DISABLED": "true",
            "OPENBLAS_NUM_THREADS": "1",
        }
        done = subprocess.run(
            [sys.executable, "-m", __name__],
            cwd=home,
            env=environment,
            capture_output=True,
            text=True,
            check=False,
        )
    assert done.returncode == 0, done.stderr
    return set(done.stdout.splitlines())


def _python_path():
    return filter(None, os.environ.get("PYTHONPATH", "").split(os.pathsep))


def json_facts(subject, value, path=""):
    """A null says that the field is there, and nothing of its type."""
    if path:
        if not path.endswith("[]"):
            yield f"{subject}: has {path}"
        if value is not None:
            yield f"{subject}: has {path} as {_JSON_TYPES[type(value)]}"
    if isinstance(value, list):
        for item in value:
            yield from json_facts(subject, item, f"{path}[]")
    elif isinstance(value, dict) and not path.endswith(_OPAQUE):
        for key, item in value.items():
            yield from json_facts(subject, item, f"{path}.{key}" if path else key)


def route_facts(openapi):
    for path, methods in openapi["paths"].items():
        for method, operation in methods.items():
            subject = f"http {method.upper()} {path}"
            yield f"{subject}: is a route"
            for one in operation.get("parameters", ()):
                yield f"{subject}: takes {one['name']} in the {one['in']}"
                if one["required"]:
                    yield f"{subject}: requires {one['name']}"
                for choice in _choices(one["schema"], openapi):
                    yield f"{subject}: accepts {choice!r} for {one['name']}"
            body = operation.get("requestBody", {})
            if body.get("required"):
                yield f"{subject}: requires a body"
            for media_type in body.get("content", ()):
                yield f"{subject}: takes a body of {media_type}"


def _choices(schema, openapi):
    if "$ref" in schema:
        schema = openapi["components"]["schemas"][schema["$ref"].rpartition("/")[2]]
    nested = [choice for one in schema.get("anyOf", ()) for choice in _choices(one, openapi)]
    return [*schema.get("enum", ()), *nested]


def metric_facts(exposed):
    """Without the times of creation and the process's metrics, which the client library adds."""
    for family in text_string_to_metric_families(exposed):
        for sample in family.samples:
            if sample.name.startswith("earmark_") and not sample.name.endswith("_created"):
                yield f"metric {sample.name}: is of a {family.type}"
                yield from (f"metric {sample.name}: has label {name}" for name in sample.labels)


def _write_audio():
    for seed in (1, 2):
        write_wav(Path(f"music/{seed}.wav"), piece(seed, _TRACK_SECONDS))
    first = piece(1, _TRACK_SECONDS)
    write_wav(Path("music/copy.wav"), first / 2)
    write_wav(Path("edited.wav"), np.concatenate([first[: 5 * RATE], first[7 * RATE :]]))
    clip = write_wav(Path("uploads/clip.wav"), excerpt(2, 2, 6, _TRACK_SECONDS))
    write_wav(Path("uploads/stranger.wav"), piece(9, 4))
    Path("uploads/cut.wav").write_bytes(clip.read_bytes()[: clip.stat().st_size // 2])
    for folder in ("music", "uploads"):
        Path(folder, "broken.flac").write_bytes(encode("flac", first[:RATE], RATE)[:20])
    Path("policy.toml").write_text("")


def _run(line):
    """The exit status and the records of a command."""
    with (
        patch.object(sys, "argv", ["earmark", *line.split(), "--json"]),
        redirect_stdout(io.StringIO()) as printed,
    ):
        try:
            main()
        except SystemExit as stopped:
            return stopped.code, [json.loads(one) for one in printed.getvalue().splitlines()]
    raise AssertionError(f"{line}: ended without an exit status")


def _command_facts():
    """A case's name is part of its facts, so it stays as it is once it has been released."""
    cases = {
        "ingest": "ingest music catalog --workers 1",
        "ingest --strict with unread files": "ingest music catalog --workers 1 --strict",
        "identify": "identify catalog uploads/clip.wav",
        "identify without a match": "identify catalog uploads/stranger.wav --effort plain",
        "identify of an unreadable file": "identify catalog uploads/broken.flac",
        "identify with bad usage": "identify catalog uploads/clip.wav --false-match-rate 2",
        "filter": "filter catalog uploads/clip.wav",
        "filter of an unreadable file": "filter catalog uploads/broken.flac",
        "monitor": "monitor catalog uploads/clip.wav --csv plays.csv",
        "match": "match catalog uploads results --policy policy.toml --workers 1",
        "duplicates": "duplicates catalog --workers 1",
        "hash": "hash uploads/clip.wav",
        "hash of a damaged file": "hash uploads/cut.wav",
        "compare": "compare music/1.wav edited.wav",
        "status": "status catalog",
        "status without a catalog": "status nowhere",
        "status --history": "status catalog --history",
        "tracks": "tracks catalog",
        "rejects": "rejects catalog",
        "verify": "verify catalog",
        "reindex": "reindex catalog --workers 1",
        "compact": "compact catalog --workers 1",
        "remove": "remove catalog copy.wav --reason twice",
        "tracks --removed": "tracks catalog --removed",
        "remove --restore": "remove catalog copy.wav --restore",
        "rollback": "rollback catalog",
        "gc": "gc catalog --keep 1",
        "evaluate": "evaluate music report --scheme ssc --records 4 --seconds 3 --attacked 1 "
        "--tokens 1 --workers 1",
    }
    for case, line in cases.items():
        status, records = _run(line)
        yield f"exit status: is {status} for {case}"
        for record in records:
            yield from json_facts(f"json {case}", record)


def _file_facts():
    """Of the files that the commands have left."""
    [matches, *_] = Path("results").glob("matches-*.parquet")
    yield from column_facts("matches-*.parquet", pq.read_schema(matches))
    yield from json_facts("json _SUCCESS", json.loads(Path("results/_SUCCESS").read_bytes()))
    catalog = earmark.Catalog("catalog")
    yield from column_facts("Catalog.tracks()", catalog.tracks().schema)
    yield from column_facts("Catalog.tracks(removed=True)", catalog.tracks(removed=True).schema)
    with open("plays.csv", encoding="utf-8-sig", newline="") as file:
        for position, name in enumerate(next(csv.reader(file)), 1):
            yield f"csv monitor: has {name} at position {position}"
    # Below these levels the report's keys are mostly the names and settings of experiments.
    report = json.loads(Path("report/report.json").read_bytes())
    yield from (f"json report.json: has {key}" for key in report)
    for key, value in report["schemes"]["ssc"].items():
        yield f"json report.json: has schemes.NAME.{key}"
        if key.endswith("_counts"):
            yield from json_facts("json report.json", value, f"schemes.NAME.{key}")


def _beam_facts():
    import apache_beam as beam
    from apache_beam.runners.portability.fn_api_runner import FnApiRunner
    from apache_beam.typehints.arrow_type_compatibility import arrow_schema_from_beam_schema
    from apache_beam.typehints.schemas import schema_from_element_type

    from earmark.beam import FingerprintAudio, MatchAudio, ReadTracks, WriteToCatalog

    uploads = sorted(str(path.absolute()) for path in Path("uploads").iterdir())
    for transform in (
        FingerprintAudio(workers=1),
        WriteToCatalog("written", workers=1),
        ReadTracks("catalog"),
        MatchAudio("catalog", workers=1, effort="plain"),
    ):
        name, pipeline = type(transform).__name__, beam.Pipeline(FnApiRunner())
        start = pipeline if isinstance(transform, ReadTracks) else pipeline | beam.Create(uploads)
        schema = schema_from_element_type((start | transform).element_type)
        yield from column_facts(name, arrow_schema_from_beam_schema(schema))
        for counter in pipeline.run().metrics().query()["counters"]:
            metric = counter.key.metric
            if metric.namespace == "earmark" and metric.name not in _PRIVATE_COUNTERS:
                yield f"counters {name}: has {metric.name}"


def _service_facts():
    clip, broken = Path("uploads/clip.wav").read_bytes(), Path("uploads/broken.flac").read_bytes()
    cases = {
        "POST /v1/identify": ("/v1/identify", {"content": clip}),
        "POST /v1/identify of a form": ("/v1/identify", {"files": {"file": clip}}),
        "POST /v1/identify of an unreadable file": ("/v1/identify", {"content": broken}),
        "POST /v1/identify of a form without a file": (
            "/v1/identify",
            {"files": {"note": (None, "words")}},
        ),
        "POST /v1/identify of too much audio": (
            "/v1/identify",
            {"content": Path("music/1.wav").read_bytes()},
        ),
        "POST /v1/identify with a bad parameter": ("/v1/identify?effort=no", {"content": clip}),
        "POST /v1/filter": ("/v1/filter", {"content": clip}),
        "POST /v1/filter of an unreadable file": ("/v1/filter", {"content": broken}),
        "GET /v1/tracks/{track}": ("/v1/tracks/2.wav", {}),
        "GET /v1/tracks/{track} of an unknown track": ("/v1/tracks/unknown", {}),
        **{f"GET {path}": (path, {}) for path in ("/", "/healthz", "/readyz", "/metrics")},
        **{f"HEAD {path}": (path, {}) for path in ("/healthz", "/readyz")},
    }
    with serving(Path("catalog"), "--max-seconds", _LONGEST_UPLOAD_SECONDS) as service:
        for case, (url, options) in cases.items():
            response = service.client.request(case.split()[0], url, **options)
            yield from _answer_facts(f"http {case}", response)
        yield from route_facts(service.client.get("/openapi.json").json())
        yield from metric_facts(service.client.get("/metrics").text)
    for line in service.log.read_text().splitlines():
        if line.startswith("{"):
            yield from json_facts("json request log", json.loads(line))


def _answer_facts(subject, response):
    media_type = response.headers["Content-Type"].partition(";")[0]
    yield f"{subject}: answers {response.status_code} with {media_type}"
    if "X-Request-ID" in response.headers:
        yield f"{subject}: answers with X-Request-ID"
    if media_type == "application/json" and response.content:
        yield from json_facts(subject, answer := response.json())
        if "code" in answer:
            yield f"{subject}: answers with the code {answer['code']}"


def _front_facts():
    """A front's own metrics, without the cost of starting one and its nodes."""
    registry = CollectorRegistry()
    for metric in vars(FrontMetrics(registry)).values():
        if labels := metric._labelnames:  # Such a metric is exposed only once it has been used.
            metric.labels(*labels)
    return metric_facts(generate_latest(registry).decode())


if __name__ == "__main__":
    _write_audio()
    with quick_beam(), reused_helpers():
        found = {*_command_facts(), *_file_facts(), *_beam_facts()}
    print(*found, *_service_facts(), *_front_facts(), sep="\n")
