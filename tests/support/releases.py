"""The listings in tests/released, each the public surface of one release, and what breaks them.

A release adds its own, named for its commit or version, from the project's root:

    PYTHONPATH=tests python -m support.releases NAME

Never edit a listing or make it again: a test that fails on it shows that users' programs would fail
too.
"""

import sys

from support.infra import TOP
from support.surface import declared_facts
from support.surface_output import output_facts

RELEASED = TOP / "tests/released"


def present_facts():
    return declared_facts() | output_facts()


def read_listing(path):
    return set(path.read_text(encoding="utf-8").splitlines())


def breaks(released, present):
    """What would stop a program that was written against the release.

    Every fact has to stay, except for requirements, where it is the other way round: one may be
    dropped, but a subject that was released may not gain one.
    """
    subjects = {_subject(fact) for fact in released}
    lost = [f"lost: {fact}" for fact in released - present if not _is_requirement(fact)]
    demanded = [
        f"new: {fact}"
        for fact in present - released
        if _is_requirement(fact) and _subject(fact) in subjects
    ]
    return sorted(lost + demanded)


def _subject(fact):
    return fact.partition(": ")[0]


def _is_requirement(fact):
    return fact.partition(": ")[2].startswith("requires ")


def write_listing(path, gather=present_facts):
    if path.exists():
        raise SystemExit(f"{path}: exists, and a release's listing never changes")
    lines = "".join(f"{fact}\n" for fact in sorted(gather()))
    with path.open("x", encoding="utf-8", newline="\n") as file:
        file.write(lines)


if __name__ == "__main__":
    if len(sys.argv) != 2 or sys.argv[1].startswith("-"):
        raise SystemExit(__doc__)
    write_listing(RELEASED / f"{sys.argv[1]}.txt")
