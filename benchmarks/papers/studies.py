"""The papers' experiments on held-out audio, for `python -m benchmarks.papers figures|drift`."""

from __future__ import annotations

import dataclasses
import json
import tempfile
from collections import Counter
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np

from benchmarks.material import corpus
from benchmarks.papers import material
from earmark.evaluation.attacks import BY_NAME, TABLE_ONE
from earmark.evaluation.experiments.verification import PAPER_SECONDS, draw_tokens
from earmark.evaluation.report.evaluate import Settings, Study, write_report
from earmark.evaluation.statistics import Json
from earmark.evaluation.subject import MUSIC, SPEECH, Record, Subject, cut_records, in_turn
from earmark.hashing.schemes.registry import SCHEME_NAMES, SIZE_NAMES, load_scheme

SERIES = ("lspe", "cpe", "svd-mfcc")
_UNKEYED = ("bmw", "haitsma", "quantile", "ssc")
_OTHERS = tuple(name for name in SCHEME_NAMES if name not in SERIES + _UNKEYED)
_HARSHER = {
    "crop 8%": "8% dropped in bits",
    "crop 10%": "10% dropped in bits",
    "noise, then denoise": "noise, then heavy denoise",
}
_CLIPS_AN_ATTACK = 15


def _records(kind: str, count: int, seconds: float, seed: int) -> list[Record]:
    rng = np.random.default_rng(seed)
    if kind == MUSIC:
        pool = material.music(corpus.HELD_OUT_MUSIC) | material.music(corpus.HELD_OUT_STRANGERS)
    else:
        pool = material.speech(corpus.HELD_OUT_SPEECH)
    names = rng.permutation(list(pool)).tolist()
    by_file = [cut_records(name, pool[name], count, seconds, rng) for name in names]
    return [dataclasses.replace(record, kind=kind) for record in in_turn(by_file)][:count]


def _studies(seed: int) -> Iterator[tuple[str, Study, list[Record]]]:
    """The periodicity paper's lengths for its schemes, and longer records for the others."""
    music, speech = _records(MUSIC, 650, 6, seed), _records(SPEECH, 300, 4, seed)
    short = {"attacks": TABLE_ONE, "sweeps": {}}
    mixed = Study(SERIES, Settings(950, 6, 16, 160, seed), **short, token_seconds=(1.5, 3))
    yield "mixed", mixed, list(in_turn([music, speech]))
    sizes = ("svd-mfcc", *SIZE_NAMES)
    settings = Settings(200, 6, 8, 20, seed)
    yield (
        "sizes",
        Study(sizes, settings, **short, token_seconds=(3,), impostor_pairs=5000),
        music[:200],
    )
    lengths = Study(
        SERIES,
        Settings(650, 6, 1, 40, seed),
        attacks=TABLE_ONE[:1],
        sweeps={},
        token_seconds=(1, 2, 5),
    )
    yield "lengths", lengths, music
    long = partial(Study, token_seconds=(3,), impostor_pairs=5000)
    yield "unkeyed", long(_UNKEYED, Settings(100, 10, 4, 4, seed)), _records(MUSIC, 100, 10, seed)
    yield (
        "music-16s",
        long(_OTHERS, Settings(140, 16, 10, 20, seed)),
        _records(MUSIC, 140, 16, seed),
    )


def figures(only: list[str], seed: int, reports: Path) -> None:
    for name, study, records in _studies(seed):
        if name in only or not only:
            report = study.run(records)
            write_report({"audio": name, "skipped": [], **report}, reports / name)
            for line in _headlines(report):
                print(json.dumps({"study": name, **line}), flush=True)


def _headlines(report: Json) -> Iterator[Json]:
    """The report itself has the intervals, the curves and each attack."""

    def right(row: Json) -> Json:
        return {kind: row[kind]["right_record_counts"] for kind in ("original", "attacked")}

    for scheme, entry in report["schemes"].items():
        yield {
            "scheme": scheme,
            "identified": entry["identified_counts"],
            "misidentified": entry["misidentified"],
            "equal_error_rate": (entry["all_attacks"] or {}).get("equal_error_rate"),
            "by_seconds": {row["seconds"]: right(row) for row in entry["identification"]},
            "by_database": {row["database"]: right(row) for row in entry["databases"]},
        }
    if keys := report["content_key"]:
        yield {"content_key": {name: keys[name] for name in ("all_attacks", "other_records")}}


def drift(name: str, seed: int) -> str:
    """Attacked 3 s clips given their own of 650 records: what the search adds, and the attacks."""
    records, right = _records(MUSIC, 650, 6, seed), Counter[tuple[bool, bool]]()
    everything, count = [np.arange(len(records))], _CLIPS_AN_ATTACK * len(TABLE_ONE)
    with tempfile.TemporaryDirectory() as folder:
        subject = Subject(load_scheme(name), records, Path(folder))
        for number in range(count):
            attack = TABLE_ONE[number % len(TABLE_ONE)]
            harsher = BY_NAME[_HARSHER.get(attack.name, attack.name)]
            for used in dict.fromkeys((attack, harsher)):
                rng = np.random.default_rng([seed, number])
                clip = draw_tokens(number, records[number], [PAPER_SECONDS[MUSIC]], rng, [used])[-1]
                query = subject.query(clip.samples)
                plain = subject.hash(clip.samples)  # empty if the clip is silent
                stored = dataclasses.replace(query, readings=[plain] if len(plain) else [])
                for searched, asked in ((False, stored), (True, query)):
                    found = subject.nearest(asked, everything) == [number]
                    right[True, searched] += found and used is harsher
                    right[False, searched] += found and used is attack
    cells = (right[harsh, searched] for harsh in (True, False) for searched in (False, True))
    return f"| `{name}` | {' | '.join(f'{hits}/{count} ({hits / count:.1%})' for hits in cells)} |"
