"""`evaluate`: every experiment for the chosen schemes, as one report."""

from __future__ import annotations

import json
import os
import tempfile
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import TypeVar

import numpy as np
from numpy.random import Generator

from earmark.evaluation import experiments
from earmark.evaluation.attacks import ATTACKS, Attack
from earmark.evaluation.experiments import Broadcast, Token
from earmark.evaluation.records import RATE, SHORTEST_SECONDS, Record, read_records
from earmark.evaluation.report.page import render_page
from earmark.evaluation.statistics import Json, rounded
from earmark.evaluation.subject import Subject
from earmark.evaluation.verification import Trial, attacked_trial, impostor_pairs, verification
from earmark.hashing.keys import Key
from earmark.hashing.schemes.registry import SCHEME_NAMES, SIZE_NAMES, load_scheme
from earmark.lookup.keys import KeySource, load_key
from earmark.schemas.errors import InputError, UsageError

REPORT_FORMAT = 1
MAX_RECORDS = 5000
MAX_SECONDS = 60
MAX_TOTAL_SECONDS = 5 * 3600
"""All records are held in memory."""
_IMPOSTOR_PAIRS = 20_000

_Item = TypeVar("_Item")
_Result = TypeVar("_Result")


@dataclass(frozen=True)
class Settings:
    records: int = 100
    seconds: float = 16
    attacked: int = 12
    tokens: int = 40
    seed: int = 0

    def __post_init__(self) -> None:
        if not 2 <= self.records <= MAX_RECORDS:
            raise UsageError(f"records must be from 2 to {MAX_RECORDS}, not {self.records}")
        if not SHORTEST_SECONDS <= self.seconds <= MAX_SECONDS:
            raise UsageError(f"a record lasts {SHORTEST_SECONDS} to {MAX_SECONDS} seconds")
        if self.records * self.seconds > MAX_TOTAL_SECONDS:
            raise UsageError(f"the records may add up to {MAX_TOTAL_SECONDS // 3600} hours at most")
        if not (1 <= self.attacked <= MAX_RECORDS and 1 <= self.tokens <= MAX_RECORDS):
            raise UsageError(f"attacked and tokens must be from 1 to {MAX_RECORDS}")
        if self.seed < 0:
            raise UsageError("a seed cannot be negative")


def evaluate(
    audio: str | os.PathLike[str],
    report: str | os.PathLike[str],
    *,
    schemes: Sequence[str] = (),
    key: KeySource | None = None,
    records: int = Settings.records,
    seconds: float = Settings.seconds,
    attacked: int = Settings.attacked,
    tokens: int = Settings.tokens,
    seed: int = Settings.seed,
    workers: int | None = None,
    progress: Callable[[float, float], None] | None = None,
) -> Json:
    """Run the papers' experiments on your own audio; write the report and return its JSON.

    Args:
        audio: A folder, a gs:// or s3:// prefix, or one long file.
        report: A folder for report.html and report.json, or a name that ends in .html or .json.
        schemes: Names of schemes. By default all, which takes minutes.
        key: The secret key: its bytes, or the path or URL of its file.
        records: How many clips to take from the audio, as the catalog and as impostors.
        seconds: The length of each record.
        attacked: How many records get every attack.
        tokens: How many short clips of each length to identify.
        seed: Decides the clips and the noise.
        workers: Threads. By default one per core.
        progress: Called with the work done and the total.

    Example:
        >>> result = earmark.evaluate("music", "report", schemes=["ssc"], records=4, attacked=1)
    """
    settings, secret = Settings(records, seconds, attacked, tokens, seed), load_key(key)
    names = list(schemes or SCHEME_NAMES)
    if "svd-mfcc" in names:
        names += SIZE_NAMES
    study = Study(list(dict.fromkeys(names)), settings, secret, workers, progress)
    paths = report_paths(report)
    clips, skipped = read_records(os.fspath(audio), records, seconds, np.random.default_rng(seed))
    _prepare(paths)
    result = {"audio": os.fspath(audio), "skipped": skipped, **study.run(clips)}
    write_report(result, report)
    return result


def report_paths(report: str | os.PathLike[str]) -> tuple[Path, Path]:
    """Where the JSON goes, and where the page does."""
    path = Path(report)
    suffix = "" if path.is_dir() else path.suffix.lower()
    if suffix in (".html", ".htm"):
        return path.with_suffix(".json"), path
    if suffix == ".json":
        return path, path.with_suffix(".html")
    return path / "report.json", path / "report.html"


def _prepare(paths: Iterable[Path]) -> None:
    """Fail before the experiments if the report could not be written after them."""
    for path in paths:
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            with path.open("ab") if path.exists() else tempfile.TemporaryFile(dir=path.parent):
                pass
        except OSError as error:
            raise InputError(f"{path}: cannot write the report: {error.strerror}") from None


def write_report(result: Json, report: str | os.PathLike[str]) -> None:
    data, page = report_paths(report)
    _prepare((data, page))
    data.write_text(json.dumps(result, allow_nan=False) + "\n", "utf-8")
    page.write_text(render_page(result), "utf-8", "backslashreplace")


