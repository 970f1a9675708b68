"""templates/flink/submit.sh against a standalone cluster, left in peace and with its workers killed."""

import contextlib
from concurrent.futures import ThreadPoolExecutor

import psutil
import pyarrow as pa
import pytest

from tests.runners import jobs
from tests.runners.servers import flink
from tests.runners.servers.process import wait_until

SUBMIT = jobs.ROOT / "templates/flink/submit.sh"
# Files with a categorical column share no shards, so each file has its own.
ROWS = jobs.planted_table(rows=30_000)
ROWS = ROWS.append_column("source", pa.repeat("test", len(ROWS)).dictionary_encode())
FILES = 300  # so many that writing their shards takes long enough to be interrupted
DRAFTS_BEFORE_THE_KILL = 20


@pytest.fixture
def worker_pool(tmp_path):
    with flink.start_worker_pool(tmp_path) as (address, process):
        yield address, psutil.Process(process.pid)


@pytest.fixture
def submit(flink_cluster, worker_pool, tmp_path):
    """Starts a job that writes to tmp_path/out, and returns its future."""
    command = [
        *(SUBMIT, flink_cluster.address, "filter", "--features=v", f"--gamma={jobs.GAMMA}"),
        *(f"--input={jobs.write_files(ROWS, tmp_path / 'in', FILES)}", f"--output={tmp_path / 'out'}"),
        f"--environment_config={worker_pool[0]}",
        f"--flink_job_server_jar={flink.job_server_jar(tmp_path)}",
        *(f"--job_server_jvm_properties={option}" for option in flink.JVM),
    ]
    with ThreadPoolExecutor() as threads:
        yield lambda *flags: threads.submit(jobs.run, *command, *flags, env=flink.with_this_python())


def is_parquet(path):
    """The fit's temporary vectors are in the same folder as the shards."""
    with contextlib.suppress(FileNotFoundError), path.open("rb") as stream:
        return stream.read(4) == b"PAR1"
    return False


def wait_for_some_shards(job, folder):
    def some_are_drafted():
        return job.done() or sum(map(is_parquet, folder.glob(".*/*"))) > DRAFTS_BEFORE_THE_KILL

    wait_until(some_are_drafted, "some shards", jobs.JOB_SECONDS)
    assert not job.done(), job.result()


def failures_of_last_job(cluster):
    last = max(cluster.get("jobs/overview")["jobs"], key=lambda job: job["start-time"])
    return cluster.get(f"jobs/{last['jid']}/exceptions")["exceptionHistory"]["entries"]


def assert_each_row_is_written_once(folder):
    assert jobs.ids_by_output(folder) == jobs.planted_ids(ROWS)
    assert not list(folder.glob(".*"))


def test_a_job_runs_with_loopback_workers(flink_cluster, submit, tmp_path):
    with flink_cluster.task_manager():
        submit("--environment_type=LOOPBACK", "--environment_config=").result()
    assert not failures_of_last_job(flink_cluster)
    assert_each_row_is_written_once(tmp_path / "out")


def test_a_killed_python_worker_costs_no_row_and_repeats_none(flink_cluster, worker_pool, submit, tmp_path):
    with flink_cluster.task_manager():
        job = submit()
        wait_for_some_shards(job, tmp_path / "out")
        for worker in worker_pool[1].children():
            worker.kill()
        job.result()
    assert failures_of_last_job(flink_cluster)
    assert_each_row_is_written_once(tmp_path / "out")


def test_a_killed_task_manager_costs_no_row_and_repeats_none(flink_cluster, submit, tmp_path):
    with flink_cluster.task_manager() as first:
        job = submit()
        wait_for_some_shards(job, tmp_path / "out")
        first.kill()
    with flink_cluster.task_manager():
        job.result()
    assert failures_of_last_job(flink_cluster)
    assert_each_row_is_written_once(tmp_path / "out")
