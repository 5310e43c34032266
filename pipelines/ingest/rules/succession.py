"""Noticing that a source is another one under a new name, as a feed with a date in its name is.

The old name then keeps the tracks, so the feed's changes and removals have no effect.
"""

from __future__ import annotations

import re
import shlex
from collections import Counter
from collections.abc import Container, Iterable, Mapping
from typing import NamedTuple

from earmark.pipelines.ingest.plan import IngestOptions, Tally
from earmark.pipelines.ingest.rules.ownership import is_gone, is_listed_by
from earmark.schemas.tables import TrackRow

# The kinds in `Tally.others`. A track is shared if this source lists its id too, and else absent.
# Each absent track is also put down once, to its owner, unless this source's own prune sees to it.
SHARED, ABSENT, ABSENT_OWNED, IN_FOLDER, OVERRULED = (
    "shared",
    "absent",
    "owned",
    "folder",
    "overruled",
)
_LOCATION = re.compile(r"/|gs://|s3://")
_DIGITS = re.compile(r"\d+")


class Overruled(NamedTuple):
    total: int
    warning: str


def count_others(
    tracks: Iterable[TrackRow], listed: Container[str], source: str
) -> Counter[tuple[str, str]]:
    """How this source's listing covers each other source's tracks."""
    counts: Counter[tuple[str, str]] = Counter()
    for track in tracks:
        if track.source == source and not track.claims:
            continue
        uris = {track.source: track.uri} | {one["source"]: one["uri"] for one in track.claims or ()}
        for other in uris.keys() - {source}:
            counts[other, SHARED if track.id in listed else ABSENT] += 1
            counts[other, IN_FOLDER] += uris[other].startswith(f"{other.rstrip('/')}/")
        if track.id not in listed and not is_listed_by(track, source):
            counts[track.source, ABSENT_OWNED] += 1
    return counts


def overruled(options: IngestOptions, tally: Tally) -> Overruled | None:
    """The changes and removals that had no effect, and how to make them count."""
    others = tally.others
    earlier = [
        name for name, kind in others if kind == SHARED and _is_earlier_name(name, options, tally)
    ]
    if any(_has_like_name(name, options) for name in earlier):
        # Where yesterday's feed is deleted, its name keeps just the tracks that left on that day.
        like = [name for name, kind in others if kind == ABSENT and _has_like_name(name, options)]
        earlier += [name for name in like if _LOCATION.match(name) and is_gone(name)]
    left = {name: others[name, ABSENT_OWNED] * options.prune for name in earlier}
    owners = {name: count for (name, kind), count in others.items() if kind == OVERRULED}
    if not (count := sum(owners.values()) + sum(left.values())):
        return None
    names = sorted({*owners, *earlier})
    shown = names[0] + (f" and {len(names) - 1} more" if names[1:] else "")
    return Overruled(
        count,
        f"{count:,} changes or removals had no effect, because the source {shown} owns the tracks. "
        f"If that is this source under an earlier name, {_remedy(options, names)}",
    )


def _is_earlier_name(other: str, options: IngestOptions, tally: Tally) -> bool:
    """This source lists most of its tracks, and has its name but for digits, or is new and alike.

    Two sources that merely overlap must not take each other's tracks for removals.
    """
    others: Mapping[tuple[str, str], int] = tally.others
    if others[other, SHARED] < others[other, ABSENT]:
        return False
    if _has_like_name(other, options):
        return True
    is_folder = not tally.counts["in_manifest"]
    return not tally.counts["owned"] and is_folder == bool(others[other, IN_FOLDER])


def _has_like_name(other: str, options: IngestOptions) -> bool:
    return _DIGITS.sub("", other) == _DIGITS.sub("", options.source_name)


def _remedy(options: IngestOptions, earlier: list[str]) -> str:
    names = [options.source_name, *earlier]
    lasting = next((name for name in names if not _LOCATION.match(name)), None)
    # Without its first slash, a path is a name and no longer a location.
    lasting = lasting or _DIGITS.sub("", _LOCATION.sub("", names[0], 1)).strip("-_. /")
    replaced = [name for name in names if name != lasting]
    if not options.command:
        return f"run it once with source_name={lasting!r}, replaces={replaced!r}"
    flags = [f"--source-name={lasting}", *(f"--replaces={name}" for name in replaced)]
    command = shlex.join(["earmark", "ingest", *options.command, *flags])
    return f"run `{command}`, and give that --source-name every night"
