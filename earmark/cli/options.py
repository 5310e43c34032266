"""Arguments and options that several commands share."""

from typing import Annotated

import typer

from earmark.hashing.schemes.registry import SCHEME_NAMES
from earmark.schemas.errors import UsageError
from earmark.schemas.results import Effort

SCHEMES_HELP = f"The schemes are {', '.join(SCHEME_NAMES)}."

CatalogArgument = Annotated[
    str, typer.Argument(metavar="CATALOG", help="A folder, or a gs:// or s3:// prefix.")
]
JsonOption = Annotated[bool, typer.Option("--json", help="Print JSON Lines and nothing else.")]
SchemeOption = Annotated[
    str | None,
    typer.Option(
        "--scheme",
        metavar="NAME",
        help=f"One that the catalog has. {SCHEMES_HELP} Default: contrast, or else its first.",
    ),
]
KeyFileOption = Annotated[
    str | None,
    typer.Option(
        "--key-file", metavar="FILE", help="A file or object URL that holds the secret key."
    ),
]
EffortOption = Annotated[
    Effort,
    typer.Option(
        metavar="LEVEL",
        help="`plain`: no tempo or pitch search. `normal`: speed, tempo, pitch and reversal. "
        "`thorough`: a wider range of pitch, and deeper under noise.",
    ),
]
FalseMatchRateOption = Annotated[
    float,
    typer.Option(metavar="RATE", help="The accepted chance that unknown audio gets a match."),
]
SnapshotOption = Annotated[
    int | None,
    typer.Option(
        min=1, metavar="N", help="Use this snapshot, as an earlier answer did. Default: the latest."
    ),
]
PolicyOption = Annotated[
    str | None,
    typer.Option(
        "--policy",
        metavar="FILE",
        help="A TOML policy, as a file or an object URL. The default blocks 30 s of a track, or "
        "half of the upload or of the track, and sends any other match to review.",
    ),
]


def named_values(option: str, given: list[str] | None) -> list[tuple[str, str]]:
    if odd := [text for text in given or () if "=" not in text]:
        raise UsageError(f"{option} takes NAME=VALUE, not {odd[0]!r}")
    return [text.partition("=")[::2] for text in given or ()]
