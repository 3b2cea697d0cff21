"""A verdict as one self-contained HTML page."""

import base64
import io
import os
import warnings
from collections.abc import Callable
from functools import partial
from html import escape

import matplotlib
from matplotlib.figure import Figure

from .._files import atomic_write
from .._records.record import listing
from .._tables import html_table, printable
from .._verdict import Verdict
from .incidents import MOST_CHANNELS, draw_close_up, draw_timeline
from .plots import CAUSE_COLOURS

#: Incidents shown at once, and in all; and the most channels plotted, which bounds the size.
_OPEN_SECTIONS, _MOST_SECTIONS, _MOST_PANELS = 12, 500, 30
#: With more sensors than this, their table is folded away.
_OPEN_ROWS = 40
_STYLE = """
body { font: 16px/1.45 system-ui, sans-serif; max-width: 62rem; margin: 2rem auto; padding: 0 1rem;
       color: #1a1a1a; background: #fff; overflow-wrap: break-word }
table { border-collapse: collapse; margin: .5rem 0; display: block; overflow-x: auto }
th, td { text-align: left; padding: .25rem .8rem .25rem .5rem; border-bottom: 1px solid #ddd }
.attacked { background: #fde5d6 } .undecided { background: #fdf3cf }
.headline { font-size: 1.25rem; padding: .7rem 1rem; border-left: .4rem solid #0072b2 }
.headline.attacked { border-color: #d55e00 } .headline.undecided { border-color: #b8860b }
h3 { font-size: 1rem; margin: 1.6rem 0 0; padding-left: .6rem; border-left: .4rem solid }
h3 + p { margin: .2rem 0 .2rem 1rem }
img { width: 100% } summary { cursor: pointer; margin: .5rem 0 } small { color: #555 }
"""


def write_report(verdict: Verdict, path: str | os.PathLike[str], title: str) -> None:
    """Write the report of a verdict."""
    details = verdict._details
    record = details.record
    mood = (
        "attacked"
        if verdict.attacked
        else "undecided"
        if verdict.undecided or verdict.incidents
        else ""
    )
    span = f"{len(record.t)} samples, from {record.when(0)} to {record.when(len(record.t) - 1)}"
    headline = f"{len(verdict.incidents)} incident(s); {verdict._summary()}"
    parts = [
        f"<h1>{escape(title)}</h1><p><small>{escape(span)}</small></p>",
        f'<p class="headline {mood}">{escape(headline)}</p>',
        _image(partial(draw_timeline, verdict=verdict), "Timeline of the incidents"),
        f"<p>{escape(verdict.reason)}</p>",
        *_incidents(verdict),
        "<h2>Sensors</h2>",
    ]
    meaning = (
        "A smaller bias than that given, lasting half of this record, could have gone unseen."
        if verdict.sensitivity
        else "This check does not say how small a bias could have gone unseen."
    )
    table = html_table(verdict._table(worth=True), "", meaning, verdict._unchecked_note())
    parts.append(
        _folded(table, f"All {len(verdict.sensors)}")
        if len(verdict.sensors) > _OPEN_ROWS
        else table
    )
    if notes := [*record.account, *details.notes]:
        parts += [
            "<h2>What was read and learned</h2>",
            *(f"<p>{escape(note)}</p>" for note in notes),
        ]
    page = (
        '<!DOCTYPE html>\n<html lang="en"><head><meta charset="utf-8">'
        '<meta name="viewport" content="width=device-width, initial-scale=1">'
        f"<title>{escape(title)}</title><style>{_STYLE}</style></head>\n"
        f"<body>{chr(10).join(parts)}</body></html>\n"
    )
    with atomic_write(path) as stream:
        stream.write(printable(page).encode("utf-8", "replace"))


def _incidents(verdict: Verdict) -> list[str]:
    """Return a section for each incident; the longest get plots, as far as there is room."""
    events, room, drawn = verdict._details.events, _MOST_PANELS, set()
    for index in sorted(range(len(events)), key=lambda i: events[i].start - events[i].stop):
        if 0 < (panels := min(len(events[index].channels), MOST_CHANNELS)) <= room:
            room -= panels
            drawn.add(index)
    sections = []
    for index, incident in enumerate(verdict.incidents[:_MOST_SECTIONS]):
        doubt = f" Undecided meanwhile: {listing(incident.undecided)}." * bool(incident.undecided)
        colour, heading = CAUSE_COLOURS[incident.cause], f"{incident._span()}: {incident._what()}"
        heading += f"; confidence {min(incident.confidence, 0.99):.0%}"
        sections.append(
            f'<h3 style="border-color: {colour}">{escape(heading)}</h3>'
            f"<p>{escape(incident.reason + doubt)}</p>"
        )
        if index in drawn:
            close_up = partial(draw_close_up, verdict=verdict, event=events[index])
            sections[-1] += _image(close_up, f"{listing(incident.channels)} close up")
    if unlisted := len(events) - len(sections):
        sections.append(f"<p>{unlisted} more are in the timeline, and in the JSON output.</p>")
    if later := sections[_OPEN_SECTIONS:]:
        sections[_OPEN_SECTIONS:] = [
            _folded("".join(later), f"{len(events) - _OPEN_SECTIONS} more")
        ]
    return ["<h2>Incidents</h2>", *sections] if sections else []


def _folded(content: str, summary: str) -> str:
    return f"<details><summary>{summary}</summary>{content}</details>"


def _image(draw: Callable[[Figure], None], alternative: str) -> str:
    figure, image = Figure(), io.BytesIO()
    # Text stays text, so the browser's fonts show what matplotlib's lack.
    with (
        matplotlib.rc_context({"svg.fonttype": "none", "text.usetex": False}),
        warnings.catch_warnings(),
    ):
        warnings.filterwarnings("ignore", "Glyph")
        draw(figure)
        figure.savefig(
            image, format="svg", metadata=dict.fromkeys(("Date", "Creator", "Format", "Type"))
        )
    data = base64.b64encode(image.getvalue()).decode()
    return f'<img alt="{escape(alternative)}" src="data:image/svg+xml;base64,{data}">'
