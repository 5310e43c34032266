"""Terraform itself is not run. tests/cluster checks the resources against the provider's schema."""

import re
import socket
from dataclasses import replace

import pytest
from apache_beam.options.pipeline_options import PipelineOptions

from earmark.catalog.commit import transaction
from earmark.pipelines.duplicates.pipeline import duplicates
from earmark.pipelines.ingest.pipeline import ingest
from earmark.pipelines.match.pipeline import match
from earmark.pipelines.rescan.pipeline import rescan
from earmark.pipelines.runtime.beam_import import beam
from earmark.schemas.errors import EarmarkError
from earmark.schemas.snapshot import SchemeIndex
from earmark.storage.capacity import DRIVER_BYTES, WORKER_BYTES
from support.catalogs import add_simulated, index_of
from support.infra import evaluate, named_values, parse_command, resources, terraform_text


@pytest.fixture(scope="module")
def commands():
    jobs = evaluate("${local.jobs}")
    return {name: parse_command(job["args"]) for name, job in jobs.items()}


def test_every_reference_is_declared_and_every_value_is_used():
    text = terraform_text()
    values = set(named_values()) - {"local.__is_block__"}
    assert set(re.findall(r"\b(?:var|local)\.\w+", text)) == values
    declared = {f"{kind}.{name}" for kind, name, _ in resources()}
    assert set(re.findall(r"\bgoogle_\w+\.\w+", text)) <= declared
    accounts = set(evaluate("${local.accounts}"))
    assert set(re.findall(r'\.account\["(\w+)"\]', text)) == accounts


def test_only_the_pipeline_writes_and_never_to_the_audio_or_the_keys():
    roles = evaluate("${local.bucket_roles}")
    writers = {grant for grant, role in roles.items() if role != "roles/storage.objectViewer"}
    written = ("catalog", "uploads", "rescans")
    assert writers - {"lookup kept"} == {f"{a} {b}" for a in ("driver", "worker") for b in written}
    assert not re.search(r"roles/(owner|editor|\S*[aA]dmin)", terraform_text())


def test_gc_erases_from_the_catalog_while_audio_and_keys_can_be_restored():
    buckets = {name: body for kind, name, body in resources() if kind == "google_storage_bucket"}
    # A bucket that does not say otherwise keeps deleted objects for a week.
    retention = {
        name: body["soft_delete_policy"][0]["retention_duration_seconds"]
        for name, body in buckets.items()
    }
    assert retention == {"kept": "${each.value * 86400}", "temp": 0}
    erased, restorable = ("catalog", "kept", "uploads"), ("audio", "keys", "rescans")
    days = dict.fromkeys(erased, 0) | dict.fromkeys(restorable, 7)
    assert evaluate(buckets["kept"]["for_each"]) == days
    assert not any("versioning" in body for body in buckets.values())


def test_a_workers_threads_fit_its_memory(commands):
    options = PipelineOptions(list(commands["ingest"]["beam_options"])).get_all_options()
    family, kind, _ = options["machine_type"].split("-")
    assert family == "n2" and not options["streaming"]
    bytes_a_vcpu = {"highcpu": 1, "standard": 4, "highmem": 8}[kind] << 30
    threads_a_vcpu = options["number_of_worker_harness_threads"] or 1  # the default in batch
    # Each vCPU also has a process of Beam's, which does what a driver does on one machine.
    assert threads_a_vcpu * WORKER_BYTES + DRIVER_BYTES <= bytes_a_vcpu


def test_the_jobs_commands_parse(commands):
    assert (commands["ingest"]["source"], commands["ingest"]["prune"]) == ("gs://audio", True)
    assert commands["ingest"]["catalog"] == commands["gc"]["catalog"] == "gs://catalog"
    kept, again = commands["ingest-uploads"], commands["rescan"]
    assert kept["uploads"] and kept["catalog"] == again["uploads"] == "gs://uploads"
    assert (again["since"], again["output"]) == ("last", "gs://rescans/{date}")
    names = [one["beam_options"][0] for one in (commands["ingest"], kept, again)]
    assert len(set(names)) == 3 and all(name.startswith("--job_name=") for name in names)


def test_beam_knows_every_option(commands):
    given = list(commands["ingest"]["beam_options"])
    assert len(PipelineOptions(given).get_all_options(drop_default=True)) == len(given)


@pytest.mark.parametrize("job", ["ingest", "match", "rescan", "duplicates"])
def test_dataflow_translates_the_job(job, commands, tmp_path, monkeypatch):
    results, run = [], beam.Pipeline.run
    monkeypatch.setattr(beam.Pipeline, "run", lambda *a: results.append(run(*a)) or results[-1])
    monkeypatch.setattr(socket.socket, "connect", lambda *a: pytest.fail(f"connects: {a}"))
    monkeypatch.setattr(socket, "getaddrinfo", lambda *a, **_: pytest.fail(f"looks up: {a}"))
    offline = [
        "--dry_run=true",
        "--no_auth",
        "--experiments=disable_logging_submission_environment",
    ]
    options = {"beam_options": [*commands["ingest"]["beam_options"], *offline]}
    (source := tmp_path / "source").mkdir()
    (key := tmp_path / "key").write_bytes(b"a key of some length")
    add_simulated(catalog := tmp_path / "catalog", ["a"])
    with pytest.raises(EarmarkError, match="left no result"):
        if job == "ingest":
            ingest(source, tmp_path / "new", key_file=key, **options)
        elif job == "match":
            match(catalog, source, tmp_path / "out", **options)
        elif job == "rescan":
            with transaction(tmp_path / "uploads", "ingest", create=True) as opened:
                empty = SchemeIndex(index_of(catalog).identity)
                opened.commit(replace(opened.base, schemes=(empty,), uploads=True), {})
            rescan(catalog, tmp_path / "uploads", tmp_path / "out", **options)
        else:
            duplicates(catalog, **options)

    graph = results[-1].job.proto_pipeline
    (environment,) = graph.components.environments.values()
    assert b"/earmark-dataflow:0.3.0" in environment.payload
    # Dataflow fuses all that lies between two shuffles onto the worker that has the input.
    steps = [step for step in graph.components.transforms.values() if not step.subtransforms]
    makers = {output: step for step in steps for output in step.outputs.values()}
    working = [step for step in steps if step.unique_name.endswith("/Work")]
    assert len(working) >= 3
    for step in working:
        (given,) = step.inputs.values()
        assert makers[given].spec.urn == "beam:transform:group_by_key:v1"
