"""A program that was written against a release keeps working: the public surface only grows."""

from dataclasses import field, make_dataclass
from enum import StrEnum
from typing import Annotated

import pyarrow as pa
import pytest
import typer
from fastapi import FastAPI
from prometheus_client import CollectorRegistry, Counter, generate_latest
from pydantic import create_model

import earmark
from earmark.cli.main import _COMMANDS
from support.releases import RELEASED, breaks, present_facts, read_listing, write_listing
from support.surface import column_facts, command_facts, declared_facts, policy_facts, python_facts
from support.surface_output import json_facts, metric_facts, route_facts


def test_all_that_was_released_is_still_there():
    listings, present = sorted(RELEASED.glob("*.txt")), present_facts()
    found = [
        f"{path.stem} {one}" for path in listings for one in breaks(read_listing(path), present)
    ]
    assert listings
    assert not found, "\n".join(["This would break programs that use a release:", *found])


def test_taking_a_name_or_a_command_out_of_earmark_is_a_break(monkeypatch):
    released = read_listing(RELEASED / "405d768.txt") & declared_facts()
    monkeypatch.setattr(earmark, "__all__", [name for name in earmark.__all__ if name != "gc"])
    monkeypatch.delitem(_COMMANDS, "compact")
    found = breaks(released, declared_facts())
    assert "lost: python earmark: has gc" in found
    assert "lost: command compact: takes --workers with a value" in found
    assert [one for one in found if "gc" not in one and "compact" not in one] == []


def test_a_listing_is_sorted_and_never_overwritten(tmp_path):
    path = tmp_path / "1.0.txt"
    write_listing(path, lambda: {"b: has x", "a: has y"})
    with pytest.raises(SystemExit, match="exists"):
        write_listing(path, lambda: {"a: has y"})
    assert path.read_text() == "a: has y\nb: has x\n"


# Each of these describes a small program with the code that describes Earmark.


def python(**public):
    return set(python_facts({f"lib.{name}": thing for name, thing in public.items()}))


def record(*fields):
    return python(Result=make_dataclass("Result", fields, frozen=True))


def error(base):
    return python(Error=type("Error", (base,), {}))


def command(function):
    app = typer.Typer(add_completion=False)
    app.command("run")(function)
    made = typer.main.get_command(app)
    return set(command_facts("command run", made, made.context_class(made)))


def option(*flags, kind=int, default=1, **settings):
    def run(size: Annotated[kind, typer.Option(*flags, **settings)] = default): ...

    return command(run)


def flag_and_switch(size: int = 1, fast: bool = False): ...
def flag_and_required_flag(*, size: int = 1, key: Annotated[str, typer.Option()]): ...
def one_argument(catalog: str): ...
def argument_in_front(source: str, catalog: str): ...


def policy(**keys):
    return set(policy_facts("policy", create_model("Policy", **keys)))


def answer(**fields):
    return set(json_facts("json", {"matches": [fields]}))


def table(**columns):
    return set(column_facts("t", pa.schema(columns)))


def routes(*paths, method="GET", endpoint=lambda name="": None):
    app = FastAPI()
    for path in paths:
        app.add_api_route(path, endpoint, methods=[method])
    return set(route_facts(app.openapi()))


def metrics(**labels_by_name):
    registry = CollectorRegistry()
    for name, labels in labels_by_name.items():
        Counter(f"earmark_{name}", "", labels, registry=registry).labels(*labels)
    return set(metric_facts(generate_latest(registry).decode()))


