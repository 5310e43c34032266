import csv
import datetime
import gzip
import io
import json

import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from hypothesis import given
from hypothesis import strategies as st

from earmark.pipelines.sources import manifest
from earmark.pipelines.sources.manifest import is_manifest, read_manifest
from earmark.schemas.errors import InputError, NotFoundError, StoreError, UsageError
from earmark.storage.locations import locate, open_store
from earmark.storage.store import text_to_name
from support.emulators import ALWAYS, gcs_emulator

RECORDS = [
    {"uri": "a/01.flac", "id": "007", "title": "Jóga, live", "ISRC": "0012"},
    {"uri": "02 #1 100%.mp3", "id": None, "title": "NA", "ISRC": None},
]
CSV = 'uri,id,title,ISRC\na/01.flac,007,"Jóga, live",0012\n02 #1 100%.mp3,,NA,\n'
JSON_LINES = "".join(json.dumps(record) + "\n" for record in RECORDS)


def expected(folder):
    return [
        ("007", f"{folder}/a/01.flac", {"title": "Jóga, live", "ISRC": "0012"}),
        ("02 #1 100%.mp3", f"{folder}/02 #1 100%.mp3", {"title": "NA"}),
    ]


def parquet(table):
    sink = io.BytesIO()
    pq.write_table(table, sink)
    return sink.getvalue()


def rows_at(location, **options):
    return [
        (row["id"], row["uri"], dict(row["metadata"]))
        for batch in read_manifest(location, **options)
        for row in batch.to_pylist()
    ]


def rows_of(folder, name, content, **options):
    (folder / name).write_bytes(content.encode() if isinstance(content, str) else content)
    return rows_at(folder / name, **options)


SAVED_FORMS = {
    "plain.csv": CSV,
    "mark.CSV": CSV.encode("utf-8-sig"),
    "windows.csv": CSV.replace("\n", "\r\n") + "\x1a",
    "old-mac.csv": CSV.replace("\n", "\r").rstrip(),
    "unicode.txt": CSV.replace(",", "\t").replace("\t live", ", live").encode("utf-16"),
    "unmarked.csv": CSV.encode("utf-16-be"),
    "semicolons.csv": "sep=;\n" + CSV.replace(",", ";").replace('"Jóga; live"', "Jóga, live"),
    "titled.csv": "Our catalog,,,\n,,,\n" + CSV + ",,,\n\n",
    "padded.csv": CSV.replace("uri,id", " URI , Id").replace(",007,", ", 007\xa0, "),
    "spare-columns.csv": "".join(f",{line},,\n" for line in CSV.splitlines()),
    "fixed-width.csv": CSV.replace("007", "007\0\0"),
    "formula.csv": CSV.replace("007", '="007"'),
    "joined.csv": CSV.replace("\n02", "\n\ufeffuri,id,title,ISRC\n02"),
    "packed.csv.gz": gzip.compress(CSV.encode()),
    "plain.jsonl": JSON_LINES,
    "windows.ndjson": (JSON_LINES + "\n").replace("\n", "\r\n").encode("utf-16"),
    "plain.parquet": parquet(pa.Table.from_pylist(RECORDS)),
}


@pytest.mark.parametrize("name", SAVED_FORMS)
def test_every_way_of_saving_gives_the_same_rows(tmp_path, name):
    assert is_manifest(name)
    assert rows_of(tmp_path, name, SAVED_FORMS[name]) == expected(tmp_path)


def test_folders_and_audio_are_not_manifests(tmp_path):
    (tmp_path / "odd.csv").mkdir()
    for location in (tmp_path / "odd.csv", "gs://bucket/odd.csv/", "gs://bucket", "a.mp3"):
        assert not is_manifest(location)


