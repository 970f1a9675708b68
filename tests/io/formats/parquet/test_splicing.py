"""Our own vector pages, with pyarrow's reader as the oracle."""

import io

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from beam_meb.io.formats import open_dataset
from beam_meb.io.formats.parquet import pages, writer
from beam_meb.io.formats.parquet.writer import ParquetWriter

ROWS = 700


def vectors(kind, length, seed=0):
    values = np.random.default_rng(seed).normal(size=ROWS * length).astype(kind.value_type.to_pandas_dtype())
    return pa.FixedSizeListArray.from_arrays(values, length).cast(kind)


def written(table, batch_rows=ROWS, **options):
    with ParquetWriter(stream := io.BytesIO(), table.schema, **options) as target:
        for batch in table.to_batches(batch_rows):
            target.write(batch)
    return stream


def is_ours(chunk):
    """pyarrow lists the same two in the other order."""
    return chunk.encodings == ("PLAIN", "RLE")


@pytest.mark.parametrize("length", [16, 17, 135, 137, 3000])
@pytest.mark.parametrize("nullable", [True, False])
@pytest.mark.parametrize("item", [pa.float16(), pa.float32(), pa.float64()])
def test_vectors_of_each_type_come_back_the_same(item, nullable, length):
    field = pa.field("element", item, nullable)
    kinds = pa.list_(field), pa.large_list(field), pa.list_(field, length)
    schema = pa.schema([pa.field(f"v{n}", kind, nullable) for n, kind in enumerate(kinds)])
    table = pa.table([vectors(kind, length, n) for n, kind in enumerate(kinds)], schema=schema).slice(5, 100)
    file = pq.ParquetFile(written(table, batch_rows=33))
    assert file.read().equals(table)
    assert all(is_ours(file.metadata.row_group(0).column(n)) for n in range(3))


@pytest.mark.parametrize("compression", ["snappy", "zstd"])
def test_other_columns_keep_their_values_and_statistics_in_chunks_that_leave_no_gap(compression, monkeypatch):
    monkeypatch.setattr(writer, "ROW_GROUP_BYTES", 50_000)
    table = pa.table(
        {
            "id": np.arange(ROWS),
            "a.b": vectors(pa.list_(pa.float32()), 64),
            "about": [{"text": f"row {n % 7}", "tags": [n, None]} for n in range(ROWS)],
            "last": vectors(pa.list_(pa.float64()), 20),
        }
    ).replace_schema_metadata({"source": "test"})
    stream = written(table, 100, compression=compression, write_page_checksum=True)
    file = pq.ParquetFile(stream, page_checksum_verification=True)
    assert file.read().equals(table)
    assert file.schema_arrow.metadata[b"source"] == b"test"
    assert file.num_row_groups == 4
    end = 4
    for group in map(file.metadata.row_group, range(4)):
        for chunk in map(group.column, range(group.num_columns)):
            assert pages.start_of(chunk) == end
            assert pages.CHECKSUM in pages.first_header(stream, chunk)
            assert chunk.compression == compression.upper()
            end += chunk.total_compressed_size
    assert end == len(stream.getvalue()) - file.metadata.serialized_size - 8
    assert pq.read_table(stream, filters=[("id", "=", 650)]).equals(table.slice(650, 1))


@pytest.mark.parametrize("odd", [None, [], [1.0] * 31, [1.0] * 31 + [None]])
def test_a_row_group_with_an_odd_vector_is_left_to_pyarrow(odd, monkeypatch):
    monkeypatch.setattr(writer, "ROW_GROUP_BYTES", 1)
    rows = vectors(pa.list_(pa.float32()), 32).to_pylist()
    table = pa.table({"v": pa.array([*rows[:150], odd, *rows[151:300]], pa.list_(pa.float32()))})
    file = pq.ParquetFile(written(table, 100))
    assert file.read().equals(table)
    assert [is_ours(file.metadata.row_group(n).column(0)) for n in range(3)] == [True, False, True]


def test_our_own_reader_takes_its_fast_path_through_them(tmp_path, monkeypatch):
    table = pa.table({"id": np.arange(ROWS), "v": vectors(pa.list_(pa.float32()), 300)})
    (path := tmp_path / "a.parquet").write_bytes(written(table).getvalue())
    monkeypatch.setattr("beam_meb.io.formats.parquet.vectors.FALLBACK_ERRORS", ())
    dataset = open_dataset(str(path))
    assert pa.Table.from_batches(dataset.split(dataset.files[0])[0].read()).equals(table)
