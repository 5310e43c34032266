"""`evaluate`: every experiment for the chosen schemes, as one report."""

import json
import os
import tempfile
import zlib
from collections.abc import Callable, Iterable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import TypeVar

import numpy as np
from numpy.random import Generator

from earmark.evaluation.attacks import ATTACKS, SWEEPS, Attack
from earmark.evaluation.experiments import studies, verification
from earmark.evaluation.experiments.verification import read_takes
from earmark.evaluation.report.page import render_page
from earmark.evaluation.statistics import Json, rounded
from earmark.evaluation.subject import (
    RATE,
    SHORTEST_SECONDS,
    SPEECH,
    Record,
    Subject,
    in_turn,
    read_records,
)
from earmark.hashing.keys import Key
from earmark.hashing.schemes.registry import SCHEME_NAMES, SIZE_NAMES, load_scheme
from earmark.lookup.queries import KeySource, load_key
from earmark.schemas.errors import InputError, UsageError
from earmark.schemas.fingerprint import Floats
from earmark.storage.capacity import usable_cores

REPORT_FORMAT = 1
MAX_RECORDS = 5000
MAX_SECONDS = 60
MAX_TOTAL_SECONDS = 5 * 3600
"""All records are held in memory."""
_SWEPT_RECORDS = 12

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
        sweeps: Mapping[str, Mapping[int, Attack]] = SWEEPS,
        token_seconds: Sequence[float] = verification.TOKEN_SECONDS,
        impostor_pairs: int = 20_000,
    ) -> None:
        self._schemes = [load_scheme(name, key) for name in schemes]
        self._settings, self._key, self._workers = settings, key, workers or usable_cores()
        self._attacks, self._token_seconds = attacks, token_seconds
        self._sweeps, self._impostor_pairs = sweeps, impostor_pairs
        self._derives_keys, self._studies_centroids = "mclt-3" in schemes, "ssc" in schemes
        self._progress = progress or (lambda done, total: None)
        self._done = self._total = 0.0

    def run(self, records: Sequence[Record], takes: Sequence[verification.Take] = ()) -> Json:
        """Without `takes`, speaker variability is simulated."""
        settings, count = self._settings, len(records)
        attacked = range(min(settings.attacked, count))
        copies = [(n, attack) for n in attacked for attack in self._attacks]
        steps = [attack for sweep in self._sweeps.values() for attack in sweep.values()]
        swept = [(n, attack) for n in attacked[:_SWEPT_RECORDS] for attack in steps]
        impostors = -(-self._impostor_pairs // len(copies))
        # In units of one record hashed by every scheme.
        keyed = count if self._derives_keys else 0
        self._done = 0
        self._total = count + 2 * len(copies) + len(swept) + 4 * settings.tokens + 60 + keyed / 10
        with tempfile.TemporaryDirectory(prefix="earmark-evaluate-") as folder:
            subjects = self._each(
                lambda scheme: Subject(scheme, records, Path(folder)), self._schemes, count
            )
            trials = self._each(
                lambda copy: self._attack(subjects, records, *copy, impostors),
                copies,
                2 * len(copies),
            )
            pairs = self._each(
                lambda copy: self._sweep(subjects, records, *copy), swept, len(swept)
            )
            answers = self._each(
                lambda number: self._find(subjects, records, number),
                range(settings.tokens),
                4 * settings.tokens,
            )
            broadcast = studies.Broadcast.of(records, self._rng(0))
            spoken = takes or verification.simulated_takes(records, self._rng(5))

            def describe(place: int) -> Json:
                subject, its_trials = subjects[place], [found[place] for found, _ in trials]
                its_answers = [answer for found in answers for answer in found[place]]
                its_pairs = [pair for found in pairs for pair in found[place]]
                return {
                    **self._describe(subject, records, its_trials, broadcast),
                    "identification": verification.by_length(records, its_answers),
                    "databases": verification.by_database(
                        subject, records, its_answers, its_trials
                    ),
                    "sweeps": studies.sweep_curves(subject, self._sweeps, its_pairs),
                    "speakers": verification.speaker_variability(subject, spoken, self._rng(6)),
                }

            schemes = self._each(describe, range(len(subjects)), 60)
        originals = self._each(
            lambda record: studies.candidate_keys(record.samples, self._key),
            records[:keyed],
            keyed / 10,
        )
        derived = [(*copy, found) for copy, (_, found) in zip(copies, trials, strict=True)]
        return {
            "format": REPORT_FORMAT,
            "settings": {**asdict(settings), "keyed": self._key is not None},
            "records": [{"file": r.file, "start": r.start, "seconds": r.seconds} for r in records],
            "takes": {"count": len(spoken), "simulated": not takes},
            "schemes": {s.name: entry for s, entry in zip(self._schemes, schemes, strict=True)},
            "content_key": studies.key_repeats(originals, derived) if keyed else None,
            "centroids": self._centroids(records) if self._studies_centroids else None,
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

    def _copy(
        self, records: Sequence[Record], number: int, attack: Attack
    ) -> tuple[Floats, Generator]:
        rng = self._rng(1, number, zlib.crc32(attack.name.encode()))
        return attack(records[number].samples, RATE, rng), rng

    def _attack(
        self,
        subjects: list[Subject],
        records: Sequence[Record],
        number: int,
        attack: Attack,
        impostors: int,
    ) -> tuple[list[verification.Trial], list[bytes]]:
        copy, rng = self._copy(records, number, attack)
        others = verification.draw_impostors(records, number, impostors, rng)
        return (
            [verification.attacked_trial(one, number, attack, copy, others) for one in subjects],
            studies.candidate_keys(copy, self._key) if self._derives_keys else [],
        )

    def _sweep(
        self, subjects: list[Subject], records: Sequence[Record], number: int, attack: Attack
    ) -> list[list[tuple[Attack, verification.Pair]]]:
        copy, _ = self._copy(records, number, attack)
        return [
            [
                (attack, pair)
                for pair in verification.compared(one, number, one.query(copy), [number])
            ]
            for one in subjects
        ]

    def _find(
        self, subjects: list[Subject], records: Sequence[Record], number: int
    ) -> list[list[verification.Answer]]:
        place, rng = number % len(records), self._rng(2, number)
        tokens = verification.draw_tokens(place, records[place], self._token_seconds, rng)
        databases = verification.databases_of(records)
        return [[verification.find_token(one, t, databases) for t in tokens] for one in subjects]

    def _centroids(self, records: Sequence[Record]) -> Json:
        return {
            "features": studies.feature_comparison(records, self._settings.attacked, self._rng(7)),
            "model": studies.false_alarm_model(records),
        }

    def _describe(
        self,
        subject: Subject,
        records: Sequence[Record],
        trials: list[verification.Trial],
        broadcast: studies.Broadcast,
    ) -> Json:
        scheme, measure = subject.scheme, subject.measure
        verified = verification.verification(subject, records, trials)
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
            "key_independence": studies.key_independence(subject, records[0], self._rng(4)),
            "broadcast": studies.broadcast_scan(subject, broadcast, threshold or 0.0),
            "confidence": studies.confidence_curves(subject, records, trials, self._rng(3)),
        }


def evaluate(
    audio: str | os.PathLike[str],
    report: str | os.PathLike[str],
    *,
    schemes: Sequence[str] = (),
    speech: str | os.PathLike[str] | None = None,
    takes: str | os.PathLike[str] | None = None,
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
        speech: Speech, given as `audio` is. It supplies half of the records, and `audio` then
            counts as music.
        takes: A folder of sentences that were each said several times, as SPEAKER/SENTENCE/FILE.
            Without it, speaker variability is simulated.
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
    clips, skipped = _read_sources(os.fspath(audio), os.fspath(speech or ""), settings)
    spoken, skipped_takes = read_takes(os.fspath(takes)) if takes else ([], [])
    _prepare(paths)
    found = study.run(clips, spoken)
    result = {"audio": os.fspath(audio), "skipped": skipped + skipped_takes, **found}
    write_report(result, report)
    return result


def _read_sources(audio: str, speech: str, settings: Settings) -> tuple[list[Record], list[str]]:
    """Music and speech take turns, so that the first records, which are attacked, hold both."""
    rng, count, seconds = np.random.default_rng(settings.seed), settings.records, settings.seconds
    if not speech:
        return read_records(audio, count, seconds, rng)
    if count < 4:
        raise UsageError("with speech, records must be at least 4")
    music, skipped = read_records(audio, count - count // 2, seconds, rng)
    spoken, also_skipped = read_records(speech, count // 2, seconds, rng)
    spoken = [replace(record, file=f"speech: {record.file}", kind=SPEECH) for record in spoken]
    return list(in_turn([music, spoken])), skipped + also_skipped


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
