"""Columns that say whether the readings of another are good.

Numeric codes go by their definitions. An OPC UA status code has 32 bits, of which the top two are
00 if it is good. The low byte of an OPC DA quality is QQSSSSLL: the quality, which is 11 if it is
good, a substatus, and a limit. So 0 is good in one and bad in the other, and other codes decide.
"""

import re
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
import pandas as pd

from .._numerics.arrays import Mask
from .cells import text
from .columns import Roles
from .record import folded, listing

_NAMES = r"(?:quality|qual|status|flag|validity|valid|q)(?:[\W_]*code)?"
QUALITY = rf"(?i)_?{_NAMES}\w*"
_GOOD = r"(?i)good.*|ok|valid|normal"
_BAD = r"(?i)bad.*|uncertain.*|questionable|invalid|fail.*|error|stale"
#: The qualities of OPC DA, without their limit.
_DA_GOOD, _DA_OTHER = {192, 216}, {*range(0, 36, 4), 64, 68, 80, 84, 88}
#: A column with more distinct unknown codes than the first of these is a measurement.
_MOST_CODES, _MOST_WORDS = 12, 100
#: Of unknown codes, the commonest is the good one if it has this share.
_USUAL = 2 / 3

#: How often each cell has come in a column.
Counts = Mapping[str, int]


def good_rows(columns: Mapping[int, Any], names: list[str]) -> dict[int, Mask]:
    """Return which cells are good, for those of some columns that hold qualities."""
    found, counts = {}, {}
    for k, cells in columns.items():
        rows, distinct = pd.factorize(np.asarray(cells), use_na_sentinel=False)
        if len(distinct) <= _MOST_WORDS:
            found[k] = rows, list(map(text, distinct))
            counts[names[k]] = dict(zip(found[k][1], np.bincount(rows).tolist(), strict=True))
    return {
        k: np.isin(words, list(good))[rows]
        for k, (rows, words) in found.items()
        if (good := good_cells(names[k], counts)) is not None
    }


def good_cells(name: str, counts: Mapping[str, Counts], strict: bool = True) -> set[str] | None:
    """Return the good cells of one of a log's columns, or None if it holds no qualities.

    An empty cell is good. If `strict`, codes that do not show which is the good one are refused.
    """
    words = [word for word in counts[name] if word]
    good, bad = ({word for word in words if re.fullmatch(x, word)} for x in (_GOOD, _BAD))
    if good or bad:
        return {"", *(good or set(words) - bad)}
    codes = {word: code for word in words if (code := _code(word)) is not None}
    if not words or any(code % 1 for code in codes.values()):
        return None
    alike = (own for other, own in counts.items() if _suffix(other) == _suffix(name))
    standard = _standard(name, codes.values(), {_code(word) for own in alike for word in own})
    if standard == "DA":
        return {"", *(word for word, code in codes.items() if code % 256 >= 192)}
    if standard == "UA":
        return {"", *(word for word, code in codes.items() if code % 2**32 < 2**30)}
    if not re.search(r"(?i)qual|valid", name) or len(words) > _MOST_CODES:
        return None
    if "valid" in name.lower() and 1 in codes.values():
        return {"", *(word for word, code in codes.items() if code == 1)}
    commonest = max(words, key=counts[name].__getitem__)
    is_usual = counts[name][commonest] >= _USUAL * sum(counts[name][word] for word in words)
    # What OPC DA defines as bad is not taken for good, however common it is.
    is_defined = codes.get(commonest) in _DA_OTHER - {0}
    if is_defined and not strict:
        return {"", *(word for word, code in codes.items() if code not in _DA_OTHER - {0})}
    if strict and (is_defined or not is_usual):
        raise ValueError(
            f"column {name!r} holds the codes {listing(words)}, and nothing says which is good; "
            "write them as Good and Bad, or ignore that column"
        )
    return {"", commonest}


def _code(word: str) -> float | None:
    try:
        return int(word, 16) if word[:2].lower() == "0x" else float(word.replace(",", "."))
    except ValueError:
        return None


def _suffix(name: str) -> str:
    found = re.search(rf"(?i){_NAMES}\W*$", name)
    return folded(found[0]) if found else name


def _standard(name: str, codes: Collection[float], others: Collection[float | None]) -> str:
    """Return 'DA', 'UA' or nothing, for a column's `codes` beside those of `others` so named."""

    def is_good_da(code: float | None) -> bool:
        return code is not None and 0 <= code < 2**16 and code % 256 // 4 * 4 in _DA_GOOD

    def is_bad_ua(code: float | None) -> bool:
        return code is not None and (2**30 <= code < 2**32 or -(2**31) <= code < -(2**30))

    is_quality = "qual" in name.lower()
    # A status may as well be a machine's state, so all of its codes have to be defined.
    if any(map(is_good_da, codes)) and all(
        is_quality or code % 256 // 4 * 4 in _DA_GOOD | _DA_OTHER for code in codes
    ):
        return "DA"
    if any(map(is_bad_ua, codes)):
        return "UA"
    never_good = bool(codes) and set(codes) <= _DA_OTHER
    if never_good and (any(map(is_good_da, others)) or (is_quality and min(codes) > 4)):
        return "DA"
    is_ua = any(map(is_bad_ua, others)) or re.search(r"(?i)status[\W_]*code", name)
    return "UA" if is_ua and codes and not any(0 < code < 2**10 for code in codes) else ""


def quality_owners(names: list[str], roles: Roles) -> dict[int, int]:
    """Return the columns that are named as the quality of another, each with that other."""
    taken = {*roles.inputs.values(), *roles.outputs.values(), *roles.time, *roles.ignored}
    owners: dict[str, int] = {}
    for k, name in enumerate(names):
        if k not in roles.time:
            owners.setdefault(re.sub(r"[\W_]*value$", "", folded(name)), k)
    stems = [folded(re.sub(rf"(?i)[\W_]*{_NAMES}\W*$", "", name)) for name in names]
    return {
        k: owners[stem]
        for k, stem in enumerate(stems)
        if stem and stem != folded(names[k]) and k not in taken and stem in owners
    }
