"""The processes that benchmarks.speed runs beside the command. Each imports only what it needs."""

import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

GAMMA = 0.1
ROW_GROUP = 65_536
DIRECTIONS = 12  # along which a class is stretched, so that the learned shape has work to do


def rows_of(count: int, dimensions: int, classes: int, groups: int, start: int = 0) -> Any:
    """Gaussian classes or groups, each with its own centre. A tenth of the rows are 1.5 times as far out."""
    import numpy as np
    import pyarrow as pa

    fixed, rng = np.random.default_rng(0), np.random.default_rng([1, start])
    whiten = 0.4 * fixed.standard_normal((DIRECTIONS, dimensions), np.float32)
    centres = 3 * fixed.standard_normal((classes * groups, dimensions), np.float32)
    labels = rng.integers(len(centres), size=count)
    X = rng.standard_normal((count, dimensions), np.float32)
    X += rng.standard_normal((count, DIRECTIONS), np.float32) @ whiten
    X[rng.random(count) < GAMMA] *= 1.5
    X += centres[labels]
    vectors = pa.FixedSizeListArray.from_arrays(X.ravel(), dimensions).cast(pa.list_(pa.float32()))
    return pa.table({"id": np.arange(start, start + count), "label": labels, "embedding": vectors})


def make(path: str, *sizes: str, convert: Callable[[Any], Any] = lambda table: table) -> None:
    import fastavro
    import pyarrow.parquet as pq

    count, *shape = map(int, sizes)
    dimensions, classes, groups = shape
    tables = (
        rows_of(min(ROW_GROUP, count - start), dimensions, classes, groups, start)
        for start in range(0, count, ROW_GROUP)
    )
    with Path(path).open("wb") as stream:
        if path.endswith(".avro"):
            fields = [{"name": name, "type": "long"} for name in ("id", "label")]
            vector = {"name": "embedding", "type": {"type": "array", "items": "float"}}
            records = (row for table in tables for row in table.to_pylist())
            fastavro.writer(stream, {"type": "record", "name": "Row", "fields": [*fields, vector]}, records)
        else:
            with pq.ParquetWriter(stream, convert(rows_of(1, dimensions, 1, 1)).schema) as writer:
                for table in tables:
                    writer.write_table(convert(table))


def make_topics(path: str, *sizes: str) -> None:
    """Unit vectors in topics of unequal size and spread. The junk is scattered as the topics' centres are."""
    import numpy as np
    import pyarrow as pa
    import pyarrow.parquet as pq

    count, dimensions, topics = map(int, sizes)
    rng = np.random.default_rng(0)
    centres, spreads = rng.standard_normal((topics, dimensions), np.float32), rng.uniform(0.4, 0.7, topics)
    popularity = rng.lognormal(sigma=0.7, size=topics)
    schema = pa.schema({"junk": pa.bool_(), "embedding": pa.list_(pa.float32())})
    with pq.ParquetWriter(path, schema) as writer:
        for start in range(0, count, ROW_GROUP):
            topic = rng.choice(topics, min(ROW_GROUP, count - start), p=popularity / popularity.sum())
            X, junk = rng.standard_normal((len(topic), dimensions), np.float32), rng.random(len(topic)) < 0.03
            X[~junk] = (centres[topic] + spreads[topic, None] * X)[~junk]
            X /= np.linalg.norm(X, axis=1, keepdims=True)
            vectors = pa.FixedSizeListArray.from_arrays(X.ravel(), dimensions)
            writer.write_table(pa.table({"junk": junk, "embedding": vectors}).cast(schema))


def make_labelled(path: str, *sizes: str) -> None:
    """Gaussian classes that overlap a little, with a tenth of the labels changed at random."""
    import numpy as np
    import pyarrow as pa
    import pyarrow.parquet as pq

    count, dimensions, classes = map(int, sizes)
    rng = np.random.default_rng(0)
    centres = 0.45 * rng.standard_normal((classes, dimensions), np.float32)
    schema = pa.schema({"wrong": pa.bool_(), "label": pa.int64(), "embedding": pa.list_(pa.float32())})
    with pq.ParquetWriter(path, schema) as writer:
        for start in range(0, count, ROW_GROUP):
            truth = rng.integers(classes, size=min(ROW_GROUP, count - start))
            X = centres[truth] + rng.standard_normal((len(truth), dimensions), np.float32)
            wrong = rng.random(len(truth)) < GAMMA
            labels = (truth + wrong * rng.integers(1, classes, len(truth))) % classes
            vectors = pa.FixedSizeListArray.from_arrays(X.ravel(), dimensions)
            writer.write_table(pa.table({"wrong": wrong, "label": labels, "embedding": vectors}).cast(schema))


def lay_out(path: str, whole: str, folder: str) -> None:
    import pyarrow.parquet as pq

    pq.write_table(table := pq.read_table(path), whole)
    Path(folder).mkdir()
    for start in range(0, len(table), 500):
        pq.write_table(table.slice(start, 500), f"{folder}/{start:07}.parquet")


