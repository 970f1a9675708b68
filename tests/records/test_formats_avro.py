"""fastavro, reading and writing a record at a time, is the oracle."""

import datetime as dt
import io
import uuid
from decimal import Decimal

import fastavro
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from beam_meb.errors import InputError
from beam_meb.records.formats import open_dataset
from beam_meb.records.formats.avro import container, decode, encode, reader
from tests.records.files import rewritten, saved, table, vectors

FLOATS = {"type": "array", "items": "float"}


def record(name="Row", /, **fields):
    return {"type": "record", "name": name, "fields": [{"name": k, "type": v} for k, v in fields.items()]}


def as_avro(schema, rows, **options):
    fastavro.writer(stream := io.BytesIO(), schema, rows, **options)
    return stream.getvalue()


def records(content):
    return list(fastavro.reader(io.BytesIO(content), return_named_type=True))


RICH = record(
    "shop.Order",
    at={"type": "long", "logicalType": "timestamp-micros"},
    day=["null", {"type": "int", "logicalType": "date"}],
    price={"type": "bytes", "logicalType": "decimal", "precision": 9, "scale": 2},
    key={"type": "string", "logicalType": "uuid"},
    size={"type": "enum", "name": "Size", "symbols": ["S", "L"]},
    sizes={"type": "map", "values": "Size"},
    either=["null", "long", "string", record("other.A", n="int"), record("B", n="int")],
    hash={"type": "fixed", "name": "Hash", "size": 2},
    meta=["null", record("Meta", v=FLOATS)],
    again=["null", "Meta"],
)
ORDER = {
    "at": dt.datetime(2024, 5, 1, 1, 2, 3, 4, dt.UTC),
    "day": dt.date(9999, 12, 31),
    "price": Decimal("-1.50"),
    "key": uuid.UUID(int=7),
    "size": "L",
    "sizes": {"hat": "S"},
    "either": ("shop.B", {"n": 1}),
    "hash": b"\0\xff",
    "meta": {"v": [1.0, 2.0]},
    "again": {"v": [3.0]},
}
ORDERS = [ORDER, ORDER | {"day": None, "either": "x", "meta": None, "sizes": {}}]


@pytest.mark.parametrize("codec", ["null", "deflate", "snappy", "zstandard", "bzip2", "xz"])
def test_records_and_schema_come_out_as_they_went_in(tmp_path, codec):
    content = as_avro(RICH, ORDERS, codec=codec, metadata={"owner": "x"})
    path = saved(tmp_path, "a.avro", content)
    output = rewritten(path)
    assert records(output) == [row | {"meb_score": 0.5} for row in records(content)]
    before, after = (fastavro.reader(io.BytesIO(file)) for file in (content, output))
    assert after.writer_schema["fields"][:-1] == before.writer_schema["fields"]
    assert after.metadata["owner"] == "x"
    assert vectors(path, ["meta.v"]) == [[1, 2], "the vector is missing"]
    assert records(rewritten(saved(tmp_path, "again.avro", output))) == records(output)


def test_logical_types_convert_to_parquet(tmp_path):
    output = pq.read_table(io.BytesIO(rewritten(saved(tmp_path, "a.avro", as_avro(RICH, ORDERS)), "parquet")))
    changed = {"key": str(ORDER["key"]), "sizes": [("hat", "S")], "either": '{"n": 1}', "meb_score": 0.5}
    assert output.to_pylist()[0] == ORDER | changed
    assert output.to_pylist()[1]["meta"] is None


def test_shards_whose_schemas_evolved(tmp_path):
    saved(tmp_path, "a.avro", as_avro(record(a="float", b="int"), [{"a": 1.0, "b": 2}]))
    saved(
        tmp_path,
        "k=1/b.avro",
        as_avro(record(c="string", b="int", a="double"), [{"a": 0.1, "b": 3, "c": "x"}]),
    )
    assert records(rewritten(tmp_path)) == [
        {"a": 1, "b": 2, "c": None, "k": None, "meb_score": 0.5},
        {"a": 0.1, "b": 3, "c": "x", "k": 1, "meb_score": 0.5},
    ]