ONE_LEVEL, TWO_LEVELS = StrEnum("Level", "low"), StrEnum("Level", "low high")
FUNCTION = python(f=lambda a, b=1: None)
FIELD, OPTIONAL_FIELD = ("a", int), ("b", int, 0)
# name: (the release, a later version, a part of what has to be reported)
BREAKING = {
    "removed name": (python(f=lambda: 0, g=lambda: 0), python(f=lambda: 0), "lib: has g"),
    "renamed parameter": (FUNCTION, python(f=lambda x, b=1: None), "takes a by keyword"),
    "parameter in front": (FUNCTION, python(f=lambda a, c=0, b=1: None), "b at position 2"),
    "now keyword-only": (FUNCTION, python(f=lambda a, *, b=1: None), "b at position 2"),
    "now positional-only": (FUNCTION, python(f=lambda a, /, b=1: None), "a by keyword"),
    "other default": (FUNCTION, python(f=lambda a, b=2: None), "defaults b to 1"),
    "required parameter": (FUNCTION, python(f=lambda a, b=1, *, c: None), "requires c"),
    "first parameter": (python(f=lambda: 0), python(f=lambda a: 0), "requires a"),
    "removed attribute": (record(FIELD, OPTIONAL_FIELD), record(FIELD), "has b"),
    "required attribute": (record(FIELD), record(FIELD, ("b", int)), "requires b"),
    "removed member": (python(Level=TWO_LEVELS), python(Level=ONE_LEVEL), "has high"),
    "other base": (error(ValueError), error(Exception), "derives from ValueError"),
    "removed flag": (command(flag_and_switch), option("--size"), "takes --fast"),
    "removed short form": (option("--size", "-s"), option("--size"), "takes -s"),
    "removed variable": (option("--size", envvar="SIZE"), option("--size"), "from SIZE"),
    "removed choice": (
        option("--size", kind=TWO_LEVELS, default="low"),
        option("--size", kind=ONE_LEVEL, default="low"),
        "accepts 'high'",
    ),
    "required flag": (option("--size"), command(flag_and_required_flag), "requires --key"),
    "argument in front": (command(one_argument), command(argument_in_front), "position 1"),
    "removed key": (policy(a=(int, 1), b=(int, 1)), policy(a=(int, 1)), "has b"),
    "required key": (policy(a=(int, 1)), policy(a=(int, 1), b=(int, ...)), "requires b"),
    "removed field": (answer(a=1, b=None), answer(a=1), "has matches[].b"),
    "other type of field": (answer(a=1), answer(a="1"), "matches[].a as number"),
    "removed column": (table(a=pa.int32(), b=pa.string()), table(a=pa.int32()), "has b"),
    "other type of column": (table(a=pa.int32()), table(a=pa.int64()), "a as int32"),
    "removed route": (routes("/a", "/b"), routes("/a"), "GET /b: is a route"),
    "other method": (routes("/a"), routes("/a", method="POST"), "GET /a: is a route"),
    "required query": (routes("/a"), routes("/a", endpoint=lambda name: None), "requires name"),
    "removed metric": (metrics(a=["x"], b=["x"]), metrics(a=["x"]), "earmark_b_total"),
    "removed label": (metrics(a=["x", "y"]), metrics(a=["x"]), "has label y"),
}
HARMLESS = {
    "new function": (FUNCTION, FUNCTION | python(g=lambda a: None)),
    "parameter at the end": (FUNCTION, python(f=lambda a, b=1, c=0: None)),
    "no longer required": (FUNCTION, python(f=lambda a=0, b=1.0: None)),
    "now also positional": (python(f=lambda a, *, b=1: None), FUNCTION),
    "attribute at the end": (record(FIELD), record(FIELD, OPTIONAL_FIELD)),
    "keyword-only attribute in front": (
        record(FIELD),
        record(("b", int, field(default=0, kw_only=True)), FIELD),
    ),
    "new member": (python(Level=ONE_LEVEL), python(Level=TWO_LEVELS)),
    "narrower base": (error(LookupError), error(KeyError)),
    "new flag": (option("--size"), command(flag_and_switch)),
    "new short form": (option("--size"), option("--size", "-s")),
    "new key": (policy(a=(int, 1)), policy(a=(int, 1), b=(int, 1))),
    "new field": (answer(a=1), answer(a=1.5, b=None)),
    "new column in a struct": (
        table(a=pa.struct({"x": pa.int32()})),
        table(a=pa.struct({"x": pa.int32(), "y": pa.int32()})),
    ),
    "new route": (routes("/a"), routes("/a") | routes("/b", endpoint=lambda name: None)),
    "new metric": (metrics(a=["x"]), metrics(a=["x"], b=["x"])),
}


@pytest.mark.parametrize("change", BREAKING)
def test_a_breaking_change_is_reported(change):
    released, later, expected = BREAKING[change]
    assert expected in "\n".join(breaks(released, later))


@pytest.mark.parametrize("change", HARMLESS)
def test_harmless_growth_passes(change):
    released, later = HARMLESS[change]
    assert later - released and breaks(released, later) == []
