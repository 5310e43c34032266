"""What a cluster is handed, and what it hands back."""

import os
import socket
from collections import Counter

import pytest
from apache_beam.internal import pickler
from apache_beam.internal.cloudpickle import cloudpickle

from earmark.catalog.format import tier
from earmark.lookup.searcher import Catalog
from earmark.pipelines.index.pipeline import reindex
from earmark.pipelines.ingest.pipeline import ingest
from earmark.pipelines.runtime import runner
from earmark.pipelines.runtime.beam_import import beam
from earmark.schemas.errors import CatalogError, InputError, WrongKeyError
from support.catalogs import files_of, searchable, write_source
from support.nights import NAMES, counts

SECRET = b"a secret that must not travel"


@pytest.fixture
def runs(monkeypatch):
    """Each pipeline that was run, with its result."""
    seen, real = [], beam.Pipeline.run

    def run(pipeline, *arguments, **options):
        result = real(pipeline, *arguments, **options)
        seen.append((pipeline, result))
        return result

    monkeypatch.setattr(beam.Pipeline, "run", run)
    return seen


def test_the_cluster_path_gives_the_same_catalog(first_night, decoded, tmp_path, runs, monkeypatch):
    # Beam's in-memory runner stands in; steps then share nothing with the driver but the stores.
    monkeypatch.setattr(runner, "_LOCAL_RUNNERS", set())
    monkeypatch.setattr(tier, "RANGE_FRAMES", 100)
    options = {
        "beam_options": [
            "--runner=apache_beam.runners.portability.fn_api_runner.FnApiRunner",
            "--job_name=nightly",
        ],
        "source_name": "s",
    }
    catalog = tmp_path / "catalog"
    assert counts(ingest(first_night.source, catalog, **options)) == {"added": 4}
    assert searchable(catalog) == searchable(first_night.catalog)
    assert len(files_of(catalog)) == 7  # two of them the tier's

    pipeline, result = runs[-1]
    assert pipeline.options.get_all_options()["job_name"] == "nightly"
    counters = Counter()
    for counter in result.metrics().query()["counters"]:
        counters[counter.key.metric.name] += counter.committed
    assert [counters[name] for name in ("listed", "added", "shards_built")] == [4, 4, 1]
    assert counters["tiers_built"] == 1
    steps = pipeline.to_runner_api().components.transforms.values()
    # Dask is silently wrong on a graph that forks.
    primitives = [
        step
        for step in steps
        if not step.subtransforms and set(step.outputs.values()) - set(step.inputs.values())
    ]
    uses = Counter(name for step in primitives for name in step.inputs.values())
    made = [name for step in primitives for name in step.outputs.values()]
    assert sorted(uses[name] for name in made) == [0] + [1] * (len(primitives) - 1)

    (empty := tmp_path / "empty").mkdir()
    with pytest.raises(CatalogError, match=r"^\S+: --prune would drop 4"):
        ingest(empty, catalog, prune=True, **options)


def test_a_local_run_opens_no_port_whatever_the_options(first_night, decoded, monkeypatch):
    import grpc

    monkeypatch.delattr(grpc, "server")
    monkeypatch.setattr(socket.socket, "bind", None)
    monkeypatch.setattr(socket.socket, "connect", None)
    options = ["--runner=DirectRunner", "--direct_running_mode=multi_processing"]
    assert first_night.ingest(beam_options=options).unchanged == 4
    assert runner.Execution.of(None, ["--direct_num_workers=3"]).workers == 3
    assert runner.Execution.of().workers == runner.usable_cores()


def test_a_key_travels_by_reference_and_is_checked(first_night, decoded, tmp_path, monkeypatch):
    graphs, real = [], pickler.dumps
    monkeypatch.setattr(pickler, "dumps", lambda *a, **k: graphs.append(a[0]) or real(*a, **k))
    source, catalog = write_source(tmp_path / "source", NAMES[:1]), tmp_path / "catalog"
    (key := tmp_path / "key").write_bytes(SECRET)
    (other := tmp_path / "other").write_bytes(b"some other key")
    ingest(source, catalog, key_file=key)
    graph = b"".join(map(cloudpickle.dumps, graphs))
    assert bytes(key) in graph and SECRET not in graph
    assert not any(SECRET in (catalog / name).read_bytes() for name in files_of(catalog))
    keyed = searchable(catalog)
    assert keyed["a.wav"] != searchable(first_night.catalog)["a.wav"]

    with pytest.raises(WrongKeyError, match="--key-file"):
        ingest(source, catalog)
    with pytest.raises(WrongKeyError, match="another key"):
        ingest(source, catalog, key_file=other)
    key.unlink()
    with pytest.raises(InputError, match="cannot read the key"):
        ingest(source, catalog, key_file=key)
    assert reindex(catalog).shards_built == 1
    assert searchable(catalog) == keyed


def test_a_key_may_come_through_a_pipe(first_night, decoded, tmp_path):
    readable, writable = os.pipe()
    os.write(writable, SECRET)
    os.close(writable)
    assert ingest(first_night.source, tmp_path, key_file=f"/dev/fd/{readable}").added == 4
    os.close(readable)
    query = first_night.source / "a.wav"
    assert Catalog(tmp_path, key=SECRET).identify(query).matches[0].track == "a.wav"
