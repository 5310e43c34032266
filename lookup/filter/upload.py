"""Block, review or allow an upload."""

from __future__ import annotations

from collections import deque
from collections.abc import Mapping
from weakref import WeakKeyDictionary

from earmark.hashing.audio.reader import DEFAULT_LIMITS, Limits
from earmark.lookup.filter.policy import Policy, checked_context
from earmark.lookup.filter.unknown_names import warn_of_unknown_names
from earmark.lookup.filter.verdict import Verdict, decide, unreadable
from earmark.lookup.queries import name_of
from earmark.lookup.searcher import Catalog, Query
from earmark.schemas.errors import AudioError, InputError, StoreError

_POLICIES_REMEMBERED = 64
_checked: WeakKeyDictionary[Catalog, deque[Policy]] = WeakKeyDictionary()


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