def test_a_recursive_schema_and_one_that_is_no_record(tmp_path):
    rows = [{"v": [1.0], "next": {"v": [2.0, 3.0], "next": None}}]
    path = saved(tmp_path, "a.avro", as_avro(record(v=FLOATS, next=["null", "Row"]), rows))
    assert vectors(path, ["v"]) == [[1]]
    [row] = fastavro.reader(io.BytesIO(rewritten(path)))
    assert row == rows[0] | {"meb_score": 0.5}
    assert vectors(saved(tmp_path, "b.avro", as_avro(FLOATS, [[1.0, 2.0]]))) == [[1, 2]]


@pytest.mark.parametrize("items", ["float", "double", ["null", "float"], ["double", "null"]], ids=str)
def test_regular_vectors_never_take_the_general_way(tmp_path, monkeypatch, items):
    outcomes, original = [], decode.Decoder._read_framed
    monkeypatch.setattr(
        decode.Decoder, "_read_framed", lambda *a: outcomes.append(original(*a)) or outcomes[-1]
    )
    rows = [{"v": [float(i + j) for j in range(70)]} for i in range(200)]
    path = saved(tmp_path, "a.avro", as_avro(record(v=["null", {"type": "array", "items": items}]), rows))
    assert table(path).to_pylist() == rows
    assert all(outcomes)
    assert decode.Decoder(open_dataset(str(path)).reader.record, first_block(path)).is_fast


def first_block(path):
    block = next(fastavro.block_reader(io.BytesIO(path.read_bytes())))
    return decode.Block(block.num_records, block.bytes_.getvalue())


@settings(derandomize=True, max_examples=30, deadline=None)
@given(
    odd=st.lists(
        st.tuples(st.text(max_size=4), st.none() | st.lists(st.sampled_from([0.0, 2.0, None]), max_size=4))
    ),
    piece_bytes=st.integers(20, 400),
    block_bytes=st.integers(1, 100),
)
def test_any_split_and_any_odd_vectors_give_each_record_once(tmp_path_factory, odd, piece_bytes, block_bytes):
    rows = [{"v": v, "s": s} for s, v in [("", [0.0, 0.0])] * 8 + odd]
    schema = record(v=["null", {"type": "array", "items": ["float", "null"]}], s="string")
    path = saved(tmp_path_factory.getbasetemp(), "odd.avro", as_avro(schema, rows, sync_interval=block_bytes))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(reader, "PIECE_BYTES", piece_bytes)
        assert table(path).to_pylist() == rows
        assert records(rewritten(path)) == [row | {"meb_score": 0.5} for row in rows]


def test_metadata_that_is_not_text_and_holds_the_marker(tmp_path):
    sync = bytes(range(240, 256))
    header = container.header(record(a="int"), {"avro.sync": sync}, sync)
    assert vectors(saved(tmp_path, "a.avro", header + b"\2\2\6" + sync)) == [[3]]


def test_integers_encode_as_fastavro_does():
    values = [sign * 2**bits + step for bits in range(63) for sign in (1, -1) for step in (-1, 0)] + [
        -(2**63)
    ]
    fastavro.schemaless_writer(stream := io.BytesIO(), {"type": "array", "items": "long"}, values)
    encoded = b"".join(encode.varints(pa.array(values)).to_pylist())
    assert encode.varint(len(values)) + encoded + b"\0" == stream.getvalue()


@pytest.mark.parametrize("codec", ["null", "snappy"])
@pytest.mark.parametrize("damage", [lambda b: b[:20], lambda b: b[:-30], lambda b: b[:-60] + b[-16:]])
def test_a_damaged_file_is_named(tmp_path, codec, damage):
    path = saved(tmp_path, "a.avro", damage(as_avro(RICH, ORDERS * 5, codec=codec)))
    with pytest.raises(InputError, match=r"a\.avro.*truncated or damaged"):
        table(path)
