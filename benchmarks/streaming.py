"""Rows a second and delay: TagOutliers beside Beam's AnomalyDetection, and `beam-meb ingest` on a folder.

python -m benchmarks.streaming [--rows N] [--repeats N]
"""

import argparse
import gc
import pickle
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Callable, Iterator
from functools import partial
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple

import apache_beam as beam
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from apache_beam.ml.anomaly.detectors.pyod_adapter import PyODFactory
from apache_beam.ml.anomaly.transforms import AnomalyDetection
from apache_beam.options.pipeline_options import PipelineOptions
from apache_beam.runners.portability.fn_api_runner import FnApiRunner
from apache_beam.utils.shared import Shared
from pyod.models.iforest import IForest

import beam_meb as meb

FIELDS = [f"x{place}" for place in range(128)]
GAMMA, FITTED_ROWS = 0.1, 10_000
BATCH_ROWS, BATCH_TURNS = 8192, 10
FILES, FILE_ROWS, FILE_GAP_SECONDS = 100, 2000, 0.2


class Result(NamedTuple):
    rate: float  # rows a second
    delays: list[float]  # seconds


class Stopwatch:
    """When each row went in and came out, by its first field, which is unique."""

    def __init__(self, rows: list[beam.Row]) -> None:
        self.rows = rows
        self.sent: dict[float, float] = {}
        self.received: dict[float, float] = {}


class Timed(beam.DoFn):
    def __init__(self, shared: Shared) -> None:
        self._shared = shared

    def setup(self) -> None:
        self._watch = self._shared.acquire(lambda: None)  # the embedded worker is this process, so it exists


class Send(Timed):
    def process(self, _: Any) -> Iterator[Any]:
        for row in self._watch.rows:
            self._watch.sent[row.x0] = time.perf_counter()
            yield row


class Receive(Timed):
    def process(self, row: Any) -> None:
        self._watch.received[row.x0] = time.perf_counter()


class SendBatch(Timed):
    def process(self, _: Any) -> Iterator[Any]:
        for number, batch in enumerate(self._watch.rows):
            self._watch.sent[number] = time.perf_counter()
            yield batch


class ReceiveBatch(Timed):
    def process(self, _: Any) -> None:
        """The steps are fused, so this is a part of the batch that was sent last."""
        self._watch.received[len(self._watch.sent) - 1] = time.perf_counter()


def planted(rows: int, seed: int) -> Any:
    rng = np.random.default_rng(seed)
    return rng.normal(size=(rows, len(FIELDS))) * np.where(rng.random((rows, 1)) < GAMMA, 2, 1)


def tag_outliers(folder: Path, rows: beam.PCollection) -> list[beam.PCollection]:
    result = rows | meb.TagOutliers(folder / "model.avro", FIELDS)
    return [result.inliers, result.outliers]


def anomaly_detection(folder: Path, rows: beam.PCollection) -> list[beam.PCollection]:
    detector = PyODFactory.create_detector(str(folder / "forest.pickle"))
    return [rows | AnomalyDetection(detector) | beam.Map(lambda result: result.example)]


def in_pipeline(rows: list[beam.Row], judge: Callable[[beam.PCollection], list[beam.PCollection]]) -> Result:
    """From the first row in to the last one out, so that building the pipeline does not count."""
    gc.collect()
    gc.freeze()  # a real stream would not keep all its rows for the collector to walk through
    shared = Shared()
    watch = shared.acquire(lambda: Stopwatch(rows))
    with beam.Pipeline(FnApiRunner(), PipelineOptions([])) as pipeline:
        for place, output in enumerate(judge(pipeline | beam.Impulse() | beam.ParDo(Send(shared)))):
            output | f"Receive {place}" >> beam.ParDo(Receive(shared))
    seconds = max(watch.received.values()) - min(watch.sent.values())
    return Result(len(rows) / seconds, [watch.received[key] - sent for key, sent in watch.sent.items()])


