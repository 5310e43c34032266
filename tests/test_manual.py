"""The manual's examples run, and its references name all that there is."""

import dataclasses
import inspect
import os
import re
import shlex
import shutil
import subprocess
import sys
from contextlib import ExitStack
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import earmark
from earmark.cli.main import _COMMANDS
from earmark.schemas import reports
from support.command import run
from support.encoding import encode
from support.infra import TOP, command_named, parse_command
from support.music import RATE, excerpt, piece
from support.serving import serving
from support.surface import public_names

PAGES = {path.name: path for path in (TOP / "README.md", *sorted(TOP.glob("docs/*.md")))}
BLOCK = re.compile(r"^```(\w+)(?: file=(\S+))?\n(.*?)^```", re.DOTALL | re.MULTILINE)
SETTING_UP = "make ", ". .venv/"
# What each page's examples have to print, in order. Those of format.md run on the frozen catalogs.
PRINTED = {
    "README.md": ["3 added", "album/01.flac", "BLOCK", '"decision": "block"', "album/01.flac 5."],
    "operator.md": ['"unchanged": 3', "last run", "notice 114", "album/01.flac"],
    "upgrading.md": ["3 unchanged"] * 3,
    "backend.md": [
        '"decision": "block"',
        "block album/01.flac",
        '"kept": "upload-1001"',
        "[('upload-1001', 'new.flac')]",
        "1 removed",
        '"decision": "block"',
    ],
    "disputes.md": [
        *("show.mp3: REVIEW", "show.mp3: ALLOW", "rule 1 says allow", "show.mp3: BLOCK"),
        *("album/03.flac", "sampler.flac", "03.flac: ALLOW", "sampler.flac: BLOCK"),
        *("1 removed", "3 removed"),
    ],
    "data.md": ["3 added", "Morning, Again", "1 added, 0 rejected"],
    "commands.md": ["album/02.flac", "excerpt"],
    "python.md": ["album/01.flac 5.", "1 0 True"],
    "schemes.md": ["3 added", "album/01.flac"],
}


def text(page):
    return PAGES[page].read_text(encoding="utf-8")


def blocks(page, *languages):
    return [block for block in BLOCK.findall(text(page)) if block[0] in languages]


def options_of(name):
    parameters = command_named(name).params
    return {flag for one in parameters for flag in one.opts if flag.startswith("--")}


@pytest.fixture(scope="module")
def reader_home(tmp_path_factory):
    """The files that the examples speak of."""
    home = tmp_path_factory.mktemp("reader")
    files = {f"music/album/0{n}.flac": encode("flac", piece(n, 20), RATE) for n in (1, 2, 3)}
    files["clip.mp3"] = encode("mp3", excerpt(1, 5.5, 8, 20), RATE)
    show = np.concatenate([piece(9, 20), excerpt(2, 2, 9, 20)])
    files |= {"uploads/copy.mp3": files["clip.mp3"], "uploads/show.mp3": encode("mp3", show, RATE)}
    files["tonight/new.flac"] = encode("flac", piece(4, 20), RATE)
    files["leak.mp3"] = encode("mp3", excerpt(4, 3, 12, 20), RATE)
    sampler = np.concatenate([piece(5, 8), excerpt(3, 4, 12, 20), piece(6, 12)])
    files["remixes/sampler.flac"] = encode("flac", sampler, RATE)
    for name, content in files.items():
        (home / name).parent.mkdir(parents=True, exist_ok=True)
        (home / name).write_bytes(content)
    release = {"path": "music/album/01.flac", "isrc": "A", "title": "Morning", "licensed": True}
    pq.write_table(pa.Table.from_pylist([release]), home / "releases.parquet")
    return home


def printed_by(command, **options):
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    environment = {**os.environ, "PATH": path, "no_proxy": "127.0.0.1"}
    done = subprocess.run(
        command, env=environment, capture_output=True, text=True, check=False, **options
    )
    assert done.returncode == 0, f"{command}\n{done.stderr}"
    return done.stdout


def run_examples(page, services):
    """In order, as a reader types them. Only the service's port is another."""
    url, program = None, ""
    for language, file, body in BLOCK.findall(text(page)):
        if file:
            Path(file).write_text(body, encoding="utf-8")
        elif language == "python":
            program += body
            yield printed_by([sys.executable, "-c", program])
            program = "".join(re.findall(r"^import .*\n", program, re.MULTILINE))
        for line in body.splitlines() if language == "sh" else ():
            if line.startswith("earmark serve"):
                catalog, *options, ampersand = shlex.split(line, comments=True)[2:]
                assert ampersand == "&"
                url = services.enter_context(serving(Path(catalog), *options)).url.rstrip("/")
            elif line.startswith("earmark ") and page != "README.md" and not set(line) & set("|>"):
                yield run(*shlex.split(line, comments=True)[1:]).stdout
            elif not line.startswith(SETTING_UP):
                yield printed_by(line.replace("http://127.0.0.1:8000", f"{url}"), shell=True)


