"""Thrift's compact protocol, in which Parquet stores its footer and its page headers."""

from collections.abc import Iterable
from typing import Any, BinaryIO

from beam_meb.io.formats import varint

TRUE, FALSE, BYTE, I16, I32, I64, DOUBLE, BINARY, LIST, SET, MAP, STRUCT = range(1, 13)
LONGEST_BINARY = 100 << 20  # pyarrow's limit too
_LONG_LIST = 15  # from this length on, it follows the list's first byte


class Struct(dict[int, Any]):
    """Values by field number. `kinds` has their Thrift types, so that they can be written back."""

    def __init__(self) -> None:
        self.kinds: dict[int, int] = {}

    @classmethod
    def of(cls, *fields: tuple[int, int, Any]) -> "Struct":
        """From each field's number, type and value."""
        struct = cls()
        for field in fields:
            struct.put(*field)
        return struct

    def put(self, number: int, kind: int, value: Any) -> None:
        self[number], self.kinds[number] = value, kind


class List(list[Any]):
    kind = STRUCT  # of the items

    @classmethod
    def of(cls, kind: int, items: Iterable[Any]) -> "List":
        listed = cls(items)
        listed.kind = kind
        return listed


def read_struct(stream: BinaryIO, until: int | None = None) -> Struct:
    """A struct, or its fields up to number `until`. Bad bytes raise IndexError or ValueError."""
    fields, number = Struct(), 0
    while number != until and (mark := stream.read(1)[0]):
        number = number + (mark >> 4) if mark >> 4 else read_value(stream, I16)
        fields.kinds[number] = kind = mark & 15
        fields[number] = kind == TRUE if TRUE <= kind <= FALSE else read_value(stream, kind)
    return fields


def read_value(stream: BinaryIO, kind: int) -> Any:
    if I16 <= kind <= I64:
        return varint.read_signed(stream.read)
    if kind == STRUCT:
        return read_struct(stream)
    if kind in (TRUE, FALSE, BYTE):
        return stream.read(1)[0]
    if kind == DOUBLE:
        return stream.read(8)
    if kind == BINARY and (size := varint.read_unsigned(stream.read)) <= LONGEST_BINARY:
        return stream.read(size)
    if kind in (LIST, SET):
        items = List()
        size, items.kind = read_list_header(stream)
        for _ in range(size):
            items.append(read_value(stream, items.kind))
            if items[-1] == b"" and items.kind == DOUBLE:
                raise IndexError("a list runs past the end")
        return items
    raise ValueError("a field is too long, or has a type that Parquet does not use")


def read_list_header(stream: BinaryIO) -> tuple[int, int]:
    """The count of items, and their type."""
    size, kind = divmod(stream.read(1)[0], 16)
    return varint.read_unsigned(stream.read) if size == _LONG_LIST else size, kind


def encode(value: Any, kind: int = STRUCT) -> bytes:
    if kind in (I16, I32, I64):
        return varint.signed(value)
    if kind == BINARY:
        return varint.unsigned(len(value)) + value
    if kind in (LIST, SET):
        length = varint.unsigned(len(value)) if len(value) >= _LONG_LIST else b""
        head = bytes([min(len(value), _LONG_LIST) << 4 | value.kind]) + length
        return head + b"".join(encode(item, value.kind) for item in value)
    if kind != STRUCT:
        return value if kind == DOUBLE else bytes([value])
    parts, last = [], 0
    for number in sorted(value):
        kind, step, last = value.kinds[number], number - last, number
        parts.append(bytes([step << 4 | kind]) if 0 < step < 16 else bytes([kind]) + encode(number, I16))
        if kind not in (TRUE, FALSE):
            parts.append(encode(value[number], kind))
    return b"".join(parts) + b"\0"
