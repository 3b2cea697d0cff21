"""The timeline of a verdict, and its incidents close up."""

import numpy as np
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from .._details import STATUSES
from .._numerics.arrays import stretches
from .._stages.events import Event
from .._verdict import Verdict
from .plots import CAUSE_COLOURS, legend_above, shade, short, thinned, time_axis

#: The most rows of a timeline, and the steps into which it resolves the record.
_MOST_ROWS, _STEPS = 60, 400
#: The most channels of a close-up, the points of each line, and the least context around it.
MOST_CHANNELS, _POINTS, _CONTEXT = 3, 500, 30
_UNDECIDED = "#f7e7a8"


def draw_timeline(figure: Figure, verdict: Verdict) -> None:
    """Draw time against channel, coloured by cause. Of many sensors, those concerned are drawn."""
    details = verdict._details
    record, doubt = details.record, details.statuses() == STATUSES.index("undecided")
    keys = {(e.cause == "input", j) for e in details.events for j in e.channels}
    rest = sorted(range(len(verdict.sensors)), key=lambda j: not doubt[:, j].any())
    rows = sorted(
        [*sorted(keys), *((False, j) for j in rest if (False, j) not in keys)][:_MOST_ROWS]
    )
    figure.set_size_inches(10, 1.3 + 0.19 * len(rows))
    figure.set_layout_engine("constrained")
    axis, least = figure.subplots(), (record.t[-1] - record.t[0]) / _STEPS

    def bars(row: int, spans: list[tuple[int, int]], colour: str) -> None:
        widths = [(record.t[a], max((b - a) * record.dt, least)) for a, b in spans]
        axis.broken_barh(widths, (row - 0.4, 0.8), color=colour, lw=0)

    edges = np.unique(np.linspace(0, len(doubt), _STEPS + 1).astype(int))
    for row, (is_input, j) in enumerate(rows):
        if not is_input:
            runs = stretches(np.logical_or.reduceat(doubt[:, j], edges[:-1]))
            bars(row, [(edges[run.start], edges[run.stop]) for run in runs], _UNDECIDED)
        for cause in reversed(CAUSE_COLOURS):
            own = [e for e in details.events if e.cause == cause and j in e.channels]
            if own and is_input == (cause == "input"):
                bars(row, [(e.start, e.stop) for e in own], CAUSE_COLOURS[cause])
    labels = [
        short(f"input {record.inputs[j]}" if is_input else record.sensors[j])
        for is_input, j in rows
    ]
    axis.set_yticks(range(len(rows)), labels, fontsize="small", parse_math=False)
    axis.set(xlim=(record.t[0], record.t[-1] + least), ylim=(len(rows) - 0.5, -0.5), axisbelow=True)
    axis.grid(axis="y", color="0.93")
    time_axis(axis, record, 6)
    colours = CAUSE_COLOURS | {"undecided": _UNDECIDED}
    patches = [Patch(color=colour, label=name) for name, colour in colours.items()]
    figure.legend(handles=patches, loc="outside upper center", ncols=len(patches), frameon=False)


def draw_close_up(figure: Figure, verdict: Verdict, event: Event) -> None:
    """Draw an event's channels beside what the other channels say they should be."""
    record, is_input = verdict._details.record, event.cause == "input"
    context = max((event.stop - event.start) // 2, _CONTEXT)
    rows = slice(max(event.start - context, 0), min(event.stop + context, len(record.t)))
    chosen, t = event.channels[:MOST_CHANNELS], record.t[rows]
    figure.set_size_inches(10, 0.6 + 1.5 * len(chosen))
    figure.set_layout_engine("constrained")
    axes = figure.subplots(len(chosen), sharex=True, squeeze=False)[:, 0]
    names = (
        ("recorded", "what the sensors say it did")
        if is_input
        else ("reading", "what the other channels say")
    )
    for axis, j in zip(axes, chosen, strict=True):
        values, label = (record.u, record.inputs[j]) if is_input else (record.y, record.sensors[j])
        axis.plot(
            *thinned(t, values[rows, j], _POINTS),
            color=CAUSE_COLOURS[event.cause],
            lw=1.2,
            label=names[0],
        )
        if trace := event.traces.get(j):
            estimate = np.full(len(record.t), np.nan)
            estimate[event.origin : event.origin + len(trace.estimate)] = trace.estimate
            axis.plot(*thinned(t, estimate[rows], _POINTS), "k", lw=0.8, alpha=0.75, label=names[1])
        shade(axis, record, event)
        axis.set_title(short(label), loc="left", parse_math=False, fontsize="medium")
        axis.margins(x=0)
    legend_above(axes[0])
    time_axis(axes[-1], record, 5)
