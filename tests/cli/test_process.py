"""The command as its own process."""

import re
import signal
import subprocess
import sys
from functools import partial

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from tests.planted import command, ids, planted, read_output, table

WITHOUT_PANDAS = """
import sys
class NoPandas:
    def find_spec(self, name, *_):
        if name == "pandas":
            raise ModuleNotFoundError(name)
sys.meta_path.insert(0, NoPandas())
from beam_meb.__main__ import console
console()
"""
X, TRUTH = planted(rows=400)


def test_groups_and_nanoseconds_need_no_pandas(tmp_path):
    times = pa.array(10**18 + 1 + np.arange(400) % 2, pa.timestamp("ns"))
    pq.write_table(table(X, shop=np.arange(400) % 2, at=times), tmp_path / "a.parquet")
    for column in ("shop", "at"):
        words = ["filter", "--input=a.parquet", f"--output={column}", "--gamma=0.2", f"--group_by={column}"]
        ran = subprocess.run(
            [sys.executable, "-c", WITHOUT_PANDAS, *words], cwd=tmp_path, capture_output=True, text=True
        )
        assert (ran.returncode, ran.stderr) == (0, "")
        assert set(np.flatnonzero(TRUTH)) <= set(ids(read_output(tmp_path / column, "outliers")))


def test_beams_warnings_show_on_a_cluster_and_not_on_the_embedded_runner():
    script = """
import logging, sys
from beam_meb.cli import flags, printing
printing.set_up_logging(debug=False)
from beam_meb.cli import running
running.new_pipeline(flags.parse(["fit", "--input=a", "--model=b", sys.argv[1]]))
logging.getLogger("apache_beam.runners").warning("a worker was lost")
"""
    for runner, shown in (("FlinkRunner", True), ("FnApiRunner", False)):
        ran = subprocess.run(
            [sys.executable, "-c", script, f"--runner={runner}"], capture_output=True, check=True
        )
        assert (b"a worker was lost" in ran.stderr) == shown


def in_own_process(*words, cwd):
    call = [sys.executable, "-m", "beam_meb", *words, "--direct_num_workers=3"]
    return subprocess.run(call, cwd=cwd, capture_output=True, text=True, timeout=300)


@pytest.mark.parametrize("flags", [[], ["--group_by=shop"], ["--labels=shop", "--job_name=late-start"]])
def test_worker_processes_give_what_one_thread_gives(tmp_path, flags):
    X, _ = planted(rows=18_000, dimensions=32)
    rows = table(X + 5 * (np.arange(18_000) % 3 == 0)[:, None] * bool(flags), shop=np.arange(18_000) % 3)
    (tmp_path / "in").mkdir()
    for number in range(4):
        pq.write_table(rows.slice(4500 * number, 4500), tmp_path / f"in/{number}.parquet")
    ran = in_own_process("filter", "--input=in", "--output=many", *flags, cwd=tmp_path)
    assert (ran.returncode, ran.stderr, ran.stdout.count("Features, inferred")) == (0, "", 1)
    words = ["--input", tmp_path / "in", "--output", tmp_path / "one", "--direct_num_workers=1"]
    assert command("filter", *words, *flags) == 0
    many, one = (pq.read_table(tmp_path / name / "outliers").sort_by("id") for name in ("many", "one"))
    assert many["id"] == one["id"]
    assert len(one) > 1000
    np.testing.assert_allclose(many["meb_score"], one["meb_score"], rtol=1e-7)
    assert not list((tmp_path / "many").glob(".*"))


def test_an_error_in_a_worker_process_is_one_line_and_leaves_nothing(tmp_path):
    (tmp_path / "in").mkdir()
    for name in "ab":
        pq.write_table(
            table(X), tmp_path / f"in/{name}.parquet", write_page_checksum=True, row_group_size=100
        )
    content = bytearray((path := tmp_path / "in/b.parquet").read_bytes())
    content[pq.read_metadata(path).row_group(3).column(1).data_page_offset - 20] ^= 1
    path.write_bytes(content)
    pq.write_table(table(planted(rows=2000)[0]), tmp_path / "in/a.parquet")
    ran = in_own_process("filter", "--input=in", "--output=out", cwd=tmp_path)
    assert ran.returncode == 2
    assert re.fullmatch(
        r"beam-meb: cannot read \S+b.parquet, which is truncated or damaged: .*\n", ran.stderr
    )
    assert not list(tmp_path.glob("out/**/*"))


INTERRUPTED_WHILE_TAGGING = """
import os, signal
from beam_meb.__main__ import console
from beam_meb.workers import counters
counters.listeners.append(lambda name, _: name == "inliers" and os.kill(os.getpid(), signal.SIGINT))
console()
"""


@pytest.mark.parametrize("workers", [1, 2])
def test_ctrl_c_within_a_step_is_an_interruption_and_leaves_nothing(tmp_path, workers):
    pq.write_table(table(X), tmp_path / "a.parquet")
    words = ["filter", "--input=a.parquet", "--output=out", f"--direct_num_workers={workers}"]
    script = [sys.executable, "-c", INTERRUPTED_WHILE_TAGGING, *words]
    default = partial(signal.signal, signal.SIGINT, signal.SIG_DFL)  # A shell's background job ignores it.
    ran = subprocess.run(
        script, cwd=tmp_path, capture_output=True, text=True, preexec_fn=default, timeout=300
    )
    assert (ran.returncode, ran.stderr) == (130, "beam-meb: interrupted.\n")
    assert not list(tmp_path.glob("out/**/*"))
