"""Taking Arrow's lists apart and putting them together, without a loop over the rows."""

from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from beam_meb.algorithm.arrays import Floats, Ints, Mask
from beam_meb.features import cells


def mask(flags: pa.Array) -> Mask:
    flags = flags.fill_null(False) if flags.null_count else flags
    return np.asarray(flags.to_numpy(zero_copy_only=False), bool)


def lengths(lists: pa.Array) -> Ints:
    """0 for a null."""
    sizes = pc.list_value_length(lists)
    return (sizes.fill_null(0) if sizes.null_count else sizes).to_numpy().astype(np.int64)


def items(lists: pa.Array) -> pa.Array:
    return cells.plain(lists.flatten())


def as_matrix(lists: pa.Array) -> Floats | None:
    """Some lists of floats as a view of their values, if all have one length and nothing is null."""
    values, sizes = lists.flatten(), lengths(lists)
    if lists.null_count or values.null_count or not sizes[0] or (sizes != sizes[0]).any():
        return None
    return values.to_numpy().reshape(len(lists), -1)


def from_matrix(matrix: Floats, kind: pa.DataType) -> pa.Array:
    """The rows as lists of this type, without a copy."""
    values = pa.array(matrix.ravel())
    if pa.types.is_fixed_size_list(kind):
        return pa.FixedSizeListArray.from_arrays(values, type=kind)
    offsets = np.arange(
        0, matrix.size + 1, matrix.shape[1], dtype=np.int32 if pa.types.is_list(kind) else np.int64
    )
    return pa.Array.from_buffers(kind, len(matrix), [None, pa.py_buffer(offsets)], children=[values])


def build(sizes: Ints, values: Any, null: Mask) -> pa.Array:
    """Lists of these sizes, which share out the values in order."""
    values = values if isinstance(values, pa.Array) else pa.array(values)
    return pa.LargeListArray.from_arrays(np.append(0, sizes.cumsum()), values, mask=pa.array(null))


def refilled(lists: pa.Array, values: Any) -> pa.Array:
    """The same lists, with a new value for each of their `items`."""
    return build(lengths(lists), values, mask(lists.is_null()))


def item_at(lists: pa.Array, index: int, rows: Mask | bool = True) -> pa.Array:
    """One item of each list; null where the list is too short, or outside the chosen rows."""
    sizes = lengths(lists)
    return cells.take(items(lists), pa.array(sizes.cumsum() - sizes + index, mask=~(rows & (sizes > index))))


def any_in_row(sizes: Ints, flags: Mask) -> Mask:
    """For lists of these sizes, whether any of a row's items is flagged."""
    owners = np.searchsorted(sizes.cumsum(), np.flatnonzero(flags), side="right")
    return np.bincount(owners, minlength=len(sizes)) > 0


def only(array: pa.Array, rows: Mask) -> pa.Array:
    """The array with null outside the chosen rows."""
    return array if rows.all() else cells.take(array, pa.array(np.arange(len(array)), mask=~rows))
