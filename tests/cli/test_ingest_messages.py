"""Decoding, tagging and writing the messages that `beam-meb ingest` takes from a topic."""

import base64
import datetime
import io
import json
import random
import sys

import apache_beam as beam
import fastavro
import pytest
from apache_beam.options.pipeline_options import PipelineOptions
from apache_beam.testing import test_stream

import beam_meb as meb
from beam_meb.features.verdicts import OUTPUTS
from beam_meb.io.messages.codec import Decoder
from beam_meb.transforms.drift import Drift
from beam_meb.transforms.streaming import file_sink, kafka_limits, kafka_service, topics
from beam_meb.transforms.streaming.model_updates import WatchedModels
from beam_meb.transforms.streaming.tag_messages import TagMessages
from tests.parts import joined
from tests.planted import planted, run
from tests.transforms.streams import new_pipeline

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


def test_vector_dtype_says_what_the_messages_base64_holds():
    messages = [(None, b'{"v": "AwM="}'), (None, b'{"v": "ZGQ="}')]  # the bytes 3, 3 and 100, 100
    step = TagMessages(Decoder(), WatchedModels("absent.avro", 1000, MODEL), ("v",), None, "int8")
    found = run([messages], lambda batches: batches | step)
    assert [[strict(new)["v"] for _, new in found[name]] for name in OUTPUTS] == [["AwM="], ["ZGQ="], []]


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


def test_an_earlier_verdict_is_replaced_and_the_rest_keeps_its_text():
    members = [
        b'"a": 0.10000000000000000001',
        b'"a" :1e400',
        b'"n": ' + b"9" * 5000,
        b'"o":{"meb_score": "}"}',
    ]
    stale = [b'"meb_score": 7', b'"meb\\u005ferror": [1, "\\","]', b'"meb_score":{}', b'"meb_model":""']
    mixed = [member for pair in zip(stale, members, strict=True) for member in pair]
    ((output, content),) = tag([b"\xef\xbb\xbf\n{ " + b" ,\t".join(mixed) + b',"v":[3,3] }'])
    own = b"{" + b",".join(members) + b',"v":[3,3],'
    assert (output, content[: len(own)]) == ("inliers", own)
    assert list(strict(b"{" + content[len(own) :])) == ["meb_outlier", "meb_score", "meb_class", "meb_model"]


def test_what_cannot_be_decoded_keeps_its_bytes():
    contents = [b"", None, b"\xff\x00\n", b"[1, 2]", b'{"v": [3, 3]', b"[" * 100_000, b'{"v": [3, 3]} {}']
    for original, (output, content) in zip(contents, tag(contents), strict=True):
        row = strict(content)
        assert (output, row["meb_error"]) == ("invalid", "the message is not a JSON object in UTF-8")
        assert base64.b64decode(row["meb_message"]) == (original or b"")


def test_json_has_a_limit_on_depth_but_not_on_breadth():
    values = [b"[" * 199 + b"]" * 199, b"[" + b"[]," * 999 + b"{}]", b"[" * 200 + b"]" * 200]
    errors = [Decoder().decode(b'{"x":' + value + b"}").error for value in values]
    assert errors == [None, None, "the message is nested too deeply"]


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


def long(number):
    fastavro.schemaless_writer(stream := io.BytesIO(), "long", number)
    return stream.getvalue()


def decoder_with(kind):
    """For records of an array `v` of doubles, and a field `x` of this type."""
    fields = [SCHEMA["fields"][1], {"name": "x", "type": kind}]
    return Decoder(json.dumps({**SCHEMA, "namespace": "shop", "fields": fields}))


def array_of(items):
    return {"type": "array", "items": items}


EMPTY = {"type": "record", "name": "Empty", "fields": []}
CENTS = {"type": "bytes", "logicalType": "decimal", "precision": 4, "scale": 2}
ENUM = {"type": "enum", "name": "Colour", "symbols": ["red", "blue"]}
COUNTS = {"type": "map", "values": "long"}


@pytest.mark.parametrize(
    ("kind", "encoded", "reason"),
    [
        (array_of("null"), long(2**60) + b"\0", "far more items"),
        (array_of(EMPTY), long(-(2**60)) + b"\0\0", "far more items"),
        (array_of({"type": "fixed", "name": "F", "size": 0}), long(2**60) + b"\0", "far more items"),
        (array_of(array_of("null")), long(900) + (long(900) + b"\0") * 900 + b"\0", "far more items"),
        (["null", "Row"], b"\2\0" * 400_000 + b"\0", "nested too deeply"),
        (CENTS, long(2) + (12345).to_bytes(2), "more digits"),
        (CENTS, long(10**6) + b"\x7f" * 10**6, "more digits"),
        (COUNTS, long(2) + b"\2a\2" + b"\2a\4" + b"\0", "a key twice"),
        ({"type": "long", "logicalType": "timestamp-millis"}, long(2**62), "not a valid one"),
        ("string", b"\2\xff", "not a valid one"),
        ("bytes", long(2**60), "not an Avro record"),
        (ENUM, long(-1), "not an Avro record"),
        (["long", "null"], long(-1), "not an Avro record"),
        ("boolean", b"\7", "not an Avro record"),
        ("long", b"\xff" * 9 + b"\x7f", "not an Avro record"),
    ],
    ids=lambda value: str(value)[:30],
)
def test_avro_that_would_hang_crash_or_be_misread_is_invalid(kind, encoded, reason):
    assert reason in decoder_with(kind).decode(b"\0" + encoded).error


