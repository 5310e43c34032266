"""Block, review or allow an upload, and warn of what the policy names and the catalog lacks."""

import logging
from collections import deque
from collections.abc import Mapping
from weakref import WeakKeyDictionary

from earmark.catalog.format.track_keys import as_track_id, place_of
from earmark.catalog.reader import CatalogReader
from earmark.hashing.audio.source import DEFAULT_LIMITS, Limits
from earmark.lookup.filter.policy import Policy, checked_context, folded
from earmark.lookup.filter.verdict import Verdict, decide, unreadable
from earmark.lookup.queries import name_of
from earmark.lookup.searcher import Catalog, Query
from earmark.schemas.errors import AudioError, InputError, StoreError

_MOST_NAMED = 5

_POLICIES_REMEMBERED = 64
_checked: WeakKeyDictionary[Catalog, deque[Policy]] = WeakKeyDictionary()


def unknown_names(policy: Policy, reader: CatalogReader) -> list[str]:
    """A warning for each kind of name."""
    selections = (policy.allow, *policy.rules)
    # In the order of their partitions, so that each is parsed once.
    ids = sorted({as_track_id(track) for one in selections for track in one.tracks}, key=place_of)
    prefixes, names = _unmet(
        {prefix for one in selections for prefix in one.prefixes},
        {name for one in selections for name in one.metadata},
        reader,
    )
    lacking = {
        "track": {track for track in ids if reader.track(track) is None},
        "id prefix": prefixes,
        "metadata key": names,
    }
    return [_warning(kind, sorted(unknown)) for kind, unknown in lacking.items() if unknown]


def warn_of_unknown_names(policy: Policy, reader: CatalogReader) -> None:
    for warning in unknown_names(policy, reader):
        logging.getLogger("earmark.policy").warning("%s", warning)


def _unmet(prefixes: set[str], names: set[str], reader: CatalogReader) -> tuple[set[str], set[str]]:
    """Reads the track table only until all have been met."""
    if not (prefixes or names):
        return prefixes, names
    # Slow to import, and most policies have no need of them.
    import pyarrow.compute as pc

    from earmark.catalog.listing import metadata_names, track_partitions

    for tracks in track_partitions(reader, ["id", "metadata"]):
        ids, present = tracks["id"], set(map(folded, metadata_names(tracks)))
        prefixes = {one for one in prefixes if not pc.any(pc.starts_with(ids, one)).as_py()}
        names = {name for name in names if folded(name) not in present}
        if not (prefixes or names):
            break
    return prefixes, names


def _warning(kind: str, names: list[str]) -> str:
    more = f" and {len(names) - _MOST_NAMED:,} more" if len(names) > _MOST_NAMED else ""
    shown = ", ".join(map(repr, names[:_MOST_NAMED]))
    return f"the policy names the {kind} {shown}{more}, which the catalog lacks"


def filter_upload(
    catalog: Catalog,
    upload: Query,
    policy: Policy | None = None,
    *,
    sample_rate: int | None = None,
    name: str | None = None,
    limits: Limits = DEFAULT_LIMITS,
    context: Mapping[str, str | int] | None = None,
) -> Verdict:
    """Block, review or allow an upload.

    An unreadable upload raises nothing: its verdict has an `error`, and is never "allow". If the
    policy names what the catalog lacks, the first call logs a warning.

    Args:
        catalog: The opened catalog to search.
        upload: Anything that `Catalog.identify` takes.
        policy: What earns each decision. By default `Policy()`.
        sample_rate, name, limits: As for `Catalog.identify`.
        context: What the backend knows of the upload, such as its territory, for the policy's
            rules. It must never come from the uploader.

    Example:
        >>> decision = earmark.filter_upload(earmark.Catalog("catalog"), "clip.mp3").decision
    """
    policy, name = policy or Policy(), name or name_of(upload)
    given = checked_context((context or {}).items())
    checked = _checked.setdefault(catalog, deque(maxlen=_POLICIES_REMEMBERED))
    if policy not in tuple(checked):  # a copy, since another thread may add to it
        checked.append(policy)
        warn_of_unknown_names(policy, catalog.reader)
    try:
        found = catalog.identify(
            upload,
            sample_rate=sample_rate,
            name=name,
            effort=policy.effort,
            false_match_rate=policy.false_match_rate,
            limits=limits,
        )
    except (AudioError, InputError, StoreError, OSError) as error:
        return unreadable(name, str(error), policy, given)
    return decide(found, policy, given)
