"""Each command with its input, output and model in a bucket of S3 and of GCS."""

import csv
import io
import json
import sys
import time

import numpy as np
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet as pq
import pytest

import beam_meb as meb
from beam_meb.cli import ingest, running
from beam_meb.io.formats import npy
from beam_meb.io.storage import remote
from beam_meb.transforms.streaming import watched_folder
from beam_meb.transforms.streaming.model_updates import WatchedModels, newest_model
from tests.planted import command, planted, table
from tests.runners import jobs
from tests.runners.servers.proxy import SHORT

ROWS = jobs.planted_table()
SETTINGS = ["--features=v", f"--gamma={jobs.GAMMA}"]


def saved(save, content, **options):
    save(content, stream := io.BytesIO(), **options)
    return stream.getvalue()


def put_rows(bucket, prefix="in/"):
    for number, start in enumerate(range(0, len(ROWS), 1000)):
        bucket.put(f"{prefix}{number}.parquet", saved(pq.write_table, ROWS.slice(start, 1000)))


def download(bucket, prefix, folder):
    for name in bucket.names():
        if name.startswith(prefix):
            path = folder / name.removeprefix(prefix)
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_bytes(bucket.get(name))
    return folder


def test_filter_reads_and_writes_a_buckets_root_and_overwrite_replaces_the_results(bucket, tmp_path):
    put_rows(bucket, prefix="")
    inputs, paths = bucket.names(), [f"--input={bucket.url}", f"--output={bucket.url}/"]
    assert command("filter", *paths, "--features=v", "--gamma=0.3", "--output_format=jsonl") == 0
    assert command("filter", *paths, *SETTINGS) == 2
    assert command("filter", *paths, *SETTINGS, "--overwrite") == 0

    out = download(bucket, "", tmp_path)
    assert jobs.ids_by_output(out) == jobs.planted_ids(ROWS)
    documents = {"model.avro", "summary.json", "report.html", "review.html", "_SUCCESS"}
    assert {path.name for path in out.iterdir()} == {*inputs, *jobs.OUTPUTS, *documents}


@pytest.mark.parametrize(
    ("name", "workers"), [("rows.npy", "threads"), ("rows.parquet", "threads"), ("rows.parquet", "processes")]
)
def test_several_workers_keep_every_value_of_a_large_file(bucket, tmp_path, monkeypatch, name, workers):
    X, truth = planted(rows=110_000, dimensions=128)  # 56 MB
    if name == "rows.npy":
        monkeypatch.setattr(npy, "SPLIT_BYTES", 16 << 20)  # a piece for each worker
        bucket.put(name, saved(lambda array, stream: np.save(stream, array), X))
    else:
        rows = table(X).rename_columns(["row", "vector"])
        bucket.put(name, saved(pq.write_table, rows, row_group_size=35_000, use_dictionary=False))
    paths = [f"--input={bucket.url}/{name}", f"--output={bucket.url}/out"]
    words = ["filter", *paths, "--features=vector", "--gamma=0.1", "--direct_num_workers=4"]
    if workers == "threads":
        assert command(*words) == 0
    else:
        jobs.run(sys.executable, "-m", "beam_meb", *words)

    out = download(bucket, "out/", tmp_path)
    assert len(list((out / "inliers").iterdir())) > 1, "the file was to be shared among workers"
    for output, belongs in {"inliers": ~truth, "outliers": truth}.items():
        rows = pq.read_table(out / output).sort_by("row")
        assert np.array_equal(rows["row"], np.flatnonzero(belongs))
        assert np.array_equal(rows["vector"].combine_chunks().flatten(), X[belongs].ravel())


def test_a_model_in_the_bucket_is_inspected_and_tags_a_glob(bucket, tmp_path, capsys):
    put_rows(bucket)
    bucket.put("in/deep/0.parquet", bucket.get("in/0.parquet"))
    bucket.put("in2/0.parquet", bucket.get("in/0.parquet"))
    shared = [f"--input={bucket.url}/in/*.parquet", f"--model={bucket.url}/today.avro"]
    assert command("fit", *shared, *SETTINGS) == 0
    assert [name for name in bucket.names() if not name.startswith("in")] == ["today.avro"]
    assert command("tag", *shared, f"--output={bucket.url}/out") == 0
    assert jobs.ids_by_output(download(bucket, "out/", tmp_path)) == jobs.planted_ids(ROWS)

    capsys.readouterr()
    assert command("inspect", f"{bucket.url}/today.avro") == 0
    assert meb.Model.load(tmp_path / "model.avro").fingerprint in capsys.readouterr().out


