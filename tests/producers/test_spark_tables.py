"""Delta and Iceberg tables that Spark wrote give the rows that Spark read. See make_spark_tables.py."""

import pickle
import re
import zipfile
from pathlib import Path

import pyarrow.parquet as pq
import pytest

from beam_meb.errors import InputError
from beam_meb.io.formats import open_dataset
from beam_meb.io.formats.parquet import batches
from tests.io.formats.files import table
from tests.producers.outputs import by_id, filtered, in_a_bucket, written

READ = ["delta_vectors", "delta_by_name", "delta_by_id", "iceberg_v1", "iceberg_v2", "iceberg_v3"]
REFUSED = {
    "delta_widened_vectors": "TypeWidening",
    "delta_ml": "'udt'",
    "delta_variant": "the variant type",
    "iceberg_orc": "data files in ORC",
}


@pytest.fixture
def tables(tmp_path):
    with zipfile.ZipFile(Path(__file__).with_name("spark_tables.zip")) as archive:
        archive.extractall(tmp_path)
    return tmp_path


@pytest.mark.parametrize("name", READ)
def test_deleted_rows_stay_deleted_and_columns_follow_their_changes(tables, name):
    expected = by_id(pq.read_table(tables / "expected" / name))
    assert [row["id"] for row in expected] == [i for i in range(181) if i % 11]
    filtered(tables / name, tables / "out")
    assert written(tables / "out") == expected
    assert not re.search(b"deltalake|pyiceberg|arro3", pickle.dumps(open_dataset(str(tables / name))))
    assert by_id(table(in_a_bucket(tables / name))) == expected


@pytest.mark.parametrize("name", ["delta_vectors", "iceberg_v2", "iceberg_v3"])
def test_deletes_reach_every_split_and_batch(tables, monkeypatch, name):
    monkeypatch.setattr("beam_meb.io.formats.parquet.spans.SPLIT_BYTES", 1)
    monkeypatch.setattr(batches, "BATCH_ROWS", 7)
    for file in open_dataset(str(tables / name)).files:
        rows = pq.ParquetFile(file.path, coerce_int96_timestamp_unit="us").read()
        pq.write_table(rows, file.path, row_group_size=30)
    assert by_id(table(tables / name)) == by_id(pq.read_table(tables / "expected" / name))


@pytest.mark.parametrize(
    ("name", "lost"),
    [("delta_vectors", "deletion_vector_*"), ("iceberg_v2", "*-deletes.parquet"), ("iceberg_v3", "*.puffin")],
)
def test_a_table_that_has_lost_its_deletes_is_refused(tables, name, lost):
    for path in (tables / name).rglob(lost):
        path.unlink()
    with pytest.raises(InputError, match=f"cannot read .*{name}"):
        open_dataset(str(tables / name))


@pytest.mark.parametrize("name", REFUSED)
def test_what_cannot_be_honoured_is_named(tables, name):
    with pytest.raises(InputError, match=f"{REFUSED[name]}.*Export its current rows"):
        open_dataset(str(tables / name))
