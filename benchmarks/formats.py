"""The package's own readers and writers against the libraries that could replace them, in CPU seconds."""

import csv
import io
import json
import tempfile
import time
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import fastavro
import numpy as np
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet as pq

from beam_meb.io.formats import open_dataset
from beam_meb.io.formats.avro.writer import AvroWriter
from beam_meb.io.formats.parquet.writer import ParquetWriter
from beam_meb.io.formats.text.writers import CsvWriter, JsonWriter
from benchmarks.tables import print_table

ROWS, DIMENSIONS = 100_000, 128  # 51 MB of float32
AVRO_ROWS, TEXT_ROWS = 40_000, 15_000  # 20 to 40 MB in those formats
REPEATS = 3  # the fastest counts
SCORE = pa.field("meb_score", pa.float64())

Task = Callable[[], object]
Case = tuple[str, Task, str, Task]  # what is done, our way, the library's name, and its way


def cpu_seconds(task: Task) -> float:
    times = []
    for _ in range(REPEATS):
        start = time.process_time()
        task()
        times.append(time.process_time() - start)
    return min(times)


def with_vectors(matrix: np.typing.NDArray[np.float32]) -> pa.RecordBatch:
    vectors = pa.FixedSizeListArray.from_arrays(matrix.ravel(), DIMENSIONS).cast(pa.list_(pa.float32()))
    return pa.record_batch({"id": np.arange(len(matrix)), "vector": vectors})


def read(path: Path, *, copy: bool = False) -> Task:
    """Read every row. With `copy`, also write it back in the same format with a score."""
    dataset = open_dataset(str(path))
    splits = [split for file in dataset.files for split in dataset.split(file)]

    def task() -> None:
        with dataset.writer(io.BytesIO(), dataset.output_format, pa.schema([SCORE])) as writer:
            for batch in (batch for split in splits for batch in split.read()):
                if copy:
                    writer.write(batch.append_column(SCORE, pa.repeat(0.5, len(batch))))

    return task


def parquet_cases(folder: Path, matrix: np.typing.NDArray[np.float32]) -> Iterator[Case]:
    def library(path: Path) -> int:
        return sum(map(len, pq.ParquetFile(path).iter_batches(16_384, use_threads=False)))

    for title, values in [("distinct values", matrix), ("values from a dictionary", matrix.round(2))]:
        pq.write_table(pa.table(with_vectors(values)), path := folder / f"{title}.parquet")
        yield f"Read Parquet vectors, {title}", read(path), "pyarrow", partial(library, path)
    rows = with_vectors(matrix)

    def write() -> None:
        with ParquetWriter(io.BytesIO(), rows.schema) as writer:
            writer.write(rows)

    options = {"use_dictionary": False, "write_statistics": False, "write_batch_size": 1 << 16}
    yield (
        "Write Parquet vectors",
        write,
        "pyarrow",
        lambda: pq.write_table(pa.table(rows), io.BytesIO(), **options),
    )


def avro_cases(folder: Path, rows: pa.RecordBatch) -> Iterator[Case]:
    def schema(**fields: object) -> dict[str, object]:
        return {
            "type": "record",
            "name": "Row",
            "fields": [{"name": n, "type": t} for n, t in fields.items()],
        }

    def records(path: Path) -> Iterator[dict[str, object]]:
        yield from fastavro.reader(io.BytesIO(path.read_bytes()))  # type: ignore[misc]

    def write(stream: io.BytesIO, batch: pa.RecordBatch) -> bytes:
        fastavro.writer(stream, schema(id="long", vector=floats), batch.to_pylist())
        return stream.getvalue()

    def copy() -> None:
        scored = (record | {SCORE.name: 0.5} for record in records(path))
        fastavro.writer(io.BytesIO(), schema(id="long", vector=floats, meb_score="double"), scored)

    floats = {"type": "array", "items": "float"}
    rows = rows.cast(pa.schema({"id": pa.int64(), "vector": pa.list_(pa.field("item", pa.float32(), False))}))
    (path := folder / "a.avro").write_bytes(write(io.BytesIO(), rows))
    yield "Read Avro", read(path), "fastavro", lambda: pa.Table.from_pylist(list(records(path)), rows.schema)
    yield "Copy Avro", read(path, copy=True), "fastavro", copy
    with (folder / "b.avro").open("wb") as stream:
        fastavro.writer(stream, schema(id="long", vector=floats, note="string"), [])
    yield "Copy Avro to a merged schema", read(folder / "*.avro", copy=True), "fastavro", copy
    yield (
        "Convert to Avro",
        lambda: AvroWriter(io.BytesIO(), rows.schema).write(rows),
        "fastavro",
        lambda: write(io.BytesIO(), rows),
    )


def text_cases(folder: Path, rows: pa.RecordBatch) -> Iterator[Case]:
    def to_csv() -> None:
        csv.writer(io.StringIO()).writerows(row.values() for row in rows.to_pylist())

    def to_json() -> str:
        return "\n".join(map(json.dumps, rows.to_pylist()))

    def copy_json() -> str:
        lines = path.read_text().splitlines()
        return "\n".join(json.dumps(json.loads(line) | {SCORE.name: 0.5}) for line in lines)

    yield "Convert to CSV", lambda: CsvWriter(io.BytesIO(), rows.schema, ",").write(rows), "csv", to_csv
    yield "Convert to JSON Lines", lambda: JsonWriter(io.BytesIO(), rows.schema).write(rows), "json", to_json
    (path := folder / "a.jsonl").write_text(to_json())
    yield "Copy JSON Lines", read(path, copy=True), "json", copy_json
    columns = rows["vector"].values.to_numpy().reshape(-1, DIMENSIONS).T
    pyarrow.csv.write_csv(pa.table({f"x{i}": c for i, c in enumerate(columns)}), table := folder / "a.csv")
    options = pyarrow.csv.ReadOptions(use_threads=False)
    yield "Read CSV", read(table), "pyarrow", lambda: pyarrow.csv.read_csv(table, options)


def main() -> None:
    def measured(title: str, ours: Task, library: str, theirs: Task) -> list[str]:
        own, other = cpu_seconds(ours), cpu_seconds(theirs)
        return [title, f"{own:.3f}", f"{other:.3f} ({library})", f"{other / own:.1f}"]

    matrix = np.random.default_rng(0).standard_normal((ROWS, DIMENSIONS), np.float32)
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        np.save(array := folder / "a.npy", matrix)
        cases = [
            *parquet_cases(folder, matrix),
            *avro_cases(folder, with_vectors(matrix[:AVRO_ROWS])),
            *text_cases(folder, with_vectors(matrix[:TEXT_ROWS])),
            ("Read .npy", read(array), "NumPy", lambda: np.load(array)),
        ]
        print_table("CPU seconds", ["Task", "Ours", "Library", "Ratio"], (measured(*case) for case in cases))


if __name__ == "__main__":
    main()
