"""With a temp_location, bounded rows wait in temporary files, and the results are the same."""

import pickle
from typing import NamedTuple

import apache_beam as beam
import numpy as np
import pyarrow as pa
import pytest
from apache_beam.options.pipeline_options import PipelineOptions
from apache_beam.pipeline import PipelineVisitor
from apache_beam.runners.portability.fn_api_runner import FnApiRunner
from apache_beam.runners.portability.fn_api_runner.fn_runner import BundleManager
from apache_beam.transforms import window

import beam_meb as meb
from beam_meb.io import storage
from beam_meb.transforms import spill
from tests.planted import dicts, ids, planted, run, table

X, TRUTH = planted(rows=600)
OUTLIERS = np.flatnonzero(TRUTH).tolist()
ROWS = [*dicts(X), {"id": 600, "v": None}]
QUICK = {"gamma": 0.1, "search": meb.PrunedSearch(sample_size=100, layers=1)}


class Photo(NamedTuple):
    id: int
    v: list[float]


@pytest.fixture
def spilled(tmp_path, monkeypatch):
    """Runs a pipeline with a temp_location, and checks that it wrote there and left nothing."""
    created, create = [], storage.create
    monkeypatch.setattr(storage, "create", lambda path: created.append(path) or create(path))
    monkeypatch.setattr("beam_meb.io.spill.FILE_BYTES", 5000)

    def run_spilled(*arguments, **options):
        found = run(*arguments, temp_location=str(tmp_path), **options)
        assert created
        assert not list(tmp_path.iterdir())
        return found

    return run_spilled


def tables(kind):
    labels = pa.array(["a", "b"] * 300).dictionary_encode()
    whole = table(X, label=labels).replace_schema_metadata({"owner": "x"})
    parts = [whole.slice(start, 150) for start in range(0, 600, 150)]
    return parts if kind is pa.Table else [part.to_batches()[0] for part in parts]


@pytest.mark.parametrize(
    ("elements", "settings"),
    [
        pytest.param(ROWS, {"features": "v"}, id="dicts"),
        pytest.param([Photo(**row) for row in dicts(X)], {}, id="named tuples, inferred"),
        pytest.param([(i, x) for i, x in enumerate(X.tolist())], {"features": lambda e: e[1]}, id="pairs"),
        pytest.param(tables(pa.Table), {"group_by": "label"}, id="tables, inferred"),
        pytest.param(tables(pa.RecordBatch), {"features": "v"}, id="record batches"),
    ],
)
def test_the_outputs_are_those_of_a_run_in_memory(spilled, elements, settings):
    def build(rows):
        return rows | meb.FilterOutliers(**settings, **QUICK)

    def content(element):
        arrow = isinstance(element, pa.Table | pa.RecordBatch)
        return repr((type(element), element.schema, element.to_pylist()) if arrow else element)

    found, expected = spilled(elements, build, workers=2), run(elements, build)
    assert found["outliers"]
    for output in ("inliers", "outliers", "invalid"):
        assert sorted(map(content, found[output])) == sorted(map(content, expected[output]))


def test_every_transform_that_waits_for_a_side_input_uses_it(spilled):
    def build(rows):
        judged = rows | "Judged" >> meb.EstimateGamma(label=lambda row: row["id"] in OUTLIERS, rows=600)
        model = rows | meb.FitModel("v", **{**QUICK, "gamma": judged})
        return {"auto": rows | meb.EstimateGamma(), "outliers": (rows | meb.TagOutliers(model)).outliers}

    found = spilled(ROWS, build)
    assert (ids(found["outliers"]), found["auto"][0].value) == (OUTLIERS, 0.1)


def test_rows_keep_their_timestamps_and_windows(spilled):
    def build(rows):
        timed = rows | beam.Map(lambda row: window.TimestampedValue(row, row["id"] % 20))
        result = timed | beam.WindowInto(window.FixedWindows(10)) | meb.FilterOutliers("v", **QUICK)
        at = lambda row, t=beam.DoFn.TimestampParam, w=beam.DoFn.WindowParam: (row["id"], t, w.start)  # noqa: E731
        return {
            "models": result.model,
            "rows": (result.inliers, result.outliers) | beam.Flatten() | beam.Map(at),
        }

    found = spilled(ROWS, build)
    assert sorted(found["rows"]) == [(i, i % 20, i % 20 // 10 * 10) for i in range(600)]
    assert len(found["models"]) == 2


def test_no_step_that_waits_for_a_side_input_is_sent_the_rows(spilled):
    waiting = {}

    class FindWaiting(PipelineVisitor):
        def visit_transform(self, node):
            if node.side_inputs and node.full_label.endswith(("Distances", "Tag/ParDo(_TagBatches)", "Tag")):
                waiting[str(len(waiting))] = node.inputs[0]

    def build(rows):
        rows | meb.FilterOutliers("v", gamma=0.1)
        rows.pipeline.visit(FindWaiting())
        return waiting

    found = spilled([table(planted(rows=20_000)[0])], build)
    assert len(found) == 3
    assert len(pickle.dumps(found)) < 5000


def test_bundles_that_fail_or_run_twice_neither_drop_nor_repeat_rows(spilled, monkeypatch):
    finish, process, failures = spill._Write.finish_bundle, BundleManager.process_bundle, []

    def failing(step):
        yield from finish(step)
        if not failures:
            failures.append(step)
            raise ConnectionError

    def retrying(manager, *arguments, **options):
        """As Dataflow and Flink do, and the embedded runner does not."""
        try:
            return process(manager, *arguments, **options)
        except (OSError, RuntimeError):
            return process(manager, *arguments, **options)

    monkeypatch.setattr(spill._Write, "finish_bundle", failing)
    monkeypatch.setattr(BundleManager, "process_bundle", retrying)

    def build(rows):
        result = rows | meb.FilterOutliers("v", **QUICK)
        # The shuffle passes on only the attempt that counts.
        return {name: result[name] | name >> beam.combiners.ToList() for name in ("inliers", "outliers")}

    found = spilled(ROWS, build, runner=FnApiRunner(bundle_repeat=1))
    assert failures
    assert ids(found["outliers"][-1]) == OUTLIERS
    assert ids(found["inliers"][-1]) == np.flatnonzero(~TRUTH).tolist()


@pytest.mark.parametrize(
    ("flags", "used"),
    [
        ("--runner=FlinkRunner --temp_location=/scratch", True),
        ("--runner=FlinkRunner --flink_master=a:1 --temp_location=/scratch", False),
        (
            "--runner=FlinkRunner --flink_master=a:1 --temp_location=/scratch --environment_type=LOOPBACK",
            True,
        ),
        ("--runner=FlinkRunner --flink_master=a:1 --temp_location=s3://b/t", True),
        ("--runner=FlinkRunner --temp_location=s3://b/t --streaming", False),
        ("--runner=FlinkRunner --temp_location=s3://b/t --template_location=t", False),
        ("--runner=FlinkRunner", False),
    ],
)
def test_a_temp_location_is_used_only_where_every_worker_can_reach_it(flags, used):
    rows = beam.Pipeline(options=PipelineOptions(flags.split())) | beam.Create([1])
    assert (spill.temporary_folder(rows) is not None) == used