@pytest.mark.parametrize(
    ("kind", "encoded", "value"),
    [
        (array_of("null"), long(3) + b"\0", [None] * 3),
        (array_of("long"), long(-1) + long(1) + long(5) + long(1) + long(-(2**63)) + b"\0", [5, -(2**63)]),
        (["null", "Row"], b"\2\0\0", {"v": [], "x": None}),
        (CENTS, long(2) + (-9999).to_bytes(2, signed=True), "-99.99"),
        ({**CENTS, "type": "fixed", "name": "F", "size": 2}, (1999).to_bytes(2), "19.99"),
        (COUNTS, long(2) + b"\2a\2" + b"\2b\4" + b"\0", {"a": 1, "b": 2}),
        (array_of([ENUM, "boolean", EMPTY]), long(3) + b"\0\2" + b"\2\1" + b"\4\0", ["blue", True, {}]),
        ({"type": "float"}, b"\0\0\xc0\x3f", 1.5),
    ],
    ids=lambda value: str(value)[:30],
)
def test_each_avro_type_passes_the_checks(kind, encoded, value):
    assert strict(decoder_with(kind).decode(b"\0" + encoded).tagged({})) == {"v": [], "x": value}


def tag_within(limits, keyed, decoder=None, model=MODEL):
    """Each output's keyed messages, which must be within its limit."""
    step = TagMessages(decoder or Decoder(), WatchedModels("absent.avro", 1000, model), ("v",), limits)
    found = run([keyed], lambda batches: batches | step)
    for name in OUTPUTS:
        assert all(len(key or b"") + len(content) <= limits[name] for key, content in found[name])
    return found


def padded(size, vector=b"[3,3]"):
    return (b'{"v":' + vector + b',"pad":"').ljust(size - 2, b"x") + b'"}'


