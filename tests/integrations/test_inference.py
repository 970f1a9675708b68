import math

import apache_beam as beam
import numpy as np
import pytest
from apache_beam.ml.anomaly.detectors.offline import OfflineDetector
from apache_beam.ml.anomaly.thresholds import FixedThreshold
from apache_beam.ml.anomaly.transforms import AnomalyDetection
from apache_beam.ml.inference.base import KeyedModelHandler, RunInference

import beam_meb as meb
from beam_meb.integrations.inference import MEBModelHandler
from tests.planted import dicts, planted, run, table

X, TRUTH = planted(rows=200, dimensions=3)


@pytest.mark.parametrize("examples", [dicts(X), list(X)], ids=["dicts", "arrays"])
def test_run_inference_gives_the_models_scores(tmp_path, examples):
    model = meb.fit(table(X), gamma=0.1)
    model.save(tmp_path / "m.avro")
    handler = KeyedModelHandler(MEBModelHandler(tmp_path / "m.avro"))
    invalid = {"v": None} if isinstance(examples[0], dict) else X[0, :2]
    found = dict(run(list(enumerate([*examples, invalid])), lambda rows: rows | RunInference(handler)))
    assert [found[i].inference for i in range(200)] == model.score(X).tolist()
    assert math.isnan(found[200].inference)


def test_anomaly_detection_labels_the_planted_outliers(tmp_path):
    meb.fit(X, gamma=0.1).save(tmp_path / "m.avro")
    handler = KeyedModelHandler(MEBModelHandler(str(tmp_path / "m.avro")))
    detector = OfflineDetector(
        handler.with_postprocess_fn(OfflineDetector.score_prediction_adapter),
        features=["a", "b", "c"],
        threshold_criterion=FixedThreshold(1),
    )
    rows = [beam.Row(id=i, a=a, b=b, c=c) for i, (a, b, c) in enumerate(X.tolist())]
    found = run(rows, lambda rows: rows | AnomalyDetection(detector))
    assert (
        sorted(r.example.id for r in found if r.predictions[0].label == 1) == np.flatnonzero(TRUTH).tolist()
    )


def test_a_new_path_loads_the_new_model(tmp_path):
    meb.fit(X, gamma=0.3).save(tmp_path / "new.avro")
    handler = MEBModelHandler("old.avro")
    handler.update_model_path(str(tmp_path / "new.avro"))
    handler.update_model_path(None)
    assert handler.load_model().gamma == 0.3
