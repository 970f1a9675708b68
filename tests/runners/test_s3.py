"""The command with its input, output and model in a bucket."""

import boto3
import pyarrow.csv
import pytest

from tests.planted import command
from tests.runners import jobs

ROWS = jobs.planted_table()


@pytest.fixture
def bucket(s3, tmp_path):
    """A new bucket, with the rows under in/."""
    bucket = boto3.resource("s3", endpoint_url=s3).create_bucket(Bucket=tmp_path.name.replace("_", "-"))
    for path in jobs.write_files(ROWS, tmp_path / "in").iterdir():
        bucket.upload_file(path, f"in/{path.name}")
    return bucket


def download(bucket, prefix, folder):
    for entry in bucket.objects.filter(Prefix=prefix):
        path = folder / entry.key.removeprefix(prefix)
        path.parent.mkdir(parents=True, exist_ok=True)
        bucket.download_file(entry.key, path)
    return folder


def test_filter_writes_its_whole_folder_and_overwrite_replaces_it(bucket, tmp_path):
    url = f"s3://{bucket.name}"
    filter_ = [jobs.COMMAND, "filter", f"--input={url}/in", f"--output={url}/out", "--features=v"]
    jobs.run(*filter_, "--gamma=0.3", "--output_format=jsonl")
    jobs.run(*filter_, f"--gamma={jobs.GAMMA}", "--overwrite")

    out = download(bucket, "out/", tmp_path / "out")
    assert jobs.ids_by_output(out) == jobs.planted_ids(ROWS)
    documents = {"model.avro", "summary.json", "report.html", "_SUCCESS"}
    assert {path.name for path in out.iterdir()} == {*jobs.OUTPUTS, *documents}


def test_a_model_in_the_bucket_tags_a_glob(bucket, tmp_path):
    url = f"s3://{bucket.name}"
    shared = [f"--input={url}/in/*.parquet", f"--model={url}/models/today.avro"]
    jobs.run(jobs.COMMAND, "fit", *shared, "--features=v", f"--gamma={jobs.GAMMA}")
    jobs.run(jobs.COMMAND, "tag", *shared, f"--output={url}/out")

    assert jobs.ids_by_output(download(bucket, "out/", tmp_path / "out")) == jobs.planted_ids(ROWS)
    assert [entry.key for entry in bucket.objects.filter(Prefix="models/")] == ["models/today.avro"]


def test_text_is_decoded_once_through_a_scratch_folder_in_the_bucket(bucket, tmp_path):
    url, vectors = f"s3://{bucket.name}", zip(*ROWS["v"].to_pylist(), strict=True)
    columns = {f"x{number}": values for number, values in enumerate(vectors)}
    pyarrow.csv.write_csv(pyarrow.table({"id": ROWS["id"], **columns}), tmp_path / "rows.csv")
    bucket.upload_file(tmp_path / "rows.csv", "rows.csv")
    settings = [f"--features={','.join(columns)}", f"--gamma={jobs.GAMMA}", "--output_format=parquet"]
    jobs.run(jobs.COMMAND, "filter", f"--input={url}/rows.csv", f"--output={url}/out", *settings)

    out = download(bucket, "out/", tmp_path / "out")
    assert jobs.ids_by_output(out) == jobs.planted_ids(ROWS)
    assert not list(out.glob(".*"))


@pytest.mark.parametrize("missing", ["input", "output"])
def test_a_missing_bucket_is_refused_by_name(bucket, missing, capsys):
    url = f"s3://{bucket.name}"
    paths = {"input": f"{url}/in", "output": f"{url}/out", missing: "s3://no-such-bucket/rows"}

    assert command("filter", "--input", paths["input"], "--output", paths["output"], "--features=v") == 2
    assert "s3://no-such-bucket/rows" in capsys.readouterr().err
