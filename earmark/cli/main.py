"""The entry point: finds the command, and turns errors into messages and exit codes."""

from __future__ import annotations

import atexit
import gc
import importlib
import os
import sys
from itertools import groupby
from typing import Annotated, Any

import typer
from typer.core import TyperGroup

from earmark.cli.help import PlainCommand, write_paragraphs, write_parameters, write_section
from earmark.cli.output import print_error
from earmark.schemas.errors import EarmarkError, UsageError

EXIT_FAILED = 1
EXIT_USAGE = 2
EXIT_UNREAD_FILES = 3
EXIT_INTERRUPTED = 130
EXIT_BROKEN_PIPE = 141
_YOUNG_OBJECTS = 5000

# command: ("module:function", its section in the help). Only the module asked for is imported.
_COMMANDS = {
    "demo": ("demo:demo", "Start here"),
    "ingest": ("ingest:ingest", "Start here"),
    "identify": ("identify:identify", "Start here"),
    "filter": ("filter:filter_uploads", "Use a catalog"),
    "serve": ("serve:serve", "Use a catalog"),
    "monitor": ("monitor:monitor", "Use a catalog"),
    "duplicates": ("bulk:duplicates", "Use a catalog"),
    "match": ("bulk:match", "Use a catalog"),
    "rescan": ("bulk:rescan", "Use a catalog"),
    "status": ("inspect:status", "Keep a catalog"),
    "tracks": ("tracks:tracks", "Keep a catalog"),
    "rejects": ("inspect:rejects", "Keep a catalog"),
    "verify": ("inspect:verify", "Keep a catalog"),
    "remove": ("maintain:remove", "Keep a catalog"),
    "reindex": ("maintain:reindex", "Keep a catalog"),
    "compact": ("maintain:compact", "Keep a catalog"),
    "rollback": ("maintain:rollback", "Keep a catalog"),
    "gc": ("maintain:gc", "Keep a catalog"),
    "hash": ("hash:hash_file", "Work with schemes"),
    "compare": ("compare:compare", "Work with schemes"),
    "evaluate": ("evaluate:evaluate", "Work with schemes"),
}


class _LazyCommands(TyperGroup):
    def list_commands(self, ctx: Any) -> list[str]:
        return list(_COMMANDS)

    def get_command(self, ctx: Any, cmd_name: str) -> Any:
        if cmd_name not in _COMMANDS:
            return None
        module, function = _COMMANDS[cmd_name][0].split(":")
        single = typer.Typer(add_completion=False, rich_markup_mode=None)
        single.command(cmd_name, cls=PlainCommand)(
            getattr(importlib.import_module(f"{__package__}.commands.{module}"), function)
        )
        return typer.main.get_command(single)

    def format_help(self, ctx: Any, formatter: Any) -> None:
        self.format_usage(ctx, formatter)
        write_paragraphs(formatter, self.help or "")
        for section, names in groupby(_COMMANDS, lambda name: _COMMANDS[name][1]):
            summaries = ((name, self.get_command(ctx, name).help.split("\n")[0]) for name in names)
            write_section(formatter, section, summaries)
        write_parameters(formatter, ctx)


app = typer.Typer(
    cls=_LazyCommands,
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)


def _print_version(wanted: bool) -> None:
    if wanted:
        from importlib.metadata import version

        print(f"earmark {version('earmark')}")
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[
        bool,
        typer.Option("--version", callback=_print_version, is_eager=True, help="Show the version."),
    ] = False,
) -> None:
    """Fingerprint an audio catalog, and identify recordings against it."""


def main() -> None:
    # The matrices are small and the parallelism is in processes, so BLAS threads only contend.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    # Imports make many lasting objects. Sifting them again and again, and at exit, is a fifth of
    # a short command's time.
    gc.set_threshold(_YOUNG_OBJECTS)
    atexit.register(gc.freeze)
    try:
        app(prog_name="earmark")
    except KeyboardInterrupt:
        sys.exit(EXIT_INTERRUPTED)
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        sys.exit(EXIT_BROKEN_PIPE)
    except (EarmarkError, OSError) as error:
        print_error(str(error))
        sys.exit(EXIT_USAGE if isinstance(error, UsageError) else EXIT_FAILED)
