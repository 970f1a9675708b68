"""Parquet is read in small batches, whatever its row groups."""

import pyarrow as pa
import pytest

from beam_meb.io.formats import open_dataset
from beam_meb.io.formats.parquet import batches as batching
from tests.io.formats.files import batches, saved, table, vectors
from tests.io.formats.parquet.footers import as_parquet


@pytest.mark.parametrize("group_rows", [10, 1000])
def test_batches_are_small_whatever_the_row_groups(tmp_path, monkeypatch, group_rows):
    monkeypatch.setattr(batching, "BATCH_BYTES", 500)
    monkeypatch.setattr("beam_meb.io.formats.parquet.spans.SPLIT_BYTES", 3000)
    rows = [[float(i), 0.0] for i in range(1000)]
    content = as_parquet({"meta": [{"v": row, "s": "a"} for row in rows]}, row_group_size=group_rows)
    path = saved(tmp_path, "a.parquet", content)
    read = batches(open_dataset(str(path)), ["meta.v"])
    assert max(map(len, read)) < 100
    assert read[0].schema.names == ["meta.v"]
    assert vectors(path) == rows


@pytest.mark.parametrize("layout", ["dictionary", "list", "delta", "one long entry"])
def test_repeated_text_is_decoded_a_little_at_a_time(tmp_path, monkeypatch, layout):
    monkeypatch.setattr(batching, "BATCH_BYTES", 50_000)
    monkeypatch.setattr(batching, "MAX_DECODED_BYTES", 400_000)
    texts = [str(row // 250) * 10_000 for row in range(1000)]
    if layout == "one long entry":
        texts[:500] = map(str, range(500))
    given = pa.table({"id": range(1000), "text": [[t] for t in texts] if layout == "list" else texts})
    delta = {"use_dictionary": False, "column_encoding": {"text": "DELTA_BYTE_ARRAY"}}
    path = saved(tmp_path, "a", as_parquet(given, **(delta if layout == "delta" else {})))
    dataset, before, done = open_dataset(str(path)), pa.total_allocated_bytes(), 0
    [split] = dataset.split(dataset.files[0])
    for batch in split.read():
        assert batch.nbytes <= 100_000
        assert pa.total_allocated_bytes() - before < given.nbytes / 2
        assert batch.to_pylist() == given.slice(done, len(batch)).to_pylist()
        done += len(batch)
    assert done == 1000


def test_small_row_groups_are_joined_unless_a_nested_dictionary_forbids_it(tmp_path):
    flat = saved(tmp_path, "a", as_parquet({"n": range(4)}, row_group_size=1))
    assert len(batches(open_dataset(str(flat)))) == 1
    words = pa.array(list("abcd")).dictionary_encode()
    nested = pa.table({"meta": pa.StructArray.from_arrays([words], ["word"])})
    assert table(saved(tmp_path, "b", as_parquet(nested, row_group_size=1))).to_pylist() == nested.to_pylist()
