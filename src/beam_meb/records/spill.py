"""Blocks kept in a scratch file, so that text and Avro are decoded once and not in every pass."""

import json
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from beam_meb.geometry.block import Block
from beam_meb.records import storage


@dataclass(frozen=True)
class Spill:
    """For each block: a line of JSON, then the vectors' bytes, then the group indices' bytes."""

    path: str

    @classmethod
    def of(cls, blocks: Iterable[Block], path: str) -> "Spill":
        with storage.naming(path), storage.create(path) as stream:
            for block in blocks:
                vectors, grouped = block.vectors, block.groups is not None
                header = [vectors.shape, vectors.dtype.str, grouped, block.keys, block.invalid]
                stream.write(json.dumps(header).encode() + b"\n")
                stream.write(vectors.tobytes())
                if block.groups is not None:
                    stream.write(block.groups.astype("<i4").tobytes())
        return cls(path)

    def blocks(self) -> Iterator[Block]:
        with storage.open_file(self.path) as stream:
            while line := stream.readline():
                (rows, length), dtype, grouped, keys, invalid = json.loads(line)
                vectors = np.frombuffer(stream.read(rows * length * np.dtype(dtype).itemsize), dtype)
                groups = np.frombuffer(stream.read(rows * 4), "<i4") if grouped else None
                yield Block(vectors.reshape(rows, length), tuple(keys), groups, invalid)
