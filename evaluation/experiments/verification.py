"""Whether a hash finds the right record for attacked copies, clips and repeated sentences."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from itertools import combinations
from pathlib import PurePosixPath
from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray

from earmark.evaluation import attacks
from earmark.evaluation.attacks import TABLE_ONE, Attack
from earmark.evaluation.statistics import Distances, Json, separation, share, summary
from earmark.evaluation.subject import MUSIC, RATE, SPEECH, Record, StudyQuery, Subject
from earmark.hashing.schemes.papers.base import PaperScheme
from earmark.lookup.queries import expand
from earmark.lookup.recordings import read_recording
from earmark.schemas.errors import AudioError, InputError, StoreError
from earmark.schemas.fingerprint import Floats

MAX_TAKES = 1000
_LONGEST_SECONDS = 20
_PAIRS_A_GROUP = 2000
_SLACK_SECONDS = 0.5
"""Two takes seldom start after the same pause."""
_SIMULATED_SENTENCES = 10
_SIMULATED_TAKES = 3
_SENTENCE_SECONDS = 3
_WORD_SECONDS = 0.5
_PACE_SPREAD = 0.15
_PITCH_SPREAD = 0.06
_GROUPS = {
    (True, True): "same speaker, same sentence",
    (False, True): "other speaker, same sentence",
    (True, False): "same speaker, other sentence",
    (False, False): "other speaker, other sentence",
}

TOKEN_SECONDS = (1, 1.5, 2, 3, 4, 5, 10, 15)
PAPER_SECONDS = {MUSIC: 3, SPEECH: 1.5}
_SMALL_DATABASE = 200

Databases: TypeAlias = dict[str, NDArray[np.intp]]


class Pair(NamedTuple):
    """A copy of record `source` against record `target`. It is genuine if they are one."""

    source: int
    target: int
    distances: dict[str, float]


@dataclass(frozen=True)
class Trial:
    record: int
    attack: Attack
    pairs: list[Pair]
    """Without those of which one side is too short or too quiet to hash."""
    named: set[int]
    """The records that a search names."""


def draw_impostors(records: Sequence[Record], source: int, count: int, rng: Generator) -> list[int]:
    """Other records, from other files if there are any."""
    others = [n for n, record in enumerate(records) if record.file != records[source].file]
    others = others or [n for n in range(len(records)) if n != source]
    return [others[place] for place in rng.permutation(len(others))[:count]]


def attacked_trial(
    subject: Subject, record: int, attack: Attack, copy: Floats, impostors: Sequence[int]
) -> Trial:
    query = subject.query(copy)
    pairs = compared(subject, record, query, [record, *impostors])
    return Trial(record, attack, pairs, subject.identify(query))


def compared(
    subject: Subject, source: int, query: StudyQuery, targets: Sequence[int]
) -> list[Pair]:
    """The block slides as far as the attack changed the length, whatever the target."""
    slack = abs(len(query.samples) / RATE - subject.record_seconds[source])
    found = ((target, subject.verify(subject.hashes[target], query, slack)) for target in targets)
    return [Pair(source, target, distances) for target, distances in found if distances]


def sides(
    trials: Sequence[Trial], measure: str, among: Collection[int] | None = None
) -> tuple[Distances, Distances]:
    """The genuine and the impostor distances, of all records or of those `among`."""
    pairs = [pair for trial in trials for pair in trial.pairs]
    if among is not None:
        pairs = [pair for pair in pairs if pair.source in among and pair.target in among]
    return (
        distances_of([pair for pair in pairs if pair.source == pair.target], measure),
        distances_of([pair for pair in pairs if pair.source != pair.target], measure),
    )


def distances_of(pairs: Sequence[Pair], measure: str) -> Distances:
    return Distances(
        np.array([pair.distances[measure] for pair in pairs], np.float64),
        [frozenset((pair.source, pair.target)) for pair in pairs],
    )


def accepted(name: str, subject: Subject, distances: Distances) -> Json:
    """The share under the paper's threshold, where the scheme has one."""
    threshold = subject.measure.threshold
    return share(name, [] if threshold is None else distances.values < threshold, distances.sources)


