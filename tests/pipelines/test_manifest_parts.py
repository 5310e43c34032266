"""Manifests that are folders of parts."""

import apache_beam as beam
import duckdb
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from apache_beam.runners.portability.fn_api_runner import FnApiRunner

from earmark.pipelines.ingest.pipeline import ingest
from earmark.pipelines.sources.manifest import read_manifest
from earmark.pipelines.sources.source import Source
from earmark.schemas.errors import InputError
from support.catalogs import track_rows
from support.nights import NAMES, counts

ROWS = [{"uri": f"source/{name}", "id": str(number)} for number, name in enumerate(NAMES)]


def write(folder, files):
    for name, content in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        if isinstance(content, str):
            (folder / name).write_text(content)
        else:
            pq.write_table(pa.Table.from_pylist(content), folder / name)
    return folder


def rows_in(folder):
    source = Source.at(folder)
    assert source.kind == "manifest"
    rows = (row for batch in read_manifest(folder, parts=source.parts) for row in batch.to_pylist())
    return {row["id"]: (row["uri"], dict(row["metadata"])) for row in rows}


def test_what_spark_writes_is_ingested(night, tmp_path):
    parts = {
        "_SUCCESS": "",
        "._SUCCESS.crc": "crc",
        ".part-00000-1f.c000.snappy.parquet.crc": "crc",
        "part-00000-1f.c000.snappy.parquet": ROWS[:3],
        "part-00001-1f.c000.snappy.parquet": ROWS[3:],
    }
    report = ingest(write(tmp_path / "tracks.parquet", parts), tmp_path / "new")
    assert counts(report) == {"added": 4}
    assert track_rows(tmp_path / "new")["3"]["uri"] == str(night.source / NAMES[3])


@pytest.mark.parametrize("suffix", ["", ".parquet"])
def test_what_beam_writes_is_read_only_if_it_is_whole(tmp_path, suffix):
    schema, folder = pa.schema({"uri": pa.string(), "id": pa.string()}), tmp_path / "out"
    with beam.Pipeline(FnApiRunner()) as pipeline:
        sink = beam.io.WriteToParquet(f"{folder}/t", schema, num_shards=5, file_name_suffix=suffix)
        _ = pipeline | beam.Create(ROWS) | sink
    write(folder, {"beam-temp-t-1a2b/3c.t.parquet": ROWS})
    assert rows_in(folder) == {row["id"]: (f"{tmp_path}/{row['uri']}", {}) for row in ROWS}
    (folder / f"t-00002-of-00005{suffix}").unlink()
    with pytest.raises(InputError, match="out: the part t-00002-of-00005 is missing"):
        Source.at(folder)


def test_the_folders_of_a_partitioned_table_are_columns(tmp_path):
    rows = "VALUES ('/a.wav', 1, 'Blue/Note'), ('/b.wav', 2, NULL)"
    with duckdb.connect(config={"autoinstall_known_extensions": False}) as database:
        table = f"SELECT * FROM ({rows}) t(uri, id, label)"
        database.execute(f"COPY ({table}) TO '{tmp_path}/out' (FORMAT parquet, PARTITION_BY label)")
    assert rows_in(tmp_path / "out") == {
        "1": ("/a.wav", {"label": "Blue/Note"}),
        "2": ("/b.wav", {}),
    }


def test_parts_may_be_text(tmp_path):
    parts = {"part-00000-1f.csv": "uri,id\n/a.wav,1\n", "part-00001-1f.csv": "", "_SUCCESS": ""}
    assert rows_in(write(tmp_path, parts)) == {"1": ("/a.wav", {})}


@pytest.mark.parametrize(
    ("other", "message"),
    [
        ({"b.parquet": ROWS[::-1]}, "'0' is on rows 1 of a.parquet and 4 of b.parquet"),
        ({"b.parquet": ""}, r"b\.parquet: not readable as Parquet"),
        ({"b.parquet": [{"path": "x"}]}, r"b\.parquet: no column is named uri"),
        ({"_temporary/0/part-00001.parquet": ROWS}, "has not finished"),
        ({"_delta_log/0.json": "{}"}, "a Delta table"),
    ],
)
def test_errors_name_the_part(tmp_path, other, message):
    with pytest.raises(InputError, match=message):
        rows_in(write(tmp_path, {"a.parquet": ROWS, **other}))


@pytest.mark.parametrize("audio", ["deep/er/x.mp3", "_incoming/x", "x-00000-of-00001.wav"])
def test_a_folder_with_audio_is_no_manifest(tmp_path, audio):
    assert Source.at(write(tmp_path, {"a.parquet": ROWS, audio: "x"})).kind == "folder"
