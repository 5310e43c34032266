"""A picture of a comparison: how the two line up, and where they agree."""

from __future__ import annotations

import io
import os
import warnings
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from earmark.lookup.compare.align import Comparison
from earmark.schemas.errors import InputError, UsageError

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_FORMATS = ("png", "svg", "pdf")
_COLOURS = {"replaced": "#d55e00", "cut": "#cc79a7", "inserted": "#e69f00"}
_LINE = "#0072b2"
_MOST_POINTS = 3000
_NAME_LETTERS = 70


def plot_format(path: str | os.PathLike[str]) -> str:
    """Lets a command refuse a bad name before it does the work."""
    suffix = Path(path).suffix.lower().lstrip(".")
    if suffix not in _FORMATS:
        raise UsageError(f"{os.fspath(path)}: a plot's name ends in .png, .svg or .pdf")
    return suffix


def plot_comparison(comparison: Comparison, path: str | os.PathLike[str]) -> None:
    """Draw how two recordings line up, and where they differ.

    Args:
        comparison: What `compare` returned.
        path: The file to write. Its suffix picks the format: .png, .svg or .pdf.

    Example:
        >>> earmark.plot_comparison(earmark.compare("music/album/01.flac", "clip.mp3"), "edits.png")
    """
    from matplotlib.figure import Figure

    kind, picture = plot_format(path), io.BytesIO()
    figure = Figure(figsize=(9, 6), layout="constrained")
    above, below = figure.subplots(2, sharex=True, height_ratios=(3, 2))
    figure.suptitle(f"{comparison.verdict}: {comparison.scheme} score {comparison.score:.2f}")
    above.set_title(
        f"A: {_shown(comparison.a)}\nB: {_shown(comparison.b)}", loc="left", parse_math=False
    ).set_fontsize(9)
    _draw_alignment(above, comparison)
    _draw_agreement(below, comparison)
    labelled = set()
    for difference in comparison.differences:
        colour, kind_of_edit = _COLOURS[difference.kind], difference.kind
        for axes in (below, above):
            shade = axes.axvspan(difference.b_start, difference.b_end, color=colour, alpha=0.5)
            shade.set_linewidth(2)
        shade.set_label("" if kind_of_edit in labelled else kind_of_edit)
        labelled.add(kind_of_edit)
    if labelled:
        above.legend(loc="upper left")
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure.savefig(picture, format=kind, dpi=110)
    try:
        Path(path).parent.mkdir(parents=True, exist_ok=True)
        Path(path).write_bytes(picture.getvalue())
    except OSError as error:
        raise InputError(f"{os.fspath(path)}: cannot write the plot: {error.strerror}") from None


def _shown(name: str) -> str:
    text = "".join(letter if letter.isprintable() else "?" for letter in name)
    return text if len(text) <= _NAME_LETTERS else f"...{text[-_NAME_LETTERS:]}"


def _draw_alignment(axes: Axes, comparison: Comparison) -> None:
    for part in comparison.segments:
        axes.plot((part.b_start, part.b_end), (part.a_start, part.a_end), color=_LINE, linewidth=2)
    if not comparison.segments:
        axes.text(0.5, 0.5, "nothing lines up", ha="center", transform=axes.transAxes)
    axes.set(
        ylabel="seconds in A",
        xlim=(0, max(comparison.b_seconds, 0.1)),
        ylim=(0, max(comparison.a_seconds, 0.1)),
    )
    axes.grid(alpha=0.3)


def _draw_agreement(axes: Axes, comparison: Comparison) -> None:
    values = comparison.agreement
    pool = max(len(values) // _MOST_POINTS, 4)
    pooled = values[: len(values) // pool * pool].reshape(-1, pool).mean(axis=1)
    times = (np.arange(len(pooled)) + 0.5) * pool * comparison.b_seconds / max(len(values), 1)
    axes.plot(times, pooled, color=_LINE, linewidth=1)
    axes.set(xlabel="seconds in B", ylabel="agreement", ylim=(-0.25, 1.05))
    axes.grid(alpha=0.3)
