"""What a fit noticed about the data, in words for its user."""

import math

import numpy as np

from beam_meb.algorithm.arrays import Floats
from beam_meb.algorithm.block import GroupKey
from beam_meb.algorithm.dataset_stats import DatasetStats
from beam_meb.algorithm.scaling import fit_scaling
from beam_meb.errors import listed

UNLIKE_UNITS = 100  # the ratio of spreads at which one feature decides nearly every distance
DENSE_DIMENSIONS = 8  # from here on, a row of zeros among rows that have none is no coincidence
SEARCHED_ROWS = 256
ALIKE_STEPS = 0.75  # if so many of a feature's steps from row to row are long, its spread is not small


def _rows(share: float, rows: int) -> str:
    count = share * rows
    return f"About {round(count, 1 - int(math.log10(max(count, 10)))):,.0f} rows ({share:.0%})"


def _to_remove(share: float) -> str:
    return f"To remove them, fit again with gamma {min(math.ceil(share * 100) / 100, 0.99):g}."


def cluster_apart(share: float, rows: int) -> str:
    return f"{_rows(share, rows)} form a cluster apart; they were kept. {_to_remove(share)}"


def ambiguous(share: float, rows: int) -> str:
    return (
        f"{_rows(share, rows)} lie farther out than the rest, but do not clearly look like junk; most were "
        f"kept. {_to_remove(share)}"
    )


def flood(share: float, rows: int) -> str:
    return f"{_rows(share, rows)} are copies or near copies of one row. They were kept: deduplicate them."


def ties(flagged: int, wanted: int) -> str:
    return (
        f"{flagged:,} rows were flagged and not the {wanted:,} that gamma asks for, because the next rows "
        "tie with rows that are kept. Raise gamma to flag all the tied rows."
    )


def alike_labels(pairs: list[tuple[str, str]]) -> str:
    named = listed([f"{first!r} and {second!r}" for first, second in pairs], most=5)
    return f"The vectors hardly tell these labels apart, so each pair may be one class: {named}."


ONE_LABEL = "There are fewer than two labels, so none can be wrong. The rows were fitted as if they had none."


def of_vectors(stats: DatasetStats, key: GroupKey, sample: Floats) -> tuple[str, ...]:
    """Of a group's rows as they came, if their features were left in their own units."""
    if stats.settings.scale:
        return ()
    return *_zero_vectors(stats.zeros.get(key, 0), sample), *(
        [] if stats.scale_given else _unlike_units(sample)
    )


def _zero_vectors(count: int, sample: Floats) -> list[str]:
    """Zeros among dense vectors are mostly embeddings that failed, and lie near enough to pass as inliers."""
    others = sample[:SEARCHED_ROWS][sample[:SEARCHED_ROWS].any(axis=1)]
    if not count or sample.shape[1] < DENSE_DIMENSIONS or not len(others):
        return []
    lengths = np.linalg.norm(others.astype(np.float64) / np.abs(others).max(), axis=1)
    if np.mean(others == 0) > 0.5 and lengths.min() < 0.99 * lengths.max():
        return []
    return [
        f"{count:,} row(s) are all zeros, as a failed embedding is, and may have been kept. To send them to "
        "`invalid`, set metric to cosine."
    ]


def _unlike_units(sample: Floats) -> list[str]:
    sample = sample[:SEARCHED_ROWS]
    varying = np.flatnonzero((sample != sample[0]).mean(axis=0) > 0.5)
    if len(varying) < 2 or _plainly_alike(sample[:, varying]):
        return []
    spreads = fit_scaling(sample[:, varying], per_feature=True).unit
    ratio = float(spreads.max()) / float(np.quantile(spreads, 0.25, method="lower"))
    if ratio < UNLIKE_UNITS:
        return []
    return [
        f"Feature {varying[spreads.argmax()]} (counted from 0) varies {ratio:.2g} times as much as others, "
        "and may hide outliers in them. If the features have different units, set scale to true."
    ]


def _plainly_alike(sample: Floats) -> bool:
    """A test without a sort: most features move, from row to row, by a fair part of the widest range."""
    with np.errstate(over="ignore"):
        long = np.abs(np.diff(sample, axis=0)) > np.ptp(sample, axis=0).max() / UNLIKE_UNITS
    return bool(np.quantile(long.mean(axis=0), 0.25, method="lower") > ALIKE_STEPS)
