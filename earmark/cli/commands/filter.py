"""`earmark filter`."""

from __future__ import annotations

from typing import Annotated

import typer

from earmark.cli.commands.identify import each_query, print_matches, print_warnings
from earmark.cli.options import (
    CatalogArgument,
    JsonOption,
    KeyFileOption,
    PolicyOption,
    SchemeOption,
    SnapshotOption,
    named_values,
)
from earmark.cli.output import print_error, print_json, print_line, printing_log


def filter_uploads(
    catalog: CatalogArgument,
    files: Annotated[
        list[str],
        typer.Argument(
            metavar="FILE...",
            help="Files, archives, outputs of `hash`, folders, object or http URLs, or `-`.",
        ),
    ],
    policy_file: PolicyOption = None,
    scheme: SchemeOption = None,
    key_file: KeyFileOption = None,
    context: Annotated[
        list[str] | None,
        typer.Option(
            metavar="NAME=VALUE",
            help="What you know of the uploads, such as `territory=DE`, for the policy's rules. "
            "Repeat it.",
        ),
    ] = None,
    snapshot: SnapshotOption = None,
    json: JsonOption = False,
) -> None:
    """Block, review or allow each upload, with the reason and the evidence.

    Any decision is an answer. An unreadable upload is never allowed, and makes the exit code 1.
    """
    from earmark.lookup.filter.policy import Policy, checked_context
    from earmark.lookup.filter.upload import filter_upload
    from earmark.lookup.searcher import Catalog

    given = checked_context(named_values("--context", context))
    policy = Policy() if policy_file is None else Policy.load(policy_file)
    opened = Catalog(catalog, scheme=scheme, key=key_file, snapshot=snapshot)
    failed = False
    for name, source in each_query(files, "Filtering"):
        with printing_log("earmark.policy", "warning"):
            verdict = filter_upload(opened, source, policy, name=name, context=given)
        if verdict.error:
            failed = True
            print_error(verdict.error)
        if json:
            print_json(verdict.to_json())
            continue
        if verdict.identification:
            print_warnings(verdict.identification)
        print_line(f"{name}: {verdict.decision.upper()} ({verdict.reason})")
        if verdict.matches:
            print_matches(verdict.matches)
            print_line("")
    raise typer.Exit(1 if failed else 0)