def verification(subject: Subject, records: Sequence[Record], trials: list[Trial]) -> Json:
    scheme, name = subject.scheme, subject.measure.name
    listed = [trial for trial in trials if trial.attack.in_table_one]
    others = (pair for trial in trials for pair in trial.pairs if pair.source != pair.target)
    closest = min(others, key=lambda pair: pair.distances[name], default=None)
    genuine, impostors = sides(trials, name)

    def searched(rows: list[Trial]) -> Json:
        sources = [trial.record for trial in rows]
        wrong = [any(records[n].file != records[t.record].file for n in t.named) for t in rows]
        return {
            **share("identified", [trial.record in trial.named for trial in rows], sources),
            **share("misidentified", wrong, sources),
        }

    def under(attack: Attack) -> Json:
        rows = [trial for trial in trials if trial.attack is attack]
        copies = sides(rows, name)[0]
        return {
            "attack": attack.name,
            "family": attack.family,
            "distance": summary(copies.values),
            **accepted("accepted", subject, copies),
            **searched(rows),
        }

    return {
        "all_attacks": separation(genuine, impostors),
        "table_one_attacks": {
            measure: separation(*sides(listed, measure))
            for measure in (closest.distances if closest else ())
        },
        **accepted("genuine_accepted", subject, genuine),
        **accepted("impostors_accepted", subject, impostors),
        "model_false_rate": scheme.model_false_rate if isinstance(scheme, PaperScheme) else None,
        **searched(trials),
        "closest_impostors": closest and [records[number].file for number in closest[:2]],
        "attacks": [under(attack) for attack in dict.fromkeys(trial.attack for trial in trials)],
    }


class Take(NamedTuple):
    speaker: str
    sentence: str
    samples: Floats


def read_takes(folder: str) -> tuple[list[Take], list[str]]:
    """Files named SPEAKER/SENTENCE/ANY, or SENTENCE/ANY for one speaker; and what was skipped."""
    files, takes, skipped = list(expand([folder])), [], []
    if len(files) > MAX_TAKES:
        raise InputError(f"{folder}: holds {len(files)} takes, and {MAX_TAKES} is the most")
    for name, source in files:
        inside = PurePosixPath(name.removeprefix(f"{folder.rstrip('/')}/")).parent
        try:
            samples, _ = read_recording(source, RATE, name=name, first_seconds=_LONGEST_SECONDS)
        except (AudioError, InputError, StoreError) as error:
            skipped.append(str(error))
            continue
        if inside.name:
            takes.append(Take(str(inside.parent), inside.name, samples))
        else:
            skipped.append(f"{name}: is in no sentence's folder")
    if len({take.sentence for take in takes}) == len(takes):
        cause = f" ({skipped[0]})" if skipped else ""
        raise InputError(
            f"{folder}: needs two takes of a sentence, as SPEAKER/SENTENCE/FILE{cause}"
        )
    return takes, skipped


def simulated_takes(records: Sequence[Record], rng: Generator) -> list[Take]:
    """Stand-ins: a record's opening, with each half second's pace and pitch moved."""

    def word(samples: Floats) -> Floats:
        pitch, pace = (1 + rng.uniform(-one, one) for one in (_PITCH_SPREAD, _PACE_SPREAD))
        return attacks.tempo(attacks.speed(samples, RATE, factor=pitch), RATE, factor=pace / pitch)

    def take(record: Record) -> Floats:
        opening = record.samples[: _SENTENCE_SECONDS * RATE]
        words = np.array_split(opening, round(_SENTENCE_SECONDS / _WORD_SECONDS))
        return np.concatenate([word(samples) for samples in words])

    spoken = [record for record in records if record.kind == SPEECH] or records
    return [
        Take("", str(number), take(record))
        for number, record in enumerate(spoken[:_SIMULATED_SENTENCES])
        for _ in range(_SIMULATED_TAKES)
    ]


