"""Running every experiment on a set of records, for several schemes at once."""

from __future__ import annotations

import tempfile
import zlib
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import TypeVar

import numpy as np
from numpy.random import Generator

from earmark.evaluation.attacks import ATTACKS, SWEEPS, Attack
from earmark.evaluation.experiments import centroids, identification, keys, speakers, verification
from earmark.evaluation.experiments.broadcast import Broadcast, broadcast_scan
from earmark.evaluation.experiments.confidence import confidence_curves
from earmark.evaluation.experiments.sweeps import sweep_curves
from earmark.evaluation.records import RATE, SHORTEST_SECONDS, Record
from earmark.evaluation.statistics import Json, rounded
from earmark.evaluation.subject import Subject
from earmark.hashing.keys import Key
from earmark.hashing.schemes.registry import load_scheme
from earmark.schemas.errors import UsageError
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
        token_seconds: Sequence[float] = identification.TOKEN_SECONDS,
        impostor_pairs: int = 20_000,
    ) -> None:
        self._schemes = [load_scheme(name, key) for name in schemes]
        self._settings, self._key, self._workers = settings, key, workers or usable_cores()
        self._attacks, self._token_seconds = attacks, token_seconds
        self._sweeps, self._impostor_pairs = sweeps, impostor_pairs
        self._derives_keys, self._studies_centroids = "mclt-3" in schemes, "ssc" in schemes
        self._progress = progress or (lambda done, total: None)
        self._done = self._total = 0.0

    def run(self, records: Sequence[Record], takes: Sequence[speakers.Take] = ()) -> Json:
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
            broadcast = Broadcast.of(records, self._rng(0))
            spoken = takes or speakers.simulated_takes(records, self._rng(5))

            def describe(place: int) -> Json:
                subject, its_trials = subjects[place], [found[place] for found, _ in trials]
                its_answers = [answer for found in answers for answer in found[place]]
                its_pairs = [pair for found in pairs for pair in found[place]]
                return {
                    **self._describe(subject, records, its_trials, broadcast),
                    "identification": identification.by_length(records, its_answers),
                    "databases": identification.by_database(
                        subject, records, its_answers, its_trials
                    ),
                    "sweeps": sweep_curves(subject, self._sweeps, its_pairs),
                    "speakers": speakers.speaker_variability(subject, spoken, self._rng(6)),
                }

            schemes = self._each(describe, range(len(subjects)), 60)
        originals = self._each(
            lambda record: keys.candidate_keys(record.samples, self._key),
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
            "content_key": keys.key_repeats(originals, derived) if keyed else None,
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
            keys.candidate_keys(copy, self._key) if self._derives_keys else [],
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
    ) -> list[list[identification.Answer]]:
        place, rng = number % len(records), self._rng(2, number)
        tokens = identification.draw_tokens(place, records[place], self._token_seconds, rng)
        databases = identification.databases_of(records)
        return [[identification.find_token(one, t, databases) for t in tokens] for one in subjects]

    def _centroids(self, records: Sequence[Record]) -> Json:
        return {
            "features": centroids.feature_comparison(
                records, self._settings.attacked, self._rng(7)
            ),
            "model": centroids.false_alarm_model(records),
        }

    def _describe(
        self,
        subject: Subject,
        records: Sequence[Record],
        trials: list[verification.Trial],
        broadcast: Broadcast,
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
            "key_independence": keys.key_independence(subject, records[0], self._rng(4)),
            "broadcast": broadcast_scan(subject, broadcast, threshold or 0.0),
            "confidence": confidence_curves(subject, records, trials, self._rng(3)),
        }
