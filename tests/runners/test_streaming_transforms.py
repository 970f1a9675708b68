"""The transforms on unbounded input, on runners that really wait for a side input."""

import json
import time
from contextlib import closing, contextmanager

import apache_beam as beam
import pytest
from apache_beam.io.kafka import ReadFromKafka
from apache_beam.transforms.window import FixedWindows, TimestampedValue
from kafka import KafkaProducer

import beam_meb as meb
from tests.planted import planted
from tests.runners.servers.process import wait_until
from tests.transforms.streams import cloud, ids, new_pipeline, stream, watch

CENTRE, FAR = [3.0] * 4, [103.0] * 4


@pytest.fixture
def topic(flink, kafka, expansion_service, request):
    """A PCollection of a new topic's JSON messages on Flink, and a function that sends some."""

    def send(*messages):
        for message in messages:
            producer.send(request.node.name, json.dumps(message).encode(), partition=0)
        producer.flush()

    # Flink would hide a failure by restarting for ever.
    pipeline = new_pipeline([*flink, "--number_of_execution_retries=0"])
    config = {"bootstrap.servers": kafka, "auto.offset.reset": "earliest"}
    source = ReadFromKafka(config, [request.node.name], expansion_service=expansion_service)
    with closing(KafkaProducer(bootstrap_servers=kafka)) as producer:
        producer.partitions_for(request.node.name)  # makes the topic
        yield pipeline | source | beam.MapTuple(lambda _, value: json.loads(value)), send
        send({})  # Beam's cancel leaves the job running in Flink; this finds no worker, and so ends it


@contextmanager
def running(pipeline):
    job = pipeline.run()
    try:
        yield
    finally:
        job.cancel()


def test_flink_fits_each_window_and_one_of_late_rows_holds_up_no_other(topic):
    messages, send = topic
    rows = (
        messages | beam.Map(lambda row: TimestampedValue(row, row["at"])) | beam.WindowInto(FixedWindows(1))
    )
    found = watch(rows | meb.FilterOutliers("v", gamma=0.1))
    (first, first_outliers), (second, second_outliers) = cloud(0), cloud(100, shift=100)

    def judged(count):
        wait_until(lambda: len(found["inliers"] + found["outliers"] + found["invalid"]) >= count, "rows")

    with running(rows.pipeline):
        send({"id": 299, "v": None, "at": 5})
        judged(1)  # so the watermark has moved
        send({"id": 300, "v": CENTRE, "at": 35})
        judged(2)
        soon = int(time.time()) + 8  # the watermark is the clock
        send(*({**row, "at": soon} for row in first), *({**row, "at": soon + 1} for row in second))
        judged(102)
        send({"id": 200, "v": CENTRE, "at": soon}, {"id": 201, "v": FAR, "at": soon})
        judged(104)
        wait_until(lambda: len(found["drift"]) == 2, "drift")
    assert ids(found["outliers"], soon) == [*first_outliers, 201]
    assert ids(found["outliers"], soon + 1) == second_outliers
    assert ids(found["inliers"] + found["outliers"]) == [*range(50), *range(100, 150), 200, 201]
    assert ids(found["invalid"]) == [299, 300]
    assert sorted(seen.window for seen in found["model"]) == [soon, soon + 1]
    assert [(seen.value.rows, seen.value.flagged) for seen in found["drift"]] == [(50, 5)] * 2


def test_prism_fits_each_window_and_loses_no_late_row(prism):
    (first, first_outliers), (last, last_outliers) = cloud(0), cloud(100, shift=100)
    late = [(8, {"id": 200, "v": CENTRE}), (35, {"id": 300, "v": CENTRE})]
    rows = new_pipeline(prism) | stream((1, first), 50, late, (61, last), 80)
    found = watch(rows | beam.WindowInto(FixedWindows(10)) | meb.FilterOutliers("v", gamma=0.1))
    rows.pipeline.run().wait_until_finish()
    assert (ids(found["outliers"], 0), ids(found["outliers"], 60)) == (first_outliers, last_outliers)
    assert len(found["inliers"] + found["outliers"] + found["invalid"]) == 102
    assert ids(found["invalid"]) in ([300], [200, 300])  # Prism may have dropped the first window's model


def test_flink_swaps_the_model_from_a_pcollection(topic, tmp_path):
    X = planted(dimensions=4)[0]
    near, far = meb.fit(X, gamma=0.1), meb.fit(X + 100, gamma=0.1)
    near.save(tmp_path / "near")
    far.save(tmp_path / "far")
    (tmp_path / "damaged").write_bytes(near.encoded[:-40])
    messages, send = topic
    paths = messages | "Paths" >> beam.Filter(lambda message: isinstance(message, str))
    rows = messages | "Rows" >> beam.Filter(lambda message: isinstance(message, dict))
    found = watch(rows | meb.TagOutliers(paths, "v"))

    def verdict():
        number = len(found["inliers"] + found["outliers"])
        send({"id": number, "v": CENTRE})
        wait_until(lambda: number in ids(found["inliers"] + found["outliers"]), "a row")
        (row,) = (seen.value for seen in found["inliers"] + found["outliers"] if seen.value["id"] == number)
        return row["meb_model"], row["meb_outlier"]

    with running(rows.pipeline):
        send(str(tmp_path / "near"))
        assert verdict() == (near.fingerprint, False)
        send(str(tmp_path / "far"), str(tmp_path / "damaged"))
        wait_until(lambda: verdict() == (far.fingerprint, True), "the new model")
        assert verdict() == (far.fingerprint, True)
