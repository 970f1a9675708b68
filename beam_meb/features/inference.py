"""Which columns hold a row's vector: as the user names them, or inferred where one choice is sensible."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from beam_meb.errors import InputError, listed
from beam_meb.features import cells, forms, lists
from beam_meb.features.candidates import Candidate, examine, guess_dtype, spells_lists
from beam_meb.features.columns import Features, column, fields, find_column, may_be_feature, quoted, words
from beam_meb.features.examples import EXAMPLES, Examples, ReadColumns
from beam_meb.features.forms import sparse
from beam_meb.features.vectors import decoded, rows_at_a_time
from beam_meb.settings.choices import VECTOR_DTYPES, VectorDtype

LEFT_OUT_NAMED = 40  # for each reason

_BY_NAME = "named like an id, a label or a time"
_ROW_NUMBERS = ("no", "nr", "number")  # with fractions, NO is a gas and no row's number

LeftOut = dict[str, str]  # paths and reasons


@dataclass(frozen=True)
class Choice:
    features: Features
    dtype: VectorDtype | None = None  # as given, or guessed
    notes: tuple[str, ...] = ()  # what was guessed or left out


def choose_features(
    example: pa.Table,
    wanted: Sequence[str] | None,
    *,
    exclude: Collection[str] = (),
    where: str = "the input",
    dtype: VectorDtype | None = None,
    fitting: bool = True,
    more: ReadColumns | None = None,
) -> Choice:
    """Resolve the wanted names against some rows of the input, or infer them if there are none.

    Only a fit guesses what bytes hold: a model must be given what it was fitted on. `more` reads beyond
    the example, where that could change the choice.
    """
    if wanted is not None:
        return _named(example, wanted, where, dtype, fitting)
    examples = Examples.of(example)
    if more and not any(found.length > 1 for found in _candidates(examples, exclude, dtype)):
        examples.read_on(more)
    return infer_features(examples, exclude, where, dtype, fitting)


def infer_features(
    examples: Examples, exclude: Collection[str], where: str, dtype: VectorDtype | None, fitting: bool
) -> Choice:
    candidates, columns = _candidates(examples, exclude, dtype), _eligible(examples, exclude)
    singles = {found.path for found in candidates if _is_single(found)}
    names, left_out = _measurements(columns, singles, examples)
    longer = [found for found in candidates if found.path not in singles]
    vector = _only_vector(longer, bool(names), where, left_out)
    if vector is None and len(names) == 1 and names[0] in singles:
        vector = next(found for found in candidates if found.path == names[0])
    if vector:
        others = {found.path for found in longer}
        left_out = {path: reason for path, reason in left_out.items() if path in others}
        left_out |= dict.fromkeys(names, "a vector is used alone")
        left_out.pop(vector.path, None)
        return _with_dtype(vector, where, dtype, fitting, _in_words(left_out))
    if not names:
        seen = quoted(list(dict.fromkeys(path.partition(".")[0] for path in examples.values))) or "no columns"
        raise InputError(
            f"{where} has no vector column, and no numeric column but ids and labels (it has {seen}). "
            "Name the columns to use as features."
        )
    return _of_numbers(names, where, dtype if fitting else None, _in_words(left_out))


def choose_dtype(values: pa.Array, name: str, dtype: VectorDtype | None) -> Choice:
    """For a fit on vectors that are in no table."""
    found = examine(name, cells.plain(values)) if len(values) else None
    guessed, note = guess_dtype(found) if found and dtype is None else (dtype, None)
    return Choice(Features((name,), vector=True), guessed, (note,) if note else ())


def _with_dtype(
    vector: Candidate, where: str, dtype: VectorDtype | None, fitting: bool, notes: tuple[str, ...] = ()
) -> Choice:
    if dtype is None and fitting:
        dtype, note = guess_dtype(vector)
        notes += (note,) if note else ()
    if dtype is None and vector.untyped:
        raise InputError(
            f"column {vector.path!r} in {where} holds raw bytes or base64, which do not say their type. "
            f"Set vector_dtype to one of {', '.join(VECTOR_DTYPES)}; or name other features."
        )
    return Choice(Features((vector.path,), vector=True), dtype, notes)


def _of_numbers(names: Sequence[str], where: str, dtype: str | None, notes: tuple[str, ...] = ()) -> Choice:
    if dtype:
        raise InputError(
            f"vector_dtype is for a vector column, but the features of {where} are the numeric columns "
            f"{quoted(names)}. Name a vector column as features, or leave out vector_dtype."
        )
    return Choice(Features(tuple(names), vector=False), None, notes)


def _named(
    example: pa.Table, wanted: Sequence[str], where: str, dtype: VectorDtype | None, fitting: bool
) -> Choice:
    names = tuple(find_column(example.schema, name, where) for name in wanted)
    if not names:
        raise InputError("features is empty. Name one vector column or some numeric columns.")
    if len(set(names)) < len(names):
        twice = next(name for name in names if names.count(name) > 1)
        raise InputError(f"features names column {twice!r} twice. Name each column once.")
    for name in names:
        values = cells.plain(column(example, name))
        if cells.is_number(values.type) or values.type in (pa.bool_(), pa.null()):
            continue
        _check_whole_vector(example, name, values.type, where)
        is_text = cells.is_text(values.type)
        present = lists.mask((cells.tidy(values) if is_text else values).is_valid())
        values = cells.take(values, np.flatnonzero(present)[:EXAMPLES])
        found = examine(name, values)
        if len(names) > 1:
            is_number = is_text or (cells.is_list(values.type) and (not found or found.length <= 1))
            if not is_number or (found and found.length > 1 and found.likely):
                raise InputError(f"column {name!r} in {where} holds whole vectors, so name it alone.")
        elif found or not is_text or spells_lists(values) or (dtype and fitting) or not present.any():
            return _with_dtype(found or Candidate(name, np.empty((0, 0))), where, dtype, fitting)
    return _of_numbers(names, where, dtype if fitting else None)


def _check_whole_vector(example: pa.Table, name: str, kind: pa.DataType, where: str) -> None:
    """Refuse a column that can hold no vector, and the values of sparse vectors without their indices."""
    parent, _, leaf = name.rpartition(".")
    holder = leaf == "values" and dict(fields(example.schema)).get(parent)
    if holder and sparse.is_record(holder.type):
        rows = min(rows_at_a_time(column(example, parent), None), EXAMPLES)
        whole, own = (decoded([column(example, path)[:rows]], None).usual() for path in (parent, name))
        if whole.size and not np.array_equal(whole, own):
            raise InputError(
                f"column {name!r} in {where} holds the values of sparse vectors, without their indices. "
                f"Name {parent!r} as features."
            )
    inner = [path for path, _ in fields(pa.schema([(name, kind)]), leaves=True) if path != name]
    if (len(inner) > 1 and not forms.is_one_value(kind)) or not (
        cells.is_text(kind) or cells.is_binary(kind) or cells.is_list(kind) or pa.types.is_struct(kind)
    ):
        held = f"the fields {quoted(inner)}" if inner else kind
        raise InputError(f"column {name!r} in {where} holds {held}. Name numeric columns or a vector column.")


def _eligible(examples: Examples, exclude: Collection[str]) -> dict[str, pa.Array]:
    barred = {name.strip().casefold() for name in [*exclude, *examples.structural]}
    return {
        path: values for path, values in examples.columns().items() if path.strip().casefold() not in barred
    }


def _candidates(examples: Examples, exclude: Collection[str], dtype: VectorDtype | None) -> list[Candidate]:
    columns = _eligible(examples, exclude)
    examined = (examine(path, values, path in examples.within_lists) for path, values in columns.items())
    found = [candidate for candidate in examined if candidate]
    found += [pairs for path in examples.within_lists if (pairs := _sparse_pairs(path, columns))]
    likely = [candidate for candidate in found if candidate.likely]
    return likely if likely or not dtype else found


def _sparse_pairs(path: str, columns: Collection[str]) -> Candidate | None:
    """A list of records that each hold an index and a value."""
    parent, _, leaf = path.rpartition(".")
    is_pair = leaf == "value" and f"{parent}.index" in columns
    return Candidate(parent, np.empty((0, 0)), sparse.NO_SIZE) if is_pair else None


def _is_single(found: Candidate) -> bool:
    """A list of one number is a measurement, which must not displace the others."""
    return found.length == 1 and not (found.fault or found.ragged or found.untyped or found.named)


def _only_vector(
    candidates: list[Candidate], has_numbers: bool, where: str, left_out: LeftOut
) -> Candidate | None:
    """The vector column, if there is one. What looks like a vector never gives way to numeric columns."""
    usable: list[Candidate] = []
    doubts: list[tuple[Candidate, str]] = []
    for found in candidates:
        if not (found.named or may_be_feature(found.path)):
            left_out[found.path] = _BY_NAME
            if found.has_fractions or (found.untyped and found.likely):
                doubts.append((found, f"it is {_BY_NAME}"))
        elif found.fault or found.ragged:
            left_out[found.path] = found.fault or "its lists are of many lengths"
            doubts.append((found, left_out[found.path]))
        elif twin := next((other for other in usable if _is_copy(found, other)), None):
            left_out[found.path] = f"a copy of {twin.path}"
        else:
            usable.append(found)
    if len(usable) > 1:
        paths = quoted([found.path for found in usable])
        raise InputError(f"{where} has several vector columns: {paths}. Name one as features.")
    if not usable and not has_numbers and len(doubts) == 1 and doubts[0][0].ragged:
        return doubts[0][0]
    for found, doubt in doubts:
        if not usable or found.named or (found.fault and not usable[0].named):
            raise InputError(
                f"column {found.path!r} in {where} looks like a vector, but {doubt}. "
                "Name it or other columns as features."
            )
    return usable[0] if usable else None


def _is_copy(one: Candidate, other: Candidate) -> bool:
    """As Amazon Bedrock writes each embedding twice."""
    return one.usual.size > 1 and np.array_equal(one.usual, other.usual)


def _measurements(
    columns: dict[str, pa.Array], singles: Collection[str], examples: Examples
) -> tuple[list[str], LeftOut]:
    """The numeric columns, and why each of the others is not among them."""
    left_out: LeftOut = {}
    typed, quoted_numbers, mixed = [], [], examples.mixed - examples.within_lists
    for path, values in columns.items():
        if not may_be_feature(path) and not (words(path) in _ROW_NUMBERS and _has_fractions(values)):
            left_out[path] = _BY_NAME
        elif cells.is_number(values.type) or path in singles or path in mixed:
            typed.append(path)
        elif _holds_numeric_text(values, examples.rows):
            quoted_numbers.append(path)
        else:
            left_out[path] = "not numbers"
    counters = [path for path in typed + quoted_numbers if examples.counts_rows(path)]
    if len(counters) < len(typed + quoted_numbers):
        left_out |= dict.fromkeys(counters, "whole numbers that do not repeat, as in a row counter")
    if any(path not in counters for path in typed):
        codes = [path for path in quoted_numbers if not _has_fractions(columns[path])]
        left_out |= dict.fromkeys(codes, "digits kept as text, as a code is")
    blank = [path for path in columns if path not in left_out and examples.is_mostly_blank(path)]
    if len(blank) < len(columns) - len(left_out):  # Each would make most of the rows invalid.
        left_out |= dict.fromkeys(blank, "mostly blank")
    names = [path for path in columns if path not in left_out]
    spelt = [words(name) for name in names]
    if "y" in spelt and "x" not in spelt and len(names) > 1:  # beside x1, x2, ... it is the label
        left_out[names.pop(spelt.index("y"))] = _BY_NAME
    return names, left_out


def _has_fractions(values: pa.Array) -> bool:
    numbers = cells.numbers(values)
    return bool((numbers[np.isfinite(numbers)] % 1).any())


def _holds_numeric_text(values: pa.Array, rows: int) -> bool:
    if not cells.is_text(values.type):
        return False
    padded = cells.matches(values, r"^\s*0\d+\s*$").true_count  # 007 is a name, not a quantity
    return not rows or (not padded and 2 * cells.parse_numbers(values).null_count < len(values))


def _in_words(left_out: LeftOut) -> tuple[str, ...]:
    by_reason: dict[str, list[str]] = {}
    for path, reason in left_out.items():
        by_reason.setdefault(reason, []).append(path)
    parts = [f"{listed(paths, LEFT_OUT_NAMED)} ({reason})" for reason, paths in by_reason.items()]
    return (f"Left out of the features: {'; '.join(parts)}.",) if parts else ()
