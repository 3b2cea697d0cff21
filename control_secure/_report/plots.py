"""Readings against their estimates, beside the evidence over time."""

from typing import Any

import control as ct
import matplotlib.pyplot as plt
import numpy as np
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from matplotlib.ticker import FuncFormatter, MaxNLocator

from .._numerics.arrays import Array
from .._records.arguments import Sensors, sensor_indices
from .._records.record import Record
from .._stages.events import Event
from .._tables import printable
from .._verdict import Verdict

#: Colours that people with any common colour blindness can tell apart.
_COLOURS = {"attacked": "#d55e00", "undecided": "#b8860b", "attack-free": "#0072b2"}
CAUSE_COLOURS = {"sensor": "#d55e00", "input": "#7b3fa0", "plant": "#009e73", "unknown": "#666666"}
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
    figure.suptitle(
        title or printable(verdict._summary()), parse_math=False, wrap=False, fontsize="medium"
    )
    return ct.ControlPlot(lines, axes, figure)


def draw(figure: Figure, verdict: Verdict, sensors: list[int]) -> tuple[Any, Any]:
    """Draw a row for each sensor; return the arrays of lines and of axes."""
    details = verdict._details
    record, traces = details.record, {j: trace for j in sensors if (trace := details.trace(j))}
    wide = any(trace.evidence is not None for trace in traces.values())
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
        left.plot(*thinned(record.t, record.y[:, j]), color=colour, lw=1, label="reading")
        if trace is not None and np.any(
            trace.estimate != record.y[:, j], where=~np.isnan(trace.estimate)
        ):
            left.plot(*thinned(record.t, trace.estimate), "k--", lw=1, label="estimate")
            legend_above(left)
        kind = f", {found.kind}" if found else ""
        left.set_title(
            f"{short(label)}: {status}{kind}", loc="left", parse_math=False, fontsize="medium"
        )
        if trace is not None and trace.evidence is not None:
            right = axes[row, 1]
            right.plot(*thinned(record.t, np.clip(trace.evidence, 0.3, 1e12)), color=colour, lw=1)
            right.axhline(_NOISE_LEVEL, color="0.4", ls=":", lw=1)
            right.set_yscale("log")
            right.set_ylim(bottom=0.3)
            right.tick_params(axis="y", which="minor", labelleft=False)
            right.set_title("evidence, in noise deviations", loc="left", fontsize="small")
        elif wide:
            axes[row, 1].set_visible(False)
        for column, axis in enumerate(axes[row]):
            lines[row, column] = list(axis.lines)
            for event in details.events:
                if event.cause != "sensor" or j in event.channels or j in event.undecided:
                    shade(axis, record, event)
    if others := sorted({event.cause for event in details.events} - {"sensor"}):
        patches = [Patch(color=CAUSE_COLOURS[x], alpha=0.25, label=f"{x} incident") for x in others]
        figure.legend(handles=patches, loc="outside lower left", ncols=3, frameon=False)
    for column in axes.T:
        lowest = [axis for axis in column if axis.get_visible()][-1]
        lowest.tick_params(labelbottom=True)
        time_axis(lowest, record, 3)
    axes[0, 0].set_xlim(record.t[0], record.t[-1])
    return lines, axes


def short(label: str) -> str:
    """Return a label that fits a plot, without control characters."""
    label = printable(label)
    return label if len(label) <= 40 else f"{label[:39]}\N{HORIZONTAL ELLIPSIS}"


def legend_above(axis: Any) -> None:
    """Put the legend of a reading and its estimate over the top right corner."""
    axis.legend(
        loc="lower right",
        bbox_to_anchor=(1, 1),
        ncols=2,
        frameon=False,
        borderaxespad=0,
        fontsize="small",
    )


def shade(axis: Any, record: Record, event: Event) -> None:
    """Mark the span of an event in the colour of its cause."""
    span = record.t[event.start] - record.dt / 2, record.t[event.stop - 1] + record.dt / 2
    axis.axvspan(*span, color=CAUSE_COLOURS[event.cause], alpha=0.12, lw=0)


def time_axis(axis: Any, record: Record, ticks: int) -> None:
    """Label an axis with times as the log had them."""
    if record.stamps is None:
        axis.set_xlabel("time")
    else:
        axis.xaxis.set_major_locator(MaxNLocator(ticks))
        axis.xaxis.set_major_formatter(FuncFormatter(lambda t, _: _stamp(record, t)))
        axis.tick_params(axis="x", labelsize="small")


def _stamp(record: Record, time: float) -> str:
    sample = int(np.clip(round((time - record.t[0]) / record.dt), 0, len(record.t) - 1))
    return record.when(sample).replace(" ", "\n", 1).replace("$", r"\$")


def thinned(t: Array, values: Array, most: int = _MOST_POINTS) -> tuple[Array, Array]:
    """Return few enough points to draw, keeping each stretch's least and greatest."""
    values = np.clip(values, -1e100, 1e100)
    if len(t) <= most:
        return t, values
    starts = np.linspace(0, len(t), most // 2, endpoint=False).astype(int)
    extremes = np.c_[np.fmin.reduceat(values, starts), np.fmax.reduceat(values, starts)]
    return np.repeat(t[starts], 2), extremes.ravel()