def cleanlab(path: str, folder: str) -> None:
    import pyarrow.parquet as pq

    from benchmarks.label_peers import label_issues

    table = pq.read_table(path)
    flagged = label_issues(_vectors(table), table["label"].to_numpy(), "logistic")
    for name, rows in (("inliers", ~flagged), ("outliers", flagged)):
        pq.write_table(table.filter(rows), f"{folder}/cleanlab-{name}.parquet")


def make_columns(path: str, *sizes: str) -> None:
    import pyarrow as pa

    def spread(table: Any) -> Any:
        named = {f"x{number}": values for number, values in enumerate(_vectors(table).T)}
        return pa.table({"id": table["id"], "label": table["label"], **named})

    make(path, *sizes, convert=spread)


def _vectors(table: Any) -> Any:
    return table["embedding"].combine_chunks().flatten().to_numpy().reshape(len(table), -1)


def copy(path: str, folder: str) -> None:
    """The floor: read the file and write it again, with the library's defaults."""
    if path.endswith(".avro"):
        import fastavro

        with Path(path).open("rb") as source, Path(folder, "copy.avro").open("wb") as target:
            records = fastavro.reader(source)
            fastavro.writer(target, records.writer_schema, records)
    else:
        import pyarrow.parquet as pq

        pq.write_table(pq.read_table(path), f"{folder}/copy.parquet")


def _forest_flags(X: Any) -> Any:
    from sklearn.ensemble import IsolationForest

    return IsolationForest(contamination=GAMMA, n_jobs=2, random_state=0).fit_predict(X) == -1


def forest(path: str, folder: str) -> None:
    """The same job as a script: read, IsolationForest, and write both parts."""
    import numpy as np

    if path.endswith(".avro"):
        import fastavro

        with Path(path).open("rb") as source:
            reader = fastavro.reader(source)
            records: list[Any] = list(reader)
        flagged = _forest_flags(np.array([r["embedding"] for r in records], np.float32))
        for name, side in (("inliers", False), ("outliers", True)):
            with Path(folder, f"{name}.avro").open("wb") as target:
                kept = (record for record, flag in zip(records, flagged, strict=True) if flag == side)
                fastavro.writer(target, reader.writer_schema, kept)
        return
    import pyarrow.parquet as pq

    table = pq.read_table(path)
    flagged = _forest_flags(_vectors(table))
    pq.write_table(table.filter(~flagged), f"{folder}/inliers.parquet")
    pq.write_table(table.filter(flagged), f"{folder}/outliers.parquet")


def dicts(path: str, step: str) -> None:
    """A user's own pipeline over dicts, with a Reshuffle or with FilterOutliers."""
    import apache_beam as beam
    from apache_beam.runners.portability.fn_api_runner import FnApiRunner

    import beam_meb as meb

    with beam.Pipeline(FnApiRunner()) as pipeline:
        rows = pipeline | beam.io.ReadFromParquet(path)
        if step == "reshuffle":
            rows = rows | beam.Reshuffle()
        else:
            rows = (rows | meb.FilterOutliers("embedding", gamma=GAMMA)).inliers
        rows | beam.combiners.Count.Globally()


def pipeline(path: str, folder: str, *flags: str) -> None:
    """The command's job as a user's own pipeline, between Beam's Parquet reader and writer."""
    import apache_beam as beam
    import pyarrow as pa
    import pyarrow.parquet as pq
    from apache_beam.options.pipeline_options import PipelineOptions
    from apache_beam.runners.portability.fn_api_runner import FnApiRunner

    import beam_meb as meb

    own = pq.read_schema(path)
    features = own.names[2:]  # after the id and the label
    kept = [*own, ("meb_outlier", pa.bool_()), ("meb_score", pa.float64()), ("meb_class", pa.int64())]
    flagged = [*kept, ("meb_reason", pa.string())] if len(features) > 1 else kept
    with beam.Pipeline(FnApiRunner(), PipelineOptions(flags)) as job:
        result = job | beam.io.ReadFromParquetBatched(path) | meb.FilterOutliers(features)
        for name, schema in (("inliers", pa.schema(kept)), ("outliers", pa.schema(flagged))):
            result[name] | name >> beam.io.WriteToParquetBatched(f"{folder}/{name}", schema, codec="snappy")


def memory(count: str, repeats: str) -> None:
    """Fit and score in one process, imports aside."""
    from statistics import median

    import sklearn.ensemble  # noqa: F401

    from beam_meb import fit

    X = _vectors(rows_of(int(count), 128, 1, 1))
    jobs: dict[str, Callable[[], Any]] = {
        "meb.fit and score, gamma given": lambda: fit(X, gamma=GAMMA).score(X),
        "meb.fit and score, gamma automatic": lambda: fit(X).score(X),
        "IsolationForest.fit_predict": lambda: _forest_flags(X),
    }
    for name, job in jobs.items():
        times = []
        for _ in range(int(repeats)):
            began = time.perf_counter()
            job()
            times.append(time.perf_counter() - began)
        print(f"| {name} | {median(times):.2f} s |")


if __name__ == "__main__":
    globals()[sys.argv[1]](*sys.argv[2:])
