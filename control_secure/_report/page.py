"""A verdict as one self-contained HTML page."""

import base64
import io
import os
import warnings
from html import escape

import matplotlib
from matplotlib.figure import Figure

from .._files import atomic_write
from .._tables import html_table
from .._verdict import Verdict
from .plots import draw

#: Plots shown at once; those of further suspects are folded away.
_OPEN_PLOTS = 6
#: With more attack-free sensors than this, their table is folded away.
_OPEN_ROWS = 15
_STYLE = """
body { font: 16px/1.45 system-ui, sans-serif; max-width: 62rem; margin: 2rem auto; padding: 0 1rem;
       color: #1a1a1a; background: #fff; overflow-wrap: break-word }
table { border-collapse: collapse; margin: .5rem 0; display: block; overflow-x: auto }
th, td { text-align: left; padding: .25rem .8rem .25rem .5rem; border-bottom: 1px solid #ddd }
.attacked { background: #fde5d6 } .undecided { background: #fdf3cf }
.headline { font-size: 1.25rem; padding: .7rem 1rem; border-left: .4rem solid #0072b2 }
.headline.attacked { border-color: #d55e00 } .headline.undecided { border-color: #b8860b }
img { width: 100% } summary { cursor: pointer; margin: .5rem 0 } small { color: #555 }
"""


def write_report(verdict: Verdict, path: str | os.PathLike[str], title: str) -> None:
    """Write the report of a verdict."""
    record, suspects = verdict._details.record, [*verdict.attacked, *verdict.undecided]
    header, *rows = verdict._table()
    header.append("smallest bias named")
    for row in rows:
        row.append(f"{verdict.sensitivity[row[0]]:.3g}" if verdict.sensitivity else "")
    by_label = {row[0]: row for row in rows}
    mood = "attacked" if verdict.attacked else "undecided" if verdict.undecided else ""
    span = f"{len(record.t)} samples, from {record.when(0)} to {record.when(len(record.t) - 1)}"
    parts = [
        f"<h1>{escape(title)}</h1><p><small>{escape(span)}</small></p>",
        f'<p class="headline {mood}">{escape(verdict._summary())}</p>',
        f"<p>{escape(verdict.reason)}</p>",
    ]
    if suspects:
        plots = [_plot(verdict, label) for label in suspects]
        parts += [
            "<h2>Suspect sensors</h2>",
            html_table([header, *map(by_label.__getitem__, suspects)], ""),
        ]
        parts.append(
            "<p><small>The estimate comes from the sensors that fit. Shading marks an attack. "
            "Evidence from noise alone seldom rises above the dotted line.</small></p>"
        )
        parts += plots[:_OPEN_PLOTS]
        if later := plots[_OPEN_PLOTS:]:
            parts.append(
                f"<details><summary>{len(later)} more plots</summary>{''.join(later)}</details>"
            )
    if free := verdict.attack_free:
        meaning = (
            "A smaller bias than that given, lasting half of this record, could have gone unseen."
            if verdict.sensitivity
            else "This check looks for its own kind of attack only; a bias could have gone unseen."
        )
        table = html_table([header, *map(by_label.__getitem__, free)], "")
        if len(free) > _OPEN_ROWS:
            table = f"<details><summary>All {len(free)}</summary>{table}</details>"
        parts.append(f"<h2>Attack-free sensors</h2><p>{meaning}</p>{table}")
    page = (
        '<!DOCTYPE html>\n<html lang="en"><head><meta charset="utf-8">'
        '<meta name="viewport" content="width=device-width, initial-scale=1">'
        f"<title>{escape(title)}</title><style>{_STYLE}</style></head>\n"
        f"<body>{chr(10).join(parts)}</body></html>\n"
    )
    with atomic_write(path) as stream:
        stream.write(page.encode("utf-8", "replace"))


def _plot(verdict: Verdict, label: str) -> str:
    figure, image = Figure(), io.BytesIO()
    # Text stays text, so the browser's fonts show what matplotlib's lack.
    with (
        matplotlib.rc_context({"svg.fonttype": "none", "text.usetex": False}),
        warnings.catch_warnings(),
    ):
        warnings.filterwarnings("ignore", "Glyph")
        draw(figure, verdict, [verdict.sensors.index(label)])
        figure.savefig(
            image, format="svg", metadata=dict.fromkeys(("Date", "Creator", "Format", "Type"))
        )
    data = base64.b64encode(image.getvalue()).decode()
    alternative = escape(f"Reading and estimate of {label}")
    return f'<img alt="{alternative}" src="data:image/svg+xml;base64,{data}">'