def in_batches(folder: Path, rows: list[beam.Row]) -> Result:
    """The same rows as Arrow batches, sent several times over so that the run is long enough."""
    table = pa.table(list(np.array([list(row) for row in rows]).T.copy()), FIELDS)
    shared = Shared()
    watch = shared.acquire(lambda: Stopwatch(table.to_batches(BATCH_ROWS) * BATCH_TURNS))
    with beam.Pipeline(FnApiRunner(), PipelineOptions([])) as pipeline:
        for place, output in enumerate(
            tag_outliers(folder, pipeline | beam.Impulse() | beam.ParDo(SendBatch(shared)))
        ):
            output | f"Receive {place}" >> beam.ParDo(ReceiveBatch(shared))
    seconds = max(watch.received.values()) - watch.sent[0]
    return Result(
        len(rows) * BATCH_TURNS / seconds, [watch.received[n] - sent for n, sent in watch.sent.items()]
    )


def from_folder(folder: Path) -> Result:
    """Delay with files that come one by one; then the rate with as many that come at once."""
    (source := folder / "in").mkdir()
    pq.write_table(pa.table(list(planted(FILE_ROWS, 2).T), FIELDS), original := folder / "rows.parquet")
    words = ["--source", source, "--model", folder / "model.avro", "--output", folder / "out"]
    command = [sys.executable, "-m", "beam_meb", "ingest", *map(str, words), "--features", ",".join(FIELDS)]
    dropped: dict[str, float] = {}

    def drop(prefix: str, gap: float) -> None:
        for name in (f"{prefix}{number}.parquet" for number in range(FILES)):
            dropped[name] = time.perf_counter()
            (source / name).hardlink_to(original)
            time.sleep(gap)

    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as process:
        assert process.stdout
        try:
            process.stdout.readline()  # it is watching
            done = (line.partition(":")[0] for line in process.stdout if ".parquet: " in line)
            threading.Thread(target=drop, args=("steady", FILE_GAP_SECONDS)).start()
            delays = [time.perf_counter() - dropped[name] for name in islice(done, FILES)]
            drop("burst", 0)
            ends = [time.perf_counter() for _ in islice(done, FILES)]
        finally:
            process.kill()
    return Result((FILES - 1) * FILE_ROWS / (ends[-1] - ends[0]), delays)


def show(name: str, result: Result) -> Result:
    median, worst = np.percentile(result.delays, [50, 99])
    print(f"| {name} | {result.rate:,.0f} | {median:.3f} s | {worst:.3f} s |", flush=True)
    return result


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=50_000)
    parser.add_argument("--repeats", type=int, default=5, help="the run with the median rate is shown")
    flags = parser.parse_args()
    rows = [beam.Row(**dict(zip(FIELDS, x, strict=True))) for x in planted(flags.rows, 1).tolist()]
    with tempfile.TemporaryDirectory() as name:
        folder, fitted = Path(name), planted(FITTED_ROWS, 0)
        meb.fit(fitted, gamma=GAMMA).save(folder / "model.avro")
        forest = IForest(contamination=GAMMA, random_state=0).fit(fitted)
        (folder / "forest.pickle").write_bytes(pickle.dumps(forest))
        jobs = {
            "`TagOutliers`, Rows": partial(in_pipeline, rows, partial(tag_outliers, folder)),
            "`TagOutliers`, Arrow batches": partial(in_batches, folder, rows),
            "`AnomalyDetection`, PyOD's IForest": partial(
                in_pipeline, rows, partial(anomaly_detection, folder)
            ),
            "Rows with no step between": partial(in_pipeline, rows, lambda sent: [sent]),
        }
        runs = zip(*([job() for job in jobs.values()] for _ in range(flags.repeats)), strict=True)
        print("| Work | Rows a second | Median delay | 99th percentile |\n|---|---|---|---|")
        ours, batched, theirs, _ = map(show, jobs, (sorted(run)[len(run) // 2] for run in runs))
        show("`beam-meb ingest`, Parquet files in a folder", from_folder(folder))
    ratios = f"{ours.rate / theirs.rate:.1f} on Rows, and {batched.rate / theirs.rate:.0f} on batches"
    print(f"\nThe throughput of TagOutliers over that of AnomalyDetection is {ratios}.")


if __name__ == "__main__":
    main()
