"""The report's figures, as SVG."""

import io
from collections.abc import Callable
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from earmark.evaluation.statistics import Json

_BLUE, _ORANGE = "#0072b2", "#d55e00"
_COLOURS = ("#000000", _BLUE, _ORANGE, "#009e73", "#cc79a7", "#e69f00")
_DASHES = ("-", "--", ":")
_WIDTH = 11
_COLUMNS = 3


def _svg(figure: Figure) -> str:
    text = io.StringIO()
    with matplotlib.rc_context({"svg.hashsalt": "earmark"}):
        figure.savefig(text, format="svg", metadata={"Date": None})
    return text.getvalue()


def _style(number: int) -> dict[str, Any]:
    dash, colour = divmod(number, len(_COLOURS))
    return {"color": _COLOURS[colour], "linestyle": _DASHES[dash % len(_DASHES)]}


def _panels(schemes: Json, draw: Callable[[Axes, Json], None]) -> str:
    """One small plot a scheme, with one legend for all."""
    columns = min(len(schemes), _COLUMNS)
    rows = -(-len(schemes) // columns)
    figure = Figure((_WIDTH, 0.4 + 2.3 * rows), layout="constrained")
    for number, (name, entry) in enumerate(schemes.items(), 1):
        axes = figure.add_subplot(rows, columns, number)
        axes.set_title(name, loc="left", fontweight="bold", fontsize=11)
        axes.spines[["top", "right"]].set_visible(False)
        draw(axes, entry)
    legend = {
        label: handle
        for axes in figure.axes
        for handle, label in zip(*axes.get_legend_handles_labels(), strict=True)
    }
    figure.legend(legend.values(), legend, loc="outside upper center", ncols=3, frameon=False)
    return _svg(figure)


def histograms(schemes: Json) -> str:
    def draw(axes: Axes, entry: Json) -> None:
        counts = entry["all_attacks"]["histogram"]
        for side, colour in (("genuine", _BLUE), ("impostors", _ORANGE)):
            shares = 100 * np.array(counts[side]) / sum(counts[side])
            axes.stairs(shares, counts["edges"], fill=True, color=colour, alpha=0.6, label=side)
        if entry["threshold"]:
            axes.axvline(entry["threshold"], color="k", linestyle=":", label="paper's threshold")
        axes.set(xlabel=entry["measure"], ylabel="% of pairs")

    return _panels(schemes, draw)


def broadcasts(schemes: Json) -> str:
    def draw(axes: Axes, entry: Json) -> None:
        scan = entry["broadcast"]
        times = np.arange(len(scan["trace"])) * scan["trace_step_seconds"]
        axes.axvline(scan["true_seconds"], color=_ORANGE, alpha=0.3, linewidth=7, label="excerpt")
        axes.plot(times, scan["trace"], color=_BLUE, linewidth=0.8)
        axes.axhline(scan["threshold"], color="k", linestyle=":", label="threshold")
        axes.set(xlabel="seconds", ylabel=entry["measure"], ylim=(0, None))

    return _panels(schemes, draw)


def roc(schemes: Json) -> str:
    figure = Figure((_WIDTH, 4.2), layout="constrained")
    axes = figure.add_subplot()
    for number, (name, entry) in enumerate(schemes.items()):
        curve = entry["all_attacks"]["roc"]
        percents = (100 * np.array(curve[side]) for side in ("false_accepts", "detection"))
        axes.plot(*percents, label=name, clip_on=False, **_style(number))
    axes.set(xscale="log", xlabel="% of impostors accepted", ylabel="% of attacked copies accepted")
    axes.set(xlim=(None, 100), ylim=(max(axes.get_ylim()[0], 0), 100))
    axes.xaxis.set_major_formatter("{x:g}")
    axes.grid(alpha=0.3)
    figure.legend(loc="outside right upper", frameon=False)
    return _svg(figure)


def clip_lengths(schemes: Json) -> str:
    figure = Figure((_WIDTH, 4), layout="constrained")
    panels = figure.subplots(1, 2, sharey=True)
    for axes, side in zip(panels, ("original", "attacked"), strict=True):
        for number, (name, entry) in enumerate(schemes.items()):
            rows = [row for row in entry["identification"] if row[side]["count"]]
            axes.plot(
                [row["seconds"] for row in rows],
                [100 * row[side]["right_record"] for row in rows],
                marker="o",
                markersize=4,
                label=name if side == "original" else None,
                **_style(number),
            )
        axes.set(title=f"{side} clips", xlabel="seconds", ylim=(-2, 102))
        axes.grid(alpha=0.3)
    panels[0].set_ylabel("% given the right record")
    figure.legend(loc="outside right upper", frameon=False)
    return _svg(figure)


def sweeps(schemes: Json) -> str:
    """Mean distances as shares of a random hash's, which puts all schemes on one scale."""
    names = list(next(iter(schemes.values()))["sweeps"])
    figure = Figure((_WIDTH, 3.6), layout="constrained")
    panels = figure.subplots(1, len(names), sharey=True, squeeze=False)[0]
    for axes, sweep in zip(panels, names, strict=True):
        for number, (name, entry) in enumerate(schemes.items()):
            settings = [point["setting"] for point in entry["sweeps"][sweep]]
            means = np.array([p["distance"]["mean"] for p in entry["sweeps"][sweep]], np.float64)
            label = name if sweep == names[0] else None
            axes.plot(settings, means / entry["unrelated_distance"], label=label, **_style(number))
        axes.set(xscale="log", xlabel=sweep)
        axes.set_xticks(settings, map(str, settings))
        axes.minorticks_off()
        axes.grid(alpha=0.3)
    panels[0].set_ylabel("distance, where random is 1")
    figure.legend(loc="outside right upper", frameon=False)
    return _svg(figure)


def confidence(entry: Json) -> str:
    found, figure = entry["confidence"], Figure((_WIDTH, 4.4), layout="constrained")
    limits = {"confidence": found["threshold"], "distance": entry["threshold"]}
    for axes, (what, limit) in zip(figure.subplots(2, sharex=True), limits.items(), strict=True):
        for number, curve in enumerate(found["curves"]):
            times = np.arange(len(curve[what])) * found["step_seconds"]
            label = curve["against"] if what == "distance" else None
            axes.plot(times, curve[what], label=label, **_style(number + 1))
        axes.axhline(limit, color="k", linestyle=":")
        axes.set(ylabel=what, ylim=(-0.02, 1.02))
    axes.set_xlabel("seconds")
    figure.legend(loc="outside right upper", frameon=False)
    return _svg(figure)


def model_fit(model: Json) -> str:
    figure, lags = Figure((_WIDTH, 3), layout="constrained"), np.array(model["lags"])
    curves = {
        "autocorrelation": model["a"] ** lags,
        "autocorrelation_of_squares": 1 + (model["mu4"] - 1) * model["b"] ** lags,
    }
    for axes, (name, fitted) in zip(figure.subplots(1, 2), curves.items(), strict=True):
        axes.plot(lags, model[name], "o", color=_BLUE, label="measured")
        axes.plot(lags, fitted, color=_ORANGE, label="first-order model")
        axes.set(xlabel="lag, frames", ylabel=name.replace("_", " "))
    axes.legend(frameon=False)
    return _svg(figure)
