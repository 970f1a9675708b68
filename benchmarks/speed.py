"""Time and peak memory of whole jobs, beside an IsolationForest script and beside copying the file.

python -m benchmarks.speed [CASE ...] [--repeats N]
"""

import argparse
import os
import subprocess
import sys
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import NamedTuple

import pyarrow.parquet as pq

from benchmarks.processes import compare, measure

WORK = Path(".cache/speed")
JOBS = ("-m", "benchmarks.speed_jobs")


class Data(NamedTuple):
    rows: int
    dimensions: int
    classes: int = 1
    groups: int = 1
    format: str = "parquet"
    columns: bool = False  # a column for each dimension, in place of one column of vectors

    def path(self) -> Path:
        name = f"{self.rows}x{self.dimensions}-{self.classes}-{self.groups}{'-columns' * self.columns}"
        path = WORK / f"{name}.{self.format}"
        if not path.exists():
            job = "make_columns" if self.columns else "make"
            measure([*JOBS, job, temporary := path.with_stem("temporary"), *self[:4]])
            temporary.rename(path)
        return path


def ours(data: Data, *flags: str) -> list[object]:
    """Each size has its own output, so that no run pays for deleting a larger one's."""
    paths = ["--input", data.path(), "--output", WORK / f"out-{data.rows}", "--overwrite"]
    return ["-m", "beam_meb", "filter", *paths, *flags]


def files(data: Data, flags: list[str], repeats: int) -> None:
    """The command with the defaults as shipped: gamma automatic, a learned shape, and the report."""
    jobs: dict[str, list[object]] = {
        "beam-meb": ours(data, *flags),
        "script": [*JOBS, "forest", data.path(), WORK],
        "floor": [*JOBS, "copy", data.path(), WORK],
    }
    found = compare(jobs, repeats)
    cells = map(str, found.values())
    us, script, floor = (cost.seconds for cost in found.values())
    print("| beam-meb | Script | Floor | Script / beam-meb | beam-meb / floor |")
    print(f"| {' | '.join(cells)} | {script / us:.2f} | {us / floor:.2f} |")


def topics(repeats: int) -> None:
    """1,000 topics with 3% of scattered junk, beside one ellipsoid on the same file."""
    path = WORK / "topics.parquet"
    if not path.exists():
        measure([*JOBS, "make_topics", path, 1_000_000, 128, 1000])
    shapes = ("auto", "ellipsoid")
    run = ["-m", "beam_meb", "filter", "--input", path, "--features=embedding", "--overwrite"]
    found = compare({s: [*run, "--output", WORK / f"out-{s}", f"--shape={s}"] for s in shapes}, repeats)
    junk = pq.read_table(path, columns=["junk"])["junk"].to_numpy()
    for shape, cost in found.items():
        flagged = pq.read_table(WORK / f"out-{shape}/outliers", columns=["junk"])["junk"].to_numpy()
        shares = flagged.sum() / junk.sum(), (~flagged).sum() / (~junk).sum()
        print(f"| {shape} | {cost} | {shares[0]:.2%} of junk found | {shares[1]:.3%} of good rows lost |")


def labels(repeats: int) -> None:
    """100 labels, a tenth of them wrong, beside cleanlab with five folds of logistic regression."""
    path = WORK / "labels.parquet"
    if not path.exists():
        measure([*JOBS, "make_labelled", path, 1_000_000, 128, 100])
    run = ["-m", "beam_meb", "filter", "--input", path, "--labels=label", "--overwrite"]
    jobs = {"beam-meb": [*run, "--output", WORK / "out-labels"], "cleanlab": [*JOBS, "cleanlab", path, WORK]}
    wrong = pq.read_table(path, columns=["wrong"])["wrong"].to_numpy().sum()
    outputs = WORK / "out-labels/outliers", WORK / "cleanlab-outliers.parquet"
    for (name, cost), output in zip(compare(jobs, repeats).items(), outputs, strict=True):
        flagged = pq.read_table(output, columns=["wrong"])["wrong"].to_numpy()
        print(f"| {name} | {cost} | F1 {2 * flagged.sum() / (len(flagged) + wrong):.3f} |")


