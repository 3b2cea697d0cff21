"""Text files: their encoding, their delimiter, and their lines as cells.

Every file is read in blocks of lines. The csv module can say what is wrong with each line, where
pandas would pad a short one in silence. A block with nothing wrong is split by pyarrow, into the
same cells.
"""

import codecs
import csv
import io
import re
from collections import Counter, deque
from collections.abc import Iterable, Iterator, Sequence
from functools import partial
from itertools import chain, islice, pairwise
from pathlib import Path
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from .._numerics.arrays import MAX_CELLS
from .._progress import progress
from .cells import is_number, is_quantity
from .columns import Request
from .dates import is_date
from .header import HEAD_LINES, DataRows, Layout, above_data
from .table import SAMPLE_ROWS, Numeric, Table

#: The longest line, in characters.
LONGEST_LINE = 2**22
#: The characters of a block, and the lines that it may grow by to close a quotation mark.
_BLOCK, _QUOTED_LINES = 2**20, 50
#: No number or date has more characters. A wrong delimiter makes one cell of a whole line.
_LONGEST_VALUE = 200
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_CODE_PAGES = ("cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "cp932", "cp936", "cp949", "cp850")
_DELIMITERS = "\t;|, "
#: A quoted cell up to its closing mark.
_QUOTED = r'"(?:[^"]|"")*+'


def text_table(path: Path, request: Request, encoding: str | None) -> Table:
    """Open a text file as a table."""
    mended = Counter[str]()
    blocks = _blocks(path, encoding or encoding_of(path, request), mended)
    first = next(blocks, "")
    delimiter = delimiter_of(list(islice(_closed(_lines(first), Counter()), HEAD_LINES)))

    def rows_of(block: str, line: int) -> Iterator[list[str]]:
        lines = whole_lines(_closed(_lines(block), mended), delimiter, mended)
        return split(lines, delimiter, line)

    head = list(rows_of(first, 0))
    layout = Layout.of(head[:HEAD_LINES], request, delimiter)
    _check_length(path, len(layout.names), request)
    body, numeric = DataRows(layout, above_data(head, layout)), Numeric()

    def pieces() -> Iterator[Sequence[Any]]:
        yield from body.pieces(head[layout.first :])
        for block in progress(blocks, f"reading {path.name}"):
            form = delimiter, len(layout.names), body.places(numeric.columns), numeric.decimal
            columns = None if layout.stamp else _plain_columns(block, *form)
            yield from body.plain(columns) if columns else body.pieces(rows_of(block, body.line))
        body.finish()

    return Table(layout.names, pieces(), delimiter, body.skipped, mended, numeric)


def _check_length(path: Path, width: int, request: Request) -> None:
    """Refuse a file with too many values before it fills the memory."""
    if request.outputs is None and path.stat().st_size > MAX_CELLS:
        with path.open("rb") as stream:
            count = sum(block.count(b"\n") for block in iter(partial(stream.read, _BLOCK), b""))
        if (count - HEAD_LINES) * (width - 1) > MAX_CELLS:
            raise ValueError(
                f"it has {count:,} lines of {width} cells, and the limit is {MAX_CELLS:,} values; "
                "split it into parts"
            )


def delimiter_of(head: Sequence[str]) -> str:
    """Return the delimiter of a file's first lines."""
    if any(re.search(r"[\x01-\x08\x0e-\x19]", line) for line in head):
        raise ValueError("it is a binary file, not a table; export the log as CSV or Excel")
    filled = [line for line in head if line.strip()]
    if not filled:
        raise ValueError("it is empty")
    return max(_DELIMITERS, key=lambda delimiter: _tidiness(filled, delimiter))


def split(lines: Iterable[str], delimiter: str, before: int = 0) -> Iterator[list[str]]:
    """Yield the cells of each row, and refuse a quotation mark that would swallow rows."""
    if delimiter == " ":
        lines = (line.replace("\t", " ").strip() + "\n" for line in lines)
    reader, line = csv.reader(lines, delimiter=delimiter, skipinitialspace=True), 0
    try:
        for row in reader:
            inner = (
                [part for cell in row for part in cell.splitlines()[1:]]
                if reader.line_num > line + 1
                else []
            )
            if any(sum(map(is_quantity, part.split(delimiter))) > 1 for part in inner):
                raise csv.Error
            line = reader.line_num
            yield row
    except csv.Error:
        raise ValueError(
            f"line {before + line + 1} has a quotation mark that is not closed, or a cell too "
            "long to be one; mend or delete that line"
        ) from None


def _tidiness(lines: list[str], delimiter: str) -> float:
    """Score a delimiter by whether it gives even rows of values, under a row of names."""

    def cells_of(line: str) -> list[str]:
        try:
            return next(split([line], delimiter))
        except ValueError:
            return [line]

    everything = [cells_of(line) for line in lines]
    rows = everything[len(everything) // 2 :][-40:]
    width, even = Counter(map(len, rows)).most_common(1)[0]
    cells = [cell.strip() for row in rows for cell in row[:100] if cell.strip()]
    values = sum(
        (is_quantity(c) and c[-1] != ",") or (is_date(c) and not re.search(r"[;\t|]|,.*,", c))
        for c in cells
        if len(c) <= _LONGEST_VALUE
    )
    named = any(
        len(row) >= max(width - 1, 2) and not any(map(is_number, row)) for row in everything
    )
    # Spaces also stand inside dates and names, so they have to do clearly better.
    tidy = values / max(len(cells), 1) * even / len(rows) + 0.3 * named - 0.1 * (delimiter == " ")
    return (width > 1) * tidy


def _plain_columns(
    block: str, delimiter: str, width: int, floats: list[int], decimal: str
) -> list[Any] | None:
    """Return a block's cells by column, if each line has `width` cells and opens with a figure.

    The columns `floats` come as numbers if they hold nothing else.
    """
    if delimiter == " " or not block.endswith("\n") or _is_open(block):
        return None
    # The first column stays text, which tells data from comments.
    types = {str(k): pa.string() for k in range(width)} | {
        str(k): pa.float64() for k in floats if k
    }
    try:
        table = pyarrow.csv.read_csv(
            pa.py_buffer(block.encode(errors="replace")),
            pyarrow.csv.ReadOptions(column_names=list(types), use_threads=False, block_size=2**26),
            pyarrow.csv.ParseOptions(delimiter=delimiter, ignore_empty_lines=False),
            pyarrow.csv.ConvertOptions(
                check_utf8=False, column_types=types, null_values=[""], decimal_point=decimal
            ),
        )
    except pa.ArrowException:
        return _plain_columns(block, delimiter, width, [], decimal) if floats else None
    if '"' in block and table.num_rows != block.count("\n"):
        return None
    columns = table.columns
    for k, column in enumerate(columns):
        if column.type != pa.string():
            columns[k] = column.to_numpy()
        elif pc.any(pc.starts_with(column, " ")).as_py():
            if '"' in block:
                return None
            columns[k] = pc.utf8_ltrim(column, " ")
    # Cells that open with a digit sort from "0" to ":", which spares most of them the pattern.
    others = columns[0].filter(pc.or_(pc.less(columns[0], "0"), pc.greater_equal(columns[0], ":")))
    figures = pc.all(pc.match_substring_regex(others, r"^[-+.]\d"), min_count=0)
    return columns if figures.as_py() else None


def _is_open(block: str) -> bool:
    """Tell whether a quotation mark is left open. Looking for one is much quicker than counting."""
    return '"' in block and block.count('"') % 2 == 1


def encoding_of(path: Path, request: Request) -> str:
    """Return the encoding of a text file."""
    with path.open("rb") as stream:
        return encoding_in(iter(partial(stream.read, 2**16), b""), request)


def encoding_in(blocks: Iterable[bytes], request: Request) -> str:
    """Return the encoding of some blocks of text."""
    start = next(blocks := iter(blocks), b"")
    for mark, name in _MARKS:
        if start.startswith(mark):
            return name
    for zeros, other, name in (
        (start[1::2], start[::2], "utf-16-le"),
        (start[::2], start[1::2], "utf-16-be"),
    ):
        if zeros.count(0) > 0.7 * len(zeros) and not other.count(0):
            return name
    decoder = codecs.getincrementaldecoder("utf-8")()
    try:
        for block in chain([start], blocks):
            decoder.decode(block)
    except UnicodeDecodeError:
        # Only the names that were asked for can tell code pages apart.
        wanted = [name.casefold() for name in request.names()]
        return max(
            _CODE_PAGES,
            key=lambda page: sum(n in start.decode(page, "replace").casefold() for n in wanted),
        )
    return "utf-8"


def _blocks(path: Path, encoding: str, mended: Counter[str]) -> Iterator[str]:
    """Yield whole lines, without the NUL bytes that a power loss leaves.

    The first block shows the header and the form of numbers, and the last is never a few lines.
    """
    with path.open(encoding=encoding, errors="replace") as stream:

        def line() -> str:
            if len(found := stream.readline(LONGEST_LINE)) == LONGEST_LINE and "\0" not in found:
                raise ValueError(f"a line is longer than the limit of {LONGEST_LINE:,} characters")
            return found

        block = "".join(islice(iter(line, ""), HEAD_LINES + SAMPLE_ROWS))
        while block:
            for _ in range(_QUOTED_LINES * _is_open(block)):
                block += (more := line())
                if more.count('"') % 2:
                    break
            following = stream.read(_BLOCK) + line()
            if not following.endswith("\n") and following.count("\n") < _QUOTED_LINES:
                block, following = block + following, ""
            if "\0" in block:
                block, runs = re.subn("\0+", "", block)
                mended["run(s) of NUL bytes left out"] += runs
            yield block.rstrip("\x1a")
            block = following


def _lines(block: str) -> Iterator[str]:
    return iter(io.StringIO(block))


def _closed(lines: Iterable[str], mended: Counter[str]) -> Iterator[str]:
    """Yield the lines, without a quotation mark that would run on into the next row of data."""
    inside = False
    for line, following in pairwise(chain(lines, [""])):
        if line.count('"') % 2 and (inside or not _is_inch_mark(line)):
            if not inside and (
                is_stray_quote(following) or (not following and line.endswith("\n"))
            ):
                mended["stray quotation mark(s) left out"] += 1
                line = "".join(line.rsplit('"', 1))
            else:
                inside = not inside
        yield line


def _is_inch_mark(line: str) -> bool:
    """Tell whether a line of names has a quotation mark that opens no cell."""
    rest = re.sub(rf'(^|[,;\t| ]){_QUOTED}"', r"\1", line)
    return not re.search(r'(^|[,;\t| ])"', rest) and not is_stray_quote(line.replace('"', ""))


def is_stray_quote(following: str) -> bool:
    """Tell whether an open quotation mark is a stray one, as the `following` line is data."""
    numbers = sum(map(is_quantity, re.split(r"[,;\t|]", following)[:50]))
    return numbers > 1 and not following.count('"') % 2


def whole_lines(lines: Iterable[str], delimiter: str, mended: Counter[str]) -> Iterator[str]:
    """Yield the lines, but not a last one that breaks off."""
    recent: deque[str] = deque(maxlen=20)
    for line in lines:
        if not line.endswith("\n") and len(recent) > 1 and line.strip():
            *before, cells = (_raw_cells(text, delimiter) for text in (*recent, line))
            if _is_cut_off(cells, [row for row in before if len(row) == len(before[-1])]):
                mended["last line left out, being truncated"] += 1
                return
        if line.strip():
            recent.append(line)
        yield line


def _raw_cells(line: str, delimiter: str) -> list[str]:
    """Return the cells of a line with their quotation marks, which the last may leave open."""
    line, mark = line.strip("\r\n "), r"\s" if delimiter == " " else re.escape(delimiter)
    cells = re.findall(rf'(?:^|{mark}) *({_QUOTED}"?[^{mark}]*|[^{mark}]*)', line)
    return [cell for cell in cells if cell or delimiter != " "]


def _is_cut_off(cells: list[str], before: list[list[str]]) -> bool:
    """Tell whether a line has too few cells, or a last cell with too few digits."""
    if len(cells) != len(before[-1]):
        return len(cells) < len(before[-1]) and any(re.search(r"\d", cell) for cell in cells[:1])
    last, others = (
        cells[-1].strip(),
        [row[-1].strip() for row in before if re.search(r"\d", row[-1])],
    )
    if len(others) < 2 or not re.fullmatch(r'"?[-+\d.,eE]*', last):
        return False
    if (
        last[-1:] in '-+.,eE"'
        or (last[0] == '"')
        or all(re.search(r"\d[eE]", cell) for cell in others) > ("e" in last.lower())
    ):
        return True
    digits = [len(re.split(r"\D", cell)[-1]) for cell in (last, *others)]
    if all(re.search(r"[.,]\d", cell) for cell in others):
        fixed = max(digits[1:]) == min(digits[1:])
        return not re.search(r"[.,]", last) or digits[0] < min(digits[1:]) - (0 if fixed else 3)
    # A whole number that has lost a digit is a tenth of its neighbour.
    return (
        digits[0] < min(digits[1:])
        and last.lstrip("+-").isdigit()
        and others[-1].lstrip("+-").isdigit()
        and 3 * abs(int(last)) < abs(int(others[-1]))
    )
