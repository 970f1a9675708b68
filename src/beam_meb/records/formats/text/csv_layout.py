"""A delimited file's delimiter and header, from its first lines."""

import itertools
import re
import statistics
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

from beam_meb.errors import InputError
from beam_meb.records.formats.text import csv_lines
from beam_meb.records.formats.text.source import Source, as_text
from beam_meb.records.vectors import MAX_DIMENSIONS

DELIMITERS = {"\t": "tabs", ";": "semicolons", "|": "bars", ",": "commas"}  # the least likely by chance first
MAX_COLUMNS = MAX_DIMENSIONS + 1024  # the features, and room for other columns
TITLE_ROWS = 20  # among which a header is sought where numbers do not show it
STUDIED_ROWS = 100
STUDIED_BYTES = 1 << 20
STEADY_SHARE = 0.8  # of those rows; the others may be broken ones

_NUMERIC = re.compile(r"[\[({\s]*[-+\u2212]?[.,]?\d[-+\u2212\d.,;'eE\s]*[\])}\s]*")  # a number or a vector


@dataclass(frozen=True)
class Layout:
    delimiter: str
    titles: tuple[str, ...]  # the header's cells
    skipped: int  # rows before the data, the header among them
    needed: int  # cells up to the last number; a row may leave off the others
    notes: tuple[str, ...]

    @property
    def names(self) -> list[str]:
        """The titles made distinct, with an empty one named as pandas names it."""
        names: dict[str, None] = {}
        for index, title in enumerate(self.titles):
            first = title or f"Unnamed: {index}"
            options = itertools.chain([first], (f"{first}_{n}" for n in itertools.count(max(2, index))))
            names[next(name for name in options if name not in names)] = None
        return list(names)


@dataclass(frozen=True)
class _Row:
    index: int  # in the file, blank rows included
    cells: list[str]
    spaced: bool  # a space follows a delimiter, as in a sentence

    @property
    def reach(self) -> int:
        """The number of cells up to the last that holds something."""
        return next((n for n in range(len(self.cells), 0, -1) if self.cells[n - 1]), 0)

    @property
    def is_comment(self) -> bool:
        return self.cells[0].startswith("#")


def find_layout(source: Source, sample: bytes, usual: str) -> Layout | None:
    """None for a file with no text. `usual` is the delimiter that the file's name suggests."""
    readings = {d: _first_rows(sample, d) for d in DELIMITERS if d == usual or d.encode() in sample}
    if not all(readings.values()):
        return None
    fitness = {d: _fitness(rows, usual=d == usual) for d, rows in readings.items()}
    delimiter = max(fitness, key=fitness.__getitem__)
    if not fitness[delimiter].splits or _is_one_column(readings[delimiter], delimiter):
        delimiter = "\t" if usual == "\t" or _width(readings[usual]) > 1 else usual
    rows = readings.get(delimiter) or _first_rows(sample, delimiter)
    if (width := _width(rows)) > MAX_COLUMNS:
        raise InputError(
            f"{source.path} has {width:,} columns; the limit is {MAX_COLUMNS:,}. Is it transposed?"
        )
    return _with_header(rows, width, delimiter, source.path)


def made_up_names(width: int) -> list[str]:
    return [f"column_{n}" for n in range(1, width + 1)]


def _first_rows(sample: bytes, delimiter: str) -> list[_Row]:
    lines = (line for part in csv_lines.rows([sample], delimiter) for line in as_text(part))
    rows: list[_Row] = []
    size = 0
    for index, scalar in enumerate(lines):
        line = scalar.as_py()
        row = _Row(
            index, [cell.strip() for cell in csv_lines.split(line, delimiter)], f"{delimiter} " in line
        )
        if row.reach:
            rows.append(row)
            size += len(line)
        if len(rows) == STUDIED_ROWS or (size > STUDIED_BYTES and len(rows) > 2):
            break
    return rows


