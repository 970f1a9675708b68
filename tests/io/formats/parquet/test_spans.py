"""Row groups that are large enough to be read in parts."""

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from beam_meb.errors import InputError
from beam_meb.io.formats import open_dataset
from beam_meb.io.formats.parquet import spans

ROWS, LENGTH = 24_000, 64
VALUES = np.random.default_rng(0).normal(size=ROWS * LENGTH).astype(np.float32)


@pytest.fixture(autouse=True)
def small_splits(monkeypatch):
    monkeypatch.setattr(spans, "SPLIT_BYTES", 3 << 19)


def rows(lengths=None, null_at=None, **others):
    sizes = np.full(ROWS, LENGTH)
    for row, size in (lengths or {}).items():
        sizes[row] = size
    values = pa.array(VALUES, mask=np.arange(len(VALUES)) == null_at)
    return pa.table(
        {"id": np.arange(ROWS), "v": pa.ListArray.from_arrays(np.r_[0, sizes.cumsum()], values), **others}
    )


def splits_of(table, tmp_path, **options):
    pq.write_table(table, tmp_path / "a.parquet", **options)
    dataset = open_dataset(str(tmp_path / "a.parquet"))
    return dataset.split(dataset.files[0])


def read(splits, columns=None):
    return pa.Table.from_batches([batch for split in splits for batch in split.read(columns)])


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"use_dictionary": False},
        {"data_page_version": "2.0", "compression": "zstd"},
        {"row_group_size": 20_000},
    ],
)
def test_the_parts_hold_each_row_once_without_decoding_the_others(tmp_path, monkeypatch, options):
    table = rows(name=[f"row {n}" for n in range(ROWS)])
    splits = splits_of(table, tmp_path, **options)
    monkeypatch.setattr(spans.vectors, "FALLBACK_ERRORS", ())
    assert len(splits) >= 5
    for columns in (None, ["v"], ["id"], ["v", "name"]):
        assert read(splits, columns).equals(table.select(columns or table.column_names))


def test_small_row_groups_around_a_large_one_stay_whole(tmp_path):
    table = rows()
    with pq.ParquetWriter(tmp_path / "a.parquet", table.schema) as writer:
        for part in (table[:10], table[:0], table[10:23_000], table[23_000:]):
            writer.write_table(part)
    dataset = open_dataset(str(tmp_path / "a.parquet"))
    splits = dataset.split(dataset.files[0])
    assert (splits[0].span, splits[-1].span) == ((0, 10), (23_000, ROWS))
    assert len(splits) > 5
    assert read(splits).equals(table)


@pytest.mark.parametrize(
    "flaw",
    [
        {"null_at": 15_000 * LENGTH + 3},
        {"null_at": len(VALUES) - 1},
        {"lengths": {13_000: LENGTH - 1, 21_000: LENGTH + 1}},
        {"lengths": {13_000: LENGTH + 5, 13_001: LENGTH - 5}},
    ],
)
def test_a_flawed_vector_that_the_footer_does_not_show_moves_no_other(tmp_path, flaw):
    splits = splits_of(table := rows(**flaw), tmp_path)
    assert len(splits) > 1
    assert read(splits).equals(table)


def test_lengths_that_would_pair_vectors_with_the_wrong_rows_are_refused(tmp_path):
    table = rows({13_000: LENGTH // 2, 13_001: LENGTH // 2, 23_000: 2 * LENGTH})
    with pytest.raises(InputError, match="differ in length"):
        read(splits_of(table, tmp_path))


@pytest.mark.parametrize(
    ("others", "options"),
    [
        ({"text": [f"{n:0500}" for n in range(ROWS)]}, {}),
        ({}, {"use_byte_stream_split": ["v.list.element"], "use_dictionary": False}),
    ],
)
def test_a_row_group_whose_bytes_cannot_be_skipped_stays_whole(tmp_path, others, options):
    assert len(splits_of(rows(**others), tmp_path, **options)) == 1