@pytest.mark.parametrize("limit", [kafka_limits.LEAST_BYTES - kafka_limits.FRAMING_BYTES, 50_001])
def test_a_message_that_outgrows_its_topic_can_be_joined_from_its_parts(limit):
    noise = random.Random(0).randbytes
    large = [(None, noise(limit * 4 // 5)), (b"", padded(limit - 5)), (noise(limit - 20), b'{"v":[3,3]}')]
    found = tag_within(dict.fromkeys(OUTPUTS, limit), [*large, (b"k", padded(limit - 200))])
    assert [key for key, _ in found["inliers"]] == [b"k"]
    parts = [strict(content) for _, content in found["invalid"]]
    assert set(joined(parts)) == set(large)
    assert [key.decode() for key, _ in found["invalid"]] == [part["meb_id"] for part in parts]
    assert {part["meb_error"] for part in parts} == {
        "the message is not a JSON object in UTF-8",
        "the message is too large for inliers",
    }


def test_each_output_has_its_own_limit():
    keyed = [(None, padded(9000)), (None, padded(9000, b"[90,3]"))]
    found = tag_within({"inliers": 10_000, "outliers": 5000, "invalid": 4000}, keyed)
    assert len(found["inliers"]) == 1
    assert joined(strict(content) for _, content in found["invalid"]) == keyed[1:]


def test_avro_that_grows_as_json_keeps_its_own_bytes():
    keyed = [(b"k", b"\0" + long(3000) + b"\1" * 3000 + b"\0")]
    found = tag_within(dict.fromkeys(OUTPUTS, 4000), keyed, decoder_with(array_of("boolean")))
    assert joined(strict(content) for _, content in found["invalid"]) == keyed


def test_no_group_value_stops_the_job_or_swells_a_part():
    X = planted(dimensions=2)[0]
    model = meb.fit(X, gamma=0.1, group_by=["a", "b"] * (len(X) // 2))
    name = json.dumps(model.fitted.settings.group_by)
    values = [
        '"' + "\N{GRINNING FACE}" * 900 + '"',
        '"\\ud800"',
        "9" * 5000,
        "1e400",
        "[" * 199 + "]" * 199,
        "{}",
    ]
    keyed = [(None, f'{{"v":[3,3],{name}:{value}}}'.encode()) for value in values]
    found = tag_within(dict.fromkeys(OUTPUTS, 4000), keyed, model=model)
    rows = [json.loads(content) for _, content in found["invalid"]]
    assert set(joined(rows)) == {keyed[0], keyed[2]}
    assert sum("meb_part" not in row for row in rows) == 4


@pytest.mark.parametrize(
    ("settings", "limit", "guess"),
    [
        ("", 1_000_000, "kafka-python"),
        ("max.request.size=5000000&security.protocol=SSL", 1_000_000, "a secured broker"),
        ("max.request.size=50000&max.message.bytes=90000", 50_000, None),
        ("max.message.bytes=5000000", 5_000_000, None),
        ("message.max.bytes=90000&buffer.memory=60000", 60_000, None),
    ],
)
def test_a_kafka_limit_that_cannot_be_asked_for_is_given_or_assumed(settings, limit, guess, monkeypatch):
    monkeypatch.setitem(sys.modules, "kafka.admin", None)
    limits, note = topics.parse(f"kafka://127.0.0.1:1/rows?{settings}").limits()
    assert limits == dict.fromkeys(OUTPUTS, limit - kafka_limits.FRAMING_BYTES)
    assert guess in note if guess else note is None


@pytest.mark.parametrize(("size", "message"), [("1MB", "a number of bytes"), ("1000", "at least 4,096")])
def test_an_unusable_kafka_limit_is_refused(size, message):
    with pytest.raises(meb.InputError, match=message):
        topics.parse(f"kafka://127.0.0.1:1/rows?max.message.bytes={size}").limits()


@pytest.mark.parametrize(
    ("runner", "environment", "flags"),
    [
        ("FlinkRunner", "EXTERNAL", "--experiments=use_deprecated_read --defaultEnvironmentType=EMBEDDED"),
        ("FlinkRunner", "DOCKER", "--experiments=use_deprecated_read"),
        ("BundleBasedDirectRunner", "LOOPBACK", "--experiments=use_unbounded_sdf_wrapper"),
    ],
)
def test_the_kafka_reader_and_the_java_environment_suit_the_runner(runner, environment, flags):
    config = ["--environment_config=localhost:50000"] * (environment == "EXTERNAL")
    pipeline = beam.Pipeline(runner, PipelineOptions([f"--environment_type={environment}", *config]))
    assert kafka_service.flags(pipeline) == flags.split()


def test_a_file_holds_one_minute(tmp_path):
    def write(times):
        timestamped = times | beam.Map(lambda t: beam.window.TimestampedValue((None, b"%d" % t), t))
        return timestamped | file_sink.file_writers(str(tmp_path))["inliers"]

    run([0, 61, 59], write)
    files = {path.name.partition("-")[0]: path.read_text() for path in (tmp_path / "inliers").iterdir()}
    assert files == {"19700101T0000Z": "0\n59\n", "19700101T0001Z": "61\n"}


def test_drift_is_written_as_json(tmp_path):
    drift = Drift(0.0, 60.0, "abc", 10, 5, 0.5, 0.1, True)
    run(
        [drift],
        lambda drifts: (
            drifts
            | beam.Map(beam.window.TimestampedValue, 59)
            | file_sink.file_writers(str(tmp_path))["drift"]
        ),
    )
    assert [Drift(**json.loads(path.read_text())) for path in (tmp_path / "drift").iterdir()] == [drift]


def test_a_kafka_uri_carries_the_clients_settings():
    assert topics.parse("kafka://a:1,b:2/rows.v1?group.id=x&sasl.jaas.config=a%20b=c+d") == topics.Kafka(
        "rows.v1", {"bootstrap.servers": "a:1,b:2", "group.id": "x", "sasl.jaas.config": "a b=c+d"}
    )
    assert topics.parse("kafka") is None


def test_the_lines_of_many_bundles_are_gathered_into_a_file_for_each_period(tmp_path):
    stream = test_stream.TestStream().advance_watermark_to(0)
    for number in range(40):
        stream.add_elements([(None, b"%d" % number), (None, b"%d" % (100 + number))])
        stream.advance_processing_time(2)
    stream.advance_processing_time(file_sink.GATHER_SECONDS).advance_watermark_to_infinity()
    with new_pipeline() as pipeline:
        lines, writers = pipeline | stream, file_sink.file_writers(str(tmp_path))
        lines | "Gather" >> file_sink.GatherLines() | "Gathered" >> writers["inliers"]
        lines | "As they come" >> writers["outliers"]
    files = [path.read_text().splitlines() for path in (tmp_path / "inliers").iterdir()]
    assert sorted(int(line) for lines in files for line in lines) == [*range(40), *range(100, 140)]
    assert len(files) <= 3  # in 80 seconds
    assert len(list((tmp_path / "outliers").iterdir())) == 40


def test_a_busy_worker_fills_one_file_after_another(tmp_path, monkeypatch):
    monkeypatch.setattr(file_sink, "PIECE_BYTES", 6)
    monkeypatch.setattr(file_sink, "FILE_PIECES", 5)
    monkeypatch.setattr(file_sink, "GATHER_SECONDS", 10**10)
    pieces = run(
        [(None, b"%03d" % n) for n in range(40)], lambda lines: lines | beam.ParDo(file_sink._JoinLines())
    )
    assert [key for key, _ in pieces] == sorted(list(range(4)) * 5)
    assert b"\n".join(piece for _, piece in pieces).split() == [b"%03d" % n for n in range(40)]
