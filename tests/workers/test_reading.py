"""Small files share their output shards."""

import json
from collections import Counter

import numpy as np
import pyarrow as pa
import pyarrow.csv
import pyarrow.feather
import pyarrow.parquet as pq
import pytest

from beam_meb.io.formats import open_dataset
from beam_meb.workers import reading, tagging
from tests.planted import command, planted

X, TRUTH = planted(rows=600, dimensions=3)
ROWS = pa.table({"id": np.arange(600), **{name: X[:, n] for n, name in enumerate("abc")}})
WRITERS = {
    "parquet": pq.write_table,
    "csv": pa.csv.write_csv,
    "arrow": pa.feather.write_feather,
    "jsonl": lambda part, path: path.write_text("\n".join(map(json.dumps, part.to_pylist()))),
}


def filtered(folder, *flags):
    words = ["--input", folder / "in", "--output", folder / "out", "--features=a,b,c", "--gamma=0.1"]
    assert command("filter", *words, *flags) == 0
    return folder / "out"


def ids_in(folder):
    dataset = open_dataset(str(folder))
    splits = [split for file in dataset.files for split in dataset.split(file)]
    return [int(n) for split in splits for batch in split.read(["id"]) for n in batch["id"].to_pylist()]


@pytest.mark.parametrize("suffix", WRITERS)
def test_thirty_files_give_a_shard_for_each_dozen_and_keep_their_order(tmp_path, monkeypatch, suffix):
    monkeypatch.setattr(reading, "PACK_FILES", 12)
    (tmp_path / "in").mkdir()
    for number in range(30):
        WRITERS[suffix](ROWS.slice(20 * number, 20), tmp_path / f"in/{number:02}.{suffix}")
    out = filtered(tmp_path)
    for output, rows in (("inliers", ~TRUTH), ("outliers", TRUTH)):
        names = sorted(path.name for path in (out / output).iterdir())
        assert names == [f"part-{first:05}-00000.{suffix}" for first in (0, 12, 24)]
        assert ids_in(out / output) == np.flatnonzero(rows).tolist()


def test_partitions_share_no_shard(tmp_path):
    for number in range(6):
        (folder := tmp_path / f"in/day={number // 3}").mkdir(parents=True, exist_ok=True)
        pq.write_table(ROWS.slice(100 * number, 100), folder / f"{number}.parquet")
    out = filtered(tmp_path, "--keep_partitions")
    for day in (0, 1):
        (shard,) = (out / f"outliers/day={day}").iterdir()
        assert ids_in(shard) == [n for n in np.flatnonzero(TRUTH) if n // 300 == day]


def test_files_with_dictionaries_of_their_own_share_none(tmp_path):
    (tmp_path / "in").mkdir()
    for number in range(6):
        names = pa.DictionaryArray.from_arrays(
            np.arange(100, dtype=np.int8), [f"{number}.{n}" for n in range(100)]
        )
        pq.write_table(
            ROWS.slice(100 * number, 100).append_column("name", names), tmp_path / f"in/{number}.parquet"
        )
    assert len([pq.read_table(shard) for shard in (filtered(tmp_path) / "inliers").iterdir()]) == 6


def test_many_small_files_are_opened_once_for_the_fit_and_once_for_the_tagging(tmp_path, monkeypatch):
    (tmp_path / "in").mkdir()
    for number in range(100):
        pq.write_table(ROWS.slice(6 * number, 6), tmp_path / f"in/{number:03}.parquet")
    paths, read = [], reading.read_split
    for module in (reading, tagging):
        monkeypatch.setattr(
            module, "read_split", lambda split, *more: paths.append(split.path) or read(split, *more)
        )
    assert ids_in(filtered(tmp_path) / "outliers") == np.flatnonzero(TRUTH).tolist()
    assert list(Counter(paths).values()) == [2] * 100


def test_groups_are_tagged_where_the_row_groups_categories_together_overflow_their_index(tmp_path):
    (tmp_path / "in").mkdir()
    parts = [
        ROWS.slice(100 * number, 100)
        .append_column("name", pa.DictionaryArray.from_arrays(np.arange(100, dtype=np.int8), names))
        .append_column("shop", pa.array(np.arange(100) % 10))
        for number in range(6)
        for names in [[f"{number}.{n}" for n in range(100)]]
    ]
    pq.write_table(pa.concat_tables(parts), tmp_path / "in/a.parquet", row_group_size=100)
    out = filtered(tmp_path, "--group_by=shop")
    assert sorted(ids_in(out / "inliers") + ids_in(out / "outliers")) == list(range(600))
    shards = [batch for shard in out.glob("*liers/*") for batch in pq.ParquetFile(shard).iter_batches(50)]
    assert all(
        row["name"] == "{}.{}".format(*divmod(row["id"], 100)) for b in shards for row in b.to_pylist()
    )
