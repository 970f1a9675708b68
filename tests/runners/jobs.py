"""An input with planted truth, the command as a user runs it, and what it wrote."""

import contextlib
import os
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from tests.planted import planted, table

ROOT = Path(__file__).parents[2]
COMMAND = Path(sys.executable).with_name("beam-meb")
OUTPUTS = ("inliers", "outliers", "invalid")
JOB_SECONDS = 600
GAMMA = 0.1
INVALID_ROWS = 3
CLASS_SPACING = 60  # far beyond a class's own outliers


def planted_table(classes=1, rows=3000):
    """Shuffled rows with an `id`, a vector `v`, their class as `label`, and the output they belong in."""
    parts = [planted(rows // classes, gamma=GAMMA, seed=number) for number in range(classes)]
    X = np.concatenate([X + number * CLASS_SPACING for number, (X, _) in enumerate(parts)])
    belongs = np.where(np.concatenate([truth for _, truth in parts]), "outliers", "inliers")
    labels = np.repeat([f"class {number}" for number in range(classes)], rows // classes)
    broken = np.full((INVALID_ROWS, X.shape[1]), np.nan, np.float32)
    whole = table(
        np.concatenate([X, broken]),
        label=[*labels, *["class 0"] * INVALID_ROWS],
        belongs=[*belongs, *["invalid"] * INVALID_ROWS],
    )
    return whole.take(np.random.default_rng(0).permutation(len(whole)))


def write_files(rows, folder, files=4):
    """Several files, so that several workers have a share."""
    folder.mkdir()
    for number, places in enumerate(np.array_split(np.arange(len(rows)), files)):
        pq.write_table(rows.take(places), folder / f"{number}.parquet")
    return folder


def run(*words, env=None):
    """Run a command, which must succeed. If it hangs, the job server that it started is ended with it."""
    with subprocess.Popen(
        [str(word) for word in words], stderr=subprocess.PIPE, text=True, env=env, start_new_session=True
    ) as process:
        try:
            _, errors = process.communicate(timeout=JOB_SECONDS)
        finally:
            with contextlib.suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)
    assert process.returncode == 0, errors


def ids_by_output(folder):
    return {name: sorted(map(int, pq.read_table(folder / name)["id"].to_pylist())) for name in OUTPUTS}


def planted_ids(rows):
    ids, belongs = rows["id"].to_numpy(), np.array(rows["belongs"])
    return {name: sorted(ids[belongs == name].tolist()) for name in OUTPUTS}


def verdicts(folder):
    """The valid rows' verdicts, in the order of their ids."""
    columns = ["id", "meb_outlier", "meb_class", "meb_score"]
    parts = [pq.read_table(folder / name, columns=columns) for name in ("inliers", "outliers")]
    return pa.concat_tables(parts).sort_by("id")
