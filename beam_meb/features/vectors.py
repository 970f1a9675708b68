"""Arrow rows to matrices of finite numbers, and the reason for each row that cannot be one."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from beam_meb.algorithm.arrays import Floats, Ints, Mask
from beam_meb.features import cells, forms, lists
from beam_meb.features.columns import Features, column
from beam_meb.features.forms import raw
from beam_meb.features.forms.faults import MAX_DIMENSIONS as MAX_DIMENSIONS
from beam_meb.features.forms.faults import TOO_LONG, Faults
from beam_meb.features.reserved import READ_ERROR
from beam_meb.settings.choices import VectorDtype

DECODED_VALUES = 1 << 22  # at a time, of vectors that are stored in much less space than they take
WIDTH_ROWS = 16  # from which their length is learned

Part = tuple[Ints, Floats]  # ascending row indices, and their (rows, length) values


@dataclass(frozen=True)
class Vectors:
    """Each of `count` rows is in exactly one part or under exactly one error."""

    count: int
    parts: list[Part]  # one for each length
    errors: dict[str, Ints]  # reason -> ascending row indices

    def usual(self) -> Floats:
        """The vectors of the commonest length."""
        return max((matrix for _, matrix in self.parts), key=np.shape, default=np.empty((0, 0)))


def to_vectors(
    batch: pa.RecordBatch | pa.Table, features: Features, dtype: VectorDtype | None = None
) -> Vectors:
    """The rows' vectors: float32 where that is exact, else float64. They may share the batch's memory."""
    faults = Faults(batch.num_rows)
    if READ_ERROR in batch.schema.names:
        reasons = column(batch, READ_ERROR)
        for reason in reasons.drop_null().unique().to_pylist():
            faults.flag(reason, lists.mask(pc.equal(reasons, reason)))
    try:
        arrays = {name: cells.plain(column(batch, name)) for name in features.columns}
    except KeyError as absent:
        faults.flag(f"column {absent.args[0]!r} is missing", faults.good)
        return Vectors(batch.num_rows, [], faults.errors)
    if features.vector:
        return decoded([arrays[features.columns[0]]], dtype, faults)
    parts = _from_columns(arrays, faults)
    return Vectors(batch.num_rows, [(rows, _narrowed(matrix)) for rows, matrix in parts], faults.errors)


def decoded(arrays: Sequence[pa.Array], dtype: VectorDtype | None, faults: Faults | None = None) -> Vectors:
    """From a vector column in any form; or from several, each null in the rows that the others hold."""
    faults = faults or Faults(len(arrays[0]))
    by_length: dict[int, list[Part]] = {}
    found = np.zeros(len(faults.good), bool)
    for array in [simple for stored in arrays for simple in forms.decode(stored, dtype, faults)]:
        if array.null_count < len(array):
            found |= lists.mask(array.is_valid())
            for rows, matrix in _from_lists(array, dtype, faults):
                by_length.setdefault(matrix.shape[1], []).append((rows, matrix))
    faults.flag("the vector is missing", ~found)
    return Vectors(len(found), [_joined(parts) for parts in by_length.values()], faults.errors)


def rows_at_a_time(values: pa.Array, dtype: VectorDtype | None) -> int:
    """How many rows of a vector column to decode together. All, unless it is sparse or packed."""
    if cells.is_list(values.type) and pa.types.is_floating(values.type.value_type) and not dtype:
        return len(values)
    filled = np.flatnonzero(lists.mask(values.is_valid()))
    width = decoded([cells.take(values, filled[:: len(filled) // WIDTH_ROWS + 1])], dtype).usual().shape[1]
    return DECODED_VALUES // width if width * len(values) > values.nbytes else len(values)


def _joined(parts: list[Part]) -> Part:
    rows, matrix = parts[0]
    if len(parts) > 1:
        rows, matrix = map(np.concatenate, zip(*parts, strict=True))
        rows, matrix = np.sort(rows), matrix[rows.argsort()]
    return rows, _narrowed(matrix)


def _from_lists(array: pa.Array, dtype: VectorDtype | None, faults: Faults) -> Iterator[Part]:
    own = lists.mask(array.is_valid())
    if not cells.is_list(array.type):
        faults.flag("the vector is not a list of numbers", own)
        return
    lengths, items = lists.lengths(array), lists.items(array)
    dtype = None if pa.types.is_boolean(items.type) else dtype
    faults.flag("the vector is empty", own & (lengths == 0))
    faults.flag(TOO_LONG, lengths * (8 if dtype in raw.PACKED else 1) > MAX_DIMENSIONS)
    values = cells.numbers(items)
    if not _surely_finite(values):
        for problem, where in _problems(items, values):
            faults.flag(f"a value in the vector {problem}", lists.any_in_row(lengths, where))
    found = lengths[own & faults.good]
    for length in found[:1] if (found == found[:1]).all() else np.unique(found):
        chosen = faults.good & (lengths == length)
        kept = values if chosen.all() else values[np.repeat(chosen, lengths)]
        rows, (matrix, wrong) = np.flatnonzero(chosen), raw.unpack(kept.reshape(-1, length), dtype)
        if wrong.any():
            faults.flag(raw.unsuited(dtype), np.bincount(rows[wrong], minlength=len(array)) > 0)
            rows, matrix = rows[~wrong], matrix[~wrong]
        if len(rows):
            yield rows, matrix


def _from_columns(arrays: dict[str, pa.Array], faults: Faults) -> list[Part]:
    if len(arrays) > MAX_DIMENSIONS:
        faults.flag(TOO_LONG, faults.good)
        return []
    dimensions = []
    for name, array in arrays.items():
        if cells.is_list(array.type):
            faults.flag(f"column {name!r} holds several numbers", lists.lengths(array) > 1)
            array = lists.item_at(array, 0)
        dimensions.append(values := cells.numbers(array))
        if not np.isfinite(values).all():
            for problem, where in _problems(array, values):
                faults.flag(f"column {name!r} {problem}", where)
    rows = np.flatnonzero(faults.good)
    with np.errstate(invalid="ignore"):  # widening a signalling NaN, whose row is already flagged
        matrix = np.stack(dimensions).T
    return [(rows, matrix if faults.good.all() else matrix[rows])] if len(rows) else []


def _surely_finite(values: Floats) -> bool:
    """Twice as quick as `isfinite`. Values whose squares overflow only cause a closer look."""
    with np.errstate(over="ignore", invalid="ignore"):
        return bool(np.isfinite(values @ values))


def _problems(array: pa.Array, values: Floats) -> list[tuple[str, Mask]]:
    """Why values are not finite, the most telling reason first."""
    missing = lists.mask((cells.tidy(array) if cells.is_text(array.type) else array).is_null())
    return [("is missing", missing), ("is not a number", np.isnan(values)), ("is infinite", np.isinf(values))]


def _narrowed(matrix: Floats) -> Floats:
    if matrix.dtype != np.float32:
        with np.errstate(over="ignore"):
            # The first row settles most real doubles without a pass over them all.
            if (matrix[0].astype(np.float32) == matrix[0]).all():
                single = matrix.astype(np.float32, order="C")
                if (single == matrix).all():
                    return single
    return np.ascontiguousarray(matrix)
