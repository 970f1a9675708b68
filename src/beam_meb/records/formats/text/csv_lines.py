"""Cutting delimited text into rows, and mending those that pyarrow's reader would refuse or misread.

pyarrow drops a row with the wrong number of cells, and lets one stray quote swallow the rest of a file.
Here each such line is rewritten with the right number of cells, and carries the reason.
"""

import codecs
import re
from collections.abc import Iterable, Iterator, Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv

from beam_meb.geometry.arrays import Ints
from beam_meb.records.cells import matches, unchunked
from beam_meb.records.formats.render import concatenate, content
from beam_meb.records.formats.text.source import MAX_LINE_BYTES, cut_at, line_bounds

FEW_CELLS = "the line has fewer cells than the header"
MANY_CELLS = "the line has more cells than the header"
OPEN_QUOTE = "the line has a quote that is never closed"
TOTAL = "the line is the table's total"
COUNTED_CELLS = 100  # up to this many, one pattern checks a line and counts its cells, which is faster
RESCANS = 50  # of a chunk, in search of closing quotes, before the file is given up

Mended = tuple[pa.Array, pa.Array]  # lines, and what was wrong with each


def _well_formed(delimiter: str, width: int | None = None) -> str:
    cell = rf'(?:"(?:[^"]|"")*"|[^"\r\n{delimiter}][^\r\n{delimiter}]*)?'
    return rf"^{cell}(?:[{delimiter}]{cell}){'*' if width is None else f'{{{width - 1}}}'}\r*\n?$"


def _sound(lines: pa.Array, delimiter: str, width: int) -> pa.Array:
    """Whether each line is well-formed and has `width` cells."""
    data = content(lines).tobytes()
    if b'"' not in data and b"\r" not in data:
        return pc.equal(pc.count_substring(lines, delimiter), width - 1)
    if width <= COUNTED_CELLS:
        return matches(lines, _well_formed(delimiter, width))
    unquoted = pc.replace_substring_regex(lines, f'(^|[{delimiter}])"(?:[^"]|"")*"', r"\1")
    counted = pc.equal(pc.count_substring(unquoted, delimiter), width - 1)
    return pc.and_(counted, matches(lines, _well_formed(delimiter)))


def rows(chunks: Iterable[bytes], delimiter: str) -> Iterator[pa.Array]:
    """Each row's bytes, with nothing left out between them. A quoted cell may hold line breaks."""
    rest = b""
    for chunk in chunks:
        chunk = rest + chunk
        bounds = _row_bounds(chunk, delimiter, last=False)
        rest = chunk[bounds[-1] :]
        yield cut_at(chunk, bounds)
    if rest:
        yield cut_at(rest, _row_bounds(rest, delimiter, last=True))


def _row_bounds(chunk: bytes, delimiter: str, *, last: bool) -> Ints:
    """Where rows start. Unless this chunk is the `last`, stops before a row that the next may finish."""
    bounds = line_bounds(chunk)
    if b'"' not in chunk:
        return bounds
    inside, gap = r'"(?:[^"]++|"")*+', f"[{delimiter}]"
    finished_cell = rf'{inside}"{gap}|[^"\n{delimiter}][^\n{delimiter}]*+{gap}|{gap}'
    row = re.compile(rf'(?:{finished_cell})*+(?:{inside}"?|[^\n{delimiter}]*+)\r*(\n)?'.encode())
    mark = len(codecs.BOM_UTF8) if chunk.startswith(codecs.BOM_UTF8) else 0
    keep, done, scanned = np.ones(len(bounds), bool), 0, 0
    suspects = pc.invert(matches(cut_at(chunk, bounds), _well_formed(delimiter)))
    for line in pc.indices_nonzero(suspects).to_pylist():
        start = int(bounds[line]) or mark
        if start < done or not (found := row.match(chunk, start)):
            continue
        if found[1]:  # it reached a line end, so the lines up to there are one row
            done = found.end()
            keep[line + 1 : np.searchsorted(bounds, done)] = False
        elif found.end() == len(chunk) and not last and len(chunk) - start <= MAX_LINE_BYTES:
            keep[line + 1 :] = False
            break
        elif (scanned := scanned + found.end() - start) > RESCANS * len(chunk):
            raise ValueError("its quotes do not pair up")
    return bounds[keep]


