"""Decoding, tagging and writing the messages that `beam-meb ingest` takes from a topic."""

import base64
import datetime
import io
import json

import apache_beam as beam
import fastavro
import pytest

import beam_meb as meb
from beam_meb.records.messages import Decoder
from beam_meb.transforms.drift import Drift
from beam_meb.transforms.ingest import sinks, topics
from beam_meb.transforms.ingest.tagging import TagMessages
from beam_meb.transforms.refresh import WatchedModels
from tests.planted import planted, run

MODEL = meb.fit(planted(dimensions=2)[0], gamma=0.1)
SCHEMA = {
    "type": "record",
    "name": "Row",
    "fields": [
        {"name": "id", "type": "long"},
        {"name": "v", "type": {"type": "array", "items": "double"}},
        {"name": "day", "type": {"type": "int", "logicalType": "date"}},
        {"name": "blob", "type": ["null", "bytes"]},
    ],
}


def tag(contents, decoder=None):
    """For each message in order: its output, and its new content."""
    models = WatchedModels("absent.avro", 1000, MODEL)
    keyed = [(str(place).encode(), content) for place, content in enumerate(contents)]
    found = run([keyed], lambda batches: batches | TagMessages(decoder or Decoder(), models, ("v",)))
    del found["drift"]
    return [pair for _, *pair in sorted((int(key), name, new) for name in found for key, new in found[name])]


def strict(content):
    assert b"\n" not in content
    return json.loads(content, parse_constant=pytest.fail)


def test_json_keeps_its_own_text():
    own = b'{"price": 1.10, "big": 123456789012345678901234567890, "half": "\\ud800", "v": [3, 3e0]'
    ((output, content),) = tag([own + b"}"])
    assert (output, content[: len(own)]) == ("inliers", own)
    assert list(strict(content).items())[4:] == [
        ("meb_outlier", False),
        ("meb_score", pytest.approx(MODEL.score([[3, 3]])[0])),
        ("meb_class", 0),
        ("meb_model", MODEL.fingerprint),
    ]


def test_json_as_people_send_it():
    outputs = {
        b'\xef\xbb\xbf{\r\n  "v": [3, 3],\n  "town": "K\xc3\xb6ln"\n}\n': "inliers",
        b' {"v": "[3, 3]"} ': "inliers",
        b'{"meb_error": "stale", "v": [90, 3]}': "outliers",
        b'{"v": [1e300, -1e300]}': "outliers",
        b'{"v": [3]}': "invalid",
        b'{"v": [3, [3]]}': "invalid",
        b'{"v": "\\ud800"}': "invalid",
        b'{"v": [1' + b"0" * 400 + b", 3]}": "invalid",
        b'{"v": ' + b"[" * 300 + b"]" * 300 + b"}": "invalid",
        b"{}": "invalid",
    }
    found = tag(outputs)
    assert [output for output, _ in found] == list(outputs.values())
    rows = [strict(content) for _, content in found]
    assert rows[0]["town"] == "K\N{LATIN SMALL LETTER O WITH DIAERESIS}ln"
    assert [bool(row.get("meb_error")) for row in rows] == [name == "invalid" for name in outputs.values()]


def test_what_cannot_be_decoded_keeps_its_bytes():
    contents = [b"", None, b"\xff\x00\n", b"[1, 2]", b'{"v": [3, 3]', b"[" * 100_000, b'{"v": [3, 3]} {}']
    for original, (output, content) in zip(contents, tag(contents), strict=True):
        row = strict(content)
        assert (output, row["meb_error"]) == ("invalid", "the message is not a JSON object in UTF-8")
        assert base64.b64decode(row["meb_message"]) == (original or b"")


def test_avro_records_bare_or_framed(tmp_path):
    def encoded(vector):
        row = {"id": 0, "v": vector, "day": datetime.date(2024, 5, 1), "blob": b"\xff"}
        fastavro.schemaless_writer(stream := io.BytesIO(), SCHEMA, row)
        return stream.getvalue()

    (tmp_path / "row.avsc").write_text(json.dumps(SCHEMA))
    good = encoded([3.0, 3.0])
    framed = [good, b"\x00\x00\x00\x00\x07" + good, b"\xc3\x01" + bytes(8) + good]
    broken = [good[:-1], good + b"\x00", b'{"v": [3, 3]}']
    found = tag(
        [*framed, *broken, encoded([float("nan"), 3])], Decoder.of_schema_file(str(tmp_path / "row.avsc"))
    )
    assert [output for output, _ in found] == ["inliers"] * 3 + ["invalid"] * 4
    rows = [strict(content) for _, content in found]
    own = {"id": 0, "v": [3, 3], "day": "2024-05-01", "blob": "/w=="}
    assert [{name: row[name] for name in own} for row in rows[:3]] == [own] * 3
    assert [base64.b64decode(row["meb_message"]) for row in rows[3:6]] == broken
    assert rows[6]["v"] == ["NaN", 3]


def test_a_file_holds_one_minute(tmp_path):
    def write(times):
        stamped = times | beam.Map(lambda t: beam.window.TimestampedValue((None, b"%d" % t), t))
        return stamped | sinks.file_writers(str(tmp_path))["inliers"]

    run([0, 61, 59], write)
    files = {path.name.partition("-")[0]: path.read_text() for path in (tmp_path / "inliers").iterdir()}
    assert files == {"19700101T0000Z": "0\n59\n", "19700101T0001Z": "61\n"}


def test_drift_is_written_as_json(tmp_path):
    drift = Drift(0.0, 60.0, "abc", 10, 5, 0.5, 0.1, True)
    run(
        [drift],
        lambda drifts: (
            drifts | beam.Map(beam.window.TimestampedValue, 59) | sinks.file_writers(str(tmp_path))["drift"]
        ),
    )
    assert [Drift(**json.loads(path.read_text())) for path in (tmp_path / "drift").iterdir()] == [drift]


def test_a_kafka_uri_carries_the_clients_settings():
    assert topics.parse("kafka://a:1,b:2/rows.v1?group.id=x&sasl.jaas.config=a%20b=c+d") == topics.Kafka(
        "rows.v1", {"bootstrap.servers": "a:1,b:2", "group.id": "x", "sasl.jaas.config": "a b=c+d"}
    )
    assert topics.parse("kafka") is None
