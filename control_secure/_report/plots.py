"""Readings against their estimates, beside the evidence over time."""

from typing import Any

import control as ct
import matplotlib.pyplot as plt
import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, MaxNLocator

from .._core.numerics import Array
from .._records.arguments import Sensors, sensor_indices
from .._verdict import Verdict

#: Colours that people with any common colour blindness can tell apart.
_COLOURS = {"attacked": "#d55e00", "undecided": "#b8860b", "attack-free": "#0072b2"}
#: Sensors drawn unless asked for, and points drawn for each line.
_MOST_SENSORS, _MOST_POINTS = 8, 3000
#: Evidence from noise alone seldom exceeds this many deviations.
_NOISE_LEVEL = 5.0


def verdict_plot(verdict: Verdict, sensors: Sensors | None, title: str | None) -> Any:
    """Draw a verdict on a new pyplot figure."""
    if sensors is None:
        ranked = [*verdict.attacked, *verdict.undecided, *verdict.attack_free][:_MOST_SENSORS]
        chosen = sorted(sensor_indices(ranked, verdict.sensors, "sensors"))
    elif not (chosen := sensor_indices(sensors, verdict.sensors, "sensors")):
        raise ValueError("sensors is empty; name at least one sensor")
    figure = plt.figure()
    lines, axes = draw(figure, verdict, chosen)
    figure.suptitle(title or verdict._summary(), parse_math=False, wrap=False, fontsize="medium")
    return ct.ControlPlot(lines, axes, figure)


def draw(figure: Figure, verdict: Verdict, sensors: list[int]) -> tuple[Any, Any]:
    """Draw a row for each sensor; return the arrays of lines and of axes."""
    details = verdict._details
    record, traces = details.record, details.traces
    wide = any(j in traces and traces[j].evidence is not None for j in sensors)
    figure.set_size_inches(10, 0.9 + 1.7 * len(sensors))
    figure.set_layout_engine("constrained")
    axes = figure.subplots(
        len(sensors), 1 + wide, sharex=True, squeeze=False, width_ratios=[2, 1][: 1 + wide]
    )
    lines = np.empty(axes.shape, dtype=object)
    for row, j in enumerate(sensors):
        label, left = verdict.sensors[j], axes[row, 0]
        status, trace, found = verdict.status(label), traces.get(j), details.findings.get(j)
        colour = _COLOURS[status]
        left.plot(*_thinned(record.t, record.y[:, j]), color=colour, lw=1, label="reading")
        if trace is not None and np.any(
            trace.estimate != record.y[:, j], where=~np.isnan(trace.estimate)
        ):
            left.plot(*_thinned(record.t, trace.estimate), "k--", lw=1, label="estimate")
            left.legend(
                loc="lower right",
                bbox_to_anchor=(1, 1),
                ncols=2,
                frameon=False,
                borderaxespad=0,
                fontsize="small",
            )
        kind = f", {found.kind}" if found else ""
        name = label if len(label) <= 40 else f"{label[:39]}\N{HORIZONTAL ELLIPSIS}"
        left.set_title(f"{name}: {status}{kind}", loc="left", parse_math=False, fontsize="medium")
        if trace is not None and trace.evidence is not None:
            right = axes[row, 1]
            right.plot(*_thinned(record.t, np.clip(trace.evidence, 0.3, 1e12)), color=colour, lw=1)
            right.axhline(_NOISE_LEVEL, color="0.4", ls=":", lw=1)
            right.set_yscale("log")
            right.set_ylim(bottom=0.3)
            right.tick_params(axis="y", which="minor", labelleft=False)
            right.set_title("evidence, in noise deviations", loc="left", fontsize="small")
        elif wide:
            axes[row, 1].set_visible(False)
        for column, axis in enumerate(axes[row]):
            lines[row, column] = list(axis.lines)
            if found:
                axis.axvspan(
                    record.t[found.start], record.t[found.stop - 1], color=colour, alpha=0.08, lw=0
                )
    for column in axes.T:
        lowest = [axis for axis in column if axis.get_visible()][-1]
        lowest.tick_params(labelbottom=True)
        lowest.set_xlabel("time")
        if record.stamps is not None:
            lowest.xaxis.set_major_locator(MaxNLocator(3))
            lowest.xaxis.set_major_formatter(FuncFormatter(lambda t, _: _stamp(verdict, t)))
            lowest.tick_params(axis="x", labelsize="small")
    axes[0, 0].set_xlim(record.t[0], record.t[-1])
    return lines, axes


def _stamp(verdict: Verdict, time: float) -> str:
    record = verdict._details.record
    sample = int(np.clip(round((time - record.t[0]) / record.dt), 0, len(record.t) - 1))
    return record.when(sample).replace(" ", "\n", 1).replace("$", r"\$")


def _thinned(t: Array, values: Array) -> tuple[Array, Array]:
    """Return few enough points to draw, keeping each stretch's least and greatest."""
    values = np.clip(values, -1e100, 1e100)
    if len(t) <= _MOST_POINTS:
        return t, values
    starts = np.linspace(0, len(t), _MOST_POINTS // 2, endpoint=False).astype(int)
    extremes = np.c_[np.fmin.reduceat(values, starts), np.fmax.reduceat(values, starts)]
    return np.repeat(t[starts], 2), extremes.ravel()