def test_a_sample_is_reviewed_in_the_bucket(bucket):
    put_rows(bucket)
    shared, sheet = [f"--input={bucket.url}/in", "--features=v"], f"{bucket.url}/review.csv"
    assert command("sample", *shared, f"--output={sheet}", "--rows=400") == 0
    rows = list(csv.DictReader(io.StringIO(bucket.get("review.csv").decode("utf-8-sig"))))
    marks = [row["belongs"].removesuffix("s") for row in rows]
    assert len(marks) == 400
    filled = pa.table({"id": [row["id"] for row in rows], "meb_review": marks})
    bucket.put("review.csv", saved(pyarrow.csv.write_csv, filled))

    assert command("filter", *shared, f"--output={bucket.url}/out", f"--reviewed={sheet}") == 0
    gamma = meb.Model.load(f"{bucket.url}/out/model.avro").gamma
    assert gamma == pytest.approx(marks.count("outlier") / len(marks), abs=0.005)


def test_text_is_decoded_once_through_a_scratch_folder_in_the_bucket(bucket, tmp_path):
    columns = {f"x{number}": values for number, values in enumerate(zip(*ROWS["v"].to_pylist(), strict=True))}
    bucket.put("rows.csv", saved(pyarrow.csv.write_csv, pa.table({"id": ROWS["id"], **columns})))
    settings = [f"--features={','.join(columns)}", f"--gamma={jobs.GAMMA}", "--output_format=parquet"]
    assert command("filter", f"--input={bucket.url}/rows.csv", f"--output={bucket.url}/out", *settings) == 0

    out = download(bucket, "out/", tmp_path)
    assert jobs.ids_by_output(out) == jobs.planted_ids(ROWS)
    assert not list(out.glob(".*"))


def test_workers_in_other_processes_get_beams_s3_options(new_bucket, tmp_path):
    put_rows(bucket := new_bucket("s3"))
    beam_flags = [f"--s3_endpoint_url={bucket.proxy.server_url}", "--direct_running_mode=multi_processing"]
    paths = [f"--input={bucket.url}/in", f"--output={bucket.url}/out"]
    jobs.run(jobs.COMMAND, "filter", *paths, *SETTINGS, *beam_flags, "--direct_num_workers=1")
    assert jobs.ids_by_output(download(bucket, "out/", tmp_path)) == jobs.planted_ids(ROWS)
    assert bucket.proxy.requests == [], "the environment names the proxy, and the flag overrules it"


def test_a_newer_model_takes_over_and_a_damaged_one_does_not(bucket):
    old, new = (meb.fit(planted()[0], gamma=gamma) for gamma in (0.1, 0.2))
    old.save(f"{bucket.url}/models/1.avro")
    watched = WatchedModels(pattern := f"{bucket.url}/models/*.avro", 0, newest_model(pattern)[1])
    assert watched.current().fingerprint == old.fingerprint
    new.save(f"{bucket.url}/models/2.avro")
    bucket.put("models/3.avro", old.encoded[:-40])
    bucket.proxy.fail(403, lambda request: request.ranged)
    assert watched.current().fingerprint == old.fingerprint
    bucket.proxy.reset()
    assert watched.current().fingerprint == new.fingerprint


