"""Vectors from Python elements: dicts, Rows, named tuples, or anything that a function can read."""

import contextlib
import struct
from collections.abc import Callable, Mapping, Sequence
from itertools import starmap
from operator import attrgetter, itemgetter
from typing import Any

import numpy as np
import pyarrow as pa

from beam_meb.geometry.arrays import Floats
from beam_meb.records.features import Features
from beam_meb.records.hidden import READ_ERROR
from beam_meb.records.vectors import MAX_DIMENSIONS, Vectors, to_vectors

_ABSENT = object()
_NOT_NUMBERS = (TypeError, ValueError, OverflowError)


def as_dict(element: Any) -> dict[str, Any] | None:
    """A new dict of the element's fields; None if it is of a kind that has none."""
    if isinstance(element, Mapping):
        return dict(element)
    return dict(element._asdict()) if hasattr(element, "_asdict") else None


def field(element: Any, name: str, default: Any = None) -> Any:
    """A field by its name, or by a nested path such as meta.embedding."""
    found = element.get(name, _ABSENT) if isinstance(element, Mapping) else getattr(element, name, _ABSENT)
    if found is not _ABSENT:
        return found
    outer, _, inner = name.partition(".")
    if not inner or (holder := field(element, outer, _ABSENT)) is _ABSENT:
        return default
    return None if holder is None else field(holder, inner, default)


def element_vectors(elements: Sequence[Any], features: Features | Callable[[Any], Any]) -> Vectors:
    """A clean batch is one NumPy call. Any other goes through Arrow, which words the reasons."""
    if callable(features):
        values, reasons = zip(*(_call(features, element) for element in elements), strict=True)
        return _whole(values) or _from_lists(values, reasons)
    with contextlib.suppress(KeyError, AttributeError, TypeError):
        if clean := _whole(
            _gathered(_getter(elements[0], features.columns), elements, len(features.columns))
        ):
            return clean
    columns = {name: [field(element, name, _ABSENT) for element in elements] for name in features.columns}
    absent: list[str | None] = [None] * len(elements)
    for name, cells in columns.items():
        absent = [
            f"column {name!r} is missing" if c is _ABSENT else a for c, a in zip(cells, absent, strict=True)
        ]
    if features.vector:
        return _from_lists(columns[features.columns[0]], absent)
    arrays = {name: pa.array(map(_number, cells), pa.float64()) for name, cells in columns.items()}
    return to_vectors(pa.table({**arrays, READ_ERROR: pa.array(absent, pa.string())}), features)


def _getter(first: Any, names: Sequence[str]) -> Callable[[Any], Any]:
    if not isinstance(first, Mapping):
        return attrgetter(*names)
    # Rows mostly share their keys, and a dict finds the very same string without comparing its letters.
    own = {key: key for key in first}
    return itemgetter(*(own.get(name, name) for name in names))


def _gathered(getter: Callable[[Any], Any], elements: Sequence[Any], width: int) -> Any:
    """Each element's values. Packing plain numbers is five times as fast as letting NumPy find their type."""
    if width > 1 and set(map(type, getter(elements[0]))) <= {float, int}:
        with contextlib.suppress(struct.error, OverflowError):
            packed = bytearray().join(starmap(struct.Struct(f"{width}d").pack, map(getter, elements)))
            return np.frombuffer(packed).reshape(-1, width)
    return list(map(getter, elements))


def example_table(elements: Sequence[Any]) -> pa.Table:
    """Some elements as a table, from which to infer the features. Values that Arrow rejects are null."""
    rows = [row for row in map(as_dict, elements) if row]
    names = dict.fromkeys(name for row in rows for name in row if isinstance(name, str))
    return pa.table({name: _lenient([row.get(name) for row in rows]) for name in names})


def _lenient(values: list[Any]) -> pa.Array:
    with contextlib.suppress(pa.ArrowException, *_NOT_NUMBERS):
        return pa.array(values)
    if 2 * sum(isinstance(value, list | tuple | np.ndarray) for value in values) > len(values):
        return pa.array(map(_numbers, values), pa.list_(pa.float64()))
    if 2 * sum(isinstance(value, int | float) for value in values) > len(values):
        return pa.array(map(_number, values), pa.float64())
    return pa.nulls(len(values))


def _call(features: Callable[[Any], Any], element: Any) -> tuple[Any, str | None]:
    try:
        return features(element), None
    except Exception as error:  # one row that the user's function cannot read must not stop the job
        return None, f"the features function raised {type(error).__name__}"


def _floats(values: Any) -> Floats:
    array = np.asarray(values)
    if array.dtype.kind not in "biufOU":  # NumPy would cast dates and complex numbers without a word
        raise TypeError(array.dtype)
    return array if array.dtype == np.float32 else array.astype(np.float64, copy=False)


def _whole(values: Sequence[Any]) -> Vectors | None:
    try:
        matrix = _floats(values)
    except _NOT_NUMBERS:
        return None
    matrix = matrix[:, None] if matrix.ndim == 1 else matrix
    if matrix.ndim != 2 or not 0 < matrix.shape[1] <= MAX_DIMENSIONS or not np.isfinite(matrix).all():
        return None
    return Vectors(len(matrix), [(np.arange(len(matrix)), matrix)], {})


def _from_lists(values: Sequence[Any], reasons: Sequence[str | None]) -> Vectors:
    lists = pa.array(map(_numbers, values), pa.list_(pa.float64()))
    table = pa.table({"vector": lists, READ_ERROR: pa.array(reasons, pa.string())})
    return to_vectors(table, Features(("vector",), vector=True))


def _numbers(value: Any) -> Any:
    """A vector as floats, with NaN for whatever is no number."""
    if value is None or value is _ABSENT:
        return None
    if isinstance(value, str):
        value = value.strip().strip("[]").replace(",", " ").split()
    try:
        vector = np.atleast_1d(_floats(value)).astype(np.float64)
    except _NOT_NUMBERS:
        return [np.nan]
    return vector if vector.ndim == 1 else [np.nan]


def _number(value: Any) -> float | None:
    try:
        return None if value is None or value is _ABSENT else float(value)
    except _NOT_NUMBERS:
        return np.nan