def _body(rows: list[_Row]) -> list[_Row]:
    """The rows least likely to be a title or a comment."""
    plain = [row for row in rows if not row.is_comment] or rows
    return plain[len(plain) // 3 :]


def _width(rows: list[_Row]) -> int:
    """The commonest number of cells, less those at the end that are always empty."""
    usual = max(statistics.multimode(len(row.cells) for row in _body(rows)))
    return max(row.reach for row in rows if len(row.cells) == usual)


class _Fitness(NamedTuple):
    """How well a delimiter reads the rows. The most telling sign comes first."""

    splits: bool  # into several cells
    headed_numbers: bool  # a row of names stands above numbers
    steady: bool  # most rows have as many cells
    numbers: bool
    earliness: int  # with no numbers to go by: a character that is part of the texts leaves the header whole


def _fitness(rows: list[_Row], *, usual: bool) -> _Fitness:
    width, body = _width(rows), _body(rows)
    numbers = next(_numeric_columns(body, width), None) is not None
    named = any(
        row.reach >= width and not any(map(_NUMERIC.fullmatch, row.cells)) for row in rows[:TITLE_ROWS]
    )
    # 1,5;2,5 split at its commas gives 5;2, which only looks like a vector.
    miscut = not usual and any(
        re.search("[;\t]", cell) for cell in body[-1].cells if _NUMERIC.fullmatch(cell)
    )
    steady = sum(row.reach <= width <= len(row.cells) for row in body) >= STEADY_SHARE * len(body)
    top = 0 if numbers else next(row.index for row in rows if len(row.cells) >= width)
    return _Fitness(width > 1, numbers and named and not miscut, steady, numbers, -top)


def _is_one_column(rows: list[_Row], delimiter: str) -> bool:
    """One name above cells such as 1,5 or [0.1, 0.2], which nobody put in quotes."""
    if delimiter != "," or len(rows[0].cells) > 1 or rows[0].is_comment:
        return False
    whole = r"[-+]?\d+(,\d+)?|\[[^\[\]]*\]"
    return all(re.fullmatch(whole, ",".join(row.cells)) for row in rows[1:]) and " " not in rows[0].cells[0]


def _with_header(rows: list[_Row], width: int, delimiter: str, path: str) -> Layout:
    numeric = list(_numeric_columns(_body(rows[1:] or rows), width))
    above = list(itertools.takewhile(lambda row: not _is_data(row, numeric), rows))
    header = (
        _choose_header(above if numeric else rows[:TITLE_ROWS], width, with_data=not numeric)
        or _header_after_gap(rows[:TITLE_ROWS], width)
        or _numbered_header(rows[len(above) :])
    )
    if not numeric and len(rows) > 1 and header is rows[-1]:
        raise InputError(f"{path} is text but holds no table of numbers. Give one with a row to a line.")
    notes = [f"{path} is separated by {DELIMITERS[delimiter]}."] if delimiter in ";|" else []
    if header:
        titles = header.cells[: max(width, header.reach)]
        titles[0] = titles[0].removeprefix("# ")  # as numpy.savetxt writes it
        titles += [""] * (width - len(titles))
        skipped, ignored = header.index + 1, rows.index(header)
        if _is_data(header, numeric):
            notes.append(f"{path}: the first row of numbers was taken for the header.")
    else:
        _refuse_short_header(above, width, path)
        titles = made_up_names(width)
        ignored = len(above) if numeric else 0
        skipped = rows[ignored].index
        notes.append(f"{path} has no header, so its columns are named column_1 to column_{width}.")
    if ignored:
        notes.append(f"{path}: skipped {ignored} line{'s' * (ignored > 1)} above the table.")
    return Layout(delimiter, tuple(titles), skipped, max(numeric, default=0) + 1, tuple(notes))


def _numeric_columns(rows: list[_Row], width: int) -> Iterator[int]:
    columns = itertools.islice(itertools.zip_longest(*(row.cells for row in rows), fillvalue=""), width)
    for index, cells in enumerate(columns):
        if 2 * sum(map(bool, map(_NUMERIC.fullmatch, cells))) > len(cells):
            yield index


def _is_data(row: _Row, numeric: list[int]) -> bool:
    """Whether it has numbers where the other rows have them; a bad cell in many does not count against it."""
    numbers = sum(bool(_NUMERIC.fullmatch(row.cells[i])) for i in numeric if i < len(row.cells))
    return not row.is_comment and 2 * numbers > len(numeric)


def _choose_header(rows: list[_Row], width: int, *, with_data: bool) -> _Row | None:
    """The first row that spans the table, unless it looks more like a title than a later one does.

    Where the rows come `with_data`, a fuller one is no likelier: it may have a note in an unnamed column.
    """

    def likeness(row: _Row) -> tuple[bool, ...]:
        apart = row is not rows[-1] and rows[rows.index(row) + 1].index > row.index + 1
        sentence = row.spaced and any(" " in cell for cell in row.cells) and len(set(rows[-1].cells)) >= width
        full = with_data or row.reach >= width
        return not row.is_comment, full, not (apart or row.reach > width), not sentence

    spanning = [
        row for row in rows if row.reach >= width or (len(row.cells) >= width and 2 * row.reach > width)
    ]
    best = max(spanning, key=likeness, default=None)
    return spanning[-1] if best and best.is_comment else best


def _header_after_gap(rows: list[_Row], width: int) -> _Row | None:
    """A row of names after a blank one, below facts such as "Rows,2" that look like data."""
    for before, row in itertools.pairwise(rows):
        names = {cell for cell in row.cells if cell and not _NUMERIC.fullmatch(cell)}
        if row.index > before.index + 1 and len(names) == width > 1:
            return row
    return None


def _numbered_header(rows: list[_Row]) -> _Row | None:
    """A header of numbers: 0, 1, 2 as pandas writes for an array, or rising years or wavelengths."""
    if not rows:
        return None
    first, numbers = rows[0], _numbers(rows[0])
    whole = "." not in "".join(first.cells)
    if whole and len(numbers) > 1 and numbers == list(range(len(numbers))):
        return first
    if len(rows) == 1 or not _rises(first) or any(map(_rises, rows[1:])):
        return None
    named = bool(first.cells[0]) and not _NUMERIC.fullmatch(first.cells[0])
    return first if named or (whole and numbers[-1] - numbers[0] == len(numbers) - 1) else None


def _numbers(row: _Row) -> list[float]:
    return [float(cell) for cell in row.cells if re.fullmatch(r"-?\d+(\.\d+)?", cell)]


def _rises(row: _Row) -> bool:
    numbers = _numbers(row)
    return len(numbers) > 2 and numbers == sorted(set(numbers))


def _refuse_short_header(above: list[_Row], width: int, path: str) -> None:
    if above and not above[-1].is_comment and above[-1].reach > 1:
        raise InputError(
            f"{path} has {above[-1].reach} names in its header but {width} cells in most rows. "
            "Name every column, and put quotes around cells that hold the delimiter."
        )
