"""Every public transform, and every kind of element, on Prism and on Flink."""

from typing import NamedTuple

import apache_beam as beam
import numpy as np
import pytest
from apache_beam.options.pipeline_options import PipelineOptions
from apache_beam.testing.util import assert_that, equal_to

import beam_meb as meb
from tests.runners import jobs

ROWS = jobs.planted_table(rows=600)
PLANTED = [(output, id_) for output, ids in jobs.planted_ids(ROWS).items() for id_ in ids]


class Photo(NamedTuple):
    id: int
    v: list[float]


@pytest.fixture(params=["prism", "flink"])
def pipeline(request):
    return beam.Pipeline(options=PipelineOptions(request.getfixturevalue(request.param)))


def run_expecting_planted(result, ids_of):
    placed = [
        result[output] | output >> beam.FlatMap(lambda row, to: [(to, id_) for id_ in ids_of(row)], output)
        for output in jobs.OUTPUTS
    ]
    assert_that(placed | beam.Flatten(), equal_to(PLANTED))
    assert result.inliers.pipeline.run().wait_until_finish() == "DONE"


def test_dicts_are_filtered_with_a_judged_gamma_as_a_side_input(pipeline):
    rows = pipeline | beam.Create(ROWS.to_pylist())
    estimate = rows | meb.EstimateGamma("v", label=lambda row: row["belongs"] == "outliers", rows=len(ROWS))
    result = rows | meb.FilterOutliers("v", gamma=estimate)
    run_expecting_planted(result, lambda row: [row["id"]])


def test_rows_keep_a_schema_and_their_features_are_inferred(pipeline):
    photos = [Photo(**row) for row in ROWS.select(["id", "v"]).to_pylist()]
    result = pipeline | beam.Create(photos).with_output_types(Photo) | meb.FilterOutliers(gamma=jobs.GAMMA)
    # The shuffle makes the runner encode each output with its declared schema.
    for output in jobs.OUTPUTS:
        result[output] |= f"Shuffle {output}" >> beam.Reshuffle()
    run_expecting_planted(result, lambda row: [row.id])


def test_arrow_tables_are_tagged_with_a_model_fitted_in_the_same_job(pipeline):
    tables = pipeline | beam.Create([ROWS.take(places) for places in np.array_split(range(len(ROWS)), 3)])
    model = tables | meb.FitModel("v", gamma=jobs.GAMMA)
    run_expecting_planted(tables | meb.TagOutliers(model), lambda table: table["id"].to_pylist())


def test_other_elements_are_tagged_with_a_saved_model(pipeline, tmp_path):
    vectors = np.array(ROWS["v"].to_pylist())
    meb.fit(vectors[np.isfinite(vectors).all(axis=1)], gamma=jobs.GAMMA).save(tmp_path / "model.avro")
    pairs = pipeline | beam.Create(list(zip(ROWS["id"].to_pylist(), vectors, strict=True)))
    result = pairs | meb.TagOutliers(tmp_path / "model.avro", features=lambda pair: pair[1])
    run_expecting_planted(result, lambda judged: [judged[0][0]])


def test_gamma_is_estimated_without_labels(pipeline):
    estimate = pipeline | beam.Create(ROWS.to_pylist()) | meb.EstimateGamma("v")
    assert_that(estimate | beam.Map(lambda found: round(found.value, 1)), equal_to([jobs.GAMMA]))
    assert pipeline.run().wait_until_finish() == "DONE"