def growth(repeats: int) -> None:
    """Ten times the rows, and the same on one core."""
    few, many = (ours(Data(rows, 128)) for rows in (500_000, 5_000_000))
    found = compare({"500,000": few, "5,000,000": many, "on one core": many}, repeats, pinned=["on one core"])
    for name, cost in found.items():
        print(f"| {name} | {cost} | {cost.core_seconds:.1f} core-seconds |")
    small, large, pinned = found.values()
    print(f"Time grows {large.seconds / small.seconds:.2f} times.")
    print(f"Memory grows {large.megabytes / small.megabytes:.2f} times.")
    print(f"All cores are {pinned.seconds / large.seconds:.2f} times as fast as one.")


def groups(repeats: int) -> None:
    """1,000 groups, beside the same rows as one group, which has many modes; and beside one class."""
    many = Data(200_000, 768, groups=1000)
    jobs = {
        "groups": ours(many, "--group_by=label"),
        "one group": ours(many),
        "one class": ours(Data(200_000, 768)),
    }
    found = compare(jobs, repeats)
    for name, cost in found.items():
        ratios = found["groups"].seconds / cost.seconds, found["groups"].megabytes / cost.megabytes
        print(f"| {name} | {cost} | {ratios[0]:.2f} | {ratios[1]:.2f} |")


def layouts(repeats: int) -> None:
    """The same million rows in one row group, as pandas writes them, and in 2,000 files."""
    source, whole, parts = Data(1_000_000, 128).path(), WORK / "one-row-group.parquet", WORK / "small-files"
    if not parts.exists():
        measure([*JOBS, "lay_out", source, whole, parts])
    run = ["-m", "beam_meb", "filter", "--overwrite", "--input"]
    jobs = {path.stem: [*run, path, "--output", WORK / f"out-{path.stem}"] for path in (whole, parts)}
    for name, cost in compare(jobs, repeats).items():
        print(f"| {name} | {cost} | {len(list(WORK.glob(f'out-{name}/*/part-*')))} shards |")


def pipeline(repeats: int, columns: bool) -> None:
    """FilterOutliers with a temp_location, beside the command. Both have the command's number of threads."""
    flags = [f"--temp_location={WORK / 'temp'}", f"--direct_num_workers={min(os.cpu_count() or 1, 8)}"]
    print("| Rows | Pipeline | Command | Pipeline / command |")
    peaks = []
    for data in (Data(rows, 128, columns=columns) for rows in (500_000, 2_000_000)):
        own = [*JOBS, "pipeline", data.path(), WORK / f"pipeline-{data.rows}", *flags]
        found = compare({"pipeline": own, "command": ours(data)}, repeats)
        ratio = found["pipeline"].seconds / found["command"].seconds
        print(f"| {data.rows:,} | {found['pipeline']} | {found['command']} | {ratio:.2f} |", flush=True)
        peaks.append(found["pipeline"].megabytes)
    print(f"The pipeline's peak memory grows {peaks[1] / peaks[0]:.2f} times.")


def dicts(repeats: int) -> None:
    path = Data(200_000, 128).path()
    found = compare({step: [*JOBS, "dicts", path, step] for step in ("filter", "reshuffle")}, repeats)
    for step, cost in found.items():
        print(f"| read and {step} | {cost.seconds:.1f} s |")
    print(f"| ratio | {found['filter'].seconds / found['reshuffle'].seconds:.2f} |")


def memory(repeats: int) -> None:
    subprocess.run([sys.executable, *JOBS, "memory", "100000", str(repeats)], check=True)


CASES: dict[str, Callable[[int], None]] = {
    "million": partial(files, Data(1_000_000, 128), []),
    "wide": partial(files, Data(200_000, 768), []),
    "avro": partial(files, Data(200_000, 128, format="avro"), []),
    "classes": partial(files, Data(1_000_000, 128, classes=10), ["--classes=10"]),
    "groups": groups,
    "layouts": layouts,
    "topics": topics,
    "labels": labels,
    "growth": growth,
    "pipeline": partial(pipeline, columns=True),
    "pipeline_vectors": partial(pipeline, columns=False),
    "dicts": dicts,
    "memory": memory,
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", metavar="CASE", help=f"any of {', '.join(CASES)}; default all")
    parser.add_argument("--repeats", type=int, default=5)
    flags = parser.parse_args()
    WORK.mkdir(parents=True, exist_ok=True)
    for name in flags.cases or CASES:
        print(f"\n{name}", flush=True)
        CASES[name](flags.repeats)


if __name__ == "__main__":
    main()
