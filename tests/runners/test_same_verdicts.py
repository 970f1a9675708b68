"""The same input and seed give the same verdicts on the embedded runner, Prism, Flink 1.20 and Flink 2."""

import apache_beam as beam
import numpy as np
import pytest
from apache_beam.options.pipeline_options import PipelineOptions
from apache_beam.testing.util import assert_that, equal_to

import beam_meb as meb
from tests.planted import read_summary, repeating, table
from tests.runners import jobs

RUNNERS = ["prism", "flink", "flink_2"]

# Gamma is above the planted share, so the edge runs through the inliers, where any difference in a centre
# moves rows across it. The sample is smaller than the input, so which rows are sampled matters too.
CASES = {
    "one ball": (1, ["--gamma=0.2", "--sample_size=500"]),
    "three classes": (3, ["--gamma=0.2", "--sample_size=900", "--classes=3"]),
    "groups": (3, ["--gamma=0.2", "--sample_size=300", "--group_by=label"]),
    "labels": (3, ["--gamma=0.2", "--sample_size=300", "--labels=label"]),
    "modes": (8, ["--gamma=0.2", "--sample_size=900"]),
    "full search": (1, ["--gamma=0.1", "--search=full", "--epsilon=1", "--delta=1"]),
}


@pytest.fixture(scope="module", params=CASES)
def embedded(request, tmp_path_factory):
    """A case's command line, without its output, and its verdicts on the embedded runner."""
    classes, settings = CASES[request.param]
    folder, rows = tmp_path_factory.mktemp("case"), jobs.planted_table(classes)
    source = jobs.write_files(rows, folder / "in")
    command = [jobs.COMMAND, "filter", f"--input={source}", "--features=v", "--seed=7", *settings]
    jobs.run(*command, f"--output={folder / 'out'}")
    assert set(jobs.ids_by_output(folder / "out")["outliers"]) > set(jobs.planted_ids(rows)["outliers"])
    return command, folder / "out"


@pytest.mark.parametrize("runner", RUNNERS)
def test_verdicts_do_not_depend_on_the_runner(embedded, runner, request, tmp_path):
    command, expected = embedded
    jobs.run(*command, f"--output={tmp_path}", *request.getfixturevalue(runner))

    assert jobs.ids_by_output(tmp_path) == jobs.ids_by_output(expected)
    found, wanted = jobs.verdicts(tmp_path), jobs.verdicts(expected)
    assert found["meb_class"] == wanted["meb_class"]
    np.testing.assert_allclose(found["meb_score"], wanted["meb_score"], rtol=1e-5)


@pytest.fixture(scope="module", params=["table", "topics", "classes", "groups"])
def with_repeats(request, tmp_path_factory):
    """Automatic gamma on rows that repeat, in one file; and the same rows reversed, in five."""
    folder, X = tmp_path_factory.mktemp("repeats"), repeating(request.param)
    rows = table(X, label=(X[:, 0] > np.median(X[:, 0])).astype(int))
    settings = {"classes": ["--classes=auto"], "groups": ["--group_by=label"]}.get(request.param, [])
    command = [jobs.COMMAND, "filter", "--features=v", "--sample_size=600", *settings]
    jobs.run(*command, f"--input={jobs.write_files(rows, folder / 'one', 1)}", f"--output={folder / 'out'}")
    assert jobs.ids_by_output(folder / "out")["outliers"]
    return [*command, f"--input={jobs.write_files(rows[::-1], folder / 'five', 5)}"], folder / "out"


@pytest.mark.parametrize("runner", ["prism", "flink"])
def test_repeats_order_and_splits_change_no_automatic_verdict(with_repeats, runner, request, tmp_path):
    command, expected = with_repeats
    jobs.run(*command, f"--output={tmp_path}", *request.getfixturevalue(runner))

    assert jobs.ids_by_output(tmp_path) == jobs.ids_by_output(expected)
    np.testing.assert_allclose(
        jobs.verdicts(tmp_path)["meb_score"], jobs.verdicts(expected)["meb_score"], rtol=1e-5
    )


def verdicts_in(element):
    rows = [element] if isinstance(element, dict) else element.to_pylist()
    return [(row["id"], row.get("meb_outlier")) for row in rows]


@pytest.mark.parametrize("runner", RUNNERS)
@pytest.mark.parametrize("elements", ["batches", "dicts"])
def test_a_pipeline_with_a_temp_location_gives_the_verdicts_of_a_fit_in_memory(
    elements, runner, request, tmp_path
):
    rows, temp = jobs.planted_table(), tmp_path / "temp"
    settings = {"gamma": 0.2, "seed": 7, "search": meb.PrunedSearch(sample_size=500)}
    valid = rows.filter(np.array(rows["belongs"]) != "invalid")
    flagged = meb.fit(valid, features="v", **settings).score(valid) > 1
    expected = dict.fromkeys(rows["id"].to_pylist())  # an invalid row has no verdict
    expected.update(zip(valid["id"].to_pylist(), flagged.tolist(), strict=True))

    options = PipelineOptions([*request.getfixturevalue(runner), f"--temp_location={temp}"])
    with beam.Pipeline(options=options) as pipeline:
        if elements == "batches":
            source, features = meb.ReadFiles(jobs.write_files(rows, tmp_path / "in")), "v"
        else:  # Inferred features make the vectors wait for a side input too.
            source, features = beam.Create(rows.to_pylist()), None
        result = pipeline | source | meb.FilterOutliers(features, **settings)
        result | meb.WriteReport(tmp_path / "report")
        found = [result[output] | output >> beam.FlatMap(verdicts_in) for output in jobs.OUTPUTS]
        assert_that(found | beam.Flatten(), equal_to(list(expected.items())))

    assert not list(temp.iterdir())  # The first temporary file made this folder.
    summary = read_summary(tmp_path / "report")
    assert [summary[output] for output in jobs.OUTPUTS] == [2400, 600, jobs.INVALID_ROWS]
    assert {path.name for path in (tmp_path / "report").iterdir()} == {
        "summary.json",
        "report.html",
        "review.html",
    }
