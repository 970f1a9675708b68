"""Numbers in delimited text: their decimal and thousands marks, and the types that hold them without loss."""

import itertools
from collections.abc import Mapping
from dataclasses import dataclass

import pyarrow as pa
import pyarrow.compute as pc

from beam_meb.records import cells
from beam_meb.records.formats.base import whole_number_type
from beam_meb.records.formats.render import content

_SPACERS = " '\u2019\u00a0\u202f"  # between thousands, in France and Switzerland
_OTHER = {".": ",", ",": "."}
_INTEGER = r"^(0|-?[1-9]\d{0,17})$"
# A leading zero or plus marks a code or a telephone number, and a double holds 15 digits of an integer.
_NOT_A_QUANTITY = r"^(\+\d+$|-?0\d|-?\d{16,}$)"
_VECTOR_TYPE = pa.list_(pa.field("element", pa.float64()))


def _spelling(mark: str) -> str:
    whole = rf"\d*|[1-9]\d{{0,2}}([{_OTHER[mark]}{_SPACERS}]\d{{3}})+"
    return rf"^\s*[-+(\x{{2212}}]?({whole})([{mark}]\d+)?([eE][-+]?\d+)?[-)]?\s*$"


def _mark(lean: int, otherwise: str) -> str:
    return "," if lean > 0 else "." if lean < 0 else otherwise


@dataclass(frozen=True)
class Marks:
    """The decimal mark of each numeric column."""

    by_column: Mapping[str, str]
    usual: str

    @classmethod
    def learn(cls, sample: Mapping[str, pa.Array], delimiter: str, elsewhere: str | None = None) -> "Marks":
        """A cell such as 1,234 fits both marks. Its column settles it, or else other columns or files."""
        text = cells.tidy(pa.concat_arrays(list(sample.values())))
        comma, point, filled = (
            flags.to_numpy(zero_copy_only=False).reshape(len(sample), len(text) // len(sample))
            for flags in (*(cells.matches(text, _spelling(mark)) for mark in ",."), text.is_valid())
        )
        numeric = 2 * (comma | point).sum(axis=1) >= filled.sum(axis=1)
        # For each numeric column, the cells that fit only the comma less those that fit only the point.
        leans = dict(itertools.compress(zip(sample, comma.sum(1) - point.sum(1), strict=True), numeric))
        pointless = not cells.matches(text, r"(^|[\[ ])-?\d+\.\d+($|[], ])").true_count
        usual = _mark(sum(leans.values()), elsewhere or ("," if delimiter == ";" and pointless else "."))
        return cls({name: _mark(lean, usual) for name, lean in leans.items()}, usual)

    def respell(self, name: str, text: pa.Array) -> pa.Array:
        """The column with a decimal point and no thousands marks in the cells that are numbers."""
        mark = self.by_column.get(name)
        if mark is None:
            return text
        data = content(text).tobytes()
        spacers = [spacer for spacer in _OTHER[mark] + _SPACERS if spacer.encode() in data]
        if not spacers and b"," not in data:
            return text
        plain = text
        for spacer in spacers:
            plain = pc.replace_substring(plain, spacer, "")
        return pc.if_else(cells.matches(text, _spelling(mark)), pc.replace_substring(plain, ",", "."), text)

    def spell(self, name: str, text: pa.Array) -> pa.Array:
        """The reverse: a column with decimal points, as a file with these marks would hold it."""
        if self.by_column.get(name) != ",":
            return text
        return pc.if_else(cells.matches(text, _spelling(".")), pc.replace_substring(text, ".", ","), text)


def natural_type(name: str, sample: pa.Array, *, complete: bool) -> pa.DataType:
    """The numeric or vector type that holds every cell of the sample, or else text."""
    text = cells.tidy(sample).drop_null()
    if not len(text):
        return pa.string()
    if _all_match(text, _INTEGER):
        return whole_number_type(name, pc.max(pc.abs(text.cast(pa.int64()))).as_py(), complete=complete)
    return next(
        (kind for kind in (pa.float64(), _VECTOR_TYPE) if convert(text, kind) is not None), pa.string()
    )


def convert(text: pa.Array, kind: pa.DataType) -> pa.Array | None:
    """The cells in a type that `natural_type` chose; None if that would lose anything."""
    text = cells.tidy(text)
    if kind == pa.int64():
        return text.cast(kind) if _all_match(text, _INTEGER) else None
    if kind == _VECTOR_TYPE:
        return _as_vectors(text) if _all_match(text, cells.VECTOR) else None
    numbers = cells.parse_numbers(text)
    lossy = numbers.null_count > text.null_count or cells.matches(text, _NOT_A_QUANTITY).true_count
    return None if lossy else numbers


def _all_match(text: pa.Array, pattern: str) -> bool:
    """Whether every cell that has a value does."""
    return bool(cells.matches(text, pattern).true_count + text.null_count == len(text))


def _as_vectors(text: pa.Array) -> pa.Array | None:
    lists = cells.split_vectors(text)
    if (values := convert(lists.values, pa.float64())) is None:
        return None
    return pa.ListArray.from_arrays(lists.offsets, values, _VECTOR_TYPE, mask=lists.is_null())
