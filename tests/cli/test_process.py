"""The command as its own process, where it does without the libraries that only slow its start."""

import subprocess
import sys

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from apache_beam.runners.worker import statesampler

from tests.planted import command, ids, planted, read_output, table

WATCHED = """
import atexit, sys
from beam_meb.__main__ import console
atexit.register(lambda: print("imported:", *sorted({"pandas", "pymongo", "sklearn"} & set(sys.modules))))
console()
"""
X, TRUTH = planted(rows=400)


def test_groups_and_nanoseconds_need_no_pandas(tmp_path):
    times = pa.array(10**18 + 1 + np.arange(400) % 2, pa.timestamp("ns"))
    pq.write_table(table(X, shop=np.arange(400) % 2, at=times), tmp_path / "a.parquet")
    for column in ("shop", "at"):
        words = ["filter", "--input=a.parquet", f"--output={column}", "--gamma=0.2", f"--group_by={column}"]
        ran = subprocess.run(
            [sys.executable, "-c", WATCHED, *words], cwd=tmp_path, capture_output=True, text=True
        )
        assert (ran.returncode, ran.stderr) == (0, "")
        assert ran.stdout.splitlines()[-1] == "imported:"
        assert set(np.flatnonzero(TRUTH)) <= set(ids(read_output(tmp_path / column, "outliers")))


def test_beam_is_left_as_it_was_found(tmp_path):
    before = statesampler.StateSampler
    pq.write_table(table(X), tmp_path / "a.parquet")
    assert command("fit", "--input", tmp_path / "a.parquet", "--model", tmp_path / "m.avro") == 0
    assert statesampler.StateSampler is before