def test_a_code_page_is_asked_for_and_not_guessed(tmp_path):
    saved = CSV.encode("cp1252")
    with pytest.raises(InputError, match=r"m.csv: line 2 is not UTF-8.*J\\xf3ga.*cp1252"):
        rows_of(tmp_path, "m.csv", saved)
    assert rows_of(tmp_path, "m.csv", saved, encoding="cp1252") == expected(tmp_path)
    with pytest.raises(UsageError, match="klingon"):
        rows_of(tmp_path, "m.csv", saved, encoding="klingon")


def test_a_lone_column_may_hold_commas(tmp_path):
    rows = rows_of(tmp_path, "m.csv", 'uri\na, b.mp3\n"c, d;.mp3"\n')
    assert [row[0] for row in rows] == ["a, b.mp3", "c, d;.mp3"]


def test_a_header_alone_is_an_empty_manifest(tmp_path):
    assert rows_of(tmp_path, "m.csv", "uri,id\n") == []


def test_values_of_other_types_become_text(tmp_path):
    line = '{"uri": "a", "id": 12345678901234567890, "gain": 1.50, "live": true, "n": [1, "é"]}'
    assert rows_of(tmp_path, "m.jsonl", line) == [
        ("12345678901234567890", f"{tmp_path}/a", {"gain": "1.50", "live": "true", "n": '[1, "é"]'})
    ]
    table = pa.table(
        {
            "URI": pa.array(["a", "b"]).dictionary_encode(),
            "id": [7.0, float("nan")],
            "day": [datetime.date(2001, 2, 3), None],
            "__index_level_0__": [5, 6],
        }
    )
    assert rows_of(tmp_path, "m.parquet", parquet(table)) == [
        ("7", f"{tmp_path}/a", {"day": "2001-02-03"}),
        ("b", f"{tmp_path}/b", {}),
    ]


def test_uris_resolve_against_the_manifests_folder(tmp_path, monkeypatch):
    (tmp_path / "lists").mkdir()
    monkeypatch.chdir(tmp_path)
    resolved = {
        "./a.mp3": f"{tmp_path}/lists/a.mp3",
        "../b.mp3": f"{tmp_path}/b.mp3",
        "Op. 1: c%20.mp3": f"{tmp_path}/lists/Op. 1: c%20.mp3",
        "/d.mp3": "/d.mp3",
        "file:///e%20f/g%23.mp3": "/e f/g#.mp3",
        "s3://bucket/h//i%20.mp3": "s3://bucket/h//i%20.mp3",
    }
    (tmp_path / "lists/m.csv").write_text("\n".join(["uri", *resolved]))
    assert {row[0]: row[1] for row in rows_at("lists/m.csv")} == resolved


def test_names_that_are_not_utf8_can_be_reached(tmp_path):
    folder = tmp_path / "d\udce9j\udce0"
    open_store(folder).write("caf\udce9.mp3", b"audio")
    for name, content in [
        ("m.csv", "uri\ncaf\\xe9.mp3"),
        ("m.jsonl", json.dumps({"uri": "caf\udce9.mp3"})),
    ]:
        [(track_id, uri, _)] = rows_of(folder, name, content)
        store, found = locate(text_to_name(uri))
        assert (track_id, store.read(found)) == ("caf\\xe9.mp3", b"audio")


def test_a_manifest_in_a_bucket():
    with gcs_emulator() as service:
        store = open_store(service.new_bucket())
        for name in ("plain.csv", "plain.jsonl", "plain.parquet"):
            content = SAVED_FORMS[name]
            store.write(f"lists/{name}", content.encode() if isinstance(content, str) else content)
            assert rows_at(store.url_of(f"lists/{name}")) == expected(store.url_of("lists"))
        store.write("lists/up.csv", b"uri\n../a.mp3")
        assert rows_at(store.url_of("lists/up.csv"))[0][1] == store.url_of("a.mp3")
        store.write("out.csv", b"uri\n../a.mp3")
        with pytest.raises(InputError, match=r"row 2.*out of the bucket"):
            rows_at(store.url_of("out.csv"))
        with pytest.raises(NotFoundError, match=r"absent\.csv"):
            rows_at(store.url_of("absent.csv"))
        service.fail(503, times=ALWAYS)
        with pytest.raises(StoreError, match="503"):
            rows_at(store.url_of("lists/plain.parquet"))


