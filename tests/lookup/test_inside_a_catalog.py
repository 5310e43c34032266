"""Listing and pickling a catalog, and checking a policy against it."""

import copy
import pickle
import re
from pathlib import Path

import duckdb
import pytest

import earmark
from earmark.catalog.reader import CatalogReader
from earmark.lookup.filter.upload import unknown_names
from earmark.lookup.track_search import find_tracks
from support.catalogs import write_track
from support.encoding import encode
from support.music import RATE
from support.serving import ODD_ID, TRACKS, file_of, music
from support.station import broadcasting

DOCS = Path(__file__).parents[2] / "docs"


@pytest.fixture(scope="module")
def tagged(tmp_path_factory):
    """The manual's manifest, with a key. Its last row has only the file's tags."""
    home = tmp_path_factory.mktemp("manual")
    page = (DOCS / "data.md").read_text()
    manifest, policy = (
        re.search(f"(?s)```{kind}.*?\n(.*?)```", page)[1] for kind in ("csv", "toml")
    )
    lines = manifest.splitlines()
    for seed, line in enumerate(lines[1:]):
        write_track(home / "t.wav", seed).rename(_made(home / line.split(",")[0]))
    (home / "t.flac").write_bytes(
        encode("flac", music("jingle.wav", 0, 4), RATE, tags={"title": "T"})
    )
    (home / "tracks.csv").write_text("\n".join([*lines, "t.flac"]))
    (home / "policy.toml").write_text(policy)
    (home / "key").write_bytes(b"a secret that is long enough")
    earmark.ingest(home / "tracks.csv", home / "catalog", key_file=home / "key", workers=1)
    return home


def _made(path):
    path.parent.mkdir(parents=True, exist_ok=True)
    return path


def test_the_manuals_policy_column_decides(tagged):
    catalog = earmark.Catalog(tagged / "catalog", key=tagged / "key")
    policy = earmark.Policy.load(tagged / "policy.toml")
    assert unknown_names(policy, catalog.reader) == []
    uploads = (catalog.track(track).uri for track in ("00017", "00018"))
    reasons = [earmark.filter_upload(catalog, upload, policy).reason for upload in uploads]
    assert "says block" in reasons[0] and "says review" in reasons[1]


def test_the_manuals_line_gets_the_tracks_into_duckdb(tagged, monkeypatch):
    monkeypatch.chdir(tagged)
    (line,) = re.findall(
        r"^duckdb\.from_arrow.*(?=\.show)", (DOCS / "data.md").read_text(), re.MULTILINE
    )
    catalog = earmark.Catalog("catalog", key="key")
    titles = dict(eval(line, {"duckdb": duckdb, "catalog": catalog}).fetchall())
    assert titles == {
        "00017": "Morning, Again",
        "00018": "Evening",
        "music/album/03.flac": "Night",
        "t.flac": "T",
    }


def test_a_pickle_holds_a_reference_and_never_the_key(tagged, monkeypatch):
    monkeypatch.chdir(tagged)
    content = pickle.dumps(earmark.Catalog("catalog", key="key"))
    monkeypatch.chdir("/")
    assert len(content) < 1000 and b"a secret" not in content
    assert pickle.loads(content).identify(tagged / "t.flac").best.track == "t.flac"
    by_value = earmark.Catalog(tagged / "catalog", key=(tagged / "key").read_bytes())
    assert copy.copy(by_value).reader is by_value.reader
    with pytest.raises(earmark.UsageError, match="path or URL of the key"):
        pickle.dumps(by_value)


def test_a_pickle_stays_on_its_snapshot(own_copy):
    content = pickle.dumps(earmark.Catalog(own_copy))
    earmark.remove(own_copy, ["one.wav"])
    catalog = pickle.loads(content)
    assert catalog.tracks()["id"].to_pylist() == sorted(TRACKS)
    assert len(catalog.refreshed().tracks()) == len(TRACKS) - 1


def test_a_catalog_of_the_first_release_and_an_emptied_one_are_listed(own_copy):
    from earmark.catalog.listing import all_takedowns, all_tracks

    reader = CatalogReader.open(Path(__file__).parents[1] / "catalog/format-1/catalog")
    assert len(all_tracks(reader)) == reader.snapshot.rows("tracks") > 0
    assert all_takedowns(reader)["reason"].null_count == reader.snapshot.rows("removals")
    earmark.remove(own_copy, TRACKS)
    assert earmark.Catalog(own_copy).tracks().select(["id"]).to_pylist() == []


@pytest.mark.parametrize(
    ("texts", "source", "metadata", "ids"),
    [
        (["THREE", "promo"], None, [], ["promo/three.wav"]),
        (["zoe\u0308"], None, [], ["one.wav"]),
        (["100% #"], None, [], [ODD_ID]),
        (["tracks.csv"], "tracks.csv", [], sorted(TRACKS)),
        ([], "other", [], []),
        ([], None, [("licence", "cc0")], [ODD_ID]),
        ([], None, [("licence", "cc")], []),
    ],
)
def test_searching(catalog, location, monkeypatch, texts, source, metadata, ids):
    monkeypatch.chdir(location.parent)
    assert [row[0] for row in find_tracks(catalog.reader, texts, source, metadata)] == ids


def test_a_policy_that_names_what_is_not_there_warns_once(catalog, caplog):
    rule = {"metadata": {"LICENCE": "x", "license": "CC0"}, "tracks": ["on.wav"], "action": "allow"}
    allow = {"tracks": ["one.wav"], "prefixes": ["promo/", "Promo/"]}
    for _ in range(2):
        earmark.filter_upload(catalog, b"", earmark.Policy(allow=allow, rules=[rule]))
    assert caplog.messages == [
        f"the policy names the {name}, which the catalog lacks"
        for name in ("track 'on.wav'", "id prefix 'Promo/'", "metadata key 'license'")
    ]


def test_a_hash_as_json_is_a_query_and_other_objects_are_errors(catalog):
    document = earmark.hash_audio(file_of(music("one.wav", 3, 5)))
    record = document.to_json()
    assert catalog.identify(record).best.track == "one.wav"
    assert earmark.filter_upload(catalog, record) == earmark.filter_upload(catalog, document)
    for wrong in ({**record, "frames": 1}, {"a": object()}, None, [0.5], 3):
        with pytest.raises(earmark.EarmarkError):
            catalog.identify(wrong)


def test_the_library_fetches_no_http_url(catalog):
    with broadcasting() as station:
        with pytest.raises(earmark.AudioError, match="not fetched"):
            catalog.identify(f"{station.url}/a.mp3")
        assert station.requests == []
