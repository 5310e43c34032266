"""Setting a bulk search up to decide as the filter does."""

from __future__ import annotations

from dataclasses import replace

from earmark.catalog.reader import CatalogReader
from earmark.lookup.engines.protocol import SearchOptions
from earmark.lookup.filter.policy import PolicySource, Selection, identified
from earmark.lookup.filter.unknown_names import warn_of_unknown_names
from earmark.pipelines.match.answers import Search
from earmark.schemas.errors import UsageError
from earmark.schemas.results import DEFAULT_FALSE_MATCH_RATE, Effort


def deciding(search: Search, source: PolicySource | None) -> Search:
    """The policy is read once, here, so that every worker applies the same."""
    if source is None:
        return search
    policy, digest = identified(source)
    options = SearchOptions.checked(policy.effort, policy.false_match_rate)
    given = search.options
    if given.effort not in (Effort.NORMAL, options.effort) or given.false_match_rate not in (
        DEFAULT_FALSE_MATCH_RATE,
        options.false_match_rate,
    ):
        raise UsageError("a policy sets the effort and the false-match rate: change them there")
    if policy.rules or policy.allow != Selection():  # Else the driver needs no track table.
        pinned = search.catalog
        warn_of_unknown_names(policy, CatalogReader.open(pinned.location, pinned.id))
    return replace(search, options=options, policy=policy, policy_digest=digest)