@pytest.mark.parametrize("batch_rows", [2, 5, 100])
def test_a_repeated_id_names_its_rows(tmp_path, monkeypatch, batch_rows):
    monkeypatch.setattr(manifest, "_BATCH_ROWS", batch_rows)
    content = 'Title\nid,uri,note\n07,a,"two\nlines"\n7,b\n\n07,c\n,d\n,d\n'
    with pytest.raises(InputError, match="'07' is on rows 3 and 6; the id 'd' is on rows 7 and 8"):
        rows_of(tmp_path, "m.csv", content)


def test_many_repeats_make_a_short_message(tmp_path):
    content = "uri\n" + "".join(f"{number % 50}\n" for number in range(1000))
    with pytest.raises(InputError, match=r"202 and 15 more.*45 more ids repeat$"):
        rows_of(tmp_path, "m.csv", content)


BAD_FORMS = {
    "empty.csv": ("", "empty"),
    "empty.jsonl": ("\n", "empty"),
    "no-uri.csv": ("path,id\na,1", "column named uri.*path,id"),
    "blank-uri.csv": ("uri,id\na,1\n,2", "row 3 has no uri"),
    "twice.csv": ("uri,URI\na,b", "2 columns are named 'uri'"),
    "wide.csv": ("uri,title\na,b,c", "row 2 has 3 cells"),
    "unclosed.csv": ('uri,title\na,"b\nc,d\n', "row 2.*quote"),
    "rounded.csv": ("uri,id\na,6.02547E+11", "row 2.*rounded"),
    "totals.csv": ("uri,price\na,1\nTotal,1", "row 3.*totals"),
    "scheme.csv": ("uri\nftp://localhost/a.mp3", "row 2.*not supported"),
    "folder.csv": ("uri\ngs://bucket", "row 2.*folder"),
    "long.csv": ("uri\n" + "a" * 2**21, "line 2 is over"),
    "cut.csv": (CSV.encode("utf-16")[:-1], "cut short"),
    "cut.csv.gz": (gzip.compress(CSV.encode())[:-9], "gzip"),
    "book.xlsx": (b"PK\x03\x04\x14\x00", "CSV UTF-8"),
    "cut.jsonl": (JSON_LINES[:-5], "row 2: expected one JSON object"),
    "array.json": (json.dumps(RECORDS), "row 1: expected one JSON object"),
    "deep.jsonl": ("[" * 100_000, "row 1"),
    "nul.jsonl": ('{"uri": "a\\u0000"}', "row 1.*NUL"),
    "half.jsonl": ('{"uri": "\\ud83c"}', "row 1.*surrogate"),
    "text.parquet": (CSV, "not readable as Parquet"),
    "no-uri.parquet": (parquet(pa.table({"path": ["a"]})), "named uri; there are path"),
}


@pytest.mark.parametrize("name", BAD_FORMS)
def test_a_bad_manifest_is_named_with_the_cause(tmp_path, name):
    content, cause = BAD_FORMS[name]
    with pytest.raises(InputError, match=f"{name}: .*{cause}"):
        rows_of(tmp_path, name, content)


@given(st.lists(st.text('0a,;|\t"\r\n é戦').map(str.strip).filter(bool)), st.sampled_from(",;\t|"))
def test_cells_survive_any_delimiter(tmp_path_factory, titles, delimiter):
    text = io.StringIO()
    csv.writer(text, delimiter=delimiter).writerows([("uri", "title"), *enumerate(titles)])
    rows = rows_of(tmp_path_factory.getbasetemp(), "cells.csv", text.getvalue())
    assert [metadata["title"] for _, _, metadata in rows] == titles
