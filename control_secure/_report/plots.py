"""Readings against their estimates, beside the evidence over time."""

from typing import Any

import control as ct
import matplotlib.pyplot as plt
import numpy as np
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter, date2num
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from .._numerics.arrays import Array, stretches
from .._records.arguments import Sensors, sensor_indices
from .._records.record import Record
from .._tables import printable
from .._verdict import Verdict
from .marks import ESTIMATE, MARKS, READING
from .series import dates_of, thinned

#: Sensors drawn unless asked for, and points drawn for each line, and stops that are marked.
_MOST_SENSORS, _MOST_POINTS, _MOST_SPANS = 8, 3000, 200
#: Evidence from noise alone seldom exceeds this many deviations.
_NOISE_LEVEL = 5.0


def verdict_plot(verdict: Verdict, sensors: Sensors | None, title: str | None) -> Any:
    """Draw a verdict on a new pyplot figure."""
    if sensors is None:
        ranked = [*verdict.attacked, *verdict.undecided, *verdict.unchecked, *verdict.attack_free]
        chosen = sorted(sensor_indices(ranked[:_MOST_SENSORS], verdict.sensors, "sensors"))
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
    unchecked = {
        j: stretches(~details.judged | details.silent[:, j])[:_MOST_SPANS] for j in sensors
    }
    for row, j in enumerate(sensors):
        label, left = verdict.sensors[j], axes[row, 0]
        status, trace, found = verdict.status(label), traces.get(j), details.faults.get(j, [])
        colour = MARKS["sensor"].colour if found else READING
        left.plot(*_line(record.t, record.y[:, j]), color=READING, lw=1, label="reading")
        if trace is not None and np.any(
            trace.estimate != record.y[:, j], where=~np.isnan(trace.estimate)
        ):
            left.plot(
                *_line(record.t, trace.estimate), "--", color=ESTIMATE, lw=1.2, label="estimate"
            )
            legend_above(left)
        kind = "".join(f", {kind}" for kind in dict.fromkeys(each.kind for each in found))
        left.set_title(
            f"{short(label)}: {status}{kind}",
            loc="left",
            parse_math=False,
            fontsize="medium",
            color=colour,
        )
        if trace is not None and trace.evidence is not None:
            right = axes[row, 1]
            right.plot(*_line(record.t, np.clip(trace.evidence, 0.3, 1e12)), color=colour, lw=1)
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
                if event.cause in ("plant", "input") or j in event.channels or j in event.undecided:
                    _shade(axis, record, slice(event.start, event.stop), event.cause)
            for run in unchecked[j]:
                _shade(axis, record, run, "unchecked")
    causes = sorted({event.cause for event in details.events})
    if marked := causes + ["unchecked"] * any(unchecked.values()):
        patches = [Patch(label=MARKS[key].name, **_hatched(key)) for key in marked]
        figure.legend(handles=patches, loc="outside lower left", ncols=len(MARKS), frameon=False)
    for axis in axes.flat if record.stamps is not None else ():
        axis.tick_params(bottom=False)
    for column in axes.T:
        lowest = [axis for axis in column if axis.get_visible()][-1]
        lowest.tick_params(labelbottom=True)
        _time_axis(lowest, record)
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


def _hatched(key: str) -> dict[str, Any]:
    colour, hatch = MARKS[key].colour, MARKS[key].hatch
    return {"facecolor": (colour, 0.1), "edgecolor": (colour, 0.3), "hatch": hatch, "lw": 0}


def _shade(axis: Any, record: Record, rows: slice, key: str) -> None:
    span = record.t[rows.start] - record.dt / 2, record.t[rows.stop - 1] + record.dt / 2
    axis.axvspan(*span, zorder=0, **_hatched(key))


def _time_axis(axis: Any, record: Record) -> None:
    """Label an axis with round dates, if the log has any. Its data stay in the record's unit."""
    if (dates := dates_of(record)) is None:
        axis.set_xlabel("time")
        return
    first, start = date2num(dates[0]), record.t[0]
    axis.tick_params(labelbottom=False)
    days = lambda t: first + (t - start) / 86400, lambda day: start + (day - first) * 86400
    dated, locator = axis.secondary_xaxis("bottom", days), AutoDateLocator(minticks=3, maxticks=7)
    dated.xaxis.set(major_locator=locator, major_formatter=ConciseDateFormatter(locator))


def _line(t: Array, values: Array) -> tuple[Array, Array]:
    rows = thinned(values, _MOST_POINTS)
    return t[rows], values[rows].clip(-1e100, 1e100)