def split(line: str, delimiter: str) -> list[str]:
    """A row's cells, leniently: spaces around quotes, quotes escaped as Spark does, and stray quotes."""
    if '"' not in line:
        return line.split(delimiter)
    ending = f" *(?=[{delimiter}]|$)"
    cell = rf' *"((?:[^"]++|"")*+)"{ending}| *"((?:[^"\\]++|\\.)*+)"{ending}|([^{delimiter}]*)'
    return [
        doubled.replace('""', '"') or re.sub(r'\\(["\\])', r"\1", escaped) or bare
        for doubled, escaped, bare in re.findall(f"(?s)[{delimiter}](?:{cell})", delimiter + line)
    ]


def join(cells: Iterable[str], delimiter: str) -> str:
    special = re.compile(f'["\r\n{delimiter}]')
    return delimiter.join(
        '"' + cell.replace('"', '""') + '"' if special.search(cell) else cell for cell in cells
    )


def without_blanks(lines: pa.Array, delimiter: str) -> pa.Array:
    blank = matches(lines, f'^[\\s"{delimiter}]*$')
    return lines.filter(pc.invert(blank)) if blank.true_count else lines


def mend(lines: pa.Array, delimiter: str, width: int, needed: int) -> Mended:
    """Lines of `width` cells, and what was wrong with each. Cells past `needed` may be left off."""
    reasons = pa.nulls(len(lines), pa.string())
    odd = pc.invert(_sound(lines, delimiter, width))
    if not odd.true_count:
        return lines, reasons
    mended, found = zip(
        *(_mend(line, delimiter, width, needed) for line in lines.filter(odd).to_pylist()), strict=True
    )
    return (
        pc.replace_with_mask(lines, odd, pa.array(mended, pa.string())),
        pc.replace_with_mask(reasons, odd, pa.array(found, pa.string())),
    )


def _mend(line: str, delimiter: str, width: int, needed: int) -> tuple[str, str | None]:
    cells, reason = split(line, delimiter), None
    if len(cells) < needed:
        reason = FEW_CELLS
    elif "".join(cells[width:]).strip():
        cells[width - 1 :], reason = [delimiter.join(cells[width - 1 :])], MANY_CELLS
    # Much TSV is written with no quoting at all, so there a quote is only a character.
    unpaired = delimiter != "\t" and line.count('"') % 2 and '\\"' not in line
    if unpaired and any(cell.startswith('"') for cell in cells):
        reason = OPEN_QUOTE
    return join(cells[:width] + [""] * (width - len(cells)), delimiter), reason


def with_total_marked(parts: Iterable[Mended], delimiter: str) -> Iterator[Mended]:
    """Give a reason to the very last line if it is a spreadsheet's total, which is no row."""
    held = None
    for part in (part for part in parts if len(part[0])):
        if held:
            yield held
        held = part
    if held:
        lines, reasons = held
        if re.match(rf'(?i)["{delimiter}]*(grand )?(totals?|sum):?"?[{delimiter}]', lines[-1].as_py()):
            reasons = pa.concat_arrays([reasons[:-1], pa.array([TOTAL])])
        yield lines, reasons


def parse(
    lines: pa.Array, delimiter: str, names: Sequence[str], wanted: Sequence[str]
) -> dict[str, pa.Array]:
    """The wanted columns of well-formed lines, as text."""
    if not len(lines) or not wanted:
        return {name: pa.array([], pa.string()) for name in wanted}
    data = content(concatenate(lines, "\n"))
    table = csv.read_csv(
        pa.py_buffer(data),
        csv.ReadOptions(use_threads=False, block_size=len(data) + 1, column_names=names),
        csv.ParseOptions(delimiter=delimiter, newlines_in_values=True, ignore_empty_lines=False),
        csv.ConvertOptions(
            check_utf8=False, column_types=dict.fromkeys(wanted, pa.string()), include_columns=wanted
        ),
    )
    return dict(zip(wanted, map(unchunked, table.columns), strict=True))