class Study:
    """Each step draws from a generator of its own, so threads and other schemes change nothing."""

    def __init__(
        self,
        schemes: Sequence[str],
        settings: Settings,
        key: Key | None = None,
        workers: int | None = None,
        progress: Callable[[float, float], None] | None = None,
        *,
        attacks: Sequence[Attack] = ATTACKS,
        token_seconds: Sequence[float] = experiments.TOKEN_SECONDS,
    ) -> None:
        self._schemes = [load_scheme(name, key) for name in schemes]
        self._settings, self._key, self._workers = settings, key, workers or os.cpu_count()
        self._attacks, self._token_seconds = attacks, token_seconds
        self._derives_keys = "mclt-3" in schemes
        self._progress = progress or (lambda done, total: None)
        self._done = self._total = 0.0

    def run(self, records: Sequence[Record]) -> Json:
        settings, count = self._settings, len(records)
        copies = [(n, a) for n in range(min(settings.attacked, count)) for a in self._attacks]
        # In units of one record hashed by every scheme.
        keyed = count if self._derives_keys else 0
        self._done, self._total = 0, count + len(copies) + 2 * settings.tokens + 40 + keyed / 10
        with tempfile.TemporaryDirectory(prefix="earmark-evaluate-") as folder:
            subjects = self._each(
                lambda scheme: Subject(scheme, records, Path(folder)), self._schemes, count
            )
            attacked = self._each(
                lambda copy: self._attack(subjects, records, *copy), copies, len(copies)
            )
            tokens = self._each(
                lambda number: self._find(subjects, records, number),
                range(settings.tokens),
                2 * settings.tokens,
            )
            broadcast = Broadcast.of(records, self._rng(0))

            def describe(place: int) -> Json:
                trials = [by_scheme[place] for by_scheme, _ in attacked]
                answers = [(token, found[place]) for part in tokens for token, found in part]
                return self._describe(subjects[place], records, trials, answers, broadcast)

            schemes = self._each(describe, range(len(subjects)), 40)
        originals = self._each(
            lambda record: experiments.candidate_keys(record.samples, self._key),
            records[:keyed],
            keyed / 10,
        )
        derived = [(*copy, keys) for copy, (_, keys) in zip(copies, attacked, strict=True)]
        return {
            "format": REPORT_FORMAT,
            "settings": {**asdict(settings), "keyed": self._key is not None},
            "records": [{"file": r.file, "start": r.start, "seconds": r.seconds} for r in records],
            "schemes": {s.name: entry for s, entry in zip(self._schemes, schemes, strict=True)},
            "content_key": experiments.key_repeats(originals, derived) if keyed else None,
        }

    def _rng(self, *step: int) -> Generator:
        return np.random.default_rng([self._settings.seed, len(step), *step])

    def _each(
        self, work: Callable[[_Item], _Result], items: Sequence[_Item], weight: float
    ) -> list[_Result]:
        pool, results = ThreadPoolExecutor(self._workers), []
        try:
            for result in pool.map(work, items):
                results.append(result)
                self._done += weight / len(items)
                self._progress(self._done, self._total)
        finally:
            pool.shutdown(cancel_futures=True)
        return results

    def _attack(
        self, subjects: list[Subject], records: Sequence[Record], number: int, attack: Attack
    ) -> tuple[list[Trial], list[bytes]]:
        copy = attack(records[number].samples, RATE, self._rng(1, number, ATTACKS.index(attack)))
        keys = experiments.candidate_keys(copy, self._key) if self._derives_keys else []
        return [attacked_trial(subject, number, attack, copy) for subject in subjects], keys

    def _find(
        self, subjects: list[Subject], records: Sequence[Record], number: int
    ) -> list[tuple[Token, list[int | None]]]:
        place, rng = number % len(records), self._rng(2, number)
        return [
            (
                token._replace(samples=token.samples[:0].copy()),
                [experiments.find_token(subject, token) for subject in subjects],
            )
            for token in experiments.draw_tokens(place, records[place], self._token_seconds, rng)
        ]

    def _describe(
        self,
        subject: Subject,
        records: Sequence[Record],
        trials: list[Trial],
        answers: list[tuple[Token, int | None]],
        broadcast: Broadcast,
    ) -> Json:
        scheme, measure = subject.scheme, subject.measure
        impostors = impostor_pairs(subject, records, _IMPOSTOR_PAIRS, self._rng(3))
        verified = verification(subject, records, trials, impostors)
        threshold = measure.threshold or (verified["all_attacks"] or {}).get(
            "equal_error_threshold"
        )
        frame_bytes = scheme.width * (1 if scheme.kind == "bits" else 4)
        seconds = sum(record.seconds for record in records)
        return {
            "measure": measure.name,
            "threshold": measure.threshold and rounded(measure.threshold),
            "unrelated_distance": rounded(measure.unrelated),
            "bytes_a_second": round(frame_bytes / scheme.frame_seconds, 1),
            "times_real_time": round(seconds / max(subject.cpu_seconds, 1e-3)),
            **verified,
            "identification": experiments.identification(records, answers),
            "key_independence": experiments.key_independence(subject, records[0], self._rng(4)),
            "broadcast": experiments.broadcast_scan(subject, broadcast, threshold or 0.0),
        }
