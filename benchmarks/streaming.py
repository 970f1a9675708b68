"""Rows a second and delay: TagOutliers beside Beam's AnomalyDetection, and `beam-meb ingest` on a folder.

python -m benchmarks.streaming [--rows N]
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
    rows = [
        beam.Row(**dict(zip(FIELDS, x, strict=True))) for x in planted(parser.parse_args().rows, 1).tolist()
    ]
    with tempfile.TemporaryDirectory() as name:
        folder, fitted = Path(name), planted(FITTED_ROWS, 0)
        meb.fit(fitted, gamma=GAMMA).save(folder / "model.avro")
        forest = IForest(contamination=GAMMA, random_state=0).fit(fitted)
        (folder / "forest.pickle").write_bytes(pickle.dumps(forest))
        print("| Work | Rows a second | Median delay | 99th percentile |\n|---|---|---|---|")
        ours = show("`TagOutliers`", in_pipeline(rows, partial(tag_outliers, folder)))
        theirs = show(
            "`AnomalyDetection`, PyOD's IForest", in_pipeline(rows, partial(anomaly_detection, folder))
        )
        show("`beam-meb ingest`, Parquet files in a folder", from_folder(folder))
    print(f"\nTagOutliers has {ours.rate / theirs.rate:.1f} times the throughput of AnomalyDetection.")


if __name__ == "__main__":
    main()
