"""The cells of a table, as numbers."""

import re
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from .._core.numerics import Array

_NUMBER = re.compile(r"[-+\u2212]?(\d[\d.,'\u00a0\u202f]*|[.,]\d+)([eEdD][-+]?\d+)?")
_GROUPED = {
    mark: re.compile(rf"[-+]?[1-9]\d{{0,2}}([{group}'\u00a0\u202f ]\d{{3}})+(\{mark}\d*)?")
    for mark, group in (".,", ",.")
}
_SWITCHES = {"true": 1.0, "on": 1.0, "open": 1.0, "false": 0.0, "off": 0.0, "closed": 0.0}


def is_number(cell: Any) -> bool:
    """Tell whether a cell is a number under some decimal mark."""
    if isinstance(cell, str):
        return bool(_NUMBER.fullmatch(cell.strip())) or cell.strip().lower() in _SWITCHES
    return isinstance(cell, int | float | np.number | np.bool_) and cell == cell


def text(cell: Any) -> str:
    """Return a cell as stripped text, empty if it is missing."""
    word = str(cell).strip()
    return "" if cell is None or word in ("nan", "NaT", "<NA>") else word


def decimal_mark(cells: Iterable[Any], delimiter: str) -> str:
    """Return the decimal mark that some cells show, or refuse if they could have either."""
    numbers = [cell.strip() for cell in cells if isinstance(cell, str) and is_number(cell)]
    commas = [cell for cell in numbers if "," in cell]
    if not commas:
        return "."
    if any(not _GROUPED["."].fullmatch(cell) for cell in commas):
        return ","
    if any("." in cell and not _GROUPED[","].fullmatch(cell) for cell in numbers):
        return "."
    if delimiter == ";" and len(commas) == len(numbers):
        return ","
    raise ValueError(
        f"numbers such as {commas[0]!r} could have a decimal comma or a thousands separator; "
        "say which with decimal=',' or decimal='.'"
    )


def numbers(cells: Sequence[Any], decimal: str, column: str, first_row: int) -> Array:
    """Convert a column. Empty cells and markers such as 'Bad' become NaN.

    A cell with digits that is still no number is refused, being more likely a
    misread value than a marker.
    """
    try:
        if decimal == ".":
            return np.array(cells, dtype=float)
        return np.array([cell.replace(".", "x").replace(",", ".") for cell in cells], dtype=float)
    except (ValueError, TypeError, AttributeError):
        pass
    values = np.empty(len(cells))
    for row, cell in enumerate(cells):
        try:
            values[row] = _number(cell, decimal)
        except ValueError:
            raise ValueError(
                f"column {column!r} holds {cell!r} in data row {first_row + row + 1}, which is "
                f"not a number with the decimal mark {decimal!r}; correct the cell, or give decimal"
            ) from None
    return values


def _number(cell: Any, decimal: str) -> float:
    if not isinstance(cell, str) and is_number(cell):
        return float(cell)
    word = text(cell).lower().replace("\u2212", "-")
    if word in _SWITCHES:
        return _SWITCHES[word]
    if "#" in word or not any(character.isdigit() for character in word):
        return float(word) if word.lstrip("+-") in ("inf", "infinity") else np.nan
    if _GROUPED[decimal].fullmatch(word):
        word = re.sub(rf"[^-\d{decimal}]", "", word)
    elif decimal == "," and "." in word:
        raise ValueError(word)
    return float(word.replace(decimal, ".").replace("d", "e"))
