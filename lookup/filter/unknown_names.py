"""What a policy names and a catalog lacks. Such a rule is valid, and silently does nothing."""

from __future__ import annotations

import logging

from earmark.catalog.format.track_keys import as_track_id, place_of
from earmark.catalog.reader import CatalogReader
from earmark.lookup.filter.policy import Policy
from earmark.lookup.filter.selection_index import folded

_MOST_NAMED = 5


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
