"""Arguments and options that several commands share."""

from typing import Any

import typer

from earmark.hashing.schemes.registry import SCHEME_NAMES
from earmark.schemas.errors import UsageError
from earmark.schemas.results import DEFAULT_FALSE_MATCH_RATE, Effort

SCHEMES_HELP = f"The schemes are {', '.join(SCHEME_NAMES)}."


def flag(name: str, meaning: str) -> Any:
    """The default of a parameter that is true if the flag is given."""
    return typer.Option(False, name, help=meaning)


def option(value: str, meaning: str, default: Any = None, name: str = "", **limits: Any) -> Any:
    """The default of a parameter that takes a value, which the help calls `value`."""
    return typer.Option(default, *filter(None, [name]), metavar=value, help=meaning, **limits)


def argument(name: str, meaning: str, default: Any = ..., **settings: Any) -> Any:
    return typer.Argument(default, metavar=name, help=meaning, **settings)


CATALOG = argument("CATALOG", "A folder, or a gs:// or s3:// prefix.")
JSON = flag("--json", "Print JSON Lines and nothing else.")
SCHEME = option(
    "NAME",
    f"One that the catalog has. {SCHEMES_HELP} Default: contrast, or else its first.",
    name="--scheme",
)
KEY_FILE = option("FILE", "A file or object URL that holds the secret key.", name="--key-file")
EFFORT = option(
    "LEVEL",
    "`plain`: no tempo or pitch search. `normal`: speed, tempo, pitch and reversal. "
    "`thorough`: a wider range of pitch, and deeper under noise.",
    default=Effort.NORMAL,
)
FALSE_MATCH_RATE = option(
    "RATE", "The accepted chance that unknown audio gets a match.", default=DEFAULT_FALSE_MATCH_RATE
)
SNAPSHOT = option("N", "Use this snapshot, as an earlier answer did. Default: the latest.", min=1)
POLICY = option(
    "FILE",
    "A TOML policy, as a file or an object URL. The default blocks 30 s of a track, or "
    "half of the upload or of the track, and sends any other match to review.",
    name="--policy",
)


def named_values(option: str, given: list[str] | None) -> list[tuple[str, str]]:
    if odd := [text for text in given or () if "=" not in text]:
        raise UsageError(f"{option} takes NAME=VALUE, not {odd[0]!r}")
    return [text.partition("=")[::2] for text in given or ()]


def keywords(ctx: typer.Context, *own: str) -> dict[str, Any]:
    """What was given, for the function whose keywords have the options' names, less `own` ones."""
    return {
        name: value
        for name, value in ctx.params.items()
        if name not in (*own, "json") and value is not None
    }