@pytest.mark.parametrize("page", PRINTED)
def test_the_examples_run(page, reader_home, tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(reader_home, tmp_path / "home"))
    if page != "README.md":
        earmark.ingest("music", "catalog", workers=1)
    with ExitStack() as services:
        output = left = "".join(run_examples(page, services))
    for expected in PRINTED[page]:
        assert expected in left, output
        left = left.partition(expected)[2]
    if page == "README.md":  # It is typed in the checkout, where `catalog` is source code.
        sources = {path.parent.name for path in TOP.glob("*/__init__.py")}
        assert "catalog" in sources and not sources & set(os.listdir())


def test_no_pages_examples_are_left_out():
    assert {page for page in PAGES if blocks(page, "sh", "python")} == {*PRINTED, "format.md"}


def test_the_commands_that_cannot_run_here_parse():
    shown = "".join(body for page in PAGES for _, _, body in blocks(page, "console"))
    commands = re.findall(r"^\$ earmark (.+)$", shown.replace("\\\n", ""), re.MULTILINE)
    assert len(commands) >= 6 and all(parse_command(shlex.split(line)) for line in commands)


def test_the_synopsis_has_every_command_and_option():
    [(_, _, synopsis)] = blocks("commands.md", "text")
    lines = synopsis.replace("\n    ", " ").splitlines()
    listed = {line.split()[0]: set(re.findall(r"--[\w-]+", line)) for line in lines}
    assert listed == {name: options_of(name) - {"--json"} for name in _COMMANDS}


def test_keywords_differ_from_options_only_as_the_page_says():
    jobs = (
        "ingest match rescan duplicates evaluate status rejects verify remove rollback reindex "
        "compact gc"
    )
    only_options, only_keywords = set(), set()
    for name in jobs.split():
        options = {flag[2:].replace("-", "_") for flag in options_of(name)}
        parameters = inspect.signature(getattr(earmark, name)).parameters.values()
        keywords = {one.name for one in parameters if one.kind == one.KEYWORD_ONLY}
        only_options |= options - keywords
        only_keywords |= keywords - options
    assert only_options == {"json", "history", "restore", "scheme", "key_file"}
    assert only_keywords == {"schemes", "key", "beam_options", "limits", "progress"}


def test_the_python_reference_has_every_public_name():
    names = [name.rpartition(".")[2] for name in public_names()]
    assert [name for name in names if not re.search(rf"`{name}\b", text("python.md"))] == []


def test_the_command_reference_has_every_field_of_the_json():
    answers = (
        earmark.Match,
        earmark.Identification,
        earmark.MatchReport,
        earmark.RescanReport,
        earmark.Airing,
    )
    kinds = [*answers, *filter(dataclasses.is_dataclass, vars(reports).values())]
    fields = {field.name for kind in kinds for field in dataclasses.fields(kind)}
    assert fields - set(re.findall(r'[`"](\w+)[`"]', text("commands.md"))) == set()


def test_the_http_reference_has_every_route_and_metric(reader_home, tmp_path):
    earmark.ingest(reader_home / "clip.mp3", tmp_path / "catalog", workers=1)
    with serving(tmp_path / "catalog") as service:
        routes = list(service.client.get("/openapi.json").json()["paths"])
        exposed = service.client.get("/metrics").text
    metrics = re.findall(r"^# TYPE earmark_(\w+)(?<!_created) ", exposed, re.MULTILINE)
    page = text("http.md").replace("{id}", "{track}")
    assert routes and [route for route in routes if f" {route}`" not in page] == []
    assert metrics and [name for name in metrics if not re.search(f"`{name}[`{{]", page)] == []


@pytest.mark.parametrize("page", PAGES)
def test_links_lead_somewhere(page):
    for target in re.findall(r"\]\((?!https?:)([^)]+)\)", text(page)):
        file, _, anchor = target.partition("#")
        path = PAGES[page].parent / file if file else PAGES[page]
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text(encoding="utf-8"), re.MULTILINE)
            anchors = [re.sub(r"[^\w -]", "", one.lower()).replace(" ", "-") for one in headings]
            assert anchor in anchors, target
