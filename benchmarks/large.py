"""One large job on the embedded runner and on Flink, against the promised count and the modelled cost.

.venv-runners/bin/python -m benchmarks.large [--rows N]

It needs a kilobyte of disk for each row.
"""

import argparse
import json
import shutil
import tempfile
from pathlib import Path

import numpy as np
import pyarrow.parquet as pq

from beam_meb.algorithm.summaries.topk import TOLERANCE
from benchmarks import cost
from benchmarks.flink import GAMMA, KEEP_WORKERS
from benchmarks.processes import measure
from benchmarks.speed import WORK, Data
from tests.runners.servers import flink, network

BUNDLE = Data(1_000_000, 128)


def run(name: str, data: Data, output: Path, flags: list[str]) -> np.ndarray:
    """Print the job's row of the table, and return the flagged ids."""
    words = ["filter", "--input", data.path().resolve(), "--output", output, f"--gamma={GAMMA}", *flags]
    used = measure(["-m", "beam_meb", *words])
    flagged, kept = (pq.read_table(output / part, columns=["id"])["id"] for part in ("outliers", "inliers"))
    assert (np.bincount(np.concatenate([flagged, kept]), minlength=data.rows) == 1).all()
    assert json.loads((output / "summary.json").read_text())["outliers"] == len(flagged)
    off = len(flagged) - round(GAMMA * data.rows)
    print(f"| {name} | {used} | {used.core_seconds:.0f} | {len(flagged):,} | {off:+,} |", flush=True)
    shutil.rmtree(output)
    return np.sort(flagged)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=50_000_000)
    data = Data(parser.parse_args().rows, BUNDLE.dimensions)
    WORK.mkdir(parents=True, exist_ok=True)
    modelled = sum(each.seconds for each in cost.passes(BUNDLE, data.rows).values()) * data.rows / BUNDLE.rows
    print(
        f"The model gives {modelled:.0f} core-seconds. The count may be off by {TOLERANCE * data.rows:,.0f}."
    )
    data.path()  # made now, outside the timing
    flink.fetch()
    network.isolate()
    print("| Runner | Time, memory | Core-seconds in Python | Flagged | Off by |")
    with tempfile.TemporaryDirectory(dir=WORK) as name:
        folder = Path(name).resolve()
        embedded = run("Embedded", data, folder / "out", [])
        with flink.start_job_server(folder, jvm=("-Xmx4g", *flink.OPENS)) as flags:
            on_flink = run("Flink", data, folder / "out", [*flags, KEEP_WORKERS])
    print(f"{len(np.setxor1d(embedded, on_flink)):,} rows are flagged by only one of them.")


if __name__ == "__main__":
    main()
