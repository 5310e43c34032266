"""The filter's policy, and its TOML file. docs/backend.md describes each setting."""

import codecs
import hashlib
import json
import os
import tomllib
import unicodedata
import weakref
from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from enum import StrEnum
from typing import Annotated, Any, BinaryIO, Literal, NamedTuple, Protocol, Self, TypeAlias

from pydantic import (
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    ValidationError,
    field_validator,
    model_validator,
)

from earmark.catalog.format.track_keys import as_track_id
from earmark.schemas.errors import InputError, StoreError, UsageError
from earmark.schemas.results import DEFAULT_FALSE_MATCH_RATE, Effort
from earmark.storage.locations import locate
from earmark.storage.store import name_to_text

_Choices: TypeAlias = frozenset[tuple[str, str]]
"""One condition: a name with each of the values that meet it."""

MAX_CONTEXT_NAMES, MAX_CONTEXT_CHARACTERS = 64, 1024
_MAX_FILE_BYTES = 64 << 20
_MARKED_ENCODINGS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


class _Selection(Protocol):
    tracks: frozenset[str]
    prefixes: frozenset[str]
    metadata: dict[str, frozenset[str]]


def folded(text: str) -> str:
    return unicodedata.normalize("NFC", text.strip().casefold())


class SelectionIndex:
    def __init__(self, selections: Sequence[_Selection]) -> None:
        self._by_metadata = ConditionIndex([one.metadata for one in selections])
        self._by_track: dict[str, list[int]] = defaultdict(list)
        self._by_prefix: dict[str, list[int]] = defaultdict(list)
        for number, selection in enumerate(selections):
            for track in selection.tracks:
                self._by_track[track].append(number)
            for prefix in selection.prefixes:
                self._by_prefix[prefix].append(number)
        self._prefix_lengths = {len(prefix) for prefix in self._by_prefix}

    def holding(self, track: str, metadata: Mapping[str, str]) -> list[int]:
        """Their positions, in order."""
        found = set(self._by_track.get(track, ()))
        for length in self._prefix_lengths:
            found.update(self._by_prefix.get(track[:length], ()))
        return sorted(found | self._by_metadata.met_by(metadata))


class ConditionIndex:
    """Sets of conditions, each a name with the values that meet it, in any case."""

    def __init__(self, sets: Sequence[Mapping[str, frozenset[str]]]) -> None:
        self._sets = [
            [frozenset((folded(name), folded(v)) for v in values) for name, values in one.items()]
            for one in sets
        ]
        self._by_value: dict[tuple[str, str], list[int]] = defaultdict(list)
        uses = Counter(pair for some in self._sets for one in some for pair in one)
        for number, conditions in enumerate(self._sets):
            # All of them have to hold, so the set is filed under the rarest alone.
            rarest: _Choices = min(
                conditions,
                key=lambda choices: max((uses[pair] for pair in choices), default=0),
                default=frozenset(),
            )
            for pair in rarest:
                self._by_value[pair].append(number)

    def met_by(self, values: Mapping[str, str]) -> set[int]:
        """The positions of the sets that hold. An empty one never does."""
        present = selectable(values.items()) if self._by_value else set()
        filed = {number for pair in present for number in self._by_value.get(pair, ())}
        return {number for number in filed if all(present & one for one in self._sets[number])}


def selectable(pairs: Iterable[tuple[str, str]]) -> set[tuple[str, str]]:
    """Each name with its value and, if that is a list in JSON, with each of its members."""
    found = set()
    for name, value in pairs:
        members = []
        if value.lstrip().startswith("["):
            with suppress(ValueError, RecursionError):
                members = json.loads(value, parse_int=str, parse_float=str)
        texts = (str(one) for one in (value, *members) if isinstance(one, str | bool))
        found |= {(folded(name), folded(text)) for text in texts}
    return found


class Decision(StrEnum):
    """From the mildest to the strictest."""

    ALLOW = "allow"
    REVIEW = "review"
    BLOCK = "block"

    @property
    def severity(self) -> int:
        return list(Decision).index(self)


def _texts(value: object) -> object:
    """One value or a list. Metadata is text, so `year = 1999` means "1999"."""
    values = value if isinstance(value, list | tuple | set | frozenset) else [value]
    return [str(one).lower() if isinstance(one, int) else one for one in values]


_LOWER_CASE = BeforeValidator(lambda value: folded(value) if isinstance(value, str) else value)
_FALSE_IS_OFF = BeforeValidator(lambda value: None if value is False else value)
_Action = Annotated[Decision, _LOWER_CASE]
_Texts = Annotated[frozenset[Annotated[str, Field(min_length=1)]], BeforeValidator(_texts)]
_Seconds = Annotated[float, Field(strict=True, ge=0)]
_Confidence = Annotated[float, Field(strict=True, gt=0, le=1 - 1e-12)]
_Share = Annotated[Annotated[float, Field(strict=True, gt=0, le=1)] | None, _FALSE_IS_OFF]


class _Table(BaseModel):
    # A misspelt setting must not quietly leave the default in force.
    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)


