"""A verdict as one HTML page that works offline."""

import json
from html import escape
from importlib.resources import files

from plotly.offline import get_plotlyjs

from .._files import FilePath, atomic_write
from .._incident import sentence_of
from .._records.record import listing
from .._tables import html_table, printable
from .._verdict import Verdict
from .marks import MARKS
from .series import drawn

#: With more sensors than this, their table is folded away.
_OPEN_ROWS = 40
#: The page may load nothing, whatever a label or Plotly would ask for.
_POLICY = (
    "default-src 'none'; script-src 'unsafe-inline'; style-src 'unsafe-inline'; img-src data: blob:"
)


def write_report(verdict: Verdict, path: FilePath, title: str) -> None:
    """Write the report of a verdict."""
    record, incidents = verdict._details.record, verdict.incidents
    listed = sorted(range(len(incidents)), key=lambda k: -incidents[k].confidence)
    doubt = "undecided" if verdict.undecided or incidents else "unchecked" * bool(verdict.unchecked)
    mood = "attacked" if verdict.attacked or verdict.attacked_inputs else doubt
    span = f"{len(record.t):,} samples, from {record.when(0)} to {record.when(len(record.t) - 1)}"
    data = json.dumps(drawn(verdict, listed), allow_nan=False).replace("<", "\\u003c")
    style, script = (
        files(__package__).joinpath(f"page.{kind}").read_text("utf-8") for kind in ("css", "js")
    )
    parts = [
        '<!DOCTYPE html>\n<html lang="en"><head><meta charset="utf-8">',
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        f'<link rel="icon" href="data:,"><title>{_text(title)}</title>',
        f"<style>{style}</style></head>",
        f'<body><h1>{_text(title)}</h1><p class="aside">{_text(span)}</p>',
        f'<p class="headline {mood}">{_text(verdict._summary())}</p>',
        *_paragraphs(verdict.reason, verdict._unchecked_note(), *verdict._details.omissions()),
        '<h2>Timeline</h2><p class="aside">Click an incident to see it close up. Drag to zoom, and '
        'double-click to zoom out.</p><div id="timeline"></div>',
        *_incidents(verdict, listed),
        '<h2 id="close-up">Close up</h2><p><label>Channel over the whole log: '
        '<select id="channel"><option value="">choose</option></select></label></p>',
        '<p id="caption" aria-live="polite"></p><div id="detail"></div>',
        *_sensors(verdict),
        "<h2>What was read and learned</h2>" * bool(record.account or verdict._details.notes),
        *_paragraphs(*record.account, *verdict._details.notes),
        f'<script type="application/json" id="data">{data}</script>',
        f"<script>{get_plotlyjs()}</script><script>{script}</script></body></html>\n",
    ]
    with atomic_write(path) as stream:
        stream.write("\n".join(parts).encode("utf-8", "replace"))


def _text(words: str) -> str:
    return escape(printable(words))


def _paragraphs(*notes: str) -> list[str]:
    return [f"<p>{_text(note)}</p>" for note in notes if note]


def _incidents(verdict: Verdict, listed: list[int]) -> list[str]:
    """Return a table that sorts by any column. Each row carries its reason, for the close-up."""
    rows = []
    for place, k in enumerate(listed):
        incident, event = verdict.incidents[k], verdict._details.events[k]
        mark, sentence = (
            MARKS[incident.cause],
            sentence_of(incident, event, verdict._details.record.y),
        )
        doubt = f" Undecided meanwhile: {listing(incident.undecided)}." * bool(incident.undecided)
        cells = [
            (event.start, _text(incident._when[0])),
            (event.stop, _text(incident._when[1]) or "the end"),
            (mark.name, f'<b style="color: {mark.colour}">{mark.name}</b>'),
            (sentence, _text(sentence)),
            (incident.confidence, incident._percent()),
        ]
        rows.append(
            f'<tr tabindex="0" data-incident="{place}" title="{_text(incident.reason + doubt)}">'
            + "".join(f'<td data-key="{_text(str(key))}">{cell}</td>' for key, cell in cells)
            + "</tr>"
        )
    if not rows:
        return ["<h2>Incidents</h2><p>None.</p>"]
    head = "".join(f"<th><button>{x}</button></th>" for x in ("From", "Until", "Cause", "What"))
    head += '<th aria-sort="descending"><button>Confidence</button></th>'
    return [
        f'<h2>{len(verdict.incidents)} incident(s)</h2><div class="scroll"><table id="incidents">',
        f"<thead><tr>{head}</tr></thead><tbody>{''.join(rows)}</tbody></table></div>",
    ]


def _sensors(verdict: Verdict) -> list[str]:
    meaning = (
        "A smaller bias than that given, lasting half of this record, could have gone unseen."
        if verdict.sensitivity
        else "This check does not say how small a bias could have gone unseen."
    )
    table = html_table(verdict._table(whole=True), "", meaning)
    if len(verdict.sensors) > _OPEN_ROWS:
        table = f"<details><summary>All {len(verdict.sensors)}</summary>{table}</details>"
    return ["<h2>Sensors</h2>", table]
