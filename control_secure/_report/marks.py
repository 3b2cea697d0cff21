"""How each cause is drawn. Red is for blame, and each has a hatching too."""

from typing import NamedTuple


class Mark(NamedTuple):
    """A `colour`, and a `hatch` that both matplotlib and Plotly know."""

    name: str
    colour: str
    hatch: str


MARKS = {
    "sensor": Mark("sensor at fault", "#c62828", "x"),
    "input": Mark("input at fault", "#7f1d1d", "|"),
    "plant": Mark("plant incident", "#6a51a3", "/"),
    "unknown": Mark("cause unknown", "#b36b00", "\\"),
    "undecided": Mark("undecided", "#e0b040", "."),
    "unchecked": Mark("unchecked", "#b8bec6", "-"),
}
READING, ESTIMATE = "#222222", "#0072b2"
