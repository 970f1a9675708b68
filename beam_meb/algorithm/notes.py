"""What a fit noticed about the data, in words for its user."""

import math

import numpy as np

from beam_meb.algorithm.arrays import Floats
from beam_meb.algorithm.block import GroupKey
from beam_meb.algorithm.constants import LARGEST_JUNK
from beam_meb.algorithm.copies import CountedSample
from beam_meb.algorithm.dataset_stats import DatasetStats
from beam_meb.algorithm.scaling import fit_scaling
from beam_meb.errors import listed

UNLIKE_UNITS = 100  # the ratio of spreads at which one feature decides nearly every distance
DENSE_DIMENSIONS = 8  # from here on, a row of zeros among rows that have none is no coincidence
SEARCHED_ROWS = 256
ALIKE_STEPS = 0.75  # if so many of a feature's steps from row to row are long, its spread is not small
MANY_REPEATS = 0.1  # of the rows. Most corpora have a few repeats, which are not worth a warning.
FILLER_SHARE = 0.005  # of the rows, and 5 or more, hold a filler
FILLER_GAP = 3.0  # times the range of the middle 90% of a column's other values, between them and a filler
FILLER_VALUES = 10  # Among fewer distinct values, a far one is a code or a flag.
MOST_FILLERS = 5

_APART = "form a cluster apart"
_ALIKE = "lie farther out than the rest, but resemble each other"
_ONE_ROW = "copies or near copies of one row"


def _about(count: float) -> str:
    return f"{round(count, 1 - int(math.log10(max(count, 10)))):,.0f}"


def _rows(share: float, rows: int) -> str:
    return f"About {_about(share * rows)} rows ({share:.{0 if share >= 0.01 else 1}%})"


def _to_remove(share: float) -> str:
    return f"To remove them, fit again with gamma {min(math.ceil(share * 100) / 100, 0.99):g}."


def cluster_apart(share: float, rows: int) -> str:
    return f"{_rows(share, rows)} {_APART}; they were kept. {_to_remove(share)}"


def kept_alike(share: float, rows: int) -> str:
    return f"{_rows(share, rows)} {_ALIKE}; they were kept. {_to_remove(share)}"


def without_repeats(said: tuple[str, ...]) -> tuple[str, ...]:
    """Several steps may notice the same kept rows. The note that says most about them stays."""
    kinds = (_ONE_ROW, _APART, _ALIKE)
    told = [kind for kind in kinds if any(kind in note for note in said)]
    return tuple(note for note in said if not any(kind in note for kind in told[1:]))


def cluster_flagged(share: float, rows: int) -> str:
    return (
        f"{_rows(share, rows)} were flagged, and most of them are one cluster. That may be junk of one kind, "
        "or a small topic or another language: look at them. To keep them, give a lower gamma."
    )


def most_flagged(share: float, rows: int) -> str:
    return f"{_rows(share, rows)} were flagged, which is most of them. If they are not all junk, give gamma."


def close_call(fewest: float, most: float, rows: int) -> str:
    return (
        f"The cut was a close call: another sample or seed could flag from {_about(fewest * rows)} to "
        f"{_about(most * rows)} rows. A cut that keeps more rows was taken. To settle it, review some rows, "
        "or give gamma."
    )


def of_copies(sample: CountedSample) -> list[str]:
    """Of each large set of copies, and of the repeats beside those."""
    large = sample.shares[sample.repeated(LARGEST_JUNK)].tolist()
    said = [
        f"{_rows(share, sample.rows)} are {_ONE_ROW}. Deduplicate them, or give gamma to flag them."
        for share in large
    ]
    repeats = float(np.average(1 - 1 / sample.set_sizes, weights=sample.weights))
    if not sample.is_table and repeats > max(MANY_REPEATS, 1.5 * sum(large)):
        said.append(
            f"{_rows(repeats, sample.rows)} repeat other rows. Each set of copies counted once in the fit, "
            "and being a copy flags no row: deduplicate them."
        )
    return said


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


def of_columns(stats: DatasetStats, sample: Floats, weights: Floats) -> tuple[str, ...]:
    """Of the columns in which one far value, such as -999, stands where a value is missing."""
    if not stats.is_table:
        return ()
    found, least = [], max(FILLER_SHARE * weights.sum(), 5 * weights.min())
    for ends in (sample.min(axis=0), sample.max(axis=0)):
        rows = weights @ (sample == ends)
        for column in np.flatnonzero(rows >= least).tolist():
            if _is_filler(float(ends[column]), sample[:, column]):
                name = repr(stats.columns[column]) if stats.columns else f"{column} (counted from 0)"
                found.append(f"{ends[column]:g} in {rows[column] / weights.sum():.1%} of column {name}")
    # Where every column has one, the rows are copies of one far row.
    if not found or len(found) >= max(sample.shape[1], 2):
        return ()
    return (
        f"A value far from all others may stand for a missing one: {listed(found, most=MOST_FILLERS)}. It "
        "was taken as a number, and may hide outliers. Blank those cells, or leave the column out.",
    )


def _is_filler(value: float, column: Floats) -> bool:
    others = column[column != value].astype(np.float64)
    if len(np.unique(others[:SEARCHED_ROWS])) < FILLER_VALUES:
        return False
    low, high = np.quantile(others, [0.05, 0.95]).tolist()
    return max(low - value, value - high) > FILLER_GAP * (high - low) > 0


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