def speaker_variability(subject: Subject, takes: Sequence[Take], rng: Generator) -> list[Json]:
    """Every kind of pair has the same choice of alignments."""
    stored = [subject.hash(take.samples) for take in takes]
    queries = [subject.query(take.samples) for take in takes]
    groups: dict[str, list[tuple[int, int]]] = {name: [] for name in _GROUPS.values()}
    for (a, one), (b, other) in combinations(enumerate(takes), 2):
        groups[_GROUPS[one.speaker == other.speaker, one.sentence == other.sentence]].append((a, b))

    def row(name: str, pairs: list[tuple[int, int]]) -> Json:
        values, sources = [], []
        for a, b in (pairs[place] for place in rng.permutation(len(pairs))[:_PAIRS_A_GROUP]):
            if found := subject.verify(stored[a], queries[b], _SLACK_SECONDS):
                values.append(found[subject.measure.name])
                sources.append(frozenset((takes[a][:2], takes[b][:2])))
        distances = Distances(np.array(values), sources)
        return {
            "pairs": name,
            "distance": summary(distances.values),
            **accepted("accepted", subject, distances),
        }

    return [row(name, pairs) for name, pairs in groups.items() if pairs]


class Token(NamedTuple):
    """A clip from a random place in a record."""

    record: int
    seconds: float
    attacked: bool
    samples: Floats


Answer: TypeAlias = tuple[Token, list[int | None]]
"""A token, and its nearest record in each database."""


def databases_of(records: Sequence[Record]) -> Databases:
    """All the records first; then each kind alone, and the paper's small database."""
    kinds, everything = np.array([record.kind for record in records]), np.arange(len(records))
    name = "mixed" if len(set(kinds)) > 1 else "all"
    found = {name: everything}
    if name == "mixed":
        found |= {kind: everything[kinds == kind] for kind in (MUSIC, SPEECH)}
    if len(records) > _SMALL_DATABASE:
        found[f"{name}, first {_SMALL_DATABASE}"] = everything[:_SMALL_DATABASE]
    return found


def draw_tokens(
    number: int,
    record: Record,
    lengths: Sequence[float],
    rng: Generator,
    attacks: Sequence[Attack] = TABLE_ONE,
) -> list[Token]:
    """One of each length from the record, and from a copy under one of the paper's attacks."""
    copy = attacks[int(rng.integers(len(attacks)))](record.samples, RATE, rng)
    return [
        Token(number, seconds, attacked, source[rng.integers(len(source) - size + 1) :][:size])
        for attacked, source in ((False, record.samples), (True, copy))
        for seconds in lengths
        if (size := round(seconds * RATE)) <= len(source)
    ]


def find_token(subject: Subject, token: Token, databases: Databases) -> Answer:
    """It names no records if the scheme needs a longer clip. The token's samples are dropped."""
    spent = token._replace(samples=token.samples[:0].copy())
    if token.seconds < min(subject.span_seconds, subject.record_seconds[token.record]):
        return spent, []
    return spent, subject.nearest(subject.query(token.samples), list(databases.values()))


def by_length(records: Sequence[Record], answers: list[Answer]) -> list[Json]:
    return [
        {"seconds": seconds, **_right(records, [a for a in answers if a[0].seconds == seconds], 0)}
        for seconds in sorted({token.seconds for token, _ in answers})
    ]


def by_database(
    subject: Subject, records: Sequence[Record], answers: list[Answer], trials: list[Trial]
) -> list[Json]:
    """The paper's tables 3 and 4, with its lengths of clip and its attacks."""
    answers = [a for a in answers if a[0].seconds == PAPER_SECONDS[records[a[0].record].kind]]
    listed = [trial for trial in trials if trial.attack.in_table_one]

    def row(place: int, name: str, members: set[int]) -> Json:
        return {
            "database": name,
            "records": len(members),
            **_right(records, [answer for answer in answers if answer[0].record in members], place),
            "verification": separation(*sides(listed, subject.measure.name, members)),
        }

    databases = enumerate(databases_of(records).items())
    return [row(place, name, set(members.tolist())) for place, (name, members) in databases]


def _right(records: Sequence[Record], answers: list[Answer], database: int) -> Json:
    def of(attacked: bool) -> Json:
        pairs = [
            (t.record, found[database]) for t, found in answers if found and t.attacked == attacked
        ]
        sources = [true for true, _ in pairs]
        same_file = [n is not None and records[n].file == records[true].file for true, n in pairs]
        return {
            "count": len(pairs),
            **share("right_record", [true == found for true, found in pairs], sources),
            **share("right_file", same_file, sources),
        }

    return {"original": of(False), "attacked": of(True)}
