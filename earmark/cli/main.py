"""The entry point: finds the command, and turns errors into messages and exit codes."""

import atexit
import gc
import importlib
import inspect
import os
import shutil
import sys
from collections.abc import Iterable
from itertools import groupby
from typing import Annotated, Any

import typer
from typer.core import TyperCommand, TyperGroup

from earmark.cli.output import print_error, wrapped
from earmark.schemas.errors import EarmarkError, UsageError
from earmark.schemas.release import version

_WIDEST = 100
_TERM_WIDTH = 22

EXIT_FAILED = 1
EXIT_USAGE = 2
EXIT_UNREAD_FILES = 3
EXIT_INTERRUPTED = 130
EXIT_BROKEN_PIPE = 141
_YOUNG_OBJECTS = 5000

# command: ("module:function", its section in the help). Only the module asked for is imported.
_COMMANDS = {
    "demo": ("study:demo", "Start here"),
    "ingest": ("bulk:ingest", "Start here"),
    "identify": ("identify:identify", "Start here"),
    "filter": ("identify:filter_uploads", "Use a catalog"),
    "serve": ("serve:serve", "Use a catalog"),
    "monitor": ("serve:monitor", "Use a catalog"),
    "duplicates": ("bulk:duplicates", "Use a catalog"),
    "match": ("bulk:match", "Use a catalog"),
    "rescan": ("bulk:rescan", "Use a catalog"),
    "status": ("maintain:status", "Keep a catalog"),
    "tracks": ("maintain:tracks", "Keep a catalog"),
    "rejects": ("maintain:rejects", "Keep a catalog"),
    "verify": ("maintain:verify", "Keep a catalog"),
    "remove": ("maintain:remove", "Keep a catalog"),
    "reindex": ("maintain:reindex", "Keep a catalog"),
    "compact": ("maintain:compact", "Keep a catalog"),
    "rollback": ("maintain:rollback", "Keep a catalog"),
    "gc": ("maintain:gc", "Keep a catalog"),
    "hash": ("identify:hash_file", "Work with schemes"),
    "compare": ("study:compare", "Work with schemes"),
    "evaluate": ("study:evaluate", "Work with schemes"),
}


class PlainCommand(TyperCommand):
    def collect_usage_pieces(self, ctx: Any) -> list[str]:
        return ["[OPTIONS]", *map(_term, parameters(ctx, "argument"))]

    def format_help(self, ctx: Any, formatter: Any) -> None:
        self.format_usage(ctx, formatter)
        write_paragraphs(formatter, self.help or "")
        write_parameters(formatter, ctx)


def parameters(ctx: Any, kind: str) -> list[Any]:
    """The command's arguments or options."""
    return [one for one in ctx.command.get_params(ctx) if one.param_type_name == kind]


def write_paragraphs(formatter: Any, text: str) -> None:
    for paragraph in inspect.cleandoc(text).split("\n\n"):
        formatter.write(f"\n{wrapped(' '.join(paragraph.split()), _width())}\n")


def write_parameters(formatter: Any, ctx: Any) -> None:
    for kind in ("argument", "option"):
        if found := parameters(ctx, kind):
            write_section(formatter, f"{kind.title()}s", [(_term(p), _meaning(p)) for p in found])


def write_section(formatter: Any, title: str, entries: Iterable[tuple[str, str]]) -> None:
    formatter.write(f"\n{title}:\n")
    margin = " " * (_TERM_WIDTH + 2)
    for term, meaning in entries:
        text = wrapped(margin + meaning, _width(), margin)
        lead = f"  {term}\n{margin}" if len(term) + 2 > _TERM_WIDTH else f"  {term:{_TERM_WIDTH}}"
        formatter.write(f"{lead}{text.lstrip()}\n")


def _width() -> int:
    return min(max(shutil.get_terminal_size().columns, 2 * _TERM_WIDTH), _WIDEST)


def _term(parameter: Any) -> str:
    value: str = parameter.metavar or parameter.name.upper()
    if parameter.param_type_name == "argument":
        return value
    names = ", ".join(sorted([*parameter.opts, *parameter.secondary_opts], key=len))
    return names if parameter.is_flag else f"{names} {value}"


def _meaning(parameter: Any) -> str:
    default = parameter.default
    is_shown = isinstance(default, str | int | float) and default is not False and default != ""
    return (parameter.help or "") + (f" Default: {default}." if is_shown else "")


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
        print(f"earmark {version()}")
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
