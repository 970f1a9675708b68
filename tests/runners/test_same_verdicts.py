"""The same input and seed give the same verdicts on the embedded runner, Prism and Flink."""

import numpy as np
import pytest

from tests.runners import jobs

# Gamma is above the planted share, so the edge runs through the inliers, where any difference in a centre
# moves rows across it. The sample is smaller than the input, so which rows are sampled matters too.
CASES = {
    "one ball": (1, ["--gamma=0.2", "--sample_size=500"]),
    "three classes": (3, ["--gamma=0.2", "--sample_size=900", "--classes=3"]),
    "groups": (3, ["--gamma=0.2", "--sample_size=300", "--group_by=label"]),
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


@pytest.mark.parametrize("runner", ["prism", "flink"])
def test_verdicts_do_not_depend_on_the_runner(embedded, runner, request, tmp_path):
    command, expected = embedded
    jobs.run(*command, f"--output={tmp_path}", *request.getfixturevalue(runner))

    assert jobs.ids_by_output(tmp_path) == jobs.ids_by_output(expected)
    found, wanted = jobs.verdicts(tmp_path), jobs.verdicts(expected)
    assert found["meb_class"] == wanted["meb_class"]
    np.testing.assert_allclose(found["meb_score"], wanted["meb_score"], rtol=1e-5)