def test_ingest_watches_a_folder_and_goes_on_where_it_stopped(bucket, monkeypatch):
    X = planted()[0]
    model = meb.fit(X, gamma=0.1)
    model.save(f"{bucket.url}/models/1.avro")
    poll, deadline = watched_folder.FolderWatch.poll, time.monotonic() + jobs.JOB_SECONDS

    def until_a_file_is_done(watch):
        assert time.monotonic() < deadline
        if list(poll(watch)):
            raise KeyboardInterrupt
        return []

    monkeypatch.setattr(watched_folder.FolderWatch, "poll", until_a_file_is_done)
    monkeypatch.setattr(ingest, "BUCKET_POLL_SECONDS", 0.3)
    paths = [f"--source={bucket.url}/in", f"--model={bucket.url}/models/*.avro", f"--output={bucket.url}/out"]
    for start in (0, 500):
        bucket.put(f"in/part[{start}].parquet", saved(pq.write_table, table(X).slice(start, 500)))
        assert command("ingest", *paths, "--features=v", "--output_format=jsonl") == 0

    flagged = model.score(X) > 1
    for output, belongs in {"inliers": ~flagged, "outliers": flagged}.items():
        lines = b"".join(bucket.get(name) for name in bucket.names() if name.startswith(f"out/{output}/"))
        assert sorted(json.loads(line)["id"] for line in lines.splitlines()) == list(np.flatnonzero(belongs))


@pytest.mark.parametrize("missing", ["input", "output"])
def test_a_missing_bucket_is_refused_by_name(bucket, missing, capsys):
    put_rows(bucket)
    paths = {"input": f"{bucket.url}/in", "output": f"{bucket.url}/out", missing: f"{bucket.url}-not/rows"}
    assert command("filter", "--input", paths["input"], "--output", paths["output"], "--features=v") == 2
    assert paths[missing] in capsys.readouterr().err


@pytest.mark.parametrize(
    "words",
    [
        "filter --input={url}/in --output={local}/out --features=v",
        "filter --input={local}/in --output={url}/out --features=v",
        "fit --input={local}/in --model={url}/new.avro --features=v",
        "sample --input={local}/in --output={url}/review.csv --features=v",
        "tag --input={local}/in --model={url}/model.avro --output={local}/out",
        "inspect {url}/model.avro",
        "ingest --source={url}/in --model={url}/*.avro --output={local}/out",
    ],
)
def test_a_refusal_is_one_line_that_names_the_path(bucket, tmp_path, capsys, words):
    jobs.write_files(ROWS, tmp_path / "in")
    bucket.proxy.fail(403, lambda _: True)
    assert command(*words.format(url=bucket.url, local=tmp_path).split()) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert line.startswith("beam-meb: cannot ")
    assert f"{bucket.url}/" in line


def test_a_download_that_fails_during_the_job_names_the_file(bucket, monkeypatch, capsys):
    put_rows(bucket)

    def break_then_run(*arguments, run=running.run):
        bucket.proxy.fail(SHORT, lambda request: request.ranged and request.path.endswith("/2.parquet"))
        return run(*arguments)

    monkeypatch.setattr(running, "run", break_then_run)
    monkeypatch.setattr(remote, "RETRY_SECONDS", ())
    assert command("filter", f"--input={bucket.url}/in", f"--output={bucket.url}/out", *SETTINGS) == 1
    assert capsys.readouterr().err.startswith(f"beam-meb: cannot read {bucket.url}/in/2.parquet: ")
    assert [name for name in bucket.names() if not name.startswith("in/")] == []


WATCHED_COMMAND = """
import os, sys

def watch(event, arguments):
    if event == "socket.getaddrinfo":
        wrong = f"http://{arguments[0]}:{arguments[1]}" != sys.argv[1]
    elif event == "socket.connect":
        wrong = "http://{}:{}".format(*arguments[1]) != sys.argv[1]
    elif event == "open":
        wrong = any(name in str(arguments[0]) for name in ("/.aws/", "/.config/gcloud/"))
    else:
        wrong = False
    if wrong:
        print(event, arguments[:2], file=sys.stderr)
        os._exit(9)

sys.addaudithook(watch)
import google.auth
google.auth.default = lambda *_, **__: os._exit(8)
from beam_meb.cli.main import main
sys.exit(main(sys.argv[2:]))
"""


def test_the_command_contacts_only_the_tests_server_and_opens_no_credentials(bucket):
    put_rows(bucket)
    words = ["fit", f"--input={bucket.url}/in", f"--model={bucket.url}/model.avro", *SETTINGS]
    jobs.run(sys.executable, "-c", WATCHED_COMMAND, bucket.proxy.url, *words)
    assert "model.avro" in bucket.names()
