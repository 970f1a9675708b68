"""Temporary files of blocks or batches, so that each pass can read them again and no runner holds them."""

import json
import uuid
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
import pyarrow as pa

from beam_meb.algorithm.block import Block
from beam_meb.io import storage

FILE_BYTES = 32 << 20  # a unit of work for one worker in each later pass

Buffers = Sequence[Any]  # bytes-like
Place = tuple[int, list[int]]  # an item's offset in its file, and the sizes of its buffers


class Codec(Protocol):
    def encode(self, item: Any) -> Buffers: ...

    def decode(self, buffers: Buffers) -> Any: ...


@dataclass(frozen=True)
class SpillSplit:
    """Some items of one temporary file. This descriptor is all that passes between a job's stages."""

    path: str
    codec: Codec
    items: list[Place]

    def read(self) -> Iterator[Any]:
        if not storage.exists(self.path):
            raise storage.ReadError(f"the temporary file {self.path} is gone. Can every worker reach it?")
        with storage.open_file(self.path) as stream:
            for offset, sizes in self.items:
                stream.seek(offset)
                yield self.codec.decode([self._next(stream, size) for size in sizes])

    def _next(self, stream: Any, size: int) -> Any:
        """Arrow's pool reuses its memory. Large `bytes` would be fresh pages from the system each time."""
        if stream.readinto(buffer := pa.allocate_buffer(size)) != size:
            raise storage.ReadError(f"the temporary file {self.path} is shorter than when it was written.")
        return buffer


class SpillFile:
    """A new temporary file, which is made when its first item comes."""

    def __init__(self, folder: str, codec: Codec) -> None:
        self._path, self._codec = storage.join(folder, uuid.uuid4().hex), codec
        self._stream: Any = None
        self._size = 0

    @property
    def is_full(self) -> bool:
        return self._size >= FILE_BYTES

    def append(self, item: Any) -> Place:
        buffers = self._codec.encode(item)
        with storage.naming(self._path):
            self._stream = self._stream or storage.create(self._path)
            for buffer in buffers:
                self._stream.write(buffer)
        offset, sizes = self._size, list(map(len, buffers))
        self._size += sum(sizes)
        return offset, sizes

    def close(self) -> None:
        if self._stream:
            with storage.naming(self._path):
                self._stream.close()

    def split(self, places: Iterable[Place]) -> SpillSplit:
        return SpillSplit(self._path, self._codec, list(places))


def write_all(items: Iterable[Any], folder: str, codec: Codec) -> Iterator[SpillSplit]:
    """Each descriptor is yielded once its file is closed."""
    left = iter(items)
    for first in left:
        file = SpillFile(folder, codec)
        places = [file.append(first)]
        while not file.is_full and (item := next(left, None)) is not None:
            places.append(file.append(item))
        file.close()
        yield file.split(places)


def read_items(source: Any) -> Iterable[Any]:
    """What a descriptor stands for; or the element itself, if the runner holds it."""
    return source.read() if hasattr(source, "read") else [source]


class BlockCodec:
    def encode(self, block: Block) -> Buffers:
        vectors = np.ascontiguousarray(block.vectors)
        header = json.dumps([vectors.shape, vectors.dtype.str, block.keys, block.invalid]).encode()
        groups = [] if block.groups is None else [block.groups.astype("<i4").view(np.uint8)]
        return [header, vectors.reshape(-1).view(np.uint8), *groups]

    def decode(self, buffers: Buffers) -> Block:
        shape, dtype, keys, invalid = json.loads(bytes(buffers[0]))
        groups = np.frombuffer(buffers[2], "<i4") if len(buffers) > 2 else None
        return Block(np.frombuffer(buffers[1], dtype).reshape(shape), tuple(keys), groups, invalid)


@dataclass(frozen=True)
class BatchCodec:
    """For (elements, timestamps). An Arrow table is kept in Arrow's IPC format, which needs no decoding."""

    elements_coder: Any

    def encode(self, batch: tuple[list[Any], list[int]]) -> Buffers:
        elements, timestamps = batch
        if isinstance(table := elements[0], pa.Table | pa.RecordBatch):
            with pa.ipc.new_stream(content := pa.BufferOutputStream(), table.schema) as writer:
                writer.write(table)
            kind, encoded = type(table).__name__, content.getvalue()
        else:
            kind, encoded = "elements", self.elements_coder.encode(elements)
        return [json.dumps([kind, timestamps]).encode(), encoded]

    def decode(self, buffers: Buffers) -> tuple[list[Any], list[int]]:
        kind, timestamps = json.loads(bytes(buffers[0]))
        if kind == "elements":
            return self.elements_coder.decode(bytes(buffers[1])), timestamps
        reader = pa.ipc.open_stream(buffers[1])
        return [reader.read_next_batch() if kind == "RecordBatch" else reader.read_all()], timestamps