class Level(_Table):
    """How much matched audio earns a decision. Any one of the three amounts is enough."""

    seconds: Annotated[_Seconds | None, _FALSE_IS_OFF] = 30
    upload_share: _Share = 0.5
    track_share: _Share = 0.5
    min_seconds: _Seconds = 3
    """The shares count only from this much matched audio."""
    confidence: _Confidence = 0.9999999999
    """High, since music that only shares a loop with a track can pass the search."""


class ReviewLevel(Level):
    seconds: Annotated[_Seconds | None, _FALSE_IS_OFF] = 0
    upload_share: _Share = None
    track_share: _Share = None
    confidence: _Confidence = 1 - DEFAULT_FALSE_MATCH_RATE


class Selection(_Table):
    """Tracks named by id, by the start of their id, or by metadata."""

    tracks: _Texts = frozenset()
    prefixes: _Texts = frozenset()
    metadata: dict[str, _Texts] = {}


class Rule(Selection):
    action: _Action | None = None
    passages: tuple[tuple[_Seconds, _Seconds], ...] = ()
    """Seconds of the track. Without them the rule is about all of it."""
    context: dict[str, _Texts] = {}
    block: Level | None = None
    review: ReviewLevel | None = None
    """What these leave out stays as the policy has it."""

    @property
    def names_tracks(self) -> bool:
        return bool(self.tracks or self.prefixes or self.metadata)

    @field_validator("passages", mode="before")
    @classmethod
    def _are_pairs(cls, value: object) -> object:
        def is_pair(one: object) -> bool:
            return isinstance(one, list | tuple) and len(one) == 2

        if not (value and isinstance(value, list | tuple) and all(map(is_pair, value))):
            raise ValueError("it is a list of starts and ends in seconds, such as [[40, 75]]")
        return value

    @model_validator(mode="after")
    def _is_whole(self) -> Self:
        if not (self.names_tracks or (self.context and not self.passages)):
            other = "" if self.passages else ", or else a context"
            raise ValueError(f"a rule needs tracks, prefixes or metadata{other}")
        if not (self.action or self.block or self.review):
            raise ValueError("a rule needs an action, or amounts to block or review")
        if any(start >= end for start, end in self.passages):
            raise ValueError("a passage has to end after it starts")
        return self


class Policy(_Table):
    """What to do about an upload. docs/backend.md describes each setting and its default.

    Args:
        block, review: The matched `seconds` or shares, and the `confidence`, for each decision.
        allow: Tracks that never count, by `tracks`, `prefixes` or `metadata`.
        rules: Such selections, each with an `action` or its own `block` and `review`. They may be
            limited to `passages` of the track, or to a `context`. The first that holds applies.
        unreadable: The decision for an unreadable upload or a closed archive: "review" or "block".
        incomplete: The least decision for one that is damaged, partly unread or too short.
        effort: How far to search in tempo and pitch: "plain", "normal" or "thorough".

    Example:
        >>> policy = earmark.Policy(block={"seconds": 10}, allow={"prefixes": ["promo/"]})
    """

    block: Level = Level()
    review: ReviewLevel = ReviewLevel()
    allow: Selection = Selection()
    rules: tuple[Rule, ...] = ()
    unreadable: Annotated[Literal[Decision.REVIEW, Decision.BLOCK], _LOWER_CASE] = Decision.REVIEW
    incomplete: _Action = Decision.REVIEW
    effort: Annotated[Effort, _LOWER_CASE] = Effort.NORMAL

    @field_validator("unreadable", mode="before")
    @classmethod
    def _never_allowed(cls, value: object) -> object:
        if folded(str(value)) not in (Decision.REVIEW, Decision.BLOCK):
            raise ValueError('it is "review" or "block": an unreadable upload is never allowed')
        return value

    @property
    def false_match_rate(self) -> float:
        """The rate at which a search finds every match that any level counts."""
        return round(1 - rulings_of(self).least_confidence, 15)

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> "Policy":
        """Read a policy. A bad one raises `InputError`, which names the file and the setting.

        Args:
            path: A TOML file, or its gs:// or s3:// URL.

        Example:
            >>> policy = earmark.Policy.load("policy.toml")
        """
        return identified(path).policy


class Ruling(NamedTuple):
    """How some matched audio is to be judged."""

    rule: int | None
    """Rules count from 1, and 0 is the allow-list. None if nothing selects the audio."""
    action: Decision | None
    block: Level
    review: Level
    passages: tuple[tuple[float, float], ...] = ()


