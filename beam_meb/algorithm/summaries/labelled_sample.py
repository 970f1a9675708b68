"""A seeded sample of labelled rows that merges, in which a rare label has as many rows as a common one."""

import zlib
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from beam_meb.algorithm.arrays import Floats, Ints
from beam_meb.algorithm.block import MAX_GROUPS, Block, GroupKey
from beam_meb.algorithm.summaries.sample import Hashes, quota
from beam_meb.errors import InputError

LEAST_ROWS = 6  # of each label, however many there are: then a wrong one cannot decide its centre


@dataclass(frozen=True, eq=False)
class LabelledSample:
    """Each label's distinct rows with the smallest hashes. Small labels keep all of theirs."""

    keys: tuple[GroupKey, ...]  # ascending, with null last
    seen: Ints  # (keys,) rows
    labels: Ints  # (n,) indices into the keys
    hashes: Hashes
    rows: Floats
    capacity: int

    @classmethod
    def of(cls, block: Block, hashes: Hashes, capacity: int) -> "LabelledSample":
        labels = np.zeros(len(hashes), np.int64) if block.groups is None else block.groups
        seen = np.bincount(labels, minlength=len(block.keys))
        return cls.merge([cls(block.keys, seen, labels, hashes, block.vectors, capacity)])

    @classmethod
    def merge(cls, parts: Sequence["LabelledSample"]) -> "LabelledSample":
        """More rows can only lower a label's quota, so no part has dropped a row that the whole needs."""
        used = {
            key for part in parts for key, rows in zip(part.keys, part.seen.tolist(), strict=True) if rows
        }
        if len(used - {None}) > MAX_GROUPS:
            raise InputError(
                f"there are more than {MAX_GROUPS:,} labels, which is the limit. Is the column an id?"
            )
        keys = tuple(sorted(used, key=lambda key: (key is None, key)))
        numbers = {key: number for number, key in enumerate(keys)}
        seen, renumbered = np.zeros(len(keys), np.int64), []
        for part in parts:
            own = np.array([numbers.get(key, 0) for key in part.keys])
            np.add.at(seen, own, part.seen)
            renumbered.append(own[part.labels])
        labels, hashes = np.concatenate(renumbered), np.concatenate([part.hashes for part in parts])
        order, chosen = np.lexsort((hashes, labels)), np.zeros(len(labels), bool)
        order = order[np.append(True, np.diff(hashes[order]) != 0)]  # Copies count once.
        ranks = np.arange(len(order)) - np.searchsorted(labels[order], np.arange(len(keys)))[labels[order]]
        chosen[order] = ranks < max(quota(seen, parts[0].capacity), LEAST_ROWS)
        shares = np.split(chosen, np.cumsum([len(part.labels) for part in parts[:-1]]))
        rows = np.concatenate([part.rows[share] for part, share in zip(parts, shares, strict=True)])
        return cls(keys, seen, labels[chosen], hashes[chosen], rows, parts[0].capacity)

    @property
    def distinct_rows(self) -> float:
        """An estimate, from how high each label's lowest hashes reach."""
        highest = np.ones(len(self.keys))
        np.maximum.at(highest, self.labels, self.hashes.astype(np.float64))
        return float(np.minimum(np.bincount(self.labels) * 2.0**64 / highest, self.seen).sum())


def label_codes(block: Block) -> Ints:
    """A number for each row's label that is the same in every block, to tell equal vectors apart by."""
    codes = np.array([zlib.crc32(repr(key).encode(errors="replace")) for key in block.keys])
    return block.per_row(codes)
