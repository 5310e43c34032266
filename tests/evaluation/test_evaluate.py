import json
import os
import shutil

import numpy as np
import pytest

from earmark.evaluation.attacks import ATTACKS, MP3_32
from earmark.evaluation.report.evaluate import Settings, Study, evaluate, report_paths, write_report
from earmark.evaluation.subject import RATE, Record, Subject, read_records
from earmark.hashing.schemes.registry import SCHEME_NAMES, SIZE_NAMES, load_scheme
from earmark.schemas.errors import InputError, UsageError
from support.command import run, run_json
from support.music import piece, write_wav

MARKUP = "<img src=x onerror=alert(1)>"
SECRET = "a secret of some length"


def records(count, seconds):
    return [Record(f"{seed}.wav", 0.0, piece(seed, seconds, RATE)) for seed in range(count)]


@pytest.fixture(scope="module")
def written(tmp_path_factory):
    folder = tmp_path_factory.mktemp("evaluate")
    for seed in range(3):
        write_wav(folder / "audio" / f"{seed} {MARKUP}.wav", piece(seed, 13, RATE), RATE)
    (folder / "audio" / f"{MARKUP}.mp3").write_text("not audio")
    (folder / "key").write_text(SECRET)
    [line] = run_json(
        *("evaluate", folder / "audio", folder / "report", "--key-file", folder / "key"),
        *("--scheme=contrast", "--scheme=haitsma", "--scheme=mclt-3"),
        *("--records=6", "--seconds=6", "--attacked=1", "--tokens=3"),
    )
    assert (line["records"], line["skipped"]) == (6, 1)
    return folder / "report"


def test_the_command_writes_every_experiment(written):
    report = json.loads((written / "report.json").read_text())
    assert list(report["schemes"]) == ["contrast", "haitsma", "mclt-3"]
    entry = report["schemes"]["haitsma"]
    attacks = {row["attack"]: row for row in entry["attacks"]}
    assert list(attacks) == [attack.name for attack in ATTACKS]
    assert attacks["up to 44.1 kHz"]["distance"]["mean"] < 0.01
    assert attacks["mp3 32 kbit/s"]["identified"] == attacks["delay 2%"]["accepted"] == 1
    assert entry["all_attacks"]["impostors"]["count"] == 4 * len(ATTACKS)
    assert entry["all_attacks"]["impostors"]["record_pairs"] == 4
    assert entry["all_attacks"]["detection_at_1_percent"] is None
    assert entry["identified_counts"]["of"] == len(ATTACKS)
    rates = {
        point["setting"]: point["distance"]["mean"] for point in entry["sweeps"]["MP3, kbit/s"]
    }
    assert rates[8] > rates[32] > rates[128]
    assert report["takes"]["simulated"]
    assert entry["all_attacks"]["impostors"]["mean"] == pytest.approx(0.5, abs=0.02)
    assert entry["identification"][-1]["original"]["right_record"] == 1
    scan = entry["broadcast"]
    assert scan["found_seconds"] == pytest.approx(scan["true_seconds"], abs=0.02)
    assert scan["replaceable_share"] == pytest.approx(0.6, abs=0.16)
    assert entry["key_independence"] is None
    assert report["schemes"]["contrast"]["key_independence"]["mean"] == pytest.approx(0.5, abs=0.02)
    repeated = report["content_key"]["attacks"][1]
    assert (repeated["attack"], repeated["first"], repeated["listed"]) == ("up to 44.1 kHz", 1, 1)
    for path in written.iterdir():
        assert SECRET not in path.read_text()


@pytest.mark.browser
def test_the_page_shows_its_plots_and_fetches_nothing(written):
    chromium = shutil.which("chromium") or shutil.which("chromium-browser")
    if not chromium and os.environ.get("EARMARK_REQUIRE_BROWSER") != "1":
        pytest.skip("no Chromium")
    from playwright.sync_api import sync_playwright

    with sync_playwright() as playwright:
        page = playwright.chromium.launch(executable_path=chromium).new_page()
        requests = []
        page.on("request", lambda request: requests.append(request.url))
        page.goto((written / "report.html").as_uri(), timeout=120_000)
        widths = page.locator("img").evaluate_all("all => all.map(one => one.naturalWidth)")
        text = page.text_content("body")
    assert len(widths) == 5
    assert min(widths) > 500
    assert f"{MARKUP}.mp3" in text
    assert [url for url in requests if not url.startswith("data:")] == [page.url]


def test_every_scheme_goes_through_every_experiment_on_short_records(tmp_path):
    names = [*SCHEME_NAMES, SIZE_NAMES[-1]]
    study = Study(names, Settings(3, 3, 1, 1), attacks=[MP3_32], sweeps={}, token_seconds=[0.1, 2])
    report = study.run(records(3, 3))
    for entry in report["schemes"].values():
        assert entry["all_attacks"]["genuine"]["max"] < entry["all_attacks"]["impostors"]["mean"]
    write_report({"audio": "caf\udce9", "skipped": [], **report}, tmp_path / "one.html")
    assert SIZE_NAMES[-1] in (tmp_path / "one.html").read_text("utf-8")
    assert list(json.loads((tmp_path / "one.json").read_text())["schemes"]) == names


def test_the_figures_depend_on_neither_threads_nor_other_schemes():
    def figures(names, workers):
        study = Study(names, Settings(3, 4, 2, 2), None, workers, attacks=ATTACKS[2:4], sweeps={})
        return {**study.run(records(3, 4))["schemes"]["ssc"], "times_real_time": None}

    assert figures(["ssc"], 1) == figures(["haitsma", "ssc"], 3)


@pytest.mark.parametrize("name", ["svd-mfcc", "haitsma"])
def test_the_nearest_record_is_that_of_an_exhaustive_search(name, tmp_path):
    subject = Subject(load_scheme(name), records(3, 3) + records(4, 4)[3:], tmp_path)
    for seed in range(4, 8):
        query = subject.query(piece(seed, 2, RATE))
        least = [min(subject.slide(r, one).min() for r in query.readings) for one in subject.hashes]
        found = subject.nearest(query, [np.arange(4), np.array([1, 2])])
        assert found == [np.argmin(least), 1 + np.argmin(least[1:3])]


def test_one_long_file_gives_records_that_do_not_overlap_and_are_not_silent(tmp_path):
    path = write_wav(tmp_path / "a.wav", np.pad(piece(1, 13, RATE), (0, 20 * RATE)), RATE)
    found, _ = read_records(str(path), 100, 4, np.random.default_rng(0))
    starts = sorted(record.start for record in found)
    assert len(starts) >= 3
    assert np.diff(starts) == pytest.approx(4, abs=0.002)
    assert starts[-1] < 13


def test_where_the_report_goes(tmp_path):
    assert report_paths(tmp_path) == (tmp_path / "report.json", tmp_path / "report.html")
    for name in ("r.html", "r.json"):
        assert report_paths(tmp_path / name) == (tmp_path / "r.json", tmp_path / "r.html")


def test_bad_input_is_refused_before_any_work(tmp_path):
    audio = write_wav(tmp_path / "a.wav", piece(1, 13, RATE), RATE)
    for options in ({"schemes": ["nope"]}, {"records": 1}, {"seconds": float("nan")}, {"seed": -1}):
        with pytest.raises(UsageError):
            evaluate(audio, tmp_path / "report", **options)
    with pytest.raises(InputError, match="cannot write the report"):
        evaluate(audio, audio / "report", seconds=4)
    assert "missing" in run("evaluate", tmp_path / "missing", tmp_path / "report", expect=1).stderr
    assert not (tmp_path / "report").exists()