class Rulings:
    """A policy's rules, ready to be looked up."""

    def __init__(self, policy: Policy) -> None:
        def level(own: Level | None, usual: Level) -> Level:
            return usual.model_copy(update=own.model_dump(exclude_unset=True)) if own else usual

        block, review, rules = policy.block, policy.review, policy.rules
        self.usual = Ruling(None, None, block, review)
        self._rulings = [Ruling(0, Decision.ALLOW, block, review)] + [
            Ruling(n, one.action, level(one.block, block), level(one.review, review), one.passages)
            for n, one in enumerate(rules, 1)
        ]
        self.least_confidence = min(
            min(r.block.confidence, r.review.confidence) for r in self._rulings
        )
        self._by_track = SelectionIndex((policy.allow, *rules))
        self._by_context = ConditionIndex([{}, *(rule.context for rule in rules)])
        self._conditional = {n for n, rule in enumerate(rules, 1) if rule.context}
        self._of_any_track = {n for n, rule in enumerate(rules, 1) if not rule.names_tracks}

    def of(
        self, track: str, metadata: Mapping[str, str], context: Mapping[str, str]
    ) -> list[Ruling]:
        """Those that apply, in order. The last is for all of the track that the others leave."""
        met, found = self._by_context.met_by(context), []
        for number in sorted({*self._by_track.holding(track, metadata), *met & self._of_any_track}):
            if number in met or number not in self._conditional:
                found.append(self._rulings[number])
                if not found[-1].passages:
                    return found
        return [*found, self.usual]


_rulings: dict[int, Rulings] = {}


def rulings_of(policy: Policy) -> Rulings:
    """Kept beside the policy and not in it, where `model_copy` would pass them to other rules."""
    if (found := _rulings.get(id(policy))) is None:
        found = _rulings[id(policy)] = Rulings(policy)
        weakref.finalize(policy, _rulings.pop, id(policy), None)
    return found


def checked_context(pairs: Iterable[tuple[object, object]]) -> dict[str, str]:
    """What a backend says of an upload, as text. As in a policy, a number means its digits."""
    context: dict[str, str] = {}
    for name, value in pairs:
        text = str(value).lower() if isinstance(value, int) else value
        if not (isinstance(name, str) and name.strip() and isinstance(text, str)):
            raise UsageError(f"context takes names with text for values, not {name!r:.100}")
        if max(len(name), len(text)) > MAX_CONTEXT_CHARACTERS or len(context) == MAX_CONTEXT_NAMES:
            raise UsageError(
                f"context may have {MAX_CONTEXT_NAMES} names, and {MAX_CONTEXT_CHARACTERS:,} "
                "characters in each name and each value"
            )
        # Else a value that an uploader slipped into the URL could stand beside the backend's own.
        if folded(name) in map(folded, context):
            raise UsageError(f"context has {name!r} twice")
        context[as_track_id(name)] = as_track_id(text)
    return context


PolicySource: TypeAlias = Policy | str | os.PathLike[str]


class IdentifiedPolicy(NamedTuple):
    policy: Policy
    digest: str
    """The SHA-256 of its file, or of its settings if it has none."""


def identified(source: PolicySource) -> IdentifiedPolicy:
    if isinstance(source, Policy):
        # A rule's optional settings count only if they are set, so that old digests still hold.
        record = source.model_dump()
        record["rules"] = [
            {name: value for name, value in rule.items() if value or name in Selection.model_fields}
            for rule in record["rules"]
        ]
        settings = json.dumps(record, sort_keys=True, default=sorted)
        return IdentifiedPolicy(source, hashlib.sha256(settings.encode()).hexdigest())
    try:
        with _open(os.fspath(source)) as file:
            content = file.read(_MAX_FILE_BYTES + 1)
        policy = Policy.model_validate(tomllib.loads(_text(content)))
        return IdentifiedPolicy(policy, hashlib.sha256(content).hexdigest())
    except StoreError as error:
        raise InputError(f"cannot read the policy: {error}") from None
    except OSError as error:
        cause = f"cannot read the policy: {error.strerror}"
    except ValidationError as error:
        cause = _describe(error.errors()[0])
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        cause = f"not valid TOML: {error}"
    except ValueError as error:
        cause = str(error)
    raise InputError(f"{name_to_text(os.fspath(source))}: {cause}")


def _open(location: str) -> BinaryIO:
    if "://" not in location:
        return open(location, "rb")  # which may be a pipe
    store, name = locate(location)
    return store.open(name)


def _text(content: bytes) -> str:
    if len(content) > _MAX_FILE_BYTES:
        raise ValueError(f"a policy holds at most {_MAX_FILE_BYTES >> 20} MiB")
    marked = (name for mark, name in _MARKED_ENCODINGS.items() if content.startswith(mark))
    encoding = next(marked, "utf-8-sig")
    try:
        text = content.decode(encoding)
    except UnicodeDecodeError as error:
        line = content.count(b"\n", 0, error.start) + 1
        raise ValueError(f"line {line} is not UTF-8: save the file as UTF-8") from None
    if "\0" in text:
        raise ValueError("it is not UTF-8 text: save the file as UTF-8")
    return text.replace("\r\n", "\n").replace("\r", "\n")


def _describe(problem: Mapping[str, Any]) -> str:
    where = "".join(
        f"[{part + 1}]" if isinstance(part, int) else f".{part}" for part in problem["loc"]
    )
    cause = problem["msg"].removeprefix("Value error, ")
    if problem["type"] == "extra_forbidden":
        cause = "there is no such setting"
    elif problem["type"] == "tuple_type":
        cause = "each rule starts with [[rules]], in double brackets"
    elif problem["type"] == "less_than_equal" and where.endswith("confidence"):
        cause = "it lies below 1, as 0.9999 does"
    return f"{where.removeprefix('.')}: {cause[0].lower()}{cause[1:]}"
