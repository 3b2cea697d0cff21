"""Which column of a table is which."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from fnmatch import fnmatchcase
from numbers import Integral
from typing import Any, TypeAlias

import numpy as np

from .cells import is_number, text
from .dates import is_date
from .record import folded, listing

Columns: TypeAlias = str | int | Iterable[str | int]

_TIME_NAME = re.compile(r"(t|time|timestamp|date/?time|date|zeit|datum)(/|in)?(m?s|sec|min|h)?")


@dataclass(frozen=True)
class Request:
    """The columns that the user asked for."""

    inputs: Columns | None
    outputs: Columns | None
    time: Columns | None
    ignore: Columns | None = None

    def names(self) -> list[str]:
        """Return every name that was asked for."""
        asked = (self.inputs, self.outputs, self.time)
        return [item for part in asked for item in _items(part) if isinstance(item, str)]


@dataclass(frozen=True)
class Roles:
    """The columns in use: labels with their positions, and those that hold the time."""

    inputs: dict[str, int]
    outputs: dict[str, int]
    time: list[int]


def matches(wanted: str, names: Sequence[str]) -> list[int]:
    """Return the columns that a name means, by the strictest spelling that finds any."""
    spellings = (
        lambda name: name.strip(),
        folded,
        lambda name: folded(name).replace("_", ""),
        _bare,
    )
    for level, spell in enumerate(spellings):
        key = spellings[min(level, 2)](wanted)
        if found := [i for i, name in enumerate(names) if name and spell(name) == key]:
            return found
    if "*" in wanted:
        return [i for i, name in enumerate(names) if fnmatchcase(folded(name), folded(wanted))]
    return []


def assign(names: Sequence[str], sample: Sequence[Sequence[Any]], request: Request) -> Roles:
    """Give each column its role; `sample` holds some cells of each column."""
    inputs = _find(request.inputs, names, "inputs")
    outputs = _find(request.outputs, names, "outputs")
    time = list(_find(request.time, names, "time").values())
    taken = [*inputs.values(), *outputs.values(), *time]
    if twice := sorted({names[i] for i in taken if taken.count(i) > 1}):
        raise ValueError(f"{listing(twice)} is named twice among inputs, outputs and time")
    taken += _find(request.ignore, names, "ignore").values()
    free = [i for i in range(len(names)) if i not in taken]
    if request.time is None:
        time = _time_columns(names, sample, free)
    if request.outputs is None:
        chosen = [i for i in free if i not in time and _is_sensor(names[i], sample[i])]
        labels = [names[i] for i in chosen]
        if twice := sorted({label for label in labels if labels.count(label) > 1}):
            raise ValueError(f"several columns are called {listing(twice)}; rename them")
        outputs = dict(zip(labels, chosen, strict=True))
    if not outputs:
        raise ValueError(f"no numeric column is left as a sensor among {listing(names)}")
    return Roles(inputs, outputs, time)


def _items(columns: Columns | None) -> list[Any]:
    if columns is None:
        return []
    return (
        list(columns)
        if isinstance(columns, Iterable) and not isinstance(columns, str)
        else [columns]
    )


def _bare(name: str) -> str:
    """Return a folded name without a unit in brackets."""
    return re.sub(r"(\(.*\)|\[.*\])$|_", "", folded(name))


def _find(columns: Columns | None, names: Sequence[str], argument: str) -> dict[str, int]:
    chosen = {}
    for item in _items(columns):
        if isinstance(item, Integral) and 0 <= int(item) < len(names):
            chosen[names[int(item)] or str(item)] = int(item)
            continue
        if not isinstance(item, str) or not (found := matches(item, names)):
            raise ValueError(
                f"{argument} names {item!r}, but the columns are {listing(names, 50)}; "
                "use one of those"
            )
        own = [names[i] for i in found]
        if len(found) == 1 and "*" not in item and not re.search(r"\[0\]$", own[0]):
            chosen[item.strip()] = found[0]
        elif len(set(own)) == len(own) and (
            "*" in item or all(re.search(r"\[\d+\]$", n) for n in own)
        ):
            chosen |= dict(zip(own, found, strict=True))
        else:
            raise ValueError(f"{argument} names {item!r}, which several columns match; rename them")
    return chosen


def _unnamed(name: str) -> bool:
    return not name or bool(re.fullmatch(r"unnamed:\d+|index|#", folded(name)))


def _is_sensor(name: str, cells: Sequence[Any]) -> bool:
    """Tell a sensor, which may be missing throughout, from an index or a column of notes."""
    words = {text(cell) for cell in cells if not is_number(cell)}
    failed = all(re.fullmatch(r"(?i)|bad.*|n/?a|null|nan|error|-+|#.*", word) for word in words)
    numeric = np.mean([is_number(cell) for cell in cells])
    mostly = numeric > 0.5 or (numeric > 0 and not any(re.search(r"\d", word) for word in words))
    note = words == {""} and re.search(r"(?i)comment|note|remark|status", name)
    return not _unnamed(name) and bool(mostly or (failed and not note))


def _time_columns(
    names: Sequence[str], sample: Sequence[Sequence[Any]], free: list[int]
) -> list[int]:
    """Return the column of the time, or those of a date and a time of day."""
    first = {i: next(filter(None, map(text, sample[i])), "") for i in free}
    dated = [i for i in free if is_date(first[i])]
    if len(dated) > 1 and (":" in first[dated[0]]) != (":" in first[dated[1]]):
        pair = sorted(dated[:2], key=lambda i: ":" in first[i])
        if re.match(r"\d\d?:", first[pair[1]]):
            return pair
    named = [i for i in free if _TIME_NAME.fullmatch(_bare(names[i]))]
    # A capital T is a temperature as often as a time, and only a time never turns back.
    named = [i for i in named if i in dated or _is_monotonic(sample[i]) or len(_bare(names[i])) > 2]
    if candidates := [i for i in dated if i in named] or named or dated:
        return candidates[:1]
    # A first column that rises evenly is the time under any name, unless it only counts rows.
    counts = _unnamed(names[0]) and not re.search(r"[.,]\d", " ".join(map(text, sample[0])))
    return [0] if 0 in free and not counts and _is_monotonic(sample[0]) else []


def _is_monotonic(cells: Sequence[Any]) -> bool:
    try:
        steps = np.diff([float(text(cell).replace(",", ".")) for cell in cells if text(cell)])
    except ValueError:
        return False
    usual = np.median(steps) if len(steps) else 1.0
    if len(steps) < 2 or not usual or np.any(steps * usual < 0):
        return False
    return bool(np.mean(np.abs(steps / usual - 1) < 0.5) > 0.8)
