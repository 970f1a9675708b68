"""Messages from a topic as rows, and tagged rows as messages: each one JSON object on one line."""

import base64
import codecs
import datetime
import json
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import fastavro

from beam_meb.errors import InputError
from beam_meb.features.reserved import ADDED, ERROR, MODEL
from beam_meb.features.tagging import Tags
from beam_meb.features.verdicts import Verdicts
from beam_meb.io import storage
from beam_meb.io.formats.text import json_members
from beam_meb.io.messages.avro_message import MAX_DEPTH, NOT_A_RECORD, TOO_DEEP, RecordReader, RefusedError

MESSAGE = "meb_message"  # holds, in base64, a message that could not be decoded
MAX_SCHEMA_BYTES = 1 << 20  # it travels in the job's graph

# What may stand before an Avro record: nothing, a schema registry's id, or a single object's fingerprint.
_FRAMES = ((b"", 0), (b"\x00", 5), (b"\xc3\x01", 10))
_ONE_LINE = bytes.maketrans(b"\r\n", b"  ")  # in valid JSON a line break can only be a space


@dataclass(frozen=True)
class Message:
    content: bytes  # as it arrived
    row: dict[str, Any]  # empty if it cannot be decoded
    error: str | None = None
    is_json: bool = False

    def tagged(self, added: dict[str, Any]) -> bytes:
        """JSON keeps its own text, so that no number is rounded or reformatted."""
        if self.error:
            own = {MESSAGE: base64.b64encode(self.content).decode(), ERROR: self.error}
            return _as_json({**own, MODEL: added[MODEL]})
        if not self.is_json:
            return _as_json({name: value for name, value in self.row.items() if name not in ADDED} | added)
        text = self.content.removeprefix(codecs.BOM_UTF8).translate(_ONE_LINE).strip()
        if self.row and self.row.keys().isdisjoint(ADDED):
            return text[:-1] + b"," + _as_json(added)[1:]
        kept = "".join(f"{member}," for member in json_members.without_added(text.decode()))
        return b"{" + kept.encode() + _as_json(added)[1:]


@dataclass(frozen=True)
class Decoder:
    """Reads JSON objects; or, given a schema, Avro records."""

    avro_schema: str | None = None

    @classmethod
    def of_schema_file(cls, path: str) -> "Decoder":
        try:
            with storage.open_file(storage.absolute(path)) as stream:
                schema = json.loads(stream.read(MAX_SCHEMA_BYTES))
            fastavro.parse_schema(schema)
        except OSError as error:
            raise InputError(f"cannot read the schema {path}: {error.strerror or error}.") from error
        except Exception as error:  # fastavro's errors share no base class
            raise InputError(f"{path} is no Avro schema: {str(error)[:200]}. Give an .avsc file.") from error
        if not isinstance(schema, dict) or schema["type"] != "record":
            raise InputError(f"the schema in {path} is not of a record, so its rows have no named fields.")
        return cls(json.dumps(schema))

    def decode(self, content: bytes) -> Message:
        return self._avro(content) if self.avro_schema else _json(content)

    @cached_property
    def _reader(self) -> RecordReader:
        return RecordReader(json.loads(self.avro_schema or ""))

    def _avro(self, content: bytes) -> Message:
        reasons = []
        for record in (content[length:] for magic, length in _FRAMES if content.startswith(magic)):
            try:
                return Message(content, self._reader.read(record))
            except RefusedError as error:
                reasons.append(str(error))
            except ValueError:
                continue
        return Message(content, {}, reasons[0] if reasons else NOT_A_RECORD)


def _json(content: bytes) -> Message:
    try:
        text = content.decode("utf-8-sig")
        try:
            row = json.loads(text)
        except ValueError:
            row = json_members.DECODER.decode(text)
    except (ValueError, RecursionError):
        row = None
    if not isinstance(row, dict):
        return Message(content, {}, "the message is not a JSON object in UTF-8")
    if content.count(b"[") + content.count(b"{") > MAX_DEPTH and _is_too_deep(row):
        return Message(content, {}, TOO_DEEP)
    return Message(content, row, is_json=True)


def _is_too_deep(row: dict[str, Any]) -> bool:
    """A value that the parser can just read may overflow the stack in a later step."""
    level: list[Any] = [row]
    for _ in range(MAX_DEPTH):
        children = (outer.values() if isinstance(outer, dict) else outer for outer in level)
        if not (level := [inner for own in children for inner in own if isinstance(inner, dict | list)]):
            return False
    return True


def tagged(messages: Sequence[Message], verdicts: Verdicts, tags: Tags) -> Iterator[tuple[str, int, bytes]]:
    """For each message: its output, its index, and its new content."""
    for output, indices, fields in tags.of_elements([message.row for message in messages], verdicts):
        for index, added in zip(indices, fields, strict=True):
            yield output, index, messages[index].tagged(added)


def _as_json(row: dict[str, Any]) -> bytes:
    try:
        return _ENCODER.encode(row).encode()
    except ValueError:
        return _ENCODER.encode(_finite(row)).encode()


def _finite(value: Any) -> Any:
    """With NaN and the infinities as strings, as our JSON Lines files have them."""
    if isinstance(value, dict):
        return {name: _finite(inner) for name, inner in value.items()}
    if isinstance(value, list):
        return [_finite(inner) for inner in value]
    return json.dumps(value) if isinstance(value, float) and not math.isfinite(value) else value


def _as_text(value: Any) -> str:
    """Avro's bytes, times, decimals and UUIDs."""
    if isinstance(value, bytes):
        return base64.b64encode(value).decode()
    return value.isoformat() if isinstance(value, datetime.date | datetime.time) else str(value)


_ENCODER = json.JSONEncoder(separators=(",", ":"), allow_nan=False, default=_as_text)
